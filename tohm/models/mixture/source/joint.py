"""A background and some sources as one function of parameters, with the sources' places free.

The parameters phi are `beta`, and then for each source h its log share l_h and its moves m_h:

    p(x; phi) = known(x) exp(beta . terms(x)) + sum_h exp(l_h) g(x; m_h).

`known` is the background's known shape, and `terms` are the polynomials of `surface.py`, of which
the first is 1. g is a source's density after its moves, which `moves.py` defines.

Nothing makes p integrate to 1. It is the rate of a Poisson process divided by the number of events
n, and a fit finds that its integral is 1. That spares a constraint, and the integral is simple,
since each g is normalised:

    P(phi) = sum_q weight_q exp(beta . terms_q) + sum_h exp(l_h),

where q runs over the nodes of the surface's quadrature, whose weights include `known`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tohm.models.mixture.held import ParameterLayout
from tohm.models.mixture.source.floats import TINY, capped_exp
from tohm.models.mixture.source.moves import FreeSource
from tohm.models.mixture.source.null import Density

#: The fewest events of a source. It stands for none, and keeps the log of the share finite.
_FEWEST_EVENTS = 1e-6
#: The largest log share. A fitted share is at most 1, so this only stops a wild trial step.
_MAX_LOG_SHARE = 1.0


class JointDensity:
    """The function p for `n` events, with parameters that are counted from the density `start`.

    With `pin_last`, the last source stays where it is, and only its share is a parameter.
    """

    def __init__(self, start: Density, n: int, *, pin_last: bool = False) -> None:
        self.start = start
        self.surface = start.surface
        self.n = n
        last = len(start.sources) - 1
        self.sources = [
            FreeSource(start, source, pinned=pin_last and number == last)
            for number, source in enumerate(start.sources)
        ]
        sizes = [1 + source.n_moves for source in self.sources]
        self.layout = ParameterLayout(self.surface.size, sizes)
        #: Where each source's log share lies among the parameters. Its moves follow it.
        self.log_shares = [part.start for part in self.layout.effects]

    def starting_point(self) -> np.ndarray:
        """The parameters at which p is `start`."""
        phi = np.zeros(self.layout.size)
        phi[self.layout.background] = self.start.beta
        for index, source in zip(self.log_shares, self.start.sources):
            phi[index] = math.log(max(source.share, _FEWEST_EVENTS / self.n))
        return phi

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds of the parameters."""
        low = np.full(self.layout.size, -np.inf)
        high = np.full(self.layout.size, np.inf)
        for part, source in zip(self.layout.effects, self.sources):
            low[part] = [math.log(_FEWEST_EVENTS / self.n), *source.low]
            high[part] = [_MAX_LOG_SHARE, *source.high]
        return low, high

    def node_counts(self, phi: np.ndarray) -> np.ndarray:
        """The background events that are expected at each node of the quadrature."""
        return self.n * self.surface.node_shares(phi[self.layout.background])

    def density(self, phi: np.ndarray) -> Density:
        """p / P, the normalised density that the parameters stand for."""
        beta = phi[self.layout.background].copy()
        shares = [math.exp(phi[index]) for index in self.log_shares]
        integral = self.surface.node_shares(beta).sum() + sum(shares)
        beta[0] -= math.log(integral)  # the first term is 1, so this divides the background by P
        sources = [
            source.moved(moves=phi[part][1:], share=share / integral)
            for source, part, share in zip(self.sources, self.layout.effects, shares)
        ]
        return replace(self.start, beta=beta, sources=tuple(sources))


class Expansion(NamedTuple):
    """p at some points, with its derivatives in the parameters."""

    density: np.ndarray
    #: The gradient of log p: a row for each parameter, and a column for each point.
    scores: np.ndarray
    #: The sum over the points of the Hessian of p, divided by p.
    relative_hessian: np.ndarray


class JointAtPoints:
    """A `JointDensity` at fixed points, which a fit evaluates many times.

    A point is *near* if some source could light it. At the others log p is linear in `beta`, and
    does not depend on the sources. Each source is evaluated only at the points that it does light.
    """

    def __init__(self, joint: JointDensity, x: np.ndarray, y: np.ndarray) -> None:
        self.joint = joint
        self.terms = joint.surface.terms(x, y)
        self.known = joint.start.known.density(x, y)
        self.xyz = joint.start.region.embed(x, y)

        distances = [source.distances(self.xyz) for source in joint.sources]
        is_near = np.zeros(len(x), bool)
        for source, distance in zip(joint.sources, distances):
            is_near |= distance < source.furthest_reach
        self.near = np.flatnonzero(is_near)
        self._near_distances = [distance[self.near] for distance in distances]
        self.near_terms = self.terms[:, self.near]
        self.near_known = self.known[self.near]
        self.near_xyz = self.xyz[:, self.near]

    def expand_near(self, phi: np.ndarray) -> Expansion:
        """p and its derivatives at the near points."""
        layout = self.joint.layout
        background = self.near_known * capped_exp(phi[layout.background] @ self.near_terms)
        shares = [math.exp(phi[index]) for index in self.joint.log_shares]
        lit_points = []
        sources = []
        density = background + TINY
        for number, source in enumerate(self.joint.sources):
            moves = phi[layout.effects[number]][1:]
            lit = np.flatnonzero(self._near_distances[number] < source.reach_after(moves))
            expansion = source.expand(moves, self.near_xyz.take(lit, axis=1))
            density[lit] += shares[number] * expansion.value
            lit_points.append(lit)
            sources.append(expansion)

        # Each parameter is in just one term of p, so the Hessian of p has a block for each term.
        scores = np.zeros((layout.size, len(density)))
        relative_hessian = np.zeros((layout.size, layout.size))
        background_scores = self.near_terms * (background / density)
        scores[layout.background] = background_scores
        relative_hessian[layout.background, layout.background] = (
            background_scores @ self.near_terms.T
        )
        for part, share, lit, expansion in zip(layout.effects, shares, lit_points, sources):
            weight = share / density[lit]
            source_scores = expansion.value_and_gradient() * weight
            for row, values in zip(scores[part], source_scores):
                row[lit] = values
            # A derivative in the log share leaves exp(l) g, and each derivative of it, unchanged.
            summed_scores = source_scores.sum(axis=1)
            block = relative_hessian[part, part]
            block[0, :] = summed_scores
            block[:, 0] = summed_scores
            block[1:, 1:] = expansion.summed_hessian(weight)
        return Expansion(density, scores, relative_hessian)

    def density_and_scores(self, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """p at all the points, and the gradient of its log with a row for each parameter."""
        layout = self.joint.layout
        density = self.known * capped_exp(phi[layout.background] @ self.terms)
        if not self.joint.sources:
            return density, self.terms
        scores = np.zeros((layout.size, len(density)))
        scores[layout.background] = self.terms
        near = self.expand_near(phi)
        density[self.near] = near.density
        scores[:, self.near] = near.scores
        return density, scores
