"""The data with the null and the selected fit."""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tohm.results.plots import style
from tohm.results.plots.style import BLUE, GREY, RED, canvas, finish
from tohm.results.records import Curves, Outcome, Sky

#: More points than this would hide each other and swell a vector file, so they are drawn small,
#: faint and as an image.
_MANY_POINTS = 2000
#: A logarithmic axis ends this many times below the least positive value, however far the curves
#: fall.
_LOG_MARGIN = 5
#: The bins along each side of a map. Within these limits they hold about four events each.
_MIN_MAP_BINS = 20
_MAX_MAP_BINS = 80

_HISTOGRAM_COLOUR = "#cccccc"


def plot_fit(outcome: Outcome, ax: Axes | None, profile: bool) -> Figure:
    """Draw the fit at theta-hat, and the refined one over it if that has a band."""
    return plot_picture(outcome, ax, profile, refined=_refined_curves(outcome))


def plot_picture(
    outcome: Outcome, ax: Axes | None, profile: bool, refined: Curves | None = None
) -> Figure:
    """Draw whichever picture the model supplies. With `profile`, a map gives its radial one."""
    make_picture = outcome.require(outcome.fitted_or_empty.picture, "plot_fit")
    picture = make_picture()
    if isinstance(picture, Curves):
        return _draw_curves(canvas(ax), picture, refined)
    if profile:
        return _draw_curves(canvas(ax), picture.profile)

    if ax is None:
        _, panels = plt.subplots(1, 2, figsize=style.TWO_PANEL_SIZE, layout="constrained")
        map_ax, profile_ax = panels
        _draw_curves(profile_ax, picture.profile)
    else:
        map_ax = ax

    aspect = 1.0
    if outcome.description.plane is not None:
        _, _, aspect = outcome.description.plane
    map_ax.set_aspect(aspect)
    return _draw_sky(map_ax, picture)


def _refined_curves(outcome: Outcome) -> Curves | None:
    """The picture of the refined fit, for a model that gives it a confidence band."""
    if outcome.fitted_or_empty.band is None:
        return None
    refinement = outcome.refinement_if_any()
    if refinement is None or refinement.fitted.picture is None:
        return None
    picture = refinement.fitted.picture()
    return picture if isinstance(picture, Curves) else None


def _draw_curves(ax: Axes, picture: Curves, refined: Curves | None = None) -> Figure:
    _draw_data(ax, picture)
    ax.plot(picture.x, picture.null, color=BLUE, ls="--", label="null fit")

    label = r"fit at $\hat\theta$"
    if refined is None:
        ax.plot(picture.x, picture.fit, color=RED, lw=1.5, zorder=3, label=label)
        best = picture
    else:
        # The two fits nearly coincide, so one is a thin line on top of the other.
        ax.plot(picture.x, picture.fit, color="black", lw=0.7, zorder=3, label=label)
        ax.plot(refined.x, refined.fit, color=RED, lw=2, label="refined fit")
        best = refined

    if best.band is not None:
        lower, upper = best.band
        ax.fill_between(best.x, lower, upper, fc=RED, alpha=0.2, label="95% band")
    _mark_places(ax, best)
    if best.log:
        ax.set_yscale("log")
        ax.set_ylim(bottom=best.data_y[best.data_y > 0].min() / _LOG_MARGIN)
    xlabel, ylabel = best.labels
    return finish(ax, xlabel, ylabel)


def _draw_data(ax: Axes, picture: Curves) -> None:
    if picture.edges is not None:
        ax.stairs(picture.data_y, picture.edges, fill=True, color=_HISTOGRAM_COLOUR, label="data")
        return
    assert picture.data_x is not None
    many = len(picture.data_y) > _MANY_POINTS
    ax.scatter(
        picture.data_x,
        picture.data_y,
        c=GREY,
        lw=0,
        s=4 if many else 16,
        alpha=0.3 if many else 0.8,
        rasterized=many,
        label="data",
    )


def _mark_places(ax: Axes, picture: Curves) -> None:
    """Draw a vertical line at the place of each effect, with one entry in the legend."""
    marker = picture.marker
    if marker is None:
        return
    # An Index keeps the time zone of dates, which an array would lose.
    places = pd.Index(marker if np.ndim(marker) else [marker])
    for k, place in enumerate(places):
        # matplotlib leaves a label that starts with an underscore out of the legend.
        prefix = "" if k == 0 else "_"
        ax.axvline(place, color="black", lw=0.8, ls=":", label=prefix + r"$\hat\theta$")


def _draw_sky(ax: Axes, picture: Sky) -> Figure:
    bins = int(np.clip(np.sqrt(len(picture.x)) / 2, _MIN_MAP_BINS, _MAX_MAP_BINS))
    # Empty bins stay blank, which shows the shape of the region.
    *_, image = ax.hist2d(
        picture.x, picture.y, bins, cmin=1, cmap=style.COLOUR_MAP, norm=style.root_scale()
    )
    image.set_rasterized(True)
    ax.figure.colorbar(image, ax=ax, label="events per bin")

    x, y = picture.source
    ax.plot(x, y, "o", ms=16, mfc="none", mec=RED, mew=2, label=r"source at $\hat\theta$")
    xlabel, ylabel = picture.labels
    return finish(ax, xlabel, ylabel, legend_below=True)
