"""A profile f(distance / width) about a few centres, at many points, in one compiled loop.

A fit needs this at each point of a stencil of finite differences, for every source and at every
step. Unlike the scan's loop in `neighbours`, it has the whole profile, and is exact to rounding.
"""

import math

import numpy as np

from tohm.models.mixture.profiles import CENTRE, KNOTS
from tohm.models.mixture.source.profile import SignalShape, TabulatedShape
from tohm.numerics.jit import kernel
from tohm.numerics.vecmath import exp, log

#: The floor of the Gaussian's exponent. Products of smaller terms would underflow, which is slow.
_LEAST_EXPONENT = -200.0


@kernel
def _fill_squared_distances(
    centres: np.ndarray, xyz: np.ndarray, sphere: float, out: np.ndarray
) -> None:
    x = xyz[0]
    y = xyz[1]
    z = xyz[2]
    for k in range(len(out)):
        row = out[k]
        centre_x = centres[0, k]
        centre_y = centres[1, k]
        centre_z = centres[2, k]
        for i in range(len(row)):
            row[i] = (x[i] - centre_x) ** 2 + (y[i] - centre_y) ** 2 + (z[i] - centre_z) ** 2
        if sphere < np.inf:  # those are squared chords, which become squared arcs
            for i in range(len(row)):
                sine = min(math.sqrt(row[i]) / (2 * sphere), 1.0)
                row[i] = (2 * sphere * math.asin(sine)) ** 2


@kernel
def _apply_gaussian(widths: np.ndarray, squares: np.ndarray) -> None:
    for k in range(len(squares)):
        row = squares[k]
        rate = -0.5 / widths[k] ** 2
        for i in range(len(row)):
            row[i] = exp(max(rate * row[i], _LEAST_EXPONENT))


@kernel
def _apply_table(lengths: np.ndarray, step: float, values: np.ndarray, squares: np.ndarray) -> None:
    """Interpolate `values`, which lie at equal steps of arcsinh(distance / length)."""
    for k in range(len(squares)):
        row = squares[k]
        scale = 1 / lengths[k] ** 2
        for i in range(len(row)):
            square = scale * row[i]
            row[i] = log(math.sqrt(square) + math.sqrt(square + 1)) / step
        for i in range(len(row)):
            below = int(min(row[i], len(values) - 2))
            fraction = min(row[i] - below, 1.0)
            row[i] = values[below] * (1 - fraction) + values[below + 1] * fraction


def profile_rows(
    profile: SignalShape, centres: np.ndarray, widths: np.ndarray, xyz: np.ndarray, sphere: float
) -> np.ndarray:
    """The profile at the points `xyz`, with a row for each of the `centres` and its width.

    Both are Cartesian, a column for each point, on a `sphere` whose radius is infinite for a plane.
    """
    rows = np.empty((len(widths), xyz.shape[1]))
    _fill_squared_distances(np.ascontiguousarray(centres), np.ascontiguousarray(xyz), sphere, rows)
    if isinstance(profile, TabulatedShape):
        _apply_table(CENTRE * widths, math.asinh(KNOTS[1] / CENTRE), profile.values, rows)
    else:
        _apply_gaussian(widths, rows)
    return rows
