"""The mixture of two families, on a grid of the alternative's parameters.

With f the null family and g the alternative, an observation has the density

    (1 - eta) f(y; gamma) + eta g(y; theta)

of Algeri and van Dyk, equation (3). At each theta of the grid, the field is the likelihood ratio
statistic of eta = 0, with eta and gamma fitted. `MixtureSearch` does the fitting. It calls g the
*signal*, and holds a fit as x = (eta, t), in which t is gamma in working coordinates.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from tohm.geometry.grid import Grid
from tohm.inference.protocol import Note
from tohm.models.mixture.cells import CellTilts
from tohm.models.mixture.nonnested.checks import bound_notes, overlap_notes
from tohm.models.mixture.nonnested.curves import fitted_curves, survival
from tohm.models.mixture.nonnested.grid import LONE_MEMBER_AXIS
from tohm.models.mixture.nonnested.problem import NonNestedProblem
from tohm.models.mixture.nonnested.ties import rounding_notes, whole_number_notes
from tohm.models.mixture.nonnested.tilts import mixtures_near_threshold
from tohm.models.mixture.nonnested.truncated import Truncated
from tohm.models.mixture.search import GridPoints, MixtureSearch
from tohm.models.mixture.solver import NullFit
from tohm.models.search import on_axes, refuse_dates, searchable, size_details
from tohm.results.formatting import format_value
from tohm.results.records import Description, Estimates, Findings, Fitted
from tohm.runtime.runner import Cost


class NonNestedSearch(MixtureSearch):
    """The signals are members of the alternative family."""

    cost = Cost(heavy=True, holds_gil=True)
    has_limit = False  # the score field knows nothing of the modes in which the null shrinks

    def __init__(self, problem: NonNestedProblem, grid: Grid) -> None:
        self.problem = problem
        self.data = problem.sample.censoring.data
        self.n = problem.sim_size or len(self.data)
        self.component = problem.null
        self.cells = problem.null.cells

        grid = self._checked_grid(grid)
        names = problem.alternative.names
        thetas = np.empty((grid.size, len(names)))
        for k, name in enumerate(names):
            thetas[:, k] = grid.column(name)
        has_mass = self._has_mass(thetas)
        self.grid = searchable(grid, has_mass, "no member has any mass in the support")
        #: The alternative's parameters, with a row for each point of the mask.
        self.thetas = thetas[has_mass]
        self.n_masked = int((~has_mass).sum())
        self.refuse_oversized(self.n)  # replicates may be far larger than the data

    def _checked_grid(self, grid: Grid) -> Grid:
        """Check a grid against the alternative's parameters, and convert it to the data's unit."""
        family = self.problem.alternative.family
        data_unit = self.problem.sample.values.unit
        units = {name: family.unit_of(name, data_unit) for name in family.names}
        grid = on_axes(grid, required=family.names or [LONE_MEMBER_AXIS], optional=(), units=units)
        refuse_dates(grid)
        for name, positive in zip(family.names, family.positive):
            if positive and grid.values[name].min() <= 0:
                raise ValueError(f"grid axis {name!r} must be positive")
        return grid

    def _has_mass(self, thetas: np.ndarray) -> np.ndarray:
        """Which members have mass in the support. The others are NaN at any value: one is tried."""
        values = self.problem.sample.values
        failures = np.sort(values.given[~values.running])
        median = failures[[len(failures) // 2]]
        with np.errstate(all="ignore"):
            return ~np.isnan(self.problem.alternative.logpdf(median, thetas)[:, 0])

    def log_signal(self, y: np.ndarray, points: GridPoints) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.problem.alternative.logpdf(y, self.thetas[points])

    def sample(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super().sample(self.problem.sample.censoring.observe(data))

    def starts(self, null_fit: NullFit, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The starts near the null, and those of the modes in which the null component shrinks."""
        near_rows, near_starts = super().starts(null_fit, signal)
        far_rows, far_starts = self.problem.candidates.starts(null_fit, signal)
        return np.append(near_rows, far_rows), np.vstack([near_starts, far_starts])

    def tilts(self, c: float) -> CellTilts:
        """Lean towards each signal, each candidate member of the null, and mixtures of the two."""
        cells = self.cells
        scores = self.component.scores(cells.points)
        with np.errstate(all="ignore"):
            log_members = self.component.table(cells.points, self.problem.candidates.members)
            members = self.ratios(log_members)
        signals = self.ratios(self.tilt_shapes())
        mixtures = mixtures_near_threshold(members, signals, scores, cells.mass, self.n, c)
        return CellTilts(cells, np.vstack([signals, members, mixtures]), scores, self.n, c)

    def fit_at(self, point: int) -> Findings:
        estimates, x = self.estimate(point, self.problem.sample.values.n_dropped)
        estimates = replace(estimates, bounds={"eta": (0.0, 1.0)} | self.problem.bounds)
        return Findings(
            description=self._description(),
            estimates=estimates,
            fitted=self._fitted(point, x),
            notes=self._notes(point, x, estimates),
        )

    def _description(self) -> Description:
        problem = self.problem
        ranges = [
            f"{name} in [{low:.4g}, {high:.4g}]" for name, (low, high) in problem.bounds.items()
        ]
        bounds_row = ("Bounds", ", ".join(ranges) or "none")
        own_fits = "; ".join(_in_words(fit) for fit in problem.own_fits)
        fits_row = ("Own fits", f"{own_fits}. The coefficients below are the mixture's, not these")
        return Description(
            null=f"eta = 0: {problem.sample.values.name} is {problem.null.family.name}",
            alternative=(
                f"eta > 0: a share eta is {problem.alternative.family.name}, with parameters "
                "somewhere on the grid"
            ),
            statistic="LRT",
            details=(
                *problem.sample.details,
                fits_row,
                bounds_row,
                *size_details(problem.sim_size),
            ),
        )

    def _fitted(self, point: int, x: np.ndarray) -> Fitted:
        """Predictions and a picture from the mixture `x` at a grid point."""
        sample = self.problem.sample
        mixture = partial(self.density, point, x)
        null = partial(self.density, point, np.append(0, self.component.fitted))
        predict = partial(
            sample.values.predict, mixture, sample.support, survival=partial(survival, mixture)
        )
        picture = partial(fitted_curves, self.data, sample.values.name, null, mixture)
        return Fitted(predict=predict, picture=picture)

    def _notes(self, point: int, x: np.ndarray, estimates: Estimates) -> list[Note]:
        problem = self.problem
        notes = list(whole_number_notes(problem.sample.values))
        statistic = 2 * (estimates.llf - estimates.llnull)
        notes += rounding_notes(self.data, statistic, partial(self._statistic_at, point))
        notes += bound_notes(problem.null, eta=x[0], t=x[1:])
        if self.n_masked:
            notes.append(
                Note(f"{self.n_masked} grid points are masked: they have no mass in the support.")
            )
        alternative = problem.alternative
        with np.errstate(all="ignore"):
            ratios = self.ratios(alternative.table(self.cells.points, alternative.fitted[None]))[0]
        notes += overlap_notes(ratios, self.cells.mass, len(self.data))
        return notes

    def _statistic_at(self, point: int, data: np.ndarray) -> float:
        """The likelihood ratio statistic of any data set, at one grid point."""
        _, maxima = self._climb(self.converged_null_fit(data), [point])
        return 2 * maxima.value.max(initial=0)


def _in_words(fit: Truncated) -> str:
    """A family's own fit, for the summary."""
    values = [f"{name}={format_value(value)}" for name, value in zip(fit.names, fit.params)]
    return f"{fit.family.name} {', '.join(values) or 'fixed'}"
