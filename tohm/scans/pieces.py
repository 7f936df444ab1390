"""Read scans that come in unconnected pieces, which a column or an axis tells apart.

The pieces are laid end to end along one axis, with a masked *joint* between each two. No excursion
set can cross a joint, so the Euler characteristic of the whole is the sum of the pieces' own.
"""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.grid import Grid, GridLike, as_field, as_grid
from tohm.geometry.pieces import Pieces, end_to_end
from tohm.scans import tables
from tohm.scans.fields import Layout, checked_observed, null_array

#: The name of an added column that numbers a table's rows.
_ROW = "the row"


class _Division(NamedTuple):
    """How the observed field divides into pieces."""

    #: The column or the axis that tells them apart, as the input spells it.
    name: str
    #: Each piece's grid, by its label.
    grids: dict[Hashable, Grid]
    #: For each piece, in its grid's shape: the index of each point in the flat input, or NaN.
    indices: list[np.ndarray]
    #: For the pieces in which rows share a place: see `tables.count_repeats`. Their `indices` have
    #: a layer for each such row.
    repeats: dict[Hashable, np.ndarray]


class SeparatePieces(Layout):
    """Pieces end to end. A null field is a table, or an array in the observed field's order."""

    def __init__(
        self, field: object, grid: GridLike | None, value: str | None, separate: str | int
    ) -> None:
        self.value = str(value)
        table, column = self._as_table(field, separate)
        if table is None:
            self.unit = inputs.unit_of(field)
            values = as_field(field)
            division = _divide_array(values.shape, grid, separate)
        else:
            column = tables.value_column(table, column)
            self.unit = table[column].unit
            values = inputs.numeric(table[column], column, self.unit)
            division = _divide_table(table, column, grid, separate)
        self.name = division.name
        self.piece_grids = division.grids
        self.repeats = division.repeats
        self.input_shape = values.shape

        #: The index of the axis along which the pieces lie end to end.
        self.along = _joining_axis(list(division.grids.values()), separate)
        self.grid = _joined_grid(division, self.along)
        # A joint, or a point with no row, gets the index -1.
        indices = end_to_end(division.indices, self.along)
        self.input_indices = np.nan_to_num(indices, nan=-1).astype(int)
        self.observed = checked_observed(self._on_grid(values), self.grid)

    def read(self, field: object, name: str) -> np.ndarray:
        table, column = self._as_table(field, self.name)
        if table is None:
            return self._on_grid(null_array(field, name, self.input_shape, self.unit))
        groups = tables.groups(table, self.name, role="separate")
        _require_same_labels(groups, self.piece_grids, f"{name} and the observed field", self.name)
        pieces = [
            tables.pivot(groups[label], grid, column, self.unit, self.repeats.get(label))
            for label, grid in self.piece_grids.items()
        ]
        return end_to_end(pieces, self.along)

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        """Move values from the order of the input to the grid. The index -1 picks an added NaN."""
        return np.append(values, np.nan)[self.input_indices]

    def _as_table(self, field: object, separate: str | int) -> tuple[inputs.Table | None, str]:
        """A field as a long table, or None if it is a plain array; and its column of values."""
        labelled = tables.as_long_table(field, keep=separate)
        if labelled is not None and separate in labelled:
            return labelled, tables.VALUE
        return inputs.as_table(field), self.value


def _divide_array(shape: tuple[int, ...], grid: GridLike | None, separate: str | int) -> _Division:
    """Divide an array along the axis that has the name or the index `separate`."""
    grid = grid or {f"axis{k}": np.arange(length) for k, length in enumerate(shape)}
    names = _axis_names(grid)
    if isinstance(separate, int | np.integer) and -len(names) <= separate < len(names):
        separate = names[separate]
    if separate not in names:
        raise ValueError(f"separate={separate!r} is not one of the axes {names}")
    position = names.index(separate)  # type: ignore[arg-type]
    name = names[position]
    grids = _split_grid(grid, name)

    axes = _axes(grid)
    grid_shape = tuple(np.size(axis) for axis in axes.values())
    if grid_shape != shape:
        raise ValueError(f"the field has shape {shape}, but the grid has {grid_shape}")
    flat_indices = np.arange(np.prod(shape), dtype=float).reshape(shape)
    layers = zip(pd.Index(axes[name]), np.moveaxis(flat_indices, position, 0))
    indices = [layer for label, layer in layers if label in grids]
    return _Division(name, grids, indices, repeats={})


def _divide_table(
    table: inputs.Table, value: str, grid: GridLike | None, separate: str | int
) -> _Division:
    """Divide a long table by the labels in its column `separate`."""
    name = table.find(str(separate)) or str(separate)
    columns = list(table.held.items())
    columns.append((_ROW, np.arange(table.length)))
    numbered = inputs.Table(columns, table.index, table.units)
    groups = tables.groups(numbered, name, role="separate")
    groups = {label: groups[label] for label in sorted(groups, key=_natural_order)}

    repeats = {}
    if grid is None:
        coordinates = tables.coordinate_names(table, [name, value])
        if not coordinates:
            raise ValueError(f"the table needs a coordinate beside separate={name!r}")
        grids = _lattices(table, groups, coordinates)
        repeats = _repeats(groups, grids)
    elif name in _axis_names(grid):
        grids = _split_grid(grid, name)
        _require_same_labels(groups, grids, "the table and the grid", name)
    else:
        grids = dict.fromkeys(groups, as_grid(grid))
    rows = [
        tables.pivot(groups[label], grids[label], _ROW, unit=None, repeats=repeats.get(label))
        for label in grids
    ]
    return _Division(name, grids, indices=rows, repeats=repeats)


def _repeats(
    groups: dict[Hashable, inputs.Table], grids: dict[Hashable, Grid]
) -> dict[Hashable, np.ndarray]:
    """The repeats of the pieces that have any."""
    by_label = {label: tables.count_repeats(groups[label], grids[label]) for label in grids}
    repeats = {label: counts for label, counts in by_label.items() if counts is not None}
    # A table that repeats every place is several scans in one. With no repeats it will be refused.
    if len(repeats) == len(grids) and all((counts > 1).all() for counts in repeats.values()):
        return {}
    return repeats


def _lattices(
    table: inputs.Table, groups: dict[Hashable, inputs.Table], coordinates: list[str]
) -> dict[Hashable, Grid]:
    """Each piece has its own points along the first coordinate that varies, and shares the rest."""
    first, *others = sorted(coordinates, key=lambda name: table[name].series.nunique() == 1)
    grids = {}
    for label, rows in groups.items():
        columns = {first: rows[first]} | {name: table[name] for name in others}
        grids[label] = tables.lattice(columns)
        tables.require_lattice(grids[label], rows)
    return grids


def _split_grid(grid: GridLike, name: str) -> dict[Hashable, Grid]:
    """The rest of a grid, at each label on its axis `name` that is not wholly masked."""
    axes = _axes(grid)
    labels = pd.Index(axes.pop(name)).tolist()
    if len(set(labels)) < len(labels) or not axes:
        raise ValueError(f"the separate axis {name!r} needs distinct labels, and another beside it")
    if not isinstance(grid, Grid):
        return dict.fromkeys(labels, Grid(axes))
    if name in grid.periodic:
        raise ValueError(f"the axis {name!r} cannot be both periodic and separate")
    other_axes = {other: grid.values[other] for other in axes}
    masks = np.moveaxis(grid.mask, grid.names.index(name), 0)
    return {
        label: grid.with_axes(other_axes, mask, grid.periodic)
        for label, mask in zip(labels, masks)
        if mask.any()
    }


def _joining_axis(grids: list[Grid], separate: str | int) -> int:
    """The first axis along which the pieces can lie end to end."""
    lengths = np.max([grid.shape for grid in grids], axis=0)
    for axis, (length, periodic) in enumerate(zip(lengths, grids[0].wraps)):
        if length > 1 and not periodic:
            return axis
    raise ValueError(
        f"the pieces of separate={separate!r} need an axis of several points that is not "
        "periodic, along which to lie end to end"
    )


def _joined_grid(division: _Division, along: int) -> Grid:
    """One grid for all the pieces. Its axis `along` holds the distance from the first's start."""
    first = next(iter(division.grids.values()))
    axis = first.names[along]
    coordinates = []
    masks = []
    for label, grid in division.grids.items():
        repeats = division.repeats.get(label, 1)
        coordinates.append(np.repeat(grid.values[axis], repeats))
        masks.append(np.repeat(grid.mask, repeats, axis=along))
    pieces = Pieces(
        name=division.name,
        labels=tuple(division.grids),
        axis=axis,
        coordinates=end_to_end(coordinates, axis=0),
    )
    mask = end_to_end(masks, along, joint=False)
    joined = first.with_axes(first.values | {axis: pieces.distances()}, mask, first.periodic)
    joined.pieces = pieces
    return joined


def _require_same_labels(
    first: Collection[Hashable], second: Collection[Hashable], owners: str, name: str
) -> None:
    unmatched = set(first) ^ set(second)
    if unmatched:
        raise ValueError(f"{owners} differ in {name}={unmatched.pop()!r}")


def _natural_order(label: Hashable) -> list[str | int]:
    """A key that sorts chr2 before chr10."""
    parts = re.split(r"(\d+)", str(label))  # text and digits by turns
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]


def _axis_names(grid: GridLike) -> list[str]:
    return list(grid if isinstance(grid, Mapping) else grid.names)


def _axes(grid: GridLike) -> dict[str, np.ndarray]:
    """A new dict of the axes as the user gave them. A `Grid` could not hold labels of text."""
    return dict(grid if isinstance(grid, Mapping) else grid.axes)
