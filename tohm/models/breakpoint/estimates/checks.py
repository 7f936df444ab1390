"""Check a regression's null on what is left once its best break is fitted."""

from collections.abc import Iterator

import numpy as np

from tohm.inference.counts import overdispersion
from tohm.inference.protocol import Note
from tohm.models.breakpoint.errors.misfit import MIN_RESIDUALS
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.solvers.deviance import BINOMIAL
from tohm.models.breakpoint.solvers.nullfit import Regression

#: The covariates hold an intercept if they miss less than this share of a constant: rounding.
_INTERCEPT_ROUNDING = 1e-10
#: A break with a smaller LRT, 3 sigma, is too weak for its shape to be worth a remark.
_LEAST_LRT = 9
#: A smooth rival adds at most so many powers of x to the null, as a break adds a size and a place.
_MAX_ADDED_POWERS = 2
#: The highest power that is tried, which leaves two to add to a null that is a parabola.
_MAX_DEGREE = 4
#: A rival fits as well as the break if its deviance is less than this many dispersions higher: the
#: price of one parameter in Akaike's criterion.
_RIVAL_ALLOWANCE = 2
#: A column with under this share of its sum of squares left is collinear with those before it.
_COLLINEAR_SHARE = 1e-9


def misfits(problem: BreakProblem, fit: Regression) -> list[Note]:
    """What the residuals of `fit`, which has the break, show to be wrong with the error model."""
    if fit.separated or len(fit.rows.y) < MIN_RESIDUALS:
        return []
    results = problem.errors.misfits(problem.table, problem.null, fit)
    return [note for note in results if note is not None]


def remarks(problem: BreakProblem, fit: Regression) -> Iterator[Note]:
    """A missing intercept, overdispersion, and a smooth curve that does as well as the break."""
    null = problem.null
    if not _has_intercept(null):
        yield Note("The covariates hold no intercept, so a break may stand in for one.")

    if not (fit.estimates_scale or problem.errors.robust):
        yield from _overdispersion(fit)

    is_weak = null.deviance - fit.deviance < _LEAST_LRT * fit.deviance_unit
    if is_weak or problem.term.changed or fit.separated:
        return
    degree = _degree_of_smooth_rival(null, fit)
    if degree is not None:
        yield Note(
            f"A smooth curve, a polynomial of degree {degree} in {problem.table.x_name!r}, fits as "
            "well as the break. The data show that the null's shape is wrong, but not that the "
            "change is abrupt."
        )


def _has_intercept(fit: Regression) -> bool:
    """Whether a constant is a combination of the covariates."""
    rows = fit.rows
    explained = ((rows.basis @ rows.weights) ** 2).sum()
    return bool(explained >= (1 - _INTERCEPT_ROUNDING) * rows.weights.sum())


def _overdispersion(fit: Regression) -> Iterator[Note]:
    """Test whether single observations vary more than the known scale allows."""
    rows = fit.rows
    weights = fit.response.single_weights
    if fit.family.form.family == BINOMIAL and weights.max() == 1:
        return  # the mean of a 0/1 response fixes its variance
    _, kurtosis = fit.family.shape(fit.mean, weights / fit.scale)
    yield from overdispersion(
        squares=fit.residuals**2 / rows.repeats / fit.scale,
        kurtosis=kurtosis,
        repeats=rows.repeats,
        n_params=len(rows.basis),
        advice="Use cov_type='HC0', or a family with more variance",
    )


def _degree_of_smooth_rival(null: Regression, fit: Regression) -> int | None:
    """The degree at which one or two more powers of x fit about as well as the break, if any.

    Such a curve is close to the break's own, so the model is linearised there: its working response
    is regressed on the null's covariates, and then on each power in turn.
    """
    gram = _rival_gram(null, fit)
    original_squares = np.diag(gram).copy()
    allowed = fit.residuals @ fit.residuals + _RIVAL_ALLOWANCE * fit.dispersion
    n_covariates = len(null.rows.basis)
    n_added = 0
    for k in range(n_covariates + _MAX_DEGREE):
        if not gram[k, k] > _COLLINEAR_SHARE * original_squares[k]:
            continue  # the null already has this power
        # Regress column k out of the later ones. The last entry is the residual sum of squares.
        later = slice(k + 1, None)
        gram[later, later] -= np.outer(gram[k, later] / gram[k, k], gram[k, later])
        if k >= n_covariates:
            n_added += 1
            if n_added <= _MAX_ADDED_POWERS and gram[-1, -1] < allowed:
                return k - n_covariates + 1
    return None


def _rival_gram(null: Regression, fit: Regression) -> np.ndarray:
    """The Gram matrix of the null's covariates, the powers of x, and the working response."""
    x = fit.rows.x
    unit_x = (x - (x[0] + x[-1]) / 2) * (2 / (x[-1] - x[0]))  # from -1 to 1
    added = np.empty((_MAX_DEGREE + 1, len(x)))
    added[0] = unit_x
    for degree in range(1, _MAX_DEGREE):
        np.multiply(added[degree - 1], unit_x, out=added[degree])
    added[-1] = fit.eta - null.eta
    added = fit.standardised(added)
    added[-1] += fit.residuals

    # Products in blocks spare a copy of the covariates, which may be long.
    covariates = fit.standardised(null.rows.basis)
    across = added @ covariates.T
    return np.block([[covariates @ covariates.T, across.T], [across, added @ added.T]])
