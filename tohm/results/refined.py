"""The fit with theta free, off the grid."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.results import places, summary
from tohm.results.coefficients import Coefficients
from tohm.results.formatting import format_theta
from tohm.results.records import DetachedModel, Estimates, Fitted, Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


class Prediction:
    """Predictions with their uncertainty, from `RefinedResults.get_prediction`."""

    def __init__(self, band: Callable[[float], pd.DataFrame]) -> None:
        self._band = band

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, its standard error and its confidence band.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``. A linear model also has
            ``obs_ci_lower`` and ``obs_ci_upper``, for one new observation of weight 1.
        """
        return self._band(inputs.probability(alpha, "alpha"))


class RefinedResults(Coefficients):
    """The fit with theta free, from `TOHMResults.refined`. Its errors allow for theta.

    `params` holds the coordinates of theta too, dates as days since 1970. With several effects,
    their names are numbered in the order found, as in ``theta_1`` and ``xi_1``.
    """

    def __init__(self, tests: Sequence[Outcome]) -> None:
        self._tests, last = tuple(tests), tests[-1]
        self._fit = fit = last.refinement
        fitted = None if last.fitted is None else fit.fitted
        self._outcome = replace(last, estimates=fit.estimates, fitted=fitted)
        self.model = DetachedModel(last.description.endog, list(fit.estimates.params.index))

    def __repr__(self) -> str:
        return f"<RefinedResults {self._outcome.description.model}: {format_theta(self.theta)}>"

    @property
    def theta(self) -> pd.Series:
        """Where the effect lies, by axis. A step is put midway across its gap; see `between`."""
        found = places.labelled(self._fit)
        at = (places.shown(self._outcome, k, np.array([p.value]), p.value) for _, k, p in found)
        return pd.Series({label: value[0] for (label, _, _), value in zip(found, at)})

    @property
    def between(self) -> pd.DataFrame:
        """For each step, the observed values or dates that it lies between, in columns 0 and 1."""
        rows = {
            label: places.shown(self._outcome, axis, places.between(place), place.value)
            for label, axis, place in places.labelled(self._fit)
            if place.gaps is not None
        }
        return pd.DataFrame.from_dict(rows, orient="index", columns=[0, 1])

    @property
    def pvalues(self) -> pd.Series:
        """Each effect's global p-value; NaN for its place; Wald p-values for the rest."""
        pvalues = self._fit.estimates.pvalues
        for effect, test in zip(self._fit.effects[::-1], self._tests[::-1]):
            pvalues[list(effect.coefficients)] = test.analysis.tail.pvalue
        for effect in self._fit.effects[: -len(self._tests)]:  # held from tests that are not here
            pvalues[list(effect.coefficients)] = math.nan
        pvalues[[p.name for _, _, p in places.labelled(self._fit) if p.name]] = math.nan
        return pvalues

    @property
    def default_model_infos(self) -> dict[str, Callable[["RefinedResults"], str]]:
        """The rows that statsmodels' ``summary_col`` adds under the coefficients."""
        return {
            "global p": lambda res: ", ".join(summary.pvalue_text(t.analysis) for t in res._tests)
        }

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for `params`: Wald's. That of a break's place follows the profile likelihood.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower end in column 0 and the upper in column 1.
        """
        return places.conf_int(self._fit, inputs.probability(alpha, "alpha"))

    def theta_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The rows of `conf_int` for `theta`, with dates as dates.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
        """
        fit, alpha = self._fit, inputs.probability(alpha, "alpha")
        rows = {
            label: places.shown(self._outcome, axis, places.ends(fit, place, alpha), place.value)
            for label, axis, place in places.labelled(fit)
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    def slopes(self, alpha: float = 0.05) -> pd.DataFrame:
        """The slope of a regression's linear predictor along x, in each segment.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each segment, from left to right: its ``start`` and ``end``, ``slope``,
            ``std_err``, and the interval from ``lower`` to ``upper``.
        """
        if (slopes := self._fit.slopes) is None:
            raise ValueError("slopes need a regression that is straight in x between its breaks")
        own = self._fit.estimates
        cov = slopes.weights @ np.nan_to_num(own.cov) @ slopes.weights.T
        unknown = (slopes.weights[:, np.isnan(np.diag(own.cov))] != 0).any(axis=1)
        values = pd.Series(slopes.weights @ own.params.to_numpy())
        found = Estimates(values, np.where(unknown, np.nan, cov), (), 0, 0, 0, 0, own.df_resid)
        edges = places.shown(self._outcome, "theta", slopes.edges, 0)
        lower, upper = found.conf_int(inputs.probability(alpha, "alpha")).to_numpy().T
        table = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "slope": values})
        return table.assign(std_err=found.bse, lower=lower, upper=upper)

    def get_prediction(self, new_data: Any = None, **columns: Any) -> Prediction:
        """A regression's mean, with a band that allows for theta.

        Parameters
        ----------
        new_data, **columns
            As in `predict`.

        Returns
        -------
        Prediction
            Call its ``summary_frame``.
        """
        band = self._outcome.require((self._outcome.fitted or Fitted()).band, "get_prediction")
        return Prediction(partial(band, new_data, **columns))

    def plot_fit(self, ax: "Axes | None" = None, *, profile: bool = False) -> "Figure":
        """Plot the data with the null and this fit.

        Parameters
        ----------
        ax, profile
            As in `TOHMResults.plot_fit`.

        Returns
        -------
        Figure
        """
        from tohm.results.plots import fits

        return fits.draw(self._outcome, ax, profile)

    def summary(self, alpha: float = 0.05) -> "Summary":
        """The places, the coefficients and any slopes.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        slopes = None if self._fit.slopes is None else self.slopes(alpha)
        return summary.of_refinement(self._tests, slopes, inputs.probability(alpha, "alpha"))
