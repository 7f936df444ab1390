"""Count the vertices, edges, squares, ... of every excursion set of a lattice in one pass.

A point's *level* is the number of thresholds it reaches. A cell lies in an excursion set when
all its corners do, so its level is the least of theirs, and a histogram of levels counts the
cells at every threshold at once.
"""

import math
from collections.abc import Sequence

import numpy as np

from tohm.numerics.jit import kernel

_BLOCK = 2048
_FEW_THRESHOLDS = 64
_SMALL = 700  # points, up to which NumPy on a stack of fields beats a compiled loop on each


@kernel
def _rank(values: np.ndarray, thresholds: np.ndarray, levels: np.ndarray) -> None:
    tally = np.empty(_BLOCK, np.int64)
    for start in range(0, len(values), _BLOCK):
        block, out = values[start : start + _BLOCK], levels[start : start + _BLOCK]
        for i in range(len(block)):
            tally[i] = 0
        for threshold in thresholds:
            for i in range(len(block)):
                tally[i] += block[i] >= threshold
        for i in range(len(block)):
            out[i] = tally[i]


@kernel
def _extend(levels: np.ndarray, length: int, stride: int, periodic: bool, out: np.ndarray) -> None:
    """Levels of the cells that grow from `levels` by one step along an axis."""
    ahead = levels[stride:]
    for i in range(len(ahead)):
        out[i] = min(levels[i], ahead[i])
    span = (length - 1) * stride
    for first in range(0, len(levels), length * stride):
        for i in range(first, first + stride):
            out[i + span] = min(levels[i + span], levels[i]) if periodic else 0


@kernel
def _count(levels: np.ndarray, counts: np.ndarray) -> None:
    # Four histograms, so that a run of equal levels does not wait on one memory cell.
    histogram = np.zeros((4, len(counts) + 1), np.int64)
    for quad in range(len(levels) // 4):
        for lane in range(4):
            histogram[lane, levels[4 * quad + lane]] += 1
    for i in range(len(levels) - len(levels) % 4, len(levels)):
        histogram[0, levels[i]] += 1
    total = 0
    for level in range(len(counts), 0, -1):
        for lane in range(4):
            total += histogram[lane, level]
        counts[level - 1] = total


def count_cells(field: np.ndarray, thresholds: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """Count the cells of ``field >= threshold`` for ascending thresholds.

    Row ``s`` of the result counts the cells that span the axes in the bits of ``s``, among the
    axes with more than one value: row 0 is the vertices, row ``1 << a`` the edges along axis a.
    """
    if field.size <= _SMALL:
        return count_stack(field[None], thresholds, periodic)[0]
    strides = [math.prod(field.shape[axis + 1 :]) for axis in range(field.ndim)]
    axes = [axis for axis in zip(field.shape, strides, map(bool, periodic)) if axis[0] > 1]
    values = np.require(field, float, ["C", "W"]).ravel()
    levels = np.empty((len(axes) + 1, len(values)), np.min_scalar_type(len(thresholds)))
    if len(thresholds) <= _FEW_THRESHOLDS:
        _rank(values, thresholds, levels[0])
    else:
        levels[0] = np.where(np.isnan(values), 0, np.searchsorted(thresholds, values, "right"))
    counts = np.empty((1 << len(axes), len(thresholds)), np.int64)
    _count(levels[0], counts[0])
    pending = [(0, axis) for axis in range(len(axes))]
    while pending:  # depth first, so one buffer for each cell dimension is enough
        parent, axis = pending.pop()
        depth, spanned = parent.bit_count(), parent | 1 << axis
        _extend(levels[depth], *axes[axis], levels[depth + 1])
        _count(levels[depth + 1], counts[spanned])
        pending += [(spanned, later) for later in range(axis + 1, len(axes))]
    return counts


def count_stack(fields: np.ndarray, thresholds: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """`count_cells` for each field along the first axis."""
    if fields[0].size > _SMALL:
        return np.array([count_cells(field, thresholds, periodic) for field in fields])
    count, rungs = len(fields), len(thresholds) + 1
    cells = [fields >= thresholds[0] if rungs > 1 else np.zeros(fields.shape, int)]
    if rungs > 2:
        cells = [np.where(cells[0], np.searchsorted(thresholds, fields, "right"), 0)]
    for axis in (axis for axis in range(1, fields.ndim) if fields.shape[axis] > 1):
        head, tail = ((slice(None),) * axis + (part,) for part in (slice(-1), slice(1, None)))
        if periodic[axis - 1]:
            cells += [np.minimum(levels, np.roll(levels, -1, axis)) for levels in cells]
        else:
            cells += [np.minimum(levels[head], levels[tail]) for levels in cells]
    flat = [levels.reshape(count, -1) for levels in cells]
    if rungs == 2:
        return np.stack([np.count_nonzero(levels, axis=1) for levels in flat], axis=1)[..., None]
    starts = rungs * np.arange(count)[:, None]
    found = np.array(
        [np.bincount((levels + starts).ravel(), minlength=count * rungs) for levels in flat]
    )
    return found.reshape(-1, count, rungs)[..., :0:-1].cumsum(axis=-1)[..., ::-1].swapaxes(0, 1)


def alternating_sum(counts: np.ndarray) -> np.ndarray:
    """The Euler characteristic: vertices - edges + squares - cubes + ..."""
    return np.tensordot([(-1) ** spanned.bit_count() for spanned in range(len(counts))], counts, 1)
