"""A robust score field, with null replicates from random multipliers."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from tohm.exceptions import ApproximationWarning
from tohm.geometry.grid import Grid
from tohm.inference.laws import Gaussian
from tohm.inference.protocol import Limit, Note, Scan, Tilts, signs_of
from tohm.models.breakpoint.columns import blocks, select
from tohm.models.breakpoint.estimates import BreakFit
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.search import BreakSearch
from tohm.models.limit import departure
from tohm.runtime.runner import Cost

_FEW_CLUSTERS = 20
_MAX_SKEWNESS = 0.12
_LEAST_SHRINKAGE = 0.85


class RobustSearch(BreakSearch):
    """The score over its sandwich standard error, at the null fit.

    A data set is a multiplier for each cluster's score: 1 for the observed data, and a random
    sign for a replicate, scaled up by what the fit took out of the residuals. Without clusters
    each row is its own, and its multiplier is the mean over its repeats.

    The score saturates when a break is large, and may then peak far from it. So the break is
    located by the deviance.
    """

    def __init__(self, problem: BreakProblem, grid: Grid) -> None:
        super().__init__(problem, grid)
        rows, null = problem.null.rows, self.null
        self.groups = np.arange(len(rows.y)) if rows.groups is None else rows.groups
        self.law, self.data = Gaussian(), np.ones(self.groups.max() + 1)
        self.copies = rows.repeats if rows.groups is None else self.data
        if len(self.data) < 3:
            raise ValueError(f"too few clusters: groups has {len(self.data)}, and 3 are the least")
        residual = (rows.y - null.mean) / null.family.variance(null.mean)
        self.contributions = rows.weights * null.slope * residual
        self.root = np.sqrt(self.fisher.weights)
        columns = (z for block in blocks(self.fisher.columns) for z in block)
        variance, fourth, unclustered, cubes = np.array([self._moments(z) for z in columns]).T
        usable = variance > 1e-16 * unclustered
        self.mask(usable)
        self.usable, self.error = usable, np.sqrt(variance[usable])
        pearson = self.contributions / self.root / np.sqrt(rows.repeats)
        second, third = (np.average(pearson**k, weights=rows.repeats) for k in (2, 3))
        self.skewness = np.abs(cubes * third).mean() / second**1.5
        self.departure = departure(np.zeros(1), 2 * fourth[usable] / variance[usable] ** 2)
        heavy = len(rows.y) * self.grid.size > 2e6
        self.cost, self.excess = Cost(heavy, quick=not heavy), 0.0

    def _moments(self, z: np.ndarray) -> tuple[float, ...]:
        terms, repeats = z * self.contributions, self.null.rows.repeats
        squares = np.bincount(self.groups, terms) ** 2 / self.copies
        cubes = ((z * self.root) ** 3 / np.sqrt(repeats)).sum()
        return squares.sum(), (squares**2 / self.copies).sum(), terms @ (terms / repeats), cubes

    @cached_property
    def shrinkage(self) -> float:
        """The share of the score's variance that is left in residuals, once the null is fitted."""
        columns = self.fisher.columns
        some = select(columns, np.flatnonzero(self.usable)[:: -(-self.grid.size // 5)])
        weighted = (z * self.fisher.weights for block in blocks(some) for z in block)
        sums = ([np.bincount(self.groups, row * z) for row in columns.basis] for z in weighted)
        lost = [(np.reshape(each, (-1, len(self.data))) ** 2 / self.copies).sum() for each in sums]
        return max(1 - float(np.mean(lost)), 0.05)

    def scan(self, data: np.ndarray) -> Scan:
        scores = self.fisher.scores(self.contributions * data[self.groups])
        return Scan(scores[self.usable] / self.error)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        if self.copies.max() == 1:
            signs = rng.choice([-1.0, 1.0], len(self.data))
        else:
            signs = 2 * rng.binomial(self.copies.astype(np.int64), 0.5) / self.copies - 1
        return signs / math.sqrt(self.shrinkage)

    @cached_property
    def _located(self) -> tuple[np.ndarray, float]:
        """The signed roots of the falls in deviance, and the robust scale of those falls."""
        roots = self.null.falls(self.null.rows.y, self.columns)[0].values
        best = np.max([sign * roots for sign in signs_of(self.alternative)], axis=0).argmax()
        fit = BreakFit(self.problem, select(self.columns, np.array([best])))
        return roots, math.sqrt(fit.spread_of_theta())

    def profile(self, grid: Grid | None = None) -> np.ndarray:
        roots, spread = self._located
        if grid is None:
            return self.grid.fill(roots / spread)
        other = BreakSearch(self.problem, grid)
        return other.grid.fill(self.null.falls(other.data, other.columns)[0].values / spread)

    def tilts(self, c: float) -> Tilts:
        raise ValueError(
            "importance sampling needs a likelihood, which a robust cov_type does not assume; "
            "use method='ec' or 'mc'"
        )

    def limit(self) -> "GaussianMultipliers":
        return GaussianMultipliers(self)

    def notes(self) -> Iterator[Note]:
        yield from super().notes()
        if (units := int(self.copies.sum())) < _FEW_CLUSTERS:
            yield Note(
                f"The robust score rests on only {units} independent units; with fewer "
                f"than {_FEW_CLUSTERS} its p-value is rough, and it cannot exceed the square root "
                "of their number.",
                ApproximationWarning,
            )
        if self.skewness > _MAX_SKEWNESS:
            yield Note(
                f"The robust score is skewed ({self.skewness:.2g}), as with rare events, and "
                "random signs cannot copy that: the p-value may be far too small. Use "
                "cov_type='nonrobust' with a family that fits, or trim the grid further.",
                ApproximationWarning,
            )
        if self.shrinkage < _LEAST_SHRINKAGE:
            yield Note(
                f"The covariates absorb {1 - self.shrinkage:.0%} of the residuals' variance, so "
                "the robust p-value is rough. With fixed effects, cluster on them.",
                ApproximationWarning,
            )


class GaussianMultipliers(Limit):
    """The robust field with standard normal multipliers."""

    def __init__(self, search: RobustSearch) -> None:
        self.search, self.departure, self.size = search, search.departure, len(search.data)

    def scores(self, noise: np.ndarray) -> np.ndarray:
        return self.search.scan(noise / np.sqrt(self.search.shrinkage * self.search.copies)).values

    def statistic(self, scores: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return scores
