"""Move the fitted null so that its expected data give a chosen statistic.

The linear predictor of observation i moves by ``u_i = delta * direction_i + beta . nuisance_i``.
`beta` keeps the nuisance scores at zero, so that the null fits the expected data as before, and
`delta` sets twice the Kullback-Leibler divergence, which is then their likelihood ratio.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

#: Takes moves u; gives each observation's expected score, its slope in u, and its divergence.
Response: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


def solve_tilts(
    directions: np.ndarray, nuisance: np.ndarray, response: Response, root: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `directions`, find delta and beta such that the root of the LRT is `root`.

    Importance sampling is unbiased for any alternatives, so one that cannot reach the target stays
    where the iteration left it.
    """
    count = len(directions)
    delta, beta = np.zeros(count), np.zeros((count, len(nuisance)))
    damping, reached = np.ones(count), np.zeros(count)
    shift, variance, _ = (np.array(part) for part in response(np.zeros(directions.shape)))
    rows = np.arange(count)
    for _ in range(40):
        z, v = directions[rows], variance[rows]
        gram = np.einsum("jn,an,bn->jab", v, nuisance, nuisance, optimize=True)
        inverse = np.linalg.pinv(gram, hermitian=True)
        explained = np.einsum("jab,jb->ja", inverse, (v * z) @ nuisance.T)
        information = (v * (z - explained @ nuisance) ** 2).sum(axis=1) + 1e-300
        started = (delta[rows] > 0) & (reached[rows] > 0)
        slope = delta[rows] * information / np.where(started, reached[rows], 1)
        slope = np.where(started, slope, information**0.5)
        move = (root - reached[rows]) / slope
        move = np.where(started, np.clip(move, -delta[rows] / 2, delta[rows]), move)
        drift = np.einsum("jab,jb->ja", inverse, shift[rows] @ nuisance.T)
        new_delta = delta[rows] + damping[rows] * move
        new_beta = beta[rows] - damping[rows, None] * (drift + move[:, None] * explained)
        u = new_delta[:, None] * z + new_beta @ nuisance
        with np.errstate(all="ignore"):
            new_shift, new_variance, divergence = response(u)
            new_root = np.sqrt(2 * np.maximum(divergence.sum(axis=1), 0))
            good = np.isfinite(new_variance).all(axis=1) & (new_root < 1.5 * root)
        better = rows[good]
        stuck = good & (np.abs(new_root - reached[rows]) < 1e-4 * root)
        delta[better], beta[better] = new_delta[good], new_beta[good]
        reached[better] = new_root[good]
        shift[better], variance[better] = new_shift[good], new_variance[good]
        damping[rows] = np.where(good, np.minimum(2 * damping[rows], 1), damping[rows] / 4)
        rows = rows[(np.abs(reached[rows] - root) > min(0.02, 0.01 * root)) & ~stuck]
        if not len(rows):
            break
    return delta, beta


def bisect_share(excess: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """The mixing shares in (0, 1) at which `count` increasing functions cross zero."""
    low, high = np.full(count, -25.0), np.full(count, 4.0)
    for _ in range(12):
        middle = (low + high) / 2
        over = excess(1 / (1 + np.exp(-middle))) > 0
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    return 1 / (1 + np.exp(-(low + high) / 2))
