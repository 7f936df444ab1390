"""The observed field, with theta-hat and the levels of global significance."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from tohm import inputs
from tohm.inference.analysis import Analysis
from tohm.results.formatting import format_value
from tohm.results.plots import grid_axes, style
from tohm.results.plots.style import CYCLE, GREY, RED, canvas, literal
from tohm.results.records import Outcome

#: A second axis of up to this many values gets a line for each, since each has its own colour.
_MAX_LINES = len(CYCLE)
#: Beside lines, levels after the first are drawn only up to this multiple of the statistic.
#: Higher ones would flatten the field.
_MAX_LEVEL_RATIO = 1.5
#: The line styles of successive levels.
_DASHES = (":", "--", "-.", "-")


class _Level(NamedTuple):
    """The `value` of the statistic that has some global significance, and how it is drawn."""

    value: float
    label: str
    dashes: str


def plot_field(
    outcome: Outcome, ax: Axes | None, sigmas: tuple[float, ...], axes: tuple[str, ...] | None
) -> Figure:
    """Draw lines for one axis, or for two if the second is discrete or short, and else a map."""
    grid = outcome.grid
    spec = outcome.analysis.spec
    shown = _shown_axes(outcome, axes)
    values = grid_axes.project(spec.orient(outcome.field), grid, shown)
    levels = _levels(outcome.analysis, sigmas)

    label = grid_axes.value_label(outcome)
    hidden = [name for name in grid_axes.searched_axes(grid) if name not in shown]
    if hidden:
        label += f", maximised over {', '.join(hidden)}"

    ax = canvas(ax)
    if len(shown) == 1 or shown[1] in spec.discrete or values.shape[1] <= _MAX_LINES:
        _draw_lines(ax, outcome, shown, values, levels)
        return grid_axes.finish_lines(ax, grid, shown[0], label)
    _draw_map(ax, outcome, shown, values, levels, label)
    return grid_axes.finish_map(ax, outcome, shown)


def _shown_axes(outcome: Outcome, axes: tuple[str, ...] | None) -> list[str]:
    """The axes that the user named, checked; by default the first two, continuous ones first."""
    grid = outcome.grid
    if axes is None:
        discrete = outcome.analysis.spec.discrete
        return sorted(grid_axes.searched_axes(grid), key=lambda name: name in discrete)[:2]

    shown = [str(name) for name in inputs.several(axes, "axes")]
    distinct = len(set(shown)) == len(shown)
    if len(shown) not in (1, 2) or not distinct or not set(shown) <= set(grid.names):
        raise ValueError(f"axes must be one or two of {grid.names}, not {axes!r}")
    return shown


def _levels(analysis: Analysis, sigmas: tuple[float, ...]) -> list[_Level]:
    """The critical values at some global significances, lowest first."""
    values = {}
    for sigma in np.sort(inputs.array(sigmas, "sigmas").ravel()):
        try:
            values[rf"global {sigma:g}$\sigma$"] = analysis.critical_value(special.ndtr(-sigma))
        except ValueError:
            # This significance is past the reach of direct simulation.
            continue
    return [
        _Level(value=value, label=label, dashes=_DASHES[k % len(_DASHES)])
        for k, (label, value) in enumerate(values.items())
    ]


def _peak_index(outcome: Outcome, name: str) -> int:
    """The index of theta-hat along one axis."""
    return outcome.analysis.observed.peak[outcome.grid.names.index(name)]


def _draw_lines(
    ax: Axes, outcome: Outcome, shown: list[str], values: np.ndarray, levels: list[_Level]
) -> None:
    """Draw the field along the first shown axis, once for each value of any second one."""
    analysis = outcome.analysis
    coordinates = outcome.grid.axes
    x = coordinates[shown[0]]

    if len(shown) == 1:
        labels = ["field"]
    else:
        labels = [f"{shown[1]} = {format_value(value)}" for value in coordinates[shown[1]]]
    lines = values.reshape(len(x), -1).T
    for k, (line, label) in enumerate(zip(lines, labels)):
        ax.plot(x, line, color=CYCLE[k % len(CYCLE)], label=literal(label))

    for k, level in enumerate(levels):
        if k == 0 or level.value < _MAX_LEVEL_RATIO * analysis.statistic:
            ax.axhline(level.value, color=GREY, lw=1, ls=level.dashes, label=level.label)

    # For a robust score the height at theta-hat need not be the statistic.
    peak_x = x[_peak_index(outcome, shown[0])]
    peak_height = analysis.spec.orient(outcome.field)[analysis.observed.peak]
    ax.plot([peak_x], [peak_height], "v", color=RED, label=r"$\hat\theta$")


def _draw_map(
    ax: Axes,
    outcome: Outcome,
    shown: list[str],
    values: np.ndarray,
    levels: list[_Level],
    label: str,
) -> None:
    """Draw the field in colour over two axes, with a contour at each level that it passes."""
    analysis = outcome.analysis
    x_name, y_name = shown
    x = outcome.grid.axes[x_name]
    y = outcome.grid.axes[y_name]

    # A field without a sign is a squared quantity, so its colours follow its root.
    norm = None if analysis.spec.law.symmetric else style.root_scale()
    image = ax.pcolormesh(x, y, values.T, cmap=style.COLOUR_MAP, norm=norm, rasterized=True)
    colour_bar = ax.figure.colorbar(image, ax=ax, label=literal(label))

    def contour(value: float, colour: str, width: float, dashes: str) -> None:
        ax.contour(x, y, values.T, [value], colors=colour, linewidths=width, linestyles=dashes)
        colour_bar.ax.axhline(value, color=colour, lw=width, ls=dashes)

    for level in levels:
        if level.value < analysis.statistic:
            # A black line on a wider white one shows on any colour.
            contour(level.value, "white", width=3, dashes="-")
            contour(level.value, "black", width=1.3, dashes=level.dashes)
            # A contour has no entry in the legend, so an empty line stands for it.
            ax.plot([], [], color="black", ls=level.dashes, label=level.label)

    peak_x = x[_peak_index(outcome, x_name)]
    peak_y = y[_peak_index(outcome, y_name)]
    ax.plot([peak_x], [peak_y], "o", ms=14, mfc="none", mec=RED, mew=2, label=r"$\hat\theta$")
