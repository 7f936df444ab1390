"""The alternatives from which the tail of a search for a source is sampled."""

import numpy as np
from scipy import special

from tohm.geometry.regions import Pair
from tohm.models.source import solver
from tohm.models.source.problem import Candidates
from tohm.models.tilts import bisect_share


class SourceTilts:
    """A source at each grid point, bright enough for its expected LRT to be `c`."""

    def __init__(self, candidates: Candidates, c: float) -> None:
        self.candidates, self.size = candidates, len(candidates.x)
        contrast = candidates.contrast()
        table = np.geomspace(contrast.min(), contrast.max() * 1.001, 32)
        # On a locally flat background, the density ratio r = contrast * exp(-s) has the
        # background's measure ds / contrast.
        s = (np.arange(300) + 0.5) * 0.1

        def excess(eta: np.ndarray) -> np.ndarray:
            far = special.kl_div(1 - eta, 1)
            near = special.kl_div((1 - eta)[:, None] + np.outer(eta * table, np.exp(-s)), 1)
            return 2 * candidates.n * (far + 0.1 * (near - far[:, None]).sum(axis=1) / table) - c

        eta = np.interp(np.log(contrast), np.log(table), bisect_share(excess, len(table)))
        self.odds = eta / (1 - eta)

    def draw(self, which: int, rng: np.random.Generator) -> Pair:
        candidates, odds = self.candidates, self.odds[which]
        count = int(rng.binomial(candidates.n, odds / (1 + odds)))
        x, y = candidates.background.draw(candidates.n - count, rng)
        at = candidates.x[which], candidates.y[which], candidates.sources.width[which]
        u, v = candidates.background.draw_source(*at, count, rng)
        return np.append(x, u), np.append(y, v)

    def log_ratios(self, data: Pair) -> np.ndarray:
        return self.candidates.visit(data, solver.EVALUATE, self.odds) / 2
