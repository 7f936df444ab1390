"""Find the highest mode of a user's likelihood, when one start is not enough.

A few grid points act as sentinels: at each, the most promising of some far starts are climbed. If
one of them beats the plain start, that is done at every point, and each better mode is handed to
its neighbours. The rule sees only the data set at hand, so it treats the replicates like the data.
"""

import itertools
from typing import Any

import numpy as np

from tohm.models.custom.solver import Likelihood
from tohm.numerics.newton import Maxima

_GAIN = 1e-3  # in log-likelihood, for a mode to count as another
_SENTINELS, _CLIMBS, _SWEEPS = 3, 2, 20


class Modes:
    """Far starts, from the bounds and from the spread that one of `nobs` observations allows."""

    def __init__(self, likelihood: Likelihood, nobs: int) -> None:
        self.f = f = likelihood
        self.error = f.steps / f.step
        self.reach = np.where(f.flat, np.maximum(np.abs(f.start), 1), self.error * np.sqrt(nobs))

    def _values(self, k: int, at: float) -> list[float]:
        """Far values of parameter k, which is now `at` the null's."""
        f, values = self.f, []
        for end in (f.low[k], f.high[k]):
            room, sign = abs(end - at), np.sign(end - at)
            if f.tested[k] and 0 < room < np.inf:
                values += [at + 0.5 * (end - at), at + 0.9 * (end - at)]
            elif f.tested[k] and room:
                values += [at + sign * 4 * self.error[k], at + sign * self.reach[k]]
            elif room:
                near = room < 10 * self.reach[k] and np.isfinite(f.high[k] - f.low[k])
                values.append(at + sign * min(0.7 * room, np.inf if near else self.reach[k]))
        return values

    def far(self, start: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Far starts: each tested parameter moves, with up to two of the others."""
        f, base = self.f, np.where(self.f.tested, self.f.under_null, start)
        moves = [[(k, value) for value in self._values(k, base[k])] for k in range(len(start))]
        tested = [move for k in np.flatnonzero(f.tested & free) for move in moves[k]]
        others = [moves[k] for k in np.flatnonzero(~f.tested)]
        shifts: list[Any] = [(), *((move,) for each in others for move in each)]
        if len(others) <= 3:
            shifts += [
                m for a, b in itertools.combinations(others, 2) for m in itertools.product(a, b)
            ]
        for k in np.flatnonzero(~f.tested & np.isfinite(f.high - f.low)) if not tested else ():
            shifts += [((k, value),) for value in np.linspace(f.low[k], f.high[k], 41)[1::2]]
        leads: list[Any] = [(move,) for move in tested] or [()]
        points = []
        for lead, shift in itertools.product(leads, shifts):
            if lead or shift:
                points.append(point := start.copy())
                for k, value in (*lead, *shift):
                    point[k] = value
        return np.reshape(points, (-1, len(start)))

    def improve(
        self, best: Maxima, tries: list[tuple[int, np.ndarray]], thetas: list, data: Any, free: Any
    ) -> set[int]:
        """Climb from some (point, start) pairs, and put higher modes in `best`. Say where."""
        if not tries:
            return set()
        starts, changed = np.array([start for _, start in tries]), set()
        found = self.f.climb(starts, [thetas[j] for j, _ in tries], data, free, persist=False)
        for k, (j, _) in enumerate(tries):
            if not found.stalled[k] and found.value[k] > best.value[j] + _GAIN:
                best.x[j], best.value[j], best.hessian[j] = (
                    found.x[k],
                    found.value[k],
                    found.hessian[k],
                )
                best.stalled[j] = False
                changed.add(j)
        return changed

    def climb(self, start: np.ndarray, thetas: list, data: Any, free: np.ndarray) -> Maxima:
        """Maximise over the `free` parameters at each theta."""
        f, every = self.f, range(len(thetas))
        best = f.climb(start, thetas, data, free)
        given = [np.where(free & ~np.isnan(own), own, start) for own in f.starts]
        tries = [(j, own) for own in given if (own != start).any() for j in every]
        changed = self.improve(best, tries, thetas, data, free)

        def promising(points: Any, starts: np.ndarray, count: int) -> list[tuple[int, np.ndarray]]:
            tries = []
            for j in points:
                with np.errstate(all="ignore"):
                    values = np.array([f(x, thetas[j], data) for x in starts])
                # A lone parameter has no valley to go round, so only a higher value is climbed.
                least = best.value[j] if len(start) == 1 else -np.inf
                order = np.argsort(-values, kind="stable")
                # The best for each move of the tested parameters, as those lead to other modes.
                leads = np.unique(starts[order][:, f.tested], axis=0, return_index=True)[1]
                top = order[np.union1d(np.arange(len(order))[:count], np.sort(leads)[:count])]
                tries += [(j, starts[k]) for k in top if values[k] > least]
            return tries

        spread = (np.arange(_SENTINELS) + 0.5) / _SENTINELS * len(thetas)
        sentinels, far = (
            sorted({*spread.astype(int), int(best.value.argmax())}),
            self.far(start, free),
        )
        if found := self.improve(best, promising(sentinels, far, _CLIMBS), thetas, data, free):
            changed |= found | self.improve(
                best, promising(every, far, 3 * _CLIMBS), thetas, data, free
            )
        for _ in range(_SWEEPS):
            pairs = [(j, k) for j in sorted(changed) for k in (j - 1, j + 1) if k in every]
            apart = [(k, best.x[j].copy()) for j, k in pairs if self._apart(best.x[j], best.x[k])]
            changed = self.improve(best, apart, thetas, data, free)
        return best

    def _apart(self, x: np.ndarray, other: np.ndarray) -> bool:
        return bool((np.abs(x - other) > 3 * self.error).any())
