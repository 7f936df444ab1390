"""The source model on a grid."""

import numpy as np

from tohm.geometry.grid import Grid
from tohm.geometry.regions import Pair
from tohm.inference.protocol import Scan
from tohm.models.search import ModelSearch, on_axes, refuse_dates, searchable
from tohm.models.source import solver
from tohm.models.source.estimates import SourceFit
from tohm.models.source.limit import SourceLimit
from tohm.models.source.problem import Candidates, SourceProblem
from tohm.models.source.solver import Sources
from tohm.models.source.tilts import SourceTilts
from tohm.results.records import Findings
from tohm.runtime.runner import Cost


class SourceSearch(ModelSearch):
    """Data sets are pairs of coordinate arrays."""

    def __init__(self, problem: SourceProblem, grid: Grid) -> None:
        self.problem, self.data = problem, problem.data
        background, region = problem.background, problem.background.region
        axis = "psf" if "psf" in grid.names else "width"
        scanned = len(problem.widths) > 1
        units = dict.fromkeys(grid.names, region.unit)
        grid = on_axes(grid, (*problem.axes, *[axis] * scanned), [axis] * (not scanned), units)
        refuse_dates(grid)
        grid = region.adopt(grid, problem.axes)
        keep = background.observable(*map(grid.column, problem.axes))
        reason = f"all lie outside {region!r}, or where the background is zero"
        grid = self.grid = searchable(grid, keep, reason)
        x, y = map(grid.column, problem.axes)
        widths = grid.values.get(axis, problem.widths)
        if widths.min() <= 0:
            raise ValueError(f"grid axis {axis!r} must be positive")
        width = grid.column(axis) if axis in grid.names else np.full(grid.size, widths[0])
        mass = np.empty(grid.size)
        for value in widths:
            at = width == value
            mass[at] = background.source_mass(x[at], y[at], value)
        xyz = region.embed(x, y)
        sources = Sources(xyz, width, 1 / np.maximum(mass, 1e-300), region.sphere)
        n = problem.sim_size or len(self.data[0])
        self.candidates = Candidates(background, x, y, sources, n)
        work = grid.size * (50 + n * min(150 * np.mean(width**2) / region.area, 1))
        self.cost = Cost(heavy=work > 2e5, quick=work < 1e6)

    def scan(self, data: Pair) -> Scan:
        return Scan(self.candidates.visit(data, solver.MAXIMISE, np.empty(self.grid.size)))

    def draw(self, rng: np.random.Generator) -> Pair:
        return self.problem.background.draw(self.candidates.n, rng)

    def tilts(self, c: float) -> SourceTilts:
        return SourceTilts(self.candidates, c)

    def limit(self) -> SourceLimit:
        return SourceLimit(self.candidates)

    def fit_at(self, point: int) -> Findings:
        fit = SourceFit(self.problem, self.candidates.only(point))
        return fit.findings(fixed_width=len(self.grid.names) == 2)
