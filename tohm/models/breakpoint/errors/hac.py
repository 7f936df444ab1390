"""Errors of any variance that may be correlated in time: the HAC covariance and its score field.

The errors are taken to be an AR series, as in `correlation.py`, whose innovations v may each have
their own variance. Its coefficients and order are estimated from the residuals that the best break
leaves. So a real break does not pass for correlation, and the test's power rises with its size.
In the observed data, any further break that is beyond doubt is taken out too.

Let Z be some standardised, orthonormal columns, and G the series' autocovariance matrix for
innovations of variance 1. The scores U = Z e of the errors e are given the covariance

    V = F^(1/2) H F^(1/2),        F = Z G Z',        H = Z diag(v**2) Z'.

F allows for the correlation, and H is White's allowance for unequal variances. A kernel estimate of
V from each break's own terms would be far noisier, as a break's column is smooth.

Wald's statistic T = U' V^-1 U has a heavy tail, because V is estimated. With df the degrees of
freedom of V, and k columns, Bartlett's approximation to Hotelling's law says that

    (df + k / 2 - 1) log(1 + T / df)

is close to chi-square. That is the field, or its signed root for one column. Each replicate is
correlated like the data, by `sieve.py`, and has its own best break, correlation and df. Where the
replicates run above that law, as near a unit root, it is stretched to meet them.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from tohm.exceptions import ApproximationWarning
from tohm.inference.laws import Law, scaled
from tohm.inference.limit import Limit
from tohm.inference.protocol import Note, Scan, signs_of
from tohm.inputs import Periods
from tohm.models.breakpoint.candidates import Candidates
from tohm.models.breakpoint.errors.clear_breaks import fit_clear_breaks
from tohm.models.breakpoint.errors.correlation import (
    COLUMNS_PER_PLACE,
    SerialCorrelation,
    fit_correlation,
    smooth_columns,
)
from tohm.models.breakpoint.errors.interface import MAX_STORED_VALUES
from tohm.models.breakpoint.errors.limit import InflatedLimit
from tohm.models.breakpoint.errors.pairs import (
    SingleRows,
    Stationary,
    follows_x,
    score_covariances,
)
from tohm.models.breakpoint.errors.pieces import Pieces, has_pieces
from tohm.models.breakpoint.errors.sandwich import SandwichErrors, ScoreField
from tohm.models.breakpoint.errors.sieve import Sieve
from tohm.models.breakpoint.reading.rows import Table
from tohm.models.breakpoint.solvers.columns import Columns, field_of
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.numerics.linear import square_root
from tohm.runtime.runner import Cost

#: Whatever `maxlags` is, the AR order leaves so many rows to a lag, and is at most this. That spans
#: a year of daily data, and the time to try every order grows with its square.
_MIN_ROWS_PER_LAG = 4
_MAX_ORDER = 400
#: Near an end of the data, H rests on the few rows beyond the break, from which the best break has
#: also taken most. It is raised as if so many more rows for each column had the mean variance. More
#: would cost power there, and fewer would give the field a heavier tail than its law.
_STEADYING_ROWS = 2
#: Up to this many products of a point's columns in all, storing them beats the running sums.
_MAX_STORED_PRODUCTS = 4e5
#: With up to this many values in one point's columns a replicate is `Cost.quick`, and with more
#: than the larger number it is `Cost.heavy`.
_QUICK_COLUMN_VALUES = 2000
_HEAVY_COLUMN_VALUES = 2e4
#: A further break is taken out of the residuals if its statistic has this local significance. The
#: null then hardly ever has one besides its best break, so the replicates need not look for it.
_CLEAR_BREAK_SIGMA = 4
#: The law is stretched until it meets the replicates' field at this local significance, which is
#: about the highest that so many replicates measure well. Slow replicates get the smaller number.
_INFLATION_SIGMA = 2
_INFLATION_REPLICATES = 300
_SLOW_INFLATION_REPLICATES = 60
#: With more degrees of freedom, the variance is as good as known, and nothing is simulated.
_AMPLE_DF = 150
#: A smaller inflation is within the error of those replicates, and is taken as 1.
_LEAST_INFLATION = 1.1
#: The inflation is part of a stored run's identity. It is rounded so that all processors agree.
_INFLATION_DECIMALS = 2
#: A series that is worth fewer independent rows gets a warning: they hardly fix its correlation.
_FEW_EFFECTIVE_ROWS = 20
#: A long-run variance loses all its degrees of freedom at a unit root, but a finite column's
#: variance does not. So many are added. More would raise the significance of a large break in a
#: short series, but give the field a heavier far tail than its law.
_FINITE_COLUMN_DF = 2
#: The field is given this share of the degrees of freedom, as their formula leaves out the choice
#: of the order and of the best break. With all of them, a p-value near 1e-3 was almost three times
#: too small for a step in 100 rows.
_TAIL_DF_SHARE = 2 / 3
#: Added to a variance that may be zero.
_TINY = 1e-100


class Noise(NamedTuple):
    """What some residuals say of their errors."""

    correlation: SerialCorrelation
    #: The variance of each sorted row's innovation, as estimated by its square.
    variances: np.ndarray
    #: The degrees of freedom of a score's variance.
    df: float

    def as_chi_square(self, wald: np.ndarray, width: int) -> np.ndarray:
        """Bartlett's transform of Wald's statistics for `width` columns."""
        df = _TAIL_DF_SHARE * self.df
        return (df + width / 2 - 1) * np.log1p(wald / df)


class HacErrors(SandwichErrors):
    """Errors whose AR order is chosen from their residuals, up to `max_order`."""

    cov_type = "HAC"
    working_lags = 1

    def __init__(self, periods: Periods, max_order: int | None = None) -> None:
        self.periods = periods
        self.time_order = periods.order
        n_rows = len(periods.order)
        if max_order is None:
            max_order = int(n_rows ** (1 / 3))
        self.max_order = min(max_order, max(n_rows // _MIN_ROWS_PER_LAG, 1), _MAX_ORDER)

    def noise(self, residuals: np.ndarray, n_columns: int, n_smooth: float) -> Noise:
        """The noise in the standardised residuals of some columns, one break's among them.

        They count as `n_smooth` by the measure of `smooth_columns`.
        """
        n_rows = len(residuals)
        series = residuals[self.periods.order]
        correlation = fit_correlation(series, n_smooth + COLUMNS_PER_PLACE, self.max_order)
        # The place and the AR coefficients each cost a degree of freedom too.
        residual_df = max(n_rows - n_columns - 1 - len(correlation.phi), 1)
        variances = np.empty(n_rows)
        variances[self.periods.order] = correlation.innovations(series) ** 2 * n_rows / residual_df
        # `fit_correlation` always tries a second lag.
        long_run_df = correlation.long_run_df(residual_df, order_tried=min(self.max_order, 2))
        df = min(long_run_df + _FINITE_COLUMN_DF, residual_df)
        return Noise(correlation, variances + _TINY, df)

    def noise_of(self, fit: Regression) -> Noise:
        """The noise in the residuals of a fit that holds a break."""
        n_smooth = smooth_columns(fit, self.periods.order)
        return self.noise(fit.residuals, len(fit.rows.basis), n_smooth)

    def score_covariance(self, fit: Regression, design: np.ndarray) -> np.ndarray:
        return self.covariance_under(self.noise_of(fit), design)

    def covariance_under(self, noise: Noise, design: np.ndarray) -> np.ndarray:
        """V for some standardised columns, which need not be orthonormal."""
        size = square_root(design @ design.T)
        orthonormal = np.linalg.pinv(size, hermitian=True) @ design
        series = Stationary(
            noise.correlation.autocovariances, self.periods.order, np.ones(len(noise.variances))
        )
        root = size @ square_root(series.covariance(orthonormal))
        return root @ SingleRows(noise.variances).covariance(orthonormal) @ root.T

    def interval_df(self, fit: Regression, df: int) -> int | None:
        return round(self.noise_of(fit).df)

    def field(self, candidates: Candidates) -> "SieveField":
        return HacField(self, candidates)

    def misfits(self, table: Table, null: Regression, fit: Regression) -> list[Note | None]:
        return []  # these errors allow all that the tests look for

    def summary_rows(self) -> list[tuple[str, str]]:
        return [("Covariance", f"HAC, autoregressive, up to {self.max_order} lags")]


class SieveField(ScoreField):
    """A field whose replicates come from a `sieve`.

    A data set is each sorted row's score for its linear predictor.
    """

    sieve: Sieve

    def __init__(self, errors: HacErrors, candidates: Candidates) -> None:
        super().__init__(errors, candidates)
        self.time_order = errors.periods.order
        self.data = self.row_scores

    def residuals_of(self, data: np.ndarray) -> tuple[np.ndarray, float]:
        return data / self.null.root_information, 0.0

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        row_scores = np.empty(len(self.time_order))
        row_scores[self.time_order] = self.sieve.draw(rng)
        row_scores *= self.null.root_information
        # One step of Fisher scoring stands in for a refit of the null.
        basis = self.fisher_columns.basis
        coefficients = np.einsum("kn,n->k", basis, row_scores)
        move = np.einsum("k,kn->n", coefficients, basis)
        return row_scores - self.fisher_columns.weights * move

    def _weights_on_signs(self) -> np.ndarray:
        """How the replicates' scores depend on their random signs, by point, column and time."""
        columns = self.fisher_columns
        if columns.count * columns.width * len(self.data) > MAX_STORED_VALUES:
            raise ValueError(
                "with HAC, simulate='gaussian' takes too much memory for so many rows on this grid"
            )
        standardised = np.concatenate(list(columns.blocks())) * self.null.root_information
        return self.sieve.weights_on_signs(standardised[..., self.time_order])

    def _notes_on_length(self, correlation: SerialCorrelation) -> Iterator[Note]:
        effective_rows = len(self.data) / correlation.rows_per_independent_row
        if effective_rows < _FEW_EFFECTIVE_ROWS:
            text = (
                "The series is short for its serial correlation: it is worth about "
                f"{effective_rows:.0f} independent rows, so the HAC p-value may be too small."
            )
            if self.null.family.linear:
                text += " Use ar= in place of cov_type."
            yield Note(text, ApproximationWarning)


class HacField(SieveField):
    """The statistic at the top of this file."""

    errors: HacErrors
    revision = 2

    def __init__(self, errors: HacErrors, candidates: Candidates) -> None:
        super().__init__(errors, candidates)
        width = self.columns.width
        n_rows = len(self.data)
        self.cost = Cost(
            heavy=n_rows * width > _HEAVY_COLUMN_VALUES,
            quick=n_rows * width <= _QUICK_COLUMN_VALUES,
        )

        first = self.columns.hinges.first
        shorter_side = np.maximum(np.minimum(first, n_rows - first), 1)
        #: What is added to each point's H, for innovations of variance 1.
        self._steadying = (_STEADYING_ROWS * width / shorter_side)[:, None, None] * np.eye(width)

        self._stored = None
        if self.columns.count * width**2 * n_rows <= _MAX_STORED_PRODUCTS:
            self._stored = _StoredProducts(self.fisher_columns, self.time_order)

    # The noise of the observed data

    @cached_property
    def _clear_fit(self) -> Regression:
        """The null with its best break, and with any other that is beyond doubt."""
        return fit_clear_breaks(self.candidates, self._is_clear)

    def _is_clear(self, without: Regression, fit: Regression) -> bool:
        """Whether the last break of a fit is far beyond the noise that the fit leaves."""
        width = self.columns.width
        noise = self.errors.noise_of(fit)
        design = fit.standardised(fit.rows.basis[-width:])
        variance = np.trace(self.errors.covariance_under(noise, design)) / (design**2).sum()
        statistic = noise.as_chi_square((without.deviance - fit.deviance) / variance, width)
        return bool(special.chdtrc(width, statistic) < special.ndtr(-_CLEAR_BREAK_SIGMA))

    @cached_property
    def _observed_noise(self) -> Noise:
        return self.errors.noise_of(self._clear_fit)

    @cached_property
    def sieve(self) -> Sieve:  # type: ignore[override]
        series = self._clear_fit.residuals[self.time_order]
        return Sieve(series, self._observed_noise.correlation)

    # The field

    @cached_property
    def _n_smooth(self) -> float:
        """The `smooth_columns` of a replicate's fit. One break is about as smooth as another."""
        return smooth_columns(self.candidates.best_fit, self.time_order)

    def scan(self, data: np.ndarray) -> Scan:
        width = self.columns.width
        scores = self.fisher_columns.products(data)
        if data is self.data:
            # A real break may be too large for the one linear step that fits a replicate's.
            noise = self._observed_noise
        else:
            residuals = self._left_by_best_break(data, scores)
            noise = self.errors.noise(residuals, len(self.null.rows.basis) + width, self._n_smooth)
        wald = self._wald_statistics(scores.T, noise)
        return Scan(field_of(noise.as_chi_square(wald, width), scores))

    def _left_by_best_break(self, row_scores: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """A data set's standardised residuals once its best break is fitted, by Fisher scoring."""
        field = field_of((scores**2).sum(axis=0), scores)
        oriented = np.max([sign * field for sign in signs_of(self.candidates.alternative)], axis=0)
        best = int(oriented.argmax())
        move = scores[:, best] @ self.fisher_columns.at(best)
        root_information = self.null.root_information
        return row_scores / root_information - move * root_information

    def _wald_statistics(self, scores: np.ndarray, noise: Noise) -> np.ndarray:
        """T at each point, from its row of `scores`."""
        autocovariances = noise.correlation.autocovariances
        if self._stored is not None:
            serial = self._stored.by_lag[..., : len(autocovariances)] @ autocovariances
            white = self._stored.by_row @ noise.variances
        else:
            columns = self.fisher_columns
            series = Stationary(autocovariances, self.time_order, self.null.root_information)
            serial = score_covariances(columns, series)
            white = score_covariances(columns, SingleRows(noise.variances * columns.weights))
        white += self._steadying * noise.variances.mean()

        if self.columns.width == 1:  # much faster than a stack of 1 by 1 systems
            return scores[:, 0] ** 2 / (serial * white)[:, 0, 0]
        eigenvalues, eigenvectors = np.linalg.eigh(serial)
        coordinates = np.einsum("jkl,jk->jl", eigenvectors, scores) / np.sqrt(eigenvalues)
        uncorrelated = eigenvectors @ coordinates[..., None]  # F^(-1/2) U
        return (uncorrelated * np.linalg.solve(white, uncorrelated)).sum(axis=(1, 2))

    # Its law and its limit

    @cached_property
    def inflation(self) -> float:
        """The factor by which replicates of a fixed seed run above the chi-square law."""
        if self._observed_noise.df > _AMPLE_DF:
            return 1.0
        count = _INFLATION_REPLICATES if self.cost.quick else _SLOW_INFLATION_REPLICATES
        rng = np.random.default_rng(0)
        fields = np.array([self.scan(self.draw(rng)).values for _ in range(count)])

        width = self.columns.width
        statistics = fields**2 if width == 1 else fields
        tail = special.ndtr(-_INFLATION_SIGMA)
        ratio = float(np.quantile(statistics, 1 - tail) / special.chdtri(width, tail))
        return round(ratio, _INFLATION_DECIMALS) if ratio >= _LEAST_INFLATION else 1.0

    @cached_property
    def law(self) -> Law:
        return scaled(self.columns.width, self.inflation)

    def limit(self) -> Limit:
        """Gaussian scores that are correlated like the replicates', with their variance known."""
        # As for AR errors, the inflation shows how far the field is from this limit.
        non_normality = self.inflation - 1
        if self._stored is None and has_pieces(self.fisher_columns):
            covariance = self._covariance_between_points()
            return InflatedLimit.of_covariance(covariance, self.inflation, non_normality)
        weights = self._weights_on_signs()
        return InflatedLimit.of_weights(weights, self.inflation, non_normality)

    def _covariance_between_points(self) -> np.ndarray:
        """That of all the scores. A pair of rows has the mean of its innovations' variances."""
        noise = self._observed_noise
        autocovariances = noise.correlation.autocovariances
        rows_per_point = len(self.data) / self.columns.count
        if follows_x(self.time_order) and len(autocovariances) <= rows_per_point:
            # The correlation dies out between neighbouring points. It then scales their scores
            # alike, and does not change how they go together.
            autocovariances = autocovariances[:1]

        pieces = Pieces(self.fisher_columns, self.null.root_information)
        series = pieces.values[self.time_order]
        variances = noise.variances[self.time_order]
        n_rows = len(variances)
        one_sided = np.append(autocovariances[0] / 2, autocovariances[1:])
        upper = np.zeros((series.shape[1], series.shape[1]))
        for lag, autocovariance in enumerate(one_sided):
            weights = autocovariance * (variances[lag:] + variances[: n_rows - lag]) / 2
            upper += (series[: n_rows - lag].T @ (series[lag:] * weights[:, None])).toarray()
        return pieces.covariance(upper + upper.T)

    def notes(self) -> Iterator[Note]:
        yield from super().notes()
        yield from self._notes_on_length(self._observed_noise.correlation)


class _StoredProducts:
    """The products of each point's standardised columns with each other, by point and two columns.

    H is `by_row` times the innovations' variances, and F is `by_lag` times the autocovariances.
    """

    def __init__(self, columns: Columns, time_order: np.ndarray) -> None:
        standardised = np.concatenate(list(columns.blocks())) * np.sqrt(columns.weights)
        self.by_row = standardised[:, :, None] * standardised[:, None]

        # Sums of lagged products are the inverse transform of a cross-periodogram. The padding
        # keeps the end of a series from meeting its start.
        n_rows = len(time_order)
        transforms = np.fft.rfft(standardised[..., time_order], 2 * n_rows)
        periodograms = (transforms[:, :, None] * transforms[:, None].conj()).real
        self.by_lag = np.fft.irfft(periodograms)[..., :n_rows].copy()
        self.by_lag[..., 1:] *= 2  # either row of a pair may come first
