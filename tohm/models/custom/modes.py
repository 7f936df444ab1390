"""Find the highest mode of a user's likelihood at each grid point, when one start is not enough.

1. Climb from the plain start, and from the user's further starts, at every point. If the null has
   moved away from the mode at the user's start, climb from that too, where it promises most.
2. At a few trial points, climb from the most promising far starts.
3. If that found a higher mode, climb from the far starts at every point.
4. Hand each higher mode on to the neighbouring points, until none gains.

The rule sees only the data set at hand, so it treats the replicates like the data. Its numbers
trade the chance of missing a mode against the time that each replicate takes.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tohm.models.custom.problem import Theta
from tohm.models.custom.solver import Solver
from tohm.models.custom.starts import FarStarts
from tohm.numerics.newton import Maxima

#: A mode counts as higher by this much in log-likelihood, well above what a climb leaves undone.
HIGHER_MODE = 1e-3
#: The trial points that are spread over the grid. The best point so far is one more.
_TRIAL_POINTS = 3
#: How many far starts are picked, in each of two ways: at a trial point, and in step 3.
_TRIAL_PICKS = 2
_FULL_PICKS = 6
#: A mode is handed on by at most this many points.
_MAX_SWEEPS = 20
#: Fits at neighbouring points are one mode if no parameter differs by more standard errors.
_SAME_MODE_ERRORS = 3


class _Attempt(NamedTuple):
    """A climb to make: the index of a grid point, and where to start."""

    point: int
    start: np.ndarray


def highest_modes(
    solver: Solver,
    far_starts: FarStarts,
    start: np.ndarray,
    thetas: Sequence[Theta],
    data: object,
    free: np.ndarray,
    second_start: np.ndarray | None = None,
) -> Maxima:
    """Maximise over the `free` parameters at each theta. A `second_start` is for step 1."""
    best = solver.climb(start, thetas, data, free, use_simplex=True)
    search = _ModeSearch(solver, thetas, data, free, best)
    improved = search.climb(search.from_users_starts(start))
    if second_start is not None:
        improved |= search.climb(search.at_best_points(second_start))

    far = far_starts.around(start, free)
    improved_trials = search.climb(search.most_promising(search.trial_points(), far, _TRIAL_PICKS))
    if improved_trials:
        improved |= improved_trials
        improved |= search.climb(search.most_promising(range(len(thetas)), far, _FULL_PICKS))

    for _ in range(_MAX_SWEEPS):
        if not improved:
            break
        improved = search.climb(search.handed_on(improved))
    return best


@dataclass(frozen=True, eq=False)
class _ModeSearch:
    """The search of one data set. It keeps the highest mode so far at each point in `best`."""

    solver: Solver
    thetas: Sequence[Theta]
    data: object
    free: np.ndarray
    best: Maxima

    def climb(self, attempts: list[_Attempt]) -> set[int]:
        """Make some attempts, and keep the higher modes. Returns the points that improved."""
        if not attempts:
            return set()
        starts = np.array([attempt.start for attempt in attempts])
        thetas = [self.thetas[attempt.point] for attempt in attempts]
        reached = self.solver.climb(starts, thetas, self.data, self.free, use_simplex=False)
        improved = set()
        # One at a time, as a point may have several attempts.
        for k, (point, _) in enumerate(attempts):
            if not reached.stalled[k] and reached.value[k] > self.best.value[point] + HIGHER_MODE:
                self.best.overwrite(np.array([point]), reached, np.array([k]))
                improved.add(point)
        return improved

    def from_users_starts(self, start: np.ndarray) -> list[_Attempt]:
        """The user's further starts at every point, completed from the plain `start`."""
        attempts = []
        for given in self.solver.likelihood.starts:
            completed = np.where(self.free & ~np.isnan(given), given, start)
            if (completed != start).any():
                attempts += [_Attempt(point, completed) for point in range(len(self.thetas))]
        return attempts

    def at_best_points(self, start: np.ndarray) -> list[_Attempt]:
        """A start at the points where one Newton step from it comes nearest to the best so far."""
        starts = np.tile(start, (len(self.thetas), 1))
        with np.errstate(all="ignore"):
            ends, values = self.solver.step_once(starts, self.thetas, self.data, self.free)
            ranking = np.argsort(self.best.value - values, kind="stable")
        return [_Attempt(point, ends[point]) for point in ranking[:_TRIAL_POINTS].tolist()]

    def trial_points(self) -> list[int]:
        """The middles of equal parts of the grid, and the best point so far."""
        middles = (np.arange(_TRIAL_POINTS) + 0.5) / _TRIAL_POINTS * len(self.thetas)
        return sorted({*middles.astype(int).tolist(), int(self.best.value.argmax())})

    def most_promising(
        self, points: Iterable[int], starts: np.ndarray, picks: int
    ) -> list[_Attempt]:
        """At each point, the `picks` highest of some starts, and as many with distinct effects.

        The highest often share their tested parameters, and so would lead to one mode.
        """
        likelihood = self.solver.likelihood
        attempts = []
        for point in points:
            with np.errstate(all="ignore"):
                values = np.array([likelihood(x, self.thetas[point], self.data) for x in starts])
            ranking = np.argsort(-values, kind="stable")
            highest_ranks = np.arange(min(picks, len(ranking)))
            effects = starts[ranking][:, likelihood.tested]
            _, best_rank_of_effect = np.unique(effects, axis=0, return_index=True)
            picked = ranking[np.union1d(highest_ranks, np.sort(best_rank_of_effect)[:picks])]

            # A lone parameter has no valley to go round, so only a higher value is climbed.
            least = self.best.value[point] if len(likelihood.names) == 1 else -np.inf
            attempts += [_Attempt(point, starts[k]) for k in picked if values[k] > least]
        return attempts

    def handed_on(self, points: set[int]) -> list[_Attempt]:
        """The modes of some points, as starts for those of their neighbours that have another."""
        tolerance = _SAME_MODE_ERRORS * self.solver.std_errors
        attempts = []
        for point in sorted(points):
            mode = self.best.x[point].copy()
            for neighbour in (point - 1, point + 1):
                on_grid = 0 <= neighbour < len(self.thetas)
                if on_grid and (np.abs(mode - self.best.x[neighbour]) > tolerance).any():
                    attempts.append(_Attempt(neighbour, mode))
        return attempts
