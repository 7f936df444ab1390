"""Scan a GLM with more rows than the processor's cache holds.

Each of Newton's steps is one pass over the rows, a block at a time, and each grid point starts from
the fit at the one before. Only plain, quadratic convergence is accepted: every other point is left
to the careful climb of `solver`.
"""

import numpy as np

from tohm.models.breakpoint.solvers.solver import (
    CURVATURE,
    ETA,
    ROWS,
    SCORE,
    Breaks,
    Form,
    evaluate,
    write_column,
)
from tohm.numerics.jit import kernel
from tohm.numerics.newton import ascent

#: With fewer rows, the solver's own arrays stay in the cache.
LEAST_ROWS = 30_000
_BLOCK = 1024


@kernel
def _sweep(form: Form, breaks: Breaks, j: int, rows: tuple, moved: np.ndarray, out: tuple) -> float:
    """The deviance once the coefficients have `moved`; its score and information go to `out`."""
    (basis, y, w, null), (score, information, design, work) = rows, out
    size, deviance = len(design), 0.0
    score[:], information[:] = 0.0, 0.0
    for start in range(0, len(y), _BLOCK):
        block = slice(start, min(start + _BLOCK, len(y)))
        count = len(y[block])
        eta, base = work[ETA, :count], null[block]
        for i in range(count):
            eta[i] = base[i]
        for k in range(size):
            column, change = design[k, :count], moved[k]
            if k < len(basis):
                source = basis[k, block]
                for i in range(count):
                    column[i] = source[i]
            else:
                write_column(breaks, j, k - len(basis), start, column)
            for i in range(count):
                eta[i] += change * column[i]
        deviance += evaluate(form, eta, y[block], w[block], work)
        slopes, curvature = work[SCORE], work[CURVATURE]
        for k in range(size):
            column, total = design[k], 0.0
            for i in range(count):
                total += column[i] * slopes[i]
            score[k] += total
            for m in range(k + 1):
                other, total = design[m], 0.0
                for i in range(count):
                    total += column[i] * other[i] * curvature[i]
                information[k, m] += total
    return deviance


@kernel
def scan(form: Form, breaks: Breaks, rows: tuple, unit: float) -> tuple[np.ndarray, np.ndarray]:
    """The deviance, NaN where it was not found, and the break's coefficients at each grid point.

    `rows` holds the basis, the responses, their weights and the null's linear predictor.
    """
    count, width = len(breaks.theta), len(breaks.multipliers)
    size = len(rows[0]) + width
    deviances, found = np.full(count, np.nan), np.zeros((count, size))
    step, factors = np.empty(size), np.empty((size, size))
    out = step, factors, np.empty((size, _BLOCK)), np.empty((ROWS, _BLOCK))
    for j in range(count):
        moved, previous = found[j], np.inf
        for before in range(j - 1, max(j - 5, -1), -1):
            if breaks.alpha[before] == breaks.alpha[j] and deviances[before] >= 0:
                for k in range(size):
                    moved[k] = found[before, k]
                break
        for iteration in range(8):
            deviance = _sweep(form, breaks, j, rows, moved, out)
            score, sizes, gain, precise = step.copy(), np.diag(factors).copy(), 0.0, True
            ascent(factors, step)
            for k in range(size):
                gain += score[k] * step[k]
                moved[k] += step[k]
                precise &= factors[k, k] > 1e-7 * sizes[k] > 0
            if not (precise and deviance < np.inf and gain < 0.1 * previous):
                break
            if iteration and gain < min(1e-4 * unit, 0.01 * previous):
                deviances[j] = deviance - gain
                break
            previous = gain
    return deviances, found[:, size - width :].T.copy()
