"""How far a GLM's score and LRT are from their limits, from the cumulants of its responses.

Let row i's response have the skewness g_i and the excess kurtosis k_i. Standardise the columns of
the design by the root of each row's information, and make them orthonormal: call them q_a.

The score of a column q is the sum over i of q_i times that row's standardised residual. So it has
the skewness ``sum g_i q_i**3`` and the excess kurtosis ``sum k_i q_i**4``.

Bartlett's correction gives the mean of an LRT to first order. For a canonical link, define the
leverages ``h_i = sum_a q_ai**2`` and the third cumulants ``T_abc = sum_i g_i q_ai q_bi q_ci``, and

    epsilon = sum_abc T_abc**2 / 6  +  sum_a (sum_b T_abb)**2 / 4  -  sum_i k_i h_i**2 / 4.

The LRT of one more column then has the mean 1 + excess, where the *excess* is the rise in epsilon
when that column is added. It is large for sparse counts, and the tail at the signed root c is then
about ``exp(excess * c**2 / 2)`` times as heavy as its limit.
"""

import numpy as np

from tohm.inference.limit import non_normality
from tohm.models.breakpoint.solvers.columns import Columns
from tohm.models.breakpoint.solvers.nullfit import Regression

#: A separated row's cumulants are infinite. They are cut to those of a count of mean 1e-8.
_MAX_SKEWNESS = 1e4
_MAX_KURTOSIS = 1e8
#: The excess varies slowly over the grid and is costly, so it is averaged over this many points.
_EXCESS_POINTS = 9
#: The score's cumulants are averaged over as many points as have this many values in their columns,
#: which bounds the time, but over no fewer and no more points than these.
_CUMULANT_VALUES = 1e6
_MIN_CUMULANT_POINTS = 5
_MAX_CUMULANT_POINTS = 200


def _row_cumulants(null: Regression) -> tuple[np.ndarray, np.ndarray]:
    """The skewness and the excess kurtosis of each row's response."""
    skewness, kurtosis = null.family.shape(null.mean, null.rows.weights / null.scale)
    return np.clip(skewness, -_MAX_SKEWNESS, _MAX_SKEWNESS), np.minimum(kurtosis, _MAX_KURTOSIS)


def score_non_normality(null: Regression, fisher_columns: Columns) -> float:
    """How far the breaks' scores are from Gaussian, on average over some of them."""
    if null.family.linear:
        return 0.0
    skewness, kurtosis = _row_cumulants(null)
    n_rows = len(skewness)
    n_points = int(np.clip(_CUMULANT_VALUES / n_rows, _MIN_CUMULANT_POINTS, _MAX_CUMULANT_POINTS))
    score_skewness = []
    score_kurtosis = []
    for block in fisher_columns.some(n_points).blocks():
        standardised = block.reshape(-1, n_rows) * null.root_information
        squares = standardised * standardised
        score_skewness.append((squares * standardised) @ skewness)
        score_kurtosis.append((squares * squares) @ kurtosis)
    return non_normality(np.concatenate(score_skewness), np.concatenate(score_kurtosis))


def bartlett_excess(null: Regression, fisher_columns: Columns) -> float:
    """The excess of the LRT of a break's column, on average over some of them."""
    skewness, kurtosis = _row_cumulants(null)
    sample = fisher_columns.some(_EXCESS_POINTS)
    covariates = fisher_columns.basis * null.root_information
    excesses = []
    for point in range(sample.count):
        columns = sample.at(point) * null.root_information
        # The columns of one break are added one after another.
        for k, column in enumerate(columns):
            earlier = np.vstack([covariates, columns[:k]]) if k else covariates
            excesses.append(_excess_of(column, earlier, skewness, kurtosis))
    return float(np.mean(excesses))


def _excess_of(
    column: np.ndarray, earlier: np.ndarray, skewness: np.ndarray, kurtosis: np.ndarray
) -> float:
    """The rise in epsilon when a column z joins the `earlier` ones, which a and b index."""
    leverage = (earlier**2).sum(axis=0)
    square = column * column
    t_abz = (earlier * (skewness * column)) @ earlier.T
    t_azz = earlier @ (skewness * square)
    t_zzz = skewness @ (square * column)
    sum_t_abb = earlier @ (skewness * leverage)

    # T is symmetric, so an entry with one or two indices z occurs three times.
    first = 3 * (t_abz**2).sum() + 3 * t_azz @ t_azz + t_zzz**2
    second_after = ((sum_t_abb + t_azz) ** 2).sum() + (np.trace(t_abz) + t_zzz) ** 2
    second = second_after - sum_t_abb @ sum_t_abb
    third = kurtosis @ (square * (2 * leverage + square))
    return first / 6 + second / 4 - third / 4
