"""The search of a user's own log-likelihood."""

from collections.abc import Sized
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tohm.geometry.grid import Grid
from tohm.inference.laws import ChiBarSquare, ChiSquare, F, Gaussian, Law, checked_law
from tohm.inference.protocol import Note, Scan, signs_of
from tohm.models.custom.likelihood import Likelihood
from tohm.models.custom.sampling import LikelihoodScore, LikelihoodTilts
from tohm.models.newton import Maxima, covariance
from tohm.models.search import ModelSearch, points_of, sides_of
from tohm.results.protocol import Description, Estimates, Fitted

if TYPE_CHECKING:
    from tohm.models.base import TOHMModel


class LikelihoodSearch(ModelSearch):
    """A subclass of TOHMModel on a grid."""

    def __init__(self, model: "TOHMModel", grid: Grid) -> None:
        self.model, self.grid, self.data = model, grid, model.data
        self.discrete = tuple(model.discrete)
        self.thetas = points_of(grid)
        f = self.likelihood = Likelihood(model)
        self.law = self._law()
        self.alternative = sides_of(model.alternative, self.law)
        one_sided = model.alternative != "two-sided" and not self.law.symmetric
        if one_sided and self.effect_signs("alternative") != signs_of(model.alternative):
            raise ValueError(
                f"alternative={model.alternative!r} needs the signed root: set law = Gaussian(), "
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
            f.calibrate(
                np.where(f.tested, f.start, self.null),
                self.thetas[len(self.thetas) // 2],
                self.data,
            )
            self.null, self.llnull = self._fit_null(self.data)
            other = f(self.null, self.thetas[-1], self.data)
        if np.isfinite(other) and not np.isclose(other, self.llnull, rtol=1e-10, atol=1e-7):
            raise ValueError(
                f"loglike depends on theta even under the null {dict(model.null)}; theta must "
                "have no effect there"
            )

    def _law(self) -> Law:
        f = self.likelihood
        if self.model.law is not None:
            return checked_law(self.model.law)
        on_bound = ((f.under_null == f.low) | (f.under_null == f.high))[f.tested]
        if not on_bound.any():
            if len(on_bound) == 1 and self.model.alternative != "two-sided":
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
        best = f.climb(self.null, [self.anchor], data, ~f.tested)
        if best.stalled[0]:
            raise ValueError("the fit of the null did not converge; check start and bounds")
        return best.x[0], float(best.value[0])

    def _fit(self, data: Any, thetas: list[dict[str, float]]) -> tuple[Maxima, float]:
        f = self.likelihood
        null, llnull = self._fit_null(data)
        return f.climb(
            np.where(f.tested, f.start, null), thetas, data, np.ones(len(null), bool)
        ), llnull

    def field(self, data: Any, thetas: list[dict[str, float]]) -> Scan:
        """The statistic at some points."""
        f = self.likelihood
        signed = isinstance(self.law, Gaussian) and f.tested.sum() == 1
        if not signed and (self.law.symmetric or isinstance(self.law, F)):
            raise ValueError(
                f"this likelihood ratio is not a {self.law} field; define local_statistic"
            )
        best, llnull = self._fit(data, thetas)
        found = np.isfinite(best.value) & np.isfinite(llnull)
        values = np.where(found, 2 * np.maximum(np.where(found, best.value, 0) - llnull, 0), np.nan)
        if signed:
            values = np.sign(best.x - f.under_null)[:, f.tested][:, 0] * np.sqrt(values)
        return Scan(values, stalled=int((best.stalled & found).sum()))

    def scan(self, data: Any) -> Scan:
        return self.field(data, self.thetas)

    def draw(self, rng: np.random.Generator) -> Any:
        return self.model.simulate(self.likelihood.named(self.null), rng)

    def effect_signs(self, what: str) -> tuple[int, ...]:
        """The directions in which the one tested parameter can leave the null."""
        f = self.likelihood
        if f.tested.sum() != 1:
            raise ValueError(f"{what} needs a model with one tested parameter; use method='mc'")
        if self.law.symmetric:
            return signs_of(self.alternative)
        room = ((1, f.high > f.under_null), (-1, f.low < f.under_null))
        return tuple(sign for sign, free in room if free[f.tested][0])

    def tilts(self, c: float) -> LikelihoodTilts:
        return LikelihoodTilts(self, c)

    def score_field(self) -> LikelihoodScore:
        return LikelihoodScore(self)

    def describe(self, estimates: Estimates) -> Description:
        null = ", ".join(f"{name} = {value:g}" for name, value in self.model.null.items())
        return Description(
            type(self.model).__name__,
            self.model.endog_names,
            null,
            f"not so, for some {', '.join(self.grid.names)} on the grid",
            "signed root" if self.law.symmetric else "LRT",
        )

    def fit_at(self, point: int) -> tuple[Estimates, Fitted, list[Note]]:
        f = self.likelihood
        best, llnull = self._fit(self.data, [self.thetas[point]])
        terms = f.terms(self.null, self.anchor, self.data)
        estimates = Estimates(
            pd.Series(best.x[0], f.names),
            covariance(best.hessian[0], (best.x[0] > f.low) & (best.x[0] < f.high)),
            tuple(self.model.null),
            max(float(best.value[0]), llnull),
            llnull,
            terms.size if terms.ndim or not isinstance(self.data, Sized) else len(self.data),
        )
        return estimates, Fitted(), []
