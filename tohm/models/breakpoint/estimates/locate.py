"""Find the best place for one break, off the grid, beside whatever a fit already holds.

The best place lowers the deviance most. A smooth break is sought on ever finer grids, as its
deviance has a corner at each observed value of x and may have several minima. A step fits alike
anywhere in a *gap* between two neighbouring values, so it is sought among the gaps.

A place's *fall* is twice the log-likelihood that is lost by moving there from the best place: the
rise in deviance, over a `unit` that the error model supplies.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tohm.inference.protocol import signs_of
from tohm.models.breakpoint.breaks import Break
from tohm.models.breakpoint.estimates.room import SearchedRange, gaps_without_room, has_room
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.solvers.columns import WHOLE_POWERS
from tohm.models.breakpoint.solvers.every_gap import step_scores
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.numerics.linear import orthonormal

#: The places of a first look over the whole range. More find narrower minima, at a fit for each.
_COARSE_POINTS = 200
#: A zoom tries so many places on each side of the best, and the next spans one of their intervals.
#: Where points are cheap, more of them save passes over the rows.
_ZOOM_SIDE_POINTS = 8
_CHEAP_ZOOM_SIDE_POINTS = 32
#: Zooming ends at this share of its first width, which takes seven zooms or four. The other rounds
#: are for moving sideways.
_FINAL_WIDTH_SHARE = 1e-6
_MAX_ZOOMS = 60
#: A window that moves sideways grows by this factor. More would be quicker, but coarser.
_WIDENING = 3
#: A place within this many final widths of an observed value is that value.
_SNAP_WIDTHS = 20
#: A smooth break's falls are tabulated to so many standard errors on each side, in thirds of one.
_PROFILE_ERRORS = 6
_PROFILE_POINTS = 37
#: The rows times the gaps, up to which every gap gets an iterative fit of its own.
_MAX_WORK_FOR_EVERY_GAP = 4e6
#: If the gap at an end of the range has a smaller fall, the step may lie beyond. A step's 95%
#: interval reaches to a fall of about 7.4.
_OPEN_END_FALL = 8
#: Gaps with a larger fall are not kept. No interval of a usual level reaches them.
_MAX_KEPT_FALL = 60.0
#: When not every gap is fitted, those with the highest scores are, so many of them. Then, around at
#: most so many of the best fitted gaps, whose fall is under this, so many more are fitted, until
#: their neighbours all have been. Larger values cost fits, and lower the risk of missing a gap.
_TOP_SCORES = 50
_MAX_LIKELY_GAPS = 20
_LIKELY_FALL = 15
_GAPS_AROUND_LIKELY = 9
#: Where points are cheap, so many times more gaps are fitted in each round, which saves rounds.
_CHEAP_GAPS_FACTOR = 8


class BreakLocator:
    """Seeks a place for the break `start`, beside some `others`, wherever `room.py` allows.

    It looks in the `searched` range, and beyond if the best place is at an end that does not bind.
    The `fit` that its methods take is that with the others alone.
    """

    def __init__(
        self, problem: BreakProblem, searched: SearchedRange, start: Break, others: Sequence[Break]
    ) -> None:
        self.problem = problem
        self.searched = searched
        self.start = start
        self.others = others
        self.levels = problem.base.rows.levels

    def _allowed_drops(self, fit: Regression, theta: np.ndarray) -> np.ndarray:
        """`_drops`, with -inf wherever the break would leave a segment too few rows."""
        allowed = has_room(
            self.problem, theta, moved=self.start, others=self.others, searched=self.searched
        )
        return np.where(allowed, self._drops(fit, theta), -np.inf)

    def _drops(self, fit: Regression, theta: np.ndarray) -> np.ndarray:
        """The drop in deviance from a break at each place.

        It is 0 where the alternative forbids the break's sign, and -inf where there can be none.
        """
        columns = self.problem.term.columns(fit.rows, theta, np.full(len(theta), self.start.alpha))
        drops = np.full(len(theta), -np.inf)
        if columns.usable.any():
            usable = fit.deviance_drops(fit.rows.y, columns.select(columns.usable))
            drops[columns.usable] = self._of_allowed_sign(usable.values, usable.effects[0])
        return drops

    def _of_allowed_sign(self, drops: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Lower to 0 the drops whose effects have a sign that the alternative forbids."""
        signs = signs_of(self.problem.alternative)
        if len(signs) > 1:
            return drops
        return np.where(signs[0] * effects < 0, np.minimum(drops, 0), drops)

    def _within_limits(self, theta: np.ndarray) -> np.ndarray:
        least, greatest = self.searched.limits(self.levels)
        return np.clip(theta, least, greatest)

    # Smooth breaks

    def best_smooth_break(self, fit: Regression, *, whole_range: bool) -> Break:
        """The best place for a break of a positive power: nearby, or in the `whole_range`."""
        span = self.searched.high - self.searched.low or np.ptp(self.levels)
        theta = self.start.theta
        width = span / _COARSE_POINTS
        if whole_range:
            theta, spacing = self._coarse_search(fit)
            width = spacing or width
        return replace(self.start, theta=self._zoom(fit, theta, width))

    def _coarse_search(self, fit: Regression) -> tuple[float, float]:
        """The best of the start and some quantiles of x, and how far off its neighbours are."""
        ranks = np.arange(len(self.levels))
        low_rank, high_rank = np.interp([self.searched.low, self.searched.high], self.levels, ranks)
        quantiles = np.interp(np.linspace(low_rank, high_rank, _COARSE_POINTS), ranks, self.levels)
        places = np.union1d(quantiles, [self.start.theta])
        best = int(self._allowed_drops(fit, places).argmax())
        neighbours = places[max(best - 1, 0) : best + 2]
        return places[best], np.abs(neighbours - places[best]).max()

    def _zoom(self, fit: Regression, theta: float, width: float) -> float:
        """Close in on the best place, from those within `width` of `theta`."""
        final_width = _FINAL_WIDTH_SHARE * width
        is_cheap = fit.points_are_cheap and self.start.alpha in WHOLE_POWERS
        side_points = _CHEAP_ZOOM_SIDE_POINTS if is_cheap else _ZOOM_SIDE_POINTS
        offsets = np.linspace(-1, 1, 2 * side_points + 1)
        centre = side_points
        for _ in range(_MAX_ZOOMS):
            places = self._within_limits(theta + width * offsets)
            drops = self._allowed_drops(fit, places)
            best = int(drops.argmax()) if drops.max() > drops[centre] else centre
            theta = places[best]
            if 0 < best < len(places) - 1:
                width /= side_points
            else:  # the minimum may lie further on, even far, so move the window and widen it
                width *= _WIDENING
            if width < final_width:
                break

        # A kink often sits exactly on an observed value, where the deviance has a corner.
        nearest = self._within_limits(self.levels[[np.abs(self.levels - theta).argmin()]])
        is_near = abs(nearest[0] - theta) < _SNAP_WIDTHS * final_width
        if is_near and np.isfinite(self._allowed_drops(fit, nearest)[0]):
            return float(nearest[0])
        return float(theta)

    def falls_around(self, fit: Regression, error: float, unit: float) -> np.ndarray | None:
        """A row for each of some places near a smooth break: the place, and its fall.

        `error` is the standard error of the break's place. None if the break cannot be added to
        `fit` at any of them.
        """
        offsets = np.linspace(-_PROFILE_ERRORS, _PROFILE_ERRORS, _PROFILE_POINTS)
        places = np.unique(self._within_limits(self.start.theta + error * offsets))
        drops = np.maximum(self._drops(fit, places), 0)
        if not drops.any():
            return None
        return np.column_stack([places, (drops.max() - drops) / unit])

    # Steps

    def best_step(self, gaps: np.ndarray) -> Break:
        """The step in the best of the `likely_gaps`, as near its middle as the range allows."""
        _, _, falls = gaps.T
        left, right, _ = gaps[falls.argmin()]
        return replace(self.start, theta=float(self._within_limits((left + right) / 2)))

    def likely_gaps(self, fit: Regression, unit: float) -> np.ndarray:
        """A row for each likely gap: its two ends, and its fall.

        Gap k lies between the levels k and k + 1. That of the start is always among those tried.
        """
        middles = self.levels[:-1] + np.diff(self.levels) / 2
        last_gap = len(middles) - 1
        current = self._gap_of(self.start.theta)
        if fit.drops_in_closed_form:
            drops = self._gap_scores(fit, middles)
        elif len(middles) * len(fit.rows.y) <= _MAX_WORK_FOR_EVERY_GAP:
            drops = self._allowed_drops(fit, middles)
        else:
            drops = self._screened_drops(fit, middles, current, unit)

        # Keep to the range, unless the step may well lie past an end that does not bind.
        first = min(self._gap_of(self.searched.low), current)
        last = max(self._gap_of(self.searched.high), current)
        if not np.isfinite(drops[first : last + 1]).any():
            return np.array([[self.levels[current], self.levels[current + 1], 0.0]])
        if not self.searched.binding:
            open_end_drop = np.nanmax(drops[first : last + 1]) - _OPEN_END_FALL * unit
            if drops[first] >= open_end_drop:
                first = 0
            if drops[last] >= open_end_drop:
                last = last_gap

        fitted = first + np.flatnonzero(~np.isnan(drops[first : last + 1]))
        falls = (drops[fitted].max() - drops[fitted]) / unit
        kept = falls < _MAX_KEPT_FALL
        # A gap that was not fitted goes with each of its fitted neighbours.
        left_ends = self.levels[np.append(fitted[0], fitted[:-1] + 1)[kept]]
        right_ends = self.levels[np.append(fitted[1:], fitted[-1] + 1)[kept]]
        return np.column_stack([left_ends, right_ends, falls[kept]])

    def _gap_of(self, theta: float) -> int:
        """The gap that holds a place, or the nearest one."""
        gap = int(np.searchsorted(self.levels, theta)) - 1
        return min(max(gap, 0), len(self.levels) - 2)

    def _gap_scores(self, fit: Regression, middles: np.ndarray) -> np.ndarray:
        """The score statistic of every gap, which for least squares is its `_allowed_drops`."""
        term = self.problem.term
        rows = fit.rows
        weights = rows.weights
        basis = rows.basis
        if not fit.family.linear:
            weights = fit.root_information**2
            basis, _ = orthonormal(basis, weights)
        multipliers = term.multipliers(rows)

        # The first sorted row on which each step acts, which is the first of its value of x.
        first_rows = (np.flatnonzero(rows.x[1:] > rows.x[:-1]) + 1)[:: term.direction]
        other_steps = [term.direction * each.theta for each in self.others if not each.is_smooth]
        anchors = rows.x.searchsorted(other_steps, "left" if term.direction > 0 else "right")
        if term.changed:
            anchors = np.append(0, anchors)  # a change on all the rows is among the covariates
        statistics, scores = step_scores(
            first=first_rows,
            anchors=anchors,
            multipliers=np.ones((1, len(weights))) if multipliers is None else multipliers,
            basis=basis,
            weights=weights,
            row_scores=fit.row_scores(),
        )

        cramped = gaps_without_room(
            self.problem, middles, moved=self.start, others=self.others, searched=self.searched
        )
        statistics[cramped] = -np.inf
        return self._of_allowed_sign(statistics, scores)

    def _screened_drops(
        self, fit: Regression, middles: np.ndarray, current: int, unit: float
    ) -> np.ndarray:
        """The drops of the gaps that may matter, and NaN for the others.

        The score of every gap takes one pass over the rows. Fit the gaps with the highest, the
        `current` one and an even spread, and then close in on those that turn out to be likely.
        """
        factor = _CHEAP_GAPS_FACTOR if fit.points_are_cheap else 1
        # Beyond a binding range the highest scores are of no use, and would crowd out the others.
        least, greatest = self.searched.limits(self.levels)
        first = self._gap_of(least)
        last = self._gap_of(greatest)
        scores = self._gap_scores(fit, middles)[first : last + 1]
        highest = first + np.argsort(-scores)[: factor * _TOP_SCORES]
        spread = np.linspace(first, last, factor * _COARSE_POINTS).astype(int)

        drops = np.full(len(middles), np.nan)
        to_fit = np.unique(np.concatenate([[current], spread, highest]))
        while len(to_fit):
            drops[to_fit] = self._allowed_drops(fit, middles[to_fit])
            wanted = _around_likely_gaps(drops, unit, count=factor * _GAPS_AROUND_LIKELY)
            to_fit = np.unique(wanted[np.isnan(drops[wanted])])
        return drops


def _around_likely_gaps(drops: np.ndarray, unit: float, count: int) -> np.ndarray:
    """`count` gaps between the fitted neighbours of each likely one. NaN marks the unfitted."""
    fitted = np.flatnonzero(~np.isnan(drops))
    fitted_drops = drops[fitted]
    best = np.argsort(-fitted_drops)[:_MAX_LIKELY_GAPS]
    likely = best[fitted_drops[best] >= fitted_drops.max() - _LIKELY_FALL * unit]
    before = fitted[np.maximum(likely - 1, 0)]
    after = fitted[np.minimum(likely + 1, len(fitted) - 1)]
    return np.linspace(before, after, count).round().astype(int).ravel()
