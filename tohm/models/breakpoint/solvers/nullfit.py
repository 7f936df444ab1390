"""A regression with independent errors, and the likelihood ratio of each break against it.

The mean of row i is ``mu_i = g^-1(eta_i)``, for the link g and the linear predictor eta, which is
an offset plus a combination of the covariates. The fit minimises the *deviance* D: the scale times
twice the fall in log-likelihood from a model that fits every row exactly.

Adding a break lowers the deviance from D0 to D1. With n observations, the LRT is then

    (D0 - D1) / scale           for a known scale,
    -n log(D1 / D0)             for a Gaussian response whose scale is estimated,

and for a Gamma response, twice the rise in the log-likelihood maximised over the scale.

`response.py` says what a data set is.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tohm.inference.protocol import Scan
from tohm.models.breakpoint.reading.rows import Rows
from tohm.models.breakpoint.solvers import solver, streaming
from tohm.models.breakpoint.solvers.columns import Columns, field_of
from tohm.models.breakpoint.solvers.deviance import ETA, GAUSSIAN, ROWS, evaluate
from tohm.models.breakpoint.solvers.families import Family
from tohm.models.breakpoint.solvers.response import Response
from tohm.numerics.linear import orthonormal

#: A break that leaves a smaller share of the null's deviance has left only rounding.
_EXACT_FIT_SHARE = 1e-13
#: A drop under this share of the deviance would lose half its digits in a difference of
#: log-likelihoods, and is small enough to leave the scale as it is.
_TINY_DROP_SHARE = 1e-8
#: A separated fit with less deviance than this predicts every row, not only some.
_COMPLETE_SEPARATION_DEVIANCE = 1e-6
#: Least squares that remove more than this multiple of what they leave have cost the residuals
#: two digits, which a second pass restores.
_SECOND_PASS_RATIO = 1e4
#: A separated row has no information. It keeps this share of the largest, as it may be a divisor.
_LEAST_INFORMATION_SHARE = 1e-12
#: The first guesses of the means lie this far from the responses towards their average. The later
#: ones are cruder, but more likely to lie in the link's range.
_START_SHRINKAGES = (0.5, 0.9, 1.0)
#: The solver's tolerance is in units of the dispersion at its start. If the dispersion falls below
#: this share of that, the tolerance was too loose, and the solver runs again, up to so many times.
_RERUN_SHARE = 0.01
_MAX_SOLVER_RUNS = 5
#: A fit that stalls at a deviance under this many dispersions had nothing left to gain.
_NEGLIGIBLE_DEVIANCE = 1e-12
#: Added to a divisor that may be zero.
_TINY = 1e-300


@dataclass(frozen=True)
class DevianceDrops:
    """What adding the break of each grid point does to the fit of one data set."""

    #: How far it lowers the deviance.
    values: np.ndarray
    #: The direction of its coefficients, by column and point.
    effects: np.ndarray
    #: The deviance without a break.
    deviance: float
    #: The number of points whose fit did not converge, and of those whose drop is a limit.
    stalled: int = 0
    separated: int = 0


class _GlmFit(NamedTuple):
    """The solver's work array at the end of a fit, with the deviance and the solver's status."""

    work: np.ndarray
    deviance: float
    status: int


class Regression:
    """The fit of a response to the covariates of `rows`, from the linear predictor `start`.

    `fit_regression` makes the first fit of a response, and `extended` those with more covariates.
    """

    #: The parameters of the errors' correlation, by name, and their covariance. Here none.
    error_params: dict[str, float] = {}
    error_params_cov = np.empty((0, 0))

    def __init__(self, response: Response, rows: Rows, start: np.ndarray) -> None:
        self.response = response
        self.rows = rows
        self.family = response.family
        self.name = response.name
        self.estimates_scale = response.estimates_scale
        #: The residual degrees of freedom.
        self.df = rows.nobs - len(rows.basis)

        if self.family.linear:
            self.eta, self.deviance = self._fit_least_squares(start)
            self.separated = False
        else:
            glm = self._fit_glm(rows.y, start)
            self.eta = glm.work[ETA].copy()
            self.deviance = glm.deviance
            self.separated = glm.status == solver.SEPARATED and not self.family.has_scale
        #: The fitted means, and their derivatives by the linear predictor.
        self.mean, self.slope = self.family.mean(self.eta)
        #: The dispersion of replicates. An estimate allows for the coefficients that were fitted.
        self.scale = response.scale_at(self.deviance * rows.nobs / self.df)

    def extended(self, columns: np.ndarray) -> "Regression":
        """The fit with more covariates, a row for each."""
        if not len(columns):
            return self
        return self.refitted(self.rows.extended(columns))

    def refitted(self, rows: Rows) -> "Regression":
        """The fit to `rows`, whose covariates include those of this fit."""
        larger = self._refitted(rows)
        # Rows that were separated stay so, though a solver that starts at their limit cannot tell.
        larger.separated |= self.separated
        return larger

    def _refitted(self, rows: Rows) -> "Regression":
        """A fit of this kind to more covariates, which starts from this one."""
        return Regression(self.response, rows, start=self.eta)

    # Fitting

    def _fit_least_squares(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        """The linear predictor and the deviance of the observed response."""
        basis = self.rows.basis
        residuals = self.rows.y - start
        for _ in range(2):
            coefficients = basis @ self.response.weighted(residuals)
            residuals -= coefficients @ basis
            deviance = float(self.response.weighted(residuals) @ residuals)
            if coefficients @ coefficients < _SECOND_PASS_RATIO * deviance:
                break
        self.response.require_noise(deviance)
        return self.rows.y - residuals, deviance

    def _fit_glm(self, y: np.ndarray, start: np.ndarray, scatter: float = 0.0) -> _GlmFit:
        """Fit any response by Newton's method, from the linear predictor `start`."""
        basis = self.rows.basis
        weights = self.rows.weights
        form = self.family.form
        work = np.empty((ROWS, len(y)))
        work[ETA] = start
        deviance = evaluate(form, start, y, weights, work)
        unit = self._tolerance_unit(deviance + scatter)
        status = solver.CONVERGED

        moved = np.empty(len(basis))
        n_runs = _MAX_SOLVER_RUNS if len(basis) else 0  # an offset alone leaves nothing to fit
        for _ in range(n_runs):
            before = work[ETA].copy()
            design = basis.copy()  # the solver may overwrite it
            _, status = solver.climb(form, design, y, weights, work, deviance, unit, moved)
            # The solver leaves `work` one step short. Take that step, so scans start from the top.
            work[ETA] = before + np.einsum("k,kn->n", moved, basis)
            deviance = evaluate(form, work[ETA], y, weights, work)
            new_unit = self._tolerance_unit(deviance + scatter)
            if new_unit > _RERUN_SHARE * unit:
                break
            unit = new_unit

        self.response.require_noise(deviance + scatter)
        stalled = status == solver.STALLED and deviance > _NEGLIGIBLE_DEVIANCE * unit
        if stalled or not np.isfinite(deviance):
            raise ValueError(
                f"the fit of {self.name!r} did not converge; the {self.family.link_name} link may "
                "push a mean to the edge of its range"
            )
        return _GlmFit(work, deviance, status)

    def _tolerance_unit(self, deviance: float) -> float:
        """A rough dispersion at some deviance, in which the solver measures its gains."""
        if self.estimates_scale:
            return deviance / self.df + _TINY
        return self.response.known_scale

    def least_squares_residuals(self, y: np.ndarray) -> np.ndarray:
        """What weighted least squares on the covariates leave of any response."""
        residuals = y - self.eta
        coefficients = _on_basis(self.rows, self.response.weighted(residuals))
        residuals -= np.einsum("k,kn->n", coefficients, self.rows.basis)
        return residuals

    # The fit to the observed data

    @property
    def params(self) -> np.ndarray:
        """The coefficients of the user's columns."""
        rows = self.rows
        coefficients = _on_basis(rows, self.response.weighted(self.eta - rows.offset))
        return rows.anchor + rows.to_params @ coefficients

    @property
    def loglike(self) -> float:
        """The log-likelihood, at the most likely scale."""
        return self.response.loglike(self.mean, self.deviance)

    @cached_property
    def root_information(self) -> np.ndarray:
        """The root of each row's information about its linear predictor, at a scale of 1."""
        if self.family.linear:
            return np.sqrt(self.rows.weights)
        information = self.rows.weights * self.slope**2 / self.family.variance(self.mean)
        return np.sqrt(np.maximum(information, _LEAST_INFORMATION_SHARE * information.max()))

    def standardised(self, columns: np.ndarray) -> np.ndarray:
        """Covariates in the form in which the errors are independent and of equal variance."""
        if self.family.linear and self.response.unweighted:
            return columns
        return columns * self.root_information

    @cached_property
    def residuals(self) -> np.ndarray:
        """Pearson's residuals, in the order and with the sign that go with `standardised`."""
        return self.pearson_residuals(self.rows.y)

    def pearson_residuals(self, y: np.ndarray) -> np.ndarray:
        """Pearson's residuals of any response from this fit, along the sorted rows."""
        raw = y - self.mean
        if self.family.linear:
            return raw * self.root_information
        root_precision = np.sqrt(self.rows.weights / self.family.variance(self.mean))
        return raw * np.copysign(root_precision, self.slope)

    def table_row(self, residual: int) -> int:
        """The position in the user's table of the row that has one of the `residuals`."""
        return int(self.rows.order[residual])

    def row_scores(self) -> np.ndarray:
        """Each sorted row's score for its linear predictor, at a scale of 1."""
        return self.root_information * self.residuals

    @property
    def dispersion(self) -> float:
        """The known scale, or else Pearson's estimate of it."""
        if not self.estimates_scale:
            return self.scale
        return self.residuals @ self.residuals / self.df

    @property
    def deviance_unit(self) -> float:
        """What a small drop in `deviance` is divided by, to give its LRT."""
        return self.dispersion

    def fisher_columns(self, columns: Columns) -> Columns:
        """Some break columns, made orthonormal to the covariates under this fit's information.

        Their products with `row_scores` are the breaks' efficient scores.
        """
        if self.family.linear:
            return columns  # the information is the weights
        information = self.root_information**2
        basis, _ = orthonormal(self.rows.basis, information)
        return columns.under(basis, information)

    # Other data sets, and breaks

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Simulate a data set from this fit."""
        return self.response.draw(self.mean, self.scale, rng)

    @property
    def drops_in_closed_form(self) -> bool:
        """Whether `deviance_drops` takes one pass over the rows, however many points there are."""
        return self.family.linear

    @property
    def points_are_cheap(self) -> bool:
        """Whether `deviance_drops` takes about as long for a thousand points as for a few."""
        return self.family.linear

    def deviance_drops(self, data: np.ndarray, columns: Columns) -> DevianceDrops:
        """Refit to a data set, without and with the columns of each point."""
        y, scatter = self.response.split(data)
        is_observed = data is self.rows.y
        if not self.family.linear:
            null = self._observed_glm if is_observed else self._fit_glm(y, self.eta, scatter)
            return self._glm_drops(null, y, scatter, columns)
        residuals = y - self.eta if is_observed else self.least_squares_residuals(y)
        return self._least_squares_drops(residuals, scatter, columns)

    def _least_squares_drops(
        self, residuals: np.ndarray, scatter: float, columns: Columns
    ) -> DevianceDrops:
        """The columns are orthonormal, so each takes the square of its coefficient away."""
        weighted = self.response.weighted(residuals)
        effects = columns.products(weighted)
        deviance = np.einsum("n,n", weighted, residuals) + scatter
        return DevianceDrops((effects**2).sum(axis=0), effects, deviance)

    @cached_property
    def _observed_glm(self) -> _GlmFit:
        """The solver's state at this fit. It is large, so only a fit that is scanned keeps it."""
        return self._fit_glm(self.rows.y, self.eta)

    def _glm_drops(
        self, null: _GlmFit, y: np.ndarray, scatter: float, columns: Columns
    ) -> DevianceDrops:
        rows = self.rows
        form = self.family.form
        unit = self._tolerance_unit(null.deviance + scatter)

        deviances = np.empty(columns.count)
        effects = np.empty((columns.width, columns.count))
        status = np.full(columns.count, solver.CONVERGED)
        unsolved = np.arange(columns.count)
        # For many rows the streaming solver is faster, but it leaves any hard point unsolved.
        if len(y) >= streaming.LEAST_ROWS and null.status == solver.CONVERGED:
            breaks = _solver_breaks(rows, columns, unsolved)
            arrays = (rows.basis, y, rows.weights, null.work[ETA])
            deviances, effects = streaming.scan(form, breaks, arrays, unit)
            unsolved = unsolved[np.isnan(deviances)]
        if len(unsolved):
            breaks = _solver_breaks(rows, columns, unsolved)
            deviances[unsolved], effects[:, unsolved], status[unsolved] = solver.scan(
                form, rows.basis, breaks, y, rows.weights, null.work, null.deviance, unit
            )

        if self.family.has_scale:
            n_separated = 0  # only counts and proportions can be separated
        elif null.status == solver.SEPARATED:
            n_separated = columns.count
        else:
            n_separated = int(np.count_nonzero(status == solver.SEPARATED))
        return DevianceDrops(
            values=np.maximum(null.deviance - deviances, 0),
            effects=effects,
            deviance=null.deviance + scatter,
            stalled=int(np.count_nonzero(status == solver.STALLED)),
            separated=n_separated,
        )

    def scan(self, data: np.ndarray, columns: Columns) -> Scan:
        """The likelihood ratio of each point's columns, as a field."""
        drops = self.deviance_drops(data, columns)
        lrt = self._likelihood_ratios(drops.values, drops.deviance)
        return Scan(field_of(lrt, drops.effects), drops.stalled, drops.separated)

    def _likelihood_ratios(self, drops: np.ndarray, deviance: float) -> np.ndarray:
        """The LRTs of some drops from the null's `deviance`."""
        if not self.estimates_scale:
            return drops / self.scale
        if drops.max() >= (1 - _EXACT_FIT_SHARE) * deviance:
            raise ValueError(
                f"a break on the grid fits {self.name!r} exactly: the data are noise-free, so the "
                "statistic is infinite and there is nothing to test"
            )
        if self.family.form.family == GAUSSIAN:
            return -self.rows.nobs * np.log1p(-drops / deviance)
        deviances = np.append(deviance - drops, deviance)  # the null's comes last
        scales, loglikes = self.family.profile(deviances, self.response.distinct_weights)
        is_tiny = drops < _TINY_DROP_SHARE * deviance
        return np.where(is_tiny, drops / scales[-1], 2 * (loglikes[:-1] - loglikes[-1]))


def fit_regression(family: Family, rows: Rows, scale: float | None, name: str) -> Regression:
    """Fit the response `name` with independent errors. `scale` is a known dispersion, or None."""
    response = Response(family, rows, scale, name)
    start = rows.offset if family.linear else _valid_start(response)
    fit = Regression(response, rows, start)
    if fit.separated and fit.deviance < _COMPLETE_SEPARATION_DEVIANCE:
        raise ValueError(
            f"there is complete separation: the covariates alone predict {name!r} perfectly"
        )
    return fit


def _valid_start(response: Response) -> np.ndarray:
    """A linear predictor that the covariates can give, and whose means the family allows."""
    rows = response.rows
    family = response.family
    average = np.average(rows.y, weights=rows.weights)
    work = np.empty((ROWS, len(rows.y)))
    for shrinkage in _START_SHRINKAGES:
        guess = family.link(rows.y + shrinkage * (average - rows.y))
        if not np.isfinite(guess).all():
            continue
        coefficients = _on_basis(rows, response.weighted(guess - rows.offset))
        eta = rows.offset + coefficients @ rows.basis
        if np.isfinite(evaluate(family.form, eta, rows.y, rows.weights, work)):
            return eta
    raise ValueError(
        f"the {family.link_name} link gives no valid mean for {response.name!r} with these "
        "covariates; add an intercept, or use another link"
    )


def _on_basis(rows: Rows, weighted: np.ndarray) -> np.ndarray:
    """The least-squares coefficients on the rows' basis of some values, given times the weights."""
    return np.einsum("kn,n->k", rows.basis, weighted)


def _solver_breaks(rows: Rows, columns: Columns, points: np.ndarray) -> solver.Breaks:
    """The breaks of some points, as the compiled loops take them."""
    hinges = columns.hinges
    multipliers = columns.multipliers
    return solver.Breaks(
        x=rows.x,
        first=hinges.first[points],
        theta=hinges.theta[points],
        alpha=hinges.alpha[points],
        multipliers=np.ones((1, len(rows.x))) if multipliers is None else multipliers,
    )
