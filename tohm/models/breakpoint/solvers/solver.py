"""Fit a GLM with a break's columns at every grid point, starting each from the null fit.

The column at (theta, alpha) is ``(x - theta)**alpha`` where x >= theta, and 0 elsewhere. Rows are
sorted by x, and no column is stored: memory grows with the rows, not with rows times points.
"""

import math
from typing import NamedTuple

import numpy as np

from tohm.numerics.jit import kernel
from tohm.numerics.newton import ascent
from tohm.numerics.vecmath import exp, log

GAUSSIAN, BINOMIAL, POISSON, GAMMA, NEGATIVE_BINOMIAL = range(5)
LOGIT, LOG, POWER, PROBIT, CLOGLOG, LOGLOG, CAUCHY = range(7)
CONVERGED, SEPARATED, STALLED = range(3)
# Rows of the work array: the mean, one minus it, and its two derivatives; then the score and
# the curvature of each observation; then the linear predictor, its step and its trial value.
MEAN, REST, SLOPE, BEND, SCORE, CURVATURE, ETA, STEP, TRIAL, ROWS = range(10)


class Form(NamedTuple):
    """A family and link. The variance is ``v0 + v1 * mean + v2 * mean**2``."""

    family: int
    link: int
    power: float
    v0: float
    v1: float
    v2: float


class Breaks(NamedTuple):
    """At each grid point, a hinge from row `first` on, times each of the `multipliers`."""

    x: np.ndarray
    first: np.ndarray
    theta: np.ndarray
    alpha: np.ndarray
    multipliers: np.ndarray


@kernel
def write_column(breaks: Breaks, j: int, k: int, start: int, out: np.ndarray) -> None:
    """Fill `out` with the column's rows from `start` on."""
    theta, alpha = breaks.theta[j], breaks.alpha[j]
    first = min(max(breaks.first[j] - start, 0), len(out))
    rows = slice(start + first, start + len(out))
    x, times, z = breaks.x[rows], breaks.multipliers[k, rows], out[first:]
    for i in range(first):
        out[i] = 0.0
    if alpha == 0 or alpha == 1 or alpha == 2:
        for i in range(len(x)):
            gap = x[i] - theta
            z[i] = times[i] * (gap if alpha == 1 else (gap * gap if alpha == 2 else 1.0))
    else:
        for i in range(len(x)):
            z[i] = times[i] * (x[i] - theta) ** alpha


@kernel
def _dot(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i] * c[i]
    return total


@kernel
def invert_link(form: Form, eta: np.ndarray, work: np.ndarray) -> None:
    """Fill in the first four rows of `work`."""
    mean, rest, slope, bend = work[MEAN], work[REST], work[SLOPE], work[BEND]
    if form.link == LOGIT:
        for i in range(len(eta)):
            odds = exp(min(max(-eta[i], -300.0), 300.0))
            p = 1 / (1 + odds)
            q = odds * p
            mean[i], rest[i], slope[i], bend[i] = p, q, p * q, p * q * (q - p)
    elif form.link == LOG:
        for i in range(len(eta)):
            m = exp(max(eta[i], -300.0))
            mean[i], rest[i], slope[i], bend[i] = m, 1 - m, m, m
    else:
        for i in range(len(eta)):
            e = eta[i]
            if form.link == POWER and form.power == 1:
                m, r, d1, d2 = e, 1 - e, 1.0, 0.0
            elif form.link == POWER:
                m = 1 / e if form.power == -1 else (e ** (1 / form.power) if e > 0 else np.nan)
                r, d1 = 1 - m, m / (form.power * e)
                d2 = d1 * (1 / form.power - 1) / e
            elif form.link == PROBIT:
                e = min(max(e, -24.0), 24.0)
                m, r = math.erfc(-e / math.sqrt(2)) / 2, math.erfc(e / math.sqrt(2)) / 2
                d1 = math.exp(-e * e / 2) / math.sqrt(2 * math.pi)
                d2 = -e * d1
            elif form.link == CAUCHY:
                m, r = math.atan2(1, -e) / math.pi, math.atan2(1, e) / math.pi
                d1 = 1 / (math.pi * (1 + e * e))
                d2 = -2 * e * d1 / (1 + e * e)
            else:  # the log-log link is the mirror image of the complementary one
                sign = 1.0 if form.link == CLOGLOG else -1.0
                hazard = math.exp(min(max(sign * e, -300.0), 5.7))
                m, r = -math.expm1(-hazard), math.exp(-hazard)
                d1 = hazard * r
                d2 = sign * d1 * (1 - hazard)
                if sign < 0:
                    m, r = r, m
            mean[i], rest[i], slope[i], bend[i] = m, r, d1, d2


@kernel
def evaluate(form: Form, eta: np.ndarray, y: np.ndarray, w: np.ndarray, work: np.ndarray) -> float:
    """Fill in `work` up to the curvatures, and return the deviance: infinite for invalid means."""
    invert_link(form, eta, work)
    mean, rest, slope, bend = work[MEAN], work[REST], work[SLOPE], work[BEND]
    score, curvature, total, valid = work[SCORE], work[CURVATURE], 0.0, 0
    if form.family == BINOMIAL:
        for i in range(len(y)):
            total += w[i] * (y[i] * log(y[i] / mean[i]) + (1 - y[i]) * log((1 - y[i]) / rest[i]))
    elif form.family == POISSON:
        for i in range(len(y)):
            total += w[i] * (y[i] * log(y[i] / mean[i]) - (y[i] - mean[i]))
    elif form.family == GAMMA:
        for i in range(len(y)):
            r = (y[i] - mean[i]) / mean[i]
            near = r * r * (1 / 2 - r * (1 / 3 - r * (1 / 4 - r / 5)))  # where the terms cancel
            total += w[i] * (near if abs(r) < 1e-3 else r - log(y[i] / mean[i]))
    elif form.family == NEGATIVE_BINOMIAL:
        for i in range(len(y)):
            size = y[i] + 1 / form.v2
            total += w[i] * (
                y[i] * log(y[i] / mean[i]) - size * log(size / (mean[i] + 1 / form.v2))
            )
    else:
        for i in range(len(y)):
            total += w[i] * (y[i] - mean[i]) ** 2 / 2
    binomial = form.family == BINOMIAL
    for i in range(len(y)):
        m, r = mean[i], rest[i]
        variance = m * r if binomial else form.v0 + m * (form.v1 + form.v2 * m)
        residual = y[i] * r - (1 - y[i]) * m if binomial else y[i] - m
        ratio = slope[i] / variance
        score[i] = w[i] * residual * ratio
        twist = bend[i] / variance - ratio * ratio * (form.v1 + 2 * form.v2 * m)
        curvature[i] = w[i] * (slope[i] * ratio - residual * twist)
        valid += (variance > 0) & (variance < np.inf) & ((m > 0) | (form.family == GAUSSIAN))
    return 2 * total if valid == len(y) else np.inf


@kernel
def _newton_step(
    design: np.ndarray, work: np.ndarray, ridge: np.ndarray, factors: np.ndarray, step: np.ndarray
) -> bool:
    """Fill in the step and the LDL' factors of the information; say if they kept their digits.

    If they did not, `ridge` grows to cover the rounding that decorrelating the design will leave.
    """
    score, precise = work[SCORE], True
    for k in range(len(design)):
        row, total = design[k], 0.0
        for i in range(len(row)):
            total += row[i] * score[i]
        step[k] = total
        for m in range(k + 1):
            factors[k, m] = _dot(row, design[m], work[CURVATURE])
        factors[k, k] += ridge[k]
    ascent(factors, step)
    for k in range(len(design)):
        explained = 0.0
        for m in range(k):
            explained += factors[k, m] ** 2 * factors[m, m]
        if factors[k, k] < 1e-7 * explained:
            ridge[k], precise = ridge[k] + 1e-20 * explained, False
    return precise


@kernel
def _add(out: np.ndarray, length: float, step: np.ndarray, rows: np.ndarray) -> None:
    for k in range(len(rows)):
        row, weight = rows[k], length * step[k]
        for i in range(len(out)):
            out[i] += weight * row[i]


@kernel
def _decorrelate(rows: np.ndarray, factors: np.ndarray) -> None:
    """Apply the inverse of L to some rows."""
    for k in range(len(rows)):
        for m in range(k):
            for i in range(rows.shape[1]):
                rows[k, i] -= factors[k, m] * rows[m, i]


@kernel
def climb(
    form: Form,
    design: np.ndarray,
    y: np.ndarray,
    w: np.ndarray,
    work: np.ndarray,
    deviance: float,
    unit: float,
    moved: np.ndarray,
) -> tuple[float, int]:
    """Newton's method from the fit in `work`; `moved` gets the change of each coefficient.

    Returns the least deviance and a status. Under separation the gains shrink geometrically
    instead of quadratically, and the deviance is their limit. The separated rows then lose all
    weight, so `design` is overwritten with combinations that stay orthogonal without them.
    `unit` is the dispersion.
    """
    size, n = design.shape
    factors, step, initial = np.empty((size, size)), np.empty(size), 0.0
    eta, change, trial, score = work[ETA], work[STEP], work[TRIAL], work[SCORE]
    previous, combinations, ridge = np.inf, np.zeros((size, size)), np.zeros(size)
    for k in range(size):
        moved[k], combinations[k, k] = 0.0, 1.0
    for iteration in range(200):
        if not _newton_step(design, work, ridge, factors, step):
            _decorrelate(design, factors)
            _decorrelate(combinations, factors)
            _newton_step(design, work, ridge, factors, step)
        if iteration == 0:
            initial = factors[size - 1, size - 1]
        for i in range(n):
            change[i] = 0.0
        _add(change, 1.0, step, design)
        gain, wild = 0.0, 0
        for i in range(n):
            gain += change[i] * score[i]
            wild += abs(change[i]) > 8 + 2 * abs(eta[i])
        quadratic = gain < 0.01 * previous
        if gain < (1e-6 if quadratic else 1e-11) * unit:
            _add(moved, 1.0, step, combinations)
            flat = factors[size - 1, size - 1] < 1e-10 * initial
            return deviance - gain, CONVERGED if quadratic and not flat else SEPARATED
        length, previous = 1.0, gain
        if wild and form.link != POWER:  # a leap could land where the likelihood is flat
            for i in range(n):
                length = min(length, (8 + 2 * abs(eta[i])) / (abs(change[i]) + 1e-300))
        for _ in range(50):
            for i in range(n):
                trial[i] = eta[i] + length * change[i]
            lower = evaluate(form, trial, y, w, work)
            if lower < deviance:
                break
            length /= 2
        else:  # rounding hides what little is left, or the fit is stuck
            hidden = 1e-13 * deviance
            return deviance, CONVERGED if min(gain, deviance) < 1e-5 * unit + hidden else STALLED
        deviance = lower
        for i in range(n):
            eta[i] = trial[i]
        _add(moved, length, step, combinations)
    return deviance, SEPARATED if previous < 1e-7 * unit else STALLED


@kernel
def scan(
    form: Form,
    basis: np.ndarray,
    breaks: Breaks,
    y: np.ndarray,
    w: np.ndarray,
    null: np.ndarray,
    deviance: float,
    unit: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The deviance, the break's coefficients and the status at each grid point."""
    count, size, width = len(breaks.theta), len(basis), len(breaks.multipliers)
    design, work = np.empty((size + width, len(y))), np.empty((ROWS, len(y)))
    deviances, effects = np.empty(count), np.empty((width, count))
    moved, status = np.empty(size + width), np.empty(count, np.int64)
    for j in range(count):
        for k in range(size):
            for i in range(len(y)):
                design[k, i] = basis[k, i]
        # A raw column is exactly zero before the break, so those rows keep their digits even
        # when its coefficient grows without limit.
        for k in range(width):
            write_column(breaks, j, k, 0, design[size + k])
        for k in (SCORE, CURVATURE, ETA):
            for i in range(len(y)):
                work[k, i] = null[k, i]
        deviances[j], status[j] = climb(form, design, y, w, work, deviance, unit, moved)
        for k in range(width):
            effects[k, j] = moved[size + k]
    return deviances, effects, status
