"""The search of a user's own statistic, which needs no likelihood."""

from typing import NoReturn

import numpy as np

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.inference.diagnostics import of_round_off
from tohm.inference.laws import NoLaw, checked_law
from tohm.inference.protocol import USE_MC, Scan
from tohm.models.custom.problem import CustomProblem
from tohm.models.search import ModelSearch, points_of, sides_of
from tohm.results.records import Description, Findings, Fitted
from tohm.runtime.runner import Cost


class StatisticSearch(ModelSearch):
    """A subclass of TOHMModel that overrides `local_statistic`, on a grid. Nothing is fitted."""

    cost = Cost(exclusive=True)
    from_user = True
    advice = USE_MC

    def __init__(self, problem: CustomProblem, grid: Grid) -> None:
        self.problem = problem
        self.grid = grid
        self.data = problem.data
        self.thetas = points_of(grid)
        self.discrete = tuple(problem.discrete)
        self.law = NoLaw() if problem.law is None else checked_law(problem.law)
        self.alternative = sides_of(problem.alternative, self.law)
        # For a field with no sign, the default "two-sided" is read as "greater". "less" is refused.
        if problem.alternative == "less":
            checked_law(self.law, "less")

    def scan(self, data: object) -> Scan:
        returned = [self.problem.local_statistic(theta, data) for theta in self.thetas]
        values = inputs.numeric(returned, "local_statistic")
        # A replicate's notes would never be shown, and only a law says what is too large.
        if data is not self.data or not self.law.known:
            return Scan(values)
        return Scan(values, notes=tuple(of_round_off(values, self.grid, self.law)))

    def draw(self, rng: np.random.Generator) -> object:
        return self.problem.simulate({**self.problem.start, **self.problem.null}, rng)

    def tilts(self, c: float) -> NoReturn:
        raise ValueError("importance sampling needs loglike, not local_statistic; use method='mc'")

    def limit(self) -> NoReturn:
        raise ValueError("simulate='gaussian' needs loglike, not local_statistic")

    def fit_at(self, point: int) -> Findings:
        description = Description(
            null="the data are as simulated",
            alternative=f"there is an effect at some {', '.join(self.grid.names)} on the grid",
            statistic="statistic",
        )
        return Findings(description=description, estimates=None, fitted=Fitted())
