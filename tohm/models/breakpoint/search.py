"""The break-point model on a grid."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from tohm import inputs
from tohm.exceptions import ApproximationWarning, MarginalLawWarning
from tohm.geometry.grid import Grid
from tohm.inference.laws import FRatio, Law, StudentRoot, scaled
from tohm.inference.limit import Limit
from tohm.inference.protocol import Note, Scan, Tilts
from tohm.models.breakpoint.errors.limit import (
    BreakLimit,
    bartlett_excess,
    fisher_columns,
    score_non_normality,
)
from tohm.models.breakpoint.errors.tilts import BreakTilts
from tohm.models.breakpoint.estimates import checks
from tohm.models.breakpoint.estimates.fit import BreakFit
from tohm.models.breakpoint.estimates.refine import refine
from tohm.models.breakpoint.problem import Break, BreakProblem, with_shifts
from tohm.models.breakpoint.solvers import solver
from tohm.models.breakpoint.solvers.columns import Columns
from tohm.models.search import ModelSearch, on_axes, searchable
from tohm.results.formatting import format_value
from tohm.results.records import Description, Findings
from tohm.runtime.runner import Cost

_SHAPES = {0: "step", 1: "kink", 2: "quadratic bend"}
_SPARSE = 0.03  # a Bartlett excess that makes the tail at 4 sigma a quarter heavier


class BreakSearch(ModelSearch):
    """Data sets are responses, in the order of the sorted rows."""

    discrete, has_limit = ("alpha",), True
    #: Whether the limit may draw a value for each column, in place of one for each row.
    compact = True

    def __init__(self, problem: BreakProblem, grid: Grid) -> None:
        self.problem, self.null, self.data = problem, problem.null, problem.null.rows.y
        table, several = problem.table, len(problem.alphas) > 1
        axes = ["theta", *["alpha"] * several], ["alpha"] * (not several)
        grid = self.grid = on_axes(grid, *axes, {"theta": table.units["x"]})
        if ("theta" in grid.zones) != (table.zone is not None):
            kind = "numbers" if table.zone is None else "dates"
            raise ValueError(f"{table.x_name!r} holds {kind}, so the grid's 'theta' must too")
        if bool(grid.zones.get("theta")) != bool(table.zone):
            raise ValueError(f"only one of {table.x_name!r} and the grid's 'theta' has a time zone")
        theta, alpha = grid.column("theta"), np.full(grid.size, problem.alphas[0])
        alpha = grid.column("alpha") if "alpha" in grid.names else alpha
        if alpha.min() < 0 or (problem.changed and alpha.any()):
            fault = "be 0 with changes" if problem.changed else "not be negative"
            raise ValueError(f"grid axis 'alpha' must {fault}")
        self.columns, self.n_masked = problem.columns(self.null, theta, alpha), 0
        self.mask(self.columns.usable & self._clear_of_held())
        width, rows = self.columns.width, len(self.data)
        self.alternative = problem.alternative if width == 1 else "greater"
        work = rows * width * (20 if self.null.family.linear else 20 + 20 * self.grid.size)
        self.cost = Cost(heavy=work > 1e6, quick=work < (4e5 if self.null.family.linear else 2e6))

    def _clear_of_held(self) -> np.ndarray:
        """Flag the points that leave a few rows between themselves and each step already found."""
        hinges, rows = self.columns.hinges, self.null.rows
        steps = [rows.direction * each.theta for each in self.problem.held if each.alpha == 0]
        apart = np.abs(hinges.first - np.searchsorted(rows.x, steps)[:, None])
        least = max(self.columns.width + 1, self.problem.trim * len(rows.x) / 4)
        return (apart >= least).all(axis=0)

    @cached_property
    def law(self) -> Law:  # type: ignore[override]
        null, width = self.null, self.columns.width
        if not null.estimates_scale:
            return scaled(width, 1)
        if width == 1:
            return StudentRoot(null.df - 1, null.rows.nobs)
        return FRatio(width, null.df - width, null.rows.nobs)

    @cached_property
    def fisher(self) -> Columns:
        """The columns made orthogonal to the covariates in the null's own metric."""
        return fisher_columns(self.null, self.columns)

    @cached_property
    def non_normality(self) -> float:
        """How far the score is from Gaussian."""
        return score_non_normality(self.null, self.fisher)

    @cached_property
    def excess(self) -> float:
        """How far the LRT's mean is above its limit; the t law has seen to an estimated scale."""
        if self.null.family.has_scale or (len(self.data) > 1e4 and self.non_normality < 0.05):
            return 0.0
        return bartlett_excess(self.null, self.fisher)

    @property
    def sparse(self) -> bool:
        return self.excess > _SPARSE

    @property
    def exact_limit(self) -> bool:  # type: ignore[override]
        return (
            self.null.family.linear
            and not self.null.extras
            and self.problem.cov_type == "nonrobust"
        )

    def mask(self, usable: np.ndarray) -> None:
        """Keep only the usable points."""
        if usable.all():
            return
        ends, zone = self.null.rows.levels[[0, -1]], self.problem.table.zone
        low, high = map(format_value, ends if zone is None else inputs.from_days(ends, zone))
        reason = (
            "every break column is empty or collinear with the covariates. "
            f"{self.problem.table.x_name!r} runs from {low} to {high}"
        )
        self.grid = searchable(self.grid, usable, reason)
        self.columns, self.n_masked = self.columns.select(usable), self.n_masked + (~usable).sum()
        self.__dict__.pop("fisher", None)

    def scan(self, data: np.ndarray) -> Scan:
        own = data is self.data or not self.null.family.linear
        return self.null.scan(data, self.columns if own else self._repeated)

    @cached_property
    def _repeated(self) -> Columns:
        return self.columns.repeated()

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.null.draw(rng)

    def tilts(self, c: float) -> Tilts:
        return BreakTilts(self.null, self.fisher, self.alternative, c)

    def limit(self) -> Limit:
        return BreakLimit(self.null, self.fisher, self.non_normality, self.compact)

    def break_at(self, point: int) -> Break:
        """The break at one point of the mask."""
        hinges = self.columns.hinges
        return Break(
            float(self.null.rows.direction * hinges.theta[point]), float(hinges.alpha[point])
        )

    def _describe(self) -> Description:
        problem, table, family = self.problem, self.problem.table, self.null.family
        alphas, held = np.unique(self.columns.hinges.alpha), len(problem.held)
        kinds = " or ".join(_SHAPES.get(alpha, f"break of power {alpha:g}") for alpha in alphas)
        if problem.changed:
            kinds = f"change in {', '.join(table.names[k] for k in problem.changed)}"
        kinds += ", on the left," * (self.null.rows.direction < 0)
        relation = {"two-sided": "!=", "greater": ">", "less": "<"}[problem.alternative]
        details = [("Family", f"{family.name}, {family.link_name} link")]
        if family.form.family == solver.NEGATIVE_BINOMIAL:
            details = [("Family", f"{details[0][1]}, alpha fixed at {family.form.v2:g}")]
        if not (self.null.estimates_scale or self.null.scale == 1):
            details.append(("Scale", f"{self.null.scale:g}, taken as known"))
        if table.constraint is not None:
            details.append(("Constraints", f"{len(table.constraint[1])}, as in the fitted model"))
        if problem.periods is not None and self.null.extras:
            missing = f", with {problem.periods.missing} periods missing" * bool(
                problem.periods.missing
            )
            details.append(("Errors", f"AR({len(self.null.extras)}), by exact likelihood{missing}"))
        if problem.cov_type != "nonrobust":
            lags = f", {problem.maxlags} lags" * (problem.cov_type == "HAC")
            details.append(("Covariance", problem.cov_type + lags))
        jumps = (("alpha", 0.0) if "alpha" in self.grid.names else ("theta", None),)
        statistic = "signed root" if self.columns.width == 1 else "LRT"
        return Description(
            f"xi = 0: no {'further ' * bool(held)}break in the regression of {table.y_name} on "
            + ", ".join(table.names)
            + f", beside the {held} found" * bool(held),
            f"xi {relation} 0: a {kinds} at some {table.x_name} = theta on the grid",
            statistic if problem.cov_type == "nonrobust" else "robust score",
            tuple(details),
            jumps if alphas[0] == 0 else (),
        )

    def fit_at(self, point: int) -> Findings:
        problem, found = self.problem, self.break_at(point)
        joint = BreakFit(problem, [*with_shifts(list(problem.held)), found])
        refined = partial(refine, problem, self.grid, found)
        misfits = list(checks.misfits(problem, joint.fit))
        if misfits:  # a sharp break between two grid points leaves a pattern of its own
            with contextlib.suppress(ValueError):
                breaks = list(refined().state)
                misfits = list(
                    checks.misfits(problem, problem.base.extended(problem.own_design(breaks)))
                )
        notes = [*misfits, *checks.remarks(problem, joint.fit), *self.notes()]
        estimates = joint.estimates([found], self.null.loglike)
        return Findings(self._describe(), estimates, replace(joint.fitted(), refine=refined), notes)

    def notes(self) -> Iterator[Note]:
        """What the user should know of the field."""
        if self.sparse:
            text = (
                f"The marginal law {self.law} is too light for counts this sparse: the LRT runs "
                f"{self.excess:.0%} above its limit, so the local and EC p-values are too small "
                "far in the tail."
            )
            yield Note(text, MarginalLawWarning, about_ec=True)
        if self.n_masked and not self.problem.held:
            yield Note(
                f"{self.n_masked} grid points are masked: their break column is empty, or "
                "collinear with the covariates."
            )
        if (periods := self.problem.periods) is not None and not periods.even and self.null.extras:
            text = (
                f"{periods.name!r} is not evenly spaced, so the rows are taken as consecutive "
                "periods, in its order. If that is meant, say so with time=, such as their ranks."
            )
            yield Note(text, ApproximationWarning)
