"""The mixtures that importance sampling leans towards.

A large LRT comes from data that look like some mixture Q = (1 - eta) f_m + eta g_j, in which the
null component f_m may have shrunk onto a cluster or a flank while g_j takes the bulk. Under the
fitted null f, such data are likeliest if

    the null's refit to Q stays near f,   and   2 n KL(Q, that refit) is near the threshold c.

Exceedances that resemble no alternative get huge weights, so all such Q have to be covered.
"""

import numpy as np
from scipy import special

_SHARES = special.expit(np.arange(-3.0, 5.6, 0.4))
_MOST_SHIFT = 3.0  # of the null's refit, in standard errors
_BAND = (0.5, 1.5)  # of the mixture's LRT, over the threshold
_MOST_TRIED, _MOST_KEPT, _MOST_SIGNALS = 20_000, 2500, 400


def _evenly(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` positions, spread without a period that could match a lattice's."""
    if count <= most:
        return np.arange(count)
    return np.unique((np.arange(most) * 0.6180339887498949 % 1 * count).astype(int))


def mixtures(
    members: np.ndarray, signals: np.ndarray, scores: np.ndarray, mass: np.ndarray, n: int, c: float
) -> np.ndarray:
    """Mixtures of one of the null's `members` with one of the `signals` whose LRT is about `c`.

    All are densities over the fitted null's, with a column for each of its cells. These have the
    probabilities `mass` and the null's `scores`.
    """
    signals = signals[_evenly(len(signals), _MOST_SIGNALS)]
    members, signals = (rows / (rows @ mass)[:, None] for rows in (members, signals))
    root = np.sqrt(mass)
    basis = np.linalg.qr((np.vstack([np.ones(len(mass)), scores]) * root).T)[0][:, 1:]
    # The refit's shift is linear in the mixture, so every combination can be screened for it.
    f, g = (np.sqrt(n) * (rows * root) @ basis for rows in (members, signals))
    eta = _SHARES[:, None, None]
    shifts = (1 - eta) ** 2 * (f * f).sum(axis=1)[:, None] + eta**2 * (g * g).sum(axis=1)
    shifts += 2 * eta * (1 - eta) * (f @ g.T)
    near = np.flatnonzero(shifts < _MOST_SHIFT**2)
    near = near[_evenly(len(near), _MOST_TRIED)]
    share, member, signal = np.unravel_index(near, shifts.shape)
    mixed = members[member] + _SHARES[share, None] * (signals[signal] - members[member])
    lrt = 2 * n * (special.kl_div(mixed, 1) @ mass) - shifts.flat[near]
    kept = np.flatnonzero((lrt > _BAND[0] * c) & (lrt < _BAND[1] * c))
    return mixed[kept[_evenly(len(kept), _MOST_KEPT)]]
