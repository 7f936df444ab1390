"""The generalised gamma family, in parameters in which its space is one piece.

SciPy's (a, c, scale) leave out c = 0, and no climb can cross from one sign of c to the other. In
Prentice's parameters (mu, sigma, q) the two pieces join at q = 0, which is the log-normal:

    a = 1 / q**2,    c = q / sigma,    scale = exp(mu + sigma log(q**2) / q).

With w = (log y - mu) / sigma, the variable a exp(q w) has the gamma distribution of shape a. So

    log f = -r**2 / 2 - log(2 pi) / 2 - s(a) - log sigma - log y,
    r**2 / 2 = (exp(q w) - 1 - q w) / q**2,

where s(a) = log Gamma(a) - (a - 1/2) log a + a - log(2 pi) / 2 is the error of Stirling's formula.
As q goes to 0, r tends to w and s to 0. There the distribution function is that of a standard
normal at r + q / 3, with an error of order q**2; r has the sign of w.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tohm.models.mixture.nonnested.families.base import WIDE, Span
from tohm.models.mixture.nonnested.families.named import HALF_LOG_2PI, NamedFamily

#: Below these sizes of q w and of q, the formulas for r and s cancel, and their series are used.
#: The first terms that those leave out are under 1e-13.
_SERIES_IN_QW = 0.01
_SERIES_IN_Q = 0.1
#: Below this size of q, the shape a is too large for the incomplete gamma function to be accurate.
_NEARLY_LOGNORMAL = 1e-3
#: SciPy's parameters are those of a q that is at least this far from 0, and this many times sigma.
#: Its scale is then within a factor of exp(500) of the data, and does not overflow.
_LEAST_Q = 0.002
_LEAST_Q_PER_SIGMA = 0.025
#: Past this sigma, that least q no longer has to grow in proportion. It is then 0.5.
_MAX_SIGMA = 20
#: Fits to replicates cannot be followed in SciPy's parameters if q is smaller than this, and also
#: within so many standard errors of 0. Stored runs have those parameters, so both are kept low.
_NEAR_JOIN = 0.3
_NEAR_JOIN_ERRORS = 2
#: The values of q from which a fit starts, beside 0. The likelihood may rise towards either end.
_OTHER_STARTS = (-1.5, 1.5)


class GeneralizedGamma(NamedFamily):
    """It serves ``stats.gengamma`` as its `Family.smooth_form`."""

    name = "gengamma"
    names = ("mu", "sigma", "q")
    positive = (False, True, False)
    spans = (WIDE, Span(below=4, above=10), WIDE)
    position = 0
    scipy_name = "gengamma"

    def keywords(self, params: np.ndarray) -> dict[str, ArrayLike]:
        mu, sigma, q = params
        least = np.maximum(_LEAST_Q, _LEAST_Q_PER_SIGMA * np.minimum(sigma, _MAX_SIGMA))
        q = np.copysign(np.maximum(np.abs(q), least), q)
        return {"a": q**-2.0, "c": q / sigma, "scale": np.exp(mu + sigma * np.log(q**2) / q)}

    def guess(self, y: np.ndarray) -> list[float]:
        return [np.log(y).mean(), np.log(y).std(), 0.0]

    def other_guesses(self, y: np.ndarray) -> list[list[float]]:
        """Members whose log has the mean and the spread of the data's."""
        guesses = []
        for q in _OTHER_STARTS:
            a = q**-2
            sigma = np.log(y).std() * abs(q) / math.sqrt(special.polygamma(1, a))
            mu = np.log(y).mean() - sigma * (special.digamma(a) - math.log(a)) / q
            guesses.append([mu, sigma, q])
        return guesses

    def near_join(self, params: np.ndarray, n: int) -> bool:
        _, _, q = params
        # Near 0, -q is the skewness of log y, whose estimate has the variance 6 / n.
        return bool(abs(q) < min(_NEAR_JOIN, _NEAR_JOIN_ERRORS * math.sqrt(6 / n)))

    def logpdf(self, y: np.ndarray, log_mass: np.ndarray, params: np.ndarray) -> np.ndarray:
        mu, sigma, q = params
        w = (np.log(y) - mu) / sigma
        constant = HALF_LOG_2PI + _stirling_error(q) + np.log(sigma) + log_mass
        return -(_signed_root(w, q) ** 2) / 2 - constant - np.log(y)

    def logcdf(self, x: float | np.ndarray, params: np.ndarray) -> np.ndarray:
        mu, sigma, q = params
        # Changing the signs of both w and q mirrors the distribution.
        return _log_survival((mu - np.log(x)) / sigma, -q)

    def logsf(self, x: float | np.ndarray, params: np.ndarray) -> np.ndarray:
        mu, sigma, q = params
        return _log_survival((np.log(x) - mu) / sigma, q)


def _signed_root(w: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The r of the formula."""
    x = q * w
    series = 1 + x / 3 + x**2 / 12 + x**3 / 60 + x**4 / 360
    squared_ratio = np.where(np.abs(x) < _SERIES_IN_QW, series, 2 * (np.expm1(x) - x) / x**2)
    return np.where(np.isinf(w), w, w * np.sqrt(squared_ratio))


def _stirling_error(q: np.ndarray) -> np.ndarray:
    """The s(a) of the formula."""
    a = q**-2.0
    exact = special.gammaln(a) - (a - 0.5) * np.log(a) + a - HALF_LOG_2PI
    return np.where(np.abs(q) < _SERIES_IN_Q, q**2 / 12 - q**6 / 360, exact)


def _log_survival(w: np.ndarray, q: np.ndarray) -> np.ndarray:
    a = q**-2.0
    variate = a * np.exp(q * w)
    exact = np.log(np.where(q > 0, special.gammaincc(a, variate), special.gammainc(a, variate)))
    nearly_normal = special.log_ndtr(-_signed_root(w, q) - q / 3)
    return np.where(np.abs(q) < _NEARLY_LOGNORMAL, nearly_normal, exact)
