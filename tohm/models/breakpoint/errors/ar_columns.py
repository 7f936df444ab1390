"""Lay a regression's columns out in time, and form the lagged products that an AR fit needs.

`solvers/ar_solver.py` defines those products, the columns X, Z and y, and the regular and edge
rows. The regression's rows are sorted by x, and may have weights. A column becomes a *series* when
it is multiplied by the roots of the weights and put in the order of time. A *time* is a position in
such a series.
"""

from typing import NamedTuple

import numpy as np

from tohm.inputs import Periods
from tohm.models.breakpoint.solvers import ar_filter, ar_solver
from tohm.models.breakpoint.solvers.ar_solver import ArFit, BreakProducts, Products
from tohm.models.breakpoint.solvers.columns import Columns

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

        # The filter needs the edge, and the `order` times before each part of it to set its state.
        before_edge = np.flatnonzero(~is_regular) - lags
        self.filter_times = np.unique(before_edge[before_edge >= 0])
        self.filter_gaps = np.diff(np.cumsum(periods.gaps)[self.filter_times], prepend=0)
        self.is_edge = ~is_regular[self.filter_times]

    def series(self, columns: np.ndarray) -> np.ndarray:
        """Turn values along the sorted rows, on the last axis, into series."""
        return (columns * self.root_weights)[..., self.periods.order]

    def whiten(self, u: np.ndarray, series: np.ndarray) -> np.ndarray:
        """The standardised innovations of a series, or of each row of a matrix."""
        return ar_filter.whiten(u, self.periods.gaps, series)

    def draw_errors(self, u: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
        """Simulate errors for the sorted rows, whose innovations have the deviation `sigma`."""
        innovations = rng.standard_normal(len(self.root_weights))
        errors = np.empty(len(innovations))
        errors[self.periods.order] = ar_filter.coloured(u, self.periods.gaps, innovations)
        return errors * sigma / self.root_weights

    def products(self, covariates: np.ndarray, response: np.ndarray) -> ResponseProducts:
        """The products of the series of the covariates, a row for each, and of a response."""
        series = np.concatenate([covariates, response[None]])
        at_lags = series.take(self.lagged_times, axis=1)  # by column, lag and regular time
        without_break = Products(
            lagged=np.einsum("ait,bjt->ijab", at_lags, at_lags, order="C"),
            filter_rows=series.T.take(self.filter_times, axis=0),
            filter_gaps=self.filter_gaps,
            is_edge=self.is_edge,
            nobs=len(response),
        )
        return ResponseProducts(without_break, lagged_response=at_lags[-1])


class LaggedColumns:
    """The break columns of a grid, with those of their products that every response shares.

    In the subscripts, g is a grid point, i and j are lags, k is a column of Z, b is any column, and
    t is a regular time.
    """

    def __init__(self, timeline: Timeline, covariates: np.ndarray, columns: Columns) -> None:
        self.timeline = timeline
        self.columns = columns
        #: The sorted row at each of the timeline's `lagged_times`.
        self._lagged_rows = timeline.periods.order[timeline.lagged_times]

        x_at_lags = covariates[:, timeline.lagged_times]
        with_x = []
        with_z = []
        filter_rows = []
        dense = []
        is_small = columns.count * columns.width * timeline.lagged_times.size <= _MAX_DENSE_VALUES
        for block in columns.blocks():
            z = timeline.series(block)
            z_at_lags = z[..., timeline.lagged_times]
            with_x.append(np.einsum("gkit,bjt->gijkb", z_at_lags, x_at_lags, optimize=True))
            with_z.append(np.einsum("gkit,gbjt->gijkb", z_at_lags, z_at_lags))
            filter_rows.append(z[..., timeline.filter_times].swapaxes(1, 2))
            if is_small:
                dense.append(z_at_lags.swapaxes(1, 2).reshape(-1, timeline.n_regular))
        #: Indexed [g, i, j, k, b]: column k of Z at lag i, times column b of Z at lag j.
        self.with_itself = np.concatenate(with_z)
        with_x_and_z = np.concatenate([np.concatenate(with_x), self.with_itself], axis=-1)
        self._with_x_and_z = np.ascontiguousarray(with_x_and_z)
        #: If it is small, Z at the regular times, with a row for each g, i and k.
        self._dense = np.concatenate(dense) if is_small else None
        self._filter_rows = np.ascontiguousarray(np.concatenate(filter_rows))

    def fit(
        self, response: ResponseProducts, points: np.ndarray, starts: np.ndarray, mode: int
    ) -> ArFit:
        """Fit a response with the break of each of some `points`, from its row of `starts`."""
        with_response = self._with_response(response.lagged_response)
        breaks = BreakProducts(self._with_x_and_z, with_response, self._filter_rows)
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
        on_rows = np.zeros((n_lags, n_lags, len(root_weights)))
        for i, rows in enumerate(self._lagged_rows):
            on_rows[i][:, rows] = lagged_response
        # The roots of the weights here are those that the series of Z has.
        products = self.columns.products(on_rows * root_weights)
        return np.ascontiguousarray(products.transpose(3, 0, 2, 1))
