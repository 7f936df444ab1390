"""The null cut into cells, on which the score field and the tilted alternatives are built."""

from collections.abc import Callable

import numpy as np
from scipy import special

from tohm.inference.limit import StoredLimit, density_loadings, non_normality
from tohm.inference.tilts import bisect_share, solve_tilts


class Bins:
    """Cells that are the data's own bins: a data set is their counts."""

    def __init__(self, mass: np.ndarray, points: np.ndarray) -> None:
        self.points, self.mass = points, mass / mass.sum()

    def draw(self, mass: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """Simulate `n` observations from other probabilities of the cells."""
        return rng.multinomial(n, mass).astype(float)

    def counts(self, data: np.ndarray) -> np.ndarray:
        """The observations in each cell."""
        return data


class Intervals(Bins):
    """Cells between quantiles of a continuous null, whose shape is kept inside each."""

    def __init__(self, levels: np.ndarray, quantile: Callable[[np.ndarray], np.ndarray]) -> None:
        self.levels, self.quantile, self.mass = levels, quantile, np.diff(levels)
        self.edges, self.points = quantile(levels[1:-1]), quantile(levels[:-1] + self.mass / 2)

    def draw(self, mass: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        cell = np.repeat(np.arange(len(mass)), rng.multinomial(n, mass))
        return self.quantile(self.levels[cell] + self.mass[cell] * rng.random(n))

    def counts(self, data: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(self.edges, data), minlength=len(self.mass))


class CellLimit(StoredLimit):
    """The limiting LRT field of `n` observations. `ratios` and `scores` are as for `CellTilts`."""

    def __init__(self, cells: Bins, ratios: np.ndarray, scores: np.ndarray, n: int) -> None:
        rows = density_loadings(ratios, scores, cells.mass)
        third = (rows**3 / np.sqrt(cells.mass)).sum(axis=1) / n**0.5
        fourth = ((rows**4 / cells.mass).sum(axis=1) - 3) / n
        super().__init__(rows[None], non_normality(third, fourth))


def _distinct(roots: np.ndarray, n: int) -> list[int]:
    """Thin out alternatives, given by the roots of their probabilities, that n draws cannot tell
    apart. A grid may crowd thousands of points where the signal hardly changes, and equal shares
    of the draws would then starve the rest."""
    kept, covered = [], np.zeros(len(roots), bool)
    for j, root in enumerate(roots):
        if not covered[j]:
            kept.append(j)
            covered |= 8 * n * (1 - roots @ root) < 1  # within one standard error
    return kept


class CellTilts:
    """Alternatives that weight the cells like a mixture with each signal.

    `ratios` has a row for each signal: its density over the null's in each cell. `scores` are the
    null's, whose means the tilts keep at zero.
    """

    def __init__(
        self, cells: Bins, ratios: np.ndarray, scores: np.ndarray, n: int, c: float
    ) -> None:
        self.cells, self.n, mass = cells, n, cells.mass
        nuisance, c = np.vstack([np.ones(len(mass)), scores]), max(c, 0.01)
        basis = np.linalg.qr((nuisance * np.sqrt(mass)).T)[0]

        def excess(eta: np.ndarray) -> np.ndarray:
            # The mixture's divergence from the null, less the share that a refit would absorb.
            density = 1 + eta[:, None] * (ratios - 1)
            shift = (np.sqrt(density) - 1) * np.sqrt(mass)
            absorbed = ((shift @ basis) ** 2).sum(axis=1) / ((shift**2).sum(axis=1) + 1e-300)
            return 2 * n * (special.kl_div(density, 1) @ mass) * (1 - absorbed) - c

        def response(t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            grown = n * mass * np.expm1(t)
            return grown, n * mass + grown, t * (n * mass + grown) - grown

        directions = np.log1p(bisect_share(excess, len(ratios))[:, None] * (ratios - 1))
        delta, beta = solve_tilts(directions, nuisance, response, np.sqrt(c))
        tilts = np.clip(delta[:, None] * directions + beta @ nuisance, -200, 200)
        logs = tilts - np.log(np.exp(tilts) @ mass)[:, None]
        self.logs = logs[_distinct(np.exp(logs / 2) * np.sqrt(mass), n)]
        self.size = len(self.logs)

    def draw(self, which: int, rng: np.random.Generator) -> np.ndarray:
        mass = self.cells.mass * np.exp(self.logs[which])
        return self.cells.draw(mass / mass.sum(), self.n, rng)

    def log_ratios(self, data: np.ndarray) -> np.ndarray:
        return np.einsum("jk,k->j", self.logs, self.cells.counts(data).astype(float))
