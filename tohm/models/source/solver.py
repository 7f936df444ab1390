"""The likelihood of a Gaussian source at each grid point, from the events near it alone.

With r_i the ratio of the source's density to the background's at event i, and t the odds
eta / (1 - eta), the log-likelihood ratio of n events is ``sum log(1 + t r_i) - n log(1 + t)``.
Far events have r_i = 0 and drop out of the sum.
"""

import math
from typing import NamedTuple

import numpy as np

from tohm.numerics.jit import kernel
from tohm.numerics.vecmath import exp, log

MAXIMISE, EVALUATE, SUM = range(3)
_MAX_ODDS = 1e12


class Sources(NamedTuple):
    """Gaussians ``height * exp(-d**2 / (2 width**2))`` at Cartesian points, on a sphere or not."""

    xyz: np.ndarray
    width: np.ndarray
    height: np.ndarray
    sphere: float


class Events(NamedTuple):
    """Events sorted into cells, row by row, so that each row of a disc is one slice.

    Cells divide the first two Cartesian coordinates. On a sphere that projection only shortens
    distances, so no neighbour is missed.
    """

    columns: np.ndarray  # x, y, z and a weight
    starts: np.ndarray
    origin: tuple[float, float]
    cell: tuple[float, float]
    shape: tuple[int, int]
    reach: float  # in widths


@kernel
def _sort(xyz: np.ndarray, weight: np.ndarray, events: Events) -> None:
    columns, starts, (nx, ny) = events.columns, events.starts, events.shape
    cells = np.empty(len(weight), np.int64)
    for i in range(len(weight)):
        column = min(int((xyz[0, i] - events.origin[0]) / events.cell[0]), nx - 1)
        cells[i] = min(int((xyz[1, i] - events.origin[1]) / events.cell[1]), ny - 1) * nx + column
        starts[cells[i] + 2] += 1
    for k in range(2, len(starts)):
        starts[k] += starts[k - 1]
    for i in range(len(weight)):
        place = starts[cells[i] + 1]
        starts[cells[i] + 1] += 1
        for axis in range(3):
            columns[axis, place] = xyz[axis, i]
        columns[3, place] = weight[i]


def index_events(xyz: np.ndarray, weight: np.ndarray, sources: Sources, peak: float) -> Events:
    """Sort events for visits. `peak` is the largest term that a source could give an event."""
    # Terms below 1e-6, and all but 1e-9 of a source's mass, are too small to change the LRT.
    reach = math.sqrt(2 * (14 + math.log(max(peak, 1100))))
    low, extent = xyz[:2].min(axis=1), np.ptp(xyz[:2], axis=1)
    cell = reach * sources.width.min() / np.array([16.0, 5.0])
    cell = np.maximum(cell, extent / (4 * math.sqrt(len(weight)) + 32))
    nx, ny = (extent / cell).astype(int) + 1
    starts = np.zeros(nx * ny + 2, np.int64)
    events = Events(np.empty((4, len(weight))), starts, tuple(low), tuple(cell), (nx, ny), reach)
    _sort(np.ascontiguousarray(xyz), weight, events)
    return events


@kernel
def _gather(
    events: Events, sources: Sources, j: int, terms: np.ndarray, weights: np.ndarray
) -> int:
    """Put the weighted density of source j at each near event in `terms`; return their number."""
    x, y, z = sources.xyz[0, j], sources.xyz[1, j], sources.xyz[2, j]
    (nx, ny), (dx, dy), radius = events.shape, events.cell, events.reach * sources.width[j]
    u, v, count = x - events.origin[0], y - events.origin[1], 0
    for row in range(max(int((v - radius) / dy), 0), min(int((v + radius) / dy) + 1, ny)):
        gap = max(row * dy - v, v - (row + 1) * dy, 0.0)
        half = math.sqrt(max(radius**2 - gap**2, 0.0))
        first = events.starts[row * nx + min(max(int((u - half) / dx), 0), nx)]
        last = events.starts[row * nx + min(max(int((u + half) / dx) + 1, 0), nx)]
        # Unsigned indices spare the check for negative ones, which would stop vectorisation.
        source, target = np.uint64(first), np.uint64(count)
        for i in range(np.uint64(last - first)):
            at = source + np.uint64(i)
            terms[target + np.uint64(i)] = (
                (events.columns[0, at] - x) ** 2
                + (events.columns[1, at] - y) ** 2
                + (events.columns[2, at] - z) ** 2
            )
            weights[target + np.uint64(i)] = events.columns[3, at]
        count += last - first
    if sources.sphere < np.inf:  # squared chords become squared arcs
        diameter = 2 * sources.sphere
        if radius < 0.1 * diameter:
            for i in range(count):
                s = terms[i] / diameter**2
                terms[i] *= 1 + s * (1 / 3 + s * (8 / 45 + s * (4 / 35 + s * 128 / 1575)))
        else:
            for i in range(count):
                terms[i] = (diameter * math.asin(min(math.sqrt(terms[i]) / diameter, 1.0))) ** 2
    rate, height = -0.5 / sources.width[j] ** 2, sources.height[j]
    for i in range(count):
        terms[i] = height * weights[i] * exp(max(rate * terms[i], -200.0))
    return count


@kernel
def _best_odds(ratios: np.ndarray, n: int) -> float:
    """Solve 1 / S(t) = (1 + t) / n, where S(t) is the sum of r / (1 + t r).

    The left side is concave and nearly straight, so Newton's steps from 0 rise to the root.
    """
    odds = 0.0
    for _ in range(200):
        total = squares = 0.0
        for i in range(len(ratios)):
            term = ratios[i] / (1 + odds * ratios[i])
            total += term
            squares += term * term
        score = total - n / (1 + odds)
        if score <= 0:
            break
        slope = squares / total**2 - 1 / n
        step = ((1 + odds) / n - 1 / total) / slope if slope > 0 else _MAX_ODDS
        odds = min(odds + step, _MAX_ODDS)
        if score * step < 1e-5 or odds == _MAX_ODDS:  # the error left is near its square
            break
    return odds


@kernel
def visit(events: Events, sources: Sources, mode: int, odds: np.ndarray, out: np.ndarray) -> None:
    """For each source: the LRT and its `odds`, the LRT at given `odds`, or the sum of terms."""
    n = events.columns.shape[1]
    terms, weights = np.empty(n), np.empty(n)
    for j in range(len(out)):
        ratios, total = terms[: _gather(events, sources, j, terms, weights)], 0.0
        if mode == MAXIMISE:
            odds[j] = _best_odds(ratios, n)
        if mode == SUM:
            for i in range(len(ratios)):
                total += ratios[i]
        elif odds[j] > 0:
            t = odds[j]
            for i in range(len(ratios)):
                total += log(1 + t * ratios[i])
            total = 2 * (total - n * math.log1p(t))
        out[j] = max(total, 0.0) if mode == MAXIMISE else total
