"""Turn the columns and arrays that people have into floats, or say what is wrong with them."""

from collections.abc import Collection
from numbers import Number

import numpy as np
import pandas as pd

from tohm.inputs import calendars, labels, remarks, units
from tohm.inputs.containers import LONG_INTEGER, REAL_KINDS, Column, Unwrapped, library, unwrap
from tohm.inputs.units import Unit


def label(values: object, default: str) -> str:
    """The name that a column, or a table of one column, carries; or else `default`."""
    package = library(values)
    if isinstance(values, pd.DataFrame) or package in ("polars", "pyarrow"):
        names = getattr(values, "column_names", None) or getattr(values, "columns", None)
        if names is not None:
            return str(names[0]) if len(names) == 1 else default

    name = getattr(values, "name", None)
    if name is None and package == "astropy":  # A quantity in a table keeps its name apart.
        info = getattr(values, "info", None)
        name = getattr(info, "name", None)
    if name is None or name == "":
        return default
    return str(name)


def unit_of(values: object) -> Unit:
    """The unit of a number, a column or an array."""
    _, unit = _peek(values)
    return unit


def ndim(values: object) -> int:
    """The number of dimensions of anything that holds values."""
    unwrapped, _ = _peek(values)
    return np.ndim(unwrapped)


def _peek(values: object) -> tuple[Unwrapped, Unit]:
    """Unwrap values off the record: they will be read again, under their own name."""
    with remarks.recording():
        return unwrap(values, "the values")


def as_column(values: object, default: str) -> Column:
    """Read one column, whatever holds it, without changing the type of its values.

    It is called `default` if it has no name of its own.
    """
    if isinstance(values, Column):
        return values
    name = label(values, default)
    data, unit = unwrap(values, name)

    # The other libraries have no row labels, so the index that pandas gives them means nothing.
    has_coordinate = library(values) == "xarray" and isinstance(data, pd.Series)
    labelled = has_coordinate or isinstance(values, pd.Series | pd.DataFrame)

    if np.ndim(data) == 2 and data.shape[1] == 1:
        data = data.iloc[:, 0] if isinstance(data, pd.DataFrame) else data[:, 0]
    shape = np.shape(data)
    if len(shape) == 1:
        fields = getattr(data.dtype, "names", None)
        if fields:  # An array of records is a table, with a column for each field.
            shape = (*shape, len(fields))
    if len(shape) != 1:
        raise ValueError(f"{name!r} must be one column of values; its shape is {shape}")
    return Column(name, pd.Series(data, copy=False), unit, labelled)


def as_series(values: object, name: str) -> pd.Series:
    """One column, with the values of a categorical in place of their codes."""
    series = as_column(values, name).series
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.astype(object)
    return series


def as_dates(values: object) -> pd.DatetimeIndex | None:
    """One column as dates if it holds dates, and None otherwise. A period is its first moment."""
    if type(values) is np.ndarray and values.dtype.kind in REAL_KINDS:
        return None
    series = as_series(values, "dates")
    if series.dtype == object:
        return _objects_as_dates(series, label(values, "the dates"))
    if isinstance(series.dtype, pd.PeriodDtype):
        return pd.DatetimeIndex(calendars.from_periods(series))
    return pd.DatetimeIndex(series) if series.dtype.kind == "M" else None


def _objects_as_dates(series: pd.Series, name: str) -> pd.DatetimeIndex | None:
    """Python objects as dates, or None unless all that are present are dates or periods."""
    is_present = series.notna().to_numpy()
    present = series.to_numpy()[is_present]
    if len(present) == 0 or not all(map(calendars.is_date, present)):
        return None
    moments = calendars.from_objects(present, name)
    with_gaps = np.full(len(series), "NaT", moments.dtype)
    with_gaps[is_present] = moments
    dates = pd.DatetimeIndex(with_gaps)

    zones = [getattr(value, "tzinfo", None) for value in present]
    if all(zone is None for zone in zones):
        return dates
    if any(zone is None for zone in zones):
        raise ValueError(f"only some of {name!r} have a time zone")
    # The zones may differ, so all the dates are expressed in the first.
    return dates.tz_localize("UTC").tz_convert(zones[0])


def numeric(values: object, name: str, unit: Unit = None) -> np.ndarray:
    """Copy one column to floats in `unit`. Missing values become NaN, and text is an error."""
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in REAL_KINDS:
        floats = values.astype(float)
        if values.dtype.kind in "iu" and _any_long(floats):
            labels.require_resolved(pd.Series(values), name)
        return floats

    column = as_column(values, name)
    series = as_series(column, name)
    if series.dtype.kind in "Mmc" or as_dates(series) is not None:
        raise _not_real(name)
    numbers = series if series.dtype.kind in REAL_KINDS else _parse_numbers(series, name)
    floats = numbers.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if series.dtype.kind != "f" and _any_long(floats):
        labels.require_resolved(series, name)
    return units.convert(floats, column.unit, unit, name)


def _any_long(floats: np.ndarray) -> bool:
    """Whether any is so large that it may have been rounded from an integer."""
    return bool((np.abs(floats) >= LONG_INTEGER).any())


def _not_real(name: str) -> ValueError:
    return ValueError(f"{name!r} must hold real numbers, not dates, durations or complex values")


def _parse_numbers(series: pd.Series, name: str) -> pd.Series:
    """Read objects or text as numbers. What cannot be read is an error, never a missing value."""
    for item_type in set(map(type, series.dropna().to_numpy(dtype=object))):
        if not issubclass(item_type, str | bytes | Number | np.bool_):
            raise ValueError(f"{name!r} must hold numbers, not a {item_type.__name__}")
    try:
        parsed = pd.to_numeric(series.astype(object), errors="coerce")
    except OverflowError:
        raise ValueError(f"{name!r} holds an integer that is too large for a float") from None
    if parsed.dtype.kind == "c":
        raise _not_real(name)

    unreadable = np.flatnonzero(parsed.isna().to_numpy() & series.notna().to_numpy())
    if len(unreadable) > 0:
        first = unreadable[0]
        raise ValueError(
            f"{name!r} must hold numbers, but {len(unreadable)} of its values are text, such as "
            f"{series.iloc[first]!r} in row {series.index[first]}. Convert them first: "
            "read_csv takes decimal=',' and na_values=, and pd.to_datetime parses dates"
        )
    return parsed


def array(values: object, name: str, unit: Unit = None) -> np.ndarray:
    """Floats of any shape in `unit`, with NaN where they are missing.

    The result may share memory with the input, so it must not be changed in place.
    """
    data, given_unit = unwrap(values, name)
    if isinstance(data, np.ndarray) and data.dtype.kind in REAL_KINDS:
        floats = data.astype(float, copy=False)
    elif np.ndim(data) == 1:
        floats = numeric(data, name)
    else:
        flat = np.asarray(data, dtype=object).ravel()
        floats = numeric(flat, name).reshape(np.shape(data))
    return np.asarray(units.convert(floats, given_unit, unit, name))


def finite(values: object, name: str, unit: Unit = None) -> np.ndarray:
    """Copy one column, or one number, to floats in `unit`, all of which must be finite."""
    if ndim(values) == 0:
        floats = array(values, name, unit).flatten()
    else:
        floats = numeric(values, name, unit)
    require(np.isfinite(floats), name, "is NaN, masked or infinite")
    return floats


def complete_rows(columns: Collection[tuple[str, np.ndarray]], missing: str) -> np.ndarray:
    """Flag the rows that have a value in every one of some (name, values) pairs.

    With ``missing="raise"``, any other row is an error. An infinite value always is.
    """
    if not isinstance(missing, str) or missing not in ("raise", "drop"):
        raise ValueError(f"missing must be 'raise' or 'drop', not {missing!r}")
    lengths = {len(column) for _, column in columns}
    if len(lengths) > 1:
        listing = ", ".join(f"{name!r} has {len(column)}" for name, column in columns)
        raise ValueError(f"the columns differ in length: {listing}")

    complete = np.ones(lengths.pop(), dtype=bool)
    for name, column in columns:
        present = ~pd.isna(column)
        if missing == "raise":
            advice = "Pass missing='drop' to leave them out"
            require(present, name, "is missing (NaN, null or masked)", advice)
        if column.dtype.kind == "f":
            require(~np.isinf(column), name, "is infinite")
        complete &= present
    return complete


def require(holds: np.ndarray, name: str, fault: str, advice: str = "") -> None:
    """Raise a ValueError unless a condition `holds` in every row.

    The message reads "`name` `fault` in 3 of 50 rows, first at position 7. `advice`".
    """
    if holds.all():
        return
    faulty = np.flatnonzero(~holds)
    message = (
        f"{name!r} {fault} in {len(faulty)} of {len(holds)} rows, "
        f"first at position {faulty[0]}. {advice}"
    )
    raise ValueError(message.strip())
