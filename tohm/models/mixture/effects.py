"""What sources and bumps report alike: their hypotheses, and estimates from a climb."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from tohm.numerics.newton import OptimizeResult, covariance
from tohm.results.records import Estimates

_STEP = 1e-5


def held_words(background: str, count: int, effect: str) -> str:
    """The null hypothesis, which holds `count` effects."""
    if not count:
        return f"eta = 0: background only ({background})"
    return (
        f"eta = 0: background ({background}) and {count} {effect}{'s' * (count > 1)} found before"
    )


def alternative_words(alternative: str, effect: str, profile: str, width: str) -> str:
    """The alternative hypothesis."""
    sign = {"greater": ">", "less": "<", "two-sided": "!="}[alternative]
    what = f"Gaussian {effect}" if profile == "Gaussian" else f"{effect} ({profile})"
    return f"eta {sign} 0: a {what} of {width}, somewhere on the grid"


def estimates_of(
    natural: Callable[[np.ndarray], dict[str, float]],
    best: OptimizeResult,
    effects: tuple[str, ...],
    llnull: float,
    nobs: int,
    n_dropped: int,
) -> Estimates:
    """Carry a fit from its working coordinates to the `natural` ones, by the delta method.

    A parameter that only coordinates on a bound can move has no error.
    """
    params, steps = pd.Series(natural(best.x)), _STEP * np.eye(len(best.x))
    moved = [[list(natural(best.x + sign * step).values()) for step in steps] for sign in (1, -1)]
    jacobian = np.subtract(*np.array(moved)).T / (2 * _STEP)
    working = covariance(best.hessian, best.free)
    cov = jacobian @ np.nan_to_num(working) @ jacobian.T
    known = ~np.isnan(np.diag(working))
    unknown = np.abs(jacobian * known).max(axis=1) < 0.1 * np.abs(jacobian).max(axis=1)
    cov[unknown], cov[:, unknown] = np.nan, np.nan
    return Estimates(params, cov, effects, max(best.value, llnull), llnull, nobs, n_dropped)
