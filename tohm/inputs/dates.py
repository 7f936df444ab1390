"""Dates as days since 1970, and back."""

from typing import Any

import numpy as np
import pandas as pd

from tohm.inputs.columns import as_dates, as_series, numeric

_DAY_IN_MICROSECONDS = 86_400e6


def to_days(dates: pd.DatetimeIndex) -> np.ndarray:
    """Days since 1970-01-01 (UTC if the dates have a time zone); NaN for a missing date."""
    return np.where(dates.isna(), np.nan, dates.as_unit("us").asi8 / _DAY_IN_MICROSECONDS)


def from_days(days: np.ndarray, zone: str) -> pd.DatetimeIndex:
    """Invert `to_days`. `zone` is a time zone's name, or empty for naive dates."""
    ticks = np.round(days * _DAY_IN_MICROSECONDS).astype("int64")
    dates = pd.DatetimeIndex(ticks.astype("datetime64[us]"))
    return dates.tz_localize("UTC").tz_convert(zone) if zone else dates


def zone_of(dates: pd.DatetimeIndex) -> str:
    """Name the time zone of `dates` as `from_days` takes it."""
    return "" if dates.tz is None else str(dates.tz)


def numbers_or_days(values: Any, name: str) -> tuple[np.ndarray, str | None]:
    """A column as floats and, if it holds dates, their time zone ("" for none)."""
    dates = as_dates(as_series(values, name))
    if dates is None:
        return numeric(values, name), None
    return to_days(dates), zone_of(dates)
