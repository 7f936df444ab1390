"""Score fields with the nuisance parameters projected out."""

import numpy as np


def departure(third: np.ndarray, fourth: np.ndarray) -> float:
    """How far standardised scores are from Gaussian, from their third and fourth cumulants.

    It is the grid's mean of the larger of the skewness and the root of the excess kurtosis. For a
    Poisson count both are one over the root of its mean.
    """
    return float(np.maximum(np.abs(third), np.sqrt(np.abs(fourth))).mean())


def one_sided_lrt(z: np.ndarray) -> np.ndarray:
    """The limit of the LRT of a share that cannot be negative."""
    return np.maximum(z, 0) ** 2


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
