"""The alternatives from which importance sampling draws, for a user's own log-likelihood.

There is one for each grid point and each sign of the effect. It lies on a line from the fitted
null, along which the nuisance parameters n follow the tested one t so that a refit of the null
would stay put. With H the Hessian of the log-likelihood, that line has

    dn / dt = -H[n, n]^-1 H[n, t].

The root of the LRT grows about in proportion to the distance along it. So a few rounds of
simulation find the distance at which typical data reach the threshold. It need not be exact: the
sampler is unbiased with any alternatives, and only slower with poor ones.
"""

from typing import NamedTuple

import numpy as np

from tohm.models.custom.nullfit import NullFit
from tohm.models.custom.problem import Theta
from tohm.numerics.newton import covariance

#: The least root of the LRT to aim for. A smaller one could not be told from the noise.
_LEAST_TARGET = 0.5
#: Each round corrects the distance by (target / root reached) to one of these powers. The last are
#: damped, so that they average the simulations' noise and do not follow it.
_CORRECTION_POWERS = (1, 1, 1, 0.5, 0.5)
#: The data sets in a round. The root has an error of about 1 in each, and so of 0.5 in their mean.
_DRAWS_PER_ROUND = 4
#: Limits of that ratio, so that one unlucky round cannot throw the distance far off.
_LEAST_CORRECTION = 0.2
_MAX_CORRECTION = 5
#: Keeps its divisor above zero.
_LEAST_ROOT = 1e-3
#: An alternative goes at most this share of the way to a bound, where it may not have the null's
#: support.
_SHARE_TO_BOUND = 0.99


class _Alternative(NamedTuple):
    x: np.ndarray
    theta: Theta


class LikelihoodTilts:
    """Alternatives of a user's model, each sized by simulation to give the statistic `c`."""

    def __init__(self, null: NullFit, c: float) -> None:
        self.null = null
        # All seeds here are fixed, so that a resumed run has the same alternatives.
        null_data = null.draw(np.random.default_rng(0))
        signs = null.hypothesis.effect_signs("importance sampling")
        target = max(float(_root_of_lrt(null, max(c, 0.0))), _LEAST_TARGET)
        self.alternatives = []
        for theta in null.thetas:
            direction = _direction(null, theta, null_data)
            for sign in signs:
                x = _reach_target(null, theta, sign * direction, target)
                self.alternatives.append(_Alternative(x, theta))
        self.size = len(self.alternatives)

    def draw(self, which: int, rng: np.random.Generator) -> object:
        """Simulate a data set from one alternative."""
        alternative = self.alternatives[which]
        return self.null.draw_alternative(alternative.x, alternative.theta, rng)

    def log_ratios(self, data: object) -> np.ndarray:
        """The log-likelihood ratio of every alternative to the fitted null."""
        null = self.null
        with np.errstate(all="ignore"):
            values = np.array([null.likelihood(x, theta, data) for x, theta in self.alternatives])
            return values - null.likelihood(null.params, null.null_theta, data)


def _root_of_lrt(null: NullFit, statistic: float) -> np.ndarray:
    """The size of a value of the field, on the scale of a standard normal."""
    return np.sqrt(null.hypothesis.law.deviance(np.abs(statistic)))


def _direction(null: NullFit, theta: Theta, null_data: object) -> np.ndarray:
    """The change of every parameter along the line, for a unit rise of the tested one."""
    likelihood = null.likelihood
    solver = null.solver
    with np.errstate(all="ignore"):
        local = solver.derivatives(null.params, theta, null_data, likelihood.every, solver.steps)
    tested = likelihood.tested.astype(float)
    # If the nuisance parameters' information is singular, they stay where they are.
    inverse_information = np.nan_to_num(covariance(local.hessian, likelihood.nuisance))
    following = inverse_information @ np.nan_to_num(local.hessian @ tested)
    return tested + likelihood.nuisance * following


def _reach_target(null: NullFit, theta: Theta, direction: np.ndarray, target: float) -> np.ndarray:
    """The parameters along a `direction` whose data have about this root of the LRT at `theta`."""
    likelihood = null.likelihood
    k = likelihood.tested.argmax()
    low = null.params + _SHARE_TO_BOUND * (likelihood.low - null.params)
    high = null.params + _SHARE_TO_BOUND * (likelihood.high - null.params)

    distance = target * null.solver.steps[k] / null.solver.relative_step  # `target` standard errors
    for seed, power in enumerate(_CORRECTION_POWERS):
        x = np.clip(null.params + distance * direction, low, high)
        reached = _mean_root(null, x, theta, np.random.default_rng(seed))
        reached = max(np.nan_to_num(reached, nan=target), _LEAST_ROOT)
        correction = np.clip(target / reached, _LEAST_CORRECTION, _MAX_CORRECTION)
        distance = abs(x[k] - null.params[k]) * correction**power
    return np.clip(null.params + distance * direction, low, high)


def _mean_root(null: NullFit, x: np.ndarray, theta: Theta, rng: np.random.Generator) -> float:
    """The mean root of the LRT at `theta`, over a few data sets from one alternative."""
    roots = []
    for _ in range(_DRAWS_PER_ROUND):
        data = null.draw_alternative(x, theta, rng)
        roots.append(_root_of_lrt(null, null.field(data, [theta]).values[0]))
    return float(np.mean(roots))
