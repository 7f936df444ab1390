"""The serial correlation of a regression's errors, estimated from its residuals.

An AR model is fitted to the residuals e, in the order of time, by the Yule-Walker equations:

    e_t = phi_1 e_(t-1) + ... + phi_q e_(t-q) + innovation_t.

Its order q is the one that minimises ``n log(the innovations' variance) + penalty q``. The sum P of
the phi is the *persistence*. The variance of a long sum of errors, for each term, is their
*long-run variance*: that of the innovations over (1 - P)**2.

That estimate is noisy. By the delta method, the variance of its logarithm is about

    2 / n  +  4 (q - 1 + (1 + P) / (1 - P)) / n,

where the first term is from the innovations and the second from P. This is exact in the limit for
an AR(1) series, and for white noise at any q. The logarithm of a mean square on df degrees of
freedom has a variance of about 2 / df, and that is how the estimate gets its degrees of freedom.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tohm.models.breakpoint.solvers.nullfit import Regression

#: A long-run variance is divided by 1 less the persistence, which is therefore cut to this.
MAX_PERSISTENCE = 0.97
#: Choosing a break's place takes as much from the residuals as about this many fixed columns do.
COLUMNS_PER_PLACE = 2
#: The correction for fitted columns needs the long-run variance, which it changes. So it is made
#: twice.
_CORRECTION_ROUNDS = 2
#: The autocovariances come from the spectrum at so many frequencies, or at the larger number if
#: they have not died out by half of that lag.
_SPECTRUM_SIZES = (256, 2048, 32768)
#: They have died out once the rest add up to under this share of the least that a score's variance
#: can be, which is the least value of the spectrum.
_NEGLIGIBLE_SHARE = 1e-4
#: Stands in for zero in a logarithm or a divisor.
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class SerialCorrelation:
    """The AR model `phi` of a series of `n` errors. Without coefficients it is white noise."""

    phi: np.ndarray
    n: int

    @property
    def persistence(self) -> float:
        """The sum of the coefficients."""
        return float(self.phi.sum())

    @cached_property
    def polynomial(self) -> np.ndarray:
        """The weights that turn the errors into their innovations."""
        return np.append(1, -self.phi)

    @property
    def rows_per_independent_row(self) -> float:
        """So many rows of an AR(1) series of this persistence fix a mean as well as one would."""
        return (1 + self.persistence) / max(1 - self.persistence, 1 / self.n)

    @cached_property
    def autocovariances(self) -> np.ndarray:
        """Those at the lags 0, 1, ..., until they die out, for innovations of variance 1."""
        for size in _SPECTRUM_SIZES:
            if size < 2 * len(self.polynomial):
                continue
            spectrum = np.abs(np.fft.rfft(self.polynomial, size)) ** -2
            values = np.fft.irfft(spectrum)[: size // 2]
            remainders = np.cumsum(np.abs(values[::-1]))[::-1]
            n_kept = np.count_nonzero(remainders > _NEGLIGIBLE_SHARE * spectrum.min())
            if n_kept < len(values):
                return values[: min(n_kept, self.n)]
        # The errors are nearly a pure cycle. Bartlett's taper keeps every variance positive.
        return (values * np.linspace(1, 0, len(values), endpoint=False))[: self.n]

    def innovations(self, residuals: np.ndarray) -> np.ndarray:
        """The innovations of a series. The first q values have too short a past, and are scaled."""
        innovations = np.convolve(residuals, self.polynomial)[: self.n]
        order = len(self.phi)
        innovations[:order] = residuals[:order] / math.sqrt(self.autocovariances[0])
        return innovations

    def long_run_df(self, residual_df: float, order_tried: int = 0) -> float:
        """The degrees of freedom of the long-run variance, where a plain one has `residual_df`.

        Lags up to `order_tried` count even if they were left out, as leaving one out may err too.
        """
        order = max(len(self.phi), order_tried)
        if not order:
            return residual_df
        # A negative persistence is given no credit, since not every column is smooth.
        return residual_df / (1 + 2 * (order - 1 + max(self.rows_per_independent_row, 1)))


def smooth_columns(fit: Regression, time_order: np.ndarray) -> float:
    """How many smooth columns would lower the residuals' correlation as much as a fit's do.

    Each counts by its own correlation at lag 1: a trend fully, and seasonal dummies not at all.
    """
    series = (fit.rows.basis * np.sqrt(fit.rows.weights)).take(time_order, axis=1)
    return max(float(np.einsum("kn,kn", series[:, 1:], series[:, :-1])), 0)


class SampleAutocovariances:
    """Those of some residuals in the order of time, up to the lag `max_order`."""

    def __init__(self, residuals: np.ndarray, max_order: int) -> None:
        n = len(residuals)
        self.n = n
        self.values = [
            float(residuals[lag:] @ residuals[: n - lag]) / n for lag in range(max_order + 1)
        ]

    def best_order(self, penalty: float) -> int:
        """The order, from 1 on, that is best at this `penalty` for each coefficient."""
        criteria = [
            self.n * math.log(variance) + penalty * len(phi)
            for phi, variance in _yule_walker(self.values)
        ]
        return 1 + criteria.index(min(criteria))

    def correlation(self, order: int, n_smooth: float) -> SerialCorrelation:
        """The correlation of the errors, if these are the residuals of `n_smooth` smooth columns.

        Fitting a smooth column takes the long-run variance, over n, out of every autocovariance.
        That is put back, up to the residuals' own variance.
        """
        sample = self.values[: order + 1]
        phi, innovation_variance = _yule_walker(sample)[-1]
        for _ in range(_CORRECTION_ROUNDS):
            long_run_variance = innovation_variance / (1 - min(sum(phi), MAX_PERSISTENCE)) ** 2
            lost = min(n_smooth * long_run_variance / self.n, sample[0])
            phi, innovation_variance = _yule_walker([value + lost for value in sample])[-1]
        return SerialCorrelation(np.array(phi), self.n)


def fit_correlation(residuals: np.ndarray, n_smooth: float, max_order: int) -> SerialCorrelation:
    """The correlation of the errors behind the residuals of `n_smooth` smooth columns.

    Schwarz's criterion picks the order, as Akaike's often adds lags that cost power. But it misses
    the slow decay of a correlated series with independent noise on top, as counts have. So a second
    lag is kept whenever it adds to the persistence.
    """
    n = len(residuals)
    if not max_order:
        return SerialCorrelation(np.empty(0), n)
    sample = SampleAutocovariances(residuals, max_order)
    order = sample.best_order(penalty=math.log(n))
    if order == 1 and max_order > 1:
        with_two_lags = sample.correlation(2, n_smooth)
        if with_two_lags.phi[1] > 0:
            return with_two_lags
    return sample.correlation(order, n_smooth)


def _yule_walker(autocovariances: list[float]) -> list[tuple[list[float], float]]:
    """The AR coefficients and the innovations' variance of each order from 1 on.

    This is the Levinson-Durbin recursion. The orders are low, so lists are faster than arrays.
    """
    phi: list[float] = []
    variance = max(autocovariances[0], _TINY)
    fits = []
    for order in range(1, len(autocovariances)):
        predicted = sum(weight * autocovariances[order - lag] for lag, weight in enumerate(phi, 1))
        partial = (autocovariances[order] - predicted) / variance
        phi = [weight - partial * mirrored for weight, mirrored in zip(phi, reversed(phi))]
        phi.append(partial)
        variance = max(variance * (1 - partial**2), _TINY)
        fits.append((phi, variance))
    return fits
