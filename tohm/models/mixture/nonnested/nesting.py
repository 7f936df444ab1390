"""Find out numerically whether one family contains another.

The names cannot tell, since a user may freeze any SciPy family. An *outer* family is taken to
contain an *inner* one if it can match the log-densities of two of its members, at quantiles of the
first. One member would not do: the gamma and the Weibull families share the exponentials, and
neither contains the other.
"""

import contextlib

import numpy as np

from tohm.models.mixture.nonnested.truncated import Truncated
from tohm.numerics.differences import central_difference

#: The levels of the quantiles at which densities are compared: far more than any has parameters.
_COMPARED_LEVELS = np.linspace(0.02, 0.98, 15)
#: The levels of an ideal sample of the inner fit, from which the outer family guesses a start.
_SAMPLE_LEVELS = (np.arange(100) + 0.5) / 100
#: The second member differs from the fit by this in every working coordinate: clearly, but not so
#: much that it is far from the starts.
_SECOND_MEMBER_SHIFT = 0.3
#: Log-densities match if they differ by less. It is loose enough for an inner family that is only
#: a limit of the outer one.
_MATCH_TOLERANCE = 1e-4
#: Stands in for a difference that is infinite or undefined, which least squares cannot take.
_HUGE_GAP = 1e3
#: The evaluations that one search may take. It caps the cost of the usual answer, which is no.
_MAX_EVALUATIONS = 80
#: The gradient is tiny on the way to a limit, and must not end the search.
_GRADIENT_TOLERANCE = 1e-14
#: The step of the outer family's scores, in working coordinates. The mixture's solver uses it too.
_SCORE_STEP = 1e-4
#: The information is singular if some combination of the scores, of unit length in working
#: coordinates, has a smaller standard deviation. A match leaves it small but not zero.
_LEAST_SCORE_STD = 0.02


def place_in(inner: Truncated, outer: Truncated) -> np.ndarray | None:
    """The fit of `inner` in the working coordinates of `outer`; None if they are not nested."""
    if len(inner.names) > len(outer.names):
        return None
    y = inner.quantile(_COMPARED_LEVELS)
    sample = inner.quantile(_SAMPLE_LEVELS)
    with np.errstate(all="ignore"):
        starts = _starts(outer, sample)
        members = np.array([inner.fitted, inner.fitted + _SECOND_MEMBER_SHIFT])
        fit_logpdf, second_logpdf = inner.table(y, members)
        place = _match(outer, y, fit_logpdf, starts)
        if place is None or _match(outer, y, second_logpdf, starts) is None:
            return None
    return place


def _starts(outer: Truncated, sample: np.ndarray) -> list[np.ndarray]:
    """Where the `outer` family may contain the distribution of a `sample`, likeliest first."""
    starts = [outer.fitted]
    with contextlib.suppress(ValueError, RuntimeError):
        starts.insert(0, outer.working(outer.family.guess(sample)))
    # A family usually contains a smaller one where a positive shape is 1, or another shape is 0.
    special_values = outer.working(np.where(outer.positive, 1.0, 0.0))
    for k in range(len(outer.names) - 1):  # the last parameter is usually the scale
        start = starts[0].copy()
        start[k] = special_values[k]
        starts.append(start)
    return [start for start in starts if np.isfinite(start).all()]


def _match(
    outer: Truncated, y: np.ndarray, logpdf: np.ndarray, starts: list[np.ndarray]
) -> np.ndarray | None:
    """A member of the `outer` family that has the log-density `logpdf` at `y`, if one is found."""
    from scipy import optimize

    def gaps(move: np.ndarray, start: np.ndarray) -> np.ndarray:
        differences = outer.table(y, (start + move)[None])[0] - logpdf
        return np.clip(np.nan_to_num(differences, nan=_HUGE_GAP), -_HUGE_GAP, _HUGE_GAP)

    for start in starts:
        move = np.zeros(len(start))
        if len(start):
            # The unknown is the move, so that the optimiser's first step does not depend on the
            # start's distance from the origin.
            move = optimize.least_squares(
                gaps, move, args=(start,), max_nfev=_MAX_EVALUATIONS, gtol=_GRADIENT_TOLERANCE
            ).x
        if np.abs(gaps(move, start)).max() < _MATCH_TOLERANCE:
            return start + move
    return None


def is_regular(inner: Truncated, outer: Truncated, place: np.ndarray) -> bool:
    """Whether the information of `outer` has full rank at the `place` where it equals `inner`.

    It has not where the inner family is only a limit, as the normal is of Student's t, nor where
    two scores coincide, as the skew normal's do.
    """
    cells = inner.cells
    with np.errstate(all="ignore"):
        scores = central_difference(lambda t: outer.table(cells.points, t), place, _SCORE_STEP)
    if not np.isfinite(scores).all():  # an end of the support moves
        return False
    singular_values = np.linalg.svd(scores * np.sqrt(cells.mass), compute_uv=False)
    return bool(singular_values[-1] > _LEAST_SCORE_STD)
