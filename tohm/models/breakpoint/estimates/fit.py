"""The regression with its breaks in place: coefficients, predictions, residuals and a picture."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tohm import inputs
from tohm.models.breakpoint.errors.sandwich import covariance
from tohm.models.breakpoint.estimates.prediction import NewRows, along_x, new_rows
from tohm.models.breakpoint.problem import Break, BreakProblem
from tohm.models.breakpoint.solvers import solver
from tohm.results.records import Curves, Estimates, Fitted


class BreakFit:
    """The fit with some `breaks`, of which `free` had their places estimated.

    The parameters are the coefficients of the covariates and of the breaks, and then the places of
    the smooth ones among `free`.
    """

    def __init__(
        self, problem: BreakProblem, breaks: list[Break], free: Sequence[Break] = ()
    ) -> None:
        self.problem, self.table, self.family = problem, problem.table, problem.base.family
        self.breaks, self.free = breaks, list(free)
        self.fit = problem.base.extended(problem.own_design(breaks))
        self.names = [*self.table.names, *problem.names(breaks)]
        self.coefficients = self.fit.params
        self.smooth = [each for each in free if each.alpha > 0]
        rows = self.fit.rows
        self.cov = np.full((len(self.names) + len(self.smooth),) * 2, np.nan)
        # On an observed value a kink has two derivatives, and the less certain one counts.
        on_value = any(each.theta in rows.levels for each in self.smooth)
        for way in (-np.inf, np.inf)[: 1 + on_value]:
            with contextlib.suppress(ValueError):  # a shift is collinear: no place is determined
                x = np.nextafter(rows.direction * rows.x, way) if self.smooth else rows.x
                cov = covariance(problem, self.fit, self._shifts(x))
                self.cov = self.cov if self.cov[-1, -1] > cov[-1, -1] else cov
        exact = self.family.linear and self.fit.estimates_scale and problem.cov_type == "nonrobust"
        self.df = self.fit.df - len(self.smooth) if exact else None
        #: For each step, the ends of the 1 - alpha interval of its place.
        self.step_ends: dict[Break, Callable[[float], np.ndarray]] = {}

    def _shifts(self, x: np.ndarray) -> np.ndarray:
        """The derivative of the linear predictor by each smooth break's place."""
        lower = [Break(each.theta, each.alpha - 1) for each in self.smooth]
        sizes = [
            self.coefficients[self.names.index(each.name)] * each.alpha for each in self.smooth
        ]
        shapes = self.problem.design(lower, x, np.empty(0))
        return -self.fit.rows.direction * np.reshape(sizes, (-1, 1)) * shapes

    def estimates(self, tested: list[Break], llnull: float) -> Estimates:
        """The parameters as statsmodels would give them with the breaks' columns added."""
        places = {each.name.replace("xi", "theta"): each.theta for each in self.smooth}
        places |= {each.name.replace("xi", "theta"): each.theta for each in self.free}
        params = pd.Series(dict(zip(self.names, self.coefficients)) | places | self.fit.extras)
        cov, known, extras = np.zeros((len(params),) * 2), len(self.cov), len(self.fit.extras)
        steps = np.arange(known, len(params) - extras)
        cov[:known, :known], cov[steps, steps] = self.cov, np.nan
        cov[len(cov) - extras :, len(cov) - extras :] = self.fit.extras_cov
        sizes = self.fit.rows.nobs, self.table.n_dropped, self.df
        return Estimates(
            params, cov, tuple(self.problem.names(tested)), self.fit.loglike, llnull, *sizes
        )

    def _design(self, new: NewRows, breaks: list[Break]) -> np.ndarray:
        return np.vstack([new.exog, self.problem.design(breaks, new.x, new.exog)])

    def _mean(self, new: NewRows) -> np.ndarray:
        return self.family.mean(self.coefficients @ self._design(new, self.breaks) + new.offset)[0]

    def predict(self, data: Any, **columns: Any) -> Any:
        """The mean at new rows, or at the model's own."""
        new = new_rows(self.problem, data, **columns)
        return new.labelled(self._mean(new))

    def _band(self, new: NewRows, alpha: float) -> pd.DataFrame:
        """The delta method, joined with the bands of each step at either end of its interval."""
        level = 1 - alpha / 2
        factor = special.ndtri(level) if self.df is None else special.stdtrit(self.df, level)
        moved = [
            [Break(end, 0) if each == step else each for each in self.breaks]
            for step, ends in self.step_ends.items()
            for end in np.nextafter(ends(alpha), np.inf * np.array([1, -1]))
        ]
        designs = [self._design(new, breaks) for breaks in (self.breaks, *moved)]
        eta = np.array([self.coefficients @ design + new.offset for design in designs])
        slopes = [np.vstack([design, self._shifts(new.x)]) for design in designs]
        error = np.sqrt(np.maximum([(self.cov @ each * each).sum(axis=0) for each in slopes], 0))

        def ends(error: np.ndarray) -> np.ndarray:
            sides = (eta - factor * error).min(axis=0), (eta + factor * error).max(axis=0)
            return np.sort([self.family.mean(side)[0] for side in sides], axis=0)

        mean, slope = self.family.mean(eta[0])
        table = pd.DataFrame({"mean": mean, "mean_se": np.abs(slope) * error[0]}, new.index)
        table["mean_ci_lower"], table["mean_ci_upper"] = ends(error)
        if self.family.linear:
            noise = np.mean(self.fit.rows.weights * (self.fit.rows.y - self.fit.mean) ** 2)
            noise *= len(self.fit.mean) / (self.fit.df - len(self.smooth))
            noise = noise if self.fit.estimates_scale else self.fit.scale
            table["obs_ci_lower"], table["obs_ci_upper"] = ends(np.sqrt(error**2 + noise))
        return table

    def band(self, data: Any, alpha: float, **columns: Any) -> pd.DataFrame:
        """The mean with its errors, at new rows or at the model's own."""
        return self._band(new_rows(self.problem, data, **columns), alpha)

    def _residuals(self, kind: str) -> Any:
        table, own = self.table, new_rows(self.problem, None)
        residual = table.y - (mean := self._mean(own))
        if kind == "pearson":
            residual = residual * np.sqrt(table.weights / self.family.variance(mean))
        elif kind == "deviance":
            deviance = table.weights * self.family.unit_deviance(table.y, mean)
            residual = np.sign(residual) * np.sqrt(deviance)
        return own.labelled(residual)

    def _picture(self) -> Curves:
        table, used = self.table, np.sort(self.fit.rows.order)
        x, y, label = table.x[used], table.y[used], table.y_name
        marker = np.unique([each.theta for each in self.breaks])
        around = [np.nextafter(marker, -np.inf), np.nextafter(marker, np.inf)]
        new, held = along_x(table, np.union1d(np.linspace(x.min(), x.max(), 300), around))
        null = self.family.mean(self.problem.base.params @ new.exog + new.offset)[0]
        band = None
        if self.free:
            low, high = self._band(new, 0.05)[["mean_ci_lower", "mean_ci_upper"]].to_numpy().T
            band = low, high
        if self.family.form.family == solver.BINOMIAL:
            label = f"proportion of {label}"
        labels, line = (table.x_name, label + " (curves at mean covariates)" * held), new.x
        if table.zone is not None:
            x, line, marker = (inputs.from_days(days, table.zone) for days in (x, line, marker))
        log = self.family.link_name in ("log", "logit") and y.min() > 0 and y.max() > 30 * y.min()
        return Curves(x, y, line, null, self._mean(new), labels, None, log, marker, band)

    def fitted(self) -> Fitted:
        """What the results can ask of this fit."""
        residuals = {k: partial(self._residuals, k) for k in ("response", "pearson", "deviance")}
        return Fitted(self.predict, residuals, self._picture, band=self.band)
