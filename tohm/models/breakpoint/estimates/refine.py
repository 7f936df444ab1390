"""Fit some breaks together, with their places free.

This is coordinate descent on the deviance. In a *sweep*, each break in turn is taken out and sought
again beside the others, by `locate.py`. Sweeps go on until they gain nothing.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tohm.geometry.grid import Grid
from tohm.inference.protocol import Note
from tohm.models.breakpoint.breaks import Break, with_shifts
from tohm.models.breakpoint.estimates.fit import BreakFit
from tohm.models.breakpoint.estimates.locate import BreakLocator
from tohm.models.breakpoint.estimates.slopes import segment_slopes
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.results.records import Effect, Place, Refinement, numbered

#: A few sweeps usually do. The rest are for close kinks, whose places depend much on each other.
_MAX_SWEEPS = 30
#: In so many first sweeps, the other smooth breaks may shift while one is sought. That moves them
#: together, which is fast, but only approximate, so exact sweeps follow.
_SHIFTING_SWEEPS = 3
#: The sweeps that look over the whole range, which costs many fits: the first two, in which breaks
#: may trade places, and the first exact one.
_WHOLE_RANGE_SWEEPS = (0, 1, _SHIFTING_SWEEPS)
#: A sweep that adds less than this to the LRT ends the search.
_CONVERGED_GAIN = 1e-6
#: A sweep that loses less than this has lost only by rounding, and is accepted.
_ROUNDING_LOSS = 1e-7


def refine(problem: BreakProblem, grid: Grid, new: Break) -> Refinement:
    """Fit the breaks that the null holds and a `new` one, which was found on `grid`."""
    theta = grid.column("theta")
    locator = BreakLocator(problem, low=theta.min(), high=theta.max())
    found = [*problem.held, new]
    start = [replace(each, name=numbered("xi", k, len(found))) for k, each in enumerate(found)]
    breaks, fit = _descend(locator, start)

    step_gaps = {}
    for each in breaks:
        if not each.is_smooth:
            unit = problem.errors.location_unit(problem.term, fit, each)
            others = _fit_without(problem, breaks, each, may_shift=False)
            step_gaps[each] = locator.likely_gaps(others, each, unit)
    joint = BreakFit(problem, breaks, free=True, step_gaps=step_gaps)
    return _report(locator, joint, has_alpha_axis="alpha" in grid.names)


def _descend(locator: BreakLocator, breaks: list[Break]) -> tuple[list[Break], Regression]:
    """Sweep until the deviance stops falling. Return the breaks, and the fit with them."""
    problem = locator.problem
    fit = problem.fit_with(breaks)
    any_smooth = any(each.is_smooth for each in breaks)
    for sweep in range(_MAX_SWEEPS):
        shifting = any_smooth and sweep < _SHIFTING_SWEEPS
        trial = _sweep(
            locator, breaks, fit, shifting=shifting, whole_range=sweep in _WHOLE_RANGE_SWEEPS
        )
        trial_fit = problem.fit_with(trial)
        gain = (fit.deviance - trial_fit.deviance) / trial_fit.deviance_unit
        if gain > -_ROUNDING_LOSS:
            breaks = trial
            fit = trial_fit
        if len(breaks) == 1 or (gain < _CONVERGED_GAIN and not shifting):
            break
    return breaks, fit


def _sweep(
    locator: BreakLocator,
    breaks: list[Break],
    fit: Regression,
    *,
    shifting: bool,
    whole_range: bool,
) -> list[Break]:
    """Seek each of the breaks of `fit` again, the newest first."""
    problem = locator.problem
    moved = list(breaks)
    for k in reversed(range(len(breaks))):
        current = breaks[k]
        if current.is_smooth:
            others = _fit_without(problem, moved, current, may_shift=shifting)
            moved[k] = locator.best_smooth_break(others, current, whole_range=whole_range)
        else:
            others = _fit_without(problem, moved, current, may_shift=False)
            unit = problem.errors.location_unit(problem.term, fit, current)
            moved[k] = locator.best_step(others, current, unit)
    return moved


def _fit_without(
    problem: BreakProblem, breaks: Sequence[Break], left_out: Break, *, may_shift: bool
) -> Regression:
    """The fit with all but one of some breaks. If the others `may_shift`, it has their shifts."""
    others = [each for each in breaks if each.name != left_out.name]
    if may_shift:
        try:
            return problem.fit_with(with_shifts(others))
        except ValueError:
            pass  # a shift is collinear with the other columns, so hold the places still
    return problem.fit_with(others)


def _report(locator: BreakLocator, joint: BreakFit, *, has_alpha_axis: bool) -> Refinement:
    """Put the joint fit into the records that results take."""
    problem = locator.problem
    breaks = joint.breaks
    estimates = joint.estimates(tested=breaks, llnull=problem.base.loglike)

    effects = []
    for each in breaks:
        falls = None
        if each.is_smooth:
            falls = _falls_of_smooth_break(locator, joint, each, estimates.bse[each.place_name])
        gaps = joint.step_gaps.get(each)
        places = {"theta": Place(each.theta, each.place_name, gaps=gaps, deviance_drops=falls)}
        if has_alpha_axis:
            places["alpha"] = Place(each.alpha, name=None)
        effects.append(Effect(places, tuple(problem.term.coefficient_names([each]))))

    notes = []
    if not all(locator.low <= each.theta <= locator.high for each in joint.free_smooth):
        notes.append(Note("A refined place lies outside the range of the grid that was searched."))
    return Refinement(
        estimates=estimates,
        effects=tuple(effects),
        fitted=joint.fitted(),
        slopes=segment_slopes(problem, breaks, list(estimates.params.index)),
        notes=tuple(notes),
        state=tuple(breaks),
    )


def _falls_of_smooth_break(
    locator: BreakLocator, joint: BreakFit, at: Break, standard_error: float
) -> np.ndarray | None:
    """The profile likelihood of a place, as `Place` holds it; None if it has no standard error."""
    if not standard_error > 0:
        return None
    problem = locator.problem
    others = _fit_without(problem, joint.breaks, at, may_shift=True)
    unit = problem.errors.location_unit(problem.term, joint.fit, at)
    return locator.falls_around(others, at, standard_error, unit)
