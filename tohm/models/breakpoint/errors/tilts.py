"""The alternatives from which a break-point regression's tail is sampled."""

import itertools
import math

import numpy as np
from scipy import special

from tohm.inference.protocol import signs_of
from tohm.inference.tilts import solve_tilts
from tohm.models.breakpoint.solvers import solver
from tohm.models.breakpoint.solvers.columns import Columns
from tohm.models.breakpoint.solvers.nullfit import Regression

_MOST_SCALES = 400
_MOST_STORED = 3e7


def directions_for(columns: Columns, alternative: str, total: int) -> np.ndarray:
    """Unit vectors over the k columns, by direction and point: signs, or `total` at random."""
    if columns.width == 1:
        return np.multiply.outer(signs_of(alternative), np.ones((columns.count, 1)))
    shape = (max(total // columns.count, 2 * columns.width), columns.count, columns.width)
    ways = np.random.default_rng(0).standard_normal(shape)
    return ways / np.linalg.norm(ways, axis=2, keepdims=True)


class BreakTilts:
    """A break at each grid point, in each direction, whose expected data give the statistic c.

    With an estimated scale the statistic is a ratio, which data reach at any overall size, by a
    larger break and smaller noise together. So each break comes at a ladder of sizes.

    The log-likelihood ratio is linear in the data, with the changes of the natural parameters as
    weights. Under a canonical link those are the break columns, and need not be stored.
    """

    def __init__(self, null: Regression, fisher: Columns, alternative: str, c: float) -> None:
        self.null, family = null, null.family
        trials = null.rows.weights / null.scale
        if family.form.family == solver.BINOMIAL and not np.allclose(trials, np.rint(trials)):
            raise ValueError(
                "importance sampling needs a likelihood, which a Binomial model with this scale "
                "does not have; use method='ec' or 'mc'"
            )
        variance = family.variance(null.mean)
        #: The change of the natural parameter for a unit change of the linear predictor.
        self.gain = np.where(variance > 1e-12 * null.mean, null.slope / variance, 0)
        self.scales, root = self._ladder(max(c if fisher.width == 1 else math.sqrt(max(c, 0)), 0.1))
        ways = directions_for(fisher, alternative, int(np.clip(2e6 / len(variance), 600, 6000)))
        stored = 0 if family.canonical else len(self.scales) * ways[..., 0].size * len(variance)
        points = np.arange(0, fisher.count, max(math.ceil(stored / _MOST_STORED), 1))
        self.columns, self.ways, solved = fisher.select(points), ways[:, points], []
        for scale, way in itertools.product(self.scales, self.ways):
            for block in self.columns.blocks():
                z, way = np.einsum("jk,jkn->jn", way[: len(block)], block), way[len(block) :]
                solved.append(self._solve(z, scale, root))
        # Each is indexed by scale, direction and grid point.
        shape = (len(self.scales), *self.ways.shape[:2])
        self.delta, self.beta, self.constant, self.changes = (
            np.concatenate(parts).reshape(*shape, *parts[0].shape[1:]) for parts in zip(*solved)
        )
        self.size = self.delta.size

    def _ladder(self, c: float) -> tuple[np.ndarray, float]:
        """The dispersions of the alternatives, and the size of a break in standard errors."""
        null = self.null
        if not null.estimates_scale:
            return np.array([null.scale]), c
        odds = math.expm1(min(c**2 / null.rows.nobs, 700))  # explained over unexplained
        count = math.ceil(8 * math.sqrt(odds))
        if count > _MOST_SCALES:
            raise ValueError(
                "the break explains over 99.96% of the residual variance, too much for importance "
                "sampling; use method='ec'"
            )
        low, high = np.sqrt(special.chdtri(null.df, [1 - 1e-4, 1e-4]) / null.df)
        sizes = low + (high - low) * (np.arange(count) + 0.5) / count
        sizes = 1 + (sizes - 1) * math.sqrt(odds / (1 + odds))
        return null.scale * sizes**2 / (1 + odds), math.sqrt(null.df * odds)

    def _mean(self, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, slope = self.null.family.mean((self.null.eta + moves).ravel())
        return mean.reshape(moves.shape), slope.reshape(moves.shape)

    def _solve(self, z: np.ndarray, scale: float, root: float) -> tuple[np.ndarray, ...]:
        family, null, precision = self.null.family, self.null.mean, self.null.rows.weights / scale

        def response(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            mean, slope = self._mean(moves)
            pull = precision * self.gain
            divergence = precision * family.unit_deviance(mean, null) / 2
            return pull * (mean - null), pull * slope, divergence

        delta, beta = solve_tilts(z, self.columns.basis, response, root)
        moves = delta[:, None] * z + beta @ self.columns.basis
        mean = self._mean(moves)[0]
        changes = (
            self.gain * moves if family.canonical else family.natural(mean) - family.natural(null)
        )
        constant = (changes * (mean - null)) @ precision - response(moves)[2].sum(axis=1)
        return delta, beta, constant, np.empty((len(z), 0)) if family.canonical else changes

    def draw(self, which: int, rng: np.random.Generator) -> np.ndarray:
        null, at = self.null, np.unravel_index(which, self.delta.shape)
        z = self.ways[at[1:]] @ self.columns.at(int(at[2]))
        moves = self.delta[at] * z + np.einsum("k,kn->n", self.beta[at], self.columns.basis)
        return null.draw(rng, self._mean(moves)[0], self.scales[at[0]])

    def log_ratios(self, data: np.ndarray) -> np.ndarray:
        null, weights = self.null, self.null.rows.weights
        data, scatter = null.split(data)
        residual = weights * (data - null.mean)
        moved = np.einsum("kn,n->k", self.columns.basis, self.gain * residual)
        if null.family.canonical:
            linear = self.delta * np.einsum(
                "djk,kj->dj", self.ways, self.columns.products(self.gain * residual)
            )
            linear += np.einsum("...k,k->...", self.beta, moved)
        else:
            linear = np.einsum("...n,n->...", self.changes, residual)
        logs = linear / self.scales[:, None, None] - self.constant
        if null.estimates_scale:
            deviance = (weights * null.family.unit_deviance(data, null.mean)).sum() + scatter
            scales = np.append(self.scales, null.scale)
            rescaled = null.family.scale_loglike(deviance, scales, null.distinct_weights)
            # The statistic does not depend on the null's coefficients, so their estimates are left
            # out of the ratio: a smaller scale would confine them, and give wild weights.
            rescaled += (len(moved) * np.log(scales) + moved @ moved / scales) / 2
            logs += (rescaled[:-1] - rescaled[-1])[:, None, None]
        return logs.ravel()
