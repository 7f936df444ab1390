"""Count the vertices, edges, squares, ... of every excursion set of a lattice in one pass.

The excursion set of a field W at a threshold c is the set of points with W >= c (Algeri and van
Dyk, equation (13)). A *cell* is a vertex, an edge, a square or a higher cube of the lattice, and it
lies in the set when all its corners do. With N_d the number of d-dimensional cells in the set, the
Euler characteristic is

    EC = N_0 - N_1 + N_2 - ...,

which is their equation (22), with cells in place of cliques.

A point's *level* is the number of thresholds that it reaches, and a cell's level is the least of
its corners'. So one histogram of the cells' levels counts them at every threshold at once.

Cells are counted apart by the axes that they span, written as the bits of an integer `spanned`: 0
is the vertices, ``1 << a`` the edges along axis a, and 0b11 the squares across the first two axes.
Axes with only one value have no edges, and take no bit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tohm.numerics.jit import kernel

#: Up to this many points in a field, NumPy on a stack of fields beats a compiled loop on each.
_MAX_SMALL_FIELD = 700
#: Up to this many thresholds, each value is compared with them all, which vector instructions do
#: quickly. That cost grows with their number, so with more we use a binary search.
_MAX_DIRECT_THRESHOLDS = 64
#: The values that are compared at a time: few enough to stay in the processor's cache.
_BLOCK = 2048
#: Levels are tallied in this many histograms in turn. With one, each of a run of equal levels would
#: wait for the last to be added.
_LANES = 4


class _Axis(NamedTuple):
    """One axis of a flattened field, along which neighbours are `stride` places apart."""

    length: int
    stride: int
    periodic: bool


def count_cells(field: np.ndarray, thresholds: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """Count the cells of ``field >= threshold``, for ascending thresholds.

    The result is indexed ``[spanned, threshold]``. NaN reaches no threshold.
    """
    if field.size <= _MAX_SMALL_FIELD:
        return _count_small_fields(field[None], thresholds, periodic)[0]
    return _count_large_field(field, thresholds, periodic)


def count_stack(fields: np.ndarray, thresholds: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """`count_cells` for each field along the first axis: ``[field, spanned, threshold]``."""
    if fields[0].size <= _MAX_SMALL_FIELD:
        return _count_small_fields(fields, thresholds, periodic)
    return np.array([_count_large_field(field, thresholds, periodic) for field in fields])


def alternating_sum(counts: np.ndarray) -> np.ndarray:
    """The Euler characteristic, from counts whose first index is `spanned`."""
    signs = [(-1) ** spanned.bit_count() for spanned in range(len(counts))]
    return np.tensordot(signs, counts, axes=1)


# Small fields: a whole stack at once, in NumPy.


def _count_small_fields(
    fields: np.ndarray, thresholds: np.ndarray, periodic: Sequence[bool]
) -> np.ndarray:
    # Each axis doubles the list, so the position of an entry in it is its `spanned`.
    cells = [_point_levels(fields, thresholds)]
    for axis in range(1, fields.ndim):
        if fields.shape[axis] > 1:
            cells += [_least_of_neighbours(levels, axis, periodic[axis - 1]) for levels in cells]
    n_fields = len(fields)
    cells = [levels.reshape(n_fields, -1) for levels in cells]

    if len(thresholds) == 1:
        counts = [np.count_nonzero(levels, axis=1) for levels in cells]
        return np.stack(counts, axis=1)[..., None]

    # Each field gets its own range of bins, so that one call makes the histograms of them all.
    n_levels = len(thresholds) + 1
    first_bins = n_levels * np.arange(n_fields)[:, None]
    n_bins = n_fields * n_levels
    tallies = [np.bincount((levels + first_bins).ravel(), minlength=n_bins) for levels in cells]
    histograms = np.array(tallies).reshape(len(cells), n_fields, n_levels)

    # The cells at threshold k are those of level k + 1 and above.
    highest_first = histograms[..., :0:-1]
    at_or_above = highest_first.cumsum(axis=-1)[..., ::-1]
    return at_or_above.swapaxes(0, 1)


def _point_levels(fields: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The number of thresholds that each value reaches; with one threshold, as booleans."""
    if len(thresholds) == 0:
        return np.zeros(fields.shape, int)
    reaches_lowest = fields >= thresholds[0]
    if len(thresholds) == 1:
        return reaches_lowest
    # A binary search alone would put NaN above every threshold.
    return np.where(reaches_lowest, np.searchsorted(thresholds, fields, "right"), 0)


def _least_of_neighbours(levels: np.ndarray, axis: int, periodic: bool) -> np.ndarray:
    """The levels of the cells that join each cell to the next one along an axis."""
    if periodic:
        return np.minimum(levels, np.roll(levels, -1, axis))
    earlier_axes = (slice(None),) * axis
    all_but_last = levels[*earlier_axes, :-1]
    all_but_first = levels[*earlier_axes, 1:]
    return np.minimum(all_but_last, all_but_first)


# Large fields: one at a time, flattened, in compiled loops. A cell is stored at the place of its
# first corner, so the cells of every kind fill an array of the field's size.


def _count_large_field(
    field: np.ndarray, thresholds: np.ndarray, periodic: Sequence[bool]
) -> np.ndarray:
    axes = []
    for k, (length, wraps) in enumerate(zip(field.shape, periodic)):
        if length > 1:
            stride = math.prod(field.shape[k + 1 :])
            axes.append(_Axis(length, stride, bool(wraps)))

    # numba would compile the loops again for an array that is read-only, or of another layout.
    values = np.require(field, float, ["C", "W"]).ravel()
    smallest_type = np.min_scalar_type(len(thresholds))
    levels = np.empty((len(axes) + 1, len(values)), smallest_type)
    if len(thresholds) <= _MAX_DIRECT_THRESHOLDS:
        _fill_point_levels(values, thresholds, levels[0])
    else:
        levels[0] = _point_levels(values, thresholds)

    counts = np.empty((2 ** len(axes), len(thresholds)), np.int64)
    _count_and_extend(spanned=0, axes=axes, levels=levels, counts=counts)
    return counts


def _count_and_extend(
    spanned: int, axes: list[_Axis], levels: np.ndarray, counts: np.ndarray
) -> None:
    """Fill `counts` for the cells of one kind, and for all that extend them along later axes.

    ``levels[d]`` holds the levels of the d-dimensional cells in hand. The recursion is depth first,
    so one such row for each dimension is enough.
    """
    dimension = spanned.bit_count()
    _fill_counts(levels[dimension], counts[spanned])

    first_later_axis = spanned.bit_length()
    for k in range(first_later_axis, len(axes)):
        length, stride, periodic = axes[k]
        _fill_extended_levels(levels[dimension], length, stride, periodic, levels[dimension + 1])
        _count_and_extend(spanned | (1 << k), axes, levels, counts)


@kernel
def _fill_point_levels(values: np.ndarray, thresholds: np.ndarray, levels: np.ndarray) -> None:
    """Set `levels` to the number of thresholds that each value reaches."""
    reached = np.empty(_BLOCK, np.int64)
    for start in range(0, len(values), _BLOCK):
        block = values[start : start + _BLOCK]
        block_levels = levels[start : start + _BLOCK]
        for i in range(len(block)):
            reached[i] = 0
        for threshold in thresholds:
            for i in range(len(block)):
                reached[i] += block[i] >= threshold
        for i in range(len(block)):
            block_levels[i] = reached[i]


@kernel
def _fill_extended_levels(
    levels: np.ndarray, length: int, stride: int, periodic: bool, extended: np.ndarray
) -> None:
    """Set `extended` to the levels of the cells that join each cell to the next along an axis."""
    next_levels = levels[stride:]
    for i in range(len(next_levels)):
        extended[i] = min(levels[i], next_levels[i])

    # That was wrong at the end of the axis. There, the next cell is the first one if the axis is
    # periodic. Otherwise there is none, and the level 0 is in no excursion set.
    first_to_last = (length - 1) * stride
    for start in range(0, len(levels), length * stride):
        for first in range(start, start + stride):
            last = first + first_to_last
            extended[last] = min(levels[last], levels[first]) if periodic else 0


@kernel
def _fill_counts(levels: np.ndarray, counts: np.ndarray) -> None:
    """Set ``counts[k]`` to the number of cells that reach threshold k: those of a level above k."""
    histograms = np.zeros((_LANES, len(counts) + 1), np.int64)
    n_groups = len(levels) // _LANES
    for group in range(n_groups):
        for lane in range(_LANES):
            histograms[lane, levels[_LANES * group + lane]] += 1
    for i in range(_LANES * n_groups, len(levels)):
        histograms[0, levels[i]] += 1

    at_or_above = 0
    for level in range(len(counts), 0, -1):
        for lane in range(_LANES):
            at_or_above += histograms[lane, level]
        counts[level - 1] = at_or_above
