"""Long tables, which have a row for each grid point: its coordinates, and the field's value."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.grid import Grid

#: The name of the field's column in a table that was made from a labelled array.
VALUE = "the field"

#: A column is taken for text if its first so many values are.
_TEXT_SAMPLE = 3
#: Rows form no lattice if under this share of them has a next neighbour along some axis, and they
#: also fill under `_LEAST_FILLED_SHARE` of the grid. A masked region passes one test or the other.
_LEAST_LINKED_SHARE = 0.3
_LEAST_FILLED_SHARE = 0.7
#: A gap this small beside the next gap, or beside a lone value, is rounding.
_ROUNDING_SHARE = 1e-9
#: A coordinate is on the grid to within this share of a step, as it may have been written rounded.
_STEP_TOLERANCE = 1e-3


def as_long_table(field: object, keep: object = None) -> inputs.Table | None:
    """A Series or an xarray array as a long table, or else None. Its index holds the coordinates.

    An xarray dimension whose labels are no axis, such as names, gets positions in their place,
    unless it is the one to `keep`.
    """
    units = {}
    if hasattr(field, "to_series") and hasattr(field, "dims") and hasattr(field, "indexes"):
        units[VALUE] = inputs.unit_of(field)
        no_axes = [
            name
            for name, index in field.indexes.items()
            if name in field.dims and name != keep and not _is_axis(index)
        ]
        array = field.drop_vars(no_axes)  # type: ignore[attr-defined]
        units |= {str(name): inputs.unit_of(array[name]) for name in array.dims}
        field = array.to_series()
    if not isinstance(field, pd.Series):
        return None
    names = [f"axis{k}" if name is None else name for k, name in enumerate(field.index.names)]
    frame = field.rename_axis(names).rename(VALUE).reset_index()
    return inputs.Table(list(frame.items()), units=units)


def _is_axis(index: pd.Index) -> bool:
    """Whether some labels are distinct numbers or dates, in order."""
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    return ordered and index.is_unique and index.dtype.kind in "fiuM"


def value_column(table: inputs.Table, value: str) -> str:
    """The name of the column that holds the field, as the table spells it."""
    name = table.find(value)
    if name is None:
        raise ValueError(
            f"value must name the column of the table that holds the field, one of "
            f"{list(table)}. For a table that is itself a 2-D field, use .to_numpy()"
        )
    return name


def coordinate_names(table: inputs.Table, others: Collection[str]) -> list[str]:
    """The columns of a table that place its rows: all but some `others`, and perhaps its index.

    An index of numbers or dates counts if no column does. Beside a column, it counts unless
    it differs in every row, as no coordinate of a lattice in several dimensions does. A Dataset
    of xarray says itself what its axes are.
    """
    declared = [name for name in table.dimensions if name not in others]
    if declared and all(_holds_places(table[name]) for name in declared):
        return declared

    columns = [name for name in table if name not in others]
    from_index = [
        name
        for name in table.held
        if name not in (*table.names, *others) and _holds_places(table[name])
    ]
    if columns:
        named = [name for name in from_index if not inputs.is_stored_index(name)]
        return [name for name in named if not table[name].series.is_unique] + columns
    # Integers that only number the rows give way to a real coordinate.
    return [name for name in from_index if not _numbers_the_rows(table[name].series)] or from_index


def _holds_places(column: inputs.Column) -> bool:
    return column.series.dtype.kind in "fiu" or inputs.as_dates(column) is not None


def _numbers_the_rows(labels: pd.Series) -> bool:
    return labels.dtype.kind in "iu" and labels.is_unique


def lattice(coordinates: Mapping[str, inputs.Column], *, keep_direction: bool = False) -> Grid:
    """The grid of the distinct values of some coordinates.

    Its axes rise. With `keep_direction`, one that falls in the table falls in the grid too, as
    suits a table that was made from an array.
    """
    if len(coordinates) > 1:
        _refuse_text(coordinates)
    axes = {}
    for name, column in coordinates.items():
        axis = _distinct_values(column)
        if keep_direction and column.series.drop_duplicates().is_monotonic_decreasing:
            axis = replace(axis, series=axis.series[::-1])
        axes[name] = axis
    return Grid(axes)


def count_repeats(rows: inputs.Table, grid: Grid, *, adjacent: bool = False) -> np.ndarray | None:
    """How many rows share each place along a grid's first axis, as markers may; None if none do.

    Each row keeps a point of its own, since its statistic may differ from the others'. With
    `adjacent`, repeats that do not follow each other are refused.
    """
    indices = _flat_indices(rows, grid)
    repeated = pd.Index(indices).duplicated()
    if not repeated.any():
        return None
    counts = np.bincount(indices, minlength=grid.mask.size).reshape(grid.shape)
    if adjacent:
        _refuse_repeats(repeated & (np.diff(indices, prepend=-1) != 0), grid)
    return np.maximum(counts.reshape(len(counts), -1).max(axis=1), 1)


def _refuse_repeats(repeated: np.ndarray, grid: Grid) -> None:
    advice = "If the table holds unconnected pieces, such as chromosomes, name them by separate="
    inputs.require(~repeated, ", ".join(grid.names), "repeats a grid point", advice)


def _refuse_text(coordinates: Mapping[str, inputs.Column]) -> None:
    for name, column in coordinates.items():
        if all(isinstance(value, str) for value in column.series.iloc[:_TEXT_SAMPLE]):
            raise ValueError(
                f"the column {name!r} holds text, and so is no coordinate. Drop it, or if it names "
                f"unconnected pieces, such as chromosomes, give separate={name!r}"
            )


def _distinct_values(column: inputs.Column) -> inputs.Column:
    """The sorted values of a coordinate. Those that differ only by rounding are one."""
    dates = inputs.as_dates(column)
    if dates is not None:
        return inputs.Column(column.name, pd.Series(dates.unique().sort_values()))
    values = np.unique(inputs.finite(column, column.name, column.unit))
    gaps = np.diff(values)
    # A gap is judged by those beside it, since an axis may span many decades.
    padded = np.pad(gaps, 1)
    wider_neighbour = np.maximum(padded[:-2], padded[2:])
    is_new = np.append(True, gaps > _ROUNDING_SHARE * wider_neighbour)
    return inputs.Column(column.name, pd.Series(values[is_new]), column.unit)


def require_lattice(grid: Grid, rows: inputs.Table) -> None:
    """Refuse rows that are scattered over a grid, as they are if a column is no coordinate."""
    has_row = np.zeros(grid.shape, bool)
    has_row.flat[_flat_indices(rows, grid)] = True
    filled = grid.with_axes(grid.values, has_row)
    mostly_empty = filled.size < _LEAST_FILLED_SHARE * grid.size
    searched_axes = [name for name, length in zip(grid.names, grid.shape) if length > 1]
    for axis, name in enumerate(searched_axes):
        n_links = filled.cells[1 << axis]  # cells are counted by a bit for each axis they span
        if mostly_empty and n_links < _LEAST_LINKED_SHARE * filled.size:
            raise ValueError(
                f"the table's coordinates {searched_axes} do not form a lattice: most rows have no "
                f"neighbour along {name!r}. Drop any column that is no coordinate. If one names "
                "unconnected pieces, such as chromosomes, give it as separate="
            )


def pivot(
    table: inputs.Table,
    grid: Grid,
    value: str,
    unit: inputs.Unit,
    repeats: np.ndarray | None = None,
) -> np.ndarray:
    """The column `value` in the shape of a grid, with NaN at the points that have no row.

    With `repeats`, from `count_repeats`, each place along the first axis has so many points, which
    its rows take in their order.
    """
    _require_columns(table, (*grid.names, value))
    indices = _flat_indices(table, grid)
    values = inputs.numeric(table.column(value, "value"), value, unit)
    if repeats is None:
        _refuse_repeats(pd.Index(indices).duplicated(), grid)
        field = np.full(grid.shape, np.nan)
        field.flat[indices] = values
        return field

    n_earlier_rows = pd.Series(indices).groupby(indices).cumcount().to_numpy()
    place, *along_other_axes = np.unravel_index(indices, grid.shape)
    _refuse_repeats(n_earlier_rows >= repeats[place], grid)
    first_points = np.cumsum(repeats) - repeats
    field = np.full((repeats.sum(), *grid.shape[1:]), np.nan)
    field[first_points[place] + n_earlier_rows, *along_other_axes] = values
    return field


def _require_columns(table: inputs.Table, names: tuple[str, ...]) -> None:
    absent = [name for name in names if table.find(name) is None]
    if absent:
        raise ValueError(f"the table lacks the columns {absent}")


def _flat_indices(table: inputs.Table, grid: Grid) -> np.ndarray:
    """Where each row lies in the flattened grid."""
    _require_columns(table, grid.names)
    along_axes = [_axis_indices(table, grid, name) for name in grid.names]
    return np.ravel_multi_index(along_axes, grid.shape)


def _axis_indices(table: inputs.Table, grid: Grid, name: str) -> np.ndarray:
    """Where each row lies along one axis."""
    column = table.column(name, name)
    coordinates, zone = inputs.numbers_or_days(column, name, grid.units.get(name))
    # A zone is None for numbers, and empty for dates that have none.
    axis_zone = grid.zones.get(name)
    if (zone is None) != (axis_zone is None) or bool(zone) != bool(axis_zone):
        raise ValueError(f"{name!r} and its grid axis must both be numbers, or dates alike")

    axis = grid.values[name]
    nearest = grid.nearest(name, inputs.finite(coordinates, name))
    if len(axis) > 1:
        tolerance = _STEP_TOLERANCE * np.abs(np.gradient(axis)[nearest])
    else:
        tolerance = _ROUNDING_SHARE * abs(axis[0])
    inputs.require(np.abs(axis[nearest] - coordinates) <= tolerance, name, "is not on the grid")
    return nearest


def groups(table: inputs.Table, name: str, role: str) -> dict[Hashable, inputs.Table]:
    """The rows that share each label in the column `name`, which the user gave as `role`."""
    labels = table.column(name, role).series
    inputs.labels.require_exact(labels, name)
    columns = {key: table[key] for key in table.held}
    inputs.require(labels.notna().to_numpy(), name, "is missing")
    units = {key: column.unit for key, column in columns.items()}

    codes, distinct = pd.factorize(labels)
    rows_by_label = np.argsort(codes, kind="stable")
    group_ends = np.cumsum(np.bincount(codes))
    tables = {}
    for label, rows in zip(distinct.tolist(), np.split(rows_by_label, group_ends[:-1])):
        selected = [(key, column.series.array[rows]) for key, column in columns.items()]
        tables[label] = inputs.Table(selected, units=units)
    return tables
