"""The search of a user's own statistic, which needs no likelihood."""

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from tohm.geometry.grid import Grid
from tohm.inference.laws import checked_law
from tohm.inference.protocol import Note, Scan
from tohm.models.search import ModelSearch, points_of, sides_of
from tohm.results.protocol import Description, Fitted

if TYPE_CHECKING:
    from tohm.models.base import TOHMModel


class StatisticSearch(ModelSearch):
    """A subclass of TOHMModel that overrides `local_statistic`, on a grid."""

    def __init__(self, model: "TOHMModel", grid: Grid) -> None:
        self.model, self.grid, self.data = model, grid, model.data
        self.thetas, self.discrete = points_of(grid), tuple(model.discrete)
        self.law = checked_law(model.law)
        self.alternative = sides_of(model.alternative, self.law)
        if model.alternative == "less":
            checked_law(self.law, "less")

    def scan(self, data: Any) -> Scan:
        return Scan(np.array([self.model.local_statistic(t, data) for t in self.thetas], float))

    def draw(self, rng: np.random.Generator) -> Any:
        return self.model.simulate({**self.model.start, **self.model.null}, rng)

    def tilts(self, c: float) -> NoReturn:
        raise ValueError("importance sampling needs loglike, not local_statistic; use method='mc'")

    def score_field(self) -> NoReturn:
        raise ValueError("simulate='gaussian' needs loglike, not local_statistic")

    def describe(self, estimates: None) -> Description:
        name, axes = type(self.model).__name__, ", ".join(self.grid.names)
        null, effect = "the data are as simulated", f"there is an effect at some {axes} on the grid"
        return Description(name, self.model.endog_names, null, effect, "statistic")

    def fit_at(self, point: int) -> tuple[None, Fitted, list[Note]]:
        return None, Fitted(), []
