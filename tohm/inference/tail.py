"""The ways to a tail probability: the expected EC, and the rate of simulated maxima."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tohm.inference.curvatures import log_densities
from tohm.inference.laws import sigma_of
from tohm.inference.protocol import FieldSpec, tie_floor
from tohm.numerics.logmath import Signed, signed_sum

_LEAST_ESS = 30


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
        return self.ess is not None and self.ess < _LEAST_ESS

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


def expected_ec(spec: FieldSpec, lkc: np.ndarray, cov: np.ndarray, c: np.ndarray | Signed) -> Curve:
    """The paper's estimate at each threshold, both sides added if the test has two.

    In place of the thresholds, `c` may be their `log_densities`.
    """
    logs, signs = c if isinstance(c, tuple) else log_densities(spec.law, spec.ndim, c)
    logs = logs + math.log(spec.sides)
    log, sign = signed_sum(logs, lkc[:, None] * signs)
    top = logs.max(axis=0)
    rho = signs * np.exp(logs - top)
    with np.errstate(divide="ignore"):
        log_error = top + np.log(np.maximum(((cov @ rho) * rho).sum(axis=0), 0)) / 2
    return Curve(log, sign, log_error)


def exceedances(maxima: np.ndarray, c: np.ndarray) -> np.ndarray:
    """How many of the maxima reach each threshold."""
    scale = min(np.abs(maxima[np.isfinite(maxima)]).max(initial=0) or 1, 1)  # a user's may be tiny
    return len(maxima) - np.searchsorted(np.sort(maxima), tie_floor(c, scale))


def monte_carlo(maxima: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of (count + 1) / (n + 1), and its relative standard error."""
    p = (exceedances(maxima, c) + 1) / (len(maxima) + 1)
    return np.log(p), np.sqrt((1 - p) / (p * len(maxima)))


def exact_interval(count: np.ndarray, n: int, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The Clopper-Pearson interval of a binomial rate."""
    low = special.betaincinv(np.maximum(count, 1), n - count + 1, alpha / 2)
    high = special.betaincinv(count + 1, np.maximum(n - count, 1), 1 - alpha / 2)
    return np.where(count == 0, 0.0, low), np.where(count == n, 1.0, high)
