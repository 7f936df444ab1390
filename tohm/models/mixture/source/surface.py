"""The polynomial whose exponential multiplies the known shape of a background.

The background's density is

    known(x) exp(beta . terms(x)).

The `terms` are the polynomials in the region's scaled coordinates (u, v), made orthonormal under
the known shape; the first is 1. The information of `beta` is then close to n times the identity, at
any degree. A user sees the coefficients of the plain monomials u**i v**j.
"""

import numpy as np

from tohm.models.mixture.backgrounds import polynomial_words
from tohm.models.mixture.source.background import KnownBackground
from tohm.models.mixture.source.floats import capped_exp


class Surface:
    """The polynomials up to a degree, with a quadrature of the known shape of some `order`.

    A `degree` of None says that no polynomial was asked for. Like 0, it leaves only the constant,
    for which one node is an exact quadrature. `chosen` says that the data chose the degree.
    """

    def __init__(
        self,
        known: KnownBackground,
        degree: int | None = None,
        order: int = 0,
        *,
        chosen: bool = False,
    ) -> None:
        self.known = known
        self.degree = degree
        self.order = order
        self.chosen = chosen
        totals = range((degree or 0) + 1)
        #: The powers (i, j) of each monomial, by rising total degree.
        self.powers = np.array([(total - j, j) for total in totals for j in range(total + 1)])
        #: A row for each term, with its coefficients on the monomials.
        self.basis = np.eye(len(self.powers))
        #: A row for each term, with its values at the nodes; and the nodes' probabilities.
        self.node_terms = np.ones((1, 1))
        self.node_weights = np.ones(1)
        if degree:
            self._orthonormalise()

    def _orthonormalise(self) -> None:
        """Gram and Schmidt's process, as a QR factorisation of the weighted monomials."""
        nodes = self.known.rule(self.order)
        self.node_weights = nodes.weights / nodes.weights.sum()
        monomials = self._monomials(nodes.x, nodes.y)
        triangle = np.linalg.qr((monomials * np.sqrt(self.node_weights)).T, mode="r")
        # A positive diagonal makes the first term 1 and not -1.
        triangle *= np.sign(np.diag(triangle))[:, None]
        self.basis = np.linalg.inv(triangle).T
        self.node_terms = self.basis @ monomials

    @property
    def size(self) -> int:
        """The number of terms, the constant included."""
        return len(self.powers)

    @property
    def description(self) -> str:
        """The background in words."""
        if self.degree is None:
            return self.known.description
        return polynomial_words(self.degree, self.known.description, chosen=self.chosen)

    def _monomials(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The monomials at some points, a row for each of the `powers`."""
        rows = np.ones((self.size, len(x)))
        if not self.degree:
            return rows
        u, v = self.known.region.scaled(x, y)
        for total in range(1, self.degree + 1):
            # Those of this degree are u times each of the degree before, and v times the last one.
            first = total * (total + 1) // 2
            previous = rows[first - total : first]
            np.multiply(previous, u, out=rows[first : first + total])
            np.multiply(previous[-1], v, out=rows[first + total])
        return rows

    def terms(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The terms at some points, a row for each term."""
        return self.basis @ self._monomials(x, y)

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        """The coefficient of each monomial in the polynomial ``beta . terms``."""
        return beta @ self.basis

    def factor(self, beta: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """``exp(beta . terms)`` at some points, without the memory for a row of each term."""
        coefficients = self.coefficients(beta)
        if not self.degree:
            return capped_exp(np.full(len(x), coefficients[0]))
        by_powers = np.zeros((self.degree + 1, self.degree + 1))
        by_powers[self.powers[:, 0], self.powers[:, 1]] = coefficients

        # Horner's rule in u, whose coefficients come from Horner's rule in v.
        u, v = self.known.region.scaled(x, y)
        polynomial = np.zeros(len(x))
        for i in reversed(range(self.degree + 1)):
            highest = self.degree - i
            in_v = np.full(len(x), by_powers[i, highest])
            for j in reversed(range(highest)):
                in_v *= v
                in_v += by_powers[i, j]
            polynomial *= u
            polynomial += in_v
        return capped_exp(polynomial)

    def node_shares(self, beta: np.ndarray) -> np.ndarray:
        """The background's mass at each node. Their sum is its integral."""
        return self.node_weights * capped_exp(beta @ self.node_terms)
