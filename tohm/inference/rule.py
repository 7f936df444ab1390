"""Choose among the estimates a p-value that lies in [0, 1] and never rises with the threshold.

The cases, and their order, are those of the table in docs/method.md.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tohm.inference.conditional import GridShares
from tohm.inference.curvatures import Curvatures, log_densities
from tohm.inference.laws import Law
from tohm.inference.protocol import FieldSpec, tie_floor
from tohm.inference.tail import expected_ec, monte_carlo
from tohm.numerics.logmath import Signed

#: So many replicates must reach a threshold for their rate to be used: without, and with, the
#: grid's own EC to turn to. With few replicates a tenth of them is enough, but never under 10.
ENOUGH, ENOUGH_BESIDE_GRID = 20, 50
#: The chance below which the simulated maxima are taken to contradict the estimate.
CONTRADICTION = 1e-4
#: Replicates that are this many times too often extreme leave no ground for extrapolating.
GROSS = 2.5
_UNDER_THE_TAIL = math.log(0.9)


class Value(NamedTuple):
    """A log p-value, its relative error and the name of its method, at each of some thresholds."""

    log: np.ndarray
    error: np.ndarray
    method: np.ndarray


def first_of(*cases: tuple) -> Value:
    """At each threshold, the first case that applies. Each is (applies, log, error, method)."""
    shape = np.broadcast_shapes(*(np.shape(case[1]) for case in cases))
    applies = [np.broadcast_to(case[0], shape) for case in cases]
    return Value(
        *(np.select(applies, [case[k] for case in cases], cases[-1][k]) for k in (1, 2, 3))
    )


@functools.lru_cache(maxsize=64)
def _mesh(law: Law, ndim: int) -> tuple[np.ndarray, Signed]:
    """Thresholds from the bulk to the far tail, to examine a curve on, and their densities."""
    mesh = law.at_sigma(np.concatenate([np.arange(0.02, 6, 0.02), np.geomspace(6, 40, 50)]))
    return (mesh := np.unique(mesh[mesh < 1e30])), log_densities(law, ndim, mesh)


class Extrapolation:
    """The paper's estimate within its cap: the expected EC of the `grid` itself, or Bonferroni.

    The curve is `usable` if its top curvature is positive and it is above the local p-value from
    `start` on.
    """

    def __init__(
        self, spec: FieldSpec, curvatures: Curvatures, grid: GridShares | None, start: float
    ) -> None:
        self.spec, self.grid, self.lkc, self.cov = spec, grid, curvatures.lkc, curvatures.cov
        mesh, densities = _mesh(spec.law, spec.ndim)
        local = np.minimum(densities[0][0] + math.log(spec.sides), 0) - 1e-9
        curve = expected_ec(spec, self.lkc, self.cov, densities)
        under = (curve.sign <= 0) | (curve.log < local)
        self.usable = bool(
            curvatures.determined and self.lkc[-1] > 0 and not under[mesh >= start].any()
        )
        if not self.usable:
            self.lkc = np.maximum(self.lkc, np.sqrt(np.diag(self.cov)))
            self.lkc[0] = max(self.lkc[0], 1)
            curve = expected_ec(spec, self.lkc, self.cov, densities)
        # Below `floor` the curve rises or dips under the local p-value, and so means nothing.
        rising = np.append(np.diff(curve.log) > 0, [False])
        faults = np.flatnonzero(rising | (curve.sign <= 0) | (curve.log < local))
        self.floor = np.append(mesh, [np.inf] * 2)[faults[-1] + 2] if len(faults) else mesh[0]
        if not self.usable and (grid or not curvatures.determined or not self.lkc[-1] > 0):
            self.floor = np.inf

    def __call__(self, c: np.ndarray) -> Value:
        spec, densities = self.spec, log_densities(self.spec.law, self.spec.ndim, c)
        curve, single = expected_ec(spec, self.lkc, self.cov, densities), densities[0][0]
        local, bound = (np.minimum(single + math.log(spec.sides * n), 0) for n in (1, spec.size))
        paper = np.where((c >= self.floor) & (curve.sign > 0), np.maximum(curve.log, local), np.inf)
        error = np.exp(np.minimum(curve.log_error - paper, 50))
        tail, cap, cap_error = (
            (local, bound, 0.0) if self.grid is None else self.grid.at(spec, single)
        )
        tail, cap = (np.clip(log, local, bound) for log in (tail + _UNDER_THE_TAIL, cap))
        return first_of(
            (paper > cap + 1e-12, cap, cap_error, "bonferroni" if self.grid is None else "ec-grid"),
            (paper < tail, tail, cap_error, "ec-grid"),
            (True, paper, error, "ec" if self.usable else "ec-bound"),
        )


class TailRule:
    """The p-value of ``method="ec"`` at any threshold.

    The replicates have `refuted` the law if it is grossly too light for them. Without `maxima`,
    `clusters` is a threshold and the mean EC there, which then bound the p-value.
    """

    def __init__(
        self,
        spec: FieldSpec,
        curvatures: Curvatures,
        maxima: np.ndarray | None,
        refuted: bool = False,
        clusters: tuple[float, float] = (np.inf, 1.0),
        grid: GridShares | None = None,
    ) -> None:
        self.spec, self.maxima, self.refuted, self.clusters = spec, maxima, refuted, clusters
        #: The maxima of the successful replicates, largest first, and how many are a tenth of them.
        self.ranked = np.empty(0) if maxima is None else -np.sort(-maxima[np.isfinite(maxima)])
        self.bulk = max(10, math.ceil(len(self.ranked) / 10))
        self.failed = 0.0 if maxima is None else 1 - len(self.ranked) / len(maxima)
        plenty, enough = len(self.ranked) >= 20, ENOUGH if grid is None else ENOUGH_BESIDE_GRID
        #: The highest threshold at which the simulated rate is used.
        self.reach = self.ranked[min(enough, self.bulk) - 1] if plenty else -np.inf
        start = self.ranked[self.bulk - 1] if plenty else curvatures.thresholds[-1]
        self.estimate = Extrapolation(spec, curvatures, grid, start)
        #: The highest simulated maximum that shows the estimate to be too small, if any does.
        self.contradicted, self.stretch = self._contradiction(), 1.0
        if self.contradicted is not None and maxima is not None:
            self.reach, at = max(self.reach, self.contradicted), np.array([self.contradicted])
            rate, factors = monte_carlo(maxima, at)[0][0], np.geomspace(1, 1e-3, 2001)
            stretched = self.estimate(at * factors).log
            self.refuted |= bool(rate > stretched[0] + math.log(GROSS))
            self.stretch = factors[np.argmax(stretched >= rate)]

    def _contradiction(self) -> float | None:
        top = self.ranked[: self.bulk]
        log, error, _ = self.estimate(top)
        claimed = np.minimum(np.exp(log) * (1 + np.minimum(error, 0.5)), 1)
        count, n = np.arange(1, len(top) + 1), len(self.ranked)
        unlikely = special.bdtrc(count - 1, n, claimed) < CONTRADICTION
        found = np.flatnonzero(unlikely & (count > 1.2 * n * claimed))
        return float(top[found[0]]) if len(found) else None

    def __call__(self, c: np.ndarray) -> Value:
        estimate, local = self.estimate(c * self.stretch), self.spec.log_local(c)
        if self.maxima is None:
            limit = np.where(c < self.clusters[0], 0.0, math.log(min(self.clusters[1], 1)))
            return first_of((self.refuted, limit, 0.0, "mc-bound"), (True, *estimate))
        rate, rate_error = monte_carlo(self.maxima, c)
        rate, within = np.maximum(rate, local), tie_floor(c) <= self.reach
        # The rate at the last threshold that the replicates vouch for bounds all beyond it.
        last = self.ranked[0] if self.refuted else max(self.reach, -1e300)
        ceiling, ceiling_error = monte_carlo(self.maxima, np.array([last]))
        ceiling, bound = np.maximum(ceiling, local), self.spec.log_bonferroni(c * self.stretch)
        # Any replicate that failed might have reached c.
        raised = np.logaddexp(estimate.log, math.log(self.failed)) if self.failed else estimate.log
        raised = np.minimum(raised, bound)
        faulty = bool(self.failed) or self.contradicted is not None
        lawful = not (faulty or self.refuted or self.spec.sparse)
        return first_of(
            (within & lawful & (bound < rate), bound, 0.0, "bonferroni"),
            (within, rate, rate_error, "mc"),
            (self.refuted & (np.minimum(raised, ceiling) <= rate), rate, rate_error, "mc"),
            (ceiling < raised, ceiling, ceiling_error, "mc-bound"),
            (self.refuted, raised, estimate.error, "mc-bound"),
            ((raised == bound) & bool(self.failed), bound, 0.0, "bonferroni"),
            (faulty, raised, estimate.error * np.exp(estimate.log - raised), "ec-bound"),
            (True, *estimate),
        )
