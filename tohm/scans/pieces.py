"""Read scans that come in unconnected pieces, which a column or an axis tells apart."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.grid import Grid, GridLike, as_field, as_grid
from tohm.geometry.pieces import Pieces, end_to_end
from tohm.scans import fields

_ROW = "the row"


def _natural(label: Any) -> list[Any]:
    """A key that sorts chr2 before chr10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", str(label)))]


def _parts(grid: GridLike, name: str) -> dict[Any, Grid]:
    """The rest of a grid, at each label on one of its axes."""
    axes = dict(grid) if isinstance(grid, Mapping) else grid.axes
    labels = pd.Index(axes.pop(name)).tolist()
    if len(set(labels)) < len(labels) or not axes:
        raise ValueError(f"the separate axis {name!r} needs distinct labels, and another beside it")
    if not isinstance(grid, Grid):
        return dict.fromkeys(labels, Grid(axes))
    if name in grid.periodic:
        raise ValueError(f"the axis {name!r} cannot be both periodic and separate")
    masks, rest = (
        np.moveaxis(grid.mask, grid.names.index(name), 0),
        {k: grid.values[k] for k in axes},
    )
    return {
        k: grid.alike(rest, mask, grid.periodic) for k, mask in zip(labels, masks) if mask.any()
    }


def _names(grid: GridLike) -> list[str]:
    return list(grid if isinstance(grid, Mapping) else grid.names)


class Separated(fields.Layout):
    """Pieces end to end. A null field is a table, or an array in the observed field's order."""

    def __init__(self, field: Any, grid: GridLike | None, value: str | None, separate: Any) -> None:
        self.value, self.name = value, separate
        table, column = self._table(field)
        if table is None:
            self.unit, values = inputs.unit_of(field), as_field(field)
            places = self._of_array(values, grid)
        else:
            column = fields.value_column(table, column)
            self.unit = table[column].unit
            values = inputs.numeric(table[column], column, self.unit)
            places = self._of_table(table, column, grid)
        grids = list(self.parts.values())
        first, lengths = grids[0], np.max([own.shape for own in grids], axis=0)
        if not len(free := np.flatnonzero((lengths > 1) & ~np.array(first.wraps))):
            raise ValueError(
                f"the pieces of separate={separate!r} need an axis of several points that is not "
                "periodic, along which to lie end to end"
            )
        self.along, axis = int(free[0]), first.names[free[0]]
        coordinates = end_to_end([own.values[axis] for own in grids], 0)
        pieces = Pieces(self.name, tuple(self.parts), axis, coordinates)
        mask = end_to_end([own.mask for own in grids], self.along, False)
        self.grid = first.alike(first.values | {axis: pieces.distances()}, mask, first.periodic)
        self.grid.pieces, self.shape = pieces, values.shape
        self.places = np.nan_to_num(end_to_end(places, self.along), nan=-1).astype(int)
        self.observed = fields.checked(self._placed(values), self.grid)

    def read(self, field: Any, name: str) -> np.ndarray:
        table, column = self._table(field)
        if table is None:
            return self._placed(fields.shaped(field, name, self.shape, self.unit))
        groups = fields.groups(table, self.name, "separate")
        if odd := set(groups) ^ set(self.parts):
            raise ValueError(f"{name} and the observed field differ in {self.name}={odd.pop()!r}")
        own = [fields.pivot(groups[k], grid, column, self.unit) for k, grid in self.parts.items()]
        return end_to_end(own, self.along)

    def _placed(self, values: np.ndarray) -> np.ndarray:
        return np.append(values, np.nan)[self.places]

    def _table(self, field: Any) -> tuple[inputs.Table | None, str]:
        if (long := fields.labelled(field, self.name)) is not None and self.name in long:
            return long, fields.VALUE
        return inputs.as_table(field), str(self.value)

    def _of_array(self, values: np.ndarray, grid: GridLike | None) -> list[np.ndarray]:
        """Find the `parts`; return the index in the flat array of each one's points."""
        grid = grid or {f"axis{k}": np.arange(length) for k, length in enumerate(values.shape)}
        names = _names(grid)
        if isinstance(self.name, int | np.integer) and -len(names) <= self.name < len(names):
            self.name = names[self.name]
        if self.name not in names:
            raise ValueError(f"separate={self.name!r} is not one of the axes {names}")
        self.parts, axes = _parts(grid, self.name), grid if isinstance(grid, Mapping) else grid.axes
        if (shape := tuple(map(np.size, axes.values()))) != values.shape:
            raise ValueError(f"the field has shape {values.shape}, but the grid has {shape}")
        index = np.arange(values.size, dtype=float).reshape(shape)
        layers = zip(pd.Index(axes[self.name]), np.moveaxis(index, names.index(self.name), 0))
        return [layer for label, layer in layers if label in self.parts]

    def _of_table(self, table: inputs.Table, value: str, grid: GridLike | None) -> list[np.ndarray]:
        """Find the `parts`; return the row of each one's points."""
        self.name = table.find(str(self.name)) or self.name
        columns = [(k, table.held[k]) for k in table] + [(_ROW, np.arange(table.length))]
        groups = fields.groups(
            inputs.Table(columns, table.index, table.units), self.name, "separate"
        )
        axes, labels = (
            [k for k in table if k not in (self.name, value)],
            sorted(groups, key=_natural),
        )
        if grid is not None:
            whole = self.name in _names(grid)
            self.parts = _parts(grid, self.name) if whole else dict.fromkeys(labels, as_grid(grid))
            if odd := set(groups) ^ set(self.parts):
                raise ValueError(f"the table and the grid differ in {self.name}={odd.pop()!r}")
        elif not axes:
            raise ValueError(f"the table needs a coordinate beside separate={self.name!r}")
        else:  # the pieces have their own points along the first axis, and share the others
            axes.sort(key=lambda name: table[name].series.nunique() == 1)
            self.parts = {
                k: fields.lattice(
                    {a: (table if a != axes[0] else groups[k])[a] for a in axes}, groups[k]
                )
                for k in labels
            }
        return [fields.pivot(groups[k], own, _ROW, None) for k, own in self.parts.items()]
