"""The source model on a grid."""

import numpy as np

from tohm.geometry.grid import Grid
from tohm.geometry.regions import Pair
from tohm.inference.protocol import Scan
from tohm.models.mixture.profiles import blended
from tohm.models.mixture.source import refit, solver
from tohm.models.mixture.source.estimates import SourceFit
from tohm.models.mixture.source.joint import Joint
from tohm.models.mixture.source.limit import SourceLimit
from tohm.models.mixture.source.problem import Candidates, SourceProblem
from tohm.models.mixture.source.tilts import FittedTilts, SourceTilts
from tohm.models.search import ModelSearch, on_axes, refuse_dates, searchable
from tohm.results.records import Findings
from tohm.runtime.runner import Cost


class SourceSearch(ModelSearch):
    """Data sets are pairs of coordinate arrays. The null has nothing to fit."""

    has_limit = True

    def __init__(self, problem: SourceProblem, grid: Grid) -> None:
        self.problem, self.data, null = problem, problem.data, problem.null
        known, region, core = null.known, null.known.region, null.profile.core
        axis = "psf" if "psf" in grid.names else "width"
        scanned = len(problem.widths) > 1
        units = dict.fromkeys(grid.names, region.unit)
        grid = on_axes(grid, (*problem.axes, *[axis] * scanned), [axis] * (not scanned), units)
        refuse_dates(grid)
        grid = region.adopt(grid, problem.axes)
        widths = grid.values.get(axis, problem.widths)
        if widths.min() <= 0:
            raise ValueError(f"grid axis {axis!r} must be positive")
        x, y = map(grid.column, problem.axes)
        width = grid.column(axis) if axis in grid.names else np.full(grid.size, widths[0])
        keep = known.observable(x, y)
        for held in null.sources:
            keep &= ~blended(null.distance(held, x, y), width, held.width, core.scale)
        reason = f"all lie outside {region!r}, or where the background is zero"
        reason += ", or on a source that was found before" * bool(null.sources)
        grid = self.grid = searchable(grid, keep, reason)
        x, y, width, mass = x[keep], y[keep], width[keep], np.empty(grid.size)
        for value in widths:
            at = width == value
            mass[at] = known.source_mass(core, x[at], y[at], value)
        height = 1 / np.maximum(mass, 1e-300)
        shape = region.sphere, core.table, float(core.reach)
        sources = solver.Sources(region.embed(x, y), width, height, *shape)
        n = problem.sim_size or len(self.data[0])
        self.candidates = Candidates(null, x, y, sources, n)
        reached = np.pi * core.reach**2 if len(core.table) else 150
        work = grid.size * (50 + n * min(reached * np.mean(width**2) / region.area, 1))
        self.cost = Cost(heavy=work > 2e5, quick=work < 1e6 and null.fixed)

    def scan(self, data: Pair) -> Scan:
        return Scan(self.candidates.visit(data, True, np.empty(self.grid.size)))

    def draw(self, rng: np.random.Generator) -> Pair:
        return self.problem.null.draw(self.candidates.n, rng)

    def tilts(self, c: float) -> SourceTilts:
        return SourceTilts(self.candidates, c)

    def limit(self) -> SourceLimit:
        return SourceLimit(self.candidates)

    def fit_at(self, point: int) -> Findings:
        return SourceFit(self.problem, self.candidates, point, self.grid.names).findings()


class FittedSearch(SourceSearch):
    """The null has a polynomial or holds sources, which are refitted at every point."""

    def scan(self, data: Pair) -> Scan:
        candidates, joint = self.candidates, Joint(self.problem.null, data)
        best = joint.fit()
        if best.stalled:
            raise ValueError("the fit of the null did not converge")
        density, scores = joint.scores(best.x)
        # A held source that a replicate all but lacks has no place; the floor keeps it near.
        sizes, axes = np.linalg.eigh(-best.hessian[np.ix_(best.free, best.free)])
        white = np.zeros((len(sizes), joint.size))
        white[:, best.free] = (axes / np.sqrt(np.maximum(sizes, 0.25 * bool(joint.movers)))).T
        nodes, expected = white[:, joint.beta] @ joint.surface.nodes, joint.node_shares(best.x)
        leverage = (nodes**2).sum(axis=0)
        # By Cauchy and Schwarz, this bounds the third moment in any direction.
        skew = min(leverage.max(), joint.n * expected @ leverage**2) ** 0.5 / 6
        events = candidates.index(joint.xyz, 1 / density)
        events.columns[3] /= joint.n
        sorted_scores = white @ scores.take(events.order, axis=1)
        null = refit.Nuisance(sorted_scores, nodes, joint.n * expected, float(skew))
        found = refit.maximise(events, candidates.sources, solver.workspace(events), null)
        values, stalled = np.nan_to_num(np.maximum(found[:, 0], 0), nan=np.inf), 0
        doubtful = np.isinf(values)
        if joint.movers:  # the solver is then right only to second order in the null's moves
            moves = np.abs(found[:, 2:] @ white)
            doubtful |= (moves[:, joint.beta.stop :].max(axis=1) > 0.1) | (moves.max(axis=1) > 0.3)
        # Those that could be the maximum are refitted with all the events, from the top down.
        inexact = doubtful | bool(joint.movers)
        points, top = np.flatnonzero(inexact), values.max(where=~inexact, initial=0)
        for point in points[np.argsort(-values[points])]:
            if values[point] <= top * (0.7 if doubtful[point] else 1):
                continue
            start = candidates.added(
                point, min(found[point, 1] / joint.n, 0.2), joint.density(best.x)
            )
            exact = Joint(start, data, pinned=True).fit()
            values[point] = max(2 * (exact.value - best.value), 0)
            top, stalled = max(top, values[point]), stalled + exact.stalled
        return Scan(values, stalled)

    def tilts(self, c: float) -> FittedTilts:
        return FittedTilts(self.candidates, c)
