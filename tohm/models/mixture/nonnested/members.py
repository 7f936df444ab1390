"""Members of the null family that cover its bounds: every width, at positions all along the data.

They are the candidates among which `starts.py` looks for the modes of a mixture's likelihood. The
numbers below all trade the chance of missing a mode against the time that each replicate takes.
"""

import itertools
import math

import numpy as np

from tohm.models.mixture.nonnested.truncated import Truncated, as_columns

#: The step between shapes, in working coordinates: 35% of a positive one.
_SHAPE_STEP = 0.3
#: A family with no position parameter has few members, and so can afford a finer step.
_SHAPE_STEP_WITHOUT_POSITION = 0.2
#: The most steps of a lone shape. Several shapes each get this over the square of their number.
_MAX_SHAPE_STEPS = 24
#: A member's width runs between the outer two of these quantiles, as a normal's 2 sigma do. Its
#: position is its median.
_WIDTH_LEVELS = [0.16, 0.5, 0.84]
#: The step between positions, in widths of the member.
_POSITION_STEP = 0.25
#: The positions are thinned if there would be more members than about this.
_MAX_MEMBERS = 300
#: Positions also go as far out as the fit leaves this many observations, for the replicates' sake.
_OUTLYING_COUNT = 0.1


def covering_members(fit: Truncated) -> np.ndarray:
    """Members within the bounds of a `fit`, a row for each, in its working coordinates."""
    shapes = _shape_lattice(fit)
    if fit.family.position is None:
        return shapes
    members = _at_every_position(fit, shapes, fit.family.position)
    return np.unique(np.clip(members, fit.low, fit.high), axis=0)


def _shape_lattice(fit: Truncated) -> np.ndarray:
    """A lattice over every parameter but the position, which stays at its fit."""
    position = fit.family.position
    shapes = [k for k in range(len(fit.names)) if k != position]
    step = _SHAPE_STEP_WITHOUT_POSITION if position is None else _SHAPE_STEP
    axes = []
    for k in shapes:
        n_steps = math.ceil((fit.high[k] - fit.low[k]) / step)
        n_steps = min(n_steps, _MAX_SHAPE_STEPS // len(shapes) ** 2)
        axes.append(np.linspace(fit.low[k], fit.high[k], n_steps + 1))
    combinations = np.array(list(itertools.product(*axes)))
    members = np.tile(fit.fitted, (len(combinations), 1))
    members[:, shapes] = combinations
    return members


def _at_every_position(fit: Truncated, shapes: np.ndarray, position: int) -> np.ndarray:
    """Copies of each row of `shapes`, moved along the data by the parameter `position`."""
    to_axis = np.log if fit.family.log_axis else np.asarray
    with np.errstate(all="ignore"):
        quantiles = to_axis(fit.family.call("ppf", _WIDTH_LEVELS, as_columns(fit.natural(shapes))))
    valid = np.isfinite(quantiles).all(axis=1)
    shapes = shapes[valid]
    lower, median, upper = quantiles[valid].T

    covered = to_axis(_values_to_cover(fit))
    first = covered.min()
    # Members that lie wholly beyond the censored data are all alike, so each shape stops there.
    last = np.minimum(covered.max(), to_axis(fit.censoring.horizon) + upper - lower)

    n_steps = (last - first) / (_POSITION_STEP * (upper - lower))
    thinning = min(_MAX_MEMBERS / n_steps.sum(), 1)
    counts = np.ceil(n_steps * thinning).astype(int) + 2  # at least one at each end
    targets = np.concatenate([np.linspace(first, end, count) for end, count in zip(last, counts)])

    members = np.repeat(shapes, counts, axis=0)
    members[:, position] += (targets - np.repeat(median, counts)) / fit.unit[position]
    return members


def _values_to_cover(fit: Truncated) -> np.ndarray:
    """The data, and the extremes that a replicate is likely to stay within."""
    n = len(fit.times)
    extremes = fit.quantile(np.array([_OUTLYING_COUNT, n - _OUTLYING_COUNT]) / n)
    values = np.append(extremes, fit.times)
    return values[values > 0] if fit.family.log_axis else values
