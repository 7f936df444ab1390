"""Check a response and its weights against the family, and put them in the solvers' form."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tohm import inputs
from tohm.models.breakpoint.reading.rows import ColumnKey
from tohm.models.breakpoint.solvers.deviance import BINOMIAL
from tohm.models.breakpoint.solvers.families import Family

#: A value is a whole number if it is this close to one, plus this share of its own size. Counts
#: often come back from a proportion or a rate, and so carry its rounding.
_WHOLE_ABSOLUTE_TOLERANCE = 1e-6
_WHOLE_RELATIVE_TOLERANCE = 1e-12


class WeightedResponse(NamedTuple):
    """A response with its weights, each as `Table` holds it."""

    y: np.ndarray
    weights: np.ndarray
    trials: np.ndarray
    repeats: np.ndarray


def weighted_response(
    columns: Mapping[ColumnKey, np.ndarray],
    names: Mapping[ColumnKey, str],
    family: Family,
    *,
    whole_counts: bool,
) -> WeightedResponse:
    """Read the response from some `columns` by role. `names` are what messages call them."""
    _check_weights(columns, names, family)
    y = columns["endog"]
    ones = np.ones(len(y))
    weights = columns.get("weights", ones)
    trials = columns.get("trials", ones)
    repeats = np.rint(columns["freq_weights"]) if "freq_weights" in columns else ones

    # A row without weight is left out, so its response may be anything.
    used = weights * repeats > 0
    family.check(np.where(used, y, 1), names["endog"])

    if family.form.family == BINOMIAL:
        possible = (y <= trials) | ~used
        if "trials" in columns:
            inputs.require(possible, names["endog"], f"is above its trials {names['trials']!r}")
        else:
            advice = "For counts of cases, give trials"
            inputs.require(possible, names["endog"], "is above 1", advice)
        y = y / np.maximum(trials, 1)
        weights = weights * trials
    elif "trials" in columns:
        raise ValueError("trials needs the Binomial family")

    if whole_counts and not family.has_scale:
        inputs.require(
            _is_count(y, weights, family) | ~used,
            names["endog"],
            "(with its weights) is not a whole count",
            "Give counts with their trials or exposure, or use cov_type='HC0'",
        )
    return WeightedResponse(y=y, weights=weights, trials=trials, repeats=repeats)


def _check_weights(
    columns: Mapping[ColumnKey, np.ndarray], names: Mapping[ColumnKey, str], family: Family
) -> None:
    """Refuse trials, weights or an exposure that no data could have."""
    for role in ("trials", "weights", "freq_weights"):
        if role in columns:
            inputs.require(columns[role] >= 0, names[role], "is negative")
    for role in ("trials", "freq_weights"):
        if role in columns:
            inputs.require(_is_whole(columns[role]), names[role], "is not a whole number")
    if "exposure" in columns:
        if family.link_name != "log":
            raise ValueError("exposure needs the log link; use offset with another link")
        inputs.require(columns["exposure"] > 0, names["exposure"], "is not positive")


def _is_count(y: np.ndarray, weights: np.ndarray, family: Family) -> np.ndarray:
    """Flag the rows that a family of counts could have given."""
    whole_total = _is_whole(y * weights)
    if family.form.family == BINOMIAL:
        return whole_total & _is_whole(weights)
    return whole_total | _is_whole(y)


def _is_whole(values: np.ndarray) -> np.ndarray:
    tolerance = _WHOLE_ABSOLUTE_TOLERANCE + _WHOLE_RELATIVE_TOLERANCE * np.abs(values)
    return np.abs(values - np.rint(values)) <= tolerance
