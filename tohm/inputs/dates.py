"""Dates as days since 1970, and back."""

import contextlib
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from tohm.inputs.columns import as_column, as_dates, numeric
from tohm.inputs.units import Unit

_DAY_IN_MICROSECONDS = 86_400e6


def to_days(dates: pd.DatetimeIndex) -> np.ndarray:
    """Days since 1970-01-01 (UTC if the dates have a time zone); NaN for a missing date."""
    days = np.where(dates.isna(), np.nan, dates.as_unit("us").asi8 / _DAY_IN_MICROSECONDS)
    if dates.unit == "ns" and dates.nanosecond.max() > 0 and len(np.unique(days)) < dates.nunique():
        raise ValueError("some dates are under a microsecond apart; pass them as elapsed numbers")
    return days


def from_days(days: np.ndarray, zone: str) -> pd.DatetimeIndex:
    """Invert `to_days`. `zone` is a time zone's name, or empty for naive dates."""
    ticks = np.round(days * _DAY_IN_MICROSECONDS).astype("int64")
    dates = pd.DatetimeIndex(ticks.astype("datetime64[us]"))
    return dates.tz_localize("UTC").tz_convert(zone) if zone else dates


def zone_of(dates: pd.DatetimeIndex) -> str:
    """Name the time zone of `dates` as `from_days` takes it, and as a file can hold it.

    A zone with no name in the tz database becomes the offset of the first date.
    """
    if dates.tz is None:
        return ""
    dates = dates.dropna()
    path = re.search(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", repr(dates.tz))  # dateutil's
    for name in (path[1] if path else str(dates.tz), "UTC"):
        with contextlib.suppress(LookupError, ValueError, OSError):
            if dates.tz_convert(name).tz_localize(None).equals(dates.tz_localize(None)):
                return name
    return str(datetime.timezone(dates[0].utcoffset()))


def numbers_or_days(values: Any, name: str, unit: Unit = None) -> tuple[np.ndarray, str | None]:
    """A column as floats in `unit` and, if it holds dates, their time zone ("" for none)."""
    dates = as_dates(column := as_column(values, name))
    if dates is None:
        return numeric(column, name, unit), None
    return to_days(dates), zone_of(dates)
