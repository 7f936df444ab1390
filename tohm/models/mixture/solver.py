"""Maximise ``sum_i w_i log((1 - eta) f(y_i; t) + eta g_j(y_i))`` over eta and t, for many j.

The null component f only has to tabulate its log-density. Its derivatives come from finite
differences, so one solver serves every family and every user's function.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from tohm.numerics.differences import stencil
from tohm.numerics.jit import kernel, scalar
from tohm.numerics.newton import Maxima, maximize
from tohm.numerics.vecmath import exp, log

STEP = 1e-4
_NOTHING = -1e30  # stands for the log of a zero or undefined density
_TABLE_SIZE = 2**19


class Component(ABC):
    """A family of densities, in working coordinates t in which 1 is a large change."""

    names: tuple[str, ...]
    #: The fit to the observed data, and the bounds.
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
        """The gradient of the log-density at the fit, a row for each parameter."""
        steps = STEP * np.eye(len(self.fitted))
        with np.errstate(all="ignore"):
            slope = self.table(y, self.fitted + steps) - self.table(y, self.fitted - steps)
        return np.nan_to_num(slope / (2 * STEP), posinf=0, neginf=0)


@scalar
def _floor(value: float) -> float:
    return value if _NOTHING < value < np.inf else _NOTHING


@kernel
def _accumulate(
    tables: np.ndarray,
    signal: np.ndarray,
    rows: np.ndarray,
    eta: np.ndarray,
    reference: np.ndarray,
    w: np.ndarray,
    out: tuple,
) -> None:
    """The value, gradient and Hessian of each problem. One table may serve them all."""
    value, gradient, hessian = out
    size, n = gradient.shape[1] - 1, len(w)
    share, cross, spread, slope = np.empty(n), np.empty(n), np.empty(n), np.empty((size, n))
    for b in range(len(rows)):
        table, log_g, e = tables[min(b, len(tables) - 1)], signal[rows[b]], eta[b]
        centre, total, first, second = table[0], 0.0, 0.0, 0.0
        for i in range(n):
            lf, lg = _floor(centre[i]), _floor(log_g[i])
            small = exp(max(-abs(lf - lg), -300.0))  # densities relative to the larger one
            f, g = (1.0, small) if lf >= lg else (small, 1.0)
            mixed = (1 - e) * f + e * g
            total += w[i] * (_difference(max(lf, lg), reference[i]) + log(mixed))
            inverse = 1 / mixed
            pull, posterior = (g - f) * inverse, (1 - e) * f * inverse
            first += w[i] * pull
            second += w[i] * pull * pull
            share[i], cross[i] = w[i] * posterior, w[i] * (f * inverse) * (g * inverse)
            spread[i] = share[i] * (1 - posterior)
        value[b], gradient[b, 0], hessian[b, 0, 0] = total, first, -second
        corner = 1 + 2 * size
        for k in range(size):
            up, down, s = table[1 + k], table[1 + size + k], slope[k]
            along = mixed_term = curve = 0.0
            for i in range(n):
                rise, fall = _difference(up[i], centre[i]), _difference(down[i], centre[i])
                s[i] = (rise - fall) / (2 * STEP)
                along += share[i] * s[i]
                mixed_term += cross[i] * s[i]
                curve += share[i] * (rise + fall) / STEP**2 + spread[i] * s[i] * s[i]
            gradient[b, k + 1], hessian[b, k + 1, k + 1] = along, curve
            hessian[b, 0, k + 1] = hessian[b, k + 1, 0] = -mixed_term
            for m in range(k):
                both, other, r, curve = table[corner], table[1 + m], slope[m], 0.0
                for i in range(n):
                    twist = _difference(both[i], up[i]) - _difference(other[i], centre[i])
                    curve += share[i] * twist / STEP**2 + spread[i] * s[i] * r[i]
                hessian[b, k + 1, m + 1] = hessian[b, m + 1, k + 1] = curve
                corner += 1


@scalar
def _difference(a: float, b: float) -> float:
    return _floor(a) - _floor(b)


class Profile:
    """A null component fitted to one data set, from which mixtures are climbed."""

    #: The climb that fitted a null with parameters, in the coordinates (eta, t).
    null: Maxima

    def __init__(self, component: Component, y: np.ndarray, weights: np.ndarray) -> None:
        self.component, self.y, self.weights = component, y, weights
        self.offsets = STEP * stencil(len(component.fitted))
        self.t = component.fitted
        self.reference = self._table(self.t[None])[0]
        if len(self.t):
            nothing, start = np.full((1, len(y)), _NOTHING), np.append(0.0, self.t)[None]
            best = self.null = self.climb(nothing, np.zeros(1, np.int64), start, most=0.0)
            self.stalled, self.t = bool(best.stalled[0]), best.x[0, 1:]
            self.reference = self._table(self.t[None])[0]
        else:
            self.stalled = False
        self.stalled |= not np.isfinite(self.reference[weights > 0]).all()

    @property
    def loglike(self) -> float:
        """The log-likelihood of the fitted null."""
        return float(self.reference[self.weights > 0] @ self.weights[self.weights > 0])

    def _table(self, t: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.ascontiguousarray(self.component.table(self.y, t))

    def promising(self, signal: np.ndarray) -> np.ndarray:
        """The rows of `signal` for which the likelihood rises as eta leaves 0."""
        return np.flatnonzero(_mean_ratio(signal, self.reference, self.weights) > 1)

    def near_null(self, count: int) -> np.ndarray:
        """Starts just off the null: at eta = 0 a single outlier would dwarf the derivatives."""
        return np.tile(np.append(0.5 / max(self.weights.sum(), 1), self.t), (count, 1))

    def climb(
        self,
        signal: np.ndarray,
        rows: np.ndarray,
        start: np.ndarray,
        most: float = 1.0,
        floors: np.ndarray | None = None,
    ) -> Maxima:
        """Maximise from each start (eta, t), with the log-density of its row of `signal`.

        Values are log-likelihood ratios to the reference, and eta is at most `most`. With `floors`,
        one for each start, eta is negative instead and goes no lower than those.
        """
        size, n = start.shape[1], len(self.y)
        unit = np.ones(start.shape)
        unit[:, 0] = 1 if floors is None else floors
        chunk = max(_TABLE_SIZE // (len(self.offsets) * n), 1)

        def evaluate(problems: np.ndarray, x: np.ndarray) -> tuple:
            out = np.empty(len(x)), np.empty(x.shape), np.empty((len(x), size, size))
            for at in range(0, len(x), chunk):
                part = slice(at, at + chunk)
                t = x[part, 1:]
                t = t[:1] if (t == t[0]).all() else t
                around = (t[:, None] + self.offsets).reshape(len(t) * len(self.offsets), size - 1)
                tables = self._table(around).reshape(len(t), -1, n)
                eta = x[part, 0] * unit[problems[part], 0]
                arguments = rows[problems[part]], eta, self.reference, self.weights
                _accumulate(tables, signal, *arguments, tuple(array[part] for array in out))
            if floors is None:
                return out
            own = unit[problems]
            return out[0], out[1] * own, out[2] * own[:, :, None] * own[:, None]

        low, high = np.append(0.0, self.component.low), np.append(most, self.component.high)
        best = maximize(evaluate, start / unit, low, high, np.append(0.3, np.full(size - 1, 0.7)))
        if floors is not None:
            return in_units(best, floors)
        # A step that overshoots to eta = 1 loses t, which then cannot lead back.
        short = 1 - 0.5 / self.weights.sum()
        if not self.component.may_vanish and len(lost := np.flatnonzero(best.x[:, 0] > short)):
            again = self.climb(signal, rows[lost], start[lost], short)
            better = again.value > best.value[lost]
            for name, part in vars(again).items():
                getattr(best, name)[lost[better]] = part[better]
        return best


def in_units(best: Maxima, unit: np.ndarray) -> Maxima:
    """Turn maxima in (eta / unit, t) into maxima in (eta, t)."""
    scale = np.ones(best.x.shape)
    scale[:, 0] = unit
    return replace(
        best, x=best.x * scale, hessian=best.hessian / scale[:, :, None] / scale[:, None]
    )


@kernel
def _mean_ratio(signal: np.ndarray, reference: np.ndarray, w: np.ndarray) -> np.ndarray:
    out = np.empty(len(signal))
    for j in range(len(signal)):
        total = count = 0.0
        for i in range(len(w)):
            total += w[i] * exp(min(max(_difference(signal[j, i], reference[i]), -300.0), 300.0))
            count += w[i]
        out[j] = total / count
    return out
