"""Orthonormal bases of weighted columns, and the solutions of linear constraints.

The columns of a design are held as the *rows* of an array, so that each is contiguous in memory.
With weights w, the inner product of two of them is <x, y> = sum_i w_i x_i y_i.

Bases are built by the Gram-Schmidt process with reorthogonalisation. Given orthonormal q_1, ...,
q_k, a new column x gives

    r = x - sum_j <q_j, x> q_j,        q_(k+1) = r / sqrt(<r, r>).
"""

from typing import NamedTuple

import numpy as np

#: If a pass leaves less than this share of a squared length, cancellation has cost the residual
#: two digits or more, and a second pass restores them.
_REORTHOGONALISE_BELOW = 1e-4
#: A column that keeps no more than this share of its squared length is collinear with the others.
#: Its residual would have at most six good digits of a double's sixteen.
_COLLINEAR_SHARE = 1e-20


class Collinear(ValueError):
    """Column `which` is a combination of those before it."""

    def __init__(self, which: int) -> None:
        super().__init__("a column is collinear with the others")
        self.which = which


class OrthonormalBasis(NamedTuple):
    """A `basis` of some columns. `to_columns` turns coefficients on it into those on them."""

    basis: np.ndarray
    to_columns: np.ndarray


class ExtendedBasis(NamedTuple):
    """A `basis` after some columns were added. Their `coefficients` on it have a column each."""

    basis: np.ndarray
    coefficients: np.ndarray


class Solutions(NamedTuple):
    """The solutions ``anchor + span @ t`` of some linear equations, for any vector t."""

    anchor: np.ndarray
    span: np.ndarray


def orthonormal(columns: np.ndarray, weights: np.ndarray) -> OrthonormalBasis:
    """A basis that is orthonormal under `weights`, and the map from it back to the columns."""
    # This turns coefficients on the centred columns into those on the given ones.
    uncentre = np.eye(len(columns))
    intercept = _first_constant(columns)
    if intercept is not None:
        # Subtracting the means first keeps every digit of a covariate such as 1e9 + noise.
        means = columns.mean(axis=1)
        means[intercept] = 0
        uncentre[intercept] -= means / columns[intercept, 0]
        columns = columns - means[:, None]

    basis, coefficients = extend(basis=columns[:0], columns=columns, weights=weights)
    return OrthonormalBasis(basis, to_columns=uncentre @ np.linalg.inv(coefficients))


def _first_constant(columns: np.ndarray) -> int | None:
    """The position of the first column that is a constant other than zero, if there is one."""
    for position, column in enumerate(columns):
        # The ends alone rule most columns out, without a pass over them.
        if column[0] != 0 and column[0] == column[-1] and (column == column[0]).all():
            return position
    return None


def extend(basis: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> ExtendedBasis:
    """Add columns to an orthonormal basis. Raises `Collinear` if one of them adds nothing."""
    extended = np.vstack([basis, columns])
    coefficients = np.zeros((len(extended), len(columns)))
    for which in range(len(columns)):
        position = len(basis) + which
        earlier = extended[:position]
        residual = extended[position]  # a view, which becomes the new basis vector in place

        weighted = weights * residual
        original_square = weighted @ residual
        square = original_square
        passes = 2 if len(earlier) else 0
        for _ in range(passes):
            projections = earlier @ weighted
            residual -= projections @ earlier
            coefficients[:position, which] += projections

            previous_square = square
            np.multiply(weights, residual, out=weighted)
            square = weighted @ residual
            if square > _REORTHOGONALISE_BELOW * previous_square:
                break

        if not square > _COLLINEAR_SHARE * original_square:
            raise Collinear(which)
        length = np.sqrt(square)
        coefficients[position, which] = length
        residual /= length
    return ExtendedBasis(extended, coefficients)


def solutions(matrix: np.ndarray, values: np.ndarray) -> Solutions:
    """One solution of ``matrix @ x = values``, and columns that span the differences of all."""
    from scipy import linalg

    # Pivoting puts first the unknowns that the equations determine best. The others are left free.
    _, _, pivots = linalg.qr(matrix, pivoting=True)
    rank = np.linalg.matrix_rank(matrix)
    determined = pivots[:rank]
    free = pivots[rank:]

    # Solve with every free unknown at zero, and then for the effect of a unit of each.
    right_sides = np.column_stack([values, -matrix[:, free]])
    solved = np.linalg.lstsq(matrix[:, determined], right_sides)[0]

    anchor = np.zeros(len(pivots))
    anchor[determined] = solved[:, 0]
    span = np.eye(len(pivots))[:, free]
    span[determined] = solved[:, 1:]
    return Solutions(anchor, span)


def square_root(matrix: np.ndarray) -> np.ndarray:
    """The symmetric root, which unlike the eigenvectors is the same on every processor."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    roots = np.sqrt(np.maximum(eigenvalues, 0))  # rounding can make a zero slightly negative
    return (eigenvectors * roots) @ eigenvectors.T
