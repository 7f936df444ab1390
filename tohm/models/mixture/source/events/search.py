"""The source model for a list of events, on a grid. A data set is a pair of coordinate arrays."""

from collections.abc import Iterator

import numpy as np

from tohm.geometry.grid import Grid
from tohm.geometry.limits import check_scan
from tohm.geometry.regions import Pair
from tohm.inference.analysis import Analysis
from tohm.inference.protocol import FieldRange, Note, Scan
from tohm.models.mixture.degree import SIGNIFICANCE_LEVEL, check_highest_degree
from tohm.models.mixture.source.candidates import Candidates, candidates_on
from tohm.models.mixture.source.events import solver
from tohm.models.mixture.source.events.estimates import MAX_STARTING_SHARE, SourceFit
from tohm.models.mixture.source.events.fitted_tilts import FittedTilts
from tohm.models.mixture.source.events.nullfit import DegreeChoice
from tohm.models.mixture.source.events.reading import EventList
from tohm.models.mixture.source.events.scan import range_of_stored_scans, scan_with_refits
from tohm.models.mixture.source.events.survival import check_sources
from tohm.models.mixture.source.events.tilts import SourceTilts
from tohm.models.mixture.source.limit import SourceLimit
from tohm.models.mixture.source.problem import SourceProblem
from tohm.models.search import ModelSearch
from tohm.results.records import Findings
from tohm.runtime.runner import Cost

#: The work of a scan is counted in events visited. A candidate costs as much as this many besides.
_WORK_PER_CANDIDATE = 50
#: The area, in squared widths, over which a Gaussian's events are gathered: about 7 widths out.
_GAUSSIAN_AREA = 150
#: The work above which a scan is `Cost.heavy`, and that below which it is `Cost.quick`.
_HEAVY_WORK = 2e5
_QUICK_WORK = 1e6


class SourceSearch(ModelSearch):
    """The search against a null that has nothing to fit.

    If the user fixed the degree of a polynomial, what is found is checked against the `choice`.
    """

    has_limit = True
    steady_null_law = True

    def __init__(
        self, problem: SourceProblem, events: EventList, grid: Grid, choice: DegreeChoice | None
    ) -> None:
        self.choice = choice
        self.problem = problem
        self.events = events
        self.data = events.data
        self.grid, self.candidates = candidates_on(grid, problem, n=problem.sim_size or events.size)
        self.cost = _cost_of_scan(self.candidates)

    def scan(self, data: Pair) -> Scan:
        return Scan(solver.maximize(self.candidates, data).lrt)

    def draw(self, rng: np.random.Generator) -> Pair:
        return self.problem.null.draw(self.candidates.n, rng)

    def tilts(self, c: float) -> SourceTilts:
        return SourceTilts(self.candidates, c)

    def limit(self) -> SourceLimit:
        return SourceLimit(self.candidates)

    def fit_at(self, point: int) -> Findings:
        fit = SourceFit(self.problem, self.events, self.candidates, point, self.grid.names)
        return fit.findings(self)

    def check_result(self, analysis: Analysis) -> Iterator[Note]:
        fit = self.problem.null
        if fit.surface.chosen and fit.surface.degree:
            yield from check_highest_degree(analysis, fit.surface.degree)
        is_significant = analysis.tail.pvalue <= SIGNIFICANCE_LEVEL
        if self.choice is None or not (is_significant or fit.sources):
            return
        richer = self.choice.richer
        if richer is None:
            return
        if is_significant:
            peak = self.grid.position(analysis.observed.peak)
            fit = fit.with_source(self.candidates.source_at(peak, self._share_at(peak)))
        yield from check_sources(
            analysis, fit, richer, self.data, axes=self.problem.axes, pin_last=is_significant
        )

    def _share_at(self, point: int) -> float:
        """A candidate's share, with the null held as it stands, as a start for a joint fit."""
        odds = solver.maximize(self.candidates.only(point), self.data).odds[0]
        return min(odds / (1 + odds), MAX_STARTING_SHARE)


class FittedSearch(SourceSearch):
    """The null has a polynomial or holds sources, which are refitted at every point."""

    def scan(self, data: Pair) -> Scan:
        return scan_with_refits(self.candidates, data)

    def stored_range(self, data: Pair) -> FieldRange | None:
        if not self.problem.null.sources:
            return None
        return range_of_stored_scans(self.candidates, data)

    def tilts(self, c: float) -> FittedTilts:
        return FittedTilts(self.candidates, c)


def _cost_of_scan(candidates: Candidates) -> Cost:
    null = candidates.null
    core = null.profile.core
    squared_widths = _GAUSSIAN_AREA if core.is_gaussian else np.pi * core.reach**2
    near_area = squared_widths * np.mean(candidates.sources.width**2)
    near_events = candidates.n * min(near_area / null.region.area, 1)
    check_scan(points=candidates.size, observations=round(near_events), coefficients=1)
    work = candidates.size * (_WORK_PER_CANDIDATE + near_events)
    return Cost(heavy=work > _HEAVY_WORK, quick=work < _QUICK_WORK and null.fixed)
