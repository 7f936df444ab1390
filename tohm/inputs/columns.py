"""Turn the columns and arrays that people have into floats, or say what is wrong with them."""

import datetime
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from tohm.inputs import units
from tohm.inputs.containers import Column, library, unwrap
from tohm.inputs.units import Unit


def label(values: Any, default: str) -> str:
    """Return the name that a column carries, or `default`."""
    if isinstance(values, pd.DataFrame) or library(values) in ("polars", "pyarrow"):
        names = getattr(values, "column_names", None) or getattr(values, "columns", None)
        if names is not None:
            return str(names[0]) if len(names) == 1 else default
    name = getattr(values, "name", None)
    if name is None and library(values) == "astropy":
        name = getattr(getattr(values, "info", None), "name", None)
    return default if name is None or name == "" else str(name)


def unit_of(values: Any) -> Unit:
    """The unit of a number, a column or an array."""
    return unwrap(values, "the values")[1]


def ndim(values: Any) -> int:
    """The number of dimensions of anything that holds values."""
    return np.ndim(unwrap(values, "the values")[0])


def as_column(values: Any, default: str) -> Column:
    """Read one column, whatever holds it, without changing the type of its values."""
    if isinstance(values, Column):
        return values
    name, labelled = label(values, default), isinstance(values, pd.Series | pd.DataFrame)
    held, unit = unwrap(values, name)
    labelled |= library(values) == "xarray" and isinstance(held, pd.Series)
    if np.ndim(held) == 2 and held.shape[1] == 1:
        held = held.iloc[:, 0] if isinstance(held, pd.DataFrame) else held[:, 0]
    if np.ndim(held) != 1 or getattr(held.dtype, "names", None):
        shape = (*np.shape(held), *([len(held.dtype.names)] if np.ndim(held) == 1 else []))
        raise ValueError(f"{name!r} must be one column of values; its shape is {shape}")
    return Column(name, pd.Series(held, copy=False), unit, labelled)


def as_series(values: Any, name: str) -> pd.Series:
    """One column, with the values of a categorical in place of their codes."""
    series = as_column(values, name).series
    return series.astype(object) if isinstance(series.dtype, pd.CategoricalDtype) else series


def as_dates(values: Any) -> pd.DatetimeIndex | None:
    """Return one column as dates if it holds dates, and None otherwise."""
    if type(values) is np.ndarray and values.dtype.kind in "fiub":
        return None
    series = as_series(values, "dates")
    if series.dtype == object and len(present := series.dropna()):
        if all(isinstance(value, pd.Period) for value in present):
            series = series.map(pd.Period.to_timestamp, na_action="ignore").astype("M8[us]")
        elif all(isinstance(value, datetime.date | np.datetime64) for value in present):
            zones = [getattr(value, "tzinfo", None) for value in present]
            if len({zone is None for zone in zones}) > 1:
                raise ValueError(f"only some of {label(values, 'the dates')!r} have a time zone")
            series = pd.to_datetime(series, utc=zones[0] is not None)
            series = series if zones[0] is None else series.dt.tz_convert(zones[0])
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype.kind == "M" and isinstance(series.dtype, pd.ArrowDtype):
        return pd.DatetimeIndex(series.astype(object).where(series.notna(), None))
    return pd.DatetimeIndex(series) if series.dtype.kind == "M" else None


def numeric(values: Any, name: str, unit: Unit = None) -> np.ndarray:
    """Copy one column to floats in `unit`. Missing values become NaN, and text is an error."""
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "fiub":
        return values.astype(float)
    column = as_column(values, name)
    series = as_series(column, name)
    if series.dtype.kind in "Mmc" or as_dates(series) is not None:
        raise ValueError(f"{name!r} must hold real numbers, not dates, durations or complex values")
    if series.dtype.kind not in "fiub":
        parsed = pd.to_numeric(series.astype(object), errors="coerce")
        text = np.flatnonzero(parsed.isna().to_numpy() & series.notna().to_numpy())
        if len(text):
            raise ValueError(
                f"{name!r} must hold numbers, but {len(text)} of its values are text, such as "
                f"{series.iloc[text[0]]!r} in row {series.index[text[0]]}. Convert them first: "
                "read_csv takes decimal=',' and na_values=, and pd.to_datetime parses dates"
            )
        series = parsed
    floats = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return units.convert(floats, column.unit, unit, name)


def array(values: Any, name: str, unit: Unit = None) -> np.ndarray:
    """Floats of any shape in `unit`, with NaN where they are missing. It may not be a copy."""
    held, own = unwrap(values, name)
    if not (isinstance(held, np.ndarray) and held.dtype.kind in "fiub"):
        flat = held if np.ndim(held) == 1 else np.asarray(held, dtype=object).ravel()
        held = numeric(flat, name).reshape(np.shape(held))
    return np.asarray(units.convert(held.astype(float, copy=False), own, unit, name))


def finite(values: Any, name: str, unit: Unit = None) -> np.ndarray:
    """Copy one column, or one number, to floats in `unit`, all of which must be finite."""
    column = numeric(values, name, unit) if ndim(values) else array(values, name, unit).flatten()
    require(np.isfinite(column), name, "is NaN, masked or infinite")
    return column


def complete_rows(columns: Collection[tuple[str, np.ndarray]], missing: str) -> np.ndarray:
    """Flag the rows with a value in every column, following the `missing` policy."""
    if missing not in ("raise", "drop"):
        raise ValueError(f"missing must be 'raise' or 'drop', not {missing!r}")
    if len(lengths := {len(column) for _, column in columns}) > 1:
        found = ", ".join(f"{name!r} has {len(column)}" for name, column in columns)
        raise ValueError(f"the columns differ in length: {found}")
    keep = np.ones(lengths.pop(), dtype=bool)
    for name, column in columns:
        absent = pd.isna(column)
        if missing == "raise":
            advice = "Pass missing='drop' to leave them out"
            require(~absent, name, "is missing (NaN, null or masked)", advice)
        if column.dtype.kind == "f":
            require(~np.isinf(column), name, "is infinite")
        keep &= ~absent
    return keep


def require(holds: np.ndarray, name: str, fault: str, advice: str = "") -> None:
    """Raise a ValueError that names the column, the fault and its rows, unless all is well."""
    if not holds.all():
        rows = np.flatnonzero(~holds)
        message = f"{name!r} {fault} in {len(rows)} of {len(holds)} rows"
        raise ValueError(f"{message}, first at position {rows[0]}. {advice}".strip())
