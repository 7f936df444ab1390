"""Fit mixtures of one null component with each of many signals.

For the signal g_j, and values y_i with the weights w_i, this maximises

    sum_i w_i log((1 - eta) f(y_i; t) + eta g_j(y_i))

over the share eta and the null's parameters t (Algeri and van Dyk, equation (3)). Twice its rise
above the maximum at eta = 0 is the LRT.

The null component f only has to tabulate its log-density. Its derivatives come from finite
differences, so one solver serves every family and every user's function.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from tohm.models.mixture.likelihood import LOG_ZERO, STEP, evaluate_mixtures, mean_ratios
from tohm.numerics.differences import central_difference, stencil
from tohm.numerics.newton import Evaluate, Maxima, maximize

#: The most values of the null's log-density to tabulate at once: 4 MB.
_MAX_TABLE_VALUES = 2**19
#: The longest first step in eta, and in a working coordinate. Longer ones would save iterations
#: where the effect is large, and overshoot more often where it is not.
_FIRST_STEP_IN_ETA = 0.3
FIRST_STEP = 0.7
#: The observations that a component keeps when its share must be small but not zero.
_HALF_AN_OBSERVATION = 0.5


class Component(ABC):
    """A family of densities, in working coordinates t in which 1 is a large change."""

    #: The names of the user's parameters.
    names: tuple[str, ...]
    #: The fit to the observed data, and the bounds, in working coordinates.
    fitted: np.ndarray
    low: np.ndarray
    high: np.ndarray
    #: Whether the signal alone may well describe the data, so that a climb to eta = 1 is no fault.
    may_vanish = True

    @abstractmethod
    def table(self, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The normalised log-density: a row for each row of `t`, a column for each value."""

    @abstractmethod
    def natural(self, t: np.ndarray) -> np.ndarray:
        """The user's parameters, along the last axis."""

    def scores(self, y: np.ndarray) -> np.ndarray:
        """The gradient of the log-density at the fit, a row for each parameter.

        It is zero for a value that cannot occur.
        """
        with np.errstate(all="ignore"):
            scores = central_difference(partial(self.table, y), self.fitted, STEP)
        return np.nan_to_num(scores, posinf=0, neginf=0)


class NullFit:
    """A null component fitted to one data set, from which the mixtures with signals are climbed.

    The data are the values `y`, each seen `weights` times. Wherever a method takes `signal`, that
    holds log-densities: a row for each signal, and a column for each value.
    """

    #: The null's fit in working coordinates, and the Hessian of its log-likelihood there.
    t: np.ndarray
    hessian: np.ndarray
    #: Whether that fit failed.
    stalled: bool
    #: The fitted null's log-density at the values. A climb's value is a ratio to it.
    reference: np.ndarray

    def __init__(self, component: Component, y: np.ndarray, weights: np.ndarray) -> None:
        self.component = component
        self.y = y
        self.weights = weights
        self._offsets = STEP * stencil(len(component.fitted))

        # The fit to the observed data is the start, and is final if there is nothing to refit.
        self.t = component.fitted
        self.hessian = np.empty((0, 0))
        self.stalled = False
        self.reference = self._table(self.t[None])[0]
        if len(self.t):
            best = self._fit_null()
            self.t = best.x[0, 1:]
            self.hessian = best.hessian[0, 1:, 1:]
            self.stalled = bool(best.stalled[0])
            self.reference = self._table(self.t[None])[0]
        if not np.isfinite(self.reference[weights > 0]).all():
            self.stalled = True

    @property
    def loglike(self) -> float:
        """The log-likelihood of the fitted null."""
        seen = self.weights > 0
        return float(self.reference[seen] @ self.weights[seen])

    def promising(self, signal: np.ndarray) -> np.ndarray:
        """The rows of `signal` for which the likelihood rises as eta leaves 0."""
        return np.flatnonzero(mean_ratios(signal, self.reference, self.weights) > 1)

    def near_null(self, count: int) -> np.ndarray:
        """Starts just off the null: at eta = 0 a single outlier would dwarf the derivatives."""
        eta = _HALF_AN_OBSERVATION / max(self.weights.sum(), 1)
        return np.tile(np.append(eta, self.t), (count, 1))

    def climb(self, signal: np.ndarray, rows: np.ndarray, start: np.ndarray) -> Maxima:
        """Maximise over 0 <= eta <= 1 and t, from each `start` (eta, t) with its row of `signal`.

        The values are log-likelihood ratios to the fitted null.
        """
        best = self._maximize(partial(self._evaluate, signal, rows), start, max_eta=1.0)
        if self.component.may_vanish:
            return best

        # At eta = 1 the likelihood does not depend on t, so a step that overshoots to there cannot
        # find its way back. Such climbs are repeated with a bound that stops just short.
        nearly_all = 1 - _HALF_AN_OBSERVATION / self.weights.sum()
        overshot = np.flatnonzero(best.x[:, 0] > nearly_all)
        if len(overshot):
            evaluate = partial(self._evaluate, signal, rows[overshot])
            again = self._maximize(evaluate, start[overshot], max_eta=nearly_all)
            better = again.value > best.value[overshot]
            best.overwrite(overshot[better], again, better)
        return best

    def climb_dips(
        self, signal: np.ndarray, rows: np.ndarray, start: np.ndarray, floors: np.ndarray
    ) -> Maxima:
        """As `climb`, but eta is negative, and no lower than the one of `floors` for each start."""
        # In units of its own floor, every problem's eta runs from 0 to 1.
        units = _units(floors, start.shape)

        def evaluate(
            problems: np.ndarray, scaled: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            unit = units[problems]
            value, gradient, hessian = self._evaluate(signal, rows, problems, scaled * unit)
            return value, gradient * unit, hessian * unit[:, :, None] * unit[:, None]

        best = self._maximize(evaluate, start / units, max_eta=1.0)
        return unscale_eta(best, floors)

    def _fit_null(self) -> Maxima:
        """Fit the null as a mixture whose eta is held at 0."""
        no_signal = np.full((1, len(self.y)), LOG_ZERO)
        evaluate = partial(self._evaluate, no_signal, np.zeros(1, np.int64))
        return self._maximize(evaluate, np.append(0.0, self.t)[None], max_eta=0.0)

    def _maximize(self, evaluate: Evaluate, start: np.ndarray, max_eta: float) -> Maxima:
        return maximize(
            evaluate,
            start,
            low=np.append(0.0, self.component.low),
            high=np.append(max_eta, self.component.high),
            unit=np.append(_FIRST_STEP_IN_ETA, np.full(len(self.t), FIRST_STEP)),
        )

    def _evaluate(
        self, signal: np.ndarray, rows: np.ndarray, problems: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value, gradient and Hessian of some of the `problems`, at their points (eta, t)."""
        count, size = x.shape
        value = np.empty(count)
        gradient = np.empty((count, size))
        hessian = np.empty((count, size, size))
        at_once = max(_MAX_TABLE_VALUES // (len(self._offsets) * len(self.y)), 1)
        for first in range(0, count, at_once):
            part = slice(first, first + at_once)
            evaluate_mixtures(
                self._stencil_tables(x[part, 1:]),
                signal,
                rows[problems[part]],
                x[part, 0].copy(),
                self.reference,
                self.weights,
                value[part],
                gradient[part],
                hessian[part],
            )
        return value, gradient, hessian

    def _stencil_tables(self, t: np.ndarray) -> np.ndarray:
        """The log-density around each row of `t`, by row, point of the stencil and value."""
        # All climbs begin at the null's fit, and then one table serves them all.
        if (t == t[0]).all():
            t = t[:1]
        around = t[:, None] + self._offsets
        table = self._table(around.reshape(len(t) * len(self._offsets), t.shape[1]))
        return table.reshape(len(t), -1, len(self.y))

    def _table(self, t: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.ascontiguousarray(self.component.table(self.y, t))


def _units(eta_unit: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The unit of each coordinate of rows (eta, t), of which only eta is scaled."""
    units = np.ones(shape)
    units[:, 0] = eta_unit
    return units


def unscale_eta(best: Maxima, eta_unit: np.ndarray) -> Maxima:
    """Turn maxima in (eta / eta_unit, t) into maxima in (eta, t)."""
    units = _units(eta_unit, best.x.shape)
    hessian = best.hessian / units[:, :, None] / units[:, None]
    return replace(best, x=best.x * units, hessian=hessian)
