"""The regression with its break at one grid point: coefficients, predictions and residuals."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.inference.protocol import Note
from tohm.models.breakpoint import solver
from tohm.models.breakpoint.columns import blocks
from tohm.models.breakpoint.prediction import new_rows
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.solver import Columns
from tohm.models.counts import overdispersion
from tohm.results.records import Curves, Estimates, Fitted


class BreakFit:
    """The fit with the one column in `columns`."""

    def __init__(self, problem: BreakProblem, columns: Columns) -> None:
        self.problem, self.table, self.null = problem, problem.table, problem.null
        self.family, rows, null = self.null.family, self.null.rows, self.null
        self.theta, self.alpha = columns.theta[0], columns.alpha[0]
        refit, (_, moved, status) = null.break_fits(rows.y, columns)
        self.separated = null.separated or (
            status[0] == solver.SEPARATED and not self.family.has_scale
        )
        self.design = np.vstack([rows.basis, next(blocks(columns))])
        eta = refit.work[solver.ETA]
        self.mean, self.slope = self.family.mean(eta + moved[0] @ self.design)
        self.df = null.df - 1
        # From coefficients on the orthonormal design to those on the user's columns and xi.
        self.to_params = np.pad(rows.to_params, (0, 1))
        self.to_params[:, -1] = np.append(-rows.to_params @ columns.projection[0], 1)
        self.to_params[:, -1] /= columns.norm[0]
        start = np.append(null.project(eta - rows.offset), 0)
        self.null_params = np.append(rows.anchor, 0) + self.to_params @ start
        self.params = self.null_params + self.to_params @ moved[0]
        self.variance = self.family.variance(self.mean)
        self.pearson = rows.weights * (rows.y - self.mean) ** 2 / self.variance

    def _covariance(self) -> np.ndarray:
        rows, null = self.null.rows, self.null
        if self.separated:
            return np.full((len(self.params),) * 2, np.nan)
        weights = rows.weights * self.slope**2 / self.variance
        if self.problem.cov_type == "nonrobust":
            scale = self.pearson.sum() / self.df if null.estimates_scale else null.scale
            cov = scale * np.linalg.pinv((self.design * weights) @ self.design.T)
        else:
            work = np.empty((solver.ROWS, len(weights)))
            solver.evaluate(
                self.family.form, self.family.link(self.mean), rows.y, rows.weights, work
            )
            bread = np.linalg.pinv((self.design * work[solver.CURVATURE]) @ self.design.T)
            scores, factor = self.design * work[solver.SCORE], 1.0
            if rows.groups is not None:
                scores = np.array([np.bincount(rows.groups, score) for score in scores])
                factor = scores.shape[1] / (scores.shape[1] - 1) * (rows.nobs - 1) / self.df
            else:
                scores = scores / np.sqrt(rows.repeats)
            cov = factor * bread @ scores @ scores.T @ bread
        return self.to_params @ cov @ self.to_params.T

    def spread_of_theta(self) -> float:
        """The factor by which the data's own variance inflates falls in deviance around theta.

        Moving a smooth break moves the fit along its derivative, whose score has a sandwich and a
        model variance. Moving a step involves only the rows beside it; the noisier side counts.
        """
        rows = self.null.rows
        root = np.sqrt(rows.weights * self.slope**2 / self.variance)
        pearson = np.sign(self.slope * (rows.y - self.mean)) * np.sqrt(self.pearson)
        at, side = np.searchsorted(rows.x, self.theta), int(1.5 * np.sqrt(len(root))) + 5
        if self.alpha == 0:
            places = np.arange(len(root))
            moves = [root * (np.abs(places - at + 0.5 + k * side / 2) < side / 2) for k in (1, -1)]
        else:
            beyond, move = rows.x > self.theta, np.zeros(len(root))
            move[beyond] = root[beyond] * (rows.x[beyond] - self.theta) ** (self.alpha - 1)
            design = (self.design * root).T
            moves = [move - design @ np.linalg.lstsq(design, move)[0]]
        ratios = []
        for move in (move for move in moves if move.any()):
            terms = move * pearson
            terms = (
                terms / np.sqrt(rows.repeats)
                if rows.groups is None
                else np.bincount(rows.groups, terms)
            )
            ratios.append(terms @ terms / (move @ move))
        return max(*ratios, 1e-300) * rows.nobs / max(self.df - 1, 1)

    def _loglike(self, mean: np.ndarray) -> float:
        rows, null = self.null.rows, self.null
        scale = null.scale_at((rows.weights * self.family.unit_deviance(rows.y, mean)).sum())
        each = self.family.loglike(rows.y, mean, rows.weights / rows.repeats, rows.trials, scale)
        return float(each @ rows.repeats)

    def estimates(self) -> Estimates:
        """The coefficients as statsmodels would give them with the break's column added."""
        null, table = self.null, self.table
        exact = self.family.linear and null.estimates_scale and self.problem.cov_type == "nonrobust"
        params, cov = pd.Series(self.params, [*table.names, "xi"]), self._covariance()
        sizes = null.rows.nobs, table.n_dropped, self.df if exact else None
        llf, llnull = self._loglike(self.mean), self._loglike(null.mean)
        return Estimates(params, cov, ("xi",), llf, llnull, *sizes)

    def notes(self) -> Iterator[Note]:
        """Overdispersion, judged with the break in the model, and a missing intercept."""
        problem, rows, null = self.problem, self.null.rows, self.null
        ones = np.ones(len(rows.y))
        if np.abs(ones - null.project(ones) @ rows.basis).max() > 1e-6:
            yield Note("The covariates hold no intercept, so a break may stand in for one.")
        weights = rows.weights / rows.repeats
        binary = self.family.form.family == solver.BINOMIAL and weights.max() == 1
        if not (null.estimates_scale or problem.cov_type != "nonrobust" or binary):
            yield from overdispersion(
                self.pearson / rows.repeats / null.scale,
                self.family.shape(self.mean, weights / null.scale)[1],
                rows.repeats,
                len(self.params),
                "Use cov_type='HC0', or a family with more variance",
            )

    def _mean_at(
        self, params: np.ndarray, exog: np.ndarray, x: np.ndarray, offset: Any
    ) -> np.ndarray:
        hinge = np.where(x < self.theta, 0, np.abs(x - self.theta) ** self.alpha + 0 * x)
        return self.family.mean(params[:-1] @ exog + params[-1] * hinge + offset)[0]

    def predict(self, data: Any, **columns: Any) -> Any:
        """The mean at new rows, or at the model's own."""
        new = new_rows(self.problem, data, **columns)
        return new.labelled(self._mean_at(self.params, new.exog, new.x, new.offset))

    def _residuals(self, kind: str) -> Any:
        table, own = self.table, new_rows(self.problem, None)
        mean = self._mean_at(self.params, own.exog, own.x, own.offset)
        residual = table.y - mean
        if kind == "pearson":
            residual = residual * np.sqrt(table.weights / self.family.variance(mean))
        elif kind == "deviance":
            deviance = table.weights * self.family.unit_deviance(table.y, mean)
            residual = np.sign(residual) * np.sqrt(deviance)
        return own.labelled(residual)

    def _picture(self) -> Curves:
        table = self.table
        used = table.weights * table.repeats > 0
        x, exog, y, label = table.x[used], table.exog[:, used], table.y[used], table.y_name
        line = np.union1d(
            np.linspace(x.min(), x.max(), 300), [self.theta, np.nextafter(self.theta, -np.inf)]
        )
        # Covariates that are functions of x follow it; the others are held at their means.
        order, along, held = np.argsort(x), [], False
        for row in (*exog, table.offset[used]):
            smooth = np.polynomial.Chebyshev.fit(x, row, min(6, len(np.unique(x)) // 3))
            follows = np.abs(smooth(x) - row).max() <= 0.02 * np.ptp(row) + 1e-9 * np.abs(row).max()
            along.append(
                np.interp(line, x[order], row[order]) if follows else np.full(len(line), row.mean())
            )
            held |= not follows
        null, fit = (
            self._mean_at(p, np.array(along[:-1]), line, along[-1])
            for p in (self.null_params, self.params)
        )
        if self.family.form.family == solver.BINOMIAL:
            label = f"proportion of {label}"
        label += " (curves at mean covariates)" * held
        marker = np.array([self.theta])
        if table.zone is not None:
            x, line, marker = (inputs.from_days(days, table.zone) for days in (x, line, marker))
        log = self.family.link_name in ("log", "logit") and y.min() > 0 and y.max() > 30 * y.min()
        return Curves(x, y, line, null, fit, (table.x_name, label), log=log, marker=marker[0])

    def fitted(self) -> Fitted:
        """What the results can ask of this fit."""
        kinds = ("response", "pearson", "deviance")
        return Fitted(self.predict, {k: partial(self._residuals, k) for k in kinds}, self._picture)
