"""The large-sample limit of a break-point regression's field, and its first correction."""

import numpy as np
from scipy import special

from tohm.inference.protocol import Limit
from tohm.models.breakpoint import solver
from tohm.models.breakpoint.columns import blocks, break_columns, select
from tohm.models.breakpoint.nullfit import NullFit
from tohm.models.breakpoint.solver import Columns
from tohm.models.limit import departure
from tohm.numerics.linear import orthonormal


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


class BreakLimit(Limit):
    """The efficient score of Gaussian noise, studentised as the data's own statistic is."""

    def __init__(self, null: NullFit, fisher: FisherColumns) -> None:
        self.null, self.fisher, self.root = null, fisher, np.sqrt(fisher.weights)
        self.size = len(self.root) + null.scatters  # one more stands for the scatter of repeats
        skew, kurtosis = null.family.shape(null.mean, null.rows.weights / null.scale)
        shares = (block * self.root for block in blocks(fisher.columns))
        third, fourth = zip(*((a**3 @ skew, a**4 @ kurtosis) for a in shares))
        self.departure = departure(np.concatenate(third), np.concatenate(fourth))

    def scores(self, noise: np.ndarray) -> np.ndarray:
        return self.fisher.scores(self.root * noise[: len(self.root)])

    def statistic(self, scores: np.ndarray, noise: np.ndarray) -> np.ndarray:
        if not self.null.estimates_scale:
            return scores
        nobs, (noise, extra) = self.null.rows.nobs, self.null.split(noise)
        scatter = (
            special.chdtri(nobs - len(noise), special.ndtr(extra)) if self.null.scatters else 0
        )
        explained = np.einsum("kn,n->k", self.fisher.columns.basis, self.root * noise)
        total = (noise**2).sum() - (explained**2).sum() + scatter
        return np.copysign(np.sqrt(-nobs * np.log1p(-(scores**2) / total)), scores)
