"""The bump hunt on a grid, for events and for bins."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.inference.protocol import Note
from tohm.models.bump.problem import BumpProblem
from tohm.models.counts import overdispersion, poisson_residuals
from tohm.models.mixture_cells import Bins, Intervals
from tohm.models.mixture_search import MixtureSearch
from tohm.models.search import on_axes, refuse_dates, searchable
from tohm.numerics.quadrature import mesh
from tohm.results.records import Curves, Description, Estimates, Findings, Fitted
from tohm.runtime.runner import Cost


def _gaussian_mass(edges: np.ndarray, location: np.ndarray, width: np.ndarray) -> np.ndarray:
    """A row for each Gaussian: its probability in each interval, taken from the nearer tail."""
    z = (edges - location[:, None]) / width[:, None]
    tail = special.ndtr(-np.abs(z))
    straddles = (z[:, :-1] < 0) & (z[:, 1:] > 0)
    return np.where(straddles, 1 - tail[:, :-1] - tail[:, 1:], np.abs(np.diff(tail, axis=1)))


def _misfit(counts: np.ndarray, mean: np.ndarray, x: np.ndarray) -> list[Note]:
    """A background that does not describe the data makes bumps of its own."""
    variance, advice = np.maximum(mean, 1e-290), "Use a more flexible background"
    return list(
        overdispersion((counts - mean) ** 2 / variance, 1 / variance, 1, len(x) + 1, advice)
    )


class BumpSearch(MixtureSearch):
    """Unbinned events. Where a template is zero nothing can be observed, not even a bump."""

    def __init__(self, problem: BumpProblem, grid: Grid) -> None:
        self.problem, self.data = problem, problem.data
        self.component = self.background = problem.background
        scanned = problem.scans_width
        units = dict.fromkeys(grid.names, problem.unit)
        grid = on_axes(grid, ["location", *["width"] * scanned], ["width"] * (not scanned), units)
        refuse_dates(grid)
        if "width" in grid.names and grid.values["width"].min() <= 0:
            raise ValueError("grid axis 'width' must be positive")
        location, (low, high) = grid.column("location"), problem.edges[[0, -1]]
        width = grid.column("width") if "width" in grid.names else problem.width_at(location)
        steps = self.background.shape.steps
        self.pieces = np.unique(np.clip([low, high] if steps is None else steps, low, high))
        self.live = self.background.masses_between(self.pieces, self.background.fitted) > 0
        mass = _gaussian_mass(self.pieces, location, width) @ self.live
        keep = (location >= low) & (location <= high) & (mass > 1e-6)
        self.grid = searchable(grid, keep, f"all lie outside the support ({low:g}, {high:g})")
        self.location, self.width, self.mass = location[keep], width[keep], mass[keep]
        self.cells = self._cells()
        self.n = round(self.sample(self.data)[1].sum())
        work = self.grid.size * len(self.data) * (1 + len(self.background.names)) ** 2
        self.cost = Cost(heavy=work > 2e5, quick=work < 5e4, holds_gil=True)

    def _cells(self) -> Bins:
        low, high = self.pieces[[0, -1]]
        count = int(np.clip(3 * (high - low) / self.width.min(), 128, 4096))
        coarse = np.union1d(mesh(low, high, count), self.background.rule.pieces)
        x = np.interp(np.arange(16 * (len(coarse) - 1) + 1) / 16, np.arange(len(coarse)), coarse)
        levels = np.append(0, np.cumsum(self.background.masses_between(x, self.background.fitted)))
        levels /= levels[-1]
        return Intervals(np.unique(levels[::16]), lambda u: np.interp(u, levels, x))

    def log_signal(self, y: np.ndarray, points: Any) -> np.ndarray:
        width = self.width[points, None]
        z = (y - self.location[points, None]) / width
        return -0.5 * z * z - np.log(math.sqrt(2 * math.pi) * width * self.mass[points, None])

    def _describe(self, estimates: Estimates) -> Description:
        problem = self.problem
        if "width" in self.grid.names:
            width = "unknown width"
        else:
            width = "given width" if callable(problem.width) else f"width {problem.width[0]:g}"
        held = self.background.held
        bins = f" in {len(self.data)} bins" * (problem.values is None)
        details = [("Support", f"{problem.edges[0]:g} to {problem.edges[-1]:g}{bins}")]
        details += [("Held", f"{', '.join(held)}, as the total is fitted")] * bool(held)
        details += [("Signal", f"{estimates.params['eta'] * estimates.nobs:.1f} events")]
        null = f"eta = 0: background only ({self.background.shape.description})"
        effect = f"eta > 0: a Gaussian bump of {width}, somewhere on the grid"
        return Description(null, effect, "LRT", tuple(details))

    def expected(self, point: int, x: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The expected counts between edges, for the parameters `x`."""
        edges = np.clip(edges, *self.pieces[[0, -1]])
        null = self.background.masses_between(edges, x[1:])
        at = self.location[[point]], self.width[[point]]
        signal = _gaussian_mass(edges, *at)[0] * (null > 0) / self.mass[point]
        return self.n * ((1 - x[0]) * null + x[0] * signal)

    def fit_at(self, point: int) -> Findings:
        values = self.problem.values
        assert values is not None
        estimates, x = self.estimate(point, values.n_dropped)
        low, high = self.pieces[[0, -1]]
        edges = np.linspace(low, high, int(np.clip((high - low) / self.width[point], 20, 120)) + 1)
        predict = partial(values.predict, partial(self.density, point, x), (low, high))
        counts = np.histogram(self.data, edges)[0]
        picture = partial(self._picture, point, x, counts, edges)
        notes = _misfit(counts, self.expected(point, x, edges), x)
        return Findings(self._describe(estimates), estimates, Fitted(predict, {}, picture), notes)

    def _picture(self, point: int, x: np.ndarray, counts: np.ndarray, edges: np.ndarray) -> Curves:
        binned, widths = self.problem.values is None, np.diff(edges)
        line = edges if binned else np.linspace(edges[0], edges[-1], 600)
        even = np.allclose(widths, widths[0])
        unit = widths[0] if even else 1.0
        null, fit = (
            self.expected(point, params, line) * unit / np.diff(line)
            for params in (np.append(0, self.background.fitted), x)
        )
        axis = "location" if binned else self.problem.endog
        labels = (axis, "events per " + ("bin" if even else "unit"))
        log = null.max() > 50 * null.min() > 0
        centres, heights = line[:-1] + np.diff(line) / 2, counts * unit / widths
        return Curves(None, heights, centres, null, fit, labels, edges, log, self.location[point])


class BinnedBumpSearch(BumpSearch):
    """Counts in bins. With the total free, their Poisson LRT is the multinomial one."""

    def _cells(self) -> Bins:
        with np.errstate(divide="ignore"):
            mass = np.exp(
                self.background.table(np.arange(len(self.data)), self.background.fitted[None])
            )
        self.bins = np.flatnonzero(mass[0] > 0)
        self.data = self.data[self.bins]
        signal = _gaussian_mass(self.problem.edges, self.location, self.width) * (mass > 0)
        self.mass = signal.sum(axis=1)
        self.signal = np.log(np.maximum(signal / self.mass[:, None], 1e-300))
        return Bins(mass[0, self.bins], self.bins)

    def sample(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.bins, data

    def log_signal(self, y: np.ndarray, points: Any) -> np.ndarray:
        return self.signal[points][:, y]

    def fit_at(self, point: int) -> Findings:
        counts, edges, order = self.problem.data, self.problem.edges, self.problem.order
        poisson = self.n * (math.log(self.n) - 1) - special.gammaln(counts + 1).sum()
        estimates, x = self.estimate(point, 0, float(poisson))
        mean = np.zeros(len(counts))
        mean[self.bins] = self.n * self.density(point, x, self.bins)

        def predict(new: Any) -> np.ndarray:
            if new is None:
                return mean[order].copy()
            if inputs.is_histogram(new):
                new = inputs.from_histogram(new, "new_data", 1).edges[0]
            rising, back = inputs.rising(new, "edges", self.problem.unit)
            return self.expected(point, x, rising)[back]

        kinds = ("response", "pearson", "deviance")
        residuals = {k: partial(poisson_residuals, counts[order], mean[order], k) for k in kinds}
        picture = partial(self._picture, point, x, counts, edges)
        fitted = Fitted(predict, residuals, picture)
        return Findings(self._describe(estimates), estimates, fitted, _misfit(counts, mean, x))
