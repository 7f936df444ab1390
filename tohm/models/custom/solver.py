"""Maximise a user's log-likelihood by Newton's method, with derivatives by finite differences.

Nothing is known of the parameters' units, so each one's step is measured in its standard error with
the others held, 1 / sqrt(|H[k, k]|), where H is the Hessian. A step of r such errors has the second
difference r**2. So after a step h has given the second difference d, the next step is

    h r / sqrt(|d|).

Where Newton's method stalls, as it does at a kink, the Nelder-Mead simplex takes over.
"""

import copy
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tohm.models.custom.likelihood import ForgivingLikelihood, Likelihood
from tohm.models.custom.problem import Theta
from tohm.numerics.differences import derivatives, stencil
from tohm.numerics.newton import Maxima, ascent, maximize

#: Until the curvature is known, a step is this share of the starting value, or this itself at 0.
_FIRST_STEP_SHARE = 1e-4
#: The second difference r**2 to aim for: a step of 0.01 standard errors, if the rounding allows.
_LEAST_SECOND_DIFFERENCE = 1e-4
#: It is at least this many times the rounding of the log-likelihood, which leaves it three digits.
_ROUNDINGS_PER_DIFFERENCE = 1e3
#: With more rounding, those three digits would need a step of over one standard error.
_MAX_ROUNDING = 1e-3
#: The least and the largest factor by which a step changes at once. A second difference may be all
#: rounding, or infinite, and then says only which way to go.
_LEAST_STEP_FACTOR = 0.03
_MAX_STEP_FACTOR = 30
#: The rounds of calibration. At that factor, they can mend a step that is wrong by 1e20.
_CALIBRATION_ROUNDS = 14
#: A parameter whose second difference stays under this, far below the aim, has no effect.
_FLAT_SECOND_DIFFERENCE = 1e-9
#: A step is at most this share of the range between the bounds, so that the stencil fits inside.
_MAX_STEP_SHARE = 1 / 4
#: The stencil's centre stays this many steps inside a bound, so that no point is on it.
_BOUND_CLEARANCE = 1.001
#: Newton's first step moves no parameter by more standard errors: enough for a typical effect.
_FIRST_TRUST_RADIUS = 5
#: The simplex ends when its values agree this well, about as closely as Newton's method converges,
#: or after this many evaluations for each parameter.
_SIMPLEX_TOLERANCE = 1e-9
_SIMPLEX_EVALUATIONS = 500
#: A lone Newton step is tried at these shares of its length, as it may overshoot far from a mode.
_STEP_SHARES = (1, 0.3)

# A user's likelihood can be so quick that building the stencil anew would be a share of the time.
_stencil = functools.cache(stencil)


class Derivatives(NamedTuple):
    """The log-likelihood at a point, its derivatives, and the steps that suit its curvature."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    next_steps: np.ndarray


class SimplexResult(NamedTuple):
    """Where the simplex ended. `x` has all the parameters, free or not."""

    x: np.ndarray
    value: float
    stalled: bool


class Solver:
    """Maximises a `likelihood`, with steps calibrated at one point `x`, `theta` and data set.

    Attributes
    ----------
    relative_step : float
        The step r, in standard errors.
    steps : ndarray
        Each parameter's step, in its own units.
    flat : ndarray of bool
        The parameters that had no effect there. They keep the step of their starting value.
    """

    def __init__(self, likelihood: Likelihood, x: np.ndarray, theta: Theta, data: object) -> None:
        self.likelihood = likelihood
        self.relative_step = _relative_step(likelihood.terms(x, theta, data))

        start = likelihood.start
        first_steps = _FIRST_STEP_SHARE * np.where(start == 0, 1.0, np.abs(start))
        steps = first_steps
        with np.errstate(all="ignore"):
            for _ in range(_CALIBRATION_ROUNDS):
                local = self.derivatives(x, theta, data, likelihood.every, steps)
                steps = local.next_steps
            second_differences = np.abs(np.diag(local.hessian)) * steps**2
            self.flat = ~(second_differences > _FLAT_SECOND_DIFFERENCE)  # NaN is flat too
        self.steps = np.where(self.flat, first_steps, steps)

    @property
    def std_errors(self) -> np.ndarray:
        """Each parameter's standard error with the others held, where the steps were calibrated."""
        return self.steps / self.relative_step

    def forgiving(self) -> "Solver":
        """The same solver, for which parameters at which `loglike` raises are impossible."""
        solver = copy.copy(self)
        solver.likelihood = ForgivingLikelihood(self.likelihood.problem)
        return solver

    def derivatives(
        self, x: np.ndarray, theta: Theta, data: object, free: np.ndarray, steps: np.ndarray
    ) -> Derivatives:
        """The derivatives at `x` in the `free` parameters, from points inside the bounds only."""
        likelihood = self.likelihood
        low = likelihood.low[free]
        high = likelihood.high[free]
        steps = np.minimum(steps, _MAX_STEP_SHARE * (high - low))
        clearance = _BOUND_CLEARANCE * steps
        centre = np.clip(x[free], low + clearance, high - clearance)

        offsets = _stencil(len(steps))
        points = np.tile(x, (len(offsets), 1))
        points[:, free] = centre + offsets * steps
        values = np.array([likelihood(point, theta, data) for point in points])
        # Each parameter has its own step, so the differences are taken per step and then scaled.
        first_differences, second_differences = derivatives(values, len(steps), step=1.0)
        hessian = second_differences / np.outer(steps, steps)

        # Near a bound the stencil is not centred on x, and the gradient is carried over to it.
        gradient = first_differences / steps + hessian @ (x[free] - centre)
        centred = (centre == x[free]).all()
        value = values[0] if centred else likelihood(x, theta, data)

        factors = self.relative_step / np.sqrt(np.abs(np.diag(second_differences)))
        factors = np.clip(np.nan_to_num(factors, nan=0.0), _LEAST_STEP_FACTOR, _MAX_STEP_FACTOR)
        return Derivatives(value, gradient, hessian, next_steps=steps * factors)

    def climb(
        self,
        start: np.ndarray,
        thetas: Sequence[Theta],
        data: object,
        free: np.ndarray,
        *,
        use_simplex: bool,
    ) -> Maxima:
        """Maximise over the `free` parameters at each theta, from one start or a row for each.

        The result's `x` has all the parameters, and its Hessian only the free ones. With
        `use_simplex`, the simplex goes on wherever Newton's method stalled.
        """
        likelihood = self.likelihood
        x = np.broadcast_to(start, (len(thetas), len(free))).copy()
        steps = np.tile(self.steps[free], (len(thetas), 1))  # each problem adapts its own

        def evaluate(
            problems: np.ndarray, trials: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            x[np.ix_(problems, free)] = trials
            values = []
            gradients = []
            hessians = []
            for k in problems:
                local = self.derivatives(x[k], thetas[k], data, free, steps[k])
                steps[k] = local.next_steps
                values.append(local.value)
                gradients.append(local.gradient)
                hessians.append(local.hessian)
            return np.array(values), np.array(gradients), np.array(hessians)

        with np.errstate(all="ignore"):
            newton = maximize(
                evaluate,
                start=x[:, free].copy(),
                low=likelihood.low[free],
                high=likelihood.high[free],
                unit=_FIRST_TRUST_RADIUS * self.steps[free] / self.relative_step,
            )
        x[:, free] = newton.x
        maxima = Maxima(x, newton.value, newton.hessian, newton.stalled)

        if use_simplex:
            for k in np.flatnonzero(maxima.stalled & np.isfinite(maxima.value)).tolist():
                result = simplex(likelihood, maxima.x[k], thetas[k], data, free)
                maxima.x[k] = result.x
                maxima.value[k] = result.value
                maxima.stalled[k] = result.stalled
        return maxima

    def step_once(
        self, starts: np.ndarray, thetas: Sequence[Theta], data: object, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take one Newton step from each start, to rank many at a small share of a climb's cost.

        Returns the best point that was seen from each, and its log-likelihood.
        """
        likelihood = self.likelihood
        if not free.any():
            return starts, np.array([likelihood(x, at, data) for x, at in zip(starts, thetas)])
        ends = starts.copy()
        values = np.empty(len(starts))
        for k, (start, theta) in enumerate(zip(starts, thetas)):
            local = self.derivatives(start, theta, data, free, self.steps[free])
            values[k] = local.value
            if not np.isfinite(local.hessian).all():
                continue
            step = local.gradient.copy()
            ascent(-local.hessian, step)
            for share in _STEP_SHARES:
                trial = start.copy()
                trial[free] += share * step
                trial = np.clip(trial, likelihood.low, likelihood.high)
                value = likelihood(trial, theta, data)
                if value > values[k]:
                    ends[k] = trial
                    values[k] = value
                    break
        return ends, values

    def evaluations_per_step(self, free: np.ndarray) -> int:
        """About how often `step_once` calls the log-likelihood for each start."""
        return len(_stencil(int(free.sum()))) + 1


def _relative_step(terms: np.ndarray) -> float:
    """The step, in standard errors, that the rounding of a sum of such `terms` allows."""
    rounding = np.finfo(float).eps * np.nansum(np.abs(terms))
    if _MAX_ROUNDING < rounding < np.inf:
        raise ValueError(
            f"loglike is so large that its rounding, {rounding:.0e}, hides likelihood ratios; "
            "subtract its constant part, as a deviance does"
        )
    return math.sqrt(np.clip(_ROUNDINGS_PER_DIFFERENCE * rounding, _LEAST_SECOND_DIFFERENCE, 1))


def simplex(
    likelihood: Likelihood, start: np.ndarray, theta: Theta, data: object, free: np.ndarray
) -> SimplexResult:
    """Nelder-Mead over the `free` parameters, for a rough start or a likelihood with kinks."""
    from scipy import optimize

    x = start.copy()

    def loss(free_values: np.ndarray) -> float:
        x[free] = free_values
        return -likelihood(x, theta, data)

    options = {
        "xatol": np.inf,  # the parameters' units are unknown, so the values alone decide
        "fatol": _SIMPLEX_TOLERANCE,
        "maxfev": _SIMPLEX_EVALUATIONS * len(start),
    }
    bounds = optimize.Bounds(likelihood.low[free], likelihood.high[free])
    with np.errstate(all="ignore"):
        result = optimize.minimize(
            loss, x[free], method="Nelder-Mead", bounds=bounds, options=options
        )
    x[free] = result.x
    return SimplexResult(x, value=-result.fun, stalled=not result.success)
