"""A user's null model fitted to the data, and the likelihood ratio against it."""

from collections.abc import Iterator, Sized
from typing import Any

import numpy as np

from tohm.exceptions import OptimizerWarning
from tohm.inference.laws import ChiBarSquare, ChiSquare, F, Gaussian, Law, checked_law
from tohm.inference.protocol import Note, Scan, signs_of
from tohm.models.custom.problem import CustomProblem
from tohm.models.custom.solver import Likelihood
from tohm.models.custom.starts import Modes
from tohm.models.search import sides_of
from tohm.numerics.newton import Maxima


class NullFit:
    """The fitted null, and the statistic at any points. `thetas` are those of the grid."""

    def __init__(self, problem: CustomProblem, thetas: list[dict[str, float]]) -> None:
        self.problem, self.thetas, self.data = problem, thetas, problem.data
        f = self.likelihood = Likelihood(problem)
        self.law = self._law()
        self.alternative = sides_of(problem.alternative, self.law)
        one_sided = problem.alternative != "two-sided" and not self.law.symmetric
        if one_sided and self.effect_signs("alternative") != signs_of(problem.alternative):
            raise ValueError(
                f"alternative={problem.alternative!r} needs the signed root: set law = Gaussian(), "
                "or bound the tested parameter at its null value"
            )
        with np.errstate(all="ignore"):
            usable = (t for t in self.thetas if np.isfinite(f(f.under_null, t, self.data)))
            if (anchor := next(usable, None)) is None:
                raise ValueError(
                    f"loglike is NaN or infinite at {f.named(f.under_null)}; check the starting "
                    "values, and the data for NaN or values outside the support"
                )
            self.anchor, self.null = anchor, f.under_null
            if not f.tested.all():
                self.null = f.simplex(self.null, anchor, self.data, ~f.tested)[0]
            f.calibrate(np.where(f.tested, f.start, self.null), thetas[len(thetas) // 2], self.data)
            terms = f.terms(self.null, anchor, self.data)
            self.nobs = (
                terms.size if terms.ndim or not isinstance(self.data, Sized) else len(self.data)
            )
            self.modes = Modes(f, self.nobs)
            self.null, self.llnull = self._fit_null(self.data)
            other = f(self.null, self.thetas[-1], self.data)
        if np.isfinite(other) and not np.isclose(other, self.llnull, rtol=1e-10, atol=1e-7):
            raise ValueError(
                f"loglike depends on theta even under the null {dict(problem.null)}; theta must "
                "have no effect there"
            )

    def _law(self) -> Law:
        f = self.likelihood
        if self.problem.law is not None:
            return checked_law(self.problem.law)
        on_bound = ((f.under_null == f.low) | (f.under_null == f.high))[f.tested]
        if not on_bound.any():
            if len(on_bound) == 1 and self.problem.alternative != "two-sided":
                return Gaussian()
            return ChiSquare(len(on_bound))
        if len(on_bound) > 1:
            raise ValueError(
                "several parameters are tested, some on a bound, so the law depends on the "
                "problem; set law = ChiBarSquare(weights, dfs)"
            )
        return ChiBarSquare()

    def _fit_null(self, data: Any) -> tuple[np.ndarray, float]:
        f = self.likelihood
        if f.tested.all():
            return self.null, f(self.null, self.anchor, data)
        best = self.modes.climb(self.null, [self.anchor], data, ~f.tested)
        if best.stalled[0]:
            raise ValueError("the fit of the null did not converge; check start and bounds")
        return best.x[0], float(best.value[0])

    def fit(self, data: Any, thetas: list[dict[str, float]]) -> tuple[Maxima, float]:
        """The best fit at each point, and the log-likelihood of the null."""
        f = self.likelihood
        null, llnull = self._fit_null(data)
        best = self.modes.climb(np.where(f.tested, f.start, null), thetas, data, f.tested | True)
        if not f.tested.all():  # the alternative may have led to a higher mode of the null
            start = np.where(f.tested, f.under_null, best.x[best.value.argmax()])
            other = f.climb(start, [self.anchor], data, ~f.tested, persist=False).value[0]
            llnull = float(other) if other > llnull + 1e-3 else llnull
        return best, llnull

    def doubts(self, best: Maxima, llnull: float, point: int) -> Iterator[Note]:
        """Climb from every far start at some points, and report what the search had missed."""
        f, count = self.likelihood, len(self.thetas)
        far = self.modes.far(np.where(f.tested, f.start, self.null), f.tested | True)
        points = sorted({point, count // 4, count // 2, 3 * count // 4})
        thetas = [self.thetas[j] for j in points for _ in far]
        found = f.climb(np.tile(far, (len(points), 1)), thetas, self.data, f.tested | True, False)
        top, reached = int(found.value.argmax()), max(best.value[point], llnull)
        if found.value[top] > reached + 0.05:
            start = {name: float(f"{value:.4g}") for name, value in f.named(found.x[top]).items()}
            text = (
                f"The likelihood has a higher mode than the search found: the LRT is at least "
                f"{2 * (found.value[top] - llnull):.4g}, not {2 * (reached - llnull):.4g}. Add "
                f"{start} to starts, or bound the parameters if that fit is degenerate."
            )
            yield Note(text, OptimizerWarning)
        elif reached < llnull + 1e-9 and not isinstance(self.law, ChiBarSquare):
            text = (
                "No fit left the null, at any grid point, so it may be a stationary point that "
                "traps the search. Give starts far from it."
            )
            yield Note(text, OptimizerWarning)

    def field(self, data: Any, thetas: list[dict[str, float]]) -> Scan:
        """The statistic at some points."""
        f = self.likelihood
        signed = isinstance(self.law, Gaussian) and f.tested.sum() == 1
        if not signed and (self.law.symmetric or isinstance(self.law, F)):
            raise ValueError(
                f"this likelihood ratio is not a {self.law} field; define local_statistic"
            )
        best, llnull = self.fit(data, thetas)
        found = np.isfinite(best.value) & np.isfinite(llnull)
        values = np.where(found, 2 * np.maximum(np.where(found, best.value, 0) - llnull, 0), np.nan)
        if signed:
            values = np.sign(best.x - f.under_null)[:, f.tested][:, 0] * np.sqrt(values)
        return Scan(values, stalled=int((best.stalled & found).sum()))

    def draw(self, rng: np.random.Generator) -> Any:
        """Simulate a data set."""
        return self.problem.simulate(self.likelihood.named(self.null), rng)

    def effect_signs(self, what: str) -> tuple[int, ...]:
        """The directions in which the one tested parameter can leave the null."""
        f = self.likelihood
        if f.tested.sum() != 1:
            raise ValueError(f"{what} needs a model with one tested parameter; use method='mc'")
        if self.law.symmetric:
            return signs_of(self.alternative)
        room = ((1, f.high > f.under_null), (-1, f.low < f.under_null))
        return tuple(sign for sign, free in room if free[f.tested][0])
