"""The search of a user's own log-likelihood."""

import numpy as np
import pandas as pd

from tohm.geometry.grid import Grid
from tohm.inference.limit import StoredLimit
from tohm.inference.protocol import USE_MC, Scan
from tohm.models.custom.checks import null_mode_notes, optimizer_notes
from tohm.models.custom.limit import likelihood_limit
from tohm.models.custom.nullfit import Fits, NullFit
from tohm.models.custom.problem import CustomProblem
from tohm.models.custom.tilts import LikelihoodTilts
from tohm.models.search import ModelSearch, points_of
from tohm.numerics.newton import covariance
from tohm.results.records import Description, Estimates, Findings, Fitted
from tohm.runtime.runner import Cost


class LikelihoodSearch(ModelSearch):
    """A subclass of TOHMModel that defines `loglike`, on a grid.

    A data set is whatever the user's functions take.
    """

    cost = Cost(exclusive=True)
    from_user = True
    advice = USE_MC

    def __init__(self, problem: CustomProblem, grid: Grid) -> None:
        self.problem = problem
        self.grid = grid
        self.data = problem.data
        self.null = NullFit(problem, points_of(grid))
        self.law = self.null.hypothesis.law
        self.alternative = self.null.hypothesis.alternative
        self.discrete = tuple(problem.discrete)

    def scan(self, data: object) -> Scan:
        if data is self.data:
            return self.null.field_of(self.null.observed)
        return self.null.field(data, self.null.thetas)

    def draw(self, rng: np.random.Generator) -> object:
        return self.null.draw(rng)

    def tilts(self, c: float) -> LikelihoodTilts:
        return LikelihoodTilts(self.null, c)

    def limit(self) -> StoredLimit:
        return likelihood_limit(self.null)

    def fit_at(self, point: int) -> Findings:
        fits = self.null.observed
        return Findings(
            description=self._description(),
            estimates=self._estimates(fits, point),
            fitted=Fitted(),
            notes=[*null_mode_notes(self.null), *optimizer_notes(self.null, fits, point)],
        )

    def _description(self) -> Description:
        return Description(
            null=", ".join(f"{name} = {value:g}" for name, value in self.problem.null.items()),
            alternative=f"not so, for some {', '.join(self.grid.names)} on the grid",
            statistic="signed root" if self.law.symmetric else "LRT",
        )

    def _estimates(self, fits: Fits, point: int) -> Estimates:
        likelihood = self.null.likelihood
        x = fits.alternative.x[point]
        inside_bounds = (x > likelihood.low) & (x < likelihood.high)
        return Estimates(
            params=pd.Series(x, likelihood.names),
            cov=covariance(fits.alternative.hessian[point], inside_bounds),
            effects=tuple(self.problem.null),
            llf=max(float(fits.alternative.value[point]), fits.llnull),
            llnull=fits.llnull,
            nobs=self.null.nobs,
            bounds=likelihood.finite_bounds,
        )
