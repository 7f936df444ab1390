"""A cap on the celestial sphere.

In these formulas angles are in radians, the sphere has the radius 1, and hav(t) = sin(t / 2)**2. A
cap of radius R has the area 4 pi hav(R).

Take a source at the distance d from the cap's centre, its *offset*. A circle of radius r about the
source crosses the boundary at the angle a on either side of the direction to the centre. By the law
of haversines,

    hav(R) = hav(r - d) + sin(r) sin(d) hav(a),

and the share of the circle that is inside is a / pi. The circle has the length 2 pi sin(r), so a
Gaussian of width s has the mass

    integral of exp(-r**2 / (2 s**2)) 2 pi sin(r) (a / pi) dr

inside the cap. That integral is taken numerically.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tohm import inputs
from tohm.geometry.grid import MIN_PERIODIC_POINTS, Grid
from tohm.geometry.regions.base import BOUNDARY_TOLERANCE, POLE, AxisSpan, Pair
from tohm.geometry.regions.disc import GAUSSIAN_REACH, Disc, share_of_circle

_DEGREES_PER_RADIAN = 180 / math.pi
#: A cap of this radius, in degrees, is the whole sky.
_MAX_RADIUS = 180
#: Keeps a denominator from being zero at the cap's centre. It changes no other value.
_TINY = 1e-300
#: Longitudes go all the way round if the gap that they leave is no longer than their longest step.
#: This factor allows for values that were rounded.
_SEAM_TOLERANCE = 1.001
#: The nodes in each part of the integral over r. They trade time for accuracy; the tests hold the
#: mass to 1 part in 10 million.
_RADIAL_NODES = 48


def _radial_rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1] for a function that behaves like a square root at the ends.

    It is the Gauss-Legendre rule in t, after the substitution (1 - cos(t)) / 2 for t in [0, pi],
    which makes such a function smooth.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_RADIAL_NODES)
    t = math.pi * (nodes + 1) / 2
    return (1 - np.cos(t)) / 2, weights * np.sin(t) * math.pi / 4


_NODES, _WEIGHTS = _radial_rule()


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

    # On a sphere of this radius, an arc of one degree has the length 1.
    sphere = _DEGREES_PER_RADIAN
    unit = inputs.DEGREES

    def __init__(self, center: tuple[float, float], radius: float) -> None:
        super().__init__(center, radius)
        latitude = abs(self.center[1])
        if latitude > POLE or self.radius > _MAX_RADIUS:
            raise ValueError("a SkyDisc needs a latitude in [-90, 90] and a radius of at most 180")
        # The aspect would be infinite at a pole, so it is taken at least one radius from there.
        highest_latitude = max(POLE - self.radius, 0)
        self.aspect = 1 / special.cosdg(min(latitude, highest_latitude))

    @property
    def _half_radius(self) -> float:
        """R / 2, in radians."""
        return math.radians(self.radius) / 2

    @property
    def area(self) -> float:
        return 4 * math.pi * (self.sphere * math.sin(self._half_radius)) ** 2

    def distance(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        east, north, up = self.embed(np.asarray(x), np.asarray(y))
        return np.degrees(np.arctan2(np.hypot(east, north), up))

    def _contains(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        # The rounding is that of longitudes, which run up to 360 however small the cap is.
        slack = 360 * BOUNDARY_TOLERANCE
        is_latitude = np.abs(y) <= POLE
        return (self.distance(x, y) <= self.radius + slack) & is_latitude

    def embed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Cartesian coordinates whose axes point east, north and up at the cap's centre."""
        centre_longitude, centre_latitude = self.center
        longitude = np.radians(np.subtract(x, centre_longitude))
        latitude = np.radians(y)

        # `polar` points to the north pole, and `equatorial` to the equator at the cap's longitude.
        cos_latitude = np.cos(latitude)
        east = cos_latitude * np.sin(longitude)
        equatorial = cos_latitude * np.cos(longitude)
        polar = np.sin(latitude)

        # Turning about the east axis by the centre's latitude brings the centre to the top.
        sin_centre = special.sindg(centre_latitude)
        cos_centre = special.cosdg(centre_latitude)
        north = cos_centre * polar - sin_centre * equatorial
        up = sin_centre * polar + cos_centre * equatorial
        return self.sphere * np.stack([east, north, up])

    def move(
        self,
        x: float | np.ndarray,
        y: float | np.ndarray,
        distance: np.ndarray,
        bearing: np.ndarray,
    ) -> Pair:
        # The destination, along axes that point east, north and up at the start.
        arc = np.radians(distance)
        sin_arc = np.sin(arc)
        east = sin_arc * np.sin(bearing)
        north = sin_arc * np.cos(bearing)
        up = np.cos(arc)

        # This is the turn of `embed` in reverse, by the latitude of the start.
        sin_start = special.sindg(y)
        cos_start = special.cosdg(y)
        equatorial = cos_start * up - sin_start * north
        polar = sin_start * up + cos_start * north

        longitude = (x + np.degrees(np.arctan2(east, equatorial))) % 360
        latitude = np.degrees(np.arctan2(polar, np.sqrt(east**2 + equatorial**2)))
        return longitude, latitude

    def _radius_enclosing(self, share: np.ndarray) -> np.ndarray:
        # The share of the area within r of the centre is hav(r) / hav(R).
        arc = 2 * np.arcsin(np.sqrt(share) * math.sin(self._half_radius))
        return np.degrees(arc)

    def _share_within(self, squared_distance: np.ndarray) -> np.ndarray:
        half_arc = self._half_radius * np.sqrt(squared_distance)
        return (np.sin(half_arc) / math.sin(self._half_radius)) ** 2

    def scaled(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """The azimuthal equidistant projection, which keeps distances from the centre."""
        east, north, up = self.embed(x, y)
        from_axis = np.sqrt(east**2 + north**2) + _TINY
        distance = np.degrees(np.arctan2(from_axis, up))
        stretch = distance / from_axis / self.radius
        return east * stretch, north * stretch

    def _ring_share_at(self, offsets: np.ndarray, radii: np.ndarray) -> np.ndarray:
        d = np.radians(offsets)
        r = np.radians(radii)
        numerator = math.sin(self._half_radius) ** 2 - np.sin((r - d) / 2) ** 2
        haversine = numerator / np.maximum(np.sin(r) * np.sin(d), _TINY)
        return share_of_circle(haversine)

    def _gaussian_mass_at(self, offsets: np.ndarray, width: float) -> np.ndarray:
        """Sum circles around the source, each weighted by the share of it inside the cap."""
        s = width / self.sphere
        cap_radius = math.radians(self.radius)
        d = np.radians(offsets)[:, None]

        # The share has a square-root kink at each radius where the circle touches the boundary, so
        # the integral is taken in three parts. The far side may be nearer the other way round.
        reach = min(GAUSSIAN_REACH * s, math.pi)
        to_near_side = np.abs(cap_radius - d)
        to_far_side = np.minimum(cap_radius + d, 2 * math.pi - cap_radius - d)
        ends = [
            np.zeros_like(d),
            np.minimum(to_near_side, reach),
            np.minimum(to_far_side, reach),
            np.full_like(d, reach),
        ]

        mass = np.zeros(len(offsets))
        for low, high in itertools.pairwise(ends):
            r = low + (high - low) * _NODES
            weights = (high - low) * _WEIGHTS
            share = self._ring_share_at(offsets[:, None], np.degrees(r))
            length_inside = 2 * math.pi * share * np.sin(r)
            gaussian = np.exp(-0.5 * (r / s) ** 2)
            mass += (weights * length_inside * gaussian).sum(axis=1)
        return mass * self.sphere**2  # in square degrees

    def _covering_axes(self, step: float) -> tuple[AxisSpan, AxisSpan]:
        longitude, latitude = self.center
        # A degree of longitude is longest at the cap's latitude that is nearest the equator.
        lowest_latitude = max(abs(latitude) - self.radius, 0)
        longitude_step = step / special.cosdg(lowest_latitude)

        reaches_pole = abs(latitude) + self.radius >= POLE
        if not reaches_pole:
            # The meridians that touch the cap are this far from the one through its centre.
            sine = special.sindg(self.radius) / special.cosdg(latitude)
            half_range = math.degrees(math.asin(sine))
            longitudes = AxisSpan(centre=longitude, half_range=half_range, step=longitude_step)
            latitudes = AxisSpan(centre=latitude, half_range=self.radius, step=step)
            return longitudes, latitudes

        # The longitudes go all the way round, and stop half a step short of 0 and of 360.
        n_longitudes = 2 * math.ceil(180 / longitude_step) + 1
        half_step = 180 / n_longitudes
        longitudes = AxisSpan(centre=180.0, half_range=180 - half_step, step=2 * half_step)
        south = max(latitude - self.radius, -POLE)
        north = min(latitude + self.radius, POLE)
        return longitudes, AxisSpan.between(south, north, max_step=step)

    def close_seams(self, grid: Grid, names: Sequence[str]) -> Grid:
        """If the longitudes go all the way round, make them periodic and close the poles."""
        longitude_name = names[0]
        if not _goes_all_round(grid.values[longitude_name]):
            return grid
        periodic = list(dict.fromkeys([*grid.periodic, longitude_name]))  # without repeats
        closed = grid.regrid({}, periodic)
        latitude_name = names[1]
        closed.poles = {latitude_name: (-POLE, POLE)}
        return closed


def _goes_all_round(longitudes: np.ndarray) -> bool:
    """Whether the gap from the last longitude round to the first is just one more step."""
    if len(longitudes) < MIN_PERIODIC_POINTS:
        return False
    rising = np.sort(longitudes)
    gap = rising[0] + 360 - rising[-1]
    longest_step = np.diff(rising).max()
    return bool(0 < gap < _SEAM_TOLERANCE * longest_step)
