"""Take values out of whatever holds them, with all that it says about them.

Other libraries' containers are recognised by their attributes, so none of those libraries is
imported, and none has to be installed.
"""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tohm.inputs import calendars, units
from tohm.inputs.units import Unit

#: Whatever a user passed, where it has to be read through attributes that only some objects have.
UserInput: TypeAlias = Any
#: What `unwrap` leaves of it.
Unwrapped: TypeAlias = (
    np.ndarray | pd.Series | pd.Index | pd.DataFrame | pd.api.extensions.ExtensionArray
)

#: NumPy's codes, in ``dtype.kind``, for floats, integers, unsigned integers and booleans.
REAL_KINDS = "fiub"
#: A float holds every integer up to this size, and only some beyond it.
LONG_INTEGER = 2**53

_PANDAS_TYPES = (pd.Series, pd.Index, pd.DataFrame, pd.api.extensions.ExtensionArray)
#: Single values that can carry neither a unit nor a mask.
_SCALAR_TYPES = (str, bytes, int, float, type(None), np.generic, datetime.date, datetime.timedelta)


@dataclass(frozen=True, eq=False)
class Column:
    """One column with its name and unit. It is `labelled` if its index names the rows."""

    name: str
    series: pd.Series
    unit: Unit = None
    labelled: bool = False

    def __len__(self) -> int:
        return len(self.series)


def library(values: object) -> str:
    """The package that a container comes from."""
    return type(values).__module__.partition(".")[0]


def has_length(values: object) -> bool:
    """Whether an object is a sequence of values. Text and an array of no dimensions are not."""
    if isinstance(values, str) or not hasattr(values, "__len__"):
        return False
    return getattr(values, "shape", None) != ()


def row_labels(values: UserInput) -> pd.Index | None:
    """The labels of the rows of a pandas or xarray container. Other libraries have none."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.index
    if library(values) == "xarray" and hasattr(type(values), "to_series") and values.ndim > 0:
        return values.indexes.get(values.dims[0])
    return None


def is_histogram(values: object) -> bool:
    """Whether an object follows the protocol of the Unified Histogram Interface."""
    if isinstance(values, _PANDAS_TYPES):  # Its labels are attributes, and could have these names.
        return False
    return all(hasattr(values, part) for part in ("axes", "values", "variances", "kind"))


def is_censored(data: object) -> bool:
    """Whether an object is a CensoredData. scipy.stats is slow to import, so it is not asked."""
    return any(base.__name__ == "CensoredData" for base in type(data).__mro__)


def unwrap(values: UserInput, name: str) -> tuple[Unwrapped, Unit]:
    """The values in a NumPy or pandas container, and their unit.

    What was masked or null becomes NaN, NaT or None. A column of integers stays one, as they may be
    labels. The result may share memory with the input.
    """
    # A subclass of ndarray may have a mask or a unit, so the type must match exactly.
    is_bare_array = type(values) is np.ndarray
    if is_bare_array and values.dtype.kind in REAL_KINDS and values.dtype.isnative:
        return values, None
    if isinstance(values, Column):
        return values.series, values.unit
    if isinstance(values, _PANDAS_TYPES):
        return _from_pandas(values, name)
    if isinstance(values, _SCALAR_TYPES):
        return np.asarray(values), None
    if isinstance(values, list | tuple) or (is_bare_array and values.dtype == object):
        return _from_items(values, name)

    if is_censored(values):
        raise ValueError(
            f"{name!r} is a CensoredData, which only NonNestedMixture and compare take"
        )
    if is_histogram(values):
        raise ValueError(
            f"{name!r} is a histogram, whose bins are not observations. Pass the values that "
            "filled it; BumpHunt alone takes binned data"
        )

    package = library(values)
    if package == "pyarrow":
        return _from_pyarrow(values), None
    if package in ("polars", "narwhals"):
        return _from_polars(values), None
    if package == "xarray" and not isinstance(values, Mapping):
        return _from_xarray(values, name)
    if hasattr(values, "jd1"):  # Only astropy's times and durations have this part of a Julian day.
        return _from_astropy_time(values, name)
    return _from_array(values)


def _from_pandas(values: UserInput, name: str) -> tuple[Unwrapped, Unit]:
    """A pandas container stays as it is, unless it holds quantities."""
    dtype = getattr(values, "dtype", None)
    if hasattr(dtype, "units"):  # pint-pandas
        return unwrap(pd.Series(values).array.quantity, name)

    if not isinstance(values, pd.Series):
        return values, None

    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "iuM":
        # pandas would take these through floats, or through Python's dates, which end at year 1.
        series = _from_pyarrow(values.array.__arrow_array__())
        return series.set_axis(values.index).rename(values.name), None
    if dtype == np.dtype(object) and any(map(_may_have_unit, set(map(type, values.to_numpy())))):
        items, unit = _from_items(list(values), name)
        if items.ndim == 1:
            return pd.Series(items, index=values.index), unit
        return items, unit
    return values, None


def _from_items(values: list | tuple | np.ndarray, name: str) -> tuple[np.ndarray, Unit]:
    """Items may each have a mask or a unit; all are converted to the first unit among them."""
    if isinstance(values, np.ndarray) and values.ndim == 0:
        return values, None

    # Looking at the few types, and not at each item, keeps a long list of numbers quick.
    item_types = set(map(type, values))
    if item_types <= {int, float}:
        if int in item_types and any(type(v) is int and abs(v) > LONG_INTEGER for v in values):
            return np.array(values, dtype=object), None
        return np.array(values, dtype=int if item_types == {int} else float), None
    if not any(_is_container_type(item_type) for item_type in item_types):
        return np.array(values, dtype=object), None

    items = [unwrap(item, name) for item in values]
    if len({np.shape(item) for item, _ in items}) > 1:
        raise ValueError(f"{name!r} holds items of unequal shapes")
    first_unit = next((unit for _, unit in items if unit is not None), None)
    arrays = [np.asarray(units.convert(item, unit, first_unit, name)) for item, unit in items]
    if all(item.dtype.kind in REAL_KINDS and not _has_long_integers(item) for item in arrays):
        return np.array(arrays), first_unit
    if all(item.dtype.kind == "M" for item in arrays):
        return calendars.stacked(arrays), first_unit
    # Without the object type, NumPy would turn numbers that stand beside text into text, and long
    # integers beside NaN into floats.
    objects = [item[()] if item.dtype.kind == "M" else item.tolist() for item in arrays]
    return np.array(objects, dtype=object), first_unit


def _has_long_integers(array: np.ndarray) -> bool:
    if array.dtype.kind not in "iu" or array.size == 0:
        return False
    return max(-int(array.min()), int(array.max())) > LONG_INTEGER


def _is_container_type(item_type: type) -> bool:
    """Whether items of this type hold further values, or may have a unit or a mask."""
    return issubclass(item_type, list | tuple) or _may_have_unit(item_type)


def _may_have_unit(item_type: type) -> bool:
    """Whether items of this type are arrays or quantities of some library, and not bare values."""
    return hasattr(item_type, "__array_function__") and not issubclass(item_type, _SCALAR_TYPES)


def _from_pyarrow(values: UserInput) -> UserInput:
    if hasattr(values, "as_py"):  # a single value
        return np.asarray(values.as_py())
    if not hasattr(values, "type"):  # a table
        return values.to_pandas(date_as_object=False, integer_object_nulls=True)
    if values.null_count > 0 and str(values.type).startswith(("int", "uint")):
        return pd.Series(_integers_with_gaps(values.fill_null(0), missing=values.is_null()))
    return values.to_pandas(date_as_object=False)


def _integers_with_gaps(integers: object, missing: object) -> pd.arrays.IntegerArray:
    """A column of integers with missing values. NumPy's own would have to be floats."""
    return pd.arrays.IntegerArray(np.array(integers), np.array(missing, dtype=bool))


def _from_polars(values: UserInput) -> Unwrapped:
    """Read a series or a frame through narwhals, which does not need pyarrow to be installed."""
    import narwhals as nw

    wrapped: UserInput = nw.from_native(values, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if not isinstance(wrapped, nw.Series):
        return pd.DataFrame({name: _from_polars(wrapped[name]) for name in wrapped.columns})

    dtype: UserInput = wrapped.dtype
    if dtype == nw.Categorical or dtype == nw.Enum:
        categories = getattr(dtype, "categories", None)
        return pd.Series(pd.Categorical(wrapped.to_list(), categories))
    if dtype == nw.Datetime and dtype.time_zone:
        # NumPy's dates have no time zone, so they pass through it in UTC.
        utc = wrapped.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(utc).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_nested() or str(dtype).endswith("Int128"):  # NumPy has no such types.
        return np.array(wrapped.to_list(), dtype=object)
    if dtype.is_integer() and wrapped.null_count() > 0:
        integers = wrapped.fill_null(0).to_numpy()
        return pd.Series(_integers_with_gaps(integers, missing=wrapped.is_null().to_numpy()))
    return pd.Series(wrapped.to_numpy())


def _from_xarray(values: UserInput, name: str) -> tuple[Unwrapped, Unit]:
    """The coordinate of a one-dimensional array labels its rows."""
    data, unit = unwrap(values.data, name)
    labels = row_labels(values)
    if values.ndim == 1 and labels is not None:
        data = pd.Series(data).set_axis(labels)
    return data, unit or values.attrs.get("units") or None


def _from_astropy_time(values: UserInput, name: str) -> tuple[Unwrapped, Unit]:
    """Times become dates in UTC, and durations become numbers of days."""
    is_duration = hasattr(type(values), "to")  # Only a duration converts to a quantity.
    if is_duration:
        return unwrap(values.to("day"), name)
    times = values.unmasked if hasattr(values, "unmasked") else values
    return _masked_as_missing(calendars.from_astropy(times), np.asarray(values.mask)), None


def _from_array(values: UserInput) -> tuple[Unwrapped, Unit]:
    """Read anything else that NumPy can, taking off its mask and its unit in either order."""
    unit = units.declared(values)
    mask = getattr(values, "mask", None)

    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.getdata(values)
        unit = unit or units.declared(values)
    elif hasattr(values, "uncertainty") and hasattr(values, "data"):  # astropy's NDData
        values = values.data

    if hasattr(values, "magnitude"):  # pint's Quantity
        values = values.magnitude
    elif hasattr(values, "unmasked"):  # astropy's Masked
        values = values.unmasked
    if isinstance(values, np.ma.MaskedArray):
        mask = values.mask
    if hasattr(values, "toarray"):  # a sparse matrix
        values = values.toarray()

    # FITS files hold big-endian numbers, and text as bytes that are padded with spaces.
    array = np.asarray(values)
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if array.dtype.kind == "S":
        array = np.char.rstrip(np.char.decode(array, errors="replace"))

    if mask is None or callable(mask):  # In libraries that copy pandas, `mask` is a method.
        return array, unit
    return _masked_as_missing(array, np.asarray(mask)), unit


def _masked_as_missing(array: np.ndarray, mask: np.ndarray) -> Unwrapped:
    """Put the missing value of the array's type wherever `mask` is true."""
    is_records = bool(array.dtype.names)  # Records are read as a table, a column at a time.
    if is_records or not mask.any():
        return array
    if array.dtype.kind in "iu" and array.ndim == 1:
        return _integers_with_gaps(array, np.broadcast_to(mask, array.shape))

    if array.dtype.kind in "Mm":  # dates and durations
        missing = np.array("NaT", array.dtype)
    elif array.dtype.kind in REAL_KINDS and not _has_long_integers(array):
        missing = np.array(np.nan)
    else:
        missing = np.array(None)
    return np.where(mask, missing, array)
