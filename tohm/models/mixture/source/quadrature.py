"""Quadratures over a region, and its division into cells.

`Region.from_unit` maps the unit square (u, v) onto a region, and preserves area. On a disc, u is
the squared distance from the centre, in which a smooth function is not smooth. So the rules here
are in (r, v), with

    u = r**power,    du = power r**(power - 1) dr,

where `Region.power` is 2 for a disc and 1 for a box.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from tohm.geometry.regions import Pair, Region
from tohm.models.mixture.source.floats import TINY

#: Takes the two coordinates of some points, and gives a value at each.
MapFunction: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: A cell's quadrature has two nodes along each side.
NODES_PER_CELL = 4
#: Two orders of Gauss's rule. If they agree to this share, a function is smooth enough for them.
_GAUSS_ORDERS = (128, 192)
_GAUSS_AGREEMENT = 1e-8
#: They must also agree to this share with a finer, cruder rule, which sees spikes that both miss.
_ROUGH_AGREEMENT = 1e-4
#: The least variance of r in a cell, so that one with no mass can still be divided by its root.
_LEAST_VARIANCE = 1e-14


class Nodes(NamedTuple):
    """The points of a quadrature, and their probabilities under some density."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    def positive(self) -> "Nodes":
        """The nodes that have any weight, as flat arrays."""
        kept = self.weights > 0
        return Nodes(self.x[kept], self.y[kept], self.weights[kept])


class _FibonacciLattice(NamedTuple):
    """Points on the unit square, from two successive Fibonacci numbers.

    With steps or spikes in the integrand, it does far better than a product rule.
    """

    size: int
    stride: int

    def points(self) -> Pair:
        k = np.arange(self.size)
        return (k + 0.5) / self.size, (k * self.stride % self.size + 0.5) / self.size


#: The lattice for a function's mean is the finer one, as its error shifts the whole field.
_MEAN_LATTICE = _FibonacciLattice(size=1_346_269, stride=832_040)
_CELL_LATTICE = _FibonacciLattice(size=317_811, stride=196_418)


@cache
def _gauss_rule(order: int) -> Pair:
    """The nodes and weights of the Gauss-Legendre rule on the unit interval."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def product_rule(region: Region, density: MapFunction, order: int) -> Nodes:
    """Gauss's rule for a smooth density, with `order` nodes in r and twice as many in v."""
    r, r_weights = _gauss_rule(order)
    v, v_weights = _gauss_rule(2 * order)
    power = region.power
    x, y = region.from_unit(np.repeat(r**power, len(v)), np.tile(v, len(r)))
    u_weights = r_weights * power * r ** (power - 1)
    area = region.area * np.outer(u_weights, v_weights).ravel()
    return Nodes(x, y, area * density(x, y))


def on_unit_square(
    region: Region, function: MapFunction, u: np.ndarray, v: np.ndarray
) -> np.ndarray:
    """A function's values with a row for each u and a column for each v."""
    x, y = region.from_unit(np.repeat(u, len(v)), np.tile(v, len(u)))
    return function(x, y).reshape(len(u), len(v))


def mean_over(region: Region, function: MapFunction, rough_mean: float) -> float:
    """A function's mean over the region: by Gauss's rule if it is smooth, or else on a lattice."""
    estimates = []
    for order in _GAUSS_ORDERS:
        nodes, weights = special.roots_legendre(order)
        r = (nodes + 1) / 2
        values = on_unit_square(region, function, r**2, r)
        estimates.append(float((weights * r) @ values @ weights / 2))
    orders_agree = np.ptp(estimates) < _GAUSS_AGREEMENT * rough_mean
    if orders_agree and np.isclose(estimates[-1], rough_mean, rtol=_ROUGH_AGREEMENT, atol=0):
        return estimates[-1]
    x, y = region.from_unit(*_MEAN_LATTICE.points())
    return float(function(x, y).mean())


@dataclass(frozen=True)
class RegionCells:
    """A region cut into `rings` equal steps of r, and each of those into twice as many of v.

    The cells are numbered ring by ring. A quadrature of them has a row of nodes for each.
    """

    region: Region
    rings: int

    @property
    def sectors(self) -> int:
        """The number of cells in a ring."""
        return 2 * self.rings

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.rings * self.sectors

    def _cell_at(self, r: np.ndarray, v: np.ndarray) -> np.ndarray:
        ring = np.clip((r * self.rings).astype(np.intp), 0, self.rings - 1)
        sector = np.clip((v * self.sectors).astype(np.intp), 0, self.sectors - 1)
        return ring * self.sectors + sector

    def cell_of(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The cell in which each point lies."""
        u, v = self.region.to_unit(x, y)
        return self._cell_at(np.maximum(u, 0) ** (1 / self.region.power), v)

    def uniform_nodes(self) -> Nodes:
        """Gauss's rule in each cell, for the uniform density."""
        offsets, _ = _gauss_rule(2)
        r = (offsets + np.arange(self.rings)[:, None]) / self.rings
        v = (offsets + np.arange(self.sectors)[:, None]) / self.sectors
        # The four axes are the ring, the sector, the node in r and the node in v.
        r, v = np.broadcast_arrays(r[:, None, :, None], v[None, :, None, :])
        r = r.reshape(self.size, NODES_PER_CELL)
        v = v.reshape(self.size, NODES_PER_CELL)
        x, y = self.region.from_unit(r**self.region.power, v)
        weights = r ** (self.region.power - 1)
        return Nodes(x, y, weights / weights.sum())

    def matched_nodes(self, density: MapFunction) -> Nodes:
        """Nodes that have the mass, mean and covariance of a density in each cell.

        Those moments come from a fine lattice, so the density may have steps and gaps.
        """
        power = self.region.power
        r, v = _CELL_LATTICE.points()
        cell = self._cell_at(r, v)
        weights = density(*self.region.from_unit(r**power, v)) * r ** (power - 1)
        mass = np.bincount(cell, weights, minlength=self.size)

        def cell_mean(values: np.ndarray) -> np.ndarray:
            total = np.bincount(cell, weights * values, minlength=self.size)
            return (total / np.maximum(mass, TINY))[:, None]

        mean_r = cell_mean(r)
        mean_v = cell_mean(v)
        # The covariance of (r, v) has the Cholesky factor [[std_r, 0], [shear, residual_std_v]].
        std_r = np.sqrt(np.maximum(cell_mean(r * r) - mean_r**2, _LEAST_VARIANCE))
        shear = (cell_mean(r * v) - mean_r * mean_v) / std_r
        residual_std_v = np.sqrt(np.maximum(cell_mean(v * v) - mean_v**2 - shear**2, 0))

        # The corners of this square have the mean 0 and the covariance I, which that factor maps.
        first = np.array([1, 1, -1, -1])
        second = np.array([1, -1, 1, -1])
        node_r = np.clip(mean_r + first * std_r, 0, 1)
        node_v = np.clip(mean_v + first * shear + second * residual_std_v, 0, 1)
        x, y = self.region.from_unit(node_r**power, node_v)
        equal_shares = np.full(NODES_PER_CELL, 1 / NODES_PER_CELL)
        return Nodes(x, y, np.outer(mass / mass.sum(), equal_shares))
