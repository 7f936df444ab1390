"""Orthonormal bases of weighted columns, and the solutions of linear constraints."""

import numpy as np


class Collinear(ValueError):
    """Column `which` is a combination of those before it."""

    def __init__(self, which: int) -> None:
        super().__init__("a column is collinear with the others")
        self.which = which


def orthonormal(columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis that is orthonormal under `weights`, and the map from it back to the columns."""
    size = len(columns)
    shift = np.eye(size)
    # Subtracting the means first keeps every digit of a covariate such as 1e9 + noise.
    for k in (
        k for k, row in enumerate(columns) if row[0] == row[-1] != 0 and (row == row[0]).all()
    ):
        means = columns.mean(axis=1) * (np.arange(size) != k)
        shift[k] -= means / columns[k, 0]
        columns = columns - means[:, None]
        break
    basis, coefficients = extend(columns[:0], columns, weights)
    return basis, shift @ np.linalg.inv(coefficients)


def solutions(matrix: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One solution of ``matrix @ x = values``, and columns that span the differences of all."""
    from scipy import linalg

    _, _, pivots = linalg.qr(matrix, pivoting=True)
    bound, free = np.split(pivots, [np.linalg.matrix_rank(matrix)])
    solved = np.linalg.lstsq(matrix[:, bound], np.column_stack([values, -matrix[:, free]]))[0]
    anchor, span = np.zeros(len(pivots)), np.eye(len(pivots))[:, free]
    anchor[bound], span[bound] = solved[:, 0], solved[:, 1:]
    return anchor, span


def square_root(matrix: np.ndarray) -> np.ndarray:
    """The symmetric root, which unlike the eigenvectors is the same on every processor."""
    sizes, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(sizes, 0))) @ vectors.T


def extend(
    basis: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add columns to an orthonormal basis. Also returns their coefficients on the new basis."""
    size, count = len(basis), len(columns)
    basis, coefficients = np.vstack([basis, columns]), np.zeros((size + count, count))
    for k, row in enumerate(basis[size:], size):
        weighted = weights * row
        raw = left = weighted @ row
        for _ in range(2 if k else 0):  # a second pass restores the digits that the first lost
            along, before = basis[:k] @ weighted, left
            row -= along @ basis[:k]
            coefficients[:k, k - size] += along
            if (left := np.multiply(weights, row, out=weighted) @ row) > 1e-4 * before:
                break
        if not left > 1e-20 * raw:
            raise Collinear(k - size)
        coefficients[k, k - size] = np.sqrt(left)
        row /= np.sqrt(left)
    return basis, coefficients
