"""A search for a break, in the words of its summary."""

import numpy as np

from tohm.models.breakpoint.candidates import Candidates
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.solvers.deviance import NEGATIVE_BINOMIAL
from tohm.results.records import Description

_SHAPE_NAMES = {0: "step", 1: "kink", 2: "quadratic bend"}
_RELATIONS = {"two-sided": "!=", "greater": ">", "less": "<"}


def describe(problem: BreakProblem, candidates: Candidates) -> Description:
    """The hypotheses, the statistic and the model of a search among some breaks."""
    powers = np.unique(candidates.columns.hinges.alpha)

    if problem.errors.robust:
        statistic = "robust score"
    elif candidates.columns.width == 1:
        statistic = "signed root"
    else:
        statistic = "LRT"

    # The fit of a step jumps as theta passes an observed value.
    jumps: tuple[tuple[str, float | None], ...]
    if powers[0] > 0:
        jumps = ()
    elif "alpha" in candidates.grid.names:
        jumps = (("alpha", 0.0),)
    else:
        jumps = (("theta", None),)

    return Description(
        null=_null_hypothesis(problem),
        alternative=_alternative_hypothesis(problem, powers),
        statistic=statistic,
        details=(*_model_rows(problem), *problem.errors.summary_rows()),
        jumps=jumps,
    )


def _null_hypothesis(problem: BreakProblem) -> str:
    table = problem.table
    regression = f"the regression of {table.y_name} on {', '.join(table.names)}"
    if problem.held:
        return f"xi = 0: no further break in {regression}, beside the {len(problem.held)} found"
    return f"xi = 0: no break in {regression}"


def _alternative_hypothesis(problem: BreakProblem, powers: np.ndarray) -> str:
    term = problem.term
    if term.changed:
        effect = f"change in {', '.join(term.changed_names)}"
    else:
        shapes = [_SHAPE_NAMES.get(alpha, f"break of power {alpha:g}") for alpha in powers]
        effect = " or ".join(shapes)
    if term.direction < 0:
        effect += ", on the left,"
    relation = _RELATIONS[problem.alternative]
    return f"xi {relation} 0: a {effect} at some {problem.table.x_name} = theta on the grid"


def _model_rows(problem: BreakProblem) -> list[tuple[str, str]]:
    """The summary's rows for the family, and for whatever the user has fixed."""
    null = problem.null
    family = null.family
    family_text = f"{family.name}, {family.link_name} link"
    if family.form.family == NEGATIVE_BINOMIAL:
        family_text += f", alpha fixed at {family.form.variance_quadratic:g}"
    rows = [("Family", family_text)]
    if not null.estimates_scale and null.scale != 1:
        rows.append(("Scale", f"{null.scale:g}, taken as known"))
    if problem.table.constraint is not None:
        _, values = problem.table.constraint
        rows.append(("Constraints", f"{len(values)}, as in the fitted model"))
    return rows
