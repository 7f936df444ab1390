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

_MICROSECONDS_PER_DAY = 86_400e6
#: dateutil shows a zone as the file that it came from, and that path ends in the zone's name.
_DATEUTIL_ZONE = re.compile(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)")


def to_days(dates: pd.DatetimeIndex) -> np.ndarray:
    """Days since 1970-01-01 (UTC if the dates have a time zone); NaN for a missing date."""
    microseconds = dates.as_unit("us").asi8
    days = np.where(dates.isna(), np.nan, microseconds / _MICROSECONDS_PER_DAY)

    has_nanoseconds = dates.unit == "ns" and dates.nanosecond.max() > 0
    if has_nanoseconds and len(np.unique(days)) < dates.nunique():
        raise ValueError("some dates are under a microsecond apart; pass them as elapsed numbers")
    return days


def from_days(days: np.ndarray, zone: str) -> pd.DatetimeIndex:
    """Invert `to_days`. `zone` is a time zone's name, or empty for dates without one."""
    microseconds = np.round(days * _MICROSECONDS_PER_DAY).astype("int64")
    dates = pd.DatetimeIndex(microseconds.astype("datetime64[us]"))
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
