"""Regions of the plane and of the sphere in which events are observed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from tohm import inputs
from tohm.geometry.grid import Grid, check_shape

Pair: TypeAlias = tuple[np.ndarray, np.ndarray]

_ROUNDING = 1e-12  # points on the boundary are inside, whatever their last bits say
_FAR = 9.0  # a Gaussian has no mass, in double precision, this many widths away
DEGREES_PER_RADIAN = 180 / math.pi
_RING_RULE = np.polynomial.legendre.leggauss(48)


class Region(ABC):
    """Base class of `Disc`, `Box` and `SkyDisc`."""

    #: The radius of the sphere that the region lies on, in its own units; infinite if flat.
    sphere: float = math.inf
    #: The unit of its coordinates, and the astropy frame of a centre on the sky, if they are known.
    unit: inputs.Unit = None
    frame: Any = None
    #: Functions on the region are smooth in this root of the first coordinate of the unit square.
    power = 1
    #: The length of a step in the second coordinate over that of one in the first, at the centre.
    aspect = 1.0

    @property
    @abstractmethod
    def area(self) -> float:
        """The area, in squared coordinate units."""

    def contains(self, x: Any, y: Any = None) -> np.ndarray:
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
            x, y = inputs.positions(x, math.isfinite(self.sphere), self.frame)
        unit = self.unit or inputs.unit_of(x) or inputs.unit_of(y)
        return self._holds(inputs.array(x, "x", unit), inputs.array(y, "y", unit))

    @abstractmethod
    def _holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`contains`, for bare numbers."""

    @abstractmethod
    def converted(self, unit: inputs.Unit) -> "Region":
        """The same region in another unit. One without a unit is taken to be in it already."""

    def point(self, at: Any, name: str) -> tuple[float, float]:
        """Read one position in the region's coordinates."""
        if inputs.is_coordinate(at):
            columns = inputs.positions(at, math.isfinite(self.sphere), self.frame)
            at = np.concatenate([inputs.numeric(c, name, self.unit) for c in columns])
        pair = inputs.finite(at, name, self.unit)
        if len(pair) != 2:
            raise ValueError(f"{name} must be a pair of coordinates, not {at!r}")
        return float(pair[0]), float(pair[1])

    @abstractmethod
    def from_unit(self, u: np.ndarray, v: np.ndarray) -> Pair:
        """Map the unit square onto the region, preserving area."""

    @abstractmethod
    def to_unit(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """The inverse of `from_unit`."""

    @abstractmethod
    def scaled(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """Smooth coordinates that run from -1 to 1 across the region."""

    @property
    @abstractmethod
    def diameter(self) -> float:
        """The largest distance between two of its points."""

    @abstractmethod
    def ring_share(self, x: np.ndarray, y: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """The share of circles that is inside: a row for each centre, a column for each radius."""

    @abstractmethod
    def gaussian_mass(self, x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
        """Integrate ``exp(-d**2 / (2 width**2))`` over the region, d measured from each point."""

    @abstractmethod
    def _spans(self, step: float) -> list[tuple[float, float, float]]:
        """The centre, half range and step of the two axes of a covering grid."""

    def embed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Cartesian coordinates, shape (3, n), with the third axis normal to the region."""
        xyz = np.zeros((3, len(x)))
        xyz[0], xyz[1] = x, y
        return xyz

    def move(self, x: Any, y: Any, distance: np.ndarray, bearing: np.ndarray) -> Pair:
        """Go `distance` from (x, y) in the direction `bearing`, in radians."""
        return x + distance * np.sin(bearing), y + distance * np.cos(bearing)

    def apart(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The distance between points that `embed` gave, whose first axes broadcast."""
        chord = np.sqrt(sum((a - b) ** 2 for a, b in zip(first, second)))
        if math.isinf(self.sphere):
            return chord
        return 2 * self.sphere * np.arcsin(np.minimum(chord / (2 * self.sphere), 1))

    def ring_factor(self, distance: np.ndarray) -> np.ndarray:
        """The length of a circle of this radius, over its length in the plane."""
        return np.sinc(distance / (math.pi * self.sphere)) * (distance < math.pi * self.sphere)

    def cell_area(self, y: np.ndarray) -> np.ndarray:
        """The area of a unit cell of the coordinates at each second coordinate."""
        return np.cos(y / self.sphere)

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
        spans = self._spans(inputs.positive_number(step, "step", self.unit))
        counts = [max(math.floor(half / step + 1e-9), 0) for _, half, step in spans]
        check_shape([2 * count + 1 for count in counts])
        x, y = (mid + step * np.arange(-k, k + 1) for (mid, _, step), k in zip(spans, counts))
        if math.isfinite(self.sphere):  # a row on a pole must be exactly there
            y = np.where(np.abs(y) > 90 - 1e-9, np.copysign(90, y), y)
        grid = Grid(dict(zip(names, (x, y))), self.contains(x[:, None], y))
        return self.adopt(grid.converted(dict.fromkeys(names, self.unit)), names)

    def adopt(self, grid: Grid, names: Sequence[str]) -> Grid:
        """Give a grid over the coordinates `names` the seams of the region's surface."""
        return grid


class Box(Region):
    """A rectangle in the plane.

    Parameters
    ----------
    x, y : pair of float
        The (low, high) limits of each coordinate.
    """

    def __init__(self, x: tuple[float, float], y: tuple[float, float]) -> None:
        self.unit = inputs.unit_of(x) or inputs.unit_of(y)
        self.x, self.y = inputs.interval(x, "x", self.unit), inputs.interval(y, "y", self.unit)
        if not math.isfinite(self.area):
            raise ValueError("a Box needs finite limits")

    def __repr__(self) -> str:
        return f"Box({self.x}, {self.y})"

    @property
    def area(self) -> float:
        return (self.x[1] - self.x[0]) * (self.y[1] - self.y[0])

    def converted(self, unit: inputs.Unit) -> "Box":
        x, y = inputs.units.convert(np.array([self.x, self.y]), self.unit, unit, "region")
        box = Box(x, y)
        box.unit = unit
        return box

    def _holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        def within(values: Any, low: float, high: float) -> np.ndarray:
            slack = _ROUNDING * (high - low)
            return (np.asarray(values) >= low - slack) & (np.asarray(values) <= high + slack)

        return within(x, *self.x) & within(y, *self.y)

    def from_unit(self, u: np.ndarray, v: np.ndarray) -> Pair:
        return self.x[0] + u * (self.x[1] - self.x[0]), self.y[0] + v * (self.y[1] - self.y[0])

    def to_unit(self, x: np.ndarray, y: np.ndarray) -> Pair:
        return (x - self.x[0]) / (self.x[1] - self.x[0]), (y - self.y[0]) / (self.y[1] - self.y[0])

    def scaled(self, x: np.ndarray, y: np.ndarray) -> Pair:
        u, v = self.to_unit(x, y)
        return 2 * u - 1, 2 * v - 1

    @property
    def diameter(self) -> float:
        return math.hypot(self.x[1] - self.x[0], self.y[1] - self.y[0])

    def ring_share(self, x: np.ndarray, y: np.ndarray, radii: np.ndarray) -> np.ndarray:
        # Half the arc beyond each side's line; a quadrant holds the overlap of two such arcs.
        across, along = (
            [np.arccos(np.clip((end - at[:, None]) / radii, -1, 1)) for end in ends]
            for at, ends in ((x, self.x), (y, self.y))
        )

        def quadrant(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            front = np.minimum(a, math.pi / 2 + b) - np.maximum(-a, math.pi / 2 - b)
            return np.maximum(front, 0) + np.maximum(a + b - 1.5 * math.pi, 0)

        right, left = (quadrant(a, along[0]) - quadrant(a, along[1]) for a in across)
        return (right - left) / (2 * math.pi)

    def gaussian_mass(self, x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
        share = [
            special.ndtr((high - centre) / width) - special.ndtr((low - centre) / width)
            for centre, (low, high) in ((x, self.x), (y, self.y))
        ]
        return 2 * math.pi * width**2 * share[0] * share[1]

    def _spans(self, step: float) -> list[tuple[float, float, float]]:
        halves = [((low + high) / 2, (high - low) / 2) for low, high in (self.x, self.y)]
        return [(mid, half, half / math.ceil(half / step)) for mid, half in halves]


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

    def __init__(self, center: tuple[float, float], radius: float) -> None:
        if inputs.is_coordinate(center):
            self.frame = inputs.frame_of(center)
        elif self.unit is None:
            self.unit = inputs.unit_of(center) or inputs.unit_of(radius)
        self.center = self.point(center, "center")
        self.radius = inputs.positive_number(radius, "radius", self.unit)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.center}, {self.radius})"

    @property
    def area(self) -> float:
        return math.pi * self.radius**2

    def converted(self, unit: inputs.Unit) -> "Disc":
        sizes = np.array([*self.center, self.radius])
        x, y, radius = inputs.units.convert(sizes, self.unit, unit, "region")
        disc = type(self)((x, y), radius)
        disc.unit, disc.frame = unit, self.frame
        return disc

    def distance(self, x: Any, y: Any) -> np.ndarray:
        """The distance of each point from the centre."""
        return np.sqrt(
            (np.asarray(x) - self.center[0]) ** 2 + (np.asarray(y) - self.center[1]) ** 2
        )

    def _holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.distance(x, y) <= self.radius * (1 + _ROUNDING)

    def from_unit(self, u: np.ndarray, v: np.ndarray) -> Pair:
        return self.move(*self.center, self.radius * np.sqrt(u), 2 * math.pi * v)

    def to_unit(self, x: np.ndarray, y: np.ndarray) -> Pair:
        east, north = self.scaled(x, y)
        turn = np.arctan2(east, north) / (2 * math.pi)
        return self._share_within(east**2 + north**2), turn + (turn < 0)

    def _share_within(self, squared: np.ndarray) -> np.ndarray:
        """The share of the area that is nearer the centre than this `squared` scaled distance."""
        return squared

    def scaled(self, x: np.ndarray, y: np.ndarray) -> Pair:
        return (x - self.center[0]) / self.radius, (y - self.center[1]) / self.radius

    @property
    def diameter(self) -> float:
        return min(2 * self.radius, math.pi * self.sphere)

    def ring_share(self, x: np.ndarray, y: np.ndarray, radii: np.ndarray) -> np.ndarray:
        offset = self.distance(x, y)[:, None]
        share = np.ones((len(x), len(radii)))
        cut = offset[:, 0] + radii.max() > self.radius
        share[cut] = self._ring_share(offset[cut], radii)
        return share

    def _ring_share(self, offset: np.ndarray, r: np.ndarray) -> np.ndarray:
        gap = self.radius**2 - (r - offset) ** 2
        return np.arcsin(np.sqrt(np.clip(gap / (4 * r * offset + 1e-200), 0, 1))) * 2 / math.pi

    def gaussian_mass(self, x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
        distance = self.distance(x, y)
        near = distance > self.radius - _FAR * width
        offsets, position = np.unique(distance[near], return_inverse=True)
        mass = np.full(len(distance), self._mass_at(np.zeros(1), width)[0])
        mass[near] = self._mass_at(offsets, width)[position]
        return mass

    def _mass_at(self, offset: np.ndarray, width: float) -> np.ndarray:
        # The squared distance of a Gaussian point from the centre is noncentral chi-square.
        share = special.chndtr((self.radius / width) ** 2, 2, (offset / width) ** 2)
        return 2 * math.pi * width**2 * share

    def _spans(self, step: float) -> list[tuple[float, float, float]]:
        return [(centre, self.radius, step) for centre in self.center]


class SkyDisc(Disc):
    """A cap on the celestial sphere, in degrees, with great-circle distances.

    It may cross longitude 0 or hold a pole. Longitudes are taken modulo 360. Angles with a
    unit are converted, and bare numbers are degrees.

    Parameters
    ----------
    center : pair of float, or SkyCoord
        Longitude and latitude of the centre, such as right ascension and declination. Events that
        are sky coordinates are brought into the frame of a SkyCoord.
    radius : float
        The angular radius, at most 180.
    """

    sphere, unit = DEGREES_PER_RADIAN, inputs.DEGREES

    def __init__(self, center: tuple[float, float], radius: float) -> None:
        super().__init__(center, radius)
        if abs(self.center[1]) > 90 or self.radius > 180:
            raise ValueError("a SkyDisc needs a latitude in [-90, 90] and a radius of at most 180")
        self.aspect = 1 / special.cosdg(min(abs(self.center[1]), max(90 - self.radius, 0)))

    @property
    def area(self) -> float:
        return 4 * math.pi * (self.sphere * math.sin(math.radians(self.radius) / 2)) ** 2

    def embed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        lon, lat = np.radians(np.subtract(x, self.center[0])), np.radians(y)
        sin0, cos0 = special.sindg(self.center[1]), special.cosdg(self.center[1])
        cos, sin = np.cos(lat), np.sin(lat)
        front = cos * np.cos(lon)
        axes = cos * np.sin(lon), cos0 * sin - sin0 * front, sin0 * sin + cos0 * front
        return self.sphere * np.stack(axes)

    def distance(self, x: Any, y: Any) -> np.ndarray:
        east, north, up = self.embed(x, y)
        return np.degrees(np.arctan2(np.hypot(east, north), up))

    def _holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (self.distance(x, y) <= self.radius + 360 * _ROUNDING) & (np.abs(y) <= 90)

    def move(self, x: Any, y: Any, distance: np.ndarray, bearing: np.ndarray) -> Pair:
        arc, sin0, cos0 = np.radians(distance), special.sindg(y), special.cosdg(y)
        sin, up = np.sin(arc), np.cos(arc)
        east, north = sin * np.sin(bearing), sin * np.cos(bearing)
        front, height = cos0 * up - sin0 * north, sin0 * up + cos0 * north
        lon = (x + np.degrees(np.arctan2(east, front))) % 360
        return lon, np.degrees(np.arctan2(height, np.sqrt(east**2 + front**2)))

    def from_unit(self, u: np.ndarray, v: np.ndarray) -> Pair:
        arc = 2 * np.arcsin(np.sqrt(u) * math.sin(math.radians(self.radius) / 2))
        return self.move(*self.center, np.degrees(arc), 2 * math.pi * v)

    def _share_within(self, squared: np.ndarray) -> np.ndarray:
        half = math.radians(self.radius) / 2
        return (np.sin(half * np.sqrt(squared)) / math.sin(half)) ** 2

    def scaled(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """The azimuthal equidistant projection about the centre."""
        east, north, up = self.embed(x, y)
        sine = np.sqrt(east**2 + north**2) + 1e-300
        stretch = np.degrees(np.arctan2(sine, up)) / sine / self.radius
        return east * stretch, north * stretch

    def _ring_share(self, offset: np.ndarray, r: np.ndarray) -> np.ndarray:
        # Haversine law: hav(cap) = hav(r - d) + sin(r) sin(d) hav(angle)
        cap, d, r = math.radians(self.radius), np.radians(offset), np.radians(r)
        gap = math.sin(cap / 2) ** 2 - np.sin((r - d) / 2) ** 2
        haversine = np.clip(gap / np.maximum(np.sin(r) * np.sin(d), 1e-300), 0, 1)
        return np.arcsin(np.sqrt(haversine)) * 2 / math.pi

    def _mass_at(self, offset: np.ndarray, width: float) -> np.ndarray:
        """Sum rings around the source, each weighted by the share of it inside the cap."""
        s, cap = width / self.sphere, math.radians(self.radius)
        d = np.radians(offset)[:, None]
        nodes, weights = _RING_RULE
        # The share has square-root kinks where a ring touches the boundary. The range is cut
        # there, and the cosine substitution smooths the ends of each piece.
        unit = (1 - np.cos(math.pi * (nodes + 1) / 2)) / 2
        weights = weights * np.sin(math.pi * (nodes + 1) / 2) * math.pi / 4
        reach = min(_FAR * s, math.pi)
        touches = np.abs(cap - d), np.minimum(cap + d, 2 * math.pi - cap - d)
        cuts = [0 * d, *(np.minimum(touch, reach) for touch in touches), 0 * d + reach]
        total = np.zeros(len(offset))
        for low, high in zip(cuts, cuts[1:]):
            r = low + (high - low) * unit
            ring = 2 * math.pi * self._ring_share(offset[:, None], np.degrees(r)) * np.sin(r)
            total += ((high - low) * weights * ring * np.exp(-0.5 * (r / s) ** 2)).sum(axis=1)
        return total * self.sphere**2

    def adopt(self, grid: Grid, names: Sequence[str]) -> Grid:
        lon = np.sort(grid.values[names[0]])
        if len(lon) < 3 or not 0 < lon[0] + 360 - lon[-1] < 1.001 * np.diff(lon).max():
            return grid
        closed = grid.regrid({}, dict.fromkeys([*grid.periodic, names[0]]))
        closed.poles = {names[1]: (-90.0, 90.0)}
        return closed

    def _spans(self, step: float) -> list[tuple[float, float, float]]:
        lon, lat = self.center
        lon_step = step / special.cosdg(max(abs(lat) - self.radius, 0))
        if abs(lat) + self.radius < 90:
            half = math.degrees(math.asin(special.sindg(self.radius) / special.cosdg(lat)))
            return [(lon, half, lon_step), (lat, self.radius, step)]
        low, high = max(lat - self.radius, -90), min(lat + self.radius, 90)
        half = (high - low) / 2
        around = 2 * math.ceil(180 / lon_step) + 1
        return [
            (180.0, 180 - 180 / around, 360 / around),
            ((low + high) / 2, half, half / math.ceil(half / step)),
        ]
