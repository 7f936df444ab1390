"""A known background that varies over the region, and may have steps and gaps."""

import numpy as np

from tohm.geometry.regions import Pair, Region
from tohm.models.mixture.source.background import KnownBackground
from tohm.models.mixture.source.floats import TINY
from tohm.models.mixture.source.profile import SignalShape
from tohm.models.mixture.source.quadrature import (
    MapFunction,
    Nodes,
    RegionCells,
    mean_over,
    on_unit_square,
    product_rule,
)
from tohm.models.mixture.source.rejection import ENVELOPE_CENTRES, Envelope

#: If Gauss's rule misses the density's integral by more than this, the density is not smooth.
_SMOOTH_ERROR = 1e-7
#: A coarse spiral finds the sources that touch a gap, so that only those pay for the fine one.
_COARSE_SPIRAL_POINTS = 128
FINE_SPIRAL_POINTS = 8192
#: The points of spirals that are held in memory at once: 4 MB for each array of them.
_MAX_SPIRAL_POINTS = 2**19


class Varying(KnownBackground):
    """A density proportional to a function of the coordinates."""

    def __init__(
        self, region: Region, function: MapFunction, description: str, *, is_map: bool = False
    ) -> None:
        super().__init__(region)
        self.function = function
        self.description = description
        self.is_map = is_map

        # One table of the function gives a first mean, shows its gaps, and makes its envelope.
        r = v = ENVELOPE_CENTRES
        values = on_unit_square(region, self._checked_function, r**2, v)
        rough_mean = 2 * r @ values.mean(axis=1) / len(r)
        self.integral = region.area * mean_over(region, self._checked_function, rough_mean)
        if self.integral == 0:
            raise ValueError("the background is zero all over the region")
        densities = values / self.integral
        self.has_gaps = bool((densities == 0).any())
        self.envelope = Envelope(region, densities)

    def _checked_function(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        # A user's function gets copies, which it is free to overwrite.
        values = self.function(x.copy(), y.copy())
        if values.shape not in ((), x.shape):
            raise ValueError("the background function must return one value for each point")
        if not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError("the background must be finite and non-negative all over the region")
        return np.broadcast_to(values, x.shape)

    def density(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._checked_function(x, y) / self.integral

    def draw(self, n: int, rng: np.random.Generator) -> Pair:
        return self.envelope.draw(self.density, n, rng)

    def rule(self, order: int) -> Nodes:
        nodes = product_rule(self.region, self.density, order)
        if self.has_gaps or abs(nodes.weights.sum() - 1) > _SMOOTH_ERROR:
            nodes = self.cell_nodes(RegionCells(self.region, rings=order))
        return nodes.positive()

    def cell_nodes(self, cells: RegionCells) -> Nodes:
        return cells.matched_nodes(self.density)

    def source_mass(
        self, profile: SignalShape, x: np.ndarray, y: np.ndarray, width: float
    ) -> np.ndarray:
        share = np.ones(len(x))
        if self.has_gaps:
            touches = self._share_outside_gaps(profile, x, y, width, _COARSE_SPIRAL_POINTS) < 1
            share[touches] = self._share_outside_gaps(
                profile, x[touches], y[touches], width, FINE_SPIRAL_POINTS
            )
        return share * profile.mass(self.region, x, y, width)

    def _share_outside_gaps(
        self, profile: SignalShape, x: np.ndarray, y: np.ndarray, width: float, count: int
    ) -> np.ndarray:
        """The share of each source's mass in the region that misses the gaps, on a spiral."""
        share = np.empty(len(x))
        at_once = _MAX_SPIRAL_POINTS // count
        for first in range(0, len(x), at_once):
            rows = slice(first, first + at_once)
            spiral = profile.spiral(self.region, x[rows, None], y[rows, None], width, count)
            weights = spiral.area * spiral.profile
            inside = self.region.contains(spiral.x, spiral.y)
            in_gap = inside & ~self.observable(spiral.x, spiral.y)
            share[rows] = 1 - (in_gap @ weights) / np.maximum(inside @ weights, TINY)
        return share
