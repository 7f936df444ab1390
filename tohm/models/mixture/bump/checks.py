"""Compare a fitted spectrum with the data, in cells about as wide as the bump."""

from collections.abc import Iterator

import numpy as np

from tohm.inference.protocol import Note
from tohm.models.mixture.bump.means import Means
from tohm.models.mixture.bump.problem import BumpProblem
from tohm.models.mixture.misfit import Advice, Cells, check_background, runs
from tohm.models.mixture.solver import STEP
from tohm.numerics.quadrature import mesh

_MOST_CELLS = 400


def _roughness(mean: np.ndarray, edges: np.ndarray) -> np.ndarray | None:
    """What each cell would gain if its height lay on the cubic through four neighbours, in logs."""
    live = np.flatnonzero(mean > 0)
    if len(live) < 8:
        return None
    x, logs = (edges[1:] + edges[:-1])[live] / 2, np.log(mean[live] / np.diff(edges)[live])
    own = np.arange(2, len(live) - 2)
    near = own + np.array([[-2], [-1], [1], [2]])
    smooth = np.zeros(len(own))
    for k, row in enumerate(near):
        others = x[np.delete(near, k, axis=0)]
        smooth += logs[row] * ((x[own] - others) / (x[row] - others)).prod(axis=0)
    gain = np.zeros(len(mean))
    gain[live[own]] = mean[live[own]] * (smooth - logs[own])
    return gain


def check_spectrum(problem: BumpProblem, fit: Means, width: float) -> Iterator[Note]:
    """Warn if the data contradict `fit`, which holds the best bump, of this `width`."""
    null, shape, (low, high) = fit.null, fit.null.background.shape, problem.edges[[0, -1]]
    template = shape.steps is not None and len(shape.steps) > 2
    fine, counts = problem.edges, problem.data
    if problem.values is not None:
        fine = null.bumps.edges if len(null.bumps.edges) > 16 else mesh(low, high, 2 * _MOST_CELLS)
        counts = np.diff(np.append(np.searchsorted(problem.data, fine[:-1]), len(problem.data)))
    span = np.diff(fine) / problem.scale
    span /= problem.width_at((fine[1:] + fine[:-1]) / 2) if callable(problem.width) else width
    starts = runs(span, np.clip(0.7, span.sum() / _MOST_CELLS, span.sum() / 20))
    edges, t = np.append(fine[starts], high), null.fitted
    own = fit.between(fine)
    mean, variance = (np.add.reduceat(part, starts) for part in (own, own * fit.inflation))
    # The fitted bins of a template with errors hold noise, which is no part of these directions.
    slopes = [
        null.masses_between(edges, t + step) - null.masses_between(edges, t - step)
        for step in STEP * np.eye(len(t))
    ]
    base = problem.total * null.background.masses_between(edges, t[null.base])
    if fit.bins is not None:
        held = null.masses_between(edges, t) * problem.total
        slopes = [slope * mean / np.maximum(held, 1e-100) for slope in slopes]
    middle, exact = (edges[1:] + edges[:-1]) / 2, template and problem.errors is None
    cells = Cells(
        np.add.reduceat(counts, starts),
        mean,
        np.array([mean, *slopes]),
        np.linspace(-1, 1, len(middle))[None],
        lambda cell: f"{middle[cell]:.4g}",
        variance / np.maximum(mean, 1e-100) if fit.bins is not None else 1.0,
        _roughness(base, edges) if exact else None,
    )
    noisy = (
        "bin the events and " * (problem.values is not None) + "pass Template(values, variances)"
    )
    advice = Advice.of(problem.effect, shape.degree, template, noisy * exact)
    return check_background(cells, advice)
