"""Measure the skewness of a user's null fields, point by point. skewed_tail.py judges it.

Let u be the *normal score* of a value: its local significance, which under the law is standard
normal. If it has the skewness g, its density is phi(u) (1 + g He3(u) / 6) to first order, by the
Edgeworth expansion, with the Hermite polynomial He3(u) = u^3 - 3u. So a function psi(u) that has
the mean 0 under the law has the mean

    g E[psi(u) He3(u)] / 6.

We take psi from He3 itself, with u clipped, and scale it so that this mean is g. A field without a
sign has only its upper tail to show, so there psi is constant over the bulk.

psi is averaged over n fields and over a *region* of the grid. Two tests say whether that mean m is
beyond chance. Each gives a number of standard errors z:

- by the law alone, z^2 = 2 n max_t (t m - log E[exp(t psi)]), the exponent of Chernoff's bound. It
  holds however the points are correlated, and suits a single point;
- by the fields' own spread, z = sum / sqrt(sum of squares), over their means in the region. That
  gains from a region of many independent points.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tohm.geometry.grid import Grid
from tohm.inference.ladder import CACHED_LAWS
from tohm.inference.laws import Law
from tohm.runtime.archive import Arrays

# The sums are stored and merged, so the next four constants are part of the file format.
#: The scores at which psi is tabulated. The normal law has next to no weight beyond them.
_SCORES = np.arange(-140, 141) / 20
#: Scores are clipped to this range, so that a few extreme values do not make up the estimate.
_SIGNED_RANGE = (-3.0, 3.0)
#: The range for a field without a sign. In the square of a skewed field, what one side gains the
#: other loses until about 2 sigma, so only higher scores show the skewness.
_UNSIGNED_RANGE = (2.0, 4.0)
#: Each axis is cut into halves, quarters and so on, down to this many slabs.
_MOST_SLABS = 64

#: The values of t over which Chernoff's exponent is maximised, with either sign.
_TILTS = np.geomspace(1e-5, 10, 150)
#: The chance that a test finds a skewness anywhere in fields that follow their law, by Bonferroni's
#: bound. The regions overlap, so the true chance is lower.
_FALSE_ALARM_RATE = 0.02


class _Influence(NamedTuple):
    """The function psi, by its `heights` at some `values` of the field."""

    values: np.ndarray
    heights: np.ndarray
    #: Its SD under the law.
    sd: float
    #: Some rising means of psi, and for each the z of the test by the law, with one field.
    means: np.ndarray
    z_of_means: np.ndarray


@functools.lru_cache(maxsize=CACHED_LAWS)
def _influence(law: Law) -> _Influence:
    weights = special.softmax(-(_SCORES**2) / 2)
    hermite = _SCORES**3 - 3 * _SCORES
    values = law.at_sigma(_SCORES)

    lowest, highest = _SIGNED_RANGE if law.symmetric else _UNSIGNED_RANGE
    knots = (lowest <= _SCORES) & (highest >= _SCORES)
    psi = np.interp(values, values[knots], hermite[knots])
    psi -= weights @ psi
    psi /= weights @ (psi * hermite) / 6

    # Each t is the best one for the mean that psi has when its law is tilted by exp(t psi).
    tilts = np.concatenate([-_TILTS[::-1], _TILTS])
    log_tilted = np.log(weights) + np.outer(tilts, psi)
    means = special.softmax(log_tilted, axis=1) @ psi
    exponents = tilts * means - special.logsumexp(log_tilted, axis=1)
    return _Influence(
        values=values[knots],
        heights=psi[knots],
        sd=math.sqrt(weights @ psi**2),
        means=means,
        z_of_means=np.sign(tilts) * np.sqrt(2 * exponents),
    )


def error_of_one_field(law: Law) -> float:
    """The standard error of a point's skewness, times the root of the number of fields."""
    return _influence(law).sd


class _Slabs(NamedTuple):
    """Regions that each span the indices from `starts` up to `stops` along one `axis`."""

    axis: int
    starts: np.ndarray
    stops: np.ndarray


def _slabs(shape: tuple[int, ...]) -> list[_Slabs]:
    """For each axis: the whole grid, its halves, its quarters and so on."""
    all_slabs = []
    for axis, length in enumerate(shape):
        starts = []
        stops = []
        count = 1
        while count <= min(length, _MOST_SLABS):
            edges = np.arange(count + 1) * length // count
            starts.append(edges[:-1])
            stops.append(edges[1:])
            count *= 2
        all_slabs.append(_Slabs(axis, np.concatenate(starts), np.concatenate(stops)))
    return all_slabs


class SkewnessSums:
    """Reduces null fields to sums of psi over the regions: slabs of the grid, then single points.

    A point shows a large skewness of its own. A slab pools many points, and so shows a small one.
    """

    def __init__(self, grid: Grid, law: Law) -> None:
        self.grid = grid
        self.signed = law.symmetric
        self.influence = _influence(law)
        self.slabs = _slabs(grid.shape)
        self.n_slabs = sum(len(slabs.starts) for slabs in self.slabs)

    def __call__(self, values: np.ndarray) -> Arrays:
        """Reduce the field in each row of `values`, none of which has failed."""
        psi = np.interp(values, self.influence.values, self.influence.heights)
        by_region = self._sum_over_regions(psi)
        return {
            "total_skew_fields": np.array([len(values)]),
            "total_skew": by_region.sum(axis=0),
            "total_skew_squares": np.square(by_region[:, : self.n_slabs]).sum(axis=0),
        }

    def _sum_over_regions(self, rows: np.ndarray) -> np.ndarray:
        """Sum each row, which has a value for each point of the mask, over every region."""
        fields = self.grid.fill(rows)
        fields[:, ~self.grid.mask] = 0
        sums = []
        for axis, starts, stops in self.slabs:
            other_axes = tuple(1 + k for k in range(len(self.grid.shape)) if k != axis)
            running = np.zeros((len(rows), self.grid.shape[axis] + 1))
            running[:, 1:] = fields.sum(axis=other_axes).cumsum(axis=1)
            sums.append(running[:, stops] - running[:, starts])
        return np.concatenate([*sums, rows], axis=1)

    def significant_skewness(self, arrays: Arrays) -> np.ndarray:
        """At each point, the skewness of the smallest region around it that shows one, or 0."""
        n_fields = arrays["total_skew_fields"][0]
        totals = arrays["total_skew"]
        sizes = self._sum_over_regions(np.ones((1, self.grid.size)))[0]
        means = totals / (n_fields * np.maximum(sizes, 1))  # a slab may be wholly masked
        z_by_law = np.interp(means, self.influence.means, self.influence.z_of_means)
        z_by_law *= math.sqrt(n_fields)

        slabs = slice(self.n_slabs)
        least_z = _least_significant_z(self.n_slabs)
        beyond_spread = np.abs(totals[slabs]) > least_z * np.sqrt(arrays["total_skew_squares"])
        if not self.signed:
            # Fields that by chance have no high values have a low mean and next to no spread.
            beyond_spread &= totals[slabs] > 0
        shown = np.flatnonzero(beyond_spread | (np.abs(z_by_law[slabs]) > least_z))

        extents = [
            (axis, slice(start, stop))
            for axis, starts, stops in self.slabs
            for start, stop in zip(starts, stops)
        ]
        from_slabs = np.zeros(self.grid.shape)
        for slab in sorted(shown, key=lambda slab: -sizes[slab]):
            axis, indices = extents[slab]
            np.moveaxis(from_slabs, axis, 0)[indices] = means[slab]

        points = slice(self.n_slabs, None)
        shown_alone = np.abs(z_by_law[points]) > _least_significant_z(self.grid.size)
        return np.where(shown_alone, means[points], from_slabs[self.grid.mask])


def _least_significant_z(n_regions: int) -> float:
    """The standard errors that one of so many regions must reach, in either direction."""
    return -special.ndtri(_FALSE_ALARM_RATE / (2 * n_regions))
