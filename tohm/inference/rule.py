"""Choose among the estimates a p-value that lies in [0, 1] and never rises with the threshold.

Where enough replicates reach the threshold, their rate is the p-value. Further out it is the capped
estimate of extrapolation.py, unless the replicates speak against that:

- They *contradict* the estimate if too many of them reach some threshold for it to be right. It is
  then *stretched* along c until it meets their rate there.
- They *refute* the law if they reach a threshold several times too often. Nothing is then claimed
  beyond what they show themselves.

The cases, and their numbers, are those of the table in docs/method.md.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tohm.inference.conditional import GridShares
from tohm.inference.curvatures import Curvatures
from tohm.inference.extrapolation import Extrapolation
from tohm.inference.protocol import FieldSpec, tie_floor
from tohm.inference.tail import Case, PValues, first_of, monte_carlo

#: So many replicates must reach a threshold for their rate to be used. Its error is then 22%.
ENOUGH_EXCEEDANCES = 20
#: The expected EC of the grid itself is a more precise rival, so beside it the rate needs 14%.
ENOUGH_BESIDE_GRID = 50
#: With fewer replicates than this, neither their rate nor their variance is relied on.
MIN_REPLICATES = 20
#: The upper tail of the simulated maxima is this fraction of them, but never fewer than the least.
#: Below it, the expected EC is not meant to be a p-value.
_UPPER_TAIL_DIVISOR = 10
_MIN_UPPER_TAIL = 10

#: The chance below which the simulated maxima contradict the estimate. It is small because every
#: maximum in the upper tail is tested.
CONTRADICTION_LEVEL = 1e-4
#: They must also be more frequent than it says by this factor, or very many replicates would
#: contradict an estimate that is as good as right.
_CONTRADICTION_FACTOR = 1.2
#: In that test the estimate is raised by its own relative error, up to this much. An estimate that
#: is very uncertain must not escape the test for that reason.
_MAX_ERROR_ALLOWANCE = 0.5
#: Replicates that are this many times too often extreme leave no ground for extrapolating.
REFUTATION_FACTOR = 2.5
#: The factors on the threshold among which a stretch is sought. They are 0.35% apart.
_STRETCHES = np.geomspace(1, 1e-3, 2001)
#: Stands in for a threshold of minus infinity, which every replicate reaches.
_LOWEST_THRESHOLD = -1e300


def upper_tail_size(n_replicates: int) -> int:
    """How many of some simulated maxima make up their upper tail: a tenth, but at least 10."""
    return max(_MIN_UPPER_TAIL, math.ceil(n_replicates / _UPPER_TAIL_DIVISOR))


def enough_exceedances(n_replicates: int, *, beside_grid: bool) -> int:
    """How many replicates must reach a threshold for their rate to be used.

    With few replicates, their whole upper tail is enough.
    """
    enough = ENOUGH_BESIDE_GRID if beside_grid else ENOUGH_EXCEEDANCES
    return min(enough, upper_tail_size(n_replicates))


class ClusterRate(NamedTuple):
    """The `mean` number of clusters above a `threshold`, which bounds the p-value from there on."""

    threshold: float
    mean: float


_NO_CLUSTER_RATE = ClusterRate(threshold=np.inf, mean=1.0)


class TailRule:
    """The p-value of ``method="ec"`` at any threshold.

    `refuted` says that the law is already known to be far too light for the replicates. Bare EC
    counts have no `maxima`, and then `clusters` is all that a refuted law leaves to go by.
    """

    def __init__(
        self,
        spec: FieldSpec,
        curvatures: Curvatures,
        maxima: np.ndarray | None,
        *,
        refuted: bool = False,
        clusters: ClusterRate = _NO_CLUSTER_RATE,
        grid: GridShares | None = None,
    ) -> None:
        self.spec = spec
        self.maxima = maxima
        self.refuted = refuted
        self.clusters = clusters

        #: The maxima of the successful replicates, largest first.
        self.ranked = np.empty(0)
        self.failed_share = 0.0
        if maxima is not None:
            self.ranked = -np.sort(-maxima[np.isfinite(maxima)])
            self.failed_share = 1 - len(self.ranked) / len(maxima)
        n = len(self.ranked)
        #: The largest of them, among which the estimate is tested.
        self.upper_tail = self.ranked[: upper_tail_size(n)]

        #: The highest threshold at which the simulated rate is used.
        self.rate_used_up_to = -np.inf
        if n >= MIN_REPLICATES:
            enough = enough_exceedances(n, beside_grid=grid is not None)
            self.rate_used_up_to = self.ranked[enough - 1]
            start_of_tail = self.upper_tail[-1]
        else:
            start_of_tail = curvatures.thresholds[-1]
        self.estimate = Extrapolation(spec, curvatures, grid, start_of_tail)

        #: The highest simulated maximum that shows the estimate to be too small, if any does.
        self.contradicted_at = self._find_contradiction()
        #: The estimate is read at this multiple of the threshold.
        self.stretch = 1.0
        if maxima is not None and self.contradicted_at is not None:
            self._stretch_to_meet(maxima, self.contradicted_at)

    def _find_contradiction(self) -> float | None:
        """Test, at each maximum of the upper tail, whether too many replicates reach it."""
        n = len(self.ranked)
        estimate = self.estimate(self.upper_tail)
        allowance = 1 + np.minimum(estimate.error, _MAX_ERROR_ALLOWANCE)
        claimed = np.minimum(np.exp(estimate.log) * allowance, 1)

        count = np.arange(1, len(self.upper_tail) + 1)  # the k-th largest is reached by k
        chance_of_as_many = special.bdtrc(count - 1, n, claimed)
        unlikely = chance_of_as_many < CONTRADICTION_LEVEL
        notable = count > _CONTRADICTION_FACTOR * n * claimed
        contradicting = self.upper_tail[unlikely & notable]
        return float(contradicting[0]) if len(contradicting) else None

    def _stretch_to_meet(self, maxima: np.ndarray, c: float) -> None:
        """Stretch the estimate until it meets the simulated rate at `c`, and use that up to `c`."""
        log_rate = monte_carlo(maxima, np.array([c])).log[0]
        log_stretched = self.estimate(c * _STRETCHES).log
        self.stretch = _STRETCHES[np.argmax(log_stretched >= log_rate)]
        self.rate_used_up_to = max(self.rate_used_up_to, c)
        log_unstretched = log_stretched[0]
        if log_rate > log_unstretched + math.log(REFUTATION_FACTOR):
            self.refuted = True

    def __call__(self, c: np.ndarray) -> PValues:
        estimate = self.estimate(c * self.stretch)
        if self.maxima is None:
            return self._with_ec_counts(c, estimate)
        return self._with_maxima(c, estimate, self.maxima)

    def _with_ec_counts(self, c: np.ndarray, estimate: PValues) -> PValues:
        """The estimate, or the bound that the counts give by themselves if they refute the law."""
        log_clusters = math.log(min(self.clusters.mean, 1))
        log_bound = np.where(c < self.clusters.threshold, 0.0, log_clusters)
        return first_of(
            Case(self.refuted, log_bound, 0.0, "mc-bound"),
            Case(True, estimate.log, estimate.error, estimate.method),
        )

    def _with_maxima(self, c: np.ndarray, estimate: PValues, maxima: np.ndarray) -> PValues:
        """Choose between the simulated rate, the estimate and the bounds."""
        log_local = self.spec.log_local(c)
        log_bonferroni = self.spec.log_bonferroni(c * self.stretch)
        rate = monte_carlo(maxima, c)
        log_rate = np.maximum(rate.log, log_local)
        enough_reach = tie_floor(c) <= self.rate_used_up_to

        # The rate at the last threshold that the replicates vouch for bounds all beyond it.
        last = self.ranked[0] if self.refuted else max(self.rate_used_up_to, _LOWEST_THRESHOLD)
        ceiling = monte_carlo(maxima, np.array([last]))
        log_ceiling = np.maximum(ceiling.log, log_local)

        # Any replicate that failed might have reached c, so their share raises the estimate.
        some_failed = self.failed_share > 0
        log_raised = estimate.log
        if some_failed:
            log_raised = np.logaddexp(estimate.log, math.log(self.failed_share))
        log_raised = np.minimum(log_raised, log_bonferroni)
        raised_error = estimate.error * np.exp(estimate.log - log_raised)

        adjusted = some_failed or self.contradicted_at is not None
        nothing_amiss = not (adjusted or self.refuted or self.spec.sparse)
        over_bound_by_chance = enough_reach & nothing_amiss & (log_bonferroni < log_rate)
        under_rate = np.minimum(log_raised, log_ceiling) <= log_rate
        return first_of(
            # 1. Enough reach c, and their rate is above a bound that there is no cause to doubt.
            Case(over_bound_by_chance, log_bonferroni, 0.0, "bonferroni"),
            # 2. Enough reach c.
            Case(enough_reach, log_rate, rate.error, "mc"),
            # 3. The law is refuted, and the estimate is no higher than the rate.
            Case(self.refuted & under_rate, log_rate, rate.error, "mc"),
            # 4. The estimate is above the rate at a lower threshold.
            Case(log_ceiling < log_raised, log_ceiling, ceiling.error, "mc-bound"),
            # 5. The law is refuted.
            Case(self.refuted, log_raised, estimate.error, "mc-bound"),
            # 6. The failed replicates take the estimate up to the bound.
            Case(some_failed & (log_raised == log_bonferroni), log_bonferroni, 0.0, "bonferroni"),
            # 7. Replicates failed, or contradict the estimate.
            Case(adjusted, log_raised, raised_error, "ec-bound"),
            # 8. The capped estimate stands.
            Case(True, estimate.log, estimate.error, estimate.method),
        )
