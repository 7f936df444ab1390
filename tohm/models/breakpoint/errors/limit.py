"""The limiting fields of a break-point regression, in the layout of `inference/limit.py`.

With independent errors, let e be a standard normal for each row. The scores Z of a point are the
products of e with its break columns, once these are standardised and made orthonormal to the
covariates. With S the residual sum of squares of e on the covariates, the LRT is

    |Z|**2                      for a known scale,
    -n log(1 - |Z|**2 / S)      for a scale estimated from n observations.

For a linear model this is the field itself, at any size.

With serially correlated errors, the LRT is ``inflation * |Z|**2``, where the error model supplies
the scores' loadings and the inflation.
"""

from typing import Self

import numpy as np
from scipy import special

from tohm.inference.laws import Law, scaled
from tohm.inference.limit import Limit, StoredLimit
from tohm.models.breakpoint.solvers.columns import Columns, field_of, inverse_roots
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.numerics.linear import square_root

#: The root of the columns' correlation matrix takes a time that grows with the cube of their
#: number. It pays for up to so many columns, and only if each stands in for several rows.
_MAX_CORRELATED_COLUMNS = 700
_MIN_ROWS_PER_COLUMN = 4
#: A limit is `quick` with fewer values than this in the columns of one point, if it draws noise for
#: each row; or with fewer loadings than this in all, if they are stored.
_QUICK_COLUMN_VALUES = 3e4
_QUICK_LOADINGS = 1e6
#: The exponential of more than this comes close to overflowing.
_MAX_EXPONENT = 600
#: Rounding must not let a break explain the whole sum of squares.
_MAX_EXPLAINED_SHARE = 1 - 2e-16


def independent_limit(null: Regression, fisher_columns: Columns, non_normality: float) -> Limit:
    """The limiting field under independent errors, in whichever form is faster to draw."""
    n_columns = fisher_columns.count * fisher_columns.width
    # Noise for each column uses up a residual degree of freedom each, so there must be enough.
    max_columns = min(_MAX_CORRELATED_COLUMNS, len(null.mean) / _MIN_ROWS_PER_COLUMN, null.df)
    # Only for whole powers do the correlations come without writing the columns out.
    if fisher_columns.hinges.whole and n_columns <= max_columns:
        return ColumnNoiseLimit(null, fisher_columns, non_normality)
    return RowNoiseLimit(null, fisher_columns, non_normality)


class _StudentisedLimit(Limit):
    """A limit whose scores give a field as those of the data do, under the fit `null`."""

    null: Regression

    def field(self, scores: np.ndarray, sum_of_squares: np.ndarray) -> np.ndarray:
        lrt = (scores**2).sum(axis=-2)
        if self.null.estimates_scale:
            explained_share = np.minimum(lrt / sum_of_squares[..., None], _MAX_EXPLAINED_SHARE)
            lrt = -self.null.rows.nobs * np.log1p(-explained_share)
        return field_of(lrt, scores)

    def radius(self, law: Law, values: np.ndarray, rest: np.ndarray) -> np.ndarray:
        if not self.null.estimates_scale:
            return super().radius(law, values, rest)
        lrt = values**2 if law.symmetric else values
        return np.sqrt(rest * np.expm1(np.minimum(lrt / self.null.rows.nobs, _MAX_EXPONENT)))


class RowNoiseLimit(_StudentisedLimit):
    """The noise has a value for each row, and one more for the scatter if there is any."""

    def __init__(self, null: Regression, fisher_columns: Columns, non_normality: float) -> None:
        self.null = null
        self.columns = fisher_columns
        self.non_normality = non_normality
        self.n_rows = len(null.mean)
        self.scatter_df = null.rows.nobs - self.n_rows if null.response.has_scatter else 0
        self.size = self.n_rows + 1 if self.scatter_df else self.n_rows
        self.quick = self.n_rows * fisher_columns.width < _QUICK_COLUMN_VALUES

    def scores(self, noise: np.ndarray) -> np.ndarray:
        return self.columns.products(self.null.root_information * noise[..., : self.n_rows])

    def loading(self, point: int) -> np.ndarray:
        on_rows = self.columns.at(point) * self.null.root_information
        return np.pad(on_rows, ((0, 0), (0, self.size - self.n_rows)))

    def sum_of_squares(self, noise: np.ndarray) -> np.ndarray:
        errors = noise[..., : self.n_rows]
        row_scores = self.null.root_information * errors
        explained = np.einsum("kn,...n->...k", self.columns.basis, row_scores)
        total = (errors**2).sum(axis=-1) - (explained**2).sum(axis=-1)
        if self.scatter_df:
            total = total + _chi_square(self.scatter_df, noise[..., -1])
        return total


class ColumnNoiseLimit(_StudentisedLimit, StoredLimit):
    """The noise has a value for each column of the grid, and one for all the other residuals.

    The loadings are a root of the columns' correlation matrix, so a draw takes no pass over the
    rows. The residuals that are orthogonal to every column enter only the sum of squares.
    """

    def __init__(self, null: Regression, fisher_columns: Columns, non_normality: float) -> None:
        root = square_root(fisher_columns.correlations())
        loadings = np.pad(root, ((0, 0), (0, 1)))
        by_point = loadings.reshape(fisher_columns.width, fisher_columns.count, -1)
        super().__init__(by_point, non_normality)
        self.null = null
        self.other_df = null.df - len(root)
        self.quick = True

    def sum_of_squares(self, noise: np.ndarray) -> np.ndarray:
        total = (noise[..., :-1] ** 2).sum(axis=-1)
        if self.other_df:
            total = total + _chi_square(self.other_df, noise[..., -1])
        return total


def _chi_square(df: int, normal: np.ndarray) -> np.ndarray:
    """Turn standard normals into chi-square variables, through their probabilities."""
    return special.chdtri(df, special.ndtr(normal))


class InflatedLimit(StoredLimit):
    """A field whose LRT is `inflation` times the squared length of its scores."""

    def __init__(self, loadings: np.ndarray, inflation: float, non_normality: float) -> None:
        super().__init__(loadings, non_normality)
        self.inflation = inflation
        self.law = scaled(len(loadings), inflation)
        self.quick = loadings.size < _QUICK_LOADINGS

    @classmethod
    def of_weights(cls, weights: np.ndarray, inflation: float, non_normality: float) -> Self:
        """From the scores' weights on white noise, by point, column and row, at any scale."""
        n_points, width, n_rows = weights.shape
        covariances = weights @ weights.swapaxes(1, 2)
        orthonormal = inverse_roots(covariances, np.ones(n_points, bool)) @ weights
        loadings = orthonormal.swapaxes(0, 1).reshape(-1, n_rows)
        if len(loadings) < n_rows:
            # A root of the correlation matrix gives the same law from less noise.
            loadings = square_root(loadings @ loadings.T)
        return cls(loadings.reshape(width, n_points, -1), inflation, non_normality)

    @classmethod
    def of_covariance(cls, covariance: np.ndarray, inflation: float, non_normality: float) -> Self:
        """From the scores' covariance, in the layout of `Pieces.covariance`, at any scale."""
        width, n_points = covariance.shape[:2]
        whiten = inverse_roots(np.einsum("kjlj->jkl", covariance), np.ones(n_points, bool))
        correlations = np.einsum("iak,kilj,jbl->aibj", whiten, covariance, whiten, optimize=True)
        loadings = square_root(correlations.reshape(width * n_points, -1))
        return cls(loadings.reshape(width, n_points, -1), inflation, non_normality)

    def field(self, scores: np.ndarray, sum_of_squares: np.ndarray) -> np.ndarray:
        return field_of((scores**2).sum(axis=-2) * self.inflation, scores)
