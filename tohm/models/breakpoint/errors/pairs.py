"""The covariance of each break's scores, as a sum over pairs of rows, in a few passes over them.

Let the rows' terms have the covariance matrix K. The scores of some columns Z, a row for each, then
have the covariance Z K Z'. A `Pairing` is such a K that is never written out.

Split it as K = T + T', where T has half of the diagonal and all that is above it. The rows are
sorted by x, so wherever a hinge acts it also acts on every later row. For the hinge
``h = (x - theta)**alpha`` with the multipliers m and l, and any constant c, the binomial theorem
therefore gives

    (h m) T (h l)' = sum_r C(alpha, r) (c - theta)**(alpha - r) sum_i h_i m_i [T (x - c)**r l]_i.

The vectors in square brackets do not depend on theta. Their products with all the hinges are the
running sums of `solvers/columns.py`.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from tohm.models.breakpoint.solvers.columns import Columns
from tohm.numerics.indexing import Positions, compact, pick

#: A covariance that is under this share of the sums from which it was subtracted has lost half of
#: its digits. It is computed again from the written-out columns.
_CANCELLATION_SHARE = 1e-8
#: Up to this many lags, a convolution is faster term by term than by Fourier transforms.
_MAX_DIRECT_LAGS = 100


class Pairing(ABC):
    """A symmetric matrix K = T + T', with a row and a column for each sorted row of the data.

    Its methods take values with those rows along the last axis.
    """

    @abstractmethod
    def with_later(self, values: np.ndarray) -> np.ndarray:
        """T times some values: what each row is paired with among the later, and half of itself."""

    @abstractmethod
    def with_all(self, values: np.ndarray) -> np.ndarray:
        """K times some values."""

    def covariance(self, columns: np.ndarray) -> np.ndarray:
        """Z K Z' for written-out columns Z, or for each of a stack of them."""
        return self.with_all(columns) @ columns.swapaxes(-1, -2)


class SingleRows(Pairing):
    """Independent terms with these `variances`."""

    def __init__(self, variances: np.ndarray) -> None:
        self.variances = variances

    def with_later(self, values: np.ndarray) -> np.ndarray:
        return values * (self.variances / 2)

    def with_all(self, values: np.ndarray) -> np.ndarray:
        return values * self.variances


class WithinGroups(Pairing):
    """K holds the product of the `terms` of any two rows that are in one of the `groups`."""

    def __init__(self, terms: np.ndarray, groups: np.ndarray) -> None:
        self.terms = terms
        self.groups = groups
        #: The rows, group by group. Within a group they keep their order.
        self._by_group = np.argsort(groups, kind="stable")
        #: For each of those, the position of the last row of its group.
        self._group_end = (np.cumsum(np.bincount(groups)) - 1)[groups[self._by_group]]

    def with_later(self, values: np.ndarray) -> np.ndarray:
        grouped = (values * self.terms).take(self._by_group, axis=-1)
        running = np.cumsum(grouped, axis=-1)
        later = np.empty(grouped.shape)
        later[..., self._by_group] = running.take(self._group_end, axis=-1) - running + grouped / 2
        return later * self.terms

    def with_all(self, values: np.ndarray) -> np.ndarray:
        series = (values * self.terms).reshape(-1, len(self.terms))
        totals = [np.bincount(self.groups, each)[self.groups] for each in series]
        return np.reshape(totals, values.shape) * self.terms


class RowPairs(Pairing):
    """K is the symmetric part of a matrix that holds the `weights` of some pairs of rows.

    Pair i is of the rows `first[i]` and `second[i]`.
    """

    def __init__(self, first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> None:
        self._earlier = compact(np.minimum(first, second))
        self._later = compact(np.maximum(first, second))
        self._half_weights = weights / 2

    def _gathered(self, values: np.ndarray, source: Positions, target: Positions) -> np.ndarray:
        """Add the weighted value at the `source` row of each pair to its `target` row."""
        terms = self._half_weights * pick(values, source)
        if isinstance(target, slice):  # no row is the target of two pairs
            sums = np.zeros(values.shape)
            sums[..., target] = terms
            return sums
        series = terms.reshape(-1, len(target))
        n_rows = values.shape[-1]
        return np.reshape([np.bincount(target, each, n_rows) for each in series], values.shape)

    def with_later(self, values: np.ndarray) -> np.ndarray:
        return self._gathered(values, source=self._later, target=self._earlier)

    def with_all(self, values: np.ndarray) -> np.ndarray:
        with_earlier = self._gathered(values, source=self._earlier, target=self._later)
        return self.with_later(values) + with_earlier


class Stationary(Pairing):
    """The terms are a stationary series, times the rows' `scales`.

    The series has these `autocovariances` at the lags 0, 1, ..., and none beyond. `time_order`
    lists the rows in the order of time.
    """

    def __init__(
        self, autocovariances: np.ndarray, time_order: np.ndarray, scales: np.ndarray
    ) -> None:
        self.autocovariances = autocovariances
        self.time_order = time_order
        self.scales = scales

    def with_later(self, values: np.ndarray) -> np.ndarray:
        scaled = values * self.scales
        one_sided = np.append(self.autocovariances[0] / 2, self.autocovariances[1:])
        if not follows_x(self.time_order):
            return self._with_later_in_any_order(scaled, one_sided) * self.scales
        # A convolution gathers earlier values, so it runs over the reversed rows.
        later = _convolved(scaled[..., ::-1], one_sided)[..., : len(self.scales)]
        return later[..., ::-1] * self.scales

    def _with_later_in_any_order(self, values: np.ndarray, one_sided: np.ndarray) -> np.ndarray:
        """Of two rows that are some lag apart in time, either may be the later along x."""
        rows = self.time_order
        series = values.take(rows, axis=-1)
        sums = one_sided[0] * series
        for lag in range(1, len(one_sided)):
            rising = one_sided[lag] * (rows[lag:] > rows[:-lag])
            sums[..., :-lag] += rising * series[..., lag:]
            sums[..., lag:] += (one_sided[lag] - rising) * series[..., :-lag]
        return self._on_rows(sums)

    def with_all(self, values: np.ndarray) -> np.ndarray:
        series = (values * self.scales).take(self.time_order, axis=-1)
        n_lags = len(self.autocovariances) - 1
        two_sided = np.append(self.autocovariances[:0:-1], self.autocovariances)
        sums = _convolved(series, two_sided)[..., n_lags : n_lags + len(self.scales)]
        return self._on_rows(sums) * self.scales

    def _on_rows(self, series: np.ndarray) -> np.ndarray:
        values = np.empty(series.shape)
        values[..., self.time_order] = series
        return values


def follows_x(time_order: np.ndarray) -> bool:
    """Whether the rows that are sorted by x are also in the order of time, or in its reverse."""
    return bool((np.abs(np.diff(time_order)) == 1).all())


def _convolved(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The full convolution of some weights with each series along the last axis."""
    series = values.reshape(-1, values.shape[-1])
    if len(weights) <= _MAX_DIRECT_LAGS:
        sums = np.array([np.convolve(each, weights) for each in series])
    else:
        from scipy import signal  # it is slow to import

        sums = signal.oaconvolve(series, weights[None], axes=-1)
    return sums.reshape(*values.shape[:-1], -1)


def score_covariances(columns: Columns, pairing: Pairing) -> np.ndarray:
    """Z K Z' for the orthonormal columns Z of each point. The first axis is the points."""
    if not columns.hinges.whole:
        return _from_written_out(columns, pairing)

    # With the raw columns R, Z is L^-1 (R - P B), in the symbols of `solvers/columns.py`.
    multipliers = columns.all_multipliers
    projection = columns.projection
    paired_basis = pairing.with_all(columns.basis)
    raw_with_basis = columns.hinges.paired_sums(paired_basis, multipliers)
    raw_with_fitted = np.einsum("pkj,jlp->jkl", raw_with_basis, projection)
    fitted = projection @ (paired_basis @ columns.basis.T) @ projection.swapaxes(1, 2)
    raw = _raw_covariances(columns, pairing)

    def whitened(matrices: np.ndarray) -> np.ndarray:
        return columns.whiten @ matrices @ columns.whiten.swapaxes(1, 2)

    covariances = whitened(raw - raw_with_fitted - raw_with_fitted.swapaxes(1, 2) + fitted)
    size = np.abs(whitened(raw + fitted)).max(axis=(1, 2))
    cancelled = np.abs(np.linalg.eigvalsh(covariances)).min(axis=1) < _CANCELLATION_SHARE * size
    if cancelled.any():
        covariances[cancelled] = _from_written_out(columns.select(cancelled), pairing)
    return covariances


def _raw_covariances(columns: Columns, pairing: Pairing) -> np.ndarray:
    """R K R' for the hinges times their multipliers, by the equation at the top of this file."""
    hinges = columns.hinges
    multipliers = columns.all_multipliers
    # With c at the last row, a short hinge involves only small distances.
    centre = hinges.x[-1]
    upper = np.zeros((columns.width, columns.width, columns.count))
    for power in range(int(hinges.alpha.max()) + 1):
        paired = pairing.with_later(multipliers * (hinges.x - centre) ** power)
        remaining_power = np.maximum(hinges.alpha - power, 0)
        factor = special.binom(hinges.alpha, power) * (centre - hinges.theta) ** remaining_power
        upper += factor * hinges.paired_sums(multipliers, paired)
    return (upper + upper.swapaxes(0, 1)).transpose(2, 0, 1)


def _from_written_out(columns: Columns, pairing: Pairing) -> np.ndarray:
    return np.concatenate([pairing.covariance(block) for block in columns.blocks()])


def values_at(columns: Columns, rows: np.ndarray) -> np.ndarray:
    """The orthonormal columns at some sorted rows alone, by point, column and row."""
    hinges = columns.hinges
    distance = np.maximum(hinges.x[rows] - hinges.theta[:, None], 0)
    hinge = (rows >= hinges.first[:, None]) * distance ** hinges.alpha[:, None]
    raw = hinge[:, None] * columns.all_multipliers[:, rows]
    return columns.whiten @ (raw - columns.projection @ columns.basis[:, rows])
