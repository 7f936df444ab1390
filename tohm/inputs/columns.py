"""Turn the columns that people have into float arrays, or say what is wrong with them."""

import datetime
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd


def label(values: Any, default: str) -> str:
    """Return the name that a column carries, or `default`."""
    if isinstance(values, pd.DataFrame):
        return str(values.columns[0]) if values.shape[1] == 1 else default
    name = getattr(values, "name", None)
    return default if name is None else str(name)


def as_series(values: Any, name: str) -> pd.Series:
    """Wrap one column, whatever holds it, without changing its type."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if not isinstance(values, np.ndarray):
            values = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0]
        if values.ndim != 1:
            raise ValueError(f"{name!r} must be one column of values; its shape is {values.shape}")
        if not values.dtype.isnative:  # FITS tables are big-endian
            values = values.astype(values.dtype.newbyteorder("="))
    series = pd.Series(values)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    return series


def as_dates(values: Any) -> pd.DatetimeIndex | None:
    """Return one column as dates if it holds dates, and None otherwise."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiub":
        return None
    series = as_series(values, "dates")
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype == object:
        present = series.dropna()
        kinds = (datetime.date, np.datetime64)
        if len(present) and all(isinstance(value, kinds) for value in present):
            series = pd.to_datetime(series)
    return pd.DatetimeIndex(series) if series.dtype.kind == "M" else None


def numeric(values: Any, name: str) -> np.ndarray:
    """Copy one column to floats. Missing values become NaN, and text is an error."""
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "fiub":
        return values.astype(float)
    series = as_series(values, name)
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
    return series.to_numpy(dtype=float, na_value=np.nan, copy=True)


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
            require(~absent, name, "is missing (NaN)", "Pass missing='drop' to leave them out")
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


def finite(values: Any, name: str) -> np.ndarray:
    """Copy one column to floats, all of which must be finite."""
    column = numeric(values, name)
    require(np.isfinite(column), name, "is NaN or infinite")
    return column
