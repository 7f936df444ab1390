"""A break-point regression, read and checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from tohm.models.breakpoint.breaks import Break, BreakTerm, with_shifts
from tohm.models.breakpoint.errors.interface import ErrorModel
from tohm.models.breakpoint.reading.formula import Formula
from tohm.models.breakpoint.reading.rows import Table
from tohm.models.breakpoint.solvers.nullfit import Regression


@dataclass(frozen=True, eq=False)
class BreakProblem:
    """The data, the null fitted to them, and the effect that is sought."""

    table: Table
    errors: ErrorModel
    term: BreakTerm
    #: The fit without any break.
    base: Regression
    #: The fit against which a break is tested: `base` with the `held` breaks and their shifts.
    null: Regression
    #: The powers of the breaks on the default grid, rising.
    alphas: list[float]
    alternative: str
    #: The share of the rows at each end of x that the default grid leaves out.
    trim: float
    #: For x, and any offset or exposure: the name of its column in new data, if it has one.
    sources: dict[str, str | None]
    #: The formula that makes covariates of new data, if the model came from one.
    formula: Formula | None = None
    #: The breaks that earlier searches found.
    held: tuple[Break, ...] = ()
    #: Whether a break that was found is being tested again, however short its segments are.
    retesting: bool = False

    @property
    def cov_type(self) -> str:
        """The covariance's name, as the user gives it."""
        return self.errors.cov_type

    def holding(self, breaks: Sequence[Break]) -> "BreakProblem":
        """The problem whose null holds some breaks."""
        # Even a single break is numbered, to leave the name xi to the next one.
        held = tuple(replace(each, name=f"xi_{k}") for k, each in enumerate(breaks, 1))
        return replace(self, held=held, null=self.fit_with(with_shifts(held)))

    def fit_with(self, breaks: Sequence[Break]) -> Regression:
        """The fit with these breaks and no others."""
        return self.term.added_to(self.base, breaks)
