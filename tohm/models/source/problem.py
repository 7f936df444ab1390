"""A search for a source, read and checked, and its sources on a grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.regions import Pair
from tohm.models.source import solver
from tohm.models.source.background import Uniform


@dataclass(frozen=True, eq=False)
class SourceProblem:
    """The events, their null density over its region, and the widths of the source."""

    data: Pair
    axes: tuple[str, str]
    background: Uniform
    widths: np.ndarray
    sim_size: int | None
    index: pd.Index | None
    n_dropped: int


@dataclass(frozen=True, eq=False)
class Candidates:
    """A source at each of some points, among `n` events of a background."""

    background: Uniform
    x: np.ndarray
    y: np.ndarray
    sources: solver.Sources
    n: int

    def visit(self, data: Pair, mode: int, odds: np.ndarray) -> np.ndarray:
        """Run the solver on a data set."""
        weight, out = 1 / self.background.density(*data), np.empty(len(odds))
        peak, xyz = weight.max() * self.sources.height.max(), self.background.region.embed(*data)
        events = solver.index_events(xyz, weight, self.sources, peak)
        solver.visit(events, self.sources, mode, odds, out)
        return out

    def contrast(self) -> np.ndarray:
        """The ratio of each source's peak density to the background's there."""
        return self.sources.height / self.background.density(self.x, self.y)

    def only(self, point: int) -> "Candidates":
        """Keep one source."""
        xyz, width, height, sphere = self.sources
        one = solver.Sources(xyz[:, [point]].copy(), width[[point]], height[[point]], sphere)
        return Candidates(self.background, self.x[[point]], self.y[[point]], one, self.n)


def coordinates(events: Any, axes: tuple[str, ...] = ()) -> dict[str, np.ndarray]:
    """The two columns of a table of events, by name: `axes`, if it has them."""
    if axes and isinstance(events, pd.DataFrame) and set(axes) <= set(events.columns):
        events = events[list(axes)]
    if isinstance(events, dict) or getattr(getattr(events, "dtype", None), "names", None):
        names = list(events) if isinstance(events, dict) else events.dtype.names
        columns = {str(name): events[name] for name in names}
    elif isinstance(events, pd.DataFrame):
        columns = {str(name): column for name, column in events.items()}
    else:
        array = np.asanyarray(events)
        if array.ndim != 2 or array.shape[1] != 2:
            raise ValueError(f"events must have the shape (n, 2), not {array.shape}")
        columns = {"x": array[:, 0], "y": array[:, 1]}
    if len(columns) > 2 and {"ra", "dec"} <= set(columns):
        columns = {name: columns[name] for name in ("ra", "dec")}
    if len(columns) != 2:
        raise ValueError(
            f"events must have exactly two columns, the coordinates, but it has {list(columns)}; "
            "select them, as in events[['ra', 'dec']]"
        )
    return {name: inputs.numeric(column, name) for name, column in columns.items()}
