"""Where a break is sought unless the user says."""

import numpy as np

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.models.breakpoint.problem import BreakProblem

#: The most places that are tried. Each trades the time of a scan against how well its maximum is
#: found. A kink's field is smooth; a step's is rough, and needs more.
_KINK_POINTS = 50
_STEP_POINTS = 200


class _RankedX:
    """The user's x in rising order, where a row may count as several observations."""

    def __init__(self, problem: BreakProblem) -> None:
        rows = problem.null.rows
        # For counts, a frequency weight is like exposure, and does not make more observations.
        repeats_count = problem.null.family.has_scale or problem.errors.robust
        counts = rows.repeats[:: rows.direction] if repeats_count else np.ones(len(rows.x))
        self._x = rows.x if rows.direction > 0 else -rows.x[::-1]
        self._last_rank_of_row = np.cumsum(counts) - 1
        #: The distinct values.
        self.levels = rows.levels
        #: The rank of the last observation. That of the first is 0.
        self.last_rank = self._last_rank_of_row[-1]

    def at(self, ranks: np.ndarray) -> np.ndarray:
        """The values that have some whole ranks."""
        return self._x[np.searchsorted(self._last_rank_of_row, ranks)]

    def quantile(self, share: float) -> float:
        """The quantile, interpolated between two observations as `numpy.quantile` does."""
        fraction, rank = np.modf(self.last_rank * share)
        neighbours = self.at(np.array([rank, min(rank + 1, self.last_rank)]))
        return float(np.quantile(neighbours, fraction))


def _step_places(x: _RankedX, trim: float) -> np.ndarray:
    """The middles of the gaps below some quantiles. A step fits alike anywhere within a gap."""
    shares = np.linspace(trim, 1 - trim, _STEP_POINTS)
    quantiles = x.at(np.ceil(x.last_rank * shares))
    above = np.unique(np.maximum(np.searchsorted(x.levels, quantiles), 1))
    lower = x.levels[above - 1]
    upper = x.levels[above]
    return lower + (upper - lower) / 2


def _kink_places(x: _RankedX, trim: float) -> np.ndarray:
    """Places spread evenly over the distinct values, so that ties do not thin the grid."""
    positions = np.arange(len(x.levels), dtype=float)
    ends = np.interp([x.quantile(trim), x.quantile(1 - trim)], x.levels, positions)
    # A kink on the first value is the line itself, and one on the last is empty. So the ends stay
    # half a gap inside.
    low, high = np.clip(ends, 0.5, positions[-1] - 0.5)
    return np.interp(np.linspace(low, high, _KINK_POINTS), positions, x.levels)


def default_grid(problem: BreakProblem) -> Grid:
    """Quantiles of x, without the share `trim` of the rows at each end."""
    table = problem.table
    places = _step_places if 0 in problem.alphas else _kink_places
    theta = np.unique(places(_RankedX(problem), problem.trim))
    # Dates are rounded to microseconds, which may make two places one.
    axis = theta if table.zone is None else inputs.from_days(theta, table.zone).unique()
    grid = Grid({"theta": axis, "alpha": problem.alphas})
    return grid.converted({"theta": table.units["x"]})
