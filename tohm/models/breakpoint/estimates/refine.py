"""Fit some breaks together, with their places free.

This is coordinate descent on the deviance. In a *sweep*, each break in turn is taken out and sought
again beside the others, by `locate.py`. Sweeps go on until they gain nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tohm.geometry.grid import Grid
from tohm.inference.protocol import Note
from tohm.models.breakpoint.breaks import Break
from tohm.models.breakpoint.estimates.fit import BreakFit
from tohm.models.breakpoint.estimates.locate import BreakLocator
from tohm.models.breakpoint.estimates.neighbours import NeighbourFits
from tohm.models.breakpoint.estimates.room import SearchedRange
from tohm.models.breakpoint.estimates.slopes import break_jumps, segment_slopes
from tohm.models.breakpoint.problem import BreakProblem, CollinearBreak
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
#: After a sweep that adds less than this to the LRT, another nearby, approximate one is skipped.
_SETTLED_GAIN = 0.01
#: A sweep that adds less than this to the LRT ends the search.
_CONVERGED_GAIN = 1e-6
#: A sweep that loses less than this has lost only by rounding, and is accepted.
_ROUNDING_LOSS = 1e-7
#: A step's gaps are found again if the unit of their falls has changed by more than this share. The
#: unit decides only how unlikely a gap may be and still be kept.
_UNIT_TOLERANCE = 0.05


class _FoundGaps(NamedTuple):
    """The likely `gaps` of a step beside some `others`, with their falls in a `unit`."""

    others: tuple[Break, ...]
    unit: float
    gaps: np.ndarray


class _StepGaps:
    """Finds the likely gaps of each step, again only once some other break has moved."""

    def __init__(self) -> None:
        self._last: dict[str, _FoundGaps] = {}

    def of(self, locator: BreakLocator, joint: Regression, fits: NeighbourFits) -> np.ndarray:
        """The `likely_gaps` of a locator's step. `joint` is the fit with all the breaks."""
        problem = locator.problem
        others = tuple(locator.others)
        unit = problem.errors.location_unit(problem.term, joint, locator.start)
        last = self._last.get(locator.start.name)
        if last is None or last.others != others or abs(unit / last.unit - 1) > _UNIT_TOLERANCE:
            last = _FoundGaps(others, unit, locator.likely_gaps(fits.fit_with(others), unit))
            self._last[locator.start.name] = last
        return last.gaps * [1, 1, last.unit / unit]


def refine(
    problem: BreakProblem, grid: Grid, new: Break, *, keep_in_range: bool = False
) -> Refinement:
    """Fit the breaks that the null holds and a `new` one, which was found on `grid`.

    With `keep_in_range`, as for a grid that the user gave, no break leaves the range of its theta.
    """
    theta = grid.column("theta")
    if keep_in_range:
        # The points around a held break are masked, but were in the user's range.
        theta = np.append(theta, [each.theta for each in problem.held])
    searched = SearchedRange(low=theta.min(), high=theta.max(), binding=keep_in_range)

    found = [*problem.held, new]
    start = [replace(each, name=numbered("xi", k, len(found))) for k, each in enumerate(found)]
    gaps = _StepGaps()
    breaks, fit = _descend(problem, searched, start, gaps)

    fits = NeighbourFits(problem)
    step_gaps = {}
    for each in breaks:
        if not each.is_smooth:
            step_gaps[each] = gaps.of(_locator(problem, searched, breaks, each), fit, fits)
    joint = BreakFit(problem, breaks, searched=searched, step_gaps=step_gaps)
    return _report(joint, searched, has_alpha_axis="alpha" in grid.names)


def _descend(
    problem: BreakProblem, searched: SearchedRange, breaks: list[Break], gaps: _StepGaps
) -> tuple[list[Break], Regression]:
    """Sweep until the deviance stops falling. Return the breaks, and the fit with them."""
    fit = problem.fit_with(breaks)
    any_smooth = any(each.is_smooth for each in breaks)
    gain = np.inf
    for sweep in range(_MAX_SWEEPS):
        shifting = any_smooth and sweep < _SHIFTING_SWEEPS
        whole_range = sweep in _WHOLE_RANGE_SWEEPS
        if shifting and not whole_range and gain < _SETTLED_GAIN:
            continue
        try:
            trial = _sweep(
                problem, searched, breaks, fit, gaps, shifting=shifting, whole_range=whole_range
            )
            trial_fit = fit if trial == breaks else problem.fit_with(trial)
        except CollinearBreak:
            break  # the breaks have met, so keep the last places that could be told apart
        gain = (fit.deviance - trial_fit.deviance) / trial_fit.deviance_unit
        if gain > -_ROUNDING_LOSS:
            breaks = trial
            fit = trial_fit
        if len(breaks) == 1 or (gain < _CONVERGED_GAIN and not shifting):
            break
    return breaks, fit


def _sweep(
    problem: BreakProblem,
    searched: SearchedRange,
    breaks: list[Break],
    fit: Regression,
    gaps: _StepGaps,
    *,
    shifting: bool,
    whole_range: bool,
) -> list[Break]:
    """Seek each of the breaks of `fit` again, the newest first."""
    fits = NeighbourFits(problem)
    moved = list(breaks)
    for k in reversed(range(len(breaks))):
        current = breaks[k]
        locator = _locator(problem, searched, moved, current)
        if current.is_smooth:
            others = fits.fit_with(locator.others, may_shift=shifting)
            moved[k] = locator.best_smooth_break(others, whole_range=whole_range)
        else:
            moved[k] = locator.best_step(gaps.of(locator, fit, fits))
    return moved


def _locator(
    problem: BreakProblem, searched: SearchedRange, breaks: Sequence[Break], sought: Break
) -> BreakLocator:
    """The locator of one of some breaks."""
    others = [each for each in breaks if each.name != sought.name]
    return BreakLocator(problem, searched, sought, others)


def _report(joint: BreakFit, searched: SearchedRange, *, has_alpha_axis: bool) -> Refinement:
    """Put the joint fit into the records that results take."""
    problem = joint.problem
    breaks = joint.breaks
    estimates = joint.estimates(tested=breaks, llnull=problem.base.loglike)

    fits = NeighbourFits(problem)
    effects = []
    for each in breaks:
        falls = None
        if each.is_smooth:
            standard_error = estimates.bse[each.place_name]
            falls = _falls_of_smooth_break(joint, searched, each, standard_error, fits)
        gaps = joint.step_gaps.get(each)
        places = {"theta": Place(each.theta, each.place_name, gaps=gaps, deviance_drops=falls)}
        if has_alpha_axis:
            places["alpha"] = Place(each.alpha, name=None)
        effects.append(Effect(places, tuple(problem.term.coefficient_names([each]))))

    return Refinement(
        estimates=estimates,
        effects=tuple(effects),
        fitted=joint.fitted(),
        slopes=segment_slopes(joint, len(estimates.params)),
        jumps=break_jumps(joint, len(estimates.params)),
        notes=tuple(_notes_on_range(problem, searched, breaks)),
        state=tuple(breaks),
    )


def _notes_on_range(
    problem: BreakProblem, searched: SearchedRange, breaks: Sequence[Break]
) -> Iterator[Note]:
    """Say if a break has left the default range, or was stopped by the end of the user's."""
    levels = problem.base.rows.levels
    outside = False
    at_an_end = False
    for each in breaks:
        positions = np.array([searched.low, each.theta, searched.high])
        if not each.is_smooth:
            positions = levels.searchsorted(positions)  # a step is known only by its gap
        low, place, high = positions
        outside |= not low <= place <= high
        at_an_end |= low < high and place in (low, high)

    if outside:
        yield Note(
            "A refined place lies outside the range of the grid that was searched. The p-value is "
            "that of the best place inside it; a smaller trim widens the search."
        )
    elif at_an_end and searched.binding:
        yield Note(
            "A refined place lies at an end of the grid that was given. It is kept within that "
            "range, as is its interval, though the data may put it beyond."
        )


def _falls_of_smooth_break(
    joint: BreakFit, searched: SearchedRange, at: Break, standard_error: float, fits: NeighbourFits
) -> np.ndarray | None:
    """The profile likelihood of a place, as `Place` holds it; None if it has no standard error."""
    if not standard_error > 0:
        return None
    problem = joint.problem
    locator = _locator(problem, searched, joint.breaks, at)
    others = fits.fit_with(locator.others, may_shift=True)
    unit = problem.errors.location_unit(problem.term, joint.fit, at)
    return locator.falls_around(others, standard_error, unit)
