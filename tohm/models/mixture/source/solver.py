"""The likelihood of a source at each grid point, from the events near it alone.

With r_i the ratio of the source's density to the background's at event i, and t the odds
eta / (1 - eta), the log-likelihood ratio of n events is ``sum log(1 + t r_i) - n log(1 + t)``.
Far events have r_i = 0 and drop out of the sum.
"""

import math
from typing import NamedTuple

import numpy as np

from tohm.numerics.jit import kernel
from tohm.numerics.vecmath import exp, log

_MAX_ODDS = 1e12


class Sources(NamedTuple):
    """Sources ``height * profile(d / width)`` at Cartesian points, on a sphere or not.

    `table` holds the profile at equal steps up to `reach`, and is empty for the Gaussian.
    """

    xyz: np.ndarray
    width: np.ndarray
    height: np.ndarray
    sphere: float
    table: np.ndarray
    reach: float


def only(sources: Sources, j: int) -> Sources:
    """Keep one source."""
    xyz, width, height = sources.xyz[:, [j]].copy(), sources.width[[j]], sources.height[[j]]
    return sources._replace(xyz=xyz, width=width, height=height)


class Events(NamedTuple):
    """Events sorted into cells, row by row, so that each row of a disc is one slice.

    Cells divide the first two Cartesian coordinates. On a sphere that projection only shortens
    distances, so no neighbour is missed.
    """

    columns: np.ndarray  # x, y, z and a weight
    order: np.ndarray  # the number that each had before the sort
    starts: np.ndarray
    origin: tuple[float, float]
    cell: tuple[float, float]
    shape: tuple[int, int]
    reach: float  # in widths


def index_events(xyz: np.ndarray, weight: np.ndarray, sources: Sources, peak: float) -> Events:
    """Sort events for visits. `peak` is the largest term that a source could give an event."""
    # Terms below 1e-6, and all but 1e-9 of a Gaussian's mass, are too small to change the LRT.
    reach = sources.reach if len(sources.table) else math.sqrt(2 * (14 + math.log(max(peak, 1100))))
    low, extent = xyz[:2].min(axis=1), np.ptp(xyz[:2], axis=1)
    cell = reach * sources.width.min() / np.array([16.0, 5.0])
    cell = np.maximum(cell, extent / (4 * math.sqrt(len(weight)) + 32))
    nx, ny = (int(count) + 1 for count in extent / cell)
    column, row = ((xyz[k] - low[k]) / cell[k] for k in range(2))
    cells = row.astype(np.intp) * nx + column.astype(np.intp)
    # NumPy sorts 16 bits at a time by radix, in linear time.
    order = np.argsort(cells.astype(np.uint16), kind="stable")
    for shift in range(16, (nx * ny).bit_length(), 16):
        order = order[np.argsort((cells[order] >> shift).astype(np.uint16), kind="stable")]
    starts = np.append(0, np.cumsum(np.bincount(cells, minlength=nx * ny)))
    columns = np.vstack([xyz, weight]).take(order, axis=1)
    return Events(columns, order, starts, tuple(low), tuple(cell), (nx, ny), float(reach))


def workspace(events: Events) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arrays that `gather` fills."""
    n = len(events.order)
    return np.empty(n), np.empty(n), np.empty((events.shape[1] + 1, 2), np.int64)


@kernel
def gather(events: Events, sources: Sources, j: int, work: tuple) -> int:
    """Put the weighted density of source j at each near event in `terms`; return their number.

    `spans` gets the slices of the events that they belong to.
    """
    terms, weights, spans = work
    x, y, z = sources.xyz[0, j], sources.xyz[1, j], sources.xyz[2, j]
    (nx, ny), (dx, dy), radius = events.shape, events.cell, events.reach * sources.width[j]
    u, v, count, rows = x - events.origin[0], y - events.origin[1], 0, 0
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
        spans[rows, 0], spans[rows, 1] = first, last
        count, rows = count + last - first, rows + 1
    if sources.sphere < np.inf:  # squared chords become squared arcs
        diameter = 2 * sources.sphere
        if radius < 0.1 * diameter:
            for i in range(count):
                s = terms[i] / diameter**2
                terms[i] *= 1 + s * (1 / 3 + s * (8 / 45 + s * (4 / 35 + s * 128 / 1575)))
        else:
            for i in range(count):
                terms[i] = (diameter * math.asin(min(math.sqrt(terms[i]) / diameter, 1.0))) ** 2
    rate, height, table = -0.5 / sources.width[j] ** 2, sources.height[j], sources.table
    if len(table):
        end = len(table) - 1
        for i in range(count):
            place = math.sqrt(terms[i]) * (end / radius)
            below = np.uint64(min(place, end - 1))
            value = table[below] + (place - below) * (table[below + np.uint64(1)] - table[below])
            terms[i] = height * weights[i] * value if place < end else 0.0
    else:
        for i in range(count):
            terms[i] = height * weights[i] * exp(max(rate * terms[i], -200.0))
    return count


@kernel
def select(work: tuple, count: int, floor: float, kept: np.ndarray, places: np.ndarray) -> int:
    """Copy the gathered terms that exceed `floor`, with their events' places; count them."""
    terms, _, spans = work
    seen = found = row = 0
    while seen < count:
        for place in range(spans[row, 0], spans[row, 1]):
            kept[np.uint64(found)], places[np.uint64(found)] = terms[np.uint64(seen)], place
            found += terms[np.uint64(seen)] > floor
            seen += 1
        row += 1
    return found


@kernel
def best_odds(ratios: np.ndarray, n: int) -> float:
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
def visit(
    events: Events, sources: Sources, work: tuple, maximise: bool, odds: np.ndarray, out: np.ndarray
) -> None:
    """For each source: the LRT and its best `odds`, or the LRT at the given `odds`."""
    n = events.columns.shape[1]
    for j in range(len(out)):
        ratios, total = work[0][: gather(events, sources, j, work)], 0.0
        if maximise:
            odds[j] = best_odds(ratios, n)
        if odds[j] > 0:
            t = odds[j]
            for i in range(len(ratios)):
                total += log(1 + t * ratios[i])
            total = 2 * (total - n * math.log1p(t))
        out[j] = max(total, 0.0) if maximise else total
