"""Sample the limiting field at a high threshold, given that one of its points reaches it.

Draw a grid point j uniformly, a value from the tail of the law above c, and a field of scores Z
with correlations R. With z the score that gives that value, ``Z + R[:, j] (z - Z_j)`` is a field
given that point j reaches c. If N of its points reach c, and B is the Bonferroni sum,

    tail = B mean(1 / N)            expected EC of the grid = B mean(EC / N).

Nothing is refitted, and the draws needed do not grow with c.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tohm.geometry.cells import alternating_sum, count_stack
from tohm.inference.laws import ChiBarSquare, Law, sigma_of
from tohm.inference.limit import Limit
from tohm.inference.protocol import FieldSpec
from tohm.runtime.archive import Arrays

#: The local significances at which the expected EC of the grid is sampled.
SIGMAS = np.array([1.5, 2.5, 3.5, 5.0, 8.0, 14.0, 38.0])
_DEPTHS = np.array([0.0, 0.5, 1, 2, 4, 8, 20])  # in the log of the tail, below that at a threshold


def _tail_table(law: Law, log_tails: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """For each tail probability, the values whose tails are smaller by each of the `depths`."""
    return law.at_sigma(-special.ndtri_exp(log_tails[:, None] - depths))


@functools.lru_cache(maxsize=64)
def _ladder_table(law: Law) -> np.ndarray:
    return _tail_table(law, special.log_ndtr(-SIGMAS), _DEPTHS)


@dataclass(frozen=True, eq=False)
class Conditioned:
    """Draws fields that reach each of some thresholds, which are the first column of `table`.

    `keep` selects the points of the limit that the search has.
    """

    limit: Limit
    spec: FieldSpec
    keep: np.ndarray
    table: np.ndarray
    depths: np.ndarray

    def reached(self, rng: np.random.Generator, count: int) -> list[np.ndarray]:
        """For each side of the test, where each draw reaches each threshold."""
        limit, law, each = self.limit, self.limit.law or self.spec.law, np.arange(count)
        points, depth = rng.choice(np.flatnonzero(self.keep), count), rng.exponential(size=count)
        power = 2 if law.symmetric else 1  # in which the values are nearly straight
        values = np.transpose([np.interp(depth, self.depths, row**power) for row in self.table])
        scores, total = limit.draw(rng, count)
        own = scores[each, :, points]
        size = np.sqrt((own**2).sum(axis=1, keepdims=True))
        upwards = law.symmetric or isinstance(law, ChiBarSquare)
        direction = np.ones(own.shape) if upwards else own / np.maximum(size, 1e-300)
        rest = total[:, None] - size**2
        radius = limit.radius(law, values ** (1 / power), rest)
        moves = radius[..., None] * direction[:, None] - own[:, None]
        moved = scores[:, None] + np.einsum("dtk,dklj->dtlj", moves, limit.correlations(points))
        fields = limit.field(moved, rest + radius**2)
        sides = [sign * fields >= self.table[:, :1] for sign in (1, -1)[: self.spec.sides]]
        sides[0][each, :, points] = True  # whatever rounding says
        return sides if self.keep.all() else [side[..., self.keep] for side in sides]

    @property
    def chunk(self) -> int:
        """How many draws to hold at once."""
        return max(2**18 // max(self.limit.size, len(self.keep) * len(self.table)), 1)


class LimitTail:
    """A job that draws importance weights for the limiting field's tail at `c`."""

    def __init__(self, limit: Limit, spec: FieldSpec, keep: np.ndarray, c: float) -> None:
        log_tail, depths = (limit.law or spec.law).logsf(c), np.linspace(0, 5, 100) ** 2
        self.limit, self.spec, self.keep, self.c, self.sampler = limit, spec, keep, c, None
        self.log_sum = float(log_tail) + math.log(spec.sides * spec.size)
        if log_tail < math.log(0.2):  # else plain draws reach c often enough
            table = _tail_table(limit.law or spec.law, np.array([log_tail]), depths)
            table[0, 0] = c
            self.sampler = Conditioned(limit, spec, keep, table, depths)

    def __call__(self, rng: np.random.Generator, count: int) -> Arrays:
        if self.sampler is None:
            fields = self.limit.draw_fields(rng, count)[:, self.keep]
            logs = np.where(self.spec.orient(fields).max(axis=1) >= self.c, 0.0, -np.inf)
        else:
            sizes = np.diff([*range(0, count, self.sampler.chunk), count])
            found = [np.sum(self.sampler.reached(rng, size), axis=(0, 2, 3)) for size in sizes]
            logs = self.log_sum - np.log(np.concatenate(found))
        return {"maxima": np.full(count, self.c), "log_weights": logs, "errors": np.array([], str)}


@dataclass(frozen=True, eq=False)
class GridShares:
    """The grid's expected `ec` and its `tail`, as shares of the Bonferroni sum, at some `sigmas`.

    `error` is the relative Monte Carlo error of `ec`, from so many `draws`.
    """

    sigmas: np.ndarray
    ec: np.ndarray
    tail: np.ndarray
    error: np.ndarray
    draws: int

    def at(
        self, spec: FieldSpec, log_tail: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The logs of the tail and of the expected EC, and its error, given the law's own tail."""
        nodes = np.log(self.sigmas)
        place = np.log(np.clip(sigma_of(log_tail), 1e-3, 1e30))
        # Past the last sigma the share grows as for a smooth field, which is the most it can.
        growth = spec.ndim * np.maximum(place - nodes[-1], 0)
        ec = np.minimum(np.interp(place, nodes, np.log(self.ec)) + growth, 0)
        total = log_tail + math.log(spec.sides * spec.size)
        tail = np.interp(place, nodes, np.log(self.tail))
        return total + tail, total + ec, np.interp(place, nodes, self.error)


def grid_shares(
    limit: Limit, spec: FieldSpec, keep: np.ndarray, c: float | None, rng: np.random.Generator
) -> GridShares:
    """Sample the shares, until the EC's is precise enough at `c` if that is given."""
    assert spec.grid is not None
    sampler = Conditioned(limit, spec, keep, _ladder_table(limit.law or spec.law), _DEPTHS)
    n, most, target = (200, 1000, 0.06) if limit.quick else (30, 300, 0.1)
    near = 0 if c is None else np.abs(np.log(SIGMAS / max(sigma_of(spec.law.logsf(c)), 1))).argmin()
    tails, ecs = np.empty((2, 0, len(SIGMAS)))
    while True:
        for size in np.diff([*range(len(ecs), n, sampler.chunk), n]):
            sides = sampler.reached(rng, size)
            stack = spec.grid.fill(np.concatenate(sides).reshape(-1, spec.grid.size))
            cells = count_stack(stack, np.ones(1), spec.grid.wraps)[..., 0].T
            points, ec = (
                v.reshape(len(sides), size, -1).sum(axis=0)
                for v in (cells[0], alternating_sum(cells))
            )
            tails, ecs = np.vstack([tails, 1 / points]), np.vstack([ecs, ec / points])
        tail = tails.mean(axis=0)
        ec = np.maximum(ecs.mean(axis=0), tail)  # holes lower the EC, but not the tail
        error = np.sqrt(ecs.var(axis=0, ddof=1) / n + (ec / n) ** 2) / ec
        if c is None or n >= most or error[near] <= target:
            break
        n = min(math.ceil(1.1 * n * (error[near] / target) ** 2), most)
    for share in (tail, ec):  # a share must not rise faster than the local p-value falls
        for k in range(len(SIGMAS) - 2, -1, -1):
            share[k] = max(share[k], share[k + 1] * (SIGMAS[k] / SIGMAS[k + 1]) ** SIGMAS[k] ** 2)
    return GridShares(SIGMAS, np.minimum(ec, 1), tail, error, n)
