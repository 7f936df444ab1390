"""Where a break is sought unless the user says."""

import numpy as np

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.models.breakpoint.problem import BreakProblem

_KINK_POINTS, _STEP_POINTS = 50, 200


def default_grid(problem: BreakProblem) -> Grid:
    """Quantiles of x, without the share `trim` of the rows at each end."""
    rows, table, trim = problem.null.rows, problem.table, problem.trim
    # For counts, a frequency weight is like exposure, and does not make more rows.
    counted = problem.null.family.has_scale or problem.cov_type != "nonrobust"
    last = np.cumsum(rows.repeats[:: rows.direction] if counted else np.ones(len(rows.x))) - 1
    x, levels = rows.x if rows.direction > 0 else -rows.x[::-1], rows.levels

    def ranked(ranks: np.ndarray) -> np.ndarray:
        return x[np.searchsorted(last, ranks)]

    if 0 in problem.alphas:  # a step fits alike anywhere between two values, so take the middle
        at = ranked(np.ceil(last[-1] * np.linspace(trim, 1 - trim, _STEP_POINTS)))
        above = np.unique(np.maximum(np.searchsorted(levels, at), 1))
        theta = levels[above - 1] + (levels[above] - levels[above - 1]) / 2
    else:  # quantiles of the distinct values, so that ties do not thin the grid
        shares, whole = np.modf(last[-1] * np.array([trim, 1 - trim]))
        pairs = zip(ranked(whole), ranked(np.minimum(whole + 1, last[-1])))
        ends = [np.quantile(pair, share) for pair, share in zip(pairs, shares)]
        ranks = np.arange(len(levels), dtype=float)
        low, high = np.clip(np.interp(ends, levels, ranks), 0.5, len(levels) - 1.5)
        theta = np.interp(np.linspace(low, high, _KINK_POINTS), ranks, levels)
    theta = np.unique(theta)
    axis = theta if table.zone is None else inputs.from_days(theta, table.zone).unique()
    return Grid({"theta": axis, "alpha": problem.alphas}).converted({"theta": table.units["x"]})
