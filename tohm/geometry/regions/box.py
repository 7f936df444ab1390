"""A rectangle in the plane.

A Gaussian of width s at (x, y) factorises, so with Phi the normal distribution function, its
integral over [x0, x1] by [y0, y1] is

    2 pi s**2 (Phi((x1 - x) / s) - Phi((x0 - x) / s)) (Phi((y1 - y) / s) - Phi((y0 - y) / s)).

For the share of a circle that is inside, let Q(a, b) be the angle of the circle that lies in the
quadrant {X > a, Y > b}. By inclusion and exclusion, the share is

    (Q(x0, y0) - Q(x0, y1) - Q(x1, y0) + Q(x1, y1)) / (2 pi).
"""

import math

import numpy as np
from scipy import special

from tohm import inputs
from tohm.geometry.regions.base import BOUNDARY_TOLERANCE, AxisSpan, Pair, Region


class Box(Region):
    """A rectangle in the plane.

    Parameters
    ----------
    x, y : pair of float
        The (low, high) limits of each coordinate.
    """

    @inputs.remarks.kept
    def __init__(self, x: tuple[float, float], y: tuple[float, float]) -> None:
        self.unit = inputs.unit_of(x) or inputs.unit_of(y)
        self.x = inputs.interval(x, "the Box's x", self.unit)
        self.y = inputs.interval(y, "the Box's y", self.unit)
        if not math.isfinite(self.area):
            raise ValueError("a Box needs finite limits")

    def __repr__(self) -> str:
        return f"Box({self.x}, {self.y})"

    @property
    def _width(self) -> float:
        return self.x[1] - self.x[0]

    @property
    def _height(self) -> float:
        return self.y[1] - self.y[0]

    @property
    def area(self) -> float:
        return self._width * self._height

    @property
    def diameter(self) -> float:
        return math.hypot(self._width, self._height)

    def _contains(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _is_within(x, self.x) & _is_within(y, self.y)

    def converted(self, unit: inputs.Unit) -> "Box":
        inputs.remarks.add(*self.input_remarks)
        x, y = inputs.units.convert(np.array([self.x, self.y]), self.unit, unit, "region")
        box = Box(x, y)
        box.unit = unit
        return box

    def from_unit(self, u: np.ndarray, v: np.ndarray) -> Pair:
        x = self.x[0] + u * self._width
        y = self.y[0] + v * self._height
        return x, y

    def to_unit(self, x: np.ndarray, y: np.ndarray) -> Pair:
        u = (x - self.x[0]) / self._width
        v = (y - self.y[0]) / self._height
        return u, v

    def scaled(self, x: np.ndarray, y: np.ndarray) -> Pair:
        u, v = self.to_unit(x, y)
        return 2 * u - 1, 2 * v - 1

    def ring_share(self, x: np.ndarray, y: np.ndarray, radii: np.ndarray) -> np.ndarray:
        left = _half_arc_beyond(self.x[0], x, radii)
        right = _half_arc_beyond(self.x[1], x, radii)
        bottom = _half_arc_beyond(self.y[0], y, radii)
        top = _half_arc_beyond(self.y[1], y, radii)

        # These are the angles between the bottom and the top that lie to the right of each side.
        beyond_left = _angle_in_quadrant(left, bottom) - _angle_in_quadrant(left, top)
        beyond_right = _angle_in_quadrant(right, bottom) - _angle_in_quadrant(right, top)
        return (beyond_left - beyond_right) / (2 * math.pi)

    def gaussian_mass(self, x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
        x_share = _normal_share(self.x, mean=x, sd=width)
        y_share = _normal_share(self.y, mean=y, sd=width)
        return 2 * math.pi * width**2 * x_share * y_share

    def _covering_axes(self, step: float) -> tuple[AxisSpan, AxisSpan]:
        x_span = AxisSpan.between(self.x[0], self.x[1], max_step=step)
        y_span = AxisSpan.between(self.y[0], self.y[1], max_step=step)
        return x_span, y_span


def _is_within(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    low, high = ends
    slack = BOUNDARY_TOLERANCE * (high - low)
    return (values >= low - slack) & (values <= high + slack)


def _normal_share(ends: tuple[float, float], mean: np.ndarray, sd: float) -> np.ndarray:
    """The probability that a normal variable lies between two ends."""
    low, high = ends
    return special.ndtr((high - mean) / sd) - special.ndtr((low - mean) / sd)


def _half_arc_beyond(line: float, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Half the angle of each circle in which one coordinate is above `line`: [centre, radius]."""
    cosine = (line - centres[:, None]) / radii
    return np.arccos(np.clip(cosine, -1, 1))


def _angle_in_quadrant(x_half_arc: np.ndarray, y_half_arc: np.ndarray) -> np.ndarray:
    """The overlap of an arc about the x axis, at angle 0, with one about the y axis, at pi / 2."""
    start = np.maximum(-x_half_arc, math.pi / 2 - y_half_arc)
    end = np.minimum(x_half_arc, math.pi / 2 + y_half_arc)
    overlap = np.maximum(end - start, 0)
    # Long arcs also meet the other way round, where their middles are 3 pi / 2 apart.
    overlap_behind = np.maximum(x_half_arc + y_half_arc - 1.5 * math.pi, 0)
    return overlap + overlap_behind
