"""Lay a regression's columns out in time, and form the lagged products that an AR fit needs.

`solvers/ar_solver.py` defines those products, the columns X, Z and y, and the regular and edge
rows. The regression's rows are sorted by x, and may have weights. A column becomes a *series* when
it is multiplied by the roots of the weights and put in the order of time. A *time* is a position in
such a series.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tohm.inputs import Periods
from tohm.models.breakpoint.errors.pairs import RowPairs, SingleRows, score_covariances, values_at
from tohm.models.breakpoint.errors.pieces import Pieces, gram_matrix
from tohm.models.breakpoint.solvers import ar_filter, ar_solver
from tohm.models.breakpoint.solvers.ar_solver import ArFit, BreakProducts, Products
from tohm.models.breakpoint.solvers.columns import Columns
from tohm.numerics.indexing import compact, pick

#: Up to this many values, the break columns are kept at each lag, and one matrix product gives
#: their products with a response. For more, the running sums of `Columns` are faster.
_MAX_DENSE_VALUES = 400_000


class ResponseProducts(NamedTuple):
    """What a fit needs of one response."""

    #: The products of the columns [X y].
    without_break: Products
    #: y at each lag before each regular time, for its products with a break's columns.
    lagged_response: np.ndarray


class Timeline:
    """The times of some rows with these `weights`, as an AR model of this `order` sees them."""

    def __init__(self, periods: Periods, order: int, weights: np.ndarray) -> None:
        self.periods = periods
        self.order = order
        self.root_weights = np.sqrt(weights)

        # A time is regular if each of the last `order` gaps was of one period.
        unit_gaps_so_far = np.cumsum(periods.gaps == 1)
        is_regular = np.zeros(len(weights), bool)
        is_regular[order:] = unit_gaps_so_far[order:] - unit_gaps_so_far[:-order] == order
        self.n_regular = int(is_regular.sum())
        lags = np.arange(order + 1)[:, None]
        #: Row i holds the times that lie i periods before the regular ones.
        self.lagged_times = np.flatnonzero(is_regular) - lags
        self._time_order = compact(periods.order)
        self._lagged_times = [compact(times) for times in self.lagged_times]
        #: The sorted rows at each row of `lagged_times`.
        self.lagged_rows = [compact(periods.order[times]) for times in self.lagged_times]

        # The filter needs the edge, and the `order` times before each part of it to set its state.
        before_edge = np.flatnonzero(~is_regular) - lags
        self.filter_times = np.unique(before_edge[before_edge >= 0])
        self.filter_gaps = np.diff(np.cumsum(periods.gaps)[self.filter_times], prepend=0)
        self.is_edge = ~is_regular[self.filter_times]

    def series(self, columns: np.ndarray) -> np.ndarray:
        """Turn values along the sorted rows, on the last axis, into series."""
        return np.ascontiguousarray(pick(columns * self.root_weights, self._time_order))

    def at_lags(self, series: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """Some series at the `lagged_times`: by series, lag and regular time."""
        values = np.empty((len(series), *self.lagged_times.shape))
        for each, lagged in zip(series, values):
            for lag, times in enumerate(self._lagged_times):
                lagged[lag] = each[times]
        return values

    def whiten(self, u: np.ndarray, series: np.ndarray) -> np.ndarray:
        """The standardised innovations of a series, or of each row of a matrix."""
        return ar_filter.whiten(u, self.periods.gaps, series)

    def draw_errors(self, u: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
        """Simulate errors for the sorted rows, whose innovations have the deviation `sigma`."""
        innovations = rng.standard_normal(len(self.root_weights))
        errors = np.empty(len(innovations))
        errors[self._time_order] = ar_filter.coloured(u, self.periods.gaps, innovations)
        return errors * sigma / self.root_weights

    def products(self, covariates: np.ndarray, response: np.ndarray) -> ResponseProducts:
        """The products of the series of the covariates, a row for each, and of a response."""
        at_lags = self.at_lags([*covariates, response])
        filter_rows = np.empty((len(self.filter_times), len(at_lags)))
        filter_rows[:, :-1] = covariates.T[self.filter_times]
        filter_rows[:, -1] = response[self.filter_times]
        flat = at_lags.reshape(-1, self.n_regular)
        lagged = (flat @ flat.T).reshape(*at_lags.shape[:2], *at_lags.shape[:2])
        without_break = Products(
            lagged=np.ascontiguousarray(lagged.transpose(1, 3, 0, 2)),
            filter_rows=filter_rows,
            filter_gaps=self.filter_gaps,
            is_edge=self.is_edge,
            nobs=len(response),
        )
        return ResponseProducts(without_break, lagged_response=at_lags[-1])


class _SharedProducts(NamedTuple):
    """The products of Z that no response enters. See `LaggedColumns` for the subscripts."""

    #: Indexed [g, i, j, k, b]: column k of Z at lag i, times column b of X at lag j.
    with_x: np.ndarray
    #: The same with Z itself. Only the sum of the entries (i, j) and (j, i) matters to a fit, so
    #: each may hold their mean.
    with_z: np.ndarray
    #: Z at the filter's times, indexed [g, k, time].
    at_filter_times: np.ndarray


class LaggedColumns:
    """The break columns of a grid, with those of their products that every response shares.

    In the subscripts, g is a grid point, i and j are lags, k is a column of Z, b is any column, and
    t is a regular time.
    """

    def __init__(self, timeline: Timeline, covariates: np.ndarray, columns: Columns) -> None:
        self.timeline = timeline
        self.columns = columns
        x_at_lags = timeline.at_lags(covariates)
        n_columns = columns.count * columns.width
        is_small = n_columns * timeline.lagged_times.size <= _MAX_DENSE_VALUES
        #: If it is small, Z at the regular times, with a row for each g, i and k.
        self._dense: np.ndarray | None = None
        if is_small:
            z = timeline.series(np.concatenate(list(columns.blocks())))
            products = self._from_written_out([z], x_at_lags)
            z_at_lags = z[..., timeline.lagged_times]
            self._dense = z_at_lags.swapaxes(1, 2).reshape(-1, timeline.n_regular)
        elif columns.hinges.whole:
            products = self._from_running_sums(x_at_lags)
        else:
            products = self._from_written_out(map(timeline.series, columns.blocks()), x_at_lags)

        self.with_itself = products.with_z
        with_x_and_z = np.concatenate([products.with_x, products.with_z], axis=-1)
        self._with_x_and_z = np.ascontiguousarray(with_x_and_z)
        self._filter_rows = np.ascontiguousarray(products.at_filter_times.swapaxes(1, 2))

    def _from_written_out(
        self, blocks: Iterable[np.ndarray], x_at_lags: np.ndarray
    ) -> _SharedProducts:
        """The products of the series of Z, which come some points at a time."""
        timeline = self.timeline
        with_x = []
        with_z = []
        at_filter_times = []
        for z in blocks:
            z_at_lags = z[..., timeline.lagged_times]
            with_x.append(np.einsum("gkit,bjt->gijkb", z_at_lags, x_at_lags, optimize=True))
            with_z.append(np.einsum("gkit,gbjt->gijkb", z_at_lags, z_at_lags))
            at_filter_times.append(z[..., timeline.filter_times])
        return _SharedProducts(
            np.concatenate(with_x), np.concatenate(with_z), np.concatenate(at_filter_times)
        )

    def _from_running_sums(self, x_at_lags: np.ndarray) -> _SharedProducts:
        columns = self.columns
        timeline = self.timeline
        root_weights = timeline.root_weights
        n_lags = timeline.order + 1

        with_x = np.empty((columns.count, n_lags, n_lags, columns.width, len(x_at_lags)))
        for b, covariate in enumerate(x_at_lags):
            with_x[..., b] = self._with_response(covariate).swapaxes(2, 3)

        with_z = np.empty((columns.count, n_lags, n_lags, columns.width, columns.width))
        all_rows = np.arange(len(root_weights))
        for i, rows in enumerate(timeline.lagged_rows):
            squares = np.zeros(len(root_weights))
            squares[rows] = root_weights[rows] ** 2
            with_z[:, i, i] = score_covariances(columns, SingleRows(squares))
            for j, other_rows in enumerate(timeline.lagged_rows[:i]):
                weights = root_weights[rows] * root_weights[other_rows]
                pairs = RowPairs(all_rows[rows], all_rows[other_rows], weights)
                with_z[:, i, j] = score_covariances(columns, pairs)
                with_z[:, j, i] = with_z[:, i, j]

        filter_rows = timeline.periods.order[timeline.filter_times]
        at_filter_times = values_at(columns, filter_rows) * root_weights[filter_rows]
        return _SharedProducts(with_x, with_z, at_filter_times)

    def products(self, response: ResponseProducts) -> BreakProducts:
        """All the products of Z that the fits of one response need."""
        with_response = self._with_response(response.lagged_response)
        return BreakProducts(self._with_x_and_z, with_response, self._filter_rows)

    def fit(
        self, response: ResponseProducts, points: np.ndarray, starts: np.ndarray, mode: int
    ) -> ArFit:
        """Fit a response with the break of each of some `points`, from its row of `starts`."""
        breaks = self.products(response)
        return ar_solver.fit_with_breaks(response.without_break, breaks, points, starts, mode)

    def _with_response(self, lagged_response: np.ndarray) -> np.ndarray:
        """Indexed [g, i, k, j]: column k of Z at lag i, times y at lag j.

        For each regular time t, y[t - j] is laid on the sorted row of the time t - i. The plain
        product of that vector with a break's column is the sum over t that is wanted, and `Columns`
        forms it for all the points in one pass.
        """
        n_lags = len(lagged_response)
        if self._dense is not None:
            products = self._dense @ np.ascontiguousarray(lagged_response.T)
            return products.reshape(self.columns.count, n_lags, self.columns.width, n_lags)

        root_weights = self.timeline.root_weights
        products = np.empty((n_lags, n_lags, self.columns.width, self.columns.count))
        for i, rows in enumerate(self.timeline.lagged_rows):  # one at a time, to bound the memory
            on_rows = np.zeros((n_lags, len(root_weights)))
            for j, response in enumerate(lagged_response):
                on_rows[j][rows] = response
            on_rows *= root_weights  # these are the roots of the weights that the series of Z has
            products[i] = self.columns.products(on_rows)
        return np.ascontiguousarray(products.transpose(3, 0, 2, 1))


def whitened_covariance(timeline: Timeline, u: np.ndarray, columns: Columns) -> np.ndarray:
    """That of all the breaks' scores in generalised least squares, as in `Pieces.covariance`."""
    pieces = Pieces(columns, timeline.root_weights)
    series = pieces.values[timeline.periods.order]

    regular = series[timeline.lagged_times[0]]
    for phi, times in zip(ar_filter.model_at(u).phi, timeline.lagged_times[1:]):
        regular = regular - phi * series[times]
    filtered = ar_filter.whiten(u, timeline.filter_gaps, series[timeline.filter_times].toarray().T)
    edge = filtered[:, timeline.is_edge]
    gram = gram_matrix(regular) + edge @ edge.T

    # The last pieces are the covariates, which the whitened columns are no longer orthogonal to.
    covariates = slice(len(gram) - len(columns.basis), None)
    gram -= gram[:, covariates] @ np.linalg.solve(gram[covariates, covariates], gram[covariates])
    return pieces.covariance(gram)
