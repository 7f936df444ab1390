"""The places of refined effects, as values, intervals and words."""

import math

import numpy as np
import pandas as pd

from tohm.results.formatting import format_value
from tohm.results.records import Effect, Outcome, Place, Refinement, numbered


def jump_cutoff(alpha: float) -> float:
    """The largest fall in twice the log-likelihood inside the confidence set of a jump's place.

    At the truth that fall is the maximum of a random walk with drift, not chi-square:
    P(fall <= x) = (1 - exp(-x / 2))**2 (Hansen, 2000).
    """
    return -2 * math.log(1 - math.sqrt(1 - alpha))


def likely_ends(gaps: np.ndarray, alpha: float) -> np.ndarray:
    """The observed values around all the gaps in a jump's confidence set."""
    low, high, _ = gaps[gaps[:, 2] <= jump_cutoff(alpha)].T
    return np.array([low.min(), high.max()])


def ends(fit: Refinement, place: Place, alpha: float) -> np.ndarray:
    """A confidence interval: Wald's, or for a jump the observed values around its likely gaps.

    A kink's likelihood has a corner at every observed value, and Wald's interval alone covers too
    seldom. So it is widened to wherever the profile likelihood reaches further.
    """
    if place.gaps is not None:
        return likely_ends(place.gaps, alpha)
    if place.name is None:
        return np.full(2, place.value)
    wald = fit.estimates.conf_int(alpha).loc[place.name].to_numpy()
    if place.falls is None:
        return wald
    at, roots = place.falls[:, 0], np.sqrt(place.falls[:, 1])
    fine = np.linspace(at[0], at[-1], 50 * len(at))
    cutoff = (wald[1] - place.value) / fit.estimates.bse[place.name]
    likely = fine[np.interp(fine, at, roots) <= cutoff]
    return np.array([likely.min(initial=wald[0]), likely.max(initial=wald[1])])


def between(place: Place) -> np.ndarray:
    """The observed values on either side of a jump."""
    assert place.gaps is not None
    return place.gaps[place.gaps[:, 2].argmin(), :2]


def shown(res: Outcome, axis: str, values: np.ndarray, centre: float) -> list:
    """Coordinates as the user knows them: dates, or longitudes with `centre` in [0, 360)."""
    if axis == res.description.longitude:
        values = values - 360 * (centre // 360)
    if np.isnan(values).any():
        return [pd.NaT if axis in res.grid.zones else np.nan] * len(values)
    return list(res.grid.display(axis, values))


def coordinates(res: Outcome, effect: Effect) -> dict:
    """Where one effect lies, by axis."""
    return {k: shown(res, k, np.array([p.value]), p.value)[0] for k, p in effect.places.items()}


def labelled(fit: Refinement) -> list[tuple[str, str, Place]]:
    """Every coordinate of every effect, with its label and its axis."""
    count = len(fit.effects)
    return [
        (numbered(axis, k, count), axis, place)
        for k, effect in enumerate(fit.effects)
        for axis, place in effect.places.items()
    ]


def describe(res: Outcome, fit: Refinement, effect: Effect, alpha: float) -> str:
    """One effect's place with its interval."""
    parts = []
    for axis, place in effect.places.items():
        if place.name is None:
            continue
        interval, smooth = ends(fit, place, alpha), place.gaps is None
        at = [place.value] if smooth else between(place)
        vague = smooth and np.ptp(interval) > 10  # days, if it is a date
        known = np.isfinite(interval).all()
        values = shown(res, axis, np.append(at, interval if known else []), place.value)
        words = "{axis}={}" if smooth else "{axis} between {} and {}"
        words += " ({level:g}%: {} to {})" if known else ""
        texts = (format_value(value, vague) for value in values)
        parts.append(words.format(*texts, axis=axis, level=100 * (1 - alpha)))
    return ", ".join(parts)


def conf_int(fit: Refinement, alpha: float) -> pd.DataFrame:
    """Intervals for all the parameters."""
    table = fit.estimates.conf_int(alpha)
    for _, _, place in labelled(fit):
        if place.name is not None:
            table.loc[place.name] = ends(fit, place, alpha)
    return table
