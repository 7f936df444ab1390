"""The limiting field of a search for a source."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from tohm.inference.limit import Limit, non_normality
from tohm.models.mixture.source import solver
from tohm.models.mixture.source.joint import Joint
from tohm.models.mixture.source.problem import Candidates
from tohm.numerics.jit import kernel

_FEWEST_POINTS = 3000
_BLOCK, _KEPT = 2**21, 2**25  # entries of the filters: in one block, and in memory at most


@kernel
def _fill(
    events: solver.Events,
    sources: solver.Sources,
    work: tuple,
    first: int,
    faint: float,
    out: tuple,
) -> int:
    """Write the sources' densities from `first` on as sparse rows, while there is room for one."""
    values, places, ends = out
    for j in range(first, len(sources.width)):
        count, at = solver.gather(events, sources, j, work), ends[j - first]
        if at + count >= len(values):
            return j
        floor = faint * sources.height[j]
        ends[j - first + 1] = at + solver.select(work, count, floor, values[at:], places[at:])
    return len(sources.width)


def _step(candidates: Candidates) -> float:
    """The lattice's step. One width gives a Gaussian's correlations to 1 part in 10,000."""
    null, width = candidates.null, candidates.sources.width.min()
    if null.fixed and not len(candidates.sources.table):
        return width
    step = width * (0.7 * null.profile.scale if len(candidates.sources.table) else 1)
    # The polynomial of a small map is sensitive to a ragged edge.
    return np.clip(np.sqrt(null.known.region.area / _FEWEST_POINTS), step / 2, step)


class _Filters:
    """Each source's density on a lattice over the region, with the null's scores projected out."""

    def __init__(self, candidates: Candidates) -> None:
        self.sources, null = candidates.sources, candidates.null
        # The wings of other profiles than the Gaussian are long, and carry little of the variance.
        region, self.faint = null.known.region, 2e-3 if len(self.sources.table) else 2e-8
        lattice = region.grid(_step(candidates))
        x, y = map(lattice.column, lattice.names)
        seen = null.known.density(x, y) > 0
        x, y = x[seen], y[seen]
        self.events = solver.index_events(region.embed(x, y), np.ones(len(x)), self.sources, 1)
        x, y = x[self.events.order], y[self.events.order]
        if null.fixed:
            density, scores = null(x, y), np.ones((1, len(x)))
        else:
            joint = Joint(null, (x, y))
            density, scores = joint.scores(joint.origin)
        mass = region.cell_area(y) * density
        root = np.sqrt(mass / mass.sum())
        self.scale, rows = root / density, scores * root
        rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
        _, sizes, basis = np.linalg.svd(rows, full_matrices=False)
        self.basis = basis[sizes > 1e-10]
        self.kept: list[sparse.csr_array] | None = []
        variances, entries = [], 0
        for block in self._build():
            entries += block.nnz
            self.kept = [*self.kept, block] if self.kept is not None and entries < _KEPT else None
            whole = block.power(2) @ self.scale**2
            left = whole - ((block @ (self.basis * self.scale).T) ** 2).sum(axis=1)
            variances.append(np.where(left > 1e-12 * whole, left, np.inf))
        self.spread = np.sqrt(np.concatenate(variances))

    def _build(self) -> Iterator[sparse.csr_array]:
        work, total, size = solver.workspace(self.events), len(self.sources.width), len(self.scale)
        first = 0
        while first < total:
            values, places = np.empty(_BLOCK + size + 1), np.empty(_BLOCK + size + 1, np.int32)
            ends = np.zeros(total - first + 1, np.int32)
            last = _fill(self.events, self.sources, work, first, self.faint, (values, places, ends))
            ends = ends[: last - first + 1]
            parts = values[: ends[-1]], places[: ends[-1]], ends
            yield sparse.csr_array(parts, shape=(last - first, size))
            first = last

    def project(self, vector: np.ndarray) -> np.ndarray:
        return vector - self.basis @ vector @ self.basis

    def scores(self, noise: np.ndarray) -> np.ndarray:
        weights = self.project(noise) * self.scale
        blocks = self._build() if self.kept is None else self.kept
        return np.concatenate([block @ weights for block in blocks]) / self.spread

    def row(self, point: int) -> np.ndarray:
        """One source's density on the lattice."""
        work, size = solver.workspace(self.events), len(self.scale)
        values, places, ends = (
            np.empty(size + 1),
            np.empty(size + 1, np.int32),
            np.zeros(2, np.int32),
        )
        _fill(
            self.events,
            solver.only(self.sources, point),
            work,
            0,
            self.faint,
            (values, places, ends),
        )
        return np.bincount(places[: ends[1]], values[: ends[1]], size)


class SourceLimit(Limit):
    """White noise on a lattice over the region, smoothed by each source.

    Asking for `non_normality` alone is cheap: the filters are built when they are first needed.
    """

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, area = candidates, candidates.null.known.region.area
        reached = np.minimum(110 * candidates.sources.width**2, area).sum()
        self.quick = reached / _step(candidates) ** 2 < 3e5
        # The score sums a profile over a Poisson field, whose cumulants are its powers' integrals.
        first, second, third, fourth = candidates.null.profile.core.moments
        rarity = first * candidates.contrast() / candidates.n
        self.non_normality = non_normality(
            third / second**1.5 * np.sqrt(rarity), fourth / second**2 * rarity
        )

    @cached_property
    def _filters(self) -> _Filters:
        return _Filters(self.candidates)

    @property
    def size(self) -> int:  # type: ignore[override]
        """The points of the lattice."""
        return len(self._filters.scale)

    def scores(self, noise: np.ndarray) -> np.ndarray:
        fields = [self._filters.scores(each) for each in noise.reshape(-1, self.size)]
        return np.reshape(fields, (*noise.shape[:-1], 1, -1))

    def loading(self, point: int) -> np.ndarray:
        filters = self._filters
        return filters.project(filters.row(point) * filters.scale)[None] / filters.spread[point]
