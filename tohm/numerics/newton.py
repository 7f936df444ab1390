"""Maximise functions within bounds, by Newton's method with a trust region.

At a point x with the gradient g and the Hessian H, the Newton step is

    s = (-H)^-1 g,

taken over the coordinates that are not pressed against a bound. For a log-likelihood, the *gain*
``g . s`` is what that step is expected to add to the likelihood ratio statistic. The search ends
when the gain is negligible.

The step is shortened to a trust radius, and to the first bound on its way. The radius grows after
a step that raised the function, and shrinks after one that did not.

A scan has one small problem for each grid point. So `maximize` takes many problems at once: the
caller evaluates all their trial points together, and a compiled loop takes all their steps.
A single function of many parameters goes to principal_axes.py.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from tohm.numerics.jit import kernel

#: Takes problem numbers and their points; gives their values, gradients and Hessians.
Evaluate: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

#: A smaller gain ends the search. It is far below any digit of a statistic that is reported.
CONVERGED_GAIN = 1e-8
#: A search that ends with a larger gain has stalled. This moves a p-value by 1 part in 20,000.
ACCEPTABLE_GAIN = 1e-4
#: A shortened step that promises less than this is lost in the function's rounding.
_FUTILE_GAIN = 1e-3 * CONVERGED_GAIN
#: Newton's method needs about ten steps. The rest are for long, curved ridges.
_MAX_ITERATIONS = 200
#: The trust radius after a good step and after a bad one, in lengths of that step.
_RADIUS_GROWTH = 2.0
_RADIUS_SHRINKAGE = 0.3
#: Within this many of its units, a coordinate is short of its bound by rounding alone.
_BOUND_ROUNDING = 1e-12
#: A pivot under this share of its diagonal entry is rounding, and is raised to that share.
_LEAST_PIVOT_SHARE = 1e-14
#: The pivot of a coordinate that has no effect. A gradient over it does not overflow.
_LEAST_PIVOT = 1e-200
#: Added to a divisor that may be zero.
_TINY = 1e-300
#: An information matrix, scaled to a unit diagonal, is singular to rounding below this eigenvalue.
_SINGULAR = 1e-13


@dataclass(frozen=True)
class OptimizeResult:
    """The maximum of one function. The `free` coordinates are not pressed against a bound."""

    x: np.ndarray
    value: float
    hessian: np.ndarray
    free: np.ndarray
    stalled: bool


@dataclass(frozen=True)
class Maxima:
    """The best point of each problem. A problem has `stalled` if it stopped short of a maximum."""

    x: np.ndarray
    value: np.ndarray
    hessian: np.ndarray
    stalled: np.ndarray

    def overwrite(
        self, rows: np.ndarray, other: "Maxima", which: np.ndarray | slice = slice(None)
    ) -> None:
        """Replace the problems `rows` by the problems `which` of another search."""
        self.x[rows] = other.x[which]
        self.value[rows] = other.value[which]
        self.hessian[rows] = other.hessian[which]
        self.stalled[rows] = other.stalled[which]


class _Bounds(NamedTuple):
    """Each coordinate's range, and the `unit` in which its steps are measured."""

    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray


class _Iterates(NamedTuple):
    """The best point so far of each problem, with its gain and its trust radius."""

    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    gain: np.ndarray
    radius: np.ndarray


@kernel
def ascent(curvature: np.ndarray, step: np.ndarray) -> None:
    """Turn the gradient in `step` into the Newton step, overwriting the negated Hessian.

    Only the lower triangle of `curvature` is read. It is factorised as L D L', and the pivots D
    are made positive, so the step leads uphill even where the function is not concave.
    """
    size = len(step)
    # Factorise, and solve L z = gradient on the way.
    for k in range(size):
        least_pivot = _LEAST_PIVOT_SHARE * abs(curvature[k, k]) + _LEAST_PIVOT
        for m in range(k):
            curvature[k, k] -= curvature[k, m] ** 2 * curvature[m, m]
            step[k] -= curvature[k, m] * step[m]
        curvature[k, k] = max(abs(curvature[k, k]), least_pivot)
        for i in range(k + 1, size):
            for m in range(k):
                curvature[i, k] -= curvature[i, m] * curvature[k, m] * curvature[m, m]
            curvature[i, k] /= curvature[k, k]
    # Solve D L' step = z.
    for k in range(size - 1, -1, -1):
        step[k] /= curvature[k, k]
        for i in range(k + 1, size):
            step[k] -= curvature[i, k] * step[i]


@kernel
def _bounded_step(
    x: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
    bounds: _Bounds,
    curvature: np.ndarray,
    pinned: np.ndarray,
    step: np.ndarray,
) -> None:
    """Write to `step` the Newton step over the coordinates that are not pressed against a bound.

    A coordinate is pinned if it is on a bound and would move outwards: first by the gradient, then
    by each new step, until no more are. `curvature` and `pinned` are work space.
    """
    size = len(x)
    for k in range(size):
        step[k] = gradient[k]
        pinned[k] = False
    for attempt in range(size + 1):
        newly_pinned = False
        for k in range(size):
            leaves_below = x[k] <= bounds.low[k] and step[k] <= 0
            leaves_above = x[k] >= bounds.high[k] and step[k] >= 0
            if (leaves_below or leaves_above) and not pinned[k]:
                pinned[k] = True
                newly_pinned = True
        if attempt > 0 and not newly_pinned:
            return
        # A pinned coordinate gets no gradient and a row of the identity, so its step is zero.
        for k in range(size):
            step[k] = 0.0 if pinned[k] else gradient[k]
            for m in range(k):
                curvature[k, m] = 0.0 if pinned[k] or pinned[m] else -hessian[k, m]
            curvature[k, k] = 1.0 if pinned[k] else -hessian[k, k]
        ascent(curvature, step)


@kernel
def _take_step(
    x: np.ndarray, step: np.ndarray, length: float, bounds: _Bounds, trial: np.ndarray
) -> None:
    """Write to `trial` the point `length` steps on from `x`, or the first bound on the way."""
    blocking = -1
    for k in range(len(x)):
        bound = bounds.high[k] if step[k] > 0 else bounds.low[k]
        if step[k] != 0 and (bound - x[k]) / step[k] < length:
            length = (bound - x[k]) / step[k]
            blocking = k
    for k in range(len(x)):
        bound = bounds.high[k] if step[k] > 0 else bounds.low[k]
        inside = min(max(x[k] + length * step[k], bounds.low[k]), bounds.high[k])
        # Rounding must not leave it a hair short, where it would not be pinned.
        on_bound = k == blocking or abs(bound - inside) < _BOUND_ROUNDING * bounds.unit[k]
        trial[k] = bound if on_bound else inside


@kernel
def _advance(
    active: np.ndarray,
    trial: np.ndarray,
    value: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
    best: _Iterates,
    bounds: _Bounds,
) -> int:
    """Accept or reject the `trial` point of each `active` problem, and choose its next one.

    `value`, `gradient` and `hessian` are those at the trial points. The unfinished problems and
    their next points move to the front of `active` and `trial`. Returns how many they are.
    """
    size = trial.shape[1]
    step = np.empty(size)
    curvature = np.empty((size, size))
    pinned = np.empty(size, np.bool_)
    unfinished = 0
    for row in range(len(active)):
        problem = active[row]
        x = best.x[problem]

        moved = 0.0
        for k in range(size):
            moved = max(moved, abs(trial[row, k] - x[k]) / bounds.unit[k])
        if value[row] >= best.value[problem]:
            best.value[problem] = value[row]
            best.radius[problem] = max(best.radius[problem], _RADIUS_GROWTH * moved)
            for k in range(size):
                x[k] = trial[row, k]
                best.gradient[problem, k] = gradient[row, k]
                for m in range(size):
                    best.hessian[problem, k, m] = hessian[row, k, m]
        else:
            best.radius[problem] = _RADIUS_SHRINKAGE * moved

        slope = best.gradient[problem]
        _bounded_step(x, slope, best.hessian[problem], bounds, curvature, pinned, step)
        gain = 0.0
        length = 1.0  # the share of the step that lies within the trust radius
        for k in range(size):
            gain += slope[k] * step[k]
            length = min(length, best.radius[problem] * bounds.unit[k] / (abs(step[k]) + _TINY))
        best.gain[problem] = gain

        if gain > CONVERGED_GAIN and length * gain > _FUTILE_GAIN:
            _take_step(x, step, length, bounds, trial[unfinished])
            active[unfinished] = problem
            unfinished += 1
    return unfinished


def maximize(
    evaluate: Evaluate, start: np.ndarray, low: np.ndarray, high: np.ndarray, unit: np.ndarray
) -> Maxima:
    """Climb from each row of `start`. The first step moves no coordinate by more than `unit`."""
    count, size = start.shape
    bounds = _Bounds(np.array(low, float), np.array(high, float), np.array(unit, float))
    best = _Iterates(
        x=np.clip(start, low, high),
        value=np.full(count, -np.inf),
        gradient=np.zeros((count, size)),
        hessian=np.zeros((count, size, size)),
        gain=np.zeros(count),
        radius=np.ones(count),
    )
    active = np.arange(count)
    trial = best.x.copy()
    for _ in range(_MAX_ITERATIONS):
        if not len(active):
            break
        value, gradient, hessian = evaluate(active, trial)
        unfinished = _advance(active, trial, value, gradient, hessian, best, bounds)
        active = active[:unfinished]
        trial = trial[:unfinished]
    converged = (best.gain < ACCEPTABLE_GAIN) & np.isfinite(best.value)
    return Maxima(best.x, best.value, best.hessian, stalled=~converged)


def covariance(hessian: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Invert the information of the `free` parameters. Those on a bound have no error: NaN.

    All are NaN if that information is singular, or not that of a maximum.
    """
    cov = np.full(hessian.shape, np.nan)
    information = -hessian[np.ix_(free, free)]
    diagonal = np.diag(information)
    if not (free.any() and np.isfinite(information).all() and (diagonal > 0).all()):
        return cov
    # With a unit diagonal, the parameters' units do not decide whether it counts as singular.
    scale = np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    scaled = information / scale
    if np.linalg.eigvalsh(scaled)[0] > _SINGULAR:
        cov[np.ix_(free, free)] = np.linalg.inv(scaled) / scale
    return cov
