"""A search for a source, read and checked, and its sources on a grid."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.regions import Pair
from tohm.models.mixture.source import solver
from tohm.models.mixture.source.null import Density, Source


@dataclass(frozen=True, eq=False)
class SourceProblem:
    """The events, the null that is fitted to them, and the widths of the source.

    `bare` is the fit without the sources that the null holds.
    """

    data: Pair
    axes: tuple[str, str]
    null: Density
    bare: Density
    widths: np.ndarray
    sim_size: int | None
    index: pd.Index | None
    n_dropped: int

    def positions(self, events: Any) -> tuple[np.ndarray, np.ndarray, pd.Index | None]:
        """Read new events in the unit and the frame of the observed ones, with their labels."""
        region = self.null.known.region
        columns = inputs.positions(events, math.isfinite(region.sphere), region.frame, self.axes)
        x, y = (inputs.numeric(column, column.name, region.unit) for column in columns)
        return x, y, inputs.index_of(*columns)


@dataclass(frozen=True, eq=False)
class Candidates:
    """A source at each of some points, among `n` events of a null."""

    null: Density
    x: np.ndarray
    y: np.ndarray
    sources: solver.Sources
    n: int

    def index(self, xyz: np.ndarray, weight: np.ndarray) -> solver.Events:
        """Sort events, whose `weight` is one over the null's density, for visits."""
        peak = weight.max() * self.sources.height.max()
        return solver.index_events(xyz, weight, self.sources, peak)

    def visit(self, data: Pair, maximise: bool, odds: np.ndarray) -> np.ndarray:
        """Run the solver on a data set, against a null with nothing to fit."""
        events = self.index(self.null.known.region.embed(*data), 1 / self.null(*data))
        out = np.empty(len(odds))
        solver.visit(events, self.sources, solver.workspace(events), maximise, odds, out)
        return out

    def contrast(self) -> np.ndarray:
        """The ratio of each source's peak density to the null's there."""
        return self.sources.height / self.null(self.x, self.y)

    def added(self, point: int, share: float, null: Density) -> Density:
        """A fit of the null, with one candidate as a further source of this `share`."""
        beta, width = null.beta.copy(), self.sources.width
        beta[0] += math.log(max(1 - share, 1e-300))
        held = (
            replace(s, share=s.share * (1 - share), height=s.height * (1 - share))
            for s in null.sources
        )
        x, y = self.x[[point]], self.y[[point]]
        height = share / null.known.source_mass(null.profile, x, y, width[point])[0]
        bounds = float(width.min()), float(width.max())
        new = Source(x[0], y[0], width[point], bounds, share, height)
        return replace(null, beta=beta, sources=(*held, new))

    def only(self, point: int) -> "Candidates":
        """Keep one source."""
        one = solver.only(self.sources, point)
        return Candidates(self.null, self.x[[point]], self.y[[point]], one, self.n)
