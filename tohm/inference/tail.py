"""Two ways to the probability that the maximum of a null field reaches c, and their records.

The expected Euler characteristic approximates it at a high threshold (Algeri and van Dyk,
equation (19)). With the curvatures L, their Monte Carlo covariance V and the EC densities rho(c),

    estimate = sides * L . rho(c),        variance = sides^2 * rho(c)' V rho(c).

Direct simulation counts the k of n null maxima that reach c, and gives (k + 1) / (n + 1). Counting
the observed maximum among them makes that a valid p-value for any n.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from tohm.inference.laws import log_densities, sigma_of
from tohm.inference.protocol import FieldSpec, tie_floor
from tohm.numerics.logmath import Signed, signed_sum

#: With a smaller effective sample size, a few weights make up the estimate, and their spread no
#: longer says how far off it may be.
_MIN_EFFECTIVE_SAMPLE_SIZE = 30


@dataclass(frozen=True)
class TailProbability:
    """The null probability that the statistic reaches a threshold.

    Attributes
    ----------
    log_pvalue : float
        Its natural log, which stays finite when the probability underflows.
    relative_error : float
        The Monte Carlo standard error over the probability.
    method : str
        How it was obtained.
    n_sim : int
        The replicates or draws behind it.
    ess : float or None
        For importance sampling, the effective sample size of the draws that reached the threshold.
    n_failed : int
        The draws that failed, and were counted as reaching it.
    """

    log_pvalue: float
    relative_error: float
    method: str
    n_sim: int
    ess: float | None = None
    n_failed: int = 0

    @property
    def pvalue(self) -> float:
        """The probability."""
        return math.exp(self.log_pvalue)

    @property
    def pvalue_se(self) -> float:
        """Its Monte Carlo standard error."""
        return self.pvalue * self.relative_error

    @property
    def degenerate(self) -> bool:
        """Whether the importance weights are too uneven for the estimate to be trusted."""
        return self.ess is not None and self.ess < _MIN_EFFECTIVE_SAMPLE_SIZE

    @property
    def sigma(self) -> float:
        """The one-sided Gaussian significance, 0 if the probability is above one half."""
        return float(sigma_of(self.log_pvalue))


@dataclass(frozen=True)
class Curve:
    """A quantity over thresholds, as its sign and the logs of its size and standard error."""

    log: np.ndarray
    sign: np.ndarray
    log_error: np.ndarray

    @property
    def value(self) -> np.ndarray:
        """The quantity."""
        return self.sign * np.exp(self.log)

    @property
    def error(self) -> np.ndarray:
        """Its standard error."""
        return np.exp(self.log_error)


def expected_ec(spec: FieldSpec, lkc: np.ndarray, cov: np.ndarray, c: np.ndarray) -> Curve:
    """The paper's estimate at each threshold, both sides added if the test has two."""
    return expected_ec_from(log_densities(spec.law, spec.ndim, c), spec.sides, lkc, cov)


def expected_ec_from(densities: Signed, sides: int, lkc: np.ndarray, cov: np.ndarray) -> Curve:
    """`expected_ec`, for a caller that already has the thresholds' `log_densities`."""
    logs, signs = densities
    logs = logs + math.log(sides)
    log, sign = signed_sum(logs, lkc[:, None] * signs)

    # The densities are divided by the largest, so that their squares do not underflow.
    log_largest = logs.max(axis=0)
    rho = signs * np.exp(logs - log_largest)
    variance = np.maximum(((cov @ rho) * rho).sum(axis=0), 0)
    with np.errstate(divide="ignore"):
        log_error = log_largest + np.log(variance) / 2
    return Curve(log, sign, log_error)


def exceedances(maxima: np.ndarray, c: np.ndarray) -> np.ndarray:
    """How many of the maxima reach each threshold."""
    # A user's statistic may be tiny throughout, and then the tolerance for ties must be too.
    largest = np.abs(maxima[np.isfinite(maxima)]).max(initial=0)
    scale = largest if 0 < largest < 1 else 1
    floors: np.ndarray = tie_floor(c, scale)
    n_below = np.searchsorted(np.sort(maxima), floors)
    return len(maxima) - n_below


def count_reaching(maxima: np.ndarray, c: float) -> int:
    """`exceedances` at one threshold."""
    return int(exceedances(maxima, np.array([c]))[0])


class SimulatedRate(NamedTuple):
    """The `log` of a Monte Carlo p-value and its relative standard `error`, at some thresholds."""

    log: np.ndarray
    error: np.ndarray


def monte_carlo(maxima: np.ndarray, c: np.ndarray) -> SimulatedRate:
    """The p-value (count + 1) / (n + 1) at each threshold, with its binomial error."""
    n = len(maxima)
    p = (exceedances(maxima, c) + 1) / (n + 1)
    return SimulatedRate(log=np.log(p), error=np.sqrt((1 - p) / (p * n)))


def exact_interval(count: np.ndarray, n: int, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper ends of the Clopper-Pearson interval of a binomial rate."""
    # They are quantiles of beta laws, which are undefined at a count of 0 or n.
    low = special.betaincinv(np.maximum(count, 1), n - count + 1, alpha / 2)
    high = special.betaincinv(count + 1, np.maximum(n - count, 1), 1 - alpha / 2)
    return np.where(count == 0, 0.0, low), np.where(count == n, 1.0, high)


class PValues(NamedTuple):
    """A `log` p-value, its relative `error` and the name of its `method`, at some thresholds."""

    log: np.ndarray
    error: np.ndarray
    method: np.ndarray


class Case(NamedTuple):
    """One row of a table of `PValues`, and the thresholds `when` it applies."""

    when: np.ndarray | bool
    log: np.ndarray
    error: np.ndarray | float
    method: np.ndarray | str


def first_of(*cases: Case) -> PValues:
    """At each threshold, the first case that applies. The last must apply at all of them."""
    shape = np.broadcast_shapes(*(np.shape(case.log) for case in cases))
    conditions = [np.broadcast_to(case.when, shape) for case in cases]
    last = cases[-1]
    return PValues(
        log=np.select(conditions, [case.log for case in cases], last.log),
        error=np.select(conditions, [case.error for case in cases], last.error),
        method=np.select(conditions, [case.method for case in cases], last.method),
    )
