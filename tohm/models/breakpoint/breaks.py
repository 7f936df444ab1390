"""A break, and the term that it adds to a regression.

A break at the place theta, of the power alpha, adds to the linear predictor

    xi (x - theta)**alpha    where x >= theta,

which is a step for alpha = 0 and a kink for alpha = 1 (compare Algeri and van Dyk, equation (6)).
On the left it adds ``xi (theta - x)**alpha`` where x < theta. The factor of xi is the break's
*hinge*. If some coefficients change at theta, the break has a column for each: a step times that
covariate.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tohm.models.breakpoint.reading.rows import Rows
from tohm.models.breakpoint.solvers.columns import Columns, Hinges
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.numerics.linear import orthonormal


@dataclass(frozen=True)
class Break:
    """A break's place and power. `name` is that of its coefficient, or the stem of several."""

    theta: float
    alpha: float
    name: str = "xi"

    @property
    def is_smooth(self) -> bool:
        """Whether the fit changes continuously with theta, as it does for all but a step."""
        return self.alpha > 0

    @property
    def place_name(self) -> str:
        """The name of theta as a parameter."""
        return self.name.replace("xi", "theta")

    @property
    def shift(self) -> "Break":
        """The break whose hinge is, up to a factor, the derivative of this one's by theta."""
        return Break(self.theta, self.alpha - 1, self.name.replace("xi", "shift"))


def with_shifts(breaks: Sequence[Break]) -> list[Break]:
    """Some breaks, and then the `shift` of each smooth one.

    A fit with these columns allows, to first order, for the errors in the breaks' places.
    """
    return [*breaks, *(each.shift for each in breaks if each.is_smooth)]


@dataclass(frozen=True, eq=False)
class BreakTerm:
    """What the breaks of one problem have in common. It turns them into columns."""

    #: 1 if a break acts to the right of theta, and -1 if to the left.
    direction: int
    #: The positions of the covariates whose coefficients change. Without any, the hinge is alone.
    changed: tuple[int, ...]
    changed_names: tuple[str, ...]
    #: The values of those covariates, a row for each, in the order of the user's table.
    changed_values: np.ndarray

    @property
    def width(self) -> int:
        """The number of columns of one break."""
        return max(len(self.changed), 1)

    def coefficient_names(self, breaks: Sequence[Break]) -> list[str]:
        """The names of the coefficients of some breaks."""
        if not self.changed:
            return [each.name for each in breaks]
        return [f"{each.name}[{name}]" for each in breaks for name in self.changed_names]

    def hinge(self, at: Break, x: np.ndarray) -> np.ndarray:
        """The hinge of a break at some values of the user's x."""
        distance = self.direction * (x - at.theta)
        # Theta itself belongs to the right side, unless a negative power is infinite there.
        includes_theta = self.direction > 0 and at.alpha >= 0
        active = distance >= 0 if includes_theta else distance > 0
        hinge = 0 * x  # a missing x stays missing
        hinge[active] = distance[active] ** at.alpha
        return hinge

    def design(self, breaks: Sequence[Break], x: np.ndarray, exog: np.ndarray) -> np.ndarray:
        """The columns of some breaks at new values of x and of all covariates, a row for each."""
        return self._design(breaks, x, exog[list(self.changed)])

    def sorted_design(self, breaks: Sequence[Break], rows: Rows) -> np.ndarray:
        """`design` at the sorted rows of a fit."""
        return self._design(
            breaks, self.direction * rows.x, self.changed_values.take(rows.order, axis=1)
        )

    def _design(self, breaks: Sequence[Break], x: np.ndarray, changed: np.ndarray) -> np.ndarray:
        parts = [np.empty((0, len(x)))]
        for each in breaks:
            hinge = self.hinge(each, x)
            parts.append(hinge * changed if self.changed else hinge[None])
        return np.vstack(parts)

    def added_to(self, fit: Regression, breaks: Sequence[Break]) -> Regression:
        """Refit a regression with some breaks among its covariates."""
        return fit.extended(self.sorted_design(breaks, fit.rows))

    def multipliers(self, rows: Rows) -> np.ndarray | None:
        """What a hinge is multiplied by on the sorted rows, a row for each column; or None."""
        if not self.changed:
            return None
        multipliers = self.changed_values.take(rows.order, axis=1)
        # Only the span of several matters. A single one keeps its sign, which is the field's.
        if len(multipliers) > 1:
            multipliers, _ = orthonormal(multipliers, rows.weights)
        return np.ascontiguousarray(multipliers)

    def columns(self, rows: Rows, theta: np.ndarray, alpha: np.ndarray) -> Columns:
        """The columns of a break at each of many points, orthonormal to the rows' covariates."""
        # For a break on the left the rows hold -x, so that every hinge opens to the right.
        hinges = Hinges(rows.x, self.direction * theta, alpha, strict=self.direction < 0)
        return Columns(hinges, self.multipliers(rows), rows.basis, rows.weights)
