"""The fitted null cut into cells, on which replicates, the limiting field and the tilts are built.

Cell k has the probability p_k under the null, so a sample of size n is multinomial over the cells.
A signal is known by its *ratios* r_k, its density over the null's in each cell. Its mixture with
the null (Algeri and van Dyk, equation (3)) has the probabilities

    p_k (1 + eta (r_k - 1)),

and so the score of eta at 0 is r_k - 1. A *tilt* is an alternative for importance sampling. It
multiplies each p_k by exp(u_k), where u is chosen by `inference.tilts`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import special

from tohm.inference.limit import (
    FieldForm,
    NuisanceProjection,
    StoredLimit,
    density_loadings,
    non_normality,
)
from tohm.inference.tilts import bisect_share, solve_tilts

#: Tilts aim at no lower a threshold, since one of 0 would leave them no direction.
_LEAST_THRESHOLD = 0.01
#: The largest log of a tilt's factor, which keeps its exponential far from overflow.
_MAX_LOG_TILT = 200
#: Added to a divisor that may be zero.
_TINY = 1e-300


class NullCells(ABC):
    """A partition of all that can be observed."""

    #: The probability of each cell under the fitted null.
    mass: np.ndarray
    #: An observation that stands for each cell.
    points: np.ndarray

    @abstractmethod
    def draw(self, mass: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """Simulate a data set of `n` observations, with the cells' probabilities `mass`."""

    @abstractmethod
    def counts(self, data: np.ndarray) -> np.ndarray:
        """How many observations of a data set lie in each cell."""


class Bins(NullCells):
    """Cells that are the data's own bins: a data set is their counts."""

    def __init__(self, mass: np.ndarray, points: np.ndarray) -> None:
        self.mass = mass / mass.sum()
        self.points = points

    def draw(self, mass: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        return rng.multinomial(n, mass).astype(float)

    def counts(self, data: np.ndarray) -> np.ndarray:
        return data


class Intervals(NullCells):
    """Cells between the quantiles of a continuous null at some `levels`, which rise from 0 to 1.

    A data set is an array of values. Inside each cell they follow the null's own shape.
    """

    def __init__(self, levels: np.ndarray, quantile: Callable[[np.ndarray], np.ndarray]) -> None:
        self.levels = levels
        self.quantile = quantile
        self.mass = np.diff(levels)
        #: The edges between the cells, without the two ends of the support.
        self.edges = quantile(levels[1:-1])
        self.points = quantile(levels[:-1] + self.mass / 2)

    def draw(self, mass: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        counts = rng.multinomial(n, mass)
        cell = np.repeat(np.arange(len(mass)), counts)
        return self.quantile(self.levels[cell] + self.mass[cell] * rng.random(n))

    def counts(self, data: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(self.edges, data), minlength=len(self.mass))


def cell_limit(
    cells: NullCells, ratios: np.ndarray, scores: np.ndarray, n: int, form: FieldForm
) -> StoredLimit:
    """The limiting field of `n` observations. `ratios` and `scores` are as for `CellTilts`."""
    loadings = density_loadings(ratios, scores, cells.mass)
    # One observation in cell k has the efficient score loading_k / sqrt(p_k), of variance 1.
    skewness = (loadings**3 / np.sqrt(cells.mass)).sum(axis=1) / n**0.5
    excess_kurtosis = ((loadings**4 / cells.mass).sum(axis=1) - 3) / n
    return StoredLimit(loadings[None], non_normality(skewness, excess_kurtosis), form)


class CellTilts:
    """Alternatives that weight the cells like a mixture with each signal, and have an LRT of `c`.

    `ratios` has a row for each signal. `scores` has one for each parameter of the null; the tilts
    keep their means at zero, so that a refit of the null absorbs nothing.
    """

    def __init__(
        self, cells: NullCells, ratios: np.ndarray, scores: np.ndarray, n: int, c: float
    ) -> None:
        self.cells = cells
        self.n = n
        logs = _log_tilts(cells.mass, ratios, scores, n, max(c, _LEAST_THRESHOLD))
        root_probabilities = np.exp(logs / 2) * np.sqrt(cells.mass)
        #: The log of each alternative's probabilities over the null's, a row for each.
        self.logs = logs[_distinguishable(root_probabilities, n)]
        self.size = len(self.logs)

    def draw(self, which: int, rng: np.random.Generator) -> np.ndarray:
        """Simulate a data set from one alternative."""
        mass = self.cells.mass * np.exp(self.logs[which])
        return self.cells.draw(mass / mass.sum(), self.n, rng)

    def log_ratios(self, data: np.ndarray) -> np.ndarray:
        """The log-likelihood ratio of every alternative to the fitted null."""
        counts = self.cells.counts(data).astype(float)
        return np.einsum("jk,k->j", self.logs, counts)


def _log_tilts(
    mass: np.ndarray, ratios: np.ndarray, scores: np.ndarray, n: int, c: float
) -> np.ndarray:
    """For each signal, the log of the factors by which its tilt multiplies the null's `mass`."""
    # The size of the sample is fixed, which makes a constant one more nuisance.
    nuisance = np.vstack([np.ones(len(mass)), scores])
    null_counts = n * mass

    def poisson_response(log_factor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        added = null_counts * np.expm1(log_factor)
        tilted_counts = null_counts + added
        divergence = log_factor * tilted_counts - added
        return added, tilted_counts, divergence

    eta = _shares_that_reach(mass, ratios, nuisance, n, c)
    directions = np.log1p(eta[:, None] * (ratios - 1))
    delta, beta = solve_tilts(directions, nuisance, poisson_response, np.sqrt(c))
    tilts = delta[:, None] * directions + beta @ nuisance
    tilts = np.clip(tilts, -_MAX_LOG_TILT, _MAX_LOG_TILT)
    return tilts - np.log(np.exp(tilts) @ mass)[:, None]


def _shares_that_reach(
    mass: np.ndarray, ratios: np.ndarray, nuisance: np.ndarray, n: int, c: float
) -> np.ndarray:
    """For each signal, about the eta at which the mixture's expected data have an LRT of `c`.

    That LRT is 2 n times the mixture's Kullback-Leibler divergence from the null, less the part
    that a refit would absorb. The part is judged from the change in the root probabilities.
    """
    root_mass = np.sqrt(mass)
    basis = NuisanceProjection(nuisance * root_mass).basis

    def lrt_above_threshold(eta: np.ndarray) -> np.ndarray:
        mixture = 1 + eta[:, None] * (ratios - 1)
        divergence = special.kl_div(mixture, 1) @ mass
        change = (np.sqrt(mixture) - 1) * root_mass
        absorbed = ((change @ basis.T) ** 2).sum(axis=1) / ((change**2).sum(axis=1) + _TINY)
        return 2 * n * divergence * (1 - absorbed) - c

    return bisect_share(lrt_above_threshold, len(ratios))


def _distinguishable(root_probabilities: np.ndarray, n: int) -> list[int]:
    """Choose alternatives so that each of the others is within one standard error of one of them.

    A grid may crowd thousands of points where the signal hardly changes, and equal shares of the
    draws would then starve the rest. Two alternatives with the Hellinger affinity A are about
    sqrt(8 n (1 - A)) standard errors apart.
    """
    chosen = []
    covered = np.zeros(len(root_probabilities), bool)
    for index, roots in enumerate(root_probabilities):
        if not covered[index]:
            chosen.append(index)
            affinity = root_probabilities @ roots
            covered |= 8 * n * (1 - affinity) < 1
    return chosen
