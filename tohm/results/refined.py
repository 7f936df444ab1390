"""The fit with theta free, off the grid."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from tohm import inputs
from tohm.results import joint_summary, places, summary
from tohm.results.coefficients import Coefficients
from tohm.results.formatting import format_theta
from tohm.results.records import DetachedModel, Outcome, effects_with_tests
from tohm.results.slopes import slope_table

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
        # The refined fit is that of the last test. The earlier ones give their effects' p-values.
        self._tests = tuple(tests)
        self._last = tests[-1]
        self._refinement = self._last.refinement
        estimates = self._refinement.estimates

        # The inherited methods read `_outcome`, so there the refined fit replaces that on the grid.
        has_model = self._last.fitted is not None
        fitted = self._refinement.fitted if has_model else None
        self._outcome = replace(self._last, estimates=estimates, fitted=fitted)
        self.model = DetachedModel(self._last.description.endog, list(estimates.params.index))

    def __repr__(self) -> str:
        return f"<RefinedResults {self._last.description.model}: {format_theta(self.theta)}>"

    @property
    def theta(self) -> pd.Series:
        """Where the effect lies, by axis. A step is put midway across its gap; see `between`."""
        values = {
            label: places.displayed_value(self._last, axis, place)
            for label, axis, place in places.labelled_places(self._refinement)
        }
        return pd.Series(values)

    @property
    def between(self) -> pd.DataFrame:
        """For each step, the observed values or dates that it lies between, in columns 0 and 1."""
        rows = {}
        for label, axis, place in places.labelled_places(self._refinement):
            if place.gaps is not None:
                ends = places.best_gap(place.gaps)
                rows[label] = places.displayed(self._last, axis, ends, centre=place.value)
        return pd.DataFrame.from_dict(rows, orient="index", columns=[0, 1])

    @property
    def pvalues(self) -> pd.Series:
        """Each effect's global p-value; NaN for its place; Wald p-values for the rest."""
        pvalues = self._refinement.estimates.pvalues
        for effect, test in effects_with_tests(self._tests):
            global_pvalue = math.nan if test is None else test.analysis.tail.pvalue
            pvalues[list(effect.coefficients)] = global_pvalue
        pvalues[list(places.free_places(self._refinement))] = math.nan
        return pvalues

    @property
    def default_model_infos(self) -> dict[str, Callable[["RefinedResults"], str]]:
        """The rows that statsmodels' ``summary_col`` adds under the coefficients."""

        def global_pvalues(res: RefinedResults) -> str:
            return ", ".join(summary.pvalue_text(test.analysis) for test in res._tests)

        return {"global p": global_pvalues}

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
        return places.conf_int(self._refinement, inputs.probability(alpha, "alpha"))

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
        alpha = inputs.probability(alpha, "alpha")
        rows = {
            label: places.displayed_interval(self._last, axis, place, alpha)
            for label, axis, place in places.labelled_places(self._refinement)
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
        slopes = self._refinement.slopes
        if slopes is None:
            raise ValueError("slopes need a regression that is straight in x between its breaks")
        return slope_table(self._last, slopes, inputs.probability(alpha, "alpha"))

    def get_prediction(self, new_data: object = None, **columns: object) -> Prediction:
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
        band = self._outcome.require(self._outcome.fitted_or_empty.band, "get_prediction")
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

        return fits.plot_picture(self._outcome, ax, profile)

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
        return joint_summary.of_refinement(self._tests, inputs.probability(alpha, "alpha"))
