"""The base of the objects that bind a model to a grid, and checks of that grid."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.geometry.limits import limits
from tohm.inference.laws import Law
from tohm.inference.protocol import Search
from tohm.results.records import Findings


class ModelSearch(Search):
    """A search that can also report its fit to the observed data."""

    @abstractmethod
    def fit_at(self, point: int) -> Findings:
        """The full fit at one point of the mask, and what the user should know about it.

        A model whose theta can be freed sets `Fitted.refine`. Its `Refinement` holds the effects
        of the problem's null, and then this one.
        """


def on_axes(
    grid: Grid, required: Sequence[str], optional: Sequence[str], units: Mapping[str, inputs.Unit]
) -> Grid:
    """Check that a grid has the axes of a model, and express it in the model's `units`."""
    if not set(required) <= set(grid.names) <= {*required, *optional}:
        extra = f", and optionally {' or '.join(map(repr, optional))}" if optional else ""
        raise ValueError(
            f"the grid has the axes {list(grid.names)}, but the model needs {list(required)}{extra}"
        )
    return grid.converted(units)


def refuse_dates(grid: Grid) -> None:
    """Refuse a grid of dates for data that are numbers."""
    if grid.zones:
        raise ValueError(f"grid axis {next(iter(grid.zones))!r} holds dates, but the data do not")


def sides_of(alternative: str, law: Law) -> str:
    """The direction in which a user's field is large: a field without a sign has only one."""
    inputs.choice(alternative, "alternative", ("two-sided", "greater", "less"))
    return alternative if law.symmetric else "greater"


class _Point(dict[str, float]):
    def __missing__(self, name: str) -> float:
        raise ValueError(
            f"the model asks for theta[{name!r}], but the grid's axes are {list(self)}"
        )


def points_of(grid: Grid) -> list[dict[str, float]]:
    """The points in the mask, as a user's functions take them."""
    return [_Point(zip(grid.names, at)) for at in zip(*map(grid.column, grid.names))]


def searchable(grid: Grid, keep: np.ndarray, reason: str) -> Grid:
    """Mask a grid, of which something must remain."""
    if not keep.any():
        raise ValueError(f"no grid point can be searched: {reason}")
    return grid.restrict(keep)


def replicate_size(sim_size: Any, fewest: int) -> int | None:
    """Read the number of observations that a user wants in each replicate."""
    if sim_size is None:
        return None
    limits.check("observations", size := inputs.whole_number(sim_size, "sim_size", fewest))
    return size


def scanned_widths(width: Any, name: str, unit: inputs.Unit, other: inputs.Unit) -> np.ndarray:
    """Read a Gaussian's width: a number, a (low, high) tuple, or the values to scan.

    `unit` is that of the data, and `other` that in which their extent was given.
    """
    if inputs.unit_of(width) is None:
        inputs.units.of_bare_size(unit, other, name)
    elif inputs.units.convert(0.0, inputs.unit_of(width), unit, name) != 0:
        raise ValueError(f"{name} is a difference, which its unit cannot give in {unit}")
    if inputs.ndim(width) == 0:
        return np.array([inputs.positive_number(width, name, unit)])
    widths = np.sort(inputs.finite(width, name, unit))
    if len(widths) == 0 or (widths <= 0).any() or (np.diff(widths) <= 0).any():
        raise ValueError(f"the values of {name} must be positive and distinct, not {width!r}")
    if isinstance(width, tuple) and len(widths) == 2:
        steps = int(np.ceil(np.log(widths[1] / widths[0]) / np.log(1.3)))
        return np.geomspace(widths[0], widths[1], max(steps, 2) + 1)
    return widths


def size_details(sim_size: int | None) -> tuple[tuple[str, str], ...]:
    """A summary row for replicates that are not of the data's own size."""
    if sim_size is None:
        return ()
    return (("Null size", f"{sim_size} observations in each replicate, by request"),)
