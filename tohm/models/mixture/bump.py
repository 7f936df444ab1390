"""Hunt for a Gaussian bump in a spectrum."""

import math
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import special

from tohm import _columns
from tohm.geometry.grid import Grid, check_shape
from tohm.inference.protocol import Note
from tohm.models.base import TOHMModel
from tohm.models.breakpoint.families import COUNTS
from tohm.models.dispersion import overdispersion
from tohm.models.mixture.cells import Bins, Intervals
from tohm.models.mixture.quadrature import mesh
from tohm.models.mixture.search import MixtureSearch
from tohm.models.mixture.shapes import as_shape, checked_edges
from tohm.models.mixture.spectra import Background
from tohm.models.mixture.values import Values
from tohm.models.search import require_axes, scanned_widths, searchable
from tohm.results.protocol import Curves, Description, Estimates, Fitted


class BumpHunt(TOHMModel):
    r"""Search a spectrum for a Gaussian bump at an unknown location.

    The density is :math:`(1 - \eta)\, b(x; \gamma) + \eta\, g(x; \theta)`, both parts normalised
    over the support. The test is of :math:`\eta = 0` against :math:`\eta > 0`, and the background
    is refitted under both. For binned data use `from_counts`.

    Parameters
    ----------
    events : array_like
        The value of each event.
    background : str, callable or tuple
        "uniform", "exponential" or "powerlaw"; a function ``f(x, *parameters)`` proportional to the
        density; or a template ``(values, edges)`` as from ``numpy.histogram``, whose values are
        bin contents unless they integrate to 1.
    width : float, callable, tuple or array_like
        The bump's standard deviation, or a function of the location that gives it. A (low, high)
        tuple or a list of values makes it a second axis; so does a grid with the axis ``width``.
    support : (low, high)
        The range in which events were recorded.
    start : dict or sequence, optional
        Starting values of the function's parameters. The overall normalisation is always fitted,
        so a parameter that only rescales the function is left out of the results.
    missing : {"raise", "drop"}
        What to do with missing values.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> events = np.append(rng.uniform(0, 100, 2000), rng.normal(60, 2, 80))
    >>> res = BumpHunt(events, "uniform", 2, (0, 100)).fit(n_sim=100, rng=0)
    >>> print(abs(res.theta_hat["location"] - 60) < 2, res.sigma > 4)
    True True
    """

    def __init__(
        self,
        events: Any,
        background: Any,
        width: Any,
        support: tuple[float, float],
        *,
        start: Any = None,
        missing: str = "raise",
    ) -> None:
        ends = _columns.interval(support, "support")
        if not np.isfinite(ends).all():
            raise ValueError(f"support must be finite, not {support!r}")
        self.values: Values | None = Values(events, "x", ends, missing, 3)
        self.name = self.values.name
        self._set_up(self.values.sorted, np.array(ends), background, width, start)

    @classmethod
    def from_counts(
        cls, counts: Any, edges: Any, background: Any, width: Any, *, start: Any = None
    ) -> Self:
        """Build the model from Poisson counts in bins. Both densities are integrated over each.

        Parameters
        ----------
        counts : array_like
            The events in each bin.
        edges : array_like
            The bins' edges, one more than the counts. Bins may differ in width.
        background : str, callable, array_like or tuple
            As for the class. A template may also be one value for each bin.
        width, start
            As for the class.

        Returns
        -------
        BumpHunt
        """
        model = cls.__new__(cls)
        model.values, model.name = None, _columns.label(counts, "counts")
        counts, edges = _columns.finite(counts, model.name), checked_edges(edges)
        if len(edges) != len(counts) + 1:
            raise ValueError(f"{len(counts)} bins need {len(counts) + 1} edges, not {len(edges)}")
        _columns.require(counts >= 0, model.name, "is negative")
        _columns.require(counts == np.rint(counts), model.name, "is not a whole number")
        if counts.sum() < 3:
            raise ValueError(
                f"too few events: {model.name!r} sums to {counts.sum():g}, not 3 or more"
            )
        model._set_up(counts, edges, background, width, start)
        return model

    def _set_up(
        self, data: np.ndarray, edges: np.ndarray, background: Any, width: Any, start: Any
    ) -> None:
        super().__init__(data)
        self.edges, binned = edges, self.values is None
        self.width = width if callable(width) else scanned_widths(width, "width")
        y, weights = (np.arange(len(data)), data) if binned else (data, np.ones(len(data)))
        shape = as_shape(background, start, edges, binned)
        if binned and len(data) < len(shape.start) + 3:
            raise ValueError(f"too few bins: this background needs at least {len(shape.start) + 3}")
        self.background = Background(shape, edges, y, weights, binned)
        if "eta" in self.background.names:
            raise ValueError("the name 'eta' is taken by the bump's share; rename that parameter")

    @property
    def endog_names(self) -> str:
        return self.name

    @property
    def exog_names(self) -> list[str]:
        return ["eta", *self.background.names]

    def _width_at(self, location: np.ndarray) -> np.ndarray:
        """The bump's width; the least one if it is scanned."""
        if not callable(self.width):
            return np.full(len(location), self.width[0])
        width = np.array([self.width(at) for at in location], dtype=float)
        if width.shape != location.shape or not (np.isfinite(width) & (width > 0)).all():
            raise ValueError("the width function must give a positive number at every location")
        return width

    @property
    def _scans_width(self) -> bool:
        return not callable(self.width) and len(self.width) > 1

    def _steps(self, share: float) -> np.ndarray:
        """Points across the support, a `share` of the local width apart."""
        x = mesh(self.edges[0], self.edges[-1], 256)
        widths = np.append(0, np.cumsum(np.diff(x) / self._width_at(x[:-1] + np.diff(x) / 2)))
        check_shape([widths[-1] / share])
        return np.interp(
            np.linspace(0, widths[-1], math.ceil(widths[-1] / share - 1e-6) + 1), widths, x
        )

    def default_grid(self) -> Grid:
        return Grid(
            {"location": self._steps(0.5)} | ({"width": self.width} if self._scans_width else {})
        )

    def _bind(self, grid: Grid) -> "BumpSearch":
        return (BinnedBumpSearch if self.values is None else BumpSearch)(self, grid)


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

    def __init__(self, model: BumpHunt, grid: Grid) -> None:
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
