"""Tables of any library, and the one rule by which the rows of separate columns pair."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tohm.inputs.columns import as_column, as_series, label, ndim
from tohm.inputs.containers import Column, library


class Table(Mapping[str, Column]):
    """Columns by name, read when they are asked for. `index` labels the rows, if anything does."""

    def __init__(
        self,
        columns: Sequence[tuple[Any, Any]],
        index: pd.Index | None = None,
        units: Mapping[str, Any] | None = None,
    ) -> None:
        self.names = [str(name) for name, _ in columns]
        self.held = {str(name): values for name, values in columns}
        self.index, self.units = index, units or {}

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self.held

    def __getitem__(self, name: str) -> Column:
        if self.names.count(name) > 1:
            raise ValueError(f"the table repeats the column name {name!r}")
        values = self.held[name]
        column = as_column(values, name) if ndim(values) else repeated(values, name, self.length)
        if len(column) != self.length:
            raise ValueError(
                f"the columns differ in length: {name!r} has {len(column)}, not {self.length}"
            )
        series = column.series if self.index is None else column.series.set_axis(self.index)
        return Column(name, series, column.unit or self.units.get(name), self.index is not None)

    @property
    def length(self) -> int:
        """The number of rows. A table of single values has one."""
        if self.index is not None:
            return len(self.index)
        sized = (v for v in self.held.values() if hasattr(v, "__len__") and not isinstance(v, str))
        return len(next((v for v in sized if getattr(v, "shape", 1) != ()), [0]))

    def find(self, name: str) -> str | None:
        """The column of this name; or the only one that differs from it in case, as FITS allows."""
        alike = [own for own in self.names if own.lower() == name.lower()]
        return name if name in self else alike[0] if len(alike) == 1 else None

    def column(self, values: Any, role: str) -> Any:
        """A column given by name or by its values, on this table's rows; a number as it is."""
        if isinstance(values, str):
            if (name := self.find(values)) is None:
                raise ValueError(f"{role}={values!r} is not a column of the data; pass its values")
            return self[name]
        if not ndim(values):
            return values
        column = as_column(values, role)
        return on_rows(column, self.index, self.get(column.name))


def as_table(data: Any) -> Table | None:
    """Read a table of named columns. Return None for anything else."""
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        return Table(list(data.items()), data.index)
    if library(data) == "xarray" and isinstance(data, Mapping):
        return Table([(name, data[name]) for name in data.variables])  # type: ignore[attr-defined]
    if isinstance(data, Mapping):
        return Table(list(data.items()), _shared_index(data))
    if isinstance(data, list) and data and isinstance(data[0], Mapping):
        return as_table(pd.DataFrame(data))
    if library(data) == "pyarrow" and hasattr(data, "column_names"):
        return Table(list(zip(data.column_names, data.columns)))
    if hasattr(data, "colnames"):  # astropy's tables, and their rows
        return Table([(name, data[name]) for name in data.colnames])
    if library(data) == "astropy" and hasattr(data, "header"):  # an extension of a FITS file
        return as_table(data.data)
    if isinstance(data, np.ndarray):
        return _from_records(data) if data.dtype.names else None
    if hasattr(data, "collect") or hasattr(data, "columns"):
        import narwhals as nw

        frame = nw.from_native(data, pass_through=True)
        frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        if isinstance(frame, nw.DataFrame):
            return Table([(name, frame[name].to_native()) for name in frame.columns])
    return None


def _from_records(records: Any) -> Table:
    columns, units = {name: records[name] for name in records.dtype.names}, {}
    for spec in getattr(records, "columns", ()):  # FITS keeps units and null values apart
        units[spec.name] = spec.unit or None
        if spec.null is not None:
            null = spec.null * (spec.bscale or 1) + (spec.bzero or 0)
            columns[spec.name] = np.ma.masked_equal(columns[spec.name], null)
    return Table(list(columns.items()), units=units)


def _shared_index(columns: Mapping[Any, Any]) -> pd.Index | None:
    """pandas would join a dict's Series by label, so they pair only if that changes nothing."""
    indexes = {k: v.index for k, v in columns.items() if isinstance(v, pd.Series)}
    first = next(iter(indexes.values()), None)
    for name, index in indexes.items():
        if not index.equals(first) and index.isin(first).any():
            raise _unclear(str(name), f"those of {next(iter(indexes))!r}")
    return first


def _unclear(name: str, other: str) -> ValueError:
    return ValueError(
        f"{name!r} has index labels that are {other} in another order, so it is unclear which "
        "rows belong together. Reindex it, or pass .to_numpy() to pair them by position"
    )


def same_values(first: Any, second: Any) -> bool:
    """Whether two columns hold the same values in the same order."""
    if not ndim(first) or len(first) != len(second):
        return False
    a, b = (as_series(column, "").reset_index(drop=True) for column in (first, second))
    if a.dtype != b.dtype:
        a, b = (series.astype(object).where(series.notna(), None) for series in (a, b))
    return bool(((a.isna() & b.isna()) | a.eq(b).fillna(False)).all())


def repeated(values: Any, name: str, length: int) -> Column:
    """A column; or one value, as a column of this length."""
    if as_table(values) is not None or ndim(values):
        return one_column(values, name)
    one = as_column([values], name)
    return Column(name, one.series.repeat(length).reset_index(drop=True), one.unit)


def on_rows(
    column: Column, labels: pd.Index | None, twin: Column | None, dropped: Sequence[int] = ()
) -> Column:
    """Put a column on the rows that have these `labels`, less those `dropped` from the input.

    Rows pair by position. Where the column's own labels would pair them otherwise, that is an
    error, unless one of the two ways gives `twin`, the rows' own column of the same name.
    """
    series, ways = column.series, []
    if labels is None or len(series) == len(labels):
        ways.append(series)
    elif len(series) == len(labels) + len(dropped):
        ways.append(series.iloc[np.delete(np.arange(len(series)), list(dropped))])
    in_step = labels is None or (ways and ways[0].index.equals(labels))
    if column.labelled and not in_step and labels is not None and labels.isin(series.index).all():
        if not series.index.is_unique:
            raise _unclear(column.name, "the other columns'")
        ways.append(series.loc[labels])
        if twin is not None:
            ways = [way for way in ways if same_values(way, twin)][:1] or ways
        if len(ways) > 1 and not same_values(*ways):
            raise _unclear(column.name, "the other columns'")
    if not ways:
        return column  # whoever counts the rows reports it
    found = ways[0] if labels is None else ways[0].set_axis(labels)
    return replace(column, series=found, labelled=column.labelled or labels is not None)


def index_of(*containers: Any) -> pd.Index | None:
    """The row labels of the first container that has any."""
    for held in containers:
        if isinstance(held, Column) and held.labelled:
            return held.series.index
        if isinstance(held, pd.Series | pd.DataFrame | Table) and held.index is not None:
            return held.index
    return None


def one_column(data: Any, name: str) -> Column:
    """A column, or the one in a table that is called `name` or is alone."""
    if (table := as_table(data)) is None:
        return as_column(data, name)
    if (found := table.find(name) if len(table) > 1 else next(iter(table), None)) is None:
        raise ValueError(
            f"{label(data, name)!r} must be one column, not the table of {list(table)}"
        )
    return table[found]
