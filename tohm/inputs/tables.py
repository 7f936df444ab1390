"""Tables of any library, as columns by name."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from tohm.inputs import fits
from tohm.inputs.columns import as_column, label, ndim
from tohm.inputs.containers import Column, UserInput, has_length, library, row_labels
from tohm.inputs.pairing import on_rows, shared_index
from tohm.inputs.units import Unit

#: The names that an index without one gets when it is stored as a column: in Arrow and Parquet, and
#: in a CSV file that pandas or polars has read.
_STORED_INDEX = re.compile(r"__index_level_\d+__|Unnamed: 0|")


class Table(Mapping[str, Column]):
    """Columns by name. Each is read only when it is asked for, so an unused one may hold anything.

    As for any mapping, ``len(table)`` counts the columns; `length` counts the rows.

    What only labels the rows, such as an index or xarray's coordinates, is not data. It can be
    asked for by name, but is neither counted nor iterated over. That holds for the named levels of
    `index`, and for the columns in `labels`.

    Attributes
    ----------
    names : list of str
        The names of the data's columns in order, with any repeats.
    held : dict
        Each column as the user's table holds it, by name. It has the labels too.
    index : Index or None
        The row labels, if there are any.
    units : mapping
        The units that the table keeps apart from its columns, by name.
    dimensions : list of str
        For a Dataset of xarray, the coordinates that it declares to be its axes.
    """

    dimensions: Sequence[str] = ()

    def __init__(
        self,
        columns: Sequence[tuple[object, object]],
        index: pd.Index | None = None,
        units: Mapping[str, Unit] | None = None,
        labels: Collection[str] = (),
    ) -> None:
        self.names = [str(name) for name, _ in columns if name not in labels]
        self.held: dict[str, UserInput] = {str(name): values for name, values in columns}
        self.index = index
        self.units = units or {}
        if index is not None:
            for level, name in enumerate(index.names):
                if name is not None and str(name) not in self.held:
                    self.held[str(name)] = index.get_level_values(level)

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
        if isinstance(values, fits.StoredColumn):
            values = values.read()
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
        matches = [other for other in self.held if other.lower() == name.lower()]
        if name in matches:
            return name
        # The data come before the labels of the rows.
        matches = [other for other in matches if other in self.names] or matches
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
        return _with_stored_index(list(data.items()), data.index)

    package = library(data)
    if isinstance(data, Mapping):
        if package == "xarray":
            return _from_xarray(data)
        return Table(list(data.items()), shared_index(data))
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return _from_rows(data)
    if package == "pyarrow" and hasattr(data, "column_names"):
        return _from_arrow(data)
    if isinstance(data, type):  # A class has the attributes of its instances, but no data.
        return None
    if hasattr(data, "colnames"):  # astropy's tables, and their rows
        return _with_stored_index([(name, data[name]) for name in data.colnames])
    if package == "astropy" and hasattr(data, "header"):  # an extension of a FITS file
        return as_table(data.data)
    if isinstance(data, np.ndarray):
        return _from_records(data) if data.dtype.names else None
    if hasattr(data, "collect") or hasattr(data, "columns"):
        return _from_narwhals(data)
    return None


def required_table(data: UserInput, name: str) -> Table:
    """Read what must be a table: one that `as_table` knows, or that pandas can make."""
    table = as_table(data)
    if table is not None:
        return table
    if library(data) == "astropy" and isinstance(data, list):
        raise ValueError(f"{name} is a whole FITS file; pass its table, as in fits.open(path)[1]")
    try:
        frame = pd.DataFrame(data)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a table or a dict of columns, not a {type(data).__name__}"
        ) from None
    return Table(list(frame.items()), frame.index)


def is_stored_index(name: str) -> bool:
    """Whether a column's name shows it to be an index that had no name of its own."""
    return _STORED_INDEX.fullmatch(name) is not None


def _with_stored_index(
    columns: Sequence[tuple[object, object]], index: pd.Index | None = None
) -> Table:
    """A table in which a column that was an index, before it was saved, is only a label again."""
    stored = [str(name) for name, _ in columns if is_stored_index(str(name))]
    if len(stored) == len(columns):
        return Table(columns, index)
    # In a CSV file, the first column may lack a name for other reasons, so it pairs no rows.
    levels = [values for name, values in columns if name in stored and str(name).startswith("__")]
    if index is None and levels:
        index = _index_from(levels, names=[None] * len(levels))
    return Table(columns, index, labels=stored)


def _index_from(levels: Sequence[object], names: Sequence[str | None]) -> pd.Index:
    """Row labels from the columns that store their levels."""
    arrays = [as_column(level, "the index").series.array for level in levels]
    if len(arrays) == 1:
        return pd.Index(pd.Series(arrays[0])).rename(names[0])
    return pd.MultiIndex.from_arrays(arrays, names=names)


def _from_rows(rows: Sequence[Mapping[object, object]]) -> Table:
    """A dict for each row. pandas would make floats of any integers that have a gap."""
    names = dict.fromkeys(name for row in rows for name in row)
    columns = [(name, [row.get(name) for row in rows]) for name in names]
    return Table(columns, pd.RangeIndex(len(rows)))


def _from_arrow(table: UserInput) -> Table:
    """An Arrow table or batch. If it came from pandas, its schema says what the index was."""
    columns = list(zip(table.column_names, table.columns))
    described = (table.schema.pandas_metadata or {}).get("index_columns", [])

    # A range is described and not stored. It no longer holds if rows have been taken out since.
    for part in described:
        if isinstance(part, dict):
            index = pd.RangeIndex(part["start"], part["stop"], part["step"], name=part["name"])
            return _with_stored_index(columns, index if len(index) == table.num_rows else None)

    stored = [name for name in described if name in table.column_names]
    if not stored or len(stored) == len(columns):
        return _with_stored_index(columns)
    names = [None if is_stored_index(name) else name for name in stored]
    index = _index_from([table[name] for name in stored], names)
    return Table(columns, index, labels=stored)


def _from_xarray(dataset: UserInput) -> Table:
    """The variables of a Dataset. Its coordinates label the rows, and are not data."""
    variables = dict(getattr(dataset, "data_vars", {}))
    if not variables:  # There is nothing for the coordinates to label.
        return Table([(name, dataset[name]) for name in dataset.variables])

    shapes = [variable.dims for variable in variables.values() if variable.ndim > 0]
    lines = Counter(dims[0] for dims in shapes if len(dims) == 1)
    if shapes and not lines:
        # Images become a row for each pixel. No variable is repeated to fill one that it lacks.
        images = [name for name in variables if set(variables[name].dims) == set(shapes[0])]
        return _from_xarray(dataset[images].stack({"the pixel": shapes[0]}))

    row_dimension = max(lines, key=lines.__getitem__, default=None)
    index = dataset.indexes.get(row_dimension)
    coordinates = {
        name: dataset[name] for name in dataset.coords if set(dataset[name].dims) <= {row_dimension}
    }
    if isinstance(index, pd.MultiIndex):  # Its levels are coordinates too, and it holds only them.
        del coordinates[row_dimension]
    table = Table(list((variables | coordinates).items()), index, labels=list(coordinates))
    if index is not None and not index.equals(pd.RangeIndex(len(index))):
        table.dimensions = [str(name) for name in index.names]
    return table


def _from_records(records: UserInput) -> Table:
    """A NumPy array of records, or the data of a FITS table."""
    if not hasattr(records, "columns") or library(records) != "astropy":
        return Table([(name, records[name]) for name in records.dtype.names])
    columns = [(each.name, fits.StoredColumn(records, each)) for each in records.columns]
    units = {each.name: each.unit or None for each in records.columns}
    return Table(columns, units=units)


def _from_narwhals(data: UserInput) -> Table | None:
    """A frame of polars or another library that narwhals knows, or None if it does not."""
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        return None
    if isinstance(frame.to_native(), pd.DataFrame):  # Dask's frames are collected into pandas.
        return as_table(frame.to_native())
    return _with_stored_index([(name, frame[name].to_native()) for name in frame.columns])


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
        index = container.index if isinstance(container, Table) else row_labels(container)
        if index is not None:
            return index
    return None
