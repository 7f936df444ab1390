"""Gauss-Legendre rules that adapt to a background."""

from collections.abc import Callable

import numpy as np
from scipy import special

_TOLERANCE = 1e-9
_MOST_PIECES = 5000


def mesh(low: float, high: float, count: int) -> np.ndarray:
    """Points across a support, denser at the low end if it spans more than a decade."""
    points = np.linspace(low, high, count + 1)
    return np.union1d(points, np.geomspace(low, high, count + 1)) if 0 < 10 * low < high else points


class Rule:
    """Nodes and weights of one order, a row for each piece between the edges `pieces`."""

    def __init__(self, pieces: np.ndarray, order: int) -> None:
        nodes, weights = special.roots_legendre(order)
        half = np.diff(pieces)[:, None] / 2
        self.pieces, self.weights = pieces, half * weights
        self.nodes = (pieces[:-1, None] + half * (1 + nodes)).ravel()

    def masses(self, values: np.ndarray) -> np.ndarray:
        """Integrate rows of values at the nodes over each piece."""
        return np.einsum("bkq,kq->bk", values.reshape(-1, *self.weights.shape), self.weights)


def adapted_rule(
    function: Callable[[np.ndarray], np.ndarray], edges: np.ndarray, pieces: np.ndarray, least: int
) -> Rule:
    """The cheapest rule that gives the integral between each pair of `edges`.

    It starts from `pieces`, which include the edges, and halves those that need it.
    """

    def integrals(order: int) -> np.ndarray:
        rule = Rule(pieces, order)
        return rule.masses(function(rule.nodes))[0]

    for _ in range(200):
        exact = integrals(96)
        if not np.isfinite(exact).all() or len(pieces) > _MOST_PIECES + len(edges):
            break
        interval = np.searchsorted(edges, pieces[:-1], "right") - 1
        allowed = _TOLERANCE * np.bincount(interval, exact)[interval] + 1e-300
        for order in (k for k in (1, 2, 3, 4, 6, 8) if k >= least):
            rough = ~(np.abs(integrals(order) - exact) <= allowed)
            if not rough.any():
                return Rule(pieces, order)
        pieces = np.union1d(pieces, (pieces[:-1] + np.diff(pieces) / 2)[rough])
    raise ValueError(
        "the background cannot be integrated: it must be finite all over the support. "
        "Check the function and its starting values"
    )
