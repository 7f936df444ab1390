"""A linear regression with AR(q) errors, and the likelihood ratio of each break against it."""

import math
from functools import cached_property
from typing import Self

import numpy as np

from tohm.inference.protocol import Scan
from tohm.inputs import Periods
from tohm.models.breakpoint.reading.rows import Rows
from tohm.models.breakpoint.solvers import ar_solver
from tohm.models.breakpoint.solvers.ar_solver import FIXED, LIKELIHOOD, RESTRICTED, Products
from tohm.models.breakpoint.solvers.columns import Columns, field_of
from tohm.models.breakpoint.solvers.families import LINEAR
from tohm.models.breakpoint.solvers.nullfit import DevianceDrops, Regression


def model_of(u: np.ndarray) -> np.ndarray:
    """The AR coefficients at some coordinates and, in a second row, the autocovariances."""
    return ar_solver.run_filter(np.array(u), np.zeros(0, np.int64), np.empty((0, 1)), False)[1]


class Autoregression(Regression):
    """The exact maximum-likelihood fit. The errors times the roots of the weights are the AR."""

    def __init__(self, rows: Rows, periods: Periods, order: int, name: str) -> None:
        self.periods, self.order, count = periods, order, len(rows.y)
        self.weight_roots = np.sqrt(rows.weights)
        runs = np.cumsum(periods.gaps == 1)
        regular = np.zeros(count, bool)
        regular[order:] = runs[order:] - runs[:-order] == order
        self.lags = np.flatnonzero(regular) - np.arange(order + 1)[:, None]
        if count < len(rows.basis) + 2 + 4 * order or regular.sum() <= order:
            raise ValueError(
                f"ar={order} is too high for these data: it needs at least "
                f"{len(rows.basis) + 2 + 4 * order} rows, {order + 1} of them after {order} "
                f"consecutive periods, and there are {count} and {regular.sum()}"
            )
        before = np.flatnonzero(~regular) - np.arange(order + 1)[:, None]
        self.edge = np.unique(before[before >= 0])
        self.edge_gaps = np.diff(np.cumsum(periods.gaps)[self.edge], prepend=0)
        self.counted, self.u = ~regular[self.edge], np.zeros(order)
        super().__init__(LINEAR, rows, None, name)

    def timed(self, values: np.ndarray) -> np.ndarray:
        """Values along the rows, times the roots of the weights, in the order of time."""
        return (values * self.weight_roots)[..., self.periods.order]

    def filtered(self, u: np.ndarray, series: np.ndarray, colour: bool = False) -> np.ndarray:
        """The innovations of some series, a row each; or, if `colour`, the reverse."""
        values = np.array(np.atleast_2d(series).T, order="C")
        out = ar_solver.run_filter(np.array(u), self.periods.gaps, values, colour)[0]
        return out[:, :-1].T.reshape(series.shape)

    def products(self, y: np.ndarray) -> tuple[Products, np.ndarray]:
        """The products of the covariates and y; and y at each lag."""
        series = np.concatenate([self.timed_basis, self.timed(self._residual(y))[None]])
        shifted, edge = series.take(self.lags, axis=1), series.T.take(self.edge, axis=0)
        lagged = np.einsum("ain,bjn->ijab", shifted, shifted, order="C")
        return Products(lagged, edge, self.edge_gaps, self.counted, len(y)), shifted[-1]

    def fit_alone(self, data: Products, start: np.ndarray, mode: int) -> tuple[np.ndarray, ...]:
        """The loss, u, Cholesky factor and Hessian of the fit without a break."""
        none = np.empty((1, 0, 0, 0, 0)), np.empty((1, 0, 0)), np.zeros(1, np.int64)
        found = ar_solver.fit_each(data, *none, start[None].copy(), mode)
        if math.isnan(found[0][0]):
            raise ValueError(f"the AR({self.order}) fit of {self.name!r} did not converge")
        return tuple(part[0] for part in found)

    def _fit(self) -> None:
        super()._fit()  # least squares, which refuses data without noise
        self.timed_basis = self.timed(self.rows.basis)
        data = self.products(self.rows.y)[0]
        for _ in range(2):  # the Hessian is that at the start
            loss, self.u, _, hessian = self.fit_alone(data, self.u, LIKELIHOOD)
        factor = self.fit_alone(data, self.u, FIXED)[2]
        self.eta = self.eta + np.linalg.solve(factor[:-1, :-1].T, factor[-1, :-1]) @ self.rows.basis
        #: The solver's loss stands in for the deviance.
        self.mean, self.deviance = self.eta, float(loss)
        nudges = 1e-6 * np.eye(self.order)
        phi = np.array([model_of(self.u + nudge)[0] for nudge in (0 * self.u, *nudges)])
        self.extras = {f"ar.L{lag}": value for lag, value in enumerate(phi[0], 1)}
        slopes = (phi[1:] - phi[0]) / 1e-6
        self.extras_cov = slopes.T @ np.linalg.pinv(hessian / 2) @ slopes

    def extended(self, columns: np.ndarray) -> Self:
        more = super().extended(columns)
        if more is not self:
            more.__dict__.pop("restricted", None)
        return more

    @cached_property
    def restricted(self) -> tuple[np.ndarray, float]:
        """The REML estimates of u and of the innovations' variance, from which replicates come.

        The plain estimates understate the correlation, and a test drawn at them rejects too often.
        """
        _, u, factor, _ = self.fit_alone(self.products(self.rows.y)[0], self.u, RESTRICTED)
        return u, factor[-1, -1] ** 2 / self.df

    def standardised(self, columns: np.ndarray) -> np.ndarray:
        return self.filtered(self.u, self.timed(columns))

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.standardised(self.rows.y - self.mean)

    @property
    def loglike(self) -> float:
        n = self.rows.nobs
        constant = np.log(self.rows.weights).sum() - n * (math.log(2 * math.pi / n) + 1)
        return float(constant - self.deviance) / 2

    def noise(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Errors along the rows, with innovations of the fitted variance."""
        errors = np.empty(len(self.eta))
        errors[self.periods.order] = self.filtered(u, rng.standard_normal(len(errors)), colour=True)
        return errors * math.sqrt(self.restricted[1]) / self.weight_roots

    def draw(
        self, rng: np.random.Generator, mean: np.ndarray | None = None, scale: float = 0
    ) -> np.ndarray:
        return (self.mean if mean is None else mean) + self.noise(self.restricted[0], rng)

    def deviance_drops(self, data: np.ndarray, columns: Columns) -> DevianceDrops:
        return LaggedColumns(self, columns).deviance_drops(data)


class LaggedColumns:
    """Break columns with their lagged products, which every data set shares."""

    def __init__(self, fit: Autoregression, columns: Columns) -> None:
        self.fit, self.columns, self.points = fit, columns, np.arange(columns.count)
        covariates, rows, edges = fit.timed_basis[:, fit.lags], [], []
        for block in map(fit.timed, columns.blocks()):
            shifted = block[..., fit.lags]
            with_covariates = np.einsum("gkin,bjn->gijkb", shifted, covariates, optimize=True)
            own = np.einsum("gkin,gbjn->gijkb", shifted, shifted)
            rows.append(np.concatenate([with_covariates, own, own[..., :1]], axis=-1))
            edges.append(block[..., fit.edge].swapaxes(1, 2))
        self.rows, self.edges = (np.ascontiguousarray(np.concatenate(p)) for p in (rows, edges))
        self.places = fit.periods.order[fit.lags]
        # Where each column comes from, once blanks for the break's are put before y.
        self.layout = np.r_[: len(covariates), [0] * columns.width, len(covariates)]

    def fit_each(
        self, own: tuple[Products, np.ndarray], points: np.ndarray, starts: np.ndarray, mode: int
    ) -> tuple[np.ndarray, ...]:
        """As `ar_solver.fit_each`, for the `Autoregression.products` of a response."""
        (data, shifted), layout = own, self.layout
        lagged = data.lagged.take(layout, axis=2).take(layout, axis=3)
        data = Products(lagged, data.edge.take(layout, axis=1), *data[2:])
        spread = np.zeros((len(shifted), len(shifted), data.nobs))
        for lag, places in enumerate(self.places):  # y at each lag, laid on the rows of this lag
            spread[lag][:, places] = shifted
        rows = self.rows.copy()
        rows[..., -1] = self.columns.products(spread * self.fit.weight_roots).transpose(3, 0, 1, 2)
        return ar_solver.fit_each(data, rows, self.edges, points, starts, mode)

    def deviance_drops(self, y: np.ndarray, known: np.ndarray | None = None) -> DevianceDrops:
        """The likelihood ratios; with the errors' correlation refitted, unless u is `known`."""
        fit, mode = self.fit, LIKELIHOOD if known is None else FIXED
        own = fit.products(y)
        loss, u = fit.fit_alone(own[0], fit.u if known is None else known, mode)[:2]
        losses, _, factors, _ = self.fit_each(
            own, self.points, np.tile(u, (len(self.points), 1)), mode
        )
        effects, stalled = factors[:, -1, -1 - self.columns.width : -1].T, np.isnan(losses)
        return DevianceDrops(np.fmax(loss - losses, 0), effects, float(loss), int(stalled.sum()))

    def scan(self, y: np.ndarray) -> Scan:
        """The likelihood ratios as a field."""
        found = self.deviance_drops(y)
        if found.values.max() > 25 * len(y):
            raise ValueError(
                f"a break on the grid fits {self.fit.name!r} exactly: there is no noise"
            )
        return Scan(field_of(found.values, found.effects), found.stalled)
