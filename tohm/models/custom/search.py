"""The search of a user's own log-likelihood."""

from typing import Any

import numpy as np
import pandas as pd

from tohm.geometry.grid import Grid
from tohm.inference.protocol import USE_MC, Scan
from tohm.models.custom.limit import LikelihoodLimit
from tohm.models.custom.nullfit import NullFit
from tohm.models.custom.problem import CustomProblem
from tohm.models.custom.tilts import LikelihoodTilts
from tohm.models.search import ModelSearch, points_of
from tohm.numerics.newton import covariance
from tohm.results.records import Description, Estimates, Findings, Fitted
from tohm.runtime.runner import Cost


class LikelihoodSearch(ModelSearch):
    """Data sets are whatever the user's functions take."""

    cost = Cost(exclusive=True)
    advice = USE_MC

    def __init__(self, problem: CustomProblem, grid: Grid) -> None:
        self.problem, self.grid, self.data = problem, grid, problem.data
        null = self.null = NullFit(problem, points_of(grid))
        self.law, self.alternative, self.discrete = null.law, null.alternative, (*problem.discrete,)

    def scan(self, data: Any) -> Scan:
        return self.null.field(data, self.null.thetas)

    def draw(self, rng: np.random.Generator) -> Any:
        return self.null.draw(rng)

    def tilts(self, c: float) -> LikelihoodTilts:
        return LikelihoodTilts(self.null, c)

    def limit(self) -> LikelihoodLimit:
        return LikelihoodLimit(self.null)

    def fit_at(self, point: int) -> Findings:
        problem, null, f = self.problem, self.null, self.null.likelihood
        best, llnull = null.fit(self.data, null.thetas)
        x, llf = best.x[point], max(float(best.value[point]), llnull)
        cov = covariance(best.hessian[point], (x > f.low) & (x < f.high))
        params, tested = pd.Series(x, f.names), tuple(problem.null)
        estimates = Estimates(params, cov, tested, llf, llnull, null.nobs)
        words = Description(
            ", ".join(f"{name} = {value:g}" for name, value in problem.null.items()),
            f"not so, for some {', '.join(self.grid.names)} on the grid",
            "signed root" if self.law.symmetric else "LRT",
        )
        return Findings(words, estimates, Fitted(), list(null.doubts(best, llnull, point)))
