"""Read the null model out of fitted statsmodels results."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

from tohm import _columns
from tohm.models.breakpoint.formula import Formula

_DISCRETE = {
    "Logit": sm.families.Binomial,
    "Probit": lambda: sm.families.Binomial(sm.families.links.Probit()),
    "Poisson": sm.families.Poisson,
}


def arguments_of(results: Any, x: Any) -> tuple[dict[str, Any], Formula | None]:
    """The arguments of BreakpointGLM that give the same null, and its formula if it can be kept."""
    model = getattr(results, "model", None)
    kind = type(model).__name__
    if model is None or kind not in ("OLS", "WLS", "GLM", *_DISCRETE):
        raise TypeError(
            f"from_results takes fitted OLS, WLS, GLM, Logit, Probit or Poisson results, not "
            f"{type(results).__name__}"
        )
    n, index = len(model.endog), model.data.row_labels
    names = model.endog_names
    exog = pd.DataFrame(model.exog, index, model.exog_names)
    endog = pd.Series(model.endog, index, name=names if isinstance(names, str) else names[0])
    frame = getattr(model.data, "frame", None)
    frame = None if frame is None else pd.DataFrame(frame)
    dropped = list(getattr(model.data, "missing_row_idx", []))

    def kept(values: Any, role: str) -> pd.Series:
        """A column on the rows that the model kept."""
        if isinstance(values, str):
            source = frame if frame is not None and values in frame.columns else exog
            if values not in source.columns:
                raise ValueError(f"{role}={values!r} is not a column of the model; pass its values")
            values = source[values]
        column = _columns.as_series(values, role)
        if isinstance(values, pd.Series) and index is not None and column.index.is_unique:
            with contextlib.suppress(KeyError):
                return column.loc[index]
        if len(column) == n + len(dropped):
            column = column.iloc[np.delete(np.arange(len(column)), dropped)]
        if len(column) != n:
            raise ValueError(f"{role} has {len(column)} values, but the model has {n} rows")
        return column.set_axis(exog.index)

    arguments: dict[str, Any] = {"endog": endog, "exog": exog, "x": kept(x, "x")}
    arguments["family"] = _DISCRETE[kind]() if kind in _DISCRETE else getattr(model, "family", None)
    if kind == "WLS":
        arguments["weights"] = model.weights
    if kind == "GLM":
        if (model.n_trials != 1).any():
            arguments |= {"endog": (endog * model.n_trials).round(9), "trials": model.n_trials}
        arguments |= {
            "weights": model.var_weights,
            "freq_weights": model.freq_weights,
        }
        if isinstance(model.family, sm.families.Gaussian | sm.families.Gamma):
            arguments["scale"] = model.scaletype if isinstance(model.scaletype, float) else None
        elif results.scale != 1:  # quasi-likelihood: the user does not trust the family's variance
            arguments["cov_type"] = "HC0"
    arguments["offset"] = getattr(model, "offset", None)
    if getattr(model, "exposure", None) is not None:
        arguments["exposure"] = np.exp(model.exposure)  # statsmodels keeps its log
    cov_type = getattr(results, "cov_type", "nonrobust")
    if cov_type.upper().startswith("HC"):
        arguments["cov_type"] = "HC0"
    elif cov_type == "cluster":
        arguments |= {"cov_type": "cluster", "groups": kept(results.cov_kwds["groups"], "groups")}
    elif cov_type != "nonrobust":
        raise ValueError(
            f"cov_type={cov_type!r} has no counterpart here; refit with HC0 or cluster"
        )
    return arguments, _formula(model, frame, exog, x)


def _formula(model: Any, frame: pd.DataFrame | None, exog: pd.DataFrame, x: Any) -> Formula | None:
    """The model's formula, for predictions, if it gives the same design here."""
    if frame is None:
        return None
    with contextlib.suppress(ValueError):
        formula = Formula(model.formula, frame, {}, x)
        design = formula.matrices(formula.complete("drop"), "drop")[1].dropna()
        if design.shape == exog.shape and np.allclose(design, exog):
            return formula
    return None
