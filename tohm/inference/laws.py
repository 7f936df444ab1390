"""Marginal laws of random fields, and their Euler characteristic densities, in logs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from tohm import inputs
from tohm.numerics.logmath import Signed, log_beta_tail, log_gamma_tail, signed_log, signed_sum

_LOG_2PI = math.log(2 * math.pi)


class Law(ABC):
    """The law of a field at one point. A subclass implements `log_ec_density`."""

    #: Whether the field takes both signs, symmetrically, so that a test can be two-sided.
    symmetric: ClassVar[bool] = False
    known: ClassVar[bool] = True

    @abstractmethod
    def log_ec_density(self, d: int, c: np.ndarray) -> Signed:
        """Return ``log|rho_d(c)|`` and the sign of ``rho_d(c)`` for a 1-D array of thresholds."""

    def ec_density(self, d: int, c: Any) -> Any:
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
        c = inputs.array(c, "c")
        log, sign = self.log_ec_density(inputs.whole_number(d, "the order d", 0), c.ravel())
        return (sign * np.exp(log)).reshape(c.shape)[()]

    def logsf(self, c: Any) -> Any:
        """The log of the probability that the field reaches `c` at one point."""
        c = inputs.array(c, "c")
        return self.log_ec_density(0, c.ravel())[0].reshape(c.shape)[()]

    def at_sigma(self, z: Any) -> Any:
        """The threshold whose one-sided local significance is `z` sigma."""
        target = special.log_ndtr(-inputs.array(z, "z"))
        low, high = np.full(target.shape, -40.0), np.full(target.shape, 160.0)
        for _ in range(56):
            middle = (low + high) / 2
            short = self.logsf(np.sinh(middle)) > target
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.sinh(high)[()]

    def deviance(self, field: np.ndarray) -> np.ndarray:
        """Express non-negative field values as twice a log-likelihood ratio."""
        return field


@dataclass(frozen=True)
class Gaussian(Law):
    r"""A field that is standard normal at each point, such as a signed root or a score.

    .. math:: \rho_d(c) = He_{d-1}(c)\, e^{-c^2/2} / (2\pi)^{(d+1)/2}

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
        log, sign = signed_log(special.eval_hermitenorm(d - 1, c))
        return log - c**2 / 2 - (d + 1) / 2 * _LOG_2PI, sign

    def deviance(self, field: np.ndarray) -> np.ndarray:
        return field**2


def _on_positive(d: int, c: np.ndarray, log: np.ndarray, sign: Any) -> Signed:
    """A non-negative field reaches c <= 0 everywhere: rho_0 is 1 there and the others are 0."""
    below = c <= 0
    return np.where(below, -np.inf if d else 0.0, log), np.where(below, d == 0, sign).astype(float)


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
        x = np.where(c <= 0, 1.0, c)
        if d == 0:
            return _on_positive(d, c, log_gamma_tail(self.df / 2, x / 2), 1.0)
        # -d/du takes u^k exp(-u^2/2) to (u^(k+1) - k u^(k-1)) exp(-u^2/2).
        powers = self.df - 1 + np.arange(-(d - 1), d)
        weights = (np.arange(len(powers)) == d - 1).astype(float)
        for _ in range(d - 1):
            weights = np.roll(weights, 1) - np.roll(powers * weights, -1)
        log, sign = signed_sum(powers[:, None] / 2 * np.log(x), weights[:, None])
        norm = (self.df / 2 - 1) * math.log(2) + math.lgamma(self.df / 2) + d / 2 * _LOG_2PI
        return _on_positive(d, c, log - x / 2 - norm, sign)


@dataclass(frozen=True)
class ChiBarSquare(Law):
    """A mixture of chi-square fields: the likelihood ratio of an effect tested on its boundary.

    Parameters
    ----------
    weights : sequence of float
        Mixture weights that sum to 1.
    dfs : sequence of float, optional
        Their degrees of freedom, by default 0, 1, 2, ...; 0 is the field that is always zero.
    """

    weights: Sequence[float] = (0.5, 0.5)
    dfs: Sequence[float] = ()

    def __post_init__(self) -> None:
        weights = inputs.finite(self.weights, "weights")
        dfs = inputs.finite(self.dfs, "dfs") if len(self.dfs) else np.arange(len(weights))
        if len(dfs) != len(weights):
            raise ValueError(f"there are {len(weights)} weights but {len(dfs)} dfs")
        if (weights < 0).any() or abs(weights.sum() - 1) > 1e-8:
            raise ValueError(f"weights must be non-negative and sum to 1, not {self.weights}")
        if (dfs < 0).any() or not (dfs * weights).any():
            raise ValueError("dfs must be non-negative, with some weight on a positive one")
        object.__setattr__(self, "weights", tuple(map(float, weights)))
        object.__setattr__(self, "dfs", tuple(map(float, dfs)))

    def __str__(self) -> str:
        return f"chi-bar2({','.join(f'{df:g}' for df in self.dfs)})"

    def log_ec_density(self, d: int, c: np.ndarray) -> Signed:
        live = [(weight, df) for weight, df in zip(self.weights, self.dfs) if df > 0]
        parts = [(weight, *ChiSquare(df).log_ec_density(d, c)) for weight, df in live]
        logs = np.array([log for _, log, _ in parts])
        return _on_positive(d, c, *signed_sum(logs, np.array([w * s for w, _, s in parts])))


def _f_density(d: int, x: np.ndarray, k: float, nu: float) -> Signed:
    """EC density of order d >= 1 of an F(k, nu) field at x = k F / nu (Worsley, 1994)."""
    half = (nu + k - d) / 2
    if half <= 0:
        raise ValueError(f"a t or F field in {d} dimensions needs more degrees of freedom")
    i, j = np.array([(i, j) for j in range((d + 1) // 2) for i in range(d - 2 * j)]).T[:, :, None]
    powers, weights = (k - d) / 2 + i + j, special.poch(half, j) / special.factorial(j)
    weights = weights * special.binom(k - 1, d - 1 - 2 * j - i) * special.binom(nu - 1, i)
    weights *= (-1) ** (d - 1 + i + j)
    log, sign = signed_sum(special.xlogy(powers * (weights != 0), x), weights)
    norm = math.lgamma(half) - math.lgamma(nu / 2) - math.lgamma(k / 2) + math.lgamma(d)
    norm -= d / 2 * _LOG_2PI + (d - 2) / 2 * math.log(2)
    return log + norm - (nu + k - 2) / 2 * np.log1p(x), sign


@dataclass(frozen=True)
class F(Law):
    """A field that has Snedecor's F law at each point.

    Parameters
    ----------
    dfn, dfd : float
        Degrees of freedom of the numerator and the denominator.
    """

    dfn: float
    dfd: float

    def __post_init__(self) -> None:
        for name in ("dfn", "dfd"):
            object.__setattr__(self, name, inputs.positive_number(getattr(self, name), name))

    def __str__(self) -> str:
        return f"F({self.dfn:g}, {self.dfd:g})"

    def log_ec_density(self, d: int, c: np.ndarray) -> Signed:
        x = np.where(c <= 0, 1.0, c) * self.dfn / self.dfd
        if d == 0:
            return _on_positive(d, c, log_beta_tail(self.dfn / 2, self.dfd / 2, x), 1.0)
        return _on_positive(d, c, *_f_density(d, x, self.dfn, self.dfd))

    def deviance(self, field: np.ndarray) -> np.ndarray:
        return self.dfd * np.log1p(field * self.dfn / self.dfd)


@dataclass(frozen=True)
class StudentT(Law):
    """A field that has Student's t law at each point.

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

    def _ratio(self, c: np.ndarray) -> np.ndarray:
        """t**2 / df at the threshold c."""
        return c**2 / self.df

    def log_ec_density(self, d: int, c: np.ndarray) -> Signed:
        # {t**2 >= c**2} is two mirror images of {t >= c}, and t**2 is F(1, df).
        x = self._ratio(c)
        if d == 0:
            half = log_beta_tail(0.5, self.df / 2, x) - math.log(2)
            return np.where(c < 0, np.log1p(-np.exp(half)), half), np.ones(len(c))
        log, sign = _f_density(d, x, 1, self.df)
        return log - math.log(2), np.where(c < 0, (-1) ** (d - 1), 1) * sign

    def deviance(self, field: np.ndarray) -> np.ndarray:
        # Bartlett's factor, for the residual degrees of freedom left once theta is estimated.
        return max(self.df - 1.5, 0.5) * np.log1p(self._ratio(field))


@dataclass(frozen=True)
class StudentRoot(StudentT):
    """The signed root W of a regression's LRT when the scale is estimated from `nobs` rows.

    ``W**2 = nobs * log(1 + t**2 / df)``, so W has the excursion sets of a t field. The law is
    exact for a linear regression, and tends to the Gaussian as the sample grows.
    """

    nobs: float

    def __str__(self) -> str:
        return f"that of a t({self.df:.0f}) statistic, as a signed root"

    def _ratio(self, c: np.ndarray) -> np.ndarray:
        return np.expm1(np.minimum(c**2 / self.nobs, 700))


@dataclass(frozen=True)
class FRatio(F):
    """A regression's LRT for `dfn` columns when the scale is estimated from `nobs` rows.

    It is ``nobs * log(1 + dfn * F / dfd)``, so it has the excursion sets of an F field.
    """

    nobs: float

    def __str__(self) -> str:
        return f"that of an F({self.dfn:g}, {self.dfd:.0f}) statistic, as an LRT"

    def log_ec_density(self, d: int, c: np.ndarray) -> Signed:
        ratio = np.expm1(np.minimum(c / self.nobs, 690))
        return super().log_ec_density(d, ratio * (self.dfd / self.dfn))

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


def scaled(df: int, factor: float) -> Law:
    """The law of an LRT on `df` degrees of freedom, times `factor`; for one, of its signed root."""
    if factor == 1:
        return Gaussian() if df == 1 else ChiSquare(df)
    return ScaledRoot(factor) if df == 1 else ScaledRatio(df, factor)


def checked_law(law: Any, alternative: str = "greater") -> Law:
    """Check a user's law, and that it allows the alternative."""
    if not isinstance(law, Law):
        raise TypeError(f"law must be an instance such as tohm.ChiBarSquare(), not {law!r}")
    inputs.choice(alternative, "alternative", ("two-sided", "greater", "less"))
    if alternative != "greater" and not law.symmetric:
        raise ValueError(f"a {law} field has no sign, so the alternative cannot be {alternative!r}")
    return law


def sigma_of(log_pvalue: Any) -> Any:
    """The one-sided Gaussian significance of a p-value, and 0 where it is above one half."""
    return np.maximum(-special.ndtri_exp(np.minimum(log_pvalue, 0.0)), 0.0) + 0.0
