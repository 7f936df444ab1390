"""The covariance of a fit's coefficients: the model's own, or a robust one."""

import math

import numpy as np

from tohm.models.breakpoint.problem import Break, BreakProblem
from tohm.models.breakpoint.solvers import solver
from tohm.models.breakpoint.solvers.nullfit import Regression


def pooled(problem: BreakProblem, terms: np.ndarray) -> np.ndarray:
    """Pool the rows' terms of a score, on the last axis, so that the squares sum to its variance.

    They are left apart for HC0, summed by cluster, or for HAC summed over a sliding window, which
    gives the Bartlett kernel of Newey and West.
    """
    rows = problem.base.rows
    if rows.groups is not None:
        flat = [np.bincount(rows.groups, each) for each in terms.reshape(-1, terms.shape[-1])]
        return np.reshape(flat, (*terms.shape[:-1], rows.groups.max() + 1))
    if problem.cov_type != "HAC":
        return terms / np.sqrt(rows.repeats)
    assert problem.periods is not None and problem.maxlags is not None
    window, n = problem.maxlags + 1, terms.shape[-1]
    sums = np.empty((*terms.shape[:-1], n + window - 1))
    np.cumsum(terms[..., problem.periods.order], axis=-1, out=sums[..., :n])
    sums[..., n:] = sums[..., n - 1 : n]
    sums[..., window:] -= sums[..., : n - 1].copy()
    return sums / math.sqrt(window)


def covariance(problem: BreakProblem, fit: Regression, more: np.ndarray) -> np.ndarray:
    """That of the fit's coefficients, and of those of `more` columns whose estimates are 0."""
    rows = fit.rows.extended(more) if len(more) else fit.rows
    df = fit.df - len(more)
    if fit.separated:
        return np.full((len(rows.to_params),) * 2, np.nan)
    if problem.cov_type == "nonrobust":
        design = fit.standardised(rows.basis)
        scale = fit.residuals @ fit.residuals / df if fit.estimates_scale else fit.scale
        cov = scale * np.linalg.pinv(design @ design.T)
    else:
        curvature = rows.weights
        if not fit.family.linear:
            work = np.empty((solver.ROWS, len(rows.y)))
            solver.evaluate(fit.family.form, fit.eta, rows.y, rows.weights, work)
            curvature = work[solver.CURVATURE]
        bread = np.linalg.pinv((rows.basis * curvature) @ rows.basis.T)
        scores = pooled(problem, rows.basis * fit.root * fit.residuals)
        cov = bread @ scores @ scores.T @ bread
        if rows.groups is not None:
            cov *= scores.shape[1] / (scores.shape[1] - 1) * (rows.nobs - 1) / df
    return rows.to_params @ cov @ rows.to_params.T


def spread_of_theta(problem: BreakProblem, fit: Regression, at: Break) -> float:
    """What falls in deviance around a break's place are to be divided by.

    Moving a smooth break moves the fit along its derivative, whose score has a sandwich and a
    model variance. Moving a step involves only the rows beside it, and the noisier side counts.
    """
    if problem.cov_type == "nonrobust":
        return fit.rows.nobs / fit.df if fit.extras else fit.dispersion
    rows = fit.rows
    if at.alpha == 0:
        side, middle = (
            int(1.5 * math.sqrt(len(rows.x))) + 5,
            np.searchsorted(rows.x, rows.direction * at.theta),
        )
        places = np.arange(len(rows.x)) - middle + 0.5
        moves = [fit.root * (np.abs(places + k * side / 2) < side / 2) for k in (1, -1)]
    else:
        move = fit.standardised(problem.own_design([Break(at.theta, at.alpha - 1)]))[0]
        design = fit.standardised(rows.basis).T
        moves = [move - design @ np.linalg.lstsq(design, move)[0]]
    variances = [
        (pooled(problem, m * fit.residuals) ** 2).sum() / (m @ m) for m in moves if m.any()
    ]
    return max([*variances, 1e-300]) * rows.nobs / max(fit.df - 1, 1)
