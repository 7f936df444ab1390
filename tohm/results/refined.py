"""The fit with theta free, off the grid."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from tohm import inputs
from tohm.exceptions import TOHMWarning
from tohm.results import joint_summary, places, summary
from tohm.results.coefficients import Coefficients
from tohm.results.formatting import format_theta
from tohm.results.records import DetachedModel, Outcome, conditional_names, effects_with_tests
from tohm.results.slopes import average_slope_table, jump_table, required_slopes, slope_table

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
            ``obs_ci_lower`` and ``obs_ci_upper``, for one new observation with the row's weight.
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
        """Each effect's global p-value; NaN for its place; Wald p-values for the rest.

        An effect with several coefficients has its global p-value in the summary. Here each has its
        own, conditional on the place; ``attrs["conditional"]`` names them.
        """
        pvalues = self._refinement.estimates.pvalues
        conditional = conditional_names(each.coefficients for each in self._refinement.effects)
        if conditional:
            pvalues.attrs["conditional"] = conditional
        for effect, test in effects_with_tests(self._tests):
            if len(effect.coefficients) == 1:
                global_pvalue = math.nan if test is None else test.analysis.tail.pvalue
                pvalues[list(effect.coefficients)] = global_pvalue
        pvalues[list(places.free_places(self._refinement))] = math.nan
        return pvalues

    @property
    def default_model_infos(self) -> dict[str, Callable[["RefinedResults"], str]]:
        """The rows that statsmodels' ``summary_col`` adds under the coefficients."""

        def global_pvalues(res: RefinedResults) -> str:
            return ", ".join(summary.pvalue_text(test.analysis) for test in res._tests)

        return {"global p": global_pvalues, **self._conditional_infos()}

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

    def slopes(
        self, alpha: float = 0.05, *, per: str | float | None = None, percent: bool = False
    ) -> pd.DataFrame:
        """The slope of a regression's linear predictor along x, in each segment.

        Other variables, and any offset or exposure, are held fixed. A segment that is not straight
        has no one slope: its row is NaN, with a warning, and if none is straight that is an error.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        per : str or float, optional
            For dates, a period from "second" to "century", such as "year"; by default "day". For
            numbers, how many units of x.
        percent : bool
            Give ``100 (exp(slope) - 1)``, the percent change, for a log link or for a response that
            a formula has logged.

        Returns
        -------
        DataFrame
            A row for each segment, from left to right: its ``start`` and ``end``, ``slope``,
            ``std_err``, the interval from ``lower`` to ``upper``, and the ``pvalue`` of a slope of
            zero. That supposes the breaks to be real, and is NaN where the slope is the break.
        """
        slopes = required_slopes(self._refinement)
        alpha = inputs.probability(alpha, "alpha")
        table = slope_table(self._last, slopes, alpha, per=per, percent=percent)
        if not slopes.is_straight.all():
            warnings.warn(str(slopes.remark), TOHMWarning, stacklevel=2)
        return table

    def average_slope(
        self,
        start: object = None,
        end: object = None,
        alpha: float = 0.05,
        *,
        per: str | float | None = None,
        percent: bool = False,
    ) -> pd.DataFrame:
        """The mean of the slopes over a span, each weighted by its length there.

        With `percent` it is the average annual percent change. Jumps are no part of it. Its error
        allows for the places of the kinks, on which the lengths depend.

        Parameters
        ----------
        start, end : number or date, optional
            The ends of the span; by default those of the data.
        alpha, per, percent
            As in `slopes`.

        Returns
        -------
        DataFrame
            One row, with the columns of `slopes`.
        """
        alpha = inputs.probability(alpha, "alpha")
        return average_slope_table(self._last, start, end, alpha, per=per, percent=percent)

    def jumps(self, alpha: float = 0.05) -> pd.DataFrame:
        """The change in a regression's linear predictor at each break, from left to right.

        A kink has none. If the coefficient of another variable changes, the jump is that at its
        mean. The errors take the place of a step as known.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each break, in the order of `theta`'s entries: its ``theta``, ``jump``,
            ``std_err``, and the interval from ``lower`` to ``upper``.
        """
        jumps = self._refinement.jumps
        if jumps is None:
            raise ValueError(
                "jumps are those of a regression's breaks, and this result holds none. If it was "
                "saved in an older format, fit the model again"
            )
        return jump_table(self._last, jumps, inputs.probability(alpha, "alpha"))

    def get_prediction(self, new_data: object = None, **columns: object) -> Prediction:
        """A regression's mean, with a band that allows for theta.

        Parameters
        ----------
        new_data, **columns
            As in `predict`. A linear model also takes ``weights``, for the interval of a new
            observation. By default the model's own rows have their own weights; new rows have
            those in the column that the model was given by name, or else 1.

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
        """The places, the coefficients, and any jumps and slopes.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return joint_summary.of_refinement(self._tests, inputs.probability(alpha, "alpha"))
