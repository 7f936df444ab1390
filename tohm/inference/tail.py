"""Turn curvatures and simulated maxima into a p-value that lies in [0, 1] and never rises."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tohm.inference.curvatures import Curvatures, log_densities
from tohm.inference.laws import Law, sigma_of
from tohm.inference.protocol import FieldSpec, tie_floor
from tohm.numerics.logmath import signed_sum

#: Maxima are plenty, and the tail is far away, where this share and this number of them lie above.
BULK_SHARE, BULK_COUNT = 0.1, 10
#: Where the law is known not to hold, this number alone is plenty.
SPARSE_COUNT = 20
_LEAST_ESS = 30
#: The chance below which the simulated maxima are taken to contradict the EC estimate.
CONTRADICTION = 1e-4
#: Replicates that are this many times too often extreme leave no ground for extrapolating.
GROSS = 2.5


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


def expected_ec(spec: FieldSpec, lkc: np.ndarray, cov: np.ndarray, c: np.ndarray) -> Curve:
    """The paper's estimate at each threshold, both sides added if the test has two."""
    logs, signs = log_densities(spec.law, spec.ndim, c)
    logs = logs + math.log(spec.sides)
    log, sign = signed_sum(logs, lkc[:, None] * signs)
    top = logs.max(axis=0)
    rho = signs * np.exp(logs - top)
    with np.errstate(divide="ignore"):
        log_error = top + np.log(np.maximum(((cov @ rho) * rho).sum(axis=0), 0)) / 2
    return Curve(log, sign, log_error)


def exceedances(maxima: np.ndarray, c: np.ndarray) -> np.ndarray:
    """How many of the maxima reach each threshold."""
    return len(maxima) - np.searchsorted(np.sort(maxima), tie_floor(c))


def monte_carlo(maxima: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of (count + 1) / (n + 1), and its relative standard error."""
    p = (exceedances(maxima, c) + 1) / (len(maxima) + 1)
    return np.log(p), np.sqrt((1 - p) / (p * len(maxima)))


def exact_interval(count: np.ndarray, n: int, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The Clopper-Pearson interval of a binomial rate."""
    low = special.betaincinv(np.maximum(count, 1), n - count + 1, alpha / 2)
    high = special.betaincinv(count + 1, np.maximum(n - count, 1), 1 - alpha / 2)
    return np.where(count == 0, 0.0, low), np.where(count == n, 1.0, high)


@functools.lru_cache(maxsize=64)
def _mesh(law: Law) -> np.ndarray:
    """Thresholds from the bulk to the far tail, on which the shape of a curve is examined."""
    mesh = law.at_sigma(np.concatenate([np.arange(0.02, 6, 0.02), np.geomspace(6, 40, 50)]))
    return np.unique(mesh[mesh < 1e30])


class TailRule:
    """The p-value of ``method="ec"`` at any threshold.

    It is the EC estimate, except that it is

    - the Bonferroni bound where the estimate exceeds it;
    - the estimate with every curvature raised to at least its standard error, where the fitted
      curve is unusable: a top curvature that is not positive, or a value under the local p-value;
    - raised by the share of replicates that failed, since any of them might have reached c;
    - stretched along c to meet the simulated maxima, if they show it to be somewhat too small;
    - what the replicates show by themselves, at every c, if they have `refuted` it;
    - the rate of the simulated maxima up to `switch`: far from the tail, where they show the
      estimate to be too small, or as far as they are plenty if the data are sparse.
    """

    def __init__(
        self,
        spec: FieldSpec,
        curvatures: Curvatures,
        maxima: np.ndarray | None,
        refuted: bool = False,
        clusters: tuple[float, float] = (np.inf, 1.0),
    ) -> None:
        """`clusters` is a threshold and the mean EC there, which bound p if there are no maxima."""
        self.spec, self.maxima, self.refuted, self.clusters = spec, maxima, refuted, clusters
        self.lkc, self.cov = curvatures.lkc, curvatures.cov
        #: The maxima of the successful replicates, largest first.
        self.ranked = np.empty(0) if maxima is None else -np.sort(-maxima[np.isfinite(maxima)])
        self.failed = 0.0 if maxima is None else 1 - len(self.ranked) / len(maxima)
        self.bulk = max(BULK_COUNT, math.ceil(BULK_SHARE * len(self.ranked)))
        plenty = len(self.ranked) >= 2 * BULK_COUNT
        self.switch = self.ranked[self.bulk - 1] if plenty else -np.inf

        mesh = _mesh(spec.law)
        tail = mesh >= (self.switch if plenty else curvatures.thresholds[-1])
        self.usable = bool(
            curvatures.determined and self.lkc[-1] > 0 and not self._under_local(mesh)[tail].any()
        )
        if not self.usable:
            self.lkc = np.maximum(self.lkc, np.sqrt(np.diag(self.cov)))
            self.lkc[0] = max(self.lkc[0], 1)
        # Below `floor` the curve rises or dips under the local p-value, and so means nothing.
        rising = np.append(np.diff(self._curve(mesh).log) > 0, [False])
        faults = np.flatnonzero(rising | self._under_local(mesh))
        self.floor = np.append(mesh, [np.inf] * 2)[faults[-1] + 2] if len(faults) else mesh[0]
        if not self.usable and not (curvatures.determined and self.lkc[-1] > 0):
            self.floor = np.inf

        #: The highest simulated maximum that shows the estimate to be too small, if any does.
        self.contradicted = self._contradiction()
        self.stretch = 1.0
        if self.contradicted is not None and maxima is not None:
            self.switch, at = max(self.switch, self.contradicted), np.array([self.contradicted])
            rate = monte_carlo(maxima, at)[0]
            self.refuted |= bool(rate[0] > self.analytic(at)[0][0] + math.log(GROSS))
            factors = np.geomspace(1, 1e-3, 2001)
            self.stretch = factors[np.argmax(self.analytic(at * factors)[0] >= rate)]
        if spec.sparse and plenty:
            self.switch = max(self.switch, self.ranked[SPARSE_COUNT - 1])

    def _curve(self, c: np.ndarray) -> Curve:
        return expected_ec(self.spec, self.lkc, self.cov, c)

    def _under_local(self, c: np.ndarray) -> np.ndarray:
        curve = self._curve(c)
        return (curve.sign <= 0) | (curve.log < self.spec.log_local(c) - 1e-9)

    def analytic(self, c: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rule without the simulated maxima: log p, relative error and method."""
        curve, bound = self._curve(c), self.spec.log_bonferroni(c)
        log = np.logaddexp(curve.log, math.log(self.failed)) if self.failed else curve.log
        bounded = (c < self.floor) | (log > bound + 1e-12) | (curve.sign <= 0)
        log = np.where(bounded, bound, np.clip(log, self.spec.log_local(c), bound))
        error = np.exp(np.where(bounded, -np.inf, curve.log_error - log))
        plain = self.usable and not self.failed
        return log, error, np.where(bounded, "bonferroni", "ec" if plain else "ec-bound")

    def _contradiction(self) -> float | None:
        top = self.ranked[: self.bulk]
        log, error, _ = self.analytic(top)
        claimed = np.minimum(np.exp(log) * (1 + np.minimum(error, 0.5)), 1)
        count, n = np.arange(1, len(top) + 1), len(self.ranked)
        unlikely = special.bdtrc(count - 1, n, claimed) < CONTRADICTION
        found = np.flatnonzero(unlikely & (count > 1.2 * n * claimed))
        return float(top[found[0]]) if len(found) else None

    def __call__(self, c: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log p-value, its relative error and its method, at each threshold."""
        log, error, method = self.analytic(c * self.stretch)
        if self.refuted and self.maxima is None:
            log = np.where(c < self.clusters[0], 0.0, math.log(min(self.clusters[1], 1)))
            return log, np.zeros(len(c)), np.full(len(c), "mc-bound")
        if self.refuted and self.maxima is not None:
            # Past the last maximum the limit is approached along the stretched estimate.
            rate, error = monte_carlo(self.maxima, c)
            log = np.minimum(log, monte_carlo(self.maxima, self.ranked[:1])[0])
            log = np.maximum(np.maximum(log, rate), self.spec.log_local(c))
            return log, error, np.where(log > rate, "mc-bound", "mc")
        if self.maxima is None or self.switch == -np.inf:
            return log, error, method
        if self.contradicted is not None:
            method = np.full(len(c), "ec-bound")
        # Past the switch the rate at the switch still bounds p, which keeps the whole monotone.
        bulk = tie_floor(c) <= self.switch
        rate, rate_error = monte_carlo(self.maxima, np.where(bulk, c, self.switch))
        rate = np.maximum(rate, self.spec.log_local(c))
        use = bulk | (rate < log)
        log, error = np.where(use, rate, log), np.where(use, rate_error, error)
        method = np.where(use, np.where(bulk, "mc", "mc-bound"), method)
        if self.contradicted is not None or self.failed or self.spec.sparse:
            return log, error, method
        bound = self.spec.log_bonferroni(c)
        over = log > bound
        return np.minimum(log, bound), error * ~over, np.where(over, "bonferroni", method)
