"""What `plot_fit` draws: the data, with the fitted null and the fitted mixture."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from tohm.models.mixture.nonnested.censoring import all_censored, kaplan_meier, split
from tohm.results.comparison.records import SamplePicture
from tohm.results.records import Curves

#: The likelihood of each observation: a density, or for a censored one the chance of surviving.
Likelihood: TypeAlias = Callable[[np.ndarray], np.ndarray]

#: The points of a curve: enough to look smooth across a figure.
_CURVE_POINTS = 400
#: A histogram has this many bins for each unit of the root of the sample's size, within limits
#: that keep its shape visible and its bars apart.
_BINS_PER_ROOT = 1.5
_MIN_BINS = 5
_MAX_BINS = 80


def survival(likelihood: Likelihood, times: np.ndarray) -> np.ndarray:
    """The survival function of a fit."""
    return likelihood(all_censored(times))


def sample_picture(data: np.ndarray, name: str) -> SamplePicture:
    """The sorted `data`: as a histogram, or as a survival curve if any is censored.

    A histogram would hide the censored units.
    """
    times, censored = split(data)
    x = np.linspace(times[0], times[-1], _CURVE_POINTS)
    if censored.any():
        estimate = kaplan_meier(data)
        before_step = np.append(1, estimate.survival[:-1])
        return SamplePicture(
            data_x=estimate.times,
            data_y=(before_step + estimate.survival) / 2,  # a smooth fit passes through the middle
            edges=None,
            x=x,
            labels=(name, "survival probability (Kaplan-Meier)"),
        )
    n_bins = int(np.clip(_BINS_PER_ROOT * np.sqrt(len(times)), _MIN_BINS, _MAX_BINS))
    heights, edges = np.histogram(times, n_bins, density=True)
    return SamplePicture(data_x=None, data_y=heights, edges=edges, x=x, labels=(name, "density"))


def fitted_curves(data: np.ndarray, name: str, null: Likelihood, mixture: Likelihood) -> Curves:
    """Two fits over the sorted `data`: densities, or survival functions if any is censored."""
    picture = sample_picture(data, name)
    at = picture.x if picture.data_x is None else all_censored(picture.x)
    return Curves(
        data_x=picture.data_x,
        data_y=picture.data_y,
        x=picture.x,
        null=null(at),
        fit=mixture(at),
        labels=picture.labels,
        edges=picture.edges,
    )
