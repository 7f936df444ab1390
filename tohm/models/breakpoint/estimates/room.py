"""Where a break may go when its place is freed from the grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tohm.models.breakpoint.breaks import Break
from tohm.models.breakpoint.problem import BreakProblem

#: The distinct values of x on each side of a smooth break. A segment with one has no slope, and so
#: cannot fix the break's place.
_LEAST_LEVELS = 2


@dataclass(frozen=True)
class SearchedRange:
    """The ends of the grid's theta. They are `binding` if the user chose them."""

    low: float
    high: float
    binding: bool

    @property
    def fixes_place(self) -> bool:
        """Whether the user gave a single place, which is then known and not estimated."""
        return self.binding and self.low == self.high

    def limits(self, levels: np.ndarray) -> tuple[float, float]:
        """The least and the greatest place of a break, among these rising values of x."""
        ends = levels[[0, -1]]
        if self.binding:
            ends = np.clip(ends, self.low, self.high)
        return float(ends[0]), float(ends[1])


def has_room(
    problem: BreakProblem,
    theta: np.ndarray,
    *,
    moved: Break,
    others: Sequence[Break],
    searched: SearchedRange,
) -> np.ndarray:
    """Flag the places to which a break can be `moved` and leave enough rows on each side.

    Without this rule a break would close in on an outlier, or on another break, until it fitted a
    few rows exactly. The grid may allow shorter segments, and what was tested there stands: a break
    may stay in its own gap, and come as near to an end of the data as the `searched` range does.
    """
    levels = problem.base.rows.levels
    in_range = (searched.low <= theta) & (theta <= searched.high)
    allowed = in_range | (
        _is_long_enough(problem, moved, theta, -np.inf)
        & _is_long_enough(problem, moved, theta, np.inf)
    )
    for other in others:
        allowed &= _is_long_enough(problem, moved, theta, other.theta)
    return allowed | (levels.searchsorted(theta) == levels.searchsorted(moved.theta))


def gaps_without_room(
    problem: BreakProblem,
    middles: np.ndarray,
    *,
    moved: Break,
    others: Sequence[Break],
    searched: SearchedRange,
) -> np.ndarray:
    """Which of all the gaps, given by their `middles`, fail `has_room` for a step."""
    # Each gap adds at least a row to a segment, so only those near an end of one can fail.
    ends = middles.searchsorted([-np.inf, np.inf, *(each.theta for each in others)])
    reach = problem.term.width + 2
    near = np.unique(np.clip(ends[:, None] + np.arange(-reach, reach + 1), 0, len(middles) - 1))
    return near[~has_room(problem, middles[near], moved=moved, others=others, searched=searched)]


def _is_long_enough(
    problem: BreakProblem, moved: Break, theta: np.ndarray, other_end: float
) -> np.ndarray:
    """Whether the segment from each of some places to `other_end` holds enough data."""
    rows = problem.base.rows
    if moved.is_smooth:
        return _count_between(rows.levels, theta, other_end) >= _LEAST_LEVELS
    # With no more rows than the step has coefficients, the segment would be fitted exactly.
    n_rows = _count_between(rows.x, rows.direction * theta, rows.direction * other_end)
    return n_rows > problem.term.width


def _count_between(rising: np.ndarray, ends: np.ndarray, other_end: float) -> np.ndarray:
    """How many of some values lie from each of the `ends` to `other_end`, both included."""
    after_last = rising.searchsorted(np.maximum(ends, other_end), "right")
    return after_last - rising.searchsorted(np.minimum(ends, other_end))
