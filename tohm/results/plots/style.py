"""What all figures share. The colours are Okabe and Ito's, safe for colour-blind readers."""

from typing import Any

from matplotlib import dates
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, GREEN = "#0072B2", "#E69F00", "#009E73"
RED, PURPLE, SKY = "#D55E00", "#CC79A7", "#56B4E9"
GREY = "#555555"
CYCLE = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)
DASHES = (":", "--", "-.", "-")


def canvas(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    return ax or plt.subplots(figsize=(6.4, 4.4), layout="constrained")[1]


def literal(text: str) -> str:
    """Keep a user's name from being read as mathematics."""
    return text.replace("$", r"\$")


def finish(ax: Axes, xlabel: str, ylabel: str, *, below: bool = False) -> Figure:
    """Label the axes and add the legend: under a map, which it would hide, or else inside."""
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(locator := axis.get_major_locator(), dates.AutoDateLocator):
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, locator.tz))
    if labels := ax.get_legend_handles_labels()[1]:
        under: dict[str, Any] = {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, -0.14),
            "frameon": False,
        }
        under |= {"ncols": 5 if len(labels) == 5 else 4, "columnspacing": 1}
        ax.legend(fontsize="small", **(under if below else {"framealpha": 0.9}))
    return ax.figure.figure  # type: ignore[return-value]
