"""Maximise one function of many parameters, some of which it may hardly depend on.

This is Newton's method with a trust region, taken along the principal axes of the curvature. With
the gradient g, and the eigenvalues c_k and eigenvectors v_k of minus the Hessian, the step is

    s = sum_k clip(g . v_k / |c_k|, -radius, radius) v_k,

over the coordinates that are not pressed against a bound. Its *gain*, as in newton.py, is
``sum_k (g . v_k)**2 / |c_k|``.

newton.py shortens the whole step to the radius. Here each axis is cut by itself, which costs an
eigendecomposition. That pays when a map holds a faint source: the likelihood is nearly flat in its
place, and the long step that this asks for would otherwise hold back all the other parameters.

Replicates of a map are drawn from a fit that is made here, and follow even its last digits. So the
steps and the rules for stopping are part of the file format: with others, stored simulations and
checkpoints would no longer be recognised.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from tohm.numerics.newton import OptimizeResult

#: Takes a point, and gives the function's value, gradient and Hessian there.
EvaluateOne: TypeAlias = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]

#: A smaller gain ends the search. It is far below any digit of a statistic that is reported.
_CONVERGED_GAIN = 1e-7
#: The error of a gradient from finite differences can promise a gain that no step delivers. A
#: failed step ends the search if it promised less than this, since shorter ones would fail too.
_NOISE_GAIN = 1e-4
#: A search that ends with a larger gain has stalled. This moves a p-value by half a percent.
_ACCEPTABLE_GAIN = 0.01
#: The trust radius after a good step and after a bad one, in lengths of that step.
_RADIUS_GROWTH = 2.0
_RADIUS_SHRINKAGE = 0.25
#: A radius below this ends the search: no step along the gradient rises.
_LEAST_RADIUS = 1e-5
#: Added to each curvature, so that a direction that has no effect is not divided by zero.
_LEAST_CURVATURE = 1e-12
#: Newton's method needs about ten steps. The rest are for long, curved ridges.
_MAX_ITERATIONS = 300


def maximize_one(
    evaluate: EvaluateOne,
    start: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    converged_gain: float = _CONVERGED_GAIN,
) -> OptimizeResult:
    """Climb from `start` within the bounds, in coordinates in which 1 is a long way."""
    x = np.clip(start, low, high)
    value, gradient, hessian = evaluate(x)
    radius = 1.0
    for _ in range(_MAX_ITERATIONS):
        pinned = ((x <= low) & (gradient <= 0)) | ((x >= high) & (gradient >= 0))
        free = ~pinned
        curvatures, axes = np.linalg.eigh(-hessian[np.ix_(free, free)])
        slopes = gradient[free] @ axes
        # With the sizes of the curvatures, the step leads uphill even where they are negative.
        newton_moves = slopes / (np.abs(curvatures) + _LEAST_CURVATURE)
        gain = slopes @ newton_moves
        if gain < converged_gain or radius < _LEAST_RADIUS:
            break

        moves = np.clip(newton_moves, -radius, radius)
        step = np.zeros(len(x))
        step[free] = axes @ moves
        trial = np.clip(x + step, low, high)
        trial_value, trial_gradient, trial_hessian = evaluate(trial)
        if trial_value > value and np.isfinite(trial_hessian).all():
            x = trial
            value = trial_value
            gradient = trial_gradient
            hessian = trial_hessian
            radius = max(radius, _RADIUS_GROWTH * np.abs(moves).max())
        elif gain < _NOISE_GAIN:
            break
        else:
            radius = _RADIUS_SHRINKAGE * np.abs(moves).max()

    converged = gain < max(_ACCEPTABLE_GAIN, converged_gain) and np.isfinite(value)
    return OptimizeResult(x, float(value), hessian, free, stalled=not converged)
