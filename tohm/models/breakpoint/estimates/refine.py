"""Fit some breaks together, with their places free.

Each break in turn is taken out and sought again beside the others, until none moves. A step is
sought in the gaps between observed values, and a smooth break on ever finer grids.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from tohm.geometry.grid import Grid
from tohm.inference.protocol import Note, signs_of
from tohm.models.breakpoint.errors.limit import fisher_columns
from tohm.models.breakpoint.errors.sandwich import spread_of_theta
from tohm.models.breakpoint.estimates.fit import BreakFit
from tohm.models.breakpoint.estimates.prediction import straight_in_x
from tohm.models.breakpoint.problem import Break, BreakProblem, with_shifts
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.results import places
from tohm.results.records import Effect, Place, Refinement, Slopes, numbered

_POINTS, _ZOOM_POINTS, _SWEEPS = 200, 17, 30
_EVERY_GAP = 4e6  # rows times gaps, up to which each gap gets a fit of its own
_LIKELY = 60.0  # the fall in twice the log-likelihood up to which gaps are kept


class BreakLocator:
    """Seeks one break between `ends`, or beyond if the best place is at one of them."""

    def __init__(self, problem: BreakProblem, ends: np.ndarray) -> None:
        self.problem, self.ends, self.levels = problem, ends, problem.base.rows.levels

    def gains(self, fit: Regression, theta: np.ndarray, alpha: float) -> np.ndarray:
        """The fall in deviance from a break at each place; -inf where there can be none."""
        columns = self.problem.columns(fit, theta, np.full(len(theta), alpha))
        gains = np.full(len(theta), -np.inf)
        if columns.usable.any():
            found = fit.deviance_drops(fit.rows.y, columns.select(columns.usable))
            signs = np.where(found.effects[0] < 0, -1, 1)
            allowed = np.isin(signs, signs_of(self.problem.alternative))
            gains[columns.usable] = found.values * allowed
        return gains

    def smooth(self, fit: Regression, start: Break, widely: bool) -> Break:
        """The best place for a kink, or a break of any positive power."""
        low, high = self.ends
        theta, width = start.theta, (high - low or np.ptp(self.levels)) / _POINTS
        if widely:
            ranks = np.interp(self.ends, self.levels, np.arange(len(self.levels)))
            tried = np.interp(
                np.linspace(ranks[0], ranks[1], _POINTS), np.arange(len(self.levels)), self.levels
            )
            tried = np.union1d(tried, [theta])
            best = int(self.gains(fit, tried, start.alpha).argmax())
            theta, width = (
                tried[best],
                np.abs(tried[max(best - 1, 0) : best + 2] - tried[best]).max() or width,
            )
        least = 1e-6 * width
        for _ in range(60):
            tried = np.clip(theta + width * np.linspace(-1, 1, _ZOOM_POINTS), *self.levels[[0, -1]])
            gains = self.gains(fit, tried, start.alpha)
            best = (
                int(gains.argmax()) if gains.max() > gains[_ZOOM_POINTS // 2] else _ZOOM_POINTS // 2
            )
            theta, width = tried[best], width * (1 if best in (0, _ZOOM_POINTS - 1) else 1 / 8)
            if width < least:
                break
        nearest = self.levels[np.abs(self.levels - theta).argmin()]  # a kink often sits on a value
        return replace(start, theta=float(nearest if abs(nearest - theta) < 20 * least else theta))

    def deviance_drops(self, fit: Regression, best: Break, error: float, unit: float) -> np.ndarray:
        """A row for each of some places within six errors: the place, and its fall in `unit`."""
        tried = best.theta + error * np.linspace(-6, 6, 37)
        tried = np.unique(np.clip(tried, *self.levels[[0, -1]]))
        gains = np.maximum(self.gains(fit, tried, best.alpha), 0)
        return np.column_stack([tried, (gains.max() - gains) / unit])

    def gaps(self, fit: Regression, start: Break, unit: float) -> np.ndarray:
        """A row for each likely gap: its ends, and its fall from the best one, in `unit`."""
        middles = self.levels[:-1] + np.diff(self.levels) / 2
        first, own, last = np.clip(
            np.searchsorted(self.levels, [self.ends[0], start.theta, self.ends[1]]) - 1,
            0,
            len(middles) - 1,
        )
        first, last = min(first, own), max(last, own)
        cheap = fit.family.linear and not fit.extras
        if cheap or len(middles) * len(fit.rows.y) <= _EVERY_GAP:
            gains = self.gains(fit, middles, 0)
        else:
            gains = self._screened(fit, middles, own, unit)
        top = np.nanmax(gains[first : last + 1])
        near = gains >= top - 8 * unit
        first, last = 0 if near[first] else first, len(gains) - 1 if near[last] else last
        tried = first + np.flatnonzero(~np.isnan(gains[first : last + 1]))
        falls = (gains[tried].max() - gains[tried]) / unit
        # A gap that was not fitted goes with its fitted neighbours.
        low, high = np.append(tried[0], tried[:-1] + 1), np.append(tried[1:], tried[-1] + 1)
        return np.column_stack([self.levels[low], self.levels[high], falls])[falls < _LIKELY]

    def _screened(self, fit: Regression, middles: np.ndarray, own: int, unit: float) -> np.ndarray:
        """Score every gap, fit the best and a spread of them, and close in on the likely."""
        columns = self.problem.columns(fit, middles, 0 * middles)
        contributions = (
            fit.root * fit.residuals
            if not fit.extras
            else fit.rows.weights * (fit.rows.y - fit.mean)
        )
        scores = (fisher_columns(fit, columns).products(contributions) ** 2).sum(axis=0)
        spread = np.linspace(0, len(middles) - 1, _POINTS).astype(int)
        gains, fresh = np.full(len(middles), np.nan), np.r_[own, spread, np.argsort(-scores)[:50]]
        while len(fresh := np.unique(fresh[np.isnan(gains[fresh])])):
            gains[fresh] = self.gains(fit, middles[fresh], 0)
            tried = np.flatnonzero(~np.isnan(gains))
            order = np.argsort(-gains[tried])[:20]
            likely = order[gains[tried[order]] >= np.nanmax(gains) - 15 * unit]
            around = tried[np.clip(likely[:, None] + [-1, 1], 0, len(tried) - 1)]
            fresh = np.linspace(around[:, 0], around[:, 1], 9).round().astype(int).ravel()
        return gains


def _beside(problem: BreakProblem, others: list[Break], loosely: bool) -> Regression:
    """The fit with the other breaks; `loosely`, with their derivatives, so that they may shift."""
    try:
        return problem.base.extended(problem.own_design(with_shifts(others) if loosely else others))
    except ValueError:
        if not loosely:
            raise
        return _beside(problem, others, False)


def refine(problem: BreakProblem, grid: Grid, new: Break) -> Refinement:
    """Fit the breaks that the null holds and a `new` one, which was found on `grid`."""
    seeker, count = (
        BreakLocator(problem, np.sort(grid.column("theta"))[[0, -1]]),
        len(problem.held) + 1,
    )
    breaks = [replace(b, name=numbered("xi", k, count)) for k, b in enumerate((*problem.held, new))]
    best, gaps = _beside(problem, breaks, False), {}
    for sweep in range(_SWEEPS):
        trial, loosely = list(breaks), sweep in (0, 1, 2) and count > 1
        for k in reversed(range(count)):
            rest = _beside(problem, trial[:k] + trial[k + 1 :], loosely and trial[k].alpha > 0)
            if trial[k].alpha > 0:
                trial[k] = seeker.smooth(rest, trial[k], widely=sweep in (0, 1, 3))
            else:
                gaps[k] = seeker.gaps(rest, trial[k], spread_of_theta(problem, best, breaks[k]))
                trial[k] = replace(
                    trial[k], theta=float(gaps[k][gaps[k][:, 2].argmin(), :2].mean())
                )
        fit = _beside(problem, trial, False)
        gain = (best.deviance - fit.deviance) / (1 if fit.extras else fit.dispersion)
        if gain > -1e-7:
            breaks, best = trial, fit
        if count == 1 or (gain < 1e-6 and (not loosely or not any(b.alpha for b in breaks))):
            break
    for k in gaps:  # their falls, in the unit of the final fit
        rest = _beside(problem, breaks[:k] + breaks[k + 1 :], False)
        gaps[k] = seeker.gaps(rest, breaks[k], spread_of_theta(problem, best, breaks[k]))
    return _report(seeker, grid, breaks, gaps)


def _report(seeker: BreakLocator, grid: Grid, breaks: list[Break], gaps: dict) -> Refinement:
    problem, notes = seeker.problem, []
    joint, effects = BreakFit(problem, breaks, breaks), []
    estimates = joint.estimates(breaks, problem.base.loglike)
    for k, each in enumerate(breaks):
        name, falls = each.name.replace("xi", "theta"), None
        if k not in gaps and (error := estimates.bse[name]) > 0:
            rest = _beside(problem, breaks[:k] + breaks[k + 1 :], True)
            falls = seeker.deviance_drops(
                rest, each, error, spread_of_theta(problem, joint.fit, each)
            )
        own = {"theta": Place(each.theta, name, gaps.get(k), falls)}
        own |= {"alpha": Place(each.alpha, None)} if "alpha" in grid.names else {}
        effects.append(Effect(own, tuple(problem.names([each]))))
        if k in gaps:
            joint.step_ends[each] = partial(places.likely_ends, gaps[k])
    low, high = np.sort(grid.column("theta"))[[0, -1]]
    if not all(low <= b.theta <= high or k in gaps for k, b in enumerate(breaks)):
        notes.append(Note("A refined place lies outside the range of the grid that was searched."))
    slopes = _slopes(problem, breaks, list(estimates.params.index))
    return Refinement(
        estimates, tuple(effects), joint.fitted(), slopes, tuple(notes), tuple(breaks)
    )


def _slopes(problem: BreakProblem, breaks: list[Break], names: list[str]) -> Slopes | None:
    """Each segment's slope, if every covariate is straight in x or does not follow it."""
    rates, rows = straight_in_x(problem.table), problem.base.rows
    if rates is None or any(each.alpha not in (0, 1) for each in breaks):
        return None
    edges = np.sort([*rows.levels[[0, -1]], *(each.theta for each in breaks)])
    weights = np.zeros((len(edges) - 1, len(names)))
    weights[:, : len(rates)], middles = rates, edges[:-1] + np.diff(edges) / 2
    for each in breaks:
        change = rates[list(problem.changed)] if problem.changed else [rows.direction * each.alpha]
        for name, rate in zip(problem.names([each]), change):
            weights[rows.direction * (middles - each.theta) > 0, names.index(name)] = rate
    return Slopes(edges, weights)
