"""The break columns of a grid, and their products with any vector in one pass over the rows.

The *hinge* at the grid point (theta, alpha) is the term of Algeri and van Dyk, equation (6):

    h(x) = (x - theta)^alpha 1{x >= theta}.

Call the distinct values of theta the *knots*, t_1 < t_2 < ..., and the rows from one knot to the
next a *segment*. For a whole power m, the product of a vector u with the hinge at t_j is the moment

    S_m(j) = sum over x_i >= t_j of u_i (x_i - t_j)^m.

Writing x - t_j as (x - t_j+1) + (t_j+1 - t_j), the binomial theorem gives

    S_m(j) = (that sum over segment j alone) + sum_l C(m, l) (t_j+1 - t_j)^(m - l) S_l(j + 1),

with l from 0 to m. So sums over the segments, accumulated from the right, give all the products at
once, and no column is stored. Every distance is positive, so a large x costs no digits.

A break has k columns Z at each point: its hinge, times each of k multipliers. With the weights W,
and an orthonormal basis B of the covariates (each with a row for each column), they are used as

    L^-1 (Z - P B),     where P = Z W B'  and  L L' = Z W Z' - P P'.

These are orthonormal, to each other and to the covariates.
"""

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

#: The powers of a step, a kink and a quadratic, whose products come from the moments.
WHOLE_POWERS = frozenset({0, 1, 2})
#: The most moments that are needed are those of the square of a quadratic.
_MAX_ORDER = 2 * max(WHOLE_POWERS)
#: C(m, l), by l and m, with an axis to broadcast over the knots.
_BINOMIALS = np.array(
    [[[math.comb(m, lower)] for m in range(_MAX_ORDER + 1)] for lower in range(_MAX_ORDER + 1)],
    dtype=float,
)

#: Up to this many values in all the columns, one matrix product beats the running sums.
_MAX_DENSE_VALUES = 100_000
#: Up to this many, writing all the columns out is quicker than two calls of `Hinges.sums`.
_MAX_SCREENED_VALUES = 10_000
#: With this many products in a segment on average, a matrix product for each segment is faster
#: than forming them all and adding them up.
_LEAST_SEGMENT_PRODUCTS = 2000
#: The values in a block of written-out columns, 8 MB. It trades memory against calls of NumPy.
_BLOCK_VALUES = 2**20
#: If Z W Z' - P P' is under this share of Z W Z', the subtraction has lost seven of its digits, and
#: it is computed again from the written-out columns. That takes a pass over the rows for each such
#: point. A share of 1e-5 would already include most places between kinks a twentieth of x apart.
_CANCELLATION_SHARE = 1e-7
#: Under this share, a column is collinear with the covariates: under half of its digits are left.
_COLLINEAR_SHARE = 1e-16
#: The same for several columns. It is higher, as their least eigenvalue is known only to within
#: the rounding of the largest.
_COLLINEAR_SHARE_OF_SEVERAL = 1e-13


class _Segments(NamedTuple):
    """The runs of rows from each knot to the next."""

    knots: np.ndarray
    #: For each grid point, the number of its knot.
    knot_of_point: np.ndarray
    #: The first row of each segment, and its number of rows.
    starts: np.ndarray
    lengths: np.ndarray
    #: The gaps between the knots to the powers 1, 2, ..., a row for each that can be needed.
    gap_powers: np.ndarray


class Hinges:
    """The columns ``(x - theta)**alpha`` from theta on, or after it if `strict`. x is sorted."""

    def __init__(self, x: np.ndarray, theta: np.ndarray, alpha: np.ndarray, strict: bool) -> None:
        self.x = x
        self.theta = theta
        self.alpha = alpha
        self.strict = strict
        #: Whether every power is a small whole number, so that the moments serve.
        self.whole = WHOLE_POWERS.issuperset(alpha.tolist())
        #: For each point, the first row at which its hinge acts.
        self.first = x.searchsorted(theta, "right" if strict else "left")

    def select(self, which: np.ndarray) -> "Hinges":
        """Keep some of the grid points."""
        return Hinges(self.x, self.theta[which], self.alpha[which], self.strict)

    def column(self, point: int) -> np.ndarray:
        """One column, written out."""
        first = self.first[point]
        column = np.zeros(len(self.x))
        column[first:] = (self.x[first:] - self.theta[point]) ** self.alpha[point]
        return column

    def all_columns(self) -> np.ndarray:
        """Every column, written out as a row. Powers are whole."""
        distances = self.x - self.theta[:, None]
        columns = (distances > 0 if self.strict else distances >= 0).astype(float)
        for power in range(int(self.alpha.max())):
            np.multiply(columns, distances, out=columns, where=self.alpha[:, None] > power)
        return columns

    def sums(self, u: np.ndarray, power: int = 1) -> np.ndarray:
        """The products of `u` with each column raised to `power`, along the last axis."""
        if not self.whole:
            columns = (self.column(point) ** power for point in range(len(self.theta)))
            return np.stack([np.einsum("...n,n", u, column) for column in columns], axis=-1)
        orders = (power * self.alpha).astype(int)
        return self._moments(u, int(orders.max()))[..., orders, self._segments.knot_of_point]

    def paired_sums(self, u: np.ndarray, factors: np.ndarray, power: int = 1) -> np.ndarray:
        """The `sums` of `u` times each row of `factors`, along the axis before the last."""
        if not self.whole:
            columns = (self.column(point) ** power for point in range(len(self.theta)))
            return np.stack([u @ (factors * column).T for column in columns], axis=-1)
        orders = (power * self.alpha).astype(int)
        moments = self._paired_moments(u, factors, int(orders.max()))
        return moments[..., orders, self._segments.knot_of_point]

    def cross(self, u: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """`paired_sums` with each pair of columns, along the last two axes. Powers are whole.

        For points i and j with theta_i <= theta_j, the product is zero before theta_j. From there
        on, hinge i is ``sum_m C(alpha_i, m) (theta_j - theta_i)^(alpha_i - m) (x - theta_j)^m``.
        """
        alpha = self.alpha.astype(int)
        moments = self._paired_moments(u, factors, 2 * int(alpha.max()))
        distance = self.theta - self.theta[:, None]  # theta_j - theta_i, by i and j
        products = np.zeros((*moments.shape[:-2], *distance.shape))
        for m in range(alpha.max() + 1):
            binomials = _BINOMIALS[m, alpha]
            coefficients = binomials * np.abs(distance) ** np.maximum(alpha[:, None] - m, 0)
            products += coefficients * moments[..., None, m + alpha, self._segments.knot_of_point]
        return np.where(distance >= 0, products, products.swapaxes(-1, -2))

    @cached_property
    def _segments(self) -> _Segments:
        knots = np.unique(self.theta)
        starts = self.x.searchsorted(knots, "right" if self.strict else "left")
        lengths = np.append(starts[1:], len(self.x)) - starts
        gaps = knots[1:] - knots[:-1]
        highest_order = 2 * int(self.alpha.max())
        return _Segments(
            knots=knots,
            knot_of_point=knots.searchsorted(self.theta),
            starts=starts,
            lengths=lengths,
            gap_powers=np.array([gaps**power for power in range(1, highest_order + 1)]),
        )

    @cached_property
    def _distance_from_knot(self) -> np.ndarray:
        """For each row from the first knot on, its distance from the knot of its segment."""
        segments = self._segments
        return self.x[segments.starts[0] :] - segments.knots.repeat(segments.lengths)

    def _moments(self, u: np.ndarray, order: int) -> np.ndarray:
        """S_m(j) for m up to `order`. The last two axes are m and the knots j."""
        segments = self._segments
        moments = np.zeros((*u.shape[:-1], order + 1, len(segments.knots)))
        occupied = np.flatnonzero(segments.lengths)  # `reduceat` cannot sum an empty segment
        if not len(occupied):
            return moments

        first_row = segments.starts[0]
        cuts = segments.starts[occupied] - first_row
        terms = u[..., first_row:]
        segment_sums = np.empty((*moments.shape[:-1], len(occupied)))
        for m in range(order + 1):
            if m > 0:
                terms = terms * self._distance_from_knot
            np.add.reduceat(terms, cuts, axis=-1, out=segment_sums[..., m, :])
        moments[..., occupied] = segment_sums
        return self._accumulated(moments)

    def _paired_moments(self, u: np.ndarray, factors: np.ndarray, order: int) -> np.ndarray:
        """The `_moments` of `u` times each of the `factors`, whose axis comes before m."""
        segments = self._segments
        n_knots = len(segments.knots)
        if u.size * len(factors) < _LEAST_SEGMENT_PRODUCTS * n_knots:
            return self._moments(u[..., None, :] * factors, order)

        first_row = segments.starts[0]
        with_powers = np.empty((len(factors), order + 1, len(self.x) - first_row))
        with_powers[:, 0] = factors[:, first_row:]
        for m in range(1, order + 1):
            np.multiply(with_powers[:, m - 1], self._distance_from_knot, out=with_powers[:, m])
        left = u.reshape(-1, len(self.x))[:, first_row:]
        right = with_powers.reshape(len(factors) * (order + 1), -1).T

        sums = np.empty((n_knots, len(left), right.shape[1]))
        starts = segments.starts - first_row
        for knot, (start, stop) in enumerate(zip(starts, starts + segments.lengths)):
            np.matmul(left[:, start:stop], right[start:stop], out=sums[knot])
        by_knot = sums.reshape(n_knots, *u.shape[:-1], len(factors), order + 1)
        return self._accumulated(np.moveaxis(by_knot, 0, -1))

    def _accumulated(self, moments: np.ndarray) -> np.ndarray:
        """Turn the sums over each segment alone into the moments, in place."""
        segments = self._segments
        order = moments.shape[-2] - 1
        for m in range(order + 1):
            # The term l = m of the recursion is a running sum from the right. It completes S_m.
            from_the_right = moments[..., m, ::-1]
            np.add.accumulate(from_the_right, axis=-1, out=from_the_right)
            if m < order:  # S_m at the next knot is a term of each higher moment
                coefficients = _BINOMIALS[m, m + 1 : order + 1] * segments.gap_powers[: order - m]
                higher = moments[..., m + 1 :, :-1]
                higher += coefficients * moments[..., m : m + 1, 1:]
        return moments


class _Orthonormalisation(NamedTuple):
    """What makes the columns of each point orthonormal. The first axis is that of the points."""

    #: P, by point, multiplier and covariate.
    projection: np.ndarray
    #: L^-1, or zero where the point is not `usable`.
    whiten: np.ndarray
    usable: np.ndarray


class Columns:
    """At each grid point, a hinge times each of k `multipliers`, or alone if they are None.

    They are made orthonormal under `weights`, to each other and to `basis`. That is worked out on
    first use: the scan of a GLM fits the raw columns, and asks only which are `usable`.
    """

    def __init__(
        self, hinges: Hinges, multipliers: np.ndarray | None, basis: np.ndarray, weights: np.ndarray
    ) -> None:
        self.hinges = hinges
        self.multipliers = multipliers
        self.basis = basis
        self.weights = weights
        #: k, the number of columns at each point.
        self.width = 1 if multipliers is None else len(multipliers)
        #: The number of points.
        self.count = len(hinges.theta)
        #: The columns written out, by k, point and row; see `repeated`.
        self.matrix: np.ndarray | None = None

    @cached_property
    def usable(self) -> np.ndarray:
        """False at the points whose columns are empty or collinear."""
        if self._plainly_usable():
            return np.ones(self.count, bool)
        return self._orthonormalisation.usable

    def _plainly_usable(self) -> bool:
        """Whether there are only a few short hinges, and none is anywhere near collinear."""
        is_small = self.count * len(self.weights) <= _MAX_SCREENED_VALUES
        if not (is_small and self.hinges.whole and self.multipliers is None):
            return False
        columns = self.hinges.all_columns()
        squares = (columns * columns) @ self.weights
        projection = (self.basis * self.weights) @ columns.T
        residual_squares = squares - (projection * projection).sum(axis=0)
        return bool((residual_squares > _CANCELLATION_SHARE * squares).all())

    @cached_property
    def _orthonormalisation(self) -> _Orthonormalisation:
        hinges = self.hinges
        weighted = self._times_multipliers(self.weights)
        projection = hinges.paired_sums(self.basis, weighted).T
        squares = self._sums_with_multipliers(weighted, power=2).T
        size = squares.trace(axis1=1, axis2=2)

        residual_squares = squares - projection @ projection.swapaxes(1, 2)
        cancelled = _least_eigenvalues(residual_squares) < _CANCELLATION_SHARE * size
        for point in np.flatnonzero(cancelled & (size > 0)).tolist():
            residual = self._raw(point) - projection[point] @ self.basis
            residual_squares[point] = (residual * self.weights) @ residual.T

        least_share = _COLLINEAR_SHARE if self.width == 1 else _COLLINEAR_SHARE_OF_SEVERAL
        usable = _least_eigenvalues(residual_squares) > least_share * size
        whiten = inverse_roots(residual_squares, usable)
        return _Orthonormalisation(projection=projection, whiten=whiten, usable=usable)

    @property
    def projection(self) -> np.ndarray:
        """P, by point, multiplier and covariate."""
        return self._orthonormalisation.projection

    @property
    def whiten(self) -> np.ndarray:
        """L^-1, by point."""
        return self._orthonormalisation.whiten

    @property
    def all_multipliers(self) -> np.ndarray:
        """The k multipliers, where a hinge that stands alone has a row of ones."""
        return np.ones((1, len(self.weights))) if self.multipliers is None else self.multipliers

    def _times_multipliers(self, values: np.ndarray) -> np.ndarray:
        """`values` times each multiplier, along a new axis before the last."""
        values = values[..., None, :]
        return values if self.multipliers is None else values * self.multipliers

    def _sums_with_multipliers(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """The `Hinges.sums` of `_times_multipliers`, which for many rows are not written out."""
        if self.multipliers is None:
            return self.hinges.sums(values[..., None, :], power)
        return self.hinges.paired_sums(values, self.multipliers, power)

    def _raw(self, point: int) -> np.ndarray:
        """Z at one point."""
        return self._times_multipliers(self.hinges.column(point))

    def select(self, which: np.ndarray) -> "Columns":
        """Keep some of the grid points, given by their flags or their numbers."""
        if which.dtype == bool and which.all():
            return self
        projection, whiten, usable = self._orthonormalisation
        selected = Columns(self.hinges.select(which), self.multipliers, self.basis, self.weights)
        selected.usable = usable[which]
        selected._orthonormalisation = _Orthonormalisation(
            projection=projection[which], whiten=whiten[which], usable=selected.usable
        )
        return selected

    def some(self, count: int) -> "Columns":
        """Keep at most `count` points, spread evenly over the grid."""
        spread = np.linspace(0, self.count - 1, count).round().astype(int)
        return self.select(np.unique(spread))

    def repeated(self) -> "Columns":
        """The same columns, for many calls of `products`: written out if they are few and short."""
        if len(self.weights) * self.width * self.count > _MAX_DENSE_VALUES:
            return self
        matrix = np.stack([self.at(point) for point in range(self.count)], axis=1)
        dense = copy.copy(self)
        dense.matrix = matrix
        return dense

    def under(self, basis: np.ndarray, weights: np.ndarray) -> "Columns":
        """The same columns, made orthonormal under other weights and to another basis."""
        return Columns(self.hinges, self.multipliers, basis, weights)

    def at(self, point: int) -> np.ndarray:
        """The k orthonormal columns of one point, written out as rows."""
        projection, whiten, _ = self._orthonormalisation
        wide = self.width > 1  # only then does a matrix product repay its overhead
        explained = np.einsum("kp,pn->kn", projection[point], self.basis, optimize=wide)
        return np.einsum("kl,ln->kn", whiten[point], self._raw(point) - explained, optimize=wide)

    def blocks(self) -> Iterator[np.ndarray]:
        """`at` for every point, stacked along a first axis, some points at a time."""
        n_points = max(_BLOCK_VALUES // (len(self.weights) * self.width), 1)
        for start in range(0, self.count, n_points):
            points = np.arange(start, min(start + n_points, self.count))
            projection, whiten, _ = self._orthonormalisation
            residuals = np.array([self._raw(int(point)) for point in points])
            residuals -= np.einsum("jkp,pn->jkn", projection[points], self.basis)
            yield np.einsum("jkl,jln->jkn", whiten[points], residuals)

    def products(self, v: np.ndarray) -> np.ndarray:
        """The unweighted product of every column with `v`: L^-1 (Z v - P B v).

        The rows run along the last axis of `v`. In the result, k and the points take its place.
        """
        if self.matrix is not None and v.ndim == 1:
            return np.einsum("kjn,n->kj", self.matrix, v)
        projection, whiten, _ = self._orthonormalisation
        raw = self._sums_with_multipliers(v)
        on_basis = np.einsum("pn,...n->...p", self.basis, v)
        residual = raw - np.einsum("jkp,...p->...kj", projection, on_basis)
        return np.einsum("jkl,...lj->...kj", whiten, residual)

    def correlations(self) -> np.ndarray:
        """The weighted products of all the columns, in the order of the flattened `products`."""
        projection, whiten, _ = self._orthonormalisation
        multipliers = self.all_multipliers
        # The axes become the first column's point and multiplier, and then the second's.
        raw = self.hinges.cross(multipliers, multipliers * self.weights).transpose(2, 0, 3, 1)
        residual = raw - np.tensordot(projection, projection, axes=(2, 2))
        white = np.einsum("iak,ikjl,jbl->aibj", whiten, residual, whiten, optimize=True)
        return white.reshape(self.width * self.count, -1)


def _least_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """The least eigenvalue of each symmetric matrix in a stack."""
    if matrices.shape[1] == 1:
        return matrices[:, 0, 0]
    return np.linalg.eigvalsh(matrices)[:, 0]


def inverse_roots(matrices: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The inverse Cholesky factor of each usable matrix in a stack, and zero for the others."""
    roots = np.zeros(matrices.shape)
    if matrices.shape[-1] == 1:
        roots[usable] = matrices[usable] ** -0.5
    else:
        roots[usable] = np.linalg.inv(np.linalg.cholesky(matrices[usable]))
    return roots


def field_of(lrt: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """The signed root of the likelihood ratio for one column, and the ratio itself for several.

    The last two axes of `effects` are the k columns and the points. Only their sign is used.
    """
    lrt = np.maximum(lrt, 0)
    if effects.shape[-2] > 1:
        return lrt
    return np.copysign(np.sqrt(lrt), effects[..., 0, :])
