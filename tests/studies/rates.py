"""Rejection rates of many null data sets, at less than the cost of a whole fit of each."""

import warnings

import numpy as np

import tohm
from tohm.inference.protocol import tie_floor
from tohm.models.breakpoint.errors.independent import IndependentErrors

LEVEL = 0.05


def quietly(function, *arguments, **options):
    """What a call returns, without its warnings."""
    with warnings.catch_warnings(action="ignore", category=tohm.TOHMWarning):
        return function(*arguments, **options)


def statistic(model, grid=None):
    """The maximum of a model's field."""
    return np.nanmax(np.abs(quietly(model.scan, grid)))


def critical_value_varies(model):
    """Whether the null distribution of the maximum differs much from one data set to the next.

    It does when the replicates copy a fitted correlation, or the data's own residuals.
    """
    if not isinstance(model, tohm.BreakpointGLM):
        return False
    return not isinstance(model.problem.errors, IndependentErrors)


def screened_pvalues(statistics, pvalue_of, streak):
    """The p-value of each data set, `pvalue_of(index)`, or NaN for one that was not fitted.

    Data sets are fitted in order of falling statistic, until `streak` in a row are not rejected.
    That finds the rejections only if all have nearly the same critical value. Where
    `critical_value_varies`, a small statistic can be significant: pass None, to fit them all.
    """
    pvalues = np.full(len(statistics), np.nan)
    accepted_in_a_row = 0
    for index in np.argsort(-np.asarray(statistics)):
        pvalues[index] = pvalue_of(int(index))
        accepted_in_a_row = 0 if pvalues[index] <= LEVEL else accepted_in_a_row + 1
        if accepted_in_a_row == streak:
            break
    return pvalues


def rejected(models, streak):
    """How many of some models the default fit rejects."""

    def pvalue_of(index):
        return quietly(models[index].fit, rng=index, n_jobs=1).pvalue

    if any(map(critical_value_varies, models)):
        streak = None
    pvalues = screened_pvalues([statistic(model) for model in models], pvalue_of, streak)
    return int(np.sum(pvalues <= LEVEL))


def rejected_by_simulation(model, rng, n_sim=199):
    """Whether the p-value of method="mc", (count + 1) / (n_sim + 1), is within the level.

    It stops drawing once the count is too high for that, which cannot change the decision.
    """
    search = model._search(None)
    observed = tie_floor(np.abs(search.scan(search.data).values).max())
    count = 0
    for _ in range(n_sim):
        try:
            count += np.abs(search.scan(search.draw(rng)).values).max() >= observed
        except ValueError:  # as in a fit, a failed replicate might have reached the statistic
            count += 1
        if count + 1 > LEVEL * (n_sim + 1):
            return False
    return True
