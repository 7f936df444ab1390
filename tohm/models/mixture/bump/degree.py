"""Choose the degree of a spectrum's background: put it in cells, and apply `mixture.degree`."""

import contextlib
import math

import numpy as np

from tohm.models.mixture.bump.background import Background, cut_at
from tohm.models.mixture.bump.background_fit import fit_background
from tohm.models.mixture.bump.problem import BumpProblem
from tohm.models.mixture.bump.profile import Placements
from tohm.models.mixture.bump.shape import log_polynomial_shape
from tohm.models.mixture.bump.spectrum import Histogram
from tohm.models.mixture.cell_fit import CellCounts, CellEffects
from tohm.models.mixture.degree import choose_degree
from tohm.numerics.quadrature import Rule, mesh

#: Events are counted in at least so many even cells, which resolve a polynomial of any degree.
_FEWEST_CELLS = 64
#: Beyond so many cells, neighbours are merged. A narrow bump then stands out less, but it also
#: pulls less on the polynomial.
_MOST_CELLS = 500
#: The quadrature has at least so many pieces, and this order. With very many, their middles do.
_FEWEST_PIECES = 32
_ORDER = 4
_MANY_PIECES = 4000
#: A move of 1 changes the log of a scanned width by this, which alters a Gaussian about as much
#: as a shift by a third of its width.
_LOG_WIDTH_MOVE = 0.3


def richer_background(problem: BumpProblem) -> Background | None:
    """The background fitted at the chosen degree; None if the `problem`'s own is no lower."""
    spectrum = problem.spectrum
    shape = problem.null.background.shape
    assert shape.degree is not None and shape.known is not None
    for degree in range(chosen_degree(problem), shape.degree, -1):
        richer = log_polynomial_shape(degree, shape.known, spectrum.low, spectrum.high, chosen=True)
        # A degree that cannot be fitted is more than the data bear, so the next lower is tried.
        with contextlib.suppress(ValueError):
            return fit_background(richer, spectrum)
    return None


def chosen_degree(problem: BumpProblem) -> int:
    """The degree that the data call for, whatever that of the `problem` is."""
    histogram = _fine_histogram(problem)
    pieces = cut_at(histogram.edges, _cuts(problem))
    rule = Rule(pieces, _ORDER if len(pieces) < _MANY_PIECES else 1)
    known = problem.null.background.shape.known
    assert known is not None
    heights = known.heights(rule.nodes, np.empty((1, 0)))[0]
    weights = heights * rule.weights.ravel()

    bin_of_node = np.searchsorted(histogram.edges[1:-1], rule.nodes, "right")
    has_mass = np.bincount(bin_of_node, weights) > 0
    is_used = has_mass & ~np.isnan(histogram.counts)
    bins = np.flatnonzero(is_used)
    first_bins = np.arange(0, len(bins), math.ceil(len(bins) / _MOST_CELLS))
    used_nodes = is_used[bin_of_node]

    template_counts = None
    if problem.errors is not None:
        template_counts = np.add.reduceat(problem.errors.nominal[bins], first_bins)
    spectrum = problem.spectrum
    scaled_nodes = (2 * rule.nodes - spectrum.low - spectrum.high) / (spectrum.high - spectrum.low)
    cells = CellCounts(
        counts=np.add.reduceat(histogram.counts[bins], first_bins).astype(float),
        nodes=scaled_nodes[None, used_nodes],
        weights=weights[used_nodes],
        first_nodes=np.searchsorted(bin_of_node[used_nodes], bins[first_bins]),
        template_counts=template_counts,
    )
    effects = _bumps_in_cells(problem, histogram.edges, bins, first_bins)
    return choose_degree(cells, effects, problem.alternative)


def _fine_histogram(problem: BumpProblem) -> Histogram:
    """The data's own bins, or cells of events that resolve the bump and any template's gaps."""
    spectrum = problem.spectrum
    locations = problem.default_locations()
    edges = np.union1d(
        mesh(spectrum.low, spectrum.high, _FEWEST_CELLS),
        locations[:: math.ceil(len(locations) / _MOST_CELLS)],
    )
    bumps = problem.null.bumps
    ends_of_gaps = bumps.edges[1:-1][np.diff(bumps.live)]
    # The first pieces of a quadrature are short where the events crowd.
    return spectrum.histogram(cut_at(edges, np.append(ends_of_gaps, spectrum.first_pieces())))


def _cuts(problem: BumpProblem) -> np.ndarray:
    """Where to cut the bins, so that the background is smooth and changes little in each piece."""
    even = mesh(problem.spectrum.low, problem.spectrum.high, _FEWEST_PIECES)
    return np.append(even, problem.null.bumps.edges)


def _bumps_in_cells(
    problem: BumpProblem, edges: np.ndarray, bins: np.ndarray, first_bins: np.ndarray
) -> CellEffects:
    """The bumps of the default grid, in cells that begin at the `first_bins` of some `bins`."""
    locations = problem.default_locations()
    # Bumps that are narrower than the cells differ only by the cell that they are in.
    locations = locations[:: math.ceil(len(locations) / (2 * _MOST_CELLS))]
    local_widths = problem.width_at(locations)
    if problem.scans_width:
        assert not callable(problem.width)
        location, width = np.reshape(np.meshgrid(locations, problem.width), (2, -1))
    else:
        location = locations
        width = local_widths

    # The edges within a run of adjacent bins in one cell are not needed.
    starts_run = np.append(True, np.diff(bins) > 1)
    starts_run[first_bins] = True
    ends_run = np.append(starts_run[1:], True)
    needed_edges = np.union1d(bins[starts_run], bins[ends_run] + 1)
    runs = np.searchsorted(needed_edges, bins[starts_run])
    first_runs = np.searchsorted(bins[starts_run], bins[first_bins])

    def shares(placements: Placements) -> np.ndarray:
        masses = problem.null.bumps.shape.masses(placements.offsets(edges[needed_edges]))
        return np.add.reduceat(masses[:, runs], first_runs, axis=1)

    def moved(candidates: np.ndarray, moves: np.ndarray) -> np.ndarray:
        new_location = location[candidates] + problem.scale * width[candidates] * moves[:, 0]
        if problem.scans_width:
            new_width = width[candidates] * np.exp(_LOG_WIDTH_MOVE * moves[:, 1])
        else:
            new_width = np.interp(new_location, locations, local_widths)
        return shares(Placements(new_location, new_width))

    return CellEffects(
        table=shares(Placements(location, width)),
        moved=moved,
        n_moves=2 if problem.scans_width else 1,
    )
