"""The source model on a grid: its scan, its tilted alternatives and its score field."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from tohm.geometry.grid import Grid
from tohm.geometry.regions import Pair
from tohm.inference.protocol import Note, Scan
from tohm.models.score import departure, one_sided_lrt
from tohm.models.search import ModelSearch, require_axes, searchable, size_details
from tohm.models.source import solver
from tohm.models.source.solver import Sources
from tohm.models.tilting import bisect_share
from tohm.results.protocol import Curves, Description, Estimates, Fitted, Sky

if TYPE_CHECKING:
    from tohm.models.source.model import DarkMatterMixture


class SourceSearch(ModelSearch):
    """Data sets are pairs of coordinate arrays."""

    def __init__(self, model: "DarkMatterMixture", grid: Grid) -> None:
        self.model, self.data = model, model.data
        self.region, self.background = model.region, model.background
        axis = "psf" if "psf" in grid.names else "width"
        scanned = len(model.widths) > 1
        require_axes(grid, (*model.names, *[axis] * scanned), [axis] * (not scanned))
        grid = self.region.adopt(grid, model.names)
        keep = self.background.observable(*map(grid.column, model.names))
        reason = f"all lie outside {self.region!r}, or where the background is zero"
        grid = self.grid = searchable(grid, keep, reason)
        self.x, self.y = map(grid.column, model.names)
        widths = grid.values.get(axis, model.widths)
        if widths[0] <= 0:
            raise ValueError(f"grid axis {axis!r} must be positive")
        width = grid.column(axis) if axis in grid.names else np.full(grid.size, widths[0])
        mass = np.empty(grid.size)
        for value in widths:
            at = width == value
            mass[at] = self.background.source_mass(self.x[at], self.y[at], value)
        xyz = self.region.embed(self.x, self.y)
        self.sources = Sources(xyz, width, 1 / np.maximum(mass, 1e-300), self.region.sphere)
        self.n = model.sim_size or len(self.data[0])
        work = grid.size * (50 + self.n * min(150 * np.mean(width**2) / self.region.area, 1))
        self.heavy, self.quick = work > 2e5, work < 1e6

    def visit(self, data: Pair, mode: int, odds: np.ndarray, sources: Sources) -> np.ndarray:
        """Run the solver on a data set."""
        weight, out = 1 / self.background.density(*data), np.empty(len(odds))
        peak = weight.max() * sources.height.max()
        events = solver.index_events(self.region.embed(*data), weight, sources, peak)
        solver.visit(events, sources, mode, odds, out)
        return out

    def scan(self, data: Pair) -> Scan:
        return Scan(self.visit(data, solver.MAXIMISE, np.empty(len(self.x)), self.sources))

    def draw(self, rng: np.random.Generator) -> Pair:
        return self.background.draw(self.n, rng)

    def contrast(self) -> np.ndarray:
        """The ratio of each source's peak density to the background's there."""
        return self.sources.height / self.background.density(self.x, self.y)

    def tilts(self, c: float) -> "SourceTilts":
        return SourceTilts(self, c)

    def score_field(self) -> "SourceScore":
        return SourceScore(self)

    def describe(self, estimates: Estimates) -> Description:
        model = self.model
        fixed = len(self.grid.names) == 2
        width = f"width {model.widths[0]:g}" if fixed else "unknown width"
        return Description(
            type(model).__name__,
            model.endog_names,
            f"eta = 0: background only ({self.background.description})",
            f"eta > 0: a Gaussian source of {width}, somewhere on the grid",
            "LRT",
            (
                ("Region", repr(self.region)),
                ("Source", f"{estimates.params['eta'] * estimates.nobs:.1f} events"),
                *size_details(model.sim_size),
            ),
            longitude=model.names[0]
            if np.isfinite(self.region.sphere) and self.data[0].min() >= 0
            else None,
        )

    def _distance(self, point: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        chord = np.linalg.norm(self.region.embed(x, y) - self.sources.xyz[:, [point]], axis=0)
        diameter = 2 * self.region.sphere
        return (
            chord if np.isinf(diameter) else diameter * np.arcsin(np.minimum(chord / diameter, 1))
        )

    def _densities(self, point: int, x: np.ndarray, y: np.ndarray) -> Pair:
        """The background's and the source's, zero where nothing can be observed."""
        seen, background = self.background.observable(x, y), np.zeros(len(x))
        background[seen] = self.background.density(x[seen], y[seen])
        shape = np.exp(-0.5 * (self._distance(point, x, y) / self.sources.width[point]) ** 2)
        return background, seen * self.sources.height[point] * shape

    def fit_at(self, point: int) -> tuple[Estimates, Fitted, list[Note]]:
        xyz, width, height, sphere = self.sources
        one, odds = (
            Sources(xyz[:, [point]].copy(), width[[point]], height[[point]], sphere),
            np.zeros(1),
        )
        lrt = self.visit(self.data, solver.MAXIMISE, odds, one)[0]
        eta = float(odds[0] / (1 + odds[0]))
        background, source = self._densities(point, *self.data)
        score = (source - background) / (background + eta * (source - background))
        llnull = float(np.log(background).sum())
        cov = np.array([[1 / (score @ score) if 0 < eta < 1 - 1e-9 else np.nan]])
        params, nobs = pd.Series({"eta": eta}), len(source)
        estimates = Estimates(
            params, cov, ("eta",), llnull + lrt / 2, llnull, nobs, self.model.n_dropped
        )
        fitted = Fitted(partial(self._predict, point, eta), {}, partial(self._picture, point, eta))
        return estimates, fitted, []

    def _predict(self, point: int, eta: float, events: Any) -> Any:
        x, y = self.data if events is None else self.model._coordinates_of(events)
        background, source = self._densities(point, x, y)
        density = np.where(np.isnan(x + y), np.nan, (1 - eta) * background + eta * source)
        index = events.index if isinstance(events, pd.DataFrame) else None
        index = self.model.index if events is None else index
        return density if index is None else pd.Series(density, index)

    def _picture(self, point: int, eta: float) -> Sky:
        x, y = self.data
        centre, n = (self.x[point], self.y[point]), len(x)
        # Rings of equal area, so that a uniform background is flat.
        edges = 5 * self.sources.width[point] * np.sqrt(np.linspace(0, 1, 26))
        area = math.pi * edges[1] ** 2
        counts = np.histogram(self._distance(point, x, y), edges)[0]
        radii, bearings = np.linspace(0, edges[-1], 100), np.linspace(0, 2 * math.pi, 90, False)
        rings = self.region.move(*centre, radii[:, None], bearings)
        null, source = (
            n * density.reshape(len(radii), -1).mean(axis=1) * self.region.ring_factor(radii)
            for density in self._densities(point, rings[0].ravel(), rings[1].ravel())
        )
        labels = ("distance from the source", "events per unit area")
        profile = Curves(
            None, counts / area, radii, null, null + eta * (source - null), labels, edges
        )
        if math.isfinite(self.region.sphere):
            x = (x - centre[0] + 180) % 360 + centre[0] - 180
        return Sky(x, y, centre, (self.model.names[0], self.model.names[1]), profile)


class SourceTilts:
    """A source at each grid point, bright enough for its expected LRT to be `c`."""

    def __init__(self, search: SourceSearch, c: float) -> None:
        self.search, self.size = search, search.grid.size
        contrast = search.contrast()
        table = np.geomspace(contrast.min(), contrast.max() * 1.001, 32)
        # On a locally flat background, the density ratio r = contrast * exp(-s) has the
        # background's measure ds / contrast.
        s = (np.arange(300) + 0.5) * 0.1

        def excess(eta: np.ndarray) -> np.ndarray:
            far = special.kl_div(1 - eta, 1)
            near = special.kl_div((1 - eta)[:, None] + np.outer(eta * table, np.exp(-s)), 1)
            return 2 * search.n * (far + 0.1 * (near - far[:, None]).sum(axis=1) / table) - c

        eta = np.interp(np.log(contrast), np.log(table), bisect_share(excess, len(table)))
        self.odds = eta / (1 - eta)

    def draw(self, which: int, rng: np.random.Generator) -> Pair:
        search, odds = self.search, self.odds[which]
        count = int(rng.binomial(search.n, odds / (1 + odds)))
        x, y = search.background.draw(search.n - count, rng)
        at = search.x[which], search.y[which], search.sources.width[which]
        u, v = search.background.draw_source(*at, count, rng)
        return np.append(x, u), np.append(y, v)

    def log_ratios(self, data: Pair) -> np.ndarray:
        return self.search.visit(data, solver.EVALUATE, self.odds, self.search.sources) / 2


class SourceScore:
    """White noise on a lattice over the region, smoothed by each source."""

    def __init__(self, search: SourceSearch) -> None:
        self.sources = sources = search.sources
        lattice = search.region.grid(sources.width.min())
        x, y = map(lattice.column, lattice.names)
        density = search.background.density(x, y)
        x, y, density = x[density > 0], y[density > 0], density[density > 0]
        mass = search.region.cell_area(y) * density
        mass /= mass.sum()
        self.events = solver.index_events(
            search.region.embed(x, y), np.arange(len(x)) * 1.0, sources, 1
        )
        order = self.events.columns[3].astype(int)
        self.root, self.ratio = np.sqrt(mass[order]), 1 / density[order]
        mean = self._sum(self.root**2 * self.ratio, sources)
        squared = sources._replace(width=sources.width / math.sqrt(2), height=sources.height**2)
        variance = self._sum((self.root * self.ratio) ** 2, squared) - mean**2
        self.spread = np.sqrt(np.maximum(variance, 1e-300))
        rarity = search.contrast() / search.n
        self.departure = departure(math.sqrt(8 / 9) * np.sqrt(rarity), rarity)

    def _sum(self, weight: np.ndarray, sources: Sources) -> np.ndarray:
        events = self.events._replace(columns=np.vstack([self.events.columns[:3], weight]))
        out = np.empty(len(sources.width))
        solver.visit(events, sources, solver.SUM, out, out)
        return out

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_normal(len(self.root))
        noise -= self.root * (self.root * noise).sum()  # the number of events is fixed
        return one_sided_lrt(self._sum(noise * self.root * self.ratio, self.sources) / self.spread)
