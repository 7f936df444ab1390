"""The searches by which files of earlier format versions knew a break-point model.

A stored run is recognised by its data, and by a null field drawn with a fixed seed. Version 1 gave
other values for those in two cases:

- Its limiting field always drew a value of noise for each row.
- With a free scale or a robust covariance, it wrote each row out as many times as its frequency
  weight says.

In versions 1 and 2, the limit of a robust score always drew a value for each row or cluster. They
also had another HAC statistic, which is in `legacy_hac.py`.

Nothing but the use of such files needs this module.
"""

from collections.abc import Iterator
from dataclasses import replace

from tohm.geometry.grid import Grid
from tohm.geometry.limits import limits
from tohm.inference.limit import Limit
from tohm.models.breakpoint.candidates import Candidates
from tohm.models.breakpoint.errors.hac import HacErrors
from tohm.models.breakpoint.errors.independent import IndependentErrors, IndependentField
from tohm.models.breakpoint.errors.limit import RowNoiseLimit
from tohm.models.breakpoint.errors.robust import (
    QUICK_COLUMN_VALUES,
    GaussianMultipliers,
    MultiplierField,
    RobustErrors,
)
from tohm.models.breakpoint.legacy_hac import ReleasedHacErrors
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.reading.rows import written_out
from tohm.models.breakpoint.search import BreakSearch

#: Up to this many observations are written out just in case a run is later merged with an old
#: one. More cost too much time, unless an old file is known to be at hand.
_MAX_UNASKED_OBSERVATIONS = 200_000
#: For the same reason a new simulation draws the old HAC statistic too, with up to this many values
#: in all the columns. That statistic writes them out, so its cost soon dwarfs that of today's.
_MAX_UNASKED_HAC_VALUES = 4e5


class _Version1Field(IndependentField):
    def limit(self) -> Limit:
        return RowNoiseLimit(self.null, self.candidates.fisher_columns, self.non_normality)


class _Version1Errors(IndependentErrors):
    def field(self, candidates: Candidates) -> IndependentField:
        return _Version1Field(self, candidates)


class _Version2RobustField(MultiplierField):
    def limit(self) -> Limit:
        return GaussianMultipliers(self)


class _Version2RobustErrors(RobustErrors):
    def field(self, candidates: Candidates) -> MultiplierField:
        today = super().field(candidates)
        return _Version2RobustField(self, today.candidates, today.units, today.covariance)


def legacy_searches(problem: BreakProblem, grid: Grid, needed: bool) -> Iterator[BreakSearch]:
    """Yield the earlier searches that may differ from today's. A large one must be `needed`."""
    errors = problem.errors
    column_values = max(len(problem.term.changed), 1) * len(problem.null.mean)
    if isinstance(errors, HacErrors):
        n_values = grid.size * column_values
        if needed or n_values <= _MAX_UNASKED_HAC_VALUES:
            yield BreakSearch(replace(problem, errors=ReleasedHacErrors(errors)), grid)
        return
    if isinstance(errors, RobustErrors):
        problem = replace(problem, errors=_Version2RobustErrors(errors.cov_type))
        if column_values > QUICK_COLUMN_VALUES:
            yield BreakSearch(problem, grid)
    yield from _version_1_searches(problem, grid, needed)


def _version_1_searches(problem: BreakProblem, grid: Grid, needed: bool) -> Iterator[BreakSearch]:
    null = problem.null
    independent = isinstance(problem.errors, IndependentErrors)
    wrote_rows_out = null.response.has_repeats and (null.family.has_scale or problem.errors.robust)
    if not (independent or wrote_rows_out):
        return

    if wrote_rows_out:
        max_observations = limits.observations if needed else _MAX_UNASKED_OBSERVATIONS
        if problem.held or null.rows.nobs > max_observations:
            return
        scale = None if null.estimates_scale else null.scale
        refitted = problem.errors.fit_null(null.family, written_out(null.rows), scale, null.name)
        problem = replace(problem, base=refitted, null=refitted)
    if independent:
        problem = replace(problem, errors=_Version1Errors())
    yield BreakSearch(problem, grid)
