"""Check a regression's null on what is left once its best break is fitted.

The levels are such that about 4% of data sets that obey the null raise a warning. A fault must
also be large enough to matter, so that a million rows do not make a trifle one.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from tohm.exceptions import MisspecificationWarning
from tohm.inference.counts import overdispersion
from tohm.inference.protocol import Note
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.solvers import solver
from tohm.models.breakpoint.solvers.nullfit import Regression

_SERIAL, _VARIANCE, _OUTLIER = 0.02, 0.01, 0.007
_SECOND = "If there may be a second break, use fit_sequential."


def misfits(problem: BreakProblem, fit: Regression) -> Iterator[Note]:
    """What the residuals of `fit`, which has the break, show to be wrong with the null."""
    if problem.cov_type == "HAC" or fit.separated or len(fit.rows.y) < 12:
        return
    texts = [_more_lags(fit) if fit.extras else _serial(problem, fit)]
    if problem.cov_type == "nonrobust":
        texts += [_variance(problem, fit) if fit.family.has_scale else "", _one_row(problem, fit)]
    yield from (Note(text, MisspecificationWarning) for text in texts if text)


def _serial(problem: BreakProblem, fit: Regression) -> str:
    """The correlation of residuals at neighbouring values of x. Rows with one x are pooled."""
    rows, residuals, design = (
        fit.rows,
        fit.residuals,
        fit.rows.basis if fit.unweighted else fit.rows.basis * np.sqrt(fit.rows.weights),
    )
    starts = np.flatnonzero(np.append(True, rows.x[1:] > rows.x[:-1]))
    if len(starts) < 12:
        return ""
    if len(starts) < len(rows.x):
        sizes = np.sqrt(np.diff(starts, append=len(rows.x)))
        residuals, design = (
            np.add.reduceat(v, starts, axis=-1) / sizes for v in (residuals, design)
        )
    products, square = residuals[1:] * residuals[:-1], residuals @ residuals / len(starts)
    if rows.groups is not None:  # dependence within a cluster is allowed for
        products = products[rows.groups[starts[1:] - 1] != rows.groups[starts[1:]]]
        if len(starts) < len(rows.x) or len(products) < 12:
            return ""
    # Each smooth column that was fitted, theta's own included, takes some correlation away.
    fitted = sum(row[1:] @ row[:-1] for row in design) + 1
    correlation = products.mean() / square + fitted / len(starts)
    plain = fit.family.has_scale and problem.cov_type == "nonrobust"
    error = math.sqrt((1 if plain else np.mean(products**2) / square**2) / len(products))
    if correlation < max(-special.ndtri(_SERIAL) * error, 0.05):
        return ""
    usable = fit.family.linear and problem.cov_type == "nonrobust"
    return (
        f"The residuals are serially correlated along {problem.table.x_name!r} (about "
        f"{min(correlation, 1):.2f} at lag 1, with the best break fitted), so the p-value is too "
        f"small. Use {'ar=1 or ' * usable}cov_type='HAC'. {_SECOND}"
    )


def _more_lags(fit: Regression) -> str:
    """The portmanteau test of Ljung and Box, on three lags more than were fitted."""
    residuals, order = fit.residuals, len(fit.extras)
    n, lags = len(residuals), np.arange(1, order + 4)
    found = np.array([residuals[k:] @ residuals[:-k] for k in lags]) / (residuals @ residuals)
    found[order:] += (len(fit.rows.basis) + 1) / n
    statistic = n * (n + 2) * (found**2 / np.maximum(n - lags, 1)).sum()
    if special.chdtrc(3, statistic) > _SERIAL / 2 or np.abs(found).max() < 0.05:
        return ""
    return (
        f"The innovations of the AR({order}) errors are still correlated, most at lag "
        f"{np.abs(found).argmax() + 1}. Use a higher ar, or cov_type='HAC'. {_SECOND}"
    )


def _variance(problem: BreakProblem, fit: Regression) -> str:
    """Koenker's test of a line and a parabola in the squared residuals, along the rows."""
    squares, n = fit.residuals**2, len(fit.residuals)
    squares = squares / squares.mean() - 1
    place = np.linspace(-1, 1, n)
    shapes = place, place * place - (n + 1) / (3 * (n - 1))
    slopes = [shape @ squares / (shape @ shape) for shape in shapes]
    explained = sum(slope**2 * (shape @ shape) for slope, shape in zip(slopes, shapes))
    if (
        special.chdtrc(2, n * explained / (squares @ squares + 1e-300)) > _VARIANCE
        or explained < 0.005 * n
    ):
        return ""
    thirds = np.sqrt([part.mean() + 1 for part in np.array_split(squares, 3)])
    thirds = thirds[:: 1 if fit.extras else fit.rows.direction] / max(thirds.min(), 1e-9)
    return (
        f"The variance changes along {'time' if fit.extras else repr(problem.table.x_name)}: by "
        f"thirds, the residuals' spread is as {' : '.join(f'{s:.1f}' for s in thirds)}. The "
        "p-value "
        f"may be too small. Use cov_type='{'HAC' if fit.extras else 'HC0'}', or give weights."
    )


def _one_row(problem: BreakProblem, fit: Regression) -> str:
    """A row that is an outlier under the null, and without which the statistic is much lower."""
    null, n = problem.null, len(fit.rows.y)
    squares = null.residuals**2
    if not null.family.linear:
        squares = null.rows.weights * null.family.unit_deviance(null.rows.y, null.mean)
    row, total = int(squares.argmax()), squares.sum()
    fall = (
        null.deviance - fit.deviance if not null.extras else total - fit.residuals @ fit.residuals
    )
    unit = total / null.df if null.estimates_scale else null.scale
    least = 4 if n < 1000 else 0.9 * special.ndtri(_OUTLIER / (2 * n)) ** 2
    if squares[row] < max(least * unit, 0.01 * fall) or fall < 4 * unit:
        return ""

    def deleted(each: Regression) -> float:
        """What leaving the row out takes from a fit's deviance."""
        design, size = each.standardised(each.rows.basis), each.residuals[row] ** 2
        leverage = design[:, row] @ np.linalg.lstsq(design @ design.T, design[:, row])[0]
        if not each.family.linear:
            size = (
                each.rows.weights[row]
                * each.family.unit_deviance(each.rows.y[[row]], each.mean[[row]])[0]
            )
        return size / max(1 - leverage, 1e-9)

    own = deleted(null)
    rest = max(total - own, 1e-300) / (null.df - 1) if null.estimates_scale else unit
    distance = math.sqrt(own / rest)
    chance = (
        special.stdtr(null.df - 1, -distance) if null.estimates_scale else special.ndtr(-distance)
    )
    without = max(fall - own + deleted(fit), 0)
    if 2 * n * chance > _OUTLIER or without > 0.8 * fall:
        return ""
    place = null.rows.order[problem.periods.order[row] if problem.periods else row]
    label = place if problem.table.index is None else problem.table.index[place]
    return (
        f"A single row carries the result: row {label} lies {distance:.1f} standard deviations "
        "from "
        f"the null, and gives {1 - without / fall:.0%} of the likelihood ratio. Check that row, or "
        "use cov_type='HC0'."
    )


def remarks(problem: BreakProblem, fit: Regression) -> Iterator[Note]:
    """A missing intercept, overdispersion, and a smooth curve that does as well as the break."""
    rows, null = fit.rows, problem.null
    if ((null.rows.basis @ rows.weights) ** 2).sum() < (1 - 1e-10) * rows.weights.sum():
        yield Note("The covariates hold no intercept, so a break may stand in for one.")
    binary = fit.family.form.family == solver.BINOMIAL and fit.each.max() == 1
    if not (fit.estimates_scale or problem.cov_type != "nonrobust" or binary):
        yield from overdispersion(
            fit.residuals**2 / rows.repeats / fit.scale,
            fit.family.shape(fit.mean, fit.each / fit.scale)[1],
            rows.repeats,
            len(rows.basis),
            "Use cov_type='HC0', or a family with more variance",
        )
    unit = 1 if fit.extras else fit.dispersion
    if null.deviance - fit.deviance < 9 * unit or problem.changed or fit.separated:
        return
    if degree := _smooth_rival(null, fit, fit.dispersion):
        yield Note(
            f"A smooth curve, a polynomial of degree {degree} in {problem.table.x_name!r}, fits as "
            "well as the break. The data show that the null's shape is wrong, but not that the "
            "change is abrupt."
        )


def _smooth_rival(null: Regression, fit: Regression, unit: float) -> int:
    """The degree at which one or two more powers of x fit about as well as the break, or else 0.

    Such a curve is close to the break's own, so the model is linearised there.
    """
    x, size = fit.rows.x, len(null.rows.basis)
    powers = [(x - (x[0] + x[-1]) / 2) * (2 / (x[-1] - x[0]))]
    for _ in range(3):
        powers.append(powers[-1] * powers[0])
    raw = *null.rows.basis, *powers, fit.eta - null.eta
    columns = [fit.standardised(column[None])[0] for column in raw]
    columns[-1] = columns[-1] + fit.residuals
    gram, added = np.zeros((size + 5, size + 5)), 0
    for i, j in zip(*np.tril_indices(size + 5)):
        gram[i, j] = gram[j, i] = columns[i] @ columns[j]
    sizes, allowed = np.diag(gram).copy(), fit.residuals @ fit.residuals + 2 * unit
    for k in range(size + 4):  # sweep out each column that is not collinear
        if gram[k, k] > 1e-9 * sizes[k]:
            gram, added = gram - np.outer(gram[k], gram[k]) / gram[k, k], added + (k >= size)
            if 0 < added <= 2 and gram[-1, -1] < allowed:
                return k - size + 1
    return 0
