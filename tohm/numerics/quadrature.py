"""Composite Gauss-Legendre rules that adapt to a background.

The rule of order q has nodes t_k and weights w_k on [-1, 1]. On a piece [a, b], with h = (b - a)/2,

    the integral of f  ~  h sum_k w_k f(a + h (1 + t_k)),

which is exact for polynomials of degree under 2q. A rule is adapted once, and then used at every
step of every fit, so it pays to look for one with few nodes.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

#: The error allowed in a piece, as a share of the integral between the two edges around it. It is
#: far below the Poisson error of any count.
_TOLERANCE = 1e-9
#: Added to that allowance, so that a function which underflows to zero passes.
_TINY = 1e-300
#: The orders that are tried, cheapest first. A piece for which the last is too low is halved.
_ORDERS = (1, 2, 3, 4, 6, 8)
#: The order whose integrals stand for the exact ones. It need only be far above those.
_REFERENCE_ORDER = 96
#: Where to give up. A singularity at one point needs many halvings but few pieces, and a function
#: that is rough everywhere doubles its pieces each time.
_MAX_HALVINGS = 200
_MAX_ADDED_PIECES = 5000
#: Over a larger ratio of its ends than a decade, evenly spaced points miss a support's low end.
_WIDE_RATIO = 10


def mesh(low: float, high: float, count: int) -> np.ndarray:
    """Points across a support, denser at the low end if it spans more than a decade."""
    points = np.linspace(low, high, count + 1)
    if low > 0 and high > _WIDE_RATIO * low:
        return np.union1d(points, np.geomspace(low, high, count + 1))
    return points


class Rule:
    """A Gauss-Legendre rule of one `order` on each piece between the points `pieces`.

    `weights` has a row for each piece. `nodes` is flat, so that a function can take it whole.
    """

    def __init__(self, pieces: np.ndarray, order: int) -> None:
        standard_nodes, standard_weights = special.roots_legendre(order)
        half_widths = np.diff(pieces)[:, None] / 2
        self.pieces = pieces
        self.weights = half_widths * standard_weights
        self.nodes = (pieces[:-1, None] + half_widths * (1 + standard_nodes)).ravel()

    def masses(self, values: np.ndarray) -> np.ndarray:
        """Integrate over each piece. `values` has a row for each function, at the nodes."""
        n_pieces, order = self.weights.shape
        by_piece = values.reshape(-1, n_pieces, order)
        return np.einsum("fpn,pn->fp", by_piece, self.weights)  # function, piece, node


def adapted_rule(
    function: Callable[[np.ndarray], np.ndarray], edges: np.ndarray, pieces: np.ndarray, least: int
) -> Rule:
    """The cheapest rule of order `least` or more that gives the integral between each two `edges`.

    It starts from `pieces`, which include the edges, and halves those that need it.
    """

    def integrals(rule: Rule) -> np.ndarray:
        return rule.masses(function(rule.nodes))[0]

    orders = [order for order in _ORDERS if order >= least]
    for _ in range(_MAX_HALVINGS):
        exact = integrals(Rule(pieces, _REFERENCE_ORDER))
        if not np.isfinite(exact).all() or len(pieces) > len(edges) + _MAX_ADDED_PIECES:
            break
        bin_of_piece = np.searchsorted(edges, pieces[:-1], "right") - 1
        bin_integrals = np.bincount(bin_of_piece, exact)
        allowed = _TOLERANCE * bin_integrals[bin_of_piece] + _TINY

        for order in orders:
            rule = Rule(pieces, order)
            accurate = np.abs(integrals(rule) - exact) <= allowed
            if accurate.all():
                return rule

        midpoints = pieces[:-1] + np.diff(pieces) / 2
        pieces = np.union1d(pieces, midpoints[~accurate])
    raise ValueError(
        "the background cannot be integrated: it must be finite all over the support. "
        "Check the function and its starting values"
    )
