"""The score field and the tilted alternatives of a break-point regression."""

import math

import numpy as np
from scipy import special

from tohm.inference.protocol import signs_of
from tohm.models.breakpoint import solver
from tohm.models.breakpoint.columns import blocks, break_columns, select
from tohm.models.breakpoint.nullfit import NullFit
from tohm.models.breakpoint.rows import orthonormal
from tohm.models.breakpoint.solver import Columns
from tohm.models.score import departure
from tohm.models.tilting import solve_tilts

_MOST_SCALES = 400


class FisherColumns:
    """Break columns that are orthonormal to the covariates under the null's information."""

    def __init__(self, null: NullFit, columns: Columns) -> None:
        rows = null.rows
        information = rows.weights * null.slope**2 / null.family.variance(null.mean)
        self.weights = np.maximum(information, 1e-12 * information.max())
        basis = orthonormal(rows.basis, self.weights)[0]
        self.columns = break_columns(rows.x, columns.theta, columns.alpha, basis, self.weights)
        self.columns.norm[self.columns.norm == 0] = np.inf

    def scores(self, contributions: np.ndarray) -> np.ndarray:
        """The efficient score of each break, from each row's score for its linear predictor."""
        return solver.products(self.columns, self.weights, contributions / self.weights)


def bartlett_excess(null: NullFit, columns: Columns) -> float:
    """By how much the LRT's mean exceeds 1, on average over some of the columns.

    This is the first-order Bartlett correction for a canonical link. It is large for sparse counts,
    and the tail at the signed root c is then about ``exp(excess * c**2 / 2)`` times too heavy.
    """
    some = np.unique(np.linspace(0, len(columns.norm) - 1, 9).round().astype(int))
    fisher = FisherColumns(null, select(columns, some))
    skew, kurtosis = null.family.shape(null.mean, null.rows.weights / null.scale)
    skew, kurtosis = np.clip(skew, -1e4, 1e4), np.minimum(kurtosis, 1e8)  # separated rows
    root = np.sqrt(fisher.weights)
    basis = fisher.columns.basis * root
    leverage, terms = (basis**2).sum(axis=0), []
    pull = basis @ (skew * leverage)
    for a in (z * root for block in blocks(fisher.columns) for z in block):
        one, two, three = (basis * skew * a) @ basis.T, basis @ (skew * a**2), skew @ a**3
        traces = ((pull + two) ** 2).sum() + (np.trace(one) + three) ** 2 - pull @ pull
        squares = 3 * (one**2).sum() + 3 * two @ two + three**2
        terms.append(squares / 6 + traces / 4 - kurtosis @ (a**2 * (2 * leverage + a**2)) / 4)
    return float(np.mean(terms))


class BreakScore:
    """The efficient score of Gaussian noise, studentised as the data's own statistic is."""

    def __init__(self, null: NullFit, fisher: FisherColumns) -> None:
        self.null, self.fisher, self.root = null, fisher, np.sqrt(fisher.weights)
        skew, kurtosis = null.family.shape(null.mean, null.rows.weights / null.scale)
        shares = (block * self.root for block in blocks(fisher.columns))
        third, fourth = zip(*((a**3 @ skew, a**4 @ kurtosis) for a in shares))
        self.departure = departure(np.concatenate(third), np.concatenate(fourth))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_normal(len(self.root))
        z = self.fisher.scores(self.root * noise)
        if not self.null.estimates_scale:
            return z
        explained = np.einsum("kn,n->k", self.fisher.columns.basis, self.root * noise)
        total = (noise**2).sum() - (explained**2).sum()
        return np.copysign(np.sqrt(-len(noise) * np.log1p(-(z**2) / total)), z)


class BreakTilts:
    """A break at each grid point, in each direction, whose expected data give the statistic c.

    With an estimated scale the statistic is a ratio, which data reach at any overall size, by a
    larger break and smaller noise together. So each break comes at a ladder of sizes.
    """

    def __init__(self, null: NullFit, fisher: FisherColumns, alternative: str, c: float) -> None:
        self.null, self.fisher, self.columns = null, fisher, fisher.columns
        #: The change of the natural parameter for a unit change of the linear predictor.
        self.gain = null.slope / null.family.variance(null.mean)
        self.gain = np.where(null.family.variance(null.mean) > 1e-12 * null.mean, self.gain, 0)
        self.scales, root = self._ladder(max(c, 0.1))
        solved = [
            [self._solve(sign, scale, root) for sign in signs_of(alternative)]
            for scale in self.scales
        ]
        # Each is indexed by scale, sign and grid point.
        self.delta, self.beta, self.constant = (
            np.array([[parts[k] for parts in rung] for rung in solved]) for k in range(3)
        )
        self.size = self.delta.size

    def _ladder(self, c: float) -> tuple[np.ndarray, float]:
        """The dispersions of the alternatives, and the size of a break in standard errors."""
        null = self.null
        if not null.estimates_scale:
            return np.array([null.scale]), c
        odds = math.expm1(min(c**2 / len(null.rows.y), 700))  # explained over unexplained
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

    def _solve(self, sign: int, scale: float, root: float) -> tuple[np.ndarray, ...]:
        family, mean, precision = self.null.family, self.null.mean, self.null.rows.weights / scale

        def cumulants(t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            tilted, excess = family.tilt(mean, t)
            return (
                precision * (tilted - mean),
                precision * family.variance(tilted),
                precision * excess,
            )

        nuisance = self.gain * self.columns.basis
        parts = [
            solve_tilts(sign * self.gain * z, nuisance, cumulants, root)
            for z in blocks(self.columns)
        ]
        delta, beta, constant = map(np.concatenate, zip(*parts))
        return sign * delta, beta, constant

    def draw(self, which: int, rng: np.random.Generator) -> np.ndarray:
        null, at = self.null, np.unravel_index(which, self.delta.shape)
        z = np.empty(len(null.mean))
        solver.column(self.columns, int(at[2]), z)
        t = self.gain * (
            self.delta[at] * z + np.einsum("k,kn->n", self.beta[at], self.columns.basis)
        )
        mean = null.family.tilt(null.mean, t)[0]
        return null.family.draw(mean, null.rows.weights, self.scales[at[0]], rng)

    def log_ratios(self, data: np.ndarray) -> np.ndarray:
        null, weights = self.null, self.null.rows.weights
        pull = weights * self.gain * (data - null.mean)
        linear = self.delta * self.fisher.scores(pull)
        moved = np.einsum("kn,n->k", self.columns.basis, pull)
        linear += np.einsum("...k,k->...", self.beta, moved)
        logs = linear / self.scales[:, None, None] - self.constant
        if null.estimates_scale:
            deviance = (weights * null.family.unit_deviance(data, null.mean)).sum()
            scales = np.append(self.scales, null.scale)
            rescaled = null.family.scale_loglike(deviance, scales, null.distinct_weights)
            # The statistic does not depend on the null's coefficients, so their estimates are left
            # out of the ratio: a smaller scale would confine them, and give wild weights.
            rescaled += (len(moved) * np.log(scales) + moved @ moved / scales) / 2
            logs += (rescaled[:-1] - rescaled[-1])[:, None, None]
        return logs.ravel()
