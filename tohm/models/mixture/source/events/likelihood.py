"""The exact likelihood of events under a background and some sources, and its maximum.

With p(x; phi) and its integral P(phi) as in `joint`, n events at x_i have the log-likelihood

    L(phi) = sum_i log p(x_i; phi) - n P(phi) + n.

Up to a constant, it is that of a Poisson process with the rate n p. The parameters can multiply p
by any k, which adds ``n log k - n (k - 1) P`` to L. That peaks at k P = 1, so P is 1 at the
maximum, and L is there the log-likelihood of a sample of n from a density. With the scores
s_i = grad log p(x_i), its derivatives are

    gradient = sum_i s_i - n grad P,
    Hessian  = sum_i (Hess p(x_i) / p(x_i) - s_i s_i') - n Hess P.

Far from every source, log p is ``log known + beta . terms``. Those events enter only through two
sums, which are taken once; so a step of the fit costs only as much as the near events.
"""

import numpy as np

from tohm.geometry.regions import Pair
from tohm.models.mixture.source.joint import JointAtPoints, JointDensity
from tohm.models.mixture.source.null import Density
from tohm.numerics.newton import OptimizeResult
from tohm.numerics.principal_axes import maximize_one


class EventLikelihood:
    """L for some events, in parameters that are counted from the density `start`.

    With `pin_last`, the last source stays where it is.
    """

    def __init__(self, start: Density, data: Pair, *, pin_last: bool = False) -> None:
        x, y = data
        self.joint = JointDensity(start, n=len(x), pin_last=pin_last)
        self.at_events = JointAtPoints(self.joint, x, y)
        events = self.at_events
        #: The sums over the far events of the terms, and of the log of the known shape.
        self.far_terms = events.terms.sum(axis=1) - events.near_terms.sum(axis=1)
        self.far_log_known = np.log(events.known).sum() - np.log(events.near_known).sum()

    def evaluate(self, phi: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """L, its gradient and its Hessian."""
        joint = self.joint
        background = joint.layout.background
        share_indices = joint.log_shares

        near = self.at_events.expand_near(phi)
        value = np.log(near.density).sum() + phi[background] @ self.far_terms + self.far_log_known
        gradient = near.scores.sum(axis=1)
        hessian = near.relative_hessian - near.scores @ near.scores.T

        # n P is the sum of the events expected at the background's nodes and from each source.
        node_terms = joint.surface.node_terms
        node_counts = joint.node_counts(phi)
        source_counts = joint.n * np.exp(phi[share_indices])
        value += joint.n - node_counts.sum() - source_counts.sum()
        gradient[background] += self.far_terms - node_terms @ node_counts
        gradient[share_indices] -= source_counts
        hessian[background, background] -= (node_terms * node_counts) @ node_terms.T
        hessian[share_indices, share_indices] -= source_counts  # lists index the diagonal alone
        return value, gradient, hessian

    def maximize(self) -> OptimizeResult:
        """Climb from the start."""
        low, high = self.joint.bounds()
        return maximize_one(self.evaluate, self.joint.starting_point(), low, high)
