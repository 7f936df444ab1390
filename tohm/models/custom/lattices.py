"""Values of a nuisance parameter at which to look for other modes of a user's null.

Nothing is known of what the parameter means, so several lattices are laid over each other: one for
a quantity with a natural zero, such as a period, one for a location, and one between the bounds.
The grid adds its own values, since a nuisance parameter is often of the same kind as theta: a known
period beside the one that is searched for, or a known line beside a new one.

The numbers are judgements. They trade the chance of missing a mode against the time of one survey,
which is made for the observed data alone.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from tohm.models.custom.likelihood import Likelihood
from tohm.models.custom.problem import Theta

#: Multiples of the starting value, from a thirtieth to 30. They are 0.7% apart, which resolves the
#: period of a wave that the data follow for some 150 cycles.
_MULTIPLES = np.geomspace(1 / 30, 30, 1000)
#: Distances from the fit, in half-widths of its mode. They are a fifth apart near it, and 2% of the
#: distance apart far from it, out to 740.
_DISTANCES = 10 * np.sinh(np.linspace(-5, 5, 501))
#: A mode whose half-width is a smaller share of its place is too narrow for those multiples. Such a
#: parameter gets this many more values that are evenly spaced, as the modes of a frequency are, and
#: as many whose reciprocals are, for a period.
_NARROW_MODE = 0.015
_EVEN_STEPS = 3000
#: A range between two bounds is cut into this many equal parts.
_RANGE_PARTS = 300
#: The most ways to put the coordinates of one grid point into several parameters at once.
_MAX_ASSIGNMENTS = 60


def lattice(
    likelihood: Likelihood, k: int, fitted: float, half_width: float, thetas: Sequence[Theta]
) -> np.ndarray:
    """Sorted values of the parameter k, inside its bounds.

    They lie around its start, and around its `fitted` value, whose mode has this `half_width`.
    """
    parts = [likelihood.start[k] * _MULTIPLES, fitted + half_width * _DISTANCES]
    if half_width < _NARROW_MODE * abs(fitted):
        # There are two steps to the half-width, or as few as it takes to reach twice the fit.
        step = max(half_width / abs(fitted) / 2, 2 / _EVEN_STEPS)
        multiples = step * np.arange(1, _EVEN_STEPS + 1)
        parts += [fitted * multiples, fitted / multiples]
    low = likelihood.low[k]
    high = likelihood.high[k]
    if np.isfinite(high - low):
        parts.append(np.linspace(low, high, _RANGE_PARTS + 1))
        if low > 0:
            parts.append(np.geomspace(low, high, _RANGE_PARTS + 1))
    parts.append(_readings({value for theta in thetas for value in theta.values()}))
    return _inside_bounds(likelihood, k, np.concatenate(parts))


def imitations(
    likelihood: Likelihood, x: np.ndarray, movable: Sequence[int], theta: Theta
) -> np.ndarray:
    """Copies of `x`, a row for each, in which some `movable` parameters take the place of theta.

    From such a start, the null may describe the very effect that the alternative has at `theta`.
    """
    coordinates = list(theta.values())
    starts = []
    for k in movable:
        for value in _inside_bounds(likelihood, k, _readings(coordinates)):
            start = x.copy()
            start[k] = value
            starts.append(start)

    # A place on a map is found only if both its coordinates move together.
    for count in range(2, len(coordinates) + 1):
        assignments = itertools.product(
            itertools.combinations(coordinates, count), itertools.permutations(movable, count)
        )
        for values, parameters in itertools.islice(assignments, _MAX_ASSIGNMENTS):
            start = x.copy()
            start[list(parameters)] = values
            starts.append(np.clip(start, likelihood.low, likelihood.high))
    return np.reshape(starts, (-1, len(x)))


def _readings(coordinates: Iterable[float]) -> np.ndarray:
    """Some coordinates as they are, and turned between period, frequency and angular frequency."""
    values = np.array(list(coordinates), dtype=float)
    turn = 2 * np.pi
    with np.errstate(divide="ignore", over="ignore"):
        return np.concatenate([values, 1 / values, turn * values, values / turn, turn / values])


def _inside_bounds(likelihood: Likelihood, k: int, values: np.ndarray) -> np.ndarray:
    inside = (values > likelihood.low[k]) & (values < likelihood.high[k])
    return np.unique(values[inside])
