"""The bump hunt on a grid: for events, for bins, and for bins whose template has errors."""

from functools import cached_property
from typing import Any

import numpy as np

from tohm.geometry.grid import Grid
from tohm.inference.laws import Gaussian
from tohm.inference.limit import FieldForm, StoredLimit, non_normality
from tohm.inference.protocol import Scan
from tohm.models.mixture.bump.estimates import BumpFit
from tohm.models.mixture.bump.events import condense
from tohm.models.mixture.bump.null import Bump
from tohm.models.mixture.bump.problem import BumpProblem
from tohm.models.mixture.bump.template import TemplateProfile
from tohm.models.mixture.cells import Bins, CellTilts, Intervals
from tohm.models.mixture.profiles import blended
from tohm.models.mixture.search import MixtureSearch
from tohm.models.mixture.solver import Profile
from tohm.models.search import on_axes, refuse_dates, searchable
from tohm.numerics.newton import Maxima
from tohm.numerics.quadrature import mesh
from tohm.results.records import Findings
from tohm.runtime.runner import Cost


def _subdivided(edges: np.ndarray, parts: int) -> np.ndarray:
    return np.interp(np.arange(parts * (len(edges) - 1) + 1) / parts, np.arange(len(edges)), edges)


class BumpSearch(MixtureSearch):
    """Unbinned events. Where a template is zero nothing can be observed, not even a bump.

    Where dips count, the field is the signed root of the LRT.
    """

    has_limit = True

    def __init__(self, problem: BumpProblem, grid: Grid) -> None:
        self.problem, self.data, self.alternative = problem, problem.data, problem.alternative
        self.component = self.null = null = problem.null
        self.signed, scanned = self.alternative != "greater", problem.scans_width
        self.law = Gaussian() if self.signed else self.law
        units = dict.fromkeys(grid.names, problem.unit)
        grid = on_axes(grid, ["location", *["width"] * scanned], ["width"] * (not scanned), units)
        refuse_dates(grid)
        if "width" in grid.names and grid.values["width"].min() <= 0:
            raise ValueError("grid axis 'width' must be positive")
        location, (low, high) = grid.column("location"), problem.edges[[0, -1]]
        width = grid.column("width") if "width" in grid.names else problem.width_at(location)
        keep = (location >= low) & (location <= high) & (null.bumps.mass(location, width) > 1e-6)
        for held in null.held:
            keep &= ~blended(np.abs(location - held.location), width, held.width, problem.scale)
        reason = f"all lie outside the support ({low:g}, {high:g})"
        self.grid = searchable(grid, keep, reason + ", or on a bump found before" * bool(null.held))
        self.location, self.width = location[keep], width[keep]
        self.n, self.cells = round(problem.total + self._other_counts()), self._cells()
        work = self.grid.size * len(self.data) * (1 + len(null.names)) ** 2
        # These take several rounds of Newton's method in Python, however few the bins.
        slow = self.signed or problem.errors or null.names
        self.cost = Cost(heavy=work > 2e5, quick=work < 5e4 and not slow, holds_gil=True)

    def _other_counts(self) -> float:
        """The events of a template with errors, which each replicate draws with the data's."""
        return 0 if self.problem.errors is None else self.problem.errors.counts.sum()

    def _cells(self) -> Bins:
        null, (low, high) = self.null, self.problem.edges[[0, -1]]
        wanted = 3 * (high - low) / (self.width.min() * self.problem.scale)
        coarse = np.union1d(
            mesh(low, high, int(np.clip(wanted, 128, 4096))), null.background.rule.pieces
        )
        for held in null.held:
            coarse = np.union1d(coarse, np.clip(null.around(held), low, high))
        x = _subdivided(coarse, 16)
        fine = _subdivided(coarse, 6 * int(np.ceil(wanted / 4096)))
        #: The cells in which events are condensed, if that gains.
        self.fine = fine if len(self.data) > 6 * len(fine) and null.bumps.profile.smooth else None
        levels = np.append(0, np.cumsum(null.masses_between(x, null.fitted)))
        levels /= levels[-1]
        return Intervals(np.unique(levels[::16]), lambda u: np.interp(u, levels, x))

    def sample(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super().sample(data) if self.fine is None else condense(data, self.fine)

    def log_signal(self, y: np.ndarray, points: Any) -> np.ndarray:
        return self.null.bumps.log_density(y, self.location[points], self.width[points])

    @cached_property
    def _probes(self) -> np.ndarray:
        if self.problem.values is None:
            return self.null.probes()
        return self.null.probes(self.cells.points, np.unique(self.location))

    def _floors(self, points: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The least eta at which the density is nowhere negative, for each point and row of t."""
        with np.errstate(all="ignore"):
            logs = self.log_signal(self._probes, points) - self.null.table(self._probes, t)
        most = np.clip(np.nan_to_num(logs, nan=-np.inf).max(axis=1), 0.1, 200)
        return -(1 - 1e-7) / np.expm1(most)

    def descend(self, profile: Profile, signal: np.ndarray, points: np.ndarray) -> Maxima:
        """Fit a dip at each of some points, whose log-densities are the rows of `signal`."""
        rows, floors = np.arange(len(points)), self._floors(points, profile.t[None])
        start = np.tile(np.append(0.0, profile.t), (len(rows), 1))
        best = profile.climb(signal, rows, start, floors=floors)
        # The floor moves with the background, which matters where a dip absorbs every event.
        for _ in range(8 * (len(profile.t) > 0 and self.problem.errors is None)):
            rows = rows[best.x[rows, 0] < 0.5 * floors[rows]]
            if not len(rows):
                break
            eta, old, new = (
                best.x[rows, 0],
                floors[rows],
                self._floors(points[rows], best.x[rows, 1:]),
            )
            floors[rows] = new
            rows = rows[(eta < 1.001 * new) | (eta < 0.999 * old) & (new < 1.001 * old)]
            again = profile.climb(signal, rows, best.x[rows], floors=floors[rows])
            for name, part in vars(again).items():
                getattr(best, name)[rows] = part
        return best

    def scan(self, data: np.ndarray) -> Scan:
        if not self.signed:
            return super().scan(data)
        profile, values, stalled = self._profile(data), np.zeros(self.grid.size), 0
        for points in self.chunks(profile):
            signal = np.ascontiguousarray(self.log_signal(profile.y, points))
            up, start = self.starts(profile, signal)
            down = np.setdiff1d(np.arange(len(points)), up)
            values[points[up]] = _root(best := profile.climb(signal, up, start))
            values[points[down]] = -_root(dips := self.descend(profile, signal[down], points[down]))
            stalled += int(best.stalled.sum() + dips.stalled.sum())
        return Scan(values, stalled)

    def best_at(self, profile: Profile, point: int) -> Maxima:
        signal = np.ascontiguousarray(self.log_signal(profile.y, [point]))
        if self.signed and not len(profile.promising(signal)):
            return self.descend(profile, signal, np.array([point]))
        return super().best_at(profile, point)

    def natural(self, x: np.ndarray) -> dict[str, float]:
        named = super().natural(x)
        for k in range(len(self.null.held)):  # as shares of all events, not of the null's
            named[f"eta_{k + 1}"] *= 1 - x[0]
        return named

    def tilts(self, c: float) -> CellTilts:
        points = self.tilt_points()
        bumps = self.ratios(self.log_signal(self.cells.points, points))
        # The deepest dip is a density too, and a share of it is a shallower one.
        dips = 1 - 0.999 * (bumps - 1) / np.maximum(bumps.max(axis=1, keepdims=True) - 1, 0.1)
        return self._tilts(bumps, dips, self.null.scores(self.cells.points), c)

    def _tilts(
        self, bumps: np.ndarray, dips: np.ndarray, scores: np.ndarray, c: float
    ) -> CellTilts:
        ratios = {"greater": [bumps], "less": [dips], "two-sided": [bumps, dips]}[self.alternative]
        c = max(c, 0) ** 2 if self.signed else c
        return CellTilts(self.cells, np.vstack(ratios), scores, self.n, c)

    def limit(self) -> StoredLimit:
        plain = super().limit()
        return self._limit(plain.loadings[0], plain.non_normality)

    def _limit(self, rows: np.ndarray, non_normality: float) -> StoredLimit:
        form = FieldForm.SIGNED if self.signed else FieldForm.BOUNDARY
        return StoredLimit(rows[None], non_normality, form)

    def fit_at(self, point: int) -> Findings:
        widths: Any = None
        if len(axis := self.grid.values.get("width", ())) > 1:
            widths = float(np.min(axis)), float(np.max(axis))
        elif not len(axis) and callable(self.problem.width):
            widths = self.problem.width_near(self.location[point], self.width[point])
        bump = Bump(0.0, self.location[point], self.width[point], widths)
        return BumpFit(self, self.problem, point, bump).findings()


def _root(best: Maxima) -> np.ndarray:
    return np.sqrt(2 * np.where(best.value < 5e-11, 0, best.value))


class BinnedBumpSearch(BumpSearch):
    """Counts in bins. With the total free, their Poisson LRT is the multinomial one."""

    def _cells(self) -> Bins:
        null, every = self.null, np.arange(len(self.data))
        self.bins = np.flatnonzero(null.bumps.live)
        self.data = self.data[self.bins]
        self.signal = null.bumps.log_density(every, self.location, self.width)
        with np.errstate(divide="ignore"):
            mass = np.exp(null.table(self.bins, null.fitted[None])[0])
        return Bins(np.maximum(mass, 1e-300), self.bins)

    def sample(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.bins, data

    def log_signal(self, y: np.ndarray, points: Any) -> np.ndarray:
        return self.signal[points][:, y]


class TemplateSearch(BinnedBumpSearch):
    """A data set is the counts of the data and then of the template, and so are the cells."""

    def _cells(self) -> Bins:
        assert self.problem.errors is not None
        super()._cells()
        self.data = np.append(self.data, self.problem.errors.counts)
        fit = self._profile(self.data)
        assert isinstance(fit, TemplateProfile)
        self.fit, self.content = fit, np.maximum(fit.content, 1e-4)
        self.mean = np.maximum(fit.mean, 1e-4 * fit.factor)
        return Bins(np.append(self.mean, self.content), np.arange(len(self.data)))

    def null_fit(self, component: Any, data: np.ndarray) -> TemplateProfile:
        assert self.problem.errors is not None
        return TemplateProfile(component, data, self.problem.errors.nominal)

    def _rows(self, points: Any) -> tuple[np.ndarray, np.ndarray]:
        """Unit rows of the efficient score in the residuals of data less template; their spread."""
        spread = np.sqrt(self.mean + self.fit.factor**2 * self.content)
        slopes = self.fit.slopes(self.fit.factor * self.content) / spread
        basis, rows = np.linalg.qr(slopes.T)[0], np.exp(self.signal[points]) / spread
        rows -= rows @ basis @ basis.T
        return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300), spread

    def limit(self) -> StoredLimit:
        (rows, spread), b = self._rows(slice(None)), self.fit.factor
        third = (rows / spread) ** 3 @ (self.mean - b**3 * self.content)
        fourth = (rows / spread) ** 4 @ (self.mean + b**4 * self.content)
        return self._limit(rows, non_normality(third, fourth))

    def tilts(self, c: float) -> CellTilts:
        rows, spread = self._rows(self.tilt_points())
        moves = np.hstack([rows / spread, -rows / spread * self.fit.factor])
        bumps, dips = (
            1 + 0.999 * way / (1e-300 - way.min(axis=1, keepdims=True)) for way in (moves, -moves)
        )
        return self._tilts(bumps, dips, np.empty((0, moves.shape[1])), c)
