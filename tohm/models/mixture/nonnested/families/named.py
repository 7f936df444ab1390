"""The families that a user may ask for by name.

A scan evaluates a density for thousands of members in every replicate, and SciPy's general
machinery would take most of its time. So each family here has its log-density written out. Its
class gives the formula, which is SciPy's for the distribution `scipy_name`.

The `spans` are judgements, which `nonnested/bounds.py` explains. Most let a member become about a
quarter as wide as the family's fit, and several times wider.
"""

import copy
import math
from abc import abstractmethod
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tohm.models.mixture.nonnested.families.base import WIDE, Family, Span
from tohm.numerics.jit import kernel

if TYPE_CHECKING:
    from scipy.stats import rv_continuous

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
#: A typical mean is the median of this many members'. Any would do, and sorting all is slow.
_MEANS_SAMPLED = 99
#: A gamma's shape may always reach this. At a small shape the density is far from a bell, and a
#: multiple of the fit would leave out every member that can describe a cluster.
_LEAST_GAMMA_SHAPE_BOUND = 50.0


@kernel
def _combine(coefficients: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """``a u + b v + c`` for each row (a, b, c) of `coefficients`."""
    result = np.empty((len(coefficients), len(u)))
    for member in range(len(coefficients)):
        a = coefficients[member, 0]
        b = coefficients[member, 1]
        c = coefficients[member, 2]
        for i in range(len(u)):
            result[member, i] = a * u[i] + b * v[i] + c
    return result


def _exponential_family(
    *, a: np.ndarray, u: np.ndarray, b: np.ndarray | float, v: np.ndarray, c: np.ndarray
) -> np.ndarray:
    """The log-density ``a u + b v + c``, in one pass over the result.

    `u` and `v` are functions of the values. `a`, `b` and `c` are columns, a row for each member.
    """
    coefficients = np.empty((len(c), 3))
    coefficients[:, 0:1] = a
    coefficients[:, 1:2] = b
    coefficients[:, 2:3] = c
    # The copies are contiguous and writable, so the loop is compiled for one kind of array only.
    return _combine(coefficients, np.array(u), np.array(v))


def _normal_logpdf(
    x: np.ndarray, log_mass: np.ndarray, params: np.ndarray, slope: float
) -> np.ndarray:
    """The normal log-density of `x`, plus ``slope * x``, less `log_mass`."""
    mu, sigma = params
    # The square is expanded about a typical mean. About zero, its terms could cancel.
    centre = np.median(mu[:_MEANS_SAMPLED]) if len(mu) else 0.0
    u = x - centre
    shift = mu - centre
    precision = sigma**-2.0
    constant = slope * centre - precision * shift**2 / 2 - np.log(sigma) - HALF_LOG_2PI - log_mass
    return _exponential_family(
        a=precision * shift + slope, u=u, b=-precision / 2, v=u * u, c=constant
    )


class NamedFamily(Family):
    """A family whose log-density is written out."""

    log_axis = True
    well_behaved = True
    scipy_name: str
    #: SciPy's keyword for each parameter; empty if SciPy has other parameters.
    scipy_keys: tuple[str, ...] = ()

    @property
    def distribution(self) -> "rv_continuous":
        from scipy import stats

        return getattr(stats, self.scipy_name)

    def keywords(self, params: np.ndarray) -> dict[str, ArrayLike]:
        return dict(zip(self.scipy_keys, params))

    def under_scipy_names(self) -> "NamedFamily":
        """The same family, for a user who gave SciPy's distribution and expects its names."""
        renamed = copy.copy(self)
        renamed.name = self.scipy_name
        renamed.names = self.scipy_keys
        return renamed


class Gamma(NamedFamily):
    """log f = (shape - 1) log y - y / scale - log Gamma(shape) - shape log scale."""

    name = "gamma"
    names = ("shape", "scale")
    positive = (True, True)
    spans = (Span(below=20, above=10), WIDE)
    position = 1
    scipy_name = "gamma"
    scipy_keys = ("a", "scale")

    def guess(self, y: np.ndarray) -> list[float]:
        return [y.mean() ** 2 / y.var(), y.var() / y.mean()]

    def span(self, k: int, fitted: float) -> tuple[float, float]:
        low, high = super().span(k, fitted)
        if k != self.position:
            high = max(high, _LEAST_GAMMA_SHAPE_BOUND)
        return low, high

    def logpdf(self, y: np.ndarray, log_mass: np.ndarray, params: np.ndarray) -> np.ndarray:
        shape, scale = params
        constant = -special.gammaln(shape) - shape * np.log(scale) - log_mass
        return _exponential_family(a=shape - 1, u=np.log(y), b=-1 / scale, v=y, c=constant)

    def logcdf(self, x: float | np.ndarray, params: np.ndarray) -> np.ndarray:
        shape, scale = params
        return np.log(special.gammainc(shape, x / scale))

    def logsf(self, x: float | np.ndarray, params: np.ndarray) -> np.ndarray:
        shape, scale = params
        return np.log(special.gammaincc(shape, x / scale))


class Normal(NamedFamily):
    """log f = -((y - mu) / sigma)**2 / 2 - log sigma - log(2 pi) / 2."""

    name = "normal"
    names = ("mu", "sigma")
    positive = (False, True)
    spans = (WIDE, Span(below=4, above=10))
    position = 0
    log_axis = False
    scipy_name = "norm"
    scipy_keys = ("loc", "scale")

    def guess(self, y: np.ndarray) -> list[float]:
        return [y.mean(), y.std()]

    def logpdf(self, y: np.ndarray, log_mass: np.ndarray, params: np.ndarray) -> np.ndarray:
        return _normal_logpdf(y, log_mass, params, slope=0.0)

    def logcdf(self, x: float | np.ndarray, params: np.ndarray) -> np.ndarray:
        mu, sigma = params
        return special.log_ndtr((x - mu) / sigma)

    def logsf(self, x: float | np.ndarray, params: np.ndarray) -> np.ndarray:
        mu, sigma = params
        return special.log_ndtr((mu - x) / sigma)


class LogNormal(NamedFamily):
    """log y is normal, with the mean mu and the standard deviation sigma."""

    name = "lognormal"
    names = ("mu", "sigma")
    positive = (False, True)
    spans = (WIDE, Span(below=4, above=10))
    position = 0
    scipy_name = "lognorm"

    def keywords(self, params: np.ndarray) -> dict[str, ArrayLike]:
        mu, sigma = params
        return {"s": sigma, "scale": np.exp(mu)}

    def guess(self, y: np.ndarray) -> list[float]:
        return [np.log(y).mean(), np.log(y).std()]

    def logpdf(self, y: np.ndarray, log_mass: np.ndarray, params: np.ndarray) -> np.ndarray:
        # The slope subtracts log y, for the Jacobian.
        return _normal_logpdf(np.log(y), log_mass, params, slope=-1.0)

    def logcdf(self, x: float | np.ndarray, params: np.ndarray) -> np.ndarray:
        mu, sigma = params
        return special.log_ndtr((np.log(x) - mu) / sigma)

    def logsf(self, x: float | np.ndarray, params: np.ndarray) -> np.ndarray:
        mu, sigma = params
        return special.log_ndtr((mu - np.log(x)) / sigma)


class _LogLocationScale(NamedFamily):
    """A family in which z = shape (log y - log scale) has one standard distribution."""

    names = ("shape", "scale")
    positive = (True, True)
    spans = (Span(below=10, above=4), WIDE)
    position = 1
    scipy_keys = ("c", "scale")
    #: The mean and the standard deviation of z.
    standard_mean: float
    standard_std: float

    @abstractmethod
    def standard_logpdf(self, z: np.ndarray) -> np.ndarray:
        """The log-density of z."""

    @abstractmethod
    def standard_logsf(self, z: np.ndarray) -> np.ndarray:
        """The log of the survival function of z."""

    def guess(self, y: np.ndarray) -> list[float]:
        shape = self.standard_std / np.log(y).std()
        scale = math.exp(np.log(y).mean() - self.standard_mean / shape)
        return [shape, scale]

    def logpdf(self, y: np.ndarray, log_mass: np.ndarray, params: np.ndarray) -> np.ndarray:
        shape, scale = params
        z = shape * (np.log(y) - np.log(scale))
        return self.standard_logpdf(z) + (np.log(shape) - log_mass) - np.log(y)

    def logsf(self, x: float | np.ndarray, params: np.ndarray) -> np.ndarray:
        shape, scale = params
        return self.standard_logsf(shape * (np.log(x) - np.log(scale)))


class Weibull(_LogLocationScale):
    """z has the extreme-value distribution of minima, whose survival function is exp(-exp z)."""

    name = "weibull"
    scipy_name = "weibull_min"
    standard_mean = -np.euler_gamma
    standard_std = math.pi / 6**0.5

    def standard_logpdf(self, z: np.ndarray) -> np.ndarray:
        return z - np.exp(z)

    def standard_logsf(self, z: np.ndarray) -> np.ndarray:
        return -np.exp(z)


class LogLogistic(_LogLocationScale):
    """z has the logistic distribution, whose survival function is 1 / (1 + exp z)."""

    name = "loglogistic"
    scipy_name = "fisk"
    standard_mean = 0.0
    standard_std = math.pi / 3**0.5

    def standard_logpdf(self, z: np.ndarray) -> np.ndarray:
        # The density is symmetric, and on its negative side the exponential cannot overflow.
        negative = -np.abs(z)
        return negative - 2 * np.log1p(np.exp(negative))

    def standard_logsf(self, z: np.ndarray) -> np.ndarray:
        return special.log_expit(-z)


class Exponential(NamedFamily):
    """log f = -y / scale - log scale."""

    name = "exponential"
    names = ("scale",)
    positive = (True,)
    spans = (Span(below=20, above=100),)
    position = 0
    allows_zero = True
    scipy_name = "expon"
    scipy_keys = ("scale",)

    def guess(self, y: np.ndarray) -> list[float]:
        return [y.mean()]

    def logpdf(self, y: np.ndarray, log_mass: np.ndarray, params: np.ndarray) -> np.ndarray:
        (scale,) = params
        return _exponential_family(a=-1 / scale, u=y, b=0.0, v=y, c=-np.log(scale) - log_mass)

    def logsf(self, x: float | np.ndarray, params: np.ndarray) -> np.ndarray:
        (scale,) = params
        return -x / scale


class Pareto(NamedFamily):
    """log f = -(shape + 1) log(y / threshold) + log(shape / threshold), above the threshold.

    The threshold moves the support, so it is no regular parameter and is held fixed.
    """

    name = "pareto"
    positive = (True,)
    spans = (Span(below=20, above=20),)
    position = None
    scipy_name = "pareto"

    def __init__(self, threshold: float, shape_name: str) -> None:
        self.threshold = threshold
        self.names = (shape_name,)

    def keywords(self, params: np.ndarray) -> dict[str, ArrayLike]:
        (shape,) = params
        return {"b": shape, "scale": self.threshold}

    def guess(self, y: np.ndarray) -> list[float]:
        return [1 / np.log(y / self.threshold).mean()]

    def logpdf(self, y: np.ndarray, log_mass: np.ndarray, params: np.ndarray) -> np.ndarray:
        (shape,) = params
        log_excess = np.log(y / self.threshold)
        constant = np.log(shape / self.threshold) - log_mass
        return _exponential_family(a=-shape - 1, u=log_excess, b=0.0, v=y, c=constant)

    def logsf(self, x: float | np.ndarray, params: np.ndarray) -> np.ndarray:
        (shape,) = params
        return -shape * np.log(x / self.threshold)
