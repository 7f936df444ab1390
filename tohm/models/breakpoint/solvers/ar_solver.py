"""The exact likelihood of a linear model with AR(q) errors, maximised at many grid points.

The model for n rows, in the order of time, is

    y = X beta + Z xi + e,        e ~ N(0, sigma**2 V),

where X holds the p covariates, and Z the k columns of one grid point's break, if any. V is the
covariance matrix of an AR(q) series with innovations of variance 1. It depends on the coordinates
u, and is undone by the whitening matrix W; `ar_filter.py` defines both.

The Cholesky factor
-------------------
All that the likelihood needs of the columns A = [X Z y] is their whitened Gram matrix,

    (W A)' (W A) = L L',        L = | L_xx              |
                                    | L_zx  L_zz        |
                                    | L_yx  L_yz  L_yy  |,

with L lower triangular. Think of Gram-Schmidt applied to the whitened columns in that order: a row
of L holds one column's coordinates in the orthonormal basis that results. So

    the rows of L_zz        are the whitened Z, less its regression on the whitened X;
    (L_yz, L_yy)            is the whitened y, less its regression on the whitened X;
    L_yy**2                 is the residual sum of squares of generalised least squares on X and Z;
    det(L_xx)**2            is det(X' V^-1 X).

Maximised over beta, xi and sigma, minus twice the log-likelihood is a constant plus the *loss*

    log det V + n log L_yy**2,

which is minimised over u by Newton's method, with derivatives from finite differences. The
restricted (REML) likelihood adds ``log (L_aa**2 / L_yy**2)`` for each column a of X and Z.

The lagged products
-------------------
A row whose q preceding periods were all observed is *regular*. With c = (1, -phi_1, ..., -phi_q),
its whitened value is the sum over i of c_i A[t - i]. So the regular rows add to the Gram matrix

    the sum over i and j of  c_i c_j S[i, j],        S[i, j] = the sum over t of A[t - i]' A[t - j].

The *lagged products* S do not depend on u. They are computed once, and the loss at a new u then
takes no pass over the regular rows. The other rows are the *edge*: the first q, and the q after
each gap. The Kalman filter whitens these, and they alone contribute to det V.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tohm.models.breakpoint.solvers.ar_filter import (
    FilterSpace,
    filter_space,
    run_filter,
    set_model,
)
from tohm.numerics.jit import kernel, routine
from tohm.numerics.newton import ascent

#: The modes of a fit: leave u as it is, maximise the likelihood, or maximise the restricted one.
FIXED, LIKELIHOOD, RESTRICTED = range(3)
#: The bound on each coordinate of u: a partial autocorrelation of 0.9999.
MAX_ATANH_PACF = 5.0

#: The steps in u of first and of second differences. A second difference is divided by the square
#: of its step, so it needs a longer one to stay clear of rounding.
_GRADIENT_STEP = 1e-5
_HESSIAN_STEP = 1e-3
#: A step that promises to lower the loss by less is the last. It leaves a fraction of that.
_CONVERGED_GAIN = 1e-5
#: A search that ends with a larger gain has failed. This moves a p-value by 1 part in 2,000.
_ACCEPTABLE_GAIN = 1e-3
#: Newton's method needs a few steps. The rest are for the flat loss near a unit root.
_MAX_ITERATIONS = 200
#: No step moves a coordinate further. From white noise, this reaches a correlation of 0.76.
_MAX_MOVE = 1.0
#: A step that does not lower the loss is divided by this, until it is this share of the full one.
_BACKTRACKING = 3.0
_SHORTEST_STEP = 1e-9
#: A Hessian costs several evaluations of the loss, so an old one is kept while each gain is under
#: this share of the last, and each step delivers this share of its gain.
_FAST_CONVERGENCE = 0.2
_DELIVERED_SHARE = 0.5
#: A curvature so large that its coordinate does not move.
_PINNING_CURVATURE = 1e30
#: Stands in for zero in a divisor, or in a logarithm.
_TINY = 1e-300


class Products(NamedTuple):
    """What the likelihood needs of the columns A: the covariates, any break's columns, and y."""

    #: S, indexed [i, j, a, b]: column a at lag i times column b at lag j, over the regular rows.
    lagged: np.ndarray
    #: The rows of A that the filter takes: the edge, and the q rows before each of its rows.
    filter_rows: np.ndarray
    #: For each of those, the periods since the one before it, and whether it is of the edge.
    filter_gaps: np.ndarray
    is_edge: np.ndarray
    nobs: int


class BreakProducts(NamedTuple):
    """The parts of `Products` that belong to the columns Z, for every grid point."""

    #: Indexed [point, i, j, k, b]: column k of Z at lag i times column b of [X Z] at lag j.
    lagged: np.ndarray
    #: Indexed [point, i, k, j]: the same with y at lag j. Only this part differs between responses.
    with_response: np.ndarray
    #: Indexed [point, row, k].
    filter_rows: np.ndarray


@dataclass(frozen=True, eq=False)
class ArFit:
    """One fit, or several along a first axis. The module's docstring defines the symbols.

    The `factor` is exactly that at `u` only in the mode FIXED. Otherwise it is from the last trial,
    which is one small step away.
    """

    #: NaN if the fit did not converge.
    loss: np.ndarray
    u: np.ndarray
    #: The last Hessian of the loss that was computed on the way to u.
    hessian: np.ndarray
    #: The Cholesky factor L.
    factor: np.ndarray
    n_covariates: int
    nobs: int

    @property
    def covariate_block(self) -> np.ndarray:
        """L_xx."""
        return self.factor[..., : self.n_covariates, : self.n_covariates]

    @property
    def break_block(self) -> np.ndarray:
        """L_zz."""
        return self.factor[..., self.n_covariates : -1, self.n_covariates : -1]

    @property
    def response_on_covariates(self) -> np.ndarray:
        """L_yx."""
        return self.factor[..., -1, : self.n_covariates]

    @property
    def response_on_break(self) -> np.ndarray:
        """L_yz. For a break of one column, it has the sign of xi."""
        return self.factor[..., -1, self.n_covariates : -1]

    @property
    def residual_length(self) -> np.ndarray:
        """L_yy."""
        return self.factor[..., -1, -1]

    @property
    def log_det_covariance(self) -> np.ndarray:
        """log det V, unless the loss is the restricted one."""
        return self.loss - 2 * self.nobs * np.log(self.residual_length)

    @property
    def log_det_information(self) -> np.ndarray:
        """log det(X' V^-1 X)."""
        diagonal = np.diagonal(self.covariate_block, axis1=-2, axis2=-1)
        return 2 * np.log(diagonal).sum(axis=-1)


class _Objective(NamedTuple):
    """What the loss depends on besides u. Each evaluation leaves its L in `factor`."""

    data: Products
    mode: int
    filter: FilterSpace
    factor: np.ndarray


class _NewtonSpace(NamedTuple):
    """Work space for Newton's method: a matrix, and vectors with a value for each lag."""

    curvature: np.ndarray
    trial: np.ndarray
    loss_ahead: np.ndarray
    downhill: np.ndarray
    step: np.ndarray


@routine
def _set_regular_gram(phi: np.ndarray, lagged: np.ndarray, gram: np.ndarray) -> None:
    """Write the regular rows' part of the whitened Gram matrix to the lower triangle of `gram`."""
    size = len(gram)
    for a in range(size):
        for b in range(a + 1):
            gram[a, b] = 0.0
    for i in range(len(phi) + 1):
        c_i = -phi[i - 1] if i > 0 else 1.0
        for j in range(len(phi) + 1):
            c_j = -phi[j - 1] if j > 0 else 1.0
            for a in range(size):
                for b in range(a + 1):
                    gram[a, b] += c_i * c_j * lagged[i, j, a, b]


@routine
def _factorise(gram: np.ndarray) -> None:
    """Overwrite the lower triangle of a matrix with its Cholesky factor."""
    for a in range(len(gram)):
        for b in range(a + 1):
            remainder = gram[a, b]
            for k in range(b):
                remainder -= gram[a, k] * gram[b, k]
            if b < a:
                gram[a, b] = remainder / gram[b, b]
            else:
                gram[a, a] = math.sqrt(max(remainder, _TINY))


@routine
def _set_first_order_gram(
    u: float, lagged: np.ndarray, edge: np.ndarray, gram: np.ndarray
) -> float:
    """Write the whitened Gram matrix for AR(1) errors without gaps, and return log det V.

    This commonest case needs no filter: its `edge` is the first row, of variance 1 / (1 - phi**2).
    """
    phi = math.tanh(u)
    precision = 1 - phi * phi
    for a in range(len(gram)):
        for b in range(a + 1):
            across = lagged[0, 1, a, b] + lagged[1, 0, a, b]
            regular = lagged[0, 0, a, b] - phi * across + phi * phi * lagged[1, 1, a, b]
            gram[a, b] = regular + precision * edge[0, a] * edge[0, b]
    return -math.log(precision)


@routine
def _loss(u: np.ndarray, objective: _Objective) -> float:
    """The loss at u."""
    data = objective.data
    factor = objective.factor
    size = len(factor)
    if len(data.filter_rows) == 1:
        loss = _set_first_order_gram(u[0], data.lagged, data.filter_rows, factor)
    else:
        space = objective.filter
        set_model(u, space.model)
        _set_regular_gram(space.model.phi, data.lagged, factor)
        # A plain False would be a type of its own to numba, which would compile the filter again.
        run_filter(space, data.filter_gaps, data.filter_rows, np.bool_(False))
        loss = 0.0
        for t in range(len(data.is_edge)):
            if data.is_edge[t]:
                loss += math.log(space.variances[t])  # these terms sum to log det V
                for a in range(size):
                    for b in range(a + 1):
                        factor[a, b] += space.output[t, a] * space.output[t, b]
    _factorise(factor)

    log_residual_length = math.log(factor[size - 1, size - 1])
    if objective.mode == RESTRICTED:
        for a in range(size - 1):
            loss += 2 * (math.log(factor[a, a]) - log_residual_length)
    return loss + 2 * data.nobs * log_residual_length


@routine
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy a vector. A loop compiles much faster than an assignment to a slice."""
    for k in range(len(source)):
        target[k] = source[k]


@routine
def _set_hessian(
    u: np.ndarray, loss: float, objective: _Objective, space: _NewtonSpace, hessian: np.ndarray
) -> None:
    """Fill in the Hessian of the loss, by the formulas of `numerics/differences.py`."""
    trial = space.trial
    ahead = space.loss_ahead
    _copy(u, trial)
    for k in range(len(u)):
        trial[k] = u[k] - _HESSIAN_STEP
        behind = _loss(trial, objective)
        trial[k] = u[k] + _HESSIAN_STEP
        ahead[k] = _loss(trial, objective)
        hessian[k, k] = (ahead[k] + behind - 2 * loss) / _HESSIAN_STEP**2
        for m in range(k):
            trial[m] = u[m] + _HESSIAN_STEP
            cross = _loss(trial, objective) - ahead[k] - ahead[m] + loss
            hessian[k, m] = cross / _HESSIAN_STEP**2
            hessian[m, k] = hessian[k, m]
            trial[m] = u[m]
        trial[k] = u[k]


@routine
def _set_step(
    u: np.ndarray, loss: float, objective: _Objective, space: _NewtonSpace, hessian: np.ndarray
) -> float:
    """Fill in the Newton step, and return its gain: how far it should lower the loss."""
    trial = space.trial
    downhill = space.downhill
    order = len(u)
    _copy(u, trial)
    for k in range(order):
        trial[k] = u[k] + _GRADIENT_STEP
        rise = _loss(trial, objective) - loss
        trial[k] = u[k]
        # Minus the gradient, by a forward difference whose leading error the Hessian removes.
        downhill[k] = _GRADIENT_STEP * hessian[k, k] / 2 - rise / _GRADIENT_STEP
        for m in range(order):
            space.curvature[k, m] = hessian[k, m]
        pressed_against_unit_root = abs(u[k]) >= MAX_ATANH_PACF and downhill[k] * u[k] > 0
        if pressed_against_unit_root:
            space.curvature[k, k] = _PINNING_CURVATURE

    _copy(downhill, space.step)
    ascent(space.curvature, space.step)
    gain = 0.0
    for k in range(order):
        gain += downhill[k] * space.step[k] / 2
    return gain


@routine
def _move(u: np.ndarray, length: float, step: np.ndarray, target: np.ndarray) -> None:
    """Write to `target` the point `length` steps on from u, within the bounds."""
    for k in range(len(u)):
        target[k] = min(max(u[k] + length * step[k], -MAX_ATANH_PACF), MAX_ATANH_PACF)


@routine
def _minimise(
    u: np.ndarray, loss: float, objective: _Objective, space: _NewtonSpace, hessian: np.ndarray
) -> float:
    """Move u, whose `loss` is given, to the minimum. Return the loss there, or NaN on failure.

    `hessian` starts as that of a similar fit, or as zero. It is renewed only when it serves badly.
    """
    gain = 0.0
    previous_gain = np.inf
    renew_hessian = hessian[0, 0] == 0
    for _ in range(_MAX_ITERATIONS):
        if renew_hessian:
            _set_hessian(u, loss, objective, space, hessian)
        gain = _set_step(u, loss, objective, space, hessian)
        length = 1.0
        for k in range(len(u)):
            length = min(length, _MAX_MOVE / (abs(space.step[k]) + _TINY))
        if gain < _CONVERGED_GAIN:
            _move(u, length, space.step, u)
            return loss - gain

        trial_loss = np.inf
        improved = False
        while not improved and length > _SHORTEST_STEP:
            _move(u, length, space.step, space.trial)
            trial_loss = _loss(space.trial, objective)
            improved = trial_loss < loss
            length /= _BACKTRACKING
        if renew_hessian and not improved:
            break  # even a fresh Hessian leads nowhere

        converges_slowly = gain > _FAST_CONVERGENCE * previous_gain
        delivered = loss - trial_loss > _DELIVERED_SHARE * gain
        renew_hessian = converges_slowly or not delivered
        previous_gain = gain
        if improved:
            loss = trial_loss
            _copy(space.trial, u)
    return loss if gain < _ACCEPTABLE_GAIN else np.nan


@routine
def _insert_break(data: Products, breaks: BreakProducts, point: int) -> None:
    """Write the products of one point's break into the places of Z in `data`."""
    size = data.filter_rows.shape[1]
    width = breaks.filter_rows.shape[2]
    n_lags = len(data.lagged)
    for k in range(width):
        column = size - 1 - width + k
        for t in range(len(data.filter_rows)):
            data.filter_rows[t, column] = breaks.filter_rows[point, t, k]
        for i in range(n_lags):
            for j in range(n_lags):
                for b in range(size):
                    if b < size - 1:
                        product = breaks.lagged[point, i, j, k, b]
                    else:
                        product = breaks.with_response[point, i, k, j]
                    data.lagged[i, j, column, b] = product
                    data.lagged[j, i, b, column] = product


#: The break of a fit without one: a single point, with no columns.
_NO_BREAK = BreakProducts(
    lagged=np.empty((1, 0, 0, 0, 0)),
    with_response=np.empty((1, 0, 0, 0)),
    filter_rows=np.empty((1, 0, 0)),
)


@kernel
def _fit_each(
    data: Products, breaks: BreakProducts, points: np.ndarray, u: np.ndarray, mode: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit the break of each of some points, moving its row of `u` from the start to the estimate.

    Returns each fit's loss, Hessian and Cholesky factor.
    """
    n_fits, order = u.shape
    n_filter_rows, size = data.filter_rows.shape
    losses = np.zeros(n_fits)
    hessians = np.zeros((n_fits, order, order))
    factors = np.zeros((n_fits, size, size))
    factor = np.zeros((size, size))
    objective = _Objective(data, mode, filter_space(order, n_filter_rows, size), factor)
    space = _NewtonSpace(
        curvature=np.zeros((order, order)),
        trial=np.zeros(order),
        loss_ahead=np.zeros(order),
        downhill=np.zeros(order),
        step=np.zeros(order),
    )

    for fit in range(n_fits):
        _insert_break(data, breaks, points[fit])
        loss = _loss(u[fit], objective)
        if mode != FIXED:
            # Start from the best of the given u, white noise, and the previous point's estimate.
            previous = max(fit - 1, 0)
            for share in (0.0, 1.0):
                for k in range(order):
                    space.trial[k] = share * u[previous, k]
                trial_loss = _loss(space.trial, objective)
                if trial_loss < loss:
                    loss = trial_loss
                    _copy(space.trial, u[fit])
            for k in range(order):
                _copy(hessians[previous, k], hessians[fit, k])
            loss = _minimise(u[fit], loss, objective, space, hessians[fit])
        losses[fit] = loss
        for a in range(size):
            _copy(factor[a], factors[fit, a])
    return losses, hessians, factors


def fit_without_break(data: Products, start: np.ndarray, mode: int) -> ArFit:
    """Fit the products of [X y], from the coordinates `start`."""
    u = start[None].copy()
    losses, hessians, factors = _fit_each(data, _NO_BREAK, np.zeros(1, np.int64), u, mode)
    n_covariates = data.filter_rows.shape[1] - 1
    return ArFit(losses[0], u[0], hessians[0], factors[0], n_covariates, data.nobs)


def fit_with_breaks(
    data: Products, breaks: BreakProducts, points: np.ndarray, starts: np.ndarray, mode: int
) -> ArFit:
    """Fit the products of [X y] with the break of each of some `points`, from its row of `starts`.

    The points may repeat. Neighbours should be alike, as each fit may start from the one before.
    """
    n_covariates = data.filter_rows.shape[1] - 1
    width = breaks.filter_rows.shape[2]
    # Make room for Z before y, with copies of the first column that each point will overwrite.
    layout = np.array([*range(n_covariates), *[0] * width, n_covariates])
    with_room = data._replace(
        lagged=data.lagged.take(layout, axis=2).take(layout, axis=3),
        filter_rows=data.filter_rows.take(layout, axis=1),
    )
    u = starts.copy()
    losses, hessians, factors = _fit_each(with_room, breaks, points, u, mode)
    return ArFit(losses, u, hessians, factors, n_covariates, data.nobs)
