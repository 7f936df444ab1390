"""Tell from its values alone whether a column is a function of x.

A design matrix does not say how its columns were made. Where each x occurs once, any column is
some function of x, so the question is whether it is one without noise: a line, a smooth curve with
perhaps a few corners, or a known step. Any other column is a variable in its own right.
"""

from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev

#: Values are straight if a line follows them to within this share of their range, which allows for
#: the rounding of single precision alone.
_LINE_TOLERANCE = 1e-7
#: They may miss by this share of their size too: the rounding of a large constant.
_ROUNDING_SHARE = 1e-13
#: A column is a curve if a polynomial follows it to within this share of its range. That is about
#: what a plot would show, and lets rounded values pass.
_CURVE_TOLERANCE = 0.02
#: The polynomial's degree is at most this, and has this many distinct values of x for each degree.
#: A more flexible one would follow more true curves, but also covariates that are none.
_MAX_DEGREE = 6
_VALUES_PER_DEGREE = 3
#: A column is also a curve if, at most values of x, the cubic through two neighbours on each side
#: misses it by under this share of their range. A sine with 12 points to a cycle passes. Noise and
#: random walks come so close at only a few values, by chance.
_LOCAL_TOLERANCE = 0.03
_NEIGHBOURS = np.array([-2, -1, 1, 2])
#: With fewer distinct values of x, as with doses, smoothness cannot be judged. A column then counts
#: as a function if x is replicated, and the replicates agree.
_FEW_LEVELS = 10
#: An indicator that switches at most so often marks a known step, or a known period.
_MAX_SWITCHES = 2
#: A curve that turns more often than this is taken for a season.
_MAX_TURNS = 4
#: To save time, each question is put to about this many rows first, or only.
_SAMPLED_ROWS = 2000


def is_straight(x: np.ndarray, values: np.ndarray) -> bool:
    """Whether some values lie on a line. x is rising, and not constant."""
    line = values[0] + (values[-1] - values[0]) * ((x - x[0]) / (x[-1] - x[0]))
    return _is_within(line, values, _LINE_TOLERANCE)


class ColumnInX:
    """A column's `values` at some rising values of `x`, which may repeat."""

    def __init__(self, x: np.ndarray, values: np.ndarray) -> None:
        self.x = x
        self.values = values

    @cached_property
    def is_straight(self) -> bool:
        """Whether it is a line in x, or a constant."""
        return is_straight(self.x, self.values)

    @cached_property
    def is_indicator(self) -> bool:
        """Whether it takes only two values."""
        values = self.values
        return bool(((values == values.min()) | (values == values.max())).all())

    @cached_property
    def is_season(self) -> bool:
        """Whether it rises and falls many times."""
        changes = np.diff(self._level_values)
        directions = np.sign(changes[changes != 0])
        return bool(np.count_nonzero(np.diff(directions)) > _MAX_TURNS)

    @cached_property
    def _is_first_of_level(self) -> np.ndarray:
        return np.append(True, self.x[1:] > self.x[:-1])

    @cached_property
    def _levels(self) -> np.ndarray:
        return self.x[self._is_first_of_level]

    @cached_property
    def _level_values(self) -> np.ndarray:
        return self.values[self._is_first_of_level]

    def interpolate(self, x: np.ndarray) -> np.ndarray:
        """The column between its rows: a straight piece, or for an indicator the next value."""
        if self.is_straight:
            return np.interp(x, self.x[[0, -1]], self.values[[0, -1]])
        if self.is_indicator:
            return self.values[np.minimum(self.x.searchsorted(x), len(self.x) - 1)]
        return np.interp(x, self._levels, self._level_values)

    def is_function(self, *, seasons_count: bool) -> bool:
        """Whether it is a function of x without noise, and no season unless `seasons_count`."""
        if self.is_straight or self._is_near_polynomial():
            return True
        if not self._replicates_agree():
            return False
        if self.is_indicator:
            return bool(np.count_nonzero(np.diff(self._level_values)) <= _MAX_SWITCHES)
        if len(self._levels) < _FEW_LEVELS:
            return len(self.x) >= 2 * len(self._levels)
        return self._is_locally_smooth() and (seasons_count or not self.is_season)

    def _is_near_polynomial(self) -> bool:
        step = max(len(self.x) // _SAMPLED_ROWS, 1)
        x = self.x[::step]
        values = self.values[::step]
        degree = min(_MAX_DEGREE, len(np.unique(x)) // _VALUES_PER_DEGREE)
        # With `full`, bunched values of x raise no warning of a low rank. The fit is checked below.
        curve, _ = Chebyshev.fit(x, values, degree, domain=self.x[[0, -1]], full=True)
        if not _is_within(curve(x), values, _CURVE_TOLERANCE):
            return False
        return _is_within(curve(self.x), self.values, _CURVE_TOLERANCE)

    def _replicates_agree(self) -> bool:
        if len(self._levels) == len(self.x):
            return True
        level_of_row = np.cumsum(self._is_first_of_level) - 1
        return _is_within(self._level_values[level_of_row], self.values, _LINE_TOLERANCE)

    def _is_locally_smooth(self) -> bool:
        levels = self._levels
        step = max(len(levels) // _SAMPLED_ROWS, 1)
        centres = np.arange(_NEIGHBOURS.max(), len(levels) - _NEIGHBOURS.max(), step)
        around = centres + _NEIGHBOURS[:, None]
        distances = levels[around] - levels[centres]
        neighbours = self._level_values[around]

        # Lagrange's form of the cubic through the neighbours, at the distance 0.
        cubic = np.zeros(len(centres))
        for k, values in enumerate(neighbours):
            others = np.delete(distances, k, axis=0)
            cubic += values * (others / (others - distances[k])).prod(axis=0)

        # Where the column is flat, a sparse covariate would pass as well as a hinge.
        ranges = np.ptp(neighbours, axis=0)
        varies = ranges > 0
        is_close = np.abs(cubic - self._level_values[centres]) <= _LOCAL_TOLERANCE * ranges
        return bool(2 * (is_close & varies).sum() > varies.sum())


def _is_within(fitted: np.ndarray, values: np.ndarray, tolerance: float) -> bool:
    """Whether a fit misses some values by no more than a share of their range."""
    least = values.min()
    greatest = values.max()
    allowed = tolerance * (greatest - least) + _ROUNDING_SHARE * max(-least, greatest)
    return bool(np.abs(fitted - values).max() <= allowed)
