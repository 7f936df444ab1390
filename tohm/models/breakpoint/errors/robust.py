"""Errors of any variance that are independent between rows (HC0), or between clusters.

The field is the score statistic of `sandwich.py`, whose terms are pooled within each independent
*unit*: a cluster, or else a row. Its replicates come from the multiplier, or wild, bootstrap. With
P_g the pooled term of unit g, and v_g a random sign, a replicate's score is

    sum_g v_g P_g.

The signs leave the estimate of the variance as it is, so nothing is refitted.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from tohm.exceptions import ApproximationWarning
from tohm.inference.diagnostics import is_nearly_gaussian
from tohm.inference.laws import Law, scaled
from tohm.inference.limit import Limit, non_normality
from tohm.inference.protocol import Note, Scan
from tohm.models.breakpoint.candidates import Candidates
from tohm.models.breakpoint.errors import misfit
from tohm.models.breakpoint.errors.limit import InflatedLimit
from tohm.models.breakpoint.errors.pairs import SingleRows, WithinGroups, score_covariances
from tohm.models.breakpoint.errors.pieces import Pieces, gram_matrix, has_pieces
from tohm.models.breakpoint.errors.sandwich import SandwichErrors, ScoreField
from tohm.models.breakpoint.reading.rows import Rows, Table
from tohm.models.breakpoint.solvers.columns import field_of, inverse_roots
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.runtime.runner import Cost

if TYPE_CHECKING:
    from scipy import sparse

#: A score's variance is rounding below this share of what it would be if no terms cancelled within
#: a cluster. The least eigenvalue of a matrix has fewer good digits than a single variance.
_ROUNDING_VARIANCE = 1e-16
_ROUNDING_EIGENVALUE = 1e-12
#: With up to this many values in one point's columns a replicate is `Cost.quick`, and with more
#: than the larger number it is `Cost.heavy`.
QUICK_COLUMN_VALUES = 5000
_HEAVY_COLUMN_VALUES = 5e4
#: With up to this many loadings, their product with a replicate's multipliers is quick too.
_MAX_LOADINGS = 2e5
#: The kurtosis varies slowly over the grid, so it is averaged over this many points.
_KURTOSIS_POINTS = 6
#: A break that leaves under this share of the deviance gets a note if its local p-value is above
#: this bound, as its size then no longer shows in the score.
_LARGE_BREAK_SHARE = 0.25
_BEYOND_DOUBT = 1e-4
#: Fewer independent units get a warning: their score cannot reach 4.5 sigma.
_FEW_UNITS = 20
#: The shrinkage varies slowly over the grid, so it is averaged over at most this many points.
_SHRINKAGE_POINTS = 5
#: One factor corrects for the shrinkage at every point. Below this it is large, and gets a warning.
_NOTABLE_SHRINKAGE = 0.85
#: The shrinkage is a divisor, so it is kept above this.
_LEAST_SHRINKAGE = 0.05


class _Units(NamedTuple):
    """The independent units of some rows."""

    #: The unit of each row.
    of_row: np.ndarray
    #: How many independent copies each stands for: a row's repeats, or 1 for a cluster.
    copies: np.ndarray


class RobustErrors(SandwichErrors):
    """The `cov_type` is "cluster" if the rows have groups, and else "HC0"."""

    def __init__(self, cov_type: str) -> None:
        self.cov_type = cov_type

    def pooled(self, rows: Rows, terms: np.ndarray) -> np.ndarray:
        """Pool the rows' terms of a score, on the last axis, so the squares sum to its variance."""
        if rows.groups is None:
            # A row's term is the sum of its repeats' equal terms, which are squared one by one.
            return terms / np.sqrt(rows.repeats)
        sums = [np.bincount(rows.groups, score) for score in terms.reshape(-1, terms.shape[-1])]
        return np.reshape(sums, (*terms.shape[:-1], rows.groups.max() + 1))

    def score_covariance(self, fit: Regression, design: np.ndarray) -> np.ndarray:
        pooled = self.pooled(fit.rows, design * fit.residuals)
        return pooled @ pooled.T

    def covariance(self, fit: Regression, basis: np.ndarray, df: int) -> np.ndarray:
        covariance = super().covariance(fit, basis, df)
        rows = fit.rows
        if rows.groups is not None:
            # This is the small-sample correction that statsmodels applies to clusters.
            n_clusters = int(rows.groups.max()) + 1
            covariance *= n_clusters / (n_clusters - 1) * (rows.nobs - 1) / df
        return covariance

    def field(self, candidates: Candidates) -> "MultiplierField":
        units = _units_of(candidates.null.rows)
        width = candidates.columns.width
        if len(units.copies) < width + 2:
            raise ValueError(
                f"too few clusters: groups has {len(units.copies)}, and {width + 2} are the least"
            )
        rows = candidates.null.rows
        row_scores = candidates.null.row_scores()
        columns = candidates.fisher_columns
        unclustered = score_covariances(columns, SingleRows(row_scores**2 / rows.repeats))
        covariance = unclustered
        if rows.groups is not None:
            covariance = score_covariances(columns, WithinGroups(row_scores, rows.groups))

        # A break whose terms cancel within every cluster has no variance, and cannot be tested.
        least_variance = np.linalg.eigvalsh(covariance)[:, 0]
        rounding = _ROUNDING_VARIANCE if width == 1 else _ROUNDING_EIGENVALUE
        usable = least_variance > rounding * unclustered.trace(axis1=1, axis2=2)
        return MultiplierField(self, candidates.restricted(usable), units, covariance[usable])

    def misfits(self, table: Table, null: Regression, fit: Regression) -> list[Note | None]:
        remedy = misfit.serial_remedy(fit, suggest_ar=False)
        return [misfit.serial_correlation(fit, table.x_name, equal_variances=False, remedy=remedy)]

    def summary_rows(self) -> list[tuple[str, str]]:
        return [("Covariance", self.cov_type)]


def _units_of(rows: Rows) -> _Units:
    if rows.groups is None:
        return _Units(of_row=np.arange(len(rows.y)), copies=rows.repeats)
    return _Units(of_row=rows.groups, copies=np.ones(rows.groups.max() + 1))


class MultiplierField(ScoreField):
    """A data set is a multiplier for each unit's terms.

    It is 1 for the observed data. For a replicate it is a random sign, or the mean of one for each
    copy, scaled up by what the fit took out of the residuals.
    """

    errors: RobustErrors

    def __init__(
        self,
        errors: RobustErrors,
        candidates: Candidates,
        units: _Units,
        covariance: np.ndarray,
    ) -> None:
        super().__init__(errors, candidates)
        self.units = units
        #: The covariance matrix of each point's scores.
        self.covariance = covariance
        self.data = np.ones(len(units.copies))
        #: The matrix that makes each point's scores independent, with variance 1.
        self.whiteners = inverse_roots(covariance, np.ones(len(covariance), bool))

        width = self.columns.width
        column_values = len(self.row_scores) * width
        #: With many rows in few clusters, the weights of the scores on the multipliers.
        self.loadings: np.ndarray | None = None
        n_loadings = self.columns.count * width * len(self.data)
        is_long = column_values > QUICK_COLUMN_VALUES
        if is_long and n_loadings <= _MAX_LOADINGS and has_pieces(self.fisher_columns):
            pieces = Pieces(self.fisher_columns, self.row_scores)
            raw = pieces.to_columns @ self._by_unit(pieces).toarray().T
            self.loadings = np.einsum("jkl,ljg->kjg", self.whiteners, raw, order="C")

        #: Whether the scores of some multipliers take no long pass over the rows.
        self.has_quick_scores = not is_long or self.loadings is not None
        heavy = not self.has_quick_scores and column_values > _HEAVY_COLUMN_VALUES
        # The limit's draws come many at once, so long data take those if they can be trusted.
        quick = not is_long or (
            self.has_quick_scores and not is_nearly_gaussian(self.non_normality)
        )
        self.cost = Cost(heavy=heavy, quick=quick)

    def _by_unit(self, pieces: Pieces) -> "sparse.csr_array":
        """The terms of the pieces' scores, summed within each unit."""
        from scipy import sparse  # it is slow to import

        of_row = self.units.of_row
        if self.null.rows.groups is None:
            return pieces.values
        membership = sparse.csr_array((np.ones(len(of_row)), (of_row, np.arange(len(of_row)))))
        return membership @ pieces.values

    @cached_property
    def non_normality(self) -> float:
        """How far the replicates' scores are from Gaussian."""
        kurtoses = []
        for block in self.fisher_columns.some(_KURTOSIS_POINTS).blocks():
            squares = self.errors.pooled(self.null.rows, block * self.row_scores) ** 2
            kurtoses.append(squares**2 @ (1 / self.units.copies) / squares.sum(axis=-1) ** 2)
        # A random sign has no skewness, and an excess kurtosis of -2.
        return non_normality(np.zeros(1), -2 * np.concatenate(kurtoses))

    @cached_property
    def law(self) -> Law:
        return scaled(self.columns.width, 1)

    @cached_property
    def shrinkage(self) -> float:
        """The share of a score's variance that its terms still show once the null is fitted.

        Fitting takes from the residuals their part along each covariate. Under the model's own
        variance, the share that a column loses so is the sum of squares of its pooled products
        with the covariates, all being orthonormal.
        """
        columns = self.fisher_columns
        stride = math.ceil(columns.count / _SHRINKAGE_POINTS)
        sample = columns.select(np.arange(0, columns.count, stride))
        lost_shares = []
        for point in range(sample.count):
            for column in sample.at(point):
                products = columns.basis * (column * columns.weights)
                lost_shares.append((self.errors.pooled(self.null.rows, products) ** 2).sum())
        return max(1 - float(np.mean(lost_shares)), _LEAST_SHRINKAGE)

    def scores(self, multipliers: np.ndarray) -> np.ndarray:
        """The standardised scores for some multipliers. The last axes are column and point."""
        if self.loadings is not None:
            flat = multipliers @ self.loadings.reshape(-1, len(self.data)).T
            return flat.reshape(*multipliers.shape[:-1], *self.loadings.shape[:2])
        raw = self.fisher_columns.products(self.row_scores * multipliers[..., self.units.of_row])
        return np.einsum("jkl,...lj->...kj", self.whiteners, raw)

    def scan(self, data: np.ndarray) -> Scan:
        scores = self.scores(data)
        return Scan(field_of((scores**2).sum(axis=0), scores))

    def residuals_of(self, data: np.ndarray) -> tuple[np.ndarray, float]:
        return self.null.residuals * data[self.units.of_row], 0.0

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        copies = self.units.copies
        if copies.max() == 1:
            mean_signs = rng.choice([-1.0, 1.0], len(copies))
        else:
            n_positive = rng.binomial(copies.astype(np.int64), 0.5)
            mean_signs = 2 * n_positive / copies - 1
        return mean_signs / math.sqrt(self.shrinkage)

    def limit(self) -> Limit:
        if self.has_quick_scores or not has_pieces(self.fisher_columns):
            return GaussianMultipliers(self)
        # With many units, it is faster to draw from the scores' covariance than a value for each.
        scales = self.row_scores / np.sqrt(self.units.copies)[self.units.of_row]
        pieces = Pieces(self.fisher_columns, scales)
        covariance = pieces.covariance(gram_matrix(self._by_unit(pieces)))
        return InflatedLimit.of_covariance(covariance, 1 / self.shrinkage, self.non_normality)

    def _is_held_back(self) -> bool:
        """Whether the best break is very large, and yet no score is beyond doubt."""
        if self.candidates.best_fit.deviance > _LARGE_BREAK_SHARE * self.null.deviance:
            return False
        highest = (self.scores(self.data) ** 2).sum(axis=0).max()
        return bool(special.chdtrc(self.columns.width, highest) > _BEYOND_DOUBT)

    def notes(self) -> Iterator[Note]:
        yield from super().notes()
        n_units = int(self.units.copies.sum())
        if n_units < _FEW_UNITS:
            text = (
                f"The robust score rests on only {n_units} independent units; with fewer than "
                f"{_FEW_UNITS} its p-value is rough, and it cannot exceed the square root of "
                "their number."
            )
            yield Note(text, ApproximationWarning)
        elif self._is_held_back():
            text = (
                "The best break explains most of what the null leaves, but the robust score cannot "
                "exceed the square root of the number of independent units that bear on it, and "
                "here they are few. However large the break, the p-value stays near this one. "
                "Only more units, or errors that are modelled, can lower it."
            )
            yield Note(text)
        if self.shrinkage < _NOTABLE_SHRINKAGE:
            text = (
                f"The covariates absorb {1 - self.shrinkage:.0%} of the residuals' variance, so "
                "the robust p-value is rough. With fixed effects, cluster on them."
            )
            yield Note(text, ApproximationWarning)


class GaussianMultipliers(Limit):
    """The limit of a `MultiplierField`: the same replicates, with normals in place of signs."""

    def __init__(self, source: MultiplierField) -> None:
        self.source = source
        self.size = len(source.data)
        self.non_normality = source.non_normality
        self.law = scaled(source.columns.width, 1 / source.shrinkage)
        self.quick = source.has_quick_scores

    def scores(self, noise: np.ndarray) -> np.ndarray:
        return self.source.scores(noise / np.sqrt(self.source.units.copies))

    def loading(self, point: int) -> np.ndarray:
        source = self.source
        if source.loadings is not None:
            return source.loadings[:, point] / np.sqrt(source.units.copies)
        terms = source.fisher_columns.at(point) * source.row_scores
        return source.whiteners[point] @ source.errors.pooled(source.null.rows, terms)

    def field(self, scores: np.ndarray, sum_of_squares: np.ndarray) -> np.ndarray:
        return field_of((scores**2).sum(axis=-2) / self.source.shrinkage, scores)
