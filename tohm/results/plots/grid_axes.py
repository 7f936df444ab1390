"""Show one or two axes of the grid: what plots of the field and of its excursions share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from tohm.geometry.grid import Grid
from tohm.results.formatting import format_oriented
from tohm.results.plots.style import finish, literal
from tohm.results.records import Outcome

#: An image gets square pixels only up to this ratio of its sides. Beyond it, it would be a sliver.
_MAX_SIDE_RATIO = 4
#: Steps that agree to this relative tolerance are equal, though the coordinates were rounded.
_STEP_TOLERANCE = 1e-3


def searched_axes(grid: Grid) -> list[str]:
    """The axes that have several values; for a grid of one point, its first axis."""
    names = [name for name, length in zip(grid.names, grid.shape) if length > 1]
    return names or [grid.names[0]]


def project(values: np.ndarray, grid: Grid, shown: list[str]) -> np.ndarray:
    """Maximise over the axes that are not shown, ignoring NaN, and order the rest as shown."""
    positions = [grid.names.index(name) for name in shown]
    shown_first = np.moveaxis(values, positions, range(len(shown)))
    hidden_last = shown_first.reshape(*shown_first.shape[: len(shown)], -1)
    return np.fmax.reduce(hidden_last, axis=-1)


def value_label(outcome: Outcome) -> str:
    """The name of the field whose maximum is the statistic."""
    return format_oriented(outcome.description.statistic, outcome.analysis.spec.alternative)


def finish_lines(ax: Axes, grid: Grid, name: str, ylabel: str) -> Figure:
    """Label a plot of values along the grid's axis `name`."""
    xlabel = _mark_axis(ax.xaxis, grid, name)
    return finish(ax, xlabel, ylabel, legend_below=True)


def finish_map(ax: Axes, outcome: Outcome, shown: list[str]) -> Figure:
    """Label a plot over two of the grid's axes, and give it its true shape if it has one."""
    x_name, y_name = shown
    xlabel = _mark_axis(ax.xaxis, outcome.grid, x_name)
    ylabel = _mark_axis(ax.yaxis, outcome.grid, y_name)
    aspect = _true_aspect(outcome, x_name, y_name)
    if aspect is not None:
        ax.set_aspect(aspect)
    return finish(ax, xlabel, ylabel, legend_below=True)


def _mark_axis(axis: Axis, grid: Grid, name: str) -> str:
    """Return the label of an axis. If it has separate pieces, put their names on it as ticks."""
    pieces = grid.pieces
    if pieces is None or pieces.axis != name:
        return grid.label(name)

    middles = []
    for number in range(len(pieces.labels)):
        ends = pieces.span(number)[[0, -1]]
        middles.append(grid.values[name][ends].mean())
    axis.set_ticks(middles, [literal(str(label)) for label in pieces.labels])
    return f"{grid.label(name)}, by {pieces.name}"


def _true_aspect(outcome: Outcome, x_name: str, y_name: str) -> float | None:
    """How much longer a unit of y is than one of x, if the two can be compared."""
    grid = outcome.grid
    if grid.pieces is not None and grid.pieces.axis in (x_name, y_name):
        return None
    if outcome.description.plane is not None:
        first, second, aspect = outcome.description.plane
        if (x_name, y_name) == (first, second):
            return aspect
        if (x_name, y_name) == (second, first):
            return 1 / aspect
    return 1 if _is_image(grid, x_name, y_name) else None


def _is_image(grid: Grid, x_name: str, y_name: str) -> bool:
    """Whether two axes are in one unit and have one step, as those of an image do."""
    if grid.zones or str(grid.units.get(x_name)) != str(grid.units.get(y_name)):
        return False
    x_steps = np.abs(np.diff(grid.values[x_name]))
    y_steps = np.abs(np.diff(grid.values[y_name]))
    side_ratio = len(x_steps) / max(len(y_steps), 1)
    if not 1 / _MAX_SIDE_RATIO <= side_ratio <= _MAX_SIDE_RATIO:
        return False
    return np.allclose(np.append(x_steps, y_steps), x_steps[0], rtol=_STEP_TOLERANCE, atol=0)
