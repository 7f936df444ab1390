"""Take values out of whatever holds them, with all that it says about them.

Other libraries' containers are recognised by their attributes, so none of them is imported.
"""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tohm.inputs import units
from tohm.inputs.units import Unit

_PANDAS = (pd.Series, pd.Index, pd.DataFrame, pd.api.extensions.ExtensionArray)
_PLAIN = (str, bytes, int, float, type(None), np.generic, datetime.date, datetime.timedelta)


@dataclass(frozen=True, eq=False)
class Column:
    """One column with its name and unit. It is `labelled` if its index names the rows."""

    name: str
    series: pd.Series
    unit: Unit = None
    labelled: bool = False

    def __len__(self) -> int:
        return len(self.series)


def library(values: Any) -> str:
    """The package that a container comes from."""
    return type(values).__module__.partition(".")[0]


def is_histogram(values: Any) -> bool:
    """Whether an object follows the protocol of the Unified Histogram Interface."""
    return not isinstance(values, _PANDAS) and all(
        hasattr(values, part) for part in ("axes", "values", "variances", "kind")
    )


def is_censored(data: Any) -> bool:
    """Whether an object is a CensoredData. scipy.stats is slow to import, so it is not asked."""
    return any(kind.__name__ == "CensoredData" for kind in type(data).__mro__)


def unwrap(values: Any, name: str) -> tuple[Any, Unit]:
    """A NumPy or pandas container, in which what was masked or null is missing, and its unit."""
    if type(values) is np.ndarray and values.dtype.kind in "fiub" and values.dtype.isnative:
        return values, None
    if isinstance(values, Column):
        return values.series, values.unit
    if isinstance(values, _PANDAS):
        if hasattr(getattr(values, "dtype", None), "units"):  # pint-pandas
            return unwrap(pd.Series(values).array.quantity, name)
        first = values.array[0] if isinstance(values, pd.Series) and len(values) else None
        if not isinstance(first, _PLAIN) and hasattr(first, "__array_function__"):
            items, unit = _from_items(list(values), name)  # quantities, one by one
            return pd.Series(items, values.index), unit
        return values, None
    if isinstance(values, _PLAIN):
        return np.asarray(values), None
    if isinstance(values, list | tuple) or (type(values) is np.ndarray and values.dtype == object):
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
    if library(values) in ("polars", "pyarrow", "narwhals"):
        return _from_arrow(values), None
    if library(values) == "xarray":
        inner, unit = unwrap(values.data, name)
        if values.ndim == 1 and values.dims[0] in values.indexes:  # its coordinate labels the rows
            inner = pd.Series(inner, values.indexes[values.dims[0]])
        return inner, unit or values.attrs.get("units") or None
    if hasattr(values, "jd1"):  # astropy's times and durations
        if not hasattr(values, "iso"):
            return unwrap(values.to("day"), name)
        times = getattr(values, "unmasked", values).utc.datetime64
        return _without(np.asarray(times), np.asarray(values.mask)), None
    return _from_array(values)


def _from_array(values: Any) -> tuple[np.ndarray, Unit]:
    unit, mask = units.declared(values), getattr(values, "mask", None)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.getdata(values)
        unit = unit or units.declared(values)
    elif hasattr(values, "uncertainty") and hasattr(values, "data"):  # astropy's NDData
        values = values.data
    values = getattr(values, "magnitude", getattr(values, "unmasked", values))
    if isinstance(values, np.ma.MaskedArray):
        mask = values.mask
    array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    if not array.dtype.isnative:  # FITS tables are big-endian
        array = array.astype(array.dtype.newbyteorder("="))
    if array.dtype.kind == "S":
        array = np.char.rstrip(np.char.decode(array, errors="replace"))
    return array if mask is None or callable(mask) else _without(array, np.asarray(mask)), unit


def _without(array: np.ndarray, mask: np.ndarray) -> np.ndarray:
    if array.dtype.names or not mask.any():
        return array
    if array.dtype.kind in "Mm":
        return np.where(mask, np.array("NaT", array.dtype), array)
    number = array.dtype.kind in "fiub"
    return np.where(mask, np.array(np.nan if number else None), array)


def _from_items(values: Any, name: str) -> tuple[np.ndarray, Unit]:
    """Items may each have a mask or a unit; all are converted to the first unit among them."""
    if isinstance(values, np.ndarray) and values.ndim == 0:
        return values, None
    kinds = set(map(type, values))
    if kinds <= {int, float}:
        return np.array(values, dtype=None if kinds == {int} else float), None
    boxed = (list, tuple, np.ndarray)
    if not any(issubclass(kind, boxed) or hasattr(kind, "__array_function__") for kind in kinds):
        return np.array(values, dtype=object), None
    parts = [unwrap(item, name) for item in values]
    first = next((unit for _, unit in parts if unit is not None), None)
    if len({np.shape(part) for part, _ in parts}) > 1:
        raise ValueError(f"{name!r} holds items of unequal shapes")
    stacked = [np.asarray(units.convert(part, unit, first, name)) for part, unit in parts]
    if all(item.dtype.kind in "fiub" for item in stacked):
        return np.array(stacked), first
    return np.array([item.tolist() for item in stacked], dtype=object), first


def _from_arrow(values: Any) -> Any:
    if library(values) == "pyarrow":
        return values.as_py() if hasattr(values, "as_py") else values.to_pandas()
    import narwhals as nw

    held = nw.from_native(values, allow_series=True)
    if not isinstance(held, nw.Series):
        held = held.collect() if isinstance(held, nw.LazyFrame) else held
        return pd.DataFrame({name: _from_arrow(held[name]) for name in held.columns})
    dtype: Any = held.dtype
    if dtype == nw.Categorical or dtype == nw.Enum:
        return pd.Series(pd.Categorical(held.to_list(), getattr(dtype, "categories", None)))
    if dtype == nw.Datetime and dtype.time_zone:
        utc = held.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(utc).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_nested():
        return np.array(held.to_list(), dtype=object)
    return pd.Series(held.to_numpy())
