"""A break-point regression, read and checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from tohm.inference.protocol import Note
from tohm.models.breakpoint.breaks import Break, BreakTerm, with_shifts
from tohm.models.breakpoint.errors.interface import ErrorModel
from tohm.models.breakpoint.reading.formula import Formula
from tohm.models.breakpoint.reading.rows import Table
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.numerics.linear import Collinear


class CollinearBreak(ValueError):
    """The break `at` adds nothing to the covariates and the breaks before it."""

    def __init__(self, at: Break) -> None:
        super().__init__(
            f"a break at {at.theta:g} cannot be fitted: it is collinear with the covariates and "
            "the other breaks"
        )
        self.at = at


@dataclass(frozen=True, eq=False)
class BreakProblem:
    """The data, the null fitted to them, and the effect that is sought."""

    table: Table
    errors: ErrorModel
    term: BreakTerm
    #: The fit without any break.
    base: Regression
    #: The fit against which a break is tested: `base` with the `null_breaks`.
    null: Regression
    #: The powers of the breaks on the default grid, rising.
    alphas: list[float]
    alternative: str
    #: The share of the rows at each end of x that the default grid leaves out.
    trim: float
    #: For x, and any offset or exposure: the name of its column in new data, if it has one.
    sources: dict[str, str | None]
    #: The name of the column of weights in new data, if it has one.
    weights_source: str | None = None
    #: The formula that makes covariates of new data, if the model came from one.
    formula: Formula | None = None
    #: The breaks that earlier searches found.
    held: tuple[Break, ...] = ()
    #: Those, and then their shifts, except for any shift that is collinear with the rest.
    null_breaks: tuple[Break, ...] = ()
    #: Whether a break that was found is being tested again, however short its segments are.
    retesting: bool = False
    #: How the model differs from the fitted results that it was read from.
    notes: tuple[Note, ...] = ()

    def holding(self, breaks: Sequence[Break]) -> "BreakProblem":
        """The problem whose null holds some breaks. The rows must be enough for one more."""
        # Even a single break is numbered, to leave the name xi to the next one.
        held = tuple(replace(each, name=f"xi_{k}") for k, each in enumerate(breaks, 1))

        rows = self.base.rows
        n_columns = self.term.width * (len(with_shifts(held)) + 1)
        # The new break's place takes one more row, and the variance another.
        if held and len(rows.y) < len(rows.basis) + n_columns + 2:
            raise ValueError(f"{len(rows.y)} rows are too few for {len(held) + 1} breaks")

        null, null_breaks = self.fit_with_shifts(held)
        return replace(self, held=held, null_breaks=null_breaks, null=null)

    def fit_with(self, breaks: Sequence[Break]) -> Regression:
        """The fit with these breaks and no others."""
        try:
            return self.term.added_to(self.base, breaks)
        except Collinear as error:
            raise CollinearBreak(breaks[error.which // self.term.width]) from None

    def fit_with_shifts(self, breaks: Sequence[Break]) -> tuple[Regression, tuple[Break, ...]]:
        """The fit with some breaks and their shifts, and those of them that it has.

        A kink beside a single row has a shift that the other columns already span. The fit can
        then move that kink without it, so it is left out.
        """
        fitted = with_shifts(breaks)
        while True:
            try:
                return self.fit_with(fitted), tuple(fitted)
            except CollinearBreak as error:
                if error.at in breaks:
                    raise
                fitted.remove(error.at)
