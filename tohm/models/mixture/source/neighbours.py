"""Find the points near a source, and evaluate the source there.

A source lights only a small disc, and a scan has thousands of sources. So the points, which are
events or the nodes of a lattice, are sorted once into rows of cells. The part of one row that a
disc covers is then one slice of the sorted points, which a vectorised loop can run along.

Each point has a weight, and `gather` gives the *terms* ``weight * g(point)``, where g is the
source's normalised density. With one over the null's density as the weight, they are the ratios of
a likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from tohm.numerics.jit import kernel
from tohm.numerics.vecmath import exp

#: A Gaussian is cut off where its terms are below exp(-14), about 1e-6, and so cannot change the
#: LRT. Its peak term counts as at least 1,100, so that under 1e-9 of its mass is left out.
_LOG_CUTOFF = 14
_LEAST_PEAK_TERM = 1100
#: The cells within a source's reach, along a row and across the rows. Finer cells follow its disc
#: more closely. Along a row they cost nothing, but each further row is one more loop.
_CELLS_PER_REACH = np.array([16.0, 5.0])
#: The most cells along a side are this many times the root of the number of points, plus a few.
#: The table of cells is then at most in proportion to the points, however narrow the source.
_CELLS_PER_ROOT = 4
_SPARE_CELLS = 32
#: NumPy sorts integers of up to this many bits by radix, in linear time.
_RADIX_BITS = 16
#: Chords below this share of a sphere's diameter become arcs by a series, exact to 1e-11.
_SERIES_CHORD = 0.1
#: The floor of the Gaussian's exponent. Products of smaller terms would underflow, which is slow.
_LEAST_EXPONENT = -200.0


class Sources(NamedTuple):
    """Sources with the densities ``height * profile(distance / width)``, for compiled loops."""

    #: Cartesian coordinates, a column for each source.
    xyz: np.ndarray
    width: np.ndarray
    height: np.ndarray
    #: The radius of the sphere that they lie on; infinite for the plane.
    sphere: float
    #: The profile at equal steps from 0 to `reach` widths. It is empty for the Gaussian.
    table: np.ndarray
    reach: float


def one_source(sources: Sources, number: int) -> Sources:
    """Keep only one of the sources."""
    return sources._replace(
        xyz=sources.xyz[:, [number]].copy(),
        width=sources.width[[number]],
        height=sources.height[[number]],
    )


class SortedPoints(NamedTuple):
    """Points that are sorted into cells, row by row.

    The cells divide the first two Cartesian coordinates. On a sphere that projection only shortens
    distances, so no neighbour is missed.
    """

    #: The three Cartesian coordinates and the weight, a row for each.
    columns: np.ndarray
    #: The number that each point had before the sort.
    order: np.ndarray
    #: The first point of each cell, and then the number of points.
    starts: np.ndarray
    #: The corner of the first cell, the size of a cell, and the cells along each coordinate.
    origin: tuple[float, float]
    cell_size: tuple[float, float]
    shape: tuple[int, int]
    #: How many widths from a source its points are gathered.
    reach: float


#: The row of `SortedPoints.columns` that has the weights.
WEIGHT = 3


def sort_points(
    xyz: np.ndarray, weight: np.ndarray, sources: Sources, peak_term: float
) -> SortedPoints:
    """Sort points for `gather`. `peak_term` is the largest density ratio that a source can have."""
    if len(sources.table):
        reach = sources.reach
    else:
        reach = math.sqrt(2 * (_LOG_CUTOFF + math.log(max(peak_term, _LEAST_PEAK_TERM))))

    origin = xyz[:2].min(axis=1)
    extent = np.ptp(xyz[:2], axis=1)
    most_cells = _CELLS_PER_ROOT * math.sqrt(len(weight)) + _SPARE_CELLS
    cell_size = np.maximum(reach * sources.width.min() / _CELLS_PER_REACH, extent / most_cells)
    n_columns = int(extent[0] / cell_size[0]) + 1
    n_rows = int(extent[1] / cell_size[1]) + 1
    n_cells = n_columns * n_rows

    column = ((xyz[0] - origin[0]) / cell_size[0]).astype(np.intp)
    row = ((xyz[1] - origin[1]) / cell_size[1]).astype(np.intp)
    cells = row * n_columns + column
    order = _radix_order(cells, n_cells)
    return SortedPoints(
        columns=np.vstack([xyz, weight]).take(order, axis=1),
        order=order,
        starts=np.append(0, np.cumsum(np.bincount(cells, minlength=n_cells))),
        origin=(origin[0], origin[1]),
        cell_size=(cell_size[0], cell_size[1]),
        shape=(n_columns, n_rows),
        reach=float(reach),
    )


def _radix_order(keys: np.ndarray, n_keys: int) -> np.ndarray:
    """A stable argsort of integers below `n_keys`, from their lowest bits to their highest."""
    order = np.argsort(keys.astype(np.uint16), kind="stable")
    for shift in range(_RADIX_BITS, n_keys.bit_length(), _RADIX_BITS):
        digits = (keys[order] >> shift).astype(np.uint16)
        order = order[np.argsort(digits, kind="stable")]
    return order


class Gathered(NamedTuple):
    """The arrays that `gather` fills. Each thread needs its own."""

    terms: np.ndarray
    weights: np.ndarray
    #: For each row of cells that was visited, the start and the end of its slice of the points.
    slices: np.ndarray


def gathering_space(points: SortedPoints) -> Gathered:
    """Room for a source that reaches all the points."""
    n_points = len(points.order)
    n_rows = points.shape[1]
    return Gathered(np.empty(n_points), np.empty(n_points), np.empty((n_rows + 1, 2), np.int64))


@kernel
def gather(points: SortedPoints, sources: Sources, number: int, out: Gathered) -> int:
    """Put one source's term at each point near it in ``out.terms``, and return how many they are.

    This is the innermost loop of every scan. Its three stages stay in one function, because calls
    would add to the fixed cost of a source, which is most of a scan of few events.
    """
    terms, weights, slices = out
    x = sources.xyz[0, number]
    y = sources.xyz[1, number]
    z = sources.xyz[2, number]
    radius = points.reach * sources.width[number]
    n_columns, n_rows = points.shape
    cell_width, cell_height = points.cell_size
    along = x - points.origin[0]
    across = y - points.origin[1]

    # Copy the squared distance and the weight of each point in the cells that the disc touches.
    count = 0
    first_row = max(int((across - radius) / cell_height), 0)
    end_row = min(int((across + radius) / cell_height) + 1, n_rows)
    for row in range(first_row, end_row):
        to_row = max(row * cell_height - across, across - (row + 1) * cell_height, 0.0)
        half_chord = math.sqrt(max(radius**2 - to_row**2, 0.0))
        first_column = min(max(int((along - half_chord) / cell_width), 0), n_columns)
        end_column = min(max(int((along + half_chord) / cell_width) + 1, 0), n_columns)
        first = points.starts[row * n_columns + first_column]
        end = points.starts[row * n_columns + end_column]
        # Unsigned indices spare the check for negative ones, which would stop vectorisation.
        for i in range(np.uint64(end - first)):
            point = np.uint64(first) + np.uint64(i)
            slot = np.uint64(count) + np.uint64(i)
            terms[slot] = (
                (points.columns[0, point] - x) ** 2
                + (points.columns[1, point] - y) ** 2
                + (points.columns[2, point] - z) ** 2
            )
            weights[slot] = points.columns[WEIGHT, point]
        slices[row - first_row, 0] = first
        slices[row - first_row, 1] = end
        count += end - first

    # On a sphere those are squared chords, which become squared arcs.
    if sources.sphere < np.inf:
        diameter = 2 * sources.sphere
        if radius < _SERIES_CHORD * diameter:
            # This is the series of (arcsin(t) / t)**2 in s = t**2. Unlike arcsin, it vectorises.
            for i in range(count):
                s = terms[i] / diameter**2
                terms[i] *= 1 + s * (1 / 3 + s * (8 / 45 + s * (4 / 35 + s * 128 / 1575)))
        else:
            for i in range(count):
                sine = min(math.sqrt(terms[i]) / diameter, 1.0)
                terms[i] = (diameter * math.asin(sine)) ** 2

    # Replace each squared distance by its term.
    height = sources.height[number]
    table = sources.table
    if len(table):
        last = len(table) - 1
        for i in range(count):
            position = math.sqrt(terms[i]) * (last / radius)
            below = np.uint64(min(position, last - 1))
            rise = table[below + np.uint64(1)] - table[below]
            profile = table[below] + (position - below) * rise
            terms[i] = height * weights[i] * profile if position < last else 0.0
    else:
        rate = -0.5 / sources.width[number] ** 2
        for i in range(count):
            terms[i] = height * weights[i] * exp(max(rate * terms[i], _LEAST_EXPONENT))
    return count


@kernel
def select(
    gathered: Gathered, count: int, floor: float, kept_terms: np.ndarray, kept_points: np.ndarray
) -> int:
    """Copy those of `count` gathered terms that exceed `floor`, and return how many they are.

    `kept_points` gets their numbers among the sorted points. Both outputs need one spare element:
    every term is written, and the next overwrites one that is too small, which avoids a branch.
    """
    terms, _, slices = gathered
    n_seen = 0
    n_kept = 0
    row = 0
    while n_seen < count:
        for point in range(slices[row, 0], slices[row, 1]):
            term = terms[np.uint64(n_seen)]
            kept_terms[np.uint64(n_kept)] = term
            kept_points[np.uint64(n_kept)] = point
            n_kept += term > floor
            n_seen += 1
        row += 1
    return n_kept
