"""The exact likelihood of a linear model with AR(q) errors, maximised at many grid points.

A row whose q preceding periods were all observed is *regular*: its innovation is a fixed
combination of q + 1 rows, so the regular rows enter through lagged cross-products alone. A Kalman
filter takes the others, the *edge*: the first q rows, and those after a gap.

The coordinates u are the inverse hyperbolic tangents of the partial autocorrelations, so every u
is stationary.
"""

import math
from typing import NamedTuple

import numpy as np

from tohm.numerics.jit import kernel, routine
from tohm.numerics.newton import ascent

FIXED, LIKELIHOOD, RESTRICTED = range(3)
MAX_ATANH_PACF = 5.0  # of |u|: a partial autocorrelation of 0.9999
_WIDE, _NARROW = 1e-3, 1e-5  # the steps of second and of first differences
_PHI, _GAMMA, _COV, _POWER, _BASE, _SPARE, _STATE, _MOVED, _PLANES = range(9)


class Products(NamedTuple):
    """What the likelihood needs of some columns: covariates, then break columns, then y."""

    lagged: np.ndarray  # [i, j, a, b]: column a at lag i times column b at lag j, over regular rows
    edge: np.ndarray  # the columns at the edge rows and the q rows before each
    gaps: np.ndarray  # periods since the row before, in `edge`; 0 at the start
    counted: np.ndarray  # which of those rows are the edge
    nobs: int


@routine
def _set_model(u: np.ndarray, work: np.ndarray) -> None:
    """Put the AR coefficients in ``work[0, 0]``, and the autocovariances in ``work[1, 0]``."""
    left = 1.0
    for k in range(len(u)):
        work[_SPARE, 0, k] = r = math.tanh(u[k])
        left /= 1 - r * r
    work[_GAMMA, 0, 0] = left
    for k in range(len(u)):  # the recursion of Durbin and Levinson
        r = work[_SPARE, 0, k]
        if k + 1 < len(u):
            work[_GAMMA, 0, k + 1] = r * left
            for j in range(k):
                work[_GAMMA, 0, k + 1] += work[_PHI, 0, j] * work[_GAMMA, 0, k - j]
        for j in range((k + 1) // 2):
            a, b = work[_PHI, 0, j], work[_PHI, 0, k - 1 - j]
            work[_PHI, 0, j], work[_PHI, 0, k - 1 - j] = a - r * b, b - r * a
        work[_PHI, 0, k], left = r, left * (1 - r * r)


@routine
def _multiply(left: np.ndarray, right: np.ndarray, spare: np.ndarray, columns: int) -> None:
    """Replace `right` by the product of the two."""
    order = len(left)
    for i in range(order):
        for j in range(columns):
            total = 0.0
            for k in range(order):
                total += left[i, k] * right[k, j]
            spare[i, j] = total
    for i in range(order):
        for j in range(columns):
            right[i, j] = spare[i, j]


@routine
def _advance(work: np.ndarray, columns: int) -> None:
    """Carry the state's mean and covariance over one period."""
    order, variance = work.shape[1], 1.0
    for c in range(columns):
        expected = 0.0
        for i in range(order - 1, -1, -1):
            expected += work[_PHI, 0, i] * work[_STATE, i, c]
            work[_STATE, i, c] = work[_STATE, max(i - 1, 0), c]
        work[_STATE, 0, c] = expected
    for j in range(order):
        total = 0.0
        for i in range(order):
            total += work[_PHI, 0, i] * work[_COV, i, j]
        work[_SPARE, 0, j], variance = total, variance + work[_PHI, 0, j] * total
    for i in range(order - 1, 0, -1):
        for j in range(order - 1, 0, -1):
            work[_COV, i, j] = work[_COV, i - 1, j - 1]
    for j in range(1, order):
        work[_COV, 0, j] = work[_COV, j, 0] = work[_SPARE, 0, j - 1]
    work[_COV, 0, 0] = variance


@routine
def _leap(work: np.ndarray, gap: int, columns: int) -> None:
    """Carry the state's mean and covariance over `gap` periods, by a power of the transition."""
    order = work.shape[1]
    for i in range(order):
        for j in range(order):
            work[_POWER, i, j] = i == j
            work[_BASE, i, j] = work[_PHI, 0, j] if i == 0 else 1.0 * (i == j + 1)
            work[_COV, i, j] -= work[_GAMMA, 0, abs(i - j)]
    while gap:
        if gap & 1:
            _multiply(work[_BASE], work[_POWER], work[_MOVED], order)
        gap >>= 1
        if gap:
            _multiply(work[_BASE], work[_BASE], work[_MOVED], order)
    _multiply(work[_POWER], work[_STATE], work[_MOVED], columns)
    _multiply(work[_POWER], work[_COV], work[_MOVED], order)
    for i in range(order):
        for j in range(i):
            work[_COV, i, j], work[_COV, j, i] = work[_COV, j, i], work[_COV, i, j]
    _multiply(work[_POWER], work[_COV], work[_MOVED], order)
    for i in range(order):
        for j in range(order):
            work[_COV, i, j] += work[_GAMMA, 0, abs(i - j)]


@routine
def _filter(
    work: np.ndarray, gaps: np.ndarray, values: np.ndarray, out: np.ndarray, colour: bool
) -> None:
    """Turn rows of values into standardised innovations, or the reverse if `colour`.

    The last column of `out` gets each row's variance given those before it.
    """
    order, columns, run = work.shape[1], values.shape[1], 0
    for t in range(len(values)):
        regular = gaps[t] == 1 and run >= order
        run = run + 1 if gaps[t] == 1 else 1
        if regular:
            for c in range(columns):
                expected = 0.0
                for i in range(order - 1, -1, -1):
                    expected += work[_PHI, 0, i] * work[_STATE, i, c]
                    work[_STATE, i, c] = work[_STATE, max(i - 1, 0), c]
                out[t, c] = values[t, c] + (expected if colour else -expected)
                work[_STATE, 0, c] = out[t, c] if colour else values[t, c]
            out[t, columns] = 1.0
            continue
        if gaps[t] > 3 * order:
            _leap(work, gaps[t], columns)
        elif gaps[t]:
            for _ in range(gaps[t]):
                _advance(work, columns)
        else:
            for i in range(order):
                for j in range(order):
                    work[_COV, i, j] = work[_GAMMA, 0, abs(i - j)]
                for c in range(columns):
                    work[_STATE, i, c] = 0.0
        variance = max(work[_COV, 0, 0], 1.0)
        out[t, columns], size = variance, math.sqrt(variance)
        for c in range(columns):
            surprise = values[t, c] * size if colour else values[t, c] - work[_STATE, 0, c]
            out[t, c] = work[_STATE, 0, c] + surprise if colour else surprise / size
            for i in range(order):
                work[_STATE, i, c] += work[_COV, i, 0] / variance * surprise
        for i in range(order - 1, -1, -1):
            for j in range(order - 1, -1, -1):
                work[_COV, i, j] -= work[_COV, i, 0] * work[_COV, 0, j] / variance


@kernel
def run_filter(
    u: np.ndarray, gaps: np.ndarray, values: np.ndarray, colour: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`_filter`'s output for the model at u; and that model's coefficients and autocovariances."""
    work = np.zeros((_PLANES, len(u), max(len(u), values.shape[1])))
    out = np.empty((len(values), values.shape[1] + 1))
    _set_model(u, work)
    _filter(work, gaps, values, out, colour)
    return out, work[: _GAMMA + 1, 0, : len(u)]


@routine
def _loss(
    u: np.ndarray, data: Products, mode: int, work: np.ndarray, out: np.ndarray, gram: np.ndarray
) -> float:
    """Minus twice the profile log-likelihood, up to a constant. `gram` gets the Cholesky factor."""
    _set_model(u, work)
    _filter(work, data.gaps, data.edge, out, np.bool_(False))
    size, lagged, loss = len(gram), data.lagged, 0.0
    for a in range(size):
        for b in range(a + 1):
            gram[a, b] = 0.0
    for i in range(len(u) + 1):
        for j in range(len(u) + 1):
            weight = (-work[_PHI, 0, i - 1] if i else 1.0) * (-work[_PHI, 0, j - 1] if j else 1.0)
            for a in range(size):
                for b in range(a + 1):
                    gram[a, b] += weight * lagged[i, j, a, b]
    for t in range(len(out)):
        if data.counted[t]:
            loss += math.log(out[t, size])
            for a in range(size):
                for b in range(a + 1):
                    gram[a, b] += out[t, a] * out[t, b]
    for a in range(size):
        for b in range(a + 1):
            total = gram[a, b]
            for k in range(b):
                total -= gram[a, k] * gram[b, k]
            gram[a, b] = total / gram[b, b] if b < a else math.sqrt(max(total, 1e-300))
    last = math.log(gram[size - 1, size - 1])
    if mode == RESTRICTED:
        for a in range(size - 1):
            loss += 2 * (math.log(gram[a, a]) - last)
    return loss + 2 * data.nobs * last


@routine
def _curvature(
    u: np.ndarray, loss: float, data: Products, mode: int, space: tuple, hessian: np.ndarray
) -> None:
    """The Hessian of the loss, by differences."""
    work, out, gram, _, vectors = space
    trial, up = vectors[0], vectors[1]
    for k in range(len(u)):
        trial[k] = u[k]
    for k in range(len(u)):
        trial[k] = u[k] - _WIDE
        down = _loss(trial, data, mode, work, out, gram)
        trial[k] = u[k] + _WIDE
        up[k] = _loss(trial, data, mode, work, out, gram)
        hessian[k, k] = (up[k] + down - 2 * loss) / _WIDE**2
        for m in range(k):
            trial[m] = u[m] + _WIDE
            both = _loss(trial, data, mode, work, out, gram) - up[k] - up[m] + loss
            hessian[k, m] = hessian[m, k] = both / _WIDE**2
            trial[m] = u[m]
        trial[k] = u[k]


@routine
def _climb(
    u: np.ndarray, loss: float, data: Products, mode: int, space: tuple, hessian: np.ndarray
) -> float:
    """Newton's method, in place. The loss is NaN if it fails.

    The Hessian is that of the neighbouring point, and is renewed only when it serves badly.
    """
    work, out, gram, solved, vectors = space
    trial, slope, step = vectors[0], vectors[2], vectors[3]
    order, gain, before, renew = len(u), 0.0, np.inf, hessian[0, 0] == 0
    for _ in range(200):
        fresh = renew
        if fresh:
            _curvature(u, loss, data, mode, space, hessian)
        for k in range(order):
            trial[k] = u[k]
        for k in range(order):
            trial[k] = u[k] + _NARROW
            rise = _loss(trial, data, mode, work, out, gram) - loss
            trial[k] = u[k]
            slope[k] = step[k] = _NARROW * hessian[k, k] / 2 - rise / _NARROW
            for m in range(order):
                solved[k, m] = hessian[k, m]
            if abs(u[k]) >= MAX_ATANH_PACF and slope[k] * u[k] > 0:  # pressed against a unit root
                solved[k, k] = 1e30
        ascent(solved, step)
        gain, length, lower = 0.0, 1.0, np.inf
        for k in range(order):
            gain += slope[k] * step[k] / 2
            length = min(length, 1 / (abs(step[k]) + 1e-300))
        if gain < 1e-5:  # the error left after the last step is a fraction of that
            for k in range(order):
                u[k] = min(max(u[k] + length * step[k], -MAX_ATANH_PACF), MAX_ATANH_PACF)
            return loss - gain
        while not lower < loss and length > 1e-9:
            for k in range(order):
                trial[k] = min(max(u[k] + length * step[k], -MAX_ATANH_PACF), MAX_ATANH_PACF)
            lower, length = _loss(trial, data, mode, work, out, gram), length / 3
        if fresh and not lower < loss:
            break
        renew, before = gain > 0.2 * before or not loss - lower > 0.5 * gain, gain
        if lower < loss:
            loss = lower
            for k in range(order):
                u[k] = trial[k]
    return loss if gain < 1e-3 else np.nan


@kernel
def fit_each(
    data: Products,
    rows: np.ndarray,
    edges: np.ndarray,
    points: np.ndarray,
    starts: np.ndarray,
    mode: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Fit with the break columns of each of some `points`, from its row of `starts`.

    `rows` and `edges` hold those columns' parts of `data.lagged` and `data.edge`, by point. Returns
    each fit's loss, u, Cholesky factor and Hessian; the loss is NaN if it did not converge.
    """
    order, size, width, count = starts.shape[1], data.edge.shape[1], edges.shape[2], len(points)
    losses, found, first = np.empty(count), starts.copy(), size - 1 - width
    factors, hessians = np.zeros((count, size, size)), np.zeros((count, order, order))
    work, out = np.zeros((_PLANES, order, max(order, size))), np.empty((len(data.edge), size + 1))
    solved, vectors = np.empty((order, order)), np.empty((4, order))
    trial, lagged, edge = vectors[0], data.lagged, data.edge
    for n in range(count):
        j, u, gram = points[n], found[n], factors[n]
        for k in range(width):
            for t in range(len(edge)):
                edge[t, first + k] = edges[j, t, k]
            for i in range(order + 1):
                for m in range(order + 1):
                    for b in range(size):
                        lagged[i, m, first + k, b] = lagged[m, i, b, first + k] = rows[
                            j, i, m, k, b
                        ]
        losses[n] = _loss(u, data, mode, work, out, gram)
        if mode == FIXED:
            continue
        for other in range(2):  # white noise, and the neighbour's fit
            for k in range(order):
                trial[k] = other * found[max(n - 1, 0), k]
            lower = _loss(trial, data, mode, work, out, gram)
            if lower < losses[n]:
                losses[n] = lower
                for k in range(order):
                    u[k] = trial[k]
        for k in range(order):
            for m in range(order):
                hessians[n, k, m] = hessians[max(n - 1, 0), k, m]
        space = work, out, gram, solved, vectors
        losses[n] = _climb(u, losses[n], data, mode, space, hessians[n])
    return losses, found, factors, hessians
