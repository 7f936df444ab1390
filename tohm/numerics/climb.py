"""Maximise one function of many parameters, within bounds, by Newton's method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# Both are in units of the likelihood ratio statistic: what the next step is expected to add.
_CONVERGED, _ACCEPTABLE = 1e-7, 0.01


@dataclass(frozen=True)
class Summit:
    """Where a climb ended. The `free` coordinates are not pressed against a bound."""

    x: np.ndarray
    value: float
    hessian: np.ndarray
    free: np.ndarray
    stalled: bool


def climb(
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]],
    x: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> Summit:
    """`evaluate` gives the value, gradient and Hessian, in coordinates in which 1 is a long way."""
    x, radius = np.clip(x, low, high), 1.0
    value, gradient, hessian = evaluate(x)
    for _ in range(300):
        free = ~((x <= low) & (gradient <= 0) | (x >= high) & (gradient >= 0))
        sizes, axes = np.linalg.eigh(-hessian[np.ix_(free, free)])
        sizes, slopes, step = np.abs(sizes) + 1e-12, gradient[free] @ axes, np.zeros(len(x))
        gain = slopes @ (slopes / sizes)
        if gain < _CONVERGED or radius < 1e-5:
            break
        # Each direction is cut short by itself, so that a flat one does not hold back the rest.
        moves = np.clip(slopes / sizes, -radius, radius)
        step[free] = axes @ moves
        found = evaluate(trial := np.clip(x + step, low, high))
        if found[0] > value and np.isfinite(found[2]).all():
            x, (value, gradient, hessian) = trial, found
            radius = max(radius, 2 * np.abs(moves).max())
        elif gain < 1e-4:
            break
        else:
            radius = 0.25 * np.abs(moves).max()
    return Summit(x, value, hessian, free, not gain < _ACCEPTABLE)


def offsets(size: int) -> np.ndarray:
    """Points for `differences`: 0, each e_k and each e_k + e_m for m < k, then their negatives."""
    eye = np.eye(size)
    ahead = [*eye, *(eye[k] + eye[m] for k in range(size) for m in range(k))]
    return np.array([np.zeros(size), *ahead, *(-point for point in ahead)])


def differences(values: np.ndarray, size: int, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and Hessian, along the first axes, from values at `step` times `offsets`."""
    ahead, behind = np.split(values[1:], 2)
    bends = (ahead + behind - 2 * values[0]) / step**2
    hessian, pair = np.empty((size, size, *values.shape[1:])), size
    for k in range(size):
        hessian[k, k] = bends[k]
        for m in range(k):
            hessian[k, m] = hessian[m, k] = (bends[pair] - bends[k] - bends[m]) / 2
            pair += 1
    return (ahead[:size] - behind[:size]) / (2 * step), hessian
