"""Read the fields of a scan made elsewhere: arrays, labelled arrays and long tables."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.grid import Grid, GridLike, as_field, as_grid, grid_of
from tohm.geometry.limits import limits

_VALUE = "the field"


def _labelled(field: Any) -> inputs.Table | None:
    """A Series or an xarray array as a long table: its index holds the coordinates."""
    units = (
        {_VALUE: inputs.unit_of(field)}
        if hasattr(field, "to_series") and hasattr(field, "dims")
        else {}
    )
    if units:
        for (
            name
        ) in field.dims:  # coordinates that are no axis, such as names, give way to positions
            index = field.indexes.get(name)
            ordered = index is not None and (
                index.is_monotonic_increasing or index.is_monotonic_decreasing
            )
            if index is not None and not (
                ordered and index.is_unique and index.dtype.kind in "fiuM"
            ):
                field = field.drop_vars(name)
        units |= {str(name): inputs.unit_of(field[name]) for name in field.dims}
        field = field.to_series()
    if not isinstance(field, pd.Series):
        return None
    names = [f"axis{k}" if name is None else name for k, name in enumerate(field.index.names)]
    return inputs.Table(
        list(field.rename_axis(names).rename(_VALUE).reset_index().items()), None, units
    )


def read_observed(
    field: Any, grid: GridLike | None, value: str | None
) -> tuple[np.ndarray, Grid, inputs.Unit]:
    """The observed field, NaN outside the search; the grid that it was given on; and its unit."""
    table, lattice = inputs.as_table(field), None if grid is None else as_grid(grid)
    if (long := _labelled(field)) is not None and (
        lattice is None or set(lattice.names) <= set(long)
    ):
        table, value = long, _VALUE
    if table is None:
        unit, values = inputs.unit_of(field), as_field(field)
    elif (name := table.find(str(value))) is None:
        raise ValueError(
            f"value must name the column of the table that holds the field, one of "
            f"{list(table)}. For a table that is itself a 2-D field, use .to_numpy()"
        )
    else:
        lattice, unit = lattice or _lattice(table, name, table is long), table[name].unit
        values = _pivot(table, lattice, name, unit)
    lattice = grid_of(values, lattice)
    if (infinite := np.isinf(values[lattice.mask])).any():
        raise ValueError(f"the field must be finite, and is infinite at {lattice.where(infinite)}")
    if np.isnan(values[lattice.mask]).all():
        raise ValueError("the field must be finite at some points")
    return np.where(lattice.mask, values, np.nan), lattice, unit


def _lattice(table: inputs.Table, value: str, ordered: bool) -> Grid:
    """The grid of a long table's coordinates, which must be one.

    If the rows are `ordered` as an array is, an axis that falls in them falls in the grid.
    """
    axes = {name: _levels(table[name]) for name in table if name != value}
    for name, levels in axes.items():
        if ordered and table[name].series.drop_duplicates().is_monotonic_decreasing:
            axes[name] = replace(levels, series=levels.series[::-1])
    grid = Grid(axes)
    filled = grid.alike(grid.values, ~np.isnan(_pivot(table, grid, None, None)))
    moving = [name for name, length in zip(grid.names, grid.shape) if length > 1]
    for axis, name in enumerate(moving):
        if filled.cells[1 << axis] < 0.3 * filled.size and filled.size < 0.7 * grid.size:
            raise ValueError(
                f"the table's coordinates {moving} do not form a lattice: most rows have no "
                f"neighbour along {name!r}. If one of them names unconnected pieces, such as "
                "chromosomes, lay the pieces end to end on one axis, with a NaN between them"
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


def _pivot(table: inputs.Table, grid: Grid, value: str | None, unit: inputs.Unit) -> np.ndarray:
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


def _split(table: inputs.Table, replicate: str | None) -> Iterator[inputs.Table]:
    if table.find(str(replicate)) is None:
        raise ValueError(
            "replicate must name the column that tells the null fields apart. For a table "
            "with a null field in each row, use .to_numpy()"
        )
    labels, columns = table.column(replicate, "replicate").series, dict(table)
    units = {name: column.unit for name, column in columns.items()}
    for rows in labels.groupby(labels.to_numpy(), dropna=False).indices.values():
        yield inputs.Table([(k, c.series.array[rows]) for k, c in columns.items()], None, units)


def each_field(
    fields: Any, grid: Grid, value: str | None, replicate: str | None, unit: inputs.Unit
) -> Iterator[np.ndarray]:
    """The null fields, one at a time, in the grid's shape and the observed field's `unit`."""
    if isinstance(fields, pd.api.typing.DataFrameGroupBy):
        fields = (table for _, table in fields)
    elif (table := inputs.as_table(fields)) is not None:
        fields = _split(table, replicate)
    for count, field in enumerate(fields, 1):
        limits.check("replicates", count)
        if (table := _labelled(field)) is not None and set(grid.names) <= set(table):
            field = _pivot(table, grid, _VALUE, unit)
        elif (table := inputs.as_table(field)) is not None:
            field = _pivot(table, grid, str(value), unit)
        field = inputs.array(field, f"null field {count - 1}", unit)
        if field.shape != grid.shape:
            raise ValueError(
                f"null field {count - 1} has shape {field.shape}, but the observed field has "
                f"{grid.shape}. Replicates go along the first axis"
            )
        yield field
