"""The break columns of a grid, and their products with any vector in one pass over the rows.

Between two neighbouring break points every column is a polynomial in x. So sums over each such
segment, accumulated from the right, give all the products at once, and no column is stored.
"""

import copy
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

_DENSE = 100_000  # values, up to which one matrix product beats the running sums


class Hinges:
    """The columns ``(x - theta)**alpha`` from theta on, or after it if `strict`. x is sorted."""

    def __init__(self, x: np.ndarray, theta: np.ndarray, alpha: np.ndarray, strict: bool) -> None:
        self.x, self.theta, self.alpha, self.strict = x, theta, alpha, strict
        self.knots, self.knot = np.unique(theta, return_inverse=True)
        self.starts = np.searchsorted(x, self.knots, "right" if strict else "left")
        self.first, self.lengths = self.starts[self.knot], np.diff(self.starts, append=len(x))
        #: Whether every power is a small whole number, so that sums over segments serve.
        self.whole = bool(np.isin(alpha, (0, 1, 2)).all())
        self.filled, self.steps = np.flatnonzero(self.lengths), np.diff(self.knots)

    @cached_property
    def offsets(self) -> np.ndarray:
        """Each row's distance from the start of its segment."""
        return self.x[self.starts[0] :] - np.repeat(self.knots, self.lengths)

    def select(self, which: np.ndarray) -> "Hinges":
        """Keep some of the grid points."""
        return Hinges(self.x, self.theta[which], self.alpha[which], self.strict)

    def column(self, point: int) -> np.ndarray:
        """One column, written out."""
        first, out = self.first[point], np.zeros(len(self.x))
        out[first:] = (self.x[first:] - self.theta[point]) ** self.alpha[point]
        return out

    def moments(self, u: np.ndarray, order: int) -> np.ndarray:
        """The sums of ``u * (x - knot)**m`` from each knot on; m and the knots come last."""
        found = np.zeros((*u.shape[:-1], order + 1, len(self.knots)))
        terms, cuts = u[..., self.starts[0] :], self.starts[self.filled] - self.starts[0]
        for m in range(order + 1 if len(cuts) else 0):
            terms, own = terms * self.offsets if m else terms, found[..., m, :]
            own[..., self.filled] = np.add.reduceat(terms, cuts, axis=-1)
            for lower in range(m):  # the binomial theorem moves the later sums to this knot
                own[..., :-1] += (
                    math.comb(m, lower) * self.steps ** (m - lower) * found[..., lower, 1:]
                )
            own[..., ::-1].cumsum(axis=-1, out=own[..., ::-1])
        return found

    def sums(self, u: np.ndarray, power: int = 1) -> np.ndarray:
        """The products of `u` with each column, raised to `power`, along the last axis."""
        if not self.whole:
            every = range(len(self.theta))
            return np.stack([np.einsum("...n,n", u, self.column(j) ** power) for j in every], -1)
        orders = (power * self.alpha).astype(int)
        return self.moments(u, orders.max())[..., orders, self.knot]

    def cross(self, u: np.ndarray) -> np.ndarray:
        """The sums of `u` times each pair of columns, along the last two axes."""
        alpha = self.alpha.astype(int)
        sums, ahead = self.moments(u, 2 * alpha.max()), self.theta - self.theta[:, None]
        found = np.zeros((*u.shape[:-1], *ahead.shape))
        for m in range(alpha.max() + 1):  # the earlier column, as a polynomial from the later knot
            ways = np.array([math.comb(a, m) for a in alpha])[:, None]
            factor = ways * np.abs(ahead) ** np.maximum(alpha[:, None] - m, 0)
            found += factor * sums[..., None, m + alpha, self.knot]
        return np.where(ahead >= 0, found, found.swapaxes(-1, -2))


class Columns:
    """At each grid point, a hinge times each of k `multipliers`, or alone if they are None.

    They are made orthonormal under `weights`, to each other and to `basis`. A point is not `usable`
    if its columns are empty or collinear.
    """

    #: The columns written out, by k, point and row; see `repeated`.
    matrix: np.ndarray | None = None

    def __init__(
        self, hinges: Hinges, multipliers: np.ndarray | None, basis: np.ndarray, weights: np.ndarray
    ) -> None:
        self.hinges, self.multipliers = hinges, multipliers
        self.basis, self.weights = basis, weights
        own = np.ones((1, 1)) if multipliers is None else multipliers
        self.width, self.count = len(own), len(hinges.theta)
        weighted = weights[None] if multipliers is None else own * weights
        along = [hinges.sums(row * basis) for row in weighted]
        self.projection = np.moveaxis(np.array(along), -1, 0)  # by point, multiplier and covariate
        squares = [
            hinges.sums(row[None] if multipliers is None else row * own, 2) for row in weighted
        ]
        raw = np.moveaxis(np.array(squares), -1, 0)
        left = raw - self.projection @ self.projection.swapaxes(1, 2)
        size = np.trace(raw, axis1=1, axis2=2)
        for j in np.flatnonzero((_least(left) < 1e-5 * size) & (size > 0)):
            z = (
                self._raw(int(j)) - self.projection[j] @ basis
            )  # the difference above has lost digits
            left[j] = (z * weights) @ z.T
        self.usable = _least(left) > (1e-16 if self.width == 1 else 1e-13) * size
        self.whiten = inverse_roots(left, self.usable)

    def _raw(self, point: int) -> np.ndarray:
        column = self.hinges.column(point)
        return column[None] if self.multipliers is None else column * self.multipliers

    def select(self, which: np.ndarray) -> "Columns":
        """Keep some of the grid points."""
        if which.dtype == bool and which.all():
            return self
        some = copy.copy(self)
        some.hinges, some.projection = self.hinges.select(which), self.projection[which]
        some.whiten, some.usable = self.whiten[which], self.usable[which]
        some.count, some.matrix = len(some.usable), None
        return some

    def repeated(self) -> "Columns":
        """The same columns for many `products`: written out, if they are few and short."""
        if len(self.weights) * self.width * self.count > _DENSE:
            return self
        dense = copy.copy(self)
        dense.matrix = np.stack([self.at(j) for j in range(self.count)], axis=1)
        return dense

    def under(self, basis: np.ndarray, weights: np.ndarray) -> "Columns":
        """The same columns, orthonormal under other weights."""
        return Columns(self.hinges, self.multipliers, basis, weights)

    def at(self, point: int) -> np.ndarray:
        """The k columns of one point, written out as rows."""
        left = self._raw(point) - np.einsum("kp,pn->kn", self.projection[point], self.basis)
        return np.einsum("kl,ln->kn", self.whiten[point], left)

    def blocks(self) -> Iterator[np.ndarray]:
        """`at` for every point, stacked, about a million values at a time."""
        size = max(2**20 // (len(self.weights) * self.width), 1)
        for start in range(0, self.count, size):
            yield np.array([self.at(j) for j in range(start, min(start + size, self.count))])

    def some(self, count: int) -> "Columns":
        """A few points, spread over the grid."""
        return self.select(np.unique(np.linspace(0, self.count - 1, count).round().astype(int)))

    def products(self, v: np.ndarray) -> np.ndarray:
        """The plain product of every column with `v`. The last two axes are k and the points."""
        if self.matrix is not None and v.ndim == 1:
            return np.einsum("kjn,n->kj", self.matrix, v)
        spread = v[..., None, :] if self.multipliers is None else v[..., None, :] * self.multipliers
        along = np.einsum("pn,...n->...p", self.basis, v)
        left = self.hinges.sums(spread) - np.einsum("jkp,...p->...kj", self.projection, along)
        return np.einsum("jkl,...lj->...kj", self.whiten, left)

    def correlations(self) -> np.ndarray:
        """The weighted products of all the columns, in the order of the flattened `products`."""
        own = np.ones((1, 1)) if self.multipliers is None else self.multipliers
        raw = self.hinges.cross(own[:, None] * own * self.weights).transpose(2, 0, 3, 1)
        left = raw - np.tensordot(self.projection, self.projection, (2, 2))
        found = np.einsum("iak,ikjl,jbl->aibj", self.whiten, left, self.whiten, optimize=True)
        return found.reshape(self.width * self.count, -1)


def _least(matrices: np.ndarray) -> np.ndarray:
    return matrices[:, 0, 0] if matrices.shape[1] == 1 else np.linalg.eigvalsh(matrices)[:, 0]


def inverse_roots(matrices: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The inverse Cholesky factor of each usable matrix, and zero for the others."""
    found = np.zeros(matrices.shape)
    kept = matrices[usable]
    found[usable] = (
        kept**-0.5 if matrices.shape[-1] == 1 else np.linalg.inv(np.linalg.cholesky(kept))
    )
    return found


def field_of(lrt: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """The signed root of the likelihood ratio for one column, and the ratio itself for several.

    The last two axes of `effects` are the k columns and the points.
    """
    lrt = np.maximum(lrt, 0)
    return np.copysign(np.sqrt(lrt), effects[..., 0, :]) if effects.shape[-2] == 1 else lrt
