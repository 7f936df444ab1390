"""The sieve bootstrap: noise that is correlated in time as a regression's residuals are.

An AR model is fitted to the residuals e by the Yule-Walker equations,

    e_t = phi_1 e_(t-1) + ... + phi_q e_(t-q) + innovation_t,

with the order q chosen by Akaike's criterion. A replicate gives each innovation a random sign, and
runs that recursion on them. So it keeps the residuals' correlation, and any change in their
variance. The sum of the phi is the noise's *persistence*.

SciPy's `linalg` and `signal` are imported where they are used, as they slow the package's import.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from tohm.models.breakpoint.candidates import Candidates
from tohm.models.breakpoint.solvers.nullfit import Regression

#: The orders that are tried go up to the cube root of the number of rows, and at most to this,
#: which spans a year of monthly data.
_MAX_ORDER = 12
#: A long-run variance is divided by 1 less the persistence, which is therefore cut to this.
_MAX_PERSISTENCE = 0.97
#: The correction for fitted columns needs the long-run variance, which it changes. So it is made
#: twice.
_CORRECTION_ROUNDS = 2
#: Choosing a break's place takes as much from the residuals as about this many fixed columns do.
_COLUMNS_PER_PLACE = 2
#: Besides the best break, at most so many more are taken out of the residuals.
_MAX_FURTHER_BREAKS = 3
#: A further break must lower the deviance by this many long-run variances, and by so many more for
#: each of its columns. That is 4.8 sigma for one column. A lower bar would take noise for breaks,
#: and understate the correlation.
_CLEAR_BREAK_LRT = 20
_CLEAR_BREAK_LRT_PER_COLUMN = 3
#: A replicate starts this many periods early, so that the recursion has forgotten its start at 0.
_WARM_UP = 100
#: Stands in for zero in a logarithm.
_TINY = 1e-300


class _Noise(NamedTuple):
    """A fit's residuals in the order of time, and their AR coefficients."""

    residuals: np.ndarray
    phi: np.ndarray


class Sieve:
    """The AR model `phi` of some residuals in the order of time, with their innovations."""

    def __init__(self, residuals: np.ndarray, phi: np.ndarray) -> None:
        from scipy import signal

        self.persistence = phi.sum()
        self._polynomial = np.append(1, -phi)
        self._innovations = signal.lfilter(self._polynomial, 1, residuals)

    def _recursion(self, innovations: np.ndarray) -> np.ndarray:
        from scipy import signal

        return signal.lfilter([1.0], self._polynomial, innovations)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Simulate noise in the order of time."""
        # The first innovations, mirrored, warm the recursion up.
        innovations = np.append(self._innovations[:_WARM_UP][::-1], self._innovations)
        signs = 2.0 * rng.integers(2, size=len(innovations)) - 1
        return self._recursion(signs * innovations)[-len(self._innovations) :]

    def weights_on_signs(self, series: np.ndarray) -> np.ndarray:
        """The product of a series with the noise is linear in the signs: these are its weights.

        Time is the last axis. The warm-up is left out.
        """
        # The transpose of the recursion is the same recursion, run backwards in time.
        return self._recursion(series[..., ::-1])[..., ::-1] * self._innovations


def fit_sieve(candidates: Candidates, time_order: np.ndarray) -> Sieve:
    """The sieve of the noise that is left once any clear breaks are taken out.

    A real break would pass for correlation. So the best is taken out, and then any other that is
    far beyond the correlation that is left without it.
    """
    width = candidates.columns.width
    clear_lrt = _CLEAR_BREAK_LRT + _CLEAR_BREAK_LRT_PER_COLUMN * width
    fit = candidates.best_fit
    noise = _noise_of(fit, time_order, n_breaks=1)
    # The search also ends if no further break can be fitted.
    with contextlib.suppress(ValueError):
        for n_breaks in range(2, _MAX_FURTHER_BREAKS + 2):
            larger = _with_next_break(candidates, fit)
            larger_noise = _noise_of(larger, time_order, n_breaks)
            if fit.deviance - larger.deviance < clear_lrt * _rough_long_run_variance(larger_noise):
                break
            fit = larger
            noise = larger_noise
    return Sieve(noise.residuals, noise.phi)


def _with_next_break(candidates: Candidates, fit: Regression) -> Regression:
    """Add to a fit the candidate that lowers its deviance most."""
    columns = candidates.columns.under(fit.rows.basis, fit.rows.weights)
    points = np.flatnonzero(columns.usable)
    drops = fit.deviance_drops(fit.rows.y, columns.select(points))
    best = candidates.break_at(points[drops.values.argmax()])
    return candidates.term.added_to(fit, [best])


def _noise_of(fit: Regression, time_order: np.ndarray, n_breaks: int) -> _Noise:
    """The noise of a fit, for which the places of `n_breaks` breaks were chosen."""
    residuals = fit.residuals[time_order]
    n_fitted = len(fit.rows.basis) + _COLUMNS_PER_PLACE * n_breaks
    return _Noise(residuals, _ar_coefficients(residuals, n_fitted))


def _rough_long_run_variance(noise: _Noise) -> float:
    """That of an AR(1) series with the noise's variance and persistence, and no less than white."""
    persistence = noise.phi.sum()
    divisor = max(1 - persistence, 1 - _MAX_PERSISTENCE)
    return noise.residuals.var() * (1 + max(persistence, 0)) / divisor


def _ar_coefficients(residuals: np.ndarray, n_fitted: int) -> np.ndarray:
    """The AR coefficients of the errors behind some residuals, from which `n_fitted` columns went.

    Fitting a smooth column takes the long-run variance, over n, out of every autocovariance. That
    is put back, up to the residuals' own variance.
    """
    n = len(residuals)
    max_order = min(max(int(n ** (1 / 3)), 1), _MAX_ORDER)
    sample = np.array([residuals[lag:] @ residuals[: n - lag] for lag in range(max_order + 1)]) / n

    phi = np.zeros(1)
    least_aic = np.inf
    for order in range(1, max_order + 1):
        trial, innovation_variance = _yule_walker(sample[: order + 1])
        aic = n * math.log(max(innovation_variance, _TINY)) + 2 * order
        if aic < least_aic:
            least_aic = aic
            phi = trial

    sample = sample[: len(phi) + 1]
    innovation_variance = sample[0] - phi @ sample[1:]
    for _ in range(_CORRECTION_ROUNDS):
        long_run_variance = innovation_variance / (1 - min(phi.sum(), _MAX_PERSISTENCE)) ** 2
        lost = min(n_fitted * long_run_variance / n, sample[0])
        phi, innovation_variance = _yule_walker(sample + lost)
    return phi


def _yule_walker(autocovariances: np.ndarray) -> tuple[np.ndarray, float]:
    """The AR(q) coefficients and innovation variance for the autocovariances at lags 0 to q."""
    from scipy import linalg

    phi = linalg.solve_toeplitz(autocovariances[:-1], autocovariances[1:])
    return phi, autocovariances[0] - phi @ autocovariances[1:]
