"""The mixture of two families on a grid of the alternative's parameters."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from tohm.exceptions import ApproximationWarning
from tohm.geometry.grid import Grid
from tohm.inference.protocol import Note
from tohm.models.mixture.cells import CellTilts
from tohm.models.mixture.nonnested.censoring import as_rows, kaplan_meier, split
from tohm.models.mixture.nonnested.problem import NonNestedProblem
from tohm.models.mixture.nonnested.ties import spread_out, whole_number_notes
from tohm.models.mixture.nonnested.tilts import mixtures
from tohm.models.mixture.search import MixtureSearch
from tohm.models.mixture.solver import Profile
from tohm.models.search import on_axes, refuse_dates, searchable, size_details
from tohm.results.records import Curves, Description, Estimates, Findings, Fitted
from tohm.runtime.runner import Cost


class NonNestedSearch(MixtureSearch):
    """The signals are members of the alternative family."""

    cost = Cost(heavy=True, holds_gil=True)
    has_limit = False  # the score field knows nothing of the modes in which the null shrinks

    def __init__(self, problem: NonNestedProblem, grid: Grid) -> None:
        self.problem, self.data = problem, problem.sample.censoring.data
        self.values = problem.sample.values
        self.n = problem.sim_size or len(self.data)
        self.component, self.alt = problem.null, problem.alt
        self.cells = problem.null.cells
        units = {k: self.alt.family.unit_of(k, self.values.unit) for k in self.alt.names}
        refuse_dates(grid := on_axes(grid, self.alt.names, (), units))
        for name, positive in zip(self.alt.names, self.alt.positive):
            if positive and grid.values[name].min() <= 0:
                raise ValueError(f"grid axis {name!r} must be positive")
        self.params = np.column_stack([grid.column(name) for name in self.alt.names])
        failures = np.sort(self.values.given[~self.values.running])
        defined = ~np.isnan(self.log_signal(failures[[len(failures) // 2]], slice(None))[:, 0])
        self.grid = searchable(grid, defined, "no member has any mass in the support")
        self.params, self.n_masked = self.params[defined], int((~defined).sum())

    def log_signal(self, y: np.ndarray, points: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.alt.logpdf(y, self.params[points])

    def sample(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super().sample(self.problem.sample.censoring.observe(data))

    def starts(self, profile: Profile, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near, far = super().starts(profile, signal), self.problem.library.starts(profile, signal)
        return np.append(near[0], far[0]), np.vstack([near[1], far[1]])

    def tilts(self, c: float) -> CellTilts:
        points, scores = self.cells.points, self.component.scores(self.cells.points)
        with np.errstate(all="ignore"):
            members = self.ratios(self.component.table(points, self.problem.library.members))
        signals = self.ratios(self.tilt_shapes())
        mixed = mixtures(members, signals, scores, self.cells.mass, self.n, c)
        return CellTilts(self.cells, np.vstack([signals, members, mixed]), scores, self.n, c)

    def _describe(self) -> Description:
        problem, alt = self.problem, self.alt.family.name
        null = problem.null.family.name
        ranges = [f"{name} in [{a:.4g}, {b:.4g}]" for name, (a, b) in problem.bounds.items()]
        details = *problem.sample.details, ("Bounds", ", ".join(ranges) or "none")
        details += size_details(problem.sim_size)
        effect = f"eta > 0: a share eta is {alt}, with parameters somewhere on the grid"
        return Description(f"eta = 0: {self.values.name} is {null}", effect, "LRT", details)

    def fit_at(self, point: int) -> Findings:
        estimates, x = self.estimate(point, self.values.n_dropped)
        null, notes = self.component, list(whole_number_notes(self.values))
        notes += self._ties(point, estimates)
        if x[0] < 1 and (pinned := np.flatnonzero((x[1:] <= null.low) | (x[1:] >= null.high))).size:
            names = ", ".join(null.names[k] for k in pinned)
            text = (
                f"At theta-hat the null's {names} is on its bound, so the statistic depends on it."
            )
            notes.append(Note(text))
        if masked := self.n_masked:
            notes.append(
                Note(f"{masked} grid points are masked: they have no mass in the support.")
            )
        with np.errstate(all="ignore"):
            ratio = self.ratios(self.alt.table(self.cells.points, self.alt.fitted[None]))[0]
        if 4 * len(self.data) * (self.cells.mass @ (np.sqrt(ratio) - 1) ** 2) < 0.25:
            text = (
                "The two families overlap, or nearly so, at these data: their fits are almost the "
                "same distribution, so the test has little power to tell them apart."
            )
            notes.append(Note(text))
        density = partial(self.density, point, x)
        survival, support = partial(self._survival, point, x), self.problem.null.support
        predict = partial(self.values.predict, density, support, survival=survival)
        fitted = Fitted(predict, {}, partial(self._picture, point, x))
        return Findings(self._describe(), estimates, fitted, notes)

    def _ties(self, point: int, estimates: Estimates) -> Iterator[Note]:
        """A component can sit on a tied value, which no continuous replicate offers it."""
        times, running = split(self.data)
        if len(np.unique(times[~running])) == len(times[~running]):
            return
        untied = times.copy()
        untied[~running] = spread_out(times[~running])
        untied = as_rows(untied, running)
        before = 2 * (estimates.llf - estimates.llnull)
        after = 2 * self._climb(self._profile(untied), [point])[1].value.max(initial=0)
        if before - after > 1 + 0.05 * before:
            yield Note(
                f"The data are rounded or tied, and the statistic depends on that: it falls from "
                f"{before:.3g} to {after:.3g} when the ties are spread out. Every method's p-value "
                "is then too small. Use unrounded values, or add noise of the rounding's size.",
                ApproximationWarning,
            )

    def _survival(self, point: int, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.density(point, x, as_rows(times, np.ones(len(times), bool)))

    def _picture(self, point: int, x: np.ndarray) -> Curves:
        (y, running), name = split(self.data), self.values.name
        line, null = np.linspace(y[0], y[-1], 400), np.append(0, self.component.fitted)
        if running.any():  # a histogram would hide the units that are still running
            at, after = kaplan_meier(self.data)
            middle = (np.append(1, after[:-1]) + after) / 2
            curves = self._survival(point, null, line), self._survival(point, x, line)
            return Curves(at, middle, line, *curves, (name, "survival probability (Kaplan-Meier)"))
        heights, edges = np.histogram(y, int(np.clip(1.5 * np.sqrt(len(y)), 5, 80)), density=True)
        curves = self.density(point, null, line), self.density(point, x, line)
        return Curves(None, heights, line, *curves, (name, "density"), edges)
