"""Read the fields of a scan made elsewhere: arrays, labelled arrays and long tables."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.grid import Grid, GridLike, as_field, as_grid, grid_of
from tohm.geometry.limits import limits

VALUE = "the field"


class Layout:
    """The `observed` field, NaN outside the search, with the `grid` that it was given on."""

    def __init__(self, field: Any, grid: GridLike | None, value: str | None) -> None:
        table, given = inputs.as_table(field), None if grid is None else as_grid(grid)
        self.value, long = value, labelled(field)
        if long is not None and (given is None or set(given.names) <= set(long)):
            table, value = long, VALUE
        if table is None:
            self.unit, values = inputs.unit_of(field), as_field(field)
        else:
            name = value_column(table, str(value))
            given = given or lattice(
                {k: table[k] for k in table if k != name}, table, table is long
            )
            self.unit = table[name].unit
            values = pivot(table, given, name, self.unit)
        self.grid = grid_of(values, given)
        self.observed = checked(values, self.grid)

    def read(self, field: Any, name: str) -> np.ndarray:
        """Another field, in the grid's shape and the observed field's unit."""
        if (table := labelled(field)) is not None and set(self.grid.names) <= set(table):
            return pivot(table, self.grid, VALUE, self.unit)
        if (table := inputs.as_table(field)) is not None:
            return pivot(table, self.grid, str(self.value), self.unit)
        return shaped(field, name, self.grid.shape, self.unit)

    def each(self, fields: Any, replicate: str | None) -> Iterator[np.ndarray]:
        """The null fields, one at a time."""
        if isinstance(fields, pd.api.typing.DataFrameGroupBy):
            fields = (table for _, table in fields)
        elif (table := inputs.as_table(fields)) is not None:
            if table.find(str(replicate)) is None:
                raise ValueError(
                    "replicate must name the column that tells the null fields apart. For a table "
                    "with a null field in each row, use .to_numpy()"
                )
            fields = groups(table, str(replicate), "replicate").values()
        for count, field in enumerate(fields, 1):
            limits.check("replicates", count)
            yield self.read(field, f"null field {count - 1}")


def labelled(field: Any, keep: Any = None) -> inputs.Table | None:
    """A Series or an xarray array as a long table: its index holds the coordinates.

    Those that are no axis, such as names, give way to positions, unless they are the one to `keep`.
    """
    units = {}
    if hasattr(field, "to_series") and hasattr(field, "dims"):
        units[VALUE] = inputs.unit_of(field)
        for name, index in list(field.indexes.items()):
            ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
            axis = ordered and index.is_unique and index.dtype.kind in "fiuM"
            if name in field.dims and name != keep and not axis:
                field = field.drop_vars(name)
        units |= {str(name): inputs.unit_of(field[name]) for name in field.dims}
        field = field.to_series()
    if not isinstance(field, pd.Series):
        return None
    names = [f"axis{k}" if name is None else name for k, name in enumerate(field.index.names)]
    return inputs.Table(
        list(field.rename_axis(names).rename(VALUE).reset_index().items()), None, units
    )


def value_column(table: inputs.Table, value: str) -> str:
    """The name of the column that holds the field."""
    if (name := table.find(value)) is None:
        raise ValueError(
            f"value must name the column of the table that holds the field, one of "
            f"{list(table)}. For a table that is itself a 2-D field, use .to_numpy()"
        )
    return name


def checked(values: np.ndarray, grid: Grid) -> np.ndarray:
    """An observed field, with NaN outside the mask."""
    if (infinite := np.isinf(values[grid.mask])).any():
        raise ValueError(f"the field must be finite, and is infinite at {grid.where(infinite)}")
    if np.isnan(values[grid.mask]).all():
        raise ValueError("the field must be finite at some points")
    return np.where(grid.mask, values, np.nan)


def shaped(field: Any, name: str, shape: tuple[int, ...], unit: inputs.Unit) -> np.ndarray:
    """A null field that is given as an array."""
    if (field := inputs.array(field, name, unit)).shape != shape:
        raise ValueError(
            f"{name} has shape {field.shape}, but the observed field has {shape}. Replicates go "
            "along the first axis"
        )
    return field


def lattice(
    columns: Mapping[str, inputs.Column], rows: inputs.Table, ordered: bool = False
) -> Grid:
    """The grid of some coordinates, which the `rows` of a long table must fill.

    If they are `ordered` as an array is, an axis that falls in them falls in the grid.
    """
    for name, column in columns.items():
        if len(columns) > 1 and all(isinstance(v, str) for v in column.series.iloc[:3]):
            raise ValueError(
                f"the column {name!r} holds text, and so is no coordinate. Drop it, or if it names "
                f"unconnected pieces, such as chromosomes, give separate={name!r}"
            )
    axes = {name: _levels(column) for name, column in columns.items()}
    for name, levels in axes.items():
        if ordered and columns[name].series.drop_duplicates().is_monotonic_decreasing:
            axes[name] = replace(levels, series=levels.series[::-1])
    grid = Grid(axes)
    filled = grid.alike(grid.values, ~np.isnan(pivot(rows, grid, None, None)))
    moving = [name for name, length in zip(grid.names, grid.shape) if length > 1]
    for axis, name in enumerate(moving):
        if filled.cells[1 << axis] < 0.3 * filled.size and filled.size < 0.7 * grid.size:
            raise ValueError(
                f"the table's coordinates {moving} do not form a lattice: most rows have no "
                f"neighbour along {name!r}. Drop any column that is no coordinate. If one names "
                "unconnected pieces, such as chromosomes, give it as separate="
            )
    return grid


def _levels(column: inputs.Column) -> inputs.Column:
    """The distinct values of a coordinate. Those that differ only by rounding are one."""
    if (dates := inputs.as_dates(column)) is not None:
        return inputs.Column(column.name, pd.Series(dates.unique().sort_values()))
    levels = np.unique(inputs.finite(column, column.name, column.unit))
    gaps = np.diff(levels)
    beside = np.maximum(np.append(gaps[1:], 0), np.append(0, gaps[:-1]))[: len(gaps)]
    return inputs.Column(
        column.name, pd.Series(levels[np.append(True, gaps > 1e-9 * beside)]), column.unit
    )


def pivot(table: inputs.Table, grid: Grid, value: str | None, unit: inputs.Unit) -> np.ndarray:
    """Place the rows of a long table on the grid, as 0 if there is no `value`. The rest is NaN."""
    if absent := [name for name in (*grid.names, value) if name and table.find(name) is None]:
        raise ValueError(f"the table lacks the columns {absent}")
    positions = []
    for name, axis in grid.values.items():
        at, zone = inputs.numbers_or_days(table.column(name, name), name, grid.units.get(name))
        if bool(zone) != bool(grid.zones.get(name)) or (zone is None) == (name in grid.zones):
            raise ValueError(f"{name!r} and its grid axis must both be numbers, or dates alike")
        nearest = grid.nearest(name, inputs.finite(at, name))
        slack = 1e-3 * np.gradient(axis)[nearest] if len(axis) > 1 else 1e-9 * axis[0]
        inputs.require(np.abs(axis[nearest] - at) <= np.abs(slack), name, "is not on the grid")
        positions.append(nearest)
    flat = np.ravel_multi_index(positions, grid.shape)
    inputs.require(~pd.Index(flat).duplicated(), ", ".join(grid.names), "repeats a grid point")
    field = np.full(grid.shape, np.nan)
    field.flat[flat] = inputs.numeric(table.column(value, "value"), value, unit) if value else 0
    return field


def groups(table: inputs.Table, name: str, role: str) -> dict[Any, inputs.Table]:
    """The rows that share each label in a column."""
    labels, columns = table.column(str(name), role).series, dict(table)
    inputs.require(labels.notna().to_numpy(), name, "is missing")
    units, (codes, names) = {k: column.unit for k, column in columns.items()}, pd.factorize(labels)
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return {
        label: inputs.Table([(k, c.series.array[own]) for k, c in columns.items()], None, units)
        for label, own in zip(names.tolist(), rows)
    }
