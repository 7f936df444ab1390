"""Read the known shape of the background, in any form that a user may give it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tohm import inputs
from tohm.geometry.regions import Region
from tohm.models.mixture.backgrounds import Template
from tohm.models.mixture.source.background import KnownBackground, Uniform
from tohm.models.mixture.source.varying import Varying

#: The degrees of longitude around the sky.
_FULL_TURN = 360
#: The parts of a map that is given as a tuple.
_MAP_PARTS = ("values", "x_edges", "y_edges")


def background_on(region: Region, background: object, axes: tuple[str, str]) -> KnownBackground:
    """Read a user's `background` argument, for data whose coordinates are named `axes`."""
    if background is None or (isinstance(background, str) and background == "uniform"):
        return Uniform(region)
    if isinstance(background, Template):
        raise ValueError("a Template is for a spectrum in bins; the errors of a map are not fitted")

    on_sky = math.isfinite(region.sphere)
    if inputs.is_histogram(background):
        pixels = _pixels_of_histogram(background, axes, on_sky)
    elif callable(background):
        return Varying(region, inputs.shape_function(background, "background"), "a given function")
    elif isinstance(background, tuple | list) and len(background) == len(_MAP_PARTS):
        pixels = _pixels_of_tuple(background, region.unit, on_sky)
    else:
        raise ValueError(
            "background must be None, a function of (x, y), a map (values, x_edges, y_edges), a "
            "histogram or a LogPolynomial"
        )
    return Varying(region, _PixelMap(pixels, on_sky), "a given map, taken as exact", is_map=True)


def _pixels_of_histogram(histogram: object, axes: tuple[str, str], on_sky: bool) -> inputs.Bins:
    """A histogram holds counts, which are divided by the areas of its pixels."""
    pixels = inputs.from_histogram(histogram, "the background", 2)
    if inputs.is_transposed(histogram, axes, on_sky):
        pixels = replace(pixels, values=pixels.values.T, edges=pixels.edges[::-1])
    x_edges, y_edges = pixels.edges
    if on_sky:  # a band of the sphere has an area in proportion to its range of sin(latitude)
        y_edges = np.sin(np.radians(y_edges))
    areas = np.outer(np.diff(x_edges), np.diff(y_edges))
    return replace(pixels, values=pixels.values / areas)


def _pixels_of_tuple(parts: Sequence[object], unit: inputs.Unit, on_sky: bool) -> inputs.Bins:
    """A tuple holds values that are per unit area already."""
    values, given_x_edges, y_edges = parts
    x_edges = inputs.finite(given_x_edges, "the edges of the background map", unit)
    if on_sky and np.ptp(x_edges) <= _FULL_TURN:
        # Longitudes that cross 0 turn back there, as in 350, 355, 0, 5.
        directions = set(np.sign(np.diff(x_edges)))
        if len(directions) > 1:
            x_edges = np.unwrap(x_edges, period=_FULL_TURN)
    return inputs.as_bins(values, (x_edges, y_edges), "the background map", unit)


class _PixelMap:
    """A function that is constant in each pixel, and zero outside them."""

    def __init__(self, pixels: inputs.Bins, on_sky: bool) -> None:
        n_missing = np.isnan(pixels.values).sum()
        if n_missing:
            raise ValueError(
                f"the background map is NaN or masked in {n_missing} pixels; "
                "fill them, with 0 where nothing can be observed"
            )
        self.x_edges, self.y_edges = pixels.edges
        self.values = pixels.values
        self.on_sky = on_sky

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.on_sky:
            x = (x - self.x_edges[0]) % _FULL_TURN + self.x_edges[0]
        inside = (x >= self.x_edges[0]) & (x <= self.x_edges[-1])
        inside &= (y >= self.y_edges[0]) & (y <= self.y_edges[-1])
        x_pixel = np.searchsorted(self.x_edges[1:-1], x, side="right")
        y_pixel = np.searchsorted(self.y_edges[1:-1], y, side="right")
        return np.where(inside, self.values[x_pixel, y_pixel], 0.0)
