"""Orthonormal bases of weighted columns, and the solutions of linear constraints."""

import numpy as np


def orthonormal(
    columns: np.ndarray, weights: np.ndarray, names: list[str] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A basis that is orthonormal under `weights`, and the map from it back to the columns.

    With `names`, collinear columns are an error.
    """
    size = len(columns)
    shift = np.eye(size)
    # Subtracting the means first keeps every digit of a covariate such as 1e9 + noise.
    for k in np.flatnonzero((np.ptp(columns, axis=1) == 0) & (columns[:, 0] != 0))[:1]:
        means = columns.mean(axis=1) * (np.arange(size) != k)
        shift[k] -= means / columns[k, 0]
        columns = columns - means[:, None]
    root = np.sqrt(weights)
    q, r = np.linalg.qr((columns * root).T)
    for k in (
        np.flatnonzero(np.abs(np.diag(r)) <= 1e-10 * np.linalg.norm(r, axis=0)) if names else ()
    ):
        assert names is not None
        share = np.abs(np.linalg.solve(r[:k, :k], r[:k, k])) * np.linalg.norm(r[:k, :k], axis=0)
        others = [names[m] for m in np.flatnonzero(share > 1e-6 * np.linalg.norm(r[:, k]))]
        cause = f"collinear with {others}" if others else "constant or zero, and so collinear"
        raise ValueError(f"the covariate {names[k]!r} is {cause}; drop it")
    return np.ascontiguousarray(q.T / root), shift @ np.linalg.inv(r)


def solutions(matrix: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One solution of ``matrix @ x = values``, and columns that span the differences of all."""
    from scipy import linalg

    _, _, pivots = linalg.qr(matrix, pivoting=True)
    bound, free = np.split(pivots, [np.linalg.matrix_rank(matrix)])
    solved = np.linalg.lstsq(matrix[:, bound], np.column_stack([values, -matrix[:, free]]))[0]
    anchor, span = np.zeros(len(pivots)), np.eye(len(pivots))[:, free]
    anchor[bound], span[bound] = solved[:, 0], solved[:, 1:]
    return anchor, span
