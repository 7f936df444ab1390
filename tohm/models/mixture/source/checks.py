"""Compare a fitted density with the events, in cells of the region."""

import math
from collections.abc import Iterator

import numpy as np

from tohm.inference.protocol import Note
from tohm.models.mixture.misfit import Advice, Cells, check_background
from tohm.models.mixture.source.background import Uniform
from tohm.models.mixture.source.null import Density
from tohm.models.mixture.source.problem import SourceProblem

_NODES = 16_384  # that share a source's events among the cells


def _roughness(known: Uniform, mass: np.ndarray, rings: int) -> np.ndarray:
    """What the log of each cell's density would gain if it were the mean of its neighbours'."""
    from scipy import ndimage

    density = (mass / Uniform(known.region).cells(rings)[2].sum(axis=1)).reshape(rings, -1)
    live = density > 0
    logs = np.log(np.where(live, density, 1))
    total, count = (ndimage.uniform_filter(part, 5, mode="nearest") for part in (logs, 1.0 * live))
    return (live * (total / np.maximum(count, 1e-9) - logs)).ravel()


def check_map(problem: SourceProblem, fit: Density) -> Iterator[Note]:
    """Warn if the events contradict `fit`, which holds the best source."""
    known, region, n = fit.known, fit.known.region, len(problem.data[0])
    rings = int(np.clip(math.sqrt(n / 16), 3, 16))
    size = 2 * rings**2
    x, y, weights = known.cells(rings)
    terms = fit.surface.terms(x.ravel(), y.ravel())
    mass = n * weights.ravel() * np.exp(np.minimum(fit.beta @ terms, 300))
    slopes = list((terms * mass).reshape(-1, size, 4).sum(axis=2))
    mean, counts = (
        slopes[0].copy(),
        np.bincount(known.cell_of(*problem.data, rings), minlength=size),
    )
    for source in fit.sources:
        u, v, shares = known.source_nodes(fit.profile, source.x, source.y, source.width, _NODES)
        u, v, shares = u[shares > 0], v[shares > 0], shares[shares > 0]
        cell = known.cell_of(u, v, rings)
        own = np.bincount(cell, shares, size)
        mean += n * source.share * own
        # A move or a change of width shifts events among the cells by about these moments.
        moments = [*region.scaled(u, v)]
        moments += [fit.distance(source, u, v)] * (source.widths[0] < source.widths[1])
        slopes += [own, *(np.bincount(cell, shares * (m - m @ shares), size) for m in moments)]
    places = np.array(region.scaled(x.ravel(), y.ravel())).reshape(2, size, 4).mean(axis=2)

    def where(cell: int) -> str:
        inside = known.cell_of(*problem.data, rings) == cell
        u, v = (part[inside] for part in problem.data) if inside.any() else (x[cell], y[cell])
        middle = np.argmin(sum(np.abs(at - np.median(at)) for at in region.scaled(u, v)))
        return ", ".join(f"{name}={at[middle]:.4g}" for name, at in zip(problem.axes, (u, v)))

    mapped = "map" in known.description
    rough = slopes[0] * _roughness(known, weights.sum(axis=1), rings) if mapped else None
    cells = Cells(counts, mean, np.array(slopes), places, where, roughness=rough)
    noisy = "smooth it, as its errors are not fitted" * mapped
    advice = Advice.of("source", fit.surface.degree, known.description != "uniform", noisy)
    return check_background(cells, advice)
