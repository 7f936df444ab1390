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
from tohm.models.custom.lattices import imitations
from tohm.models.custom.likelihood import Likelihood
from tohm.models.custom.modes import HIGHER_MODE, highest_modes
from tohm.models.custom.problem import CustomProblem, Theta
from tohm.models.custom.solver import Solver, simplex
from tohm.models.custom.starts import FarStarts
from tohm.models.custom.survey import Mode, NullModes, Survey
from tohm.numerics.newton import Maxima

#: Under the null, the log-likelihoods at two grid points may differ by this much rounding.
_ROUNDING_SHARE = 1e-10
_ROUNDING = 1e-7
#: How many of the starts that imitate the alternative's effect are climbed, in each data set.
_IMITATIONS_CLIMBED = 2


class Fits(NamedTuple):
    """The fits to one data set: the `alternative` at each point, and the `null`."""

    alternative: Maxima
    null: Mode

    @property
    def llnull(self) -> float:
        """The null's log-likelihood."""
        return self.null.value


class NullFit:
    """The null fitted to the observed data, from which every later fit starts.

    Attributes
    ----------
    thetas : list of dict
        The points of the grid.
    null_theta : dict
        The point at which the null is evaluated. Any at which `loglike` is finite will do.
    first_mode : Mode
        The fit from the user's start.
    modes : NullModes
        What the survey found. Its highest mode is the fitted null.
    observed : Fits
        The fits to the observed data, on the whole grid.
    """

    def __init__(self, problem: CustomProblem, thetas: list[Theta]) -> None:
        self.problem = problem
        self.thetas = thetas
        self.data = problem.data
        likelihood = Likelihood(problem)
        self.likelihood = likelihood
        self.hypothesis = Hypothesis(likelihood)
        self.hypothesis.require_likelihood_ratio()

        with np.errstate(all="ignore"):
            self.null_theta = self._first_finite_theta()
            # The user's start may be far off, and the steps are best calibrated near the fit.
            rough = likelihood.under_null
            if likelihood.nuisance.any():
                rough = simplex(
                    likelihood, rough, self.null_theta, self.data, free=likelihood.nuisance
                ).x
            self.nobs = self._count_observations(rough)
            self._calibrate(rough)
            self.first_mode = self._fit_null(self.data, start=rough)
            self._require_no_effect_of_theta(self.first_mode)

            self.modes = NullModes(self.first_mode, lower=[], rugged=[])
            self._survey([self.first_mode])
            self.observed = self.fit(self.data, thetas)
            if self.observed.llnull > self.modes.highest.value + HIGHER_MODE:
                self._follow_alternative()
        if not self.modes.lower:
            # With one mode in the data, replicates are spared the search for others.
            self.modes = self.modes._replace(rugged=[])

    @property
    def params(self) -> np.ndarray:
        """The fitted null: all the parameters, with the tested ones at their null values."""
        return self.modes.highest.x

    @property
    def left_first_mode(self) -> bool:
        """Whether the fitted null is a higher mode than the one at the user's start."""
        return self.modes.highest is not self.first_mode

    def _calibrate(self, x: np.ndarray) -> None:
        """Suit the solver's steps and the far starts to the neighbourhood of the null `x`."""
        likelihood = self.likelihood
        middle_theta = self.thetas[len(self.thetas) // 2]
        self.solver = Solver(likelihood, likelihood.alternative_start(x), middle_theta, self.data)
        self.far_starts = FarStarts(self.solver, self.nobs)

    def _survey(self, known: list[Mode]) -> None:
        """Search the observed data for more modes, and make the highest the fitted null."""
        if self.likelihood.nuisance.any():
            self.modes = self._survey_of(self.data).run(known)
        if self.left_first_mode:
            self._calibrate(self.params)

    def _follow_alternative(self) -> None:
        """Make the higher mode that the alternative led to the one that replicates come from."""
        before = self.modes
        # This climb refuses a spike, which can raise the null's likelihood but describes no data.
        higher = self._highest_from(self.observed.null.x[None], self.data, before.highest)
        if higher is not before.highest:
            self._survey([higher, before.highest, *before.lower])
            self.observed = self.fit(self.data, self.thetas)

    def _survey_of(self, data: object) -> Survey:
        return Survey(
            solver=self.solver.forgiving(),
            far_starts=self.far_starts,
            null_theta=self.null_theta,
            thetas=self.thetas,
            data=data,
            nobs=self.nobs,
        )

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

    def _require_no_effect_of_theta(self, null: Mode) -> None:
        elsewhere = self.likelihood(null.x, self.thetas[-1], self.data)
        same = np.isclose(elsewhere, null.value, rtol=_ROUNDING_SHARE, atol=_ROUNDING)
        if np.isfinite(elsewhere) and not same:
            raise ValueError(
                f"loglike depends on theta even under the null {dict(self.problem.null)}; theta "
                "must have no effect there"
            )

    def _fit_null(self, data: object, start: np.ndarray) -> Mode:
        likelihood = self.likelihood
        if not likelihood.nuisance.any():
            return Mode(start, likelihood(start, self.null_theta, data))
        best = highest_modes(
            self.solver, self.far_starts, start, [self.null_theta], data, free=likelihood.nuisance
        )
        if best.stalled[0]:
            raise ValueError("the fit of the null did not converge; check start and bounds")
        return Mode(best.x[0], float(best.value[0]))

    def fit(self, data: object, thetas: Sequence[Theta]) -> Fits:
        """Refit the null to a data set, and fit the alternative at some points.

        A replicate is drawn from the highest mode, so that is where its own null is looked for
        first. It also gets the data's lower modes, and whatever its alternative suggests.
        """
        null = self._fit_null(data, start=self.params)
        null = self._highest_from(np.array([mode.x for mode in self.modes.lower]), data, null)
        alternative = self._fit_alternative(data, thetas, null)
        if not self.likelihood.nuisance.any():
            return Fits(alternative, null)

        peak = int(alternative.value.argmax())
        imitating = self._highest_from(self._imitations(data, null, thetas[peak]), data, null)
        if imitating is not null:
            null = imitating
            refitted = self._fit_alternative(data, thetas, null)
            higher = np.flatnonzero(refitted.value > alternative.value)
            alternative.overwrite(higher, refitted, higher)
        return Fits(alternative, self._null_beside(alternative, data, null))

    def _fit_alternative(self, data: object, thetas: Sequence[Theta], null: Mode) -> Maxima:
        likelihood = self.likelihood
        # If the null has taken over an effect on the grid, the alternative may take it back, and
        # leave the nuisance parameters to describe what the user's start meant them to.
        second_start = None
        if self.left_first_mode:
            second_start = likelihood.alternative_start(self.first_mode.x)
        return highest_modes(
            self.solver,
            self.far_starts,
            likelihood.alternative_start(null.x),
            thetas,
            data,
            free=likelihood.every,
            second_start=second_start,
        )

    def _highest_from(self, starts: np.ndarray, data: object, null: Mode) -> Mode:
        """The highest mode of the null that some starts lead to, or else the `null` so far."""
        if not len(starts):
            return null
        with np.errstate(all="ignore"):
            modes = self._survey_of(data).climb(starts)
        higher = [mode for mode in modes if mode.value > null.value + HIGHER_MODE]
        return max(higher, key=lambda mode: mode.value, default=null)

    def _imitations(self, data: object, null: Mode, peak: Theta) -> np.ndarray:
        """The most promising starts from which the null may describe the effect at the `peak`."""
        starts = imitations(self.likelihood, null.x, self.modes.rugged, peak)
        if not len(starts):
            return starts
        thetas = [self.null_theta] * len(starts)
        with np.errstate(all="ignore"):
            ends, values = self.solver.forgiving().step_once(
                starts, thetas, data, self.likelihood.nuisance
            )
        return ends[np.argsort(-values, kind="stable")[:_IMITATIONS_CLIMBED]]

    def _null_beside(self, alternative: Maxima, data: object, null: Mode) -> Mode:
        """The `null` so far, unless the alternative led the nuisances to a higher mode of it."""
        likelihood = self.likelihood
        start = likelihood.to_null(alternative.x[alternative.value.argmax()])
        again = self.solver.climb(
            start, [self.null_theta], data, free=likelihood.nuisance, use_simplex=False
        )
        if again.value[0] > null.value + HIGHER_MODE:
            return Mode(again.x[0], float(again.value[0]))
        return null

    def field(self, data: object, thetas: Sequence[Theta]) -> Scan:
        """The statistic of a data set at some points. It is NaN where a fit gave nothing."""
        return self.field_of(self.fit(data, thetas))

    def field_of(self, fits: Fits) -> Scan:
        """The statistic that some fits give."""
        alternative = fits.alternative
        llnull = fits.llnull
        fitted = np.isfinite(alternative.value) & np.isfinite(llnull)
        values = np.full(len(fitted), np.nan)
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
