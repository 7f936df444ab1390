"""Rejection rates of many null data sets, without fitting those that cannot be rejected."""

import warnings

import numpy as np

import tohm


def quietly(function, *arguments, **options):
    """What a call returns, without its warnings."""
    with warnings.catch_warnings(action="ignore", category=tohm.TOHMWarning):
        return function(*arguments, **options)


def rejected(models, streak=60, **options):
    """How many of some models are rejected at 5%.

    They are fitted in order of falling statistic, until `streak` in a row are not rejected.
    """
    count = missed = 0
    for index in np.argsort([-np.nanmax(np.abs(quietly(model.scan))) for model in models]):
        found = quietly(models[index].fit, rng=int(index), n_jobs=1, **options).pvalue <= 0.05
        count, missed = count + found, 0 if found else missed + 1
        if missed >= streak:
            break
    return count
