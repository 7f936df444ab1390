"""A robust score field, with null replicates from random multipliers."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from tohm.exceptions import ApproximationWarning
from tohm.geometry.grid import Grid
from tohm.inference.laws import Gaussian
from tohm.inference.protocol import Note, Scan, Tilts
from tohm.models.breakpoint.columns import blocks
from tohm.models.breakpoint.search import BreakSearch
from tohm.models.score import departure
from tohm.results.protocol import Estimates, Fitted

if TYPE_CHECKING:
    from tohm.models.breakpoint.model import BreakpointGLM

_FEW_CLUSTERS = 20


class RobustSearch(BreakSearch):
    """The score over its sandwich standard error, at the null fit.

    A data set is a multiplier for each cluster's score: 1 for the observed data, and a random
    sign for a replicate, which leaves the standard error as it is. Without clusters each row is
    its own.
    """

    def __init__(self, model: "BreakpointGLM", grid: Grid) -> None:
        super().__init__(model, grid)
        rows, null = model.rows, self.null
        self.groups = np.arange(len(rows.y)) if rows.groups is None else rows.groups
        self.law, self.data = Gaussian(), np.ones(self.groups.max() + 1)
        if len(self.data) < 3:
            raise ValueError(f"too few clusters: groups has {len(self.data)}, and 3 are the least")
        residual = (rows.y - null.mean) / null.family.variance(null.mean)
        self.contributions = rows.weights * null.slope * residual
        moments = []
        for block in blocks(self.fisher.columns):
            for z in block * self.contributions:
                squares = np.bincount(self.groups, z) ** 2
                moments.append((squares.sum(), (squares**2).sum(), z @ z))
        variance, fourth, unclustered = np.array(moments).T
        usable = variance > 1e-16 * unclustered
        self.usable, self.error = usable, np.sqrt(variance[usable])
        self.departure = departure(np.zeros(1), 2 * fourth[usable] / variance[usable] ** 2)
        self._keep(usable)
        self.heavy = len(rows.y) * self.grid.size > 2e6
        self.quick, self.excess = not self.heavy, 0.0

    def scan(self, data: np.ndarray) -> Scan:
        scores = self.fisher.scores(self.contributions * data[self.groups])
        return Scan(scores[self.usable] / self.error)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return 2.0 * rng.integers(2, size=len(self.data)) - 1

    def tilts(self, c: float) -> Tilts:
        raise ValueError(
            "importance sampling needs a likelihood, which a robust cov_type does not assume; "
            "use method='ec' or 'mc'"
        )

    def score_field(self) -> "GaussianMultipliers":
        return GaussianMultipliers(self)

    def fit_at(self, point: int) -> tuple[Estimates, Fitted, list[Note]]:
        estimates, fitted, notes = super().fit_at(point)
        if len(self.data) < _FEW_CLUSTERS:
            text = (
                f"The robust score rests on only {len(self.data)} independent units; with fewer "
                f"than {_FEW_CLUSTERS} its p-value is rough, and it cannot exceed the square root "
                "of their number."
            )
            notes.append(Note(text, ApproximationWarning))
        return dataclasses.replace(estimates, likelihood_field=False), fitted, notes


class GaussianMultipliers:
    """The robust field with standard normal multipliers."""

    def __init__(self, search: RobustSearch) -> None:
        self.search, self.departure = search, search.departure

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.search.scan(rng.standard_normal(len(self.search.data))).values
