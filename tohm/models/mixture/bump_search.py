"""The bump hunt on a grid, for events and for bins."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from tohm.geometry.grid import Grid
from tohm.inference.protocol import Note
from tohm.models.breakpoint.families import COUNTS
from tohm.models.dispersion import overdispersion
from tohm.models.mixture.cells import Bins, Intervals
from tohm.models.mixture.quadrature import mesh
from tohm.models.mixture.search import MixtureSearch
from tohm.models.mixture.shapes import checked_edges
from tohm.models.search import require_axes, searchable
from tohm.results.protocol import Curves, Description, Estimates, Fitted

if TYPE_CHECKING:
    from tohm.models.mixture.bump import BumpHunt


def _gaussian_mass(edges: np.ndarray, location: np.ndarray, width: np.ndarray) -> np.ndarray:
    """A row for each Gaussian: its probability in each interval, taken from the nearer tail."""
    z = (edges - location[:, None]) / width[:, None]
    tail = special.ndtr(-np.abs(z))
    straddles = (z[:, :-1] < 0) & (z[:, 1:] > 0)
    return np.where(straddles, 1 - tail[:, :-1] - tail[:, 1:], np.abs(np.diff(tail, axis=1)))


def _misfit(counts: np.ndarray, mean: np.ndarray, x: np.ndarray) -> list[Note]:
    """A background that does not describe the data makes bumps of its own."""
    variance, advice = COUNTS.variance(mean), "Use a more flexible background"
    return list(
        overdispersion((counts - mean) ** 2 / variance, 1 / variance, 1, len(x) + 1, advice)
    )


class BumpSearch(MixtureSearch):
    """Unbinned events. Where a template is zero nothing can be observed, not even a bump."""

    def __init__(self, model: "BumpHunt", grid: Grid) -> None:
        self.model, self.data = model, model.data
        self.component = self.background = model.background
        scanned = model._scans_width
        require_axes(grid, ["location", *["width"] * scanned], ["width"] * (not scanned))
        if "width" in grid.names and grid.values["width"][0] <= 0:
            raise ValueError("grid axis 'width' must be positive")
        location, (low, high) = grid.column("location"), model.edges[[0, -1]]
        width = grid.column("width") if "width" in grid.names else model._width_at(location)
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
        self.heavy, self.quick = work > 2e5, work < 5e4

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

    def describe(self, estimates: Estimates) -> Description:
        model = self.model
        if "width" in self.grid.names:
            width = "unknown width"
        else:
            width = "given width" if callable(model.width) else f"width {model.width[0]:g}"
        held = self.background.held
        bins = f" in {len(self.data)} bins" * (model.values is None)
        return Description(
            type(model).__name__,
            model.name,
            f"eta = 0: background only ({self.background.shape.description})",
            f"eta > 0: a Gaussian bump of {width}, somewhere on the grid",
            "LRT",
            (
                ("Support", f"{model.edges[0]:g} to {model.edges[-1]:g}{bins}"),
                *[("Held", f"{', '.join(held)}, as the total is fitted")] * bool(held),
                ("Signal", f"{estimates.params['eta'] * estimates.nobs:.1f} events"),
            ),
        )

    def expected(self, point: int, x: np.ndarray, edges: Any) -> np.ndarray:
        """The expected counts between edges, for the parameters `x`."""
        edges = np.clip(checked_edges(edges), *self.pieces[[0, -1]])
        null = self.background.masses_between(edges, x[1:])
        at = self.location[[point]], self.width[[point]]
        signal = _gaussian_mass(edges, *at)[0] * (null > 0) / self.mass[point]
        return self.n * ((1 - x[0]) * null + x[0] * signal)

    def fit_at(self, point: int) -> tuple[Estimates, Fitted, list[Note]]:
        values = self.model.values
        assert values is not None
        estimates, x = self.estimate(point, values.n_dropped)
        low, high = self.pieces[[0, -1]]
        edges = np.linspace(low, high, int(np.clip((high - low) / self.width[point], 20, 120)) + 1)
        predict = partial(values.predict, partial(self.density, point, x), (low, high))
        counts = np.histogram(self.data, edges)[0]
        picture = partial(self._picture, point, x, counts, edges)
        return (
            estimates,
            Fitted(predict, {}, picture),
            _misfit(counts, self.expected(point, x, edges), x),
        )

    def _picture(self, point: int, x: np.ndarray, counts: np.ndarray, edges: np.ndarray) -> Curves:
        binned, widths = self.model.values is None, np.diff(edges)
        line = edges if binned else np.linspace(edges[0], edges[-1], 600)
        even = np.allclose(widths, widths[0])
        unit = widths[0] if even else 1.0
        null, fit = (
            self.expected(point, params, line) * unit / np.diff(line)
            for params in (np.append(0, self.background.fitted), x)
        )
        labels = (
            "location" if binned else self.model.name,
            "events per " + ("bin" if even else "unit"),
        )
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
        signal = _gaussian_mass(self.model.edges, self.location, self.width) * (mass > 0)
        self.mass = signal.sum(axis=1)
        self.signal = np.log(np.maximum(signal / self.mass[:, None], 1e-300))
        return Bins(mass[0, self.bins], self.bins)

    def sample(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.bins, data

    def log_signal(self, y: np.ndarray, points: Any) -> np.ndarray:
        return self.signal[points][:, y]

    def fit_at(self, point: int) -> tuple[Estimates, Fitted, list[Note]]:
        counts, edges = self.model.data, self.model.edges
        poisson = self.n * (math.log(self.n) - 1) - special.gammaln(counts + 1).sum()
        estimates, x = self.estimate(point, 0, float(poisson))
        mean = np.zeros(len(counts))
        mean[self.bins] = self.n * self.density(point, x, self.bins)

        def predict(new: Any) -> np.ndarray:
            return mean.copy() if new is None else self.expected(point, x, new)

        residuals = {
            "response": lambda: counts - mean,
            "pearson": lambda: (counts - mean) / np.sqrt(COUNTS.variance(mean)),
            "deviance": lambda: (
                np.sign(counts - mean) * np.sqrt(COUNTS.unit_deviance(counts, mean))
            ),
        }
        picture = partial(self._picture, point, x, counts, edges)
        return estimates, Fitted(predict, residuals, picture), _misfit(counts, mean, x)
