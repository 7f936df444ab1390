"""Make and select the solver's break columns."""

from collections.abc import Iterator

import numpy as np

from tohm.models.breakpoint import solver
from tohm.models.breakpoint.solver import Columns


def break_columns(
    x: np.ndarray, theta: np.ndarray, alpha: np.ndarray, basis: np.ndarray, weights: np.ndarray
) -> Columns:
    """The columns at some grid points, made orthonormal to `basis` under `weights`."""
    projection, norm = np.empty((len(theta), len(basis))), np.empty(len(theta))
    columns = Columns(x, np.searchsorted(x, theta), theta, alpha, basis, projection, norm)
    solver.orthogonalise(columns, weights)
    return columns


def select(columns: Columns, which: np.ndarray) -> Columns:
    """Keep some of the grid points."""
    x, first, theta, alpha, basis, projection, norm = columns
    return Columns(
        x, first[which], theta[which], alpha[which], basis, projection[which], norm[which]
    )


def blocks(columns: Columns) -> Iterator[np.ndarray]:
    """The columns as the rows of dense arrays, a few million values at a time."""
    count, n = len(columns.norm), len(columns.x)
    size = max(2**20 // n, 1)
    for start in range(0, count, size):
        block = np.empty((min(size, count - start), n))
        for j, row in enumerate(block, start):
            solver.column(columns, j, row)
        yield block
