"""The mixtures that importance sampling leans towards.

A large LRT comes from data that look like some mixture Q = (1 - eta) f_m + eta g_j, in which the
null component f_m may have shrunk onto a cluster or a flank while g_j takes the bulk. Under the
fitted null f, such data are likeliest if

    the null's refit to Q stays near f,   and   2 n KL(Q, that refit) is near the threshold c.

To first order the refit moves, in standard errors, by the vector s: the root of n times the
projection of Q / f - 1 on the null's scores. The mixture's LRT is then 2 n KL(Q, f) - |s|**2.

Exceedances that resemble no alternative get huge weights, so all such Q have to be covered. The
numbers below trade that cover against the time and the memory that the alternatives take.
"""

import numpy as np
from scipy import special

from tohm.inference.limit import NuisanceProjection

#: The values of eta to try: even steps in its logit, from 0.05 to 0.996.
_ETAS = special.expit(np.arange(-3.0, 5.6, 0.4))
#: The largest |s|. Data from the null seldom move its refit by more standard errors.
_MAX_SHIFT = 3.0
#: A mixture is kept if its LRT lies between these multiples of the threshold. The tilts then
#: scale it to the threshold itself.
_LEAST_LRT_RATIO = 0.5
_MOST_LRT_RATIO = 1.5
#: The most signals that are combined, mixtures whose LRT is computed, and mixtures that are kept.
_MAX_SIGNALS = 400
_MAX_TRIED = 20_000
_MAX_KEPT = 2500
#: The multiples of the golden ratio, modulo 1, fill an interval evenly and with no period.
_GOLDEN_FRACTION = 0.6180339887498949


def mixtures_near_threshold(
    members: np.ndarray, signals: np.ndarray, scores: np.ndarray, mass: np.ndarray, n: int, c: float
) -> np.ndarray:
    """Mixtures of one of the null's `members` with one of the `signals` whose LRT is about `c`.

    All are densities over the fitted null's, with a column for each of its cells. These have the
    probabilities `mass` and the null's `scores`. A data set has `n` observations.
    """
    members = _normalised(members, mass)
    signals = _normalised(_thinned(signals, _MAX_SIGNALS), mass)

    squared_shifts = _squared_shifts(members, signals, scores, mass, n)
    near_null = _thinned(np.flatnonzero(squared_shifts < _MAX_SHIFT**2), _MAX_TRIED)
    eta, member, signal = np.unravel_index(near_null, squared_shifts.shape)

    mixtures = members[member] + _ETAS[eta, None] * (signals[signal] - members[member])
    divergence = special.kl_div(mixtures, 1) @ mass
    lrt = 2 * n * divergence - squared_shifts[eta, member, signal]
    near_threshold = np.flatnonzero((lrt > _LEAST_LRT_RATIO * c) & (lrt < _MOST_LRT_RATIO * c))
    return mixtures[_thinned(near_threshold, _MAX_KEPT)]


def _squared_shifts(
    members: np.ndarray, signals: np.ndarray, scores: np.ndarray, mass: np.ndarray, n: int
) -> np.ndarray:
    """|s|**2 for every mixture, by eta, member and signal.

    The shift is linear in the mixture, so it follows from those of the two components, and no
    mixture has to be formed.
    """
    root_mass = np.sqrt(mass)
    # With the constant among them, the scores need not have means of exactly zero.
    with_constant = np.vstack([np.ones(len(mass)), scores])
    basis = NuisanceProjection(with_constant * root_mass).basis
    member_shifts = np.sqrt(n) * ((members - 1) * root_mass) @ basis.T
    signal_shifts = np.sqrt(n) * ((signals - 1) * root_mass) @ basis.T

    member_squares = (member_shifts**2).sum(axis=1)
    signal_squares = (signal_shifts**2).sum(axis=1)
    eta = _ETAS[:, None, None]
    squares = (1 - eta) ** 2 * member_squares[:, None] + eta**2 * signal_squares
    squares += 2 * eta * (1 - eta) * (member_shifts @ signal_shifts.T)
    return squares


def _normalised(ratios: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Scale rows of density ratios so that each gives the cells a total probability of 1."""
    return ratios / (ratios @ mass)[:, None]


def _thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """At most so many rows, picked evenly but with no period that could match a lattice's."""
    if len(rows) <= most:
        return rows
    fractions = np.arange(most) * _GOLDEN_FRACTION % 1
    return rows[np.unique((fractions * len(rows)).astype(int))]
