"""The limiting field of a search for a source."""

import math

import numpy as np

from tohm.inference.protocol import Limit
from tohm.models.limit import departure
from tohm.models.source import solver
from tohm.models.source.problem import Candidates
from tohm.models.source.solver import Sources


class SourceLimit(Limit):
    """White noise on a lattice over the region, smoothed by each source."""

    def __init__(self, candidates: Candidates) -> None:
        self.sources = sources = candidates.sources
        lattice = candidates.background.region.grid(sources.width.min())
        x, y = map(lattice.column, lattice.names)
        density = candidates.background.density(x, y)
        x, y, density = x[density > 0], y[density > 0], density[density > 0]
        mass = candidates.background.region.cell_area(y) * density
        mass /= mass.sum()
        self.events = solver.index_events(
            candidates.background.region.embed(x, y), np.arange(len(x)) * 1.0, sources, 1
        )
        order = self.events.columns[3].astype(int)
        self.root, self.ratio = np.sqrt(mass[order]), 1 / density[order]
        self.size = len(order)
        mean = self._sum(self.root**2 * self.ratio, sources)
        squared = sources._replace(width=sources.width / math.sqrt(2), height=sources.height**2)
        variance = self._sum((self.root * self.ratio) ** 2, squared) - mean**2
        self.spread = np.sqrt(np.maximum(variance, 1e-300))
        rarity = candidates.contrast() / candidates.n
        self.departure = departure(math.sqrt(8 / 9) * np.sqrt(rarity), rarity)

    def _sum(self, weight: np.ndarray, sources: Sources) -> np.ndarray:
        events = self.events._replace(columns=np.vstack([self.events.columns[:3], weight]))
        out = np.empty(len(sources.width))
        solver.visit(events, sources, solver.SUM, out, out)
        return out

    def scores(self, noise: np.ndarray) -> np.ndarray:
        noise = noise - self.root * (self.root * noise).sum()  # the number of events is fixed
        return self._sum(noise * self.root * self.ratio, self.sources) / self.spread
