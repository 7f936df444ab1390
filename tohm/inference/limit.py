"""Score fields with the nuisance parameters projected out."""

import numpy as np

from tohm.inference.protocol import Limit


def non_normality(third: np.ndarray, fourth: np.ndarray) -> float:
    """How far standardised scores are from Gaussian, from their third and fourth cumulants.

    It is the grid's mean of the larger of the skewness and the root of the excess kurtosis. For a
    Poisson count both are one over the root of its mean.
    """
    return float(np.maximum(np.abs(third), np.sqrt(np.abs(fourth))).mean())


def efficient_rows(scores: np.ndarray, nuisance: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Unit rows whose products with white noise have the efficient score's correlations.

    `scores` has a row for each grid point and `nuisance` one for each null parameter. Both have a
    column for each node of a quadrature of the null, whose weights are `mass`.
    """
    root = np.sqrt(mass)
    basis = np.linalg.qr((np.vstack([np.ones(len(mass)), nuisance]) * root).T)[0]
    rows = scores * root
    size = np.linalg.norm(rows, axis=1, keepdims=True)
    rows -= rows @ basis @ basis.T
    norm = np.linalg.norm(rows, axis=1, keepdims=True)
    # Where the alternative is itself a member of the null family, the score is zero.
    return rows / np.where(norm > 1e-7 * size, norm, np.inf)


class RowLimit(Limit):
    """Scores that are the products of some `rows` with the noise."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows, self.size, self.quick = rows, rows.shape[1], rows.size < 3e5

    def scores(self, noise: np.ndarray) -> np.ndarray:
        return np.einsum("jn,n->j", self.rows, noise)

    def loading(self, point: int) -> np.ndarray:
        return self.rows[point]

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        return (rng.standard_normal((count, self.size)) @ self.rows.T)[:, None], np.zeros(count)

    def correlations(self, points: np.ndarray) -> np.ndarray:
        return (self.rows[points] @ self.rows.T)[:, None, None]
