"""The regression with its breaks in place: coefficients, predictions, residuals and a picture.

The estimated place of a smooth break is a parameter like the coefficients. The derivative of the
linear predictor by it,

    -xi alpha (x - theta)**(alpha - 1)    where x > theta,

joins the design, as in nonlinear least squares, and errors follow by the delta method. A step has
no such derivative. Its place has no standard error, but an interval of likely gaps.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from tohm import inputs
from tohm.models.breakpoint.breaks import Break
from tohm.models.breakpoint.estimates.along_x import AlongX
from tohm.models.breakpoint.estimates.prediction import NewRows, new_rows, with_weights
from tohm.models.breakpoint.estimates.room import SearchedRange
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.solvers.deviance import BINOMIAL
from tohm.results.places import likely_ends
from tohm.results.records import Curves, Estimates, Fitted

#: The plotted band has 95% confidence.
_BAND_ALPHA = 0.05
#: A response that spans more than this factor is plotted on a log axis, if its link suits one.
_LOG_AXIS_SPAN = 30


class BreakFit:
    """The fit with some `breaks`, whose places were estimated if a `searched` range is given.

    `step_gaps` then has the likely gaps of each step, as in `Place.gaps`. The parameters in `cov`
    are the coefficients of the covariates and of the breaks, and then the free, smooth places.
    """

    def __init__(
        self,
        problem: BreakProblem,
        breaks: Sequence[Break],
        *,
        searched: SearchedRange | None = None,
        step_gaps: Mapping[Break, np.ndarray] | None = None,
    ) -> None:
        self.problem = problem
        self.table = problem.table
        self.family = problem.base.family
        self.breaks = breaks
        self.searched = searched
        self.step_gaps = step_gaps or {}
        #: The breaks whose places are among the parameters.
        self.placed = () if searched is None else breaks
        are_free = searched is not None and not searched.fixes_place
        self.free_smooth = [each for each in breaks if are_free and each.is_smooth]

        self.fit = problem.fit_with(breaks)
        self.names = [*self.table.names, *problem.term.coefficient_names(breaks)]
        self.coefficients = self.fit.params
        self.residual_df = self.fit.df - len(self.free_smooth)
        self.cov = self._covariance()
        self.interval_df = problem.errors.interval_df(self.fit, self.residual_df)

    # The parameters

    def _place_derivatives(self, x: np.ndarray) -> np.ndarray:
        """The derivative of the linear predictor by each free, smooth place, a row for each."""
        term = self.problem.term
        derivatives = np.empty((len(self.free_smooth), len(x)))
        for k, each in enumerate(self.free_smooth):
            xi = self.coefficients[self.names.index(each.name)]
            derivatives[k] = -term.direction * (xi * each.alpha) * term.hinge(each.shift, x)
        return derivatives

    def _covariance(self) -> np.ndarray:
        """The parameters' covariance, or NaN if they are not determined."""
        size = len(self.names) + len(self.free_smooth)
        cov = np.full((size, size), np.nan)
        if self.fit.separated or self.residual_df < 1:
            return cov
        # On an observed value a kink has a derivative from each side. The less certain one counts.
        levels = self.fit.rows.levels if self.free_smooth else ()
        on_a_value = any(each.theta in levels for each in self.free_smooth)
        sides = [-np.inf, np.inf] if on_a_value else [-np.inf]
        for side in sides:
            try:
                from_side = self._covariance_from(side)
            except ValueError:
                continue  # a derivative is collinear with the design, so its place is undetermined
            if not cov[-1, -1] > from_side[-1, -1]:
                cov = from_side
        return cov

    def _covariance_from(self, side: float) -> np.ndarray:
        """The covariance, with the places' derivatives taken where x is a hair towards `side`."""
        rows = self.fit.rows
        if self.free_smooth:
            x = np.nextafter(rows.direction * rows.x, side)
            rows = rows.extended(self._place_derivatives(x))
        on_basis = self.problem.errors.covariance(self.fit, rows.basis, self.residual_df)
        cov = rows.to_params @ on_basis @ rows.to_params.T
        # A robust variance is zero where rows are fitted exactly, and rounding may take it below.
        np.fill_diagonal(cov, np.maximum(np.diag(cov), 0))
        return cov

    def estimates(self, tested: Sequence[Break], llnull: float) -> Estimates:
        """The parameters as statsmodels would give them with the breaks' columns added.

        Those of `cov` come first, then the other places, and then the parameters of the errors.
        """
        fit = self.fit
        coefficients = dict(zip(self.names, self.coefficients))
        other_placed = [each for each in self.placed if each not in self.free_smooth]
        places = {each.place_name: each.theta for each in (*self.free_smooth, *other_placed)}
        params = pd.Series(coefficients | places | fit.error_params)

        n_in_cov = len(self.cov)
        first_error_param = len(params) - len(fit.error_params)
        cov = np.zeros((len(params), len(params)))
        cov[:n_in_cov, :n_in_cov] = self.cov
        cov[first_error_param:, first_error_param:] = fit.error_params_cov
        for k, each in enumerate(other_placed, n_in_cov):
            # A smooth break is among these only if the user fixed its place.
            cov[k, k] = 0 if each.is_smooth else np.nan

        bounds = {}
        if self.searched is not None:
            limits = self.searched.limits(fit.rows.levels)
            bounds = {each.place_name: limits for each in self.free_smooth}
        return Estimates(
            params=params,
            cov=cov,
            effects=tuple(self.problem.term.coefficient_names(tested)),
            llf=fit.loglike,
            llnull=llnull,
            nobs=fit.rows.nobs,
            n_dropped=self.table.n_dropped,
            df_resid=self.interval_df,
            bounds=bounds,
        )

    # Predictions

    @cached_property
    def along_x(self) -> AlongX:
        """The covariates as functions of x."""
        return AlongX(self.problem)

    def design(self, x: np.ndarray, exog: np.ndarray, breaks: Sequence[Break]) -> np.ndarray:
        """The columns that the coefficients multiply, at some values of x and the covariates."""
        return np.vstack([exog, self.problem.term.design(breaks, x, exog)])

    def _mean(self, new: NewRows) -> np.ndarray:
        eta = self.coefficients @ self.design(new.x, new.exog, self.breaks) + new.offset
        mean, _ = self.family.mean(eta)
        return mean

    def predict(self, data: object, **columns: object) -> np.ndarray | pd.Series:
        """The mean at new rows, or at the model's own."""
        new = new_rows(self.problem, data, **columns)
        return new.labelled(self._mean(new))

    def band(
        self, data: object, alpha: float, *, weights: object = None, **columns: object
    ) -> pd.DataFrame:
        """The mean with its errors, at new rows or at the model's own."""
        new = new_rows(self.problem, data, **columns)
        if self.family.linear:
            new = with_weights(self.problem, new, data, weights)
        elif weights is not None:
            raise ValueError("weights are for a new observation's interval, in a linear model")
        return self._band(new, alpha)

    def _with_a_step_moved(self, alpha: float) -> list[list[Break]]:
        """The breaks, with each free step in turn just inside either end of its interval."""
        variants = []
        for step, gaps in self.step_gaps.items():
            for end in np.nextafter(likely_ends(gaps, alpha), [np.inf, -np.inf]):
                variants.append([Break(end, 0) if each == step else each for each in self.breaks])
        return variants

    def _band(self, new: NewRows, alpha: float) -> pd.DataFrame:
        """The delta method's band, joined with those for each step at the ends of its interval."""
        # Each of these has a row for the fit itself, and then one for each variant of it.
        etas = []
        variances = []
        place_derivatives = self._place_derivatives(new.x)
        for breaks in (self.breaks, *self._with_a_step_moved(alpha)):
            design = self.design(new.x, new.exog, breaks)
            gradient = np.vstack([design, place_derivatives])
            etas.append(self.coefficients @ design + new.offset)
            variances.append((self.cov @ gradient * gradient).sum(axis=0))
        eta = np.array(etas)
        eta_error = np.sqrt(np.maximum(variances, 0))

        mean, slope = self.family.mean(eta[0])
        table = pd.DataFrame({"mean": mean, "mean_se": np.abs(slope) * eta_error[0]}, new.index)
        table["mean_ci_lower"], table["mean_ci_upper"] = self._envelope(eta, eta_error, alpha)
        if self.family.linear:
            with np.errstate(divide="ignore"):  # a row of weight zero may lie anywhere
                noise_variance = np.divide(self._noise_variance(), new.weights)
            total_error = np.sqrt(eta_error**2 + noise_variance)
            table["obs_ci_lower"], table["obs_ci_upper"] = self._envelope(eta, total_error, alpha)
        return table

    def _envelope(self, eta: np.ndarray, error: np.ndarray, alpha: float) -> np.ndarray:
        """The lower and upper means that hold the intervals of several linear predictors."""
        level = 1 - alpha / 2
        if self.interval_df is None:
            quantile = special.ndtri(level)
        else:
            quantile = special.stdtrit(self.interval_df, level)
        at_lowest, _ = self.family.mean((eta - quantile * error).min(axis=0))
        at_highest, _ = self.family.mean((eta + quantile * error).max(axis=0))
        return np.sort([at_lowest, at_highest], axis=0)  # the link may be a falling one

    def _noise_variance(self) -> float:
        """The variance of a linear model's observation of weight 1 about its mean."""
        fit = self.fit
        if not fit.estimates_scale:
            return fit.scale
        # These are not the fit's `residuals`, which under AR errors are only the innovations.
        sum_of_squares = (fit.rows.weights * (fit.rows.y - fit.mean) ** 2).sum()
        return sum_of_squares / self.residual_df

    # Residuals and the picture

    def _residuals(self, kind: str) -> np.ndarray | pd.Series:
        """The "response", "pearson" or "deviance" residuals, in the user's order."""
        table = self.table
        observed_rows = new_rows(self.problem, None)
        mean = self._mean(observed_rows)
        residuals = table.y - mean
        if kind == "pearson":
            residuals = residuals * np.sqrt(table.weights / self.family.variance(mean))
        elif kind == "deviance":
            deviances = table.weights * self.family.unit_deviance(table.y, mean)
            residuals = np.sign(residuals) * np.sqrt(deviances)
        return observed_rows.labelled(residuals)

    def _picture(self) -> Curves:
        """The data along x, with the curves of the fit and of the fit without any break."""
        table = self.table
        used_rows = np.sort(self.fit.rows.order)
        x = table.x[used_rows]
        y = table.y[used_rows]

        places = np.unique([each.theta for each in self.breaks])
        new, holds_covariates = self.along_x.plotted_rows(places)
        null_mean, _ = self.family.mean(self.problem.base.params @ new.exog + new.offset)
        band = None
        if self.placed:
            intervals = self._band(new, _BAND_ALPHA)
            band = (intervals["mean_ci_lower"].to_numpy(), intervals["mean_ci_upper"].to_numpy())

        y_label = table.y_name
        if self.family.form.family == BINOMIAL:
            y_label = f"proportion of {y_label}"
        if holds_covariates:
            y_label += " (curves at mean covariates)"
        spans_widely = y.min() > 0 and y.max() > _LOG_AXIS_SPAN * y.min()

        def as_plotted(values: np.ndarray) -> np.ndarray | pd.DatetimeIndex:
            return values if table.zone is None else inputs.from_days(values, table.zone)

        return Curves(
            data_x=as_plotted(x),
            data_y=y,
            x=as_plotted(new.x),
            null=null_mean,
            fit=self._mean(new),
            labels=(table.x_name, y_label),
            log=self.family.link_name in ("log", "logit") and spans_widely,
            marker=as_plotted(places),
            band=band,
        )

    def fitted(self) -> Fitted:
        """What the results can ask of this fit."""
        kinds = ("response", "pearson", "deviance")
        residuals = {kind: partial(self._residuals, kind) for kind in kinds}
        return Fitted(
            predict=self.predict, residuals=residuals, picture=self._picture, band=self.band
        )
