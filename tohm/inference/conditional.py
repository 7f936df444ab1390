"""Sample the limiting field at a high threshold, given that one of its points reaches it.

Draw a grid point j uniformly, a value from the tail of the law above c, and a field of scores Z
with correlations R. With z the score that gives that value, ``Z + R[:, j] (z - Z_j)`` is a field
given that point j reaches c. If N of its points reach c, and B is the Bonferroni sum,

    tail = B mean(1 / N)            expected EC of the grid = B mean(EC / N).

This is importance sampling for a union of events: a field with N points above c could have come
from any of them, so it is drawn N / B times as often as under the null. Nothing is refitted, and
the draws needed do not grow with c.

A value above c is drawn by its *depth*, log P(W >= c) - log P(W >= value), which is a standard
exponential variable. A table gives the value at some depths, and is interpolated.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from tohm.geometry.cells import alternating_sum, count_stack
from tohm.inference.ladder import CACHED_LAWS
from tohm.inference.laws import ChiBarSquare, Law, sigma_of
from tohm.inference.limit import Limit
from tohm.inference.null import first_failure
from tohm.inference.protocol import FieldSpec
from tohm.runtime.archive import Arrays

#: The local significances at which the expected EC of the grid is sampled. They are closest
#: where most results fall, and end where a p-value underflows.
_SHARE_SIGMAS = np.array([1.5, 2.5, 3.5, 5.0, 8.0, 14.0, 38.0])
#: The depths tabulated for those. The values are nearly straight in the depth, so a few do.
_SHARE_DEPTHS = np.array([0.0, 0.5, 1, 2, 4, 8, 20])
#: A sampled tail has one threshold and is reported as exact, so its table is much finer.
_TAIL_DEPTHS = np.linspace(0, 5, 100) ** 2
#: From this local p-value up, plain draws reach the threshold often enough.
_PLAIN_DRAWS_FROM = 0.2
#: The most values of fields or of noise to hold at once: 2 MB. Random numbers are drawn a chunk at
#: a time, so this also decides what a seed gives.
_MAX_HELD_VALUES = 2**18
#: The least divisor, in place of a length of zero.
_TINY = 1e-300
#: Significances are held within these, so that their logs are finite.
_MIN_SIGMA = 1e-3
_MAX_SIGMA = 1e30
#: Draw this many times what the error so far suggests, so that one more round is usually enough.
_DRAW_MARGIN = 1.1


class _Effort(NamedTuple):
    """How many draws the shares get at `first` and at `most`, and the error to aim for."""

    first: int
    most: int
    target_error: float


#: These trade the error of a p-value against the time of a fit, which slow draws would dominate.
_EFFORT_IF_QUICK = _Effort(first=200, most=1000, target_error=0.06)
_EFFORT_IF_SLOW = _Effort(first=30, most=300, target_error=0.1)


def _law_of(limit: Limit, spec: FieldSpec) -> Law:
    """The law of the limit's own fields."""
    return spec.law if limit.law is None else limit.law


def _tail_table(law: Law, log_tails: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """The values at some `depths`, with a row for each of the thresholds' tail probabilities."""
    return law.at_sigma(-special.ndtri_exp(log_tails[:, None] - depths))


@functools.lru_cache(maxsize=CACHED_LAWS)
def _share_table(law: Law) -> np.ndarray:
    return _tail_table(law, special.log_ndtr(-_SHARE_SIGMAS), _SHARE_DEPTHS)


@dataclass(frozen=True, eq=False)
class ConditionalSampler:
    """Draws limiting fields that reach each of some thresholds at a random point."""

    limit: Limit
    spec: FieldSpec
    #: Selects the points of the limit that the search has.
    keep: np.ndarray
    #: A row for each threshold, with the values at the `depths`. The first is the threshold itself.
    table: np.ndarray
    depths: np.ndarray

    def chunk_sizes(self, count: int) -> list[int]:
        """Split `count` draws into chunks that are small enough to hold at once."""
        values_per_draw = max(self.limit.size, len(self.keep) * len(self.table))
        at_once = max(_MAX_HELD_VALUES // values_per_draw, 1)
        return [min(at_once, count - first) for first in range(0, count, at_once)]

    def excursion_sets(self, rng: np.random.Generator, count: int) -> list[np.ndarray]:
        """For each side of the test, whether each draw reaches each threshold at each point."""
        points = rng.choice(np.flatnonzero(self.keep), count)
        values = self._draw_values(rng, count)
        fields = self._draw_fields(rng, points, values)

        # A signed field is symmetric, so the side that is conditioned on may always be the upper.
        thresholds = self.table[:, :1]
        sides = [fields >= thresholds]
        if self.spec.sides == 2:
            sides.append(-fields >= thresholds)
        # The chosen point reaches its threshold, whatever rounding says.
        sides[0][np.arange(count), :, points] = True

        if self.keep.all():
            return sides
        return [side[..., self.keep] for side in sides]

    def _draw_values(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Values from the law's tail: a row for each draw, and a column for each threshold."""
        depth = rng.exponential(size=count)
        # An LRT is nearly straight in the depth, and so is the square of a signed root.
        power = 2 if _law_of(self.limit, self.spec).symmetric else 1
        powers = np.transpose([np.interp(depth, self.depths, row**power) for row in self.table])
        return powers ** (1 / power)

    def _draw_fields(
        self, rng: np.random.Generator, points: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Fields, by draw, threshold and point, given their `values` at one of `points` each."""
        law = _law_of(self.limit, self.spec)
        count = len(points)
        scores, sum_of_squares = self.limit.draw(rng, count)

        # The field depends on the length of a point's scores. Their direction, and the rest of the
        # sum of squares, are independent of that length, so they stay as they were drawn.
        drawn = scores[np.arange(count), :, points]
        drawn_length = np.sqrt((drawn**2).sum(axis=1, keepdims=True))
        if law.symmetric or isinstance(law, ChiBarSquare):
            direction = np.ones(drawn.shape)  # only a positive score gives a large value
        else:
            direction = drawn / np.maximum(drawn_length, _TINY)
        rest = sum_of_squares[:, None] - drawn_length**2
        wanted_length = self.limit.radius(law, values, rest)

        # The chosen point's scores move along their direction, and every other by its regression on
        # that. The axes are the draw d, the threshold t, and the column l of each point j.
        shifts = wanted_length - (direction * drawn).sum(axis=1, keepdims=True)
        moves = np.einsum("dt,dlj->dtlj", shifts, self.limit.correlations(points, direction))
        return self.limit.field(scores[:, None] + moves, rest + wanted_length**2)


class LimitTailJob:
    """A job that draws importance weights for the limiting field's tail at `c`."""

    def __init__(self, limit: Limit, spec: FieldSpec, keep: np.ndarray, c: float) -> None:
        self.limit = limit
        self.spec = spec
        self.keep = keep
        self.c = c

        law = _law_of(limit, spec)
        log_tail = law.logsf(c)
        self.log_bonferroni_sum = float(log_tail) + math.log(spec.sides * spec.size)
        self.sampler: ConditionalSampler | None = None
        if log_tail < math.log(_PLAIN_DRAWS_FROM):
            table = _tail_table(law, np.array([log_tail]), _TAIL_DEPTHS)
            table[0, 0] = c  # exactly, and not as the bisection found it
            self.sampler = ConditionalSampler(limit, spec, keep, table, _TAIL_DEPTHS)

    def __call__(self, rng: np.random.Generator, count: int) -> Arrays:
        if self.sampler is None:
            fields = self.limit.draw_fields(rng, count)[:, self.keep]
            reached = self.spec.orient(fields).max(axis=1) >= self.c
            log_weights = np.where(reached, 0.0, -np.inf)
        else:
            n_points = []
            for size in self.sampler.chunk_sizes(count):
                sides = self.sampler.excursion_sets(rng, size)
                n_points.append(np.sum(sides, axis=(0, 2, 3)))  # over all but the draws
            log_weights = self.log_bonferroni_sum - np.log(np.concatenate(n_points))

        # The keys are those of `ImportanceJob`. The maxima only mark failures, and there are none.
        maxima = np.full(count, self.c)
        return {"maxima": maxima, "log_weights": log_weights, "errors": first_failure()}


class GridEstimates(NamedTuple):
    """The logs of the grid's true tail and of its expected EC, and the EC's relative `error`."""

    log_tail: np.ndarray
    log_ec: np.ndarray
    error: np.ndarray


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

    def at(self, spec: FieldSpec, log_tail: np.ndarray) -> GridEstimates:
        """The estimates at the thresholds which one point reaches with this log probability.

        Between the sampled significances, each share is a power of the significance.
        """
        nodes = np.log(self.sigmas)
        log_sigma = np.log(np.clip(sigma_of(log_tail), _MIN_SIGMA, _MAX_SIGMA))
        log_tail_share = np.interp(log_sigma, nodes, np.log(self.tail))
        # Past the last sigma the share grows as for a smooth field, which is the most it can.
        growth = spec.ndim * np.maximum(log_sigma - nodes[-1], 0)
        log_ec_share = np.minimum(np.interp(log_sigma, nodes, np.log(self.ec)) + growth, 0)

        log_bonferroni_sum = log_tail + math.log(spec.sides * spec.size)
        return GridEstimates(
            log_tail=log_bonferroni_sum + log_tail_share,
            log_ec=log_bonferroni_sum + log_ec_share,
            error=np.interp(log_sigma, nodes, self.error),
        )


def grid_shares(
    limit: Limit, spec: FieldSpec, keep: np.ndarray, c: float | None, rng: np.random.Generator
) -> GridShares:
    """Sample the shares, until the EC's is precise enough at `c` if that is given."""
    table = _share_table(_law_of(limit, spec))
    sampler = ConditionalSampler(limit, spec, keep, table, _SHARE_DEPTHS)
    effort = _EFFORT_IF_QUICK if limit.quick else _EFFORT_IF_SLOW

    # These are 1 / N and EC / N, with a row for each draw and a column for each significance.
    tail_terms = np.empty((0, len(_SHARE_SIGMAS)))
    ec_terms = np.empty((0, len(_SHARE_SIGMAS)))
    n = effort.first
    while True:
        for size in sampler.chunk_sizes(n - len(ec_terms)):
            n_points, euler = _count_points_and_ec(spec, sampler.excursion_sets(rng, size))
            tail_terms = np.vstack([tail_terms, 1 / n_points])
            ec_terms = np.vstack([ec_terms, euler / n_points])

        tail = tail_terms.mean(axis=0)
        ec = np.maximum(ec_terms.mean(axis=0), tail)  # holes lower the EC, but not the tail
        # Even if all the draws agree, the next might not, so the error is at least 1 / n.
        error = np.sqrt(ec_terms.var(axis=0, ddof=1) / n + (ec / n) ** 2) / ec
        if c is None or n >= effort.most:
            break
        error_at_c = error[_nearest_sigma(spec.law, c)]
        if error_at_c <= effort.target_error:
            break
        needed = math.ceil(_DRAW_MARGIN * n * (error_at_c / effort.target_error) ** 2)
        n = min(needed, effort.most)

    return GridShares(
        sigmas=_SHARE_SIGMAS,
        ec=np.minimum(_limit_growth(ec), 1),
        tail=_limit_growth(tail),
        error=error,
        draws=n,
    )


def _count_points_and_ec(spec: FieldSpec, sides: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """N and the EC of some excursion sets, by draw and threshold, with their sides added."""
    grid = spec.grid
    assert grid is not None
    n_draws = len(sides[0])
    # Each set is a field of zeros and ones, which is cut at 1.
    indicators = grid.fill(np.concatenate(sides).reshape(-1, grid.size))
    cells = count_stack(indicators, np.ones(1), grid.wraps)[..., 0].T  # a row for each kind of cell
    n_points = cells[0].reshape(len(sides), n_draws, -1).sum(axis=0)
    euler = alternating_sum(cells).reshape(len(sides), n_draws, -1).sum(axis=0)
    return n_points, euler


def _nearest_sigma(law: Law, c: float) -> int:
    """The position of the sampled significance that is nearest, by ratio, to that of `c`."""
    sigma = max(sigma_of(law.logsf(c)), 1)
    return int(np.abs(np.log(_SHARE_SIGMAS / sigma)).argmin())


def _limit_growth(shares: np.ndarray) -> np.ndarray:
    """Raise the lower shares where needed, so that no p-value rises with the threshold.

    At the significance s, the local p-value falls at least as fast as the power -s**2 of s. So a
    share may grow as the power s**2, and no faster.
    """
    shares = shares.copy()
    for k in reversed(range(len(shares) - 1)):
        sigma = _SHARE_SIGMAS[k]
        least = shares[k + 1] * (sigma / _SHARE_SIGMAS[k + 1]) ** (sigma**2)
        shares[k] = max(shares[k], least)
    return shares
