"""Independent errors with the family's own variance, and the likelihood ratio field.

The field is the LRT of `solvers/nullfit.py`, or its signed root for a break of one column. With a
known scale its law is the asymptotic one. With an estimated scale it is that of the t or F test,
which is exact for a linear model.
"""

from functools import cached_property

import numpy as np

from tohm.inference.laws import FRatio, Law, StudentRoot, scaled
from tohm.inference.limit import Limit
from tohm.inference.protocol import Note, Scan, Tilts
from tohm.models.breakpoint.candidates import Candidates
from tohm.models.breakpoint.errors import misfit
from tohm.models.breakpoint.errors.cumulants import bartlett_excess, score_non_normality
from tohm.models.breakpoint.errors.interface import BreakField, ErrorModel
from tohm.models.breakpoint.errors.limit import independent_limit
from tohm.models.breakpoint.errors.tilts import IndependentTilts
from tohm.models.breakpoint.reading.rows import Table
from tohm.models.breakpoint.solvers.columns import Columns
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.runtime.runner import Cost

#: The *work* of a replicate is a rough count of its operations: so many for each value of a break
#: column in each pass over the rows.
_WORK_PER_VALUE = 20
#: The work above which a replicate is `Cost.heavy`.
_HEAVY_WORK = 1e6
#: The work below which it is `Cost.quick`: in NumPy's passes for a linear model, and in the
#: compiled loop of a GLM, which gets through more in the same time.
_QUICK_LINEAR_WORK = 4e5
_QUICK_GLM_WORK = 2e6
#: The Bartlett excess is of the order of the square of the score's non-normality, and takes many
#: passes over the rows. With more rows than this, and less non-normality, it is taken as zero.
_MANY_ROWS = 1e4
_NEGLIGIBLE_NON_NORMALITY = 0.05


class IndependentErrors(ErrorModel):
    """The rows are independent, and follow the family."""

    def field(self, candidates: Candidates) -> "IndependentField":
        return IndependentField(self, candidates)

    def misfits(self, table: Table, null: Regression, fit: Regression) -> list[Note | None]:
        remedy = misfit.serial_remedy(fit, suggest_ar=True)
        robust = "cov_type='HC0'"
        results = [
            misfit.serial_correlation(
                fit, table.x_name, equal_variances=fit.family.has_scale, remedy=remedy
            )
        ]
        if fit.family.has_scale:
            results.append(
                misfit.changing_variance(
                    fit, along=repr(table.x_name), direction=fit.rows.direction, remedy=robust
                )
            )
        drop = null.deviance - fit.deviance
        results.append(misfit.decisive_row(table, null, fit, drop=drop, remedy=robust))
        return results


class IndependentField(BreakField):
    """The likelihood ratio of each break. A data set is as in `solvers/response.py`."""

    def __init__(self, errors: IndependentErrors, candidates: Candidates) -> None:
        super().__init__(errors, candidates)
        linear = self.null.family.linear
        self.data = self.null.rows.y
        # A linear model's field is a function of Gaussian scores and a sum of squares at any size.
        self.exact_limit = linear

        # One pass scans a linear model. A GLM is refitted at each point.
        n_passes = 1 if linear else 1 + self.columns.count
        work = _WORK_PER_VALUE * len(self.data) * self.columns.width * n_passes
        quick_work = _QUICK_LINEAR_WORK if linear else _QUICK_GLM_WORK
        self.cost = Cost(heavy=work > _HEAVY_WORK, quick=work < quick_work)

    @cached_property
    def law(self) -> Law:
        null = self.null
        width = self.columns.width
        if not null.estimates_scale:
            return scaled(width, 1)
        if width == 1:
            return StudentRoot(null.df - 1, null.rows.nobs)
        return FRatio(width, null.df - width, null.rows.nobs)

    @cached_property
    def non_normality(self) -> float:
        """How far the score is from Gaussian."""
        return score_non_normality(self.null, self.candidates.fisher_columns)

    @cached_property
    def excess(self) -> float:
        if self.null.family.has_scale:
            return 0.0  # the t law has allowed for an estimated scale
        if len(self.data) > _MANY_ROWS and self.non_normality < _NEGLIGIBLE_NON_NORMALITY:
            return 0.0
        return bartlett_excess(self.null, self.candidates.fisher_columns)

    @cached_property
    def _replicate_columns(self) -> Columns:
        """The columns in the form that is fastest for many scans, but slower to set up for one."""
        return self.columns.repeated() if self.null.family.linear else self.columns

    def scan(self, data: np.ndarray) -> Scan:
        columns = self.columns if data is self.data else self._replicate_columns
        return self.null.scan(data, columns)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.null.draw(rng)

    def tilts(self, c: float) -> Tilts:
        candidates = self.candidates
        return IndependentTilts(self.null, candidates.fisher_columns, candidates.alternative, c)

    def limit(self) -> Limit:
        return independent_limit(self.null, self.candidates.fisher_columns, self.non_normality)
