"""A user's log-likelihood, maximised with derivatives by finite differences."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tohm import inputs
from tohm.models.custom.problem import CustomProblem
from tohm.numerics.differences import stencil
from tohm.numerics.newton import Maxima, maximize


class Likelihood:
    """A user's log-likelihood over a vector of parameters, and its maximisation."""

    def __init__(self, problem: CustomProblem) -> None:
        self.problem, self.names = problem, list(problem.start)
        if not problem.null or not self.names:
            raise ValueError(
                f"{problem.name} must set start = {{parameter: starting value}} and "
                "null = {tested parameter: its value under the null}"
            )
        if unknown := sorted({*problem.null, *problem.bounds} - set(self.names)):
            raise ValueError(f"null and bounds name {unknown}, which start does not have")
        self.start = inputs.finite(list(problem.start.values()), "start")
        self.tested = np.array([name in problem.null for name in self.names])
        self.under_null = inputs.finite(
            [problem.null.get(k, v) for k, v in problem.start.items()], "null"
        )
        self.starts = [self._start(given) for given in problem.starts]
        ends = [
            inputs.interval(problem.bounds.get(k, (None, None)), f"bounds of {k!r}")
            for k in self.names
        ]
        self.low, self.high = np.array(ends).T
        for x in (self.start, self.under_null, *self.starts):
            if len(out := np.flatnonzero((x < self.low) | (x > self.high))):
                raise ValueError(
                    f"the start or null value of {self.names[out[0]]!r} is out of bounds"
                )
        #: The finite-difference step, in standard errors.
        self.step = 0.01
        self.steps = 1e-4 * np.where(self.start == 0, 1.0, np.abs(self.start))

    def _start(self, given: Any) -> np.ndarray:
        """One of `starts`, with NaN for the parameters that it leaves to the fit of the null."""
        if not isinstance(given, Mapping) or not set(given) <= set(self.names):
            raise ValueError(f"starts must be a list of dicts over {self.names}, and has {given!r}")
        values = dict(zip(given, inputs.finite(list(given.values()), "starts")))
        return np.array([values.get(name, np.nan) for name in self.names])

    def named(self, x: np.ndarray) -> dict[str, float]:
        """Parameters as the user's functions take them."""
        return dict(zip(self.names, x))

    def terms(self, x: np.ndarray, theta: dict[str, float], data: Any) -> np.ndarray:
        """Whatever the user's function returns."""
        found = self.problem.loglike(self.named(x), theta, data)
        if type(found) is np.ndarray or isinstance(found, float):
            return np.asarray(found, dtype=float)
        if (
            isinstance(mask := getattr(found, "mask", None), np.ndarray)
            and mask.ndim
            and mask.any()
        ):
            raise ValueError(
                "loglike returned masked terms, which may be missing data or impossible ones. "
                "Leave the missing data out, in simulate too"
            )
        return inputs.array(found, "loglike")

    def __call__(self, x: np.ndarray, theta: dict[str, float], data: Any) -> float:
        value = float(self.terms(x, theta, data).sum())
        return value if math.isfinite(value) else -math.inf

    def calibrate(self, x: np.ndarray, theta: dict[str, float], data: Any) -> None:
        """Scale the finite-difference steps to the curvature at `x`."""
        free, steps = np.ones(len(x), bool), self.steps.copy()
        rounding = np.finfo(float).eps * np.nansum(np.abs(self.terms(x, theta, data)))
        if 1e-3 < rounding < np.inf:
            raise ValueError(
                f"loglike is so large that its rounding, {rounding:.0e}, hides likelihood ratios; "
                "subtract its constant part, as a deviance does"
            )
        self.step = math.sqrt(np.clip(1e3 * rounding, 1e-4, 1))
        with np.errstate(all="ignore"):
            for _ in range(14):
                curvature = np.diag(self.derivatives(x, theta, data, free, steps)[2])
            # A parameter that has no effect here keeps the step that its starting value suggests.
            self.flat = ~(np.abs(curvature) * steps**2 > 1e-9)
            self.steps = np.where(self.flat, self.steps, steps)

    def derivatives(
        self, x: np.ndarray, theta: dict[str, float], data: Any, free: np.ndarray, steps: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Value, gradient and Hessian from points inside the bounds. Adapts `steps` in place."""
        size = len(steps)
        h = np.minimum(steps, (self.high - self.low)[free] / 4)
        centre = np.clip(x[free], self.low[free] + 1.001 * h, self.high[free] - 1.001 * h)
        points = np.tile(x, (len(offsets := stencil(size)), 1))
        points[:, free] = centre + offsets * h
        f = np.array([self(point, theta, data) for point in points])
        value = f[0] if (centre == x[free]).all() else self(x, theta, data)
        up, down = f[1 : 1 + size], f[1 + size : 1 + 2 * size]
        hessian, corners = np.diag(up + down - 2 * f[0]), iter(f[1 + 2 * size :])
        for k in range(size):
            for m in range(k):
                hessian[k, m] = hessian[m, k] = next(corners) - up[k] - up[m] + f[0]
        factor = np.nan_to_num(self.step / np.sqrt(np.abs(np.diag(hessian))), nan=0.0)
        steps[:] = h * np.clip(factor, 0.03, 30)
        hessian /= np.outer(h, h)
        return value, (up - down) / (2 * h) + hessian @ (x[free] - centre), hessian

    def climb(
        self, start: np.ndarray, thetas: list, data: Any, free: np.ndarray, persist: bool = True
    ) -> Maxima:
        """Maximise over the `free` parameters at each theta. To `persist` is to try the simplex."""
        x = np.broadcast_to(start, (len(thetas), len(free))).copy()
        steps = np.tile(self.steps[free], (len(thetas), 1))

        def evaluate(problems: np.ndarray, trial: np.ndarray) -> Any:
            x[np.ix_(problems, free)] = trial
            found = [self.derivatives(x[b], thetas[b], data, free, steps[b]) for b in problems]
            return tuple(map(np.array, zip(*found)))

        with np.errstate(all="ignore"):
            unit = 5 * self.steps[free] / self.step
            best = maximize(evaluate, x[:, free].copy(), self.low[free], self.high[free], unit)
            x[:, free] = best.x
            for b in np.flatnonzero(best.stalled & np.isfinite(best.value) & persist):
                x[b], best.value[b], best.stalled[b] = self.simplex(x[b], thetas[b], data, free)
        return Maxima(x, best.value, best.hessian, best.stalled)

    def simplex(
        self, start: np.ndarray, theta: dict[str, float], data: Any, free: np.ndarray
    ) -> tuple[np.ndarray, float, bool]:
        """Nelder-Mead, for a rough start or a likelihood that is not smooth."""
        from scipy import optimize

        x = start.copy()

        def loss(values: np.ndarray) -> float:
            x[free] = values
            return -self(x, theta, data)

        bounds = optimize.Bounds(self.low[free], self.high[free])
        options = {"xatol": np.inf, "fatol": 1e-9, "maxfev": 500 * len(start)}
        with np.errstate(all="ignore"):
            best = optimize.minimize(
                loss, x[free], method="Nelder-Mead", bounds=bounds, options=options
            )
        x[free] = best.x
        return x, -best.fun, not best.success
