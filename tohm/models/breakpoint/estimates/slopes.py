"""The slope of the linear predictor in x, on each segment between a regression's breaks.

A slope is a linear combination of the parameters. Each covariate's coefficient has the weight of
that covariate's own slope in x. On the side where a break acts, a kink's coefficient has the weight
1, or -1 on the left; a step's has none; and a change in a coefficient has that of its covariate.
"""

from collections.abc import Sequence

import numpy as np

from tohm.models.breakpoint.breaks import Break
from tohm.models.breakpoint.estimates.prediction import straight_in_x
from tohm.models.breakpoint.problem import BreakProblem
from tohm.results.records import Slopes


def segment_slopes(
    problem: BreakProblem, breaks: Sequence[Break], param_names: list[str]
) -> Slopes | None:
    """The segments and their slopes, or None if a covariate or a break is curved in x."""
    covariate_slopes = straight_in_x(problem.table)
    if covariate_slopes is None or any(each.alpha not in (0, 1) for each in breaks):
        return None
    term = problem.term
    levels = problem.base.rows.levels
    edges = np.sort([levels[0], levels[-1], *(each.theta for each in breaks)])
    middles = edges[:-1] + np.diff(edges) / 2

    weights = np.zeros((len(middles), len(param_names)))
    weights[:, : len(covariate_slopes)] = covariate_slopes
    for each in breaks:
        if term.changed:
            column_slopes = covariate_slopes[list(term.changed)]
        else:
            column_slopes = np.array([term.direction * each.alpha])
        is_active = term.direction * (middles - each.theta) > 0
        for name, slope in zip(term.coefficient_names([each]), column_slopes):
            weights[is_active, param_names.index(name)] = slope
    return Slopes(edges, weights)
