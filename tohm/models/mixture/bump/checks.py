"""Compare a fitted spectrum with the data. This makes the cells; `mixture.misfit` tests them."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from tohm.exceptions import MisspecificationWarning
from tohm.inference.counts import overdispersion
from tohm.inference.protocol import Note
from tohm.models.mixture.bump.background import centres
from tohm.models.mixture.bump.means import SMALL_MEAN, Means
from tohm.models.mixture.bump.problem import BumpProblem
from tohm.models.mixture.bump.spectrum import Histogram
from tohm.models.mixture.likelihood import STEP
from tohm.models.mixture.misfit import Advice, Cells, check_background, runs
from tohm.numerics.differences import central_difference
from tohm.numerics.quadrature import mesh

#: The width of a cell, in scales of the bump. A misfit of about that size can pass for a bump.
_CELL_WIDTH = 0.7
#: That width gives way if the cells would be too few to show a trend, or too many to be quick.
_FEWEST_CELLS = 20
_MOST_CELLS = 400
#: Events are counted in their template's bins if it has more edges than this, so that its noise
#: can be seen. A coarser template would hide a misfit within its bins.
_FEW_TEMPLATE_EDGES = 16
#: With fewer live cells, too few have two neighbours on each side to judge their roughness.
_FEWEST_FOR_ROUGHNESS = 8
#: The least variance of a count, which keeps a Pearson residual finite.
_LEAST_VARIANCE = 1e-290
#: A template's weights are too uneven if the variances that they give have a larger relative noise.
#: In simulations with log-normal weights, that is about where a test at 5% comes to reject 10%.
_MOST_VARIANCE_NOISE = 0.15
#: That noise is judged by this quantile over the bins, and in no fewer bins. A few jumps, as where
#: samples with different weights meet, then do not count.
_NOISE_QUANTILE = 0.75
_FEWEST_FOR_NOISE = 8


def check_dispersion(histogram: Histogram, fit: Means, n_parameters: int) -> Iterator[Note]:
    """Warn if the counts vary too much. A background that does not fit makes bumps of its own."""
    mean = fit.between(histogram.edges)
    variance = np.maximum(mean, _LEAST_VARIANCE)
    # A fitted template has followed the data, which shrinks the residuals by the inflation.
    squares = (histogram.counts - mean) ** 2 / variance * fit.inflation
    seen = ~np.isnan(histogram.counts)
    return overdispersion(
        squares[seen],
        kurtosis=1 / variance[seen],
        repeats=1,
        n_params=n_parameters,
        advice="Use a more flexible background",
    )


def check_weights(problem: BumpProblem, fit: Means) -> Iterator[Note]:
    """Warn if a template's variances are themselves so noisy that they cannot be taken as known.

    A bin that missed the rare large weights is too low, and also claims too small an error. Its
    variance then jumps from its neighbours', whose weights follow nearly the same law.
    """
    if problem.errors is None or fit.bins is None:
        return
    # A residual has 1 + b times the Poisson variance, in the symbols of `template`.
    is_filled = problem.errors.counts[fit.model.bumps.live] > 0
    log_inflation = np.log1p(fit.bins.factor[is_filled])
    if len(log_inflation) < _FEWEST_FOR_NOISE:
        return
    # A second difference has six times the variance of its terms, and none of their trend.
    jumps = np.abs(np.diff(log_inflation, 2)) / np.sqrt(6)
    noise = np.quantile(jumps, _NOISE_QUANTILE) / special.ndtri((1 + _NOISE_QUANTILE) / 2)
    if noise > _MOST_VARIANCE_NOISE:
        yield Note(
            "The template's weights are too uneven for its errors to be trusted: the variances "
            f"that they give jump by about {noise:.0%} from bin to bin. The p-value may be far too "
            "small. Simulate more events, or fit a smooth background with LogPolynomial().",
            MisspecificationWarning,
        )


def check_spectrum(problem: BumpProblem, fit: Means, width: float) -> Iterator[Note]:
    """Warn if the data contradict `fit`, which holds the best bump, of this `width`."""
    spectrum = problem.spectrum
    shape = fit.model.background.shape
    is_template = shape.steps is not None and len(shape.steps) > 2
    is_exact_template = is_template and problem.errors is None

    bins = _fine_histogram(problem)
    starts = _first_bins_of_cells(problem, bins.edges, width)
    edges = np.append(bins.edges[starts], spectrum.high)
    places = centres(edges)
    seen = ~np.isnan(bins.counts)

    def in_cells(values: np.ndarray) -> np.ndarray:
        """Add up the last axis, which runs over the bins, without those that are masked."""
        return np.add.reduceat(np.where(seen, values, 0), starts, axis=-1)

    bin_means = fit.between(bins.edges)
    mean = in_cells(bin_means)
    inflation: np.ndarray | float = 1.0
    if fit.bins is not None:
        variance = in_cells(bin_means * fit.inflation)
        inflation = variance / np.maximum(mean, SMALL_MEAN)

    roughness = None
    noisy_advice = ""
    if is_exact_template:
        t = fit.model.fitted[fit.model.layout.background]
        background = spectrum.total * fit.model.background.masses_between(edges, t)
        seen_share = mean / np.maximum(np.add.reduceat(bin_means, starts), SMALL_MEAN)
        roughness = _roughness(background, edges, seen_share)
        noisy_advice = spectrum.noisy_template_advice

    cells = Cells(
        counts=in_cells(bins.counts),
        mean=mean,
        slopes=in_cells(_fitted_directions(fit, bins.edges, bin_means)),
        places=np.linspace(-1, 1, len(places))[None],
        where=lambda cell: f"{places[cell]:.4g}",
        inflation=inflation,
        roughness=roughness,
    )
    advice = Advice.of(problem.effect, shape.degree, is_template, noisy_advice, chosen=shape.chosen)
    return check_background(cells, advice)


def _fine_histogram(problem: BumpProblem) -> Histogram:
    """The data in the bins of which the cells are made."""
    spectrum = problem.spectrum
    edges = problem.null.bumps.edges
    if len(edges) <= _FEW_TEMPLATE_EDGES:
        edges = mesh(spectrum.low, spectrum.high, 2 * _MOST_CELLS)
    return spectrum.histogram(edges)


def _first_bins_of_cells(problem: BumpProblem, edges: np.ndarray, width: float) -> np.ndarray:
    """Group the bins between `edges` into cells about as wide as the bump is there."""
    local_width = problem.width_at(centres(edges)) if callable(problem.width) else width
    spans = np.diff(edges) / problem.scale / local_width
    cell_span = np.clip(_CELL_WIDTH, spans.sum() / _MOST_CELLS, spans.sum() / _FEWEST_CELLS)
    return runs(spans, cell_span)


def _fitted_directions(fit: Means, edges: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The directions in which the total and each parameter move the bins' `mean`, in any units."""
    model = fit.model

    def masses(rows: np.ndarray) -> np.ndarray:
        each = [model.masses_between(edges, t) for t in rows]
        return np.reshape(each, (len(rows), len(mean)))

    slopes = central_difference(masses, model.fitted, STEP)
    if fit.bins is not None:
        # These slopes are of the nominal template. Carry them over to its fitted bins.
        nominal = model.masses_between(edges, model.fitted) * model.spectrum.total
        slopes = slopes * mean / np.maximum(nominal, SMALL_MEAN)
    return np.vstack([mean, slopes])


def _roughness(mean: np.ndarray, edges: np.ndarray, seen_share: np.ndarray) -> np.ndarray | None:
    """What each cell would gain if its log height lay on the cubic through four neighbours'.

    `mean` is that of the whole cell, of which only the `seen_share` is not masked.
    """
    live = np.flatnonzero(mean > 0)
    if len(live) < _FEWEST_FOR_ROUGHNESS:
        return None
    x = centres(edges)[live]
    log_height = np.log(mean[live] / np.diff(edges)[live])

    inner = np.arange(2, len(live) - 2)
    neighbours = inner + np.array([[-2], [-1], [1], [2]])
    smoothed = np.zeros(len(inner))
    for k, neighbour in enumerate(neighbours):  # Lagrange's interpolation formula
        others = x[np.delete(neighbours, k, axis=0)]
        basis = ((x[inner] - others) / (x[neighbour] - others)).prod(axis=0)
        smoothed += log_height[neighbour] * basis

    gain = np.zeros(len(mean))
    gain[live[inner]] = mean[live[inner]] * (smoothed - log_height[inner])
    return gain * seen_share
