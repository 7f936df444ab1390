"""The bump hunt in unbinned events."""

import math

import numpy as np

from tohm.geometry.grid import Grid
from tohm.models.mixture.bump.condense import condense
from tohm.models.mixture.bump.null import Null
from tohm.models.mixture.bump.problem import BumpProblem
from tohm.models.mixture.bump.search import BumpSearch
from tohm.models.mixture.cells import Intervals
from tohm.models.mixture.search import GridPoints
from tohm.numerics.quadrature import mesh

#: The cells in one scale of the narrowest bump, and their least and greatest number across the
#: support. More would make the tilts and the limit finer, at a cost in proportion.
_CELLS_PER_SCALE = 3
_FEWEST_CELLS = 128
_MOST_CELLS = 4096
#: Replicates follow the null's density in so many flat steps across each cell.
_STEPS_PER_CELL = 16
#: Events are condensed in so many parts of each cell: about 18 or more to a scale of the bump.
_CONDENSING_PARTS = 6
#: Condensing leaves two values in a part, and has its own cost. It needs so many events in each.
_EVENTS_WORTH_CONDENSING = 6


class EventSearch(BumpSearch):
    """A data set is an array of events."""

    def __init__(self, problem: BumpProblem, grid: Grid) -> None:
        super().__init__(problem, grid)
        spectrum = problem.spectrum
        self.data = spectrum.data
        self.n = spectrum.total
        self.cost = self.replicate_cost()

        narrowest = self.width.min() * problem.scale
        cells_wanted = _CELLS_PER_SCALE * (spectrum.high - spectrum.low) / narrowest
        edges = _cell_edges(self.null, cells_wanted)
        self.cells = _null_cells(self.null, edges)

        # Where there are fewer cells than were wanted, each needs more parts.
        parts = _subdivided(edges, _CONDENSING_PARTS * math.ceil(cells_wanted / _MOST_CELLS))
        crowded = len(self.data) > _EVENTS_WORTH_CONDENSING * len(parts)
        #: The edges between which events are condensed, if that is both a gain and accurate.
        self._condensing_edges = parts if crowded and self.null.bumps.shape.smooth else None

    def sample(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._condensing_edges is None:
            return super().sample(data)
        return condense(data, self._condensing_edges)

    def log_signal(self, y: np.ndarray, points: GridPoints) -> np.ndarray:
        return self.null.bumps.log_density(y, self.placements(points))


def _cell_edges(null: Null, cells_wanted: float) -> np.ndarray:
    """Edges that resolve the bumps that are sought, the background, and the bumps that it holds."""
    low = null.spectrum.low
    high = null.spectrum.high
    count = int(np.clip(cells_wanted, _FEWEST_CELLS, _MOST_CELLS))
    edges = np.union1d(mesh(low, high, count), null.background.rule.pieces)
    for bump in null.held:
        edges = np.union1d(edges, np.clip(null.places_around(bump), low, high))
    return edges


def _null_cells(null: Null, edges: np.ndarray) -> Intervals:
    """The fitted null's cells between some edges, without those in which nothing can occur."""
    x = _subdivided(edges, _STEPS_PER_CELL)
    cdf = np.append(0, np.cumsum(null.masses_between(x, null.fitted)))
    cdf /= cdf[-1]
    levels = np.unique(cdf[::_STEPS_PER_CELL])
    return Intervals(levels, quantile=lambda level: np.interp(level, cdf, x))


def _subdivided(edges: np.ndarray, parts: int) -> np.ndarray:
    """Cut each interval between edges into equal parts."""
    positions = np.arange(parts * (len(edges) - 1) + 1) / parts
    return np.interp(positions, np.arange(len(edges)), edges)
