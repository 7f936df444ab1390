"""Tests of what an error model assumes, on the residuals that the best break leaves.

Each gives a warning, or None. The levels are such that about 4% of data sets that obey the null
raise one. A fault must also be large enough to matter, so that a million rows do not make a trifle
one.
"""

import math

import numpy as np
from scipy import special

from tohm.exceptions import MisspecificationWarning
from tohm.inference.protocol import Note
from tohm.models.breakpoint.reading.rows import Table
from tohm.models.breakpoint.solvers.nullfit import Regression

#: With fewer residuals, the tests' large-sample laws are of no use, and none is made.
MIN_RESIDUALS = 12
#: The levels of the tests, which add up to the rate of false warnings.
_SERIAL_LEVEL = 0.02
_PORTMANTEAU_LEVEL = 0.01
_VARIANCE_LEVEL = 0.01
_OUTLIER_LEVEL = 0.007
#: A smaller correlation is a trifle: it raises the variance of a score by under about a tenth.
_LEAST_CORRELATION = 0.05
#: The rows that AR(1) errors need, besides one for each coefficient, with the break's among those.
_SPARE_ROWS_FOR_AR = 5
#: The portmanteau test looks this many lags past the fitted order. More would dilute a near one.
_FURTHER_LAGS = 3
#: A trend in the variance with a smaller mean square, relative to the variance's square, is a
#: trifle: it is a change of about 7%.
_LEAST_VARIANCE_TREND = 0.005
#: With a smaller LRT, 2 sigma, there is no result for a row to carry.
_LEAST_LRT = 4
#: Leverages are costly, so the largest squared residual must first pass a screen. In a short series
#: it must be of 2 sigma, as leverage may hide the rest. In a long one it must be near the test's
#: own cutoff. And it must be this share of the break's drop in deviance.
_LONG_SERIES = 1000
_SHORT_SERIES_SCREEN = 4
_LONG_SERIES_SCREEN_SHARE = 0.9
_LEAST_ROW_SHARE = 0.01
#: A row carries the result if no more than this share of the drop is left without it.
_MAX_SHARE_WITHOUT_ROW = 0.8
#: With the break fitted, the row must still lie 3 sigma away; or the break must do little but fit
#: that row, so that no more than this share is left. Otherwise the row is only one of several on a
#: real break, such as the first after a step in correlated errors.
_STILL_OUTLYING_SQUARE = 9
_MAX_SHARE_BESIDES_ROW = 0.1
#: Floors for divisors that may be zero: ratios of order 1, and sums of squares in any unit.
_LEAST_RATIO = 1e-9
_TINY = 1e-300

_SECOND_BREAK = "If there may be a second break, use fit_sequential."


def serial_remedy(fit: Regression, *, suggest_ar: bool) -> str:
    """The options that allow for serial correlation along x, and that these data can take."""
    rows = fit.rows
    n_values = len(rows.levels)
    has_rows_for_ar = n_values >= len(rows.basis) + _SPARE_ROWS_FOR_AR
    if rows.groups is not None:
        remedy = "cov_type='HAC' in place of the clusters"
    elif suggest_ar and fit.family.linear and fit.estimates_scale and has_rows_for_ar:
        remedy = "ar=1 or cov_type='HAC'"
    else:
        remedy = "cov_type='HAC'"
    if n_values < rows.nobs:  # neither takes repeated times
        remedy = f"one row for each value, such as their weighted mean, and then {remedy}"
    return remedy


def serial_correlation(
    fit: Regression, x_name: str, *, equal_variances: bool, remedy: str
) -> Note | None:
    """Test the correlation of the residuals at neighbouring values of x.

    Rows with one x are pooled. Without `equal_variances`, the test's standard error is robust.
    """
    rows = fit.rows
    first_rows = np.flatnonzero(np.append(True, rows.x[1:] > rows.x[:-1]))
    n_values = len(first_rows)
    if n_values < MIN_RESIDUALS:
        return None
    residuals = fit.residuals
    design = rows.basis if fit.response.unweighted else rows.basis * np.sqrt(rows.weights)
    has_ties = n_values < len(rows.x)
    if has_ties:
        root_counts = np.sqrt(np.diff(first_rows, append=len(rows.x)))
        residuals = np.add.reduceat(residuals, first_rows) / root_counts
        design = np.add.reduceat(design, first_rows, axis=-1) / root_counts

    products = residuals[1:] * residuals[:-1]
    if rows.groups is not None:
        # Dependence within a cluster is allowed for, so only pairs from two clusters count. Pooled
        # rows may belong to several.
        products = products[rows.groups[first_rows[1:] - 1] != rows.groups[first_rows[1:]]]
        if has_ties or len(products) < MIN_RESIDUALS:
            return None

    # Each fitted column lowers the residuals' correlation by its own, over their number. The choice
    # of theta counts as one more smooth column.
    removed = sum(column[1:] @ column[:-1] for column in design) + 1
    mean_square = residuals @ residuals / n_values
    correlation = products.mean() / mean_square + removed / n_values
    product_variance = 1 if equal_variances else np.mean(products**2) / mean_square**2
    standard_error = math.sqrt(product_variance / len(products))
    if correlation < max(-special.ndtri(_SERIAL_LEVEL) * standard_error, _LEAST_CORRELATION):
        return None
    text = (
        f"The residuals are serially correlated along {x_name!r} (about "
        f"{min(correlation, 1):.2f} at lag 1, with the best break fitted), so the p-value is too "
        f"small. Use {remedy}. {_SECOND_BREAK}"
    )
    return Note(text, MisspecificationWarning)


def correlated_innovations(fit: Regression, order: int, *, remedy: str) -> Note | None:
    """The Ljung-Box portmanteau test, on the innovations of a fit with AR(`order`) errors."""
    innovations = fit.residuals
    n = len(innovations)
    lags = np.arange(1, order + _FURTHER_LAGS + 1)
    products = np.array([innovations[lag:] @ innovations[:-lag] for lag in lags])
    correlations = products / (innovations @ innovations)
    # Each fitted column, and the choice of theta, takes about 1 / n from the lags that were not
    # fitted.
    correlations[order:] += (len(fit.rows.basis) + 1) / n

    statistic = n * (n + 2) * (correlations**2 / np.maximum(n - lags, 1)).sum()
    pvalue = special.chdtrc(_FURTHER_LAGS, statistic)
    if pvalue > _PORTMANTEAU_LEVEL or np.abs(correlations).max() < _LEAST_CORRELATION:
        return None
    text = (
        f"The innovations of the AR({order}) errors are still correlated, most at lag "
        f"{lags[np.abs(correlations).argmax()]}. Use {remedy}. {_SECOND_BREAK}"
    )
    return Note(text, MisspecificationWarning)


def changing_variance(fit: Regression, *, along: str, direction: int, remedy: str) -> Note | None:
    """Koenker's test of a line and a parabola in the squared residuals, in their order.

    That order is `along` some variable: rising if `direction` is 1, and falling if it is -1. The
    warning advises the `remedy`.
    """
    squares = fit.residuals**2
    n = len(squares)
    deviations = squares / squares.mean() - 1
    line = np.linspace(-1, 1, n)
    parabola = line * line - (n + 1) / (3 * (n - 1))  # less its mean, so all three are orthogonal
    explained = sum((trend @ deviations) ** 2 / (trend @ trend) for trend in (line, parabola))

    r_squared = explained / (deviations @ deviations + _TINY)
    pvalue = special.chdtrc(2, n * r_squared)
    if pvalue > _VARIANCE_LEVEL or explained < _LEAST_VARIANCE_TREND * n:
        return None
    spreads = np.sqrt([third.mean() + 1 for third in np.array_split(deviations, 3)])
    spreads = spreads[::direction] / max(spreads.min(), _LEAST_RATIO)
    ratios = " : ".join(f"{spread:.1f}" for spread in spreads)
    text = (
        f"The variance changes along {along}: by thirds, the residuals' spread is as {ratios}. "
        f"The p-value may be too small. Use {remedy}, or give weights."
    )
    return Note(text, MisspecificationWarning)


def decisive_row(
    table: Table, null: Regression, fit: Regression, *, drop: float, remedy: str
) -> Note | None:
    """Look for a row that is an outlier under the null, and without which the LRT is much lower.

    `drop` is how far the break of `fit` lowers the sum of the null's squared residuals, which for a
    GLM are its deviance residuals.
    """
    squares = _squared_residuals(null)
    n = len(squares)
    row = int(squares.argmax())
    total = squares.sum()
    scale = total / null.df if null.estimates_scale else null.scale
    if n < _LONG_SERIES:
        screen = _SHORT_SERIES_SCREEN
    else:
        screen = _LONG_SERIES_SCREEN_SHARE * special.ndtri(_OUTLIER_LEVEL / (2 * n)) ** 2
    if squares[row] < max(screen * scale, _LEAST_ROW_SHARE * drop) or drop < _LEAST_LRT * scale:
        return None

    # Test the row's externally studentised residual, with Bonferroni's bound for the largest of n.
    # Under serial correlation an outlier disturbs the next residual too, which may be the larger.
    suspects = [null.table_row(row), null.table_row(max(row - 1, 0))]
    drops_from_null = [_deletion_drop(null, position) for position in suspects]
    position = suspects[int(np.argmax(drops_from_null))]
    from_null = max(drops_from_null)
    if null.estimates_scale:
        scale_without_row = max(total - from_null, _TINY) / (null.df - 1)
        distance = math.sqrt(from_null / scale_without_row)
        one_tail = special.stdtr(null.df - 1, -distance)
    else:
        distance = math.sqrt(from_null / scale)
        one_tail = special.ndtr(-distance)
    from_fit = _deletion_drop(fit, position)
    drop_without_row = max(drop - from_null + from_fit, 0)
    if 2 * n * one_tail > _OUTLIER_LEVEL or drop_without_row > _MAX_SHARE_WITHOUT_ROW * drop:
        return None

    scale_left = scale
    if fit.estimates_scale:
        scale_left = max(total - drop - from_fit, 0) / max(fit.df - 1, 1)
    is_still_outlying = from_fit > _STILL_OUTLYING_SQUARE * scale_left
    is_all_the_break = drop_without_row < max(
        _LEAST_LRT * scale_left, _MAX_SHARE_BESIDES_ROW * drop
    )
    if not (is_still_outlying or is_all_the_break):
        return None

    label = position if table.index is None else table.index[position]
    text = (
        f"A single row carries the result: row {label} lies {distance:.1f} standard deviations "
        f"from the null, and gives {1 - drop_without_row / drop:.0%} of the likelihood ratio. "
        f"Check that row, or use {remedy}."
    )
    return Note(text, MisspecificationWarning)


def _squared_residuals(fit: Regression) -> np.ndarray:
    """The squares of a fit's residuals; for a GLM, of its deviance residuals."""
    if fit.family.linear:
        return fit.residuals**2
    return fit.rows.weights * fit.family.unit_deviance(fit.rows.y, fit.mean)


def _deletion_drop(fit: Regression, position: int) -> float:
    """What leaving out a row of the table takes from the sum of a fit's squared residuals.

    To leave a row out is to give it a covariate of its own.
    """
    design = fit.standardised(fit.rows.basis)
    indicator = fit.standardised((fit.rows.order == position).astype(float))
    size = indicator @ indicator
    on_design = design @ indicator
    leverage = on_design @ np.linalg.lstsq(design @ design.T, on_design)[0] / size
    # A GLM's rows are independent, so only one residual counts, and its sign does not.
    residuals = fit.residuals if fit.family.linear else np.sqrt(_squared_residuals(fit).clip(0))
    return (indicator @ residuals) ** 2 / size / max(1 - leverage, _LEAST_RATIO)
