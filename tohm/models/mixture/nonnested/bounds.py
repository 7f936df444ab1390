"""The bounds of the null component of a mixture of two families.

Once the alternative takes the bulk of the data, the null component is free to shrink onto a single
observation, and the likelihood then has no maximum. So by default it may be about a quarter as wide
as the family's own fit, but no narrower. That is a judgement: wider bounds let it describe a
tighter cluster in the data, but also the chance clusters of every replicate, which costs power.

The data and the replicates are fitted within the same bounds.
"""

from collections.abc import Mapping

import numpy as np

from tohm import inputs
from tohm.models.mixture.nonnested.truncated import Truncated, as_columns

#: How far a position may move, in spreads of the data. It cannot make the density narrow, so this
#: only has to reach every observation.
_POSITION_RANGE = 30
#: How far a shape of either sign may move. Such shapes are of order 1 in SciPy's families.
_SHAPE_RANGE = 3.0
#: How far it may move if it moves an end of the support, where the density soon becomes unbounded.
_MOVING_END_SHAPE_RANGE = 0.25
#: The way from the fit to a shape's bound is examined at this many points: in 40 steps.
_PATH_POINTS = 41
#: A density's behaviour at an end is read off between the quantiles that leave these masses there.
_END_MASSES = np.array([1e-7, 1e-4])
#: The exponent, as in `_regular_until`, of a density that rises in a straight line from its end.
_REGULAR_EXPONENT = 0.5
#: A fit that is itself nearly that steep, or steeper, may still lose this much of its exponent.
_EXPONENT_SLACK = 0.1
#: An end counts as moving if it moves by this many standard deviations of the data.
_LEAST_END_MOVEMENT = 0.05


def null_bounds(
    fit: Truncated, given: Mapping[str, object], data_unit: inputs.Unit
) -> dict[str, tuple[float, float]]:
    """The bounds of each parameter: those `given` by the user, and the defaults for the rest."""
    bounds = {}
    for k, name in enumerate(fit.names):
        label = f"the bounds of {name!r}"
        low, high = _default_bounds(fit, k)
        if name in given:
            asked = inputs.interval(given[name], label, fit.family.unit_of(name, data_unit))
            asked_low, asked_high = asked
            if fit.positive[k] and (asked_high <= 0 or -np.inf < asked_low < 0):
                raise ValueError(f"{label} must be positive, not {asked}")
            # An end that the user left open keeps its default. So does a positive parameter's 0.
            open_low = 0 if fit.positive[k] else -np.inf
            if asked_low > open_low:
                low = asked_low
            if asked_high < np.inf:
                high = asked_high
        bounds[name] = inputs.interval((low, high), label)
    return bounds


def _default_bounds(fit: Truncated, k: int) -> tuple[float, float]:
    value = fit.params[k]
    if fit.positive[k]:
        return fit.family.span(k, value)
    if k == fit.family.position:
        distance = _POSITION_RANGE * fit.unit[k]
        return value - distance, value + distance
    distance = _MOVING_END_SHAPE_RANGE if _moves_an_end(fit, k) else _SHAPE_RANGE
    return _regular_until(fit, k, value - distance), _regular_until(fit, k, value + distance)


def _moves_an_end(fit: Truncated, k: int) -> bool:
    """Whether the family's support changes over the usual range of the shape k."""
    change = np.zeros(len(fit.names))
    change[k] = _SHAPE_RANGE
    return fit.family.support(fit.params - change) != fit.family.support(fit.params + change)


def _regular_until(fit: Truncated, k: int, bound: float) -> float:
    """How far the shape k can go towards a `bound` before the density gets steep at a moving end.

    At a distance d inside such an end the density is like d**p. Under p = 1 the likelihood has no
    derivative there, and under p = 0 no maximum. The mass within d of the end is like d**(p + 1),
    so the density is like that mass to the *exponent* p / (p + 1), which is what is measured.
    """
    path = np.tile(fit.params, (_PATH_POINTS, 1))
    path[:, k] = np.linspace(fit.params[k], bound, _PATH_POINTS)
    columns = as_columns(path)

    steep = np.zeros(_PATH_POINTS, bool)
    for quantile in ("ppf", "isf"):  # the lower end, and the upper
        with np.errstate(all="ignore"):
            near_end = fit.family.call(quantile, _END_MASSES, columns)
            log_density = fit.family.call("logpdf", near_end, columns)
            exponent = np.diff(log_density)[:, 0] / np.diff(np.log(_END_MASSES))
        if np.ptp(near_end[:, 0]) > _LEAST_END_MOVEMENT * fit.times.std():
            least = min(_REGULAR_EXPONENT, exponent[0] - _EXPONENT_SLACK)
            steep |= ~(exponent > least)  # so that NaN is steep too

    if not steep.any():
        return bound
    last_regular = int(np.argmax(steep)) - 1
    # It goes at least one step, so that the fit is not on its bound.
    return path[max(last_regular, 1), k]
