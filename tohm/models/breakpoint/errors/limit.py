"""The large-sample limit of a break-point regression's field, and its first correction."""

from typing import Any

import numpy as np
from scipy import special

from tohm.inference.laws import Law
from tohm.inference.limit import Limit, non_normality
from tohm.models.breakpoint.solvers.columns import Columns, field_of, inverse_roots
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.numerics.linear import orthonormal, square_root

_MOST_CORRELATIONS = 700  # columns, for their whole matrix to be worth forming


def fisher_columns(null: Regression, columns: Columns) -> Columns:
    """Break columns that are orthonormal to the covariates under the null's information."""
    if null.family.linear:
        return columns
    weights = null.root**2
    return columns.under(orthonormal(null.rows.basis, weights)[0], weights)


def _shape(null: Regression) -> tuple[np.ndarray, np.ndarray]:
    skew, kurtosis = null.family.shape(null.mean, null.rows.weights / null.scale)
    return np.clip(skew, -1e4, 1e4), np.minimum(kurtosis, 1e8)  # separated rows


def bartlett_excess(null: Regression, fisher: Columns) -> float:
    """By how much the LRT's mean exceeds 1, on average over some of the columns.

    This is the first-order Bartlett correction for a canonical link. It is large for sparse counts,
    and the tail at the signed root c is then about ``exp(excess * c**2 / 2)`` times too heavy.
    """
    (skew, kurtosis), some, terms = _shape(null), fisher.some(9), []
    for point in range(some.count):
        basis = fisher.basis * null.root
        for a in some.at(point) * null.root:  # each column is added to those before it
            leverage, square = (basis**2).sum(axis=0), a * a
            pull = basis @ (skew * leverage)
            one, two, three = (
                (basis * (skew * a)) @ basis.T,
                basis @ (skew * square),
                skew @ (square * a),
            )
            traces = ((pull + two) ** 2).sum() + (np.trace(one) + three) ** 2 - pull @ pull
            squares = 3 * (one**2).sum() + 3 * two @ two + three**2
            terms.append(
                squares / 6 + traces / 4 - kurtosis @ (square * (2 * leverage + square)) / 4
            )
            basis = np.vstack([basis, a]) if some.width > 1 else basis
    return float(np.mean(terms))


def score_non_normality(null: Regression, fisher: Columns) -> float:
    """How far the score is from Gaussian, on average over some of the columns."""
    if null.family.linear:
        return 0.0
    (skew, kurtosis), cumulants = _shape(null), []
    for block in fisher.some(int(np.clip(1e6 / len(skew), 5, 200))).blocks():
        shares = block.reshape(-1, len(skew)) * null.root
        squares = shares * shares
        cumulants.append([(squares * shares) @ skew, (squares * squares) @ kurtosis])
    return non_normality(*np.hstack(cumulants))


class ColumnLimit(Limit):
    """A limit whose scores have an axis for the k columns of a break, before that of the points."""

    #: The scores' weights on the noise, by column and point, if they are stored.
    rows: np.ndarray

    def scores(self, noise: np.ndarray) -> np.ndarray:
        flat = noise @ self.rows.reshape(-1, self.size).T
        return flat.reshape(*noise.shape[:-1], *self.rows.shape[:2])

    def loading(self, point: int) -> np.ndarray:
        return self.rows[:, point]


class CorrelatedLimit(ColumnLimit):
    """The scores of some `rows`, by point and column, stretched to follow `law`."""

    def __init__(self, rows: np.ndarray, law: Law, non_normality: float) -> None:
        squares = rows @ rows.swapaxes(1, 2)
        rows = (inverse_roots(squares, np.ones(len(rows), bool)) @ rows).swapaxes(0, 1)
        flat = rows.reshape(-1, rows.shape[-1])
        flat = square_root(flat @ flat.T) if len(flat) < flat.shape[1] else flat
        self.rows, self.size = flat.reshape(*rows.shape[:2], -1), flat.shape[1]
        self.law, self.non_normality, self.quick = law, non_normality, flat.size < 1e6

    def field(self, scores: np.ndarray, total: Any) -> np.ndarray:
        return field_of((scores**2).sum(axis=-2) * getattr(self.law, "factor", 1), scores)


class BreakLimit(ColumnLimit):
    """The efficient score of Gaussian noise, studentised as the data's own statistic is.

    For a linear model that is the field itself. The noise has a value for each row; or, if
    `compact`, for each column, and one more that stands for all the other residuals.
    """

    def __init__(
        self, null: Regression, fisher: Columns, non_normality: float, compact: bool
    ) -> None:
        self.null, self.fisher, self.non_normality = null, fisher, non_normality
        count, n = fisher.count * fisher.width, len(null.mean)
        self.compact = compact and fisher.hinges.whole and count <= min(_MOST_CORRELATIONS, n / 4)
        self.count, self.others = n, null.rows.nobs - n if null.scatters else 0
        if self.compact:
            rows = square_root(fisher.correlations())
            self.count, self.others = rows.shape[1], null.df - rows.shape[1]
            self.rows = np.pad(rows, ((0, 0), (0, 1))).reshape(fisher.width, fisher.count, -1)
        self.size = self.count + bool(self.others)
        self.quick = self.compact or n * fisher.width < 3e4

    def scores(self, noise: np.ndarray) -> np.ndarray:
        if self.compact:
            return super().scores(noise)
        return self.fisher.products(self.null.root * noise[..., : self.count])

    def loading(self, point: int) -> np.ndarray:
        if self.compact:
            return super().loading(point)
        return np.pad(self.fisher.at(point) * self.null.root, ((0, 0), (0, bool(self.others))))

    def sum_of_squares(self, noise: np.ndarray) -> np.ndarray:
        own = noise[..., : self.count]
        total = (own**2).sum(axis=-1)
        if not self.compact:
            explained = np.einsum("kn,...n->...k", self.fisher.basis, self.null.root * own)
            total -= (explained**2).sum(axis=-1)
        return (
            total + special.chdtri(self.others, special.ndtr(noise[..., -1]))
            if self.others
            else total
        )

    def radius(self, law: Law, values: np.ndarray, rest: np.ndarray) -> np.ndarray:
        if not self.null.estimates_scale:
            return super().radius(law, values, rest)
        lrt = values**2 if law.symmetric else values
        return np.sqrt(rest * np.expm1(np.minimum(lrt / self.null.rows.nobs, 600)))

    def field(self, scores: np.ndarray, total: Any) -> np.ndarray:
        lrt = (scores**2).sum(axis=-2)
        if self.null.estimates_scale:
            lrt = -self.null.rows.nobs * np.log1p(-np.minimum(lrt / total[..., None], 1 - 2e-16))
        return field_of(lrt, scores)
