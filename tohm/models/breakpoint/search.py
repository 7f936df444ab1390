"""The break-point model on a grid."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from tohm import _columns
from tohm.exceptions import MarginalLawWarning
from tohm.geometry.grid import Grid
from tohm.inference.laws import Gaussian, StudentRoot
from tohm.inference.protocol import Note, Scan, ScoreField, Tilts
from tohm.models.breakpoint import solver
from tohm.models.breakpoint.columns import break_columns, select
from tohm.models.breakpoint.estimates import BreakFit
from tohm.models.breakpoint.limit import BreakScore, FisherColumns, bartlett_excess
from tohm.models.breakpoint.tilts import BreakTilts
from tohm.models.search import ModelSearch, require_axes, searchable
from tohm.results.formatting import format_value
from tohm.results.protocol import Description, Estimates, Fitted

if TYPE_CHECKING:
    from tohm.models.breakpoint.model import BreakpointGLM

_SHAPES = {0: "step", 1: "kink", 2: "quadratic bend"}
_SPARSE = 0.03  # a Bartlett excess that makes the tail at 4 sigma a quarter heavier


class BreakSearch(ModelSearch):
    """Data sets are responses, in the order of the sorted rows."""

    discrete = ("alpha",)

    def __init__(self, model: "BreakpointGLM", grid: Grid) -> None:
        self.model, self.null, self.data = model, model.null_fit, model.rows.y
        rows, table, self.alternative = model.rows, model.table, model.alternative
        several = len(model.alphas) > 1
        require_axes(grid, ["theta", *["alpha"] * several], ["alpha"] * (not several))
        if ("theta" in grid.zones) != (table.zone is not None):
            kind = "numbers" if table.zone is None else "dates"
            raise ValueError(f"{table.x_name!r} holds {kind}, so the grid's 'theta' must too")
        if bool(grid.zones.get("theta")) != bool(table.zone):
            raise ValueError(f"only one of {table.x_name!r} and the grid's 'theta' has a time zone")
        if "alpha" in grid.names and grid.values["alpha"][0] < 0:
            raise ValueError("grid axis 'alpha' must not be negative")
        alpha = (
            grid.column("alpha") if "alpha" in grid.names else np.full(grid.size, model.alphas[0])
        )
        columns = break_columns(rows.x, grid.column("theta"), alpha, rows.basis, rows.weights)
        self.grid, self.columns, self.n_masked = grid, columns, 0
        self._keep(columns.norm > 0)
        self.law = Gaussian()
        if self.null.estimates_scale:
            self.law = StudentRoot(self.null.df - 1, len(rows.y))
        work = len(rows.y) * (20 + self.grid.size * (0.3 if model.family.linear else 20))
        self.heavy, self.quick = work > 1e6, work < 2e6

    @cached_property
    def excess(self) -> float:
        """How far the LRT's mean is above its limit; the t law has seen to an estimated scale."""
        return 0.0 if self.model.family.has_scale else bartlett_excess(self.null, self.columns)

    @property
    def sparse(self) -> bool:
        return self.excess > _SPARSE

    def _keep(self, usable: np.ndarray) -> None:
        ends, zone = self.model.rows.x[[0, -1]], self.model.table.zone
        low, high = map(format_value, ends if zone is None else _columns.from_days(ends, zone))
        reason = (
            "every break column is empty or collinear with the covariates. "
            f"{self.model.table.x_name!r} runs from {low} to {high}"
        )
        self.grid = searchable(self.grid, usable, reason)
        self.columns, self.n_masked = select(self.columns, usable), self.n_masked + (~usable).sum()

    def scan(self, data: np.ndarray) -> Scan:
        return self.null.scan(data, self.columns)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        null, distinct = self.null, self.null.distinct_weights[0]
        weights = distinct if null.family.linear and len(distinct) == 1 else null.rows.weights
        return null.family.draw(null.mean, weights, null.scale, rng)

    @cached_property
    def fisher(self) -> FisherColumns:
        """The columns made orthogonal to the covariates in the null's own metric."""
        return FisherColumns(self.null, self.columns)

    def tilts(self, c: float) -> Tilts:
        return BreakTilts(self.null, self.columns, self.alternative, c)

    def score_field(self) -> ScoreField:
        return BreakScore(self.null, self.fisher)

    def describe(self, estimates: Estimates) -> Description:
        model, table, family = self.model, self.model.table, self.model.family
        alphas = np.unique(self.columns.alpha)
        kinds = " or ".join(_SHAPES.get(alpha, f"break of power {alpha:g}") for alpha in alphas)
        relation = {"two-sided": "!=", "greater": ">", "less": "<"}[self.alternative]
        details = [("Family", f"{family.name}, {family.link_name} link")]
        if family.form.family == solver.NEGATIVE_BINOMIAL:
            details = [("Family", f"{details[0][1]}, alpha fixed at {family.form.v2:g}")]
        if model.cov_type != "nonrobust":
            details.append(("Covariance", model.cov_type))
        jumps = (("alpha", 0.0) if "alpha" in self.grid.names else ("theta", None),)
        return Description(
            type(model).__name__,
            table.y_name,
            f"xi = 0: no break in the regression of {table.y_name} on {', '.join(table.names)}",
            f"xi {relation} 0: a {kinds} at some {table.x_name} = theta on the grid",
            "signed root" if model.cov_type == "nonrobust" else "robust score",
            tuple(details),
            jumps if alphas[0] == 0 else (),
        )

    def fit_at(self, point: int) -> tuple[Estimates, Fitted, list[Note]]:
        fit = BreakFit(self.model, select(self.columns, np.array([point])))
        notes = list(fit.notes())
        if self.sparse:
            text = (
                "The marginal law Gaussian is too light for counts this sparse: the LRT runs "
                f"{self.excess:.0%} above its limit, so the local and EC p-values are too small "
                "far in the tail. Use method='importance' or 'mc', which do not rely on it."
            )
            notes.append(Note(text, MarginalLawWarning))
        if self.n_masked:
            text = (
                f"{self.n_masked} grid points are masked: their break column is empty, or "
                "collinear with the covariates."
            )
            notes.append(Note(text))
        return fit.estimates(), fit.fitted(), notes
