"""The density of background events over a region: uniform, a function, or a map."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from tohm import inputs
from tohm.geometry.regions import Pair, Region
from tohm.models.mixture.backgrounds import Template
from tohm.models.mixture.source.profile import GAUSSIAN, Gaussian

_CELLS = 512  # along each side of the unit square that is mapped onto the region

#: The coordinates of a quadrature's nodes, and their probabilities under a background.
Nodes: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]


class Uniform:
    """The same density everywhere in the region."""

    description = "uniform"
    has_gaps = False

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

    def source_mass(
        self, profile: Gaussian, x: np.ndarray, y: np.ndarray, width: float
    ) -> np.ndarray:
        """The integral of each source over the part of the region where events can occur."""
        return profile.mass(self.region, x, y, width)

    def source_nodes(self, profile: Gaussian, x: Any, y: Any, width: float, count: int) -> Nodes:
        """A quadrature of the events of each source, whose coordinates are numbers or columns."""
        u, v, area, shape = profile.spiral(self.region, x, y, width, count)
        weights = area * shape * self.observable(u, v)
        return u, v, weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)

    def rule(self, order: int) -> Nodes:
        """A quadrature for smooth functions: Gauss's, of `order` by twice as many nodes."""
        (r, across), (v, along) = _gauss(order), _gauss(2 * order)
        power = self.region.power
        x, y = self.region.from_unit(np.repeat(r**power, len(v)), np.tile(v, len(r)))
        area = self.region.area * np.outer(across * power * r ** (power - 1), along).ravel()
        return x, y, area * self.density(x, y)

    def cell_of(self, x: np.ndarray, y: np.ndarray, rings: int) -> np.ndarray:
        """The cell of each point, when the unit square is cut into `rings` by twice as many."""
        u, v = self.region.to_unit(x, y)
        return _cell(np.maximum(u, 0) ** (1 / self.region.power), v, rings)

    def cells(self, rings: int) -> Nodes:
        """A quadrature of each of those cells: a row of four nodes for each."""
        r, v = (_gauss(2)[0] + np.arange(k)[:, None] for k in (rings, 2 * rings))
        r, v = np.broadcast_arrays(r[:, None, :, None] / rings, v[:, None] / (2 * rings))
        weights = r.reshape(-1, 4) ** (self.region.power - 1)
        x, y = self.region.from_unit(r.reshape(-1, 4) ** self.region.power, v.reshape(-1, 4))
        return x, y, weights / weights.sum()

    def draw_source(
        self,
        x: float,
        y: float,
        width: float,
        n: int,
        rng: np.random.Generator,
        profile: Gaussian = GAUSSIAN,
    ) -> Pair:
        """Simulate `n` events of a source."""

        def propose(count: int) -> Pair:
            distance = profile.distances(width, self.region.diameter, count, rng)
            u, v = self.region.move(x, y, distance, rng.uniform(0, 2 * math.pi, count))
            keep = self.observable(u, v) & (rng.random(count) <= self.region.ring_factor(distance))
            return u[keep], v[keep]

        return collect(n, propose)


@cache
def _gauss(order: int) -> Pair:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def _cell(r: np.ndarray, v: np.ndarray, rings: int) -> np.ndarray:
    ring = np.clip((r * rings).astype(np.intp), 0, rings - 1)
    return ring * 2 * rings + np.clip((v * 2 * rings).astype(np.intp), 0, 2 * rings - 1)


def _fibonacci(count: int, stride: int) -> Pair:
    """A lattice on the unit square. With steps or spikes it does far better than a product rule."""
    k = np.arange(count)
    return (k + 0.5) / count, (k * stride % count + 0.5) / count


def collect(n: int, propose: Callable[[int], Pair]) -> Pair:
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
        return float(self.density(*self.region.from_unit(*_fibonacci(1_346_269, 832_040))).mean())

    def rule(self, order: int) -> Nodes:
        x, y, weights = super().rule(order)
        if self.has_gaps or abs(weights.sum() - 1) > 1e-7:  # the function is not smooth
            x, y, weights = (part.ravel() for part in self.cells(order))
        return x[weights > 0], y[weights > 0], weights[weights > 0]

    def cells(self, rings: int) -> Nodes:
        """The four nodes have the mass, mean and covariance of a fine lattice in their cell."""
        (r, v), power = _fibonacci(317_811, 196_418), self.region.power
        cell = _cell(r, v, rings)
        weights = self.density(*self.region.from_unit(r**power, v)) * r ** (power - 1)
        mass = np.bincount(cell, weights, 2 * rings**2)
        mr, mv, rr, rv, vv = (
            (np.bincount(cell, weights * part, len(mass)) / np.maximum(mass, 1e-300))[:, None]
            for part in (r, v, r * r, r * v, v * v)
        )
        first = np.sqrt(np.maximum(rr - mr**2, 1e-14))
        shear = (rv - mr * mv) / first
        second = np.sqrt(np.maximum(vv - mv**2 - shear**2, 0))
        a, b = np.array([[1, 1, -1, -1], [1, -1, 1, -1]])
        r, v = np.clip(mr + a * first, 0, 1), np.clip(mv + a * shear + b * second, 0, 1)
        return *self.region.from_unit(r**power, v), np.outer(mass / mass.sum(), np.full(4, 0.25))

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

        return collect(n, propose)

    def source_mass(
        self, profile: Gaussian, x: np.ndarray, y: np.ndarray, width: float
    ) -> np.ndarray:
        share = np.ones(len(x))
        if self.has_gaps:
            near = np.flatnonzero(self._open_share(profile, x, y, width, 128) < 1)
            share[near] = self._open_share(profile, x[near], y[near], width, 8192)
        return share * super().source_mass(profile, x, y, width)

    def _open_share(
        self, profile: Gaussian, x: np.ndarray, y: np.ndarray, width: float, count: int
    ) -> np.ndarray:
        """The share of each source's mass in the region that misses the gaps, on a spiral."""
        share, chunk = np.empty(len(x)), 2**19 // count
        for at in range(0, len(x), chunk):
            rows = slice(at, at + chunk)
            u, v, area, shape = profile.spiral(
                self.region, x[rows, None], y[rows, None], width, count
            )
            inside, weights = self.region.contains(u, v), area * shape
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


def background_on(region: Region, background: Any, axes: tuple[str, str]) -> Uniform:
    """Read a user's `background` argument, for events whose coordinates are named `axes`."""
    if background is None or (isinstance(background, str) and background == "uniform"):
        return Uniform(region)
    if isinstance(background, Template):
        raise ValueError("a Template is for a spectrum in bins; the errors of a map are not fitted")
    wraps = math.isfinite(region.sphere)
    if inputs.is_histogram(background):
        bins = inputs.from_histogram(background, "the background", 2)
        if inputs.is_transposed(background, axes, wraps):
            bins = replace(bins, values=bins.values.T, edges=bins.edges[::-1])
        x, y = bins.edges
        areas = np.outer(np.diff(x), np.diff(np.sin(np.radians(y)) if wraps else y))
        return Varying(
            region,
            _Map(replace(bins, values=bins.values / areas), wraps),
            "a given map, taken as exact",
        )
    if callable(background):
        return Varying(region, inputs.shape_function(background, "background"), "a given function")
    if isinstance(background, tuple | list) and len(background) == 3:
        values, x_edges, y_edges = background
        x_edges = inputs.finite(x_edges, "the edges of the background map", region.unit)
        if wraps and np.ptp(x_edges) <= 360 and len(set(np.sign(np.diff(x_edges)))) > 1:
            x_edges = np.unwrap(x_edges, period=360)  # they cross longitude 0
        bins = inputs.as_bins(values, (x_edges, y_edges), "the background map", region.unit)
        return Varying(region, _Map(bins, wraps), "a given map, taken as exact")
    raise ValueError(
        "background must be None, a function of (x, y), a map (values, x_edges, y_edges), a "
        "histogram or a LogPolynomial"
    )
