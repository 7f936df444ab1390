"""The slopes of a regression between its breaks, and its jumps at them.

Each is a linear combination w'b of the refined parameters b, so with V their covariance its
variance is w'Vw. The model supplies the weights w.

The average slope over a span of length L weights the slope s_k of each segment by the length l_k
that it has in the span:

    a = sum_k l_k s_k / L.

The lengths depend on the places. Moving a kink inside the span changes a at the rate
(s_before - s_after) / L, and its standard error allows for that by the delta method.
"""

import numpy as np
import pandas as pd
from scipy import special

from tohm import inputs
from tohm.results import places
from tohm.results.records import Estimates, Jumps, Outcome, Refinement, Slopes, wald_quantile

#: The days in each period that a slope along dates can be given for. The year is the Julian one.
_DAYS = {
    "second": 1 / 86_400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 365.25 / 12,
    "quarter": 365.25 / 4,
    "year": 365.25,
    "decade": 3652.5,
    "century": 36_525.0,
}
#: A span may pass an end of the data by this share of their range, which is rounding.
_ROUNDING_SHARE = 1e-9


def required_slopes(refinement: Refinement) -> Slopes:
    """The slopes of a fit, of which some segment must have one."""
    slopes = refinement.slopes
    if slopes is None:
        raise ValueError("slopes need a regression that is straight in x between its breaks")
    if not slopes.is_straight.any():
        raise ValueError(slopes.remark)
    return slopes


def slope_table(
    outcome: Outcome, slopes: Slopes, alpha: float, *, per: object = None, percent: bool = False
) -> pd.DataFrame:
    """A row for each segment of the outcome's refined fit, with a Wald interval for its slope."""
    refinement = outcome.refinement
    table = _combinations(refinement.estimates, slopes.weights, slopes.weights, alpha)
    table.loc[_is_one_effect(refinement, slopes.weights), "pvalue"] = np.nan
    return _as_slopes(outcome, slopes, table, slopes.edges, per=per, percent=percent)


def average_slope_table(
    outcome: Outcome, start: object, end: object, alpha: float, *, per: object, percent: bool
) -> pd.DataFrame:
    """One row, as in `slope_table`, for the mean slope from `start` to `end`."""
    refinement = outcome.refinement
    slopes = required_slopes(refinement)
    span = _read_span(outcome, slopes.edges, start, end)
    shares = np.diff(np.clip(slopes.edges, *span)) / np.ptp(span)
    in_span = shares > 0
    if not slopes.is_straight[in_span].all():
        raise ValueError(slopes.remark)
    weights = shares[in_span] @ slopes.weights[in_span]

    params = refinement.estimates.params
    segment_slopes = slopes.weights @ params.to_numpy()
    gradient = weights.copy()
    for name, place in places.free_places(refinement).items():
        # The place of a step has no standard error, and is taken as known.
        if place.gaps is None and span[0] < place.value < span[1]:
            after = slopes.edges.searchsorted(place.value)
            change = segment_slopes[after - 1] - segment_slopes[after]
            gradient[params.index.get_loc(name)] = change / np.ptp(span)

    table = _combinations(refinement.estimates, weights[None], gradient[None], alpha)
    table.loc[_is_one_effect(refinement, weights[None]), "pvalue"] = np.nan
    return _as_slopes(outcome, slopes, table, span, per=per, percent=percent)


def jump_table(outcome: Outcome, jumps: Jumps, alpha: float) -> pd.DataFrame:
    """A row for each break of the outcome's refined fit, with a Wald interval for its jump."""
    refinement = outcome.refinement
    table = _combinations(refinement.estimates, jumps.weights, jumps.weights, alpha)
    table = table.drop(columns="pvalue").rename(columns={"value": "jump"})
    theta = [places.coordinates(outcome, effect)["theta"] for effect in refinement.effects]
    table.insert(0, "theta", theta)
    return table


def _combinations(
    estimates: Estimates, weights: np.ndarray, gradients: np.ndarray, alpha: float
) -> pd.DataFrame:
    """Some combinations of the parameters, with errors from their `gradients` by the same."""
    value = weights @ estimates.params.to_numpy()

    # Some parameters, such as the place of a step, have NaN for a variance. That must spoil only
    # the combinations that depend on them. A variance below zero is all rounding.
    variance = (gradients @ np.nan_to_num(estimates.cov) * gradients).sum(axis=1)
    lacks_variance = np.isnan(np.diag(estimates.cov))
    unknown = (gradients[:, lacks_variance] != 0).any(axis=1) | (variance < 0)
    std_err = np.sqrt(np.where(unknown, np.nan, variance))
    half_width = std_err * wald_quantile(estimates.df_resid, alpha)

    size = np.abs(value) / np.where(std_err > 0, std_err, np.nan)
    if estimates.df_resid is None:
        one_tail = special.ndtr(-size)
    else:
        one_tail = special.stdtr(estimates.df_resid, -size)
    return pd.DataFrame(
        {
            "value": value,
            "std_err": std_err,
            "lower": value - half_width,
            "upper": value + half_width,
            "pvalue": 2 * one_tail,
        }
    )


def _is_one_effect(refinement: Refinement, weights: np.ndarray) -> np.ndarray:
    """Flag the combinations that are a multiple of the only coefficient of some effect.

    To test such a slope is to test for the break itself, and only the global p-value does that.
    """
    alone = [each.coefficients[0] for each in refinement.effects if len(each.coefficients) == 1]
    used = weights != 0
    is_alone = refinement.estimates.params.index.isin(alone)
    return (used.sum(axis=1) == 1) & used[:, is_alone].any(axis=1)


def _as_slopes(
    outcome: Outcome,
    slopes: Slopes,
    table: pd.DataFrame,
    edges: np.ndarray,
    *,
    per: object,
    percent: bool,
) -> pd.DataFrame:
    """Put `_combinations` that are slopes into the user's units, beside the ends of their spans."""
    sizes = ["value", "std_err", "lower", "upper"]
    table[sizes] *= _read_period(outcome, per)
    if percent:
        if slopes.log_unit is None:
            raise ValueError(
                "percent needs a log link, or a formula that takes the log of its response, as in "
                "'np.log(rate) ~ year'"
            )
        table[sizes] *= slopes.log_unit
        table["std_err"] *= 100 * np.exp(table["value"])  # by the delta method
        for name in ("value", "lower", "upper"):
            table[name] = 100 * np.expm1(table[name])

    shown = places.displayed(outcome, "theta", edges, centre=0)
    table.insert(0, "start", shown[:-1])
    table.insert(1, "end", shown[1:])
    return table.rename(columns={"value": "slope"})


def _read_period(outcome: Outcome, per: object) -> float:
    """The length along x for which a slope is wanted."""
    if per is None:
        return 1.0
    if "theta" in outcome.grid.zones:
        return _DAYS[inputs.choice(per, "per", tuple(_DAYS))]
    if isinstance(per, str):
        raise ValueError(
            f"per={per!r} is for dates, and x holds numbers. Its slopes are for one unit of x, or "
            "for so many if per is a number"
        )
    return inputs.positive_number(per, "per", outcome.grid.units.get("theta"))


def _read_span(outcome: Outcome, edges: np.ndarray, start: object, end: object) -> np.ndarray:
    """The two ends of a span within the data, by default those of the data."""
    least = edges[0]
    greatest = edges[-1]
    low = least if start is None else _read_position(outcome, start, "start")
    high = greatest if end is None else _read_position(outcome, end, "end")
    slack = _ROUNDING_SHARE * (greatest - least)
    span = np.clip([low, high], least, greatest)
    if low < least - slack or high > greatest + slack or not span[0] < span[1]:
        first, last = places.displayed(outcome, "theta", edges[[0, -1]], centre=0)
        raise ValueError(f"start must come before end, and both must lie from {first} to {last}")
    return span


def _read_position(outcome: Outcome, value: object, name: str) -> float:
    """One value of x. A date without a time zone is read on the clocks of the data."""
    zone = outcome.grid.zones.get("theta")
    if zone is None:
        return inputs.number(value, name, outcome.grid.units.get("theta"))
    dates = inputs.as_dates([pd.Timestamp(value) if isinstance(value, str) else value])
    if dates is None:
        raise ValueError(f"x holds dates, so {name} must be one, such as '2010-01-01'")
    if dates.tz is not None and not zone:
        raise ValueError(f"{name} has a time zone, and x has none")
    if dates.tz is None and zone:
        dates = dates.tz_localize(zone)
    return float(inputs.to_days(dates)[0])
