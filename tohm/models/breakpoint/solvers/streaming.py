"""Scan a GLM with more rows than the processor's cache holds.

The Newton step is that of `solver`: s = H^-1 g, with the gain ``g . s``. But the deviance, g and H
are all sums over the rows. So here each step is one pass over the data, a block at a time, and no
array as long as the data is written. Each grid point starts from the fit at its neighbour.

There is no halving of steps and no care for separation. Only plain, quadratic convergence is
accepted, and every other point is left to `solver`.
"""

from typing import NamedTuple

import numpy as np

from tohm.models.breakpoint.solvers.deviance import ETA, ROWS, Form, evaluate
from tohm.models.breakpoint.solvers.solver import (
    LEAST_PIVOT_SHARE,
    QUADRATIC_GAIN_RATIO,
    Breaks,
    add_combination,
    add_derivatives,
    copy_into,
    write_column,
)
from tohm.numerics.jit import kernel, routine
from tohm.numerics.newton import ascent

#: With fewer rows, the arrays of `solver` stay in the cache, and there is nothing to gain.
LEAST_ROWS = 30_000
#: The rows in a block: few enough for the cache, and enough to make each loop worth starting.
_BLOCK_ROWS = 1024
#: How many points back a start is sought. Neighbours of one power lie as far apart as the grid has
#: powers, which is seldom more than three.
_LOOK_BACK = 4
#: Quadratic convergence needs fewer passes than this.
_MAX_ITERATIONS = 8
#: A gain over this share of the one before is too slow a convergence to go on with.
_SLOW_GAIN_RATIO = 0.1
#: This gain, in units of the dispersion, ends a fit. It is looser than that of `solver`, as each
#: pass is slow, and what is left is of the order of its square.
_CONVERGED_GAIN = 1e-4


class _Data(NamedTuple):
    """The rows of the regression, with the null's basis and linear predictor."""

    basis: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    null_eta: np.ndarray


class _Scratch(NamedTuple):
    """The `design` and the `work` array of one block, and the sums g and H over all of them."""

    design: np.ndarray
    work: np.ndarray
    gradient: np.ndarray
    information: np.ndarray


@routine
def _pass_over_rows(
    form: Form, breaks: Breaks, point: int, data: _Data, moved: np.ndarray, scratch: _Scratch
) -> float:
    """The deviance once the coefficients have `moved` from the null's. g and H go to `scratch`."""
    design = scratch.design
    n_covariates = len(data.basis)
    for k in range(len(design)):
        scratch.gradient[k] = 0.0
        for m in range(k + 1):
            scratch.information[k, m] = 0.0

    deviance = 0.0
    for start in range(0, len(data.y), _BLOCK_ROWS):
        n_rows = min(_BLOCK_ROWS, len(data.y) - start)
        block = slice(start, start + n_rows)
        for k in range(n_covariates):
            copy_into(design[k, :n_rows], data.basis[k, block])
        for k in range(len(breaks.multipliers)):
            write_column(breaks, point, k, start, design[n_covariates + k, :n_rows])

        eta = scratch.work[ETA, :n_rows]
        copy_into(eta, data.null_eta[block])
        add_combination(eta, 1.0, moved, design)
        deviance += evaluate(form, eta, data.y[block], data.weights[block], scratch.work)
        add_derivatives(design, scratch.work, n_rows, scratch.gradient, scratch.information)
    return deviance


@routine
def _start_from_neighbour(
    breaks: Breaks, point: int, deviances: np.ndarray, moves: np.ndarray
) -> None:
    """Give a point the `moves` of the nearest one before it that has its power, and converged."""
    for before in range(point - 1, max(point - _LOOK_BACK, 0) - 1, -1):
        if breaks.alpha[before] == breaks.alpha[point] and deviances[before] >= 0:
            copy_into(moves[point], moves[before])
            return


@kernel
def scan(
    form: Form,
    breaks: Breaks,
    rows: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    unit: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The deviance, NaN where it was not found, and the break's coefficients at each grid point.

    `rows` holds the basis, the responses, their weights and the null's linear predictor. `unit` is
    the dispersion.
    """
    basis, y, weights, null_eta = rows
    data = _Data(basis, y, weights, null_eta)
    n_points = len(breaks.theta)
    size = len(basis) + len(breaks.multipliers)
    scratch = _Scratch(
        design=np.empty((size, _BLOCK_ROWS)),
        work=np.empty((ROWS, _BLOCK_ROWS)),
        gradient=np.empty(size),
        information=np.empty((size, size)),
    )
    step = np.empty(size)
    diagonal = np.empty(size)

    deviances = np.full(n_points, np.nan)
    moves = np.zeros((n_points, size))  # of the coefficients, from the null's
    for point in range(n_points):
        _start_from_neighbour(breaks, point, deviances, moves)
        previous_gain = np.inf
        for iteration in range(_MAX_ITERATIONS):
            deviance = _pass_over_rows(form, breaks, point, data, moves[point], scratch)
            for k in range(size):
                step[k] = scratch.gradient[k]
                diagonal[k] = scratch.information[k, k]
            ascent(scratch.information, step)  # which leaves the pivots on the diagonal

            gain = 0.0
            precise = True
            for k in range(size):
                gain += scratch.gradient[k] * step[k]
                moves[point, k] += step[k]
                precise &= scratch.information[k, k] > LEAST_PIVOT_SHARE * diagonal[k] > 0

            if not (precise and deviance < np.inf and gain < _SLOW_GAIN_RATIO * previous_gain):
                break
            quadratic = iteration > 0 and gain < QUADRATIC_GAIN_RATIO * previous_gain
            if quadratic and gain < _CONVERGED_GAIN * unit:
                deviances[point] = deviance - gain
                break
            previous_gain = gain
    return deviances, moves[:, len(basis) :].T.copy()
