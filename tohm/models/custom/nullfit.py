"""A user's null model fitted to the data, and the likelihood ratio against it.

With l the log-likelihood, the statistic at the grid point theta is

    LRT(theta) = 2 (max of l over all parameters, at theta - max of l over the nuisance parameters),

or its signed root, as in Algeri and van Dyk, equation (10). The second maximum has the tested
parameters at their null values, where theta has no effect.
"""

from collections.abc import Sequence, Sized
from typing import NamedTuple

import numpy as np

from tohm.inference.protocol import Scan
from tohm.models.custom.hypothesis import Hypothesis
from tohm.models.custom.likelihood import Likelihood
from tohm.models.custom.modes import HIGHER_MODE, highest_modes
from tohm.models.custom.problem import CustomProblem, Theta
from tohm.models.custom.solver import Solver, simplex
from tohm.models.custom.starts import FarStarts
from tohm.numerics.newton import Maxima

#: Under the null, the log-likelihoods at two grid points may differ by this much rounding.
_ROUNDING_SHARE = 1e-10
_ROUNDING = 1e-7


class Fits(NamedTuple):
    """The fits to one data set: the `alternative` at each point, and the null's log-likelihood."""

    alternative: Maxima
    llnull: float


class _NullMaximum(NamedTuple):
    x: np.ndarray
    value: float


class NullFit:
    """The null fitted to the observed data, from which every later fit starts.

    Attributes
    ----------
    thetas : list of dict
        The points of the grid.
    null_theta : dict
        The point at which the null is evaluated. Any at which `loglike` is finite will do.
    params : ndarray
        The fitted null: all the parameters, with the tested ones at their null values.
    """

    def __init__(self, problem: CustomProblem, thetas: list[Theta]) -> None:
        self.problem = problem
        self.thetas = thetas
        self.data = problem.data
        likelihood = Likelihood(problem)
        self.likelihood = likelihood
        self.hypothesis = Hypothesis(likelihood)

        with np.errstate(all="ignore"):
            self.null_theta = self._first_finite_theta()
            # The user's start may be far off, and the steps are best calibrated near the fit.
            rough = likelihood.under_null
            if likelihood.nuisance.any():
                rough = simplex(
                    likelihood, rough, self.null_theta, self.data, free=likelihood.nuisance
                ).x
            middle_theta = thetas[len(thetas) // 2]
            self.solver = Solver(
                likelihood, likelihood.alternative_start(rough), middle_theta, self.data
            )
            self.nobs = self._count_observations(rough)
            self.far_starts = FarStarts(self.solver, self.nobs)
            self.params, llnull = self._fit_null(self.data, start=rough)
            self._require_no_effect_of_theta(llnull)

    def _first_finite_theta(self) -> Theta:
        likelihood = self.likelihood
        for theta in self.thetas:
            if np.isfinite(likelihood(likelihood.under_null, theta, self.data)):
                return theta
        raise ValueError(
            f"loglike is NaN or infinite at {likelihood.named(likelihood.under_null)}; check the "
            "starting values, and the data for NaN or values outside the support"
        )

    def _count_observations(self, x: np.ndarray) -> int:
        """The number of terms of `loglike`; or, if it returns their total, the data's length."""
        terms = self.likelihood.terms(x, self.null_theta, self.data)
        if terms.ndim == 0 and isinstance(self.data, Sized):
            return len(self.data)
        return terms.size

    def _require_no_effect_of_theta(self, llnull: float) -> None:
        elsewhere = self.likelihood(self.params, self.thetas[-1], self.data)
        same = np.isclose(elsewhere, llnull, rtol=_ROUNDING_SHARE, atol=_ROUNDING)
        if np.isfinite(elsewhere) and not same:
            raise ValueError(
                f"loglike depends on theta even under the null {dict(self.problem.null)}; theta "
                "must have no effect there"
            )

    def _fit_null(self, data: object, start: np.ndarray) -> _NullMaximum:
        likelihood = self.likelihood
        if not likelihood.nuisance.any():
            return _NullMaximum(start, likelihood(start, self.null_theta, data))
        best = highest_modes(
            self.solver, self.far_starts, start, [self.null_theta], data, free=likelihood.nuisance
        )
        if best.stalled[0]:
            raise ValueError("the fit of the null did not converge; check start and bounds")
        return _NullMaximum(best.x[0], float(best.value[0]))

    def fit(self, data: object, thetas: Sequence[Theta]) -> Fits:
        """Refit the null to a data set, and fit the alternative at some points."""
        likelihood = self.likelihood
        null = self._fit_null(data, start=self.params)
        start = likelihood.alternative_start(null.x)
        alternative = highest_modes(
            self.solver, self.far_starts, start, thetas, data, free=likelihood.every
        )
        llnull = null.value
        if likelihood.nuisance.any():
            # The alternative may have led the nuisance parameters to a higher mode of the null.
            start = likelihood.to_null(alternative.x[alternative.value.argmax()])
            again = self.solver.climb(
                start, [self.null_theta], data, free=likelihood.nuisance, use_simplex=False
            )
            if again.value[0] > llnull + HIGHER_MODE:
                llnull = float(again.value[0])
        return Fits(alternative, llnull)

    def field(self, data: object, thetas: Sequence[Theta]) -> Scan:
        """The statistic of a data set at some points. It is NaN where a fit gave nothing."""
        self.hypothesis.require_likelihood_ratio()
        alternative, llnull = self.fit(data, thetas)
        fitted = np.isfinite(alternative.value) & np.isfinite(llnull)
        values = np.full(len(thetas), np.nan)
        values[fitted] = 2 * np.maximum(alternative.value[fitted] - llnull, 0)
        if self.hypothesis.signed:
            k = self.likelihood.tested.argmax()
            effect = alternative.x[:, k] - self.likelihood.under_null[k]
            values = np.sign(effect) * np.sqrt(values)
        return Scan(values, stalled=int((alternative.stalled & fitted).sum()))

    def draw(self, rng: np.random.Generator) -> object:
        """Simulate a data set from the fitted null."""
        return self.problem.simulate(self.likelihood.named(self.params), rng)

    def draw_alternative(self, x: np.ndarray, theta: Theta, rng: np.random.Generator) -> object:
        """Simulate a data set with the parameters `x`, and the effect at `theta`."""
        return self.problem.simulate_alternative(self.likelihood.named(x), theta, rng)
