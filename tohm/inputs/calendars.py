"""Dates of any year, from the forms that other libraries hold them in, as NumPy's datetime64.

The libraries' own conversions often count in nanoseconds, which reach only from 1678 to 2261 and
wrap or fail outside. Microseconds reach 292,000 years on either side of 1970. The calendar is the
Gregorian one, carried back before its time and with a year 0, as in NumPy.
"""

import datetime
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

#: The whole years that a count of nanoseconds can hold.
_FIRST_NANOSECOND_YEAR = 1678
_LAST_NANOSECOND_YEAR = 2261
#: The Julian day at the start of 1970.
_JULIAN_DAY_OF_1970 = 2440587.5
_SECONDS_PER_DAY = 86_400


def is_date(value: object) -> bool:
    """Whether an object is one date or period: of Python, NumPy, pandas or cftime."""
    return isinstance(value, datetime.date | np.datetime64 | pd.Period) or _is_cftime(value)


def _is_cftime(value: object) -> bool:
    """Whether an object is a date of cftime, in which xarray holds those of climate models."""
    return hasattr(value, "calendar") and hasattr(value, "microsecond")


def from_objects(values: Sequence[Any], name: str) -> np.ndarray:
    """Some objects that are all dates. Those with a time zone are given in UTC."""
    return stacked([_from_object(value, name) for value in values])


def stacked(dates: Sequence[Any]) -> np.ndarray:
    """Join datetime64 values or arrays, which may differ in their units, into one array."""
    units = {date.dtype for date in dates}
    # NumPy would take the finest unit, and wrap the dates that nanoseconds cannot hold.
    common_unit = units.pop() if len(units) == 1 else "datetime64[us]"
    return np.array(dates, dtype=common_unit)


def _from_object(value: Any, name: str) -> np.datetime64:
    if isinstance(value, pd.Period):
        return np.datetime64(value.asfreq("us", how="start").ordinal, "us")
    if isinstance(value, pd.Timestamp):
        return value.to_datetime64()
    if _is_cftime(value):
        return _from_cftime(value, name)
    if getattr(value, "tzinfo", None) is not None:
        return np.datetime64(value.replace(tzinfo=None)) - np.timedelta64(value.utcoffset())
    return np.datetime64(value)


def _from_cftime(value: Any, name: str) -> np.datetime64:
    """The date that is written in the same way, whatever the calendar."""
    try:
        return np.datetime64(value.isoformat(), "us")
    except ValueError:
        raise ValueError(
            f"{name!r} has the date {value} of the {value.calendar} calendar, which the Gregorian "
            "one lacks. Pass the times as numbers, such as years or elapsed days"
        ) from None


def from_periods(periods: pd.Series) -> np.ndarray:
    """The first moment of each period."""
    microseconds = pd.PeriodIndex(periods).asfreq("us", how="start").asi8
    return microseconds.view("datetime64[us]")


def from_astropy(times: Any) -> np.ndarray:
    """The dates of astropy's times, without their mask, in UTC if their scale allows it."""
    if np.any(times.jd < 0):
        # astropy has no calendar long before Julian day 0, in 4713 BC, nor any meaning for UTC.
        days = (times.jd1 - _JULIAN_DAY_OF_1970) + times.jd2
        return np.asarray(np.rint(days * _SECONDS_PER_DAY), np.int64).astype("datetime64[s]")

    with warnings.catch_warnings():
        # This says only that there is no table of leap seconds for the year.
        warnings.filterwarnings("ignore", message=".*dubious year")
        clock = (times if times.scale == "local" else times.utc).ymdhms

    year = np.asarray(clock["year"], np.int64)
    month = (12 * (year - 1970) + clock["month"] - 1).astype("datetime64[M]")
    day = month.astype("datetime64[D]") + (clock["day"] - 1).astype("timedelta64[D]")
    seconds = 3600.0 * clock["hour"] + 60.0 * clock["minute"] + clock["second"]
    time_of_day = np.rint(seconds * 1e9).astype("timedelta64[ns]")
    if np.all((year >= _FIRST_NANOSECOND_YEAR) & (year <= _LAST_NANOSECOND_YEAR)):
        return np.asarray(day + time_of_day)
    return np.asarray(day + time_of_day.astype("timedelta64[us]"))
