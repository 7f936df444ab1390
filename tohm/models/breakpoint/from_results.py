"""Read the null model out of fitted statsmodels results."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

from tohm import inputs
from tohm.models.breakpoint.formula import Formula

_DISCRETE = {
    "Logit": sm.families.Binomial,
    "Probit": lambda: sm.families.Binomial(sm.families.links.Probit()),
    "Poisson": sm.families.Poisson,
}


class FittedNull:
    """A fitted statsmodels model, on the rows that it kept."""

    def __init__(self, results: Any) -> None:
        self.results, model = results, getattr(results, "model", None)
        self.kind = type(model).__name__
        if model is None or self.kind not in ("OLS", "WLS", "GLM", *_DISCRETE):
            raise TypeError(
                "from_results takes fitted OLS, WLS, GLM, Logit, Probit or Poisson results, not "
                f"{type(results).__name__}"
            )
        self.model, self.labels = model, model.data.row_labels
        self.exog = pd.DataFrame(model.exog, self.labels, model.exog_names)
        frame = getattr(model.data, "frame", None)
        self.frame = self.exog if frame is None else pd.DataFrame(frame)
        self.dropped = list(getattr(model.data, "missing_row_idx", []))
        for name, column in self.frame.items():
            dummies = [term for term in self.exog if term.startswith(f"{name}[")]
            if dummies and inputs.as_dates(column) is not None:
                raise ValueError(
                    f"the fitted model turned the dates in {name!r} into {len(dummies)} dummy "
                    "columns. Use BreakpointGLM.from_formula, which counts them in days"
                )

    def column(self, values: Any, role: str) -> Any:
        """A column, or the name of one, on the rows that the model kept."""
        if isinstance(values, str):
            source = self.frame if values in self.frame.columns else self.exog
            if values not in source.columns:
                raise ValueError(f"{role}={values!r} is not a column of the model; pass its values")
            values = source[values]
        if np.ndim(values) == 0:
            return values
        column, n = inputs.as_series(values, role), len(self.exog)
        if isinstance(values, pd.Series) and self.labels is not None and column.index.is_unique:
            with contextlib.suppress(KeyError):
                return column.loc[self.labels]
        if len(column) == n + len(self.dropped):
            column = column.iloc[np.delete(np.arange(len(column)), self.dropped)]
        if len(column) != n:
            raise ValueError(f"{role} has {len(column)} values, but the model has {n} rows")
        return column.set_axis(self.exog.index)

    def arguments(self) -> dict[str, Any]:
        """The arguments of BreakpointGLM that give the same null."""
        model, kind, names = self.model, self.kind, self.model.endog_names
        endog = pd.Series(
            model.endog, self.labels, name=names if isinstance(names, str) else names[0]
        )
        found = {"endog": endog, "exog": self.exog, "offset": getattr(model, "offset", None)}
        found["family"] = _DISCRETE[kind]() if kind in _DISCRETE else getattr(model, "family", None)
        if getattr(model, "exposure", None) is not None:
            found["exposure"] = np.exp(model.exposure)  # statsmodels keeps its log
        if kind == "WLS":
            found["weights"] = model.weights
        if kind == "GLM":
            found |= {"weights": model.var_weights, "freq_weights": model.freq_weights}
            if (model.n_trials != 1).any():
                found |= {"endog": (endog * model.n_trials).round(9), "trials": model.n_trials}
            if isinstance(model.family, sm.families.Gaussian | sm.families.Gamma):
                found["scale"] = model.scaletype if isinstance(model.scaletype, float) else None
            elif self.results.scale != 1:  # quasi-likelihood: the family's variance is not trusted
                found["cov_type"] = "HC0"
        cov_type = getattr(self.results, "cov_type", "nonrobust")
        if cov_type.upper().startswith("HC"):
            found["cov_type"] = "HC0"
        elif cov_type == "cluster":
            groups = self.column(self.results.cov_kwds["groups"], "groups")
            found |= {"cov_type": "cluster", "groups": groups}
        elif cov_type != "nonrobust":
            raise ValueError(f"cov_type={cov_type!r} has no counterpart; refit with HC0 or cluster")
        return found

    def formula(self, x: Any, scope: Mapping[str, Any]) -> Formula | None:
        """The model's formula, for predictions, if it gives the same design here."""
        if self.frame is not self.exog:
            with contextlib.suppress(ValueError):
                formula = Formula(self.model.formula, self.frame, scope, x)
                design = formula.matrices(formula.complete("drop"), "drop")[1].dropna()
                if design.shape == self.exog.shape and np.allclose(design, self.exog):
                    return formula
        return None
