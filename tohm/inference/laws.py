"""Marginal laws of random fields, and their Euler characteristic (EC) densities, in logs.

The expected EC of the set on which a field reaches c is (Algeri and van Dyk, equation (16))

    E[EC(c)] = sum_d L_d rho_d(c).

The curvatures L_d depend on the search. The *EC densities* rho_d depend only on the field's law at
one point, and rho_0(c) is the probability of reaching c there. Each law states its own formula.

Far in the tail the densities underflow, and some are negative at low thresholds. So each is held as
the log of its size, and its sign.
"""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tohm import inputs
from tohm.numerics.logmath import Signed, log_beta_tail, log_gamma_tail, signed_log, signed_sum

#: A float for a number and an array for an array, as NumPy's own functions give.
FloatOrArray: TypeAlias = Any

#: Which signs of a field may count against the null.
ALTERNATIVES = ("two-sided", "greater", "less")

_LOG_2PI = math.log(2 * math.pi)
#: `Law.at_sigma` bisects asinh(c), which resolves thresholds of any size alike. This range is from
#: about -1e17 to 1e69, for laws with very heavy tails, and the halvings narrow it to 3e-15.
_ASINH_RANGE = (-40.0, 160.0)
_BISECTIONS = 56
#: How far from 1 a mixture's weights may sum, which allows for their rounding.
_WEIGHT_SUM_TOLERANCE = 1e-8
#: exp overflows just past 709. The lower limit leaves room for a further factor of dfd / dfn.
_MAX_T_EXPONENT = 700
_MAX_F_EXPONENT = 690
#: Python's default repr of an object or a function ends in this. It differs between processes.
_MEMORY_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
#: A law with such a repr is known by its tail at these thresholds. They are part of the format.
_PROBE_THRESHOLDS = (0.5, 2.0, 8.0)


class Law(ABC):
    """The law of a field at one point. A subclass implements `log_ec_density`.

    References
    ----------
    Algeri and van Dyk, equation (16), for the EC densities.
    """

    #: Whether the field takes both signs, symmetrically, so that a test can be two-sided.
    symmetric: ClassVar[bool] = False
    #: False only for the stand-in that is used where no law was given.
    known: ClassVar[bool] = True

    def __str__(self) -> str:
        text = repr(self)
        return type(self).__name__ if _MEMORY_ADDRESS.search(text) else text

    @abstractmethod
    def log_ec_density(self, d: int, c: np.ndarray) -> Signed:
        """Return ``log|rho_d(c)|`` and the sign of ``rho_d(c)`` for a 1-D array of thresholds."""

    def ec_density(self, d: int, c: ArrayLike) -> FloatOrArray:
        """The EC density of order `d`. Order 0 is the probability of reaching `c`.

        Parameters
        ----------
        d : int
            The order, from 0 up.
        c : float or array_like
            Thresholds.

        Returns
        -------
        float or ndarray
        """
        thresholds = inputs.array(c, "c")
        order = inputs.whole_number(d, "the order d", 0)
        log, sign = self.log_ec_density(order, thresholds.ravel())
        return shaped_like(thresholds, sign * np.exp(log))

    def logsf(self, c: ArrayLike) -> FloatOrArray:
        """The log of the probability that the field reaches `c` at one point.

        Parameters
        ----------
        c : float or array_like
            Thresholds.

        Returns
        -------
        float or ndarray
        """
        thresholds = inputs.array(c, "c")
        log, _ = self.log_ec_density(0, thresholds.ravel())
        return shaped_like(thresholds, log)

    def at_sigma(self, z: ArrayLike) -> FloatOrArray:
        """The threshold whose one-sided local significance is `z` sigma.

        Parameters
        ----------
        z : float or array_like
            Significances.

        Returns
        -------
        float or ndarray
        """
        target = special.log_ndtr(-inputs.array(z, "z"))
        low = np.full(target.shape, _ASINH_RANGE[0])
        high = np.full(target.shape, _ASINH_RANGE[1])
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            too_low = self.logsf(np.sinh(middle)) > target
            low = np.where(too_low, middle, low)
            high = np.where(too_low, high, middle)
        return np.sinh(high)[()]

    def deviance(self, field: np.ndarray) -> np.ndarray:
        """Express non-negative field values as twice a log-likelihood ratio."""
        return field


@dataclass(frozen=True)
class Gaussian(Law):
    r"""A field that is standard normal at each point, such as a signed root or a score.

    .. math:: \rho_d(c) = He_{d-1}(c)\, e^{-c^2/2} / (2\pi)^{(d+1)/2}

    Here :math:`He_k` is the probabilists' Hermite polynomial.

    Examples
    --------
    >>> print(f"{Gaussian().ec_density(2, 2.5):.8f}")
    0.00697429
    """

    symmetric = True

    def __str__(self) -> str:
        return "Gaussian"

    def log_ec_density(self, d: int, c: np.ndarray) -> Signed:
        if d == 0:
            return special.log_ndtr(-c), np.ones(len(c))
        log_hermite, sign = signed_log(special.eval_hermitenorm(d - 1, c))
        return log_hermite - c**2 / 2 - (d + 1) / 2 * _LOG_2PI, sign

    def deviance(self, field: np.ndarray) -> np.ndarray:
        return field**2


def _positive_stand_in(c: np.ndarray) -> np.ndarray:
    """The thresholds, with 1 for each c <= 0, where `_of_non_negative_field` has the answer."""
    return np.where(c <= 0, 1.0, c)


def _of_non_negative_field(
    d: int, c: np.ndarray, log: np.ndarray, sign: np.ndarray | float
) -> Signed:
    """Complete a density that holds for c > 0.

    A non-negative field reaches c <= 0 everywhere, so rho_0 is 1 there and the others are 0.
    """
    everywhere = c <= 0
    if d == 0:
        return np.where(everywhere, 0.0, log), np.where(everywhere, 1.0, sign)
    return np.where(everywhere, -np.inf, log), np.where(everywhere, 0.0, sign)


@dataclass(frozen=True)
class ChiSquare(Law):
    r"""A field that is chi-square at each point, such as a regular likelihood ratio.

    .. math:: \rho_d(c) = (-1)^d (2\pi)^{-d/2} \frac{d^d}{du^d} P(\chi \ge u), \quad u = \sqrt c

    Parameters
    ----------
    df : float
        Degrees of freedom.
    """

    df: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "df", inputs.positive_number(self.df, "df"))

    def __str__(self) -> str:
        return f"chi2({self.df:g})"

    def log_ec_density(self, d: int, c: np.ndarray) -> Signed:
        x = _positive_stand_in(c)
        if d == 0:
            return _of_non_negative_field(d, c, log_gamma_tail(self.df / 2, x / 2), sign=1.0)

        # The first derivative is the density of chi, a multiple of u^(df - 1) exp(-u^2/2). Each
        # further -d/du takes u^k exp(-u^2/2) to (u^(k+1) - k u^(k-1)) exp(-u^2/2).
        shifts = np.arange(-(d - 1), d)
        powers = self.df - 1 + shifts
        coefficients = np.where(shifts == 0, 1.0, 0.0)
        for _ in range(d - 1):
            coefficients = np.roll(coefficients, 1) - np.roll(powers * coefficients, -1)

        log_polynomial, sign = signed_sum(powers[:, None] / 2 * np.log(x), coefficients[:, None])
        log_divisor = (self.df / 2 - 1) * math.log(2) + math.lgamma(self.df / 2) + d / 2 * _LOG_2PI
        return _of_non_negative_field(d, c, log_polynomial - x / 2 - log_divisor, sign)


@dataclass(frozen=True)
class ChiBarSquare(Law):
    """A mixture of chi-square fields: the likelihood ratio of an effect tested on its boundary.

    Its EC densities are the weighted sums of those of its parts.

    Parameters
    ----------
    weights : sequence of float
        Mixture weights that sum to 1.
    dfs : sequence of float, optional
        Their degrees of freedom, by default 0, 1, 2, ...; 0 is the field that is always zero.

    References
    ----------
    Algeri and van Dyk, equation (9), for the default weights.
    """

    weights: Sequence[float] = (0.5, 0.5)
    dfs: Sequence[float] = ()

    def __post_init__(self) -> None:
        weights = inputs.finite(self.weights, "weights")
        dfs = inputs.finite(() if self.dfs is None else self.dfs, "dfs")
        if len(dfs) == 0:
            dfs = np.arange(len(weights))
        if len(dfs) != len(weights):
            raise ValueError(f"there are {len(weights)} weights but {len(dfs)} dfs")
        if (weights < 0).any() or abs(weights.sum() - 1) > _WEIGHT_SUM_TOLERANCE:
            raise ValueError(f"weights must be non-negative and sum to 1, not {self.weights}")
        if (dfs < 0).any() or not (dfs * weights).any():
            raise ValueError("dfs must be non-negative, with some weight on a positive one")
        # Tuples make the law hashable, so that tables of it can be cached.
        object.__setattr__(self, "weights", tuple(map(float, weights)))
        object.__setattr__(self, "dfs", tuple(map(float, dfs)))

    def __str__(self) -> str:
        dfs = ",".join(f"{df:g}" for df in self.dfs)
        return f"chi-bar2({dfs})"

    def log_ec_density(self, d: int, c: np.ndarray) -> Signed:
        logs = []
        signed_weights = []
        for weight, df in zip(self.weights, self.dfs):
            if df > 0:  # the part that is always zero reaches no positive threshold
                log, sign = ChiSquare(df).log_ec_density(d, c)
                logs.append(log)
                signed_weights.append(weight * sign)
        log, sign = signed_sum(np.array(logs), np.array(signed_weights))
        return _of_non_negative_field(d, c, log, sign)


def _log_f_density(d: int, x: np.ndarray, k: float, nu: float) -> Signed:
    """The EC density of order d >= 1 of an F(k, nu) field, at x = k F / nu.

    This is Worsley's closed form. With h = (nu + k - d) / 2, its rising factorial (h)_j, and the
    binomial coefficient C,

        rho_d = A (1 + x)^(-(nu + k - 2)/2) sum_ij a_ij x^((k - d)/2 + i + j),
        a_ij  = (-1)^(d - 1 + i + j) (h)_j / j!  C(k - 1, d - 1 - 2j - i) C(nu - 1, i),
        A     = Gamma(h) (d - 1)! / (Gamma(nu/2) Gamma(k/2) (2 pi)^(d/2) 2^((d - 2)/2)).

    The sum is over the whole numbers i, j >= 0 with i + 2j < d.
    """
    h = (nu + k - d) / 2
    if h <= 0:
        raise ValueError(f"a t or F field in {d} dimensions needs more degrees of freedom")

    # Each term has a row, and each threshold a column.
    terms = np.array([(i, j) for j in range((d + 1) // 2) for i in range(d - 2 * j)])
    i = terms[:, :1]
    j = terms[:, 1:]
    coefficients = special.poch(h, j) / special.factorial(j)
    coefficients *= special.binom(k - 1, d - 1 - 2 * j - i)
    coefficients *= special.binom(nu - 1, i)
    coefficients *= (-1) ** (d - 1 + i + j)
    # A term that vanishes may have a negative power, which would be infinite at x = 0.
    powers = np.where(coefficients == 0, 0.0, (k - d) / 2 + i + j)
    log_sum, sign = signed_sum(special.xlogy(powers, x), coefficients)

    log_factor = math.lgamma(h) - math.lgamma(nu / 2) - math.lgamma(k / 2) + math.lgamma(d)
    log_factor -= d / 2 * _LOG_2PI + (d - 2) / 2 * math.log(2)
    return log_sum + log_factor - (nu + k - 2) / 2 * np.log1p(x), sign


@dataclass(frozen=True)
class F(Law):
    """A field that has Snedecor's F law at each point. Its EC densities are Worsley's.

    Parameters
    ----------
    dfn, dfd : float
        Degrees of freedom of the numerator and the denominator.
    """

    dfn: float
    dfd: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "dfn", inputs.positive_number(self.dfn, "dfn"))
        object.__setattr__(self, "dfd", inputs.positive_number(self.dfd, "dfd"))

    def __str__(self) -> str:
        return f"F({self.dfn:g}, {self.dfd:g})"

    def log_ec_density(self, d: int, c: np.ndarray) -> Signed:
        x = _positive_stand_in(c) * self.dfn / self.dfd
        if d == 0:
            log_tail = log_beta_tail(self.dfn / 2, self.dfd / 2, odds=x)
            return _of_non_negative_field(d, c, log_tail, sign=1.0)
        log, sign = _log_f_density(d, x, k=self.dfn, nu=self.dfd)
        return _of_non_negative_field(d, c, log, sign)

    def deviance(self, field: np.ndarray) -> np.ndarray:
        return self.dfd * np.log1p(field * self.dfn / self.dfd)


@dataclass(frozen=True)
class StudentT(Law):
    """A field that has Student's t law at each point. Its EC densities are Worsley's.

    Parameters
    ----------
    df : float
        Degrees of freedom.
    """

    df: float
    symmetric = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "df", inputs.positive_number(self.df, "df"))

    def __str__(self) -> str:
        return f"t({self.df:g})"

    def _t_squared_over_df(self, c: np.ndarray) -> np.ndarray:
        """t**2 / df where the field has the value `c`."""
        return c**2 / self.df

    def log_ec_density(self, d: int, c: np.ndarray) -> Signed:
        # {t**2 >= c**2} is two mirror images of {t >= |c|}, and t**2 is F(1, df).
        x = self._t_squared_over_df(c)
        if d == 0:
            log_one_tail = log_beta_tail(0.5, self.df / 2, odds=x) - math.log(2)
            log_complement = np.log1p(-np.exp(log_one_tail))
            return np.where(c < 0, log_complement, log_one_tail), np.ones(len(c))
        log, sign = _log_f_density(d, x, k=1, nu=self.df)
        # Like the Gaussian's, the density is even in c for odd d, and odd for even d.
        parity = np.where(c < 0, (-1) ** (d - 1), 1)
        return log - math.log(2), parity * sign

    def deviance(self, field: np.ndarray) -> np.ndarray:
        # Estimating theta takes one more degree of freedom, and Bartlett's correction a half.
        bartlett_df = max(self.df - 1.5, 0.5)
        return bartlett_df * np.log1p(self._t_squared_over_df(field))


@dataclass(frozen=True)
class StudentRoot(StudentT):
    """The signed root W of a regression's LRT when the scale is estimated from `nobs` rows.

    ``W**2 = nobs * log(1 + t**2 / df)``, so W has the excursion sets of a t field. The law is
    exact for a linear regression, and tends to the Gaussian as the sample grows.
    """

    nobs: float

    def __str__(self) -> str:
        return f"that of a t({self.df:.0f}) statistic, as a signed root"

    def _t_squared_over_df(self, c: np.ndarray) -> np.ndarray:
        return np.expm1(np.minimum(c**2 / self.nobs, _MAX_T_EXPONENT))


@dataclass(frozen=True)
class FRatio(F):
    """A regression's LRT for `dfn` columns when the scale is estimated from `nobs` rows.

    It is ``nobs * log(1 + dfn * F / dfd)``, so it has the excursion sets of an F field.
    """

    nobs: float

    def __str__(self) -> str:
        return f"that of an F({self.dfn:g}, {self.dfd:.0f}) statistic, as an LRT"

    def log_ec_density(self, d: int, c: np.ndarray) -> Signed:
        f_statistic = np.expm1(np.minimum(c / self.nobs, _MAX_F_EXPONENT)) * (self.dfd / self.dfn)
        return super().log_ec_density(d, f_statistic)

    def deviance(self, field: np.ndarray) -> np.ndarray:
        return field * self.dfd / self.nobs


@dataclass(frozen=True)
class ScaledRoot(Gaussian):
    """The signed root of an LRT that is a Bartlett `factor` times chi-square."""

    factor: float

    def __str__(self) -> str:
        return f"Gaussian, of variance {self.factor:.3g}"

    def log_ec_density(self, d: int, c: np.ndarray) -> Signed:
        return super().log_ec_density(d, c / math.sqrt(self.factor))

    def deviance(self, field: np.ndarray) -> np.ndarray:
        return field**2 / self.factor


@dataclass(frozen=True)
class ScaledRatio(ChiSquare):
    """An LRT that is a Bartlett `factor` times chi-square."""

    factor: float

    def __str__(self) -> str:
        return f"{self.factor:.3g} times chi2({self.df:g})"

    def log_ec_density(self, d: int, c: np.ndarray) -> Signed:
        return super().log_ec_density(d, c / self.factor)

    def deviance(self, field: np.ndarray) -> np.ndarray:
        return field / self.factor


@dataclass(frozen=True)
class NoLaw(Law):
    """Stands in where a user gives no law: every probability is NaN."""

    symmetric = True
    known = False

    def __str__(self) -> str:
        return "not given"

    def log_ec_density(self, d: int, c: np.ndarray) -> Signed:
        return np.full(len(c), np.nan), np.ones(len(c))


#: The text by which a stored run knows its law. It is part of the file format, so it is spelt out
#: here, and must stay as it is if a class or a field is renamed.
_STORED_TEXT: dict[type[Law], Callable[..., str]] = {
    Gaussian: lambda law: "Gaussian()",
    ChiSquare: lambda law: f"ChiSquare(df={law.df!r})",
    ChiBarSquare: lambda law: f"ChiBarSquare(weights={law.weights!r}, dfs={law.dfs!r})",
    F: lambda law: f"F(dfn={law.dfn!r}, dfd={law.dfd!r})",
    StudentT: lambda law: f"StudentT(df={law.df!r})",
    StudentRoot: lambda law: f"StudentRoot(df={law.df!r}, nobs={law.nobs!r})",
    FRatio: lambda law: f"FRatio(dfn={law.dfn!r}, dfd={law.dfd!r}, nobs={law.nobs!r})",
    ScaledRoot: lambda law: f"ScaledRoot(factor={law.factor!r})",
    ScaledRatio: lambda law: f"ScaledRatio(df={law.df!r}, factor={law.factor!r})",
    NoLaw: lambda law: "NoLaw()",
}


def stored_text(law: Law) -> str:
    """A law as it appears in the identity of a stored run.

    A user's own is known by its repr or, if that holds a memory address, by its name and its tail.
    """
    text = _STORED_TEXT.get(type(law), repr)(law)
    if not _MEMORY_ADDRESS.search(text):
        return text
    tail = ", ".join(f"{log:.5g}" for log in law.logsf(_PROBE_THRESHOLDS))
    return f"{type(law).__name__}(logsf={tail})"


def scaled(df: int, factor: float) -> Law:
    """The law of an LRT on `df` degrees of freedom, times `factor`; for one, of its signed root."""
    if factor == 1:
        return Gaussian() if df == 1 else ChiSquare(df)
    return ScaledRoot(factor) if df == 1 else ScaledRatio(df, factor)


def checked_law(law: object, alternative: str = "greater") -> Law:
    """Check a user's law, and that it allows the alternative."""
    if not isinstance(law, Law):
        raise TypeError(f"law must be an instance such as tohm.ChiBarSquare(), not {law!r}")
    inputs.choice(alternative, "alternative", ALTERNATIVES)
    if alternative != "greater" and not law.symmetric:
        raise ValueError(f"a {law} field has no sign, so the alternative cannot be {alternative!r}")
    return law


def log_densities(law: Law, ndim: int, c: np.ndarray) -> Signed:
    """The EC densities of orders 0 to `ndim`: a row for each, and a column for each threshold."""
    by_order = [law.log_ec_density(d, c) for d in range(ndim + 1)]
    logs = np.array([log for log, _ in by_order])
    signs = np.array([sign for _, sign in by_order])
    return logs, signs


def shaped_like(thresholds: np.ndarray, values: np.ndarray) -> FloatOrArray:
    """Give flat `values` the shape of a user's thresholds. One number gives a number."""
    return values.reshape(thresholds.shape)[()]


def sigma_of(log_pvalue: ArrayLike) -> FloatOrArray:
    """The one-sided Gaussian significance of a p-value, and 0 where it is above one half.

    This is Algeri and van Dyk, equation (25), computed from the log of the p-value.
    """
    sigma = -special.ndtri_exp(np.minimum(log_pvalue, 0.0))
    return np.maximum(sigma, 0.0) + 0.0  # adding zero turns -0.0 into 0.0
