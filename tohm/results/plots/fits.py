"""The data with the null and the selected fit."""

from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from tohm.results.plots.style import BLUE, GREY, RED, canvas, finish
from tohm.results.records import Curves, Fitted, Outcome, Sky


def fit(res: Outcome, ax: Axes | None, profile: bool) -> Figure:
    """Draw the fit at theta-hat, and the refined one if that has a band."""
    banded = res.fitted is not None and res.fitted.band is not None
    refined = res.refinement_if_any() if banded else None
    return draw(res, ax, profile, refined and refined.fitted.picture and refined.fitted.picture())


def draw(res: Outcome, ax: Axes | None, profile: bool, refined: Any = None) -> Figure:
    """Draw whichever picture the model supplies."""
    picture = res.require((res.fitted or Fitted()).picture, "plot_fit")()
    if isinstance(picture, Curves):
        return _curves(picture, canvas(ax), refined)
    if profile:
        return _curves(picture.profile, canvas(ax))
    if ax is None:
        ax, beside = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")[1]
        _curves(picture.profile, beside)
    ax = canvas(ax)
    ax.set_aspect(res.description.plane[2] if res.description.plane else 1)
    return _sky(picture, ax)


def _curves(picture: Curves, ax: Axes, refined: Curves | None = None) -> Figure:
    if picture.edges is None:
        many = len(picture.data_y) > 2000
        style = {"s": 4 if many else 16, "alpha": 0.3 if many else 0.8, "rasterized": many}
        ax.scatter(picture.data_x, picture.data_y, c=GREY, lw=0, label="data", **style)  # type: ignore[arg-type]
    else:
        ax.stairs(picture.data_y, picture.edges, fill=True, color="#cccccc", label="data")
    ax.plot(picture.x, picture.null, color=BLUE, ls="--", label="null fit")
    colour, weight = (RED, 1.5) if refined is None else ("black", 0.7)
    ax.plot(picture.x, picture.fit, color=colour, lw=weight, zorder=3, label=r"fit at $\hat\theta$")
    if refined is not None:
        picture = refined
        ax.plot(picture.x, picture.fit, color=RED, lw=2, label="refined fit")
    if picture.band is not None:
        ax.fill_between(picture.x, *picture.band, fc=RED, alpha=0.2, label="95% band")
    marker = picture.marker
    for k, at in enumerate([] if marker is None else marker if np.ndim(marker) else [marker]):
        ax.axvline(at, color="black", lw=0.8, ls=":", label="_" * bool(k) + r"$\hat\theta$")
    if picture.log:
        ax.set_yscale("log")
        ax.set_ylim(bottom=picture.data_y[picture.data_y > 0].min() / 5)
    return finish(ax, *picture.labels)


def _sky(picture: Sky, ax: Axes) -> Figure:
    bins = int(np.clip(np.sqrt(len(picture.x)) / 2, 20, 80))
    image = ax.hist2d(picture.x, picture.y, bins, cmin=1, cmap="cividis", norm=PowerNorm(0.5))[3]
    image.set_rasterized(True)
    ax.figure.colorbar(image, ax=ax, label="events per bin")
    ax.plot(
        *picture.source, "o", ms=16, mfc="none", mec=RED, mew=2, label=r"source at $\hat\theta$"
    )
    return finish(ax, *picture.labels, below=True)
