"""A search for a source, read and checked, and its sources on a grid."""

import math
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

    def positions(self, events: Any) -> tuple[np.ndarray, np.ndarray, pd.Index | None]:
        """Read new events in the unit and the frame of the observed ones, with their labels."""
        region = self.background.region
        columns = inputs.positions(events, math.isfinite(region.sphere), region.frame, self.axes)
        x, y = (inputs.numeric(column, column.name, region.unit) for column in columns)
        return x, y, inputs.index_of(*columns)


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
