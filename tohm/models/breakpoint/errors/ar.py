"""Autoregressive errors in a linear model, and their likelihood ratio field.

The AR coefficients are refitted by exact likelihood with and without each break, in the data and in
every replicate. The LRT is the difference of the two losses of `solvers/ar_solver.py`. Its law is
chi-square, stretched by the Bartlett factor of `ar_inflation.py`.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from tohm.exceptions import ApproximationWarning
from tohm.inference.laws import Law, scaled
from tohm.inference.limit import Limit, NuisanceProjection
from tohm.inference.protocol import Note, Scan, Tilts
from tohm.inputs import Periods
from tohm.models.breakpoint.breaks import Break, BreakTerm
from tohm.models.breakpoint.candidates import Candidates
from tohm.models.breakpoint.errors import misfit
from tohm.models.breakpoint.errors.ar_columns import LaggedColumns, Timeline, whitened_covariance
from tohm.models.breakpoint.errors.ar_fit import Autoregression
from tohm.models.breakpoint.errors.ar_inflation import bartlett_factor
from tohm.models.breakpoint.errors.ar_tilts import AutoregressiveTilts
from tohm.models.breakpoint.errors.interface import MAX_STORED_VALUES, BreakField, ErrorModel
from tohm.models.breakpoint.errors.limit import InflatedLimit
from tohm.models.breakpoint.errors.pieces import has_pieces
from tohm.models.breakpoint.reading.rows import Rows, Table
from tohm.models.breakpoint.solvers.columns import field_of
from tohm.models.breakpoint.solvers.families import LINEAR, Family
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.models.breakpoint.solvers.response import Response
from tohm.runtime.runner import Cost

#: The rows that a fit needs for each lag, besides one for each covariate, the break and the scale.
#: With fewer, the coefficients are hardly determined.
_ROWS_PER_LAG = 4
#: An LRT above this for each row leaves 1e-11 of the sum of squares, which is rounding.
_EXACT_FIT_LRT_PER_ROW = 25
#: A coordinate of u beyond this is near a unit root: a partial autocorrelation of 0.995.
_NEAR_UNIT_ROOT = 3
#: Intervals keep these degrees of freedom near a unit root, where the formula would leave none
#: although a finite series still bounds a slope's variance.
_LEAST_INTERVAL_DF = 4
#: A Bartlett factor above this gets a note, as stretching the law is then a rough remedy.
_NOTABLE_INFLATION = 1.3
#: The *work* of a replicate is a rough count of its operations, in which a fit's arithmetic has
#: this weight against that of the lagged products. Above the bound a replicate is `Cost.heavy`, and
#: below it `Cost.quick`.
_FIT_WORK_WEIGHT = 5
_QUICK_WORK = 4e6
#: With more rows, drawing a replicate is slow whatever its fits cost.
_QUICK_ROWS = 5000
#: With more values in all the columns, the limit is faster to make without writing them out.
_MAX_WRITTEN_VALUES = 1e6


class AutoregressiveErrors(ErrorModel):
    """The errors, times the roots of the rows' weights, are a stationary AR(`order`) series."""

    def __init__(self, periods: Periods, order: int) -> None:
        self.periods = periods
        self.order = order
        self.working_lags = order
        self.time_order = periods.order

    def fit_null(self, family: Family, rows: Rows, scale: float | None, name: str) -> Regression:
        order = self.order
        timeline = Timeline(self.periods, order, rows.weights)
        fewest_rows = _fewest_rows(rows, order)
        if len(rows.y) < fewest_rows or timeline.n_regular <= order:
            raise ValueError(
                f"ar={order} is too high for these data: it needs at least {fewest_rows} rows, "
                f"{order + 1} of them after {order} consecutive periods, and there are "
                f"{len(rows.y)} and {timeline.n_regular}"
            )
        # The options have refused any other family, and a known scale.
        response = Response(LINEAR, rows, scale=None, name=name)
        return Autoregression(response, rows, timeline, start=rows.offset, start_u=np.zeros(order))

    def field(self, candidates: Candidates) -> "AutoregressiveField":
        return AutoregressiveField(self, candidates)

    def covariance(self, fit: Regression, basis: np.ndarray, df: int) -> np.ndarray:
        # The most likely correlation is too low, as the fit has taken some out of the residuals.
        assert isinstance(fit, Autoregression)
        return fit.for_intervals(basis, df).covariance

    def interval_df(self, fit: Regression, df: int) -> int | None:
        # The correlation is uncertain too, so a variance is known less well than `df` says.
        assert isinstance(fit, Autoregression)
        correlation = fit.for_intervals(fit.rows.basis, df).correlation
        return min(max(round(correlation.long_run_df(df)), _LEAST_INTERVAL_DF), df)

    def location_unit(self, term: BreakTerm, fit: Regression, at: Break) -> float:
        # A difference of losses is an LRT already, but with the scale estimated over n, not df.
        return fit.rows.nobs / fit.df

    def misfits(self, table: Table, null: Regression, fit: Regression) -> list[Note | None]:
        drop = (null.residuals**2).sum() - fit.residuals @ fit.residuals
        robust = "cov_type='HAC' in place of ar"
        remedy = robust
        if self._can_raise_order(null):
            remedy = f"a higher ar, or {robust}"
        return [
            misfit.correlated_innovations(fit, self.order, remedy=remedy),
            misfit.changing_variance(fit, along="time", direction=1, remedy=robust),
            misfit.decisive_row(table, null, fit, drop=drop, remedy=robust),
        ]

    def _can_raise_order(self, null: Regression) -> bool:
        """Whether the rows of a fit are enough for one more lag."""
        return len(null.rows.y) >= _fewest_rows(null.rows, self.order + 1)

    def summary_rows(self) -> list[tuple[str, str]]:
        text = f"AR({self.order}), by exact likelihood"
        if self.periods.missing:
            text += f", with {self.periods.missing} periods missing"
        return [("Errors", text)]


def _fewest_rows(rows: Rows, order: int) -> int:
    return len(rows.basis) + 2 + _ROWS_PER_LAG * order


class AutoregressiveField(BreakField):
    """The likelihood ratio of each break. A data set is a response for each sorted row."""

    null: Autoregression

    def __init__(self, errors: AutoregressiveErrors, candidates: Candidates) -> None:
        super().__init__(errors, candidates)
        self.data = self.null.rows.y
        self.lagged: LaggedColumns = self.null.lagged(self.columns)
        n_values = self.columns.count * self.columns.width * len(self.data)
        self._by_pieces = n_values > _MAX_WRITTEN_VALUES and has_pieces(self.columns)
        self.has_limit = self._by_pieces or n_values <= MAX_STORED_VALUES
        work = self._work()
        quick = work < _QUICK_WORK and len(self.data) <= _QUICK_ROWS
        self.cost = Cost(heavy=work > _QUICK_WORK, quick=quick)

    def _work(self) -> int:
        timeline = self.null.timeline
        gram_size = (len(self.null.rows.basis) + self.columns.width + 1) ** 2
        lag_pairs = (timeline.order + 1) ** 2
        # A fit evaluates the loss about once for each pair of lags, for its Hessian. An evaluation
        # adds up a Gram matrix for each pair of lags, and for each row that the filter takes.
        per_fit = lag_pairs * (lag_pairs + len(timeline.filter_times))
        products = len(self.data) * lag_pairs
        return gram_size * (_FIT_WORK_WEIGHT * self.columns.count * per_fit + products)

    @cached_property
    def inflation(self) -> float:
        """The LRT's mean over that of its limit."""
        return bartlett_factor(self.null, self.columns)

    @cached_property
    def law(self) -> Law:
        return scaled(self.columns.width, self.inflation)

    def scan(self, data: np.ndarray) -> Scan:
        lrt = self.null.likelihood_ratios(data, self.lagged)
        if lrt.values.max() > _EXACT_FIT_LRT_PER_ROW * len(data):
            raise ValueError(
                f"a break on the grid fits {self.null.name!r} exactly: there is no noise"
            )
        return Scan(field_of(lrt.values, lrt.effects), lrt.stalled)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.null.draw(rng)

    def tilts(self, c: float) -> Tilts:
        return AutoregressiveTilts(self.null, self.lagged, self.candidates.alternative, c)

    def limit(self) -> Limit:
        """The scores of generalised least squares, at the correlation that replicates have."""
        if not self.has_limit:
            raise ValueError("with ar, simulate='gaussian' takes too much memory for so many rows")
        timeline = self.null.timeline
        u = self.null.restricted.u
        # The scores are Gaussian. The limit lacks only the error in u, which the inflation shows.
        non_normality = self.inflation - 1
        if self._by_pieces:
            covariance = whitened_covariance(timeline, u, self.columns)
            return InflatedLimit.of_covariance(covariance, self.inflation, non_normality)

        columns = np.concatenate([timeline.series(block) for block in self.columns.blocks()])
        columns = timeline.whiten(u, columns.reshape(-1, len(self.data))).reshape(columns.shape)
        nuisances = NuisanceProjection(timeline.whiten(u, self.null.covariate_series))
        return InflatedLimit.of_weights(nuisances.residual(columns), self.inflation, non_normality)

    def notes(self) -> Iterator[Note]:
        periods = self.null.timeline.periods
        if not periods.even:
            text = (
                f"{periods.name!r} is not evenly spaced, so the rows are taken as consecutive "
                "periods, in its order. If that is meant, say so with time=, such as their ranks."
            )
            yield Note(text, ApproximationWarning)
        if np.abs(self.null.restricted.u).max() > _NEAR_UNIT_ROOT:
            yield Note(
                "Without a break, the errors are at or near a unit root. A random walk wanders "
                "like a break, so the test has little power; consider testing the differences."
            )
        if self.inflation > _NOTABLE_INFLATION:
            text = (
                f"With this much serial correlation the LRT runs {self.inflation - 1:.0%} above "
                "its limit. The law is stretched to match, which errs on the safe side far in the "
                "tail."
            )
            yield Note(text, about_ec=True)
