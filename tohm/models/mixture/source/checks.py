"""Compare a fitted density with the data, in cells of the region. The tests are in `misfit`."""

import math
from collections.abc import Iterator

import numpy as np

from tohm.geometry.regions import Region
from tohm.inference.protocol import Note
from tohm.models.mixture.misfit import Advice, Cells, check_background
from tohm.models.mixture.source.background import Uniform
from tohm.models.mixture.source.floats import capped_exp
from tohm.models.mixture.source.null import Density, Source
from tohm.models.mixture.source.quadrature import NODES_PER_CELL, Nodes, RegionCells

#: The events in an average cell, so that most cells need no merging.
_EVENTS_PER_CELL = 8
#: From 18 cells, which leave some freedom after a fit, to 512, which keep the check quick.
_FEWEST_RINGS = 3
_MOST_RINGS = 16
#: The nodes that share a source's events among the cells: so many for each event, within limits.
#: A bright source needs many, or their error would show as a misfit.
_NODES_PER_EVENT = 4
_FEWEST_SOURCE_NODES = 1024
_MOST_SOURCE_NODES = 16_384
#: A map's roughness is judged against the mean of a square of this many cells a side.
_SMOOTHING_CELLS = 5
#: Below this, the share of such a square's cells that can hold events is rounding.
_LEAST_LIVE_SHARE = 1e-9


def cells_for(region: Region, n: int, fewest_rings: int = _FEWEST_RINGS) -> RegionCells:
    """The cells in which to count `n` events."""
    rings = math.sqrt(n / (2 * _EVENTS_PER_CELL))
    return RegionCells(region, int(np.clip(rings, fewest_rings, _MOST_RINGS)))


def nodes_for_source(n_events: float) -> int:
    """How many nodes share the events of a source among the cells."""
    return int(np.clip(_NODES_PER_EVENT * n_events, _FEWEST_SOURCE_NODES, _MOST_SOURCE_NODES))


def check_map(fit: Density, x: np.ndarray, y: np.ndarray, axes: tuple[str, str]) -> Iterator[Note]:
    """Warn if the events at (x, y) contradict `fit`, which holds the best source."""
    known = fit.known
    n = len(x)
    cells = cells_for(fit.region, n)
    nodes = known.cell_nodes(cells)
    event_cells = cells.cell_of(x, y)

    background_slopes = _background_slopes(fit, nodes, n)
    background_mean = background_slopes[0]  # the first term of the polynomial is 1
    mean = background_mean.copy()
    slopes = list(background_slopes)
    for source in fit.sources:
        source_slopes = _source_slopes(fit, source, cells, n)
        mean += n * source.share * source_slopes[0]
        slopes += source_slopes

    def where(cell: int) -> str:
        inside = event_cells == cell
        if inside.any():
            return _central_point(fit.region, x[inside], y[inside], axes)
        return _central_point(fit.region, nodes.x[cell], nodes.y[cell], axes)

    roughness = None
    noisy = ""
    if known.is_map:
        roughness = background_mean * _log_roughness(cells, nodes)
        noisy = "smooth it, as its errors are not fitted"
    scaled_nodes = np.array(fit.region.scaled(nodes.x.ravel(), nodes.y.ravel()))
    fitted_cells = Cells(
        counts=np.bincount(event_cells, minlength=cells.size),
        mean=mean,
        slopes=np.array(slopes),
        places=scaled_nodes.reshape(2, cells.size, NODES_PER_CELL).mean(axis=2),
        where=where,
        roughness=roughness,
    )
    shape_given = not isinstance(known, Uniform)
    surface = fit.surface
    advice = Advice.of("source", surface.degree, shape_given, noisy, chosen=surface.chosen)
    return check_background(fitted_cells, advice)


def _background_slopes(fit: Density, nodes: Nodes, n: int) -> np.ndarray:
    """The derivative of the background's events in each cell, with a row for each of `beta`."""
    terms = fit.surface.terms(nodes.x.ravel(), nodes.y.ravel())
    expected = n * nodes.weights.ravel() * capped_exp(fit.beta @ terms)
    return (terms * expected).reshape(len(terms), -1, NODES_PER_CELL).sum(axis=2)


def _source_slopes(fit: Density, source: Source, cells: RegionCells, n: int) -> list[np.ndarray]:
    """The share of a source's events in each cell, and then how its place would change those.

    A move shifts events about in proportion to their coordinate, and a change of width to their
    distance. Only the directions of these changes matter.
    """
    count = nodes_for_source(n * source.share)
    nodes = fit.known.source_nodes(fit.profile, source.x, source.y, source.width, count).positive()
    node_cells = cells.cell_of(nodes.x, nodes.y)
    offsets = list(fit.region.scaled(nodes.x, nodes.y))
    if source.width_range is not None:
        offsets.append(source.distance(fit.region, nodes.x, nodes.y))

    slopes = [np.bincount(node_cells, nodes.weights, minlength=cells.size)]
    for offset in offsets:
        centred = offset - offset @ nodes.weights
        slopes.append(np.bincount(node_cells, nodes.weights * centred, minlength=cells.size))
    return slopes


def _log_roughness(cells: RegionCells, nodes: Nodes) -> np.ndarray:
    """What the log of each cell's known density would gain if it were the mean of those around."""
    from scipy import ndimage  # slow to import, and needed only for a map

    area = cells.uniform_nodes().weights.sum(axis=1)
    density = (nodes.weights.sum(axis=1) / area).reshape(cells.rings, cells.sectors)
    live = density > 0
    logs = np.log(np.where(live, density, 1))
    # Cells in a gap add 0 to the mean of the logs, so it is divided by the share that are live.
    mean_log = ndimage.uniform_filter(logs, _SMOOTHING_CELLS, mode="nearest")
    live_share = ndimage.uniform_filter(live.astype(float), _SMOOTHING_CELLS, mode="nearest")
    smooth_logs = mean_log / np.maximum(live_share, _LEAST_LIVE_SHARE)
    return np.where(live, smooth_logs - logs, 0).ravel()


def _central_point(region: Region, x: np.ndarray, y: np.ndarray, axes: tuple[str, str]) -> str:
    """The point nearest the median of some, in words. A missed source draws that towards it."""
    u, v = region.scaled(x, y)
    central = np.argmin(np.abs(u - np.median(u)) + np.abs(v - np.median(v)))
    return f"{axes[0]}={x[central]:.4g}, {axes[1]}={y[central]:.4g}"
