"""The radial profile of a source: a Gaussian, or any function of the distance over the width.

A source of the width w at theta has the density

    g(x) = f(|x - theta| / w) / mass,

where the profile f has a peak of 1, and `mass` is its integral over the region. For a Gaussian this
is the source of Algeri and van Dyk, equation (1). Distances that are called d are in widths.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tohm.geometry.regions import Disc, Pair, Region
from tohm.models.mixture.profiles import CENTRE, KNOTS, has_jump, profile_name, tabulate

#: Turning by this angle from each point to the next spreads any number of them evenly.
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
#: The share of the score's variance that the wings beyond the `core` may carry. Leaving them out
#: changes a standardised score by about the root of this, 0.002.
_WING_SHARE = 4e-6
#: Below this share of its peak a profile has ended, as it is lost in the peak's rounding.
_NEGLIGIBLE = 1e-18
#: The least square of a profile's scale, over the integral of the profile's square. A jump makes
#: the field rough at every scale; this gives a flat disc a scale of a quarter of its radius.
_LEAST_SQUARED_SCALE = 0.02
#: The entries of the compiled loops' table. At 64 kB, it stays in the processor's cache.
_TABLE_SIZE = 8192
#: The rings over which a tabulated profile is integrated. More are more exact, and slower.
_RINGS = 1024
#: The sources whose rings are held in memory at once.
_SOURCES_AT_ONCE = 64
#: A ring whose share inside the region is this close to 1 is wholly inside.
_ROUNDING = 1e-12
#: Keeps the law of a spiral's points positive where the profile is zero.
_LEAST_SPIRAL_DENSITY = 1e-100


class Spiral(NamedTuple):
    """Points around a source, the relative `area` that each stands for, and the `profile` there."""

    x: np.ndarray
    y: np.ndarray
    area: np.ndarray
    profile: np.ndarray


class SignalShape(ABC):
    """A profile f(d)."""

    name: str
    is_gaussian: bool
    #: The width of the Gaussian whose field is as smooth.
    scale: float
    #: The distance at which the profile ends.
    reach: float
    jumps: bool
    #: The integrals over the plane of the profile's first four powers.
    moments: np.ndarray

    @property
    @abstractmethod
    def core(self) -> "SignalShape":
        """The part of the profile that a scan visits. Long wings cost much and tell little."""

    @property
    @abstractmethod
    def table(self) -> np.ndarray:
        """For the compiled loops, values at equal steps from 0 to `reach`; none for a Gaussian."""

    @abstractmethod
    def __call__(self, d: np.ndarray) -> np.ndarray:
        """The profile at d widths from the source."""

    @abstractmethod
    def mass(self, region: Region, x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
        """The integral over the region, for a source at each point."""

    @abstractmethod
    def draw_distances(
        self, width: float, furthest: float, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The distances of `n` events in the plane. Those beyond `furthest` may be left out."""

    @abstractmethod
    def _spiral_rings(self, levels: np.ndarray, furthest: float) -> Pair:
        """The d at some quantiles of the law f**(2/3), and the relative area of each: f**(-2/3).

        That law is wider than the profile's own, so that the wings get points too.
        """

    def spiral(
        self, region: Region, x: np.ndarray | float, y: np.ndarray | float, width: float, count: int
    ) -> Spiral:
        """A quadrature of `count` points around one source, or around each of a column of them."""
        levels = (np.arange(count) + 0.5) / count
        d, area = self._spiral_rings(levels, region.diameter / width)
        node_x, node_y = region.move(x, y, width * d, _GOLDEN_ANGLE * np.arange(count))
        return Spiral(node_x, node_y, area * region.ring_factor(width * d), self(d))


class GaussianShape(SignalShape):
    """``exp(-d**2 / 2)``."""

    name = "Gaussian"
    is_gaussian = True
    scale = 1.0
    reach = 9.0  # where it is 3e-18
    jumps = False
    moments = 2 * math.pi / np.arange(1, 5)

    @property
    def core(self) -> SignalShape:
        return self

    @property
    def table(self) -> np.ndarray:
        return np.empty(0)

    def __call__(self, d: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * d * d)

    def mass(self, region: Region, x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
        return region.gaussian_mass(x, y, width)

    def draw_distances(
        self, width: float, furthest: float, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.rayleigh(width, n)

    def _spiral_rings(self, levels: np.ndarray, furthest: float) -> Pair:
        # f**(2/3) is exp(-d**2 / 3), which is also that law's chance of a distance beyond d.
        return np.sqrt(-3 * np.log(levels)), 1 / levels


GAUSSIAN = GaussianShape()


def _integral_within(values: np.ndarray) -> np.ndarray:
    """The integral of a radial function over the disc out to each knot, by trapezoids."""
    half_ring = np.pi * KNOTS * values
    return np.append(0, np.cumsum((half_ring[1:] + half_ring[:-1]) * np.diff(KNOTS)))


def _scale_of(values: np.ndarray) -> float:
    """The root of the integral of f**2 over that of its squared gradient: 1 for the Gaussian."""
    square = _integral_within(values**2)[-1]
    squared_gradient = (np.pi * np.diff(values) ** 2 / np.diff(KNOTS)) @ (KNOTS[1:] + KNOTS[:-1])
    return math.sqrt(square * max(1 / squared_gradient, _LEAST_SQUARED_SCALE))


class TabulatedShape(SignalShape):
    """A user's profile, by its `values` at the `KNOTS`. Replicates run none of the user's code."""

    is_gaussian = False

    def __init__(self, values: np.ndarray, *, name: str, scale: float) -> None:
        self.values = values
        self.name = name
        self.scale = scale
        self.jumps = has_jump(values)
        #: The flux within each knot.
        self.flux = _integral_within(values)
        last_lit = np.flatnonzero(values > _NEGLIGIBLE)[-1]
        self.reach = KNOTS[min(last_lit + 1, len(KNOTS) - 1)]
        self.moments = np.array([_integral_within(values**power)[-1] for power in range(1, 5)])

    @cached_property
    def core(self) -> SignalShape:
        variance = _integral_within(self.values**2)
        in_core = variance <= (1 - _WING_SHARE) * variance[-1]
        return TabulatedShape(self.values * in_core, name=self.name, scale=self.scale)

    @cached_property
    def table(self) -> np.ndarray:
        return self(np.linspace(0, self.reach, _TABLE_SIZE))

    def __call__(self, d: np.ndarray) -> np.ndarray:
        # The knots are evenly spaced in this function of d, which spares a search among them.
        position = np.arcsinh(d / CENTRE) / np.arcsinh(KNOTS[1] / CENTRE)
        below = np.minimum(position, len(KNOTS) - 2).astype(np.intp)
        fraction = np.minimum(position - below, 1)
        return self.values[below] * (1 - fraction) + self.values[below + 1] * fraction

    def _ring_edges(self, furthest: float) -> np.ndarray:
        """Values of d out to the profile's end or to `furthest`: closest at the centre."""
        end = math.asinh(2 * min(self.reach, furthest) / self.scale)
        return self.scale / 2 * np.sinh(np.linspace(0, end, _RINGS + 1))

    def mass(self, region: Region, x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
        """Sum the flux of each ring, times the share of the ring that is inside the region."""
        edges = self._ring_edges(region.diameter / width)
        radii = width * (edges[1:] + edges[:-1]) / 2
        flat_flux = width**2 * np.diff(np.interp(edges, KNOTS, self.flux))
        ring_flux = flat_flux * region.ring_factor(radii)

        if isinstance(region, Disc) and len(x) > 2 * _RINGS:
            # Only the depth below the rim matters, so a table of depths serves many sources.
            depths = np.minimum(width * edges, region.radius)
            table_x, table_y = region.move(*region.center, region.radius - depths, np.zeros(1))
            masses = region.ring_share(table_x, table_y, radii) @ ring_flux
            return np.interp(region.radius - region.distance(x, y), depths, masses)

        mass = np.full(len(x), ring_flux.sum())
        outermost_share = region.ring_share(x, y, radii[-1:])[:, 0]
        cut_off = np.flatnonzero(outermost_share < 1 - _ROUNDING)
        for first in range(0, len(cut_off), _SOURCES_AT_ONCE):
            rows = cut_off[first : first + _SOURCES_AT_ONCE]
            mass[rows] = region.ring_share(x[rows], y[rows], radii) @ ring_flux
        return mass

    def draw_distances(
        self, width: float, furthest: float, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        reachable_flux = np.interp(furthest / width, KNOTS, self.flux)
        return width * np.interp(reachable_flux * rng.random(n), self.flux, KNOTS)

    def _spiral_rings(self, levels: np.ndarray, furthest: float) -> Pair:
        edges = self._ring_edges(furthest)
        density = self((edges[1:] + edges[:-1]) / 2) ** (2 / 3) + _LEAST_SPIRAL_DENSITY
        cumulative = np.append(0, np.cumsum(density * np.diff(edges**2)))
        targets = levels * cumulative[-1]
        ring = np.searchsorted(cumulative, targets) - 1
        return np.sqrt(np.interp(targets, cumulative, edges**2)), 1 / density[ring]


def as_profile(profile: object) -> SignalShape:
    """Read a user's `profile`."""
    if profile is None:
        return GAUSSIAN
    if hasattr(profile, "rvs"):
        raise ValueError(
            "a SciPy distribution is a profile for a bump. For a source, give the brightness per "
            "unit area as a function of the distance over the width, or King(gamma)"
        )
    if not callable(profile):
        raise ValueError(f"profile must be King(gamma) or a function, not {profile!r}")
    values = tabulate(profile, KNOTS)
    return TabulatedShape(values, name=profile_name(profile), scale=_scale_of(values))
