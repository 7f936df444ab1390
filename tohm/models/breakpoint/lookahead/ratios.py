"""How well the best set of each size fits a data set, as a likelihood ratio against no more breaks.

Let e be the null's standardised residuals, Z the standardised columns of a set of breaks, and b
their least-squares coefficients. With n observations, the statistic of that set is

    |Z b|**2 / scale                     if the scale is known or the errors are robust,
    n log(|e|**2 / |e - Z b|**2)         if it is estimated, and
    n log(v(e) / v(e - Z b))             if the errors are serially correlated.

Here v(r) is the variance of the innovations of an autoregression that is fitted to r, so the
correlation is refitted under each set. It follows from the lagged products of r by the Yule-Walker
equations. With L the shift by one lag, made symmetric, those products are

    (e - Z b)' L (e - Z b) = e' L e - 2 b' Z' L e + b' (Z' L Z) b,

so no residual is ever written out. Given the autoregression, b is refitted by generalised least
squares.

For a linear model with independent errors the statistic is the LRT. For other families it is the
score statistic. No law is assumed for it: null replicates go through the same search.
"""

from typing import NamedTuple

import numpy as np

from tohm.inference.protocol import signs_of
from tohm.models.breakpoint.errors.interface import BreakField
from tohm.models.breakpoint.lookahead.best_sets import SetSearch, submatrix, subvector, with_nowhere
from tohm.models.breakpoint.solvers.columns import Columns
from tohm.numerics.indexing import compact, pick

#: The fewest rows between two breaks of a set. In a shorter segment, one outlier would pass for a
#: pair of breaks.
_MIN_SEGMENT_ROWS = 4
#: The fits of the coefficients and of the autoregression alternate so often. The first is least
#: squares. The second gains most of what there is to gain.
_SERIAL_ROUNDS = 2
#: A set leaves at least this share of the sum of squares. Less is rounding.
_LEAST_SHARE_LEFT = 1e-10


class BestSets(NamedTuple):
    """The best sets of 1, 2, ... breaks in each of some data sets."""

    #: For each size, the sets' places by data set. `SetSearch.nowhere` stands for no break.
    places: list[np.ndarray]
    #: Their statistics, by data set and size.
    statistics: np.ndarray


class SetRatios:
    """Scans data sets of a `field` for the best sets of breaks among some of its grid `points`.

    With `serial` false, a serial correlation of the errors is ignored, which saves much work.
    """

    def __init__(self, field: BreakField, points: np.ndarray, *, serial: bool = True) -> None:
        self.field = field
        self.points = points
        self.columns = field.candidates.fisher_columns.select(points)
        self.root_information = field.null.root_information
        self.lags = field.errors.working_lags if serial else 0

        signs = signs_of(field.candidates.alternative)
        one_sided = self.columns.width == 1 and len(signs) == 1
        gram = self._gram(lag=0)
        self.search = SetSearch(gram, _too_close(self.columns), signs[0] if one_sided else 0)
        #: Z' L Z for each lag from 0, with `nowhere`.
        self.grams = [self.search.gram]
        self.grams += [with_nowhere(self._gram(lag)) for lag in range(1, self.lags + 1)]

    def scan(
        self, data_sets: list[np.ndarray], largest: int, spread: np.ndarray | float = 1.0
    ) -> BestSets:
        """The best sets of up to `largest` breaks, with each row's residual times its `spread`."""
        residuals, scatters = zip(*map(self.field.residuals_of, data_sets))
        centred = self._without_covariates(np.array(residuals) * spread)

        scores = []
        products = []
        for lag in range(self.lags + 1):
            lagged = self._lagged(centred, lag)
            score = self.columns.products(lagged * self.root_information)
            scores.append(np.pad(score, [(0, 0), (0, 0), (0, 1)]))
            products.append(np.einsum("dn,dn->d", centred, lagged))
        products[0] += scatters

        sets = self.search.best_sets(scores[0], largest)
        statistics = [self._statistic(places, scores, np.array(products)) for places in sets]
        return BestSets(sets, np.column_stack(statistics))

    def _statistic(
        self, places: np.ndarray, scores: list[np.ndarray], products: np.ndarray
    ) -> np.ndarray:
        """That of one set for each data set. `scores` and `products` are Z' L e and e' L e."""
        null = self.field.null
        grams = np.array([submatrix(gram, places) for gram in self.grams])
        set_scores = np.array([subvector(score, places) for score in scores])

        lag_weights = np.zeros(products.shape)
        lag_weights[0] = 1
        for _ in range(_SERIAL_ROUNDS if self.lags else 1):
            gram = np.einsum("ld,ldab->dab", lag_weights, grams)
            score = np.einsum("ld,lda->da", lag_weights, set_scores)
            b = np.linalg.solve(gram, score[..., None])[..., 0]
            explained = 2 * np.einsum("da,lda->ld", b, set_scores)
            explained -= np.einsum("da,ldab,db->ld", b, grams, b)
            left = products - explained
            left[0] = np.maximum(left[0], 0) + _LEAST_SHARE_LEFT * products[0]
            lag_weights = _lag_weights(left)

        if not self.lags and (self.field.errors.robust or not null.estimates_scale):
            return explained[0] / null.dispersion
        before = (_lag_weights(products) * products).sum(axis=0)
        after = np.maximum((lag_weights * left).sum(axis=0), _LEAST_SHARE_LEFT * before)
        return null.rows.nobs * np.log(before / after)

    def _without_covariates(self, residuals: np.ndarray) -> np.ndarray:
        """Refit the null's coefficients to rows of standardised residuals, by least squares."""
        covariates = self.columns.basis * self.root_information
        return residuals - (residuals @ covariates.T) @ covariates

    def _lagged(self, values: np.ndarray, lag: int) -> np.ndarray:
        """L times some values: the mean of those `lag` rows earlier and later in time."""
        if lag == 0:
            return values
        order = compact(self.field.errors.time_order)
        halves = pick(values, order) / 2
        sums = np.zeros(values.shape)
        sums[..., lag:] = halves[..., :-lag]
        sums[..., :-lag] += halves[..., lag:]
        lagged = np.empty(values.shape)
        lagged[..., order] = sums
        return lagged

    def _gram(self, lag: int) -> np.ndarray:
        """Z' L Z, by column, place, column and place."""
        columns = self.columns
        if lag == 0 and columns.hinges.whole:  # running sums give it in one pass over the rows
            return columns.correlations().reshape(2 * (columns.width, columns.count))
        parts = []
        for block in columns.blocks():
            lagged = self._lagged(block * self.root_information, lag)
            parts.append(columns.products(lagged * self.root_information))
        return np.concatenate(parts).swapaxes(0, 1)


def min_segment_rows(width: int) -> int:
    """The fewest rows between two breaks of a set, each of which has `width` coefficients."""
    return max(_MIN_SEGMENT_ROWS, width + 2)


def _too_close(columns: Columns) -> np.ndarray:
    """Flag the pairs of breaks of one shape that leave too few rows between them."""
    hinges = columns.hinges
    rows_between = np.abs(hinges.first - hinges.first[:, None])
    same_shape = hinges.alpha == hinges.alpha[:, None]
    return same_shape & (rows_between < min_segment_rows(columns.width))


def _lag_weights(products: np.ndarray) -> np.ndarray:
    """The weights on the lagged products of a series that give its innovations' sum of squares.

    The Yule-Walker equations give the filter a = (1, -phi). The weight of lag 0 is sum a_i**2, and
    that of lag l is 2 sum a_i a_(i + l). `products` and the weights are by lag and data set.
    """
    order = len(products) - 1
    lags = np.arange(order)
    toeplitz = products.T[:, np.abs(lags - lags[:, None])]
    phi = np.linalg.solve(toeplitz, products.T[:, 1:, None])[..., 0]
    filters = np.column_stack([np.ones(len(phi)), -phi])
    weights = [(filters**2).sum(axis=1)]
    for lag in range(1, order + 1):
        weights.append(2 * (filters[:, lag:] * filters[:, :-lag]).sum(axis=1))
    return np.array(weights)
