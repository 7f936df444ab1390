"""The radial profile of a source: a Gaussian, or any function of the distance over the width."""

import copy
import math
from typing import Any

import numpy as np

from tohm.geometry.regions import Disc, Pair, Region
from tohm.models.mixture.profiles import CENTRE, KNOTS, has_jump, profile_name, tabulate

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_RINGS = 1024
#: The share of the score's variance that the wings beyond the `core` may carry.
_WINGS = 4e-6


class Gaussian:
    """``exp(-d**2 / 2)``, at d widths from the source."""

    name = "Gaussian"
    #: The width of the Gaussian whose field is as smooth, and the distance where the profile ends.
    scale, reach = 1.0, 9.0
    #: For the solver, values at equal steps from 0 to `reach`. It knows the Gaussian itself.
    table = np.empty(0)
    jumps = False
    #: The integrals over the plane of the profile's first four powers.
    moments = 2 * math.pi / np.arange(1, 5)

    @property
    def core(self) -> "Gaussian":
        """The part of the profile that a scan visits."""
        return self

    def __call__(self, d: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * d * d)

    def mass(self, region: Region, x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
        """The integral over the region, for a source at each point."""
        return region.gaussian_mass(x, y, width)

    def distances(self, width: float, far: float, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draw distances in the plane. Those beyond `far` may be left out."""
        return rng.rayleigh(width, n)

    def _rings(self, level: np.ndarray, far: float) -> Pair:
        """Distances at some levels of a wider law, and the area that each stands for."""
        return np.sqrt(-3 * np.log(level)), 1 / level

    def spiral(
        self, region: Region, x: Any, y: Any, width: float, count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A quadrature around each source: its points, their relative areas and the profile."""
        d, area = self._rings((np.arange(count) + 0.5) / count, region.diameter / width)
        u, v = region.move(x, y, width * d, _GOLDEN_ANGLE * np.arange(count))
        return u, v, area * region.ring_factor(width * d), self(d)


GAUSSIAN = Gaussian()


class Tabulated(Gaussian):
    """A user's profile. It is called once, so replicates run none of the user's code."""

    def __init__(self, function: Any) -> None:
        self.name = profile_name(function)
        self._adopt(tabulate(function, KNOTS))
        self.jumps = has_jump(self.values)
        squares = self._cumulative(self.values**2)
        steepness = np.pi * np.diff(self.values) ** 2 / np.diff(KNOTS) @ (KNOTS[1:] + KNOTS[:-1])
        # A jump makes the field rough at every scale, so the profile's extent sets a floor.
        self.scale = math.sqrt(squares[-1] * max(1 / steepness, 0.02))
        self._core = core = copy.copy(self)
        core._adopt(self.values * (squares <= (1 - _WINGS) * squares[-1]))
        core.table, core._core = core(np.linspace(0, core.reach, 8192)), core

    @staticmethod
    def _cumulative(values: np.ndarray) -> np.ndarray:
        ring = np.pi * KNOTS * values
        return np.append(0, np.cumsum((ring[1:] + ring[:-1]) * np.diff(KNOTS)))

    def _adopt(self, values: np.ndarray) -> None:
        self.values, self.within = values, self._cumulative(values)
        self.reach = KNOTS[min(np.flatnonzero(values > 1e-18)[-1] + 1, len(KNOTS) - 1)]
        self.moments = np.array([self._cumulative(values**k)[-1] for k in range(1, 5)])

    @property
    def core(self) -> "Tabulated":
        return self._core

    def __call__(self, d: np.ndarray) -> np.ndarray:
        # The knots are evenly spaced in this, which spares a search among them.
        at = np.arcsinh(d / CENTRE) / np.arcsinh(KNOTS[1] / CENTRE)
        below = np.minimum(at, len(KNOTS) - 2).astype(np.intp)
        share = np.minimum(at - below, 1)
        return self.values[below] * (1 - share) + self.values[below + 1] * share

    def _mesh(self, far: float) -> np.ndarray:
        end = math.asinh(2 * min(self.reach, far) / self.scale)
        return self.scale / 2 * np.sinh(np.linspace(0, end, _RINGS + 1))

    def mass(self, region: Region, x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
        edges = self._mesh(region.diameter / width)
        radii = width * (edges[1:] + edges[:-1]) / 2
        rings = width**2 * np.diff(np.interp(edges, KNOTS, self.within)) * region.ring_factor(radii)
        if isinstance(region, Disc) and len(x) > 2 * _RINGS:  # only the offset matters
            depth = np.minimum(width * edges, region.radius)
            at = region.move(*region.center, region.radius - depth, np.zeros(1))
            known = region.ring_share(at[0] + 0 * depth, at[1], radii) @ rings
            return np.interp(region.radius - region.distance(x, y), depth, known)
        mass = np.full(len(x), rings.sum())
        cut = np.flatnonzero(region.ring_share(x, y, radii[-1:])[:, 0] < 1 - 1e-12)
        for rows in np.split(cut, range(64, len(cut), 64)):
            mass[rows] = region.ring_share(x[rows], y[rows], radii) @ rings
        return mass

    def distances(self, width: float, far: float, n: int, rng: np.random.Generator) -> np.ndarray:
        top = np.interp(far / width, KNOTS, self.within)
        return width * np.interp(top * rng.random(n), self.within, KNOTS)

    def _rings(self, level: np.ndarray, far: float) -> Pair:
        edges = self._mesh(far)
        wider = self((edges[1:] + edges[:-1]) / 2) ** (2 / 3) + 1e-100
        levels = np.append(0, np.cumsum(wider * np.diff(edges**2)))
        ring = np.searchsorted(levels, level * levels[-1]) - 1
        return np.sqrt(np.interp(level * levels[-1], levels, edges**2)), 1 / wider[ring]


def as_profile(profile: Any) -> Gaussian:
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
    return Tabulated(profile)
