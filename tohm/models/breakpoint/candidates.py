"""The breaks among which a search chooses: one at each point of a grid."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.inference.protocol import signs_of
from tohm.models.breakpoint.breaks import Break, BreakTerm
from tohm.models.breakpoint.reading.rows import Table
from tohm.models.breakpoint.solvers.columns import Columns, field_of
from tohm.models.breakpoint.solvers.nullfit import DevianceDrops, Regression
from tohm.models.search import searchable
from tohm.results.formatting import format_value


@dataclass(frozen=True, eq=False)
class Candidates:
    """A break at each point in a grid's mask, any one of which may be added to the `null`.

    The mask never changes. `restricted` makes a new record, so nothing that is cached goes stale.
    """

    table: Table
    term: BreakTerm
    null: Regression
    grid: Grid
    #: The breaks' columns, orthonormal to the null's covariates under the rows' weights.
    columns: Columns
    #: The side of the field that speaks against the null. Without a sign, it is "greater".
    alternative: str
    #: How many points of the user's grid have been left out.
    n_masked: int = 0

    def restricted(self, usable: np.ndarray) -> "Candidates":
        """Keep only the usable points, of which there must be some."""
        if usable.all():
            return self
        ends = self.null.rows.levels[[0, -1]]
        zone = self.table.zone
        low, high = ends if zone is None else inputs.from_days(ends, zone)
        reason = (
            "every break column is empty or collinear with the covariates. "
            f"{self.table.x_name!r} runs from {format_value(low)} to {format_value(high)}"
        )
        return replace(
            self,
            grid=searchable(self.grid, usable, reason),
            columns=self.columns.select(usable),
            n_masked=self.n_masked + int((~usable).sum()),
        )

    def break_at(self, point: int) -> Break:
        """The break at one point of the mask."""
        hinges = self.columns.hinges
        theta = self.term.direction * hinges.theta[point]
        return Break(float(theta), float(hinges.alpha[point]))

    @cached_property
    def fisher_columns(self) -> Columns:
        """The breaks' columns, orthonormal to the covariates under the null's information."""
        return self.null.fisher_columns(self.columns)

    @cached_property
    def _observed_drops(self) -> DevianceDrops:
        return self.null.deviance_drops(self.null.rows.y, self.columns)

    def deviance_field(self, unit: float) -> np.ndarray:
        """Each break's drop in the observed deviance, over `unit`, in the form of a field."""
        drops = self._observed_drops
        return field_of(drops.values / unit, drops.effects)

    @cached_property
    def best_break(self) -> Break:
        """The break of least deviance, among those whose sign the alternative allows."""
        field = self.deviance_field(unit=1)
        oriented = np.max([sign * field for sign in signs_of(self.alternative)], axis=0)
        return self.break_at(int(oriented.argmax()))

    @cached_property
    def best_fit(self) -> Regression:
        """The null, refitted with the `best_break`."""
        return self.term.added_to(self.null, [self.best_break])
