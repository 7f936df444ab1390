"""Dates as days since 1970, and back.

A column of dates is carried as floats and the name of its time zone. Throughout the package, a
`zone` of None means that the floats are not dates, and an empty one that the dates have no zone.
"""

import datetime
import re

import numpy as np
import pandas as pd

from tohm.inputs.columns import as_column, as_dates, numeric
from tohm.inputs.units import Unit

_SECONDS_PER_DAY = 86_400
_MICROSECONDS_PER_DAY = 86_400e6
#: From this many days on, 179 years from 1970, a float no longer resolves a microsecond. Such dates
#: are rounded to milliseconds, so that a whole second comes back whole.
_MILLISECOND_DAYS = 2**16
#: A count of microseconds overflows a little beyond this many days, so later dates are in seconds.
_SECOND_DAYS = 1e8
#: dateutil shows a zone as the file that it came from, and that path ends in the zone's name.
_DATEUTIL_ZONE = re.compile(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)")


def to_days(dates: pd.DatetimeIndex) -> np.ndarray:
    """Days since 1970-01-01 (UTC if the dates have a time zone); NaN for a missing date."""
    if dates.unit in ("s", "ms"):  # These may lie beyond the reach of microseconds.
        ticks_per_day = np.timedelta64(1, "D") / np.timedelta64(1, dates.unit)
        days = dates.asi8 / ticks_per_day
    else:
        days = dates.as_unit("us").asi8 / _MICROSECONDS_PER_DAY
    days[dates.isna()] = np.nan

    has_nanoseconds = dates.unit == "ns" and dates.nanosecond.max() > 0
    if has_nanoseconds and len(np.unique(days)) < dates.nunique():
        raise ValueError("some dates are under a microsecond apart; pass them as elapsed numbers")
    return days


def from_days(days: np.ndarray, zone: str) -> pd.DatetimeIndex:
    """Invert `to_days`. `zone` is a time zone's name, or empty for dates without one.

    A day that is NaN or infinite gives a missing date.
    """
    known = np.isfinite(days)
    days = np.where(known, days, 0)
    if (np.abs(days) > _SECOND_DAYS).any():
        moments = np.round(days * _SECONDS_PER_DAY).astype("int64").astype("datetime64[s]")
    else:
        microseconds = np.round(days * _MICROSECONDS_PER_DAY).astype("int64")
        milliseconds = np.round(days * _SECONDS_PER_DAY * 1000).astype("int64")
        is_far = np.abs(days) >= _MILLISECOND_DAYS
        moments = np.where(is_far, 1000 * milliseconds, microseconds).astype("datetime64[us]")

    dates = pd.DatetimeIndex(np.where(known, moments, np.datetime64("NaT", "s")))
    if not zone:
        return dates
    return dates.tz_localize("UTC").tz_convert(zone)


def zone_of(dates: pd.DatetimeIndex) -> str:
    """Name the time zone of `dates` as `from_days` takes it, and as a file can hold it.

    A zone with no name in the tz database becomes the offset of the first date.
    """
    if dates.tz is None:
        return ""
    dates = dates.dropna()
    from_dateutil = _DATEUTIL_ZONE.search(repr(dates.tz))
    given_name = from_dateutil[1] if from_dateutil else str(dates.tz)
    for name in (given_name, "UTC"):
        if _keeps_clock_times(dates, name):
            return name
    return str(datetime.timezone(dates[0].utcoffset()))


def _keeps_clock_times(dates: pd.DatetimeIndex, zone: str) -> bool:
    """Whether pandas knows a zone of this name, and the dates read the same on its clocks."""
    try:
        return dates.tz_convert(zone).tz_localize(None).equals(dates.tz_localize(None))
    except (LookupError, ValueError, OSError):
        return False


def numbers_or_days(values: object, name: str, unit: Unit = None) -> tuple[np.ndarray, str | None]:
    """A column of numbers in `unit`, and None; or a column of dates as days, and their zone."""
    column = as_column(values, name)
    dates = as_dates(column)
    if dates is None:
        return numeric(column, name, unit), None
    return to_days(dates), zone_of(dates)
