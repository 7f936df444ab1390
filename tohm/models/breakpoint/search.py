"""The break-point model on a grid.

The search settles which breaks can be tested, and puts the result into words. Whatever depends on
the regression's errors it leaves to the problem's `ErrorModel`, and to the `BreakField` that this
makes of those breaks.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from tohm.exceptions import MarginalLawWarning
from tohm.geometry.grid import Grid
from tohm.geometry.limits import check_scan, check_table
from tohm.inference.laws import Law
from tohm.inference.limit import Limit
from tohm.inference.protocol import Note, Scan, Tilts
from tohm.models.breakpoint.breaks import Break
from tohm.models.breakpoint.candidates import Candidates
from tohm.models.breakpoint.estimates import checks
from tohm.models.breakpoint.estimates.description import describe
from tohm.models.breakpoint.estimates.fit import BreakFit
from tohm.models.breakpoint.estimates.refine import refine
from tohm.models.breakpoint.lookahead.search import BreakSets, largest_set, suggests_breaks
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.solvers.columns import Columns
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.models.search import ModelSearch, on_axes
from tohm.results.records import Findings, Refinement

#: Counts are sparse above this Bartlett excess, which makes the tail at 4 sigma a quarter heavier.
_SPARSE_EXCESS = 0.03
#: A new break stays this share of the trimmed rows away from a step that was already found. A
#: smaller share admits shorter segments, but also breaks that only mend that step's place.
_CLEARANCE_SHARE = 0.25


class _MadeOnce:
    """A refinement that the checks and the summary share. Unlike `functools.cache`, it pickles."""

    def __init__(self, make: Callable[[], Refinement]) -> None:
        self._make = make
        self._made: Refinement | None = None

    def __call__(self) -> Refinement:
        if self._made is None:
            self._made = self._make()
        return self._made


class BreakSearch(ModelSearch):
    """A search for one more break. The form of a data set is up to its `field`."""

    discrete = ("alpha",)

    def __init__(self, problem: BreakProblem, grid: Grid) -> None:
        self.field = problem.errors.field(_candidates_on(problem, grid))
        # The error model may have masked more points.
        self.candidates = self.field.candidates
        self.problem = problem
        if self.field.errors is not problem.errors:
            self.problem = replace(problem, errors=self.field.errors)

        self.grid = self.candidates.grid
        self.alternative = self.candidates.alternative
        self.data = self.field.data
        self.cost = self.field.cost
        self.has_limit = self.field.has_limit
        self.exact_limit = self.field.exact_limit
        self.advice = self.field.advice
        self.revision = self.field.revision

    @property
    def law(self) -> Law:  # type: ignore[override]
        # It may take a simulation, which a plain scan should not pay for.
        return self.field.law

    @property
    def sparse(self) -> bool:
        return self.field.excess > _SPARSE_EXCESS

    def scan(self, data: np.ndarray) -> Scan:
        return self.field.scan(data)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.field.draw(rng)

    def tilts(self, c: float) -> Tilts:
        return self.field.tilts(c)

    def limit(self) -> Limit:
        return self.field.limit()

    def profile(self, grid: Grid | None = None) -> np.ndarray | None:
        # A robust score saturates when a break is large, and may then peak far from it. So the
        # break is located by the deviance.
        errors = self.problem.errors
        if not errors.robust:
            return None
        searched = self.candidates
        unit = errors.location_unit(searched.term, searched.best_fit, searched.best_break)
        wanted = searched if grid is None else _candidates_on(self.problem, grid)
        return wanted.grid.fill(wanted.deviance_field(unit))

    def fit_at(self, point: int) -> Findings:
        problem = self.problem
        new = self.candidates.break_at(point)
        joint = BreakFit(problem, [*problem.null_breaks, new])
        refined = _MadeOnce(
            partial(refine, problem, self.grid, new, keep_in_range=not self.grid_is_default)
        )
        notes = [
            *self._misfits(joint.fit, refined),
            *checks.remarks(problem, joint.fit),
            *self._notes(),
            *problem.notes,
        ]
        return Findings(
            description=describe(problem, self.candidates),
            estimates=joint.estimates(tested=[new], llnull=problem.null.loglike),
            fitted=replace(joint.fitted(), refine=refined),
            notes=notes,
        )

    def largest_set(self, most: int) -> int:
        return largest_set(self.field, most)

    def sets(self, largest: int) -> BreakSets:
        return BreakSets(self.field, largest, self._refine_with)

    def _refine_with(self, breaks: list[Break]) -> Refinement:
        """The joint fit of the null's breaks and some new ones."""
        *others, last = breaks
        problem = self.problem.holding([*self.problem.held, *others])
        return refine(problem, self.grid, last, keep_in_range=not self.grid_is_default)

    def hints_of_more(self, findings: Findings) -> list[Note]:
        try:
            suggested = self._residuals_suggest_breaks(findings)
        except ValueError:  # the data cannot bear another break
            return []
        text = (
            "The residuals suggest more than one break, which this test can miss or misplace. Use "
            "fit_sequential."
        )
        return [Note(text)] if suggested else []

    def _residuals_suggest_breaks(self, findings: Findings) -> bool:
        if not suggests_breaks(self.field, beyond=1):
            return False
        # A sharp break between two grid points leaves a pattern of its own, so free its place.
        assert findings.fitted.refine is not None
        beside = self.problem.holding(findings.fitted.refine().state)
        return suggests_breaks(BreakSearch(beside, self.grid).field, beyond=0)

    def _misfits(self, fit: Regression, refined: Callable[[], Refinement]) -> list[Note]:
        """What is wrong with the null, judged by the residuals that the best break leaves."""
        misfits = checks.misfits(self.problem, fit)
        if misfits:
            # A sharp break between two grid points leaves a pattern of its own. So look again with
            # the places free, if that fit can be made.
            with contextlib.suppress(ValueError):
                misfits = checks.misfits(self.problem, self.problem.fit_with(refined().state))
        return misfits

    def _notes(self) -> Iterator[Note]:
        """What the user should know of the field."""
        if self.sparse:
            text = (
                f"The marginal law {self.law} is too light for counts this sparse: the LRT runs "
                f"{self.field.excess:.0%} above its limit, so the local and EC p-values are too "
                "small far in the tail."
            )
            yield Note(text, MarginalLawWarning, about_ec=True)
        if self.candidates.n_masked and not self.problem.held:
            yield Note(
                f"{self.candidates.n_masked} grid points are masked: their break column is empty, "
                "or collinear with the covariates."
            )
        yield from self.field.notes()


def _candidates_on(problem: BreakProblem, grid: Grid) -> Candidates:
    """The breaks of a user's grid that can be added to the problem's null."""
    grid = _checked_axes(problem, grid)
    columns = problem.term.columns(problem.null.rows, grid.column("theta"), _powers(problem, grid))
    _refuse_oversized(problem, columns)
    every_point = Candidates(
        table=problem.table,
        term=problem.term,
        null=problem.null,
        grid=grid,
        columns=columns,
        alternative=problem.alternative if columns.width == 1 else "greater",
    )
    usable = columns.usable
    if problem.held:
        usable = usable & _clear_of_held_steps(problem, columns)
    return every_point.restricted(usable)


def _refuse_oversized(problem: BreakProblem, columns: Columns) -> None:
    """Refuse a search past `tohm.limits`, before anything is computed for its points."""
    null = problem.null
    n_coefficients = len(columns.basis) + columns.width
    # AR errors need the product of two columns at every pair of their lags.
    lag_pairs = (len(null.error_params) + 1) ** 2
    check_table(
        grid_points=columns.count, products_of_columns=columns.width * n_coefficients * lag_pairs
    )
    takes_one_pass = null.drops_in_closed_form and columns.hinges.whole
    if not takes_one_pass or null.rows.groups is not None:
        check_scan(points=columns.count, observations=len(null.rows.y), coefficients=n_coefficients)


def _checked_axes(problem: BreakProblem, grid: Grid) -> Grid:
    """The grid in the units of x, if its axes are those of the problem."""
    table = problem.table
    units = {"theta": table.units["x"]}
    if len(problem.alphas) > 1:
        grid = on_axes(grid, required=["theta", "alpha"], optional=[], units=units)
    else:
        grid = on_axes(grid, required=["theta"], optional=["alpha"], units=units)

    # A zone is None for numbers, and empty for dates without a time zone.
    x_holds_dates = table.zone is not None
    if ("theta" in grid.zones) != x_holds_dates:
        kind = "dates" if x_holds_dates else "numbers"
        raise ValueError(f"{table.x_name!r} holds {kind}, so the grid's 'theta' must too")
    if bool(grid.zones.get("theta")) != bool(table.zone):
        raise ValueError(f"only one of {table.x_name!r} and the grid's 'theta' has a time zone")
    return grid


def _powers(problem: BreakProblem, grid: Grid) -> np.ndarray:
    """The power alpha at each point in the grid's mask."""
    if "alpha" not in grid.names:
        return np.full(grid.size, problem.alphas[0])
    alpha = grid.column("alpha")
    if problem.term.changed and alpha.any():
        raise ValueError("grid axis 'alpha' must be 0 with changes")
    if alpha.min() < 0:
        raise ValueError("grid axis 'alpha' must not be negative")
    return alpha


def _clear_of_held_steps(problem: BreakProblem, columns: Columns) -> np.ndarray:
    """Flag the points that leave a few rows between themselves and each step already found."""
    rows = problem.null.rows
    steps = [rows.direction * each.theta for each in problem.held if not each.is_smooth]
    first_row_of_step = np.searchsorted(rows.x, steps)
    rows_between = np.abs(columns.hinges.first - first_row_of_step[:, None])
    # With no more rows than coefficients, the segment between the two would be fitted exactly.
    fewest: float = columns.width + 1
    if not problem.retesting:
        fewest = max(fewest, problem.trim * len(rows.x) * _CLEARANCE_SHARE)
    return (rows_between >= fewest).all(axis=0)
