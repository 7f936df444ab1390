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


class Grid:
    """A rectangular lattice of search points, of any dimension.

    Parameters
    ----------
    axes : mapping of str to array_like
        Strictly increasing numbers or dates for each axis. The spacing may be uneven.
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

    def __init__(
        self, axes: Mapping[str, Any], mask: Any = None, periodic: Iterable[str] = ()
    ) -> None:
        if not isinstance(axes, Mapping) or not axes:
            raise ValueError("a grid needs a non-empty dict of axes, such as {'theta': [1, 2, 3]}")
        given: dict[str, Any] = {
            str(k): [v] if np.isscalar(v) or not np.iterable(v) else v for k, v in axes.items()
        }
        self.names = tuple(given)
        self.shape = tuple(len(values) for values in given.values())
        check_shape(self.shape)
        self.values: dict[str, np.ndarray] = {}
        #: The time zone of each axis of dates, empty if it has none.
        self.zones: dict[str, str] = {}
        #: For a latitude, the values at which the search closes on a pole, and so has no edge.
        self.poles: dict[str, tuple[float, ...]] = {}
        for name, values in given.items():
            if isinstance(values, list | tuple | range) and {*map(type, values)} <= {int, float}:
                values = np.array(values, dtype=float)  # spares a trip through pandas
            dates = inputs.as_dates(values) if np.ndim(values) == 1 else None
            if dates is not None:
                self.zones[name], values = inputs.zone_of(dates), inputs.to_days(dates)
            self.values[name] = _checked_axis(values, name)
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

    def column(self, name: str) -> np.ndarray:
        """One float coordinate of every point in the mask, in C order."""
        shape = [-1 if other == name else 1 for other in self.names]
        return np.broadcast_to(self.values[name].reshape(shape), self.shape)[self.mask]

    def to_frame(self) -> pd.DataFrame:
        """The points in the mask, one row each, in C order."""
        return pd.DataFrame({name: self.display(name, self.column(name)) for name in self.names})

    def point(self, index: Sequence[int]) -> pd.Series:
        """The coordinates at an array index, by axis name."""
        return pd.Series({name: axis[i] for (name, axis), i in zip(self.axes.items(), index)})

    def position(self, index: Sequence[int]) -> int:
        """The number of points in the mask, in C order, before the one at an array index."""
        return int(np.count_nonzero(self.mask.ravel()[: np.ravel_multi_index(index, self.shape)]))

    def fill(self, values: np.ndarray) -> np.ndarray:
        """Spread one value for each point in the mask over the grid's shape, NaN elsewhere."""
        field = np.full(self.shape, np.nan)
        field[self.mask] = values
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
        nearest = [
            np.rint(np.interp(axes[name], old, np.arange(len(old)))).astype(int)
            for name, old in self.values.items()
        ]
        grid = Grid(axes, self.mask[np.ix_(*nearest)], periodic)
        grid.zones, grid.poles = self.zones, self.poles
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


def as_field(field: Any) -> np.ndarray:
    """View a field as floats, with NaN at the masked entries of a masked array."""
    check_shape(np.shape(field))
    if isinstance(field, np.ma.MaskedArray):
        return np.ma.filled(field.astype(float), np.nan)
    return np.asarray(field, dtype=float)


def _checked_axis(values: Any, name: str) -> np.ndarray:
    axis = inputs.numeric(values, name)
    if len(axis) == 0:
        raise ValueError(f"grid axis {name!r} is empty")
    if not np.isfinite(axis).all():
        raise ValueError(f"grid axis {name!r} holds NaN or infinite values")
    if (axis[1:] <= axis[:-1]).any():
        raise ValueError(
            f"grid axis {name!r} must be sorted in strictly increasing order, without repeats"
        )
    axis.flags.writeable = False
    return axis


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.ones(shape, bool) if mask is None else np.array(mask)
    if mask.shape != shape:
        raise ValueError(f"the mask has shape {mask.shape}, but the axes give {shape}")
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise ValueError("the mask must be boolean, True at the points to search")
    if not mask.any():
        raise ValueError("the grid is empty: its mask leaves no point to search")
    mask = mask.astype(bool, copy=False)
    mask.flags.writeable = False
    return mask
