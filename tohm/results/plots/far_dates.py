"""Ticks for dates before the year 1 or after 9999, which matplotlib can place but not label."""

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axis import Axis

#: An axis that spans fewer years than this is marked by days, as it would have too few ticks.
_FEWEST_YEARS = 3
_MOST_TICKS = 6


def needs_far_dates(axis: Axis) -> bool:
    """Whether an axis of dates, with its margins and outer ticks, may leave those years."""
    first, last = np.sort(_as_days(axis.get_view_interval()))
    # matplotlib looks for ticks up to one whole span beyond each end.
    span = last - first
    return first - span < np.datetime64("0002-01-01") or last + span > np.datetime64("9998-01-01")


def mark_far_dates(axis: Axis) -> None:
    """Put ticks at round years, or at days if the axis is short. The year before 1 is 0."""
    ends = np.sort(_as_days(axis.get_view_interval()))
    years = ends.astype("datetime64[Y]").astype(int) + 1970
    locator = ticker.MaxNLocator(_MOST_TICKS, integer=True, steps=[1, 2, 5, 10])
    if np.ptp(years) >= _FEWEST_YEARS:
        round_years = np.rint(locator.tick_values(*years)).astype(int)
        ticks = (round_years - 1970).astype("datetime64[Y]")
        labels = round_years.astype(str)
    else:
        first, last = ends.astype(int)
        ticks = np.rint(locator.tick_values(first, last + 1)).astype(int).astype("datetime64[D]")
        labels = ticks.astype(str)

    places = (ticks.astype("datetime64[D]") - _epoch()).astype(float)
    axis.set_major_locator(ticker.FixedLocator(places.tolist()))
    axis.set_major_formatter(ticker.FixedFormatter(labels.tolist()))


def _epoch() -> np.datetime64:
    """The date from which matplotlib counts days."""
    return np.datetime64(dates.get_epoch(), "D")


def _as_days(places: tuple[float, float]) -> np.ndarray:
    """The dates at some places along an axis."""
    return _epoch() + np.floor(places).astype("timedelta64[D]")
