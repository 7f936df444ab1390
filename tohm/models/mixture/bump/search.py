"""The bump hunt on a grid of locations, and perhaps widths: what all kinds of data share.

The density is (1 - eta) f + eta g, with f the null and g the bump (Algeri and van Dyk, equation
(3)). For bumps alone the field is the LRT. A dip has a negative eta, and where dips count the field
is the root of the LRT with the sign of eta. The density cannot be negative, so eta has a *floor*:

    eta >= -1 / (max g / f - 1).
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from tohm.geometry.grid import Grid
from tohm.geometry.limits import check_table
from tohm.inference.analysis import Analysis
from tohm.inference.laws import Gaussian
from tohm.inference.limit import FieldForm
from tohm.inference.protocol import Note, Observed, Scan
from tohm.models.mixture.bump.degree import richer_background
from tohm.models.mixture.bump.estimates import BumpFit
from tohm.models.mixture.bump.null import Bump, Null
from tohm.models.mixture.bump.problem import BumpProblem
from tohm.models.mixture.bump.profile import Placements
from tohm.models.mixture.cells import CellTilts
from tohm.models.mixture.degree import SIGNIFICANCE_LEVEL, check_highest_degree, check_survival
from tohm.models.mixture.profiles import RESOLUTION, blended
from tohm.models.mixture.search import NEGLIGIBLE_LRT, GridPoints, MixtureSearch
from tohm.models.mixture.solver import NullFit
from tohm.models.search import on_axes, refuse_dates, searchable
from tohm.numerics.newton import Maxima
from tohm.results.records import Findings
from tohm.runtime.runner import Cost

#: A grid point is not searched if a smaller share of its bump lies where events can occur.
_LEAST_OBSERVABLE_SHARE = 1e-6

#: The work of a scan counts the terms of its Hessians. These are judgements of where a scan is long
#: enough for more cores to gain, and of where it takes about a millisecond. The default number of
#: replicates depends on the second, and so does a seeded result.
_HEAVY_WORK = 2e5
_QUICK_WORK = 5e4

#: A floor is this share of the true one, so that the density stays positive despite rounding.
_FLOOR_SHARE = 1 - 1e-7
#: The range of log(max g / f) in a floor. It keeps the floor finite, and different from zero.
_LEAST_LOG_PEAK = 0.1
_MOST_LOG_PEAK = 200
#: A dip that goes less than this share of the way to its floor is taken not to depend on it.
_NEAR_FLOOR = 0.5
#: A dip is refitted, at most so many times, while its floor moves by more than this share.
_MAX_FLOOR_ROUNDS = 8
_FLOOR_TOLERANCE = 1e-3

#: The deepest tilt takes this share of a cell away. All of it would have an infinite log.
DEEPEST_TILT = 0.999
#: The least max g / f - 1 by which a tilt's dip is scaled, as g may be nearly f.
_LEAST_PEAK_EXCESS = 0.1


class BumpSearch(MixtureSearch):
    """Each kind of data has a subclass, which adds `data`, `n`, `cells`, `cost` and the signal."""

    has_limit = True
    steady_null_law = True

    def __init__(self, problem: BumpProblem, grid: Grid) -> None:
        self.problem = problem
        self.null = problem.null
        self.component = problem.null
        self.alternative = problem.alternative
        #: Whether dips count.
        self.signed = problem.alternative != "greater"
        if self.signed:
            self.law = Gaussian()
            self.field_form = FieldForm.SIGNED

        grid = _checked_grid(problem, grid)
        check_table(grid_points=grid.size, bins=len(self.null.bumps.live))
        location = grid.column("location")
        width = grid.column("width") if "width" in grid.names else problem.width_at(location)
        keep = _can_be_searched(problem, Placements(location, width))
        reason = (
            f"all lie outside the support ({problem.spectrum.low:g}, {problem.spectrum.high:g})"
        )
        if problem.spectrum.is_masked(location).any():
            reason += ", or in masked bins"
        if self.null.held:
            reason += ", or on a bump found before"
        self.grid = searchable(grid, keep, reason)
        #: The bump at each point of the mask.
        self.location = location[keep]
        self.width = width[keep]

    def placements(self, points: GridPoints) -> Placements:
        """The bumps at some grid points."""
        return Placements(self.location[points], self.width[points])

    def replicate_cost(self) -> Cost:
        """What it costs to scan a data set of the size of `data`."""
        work = self.grid.size * len(self.data) * (1 + len(self.null.names)) ** 2
        # These take several rounds of Newton's method in Python, however few the bins.
        many_rounds = self.signed or self.problem.errors is not None or len(self.null.names) > 0
        quick = work < _QUICK_WORK and not many_rounds
        return Cost(heavy=work > _HEAVY_WORK, quick=quick, holds_gil=True)

    # The field.

    def scan(self, data: np.ndarray) -> Scan:
        if not self.signed:
            return super().scan(data)
        null_fit = self.converged_null_fit(data)
        field = np.zeros(self.grid.size)
        stalled = 0
        for points in self.chunks(null_fit):
            signal = self.signal_table(null_fit, points)
            excesses, start = self.starts(null_fit, signal)
            bumps = null_fit.climb(signal, excesses, start)
            field[points[excesses]] = _root_of_lrt(bumps)

            deficits = np.setdiff1d(np.arange(len(points)), excesses)
            dips = self._fit_dips(null_fit, signal[deficits], points[deficits])
            field[points[deficits]] = -_root_of_lrt(dips)
            stalled += int(bumps.stalled.sum() + dips.stalled.sum())
        return Scan(field, stalled)

    @cached_property
    def _probes(self) -> np.ndarray:
        """The values at which a dip must leave the density positive."""
        return self.null.probes(np.append(self.cells.points, np.unique(self.location)))

    def _floors(self, points: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The floor of eta at each point, with the null at one row of `t` for each or for all."""
        with np.errstate(all="ignore"):
            log_ratios = self.log_signal(self._probes, points) - self.null.table(self._probes, t)
        # Where a held dip has already left nothing, there is nothing more to keep positive.
        log_peak = np.where(np.isfinite(log_ratios), log_ratios, -np.inf).max(axis=1)
        return -_FLOOR_SHARE / np.expm1(np.clip(log_peak, _LEAST_LOG_PEAK, _MOST_LOG_PEAK))

    def _fit_dips(self, null_fit: NullFit, signal: np.ndarray, points: np.ndarray) -> Maxima:
        """Fit a dip at each of some points, whose log-densities are the rows of `signal`."""
        rows = np.arange(len(points))
        floors = self._floors(points, null_fit.t[None])
        start = np.tile(np.append(0.0, null_fit.t), (len(rows), 1))
        best = null_fit.climb_dips(signal, rows, start, floors)
        # A null without parameters cannot move its floors, and a template with errors has none.
        if not len(null_fit.t) or self.problem.errors is not None:
            return best

        # The floor moves with the null, which matters where a dip absorbs every event. Both eta
        # and the floors are negative, so a product with a factor above 1 lies deeper.
        for _ in range(_MAX_FLOOR_ROUNDS):
            rows = rows[best.x[rows, 0] < _NEAR_FLOOR * floors[rows]]
            if not len(rows):
                break
            eta = best.x[rows, 0]
            old = floors[rows]
            new = self._floors(points[rows], best.x[rows, 1:])
            floors[rows] = new

            too_deep = eta < (1 + _FLOOR_TOLERANCE) * new
            was_on_floor = eta < (1 - _FLOOR_TOLERANCE) * old
            floor_sank = new < (1 + _FLOOR_TOLERANCE) * old
            rows = rows[too_deep | (was_on_floor & floor_sank)]
            best.overwrite(rows, null_fit.climb_dips(signal, rows, best.x[rows], floors[rows]))
        return best

    # Importance sampling.

    def tilts(self, c: float) -> CellTilts:
        bumps = self.ratios(self.tilt_shapes())
        # The deepest dip is a density too, and a share of it is a shallower one.
        peak_excess = np.maximum(bumps.max(axis=1, keepdims=True) - 1, _LEAST_PEAK_EXCESS)
        dips = 1 - DEEPEST_TILT * (bumps - 1) / peak_excess
        return self.tilts_towards(bumps, dips, self.null.scores(self.cells.points), c)

    def tilts_towards(
        self, bumps: np.ndarray, dips: np.ndarray, scores: np.ndarray, c: float
    ) -> CellTilts:
        """The tilts towards those of the ratios `bumps` and `dips` that the alternative counts."""
        sought = {"greater": [bumps], "less": [dips], "two-sided": [bumps, dips]}
        lrt = max(c, 0) ** 2 if self.signed else c
        return CellTilts(self.cells, np.vstack(sought[self.alternative]), scores, self.n, lrt)

    # The fit at one point.

    def best_at(self, null_fit: NullFit, point: int) -> Maxima:
        if self.signed:
            signal = self.signal_table(null_fit, [point])
            if not len(null_fit.promising(signal)):
                return self._fit_dips(null_fit, signal, np.array([point]))
        return super().best_at(null_fit, point)

    def natural(self, x: np.ndarray) -> dict[str, float]:
        parameters = super().natural(x)
        # The null gives its bumps as shares of its own events, which are 1 - eta of all.
        for number in range(1, len(self.null.held) + 1):
            parameters[f"eta_{number}"] *= 1 - x[0]
        return parameters

    def loglike_constant(self) -> float:
        """What the reported log-likelihood has beyond the one that is maximised."""
        return 0.0

    def fit_at(self, point: int) -> Findings:
        fit = BumpFit(self, self.problem, point, self._bump_at(point), self.loglike_constant())
        return fit.findings(self)

    def _bump_at(self, point: int) -> Bump:
        """The bump at a point, as yet of no size, and how its width may change once it is freed."""
        bump = Bump(amplitude=0.0, location=self.location[point], width=self.width[point])
        if "width" in self.grid.names:
            widths = self.grid.values["width"]
            if len(widths) > 1:
                return replace(bump, width_range=(float(widths.min()), float(widths.max())))
        elif callable(self.problem.width):
            spline = self.problem.width_spline(bump.location, bump.width)
            return replace(bump, width_function=spline)
        return bump

    # Whether what was found survives the degree that the data call for.

    def check_result(self, analysis: Analysis) -> Iterator[Note]:
        shape = self.null.background.shape
        if shape.degree is None:
            return iter(())
        if shape.chosen:
            return check_highest_degree(analysis, shape.degree)
        return self._check_fixed_degree(analysis, shape.degree)

    def _check_fixed_degree(self, analysis: Analysis, degree: int) -> Iterator[Note]:
        """Test the held bumps, and the new one if it is significant, with the chosen degree."""
        is_significant = analysis.tail.pvalue <= SIGNIFICANCE_LEVEL
        if not (is_significant or self.null.held):
            return
        background = richer_background(self.problem)
        if background is None:
            return
        assert background.shape.degree is not None
        richer = Null(background, self.null.bumps, self.null.held, background.fitted)
        fit = self.null_fit(richer, self.data)
        if fit.stalled:
            yield Note("The fit with the degree that LogPolynomial() chooses did not converge.")
            return
        richer = richer.centred_at(fit.t)

        effect = self.problem.effect
        statistics = {}
        for number, bump in enumerate(self.null.held):
            others = [other for other in range(len(richer.held)) if other != number]
            without = self.null_fit(richer.keeping(others), self.data)
            lrt = max(2 * (fit.loglike - without.loglike), 0)
            statistics[f"{effect} at {bump.location:.4g}"] = math.sqrt(lrt) if self.signed else lrt
        if is_significant:
            peak = self.grid.position(analysis.observed.peak)
            statistic = self._statistic_near(peak, richer, analysis.observed)
            statistics[f"{effect} at {self.location[peak]:.4g}"] = statistic
        yield from check_survival(
            analysis, statistics, degree=degree, chosen=background.shape.degree
        )

    def _statistic_near(self, peak: int, null: Null, observed: Observed) -> float:
        """The statistic of the effect at the observed `peak`, against another null."""
        reach = RESOLUTION * self.problem.scale * self.width[peak]
        is_near = np.abs(self.location - self.location[peak]) <= reach
        search = type(self)(replace(self.problem, null=null), self.grid.restrict(is_near))
        assert observed.field is not None
        sign = np.sign(observed.field[observed.peak])
        return float(np.max(sign * search.scan(search.data).values, initial=0))


def _checked_grid(problem: BumpProblem, grid: Grid) -> Grid:
    """A user's grid, in the data's unit. It may scan the width even if the model does not."""
    units = dict.fromkeys(grid.names, problem.spectrum.unit)
    if problem.scans_width:
        grid = on_axes(grid, required=["location", "width"], optional=[], units=units)
    else:
        grid = on_axes(grid, required=["location"], optional=["width"], units=units)
    refuse_dates(grid)
    if "width" in grid.names and grid.values["width"].min() <= 0:
        raise ValueError("grid axis 'width' must be positive")
    return grid


def _can_be_searched(problem: BumpProblem, candidates: Placements) -> np.ndarray:
    """Flag the bumps that could be observed, and told from those that the null holds."""
    location, width = candidates
    keep = (location >= problem.spectrum.low) & (location <= problem.spectrum.high)
    keep &= ~problem.spectrum.is_masked(location)
    keep &= problem.null.bumps.observable_share(candidates) > _LEAST_OBSERVABLE_SHARE
    for held in problem.null.held:
        keep &= ~blended(np.abs(location - held.location), width, held.width, problem.scale)
    return keep


def _root_of_lrt(best: Maxima) -> np.ndarray:
    lrt = 2 * best.value
    return np.sqrt(np.where(lrt < NEGLIGIBLE_LRT, 0, lrt))
