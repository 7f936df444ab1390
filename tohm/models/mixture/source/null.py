"""A density of events: a known shape times exp of a polynomial, plus some sources."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tohm.geometry.regions import Pair
from tohm.models.mixture.backgrounds import polynomial_words
from tohm.models.mixture.source.background import Uniform, Varying
from tohm.models.mixture.source.profile import Gaussian


class Surface:
    """The polynomials up to a degree, orthonormal under a known shape; the first is 1.

    A `degree` of None leaves only that constant. `order` is that of the quadrature.
    """

    def __init__(self, known: Uniform, degree: int | None = None, order: int = 0) -> None:
        self.known, self.degree, self.order, top = known, degree, order, degree or 0
        self.powers = np.array([(d - j, j) for d in range(top + 1) for j in range(d + 1)])
        #: Each polynomial's coefficients, and their values and weights at the quadrature's nodes.
        self.basis, self.nodes, self.weights = np.eye(len(self.powers)), np.ones((1, 1)), np.ones(1)
        if top:
            x, y, weights = known.rule(order)
            self.weights, monomials = weights / weights.sum(), self.terms(x, y)
            triangle = np.linalg.qr((monomials * np.sqrt(self.weights)).T, mode="r")
            self.basis = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]).T
            self.nodes = self.basis @ monomials

    @property
    def description(self) -> str:
        """The background in words."""
        known = self.known.description
        return known if self.degree is None else polynomial_words(self.degree, known)

    def terms(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The polynomials at some points, a row for each."""
        return self.basis @ self.monomials(x, y)

    def monomials(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The products of powers of the scaled coordinates, a row for each."""
        rows = np.ones((len(self.powers), len(x)))
        if self.degree:
            u, v = self.known.region.scaled(x, y)
            for d in range(1, self.degree + 1):
                first = d * (d + 1) // 2
                np.multiply(rows[first - d : first], u, out=rows[first : first + d])
                np.multiply(rows[first - 1], v, out=rows[first + d])
        return rows

    def factor(self, beta: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The exponential of the polynomial with the coefficients `beta`."""
        top, total = self.degree or 0, np.zeros(len(x))
        table = np.zeros((top + 1, top + 1))
        table[tuple(self.powers.T)] = beta @ self.basis
        u, v = self.known.region.scaled(x, y) if top else (x, y)
        for i in range(top, -1, -1):  # Horner's rule in u, of Horner's rule in v
            inner = np.full(len(x), table[i, top - i])
            for coefficient in table[i, : top - i][::-1]:
                inner *= v
                inner += coefficient
            total *= u
            total += inner
        return np.exp(np.minimum(total, 300))


@dataclass(frozen=True)
class Source:
    """One source: its `share` of all events, and its density at a profile of 1.

    `widths` bounds its width, which is held if they are equal.
    """

    x: float
    y: float
    width: float
    widths: tuple[float, float]
    share: float
    height: float = 0.0


@dataclass(frozen=True, eq=False)
class Density:
    """``known * exp(beta . polynomials) + sources``, which integrates to 1 once it is fitted."""

    surface: Surface
    profile: Gaussian
    beta: np.ndarray
    sources: tuple[Source, ...] = ()

    @property
    def known(self) -> Uniform:
        """The known shape, and where events can occur."""
        return self.surface.known

    @property
    def fixed(self) -> bool:
        """Whether it has nothing to fit."""
        return len(self.beta) == 1 and not self.sources

    def background(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The density without the sources, at points of the region."""
        return self.known.density(x, y) * self.surface.factor(self.beta, x, y)

    def distance(self, source: Source, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The distance of some points from a source."""
        region = self.known.region
        centre = region.embed(np.array([source.x]), np.array([source.y]))
        return region.apart(region.embed(x, y), centre)

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The density at points where events can occur."""
        if self.fixed:
            return self.known.density(x, y)
        total = self.background(x, y)
        for source in self.sources:
            total += source.height * self.profile(self.distance(source, x, y) / source.width)
        return total

    @cached_property
    def _sampler(self) -> Uniform:
        return (
            Varying(self.known.region, self.background, "") if self.surface.degree else self.known
        )

    def draw(self, n: int, rng: np.random.Generator) -> Pair:
        """Simulate `n` events."""
        if not self.sources:
            return self._sampler.draw(n, rng)
        shares = np.array([source.share for source in self.sources])
        *counts, rest = rng.multinomial(n, np.append(shares / max(shares.sum(), 1), 0))
        parts = [self._sampler.draw(rest, rng)]
        for source, count in zip(self.sources, counts):
            at = source.x, source.y, source.width
            parts.append(self.known.draw_source(*at, count, rng, self.profile))
        return np.concatenate([x for x, _ in parts]), np.concatenate([y for _, y in parts])
