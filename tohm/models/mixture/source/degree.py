"""Choose the degree of a map's background: put it in cells, and apply `mixture.degree`.

A source may be far narrower than a cell. How a bright one divides its events among the cells then
depends on its exact place, which no lattice of candidates would come near. So each cell offers one
candidate, at the median of its events: where a source outshines the background, that is the source.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from tohm.geometry.regions import Pair
from tohm.models.mixture.cell_fit import CellCounts, CellEffects
from tohm.models.mixture.degree import choose_degree
from tohm.models.mixture.source.background import KnownBackground
from tohm.models.mixture.source.checks import cells_for, nodes_for_source
from tohm.models.mixture.source.floats import TINY
from tohm.models.mixture.source.profile import SignalShape
from tohm.models.mixture.source.quadrature import NODES_PER_CELL
from tohm.models.mixture.source.shapes import profile_rows

#: The fewest rings of cells. They give 128 cells, more than the terms of the highest degree.
_FEWEST_RINGS = 8
#: The nodes of each candidate in the table, which only has to say which is the most promising.
_TABLE_NODES = 256
#: A move of 1 changes the log of a scanned width by this, which alters a source about as much as a
#: shift by half its width.
_LOG_WIDTH_MOVE = 0.3


def degree_of_map(
    known: KnownBackground, profile: SignalShape, widths: np.ndarray, data: Pair
) -> int:
    """The degree for some events, among which sources of these `widths` are sought."""
    cells = _LiveCells(known, n=len(data[0]))
    event_cells = cells.number_of(*data)
    counts = np.bincount(event_cells, minlength=cells.size + 1)[:-1].astype(float)
    sources = _SourcesInCells(cells, profile, widths, data, event_cells, counts)
    cell_counts = CellCounts(
        counts=counts,
        nodes=np.array(known.region.scaled(cells.x, cells.y)),
        weights=cells.weights,
        first_nodes=NODES_PER_CELL * np.arange(cells.size),
    )
    effects = CellEffects(table=sources.table, moved=sources.moved, n_moves=sources.n_moves)
    return choose_degree(cell_counts, effects, "greater")


class _LiveCells:
    """The cells in which events can occur, with the nodes `x` and `y` and their `weights`."""

    def __init__(self, known: KnownBackground, n: int) -> None:
        self.known = known
        self._all = cells_for(known.region, n, fewest_rings=_FEWEST_RINGS)
        nodes = known.cell_nodes(self._all)
        live = nodes.weights.sum(axis=1) > 0
        self.size = int(live.sum())
        self._numbers = np.where(live, np.cumsum(live) - 1, self.size)
        self.x = nodes.x[live].ravel()
        self.y = nodes.y[live].ravel()
        self.weights = nodes.weights[live].ravel()

    def number_of(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The cell of each point. All the other cells have the number `size`."""
        return self._numbers[self._all.cell_of(x, y)]


class _SourcesInCells:
    """The candidates, and the share of each that falls in each cell."""

    def __init__(
        self,
        cells: _LiveCells,
        profile: SignalShape,
        widths: np.ndarray,
        data: Pair,
        event_cells: np.ndarray,
        counts: np.ndarray,
    ) -> None:
        self._cells = cells
        self._region = cells.known.region
        self._profile = profile
        self.n_moves = 3 if len(widths) > 1 else 2

        x, y = data
        central = self._central_events(data, event_cells)
        by_width = [self._spaced_out(data, central, width) for width in widths]
        chosen = np.concatenate(by_width)
        self._x = x[chosen]
        self._y = y[chosen]
        self._width = np.repeat(widths, [len(events) for events in by_width])
        tables = [self._table(x[each], y[each], width) for each, width in zip(by_width, widths)]
        self.table = sparse.csr_array(sparse.vstack(tables))

        #: The events of each candidate if it had all those around it, by least squares.
        self._most_events = (self.table @ counts) / (self.table.power(2).sum(axis=1) + TINY)
        self._nodes: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def _central_events(self, data: Pair, event_cells: np.ndarray) -> np.ndarray:
        """The event nearest the median of each cell, from the fullest cell to the emptiest."""
        places = pd.DataFrame(np.transpose(self._region.scaled(*data)))
        offsets = places - places.groupby(event_cells).transform("median")
        by_cell = offsets.abs().sum(axis=1).groupby(event_cells)
        fullest_first = np.argsort(-by_cell.size().to_numpy(), kind="stable")
        return by_cell.idxmin().to_numpy()[fullest_first]

    def _spaced_out(self, data: Pair, events: np.ndarray, width: float) -> np.ndarray:
        """The first of some `events` in each square as wide as a source, as the rest add little."""
        x, y = data
        squares = np.floor(self._region.embed(x[events], y[events]) / (width * self._profile.scale))
        return events[np.unique(squares, axis=1, return_index=True)[1]]

    def _table(self, x: np.ndarray, y: np.ndarray, width: float) -> sparse.csr_array:
        known = self._cells.known
        nodes = known.source_nodes(self._profile, x[:, None], y[:, None], width, _TABLE_NODES)
        rows = np.repeat(np.arange(len(x)), _TABLE_NODES)
        columns = self._cells.number_of(nodes.x.ravel(), nodes.y.ravel())
        shape = (len(x), self._cells.size + 1)
        return sparse.csr_array((nodes.weights.ravel(), (rows, columns)), shape=shape)[:, :-1]

    def _nodes_of(self, candidate: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Cartesian coordinates, the areas and the cells of a quadrature around a candidate.

        The nodes stay where they are as it moves, so that its shares change smoothly.
        """
        if candidate not in self._nodes:
            spiral = self._profile.spiral(
                self._region,
                self._x[candidate],
                self._y[candidate],
                self._width[candidate],
                count=nodes_for_source(self._most_events[candidate]),
            )
            observable = self._cells.known.observable(spiral.x, spiral.y)
            x = spiral.x[observable]
            y = spiral.y[observable]
            xyz = self._region.embed(x, y)
            self._nodes[candidate] = (xyz, spiral.area[observable], self._cells.number_of(x, y))
        return self._nodes[candidate]

    def moved(self, candidates: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The shares of some candidates, after a row of moves east, north and in width for each."""
        east = moves[:, 0]
        north = moves[:, 1]
        widths = self._width[candidates]
        distance = widths * self._profile.scale * np.hypot(east, north)
        bearing = np.arctan2(east, north)
        x, y = self._region.move(self._x[candidates], self._y[candidates], distance, bearing)
        centres = self._region.embed(x, y)
        if moves.shape[1] > 2:
            widths = widths * np.exp(_LOG_WIDTH_MOVE * moves[:, 2])

        shares = np.empty((len(candidates), self._cells.size + 1))
        for candidate in np.unique(candidates):
            rows = np.flatnonzero(candidates == candidate)
            xyz, areas, node_cells = self._nodes_of(candidate)
            profiles = profile_rows(
                self._profile, centres[:, rows], widths[rows], xyz, self._region.sphere
            )
            for row, masses in zip(rows, profiles * areas):
                shares[row] = np.bincount(node_cells, masses, minlength=shares.shape[1])
        return shares[:, :-1] / (shares.sum(axis=1, keepdims=True) + TINY)
