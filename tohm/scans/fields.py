"""Read the fields of a scan made elsewhere: arrays, labelled arrays and long tables."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.grid import Grid, GridLike, as_field, as_grid, grid_of
from tohm.geometry.limits import limits
from tohm.scans import tables


class Layout(ABC):
    """The observed field on its grid, and the way to put the null fields on the same grid."""

    grid: Grid
    #: The observed field in the grid's shape, NaN outside the search.
    observed: np.ndarray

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
                given = tables.lattice(coordinates, table, keep_direction=table is labelled)
            self.unit = table[column].unit
            values = tables.pivot(table, given, column, self.unit)
        self.grid = grid_of(values, given)
        self.observed = checked_observed(values, self.grid)

    def read(self, field: object, name: str) -> np.ndarray:
        labelled = tables.as_long_table(field)
        if labelled is not None and set(self.grid.names) <= set(labelled):
            return tables.pivot(labelled, self.grid, tables.VALUE, self.unit)
        table = inputs.as_table(field)
        if table is not None:
            return tables.pivot(table, self.grid, self.value, self.unit)
        return null_array(field, name, self.grid.shape, self.unit)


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
            "along the first axis"
        )
    return values
