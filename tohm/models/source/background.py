"""The density of background events over a region: uniform, a function, or a map."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from tohm import inputs
from tohm.geometry.regions import Pair, Region

_CELLS = 512  # along each side of the unit square that is mapped onto the region
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


class Uniform:
    """The same density everywhere in the region."""

    description = "uniform"

    def __init__(self, region: Region) -> None:
        self.region = region

    def density(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The normalised density at points of the region."""
        return np.full(len(x), 1 / self.region.area)

    def draw(self, n: int, rng: np.random.Generator) -> Pair:
        """Simulate `n` events."""
        return self.region.from_unit(rng.random(n), rng.random(n))

    def observable(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Whether an event can occur at each point."""
        inside = self.region.contains(x, y)
        inside[inside] = self.density(x[inside], y[inside]) > 0
        return inside

    def source_mass(self, x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
        """The integral of each Gaussian over the part of the region where events can occur."""
        return self.region.gaussian_mass(x, y, width)

    def draw_source(
        self, x: float, y: float, width: float, n: int, rng: np.random.Generator
    ) -> Pair:
        """Simulate `n` events of a source."""

        def propose(count: int) -> Pair:
            distance = rng.rayleigh(width, count)
            u, v = self.region.move(x, y, distance, rng.uniform(0, 2 * math.pi, count))
            keep = self.observable(u, v) & (rng.random(count) <= self.region.ring_factor(distance))
            return u[keep], v[keep]

        return _until(n, propose)


def _until(n: int, propose: Callable[[int], Pair]) -> Pair:
    """Collect `n` accepted proposals."""
    x, y = np.empty(0), np.empty(0)
    for attempt in range(200):
        if len(x) >= n:
            return x[:n], y[:n]
        more = propose((n - len(x) + 8) * 2 ** min(attempt, 8) * 5 // 4)
        x, y = np.append(x, more[0]), np.append(y, more[1])
    raise ArithmeticError("almost no simulated event lands where the background is positive")


class Varying(Uniform):
    """A density proportional to a function of the coordinates.

    Where it is zero nothing can be observed, so a source is cut off there as at the edge.
    """

    def __init__(self, region: Region, function: Callable[..., Any], description: str) -> None:
        from scipy import ndimage

        super().__init__(region)
        self.function, self.description, self.total = function, description, 1.0
        centres = (np.arange(_CELLS) + 0.5) / _CELLS
        values = self._on_square(centres**2, centres)
        self.total = region.area * self._mean(rough=2 * centres @ values.mean(axis=1) / _CELLS)
        if self.total == 0:
            raise ValueError("the background is zero all over the region")
        values = values / self.total
        self.has_gaps = bool((values == 0).any())
        self.ceiling = 1.05 * ndimage.maximum_filter(values, 3, mode="wrap").ravel()
        self.cumulative = np.cumsum(self.ceiling * np.repeat(centres, _CELLS))

    def _mean(self, rough: float) -> float:
        """The function's mean over the region. An error here shifts every point of the field."""
        estimates = []
        for order in (128, 192):
            nodes, weights = special.roots_legendre(order)
            u = (nodes + 1) / 2  # its square makes a disc's integrand smooth at the centre
            estimates.append(float((weights * u) @ self._on_square(u**2, u) @ weights / 2))
        if np.ptp(estimates) < 1e-8 * rough and np.isclose(estimates[1], rough, 1e-4, 0):
            return estimates[1]
        # With steps or spikes, a Fibonacci lattice does far better than a product rule.
        count, stride = 1_346_269, 832_040
        k = np.arange(count)
        points = self.region.from_unit((k + 0.5) / count, (k * stride % count + 0.5) / count)
        return float(self.density(*points).mean())

    def _on_square(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        x, y = self.region.from_unit(np.repeat(u, len(v)), np.tile(v, len(u)))
        return self.density(x, y).reshape(len(u), len(v))

    def density(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        values = self.function(x.copy(), y.copy())
        if values.shape not in ((), x.shape):
            raise ValueError("the background function must return one value for each point")
        if not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError("the background must be finite and non-negative all over the region")
        return np.broadcast_to(values, x.shape) / self.total

    def draw(self, n: int, rng: np.random.Generator) -> Pair:
        def propose(count: int) -> Pair:
            cell = np.searchsorted(
                self.cumulative, rng.random(count) * self.cumulative[-1], "right"
            )
            ring, sector = np.divmod(cell, _CELLS)
            u = (ring**2 + (2 * ring + 1) * rng.random(count)) / _CELLS**2
            x, y = self.region.from_unit(u, (sector + rng.random(count)) / _CELLS)
            chance = self.density(x, y) / self.ceiling[cell]
            if np.maximum(chance - 1, 0).sum() > 2 + 1e-3 * count:
                raise ArithmeticError(
                    f"the background has features finer than 1/{_CELLS} of the region, which "
                    "cannot be simulated; smooth it, or search a smaller region"
                )
            keep = rng.random(count) < chance
            return x[keep], y[keep]

        return _until(n, propose)

    def source_mass(self, x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
        share = np.ones(len(x))
        if self.has_gaps:
            near = np.flatnonzero(self._open_share(x, y, width, 128) < 1)
            share[near] = self._open_share(x[near], y[near], width, 8192)
        return share * super().source_mass(x, y, width)

    def _open_share(self, x: np.ndarray, y: np.ndarray, width: float, count: int) -> np.ndarray:
        """The share of each source's mass in the region that misses the gaps, on a spiral."""
        # The points follow a Gaussian that is a little wider, so that they reach its outskirts.
        level = (np.arange(count) + 0.5) / count
        distance = width * np.sqrt(-3 * np.log(level))
        weights = np.sqrt(level) * self.region.ring_factor(distance)
        share, chunk = np.empty(len(x)), 2**19 // count
        for at in range(0, len(x), chunk):
            rows = slice(at, at + chunk)
            u, v = self.region.move(
                x[rows, None], y[rows, None], distance, _GOLDEN_ANGLE * np.arange(count)
            )
            inside = self.region.contains(u, v)
            lost = (inside & ~self.observable(u, v)) @ weights
            share[rows] = 1 - lost / np.maximum(inside @ weights, 1e-300)
        return share


class _Map:
    """A piecewise-constant function, zero outside its edges."""

    def __init__(self, bins: inputs.Bins, wraps: bool) -> None:
        if np.isnan(bins.values).any():
            raise ValueError(
                f"the background map is NaN or masked in {np.isnan(bins.values).sum()} pixels; "
                "fill them, with 0 where nothing can be observed"
            )
        self.edges, self.values, self.wraps = bins.edges, bins.values, wraps

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.wraps:
            x = (x - self.edges[0][0]) % 360 + self.edges[0][0]
        inside, index = np.ones(len(x), bool), []
        for at, edges in zip((x, y), self.edges):
            inside &= (at >= edges[0]) & (at <= edges[-1])
            index.append(np.searchsorted(edges[1:-1], at, "right"))
        return np.where(inside, self.values[index[0], index[1]], 0.0)


def background_on(region: Region, background: Any) -> Uniform:
    """Read a user's `background` argument."""
    if background is None or (isinstance(background, str) and background == "uniform"):
        return Uniform(region)
    wraps = math.isfinite(region.sphere)
    if inputs.is_histogram(background):
        bins = inputs.from_histogram(background, "the background", 2)
        x, y = bins.edges
        areas = np.outer(np.diff(x), np.diff(np.sin(np.radians(y)) if wraps else y))
        return Varying(
            region, _Map(replace(bins, values=bins.values / areas), wraps), "a given map"
        )
    if callable(background):
        return Varying(region, inputs.shape_function(background, "background"), "a given function")
    if isinstance(background, tuple | list) and len(background) == 3:
        values, x_edges, y_edges = background
        x_edges = inputs.finite(x_edges, "the edges of the background map", region.unit)
        if wraps and np.ptp(x_edges) <= 360 and len(set(np.sign(np.diff(x_edges)))) > 1:
            x_edges = np.unwrap(x_edges, period=360)  # they cross longitude 0
        bins = inputs.as_bins(values, (x_edges, y_edges), "the background map", region.unit)
        return Varying(region, _Map(bins, wraps), "a given map")
    raise ValueError(
        "background must be None, a function of (x, y), a map (values, x_edges, y_edges) or a "
        "histogram"
    )
