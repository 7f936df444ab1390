"""The search of a user's own statistic, which needs no likelihood."""

from typing import Any, NoReturn

import numpy as np

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.inference.diagnostics import of_round_off
from tohm.inference.laws import checked_law
from tohm.inference.protocol import USE_MC, Scan
from tohm.models.custom.problem import CustomProblem
from tohm.models.search import ModelSearch, points_of, sides_of
from tohm.results.records import Description, Findings, Fitted
from tohm.runtime.runner import Cost


class StatisticSearch(ModelSearch):
    """A subclass of TOHMModel that overrides `local_statistic`, on a grid."""

    cost = Cost(exclusive=True)
    advice = USE_MC

    def __init__(self, problem: CustomProblem, grid: Grid) -> None:
        self.problem, self.grid, self.data = problem, grid, problem.data
        self.thetas, self.discrete = points_of(grid), tuple(problem.discrete)
        self.law = checked_law(problem.law)
        self.alternative = sides_of(problem.alternative, self.law)
        if problem.alternative == "less":
            checked_law(self.law, "less")

    def scan(self, data: Any) -> Scan:
        found = [self.problem.local_statistic(theta, data) for theta in self.thetas]
        values = inputs.numeric(found, "local_statistic")
        doubts = of_round_off(values, self.grid, self.law) if data is self.data else ()
        return Scan(values, notes=tuple(doubts))

    def draw(self, rng: np.random.Generator) -> Any:
        return self.problem.simulate({**self.problem.start, **self.problem.null}, rng)

    def tilts(self, c: float) -> NoReturn:
        raise ValueError("importance sampling needs loglike, not local_statistic; use method='mc'")

    def limit(self) -> NoReturn:
        raise ValueError("simulate='gaussian' needs loglike, not local_statistic")

    def fit_at(self, point: int) -> Findings:
        axes = ", ".join(self.grid.names)
        null, effect = "the data are as simulated", f"there is an effect at some {axes} on the grid"
        return Findings(Description(null, effect, "statistic"), None, Fitted())
