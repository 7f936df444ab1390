"""The part of the results that reads like a statsmodels fit: the fit at theta-hat."""

from collections.abc import Callable
from typing import Self

import pandas as pd

from tohm import inputs
from tohm.results.records import Estimates, Outcome, RowValues, conditional_names


class Coefficients:
    """The coefficients, predictions and residuals of `TOHMResults` and `RefinedResults`."""

    _outcome: Outcome

    def _require_estimates(self, what: str) -> Estimates:
        return self._outcome.require(self._outcome.estimates, what)

    @property
    def params(self) -> pd.Series:
        """The parameters; the tested effect is ``eta`` or ``xi``."""
        return self._require_estimates("params").params.copy()

    @property
    def bse(self) -> pd.Series:
        """Standard errors. Only those of a refined fit allow for theta; others are too small."""
        return self._require_estimates("bse").bse

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`. For the scanned effect this is no valid test."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The global p-value for the scanned effect; Wald p-values given theta-hat for the rest.

        If the effect has several coefficients, the global p-value is that of all together, and is
        not here. Each has its own, conditional on theta-hat; ``attrs["conditional"]`` names them.
        """
        estimates = self._require_estimates("pvalues")
        pvalues = estimates.pvalues
        conditional = conditional_names([estimates.effects])
        if conditional:
            pvalues.attrs["conditional"] = conditional
        else:
            pvalues[list(estimates.effects)] = self._outcome.analysis.tail.pvalue
        return pvalues

    def _conditional_infos(self) -> dict[str, Callable[[Self], str]]:
        """A row for ``summary_col`` that says whose stars are conditional on the place, if any."""
        conditional = self.pvalues.attrs.get("conditional") if self._outcome.estimates else None
        if not conditional:
            return {}
        return {"p given theta": lambda _: ", ".join(conditional)}

    @property
    def llf(self) -> float:
        """The log-likelihood of the fit."""
        return self._require_estimates("llf").llf

    @property
    def llnull(self) -> float:
        """The log-likelihood of the fitted null: the same model without the scanned effect."""
        return self._require_estimates("llnull").llnull

    @property
    def nobs(self) -> int:
        """The number of rows or events that the fit used."""
        return self._require_estimates("nobs").nobs

    @property
    def n_dropped(self) -> int:
        """The number of rows that ``missing="drop"`` left out."""
        return self._require_estimates("n_dropped").n_dropped

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`, of which `bse` is the root diagonal.

        Returns
        -------
        DataFrame
        """
        estimates = self._require_estimates("cov_params")
        names = estimates.params.index
        return pd.DataFrame(estimates.cov.copy(), index=names, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals for `params` that take theta-hat as known.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower end in column 0 and the upper in column 1.
        """
        estimates = self._require_estimates("conf_int")
        return estimates.conf_int(inputs.probability(alpha, "alpha"))

    def predict(self, new_data: object = None, **columns: object) -> RowValues:
        """The fitted mean of a regression, or the fitted density of a mixture.

        Parameters
        ----------
        new_data : array_like or DataFrame, optional
            In the form that the model took its data: a table for a formula, or else the
            covariates, events or values. For a binned spectrum, bin edges, which give expected
            counts. By default the model's own data.
        **columns : array_like
            For a regression, ``x``, ``offset`` and ``exposure`` if `new_data` does not hold them.

        Returns
        -------
        Series or ndarray
        """
        predict = self._outcome.require(self._outcome.fitted_or_empty.predict, "predict")
        return predict(new_data, **columns)

    @property
    def fittedvalues(self) -> RowValues:
        """`predict` at the model's own data."""
        return self.predict()

    def _residuals(self, kind: str) -> RowValues:
        by_kind = self._outcome.fitted_or_empty.residuals
        residuals = self._outcome.require(by_kind.get(kind), f"resid_{kind}")
        return residuals()

    @property
    def resid_response(self) -> RowValues:
        """Observed minus fitted values, for regressions and binned spectra."""
        return self._residuals("response")

    resid = resid_response

    @property
    def resid_pearson(self) -> RowValues:
        """Response residuals over the square root of the variance function."""
        return self._residuals("pearson")

    @property
    def resid_deviance(self) -> RowValues:
        """Signed square roots of each row's share of the deviance."""
        return self._residuals("deviance")
