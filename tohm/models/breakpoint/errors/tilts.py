"""The alternatives from which the tail is sampled under independent errors.

There is an alternative for each grid point and direction of the break. It moves the linear
predictor by ``delta z + beta . covariates``, where z is the break's column in that direction.
`inference/tilts.py` chooses delta and beta so that the expected data give the threshold.

Let row i have the weight w_i. Let the alternative move its mean from m_i to m'_i, and so change its
natural parameter by d_i. At the scale s, the log-likelihood ratio of a response y is linear in y:

    sum_i w_i d_i (y_i - m_i) / s  -  K.

K is the Kullback-Leibler divergence of the alternative from the null, taken under the null. With D
the family's unit deviance,

    K = sum_i w_i (d_i (m'_i - m_i) - D(m'_i, m_i) / 2) / s.

Under a canonical link, d is the move of the linear predictor up to its sign, and is not stored.

With an estimated scale the statistic is a ratio. Data reach it at any overall size, by a larger
break and smaller noise together. So each break then comes at a ladder of scales s, and the
likelihood ratio gains that of s to the null's scale, at the null's means.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tohm.inference.protocol import signs_of
from tohm.inference.tilts import solve_tilts
from tohm.models.breakpoint.errors.interface import MAX_STORED_VALUES
from tohm.models.breakpoint.solvers.columns import Columns
from tohm.models.breakpoint.solvers.deviance import BINOMIAL
from tohm.models.breakpoint.solvers.nullfit import Regression

#: A lower threshold is raised to this, so that every alternative has a break to solve for.
LEAST_THRESHOLD = 0.1
#: A break of several columns gets random directions. More of them cover the sphere better, but each
#: is solved over all the rows. They number this over the rows, within these bounds.
_DIRECTION_VALUES = 2e6
_MIN_DIRECTIONS = 600
_MAX_DIRECTIONS = 6000
#: The ladder spans the sizes of the null's residuals, but for this probability at each end.
_LADDER_TAIL = 1e-4
#: The ladder's rungs for each unit of the root of the odds, explained over unexplained. The data of
#: one rung vary in size by less as the odds grow, and neighbouring rungs must overlap.
_RUNGS_PER_ROOT_ODDS = 8
#: The most rungs, which bounds the time. It is reached when a break explains 99.96%.
_MAX_RUNGS = 400
#: The exponential of more than this comes close to overflowing.
_MAX_EXPONENT = 700
#: A row whose variance is under this share of its mean is separated, and is not tilted.
_SEPARATED_VARIANCE = 1e-12


def break_directions(columns: Columns, alternative: str, total: int) -> np.ndarray:
    """Unit vectors over a break's columns, indexed by direction, grid point and column.

    For one column they are the alternative's signs. For several they are random, about `total` in
    all, and the same in every run.
    """
    if columns.width == 1:
        return np.multiply.outer(signs_of(alternative), np.ones((columns.count, 1)))
    per_point = max(total // columns.count, 2 * columns.width)
    vectors = np.random.default_rng(0).standard_normal((per_point, columns.count, columns.width))
    return vectors / np.linalg.norm(vectors, axis=2, keepdims=True)


class _Alternatives(NamedTuple):
    """The symbols of the module's docstring, for some alternatives along the first axes."""

    delta: np.ndarray
    beta: np.ndarray
    divergence: np.ndarray  # K
    natural_changes: np.ndarray  # d, with no values under a canonical link


class IndependentTilts:
    """Breaks whose expected data give the statistic c, indexed by scale, direction and point."""

    def __init__(
        self, null: Regression, fisher_columns: Columns, alternative: str, c: float
    ) -> None:
        family = null.family
        trials = null.rows.weights / null.scale
        if family.form.family == BINOMIAL and not np.allclose(trials, np.rint(trials)):
            raise ValueError(
                "importance sampling needs a likelihood, which a Binomial model with this scale "
                "does not have; use method='ec' or 'mc'"
            )
        self.null = null
        variance = family.variance(null.mean)
        #: The derivative of each row's natural parameter by its linear predictor.
        self.natural_slope = np.where(
            variance > _SEPARATED_VARIANCE * null.mean, null.slope / variance, 0
        )

        root_lrt = c if fisher_columns.width == 1 else math.sqrt(max(c, 0))
        self.scales, break_size = _scale_ladder(null, max(root_lrt, LEAST_THRESHOLD))

        n_rows = len(variance)
        total = int(np.clip(_DIRECTION_VALUES / n_rows, _MIN_DIRECTIONS, _MAX_DIRECTIONS))
        directions = break_directions(fisher_columns, alternative, total)
        points = np.arange(0, fisher_columns.count, self._stride(directions))
        self.columns = fisher_columns.select(points)
        self.directions = directions[:, points]

        self.alternatives = self._solve_all(break_size)
        self.size = self.alternatives.delta.size

    def _stride(self, directions: np.ndarray) -> int:
        """Every so many grid points get alternatives: all, unless storing d takes too much room."""
        if self.null.family.canonical:
            return 1
        n_values = len(self.scales) * directions[..., 0].size * len(self.null.mean)
        return max(math.ceil(n_values / MAX_STORED_VALUES), 1)

    def _solve_all(self, break_size: float) -> _Alternatives:
        """Solve for every alternative, a block of grid points at a time."""
        parts = []
        for scale in self.scales:
            for direction in self.directions:
                first = 0
                for block in self.columns.blocks():
                    z = np.einsum("jk,jkn->jn", direction[first : first + len(block)], block)
                    parts.append(self._solve(z, scale, break_size))
                    first += len(block)

        shape = (len(self.scales), len(self.directions), self.columns.count)

        def joined(arrays: list[np.ndarray]) -> np.ndarray:
            return np.concatenate(arrays).reshape(shape + arrays[0].shape[1:])

        return _Alternatives(
            delta=joined([part.delta for part in parts]),
            beta=joined([part.beta for part in parts]),
            divergence=joined([part.divergence for part in parts]),
            natural_changes=joined([part.natural_changes for part in parts]),
        )

    def _solve(self, z: np.ndarray, scale: float, break_size: float) -> _Alternatives:
        """The alternative along each row of `z`, at one scale."""
        family = self.null.family
        null_mean = self.null.mean
        precision = self.null.rows.weights / scale
        score_per_residual = precision * self.natural_slope

        def half_deviances(mean: np.ndarray) -> np.ndarray:
            return precision * family.unit_deviance(mean, null_mean) / 2

        def response(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            mean, slope = self._moved_mean(moves)
            expected_score = score_per_residual * (mean - null_mean)
            return expected_score, score_per_residual * slope, half_deviances(mean)

        delta, beta = solve_tilts(z, self.columns.basis, response, break_size)
        moves = delta[:, None] * z + beta @ self.columns.basis
        mean, _ = self._moved_mean(moves)
        if family.canonical:
            changes = self.natural_slope * moves
            stored_changes = np.empty((len(z), 0))
        else:
            changes = family.natural(mean) - family.natural(null_mean)
            stored_changes = changes
        divergence = (changes * (mean - null_mean)) @ precision - half_deviances(mean).sum(axis=1)
        return _Alternatives(delta, beta, divergence, stored_changes)

    def _moved_mean(self, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and their slopes, after some moves of the null's linear predictor."""
        mean, slope = self.null.family.mean((self.null.eta + moves).ravel())
        return mean.reshape(moves.shape), slope.reshape(moves.shape)

    def draw(self, which: int, rng: np.random.Generator) -> np.ndarray:
        """Simulate a data set from one alternative."""
        rung, direction, point = np.unravel_index(which, self.alternatives.delta.shape)
        delta = self.alternatives.delta[rung, direction, point]
        beta = self.alternatives.beta[rung, direction, point]
        z = self.directions[direction, point] @ self.columns.at(int(point))
        mean, _ = self._moved_mean(delta * z + np.einsum("k,kn->n", beta, self.columns.basis))
        return self.null.response.draw(mean, self.scales[rung], rng)

    def log_ratios(self, data: np.ndarray) -> np.ndarray:
        """The log-likelihood ratio of every alternative to the fitted null."""
        null = self.null
        alternatives = self.alternatives
        y, scatter = null.response.split(data)
        weighted_residuals = null.rows.weights * (y - null.mean)
        row_scores = self.natural_slope * weighted_residuals
        covariate_scores = np.einsum("kn,n->k", self.columns.basis, row_scores)

        # The sum of w d (y - m), for each alternative.
        if null.family.canonical:
            z_scores = np.einsum("djk,kj->dj", self.directions, self.columns.products(row_scores))
            linear = alternatives.delta * z_scores
            linear += np.einsum("...k,k->...", alternatives.beta, covariate_scores)
        else:
            linear = np.einsum("...n,n->...", alternatives.natural_changes, weighted_residuals)
        log_ratios = linear / self.scales[:, None, None] - alternatives.divergence

        if null.estimates_scale:
            log_ratios += self._scale_log_ratios(y, scatter, covariate_scores)[:, None, None]
        return log_ratios.ravel()

    def _scale_log_ratios(
        self, y: np.ndarray, scatter: float, covariate_scores: np.ndarray
    ) -> np.ndarray:
        """The log-likelihood ratio of each rung's scale to the null's, at the null's means."""
        null = self.null
        deviance = (null.rows.weights * null.family.unit_deviance(y, null.mean)).sum() + scatter
        scales = np.append(self.scales, null.scale)  # the null's comes last
        loglikes = null.family.scale_loglike(deviance, scales, null.response.distinct_weights)
        # The statistic does not depend on the estimates of the null's coefficients, so their normal
        # density is divided out. A smaller scale would confine them, and give wild weights.
        n_covariates = len(covariate_scores)
        squared_length = covariate_scores @ covariate_scores
        loglikes += (n_covariates * np.log(scales) + squared_length / scales) / 2
        return loglikes[:-1] - loglikes[-1]


def _scale_ladder(null: Regression, root_lrt: float) -> tuple[np.ndarray, float]:
    """The scales of the alternatives, and the size of their breaks in standard errors."""
    if not null.estimates_scale:
        return np.array([null.scale]), root_lrt
    # The LRT is n log(1 + odds), for the odds of the explained to the unexplained sum of squares.
    odds = math.expm1(min(root_lrt**2 / null.rows.nobs, _MAX_EXPONENT))
    n_rungs = math.ceil(_RUNGS_PER_ROOT_ODDS * math.sqrt(odds))
    if n_rungs > _MAX_RUNGS:
        raise ValueError(
            "the break explains over 99.96% of the residual variance, too much for importance "
            "sampling; use method='ec'"
        )
    # The size of a data set is the root of its residual mean square, over the null's scale.
    low, high = np.sqrt(special.chdtri(null.df, [1 - _LADDER_TAIL, _LADDER_TAIL]) / null.df)
    sizes = low + (high - low) * (np.arange(n_rungs) + 0.5) / n_rungs
    # Each alternative's own noise supplies some of that spread, and the ladder only the rest.
    sizes = 1 + (sizes - 1) * math.sqrt(odds / (1 + odds))
    return null.scale * sizes**2 / (1 + odds), math.sqrt(null.df * odds)
