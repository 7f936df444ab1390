"""Read the null model out of fitted statsmodels results, and check that it was read rightly.

A later ``fit`` of the same model changes the model's attributes, so whatever a fit decides, such
as the scale, is taken from the results.
"""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

from tohm import inputs
from tohm.models.breakpoint.reading.arrays import Constrained
from tohm.models.breakpoint.reading.formula import Formula
from tohm.models.breakpoint.solvers.nullfit import Regression

_DISCRETE = {
    "Logit": sm.families.Binomial,
    "Probit": lambda: sm.families.Binomial(sm.families.links.Probit()),
    "Poisson": sm.families.Poisson,
}
_KINDS = ("OLS", "WLS", "GLSAR", "GLM", *_DISCRETE, "NegativeBinomial")


class FittedNull:
    """A fitted statsmodels model, on the rows that it kept."""

    quasi = False

    def __init__(self, results: Any) -> None:
        self.results, model = results, getattr(results, "model", None)
        self.kind = type(model).__name__
        if model is None or self.kind not in _KINDS:
            given = type(results).__name__ if model is None else f"those of {self.kind}"
            raise TypeError(
                f"from_results takes fitted results of {', '.join(_KINDS)}, not {given}"
            )
        if model.endog is None:
            raise ValueError("the results hold no data: remove_data() was called on them")
        self.model, self.dropped = model, list(getattr(model.data, "missing_row_idx", []))
        self.labelled = model.data.row_labels is not None
        self.labels = model.data.row_labels if self.labelled else pd.RangeIndex(len(model.endog))
        names = list(map(str, model.exog_names))[: model.exog.shape[1]]
        self.exog = pd.DataFrame(model.exog, self.labels, names)
        self.frame = inputs.as_table(getattr(model.data, "frame", None))
        for name in self.frame or ():
            dummies = [term for term in names if term.startswith(f"{name}[")]
            if dummies and inputs.as_dates(self.column(name, name)) is not None:
                raise ValueError(
                    f"the fitted model turned the dates in {name!r} into {len(dummies)} dummy "
                    "columns. Use BreakpointGLM.from_formula, which counts them in days"
                )

    def _own(self, name: str) -> inputs.Column | None:
        """A column of the model's table or design, on the rows that it kept."""
        if self.frame is None or name not in self.frame:
            return inputs.as_column(self.exog[name], name) if name in self.exog else None
        response = {str(self.model.endog_names): self.model.endog}
        for known, values in (*response.items(), *self.exog.items()):
            if known in self.frame:
                now = self._from_frame(known)
                if not np.allclose(inputs.numeric(now, known, now.unit), values):
                    raise ValueError(
                        f"the table has changed since the model was fitted: {known!r} no longer "
                        "holds the model's values. Fit the model again"
                    )
        return self._from_frame(name)

    def _from_frame(self, name: str) -> inputs.Column:
        assert self.frame is not None
        column = self.frame[name]
        if column.labelled and column.series.index.is_unique:  # the labels came from this table
            with contextlib.suppress(KeyError):
                return inputs.Column(name, column.series.loc[self.labels], column.unit, True)
        return self._on_rows(inputs.Column(name, column.series, column.unit), None)

    def _on_rows(self, column: inputs.Column, twin: inputs.Column | None) -> inputs.Column:
        if not self.labelled:
            column = inputs.Column(column.name, column.series, column.unit)
        column = inputs.on_rows(column, self.labels, twin, self.dropped)
        if len(column) != len(self.labels):
            raise ValueError(
                f"{column.name!r} has {len(column)} values, and the model {len(self.labels)} rows"
            )
        return inputs.Column(column.name, column.series, column.unit, self.labelled)

    def column(self, values: Any, role: str) -> Any:
        """A column, or the name of one, on the rows that the model kept."""
        if isinstance(values, str):
            if (own := self._own(values)) is None:
                raise ValueError(f"{role}={values!r} is not a column of the model; pass its values")
            return own
        if not inputs.ndim(values):
            return values
        column = inputs.as_column(values, role)
        return self._on_rows(column, self._own(column.name) if column.labelled else None)

    def arguments(self) -> dict[str, Any]:
        """The arguments of BreakpointGLM that give the same null."""
        model, kind, names = self.model, self.kind, self.model.endog_names
        name = names[0] if isinstance(names, list) else names
        endog, exog = pd.Series(model.endog, self.labels, name=name), self.exog
        found = {"endog": endog, "exog": exog, "offset": getattr(model, "offset", None)}
        family = getattr(self.results, "family", getattr(model, "family", None))
        found["family"] = _DISCRETE[kind]() if kind in _DISCRETE else family
        if kind == "NegativeBinomial":
            if model.loglike_method == "nb1":
                raise ValueError("a NegativeBinomial fit must be 'nb2' or 'geometric', not 'nb1'")
            alpha = np.asarray(self.results.params)[-1] if model.loglike_method == "nb2" else 1.0
            found["family"] = sm.families.NegativeBinomial(alpha=float(alpha))
        if getattr(model, "exposure", None) is not None:
            found["exposure"] = np.exp(model.exposure)  # statsmodels keeps its log
        if kind == "WLS":
            found["weights"] = model.weights
        if kind == "GLM":
            found |= {"weights": model.var_weights, "freq_weights": model.freq_weights}
            if (model.n_trials != 1).any():
                found |= {"endog": (endog * model.n_trials).round(9), "trials": model.n_trials}
        if (constraints := getattr(self.results, "constraints", None)) is not None:
            found["exog"] = Constrained(exog, constraints.coefs, np.ravel(constraints.constants))
        return found

    def errors(self, has_scale: bool, asked: str | None) -> dict[str, Any]:
        """The arguments that give the results' errors, unless another cov_type is `asked` for."""
        found = self._errors(has_scale) if asked in (None, "cluster", "HAC") else {}
        return found if asked in (None, found.get("cov_type")) else {}

    def _errors(self, has_scale: bool) -> dict[str, Any]:
        results = getattr(self.results, "results_constrained", self.results)
        cov_type, keywords = (
            getattr(results, "cov_type", "nonrobust"),
            getattr(results, "cov_kwds", {}),
        )
        in_order = {"time": np.arange(len(self.labels))}  # statsmodels takes the rows as they come
        if self.kind == "GLSAR":
            if cov_type != "nonrobust":
                raise ValueError(f"a GLSAR fit cannot also have cov_type={cov_type!r}; keep one")
            return {"ar": self.model.order} | in_order
        if cov_type.upper().startswith("HC"):
            return {"cov_type": "HC0"}
        if cov_type.upper() == "HAC":
            if (
                getattr(keywords.get("weights_func"), "__name__", "weights_bartlett")
                != "weights_bartlett"
            ):
                raise ValueError("the results' HAC kernel is not Bartlett's, the only one here")
            return {"cov_type": "HAC", "maxlags": keywords["maxlags"]} | in_order
        if cov_type == "cluster":
            if np.squeeze(keywords["groups"]).ndim > 1:
                raise ValueError("the results are clustered in two ways, and tohm takes only one")
            return {"cov_type": "cluster", "groups": self.column(keywords["groups"], "groups")}
        if cov_type.replace("_", " ") == "fixed scale":
            return {"scale": keywords["scale"]}
        if cov_type != "nonrobust":
            raise ValueError(f"cov_type={cov_type!r} has no counterpart; use HC0, HAC or cluster")
        scale = float(getattr(results, "scale", 1.0))
        if self.kind != "GLM" or not hasattr(results, "mu") or (scale == 1 and not has_scale):
            return {}
        # An estimate is by Pearson's statistic, with or without the trials, or by the deviance.
        model, spread = (
            self.model,
            (self.model.endog - results.mu) ** 2 / results.family.variance(results.mu),
        )
        squares = [
            results.pearson_chi2,
            results.deviance,
            spread @ (model.var_weights * model.freq_weights),
        ]
        if not np.isclose(scale * results.df_resid, squares, rtol=1e-5, atol=0).any():
            return {"scale": scale}
        self.quasi = not has_scale  # the family's variance is not trusted
        return {"cov_type": "HC0"} if self.quasi else {}

    def verify(self, null: Regression) -> None:
        """Refuse results whose fitted values are over a tenth of a standard error from `null`'s."""
        if self.kind == "GLSAR":  # its coefficients are for a fixed correlation, which is refitted
            return
        rows, params = null.rows, np.asarray(self.results.params, float)[: self.exog.shape[1]]
        covariates = self.exog.to_numpy()[rows.order]
        mean = null.family.mean(covariates @ (params - rows.anchor) + rows.offset)[0]
        gaps = rows.weights * (mean - null.mean) ** 2 / null.family.variance(null.mean)
        if not (distance := gaps.sum() / null.scale) < 0.01:
            raise ValueError(
                f"the results are not the maximum-likelihood fit of their model: their fitted "
                f"values lie {np.sqrt(distance):.2g} standard errors from it. They may be "
                "regularised or unconverged, or the data may have changed since. Fit it again"
            )
        estimated = "fixed" not in getattr(self.results, "cov_type", "fixed")
        if self.kind in ("OLS", "WLS") and estimated:
            theirs = self.results.scale * self.results.df_resid / null.deviance
            if not np.isclose(theirs, 1, rtol=1e-4):
                raise ValueError(
                    f"the results' scale is {theirs:.3g} times that of their residuals; if it is "
                    "known, fit with cov_type='fixed scale'"
                )

    def formula(self, x: Any, scope: Mapping[str, Any]) -> Formula | None:
        """The model's formula, for predictions, if it gives the same design here."""
        if self.frame is None:
            return None
        try:
            formula = Formula(self.model.formula, self.frame, scope, x)
            endog, design = formula.matrices("drop", np.ones(self.frame.length, bool))
        except ValueError:
            return None
        both = pd.concat([endog.iloc[:, 0], design], axis=1).dropna()
        if self.labelled and self.frame.index is not None and self.frame.index.is_unique:
            both = both.set_axis(self.frame.index[both.index]).reindex(self.labels)
        now, then = both.to_numpy(float), self.model.endog
        moved = len(now) == len(then) and not np.allclose(now[:, 0], then)
        if (
            moved
            and np.allclose(np.sort(now[:, 0]), np.sort(then))
            and not np.allclose(1 - now[:, 0], then)
        ):
            raise ValueError(
                "the table has changed since the model was fitted: its rows have moved"
            )
        same = now[:, 1:].shape == self.exog.shape and np.allclose(now[:, 1:], self.exog)
        return formula if same else None
