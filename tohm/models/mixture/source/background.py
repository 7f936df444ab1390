"""The known shape of the background, which also says where events can be observed.

Where that shape is zero, in a *gap*, nothing is observed. A source is cut off there as it is at the
region's edge, so the integrals and the draws of a source are here too.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from tohm.geometry.regions import Pair, Region
from tohm.models.mixture.source.floats import TINY
from tohm.models.mixture.source.profile import GAUSSIAN, SignalShape
from tohm.models.mixture.source.quadrature import Nodes, RegionCells, product_rule
from tohm.models.mixture.source.rejection import collect


class KnownBackground(ABC):
    """A density over a region that has nothing to fit."""

    #: Its name in the summary.
    description: str
    #: Whether it is zero in a part of the region.
    has_gaps: bool = False
    #: Whether it was given as pixels, which may hold noise of their own.
    is_map: bool = False

    def __init__(self, region: Region) -> None:
        self.region = region

    @abstractmethod
    def density(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The normalised density at points of the region."""

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Pair:
        """Simulate `n` events."""

    @abstractmethod
    def rule(self, order: int) -> Nodes:
        """A quadrature for the means of smooth functions. A higher `order` is more exact."""

    @abstractmethod
    def cell_nodes(self, cells: RegionCells) -> Nodes:
        """A quadrature with a row of nodes for each cell."""

    @abstractmethod
    def source_mass(
        self, profile: SignalShape, x: np.ndarray, y: np.ndarray, width: float
    ) -> np.ndarray:
        """The integral of each source's profile over the places where events can occur."""

    def observable(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Whether an event can occur at each point."""
        observable = self.region.contains(x, y)
        # A user's function is not called outside the region, where it need not be defined.
        observable[observable] = self.density(x[observable], y[observable]) > 0
        return observable

    def source_nodes(
        self,
        profile: SignalShape,
        x: np.ndarray | float,
        y: np.ndarray | float,
        width: float,
        count: int,
    ) -> Nodes:
        """A quadrature of the events of one source, or a row for each of a column of sources."""
        spiral = profile.spiral(self.region, x, y, width, count)
        weights = spiral.area * spiral.profile * self.observable(spiral.x, spiral.y)
        total = np.maximum(weights.sum(axis=-1, keepdims=True), TINY)
        return Nodes(spiral.x, spiral.y, weights / total)

    def draw_source(
        self,
        x: float,
        y: float,
        width: float,
        n: int,
        rng: np.random.Generator,
        profile: SignalShape = GAUSSIAN,
    ) -> Pair:
        """Simulate `n` events of a source."""
        region = self.region

        def propose(count: int) -> Pair:
            distance = profile.draw_distances(width, region.diameter, count, rng)
            bearing = rng.uniform(0, 2 * math.pi, count)
            event_x, event_y = region.move(x, y, distance, bearing)
            # The distances are drawn for the plane, and a ring on a sphere is shorter.
            survives = rng.random(count) <= region.ring_factor(distance)
            accepted = survives & self.observable(event_x, event_y)
            return event_x[accepted], event_y[accepted]

        return collect(n, propose)


class Uniform(KnownBackground):
    """The same density everywhere in the region."""

    description = "uniform"

    def density(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.full(len(x), 1 / self.region.area)

    def draw(self, n: int, rng: np.random.Generator) -> Pair:
        return self.region.from_unit(rng.random(n), rng.random(n))

    def rule(self, order: int) -> Nodes:
        return product_rule(self.region, self.density, order)

    def cell_nodes(self, cells: RegionCells) -> Nodes:
        return cells.uniform_nodes()

    def source_mass(
        self, profile: SignalShape, x: np.ndarray, y: np.ndarray, width: float
    ) -> np.ndarray:
        return profile.mass(self.region, x, y, width)
