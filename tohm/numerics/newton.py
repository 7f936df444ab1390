"""Maximise many small functions at once, within bounds, by Newton's method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from tohm.numerics.jit import kernel

#: Takes problem numbers and their points; gives their values, gradients and Hessians.
Evaluate: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

# Both are in units of the likelihood ratio statistic: what the next step is expected to add.
_CONVERGED, _ACCEPTABLE = 1e-8, 1e-4
_ITERATIONS = 200


@kernel
def ascent(curvature: np.ndarray, step: np.ndarray) -> None:
    """Turn the gradient in `step` into the Newton step, overwriting the negated Hessian.

    Only the lower triangle is read. Pivots of the LDL' factorisation are made positive, so the
    step leads uphill even where the function is not concave.
    """
    size = len(step)
    for k in range(size):
        floor = 1e-14 * abs(curvature[k, k]) + 1e-200
        for m in range(k):
            curvature[k, k] -= curvature[k, m] ** 2 * curvature[m, m]
            step[k] -= curvature[k, m] * step[m]
        curvature[k, k] = max(abs(curvature[k, k]), floor)
        for i in range(k + 1, size):
            for m in range(k):
                curvature[i, k] -= curvature[i, m] * curvature[k, m] * curvature[m, m]
            curvature[i, k] /= curvature[k, k]
    for k in range(size - 1, -1, -1):
        step[k] /= curvature[k, k]
        for i in range(k + 1, size):
            step[k] -= curvature[i, k] * step[i]


@kernel
def _bounded_step(
    x: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
    limits: np.ndarray,
    work: np.ndarray,
    step: np.ndarray,
) -> None:
    """The Newton step over the coordinates that are not pressed against a bound."""
    size = len(x)
    pinned = 0
    for k in range(size):
        step[k] = gradient[k]
    for attempt in range(size + 1):
        before = pinned
        for k in range(size):
            if (x[k] <= limits[0, k] and step[k] <= 0) or (x[k] >= limits[1, k] and step[k] >= 0):
                pinned |= 1 << k
        if attempt and pinned == before:
            return
        for k in range(size):
            step[k] = 0.0 if pinned >> k & 1 else gradient[k]
            for m in range(k + 1):
                work[k, m] = (k == m) * 1.0 if (pinned >> k | pinned >> m) & 1 else -hessian[k, m]
        ascent(work, step)


@kernel
def _advance(
    active: np.ndarray, trial: np.ndarray, found: tuple, best: tuple, limits: np.ndarray
) -> int:
    """Accept or reject each trial point, and move the unfinished problems to the front."""
    x, value, gradient, hessian, gain, radius = best
    size, remaining = x.shape[1], 0
    step, work = np.empty(size), np.empty((size, size))
    for a in range(len(active)):
        b, moved = active[a], 0.0
        for k in range(size):
            moved = max(moved, abs(trial[a, k] - x[b, k]) / limits[2, k])
        if found[0][a] >= value[b]:
            value[b], radius[b] = found[0][a], max(radius[b], 2 * moved)
            for k in range(size):
                x[b, k], gradient[b, k] = trial[a, k], found[1][a, k]
                for m in range(size):
                    hessian[b, k, m] = found[2][a, k, m]
        else:
            radius[b] = 0.3 * moved
        _bounded_step(x[b], gradient[b], hessian[b], limits, work, step)
        gain[b], length, stop = 0.0, 1.0, -1
        for k in range(size):
            gain[b] += gradient[b, k] * step[k]
            length = min(length, radius[b] * limits[2, k] / (abs(step[k]) + 1e-300))
        if not (gain[b] > _CONVERGED and length * gain[b] > 1e-3 * _CONVERGED):
            continue
        for k in range(size):  # go no further than the first bound on the way
            room = limits[1 if step[k] > 0 else 0, k] - x[b, k]
            if step[k] != 0 and room / step[k] < length:
                length, stop = room / step[k], k
        for k in range(size):
            inside = min(max(x[b, k] + length * step[k], limits[0, k]), limits[1, k])
            bound = limits[1 if step[k] > 0 else 0, k]  # rounding must not leave it a hair short
            near = abs(bound - inside) < 1e-12 * limits[2, k]
            trial[remaining, k] = bound if k == stop or near else inside
        active[remaining] = b
        remaining += 1
    return remaining


@dataclass(frozen=True)
class Maxima:
    """The best point of each problem. A problem has `stalled` if it stopped short of a maximum."""

    x: np.ndarray
    value: np.ndarray
    hessian: np.ndarray
    stalled: np.ndarray


def maximize(
    evaluate: Evaluate, start: np.ndarray, low: np.ndarray, high: np.ndarray, unit: np.ndarray
) -> Maxima:
    """Climb from each row of `start`. The first step moves no coordinate by more than `unit`."""
    count, size = start.shape
    limits = np.array([low, high, unit], dtype=float)
    x = np.clip(start, low, high)
    value, gain = np.full(count, -np.inf), np.zeros(count)
    hessian = np.zeros((count, size, size))
    best = (x, value, np.zeros((count, size)), hessian, gain, np.ones(count))
    active, trial = np.arange(count), x.copy()
    for _ in range(_ITERATIONS):
        if not len(active):
            break
        remaining = _advance(active, trial, evaluate(active, trial), best, limits)
        active, trial = active[:remaining], trial[:remaining]
    return Maxima(x, value, hessian, ~(gain < _ACCEPTABLE) | ~np.isfinite(value))


def stencil(size: int) -> np.ndarray:
    """Offsets for finite differences: 0, then each +e_k, each -e_k, and e_k + e_m for m < k."""
    eye = np.eye(size)
    pairs = [eye[k] + eye[m] for k in range(size) for m in range(k)]
    return np.array([np.zeros(size), *eye, *-eye, *pairs])


def covariance(hessian: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Invert the information of the `free` parameters. Those on a bound have no error: NaN."""
    cov = np.full(hessian.shape, np.nan)
    information = -hessian[np.ix_(free, free)]
    diagonal = np.diag(information)
    if free.any() and np.isfinite(information).all() and (diagonal > 0).all():
        scale = np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
        if np.linalg.eigvalsh(information / scale)[0] > 1e-13:
            cov[np.ix_(free, free)] = np.linalg.inv(information / scale) / scale
    return cov
