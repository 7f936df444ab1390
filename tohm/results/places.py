"""The places of refined effects, as values, intervals and words.

With l the profile log-likelihood of a place theta, the deviance drop is

    D(theta) = 2 (l(theta-hat) - l(theta)).

A confidence set holds the places whose D is at most a cutoff. Where the model is smooth in theta,
D at the true place is chi-square. Where it jumps, as at a step, D is not: on each side of the true
place, twice the log-likelihood moves as a random walk with drift, 2 W(s) - s in the limit, for a
Brownian motion W. The maximum of that is exponential with mean 2, and the two sides are
independent, so

    P(D <= x) = (1 - exp(-x / 2))**2.

Inverting the likelihood ratio of a threshold in this way is the method of B. E. Hansen (2000),
"Sample splitting and threshold estimation", Econometrica 68, 575-603.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tohm.results.formatting import format_value
from tohm.results.records import Effect, Outcome, Place, Refinement, numbered, wald_quantile

#: A coordinate as the user knows it: a number or a date.
Coordinate: TypeAlias = float | pd.Timestamp

#: A kink's profile is interpolated at this many points for each place at which it was fitted, so
#: that the ends of its interval are not rounded to those places.
_POINTS_PER_FITTED_PLACE = 50
#: A date whose interval is longer than this many days is written without its time of day, which
#: would claim a precision that it lacks.
_MAX_DAYS_WITH_TIME = 10


class LabelledPlace(NamedTuple):
    """One coordinate of one effect. Its `label` is the `axis`, numbered if there are several."""

    label: str
    axis: str
    place: Place


def labelled_places(refinement: Refinement) -> list[LabelledPlace]:
    """Every coordinate of every effect."""
    count = len(refinement.effects)
    return [
        LabelledPlace(label=numbered(axis, k, count), axis=axis, place=place)
        for k, effect in enumerate(refinement.effects)
        for axis, place in effect.places.items()
    ]


def free_places(refinement: Refinement) -> dict[str, Place]:
    """The coordinates that were estimated, by their names among the parameters."""
    return {
        place.name: place
        for effect in refinement.effects
        for place in effect.places.values()
        if place.name is not None
    }


def jump_cutoff(alpha: float) -> float:
    """The largest deviance drop inside the confidence set of a jump's place: 7.35 at 95%."""
    return -2 * math.log(1 - math.sqrt(1 - alpha))


def likely_ends(gaps: np.ndarray, alpha: float) -> np.ndarray:
    """The observed values around all the gaps in a jump's confidence set; see `Place.gaps`."""
    lower_ends, upper_ends, drops = gaps.T
    likely = drops <= jump_cutoff(alpha)
    return np.array([lower_ends[likely].min(), upper_ends[likely].max()])


def best_gap(gaps: np.ndarray) -> np.ndarray:
    """The observed values on either side of a jump."""
    lower_ends, upper_ends, drops = gaps.T
    best = drops.argmin()
    return np.array([lower_ends[best], upper_ends[best]])


def interval(refinement: Refinement, place: Place, alpha: float) -> np.ndarray:
    """The two ends of a place's confidence interval, as floats on the grid's axis.

    It is Wald's, except for breaks. A step's is the observed values around its likely gaps. A
    kink's likelihood has a corner at every observed value, and Wald's interval alone covers too
    seldom, so it is widened to wherever the profile likelihood reaches further.
    """
    if place.gaps is not None:
        return likely_ends(place.gaps, alpha)
    if place.name is None:
        return np.full(2, place.value)

    estimates = refinement.estimates
    wald = estimates.conf_int(alpha).loc[place.name].to_numpy()
    if place.deviance_drops is None:
        return wald

    # The root of the drop is nearly straight on each side, so it interpolates well. Its cutoff is
    # the number of standard errors that Wald's interval reaches.
    wald_lower, wald_upper = wald
    cutoff = wald_quantile(estimates.df_resid, alpha)
    fitted_at, drops = place.deviance_drops.T
    mesh = np.linspace(fitted_at[0], fitted_at[-1], _POINTS_PER_FITTED_PLACE * len(fitted_at))
    likely = mesh[np.interp(mesh, fitted_at, np.sqrt(drops)) <= cutoff]
    return np.array([likely.min(initial=wald_lower), likely.max(initial=wald_upper)])


def conf_int(refinement: Refinement, alpha: float) -> pd.DataFrame:
    """Intervals for all the parameters: `interval` for the places, and Wald's for the rest."""
    table = refinement.estimates.conf_int(alpha)
    for name, place in free_places(refinement).items():
        table.loc[name] = interval(refinement, place, alpha)
    return table


def displayed(outcome: Outcome, axis: str, values: np.ndarray, centre: float) -> list[Coordinate]:
    """Floats on an axis as the user knows them. If one is NaN, all are shown as missing.

    Longitudes all move by the whole turns that bring `centre` into [0, 360), so that an interval
    across 0 stays in order.
    """
    if axis == outcome.description.longitude:
        values = values - 360 * (centre // 360)
    if np.isnan(values).any():
        missing = pd.NaT if axis in outcome.grid.zones else np.nan
        return [missing] * len(values)
    return list(outcome.grid.display(axis, values))


def displayed_value(outcome: Outcome, axis: str, place: Place) -> Coordinate:
    """A place as the user knows it."""
    return displayed(outcome, axis, np.array([place.value]), centre=place.value)[0]


def displayed_interval(outcome: Outcome, axis: str, place: Place, alpha: float) -> list[Coordinate]:
    """The confidence interval of a place in the outcome's refined fit, as the user knows it."""
    ends = interval(outcome.refinement, place, alpha)
    return displayed(outcome, axis, ends, centre=place.value)


def coordinates(outcome: Outcome, effect: Effect) -> dict[str, Coordinate]:
    """Where one effect lies, by axis."""
    return {axis: displayed_value(outcome, axis, place) for axis, place in effect.places.items()}


def with_columns(points: pd.DataFrame, **columns: ArrayLike) -> pd.DataFrame:
    """Add columns to a table of coordinates. A name that an axis has gets an underscore."""
    renamed = {f"{name}_" if name in points else name: values for name, values in columns.items()}
    return points.assign(**renamed)


def describe(outcome: Outcome, effect: Effect, alpha: float) -> str:
    """The free coordinates of an effect in the outcome's refined fit, with their intervals."""
    return ", ".join(
        _describe_place(outcome, axis, place, alpha)
        for axis, place in effect.places.items()
        if place.name is not None
    )


def _describe_place(outcome: Outcome, axis: str, place: Place, alpha: float) -> str:
    ends = interval(outcome.refinement, place, alpha)
    # The values around a step were observed, so their times are exact and are kept.
    date_only = place.gaps is None and bool(np.ptp(ends) > _MAX_DAYS_WITH_TIME)

    def texts(values: np.ndarray) -> list[str]:
        shown = displayed(outcome, axis, values, centre=place.value)
        return [format_value(value, date_only) for value in shown]

    if place.gaps is None:
        (value,) = texts(np.array([place.value]))
        text = f"{axis}={value}"
    else:
        before, after = texts(best_gap(place.gaps))
        text = f"{axis} between {before} and {after}"

    if np.isfinite(ends).all():
        lower, upper = texts(ends)
        text += f" ({100 * (1 - alpha):g}%: {lower} to {upper})"
    return text
