"""A break-point regression, read and checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tohm.inputs import Periods
from tohm.models.breakpoint.reading.formula import Formula
from tohm.models.breakpoint.reading.rows import Table
from tohm.models.breakpoint.solvers.columns import Columns, Hinges
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.numerics.linear import orthonormal


@dataclass(frozen=True)
class Break:
    """A break's place and power. `name` is that of its coefficient, or the stem of several."""

    theta: float
    alpha: float
    name: str = "xi"


@dataclass(frozen=True, eq=False)
class BreakProblem:
    """The data, the null fitted to them, and the effect that is sought."""

    table: Table
    #: The fit without any break, and the fit that also has the `held` ones.
    base: Regression
    null: Regression
    cov_type: str
    alphas: list[float]
    alternative: str
    trim: float
    #: The covariates whose coefficients change; if there are none, the break is a hinge alone.
    changed: tuple[int, ...]
    periods: Periods | None
    maxlags: int | None
    #: How to read new rows: the columns that hold x and the offsets, and the formula if any.
    sources: dict[str, Any]
    formula: Formula | None = None
    held: tuple[Break, ...] = ()

    def names(self, breaks: list[Break]) -> list[str]:
        """The names of the coefficients of some breaks."""
        terms = [f"[{self.table.names[k]}]" for k in self.changed] or [""]
        return [each.name + term for each in breaks for term in terms]

    def design(self, breaks: list[Break], x: np.ndarray, exog: np.ndarray) -> np.ndarray:
        """The columns of some breaks at any rows, a row for each coefficient."""
        parts, direction = [np.empty((0, len(x)))], self.base.rows.direction
        for each in breaks:
            past = direction * (x - each.theta)
            inside, hinge = past > 0 if direction < 0 or each.alpha < 0 else past >= 0, 0 * x
            hinge[inside] = past[inside] ** each.alpha
            parts.append(hinge * exog[list(self.changed)] if self.changed else hinge[None])
        return np.vstack(parts)

    def own_design(self, breaks: list[Break]) -> np.ndarray:
        """`design` at the sorted rows."""
        rows = self.base.rows
        exog = self.table.exog[:, rows.order] if self.changed else np.empty(0)
        return self.design(breaks, rows.direction * rows.x, exog)

    def columns(self, fit: Regression, theta: np.ndarray, alpha: np.ndarray) -> Columns:
        """The columns of a break at each of some points, beside the covariates of a fit."""
        rows, multipliers = fit.rows, None
        if self.changed:
            multipliers = self.table.exog[list(self.changed)][:, rows.order]
        if multipliers is not None and len(multipliers) > 1:
            multipliers = orthonormal(multipliers, rows.weights)[0]
        hinges = Hinges(rows.x, rows.direction * theta, alpha, strict=rows.direction < 0)
        multipliers = None if multipliers is None else np.ascontiguousarray(multipliers)
        return Columns(hinges, multipliers, rows.basis, rows.weights)


def with_shifts(breaks: list[Break]) -> list[Break]:
    """Some breaks, and then for each smooth one the derivative along which a shift moves it."""
    smooth = [each for each in breaks if each.alpha > 0]
    shifts = [Break(b.theta, b.alpha - 1, b.name.replace("xi", "shift")) for b in smooth]
    return [*breaks, *shifts]
