"""What all figures share. The colours are Okabe and Ito's, safe for colour-blind readers."""

from matplotlib import dates
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from tohm.results.plots.far_dates import mark_far_dates, needs_far_dates

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#555555"
#: The colours of successive lines.
CYCLE = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)
#: The colour scale of maps.
COLOUR_MAP = "cividis"

#: The size of a figure of one panel, and of two side by side, in inches.
FIGURE_SIZE = (6.4, 4.4)
TWO_PANEL_SIZE = (10, 4.4)

#: Where the top of a legend below the axes goes, in units of the axes: clear of their label.
_LEGEND_BELOW = (0.5, -0.14)
#: The columns of such a legend.
_LEGEND_COLUMNS = 4


def canvas(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        _, ax = plt.subplots(figsize=FIGURE_SIZE, layout="constrained")
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Axes of matplotlib, not {ax!r}")
    return ax


def root_scale() -> PowerNorm:
    """A colour scale in the square root, on which one high peak does not hide all the rest."""
    return PowerNorm(gamma=0.5)


def literal(text: str) -> str:
    """Keep a user's name from being read as mathematics."""
    return text.replace("$", r"\$")


def finish(ax: Axes, xlabel: str, ylabel: str, *, legend_below: bool = False) -> Figure:
    """Label the axes, add the legend, and return the figure.

    The legend goes inside the axes, or below them where it would hide a map or a field.
    """
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    for axis in (ax.xaxis, ax.yaxis):
        locator = axis.get_major_locator()
        if not isinstance(locator, dates.AutoDateLocator):
            continue
        if needs_far_dates(axis):
            mark_far_dates(axis)
        else:
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, locator.tz))

    _, labels = ax.get_legend_handles_labels()
    if labels and legend_below:
        columns = _LEGEND_COLUMNS
        if len(labels) == columns + 1:
            # One more entry is squeezed in, and not left alone on a second row.
            columns += 1
        ax.legend(
            fontsize="small",
            loc="upper center",
            bbox_to_anchor=_LEGEND_BELOW,
            frameon=False,
            ncols=columns,
            columnspacing=1,
        )
    elif labels:
        ax.legend(fontsize="small", framealpha=0.9)

    # The axes may be in a subfigure, whose own `figure` is the whole one.
    return ax.figure.figure  # type: ignore[return-value]
