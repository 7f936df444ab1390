"""Tables of any library, as columns by name."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from tohm.inputs.columns import as_column, label, ndim
from tohm.inputs.containers import Column, UserInput, has_length, library
from tohm.inputs.pairing import on_rows, shared_index
from tohm.inputs.units import Unit


class Table(Mapping[str, Column]):
    """Columns by name. Each is read only when it is asked for, so an unused one may hold anything.

    As for any mapping, ``len(table)`` counts the columns; `length` counts the rows.

    Attributes
    ----------
    names : list of str
        The column names in order, with any repeats.
    held : dict
        Each column as the user's table holds it, by name.
    index : Index or None
        The row labels, if there are any.
    units : mapping
        The units that the table keeps apart from its columns, by name.
    """

    def __init__(
        self,
        columns: Sequence[tuple[object, object]],
        index: pd.Index | None = None,
        units: Mapping[str, Unit] | None = None,
    ) -> None:
        self.names = [str(name) for name, _ in columns]
        self.held: dict[str, UserInput] = {str(name): values for name, values in columns}
        self.index = index
        self.units = units or {}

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
        if ndim(values) == 0:
            column = repeated(values, name, self.length)
        else:
            column = as_column(values, name)
        if len(column) != self.length:
            raise ValueError(
                f"the columns differ in length: {name!r} has {len(column)}, not {self.length}"
            )

        unit = column.unit or self.units.get(name)
        if self.index is None:
            return Column(name, column.series, unit, labelled=False)
        return Column(name, column.series.set_axis(self.index), unit, labelled=True)

    @property
    def length(self) -> int:
        """The number of rows. A table of single values has one."""
        if self.index is not None:
            return len(self.index)
        for values in self.held.values():
            if has_length(values):
                return len(values)
        return 1

    def find(self, name: str) -> str | None:
        """The column of this name; or the only one that differs from it in case, as FITS allows."""
        matches = [other for other in self.names if other.lower() == name.lower()]
        if name in matches:
            return name
        if len(matches) == 1:
            return matches[0]
        return None

    def column(self, values: UserInput, role: str) -> UserInput:
        """The `Column` given by a name or by its values, on this table's rows.

        A single number comes back as it is. `role` is the argument that `values` were passed as.
        """
        if isinstance(values, str):
            name = self.find(values)
            if name is None:
                raise ValueError(f"{role}={values!r} is not a column of the data; pass its values")
            return self[name]
        if ndim(values) == 0:
            return values
        column = as_column(values, role)
        return on_rows(column, labels=self.index, twin=self.get(column.name))


def as_table(data: UserInput) -> Table | None:
    """Read a table of named columns. Return None for anything else."""
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        return Table(list(data.items()), data.index)

    package = library(data)
    if isinstance(data, Mapping):
        if package == "xarray":
            return _from_xarray(data)
        return Table(list(data.items()), shared_index(data))
    if isinstance(data, list) and data and isinstance(data[0], Mapping):  # a dict for each row
        return as_table(pd.DataFrame(data))
    if package == "pyarrow" and hasattr(data, "column_names"):
        return Table(list(zip(data.column_names, data.columns)))
    if hasattr(data, "colnames"):  # astropy's tables, and their rows
        return Table([(name, data[name]) for name in data.colnames])
    if package == "astropy" and hasattr(data, "header"):  # an extension of a FITS file
        return as_table(data.data)
    if isinstance(data, np.ndarray):
        return _from_records(data) if data.dtype.names else None
    if hasattr(data, "collect") or hasattr(data, "columns"):
        return _from_narwhals(data)
    return None


def _from_xarray(dataset: UserInput) -> Table:
    """The variables of a Dataset, which include its coordinates."""
    return Table([(name, dataset[name]) for name in dataset.variables])


def _from_records(records: UserInput) -> Table:
    """A NumPy array of records, or the data of a FITS table."""
    columns = {name: records[name] for name in records.dtype.names}
    units = {}
    # FITS keeps each column's unit, and the integer that stands for a null, in a description.
    for description in getattr(records, "columns", ()):
        name = description.name
        units[name] = description.unit or None
        if description.null is not None:
            # The values have been scaled on reading, so the null must be scaled to match.
            scale = description.bscale or 1
            offset = description.bzero or 0
            columns[name] = np.ma.masked_equal(columns[name], description.null * scale + offset)
    return Table(list(columns.items()), units=units)


def _from_narwhals(data: UserInput) -> Table | None:
    """A frame of polars or another library that narwhals knows, or None if it does not."""
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        return None
    return Table([(name, frame[name].to_native()) for name in frame.columns])


def one_column(data: object, name: str) -> Column:
    """A column; or, of a table, the only column or the one that is called `name`."""
    table = as_table(data)
    if table is None:
        return as_column(data, name)
    chosen = table.names[0] if len(table) == 1 else table.find(name)
    if chosen is None:
        raise ValueError(
            f"{label(data, name)!r} must be one column, not the table of {list(table)}"
        )
    return table[chosen]


def repeated(values: object, name: str, length: int) -> Column:
    """A column as it is; or one value, as a column of this length."""
    if as_table(values) is not None or ndim(values) > 0:
        return one_column(values, name)
    single = as_column([values], name)
    series = single.series.repeat(length).reset_index(drop=True)
    return Column(name, series, single.unit)


def index_of(*containers: object) -> pd.Index | None:
    """The row labels of the first container that has any."""
    for container in containers:
        if isinstance(container, Column) and container.labelled:
            return container.series.index
        if isinstance(container, pd.Series | pd.DataFrame | Table) and container.index is not None:
            return container.index
    return None
