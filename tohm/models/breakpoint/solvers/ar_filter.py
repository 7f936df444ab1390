"""The Kalman filter of an AR(q) series, some of whose periods may be missing.

The series obeys

    e_t = phi_1 e_(t-1) + ... + phi_q e_(t-q) + innovation_t,

with independent innovations of variance 1. The model is given by the coordinates u, the inverse
hyperbolic tangents of its q partial autocorrelations, so that every u is stationary.

The filter predicts each value from the observed ones before it. The error of that prediction, over
its standard deviation, is the value's *standardised innovation*. These are independent with
variance 1, so to find them is to *whiten* the series: to multiply it by a matrix W such that
W'W = V^-1, where V is the series' covariance matrix. The product of the predictions' variances is
the determinant of V. To *colour* is the reverse, and turns white noise into such a series.

The filter's *state* is the last q values of the series, the latest first.
"""

import math
from typing import NamedTuple

import numpy as np

from tohm.numerics.jit import kernel, routine

#: A gap of more periods than this, for each lag, is crossed by squaring the transition matrix.
#: That takes few steps, but each is a product of matrices.
_LONG_GAP_PER_LAG = 3


class ArModel(NamedTuple):
    """The coefficients phi_1 to phi_q, and the autocovariances at the lags 0 to q - 1."""

    phi: np.ndarray
    autocovariances: np.ndarray


class FilterSpace(NamedTuple):
    """The arrays in which the filter works, so that a run allocates nothing."""

    model: ArModel
    #: The mean of the state, with a column for each series, and its covariance, which they share.
    state: np.ndarray
    cov: np.ndarray
    #: Three matrices for passing results.
    scratch: np.ndarray
    #: The filtered series, by time and series, and the variance of the prediction at each time.
    output: np.ndarray
    variances: np.ndarray


@kernel
def filter_space(order: int, n_times: int, n_series: int) -> FilterSpace:
    """Allocate the space to filter some series at once."""
    model = ArModel(np.zeros(order), np.zeros(order))
    state = np.zeros((order, n_series))
    cov = np.zeros((order, order))
    scratch = np.zeros((3, order, max(order, n_series)))
    output = np.zeros((n_times, n_series))
    variances = np.zeros(n_times)
    return FilterSpace(model, state, cov, scratch, output, variances)


@routine
def set_model(u: np.ndarray, model: ArModel) -> None:
    """Fill in the model at u, by the Durbin-Levinson recursion."""
    phi = model.phi
    autocovariances = model.autocovariances
    order = len(u)
    # Each partial autocorrelation r takes the share r**2 from the variance of the prediction,
    # which ends at 1. Undoing that gives the variance of the series.
    variance = 1.0
    for k in range(order):
        phi[k] = math.tanh(u[k])
        variance /= 1 - phi[k] * phi[k]
    autocovariances[0] = variance

    # Before step k, phi[:k] predicts from k lags with the error `variance`, and phi[k] is the next
    # partial autocorrelation.
    for k in range(order):
        partial = phi[k]
        if k + 1 < order:
            autocovariances[k + 1] = partial * variance
            for j in range(k):
                autocovariances[k + 1] += phi[j] * autocovariances[k - j]
        for j in range((k + 1) // 2):
            near = phi[j]
            far = phi[k - 1 - j]
            phi[j] = near - partial * far
            phi[k - 1 - j] = far - partial * near
        variance *= 1 - partial * partial


@routine
def _predict(phi: np.ndarray, state: np.ndarray, series: int) -> float:
    """Move one series' state on by a period, and return the prediction that now heads it."""
    prediction = 0.0
    for i in range(len(phi) - 1, -1, -1):
        prediction += phi[i] * state[i, series]
        if i > 0:
            state[i, series] = state[i - 1, series]
    state[0, series] = prediction
    return prediction


@routine
def _advance(phi: np.ndarray, state: np.ndarray, cov: np.ndarray, with_new: np.ndarray) -> None:
    """Carry the state's mean and covariance over one period. `with_new` is work space."""
    order = len(phi)
    for series in range(state.shape[1]):
        _predict(phi, state, series)

    # The covariance of the new value with each old one, and its own variance.
    variance = 1.0
    for j in range(order):
        total = 0.0
        for i in range(order):
            total += phi[i] * cov[i, j]
        with_new[j] = total
        variance += phi[j] * total
    # The old values move one place back, and the new one takes the first row and column.
    for i in range(order - 1, 0, -1):
        for j in range(order - 1, 0, -1):
            cov[i, j] = cov[i - 1, j - 1]
    for j in range(1, order):
        cov[0, j] = with_new[j - 1]
        cov[j, 0] = with_new[j - 1]
    cov[0, 0] = variance


@routine
def _premultiply(left: np.ndarray, right: np.ndarray, n_columns: int, product: np.ndarray) -> None:
    """Multiply the first columns of `right` by `left`, in place. `product` is work space."""
    order = len(left)
    for i in range(order):
        for j in range(n_columns):
            total = 0.0
            for k in range(order):
                total += left[i, k] * right[k, j]
            product[i, j] = total
    for i in range(order):
        for j in range(n_columns):
            right[i, j] = product[i, j]


@routine
def _leap(space: FilterSpace, gap: int) -> None:
    """Carry the state's mean and covariance over `gap` periods at once.

    With T the transition over the gap and G the state's stationary covariance, the mean m becomes
    T m, and the covariance P becomes G + T (P - G) T'.
    """
    phi = space.model.phi
    autocovariances = space.model.autocovariances
    cov = space.cov
    transition = space.scratch[0]
    square = space.scratch[1]
    product = space.scratch[2]
    order = len(phi)

    # `square` starts as the transition over one period, and is squared for each bit of the gap.
    for i in range(order):
        for j in range(order):
            transition[i, j] = 1.0 if i == j else 0.0
            square[i, j] = 1.0 if i == j + 1 else 0.0
    for j in range(order):
        square[0, j] = phi[j]
    while gap:
        if gap & 1:
            _premultiply(square, transition, order, product)
        gap >>= 1
        if gap:
            _premultiply(square, square, order, product)

    _premultiply(transition, space.state, space.state.shape[1], product)
    for i in range(order):
        for j in range(order):
            cov[i, j] -= autocovariances[abs(i - j)]
    # Multiply by T, transpose, and multiply by T again.
    _premultiply(transition, cov, order, product)
    for i in range(order):
        for j in range(i):
            below = cov[i, j]
            cov[i, j] = cov[j, i]
            cov[j, i] = below
    _premultiply(transition, cov, order, product)
    for i in range(order):
        for j in range(order):
            cov[i, j] += autocovariances[abs(i - j)]


@routine
def run_filter(space: FilterSpace, gaps: np.ndarray, values: np.ndarray, colour: bool) -> None:
    """Whiten or `colour` the columns of `values` under the space's model, into its output.

    `gaps` has the number of periods from each time to the one before it, and 0 for the first.
    """
    phi = space.model.phi
    state = space.state
    cov = space.cov
    output = space.output
    order, n_series = state.shape
    n_consecutive = 0
    for t in range(len(values)):
        state_is_known = gaps[t] == 1 and n_consecutive >= order
        n_consecutive = n_consecutive + 1 if gaps[t] == 1 else 1

        # If the last q periods were all observed, the model's own equation is the prediction.
        if state_is_known:
            space.variances[t] = 1.0
            for series in range(n_series):
                prediction = _predict(phi, state, series)
                if colour:
                    output[t, series] = values[t, series] + prediction
                    state[0, series] = output[t, series]
                else:
                    output[t, series] = values[t, series] - prediction
                    state[0, series] = values[t, series]
            continue

        # Otherwise predict the state at this time. The first has the stationary law.
        if gaps[t] == 0:
            for i in range(order):
                for j in range(order):
                    cov[i, j] = space.model.autocovariances[abs(i - j)]
                for series in range(n_series):
                    state[i, series] = 0.0
        elif gaps[t] > _LONG_GAP_PER_LAG * order:
            _leap(space, gaps[t])
        else:
            for _ in range(gaps[t]):
                _advance(phi, state, cov, space.scratch[0, 0])

        # Then condition the state on the value at this time.
        variance = max(cov[0, 0], 1.0)  # only rounding can take it under that of an innovation
        deviation = math.sqrt(variance)
        precision = 1 / variance  # a division in each of the loops below would be slow
        space.variances[t] = variance
        for series in range(n_series):
            if colour:
                error = values[t, series] * deviation
                output[t, series] = state[0, series] + error
            else:
                error = values[t, series] - state[0, series]
                output[t, series] = error / deviation
            for i in range(order):
                state[i, series] += cov[i, 0] * precision * error
        # Going backwards, the first row and column are overwritten after their last use.
        for i in range(order - 1, -1, -1):
            for j in range(order - 1, -1, -1):
                cov[i, j] -= cov[i, 0] * cov[0, j] * precision


@kernel
def _filter_once(
    u: np.ndarray, gaps: np.ndarray, values: np.ndarray, colour: bool
) -> tuple[np.ndarray, ArModel]:
    """The filter's output at u, and the model there."""
    space = filter_space(len(u), values.shape[0], values.shape[1])
    set_model(u, space.model)
    run_filter(space, gaps, values, colour)
    return space.output, space.model


def model_at(u: np.ndarray) -> ArModel:
    """The AR model at some coordinates."""
    # A run over no times at all saves compiling another kernel.
    _, model = _filter_once(np.array(u), np.zeros(0, np.int64), np.empty((0, 1)), False)
    return model


def whiten(u: np.ndarray, gaps: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The standardised innovations of a series, or of each row of a matrix."""
    return _filter_rows(u, gaps, series, colour=False)


def coloured(u: np.ndarray, gaps: np.ndarray, innovations: np.ndarray) -> np.ndarray:
    """The series that has these standardised innovations."""
    return _filter_rows(u, gaps, innovations, colour=True)


def _filter_rows(u: np.ndarray, gaps: np.ndarray, series: np.ndarray, colour: bool) -> np.ndarray:
    # Fresh, contiguous copies all have one type, so the kernel is compiled once.
    values = np.array(np.atleast_2d(series).T, order="C")
    output, _ = _filter_once(np.array(u), gaps, values, colour)
    return output.T.reshape(series.shape)
