"""The covariances between all the points of a grid, without writing their columns out.

Cut the sorted rows into *segments*, wherever a hinge begins. On a segment that starts at x_0, a
hinge of a whole power is zero or a polynomial:

    (x - theta)**alpha = sum_r C(alpha, r) (x_0 - theta)**(alpha - r) (x - x_0)**r.

A *piece* is one power of x - x_0, times one multiplier, on one segment. The covariates count as
pieces too. Every break column is then a combination of the pieces, ``Z' = S M'``, where S has a
row for each row of the data and is sparse, and M is small. So for any covariance matrix K of the
rows, the scores of all the points have the covariance

    Z K Z' = M (S' K S) M'.

SciPy's `sparse` is imported where it is used, as it slows the package's import.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from tohm.models.breakpoint.solvers.columns import Columns

if TYPE_CHECKING:
    from scipy import sparse

#: A root of the columns' correlation matrix takes a time that grows with the cube of their number.
#: With more columns than this, that is several seconds.
_MAX_COLUMNS = 2500
#: A column of unit length whose part along the covariates was longer than this is nearly collinear
#: with them. Its covariances would lose over half of their digits.
_MAX_PROJECTION_LENGTH = 1e4
#: The product of a sparse matrix with itself is faster in dense form above this share of non-zeros.
_DENSE_SHARE = 0.1


def has_pieces(columns: Columns) -> bool:
    """Whether `Pieces` can stand in for some columns."""
    if not columns.hinges.whole or columns.count * columns.width > _MAX_COLUMNS:
        return False
    return bool(np.abs(columns.whiten @ columns.projection).max(initial=0) < _MAX_PROJECTION_LENGTH)


class Pieces:
    """The pieces of some orthonormal `columns`, with each row multiplied by one of the `scales`."""

    def __init__(self, columns: Columns, scales: np.ndarray) -> None:
        starts = np.unique(columns.hinges.first)
        powers = np.arange(int(columns.hinges.alpha.max()) + 1)
        #: S, by row and piece. The pieces go by segment, power and multiplier, and then covariate.
        self.values = _piece_values(columns, starts, powers, scales)
        #: M, by the column of a point, the point and the piece.
        self.to_columns = _piece_weights(columns, starts, powers)

    def covariance(self, of_pieces: np.ndarray) -> np.ndarray:
        """Turn S' K S into Z K Z'. The axes are a column and its point, and then another such."""
        width, count, n_pieces = self.to_columns.shape
        flat = self.to_columns.reshape(-1, n_pieces)
        return (flat @ of_pieces @ flat.T).reshape(width, count, width, count)


def gram_matrix(values: "sparse.csr_array") -> np.ndarray:
    """The products of the columns of a sparse matrix with each other."""
    n_rows, n_columns = values.shape
    if values.nnz > _DENSE_SHARE * n_rows * n_columns:
        dense = values.toarray()
        return dense.T @ dense
    return (values.T @ values).toarray()


def _piece_values(
    columns: Columns, starts: np.ndarray, powers: np.ndarray, scales: np.ndarray
) -> "sparse.csr_array":
    from scipy import sparse

    x = columns.hinges.x
    n_rows = len(x)
    # The rows before the first segment are given to it, with the value 0.
    lengths = np.diff(np.concatenate([[0], starts[1:], [n_rows]]))
    segment = np.repeat(np.arange(len(starts)), lengths)
    distance = x - x[starts][segment]
    on_segment = np.vstack([distance**power * columns.all_multipliers for power in powers.tolist()])
    on_segment[:, : starts[0]] = 0

    per_segment = len(on_segment)
    first_covariate = len(starts) * per_segment
    n_covariates = len(columns.basis)
    pieces = np.empty((n_rows, per_segment + n_covariates), np.int32)
    pieces[:, :per_segment] = segment[:, None] * per_segment + np.arange(per_segment)
    pieces[:, per_segment:] = first_covariate + np.arange(n_covariates)

    values = np.vstack([on_segment, columns.basis]) * scales
    row_starts = np.arange(n_rows + 1) * len(values)
    return sparse.csr_array(
        (values.T.ravel(), pieces.ravel(), row_starts),
        shape=(n_rows, first_covariate + n_covariates),
    )


def _piece_weights(columns: Columns, starts: np.ndarray, powers: np.ndarray) -> np.ndarray:
    hinges = columns.hinges
    # The axes of these are the point, the segment and the power.
    alpha = hinges.alpha[:, None, None]
    distance = (hinges.x[starts] - hinges.theta[:, None])[..., None]
    is_active = (starts >= hinges.first[:, None])[..., None]
    of_hinge = is_active * special.binom(alpha, powers) * distance ** np.maximum(alpha - powers, 0)

    on_segments = np.einsum("jsr,jkl->kjsrl", of_hinge, columns.whiten)
    on_covariates = -(columns.whiten @ columns.projection).swapaxes(0, 1)
    flat = on_segments.reshape(columns.width, columns.count, -1)
    return np.concatenate([flat, on_covariates], axis=-1)
