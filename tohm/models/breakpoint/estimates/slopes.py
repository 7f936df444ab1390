"""The slopes of a regression's linear predictor between its breaks, and its jumps at them.

With d(x) the design of the covariates and the breaks along x, and b the coefficients, the fitted
curve is b'd(x), without any offset. So each of these is a linear combination of b:

    the slope of a straight segment from u to v     b'(d(v) - d(u)) / (v - u),
    the jump at a break at theta                    b'(d(theta+) - d(theta-)).

A segment on which some column of d is not straight has no one slope.
"""

import ast
import math
from collections.abc import Iterable

import numpy as np

from tohm.models.breakpoint.estimates.dependence import is_straight
from tohm.models.breakpoint.estimates.fit import BreakFit
from tohm.results.records import Jumps, Slopes

#: The points at which a segment is checked for straightness. Any three show a corner or a bend, and
#: the rest are for terms that act on only a part of it.
_SEGMENT_POINTS = 100
#: The logarithms that a formula may take of its response, with the natural log of each one's base.
_LOGARITHMS = {"log": 1.0, "log10": math.log(10), "log2": math.log(2)}
#: A remark names at most so many columns.
_MAX_NAMED = 3


def segment_slopes(fit: BreakFit, n_params: int) -> Slopes:
    """The segments and their slopes, as weights on `n_params` parameters, coefficients first."""
    along_x = fit.along_x
    x_name = fit.table.x_name
    levels = fit.fit.rows.levels
    places = np.clip([each.theta for each in fit.breaks], levels[0], levels[-1])
    edges = np.unique([levels[0], levels[-1], *places])
    weights = np.zeros((len(edges) - 1, n_params))
    log_unit = _log_unit(fit)
    remark: str | None = None

    if along_x.interacting:
        remark = (
            f"There is no one slope along {x_name!r}: through {_listed(fit, along_x.interacting)} "
            "it depends on other variables. Take differences of predict at the values that matter."
        )
        return Slopes(edges, weights * np.nan, remark, log_unit)

    # A segment's ends belong to its neighbours too, so its points stay just inside them.
    starts = np.nextafter(edges[:-1], np.inf)
    ends = np.nextafter(edges[1:], -np.inf)
    points = np.linspace(starts, ends, _SEGMENT_POINTS, axis=1)
    exog = along_x.exog_at(points.ravel())
    exog[along_x.stepping] = 0  # these move the curve up or down, but leave its slope
    design = fit.design(points.ravel(), exog, fit.breaks).reshape(-1, *points.shape)

    curved: set[int] = set()
    for segment, x in enumerate(points):
        if not x[0] < x[-1]:
            weights[segment] = np.nan  # two breaks have met
            continue
        columns = design[:, segment]
        weights[segment, : len(columns)] = (columns[:, -1] - columns[:, 0]) / (x[-1] - x[0])
        curved_here = [k for k, column in enumerate(columns) if not is_straight(x, column)]
        if curved_here:
            weights[segment] = np.nan
            curved.update(curved_here)

    if curved:
        remark = (
            f"A segment that is not straight in {x_name!r} has no one slope. Here the curve bends "
            f"through {_listed(fit, sorted(curved))}. Take differences of predict instead."
        )
        if curved.issubset(along_x.seasons):
            remark += " To hold a season fixed, let a formula take it from a column of its own."
    elif along_x.stepping and weights.any():
        remark = f"The slopes leave out the steps of {_listed(fit, along_x.stepping)}."
    return Slopes(edges, weights, remark, log_unit)


def break_jumps(fit: BreakFit, n_params: int) -> Jumps:
    """The change in the curve from left to right at each break, as weights on the parameters."""
    term = fit.problem.term
    along_x = fit.along_x
    weights = np.zeros((len(fit.breaks), n_params))
    # Only the covariates that change matter, and without them the formula need not be evaluated.
    if term.changed:
        exog = along_x.exog_at(np.array([each.theta for each in fit.breaks]))
    else:
        exog = np.zeros((len(fit.table.names), len(fit.breaks)))

    for k, each in enumerate(fit.breaks):
        if not each.is_smooth:
            sides = np.nextafter(each.theta, [-np.inf, np.inf])
            before, after = fit.design(sides, exog[:, [k, k]], fit.breaks).T
            weights[k, : len(after)] = after - before

    averaged = [k for k in term.changed if k not in along_x.following]
    remark = None
    if averaged:
        remark = f"A jump depends on {_listed(fit, averaged)}, and is given as the mean over rows."
    return Jumps(weights, remark)


def _listed(fit: BreakFit, columns: Iterable[int]) -> str:
    """The names of the first few of some columns of the design."""
    names = [repr(fit.names[k]) for k in columns]
    text = ", ".join(names[:_MAX_NAMED])
    if len(names) > _MAX_NAMED:
        text += f" and {len(names) - _MAX_NAMED} more"
    return text


def _log_unit(fit: BreakFit) -> float | None:
    """The log of the factor by which a unit of the linear predictor multiplies the response.

    None unless the link is the log, or the response is named as a logarithm, such as ``np.log(y)``.
    """
    if fit.family.link_name == "log":
        return 1.0
    if fit.family.link_name != "identity":
        return None
    try:
        response = ast.parse(fit.table.y_name, mode="eval").body
    except (SyntaxError, ValueError):
        return None
    while isinstance(response, ast.Call) and len(response.args) == 1:
        function = ast.unparse(response.func).rpartition(".")[2]
        if function != "I":
            return _LOGARITHMS.get(function)
        response = response.args[0]
    return None
