"""A disc in the plane.

Take a disc of radius R, and a source at the distance d from its centre, its *offset*. A circle of
radius r about the source crosses the boundary at the angle a on either side of the direction to
the centre. By the law of cosines,

    R**2 = (r - d)**2 + 4 r d sin(a / 2)**2,

and the share of the circle that is inside is a / pi.

If the source is a Gaussian of width s, an event's squared distance from the centre, over s**2, is
noncentral chi-square with 2 degrees of freedom and the noncentrality (d / s)**2. That gives the
share of the Gaussian that is inside.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tohm import inputs
from tohm.geometry.regions.base import BOUNDARY_TOLERANCE, AxisSpan, Pair, Region

#: Beyond this many widths a Gaussian has exp(-81 / 2) of its mass, which double precision loses.
GAUSSIAN_REACH = 9.0
#: Added to a denominator that is zero for a source at the centre. It changes no other value.
_TINY = 1e-200


class Disc(Region):
    """A disc in the plane.

    Parameters
    ----------
    center : pair of float
        The centre.
    radius : float
        The radius.
    """

    power = 2

    @inputs.remarks.kept
    def __init__(self, center: tuple[float, float], radius: float) -> None:
        if inputs.is_coordinate(center):
            self.frame = inputs.frame_of(center)
        elif self.unit is None:  # A SkyDisc is always in degrees.
            self.unit = inputs.unit_of(center) or inputs.unit_of(radius)
        self.center = self.point(center, "center")
        self.radius = inputs.positive_number(radius, "radius", self.unit)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.center}, {self.radius})"

    @property
    def area(self) -> float:
        return math.pi * self.radius**2

    @property
    def diameter(self) -> float:
        # On a sphere, no point is further away than the antipode.
        return min(2 * self.radius, math.pi * self.sphere)

    def distance(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """The distance of each point from the centre."""
        east = np.asarray(x) - self.center[0]
        north = np.asarray(y) - self.center[1]
        return np.sqrt(east**2 + north**2)

    def _contains(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.distance(x, y) <= self.radius * (1 + BOUNDARY_TOLERANCE)

    def converted(self, unit: inputs.Unit) -> "Disc":
        inputs.remarks.add(*self.input_remarks)
        lengths = np.array([*self.center, self.radius])
        x, y, radius = inputs.units.convert(lengths, self.unit, unit, "region")
        disc = type(self)((x, y), radius)
        disc.unit = unit
        disc.frame = self.frame
        return disc

    def from_unit(self, u: np.ndarray, v: np.ndarray) -> Pair:
        """Here u is the share of the area that is nearer the centre, and v the bearing in turns."""
        x, y = self.center
        return self.move(x, y, distance=self._radius_enclosing(u), bearing=2 * math.pi * v)

    def to_unit(self, x: np.ndarray, y: np.ndarray) -> Pair:
        east, north = self.scaled(x, y)
        u = self._share_within(east**2 + north**2)
        turns = np.arctan2(east, north) / (2 * math.pi)
        v = turns + (turns < 0)  # A negative bearing gains a full turn.
        return u, v

    def _radius_enclosing(self, share: np.ndarray) -> np.ndarray:
        """The distance from the centre within which this share of the area lies."""
        return self.radius * np.sqrt(share)

    def _share_within(self, squared_distance: np.ndarray) -> np.ndarray:
        """The share of the area within a squared distance of the centre, in scaled coordinates."""
        return squared_distance

    def scaled(self, x: np.ndarray, y: np.ndarray) -> Pair:
        east = (x - self.center[0]) / self.radius
        north = (y - self.center[1]) / self.radius
        return east, north

    def ring_share(self, x: np.ndarray, y: np.ndarray, radii: np.ndarray) -> np.ndarray:
        offsets = self.distance(x, y)
        reaches_boundary = offsets + radii.max() > self.radius
        share = np.ones((len(x), len(radii)))
        share[reaches_boundary] = self._ring_share_at(offsets[reaches_boundary, None], radii)
        return share

    def _ring_share_at(self, offsets: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """`ring_share`, for offsets and radii that broadcast."""
        numerator = self.radius**2 - (radii - offsets) ** 2
        haversine = numerator / (4 * radii * offsets + _TINY)
        return share_of_circle(haversine)

    def gaussian_mass(self, x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
        offsets = self.distance(x, y)
        # A source that does not reach the boundary has the same mass as one at the centre.
        central_mass = self._gaussian_mass_at(np.zeros(1), width)[0]
        mass = np.full(len(offsets), central_mass)

        # The points of a grid share few offsets, so each is computed once.
        reaches_boundary = offsets > self.radius - GAUSSIAN_REACH * width
        distinct, which = np.unique(offsets[reaches_boundary], return_inverse=True)
        mass[reaches_boundary] = self._gaussian_mass_at(distinct, width)[which]
        return mass

    def _gaussian_mass_at(self, offsets: np.ndarray, width: float) -> np.ndarray:
        """`gaussian_mass`, for sources at these distances from the centre."""
        noncentrality = (offsets / width) ** 2
        share = special.chndtr((self.radius / width) ** 2, 2, noncentrality)
        return 2 * math.pi * width**2 * share

    def _covering_axes(self, step: float) -> tuple[AxisSpan, AxisSpan]:
        x, y = self.center
        x_span = AxisSpan(centre=x, half_range=self.radius, step=step)
        y_span = AxisSpan(centre=y, half_range=self.radius, step=step)
        return x_span, y_span


def share_of_circle(haversine: np.ndarray) -> np.ndarray:
    """The share a / pi of a circle that is inside a disc, from the haversine sin(a / 2)**2.

    A value under 0 comes from a circle that is wholly outside, and one over 1 from one inside.
    """
    half_angle = np.arcsin(np.sqrt(np.clip(haversine, 0, 1)))
    return half_angle * 2 / math.pi
