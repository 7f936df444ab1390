"""The break-point model on a grid."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from tohm import inputs
from tohm.exceptions import MarginalLawWarning
from tohm.geometry.grid import Grid
from tohm.inference.laws import Gaussian, StudentRoot
from tohm.inference.protocol import Limit, Note, Scan, Tilts
from tohm.models.breakpoint import solver
from tohm.models.breakpoint.columns import break_columns, select
from tohm.models.breakpoint.estimates import BreakFit
from tohm.models.breakpoint.limit import BreakLimit, FisherColumns, bartlett_excess
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.tilts import BreakTilts
from tohm.models.search import ModelSearch, on_axes, searchable
from tohm.results.formatting import format_value
from tohm.results.records import Description, Findings
from tohm.runtime.runner import Cost

_SHAPES = {0: "step", 1: "kink", 2: "quadratic bend"}
_SPARSE = 0.03  # a Bartlett excess that makes the tail at 4 sigma a quarter heavier


class BreakSearch(ModelSearch):
    """Data sets are responses, in the order of the sorted rows."""

    discrete = ("alpha",)

    def __init__(self, problem: BreakProblem, grid: Grid) -> None:
        self.problem, self.null, self.data = problem, problem.null, problem.null.rows.y
        rows, table, self.alternative = problem.null.rows, problem.table, problem.alternative
        several = len(problem.alphas) > 1
        axes = ["theta", *["alpha"] * several], ["alpha"] * (not several)
        grid = on_axes(grid, *axes, {"theta": table.units["x"]})
        if ("theta" in grid.zones) != (table.zone is not None):
            kind = "numbers" if table.zone is None else "dates"
            raise ValueError(f"{table.x_name!r} holds {kind}, so the grid's 'theta' must too")
        if bool(grid.zones.get("theta")) != bool(table.zone):
            raise ValueError(f"only one of {table.x_name!r} and the grid's 'theta' has a time zone")
        if "alpha" in grid.names and grid.values["alpha"].min() < 0:
            raise ValueError("grid axis 'alpha' must not be negative")
        alpha = (
            grid.column("alpha") if "alpha" in grid.names else np.full(grid.size, problem.alphas[0])
        )
        columns = break_columns(rows.x, grid.column("theta"), alpha, rows.basis, rows.weights)
        self.grid, self.columns, self.n_masked = grid, columns, 0
        self.mask(columns.norm > 0)
        self.law = Gaussian()
        if self.null.estimates_scale:
            self.law = StudentRoot(self.null.df - 1, rows.nobs)
        work = len(rows.y) * (20 + self.grid.size * (0.3 if problem.null.family.linear else 20))
        self.cost = Cost(heavy=work > 1e6, quick=work < 2e6)

    @cached_property
    def excess(self) -> float:
        """How far the LRT's mean is above its limit; the t law has seen to an estimated scale."""
        return (
            0.0 if self.problem.null.family.has_scale else bartlett_excess(self.null, self.columns)
        )

    @property
    def sparse(self) -> bool:
        return self.excess > _SPARSE

    def mask(self, usable: np.ndarray) -> None:
        """Keep only the usable points."""
        ends, zone = self.problem.null.rows.x[[0, -1]], self.problem.table.zone
        low, high = map(format_value, ends if zone is None else inputs.from_days(ends, zone))
        reason = (
            "every break column is empty or collinear with the covariates. "
            f"{self.problem.table.x_name!r} runs from {low} to {high}"
        )
        self.grid = searchable(self.grid, usable, reason)
        self.columns, self.n_masked = select(self.columns, usable), self.n_masked + (~usable).sum()

    def scan(self, data: np.ndarray) -> Scan:
        return self.null.scan(data, self.columns)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.null.draw(self.null.mean, self.null.scale, rng)

    @cached_property
    def fisher(self) -> FisherColumns:
        """The columns made orthogonal to the covariates in the null's own metric."""
        return FisherColumns(self.null, self.columns)

    def tilts(self, c: float) -> Tilts:
        return BreakTilts(self.null, self.columns, self.alternative, c)

    def limit(self) -> Limit:
        return BreakLimit(self.null, self.fisher)

    def _describe(self) -> Description:
        problem, table, family = self.problem, self.problem.table, self.problem.null.family
        alphas = np.unique(self.columns.alpha)
        kinds = " or ".join(_SHAPES.get(alpha, f"break of power {alpha:g}") for alpha in alphas)
        relation = {"two-sided": "!=", "greater": ">", "less": "<"}[self.alternative]
        details = [("Family", f"{family.name}, {family.link_name} link")]
        if family.form.family == solver.NEGATIVE_BINOMIAL:
            details = [("Family", f"{details[0][1]}, alpha fixed at {family.form.v2:g}")]
        if not (self.null.estimates_scale or self.null.scale == 1):
            details.append(("Scale", f"{self.null.scale:g}, taken as known"))
        if table.constraint is not None:
            details.append(("Constraints", f"{len(table.constraint[1])}, as in the fitted model"))
        if problem.cov_type != "nonrobust":
            details.append(("Covariance", problem.cov_type))
        jumps = (("alpha", 0.0) if "alpha" in self.grid.names else ("theta", None),)
        return Description(
            f"xi = 0: no break in the regression of {table.y_name} on {', '.join(table.names)}",
            f"xi {relation} 0: a {kinds} at some {table.x_name} = theta on the grid",
            "signed root" if problem.cov_type == "nonrobust" else "robust score",
            tuple(details),
            jumps if alphas[0] == 0 else (),
        )

    def fit_at(self, point: int) -> Findings:
        fit = BreakFit(self.problem, select(self.columns, np.array([point])))
        notes = [*fit.notes(), *self.notes()]
        return Findings(self._describe(), fit.estimates(), fit.fitted(), notes)

    def notes(self) -> Iterator[Note]:
        """What the user should know of the field."""
        if self.sparse:
            text = (
                "The marginal law Gaussian is too light for counts this sparse: the LRT runs "
                f"{self.excess:.0%} above its limit, so the local and EC p-values are too small "
                "far in the tail. Use method='importance' or 'mc', which do not rely on it."
            )
            yield Note(text, MarginalLawWarning, about_ec=True)
        if self.n_masked:
            yield Note(
                f"{self.n_masked} grid points are masked: their break column is empty, or "
                "collinear with the covariates."
            )
