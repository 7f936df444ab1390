"""A robust score field, with null replicates from random multipliers."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from tohm.exceptions import ApproximationWarning
from tohm.geometry.grid import Grid
from tohm.inference.laws import Law, scaled
from tohm.inference.limit import Limit, non_normality
from tohm.inference.protocol import USE_MC, Note, Scan, Tilts, signs_of
from tohm.models.breakpoint.errors.limit import ColumnLimit
from tohm.models.breakpoint.errors.sandwich import pooled, spread_of_theta
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.search import BreakSearch
from tohm.models.breakpoint.solvers.columns import Columns, field_of, inverse_roots
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.runtime.runner import Cost

_FEW_CLUSTERS = 20
_MAX_SKEWNESS = 0.12
_LEAST_SHRINKAGE = 0.85


class ScoreSearch(BreakSearch):
    """The score over its sandwich standard error, at the null fit.

    The score saturates when a break is large, and may then peak far from it. So the break is
    located by the deviance.
    """

    excess = 0.0
    advice = USE_MC

    @cached_property
    def contributions(self) -> np.ndarray:
        """Each row's score for its linear predictor."""
        return self.null.root * self.null.residuals

    def _signed_falls(self, columns: Columns, unit: float) -> np.ndarray:
        found = self.null.deviance_drops(self.null.rows.y, columns)
        return field_of(found.values / unit, found.effects)

    @cached_property
    def best_fit(self) -> tuple[Regression, int]:
        """The fit with the break of least deviance, and its grid point."""
        field = self._signed_falls(self.columns, 1)
        point = int(np.max([sign * field for sign in signs_of(self.alternative)], axis=0).argmax())
        return self.null.extended(self.problem.own_design([self.break_at(point)])), point

    def profile(self, grid: Grid | None = None) -> np.ndarray:
        fit, point = self.best_fit
        unit = spread_of_theta(self.problem, fit, self.break_at(point))
        other = self if grid is None else BreakSearch(self.problem, grid)
        return other.grid.fill(self._signed_falls(other.columns, unit))

    def tilts(self, c: float) -> Tilts:
        raise ValueError(
            "importance sampling of data needs a likelihood, which a robust cov_type does not "
            "assume; add simulate='gaussian', or use method='ec' or 'mc'"
        )

    def notes(self) -> Iterator[Note]:
        yield from super().notes()
        repeats = self.null.rows.repeats
        pearson = self.null.residuals / np.sqrt(repeats)
        second, third = (np.average(pearson**k, weights=repeats) for k in (2, 3))
        shares = (block * self.null.root for block in self.fisher.some(20).blocks())
        cubes = np.concatenate([(each * each * each) @ repeats**-0.5 for each in shares])
        if (skewness := np.abs(cubes * third).mean() / second**1.5) > _MAX_SKEWNESS:
            text = (
                f"The robust score is skewed ({skewness:.2g}), as with rare events, and random "
                "signs cannot copy that: the p-value may be far too small. Use "
                "cov_type='nonrobust' with a family that fits, or trim the grid further."
            )
            yield Note(text, ApproximationWarning)


class RobustSearch(ScoreSearch):
    """Rows, or clusters of them, are independent.

    A data set is a multiplier for each cluster's score: 1 for the observed data, and a random
    sign for a replicate, scaled up by what the fit took out of the residuals. Without clusters
    each row is its own, and its multiplier is the mean over its repeats.
    """

    def __init__(self, problem: BreakProblem, grid: Grid) -> None:
        super().__init__(problem, grid)
        rows, width = self.null.rows, self.columns.width
        self.groups = np.arange(len(rows.y)) if rows.groups is None else rows.groups
        self.data = np.ones(self.groups.max() + 1)
        self.copies = rows.repeats if rows.groups is None else self.data
        if len(self.data) < width + 2:
            raise ValueError(
                f"too few clusters: groups has {len(self.data)}, and {width + 2} are the least"
            )
        variance, fourth, apart = map(
            np.concatenate, zip(*map(self._moments, self.fisher.blocks()))
        )
        usable = np.linalg.eigvalsh(variance)[:, 0] > (1e-16 if width == 1 else 1e-12) * apart
        self.mask(usable)
        self.whiten = inverse_roots(variance, usable)[usable]
        squares = np.diagonal(variance[usable], axis1=1, axis2=2) ** 2
        self.non_normality = non_normality(np.zeros(1), 2 * fourth[usable] / squares)
        heavy = len(rows.y) * width > 5e4
        self.cost = Cost(heavy, quick=not heavy)

    @cached_property
    def law(self) -> Law:  # type: ignore[override]
        return scaled(self.columns.width, 1)

    def _moments(self, block: np.ndarray) -> tuple[np.ndarray, ...]:
        units = pooled(self.problem, terms := block * self.contributions)
        apart = (terms**2 / self.null.rows.repeats).sum(axis=(1, 2))
        return units @ units.swapaxes(1, 2), (units * units) ** 2 @ (1 / self.copies), apart

    @cached_property
    def shrinkage(self) -> float:
        """The share of the score's variance that is left in residuals, once the null is fitted."""
        fisher = self.fisher
        some = fisher.select(np.arange(fisher.count)[:: -(-fisher.count // 5)])
        weighted = (z * fisher.weights for block in some.blocks() for each in block for z in each)
        lost = [(pooled(self.problem, fisher.basis * z) ** 2).sum() for z in weighted]
        return max(1 - float(np.mean(lost)), 0.05)

    def scores(self, multipliers: np.ndarray) -> np.ndarray:
        """The standardised scores for some multipliers."""
        raw = self.fisher.products(self.contributions * multipliers[..., self.groups])
        return np.einsum("jkl,...lj->...kj", self.whiten, raw)

    def scan(self, data: np.ndarray) -> Scan:
        scores = self.scores(data)
        return Scan(field_of((scores**2).sum(axis=0), scores))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        if self.copies.max() == 1:
            signs = rng.choice([-1.0, 1.0], len(self.data))
        else:
            signs = 2 * rng.binomial(self.copies.astype(np.int64), 0.5) / self.copies - 1
        return signs / math.sqrt(self.shrinkage)

    def limit(self) -> Limit:
        return GaussianMultipliers(self)

    def notes(self) -> Iterator[Note]:
        yield from super().notes()
        if (units := int(self.copies.sum())) < _FEW_CLUSTERS:
            text = (
                f"The robust score rests on only {units} independent units; with fewer than "
                f"{_FEW_CLUSTERS} its p-value is rough, and it cannot exceed the square root of "
                "their number."
            )
            yield Note(text, ApproximationWarning)
        if self.shrinkage < _LEAST_SHRINKAGE:
            text = (
                f"The covariates absorb {1 - self.shrinkage:.0%} of the residuals' variance, so "
                "the robust p-value is rough. With fixed effects, cluster on them."
            )
            yield Note(text, ApproximationWarning)


class GaussianMultipliers(ColumnLimit):
    """The robust field with standard normal multipliers."""

    def __init__(self, search: RobustSearch) -> None:
        self.search, self.non_normality, self.size = search, search.non_normality, len(search.data)
        self.law, self.quick = scaled(search.columns.width, 1 / search.shrinkage), search.cost.quick

    def scores(self, noise: np.ndarray) -> np.ndarray:
        return self.search.scores(noise / np.sqrt(self.search.copies))

    def loading(self, point: int) -> np.ndarray:
        search = self.search
        return search.whiten[point] @ pooled(
            search.problem, search.fisher.at(point) * search.contributions
        )

    def field(self, scores: np.ndarray, total: Any) -> np.ndarray:
        return field_of((scores**2).sum(axis=-2) / self.search.shrinkage, scores)
