"""Choose a regression's error model from the user's options."""

from tohm import inputs
from tohm.geometry.limits import limits
from tohm.models.breakpoint.errors.ar import AutoregressiveErrors
from tohm.models.breakpoint.errors.hac import HacErrors
from tohm.models.breakpoint.errors.independent import IndependentErrors
from tohm.models.breakpoint.errors.interface import ErrorModel
from tohm.models.breakpoint.errors.newey_west import NeweyWestErrors
from tohm.models.breakpoint.errors.robust import RobustErrors
from tohm.models.breakpoint.reading.rows import Rows, Table, periods_of
from tohm.models.breakpoint.solvers.families import Family


class ErrorOptions:
    """The options of `BreakpointGLM` that describe the errors, before the data are read."""

    def __init__(self, cov_type: str, ar: int | None, maxlags: int | None) -> None:
        self.cov_type = inputs.choice(cov_type, "cov_type", ("nonrobust", "HC0", "cluster", "HAC"))
        self.ar = 0 if ar is None else inputs.whole_number(ar, "ar", 0)
        limits.check("ar_order", self.ar, "lags in ar")
        self.maxlags = maxlags
        self.robust = self.cov_type != "nonrobust"

    def refuse_clashes(
        self, family: Family, *, has_groups: bool, has_time: bool, has_scale: bool
    ) -> None:
        """Refuse options that cannot go together. The flags say which others the user gave."""
        cov_type = self.cov_type
        if has_groups != (cov_type == "cluster"):
            raise ValueError("cov_type='cluster' and groups go together: give both or neither")
        if self.ar and self.robust:
            raise ValueError(f"ar models the errors, and cov_type={cov_type!r} does not: give one")
        if self.ar and not family.linear:
            raise ValueError("ar is for linear models; for others use cov_type='HAC'")
        if self.ar and has_scale:
            raise ValueError("ar estimates the errors' variance, so it cannot take scale")
        if self.maxlags is not None and cov_type != "HAC":
            raise ValueError("maxlags is for cov_type='HAC'")
        if has_time and not (self.ar or cov_type == "HAC"):
            raise ValueError("time orders the rows for ar or cov_type='HAC' alone")

    def error_model(self, table: Table, rows: Rows) -> ErrorModel:
        """The error model of some rows."""
        if self.ar:
            return AutoregressiveErrors(periods_of(table, rows), self.ar)
        if self.cov_type == "HAC":
            periods = periods_of(table, rows)
            if self.maxlags is None:
                return HacErrors(periods)
            return NeweyWestErrors(periods, self._checked_maxlags(len(rows.y)))
        if self.robust:
            return RobustErrors(self.cov_type)
        return IndependentErrors()

    def _checked_maxlags(self, n_rows: int) -> int:
        maxlags = inputs.whole_number(self.maxlags, "maxlags", 0)
        if maxlags > n_rows / 2:
            raise ValueError(f"maxlags={maxlags} is too high: it is over half of the {n_rows} rows")
        return maxlags
