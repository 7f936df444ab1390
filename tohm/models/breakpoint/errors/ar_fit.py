"""A linear regression with AR(q) errors, fitted by exact maximum likelihood.

`solvers/ar_solver.py` has the model, its loss and its symbols. Here that loss stands in for the
deviance, so the drop in "deviance" that a break brings is its LRT.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tohm.models.breakpoint.errors.ar_columns import LaggedColumns, ResponseProducts, Timeline
from tohm.models.breakpoint.errors.correlation import SerialCorrelation
from tohm.models.breakpoint.reading.rows import Rows
from tohm.models.breakpoint.solvers import ar_solver
from tohm.models.breakpoint.solvers.ar_filter import model_at
from tohm.models.breakpoint.solvers.ar_solver import (
    FIXED,
    LIKELIHOOD,
    RESTRICTED,
    ArFit,
    BreakProducts,
)
from tohm.models.breakpoint.solvers.columns import Columns
from tohm.models.breakpoint.solvers.nullfit import DevianceDrops, Regression
from tohm.models.breakpoint.solvers.response import Response
from tohm.numerics.differences import central_difference

#: Points are cheap if one evaluation of the loss at so many takes less than a pass over the rows.
_CHEAP_POINTS = 100
#: The step in u for the derivatives of the AR coefficients, which leaves them about ten digits.
_DERIVATIVE_STEP = 1e-6
#: Intervals take a series to forget its past at least so many times over its length. The data can
#: hardly tell a longer memory from that.
_LEAST_DECAYS = 2


class IntervalEstimates(NamedTuple):
    """The errors' `correlation`, and the `covariance` of some coefficients that goes with it."""

    correlation: SerialCorrelation
    covariance: np.ndarray


class ErrorEstimates(NamedTuple):
    """The coordinates `u` of the errors' correlation, and their innovations' standard deviation."""

    u: np.ndarray
    sigma: float


class Autoregression(Regression):
    """The fit of a response, from the linear predictor `start` and the coordinates `start_u`."""

    def __init__(
        self,
        response: Response,
        rows: Rows,
        timeline: Timeline,
        start: np.ndarray,
        start_u: np.ndarray,
    ) -> None:
        super().__init__(response, rows, start)  # least squares, which refuses data without noise
        self.timeline = timeline
        self.covariate_series = timeline.series(rows.basis)

        products = self.products(rows.y)
        first = self._fit_without_break(products, start_u, LIKELIHOOD)
        # The solver keeps the Hessian of its start, so start again from the maximum.
        best = self._fit_without_break(products, first.u, LIKELIHOOD)
        self.u = best.u
        self.deviance = float(best.loss)

        # The products are those of the least-squares residuals, so these coefficients are what
        # generalised least squares adds to that fit.
        at_best = self._fit_without_break(products, self.u, FIXED)
        correction = np.linalg.solve(at_best.covariate_block.T, at_best.response_on_covariates)
        self.eta = self.eta + correction @ rows.basis
        self.mean = self.eta

        phi = model_at(self.u).phi
        self.error_params = {f"ar.L{lag}": value for lag, value in enumerate(phi, 1)}
        self.error_params_cov = _covariance_of_phi(self.u, best.hessian)

    def _refitted(self, rows: Rows) -> "Autoregression":
        return Autoregression(self.response, rows, self.timeline, start=self.eta, start_u=self.u)

    def products(self, y: np.ndarray) -> ResponseProducts:
        """The lagged products of any response with itself and the covariates."""
        # Taking out a combination of the covariates changes no likelihood, and saves digits.
        residuals = self.least_squares_residuals(y)
        return self.timeline.products(self.covariate_series, self.timeline.series(residuals))

    @cached_property
    def _observed_products(self) -> ResponseProducts:
        return self.products(self.rows.y)

    def _fit_without_break(self, products: ResponseProducts, start: np.ndarray, mode: int) -> ArFit:
        fit = ar_solver.fit_without_break(products.without_break, start, mode)
        if math.isnan(fit.loss):
            raise ValueError(f"the AR({self.timeline.order}) fit of {self.name!r} did not converge")
        return fit

    # The fit to the observed data

    @property
    def loglike(self) -> float:
        n = self.rows.nobs
        constant = np.log(self.rows.weights).sum() - n * (math.log(2 * math.pi / n) + 1)
        return float(constant - self.deviance) / 2

    def standardised(self, columns: np.ndarray) -> np.ndarray:
        return self.timeline.whiten(self.u, self.timeline.series(columns))

    @cached_property
    def residuals(self) -> np.ndarray:
        """The innovations, in the order of time."""
        return self.standardised(self.rows.y - self.mean)

    def table_row(self, residual: int) -> int:
        return int(self.rows.order[self.timeline.periods.order[residual]])

    def row_scores(self) -> np.ndarray:
        """The scores that the rows would have if they were independent: a rough guide only."""
        return self.rows.weights * (self.rows.y - self.mean)

    @property
    def deviance_unit(self) -> float:
        return 1.0

    @cached_property
    def restricted(self) -> ErrorEstimates:
        """The REML estimates, from which replicates are drawn.

        The plain estimates understate the correlation, and a test drawn at them rejects too often.
        """
        fit = self._fit_without_break(self._observed_products, self.u, RESTRICTED)
        return ErrorEstimates(fit.u, sigma=math.sqrt(fit.residual_length**2 / self.df))

    def for_intervals(self, basis: np.ndarray, df: int) -> IntervalEstimates:
        """The REML estimates beside the covariates `basis`, which leave `df` degrees of freedom."""
        timeline = self.timeline
        residuals = timeline.series(self.rows.y - self.mean)
        products = timeline.products(timeline.series(basis), residuals)
        restricted = ar_solver.fit_without_break(products.without_break, self.u, RESTRICTED)
        u = self.u if math.isnan(restricted.loss) else restricted.u

        # The restricted likelihood may peak at a unit root, where the level has no finite variance.
        n_rows = len(residuals)
        bound = np.maximum(math.atanh(1 - _LEAST_DECAYS / n_rows), np.abs(self.u))
        u = np.clip(u, -bound, bound)

        fit = self._fit_without_break(products, u, FIXED)
        inverse_root = np.linalg.inv(fit.covariate_block)
        return IntervalEstimates(
            correlation=SerialCorrelation(model_at(u).phi, n_rows),
            covariance=fit.residual_length**2 / df * inverse_root.T @ inverse_root,
        )

    # Other data sets, and breaks

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.mean + self.timeline.draw_errors(self.restricted.u, self.restricted.sigma, rng)

    @property
    def drops_in_closed_form(self) -> bool:
        return False

    @property
    def points_are_cheap(self) -> bool:
        # A point's fit passes over the rows that the filter takes, and factorises its products.
        size = len(self.rows.basis) + 2
        return _CHEAP_POINTS * size * (len(self.timeline.filter_times) + size) < len(self.rows.y)

    def lagged(self, columns: Columns) -> LaggedColumns:
        """Prepare some break columns for fits to any number of responses."""
        return LaggedColumns(self.timeline, self.covariate_series, columns)

    def deviance_drops(self, data: np.ndarray, columns: Columns) -> DevianceDrops:
        return self.likelihood_ratios(data, self.lagged(columns))

    def likelihood_ratios(self, y: np.ndarray, lagged: LaggedColumns) -> DevianceDrops:
        """The LRT of each break for a response."""
        products = self._observed_products if y is self.rows.y else self.products(y)
        return self.ratios_from(products, lagged.products(products))

    def ratios_from(
        self, products: ResponseProducts, breaks: BreakProducts, known_u: np.ndarray | None = None
    ) -> DevianceDrops:
        """The LRTs from a response's products. Each fit estimates u, unless that is known."""
        mode = LIKELIHOOD if known_u is None else FIXED
        null = self._fit_without_break(products, self.u if known_u is None else known_u, mode)
        n_points = len(breaks.lagged)
        starts = null.u[None].repeat(n_points, axis=0)
        points = np.arange(n_points)
        fits = ar_solver.fit_with_breaks(products.without_break, breaks, points, starts, mode)
        return DevianceDrops(
            values=np.fmax(null.loss - fits.loss, 0),  # a fit that failed gives 0
            effects=fits.response_on_break.T,
            deviance=float(null.loss),
            stalled=int(np.isnan(fits.loss).sum()),
        )


def _covariance_of_phi(u: np.ndarray, loss_hessian: np.ndarray) -> np.ndarray:
    """The covariance of the AR coefficients, from that of u by the delta method."""

    def phi_at(points: np.ndarray) -> np.ndarray:
        return np.array([model_at(point).phi for point in points])

    jacobian = central_difference(phi_at, u, _DERIVATIVE_STEP)
    information = loss_hessian / 2
    return jacobian.T @ np.linalg.pinv(information) @ jacobian
