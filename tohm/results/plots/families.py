"""Several families' own fits over the data."""

import itertools
from collections.abc import Collection, Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tohm.results.comparison.family_fit import FamilyFit
from tohm.results.comparison.records import SamplePicture
from tohm.results.plots import style

#: A density may be infinite at an end, so the axis stops at this many times the tallest bar.
_MAX_HEIGHT = 1.6


def plot_families(
    picture: SamplePicture,
    fits: Mapping[str, FamilyFit],
    standing: Collection[str],
    ax: Axes | None,
) -> Figure:
    """Draw the `fits`: solid lines for the families that are still `standing`, and else dashed."""
    ax = style.canvas(ax)
    if picture.data_x is None:
        ax.stairs(picture.data_y, picture.edges, fill=True, color="#cccccc", label="data")
    else:
        ax.scatter(picture.data_x, picture.data_y, c=style.GREY, lw=0, s=16, label="data")

    for (name, fit), colour in zip(fits.items(), itertools.cycle(style.CYCLE)):
        curve = fit.pdf(picture.x) if picture.data_x is None else fit.sf(picture.x)
        label = style.literal(name)
        if name in standing:
            ax.plot(picture.x, curve, color=colour, lw=2, label=label)
        else:
            ax.plot(picture.x, curve, color=colour, lw=1.2, ls="--", label=f"{label} (rejected)")

    if picture.data_x is None:
        _, top = ax.get_ylim()
        ax.set_ylim(0, min(top, _MAX_HEIGHT * picture.data_y.max()))
    xlabel, ylabel = picture.labels
    return style.finish(ax, xlabel, ylabel)
