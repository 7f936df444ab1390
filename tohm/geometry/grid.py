"""The set of parameter values that a search visits."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.cells import alternating_sum, count_cells
from tohm.geometry.limits import limits
from tohm.geometry.pieces import Pieces


class Grid:
    """A rectangular lattice of search points, of any dimension.

    Parameters
    ----------
    axes : mapping of str to array_like
        Numbers or dates for each axis, rising or falling. The spacing may be uneven. An axis with
        a unit is converted to that of the model's data.
    mask : array_like of bool, optional
        True at the points that belong to the search. It has the grid's shape.
    periodic : sequence of str, optional
        Axes whose last value neighbours the first. Do not repeat the first value at the end.

    Attributes
    ----------
    names : tuple of str
        The axis names, in order.
    shape : tuple of int
        The length of each axis.
    mask : ndarray of bool
        True at the points of the search.
    values : dict of str to ndarray
        The axes as floats; dates are days since 1970.

    Examples
    --------
    >>> Grid({"x": [0, 1, 2], "y": [0, 1]}).euler
    1
    >>> Grid({"phase": [0, 90, 180, 270]}, periodic=["phase"]).euler
    0
    """

    #: What lies end to end along one axis, in a result of `global_pvalue` with `separate`.
    pieces: Pieces | None = None

    def __init__(
        self, axes: Mapping[str, Any], mask: Any = None, periodic: Iterable[str] = ()
    ) -> None:
        if not isinstance(axes, Mapping) or not axes:
            raise ValueError("a grid needs a non-empty dict of axes, such as {'theta': [1, 2, 3]}")
        given = {str(k): v if _is_sized(v) else [v] for k, v in axes.items()}
        self.names = tuple(given)
        self.shape = tuple(len(values) for values in given.values())
        check_shape(self.shape)
        self.values: dict[str, np.ndarray] = {}
        #: The time zone of each axis of dates, empty if it has none.
        self.zones: dict[str, str] = {}
        #: For a latitude, the values at which the search closes on a pole, and so has no edge.
        self.poles: dict[str, tuple[float, ...]] = {}
        #: The unit of each axis that has one.
        self.units: dict[str, inputs.Unit] = {}
        for name, values in given.items():
            column = inputs.as_column(values, name)
            axis, zone = inputs.numbers_or_days(column, name, column.unit)
            self.values[name] = _checked_axis(axis, name)
            self.zones |= {} if zone is None else {name: zone}
            self.units |= {} if column.unit is None else {name: column.unit}
        self.periodic = (periodic,) if isinstance(periodic, str) else tuple(periodic)
        for name in self.periodic:
            if name not in self.names:
                raise ValueError(f"periodic axis {name!r} is not one of the axes {self.names}")
            if len(self.values[name]) == 2:
                raise ValueError(f"periodic axis {name!r} needs at least 3 values")
        self.mask = _checked_mask(mask, self.shape)

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {length}" for name, length in zip(self.names, self.shape))
        return f"<Grid {axes}; {self.size} points>"

    @property
    def axes(self) -> dict[str, Any]:
        """The values along each axis: floats, or a DatetimeIndex for dates."""
        return {name: self.display(name, values) for name, values in self.values.items()}

    @property
    def size(self) -> int:
        """The number of points in the mask."""
        return int(np.count_nonzero(self.mask))

    @property
    def ndim(self) -> int:
        """The dimension of the search: the number of axes with more than one value."""
        return sum(length > 1 for length in self.shape)

    @property
    def wraps(self) -> tuple[bool, ...]:
        """For each axis, whether it is periodic."""
        return tuple(name in self.periodic for name in self.names)

    @cached_property
    def cells(self) -> np.ndarray:
        """The number of vertices, edges, squares, ... in the mask, by the axes they span."""
        return count_cells(self.mask, np.ones(1), self.wraps)[:, 0]

    @property
    def euler(self) -> int:
        """The Euler characteristic of the masked grid, which is the curvature L0."""
        return int(alternating_sum(self.cells))

    def display(self, name: str, values: np.ndarray) -> Any:
        """Express float coordinates along an axis as the user gave them: numbers or dates."""
        return inputs.from_days(values, self.zones[name]) if name in self.zones else values

    def label(self, name: str) -> str:
        """The name of an axis, with its unit if it has one."""
        return f"{name} [{self.units[name]}]" if name in self.units else name

    def column(self, name: str) -> np.ndarray:
        """One float coordinate of every point in the mask, in C order."""
        shape = [-1 if other == name else 1 for other in self.names]
        return np.broadcast_to(self.values[name].reshape(shape), self.shape)[self.mask]

    def to_frame(self) -> pd.DataFrame:
        """The points in the mask, one row each, in C order."""
        return pd.DataFrame(self._coordinates(np.nonzero(self.mask)))

    def point(self, index: Sequence[int]) -> pd.Series:
        """The coordinates at an array index, by axis name."""
        found = {name: at[0] for name, at in self._coordinates([[i] for i in index]).items()}
        return pd.Series(found, dtype=object if self.pieces else None)

    def _coordinates(self, index: Sequence[Any]) -> dict[str, Any]:
        values, found = self.values, {}
        if (pieces := self.pieces) is not None:
            along = index[self.names.index(pieces.axis)]
            found[pieces.name] = pd.Index(pieces.labels)[pieces.number[along]]
            values = values | {pieces.axis: pieces.coordinates}
        return found | {k: self.display(k, values[k][i]) for k, i in zip(self.names, index)}

    def where(self, flags: np.ndarray) -> str:
        """Say where the first of some flagged points of the mask is, and how many there are."""
        first, more = self.point(np.argwhere(self.mask)[flags][0]), np.count_nonzero(flags) - 1
        parts = (f"{k}={v:.8g}" if isinstance(v, float) else f"{k}={v}" for k, v in first.items())
        return ", ".join(parts) + f" and {more} more grid points" * bool(more)

    def position(self, index: Sequence[int]) -> int:
        """The number of points in the mask, in C order, before the one at an array index."""
        return int(np.count_nonzero(self.mask.ravel()[: np.ravel_multi_index(index, self.shape)]))

    def fill(self, values: np.ndarray) -> np.ndarray:
        """Spread values along the last axis over the mask in the grid's shape, NaN elsewhere."""
        if values.shape[-1] == self.mask.size:
            return values.reshape(*values.shape[:-1], *self.shape).astype(float)
        field = np.full((*values.shape[:-1], *self.shape), np.nan)
        field[..., self.mask] = values
        return field

    def restrict(self, keep: np.ndarray) -> "Grid":
        """Return the grid with only those points of its mask where `keep` is true."""
        if keep.all():
            return self
        mask = self.mask.copy()
        mask[self.mask] = keep
        grid = copy.copy(self)
        grid.__dict__.pop("cells", None)
        grid.mask = _checked_mask(mask, self.shape)
        return grid

    def regrid(self, values: Mapping[str, np.ndarray], periodic: Iterable[str] = ()) -> "Grid":
        """Replace some axes by new float values; a point takes its nearest old point's mask."""
        axes = {**self.values, **values}
        check_shape([len(axis) for axis in axes.values()])
        nearest = [self.nearest(name, axes[name]) for name in self.names]
        return self.alike(axes, self.mask[np.ix_(*nearest)], periodic)

    def alike(self, axes: Mapping[str, Any], mask: Any, periodic: Iterable[str] = ()) -> "Grid":
        """A grid of other float values, with this one's time zones, units and poles."""
        grid = Grid(axes, mask, periodic)
        grid.zones, grid.units, grid.poles = self.zones, self.units, self.poles
        return grid

    def nearest(self, name: str, at: np.ndarray) -> np.ndarray:
        """The index of the closest value along an axis."""
        order = np.argsort(self.values[name])
        return np.rint(np.interp(at, self.values[name][order], order)).astype(int)

    def converted(self, units: Mapping[str, inputs.Unit]) -> "Grid":
        """The same points in the given unit of each axis, which a bare axis has already."""
        grid, convert = copy.copy(self), inputs.units.convert
        grid.values = {
            name: convert(axis, self.units.get(name), units.get(name), name)
            for name, axis in self.values.items()
        }
        grid.units = {name: units[name] for name in self.names if units.get(name) is not None}
        return grid

    def resample(self, factor: float, fixed: Iterable[str] = ()) -> "Grid":
        """Return the same search with `factor` times as many steps along each axis not `fixed`."""
        factor = inputs.positive_number(factor, "a resolution factor")
        values = {}
        for name, old in self.values.items():
            if name in fixed or len(old) == 1:
                continue
            wraps = name in self.periodic
            if wraps:  # the step across the seam is taken to equal the last one
                old = np.append(old, 2 * old[-1] - old[-2])
            steps = max(round((len(old) - 1) * factor), 3 if wraps else 1)
            limits.check("grid_points", steps)
            new = np.interp(np.linspace(0, len(old) - 1, steps + 1), np.arange(len(old)), old)
            values[name] = new[:-1] if wraps else new
        return self.regrid(values, self.periodic)

    def edges_at(self, index: Sequence[int]) -> list[str]:
        """The axes along which the point at `index` lacks a neighbour on one side."""

        def present(axis: int, position: int) -> bool:
            if self.wraps[axis]:
                position %= self.shape[axis]
            elif self.values[self.names[axis]][index[axis]] in self.poles.get(self.names[axis], ()):
                return True
            neighbour = (*index[:axis], position, *index[axis + 1 :])
            return 0 <= position < self.shape[axis] and bool(self.mask[neighbour])

        moving = [(axis, at) for axis, at in enumerate(index) if self.shape[axis] > 1]
        return [self.names[k] for k, i in moving if not (present(k, i - 1) and present(k, i + 1))]


GridLike: TypeAlias = Grid | Mapping[str, Any]


def check_shape(shape: Sequence[float]) -> None:
    """Refuse a lattice that is past the limits."""
    limits.check("dimensions", sum(length > 1 for length in shape))
    limits.check("grid_points", math.prod(shape))


def as_grid(grid: GridLike) -> Grid:
    """Accept a Grid or a dict of axes."""
    return grid if isinstance(grid, Grid) else Grid(grid)


def grid_of(field: np.ndarray, grid: GridLike | None) -> Grid:
    """The grid that a field lies on: the given one, checked, or else its array indices."""
    if grid is None:
        if field.ndim == 0:
            raise ValueError("the field must be an array with at least one axis, not a number")
        return Grid({f"axis{i}": np.arange(length) for i, length in enumerate(field.shape)})
    grid = as_grid(grid)
    if grid.shape != field.shape:
        raise ValueError(f"the field has shape {field.shape}, but the grid has {grid.shape}")
    return grid


def as_field(field: Any, unit: inputs.Unit = None) -> np.ndarray:
    """View a field as floats, with NaN where it is masked. Without `unit` it keeps its own."""
    if hasattr(field, "shape"):
        check_shape(field.shape)
    return inputs.array(field, "the field", unit or inputs.unit_of(field))


def _is_sized(values: Any) -> bool:
    text = isinstance(values, str)
    return hasattr(values, "__len__") and not text and getattr(values, "shape", 1) != ()


def _checked_axis(axis: np.ndarray, name: str) -> np.ndarray:
    if len(axis) == 0:
        raise ValueError(f"grid axis {name!r} is empty")
    if not np.isfinite(axis).all():
        raise ValueError(f"grid axis {name!r} holds NaN, masked or infinite values")
    if not ((axis[1:] > axis[:-1]).all() or (axis[1:] < axis[:-1]).all()):
        raise ValueError(f"grid axis {name!r} must be sorted, rising or falling, without repeats")
    axis.flags.writeable = False
    return axis


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    if type(mask) is not np.ndarray or mask.dtype != bool:
        mask = np.ones(shape, bool) if mask is None else inputs.array(mask, "mask")
    if mask.shape != shape:
        raise ValueError(f"the mask has shape {mask.shape}, but the axes give {shape}")
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise ValueError("the mask must be boolean, True at the points to search")
    if not mask.any():
        raise ValueError("the grid is empty: its mask leaves no point to search")
    mask = mask.astype(bool)
    mask.flags.writeable = False
    return mask
