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
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.reading import covariates, total_offset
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
        size = len(rows.basis)
        self.to_params = np.zeros((size + 1, size + 1))
        self.to_params[:size, :size] = rows.to_params
        self.to_params[:, size] = (
            np.append(-rows.to_params @ columns.projection[0], 1) / columns.norm[0]
        )
        start = np.append(null.project(eta - rows.offset), 0)
        self.null_params, self.params = self.to_params @ start, self.to_params @ (start + moved[0])
        self.variance = self.family.variance(self.mean)
        self.pearson = rows.weights * (rows.y - self.mean) ** 2 / self.variance

    def _covariance(self) -> np.ndarray:
        rows, null = self.null.rows, self.null
        if self.separated:
            return np.full(self.to_params.shape, np.nan)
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
                factor = scores.shape[1] / (scores.shape[1] - 1) * (len(weights) - 1) / self.df
            cov = factor * bread @ scores @ scores.T @ bread
        return self.to_params @ cov @ self.to_params.T

    def _loglike(self, mean: np.ndarray) -> float:
        rows, null = self.null.rows, self.null
        scale = null.scale_at((rows.weights * self.family.unit_deviance(rows.y, mean)).sum())
        return self.family.loglike(rows.y, mean, rows.weights, rows.trials, scale)

    def estimates(self) -> Estimates:
        """The coefficients as statsmodels would give them with the break's column added."""
        null, table = self.null, self.table
        likelihood = self.problem.cov_type == "nonrobust"
        exact = self.family.linear and null.estimates_scale and likelihood
        params, cov = pd.Series(self.params, [*table.names, "xi"]), self._covariance()
        sizes = null.rows.nobs, table.n_dropped, self.df if exact else None, likelihood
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

    def _own_mean(self, params: np.ndarray) -> np.ndarray:
        table = self.table
        return self._mean_at(params, table.exog, table.x, table.offset)

    def _labelled(self, values: np.ndarray) -> Any:
        index = self.table.index
        return values if index is None else pd.Series(values, index)

    def predict(self, data: Any, *, x: Any = None, offset: Any = None, exposure: Any = None) -> Any:
        """The mean at new rows, or at the model's own."""
        problem, table = self.problem, self.table
        given = {"x": x, "offset": offset, "exposure": exposure}
        if data is None and all(values is None for values in given.values()):
            return self._labelled(self._own_mean(self.params))
        if data is None and x is not None and problem.sources["x"] is not None:
            data = {problem.sources["x"]: x}
        elif (
            isinstance(data, pd.Series)
            and len(data)
            and all(isinstance(k, str) for k in data.index)
        ):
            data = data.to_dict() if set(data.index) & {*table.names, table.x_name} else data
        if isinstance(data, dict) and not any(map(np.ndim, data.values())):
            data = {name: [value] for name, value in data.items()}
        frame = pd.DataFrame(data) if isinstance(data, pd.DataFrame | dict) else None
        for role, name in problem.sources.items():
            if given[role] is None and frame is not None and name in frame.columns:
                given[role] = frame[name]
        if frame is not None and problem.formula is not None:
            data = problem.formula.design(frame)
        elif frame is not None:
            data = frame.rename(columns=str)
            data = data.assign(**{name: 1.0 for name in {"const", "Intercept"} - set(data.columns)})
            if absent := [name for name in table.names if name not in data.columns]:
                raise ValueError(f"the new data lack the columns {absent}")
            data = data[table.names]
        exog = np.array(list(covariates(data, np.size(x)).values()))
        if len(exog) != len(table.names):
            raise ValueError(f"the new data have {len(exog)} columns, not those of {table.names}")
        if (
            table.zone is not None
            and given["x"] is not None
            and inputs.as_dates(given["x"] if np.ndim(given["x"]) else [given["x"]]) is None
        ):
            raise ValueError(f"{table.x_name!r} held dates, so it must in the new data too")
        for row, new in zip(table.exog, exog):
            if given["x"] is None and np.array_equal(row, table.x):
                given["x"] = new
        if lacking := [role for role in problem.sources if given[role] is None]:
            raise ValueError(f"predict needs {', '.join(lacking)} for the new rows, as keywords")
        n = exog.shape[1]
        given = {k: v if np.ndim(v) else np.full(n, v) for k, v in given.items() if v is not None}
        columns = {role: inputs.numbers_or_days(values, role)[0] for role, values in given.items()}
        if any(len(column) != n for column in columns.values()):
            raise ValueError(f"{', '.join(columns)} must each have one value for each new row")
        known = total_offset(columns.get("offset"), columns.get("exposure"), n)
        mean = self._mean_at(self.params, exog, columns["x"], known)
        return mean if frame is None else pd.Series(mean, frame.index)

    def _residuals(self, kind: str) -> Any:
        table, mean = self.table, self._own_mean(self.params)
        residual = table.y - mean
        if kind == "pearson":
            residual = residual * np.sqrt(table.weights / self.family.variance(mean))
        elif kind == "deviance":
            residual = np.sign(residual) * np.sqrt(
                table.weights * self.family.unit_deviance(table.y, mean)
            )
        return self._labelled(residual)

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
