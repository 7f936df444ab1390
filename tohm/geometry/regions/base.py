"""What every region can do.

A point of a region has four kinds of coordinates:

- (x, y) are the user's own, which on the sky are a longitude and a latitude;
- (u, v) lie in the unit square, where equal areas are equal areas of the region, so they serve to
  draw events and to integrate (`to_unit` and `from_unit`);
- *scaled* coordinates run smoothly from -1 to 1, and serve for polynomials (`scaled`);
- Cartesian coordinates in three dimensions serve for distances (`embed` and `distance_between`).

The region lies on a sphere of radius R, and the plane is the sphere with an infinite R. So one
formula serves both:

    a chord of length h spans the distance 2 R arcsin(h / (2 R)),
    a circle of radius r has the length 2 pi R sin(r / R).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from tohm import inputs
from tohm.geometry.grid import Grid, check_shape

#: The two coordinates of some points.
Pair: TypeAlias = tuple[np.ndarray, np.ndarray]

#: A point that is outside by this share of a region's size is on its boundary but for rounding, and
#: counts as inside.
BOUNDARY_TOLERANCE = 1e-12
#: The latitude of the north pole, in degrees.
POLE = 90.0
#: The rounding that is forgiven in laying out a grid, in steps or in degrees, so that a point that
#: should fall on the boundary or on a pole is not lost.
_GRID_ROUNDING = 1e-9


class AxisSpan(NamedTuple):
    """One axis of a covering grid: whole steps from a centre, up to `half_range` on each side."""

    centre: float
    half_range: float
    step: float

    @classmethod
    def between(cls, low: float, high: float, max_step: float) -> "AxisSpan":
        """The axis from `low` to `high`, with a step short enough to land on both."""
        half_range = (high - low) / 2
        steps_each_side = math.ceil(half_range / max_step)
        return cls((low + high) / 2, half_range, step=half_range / steps_each_side)

    @property
    def steps_each_side(self) -> int:
        return max(math.floor(self.half_range / self.step + _GRID_ROUNDING), 0)

    @property
    def length(self) -> int:
        return 2 * self.steps_each_side + 1

    def values(self) -> np.ndarray:
        steps = np.arange(-self.steps_each_side, self.steps_each_side + 1)
        return self.centre + self.step * steps


class Region(ABC):
    """Base class of `Disc`, `Box` and `SkyDisc`."""

    #: The radius of the sphere that the region lies on, in its own units; infinite if flat.
    sphere: float = math.inf
    #: The unit of its coordinates, if it is known.
    unit: inputs.Unit = None
    #: The astropy frame of a centre on the sky, if it is known.
    frame: inputs.SkyFrame = None
    #: Functions that are smooth on the region are smooth in ``u ** (1 / power)``. In a disc, u is
    #: in proportion to the squared radius, so the power is 2.
    power = 1
    #: The length of a step in y over that of the same step in x, at the centre.
    aspect = 1.0
    #: The conversions that were made to bring its own lengths into `unit`.
    input_remarks: tuple[inputs.remarks.Remark, ...] = ()

    # Size and extent

    @property
    @abstractmethod
    def area(self) -> float:
        """The area, in squared coordinate units."""

    @property
    @abstractmethod
    def diameter(self) -> float:
        """The largest distance between two of its points."""

    def contains(self, x: object, y: object = None) -> np.ndarray:
        """Whether each point lies in the region, boundary included. A missing one does not.

        Parameters
        ----------
        x, y : array_like
            The coordinates; or, as `x` alone, a SkyCoord or a table of events.

        Returns
        -------
        ndarray of bool
        """
        if y is None:
            x, y = inputs.positions(x, on_sky=self.on_sky, frame=self.frame)
        unit = self.unit or inputs.unit_of(x) or inputs.unit_of(y)
        xs = inputs.array(x, "x", unit)
        ys = inputs.array(y, "y", unit)
        try:
            np.broadcast_shapes(xs.shape, ys.shape)
        except ValueError:
            raise ValueError(f"x and y differ in shape: {xs.shape} and {ys.shape}") from None
        return self._contains(xs, ys)

    @abstractmethod
    def _contains(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`contains`, for bare numbers."""

    # Coordinates

    @property
    def on_sky(self) -> bool:
        """Whether the region lies on the celestial sphere, and not in the plane."""
        return math.isfinite(self.sphere)

    @abstractmethod
    def converted(self, unit: inputs.Unit) -> "Region":
        """The same region in another unit. One without a unit is taken to be in it already."""

    def point(self, at: object, name: str) -> tuple[float, float]:
        """Read one position in the region's coordinates."""
        if inputs.is_coordinate(at):
            columns = inputs.positions(at, on_sky=self.on_sky, frame=self.frame)
            at = np.concatenate([inputs.numeric(column, name, self.unit) for column in columns])
        pair = inputs.finite(at, name, self.unit)
        if len(pair) != 2:
            raise ValueError(f"{name} must be a pair of coordinates, not {at!r}")
        return float(pair[0]), float(pair[1])

    @abstractmethod
    def from_unit(self, u: np.ndarray, v: np.ndarray) -> Pair:
        """Map the unit square onto the region, so that equal areas stay equal."""

    @abstractmethod
    def to_unit(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """The inverse of `from_unit`."""

    @abstractmethod
    def scaled(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """Smooth coordinates that run from -1 to 1 across the region."""

    def embed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Cartesian coordinates, shape (3, n), with the third axis normal to the region."""
        xyz = np.zeros((3, len(x)))
        xyz[0] = x
        xyz[1] = y
        return xyz

    # Distances and areas on the region's surface

    def move(
        self,
        x: float | np.ndarray,
        y: float | np.ndarray,
        distance: np.ndarray,
        bearing: np.ndarray,
    ) -> Pair:
        """Go `distance` from (x, y). The `bearing` is in radians, from the y axis towards x."""
        return x + distance * np.sin(bearing), y + distance * np.cos(bearing)

    def distance_between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The distance between points that `embed` gave. Their axes after the first broadcast."""
        chord = np.sqrt(sum((a - b) ** 2 for a, b in zip(first, second)))
        if not self.on_sky:
            return chord
        half_angle_sine = np.minimum(chord / (2 * self.sphere), 1)
        return 2 * self.sphere * np.arcsin(half_angle_sine)

    def ring_factor(self, distance: np.ndarray) -> np.ndarray:
        """The length of a circle of this radius, over its length in the plane."""
        to_antipode = math.pi * self.sphere
        exists = distance < to_antipode
        # NumPy's sinc(t) is sin(pi t) / (pi t), so this is sin(r / R) / (r / R).
        return np.sinc(distance / to_antipode) * exists

    def cell_area(self, y: np.ndarray) -> np.ndarray:
        """The area of a unit cell of the coordinates at each y: on the sky, the cosine of y."""
        return np.cos(y / self.sphere)

    # How much of a source lies inside

    @abstractmethod
    def ring_share(self, x: np.ndarray, y: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """The share of circles that is inside: a row for each centre, a column for each radius."""

    @abstractmethod
    def gaussian_mass(self, x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
        """Integrate ``exp(-d**2 / (2 width**2))`` over the region, d measured from each point."""

    # Grids

    def grid(self, step: float, names: tuple[str, str] = ("x", "y")) -> Grid:
        """A grid that covers the region, masked to it.

        Parameters
        ----------
        step : float
            The largest distance between neighbouring points.
        names : pair of str
            The axis names.

        Returns
        -------
        Grid
        """
        step = inputs.positive_number(step, "step", self.unit)
        axis_names = [str(name) for name in inputs.several(names, "names")]
        if len(axis_names) != 2 or axis_names[0] == axis_names[1]:
            raise ValueError(f"names must be two different names for the axes, not {names!r}")
        x_span, y_span = self._covering_axes(step)
        check_shape([x_span.length, y_span.length])
        x = x_span.values()
        y = y_span.values()
        if self.on_sky:  # A row that is on a pole but for rounding must be exactly there.
            on_pole = np.abs(y) > POLE - _GRID_ROUNDING
            y = np.where(on_pole, np.copysign(POLE, y), y)

        grid = Grid(dict(zip(axis_names, (x, y))), mask=self.contains(x[:, None], y))
        grid = grid.converted({name: self.unit for name in axis_names})
        return self.close_seams(grid, axis_names)

    @abstractmethod
    def _covering_axes(self, step: float) -> tuple[AxisSpan, AxisSpan]:
        """The x and y axes of a grid that covers the region, with points at most `step` apart."""

    def close_seams(self, grid: Grid, names: Sequence[str]) -> Grid:
        """Join a grid over the coordinates `names` where the surface closes. A plane never does."""
        return grid
