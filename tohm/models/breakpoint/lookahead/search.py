"""The search for sets of several breaks, on the grid of a search for one."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from tohm.models.breakpoint.breaks import Break
from tohm.models.breakpoint.errors.interface import BreakField
from tohm.models.breakpoint.lookahead.ratios import SetRatios, min_segment_rows
from tohm.models.breakpoint.lookahead.spread import relative_spread
from tohm.models.breakpoint.solvers.columns import Columns
from tohm.models.search import EffectSets
from tohm.results.records import Refinement
from tohm.runtime.runner import Cost

#: The largest set. With more breaks than this, the best set still explains enough to be
#: significant, and the next test looks ahead from there.
_MAX_SET_SIZE = 8
#: The work grows with the square of the columns, so a finer grid is thinned to about so many. It
#: keeps the whole default grid of a step, and of a change in two coefficients.
_MAX_COLUMNS = 400
#: However wide a break, so many places are kept.
_MIN_PLACES = 24
#: The most coefficients in a set. The work grows with their square.
_MAX_COEFFICIENTS = 48
#: A set may use this share of the residual degrees of freedom. The rest estimate the errors.
_MAX_SHARE_OF_DF = 1 / 3
#: A set of more places than this share of those that fit side by side has hardly any choice.
_MAX_SHARE_OF_ROOM = 1 / 2
#: With more rows, drawing a replicate takes long enough for threads to gain.
_HEAVY_ROWS = 20_000
#: The hint of further breaks looks at sets of up to this size, which shows a plateau or two.
_HINT_SET_SIZE = 4
#: The Bonferroni level of that hint. The bound is so loose that far fewer fits get a false one.
_HINT_LEVEL = 0.05
#: Larger sets are sought only if the best pair gains on one break with this local p-value. Every
#: fit pays for the hint, and this spares most of them half of its cost.
_HINT_SCREEN = 0.002


class BreakSets(EffectSets):
    """The best sets of up to `largest` further breaks, beside those in the null of a `field`.

    `refine_with` fits some new breaks together with those.
    """

    def __init__(
        self, field: BreakField, largest: int, refine_with: Callable[[list[Break]], Refinement]
    ) -> None:
        self.refine_with = refine_with
        self.field = field
        self.largest = largest
        self.ratios = SetRatios(field, _thinned_points(field.columns))
        self.observed = self.ratios.scan([field.data], largest)
        self.statistics = self.observed.statistics[0]
        # Robust replicates keep each row's own size, and a known scale is not for us to doubt.
        self.spread: np.ndarray | float = 1.0
        if field.null.estimates_scale and not field.errors.robust:
            self.spread = relative_spread(field.residuals_of(field.data)[0])
        self.n_values = len(field.null.rows.y)
        self.cost = Cost(heavy=self.n_values > _HEAVY_ROWS)
        # The score of a few counts or proportions has a heavier tail.
        self.light_tailed = field.null.family.linear

    def simulate(self, rng: np.random.Generator, count: int) -> np.ndarray:
        data_sets = [self.field.draw(rng) for _ in range(count)]
        return self.ratios.scan(data_sets, self.largest, self.spread).statistics

    def refine(self, size: int) -> Refinement:
        points = _grid_points(self.ratios, self.observed.places[size - 1])
        breaks = [self.field.candidates.break_at(point) for point in points]
        return self.refine_with(sorted(breaks, key=lambda each: each.theta))


def largest_set(field: BreakField, most: int) -> int:
    """The size of the largest set that the data and the grid can bear, up to `most`."""
    columns = field.columns
    by_df = _MAX_SHARE_OF_DF * (len(field.null.rows.y) - len(columns.basis)) / columns.width
    by_work = _MAX_COEFFICIENTS / columns.width

    room = 0  # for breaks side by side, each at the first place that is far enough from the last
    next_row = 0
    for row in np.unique(columns.hinges.first):
        if row >= next_row:
            room += 1
            next_row = row + min_segment_rows(columns.width)
    by_room = max(_MAX_SHARE_OF_ROOM * room, min(room, 2))
    return int(min(most, _MAX_SET_SIZE, by_df, by_work, by_room))


def suggests_breaks(field: BreakField, *, beyond: int) -> bool:
    """Whether some set of breaks fits the data far better than the best set of `beyond`, 0 or 1.

    Nothing is simulated. The gain is referred to a chi-square, with a Bonferroni
    correction for the sets of that size.
    """
    largest = largest_set(field, _HINT_SET_SIZE)
    if largest <= beyond:
        return False
    points = _thinned_points(field.columns)
    inflation = _design_effect(field)

    def is_clear(statistics: np.ndarray) -> bool:
        gains = np.append(0, statistics)
        for size in range(beyond + 1, largest + 1):
            gain = max(gains[size] - gains[beyond], 0) / inflation
            tail = special.chdtrc((size - beyond) * field.columns.width, gain)
            if tail * math.comb(len(points), size) < _HINT_LEVEL:
                return True
        return False

    ratios = SetRatios(field, points, serial=False)
    if beyond:
        single, pair = ratios.scan([field.data], 2).statistics[0]
        if special.chdtrc(field.columns.width, max(pair - single, 0)) > _HINT_SCREEN:
            return False
    best = ratios.scan([field.data], largest)
    if not is_clear(best.statistics[0]):
        return False
    if not field.errors.working_lags:
        return True
    # Refit the serial correlation, for which only the places of those sets are needed.
    chosen = _grid_points(ratios, np.hstack(best.places))
    return is_clear(SetRatios(field, chosen).scan([field.data], largest).statistics[0])


def _design_effect(field: BreakField) -> float:
    """How much more variable than under independence a break's score is, for robust errors.

    A serial correlation is refitted instead.
    """
    errors = field.errors
    if not errors.robust or errors.working_lags:
        return 1.0
    candidates = field.candidates
    unit = errors.location_unit(candidates.term, candidates.best_fit, candidates.best_break)
    return max(unit / field.null.dispersion, 1.0)


def _thinned_points(columns: Columns) -> np.ndarray:
    """The grid points that a set may use: by shape, and along x within each shape."""
    in_order = np.lexsort([columns.hinges.theta, columns.hinges.alpha])
    count = min(max(_MAX_COLUMNS // columns.width, _MIN_PLACES), columns.count)
    return in_order[np.linspace(0, columns.count - 1, count).round().astype(int)]


def _grid_points(ratios: SetRatios, places: np.ndarray) -> np.ndarray:
    """The distinct grid points among some places."""
    places = np.unique(places)
    return ratios.points[places[places != ratios.search.nowhere]]
