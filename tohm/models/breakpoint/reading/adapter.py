"""Read the null model out of fitted statsmodels results, and check that it was read rightly.

A later ``fit`` of the same model changes the model's attributes, so whatever a fit decides, such
as the scale, is taken from the results. `fitted_errors.py` reads what they say of the errors.
"""

import contextlib
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import statsmodels.api as sm

from tohm import inputs
from tohm.models.breakpoint.reading.arrays import Constrained
from tohm.models.breakpoint.reading.formula import Formula
from tohm.models.breakpoint.reading.rows import Constraint
from tohm.models.breakpoint.solvers.nullfit import Regression

#: Keyword arguments of `BreakpointGLM`, each of its own type.
Arguments: TypeAlias = dict[str, Any]

#: The class names of the models that can be read.
_KINDS = ("OLS", "WLS", "GLSAR", "GLM", "Logit", "Probit", "Poisson", "NegativeBinomial")

#: Fitted values are the null's if their squared distance from it, in standard errors, is under
#: this. A tenth of an error allows for any optimiser's tolerance, and is too little to matter.
_MAX_SQUARED_DISTANCE = 0.01
#: The share by which a linear model's scale may differ from that of tohm's own residuals.
_RESIDUAL_SCALE_TOLERANCE = 1e-4
#: Successes come back from proportions, and rounding to these decimals makes them whole again.
_COUNT_DECIMALS = 9


class FittedNull:
    """A fitted statsmodels model, on the rows that it kept. `results` is whatever a user gave."""

    def __init__(self, results: Any) -> None:
        model = getattr(results, "model", None)
        kind = type(model).__name__
        if model is None or kind not in _KINDS:
            given = type(results).__name__ if model is None else f"those of {kind}"
            raise TypeError(
                f"from_results takes fitted results of {', '.join(_KINDS)}, not {given}"
            )
        if model.endog is None:
            raise ValueError("the results hold no data: remove_data() was called on them")
        self._results = results
        self._model = model
        #: The name of the model's class.
        self.kind = kind
        #: A constrained GLM keeps its covariance and scale in the results of the reduced model.
        self.results_with_errors = getattr(results, "results_constrained", results)

        #: The positions of the rows that the model was given, and dropped for missing values.
        self.dropped = list(getattr(model.data, "missing_row_idx", []))
        self._labelled = model.data.row_labels is not None
        #: The labels of the rows that it kept, or their numbers if they have none.
        self.labels = model.data.row_labels if self._labelled else pd.RangeIndex(len(model.endog))
        # A negative binomial model lists its alpha after the covariates.
        names = [str(name) for name in model.exog_names][: model.exog.shape[1]]
        self._exog = pd.DataFrame(model.exog, self.labels, names)
        #: The table of a model that was made from a formula. The user may have changed it since.
        self.frame = inputs.as_table(getattr(model.data, "frame", None))
        self._refuse_dummies_of_dates(names)

    def _refuse_dummies_of_dates(self, exog_names: list[str]) -> None:
        for name in self.frame or ():
            dummies = [term for term in exog_names if term.startswith(f"{name}[")]
            if dummies and inputs.as_dates(self.column(name, name)) is not None:
                raise ValueError(
                    f"the fitted model turned the dates in {name!r} into {len(dummies)} dummy "
                    "columns. Use BreakpointGLM.from_formula, which counts them in days"
                )

    # Further columns, such as x.

    def column(self, values: object, role: str) -> inputs.UserInput:
        """A column, or the name of one, on the rows that the model kept; a number as it is."""
        if isinstance(values, str):
            named = self._named_column(values)
            if named is None:
                raise ValueError(f"{role}={values!r} is not a column of the model; pass its values")
            return named
        if inputs.ndim(values) == 0:
            return values
        column = inputs.as_column(values, role)
        twin = self._named_column(column.name) if column.labelled else None
        return self._on_kept_rows(column, twin)

    def _named_column(self, name: str) -> inputs.Column | None:
        """A column of the model's table or else of its design, on the rows that it kept."""
        if self.frame is not None and name in self.frame:
            self._require_unchanged(self.frame)
            return self._kept_rows_of(self.frame[name])
        if name in self._exog:
            return inputs.as_column(self._exog[name], name)
        return None

    def _require_unchanged(self, frame: inputs.Table) -> None:
        """Refuse a table whose columns no longer hold the model's response and covariates."""
        response = (str(self._model.endog_names), self._model.endog)
        for name, fitted_to in [response, *self._exog.items()]:
            if name not in frame:
                continue
            now = self._kept_rows_of(frame[name])
            if not np.allclose(inputs.numeric(now, name, now.unit), fitted_to):
                raise ValueError(
                    f"the table has changed since the model was fitted: {name!r} no longer "
                    "holds the model's values. Fit the model again"
                )

    def _kept_rows_of(self, column: inputs.Column) -> inputs.Column:
        """A column of the model's own table: by its labels if they serve, or else by position."""
        if column.labelled and column.series.index.is_unique:
            with contextlib.suppress(KeyError):
                kept = column.series.loc[self.labels]
                return inputs.Column(column.name, kept, column.unit, labelled=True)
        unlabelled = inputs.Column(column.name, column.series, column.unit)
        return self._on_kept_rows(unlabelled, twin=None)

    def _on_kept_rows(self, column: inputs.Column, twin: inputs.Column | None) -> inputs.Column:
        """Pair a column with the kept rows. `twin` is the model's own column of the same name."""
        if not self._labelled:  # then the column's own labels can say nothing about the pairing
            column = inputs.Column(column.name, column.series, column.unit)
        column = inputs.on_rows(column, self.labels, twin, self.dropped)
        if len(column) != len(self.labels):
            raise ValueError(
                f"{column.name!r} has {len(column)} values, and the model {len(self.labels)} rows"
            )
        return inputs.Column(column.name, column.series, column.unit, self._labelled)

    # The model of the mean.

    def arguments(self) -> Arguments:
        """The arguments of `BreakpointGLM` that give the same null."""
        model = self._model
        names = model.endog_names  # a list for successes and failures
        name = names[0] if isinstance(names, list) else names
        endog = pd.Series(model.endog, self.labels, name=name)
        arguments = {
            "endog": endog,
            "exog": self._exog,
            "offset": getattr(model, "offset", None),
            "family": self._family(),
        }
        if getattr(model, "exposure", None) is not None:
            arguments["exposure"] = np.exp(model.exposure)  # statsmodels keeps its log
        if self.kind == "WLS":
            arguments["weights"] = model.weights
        if self.kind == "GLM":
            arguments["weights"] = model.var_weights
            arguments["freq_weights"] = model.freq_weights
            if (model.n_trials != 1).any():
                arguments["endog"] = (endog * model.n_trials).round(_COUNT_DECIMALS)
                arguments["trials"] = model.n_trials
        constraints = getattr(self._results, "constraints", None)
        if constraints is not None:
            constraint = Constraint(constraints.coefs, np.ravel(constraints.constants))
            arguments["exog"] = Constrained(self._exog, constraint)
        return arguments

    def _family(self) -> sm.families.Family | None:
        """The GLM family of the model; None for a linear one."""
        if self.kind == "Logit":
            return sm.families.Binomial()
        if self.kind == "Probit":
            return sm.families.Binomial(sm.families.links.Probit())
        if self.kind == "Poisson":
            return sm.families.Poisson()
        if self.kind == "NegativeBinomial":
            method = self._model.loglike_method
            if method == "nb1":
                raise ValueError("a NegativeBinomial fit must be 'nb2' or 'geometric', not 'nb1'")
            alpha = np.asarray(self._results.params)[-1] if method == "nb2" else 1.0
            return sm.families.NegativeBinomial(alpha=float(alpha))
        return getattr(self._results, "family", getattr(self._model, "family", None))

    # Checks against tohm's own reading.

    def verify(self, null: Regression) -> None:
        """Refuse results whose fitted values or scale are not those of tohm's fit, `null`."""
        if self.kind == "GLSAR":  # its coefficients are for a fixed correlation, which is refitted
            return
        results = self._results
        rows = null.rows
        params = np.asarray(results.params, float)[: self._exog.shape[1]]
        exog = self._exog.to_numpy()[rows.order]
        # The rows' offset has the anchor's part of the linear predictor in it already.
        mean, _ = null.family.mean(exog @ (params - rows.anchor) + rows.offset)
        squares = rows.weights * (mean - null.mean) ** 2 / null.family.variance(null.mean)
        squared_distance = squares.sum() / null.scale
        if not squared_distance < _MAX_SQUARED_DISTANCE:
            raise ValueError(
                f"the results are not the maximum-likelihood fit of their model: their fitted "
                f"values lie {np.sqrt(squared_distance):.2g} standard errors from it. They may be "
                "regularised or unconverged, or the data may have changed since. Fit it again"
            )

        scale_is_estimated = hasattr(results, "cov_type") and "fixed" not in results.cov_type
        if self.kind in ("OLS", "WLS") and scale_is_estimated:
            ratio = results.scale * results.df_resid / null.deviance
            if not np.isclose(ratio, 1, rtol=_RESIDUAL_SCALE_TOLERANCE):
                raise ValueError(
                    f"the results' scale is {ratio:.3g} times that of their residuals; if it is "
                    "known, fit with cov_type='fixed scale'"
                )

    def formula(self, x: object, scope: Mapping[str, object]) -> Formula | None:
        """The model's formula, for predictions, if it gives the same design here."""
        if self.frame is None:
            return None
        try:
            formula = Formula(self._model.formula, self.frame, scope, x)
            endog, exog = formula.matrices("drop", others=np.ones(self.frame.length, bool))
        except ValueError:
            return None

        rebuilt = pd.concat([endog.iloc[:, 0], exog], axis=1).dropna()
        index = self.frame.index
        if self._labelled and index is not None and index.is_unique:
            rebuilt = rebuilt.set_axis(index[rebuilt.index]).reindex(self.labels)
        values = rebuilt.to_numpy(float)
        response = values[:, 0]
        design = values[:, 1:]

        if _is_reordering(response, self._model.endog):
            raise ValueError(
                "the table has changed since the model was fitted: its rows have moved"
            )
        same_design = design.shape == self._exog.shape and np.allclose(design, self._exog)
        return formula if same_design else None


def _is_reordering(now: np.ndarray, fitted_to: np.ndarray) -> bool:
    """Whether a response has the values that a model was fitted to, but in other rows."""
    if len(now) != len(fitted_to) or np.allclose(now, fitted_to):
        return False
    # statsmodels may count False as the success. With as many of each, that looks like a new order.
    is_complement = np.allclose(1 - now, fitted_to)
    return np.allclose(np.sort(now), np.sort(fitted_to)) and not is_complement
