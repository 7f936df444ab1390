"""The base of the objects that bind a model to a grid, and the checks that they share."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.geometry.limits import limits
from tohm.inference.analysis import Analysis
from tohm.inference.laws import ALTERNATIVES, Law
from tohm.inference.protocol import Note, Search
from tohm.inference.sets import SetScanner
from tohm.results.records import Findings, Refinement

#: The largest ratio of neighbouring widths in a range that is scanned. Two Gaussians whose widths
#: differ by it correlate by 0.98 on a line and 0.97 in a plane, so little signal falls between.
_WIDTH_RATIO = 1.3
#: A range has at least this many steps, so that a best width can lie inside it.
_MIN_WIDTH_STEPS = 2


class EffectSets(SetScanner):
    """A search for sets of several effects that can also fit the best ones."""

    @abstractmethod
    def refine(self, size: int) -> Refinement:
        """The joint fit of the null's effects and the best set of that size, their places free."""


class ModelSearch(Search):
    """A search that can also report its fit to the observed data."""

    #: Whether the model chose the grid. A refined effect may leave such a grid, but stays within
    #: the range of one that the user gave.
    grid_is_default: bool = False

    @abstractmethod
    def fit_at(self, point: int) -> Findings:
        """The full fit at one point of the mask, and what the user should know about it.

        A model whose theta can be freed sets `Fitted.refine`. Its `Refinement` holds the effects
        of the problem's null, and then this one.
        """

    def check_result(self, analysis: Analysis) -> Iterable[Note]:
        """The checks that need the p-value, such as those of a significant effect alone."""
        return ()

    def largest_set(self, most: int) -> int:
        """The size, up to `most`, of the largest set of effects that `sets` can weigh at once."""
        return 1

    def sets(self, largest: int) -> EffectSets:
        """The search for sets of up to `largest` effects, which `largest_set` has allowed."""
        raise NotImplementedError

    def hints_of_more(self, findings: Findings) -> list[Note]:
        """For a test of one effect: a note if what its fit leaves suggests more."""
        return []


def on_axes(
    grid: Grid, required: Sequence[str], optional: Sequence[str], units: Mapping[str, inputs.Unit]
) -> Grid:
    """Check that a grid has the axes of a model, and express it in the model's `units`."""
    missing = set(required) - set(grid.names)
    unknown = set(grid.names) - set(required) - set(optional)
    if missing or unknown:
        message = f"the grid has the axes {list(grid.names)}, but the model needs {list(required)}"
        if optional:
            message += f", and optionally {' or '.join(map(repr, optional))}"
        raise ValueError(message)
    return grid.converted(units)


def refuse_dates(grid: Grid) -> None:
    """Refuse a grid of dates for data that are numbers."""
    date_axes = list(grid.zones)
    if date_axes:
        raise ValueError(f"grid axis {date_axes[0]!r} holds dates, but the data do not")


def searchable(grid: Grid, keep: np.ndarray, reason: str) -> Grid:
    """Mask a grid, of which something must remain. `reason` says why a point is left out."""
    if not keep.any():
        raise ValueError(f"no grid point can be searched: {reason}")
    return grid.restrict(keep)


def sides_of(alternative: str, law: Law) -> str:
    """The direction in which a user's field is large: a field without a sign has only one."""
    inputs.choice(alternative, "alternative", ALTERNATIVES)
    return alternative if law.symmetric else "greater"


class _GridPoint(dict[str, float]):
    """The `theta` of a user's function: a dict that explains a name which is not an axis."""

    def __missing__(self, name: str) -> float:
        raise ValueError(
            f"the model asks for theta[{name!r}], but the grid's axes are {list(self)}"
        )


def points_of(grid: Grid) -> list[dict[str, float]]:
    """The points in the mask, as a user's functions take them."""
    limits.check("function_points", grid.size, "grid points at which to call your functions")
    columns = [grid.column(name) for name in grid.names]
    return [_GridPoint(zip(grid.names, coordinates)) for coordinates in zip(*columns)]


def replicate_size(sim_size: object, fewest: int) -> int | None:
    """Read the number of observations that a user wants in each replicate."""
    if sim_size is None:
        return None
    size = inputs.whole_number(sim_size, "sim_size", fewest)
    limits.check("observations", size)
    return size


def size_details(sim_size: int | None) -> tuple[tuple[str, str], ...]:
    """A summary row for replicates that are not of the data's own size."""
    if sim_size is None:
        return ()
    return (("Null size", f"{sim_size} observations in each replicate, by request"),)


def scanned_widths(width: object, name: str, unit: inputs.Unit, other: inputs.Unit) -> np.ndarray:
    """Read a Gaussian's width: a number, a (low, high) tuple, or the values to scan.

    `name` is the argument's. `unit` is that of the data, and `other` that in which their extent
    was given.
    """
    width_unit = inputs.unit_of(width)
    if width_unit is None:
        # This refuses a bare number that might be meant in either of two units.
        inputs.units.require_one_unit(unit, other, name)
    elif inputs.units.convert(0.0, width_unit, unit, name) != 0:
        # The units have different zeros, as degrees Celsius and kelvins do.
        raise ValueError(f"{name} is a difference, which its unit cannot give in {unit}")

    if inputs.ndim(width) == 0:
        return np.array([inputs.positive_number(width, name, unit)])
    widths = np.sort(inputs.finite(width, name, unit))
    limits.check("widths", len(widths))
    if len(widths) == 0 or (widths <= 0).any() or (np.diff(widths) <= 0).any():
        raise ValueError(f"the values of {name} must be positive and distinct, not {width!r}")

    if isinstance(width, tuple) and len(widths) == 2:
        low, high = widths
        n_steps = int(np.ceil(np.log(high / low) / np.log(_WIDTH_RATIO)))
        limits.check("widths", n_steps + 1)
        return np.geomspace(low, high, max(n_steps, _MIN_WIDTH_STEPS) + 1)
    return widths
