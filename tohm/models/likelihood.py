"""The search of a user's own log-likelihood, with derivatives by finite differences."""

import math
from collections.abc import Sized
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tohm import _columns
from tohm.geometry.grid import Grid
from tohm.inference.laws import ChiBarSquare, ChiSquare, F, Gaussian, Law, checked_law
from tohm.inference.protocol import Note, Scan, signs_of
from tohm.models.newton import Maxima, covariance, maximize, stencil
from tohm.models.score import NodeScore, OneSidedScore
from tohm.models.search import ModelSearch, points_of, sides_of
from tohm.results.protocol import Description, Estimates, Fitted

if TYPE_CHECKING:
    from tohm.models.base import TOHMModel


class Likelihood:
    """A user's log-likelihood over a vector of parameters, and its maximisation."""

    def __init__(self, model: "TOHMModel") -> None:
        self.model, self.names = model, list(model.start)
        if not model.null or not self.names:
            raise ValueError(
                f"{type(model).__name__} must set start = {{parameter: starting value}} and "
                "null = {tested parameter: its value under the null}"
            )
        if unknown := sorted({*model.null, *model.bounds} - set(self.names)):
            raise ValueError(f"null and bounds name {unknown}, which start does not have")
        self.start = _columns.finite(list(model.start.values()), "start")
        self.tested = np.array([name in model.null for name in self.names])
        self.under_null = np.array([model.null.get(k, v) for k, v in model.start.items()], float)
        ends = [
            _columns.interval(model.bounds.get(k, (None, None)), f"bounds of {k!r}")
            for k in self.names
        ]
        self.low, self.high = np.array(ends).T
        for x in (self.start, self.under_null):
            if len(out := np.flatnonzero((x < self.low) | (x > self.high))):
                raise ValueError(
                    f"the start or null value of {self.names[out[0]]!r} is out of bounds"
                )
        #: The finite-difference step, in standard errors.
        self.step = 0.01
        self.steps = 1e-4 * np.where(self.start == 0, 1.0, np.abs(self.start))

    def named(self, x: np.ndarray) -> dict[str, float]:
        """Parameters as the user's functions take them."""
        return dict(zip(self.names, x))

    def terms(self, x: np.ndarray, theta: dict[str, float], data: Any) -> np.ndarray:
        """Whatever the user's function returns."""
        return np.asarray(self.model.loglike(self.named(x), theta, data), dtype=float)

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
                curvature = np.diag(self._derivatives(x, theta, data, free, steps)[2])
            # A parameter that has no effect here keeps the step that its starting value suggests.
            self.steps = np.where(np.abs(curvature) * steps**2 > 1e-9, steps, self.steps)

    def _derivatives(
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
        self, start: np.ndarray, thetas: list[dict[str, float]], data: Any, free: np.ndarray
    ) -> Maxima:
        """Maximise over the `free` parameters at each theta."""
        x = np.tile(start, (len(thetas), 1))
        steps = np.tile(self.steps[free], (len(thetas), 1))

        def evaluate(problems: np.ndarray, trial: np.ndarray) -> Any:
            x[np.ix_(problems, free)] = trial
            found = [self._derivatives(x[b], thetas[b], data, free, steps[b]) for b in problems]
            return tuple(map(np.array, zip(*found)))

        with np.errstate(all="ignore"):
            unit = 5 * self.steps[free] / self.step
            best = maximize(evaluate, x[:, free].copy(), self.low[free], self.high[free], unit)
            x[:, free] = best.x
            for b in np.flatnonzero(best.stalled & np.isfinite(best.value)):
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


class LikelihoodSearch(ModelSearch):
    """A subclass of TOHMModel on a grid."""

    releases_gil = False

    def __init__(self, model: "TOHMModel", grid: Grid) -> None:
        self.model, self.grid, self.data = model, grid, model.data
        self.discrete = tuple(model.discrete)
        self.thetas = points_of(grid)
        f = self.likelihood = Likelihood(model)
        self.law = self._law()
        self.alternative = sides_of(model.alternative, self.law)
        one_sided = model.alternative != "two-sided" and not self.law.symmetric
        if one_sided and self.effect_signs("alternative") != signs_of(model.alternative):
            raise ValueError(
                f"alternative={model.alternative!r} needs the signed root: set law = Gaussian(), "
                "or bound the tested parameter at its null value"
            )
        with np.errstate(all="ignore"):
            usable = (t for t in self.thetas if np.isfinite(f(f.under_null, t, self.data)))
            if (anchor := next(usable, None)) is None:
                raise ValueError(
                    f"loglike is NaN or infinite at {f.named(f.under_null)}; check the starting "
                    "values, and the data for NaN or values outside the support"
                )
            self.anchor, self.null = anchor, f.under_null
            if not f.tested.all():
                self.null = f.simplex(self.null, anchor, self.data, ~f.tested)[0]
            f.calibrate(
                np.where(f.tested, f.start, self.null),
                self.thetas[len(self.thetas) // 2],
                self.data,
            )
            self.null, self.llnull = self._fit_null(self.data)
            other = f(self.null, self.thetas[-1], self.data)
        if np.isfinite(other) and not np.isclose(other, self.llnull, rtol=1e-10, atol=1e-7):
            raise ValueError(
                f"loglike depends on theta even under the null {dict(model.null)}; theta must "
                "have no effect there"
            )

    def _law(self) -> Law:
        f = self.likelihood
        if self.model.law is not None:
            return checked_law(self.model.law)
        on_bound = ((f.under_null == f.low) | (f.under_null == f.high))[f.tested]
        if not on_bound.any():
            if len(on_bound) == 1 and self.model.alternative != "two-sided":
                return Gaussian()
            return ChiSquare(len(on_bound))
        if len(on_bound) > 1:
            raise ValueError(
                "several parameters are tested, some on a bound, so the law depends on the "
                "problem; set law = ChiBarSquare(weights, dfs)"
            )
        return ChiBarSquare()

    def _fit_null(self, data: Any) -> tuple[np.ndarray, float]:
        f = self.likelihood
        if f.tested.all():
            return self.null, f(self.null, self.anchor, data)
        best = f.climb(self.null, [self.anchor], data, ~f.tested)
        if best.stalled[0]:
            raise ValueError("the fit of the null did not converge; check start and bounds")
        return best.x[0], float(best.value[0])

    def _fit(self, data: Any, thetas: list[dict[str, float]]) -> tuple[Maxima, float]:
        f = self.likelihood
        null, llnull = self._fit_null(data)
        return f.climb(
            np.where(f.tested, f.start, null), thetas, data, np.ones(len(null), bool)
        ), llnull

    def field(self, data: Any, thetas: list[dict[str, float]]) -> Scan:
        """The statistic at some points."""
        f = self.likelihood
        signed = isinstance(self.law, Gaussian) and f.tested.sum() == 1
        if not signed and (self.law.symmetric or isinstance(self.law, F)):
            raise ValueError(
                f"this likelihood ratio is not a {self.law} field; define local_statistic"
            )
        best, llnull = self._fit(data, thetas)
        found = np.isfinite(best.value) & np.isfinite(llnull)
        values = np.where(found, 2 * np.maximum(np.where(found, best.value, 0) - llnull, 0), np.nan)
        if signed:
            values = np.sign(best.x - f.under_null)[:, f.tested][:, 0] * np.sqrt(values)
        return Scan(values, stalled=int((best.stalled & found).sum()))

    def scan(self, data: Any) -> Scan:
        return self.field(data, self.thetas)

    def draw(self, rng: np.random.Generator) -> Any:
        return self.model.simulate(self.likelihood.named(self.null), rng)

    def effect_signs(self, what: str) -> tuple[int, ...]:
        """The directions in which the one tested parameter can leave the null."""
        f = self.likelihood
        if f.tested.sum() != 1:
            raise ValueError(f"{what} needs a model with one tested parameter; use method='mc'")
        if self.law.symmetric:
            return signs_of(self.alternative)
        room = ((1, f.high > f.under_null), (-1, f.low < f.under_null))
        return tuple(sign for sign, free in room if free[f.tested][0])

    def tilts(self, c: float) -> "LikelihoodTilts":
        return LikelihoodTilts(self, c)

    def score_field(self) -> NodeScore:
        """Scores of the observations of one simulated null data set, which has no signal."""
        f, signs = self.likelihood, self.effect_signs("simulate='gaussian'")
        data = self.draw(np.random.default_rng(0))
        base = f.terms(self.null, self.anchor, data).ravel()
        if len(base) <= len(self.null) + 1:
            raise ValueError(
                "simulate='gaussian' needs loglike to return a term for each observation"
            )

        def score(k: int, sign: int, theta: dict[str, float]) -> np.ndarray:
            x = self.null + sign * 1e-2 * f.steps * (np.arange(len(self.null)) == k)
            return f.terms(x, theta, data).ravel() - base

        effect = int(np.argmax(f.tested))
        direction = 1 if self.law.symmetric else signs[0]
        scores = np.array([score(effect, direction, theta) for theta in self.thetas])
        inward = np.where(self.null < f.high, 1, -1)
        nuisance = [score(int(k), inward[k], self.anchor) for k in np.flatnonzero(~f.tested)]
        kind = NodeScore if self.law.symmetric else OneSidedScore if len(signs) == 1 else _Squared
        mass = np.full(len(base), 1 / len(base))
        return kind(scores, np.reshape(nuisance, (-1, len(base))), mass, len(base))

    def describe(self, estimates: Estimates) -> Description:
        null = ", ".join(f"{name} = {value:g}" for name, value in self.model.null.items())
        return Description(
            type(self.model).__name__,
            self.model.endog_names,
            null,
            f"not so, for some {', '.join(self.grid.names)} on the grid",
            "signed root" if self.law.symmetric else "LRT",
        )

    def fit_at(self, point: int) -> tuple[Estimates, Fitted, list[Note]]:
        f = self.likelihood
        best, llnull = self._fit(self.data, [self.thetas[point]])
        terms = f.terms(self.null, self.anchor, self.data)
        estimates = Estimates(
            pd.Series(best.x[0], f.names),
            covariance(best.hessian[0], (best.x[0] > f.low) & (best.x[0] < f.high)),
            tuple(self.model.null),
            max(float(best.value[0]), llnull),
            llnull,
            terms.size if terms.ndim or not isinstance(self.data, Sized) else len(self.data),
        )
        return estimates, Fitted(), []


class _Squared(NodeScore):
    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return super().draw(rng) ** 2


class LikelihoodTilts:
    """Alternatives of a user's model, each sized by simulation to give the statistic `c`."""

    def __init__(self, search: LikelihoodSearch, c: float) -> None:
        self.search = search
        signs = search.effect_signs("importance sampling")
        self.alternatives = [
            (self._sized(theta, sign, c), theta) for theta in search.thetas for sign in signs
        ]
        self.size = len(self.alternatives)

    def _sized(self, theta: dict[str, float], sign: int, c: float) -> np.ndarray:
        search, f = self.search, self.search.likelihood

        def root(value: Any) -> Any:
            return np.sqrt(search.law.deviance(np.abs(value)))

        target = max(float(root(max(c, 0.0))), 0.5)
        distance = target * f.steps * f.tested / f.step
        # Stop short of a far bound, where the alternative may not have the null's support.
        low, high = (search.null + 0.99 * (end - search.null) for end in (f.low, f.high))
        for seed in range(5):
            x, rng = np.clip(search.null + sign * distance, low, high), np.random.default_rng(seed)
            draws = (search.model.simulate_alternative(f.named(x), theta, rng) for _ in range(4))
            reached = np.mean([root(search.field(data, [theta]).values[0]) for data in draws])
            ratio = np.clip(target / max(np.nan_to_num(reached, nan=target), 1e-3), 0.2, 5)
            distance = np.abs(x - search.null) * ratio ** (1 if seed < 3 else 0.5)
        return np.clip(search.null + sign * distance, low, high)

    def draw(self, which: int, rng: np.random.Generator) -> Any:
        x, theta = self.alternatives[which]
        return self.search.model.simulate_alternative(self.search.likelihood.named(x), theta, rng)

    def log_ratios(self, data: Any) -> np.ndarray:
        search, f = self.search, self.search.likelihood
        with np.errstate(all="ignore"):
            values = np.array([f(x, theta, data) for x, theta in self.alternatives])
            return values - f(search.null, search.anchor, data)
