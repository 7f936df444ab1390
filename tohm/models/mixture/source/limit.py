"""The limiting field of a search for a source: white noise, smoothed by each candidate.

The region is covered by a lattice. Its point k has the null's density p_k and the probability m_k,
and gets one standard normal of the noise. The score of a candidate with the density g is the sum
over the events of g / p, so its loading on that noise is

    g_k / p_k * sqrt(m_k).

The null's own scores, which include a constant, are projected out of it, and the rest is scaled to
unit length (see `inference.limit`).

That projection would fill in the loadings, which are zero far from their source. Being symmetric,
it is applied to the noise instead, and the matrix of all g_k stays sparse.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tohm.inference.limit import Limit, NuisanceProjection, non_normality
from tohm.models.mixture.source.candidates import Candidates
from tohm.models.mixture.source.joint import JointAtPoints, JointDensity
from tohm.models.mixture.source.neighbours import (
    Gathered,
    SortedPoints,
    Sources,
    gather,
    gathering_space,
    one_source,
    select,
    sort_points,
)
from tohm.models.mixture.source.null import Density
from tohm.numerics.jit import kernel

#: The lattice's step for another profile than the Gaussian, in units of its scale. It is under 1
#: because such a profile may have a sharper peak than the Gaussian of that scale.
_TABULATED_STEP = 0.7
#: A small map gets up to twice as fine a lattice, until it has this many points, since its
#: polynomial is sensitive to a ragged edge.
_FEWEST_POINTS = 3000
#: A candidate is left out where it is below this share of its peak. The wings of other profiles
#: than the Gaussian are long, and carry little of the variance, so they are cut sooner.
_FAINT_GAUSSIAN = 2e-8
_FAINT_TABULATED = 2e-3
#: The area, in squared widths, in which a Gaussian is above that share.
_LIT_AREA = 110
#: With fewer entries of the sparse matrix than this, the limit counts as `Limit.quick`.
_QUICK_ENTRIES = 3e5
#: The entries of one block of that matrix, 25 MB; and the most that are kept, 400 MB. A larger
#: matrix is built again for each field.
_BLOCK_ENTRIES = 2**21
_MAX_KEPT_ENTRIES = 2**25
#: If the projection leaves under this share of a score's variance, it left only rounding.
_LEAST_VARIANCE_SHARE = 1e-12


class _SparseRows(NamedTuple):
    """A matrix in the compressed sparse row format, to be filled."""

    values: np.ndarray
    columns: np.ndarray
    row_starts: np.ndarray


@kernel
def _fill_rows(
    lattice: SortedPoints,
    sources: Sources,
    gathered: Gathered,
    first: int,
    faint_share: float,
    out: _SparseRows,
) -> int:
    """Write the densities of the sources from `first` on, while they fit; return how many did."""
    for row in range(len(sources.width) - first):
        count = gather(lattice, sources, first + row, gathered)
        start = out.row_starts[row]
        if start + count >= len(out.values):
            return row
        floor = faint_share * sources.height[first + row]
        n_kept = select(gathered, count, floor, out.values[start:], out.columns[start:])
        out.row_starts[row + 1] = start + n_kept
    return len(sources.width) - first


def _lattice_step(candidates: Candidates) -> float:
    """One width gives a Gaussian's correlations to 1 part in 10,000. Other cases need less."""
    null = candidates.null
    step = candidates.sources.width.min()
    if not null.profile.is_gaussian:
        step *= _TABULATED_STEP * null.profile.scale
    elif null.fixed:
        return step
    return np.clip(np.sqrt(null.region.area / _FEWEST_POINTS), step / 2, step)


def _density_and_scores(
    null: Density, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The null's density at some points, and its scores there with a row for each parameter."""
    if null.fixed:
        return null(x, y), np.ones((1, len(x)))
    joint = JointDensity(null, n=len(x))
    return JointAtPoints(joint, x, y).density_and_scores(joint.starting_point())


class _Loadings:
    """The loadings of all the candidates, in factors."""

    def __init__(self, candidates: Candidates) -> None:
        null = candidates.null
        self.sources = candidates.sources
        self.faint_share = _FAINT_GAUSSIAN if null.profile.is_gaussian else _FAINT_TABULATED

        grid = null.region.grid(_lattice_step(candidates))
        x, y = (grid.column(name) for name in grid.names)
        observable = null.known.density(x, y) > 0
        x = x[observable]
        y = y[observable]
        #: The number of the lattice's points.
        self.size = len(x)
        xyz = null.region.embed(x, y)
        self.lattice = sort_points(xyz, np.ones(self.size), self.sources, peak_term=1)
        x = x[self.lattice.order]
        y = y[self.lattice.order]

        density, scores = _density_and_scores(null, x, y)
        mass = null.region.cell_area(y) * density
        root_mass = np.sqrt(mass / mass.sum())
        #: sqrt(m) / p, which turns a candidate's density into its loading.
        self.weights = root_mass / density
        self.projection = NuisanceProjection(scores * root_mass)

        #: The blocks of the matrix of densities, unless they are too large to keep.
        self.kept_blocks: list[sparse.csr_array] | None = []
        variances = []
        n_entries = 0
        for block in self._build_blocks():
            variances.append(self._efficient_variance(block))
            n_entries += block.nnz
            if n_entries >= _MAX_KEPT_ENTRIES:
                self.kept_blocks = None
            if self.kept_blocks is not None:
                self.kept_blocks.append(block)
        #: The standard deviation of each candidate's efficient score.
        self.std = np.sqrt(np.concatenate(variances))

    def _efficient_variance(self, block: sparse.csr_array) -> np.ndarray:
        """The variance that the projection leaves. If none, it is inf, so that the score is 0."""
        whole = block.power(2) @ self.weights**2
        along_nuisances = block @ (self.projection.basis * self.weights).T
        left = whole - (along_nuisances**2).sum(axis=1)
        return np.where(left > _LEAST_VARIANCE_SHARE * whole, left, np.inf)

    def _rows_from(self, sources: Sources, first: int, n_entries: int) -> _SparseRows:
        """The densities of as many sources, from `first` on, as fit in about `n_entries`."""
        capacity = n_entries + self.size + 1  # so there is always room for one
        rows = _SparseRows(
            values=np.empty(capacity),
            columns=np.empty(capacity, np.int32),
            row_starts=np.zeros(len(sources.width) - first + 1, np.int32),
        )
        gathered = gathering_space(self.lattice)
        n_rows = _fill_rows(self.lattice, sources, gathered, first, self.faint_share, rows)
        end = rows.row_starts[n_rows]
        return _SparseRows(rows.values[:end], rows.columns[:end], rows.row_starts[: n_rows + 1])

    def _build_blocks(self) -> Iterator[sparse.csr_array]:
        """The matrix of densities, with a row for each candidate, some rows at a time."""
        first = 0
        while first < len(self.sources.width):
            rows = self._rows_from(self.sources, first, _BLOCK_ENTRIES)
            n_rows = len(rows.row_starts) - 1
            yield sparse.csr_array(tuple(rows), shape=(n_rows, self.size))
            first += n_rows

    def scores(self, noise: np.ndarray) -> np.ndarray:
        """The efficient scores of all the candidates, for one vector of noise."""
        weighted_noise = self.projection.residual(noise) * self.weights
        blocks = self._build_blocks() if self.kept_blocks is None else self.kept_blocks
        return np.concatenate([block @ weighted_noise for block in blocks]) / self.std

    def of_point(self, point: int) -> np.ndarray:
        """The whole loading of one candidate."""
        row = self._rows_from(one_source(self.sources, point), first=0, n_entries=0)
        density = np.bincount(row.columns, row.values, minlength=self.size)
        return self.projection.residual(density * self.weights) / self.std[point]


def _non_normality(candidates: Candidates) -> float:
    """How far the scores are from Gaussian, if the null is flat around each candidate.

    A score sums the profile f over a Poisson process. With N events in a squared width, its k-th
    cumulant is N times the integral of f**k (Campbell's theorem).
    """
    first, second, third, fourth = candidates.null.profile.core.moments
    one_over_count = first * candidates.contrast() / candidates.n
    skewness = third / second**1.5 * np.sqrt(one_over_count)
    excess_kurtosis = fourth / second**2 * one_over_count
    return non_normality(skewness, excess_kurtosis)


class SourceLimit(Limit):
    """The limiting field of some candidates.

    Asking for `non_normality` alone is cheap: the loadings are built when they are first needed.
    """

    def __init__(self, candidates: Candidates) -> None:
        self.candidates = candidates
        self.non_normality = _non_normality(candidates)
        lit_areas = np.minimum(_LIT_AREA * candidates.sources.width**2, candidates.null.region.area)
        self.quick = lit_areas.sum() / _lattice_step(candidates) ** 2 < _QUICK_ENTRIES

    @cached_property
    def _loadings(self) -> _Loadings:
        return _Loadings(self.candidates)

    @property
    def size(self) -> int:  # type: ignore[override]
        """The number of the lattice's points."""
        return self._loadings.size

    def scores(self, noise: np.ndarray) -> np.ndarray:
        fields = [self._loadings.scores(vector) for vector in noise.reshape(-1, self.size)]
        return np.reshape(fields, (*noise.shape[:-1], 1, self.candidates.size))

    def loading(self, point: int) -> np.ndarray:
        return self._loadings.of_point(point)[None]
