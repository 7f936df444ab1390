"""The set of parameter values that a search visits."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.cells import alternating_sum, count_cells
from tohm.geometry.limits import limits
from tohm.geometry.pieces import Pieces

#: A loop needs three points. With two, the step across the seam would be the step between them.
MIN_PERIODIC_POINTS = 3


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
    #: The value of `cells`, once it has been counted for the present mask.
    _cells: np.ndarray | None = None
    #: The conversions that were made within an axis whose values came in several units.
    input_remarks: tuple[inputs.remarks.Remark, ...] = ()

    @inputs.remarks.kept
    def __init__(
        self, axes: Mapping[str, object], mask: object = None, periodic: Iterable[str] = ()
    ) -> None:
        if not isinstance(axes, Mapping) or not axes:
            raise ValueError("a grid needs a non-empty dict of axes, such as {'theta': [1, 2, 3]}")
        given: dict[str, inputs.UserInput] = {}
        for name, values in axes.items():
            if hasattr(values, "toarray"):  # A sparse matrix has no length.
                raise ValueError(f"grid axis {name!r} must be one column, not a sparse matrix")
            given[str(name)] = values if inputs.has_length(values) else [values]
        self.names = tuple(given)
        self.shape = tuple(len(values) for values in given.values())
        # This comes before the axes are read, as a huge `range` takes no memory until then.
        check_shape(self.shape)

        self.values: dict[str, np.ndarray] = {}
        #: The time zone of each axis of dates, empty if it has none.
        self.zones: dict[str, str] = {}
        #: For a latitude, the values at which the search closes on a pole, and so has no edge.
        self.poles: dict[str, tuple[float, ...]] = {}
        #: The unit of each axis that has one.
        self.units: dict[str, inputs.Unit] = {}
        for name, values in given.items():
            self._read_axis(name, values)

        self.periodic = tuple(inputs.several(periodic, "periodic"))
        self._check_periodic()
        self.mask = _checked_mask(mask, self.shape)

    def _read_axis(self, name: str, values: object) -> None:
        if type(values) in (np.ndarray, list, tuple):
            # Bare numbers skip pandas, which would take as long as a small scan.
            array, unit = inputs.unwrap(values, name)
            if unit is None and array.ndim == 1 and array.dtype.kind in "fiub":
                self.values[name] = _checked_axis(inputs.numeric(array, name), name)
                return
        column = inputs.as_column(values, name)
        floats, zone = inputs.numbers_or_days(column, name, column.unit)
        self.values[name] = _checked_axis(floats, name)
        if zone is not None:
            self.zones[name] = zone
        if column.unit is not None:
            self.units[name] = column.unit

    def _check_periodic(self) -> None:
        for name in self.periodic:
            if name not in self.names:
                raise ValueError(f"periodic axis {name!r} is not one of the axes {self.names}")
            # An axis with one value is not searched, so it may be called periodic.
            if 1 < len(self.values[name]) < MIN_PERIODIC_POINTS:
                raise ValueError(
                    f"periodic axis {name!r} needs at least {MIN_PERIODIC_POINTS} values"
                )

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {length}" for name, length in zip(self.names, self.shape))
        return f"<Grid {axes}; {self.size} points>"

    # Size and topology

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

    @property
    def cells(self) -> np.ndarray:
        """The number of vertices, edges, squares, ... in the mask, as `count_cells` orders them."""
        if self._cells is None:
            # The mask is its own excursion set at the threshold 1.
            self._cells = count_cells(self.mask, thresholds=np.ones(1), periodic=self.wraps)[:, 0]
        return self._cells

    @property
    def euler(self) -> int:
        """The Euler characteristic of the masked grid, which is the curvature L0."""
        return int(alternating_sum(self.cells))

    def edges_at(self, index: Sequence[int]) -> list[str]:
        """The axes along which the point at `index` lacks a neighbour on one side."""
        return [name for axis, name in enumerate(self.names) if self._is_on_edge(index, axis)]

    def _is_on_edge(self, index: Sequence[int], axis: int) -> bool:
        name = self.names[axis]
        length = self.shape[axis]
        if length == 1:
            return False
        periodic = name in self.periodic
        if not periodic and self.values[name][index[axis]] in self.poles.get(name, ()):
            return False

        for step in (-1, 1):
            neighbour = list(index)
            neighbour[axis] += step
            if periodic:
                neighbour[axis] %= length
            if not (0 <= neighbour[axis] < length and self.mask[tuple(neighbour)]):
                return True
        return False

    # Coordinates as the user gave them

    @property
    def axes(self) -> dict[str, np.ndarray | pd.DatetimeIndex]:
        """The values along each axis: floats, or a DatetimeIndex for dates."""
        return {name: self.display(name, values) for name, values in self.values.items()}

    def display(self, name: str, values: np.ndarray) -> np.ndarray | pd.DatetimeIndex:
        """Express float coordinates along an axis as the user gave them: numbers or dates."""
        if name in self.zones:
            return inputs.from_days(values, self.zones[name])
        return values

    def label(self, name: str) -> str:
        """The name of an axis, with its unit if it has one."""
        if name in self.units:
            return f"{name} [{self.units[name]}]"
        return name

    def to_frame(self) -> pd.DataFrame:
        """The points in the mask, one row each, in C order."""
        return pd.DataFrame(self._coordinates(np.nonzero(self.mask)))

    def point(self, index: Sequence[int]) -> pd.Series:
        """The coordinates at an array index, by axis name."""
        columns = self._coordinates([np.array([i]) for i in index])
        coordinates = {name: column[0] for name, column in columns.items()}
        # The object type keeps the label of a piece, such as chromosome 7, from becoming a float.
        dtype = None if self.pieces is None else object
        return pd.Series(coordinates, dtype=dtype)

    def _coordinates(self, indices: Sequence[np.ndarray]) -> dict[str, np.ndarray | pd.Index]:
        """The coordinates of some points, from their indices along each axis.

        On a grid of pieces, they are the piece's label and then the place within that piece.
        """
        columns = {}
        axes = dict(self.values)
        pieces = self.pieces
        if pieces is not None:
            along_pieces = indices[self.names.index(pieces.axis)]
            columns[pieces.name] = pd.Index(pieces.labels)[pieces.number[along_pieces]]
            axes[pieces.axis] = pieces.coordinates
        for name, along_axis in zip(self.names, indices):
            columns[name] = self.display(name, axes[name][along_axis])
        return columns

    def describe_points(self, flags: np.ndarray) -> str:
        """Say where the first of some flagged points of the mask is, and how many there are."""
        flagged = np.argwhere(self.mask)[flags]
        parts = []
        for name, value in self.point(flagged[0]).items():
            shown = f"{value:.8g}" if isinstance(value, float) else f"{value}"
            parts.append(f"{name}={shown}")
        text = ", ".join(parts)
        n_others = np.count_nonzero(flags) - 1
        if n_others > 0:
            text += f" and {n_others} more grid points"
        return text

    # Searches hold one value for each point of the mask, in C order. These methods go between that
    # flat layout and the grid's shape.

    def column(self, name: str) -> np.ndarray:
        """One float coordinate of every point in the mask, in C order."""
        along_its_axis = [-1 if other == name else 1 for other in self.names]
        coordinate = np.empty(self.shape)
        coordinate[...] = self.values[name].reshape(along_its_axis)
        return coordinate[self.mask]

    def position(self, index: Sequence[int]) -> int:
        """The number of points in the mask, in C order, before the one at an array index."""
        flat_index = np.ravel_multi_index(index, self.shape)
        return int(np.count_nonzero(self.mask.ravel()[:flat_index]))

    def fill(self, values: np.ndarray) -> np.ndarray:
        """Spread values along the last axis over the mask in the grid's shape, NaN elsewhere."""
        shape = (*values.shape[:-1], *self.shape)
        if values.shape[-1] == self.mask.size:  # No point is masked.
            return values.reshape(shape).astype(float)
        field = np.full(shape, np.nan)
        field[..., self.mask] = values
        return field

    def nearest(self, name: str, at: np.ndarray) -> np.ndarray:
        """The index of the closest value along an axis."""
        axis = self.values[name]
        rising = np.argsort(axis)
        fractional_index = np.interp(at, axis[rising], rising)
        return np.rint(fractional_index).astype(int)

    # Grids that derive from this one

    def restrict(self, keep: np.ndarray) -> "Grid":
        """The grid with only those points of its mask where `keep` is true."""
        if keep.all():
            return self
        mask = self.mask.copy()
        mask[self.mask] = keep
        grid = copy.copy(self)
        grid.mask = _checked_mask(mask, self.shape)
        grid._cells = None
        return grid

    def with_axes(
        self, axes: Mapping[str, object], mask: object, periodic: Iterable[str] = ()
    ) -> "Grid":
        """A grid of other float values, with this one's time zones, units and poles."""
        grid = Grid(axes, mask, periodic)
        grid.zones = self.zones
        grid.units = self.units
        grid.poles = self.poles
        return grid

    def regrid(self, values: Mapping[str, np.ndarray], periodic: Iterable[str] = ()) -> "Grid":
        """Replace some axes by new float values; a point takes its nearest old point's mask."""
        axes = {**self.values, **values}
        check_shape([len(axis) for axis in axes.values()])
        nearest = [self.nearest(name, axes[name]) for name in self.names]
        mask = self.mask[np.ix_(*nearest)]
        return self.with_axes(axes, mask, periodic)

    def resample(self, factor: float, fixed: Iterable[str] = ()) -> "Grid":
        """The same search with `factor` times as many steps along each axis that is not `fixed`."""
        factor = inputs.positive_number(factor, "a resolution factor")
        resampled = {}
        for name, axis in self.values.items():
            if name not in fixed and len(axis) > 1:
                resampled[name] = _resampled_axis(axis, factor, periodic=name in self.periodic)
        return self.regrid(resampled, self.periodic)

    def converted(self, units: Mapping[str, inputs.Unit]) -> "Grid":
        """The same points in the given unit of each axis, which a bare axis has already."""
        if not self.units and all(unit is None for unit in units.values()):
            return self
        grid = copy.copy(self)
        grid.values = {}
        grid.units = {}
        for name, axis in self.values.items():
            target = units.get(name)
            grid.values[name] = inputs.units.convert(axis, self.units.get(name), target, name)
            if target is not None:
                grid.units[name] = target
        return grid


#: A grid, or the dict of axes that makes one.
GridLike: TypeAlias = Grid | Mapping[str, inputs.UserInput]


def check_shape(shape: Sequence[float]) -> None:
    """Refuse a lattice that is past the limits."""
    limits.check("dimensions", sum(length > 1 for length in shape))
    limits.check("grid_points", math.prod(shape))


def as_grid(grid: GridLike) -> Grid:
    """Accept a Grid or a dict of axes."""
    if not isinstance(grid, Grid):
        return Grid(grid)
    inputs.remarks.add(*grid.input_remarks)
    return grid


def grid_of(field: np.ndarray, grid: GridLike | None) -> Grid:
    """The grid that a field lies on: the given one, checked, or else its array indices."""
    if grid is None:
        if field.ndim == 0:
            raise ValueError("the field must be an array with at least one axis, not a number")
        return Grid({f"axis{k}": np.arange(length) for k, length in enumerate(field.shape)})
    grid = as_grid(grid)
    if grid.shape != field.shape:
        raise ValueError(f"the field has shape {field.shape}, but the grid has {grid.shape}")
    return grid


def as_field(field: object, unit: inputs.Unit = None) -> np.ndarray:
    """View a field as floats, with NaN where it is masked. Without `unit` it keeps its own."""
    if hasattr(field, "shape"):  # A lazy or sparse array is refused before it is expanded.
        check_shape(field.shape)
    return inputs.array(field, "the field", unit or inputs.unit_of(field))


def _resampled_axis(axis: np.ndarray, factor: float, *, periodic: bool) -> np.ndarray:
    """An axis with `factor` times as many steps, which are dense where the old ones were."""
    fewest_steps = 1
    if periodic:
        # The period is not known, so the step across the seam is taken to equal the last one.
        full_turn = 2 * axis[-1] - axis[-2]
        axis = np.append(axis, full_turn)
        fewest_steps = MIN_PERIODIC_POINTS

    old_steps = len(axis) - 1
    new_steps = max(round(old_steps * factor), fewest_steps)
    limits.check("grid_points", new_steps)
    fractional_index = np.linspace(0, old_steps, new_steps + 1)
    resampled = np.interp(fractional_index, np.arange(len(axis)), axis)
    if periodic:  # The full turn is the first point again.
        return resampled[:-1]
    return resampled


def _checked_axis(axis: np.ndarray, name: str) -> np.ndarray:
    """Check the floats of an axis, and make them read-only, as copies of a grid share them."""
    if len(axis) == 0:
        raise ValueError(f"grid axis {name!r} is empty")
    if not np.isfinite(axis).all():
        raise ValueError(f"grid axis {name!r} holds NaN, masked or infinite values")
    rising = (axis[1:] > axis[:-1]).all()
    falling = (axis[1:] < axis[:-1]).all()
    if not (rising or falling):
        raise ValueError(f"grid axis {name!r} must be sorted, rising or falling, without repeats")
    axis.flags.writeable = False
    return axis


def _checked_mask(mask: object, shape: tuple[int, ...]) -> np.ndarray:
    """A read-only boolean copy of a mask. None keeps every point."""
    if mask is None:
        flags = np.ones(shape, bool)
    elif type(mask) is np.ndarray and mask.dtype == bool:
        flags = mask
    else:
        flags = inputs.array(mask, "mask")

    if flags.shape != shape:
        raise ValueError(f"the mask has shape {flags.shape}, but the axes give {shape}")
    if flags.dtype != bool and not np.isin(flags, (0, 1)).all():
        raise ValueError("the mask must be boolean, True at the points to search")
    if not flags.any():
        raise ValueError("the grid is empty: its mask leaves no point to search")
    checked = flags.astype(bool)
    checked.flags.writeable = False
    return checked
