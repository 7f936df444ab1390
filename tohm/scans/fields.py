"""Read the fields of a scan made elsewhere: arrays, labelled arrays and long tables."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.grid import Grid, GridLike, as_field, as_grid, grid_of
from tohm.geometry.limits import limits
from tohm.geometry.pieces import spread_ties
from tohm.scans import tables


class Layout(ABC):
    """The observed field on its grid, and the way to put the null fields on the same grid."""

    grid: Grid
    #: The observed field in the grid's shape, NaN outside the search.
    observed: np.ndarray
    #: The shape and the unit of a field that is given as an array.
    input_shape: tuple[int, ...]
    unit: inputs.Unit

    @abstractmethod
    def read(self, field: object, name: str) -> np.ndarray:
        """Another field, in the grid's shape and the observed one's unit. `name` is for errors."""

    def read_each(self, fields: Iterable[object], replicate: str | None) -> Iterator[np.ndarray]:
        """The null fields, one at a time. In one long table, `replicate` tells them apart."""
        for index, field in enumerate(_one_by_one(fields, str(replicate))):
            limits.check("replicates", index + 1)
            yield self.read(field, f"null field {index}")


def _one_by_one(fields: Iterable[object], replicate: str) -> Iterable[object]:
    if isinstance(fields, pd.api.typing.DataFrameGroupBy):
        return (table for _, table in fields)
    table = inputs.as_table(fields)
    if table is None:
        return fields
    if table.find(replicate) is None:
        raise ValueError(
            "replicate must name the column that tells the null fields apart. For a table "
            "with a null field in each row, use .to_numpy()"
        )
    return tables.groups(table, replicate, role="replicate").values()


class SingleLattice(Layout):
    """A scan on one lattice: the user's `grid`, or else the field's own coordinates or indices."""

    def __init__(self, field: object, grid: GridLike | None, value: str | None) -> None:
        #: The column that holds the field in any long table.
        self.value = str(value)
        table = inputs.as_table(field)
        given = None if grid is None else as_grid(grid)
        column = self.value
        #: How many rows of a long table share each place, if any do.
        self.repeats: np.ndarray | None = None

        # A labelled array is read by its labels, unless the user's grid has other axes.
        labelled = tables.as_long_table(field)
        if labelled is not None and (given is None or set(given.names) <= set(labelled)):
            table = labelled
            column = tables.VALUE

        if table is None:
            self.unit = inputs.unit_of(field)
            values = as_field(field)
        else:
            column = tables.value_column(table, column)
            if given is None:
                coordinates = {
                    name: table[name] for name in tables.coordinate_names(table, [column])
                }
                given = tables.lattice(coordinates, keep_direction=table is labelled)
                tables.require_lattice(given, table)
                self.repeats = _repeats_on_line(table, given)
            self.unit = table[column].unit
            values = tables.pivot(table, given, column, self.unit, self.repeats)

        if given is None or self.repeats is None:
            self.grid = grid_of(values, given)
        else:
            (name,) = given.names
            axis = spread_ties(np.repeat(given.values[name], self.repeats))
            self.grid = given.with_axes({name: axis}, mask=None)
        #: The grid without its repeats, on which the rows of a table are looked up.
        self.places = given or self.grid
        self.input_shape = self.grid.shape
        self.observed = checked_observed(values, self.grid)

    def read(self, field: object, name: str) -> np.ndarray:
        labelled = tables.as_long_table(field)
        if labelled is not None and set(self.grid.names) <= set(labelled):
            return tables.pivot(labelled, self.places, tables.VALUE, self.unit, self.repeats)
        table = inputs.as_table(field)
        if table is not None:
            return tables.pivot(table, self.places, self.value, self.unit, self.repeats)
        return null_array(field, name, self.input_shape, self.unit)


def _repeats_on_line(table: inputs.Table, grid: Grid) -> np.ndarray | None:
    """The repeats of a table with one coordinate. Any that are not returned will be refused."""
    if len(grid.names) > 1:
        return None
    # Repeats that are scattered over the table would be chromosomes that were run together.
    repeats = tables.count_repeats(table, grid, adjacent=True)
    # A table that repeats every place is several scans in one.
    if repeats is None or (repeats > 1).all():
        return None
    return repeats


def checked_observed(values: np.ndarray, grid: Grid) -> np.ndarray:
    """An observed field, with NaN outside the mask."""
    searched = values[grid.mask]
    infinite = np.isinf(searched)
    if infinite.any():
        raise ValueError(
            f"the field must be finite, and is infinite at {grid.describe_points(infinite)}"
        )
    if np.isnan(searched).all():
        raise ValueError("the field must be finite at some points")
    return np.where(grid.mask, values, np.nan)


def null_array(field: object, name: str, shape: tuple[int, ...], unit: inputs.Unit) -> np.ndarray:
    """A null field that is given as an array, which must have the observed field's `shape`."""
    values = inputs.array(field, name, unit)
    if values.shape != shape:
        raise ValueError(
            f"{name} has shape {values.shape}, but the observed field has {shape}. Replicates go "
            "along the first axis. If these are only their maxima, give them as null_maxima"
        )
    return values
