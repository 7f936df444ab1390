"""Find the modes of a mixture's likelihood, as starts for Newton's method.

Besides the mode near the null there are others in which the alternative takes the bulk of the
data and the null component shrinks onto a cluster or a flank. A library of null components, of
every width at every position, is tried at a few values of eta. That needs only multiplications.
"""

import numpy as np

from tohm.models.mixture.solver import Component, Profile
from tohm.numerics.jit import kernel
from tohm.numerics.vecmath import exp, log

_MOST_STARTS = 4
_SIMILAR = 0.9  # the Hellinger affinity above which two components lead to the same mode
_CLIP = 14.0  # on log density ratios, so that a product of `_RUN` of them stays in range
_RUN = 32


@kernel
def _screen(
    library: np.ndarray,
    signal: np.ndarray,
    reference: np.ndarray,
    levels: np.ndarray,
    similar: np.ndarray,
    margin: float,
    chosen: np.ndarray,
) -> None:
    """For each signal, write the best distinct (level, member) pairs to `chosen`, as one index."""
    n, (padded, members) = len(reference), library.shape
    g, product, score = np.ones(padded), np.empty(members), np.empty((len(levels), members))
    for j in range(len(signal)):
        alone = 0.0
        for i in range(n):
            ratio = signal[j, i] - reference[i]
            ratio = min(ratio, _CLIP) if ratio > -_CLIP else -_CLIP
            alone, g[i] = alone + ratio, exp(ratio)
        best, tried = 0.0, 0
        for eta in levels:
            row, top, odds = score[tried], -np.inf, eta / (1 - eta)
            for m in range(members):
                row[m] = padded * log(1 - eta)
            for first in range(0, padded, _RUN):
                for m in range(members):
                    product[m] = 1.0
                for i in range(first, min(first + _RUN, padded), 4):  # four factors to a store
                    f, h, k, r = library[i], library[i + 1], library[i + 2], library[i + 3]
                    a, b, c, d = odds * g[i], odds * g[i + 1], odds * g[i + 2], odds * g[i + 3]
                    for m in range(members):
                        product[m] *= (f[m] + a) * (h[m] + b) * (k[m] + c) * (r[m] + d)
                for m in range(members):
                    row[m] += log(product[m])
            for m in range(members):
                top = max(top, row[m])
            best, tried = max(best, top), tried + 1
            if max(top, alone + 0.15 * n) < best - 3 * margin:  # more of this signal cannot help
                break
        for start in range(chosen.shape[1]):
            top, level, member = best - margin, -1, 0
            for rung in range(tried):
                for m in range(members):
                    if score[rung, m] > top:
                        top, level, member = score[rung, m], rung, m
            if level < 0:
                break
            chosen[j, start] = level * members + member
            for rung in range(max(level - 1, 0), min(level + 2, tried)):
                for m in range(members):
                    if similar[member, m]:
                        score[rung, m] = -np.inf


class StartCandidates:
    """Members of the null family. `points` and `mass` are a quadrature of the fitted null."""

    def __init__(
        self, component: Component, members: np.ndarray, points: np.ndarray, mass: np.ndarray
    ) -> None:
        self.component = component
        with np.errstate(all="ignore"):
            logs = component.table(points, members) - component.table(
                points, component.fitted[None]
            )
            roots = np.sqrt(np.nan_to_num(np.exp(np.minimum(logs, 200))) * mass)
        norm = np.linalg.norm(roots, axis=1)
        self.members, roots = members[norm > 0], roots[norm > 0] / norm[norm > 0, None]
        self.similar = roots @ roots.T > _SIMILAR

    def starts(self, profile: Profile, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of `signal`, each with a start (eta, t) that may beat the null."""
        n = len(profile.y)
        with np.errstate(all="ignore"):
            logs = self.component.table(profile.y, self.members) - profile.reference
        useful = np.flatnonzero(np.fmax.reduce(logs, axis=1) > 0)
        library = np.ones((n + -n % 4, len(useful)))  # rows of ones pad it to a multiple of four
        library[:n] = np.exp(np.minimum(np.fmax(logs[useful].T, -_CLIP), _CLIP))
        levels = np.array([0.1, 0.3, 0.55, 0.8, np.clip(1 - 3 / n, 0.92, 0.999)])
        chosen = np.full((len(signal), _MOST_STARTS), -1)
        similar = np.ascontiguousarray(self.similar[np.ix_(useful, useful)])
        _screen(library, signal, profile.reference, levels, similar, 0.7 + n / 200, chosen)
        rows, _ = found = np.nonzero(chosen >= 0)
        level, member = np.divmod(chosen[found], max(len(useful), 1))
        return rows, np.column_stack([levels[level], self.members[useful[member]]])
