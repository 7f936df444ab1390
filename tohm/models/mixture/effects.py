"""What the mixtures report alike: their hypotheses in words, and the estimates of a fit.

A fit is made in working coordinates x, and reported in the user's parameters p(x). With H the
Hessian of the log-likelihood in x and J the Jacobian of p, the delta method gives

    Cov(p) = J (-H)^-1 J'.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from tohm.numerics.differences import central_difference
from tohm.numerics.newton import OptimizeResult, covariance
from tohm.results.records import Estimates

#: The step of the Jacobian's central differences. Near the cube root of the machine's precision,
#: their truncation error and their rounding error balance.
_JACOBIAN_STEP = 1e-5
#: A parameter gets no error if the coordinates that have one move it by less than this share of
#: what the others do. It is not zero, since normalising ties each share a little to all the rest.
_LEAST_FREE_INFLUENCE = 0.1


def held_words(background: str, count: int, effect: str) -> str:
    """The null hypothesis, which holds `count` effects of the kind that is called `effect`."""
    if count == 0:
        return f"eta = 0: background only ({background})"
    effects = effect if count == 1 else f"{effect}s"
    return f"eta = 0: background ({background}) and {count} {effects} found before"


def width_words(widths: np.ndarray | Callable[[float], float], *, scanned: bool) -> str:
    """The width of the effect that is sought, which is `scanned` if it is an axis of the grid."""
    if scanned:
        return "unknown width"
    if callable(widths):
        return "given width"
    return f"width {widths[0]:g}"


def alternative_words(alternative: str, effect: str, profile: str, width: str) -> str:
    """The alternative hypothesis, from the name of the `profile` and the `width_words`."""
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
    """Carry a fit from its working coordinates to the user's parameters, by the delta method.

    `natural` gives those parameters by name, and `effects` names the tested ones. A parameter that
    only coordinates on a bound can move has no error: NaN.
    """

    def parameters_at(points: np.ndarray) -> np.ndarray:
        return np.array([list(natural(point).values()) for point in points])

    jacobian = central_difference(parameters_at, best.x, _JACOBIAN_STEP).T
    working_cov = covariance(best.hessian, best.free)
    cov = jacobian @ np.nan_to_num(working_cov) @ jacobian.T

    has_error = ~np.isnan(np.diag(working_cov))
    influence = np.abs(jacobian).max(axis=1)
    free_influence = np.abs(jacobian * has_error).max(axis=1)
    without_error = free_influence < _LEAST_FREE_INFLUENCE * influence
    cov[without_error, :] = np.nan
    cov[:, without_error] = np.nan

    return Estimates(
        params=pd.Series(natural(best.x)),
        cov=cov,
        effects=effects,
        llf=max(best.value, llnull),
        llnull=llnull,
        nobs=nobs,
        n_dropped=n_dropped,
    )
