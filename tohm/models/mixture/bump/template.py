"""The likelihood of counts whose template has errors (Barlow and Beeston, 1993).

Bin i of the template is a Poisson count m_i, of unknown mean A_i. The data have the mean
``b_i A_i + S_i``, where b_i holds the background's scale and shape, and S_i the bumps. The best A_i
is the larger root of

    (1 + b) b A**2 + ((1 + b) S - b (n + m)) A - m S = 0,

so only the parameters that all bins share are left to Newton's method.
"""

import numpy as np
from scipy import special

from tohm.models.mixture.bump.null import Null
from tohm.models.mixture.solver import STEP, Profile, in_units
from tohm.numerics.differences import derivatives, stencil
from tohm.numerics.newton import Maxima, maximize

_SIZE = 2**18  # values of the likelihood's terms held at once


class TemplateProfile(Profile):
    """A null fitted to the counts of the data and the template, which `data` holds in turn.

    `nominal` are the template's counts that the null's background stands for. A last coordinate,
    the log of the background's scale, is fitted here and hidden from the caller.
    """

    component: Null

    def __init__(self, component: Null, data: np.ndarray, nominal: np.ndarray) -> None:
        self.component, self.nominal, self.y = component, nominal, np.arange(len(nominal))
        self.weights, self.template = np.split(data, 2)
        self.t, self.scale, self.level = component.fitted, 0.0, 0.0
        nothing = np.full((1, len(self.y)), -np.inf)
        best = self._maximise(nothing, np.append(0, self.t)[None], 0.0, np.ones(1))
        self.t, self.scale, self.level = best.x[0, 1:-1], best.x[0, -1], best.value[0]
        self.null, self.stalled = _hidden(best), bool(best.stalled[0])
        #: The fitted means of the data and of the template, and the data's per template count.
        self.fitted = tuple(part[0] for part in self._means(0.0, best.x))
        self.mean, self.content, self.factor = self.fitted

    @property
    def loglike(self) -> float:
        """The Poisson log-likelihood of the data, less half the deviance of the template."""
        n = self.weights
        return float(self.level + (special.xlogy(n, n) - n - special.gammaln(n + 1)).sum())

    def _means(self, density: np.ndarray | float, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """For rows x = (eta, t, scale), each with its row of the signal's `density`."""
        n, m, eta = self.weights, self.template, x[:, :1]
        with np.errstate(all="ignore"):
            base, held = self.component.split(self.y, x[:, 1:-1])
            b = np.maximum(n.sum() * np.exp(x[:, -1:]) * base / self.nominal, 1e-100)
            extra = n.sum() * (eta * density + (1 - eta) * held)
            square, linear = (1 + b) * b, (1 + b) * extra - b * (n + m)
            root = np.sqrt(np.maximum(linear**2 + 4 * square * m * extra, 0))
            content = np.where(
                linear > 0, 2 * m * extra / (linear + root), (root - linear) / (2 * square)
            )
        return np.maximum(b * content + extra, 0), content, b

    def _value(self, density: np.ndarray, x: np.ndarray) -> np.ndarray:
        (mean, content, _), m = self._means(density, x), self.template
        with np.errstate(all="ignore"):
            excess = content / m - 1  # this form keeps its digits in a bin that is nearly exact
            penalty = np.where(m > 0, m * (excess - np.log1p(excess)), content)
        return -(special.kl_div(self.weights, mean) + penalty).sum(axis=1) - self.level

    def _maximise(
        self, logs: np.ndarray, start: np.ndarray, most: float, unit: np.ndarray
    ) -> Maxima:
        """Climb from rows (eta / unit, t), each with its row of the signal's log-density."""
        density, size = np.exp(logs), start.shape[1] + 1
        around = STEP * stencil(size, mirrored=True)
        chunk = max(_SIZE // (len(around) * len(self.y)), 1)

        def stencils(problems: np.ndarray, x: np.ndarray) -> np.ndarray:
            values = np.empty((len(x), len(around)))
            for at in range(0, len(x), chunk):
                rows = np.repeat(problems[at : at + chunk], len(around))
                points = (x[at : at + chunk, None] + around).reshape(-1, size)
                points[:, 0] *= unit[rows]
                values[at : at + chunk] = self._value(density[rows], points).reshape(
                    -1, len(around)
                )
            return values

        def evaluate(problems: np.ndarray, x: np.ndarray) -> tuple:
            values = stencils(problems, x)
            with np.errstate(invalid="ignore"):
                gradient, hessian = derivatives(values.T, size, STEP)
            return values[:, 0].copy(), gradient.T.copy(), hessian.T.copy()

        # A bin that is empty in both has a corner where the bumps change sign, as at eta = 0.
        low, high = (
            np.concatenate([[first], bounds, [last]])
            for first, bounds, last in (
                (min(STEP, most), self.component.low, -30),
                (most, self.component.high, 30),
            )
        )
        start = np.column_stack([start, np.full(len(start), self.scale)])
        best = maximize(evaluate, start, low, high, np.full(size, 0.7))
        if len(stuck := np.flatnonzero(best.stalled)):  # on such a corner, no small step gains
            values, points = stencils(stuck, best.x[stuck]), best.x[stuck, None] + around
            values[~((points >= low) & (points <= high)).all(axis=2)] = -np.inf
            best.stalled[stuck] = ~(values.max(axis=1) - best.value[stuck] < 0.1 * STEP)
        return best

    def promising(self, signal: np.ndarray) -> np.ndarray:
        # A bin without data pulls its mean down however low that is.
        return np.flatnonzero(np.exp(signal) @ (self.weights / np.maximum(self.mean, 1e-100)) > 1)

    def climb(
        self,
        signal: np.ndarray,
        rows: np.ndarray,
        start: np.ndarray,
        most: float = 1.0,
        floors: np.ndarray | None = None,
    ) -> Maxima:
        # The template's bins give way to a dip, which therefore needs no floor but only a sign.
        peak = np.exp(signal[rows]) * self.weights.sum() / (self.mean + 1)
        unit = (1 if floors is None else -1) / peak.max(axis=1, initial=1)
        start = np.column_stack([start[:, 0] / unit, start[:, 1:]])
        return in_units(_hidden(self._maximise(signal[rows], start, np.inf, unit)), unit)

    def slopes(self, background: np.ndarray) -> np.ndarray:
        """The change of the data's means with the scale and each of t, given their `background`."""
        steps = STEP * np.eye(len(self.t))
        (up, more), (down, less) = (
            self.component.split(self.y, self.t + k * steps) for k in (1, -1)
        )
        shape = background * np.log(np.maximum(up, 1e-300) / np.maximum(down, 1e-300))
        return np.vstack([background, (shape + self.weights.sum() * (more - less)) / (2 * STEP)])

    def means(self, logs: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """As `mean`, `content` and `factor`, for a signal's log-density and x = (eta, t)."""
        from scipy import optimize

        def at(scale: float) -> tuple[np.ndarray, np.ndarray]:
            return np.exp(logs), np.append(x, scale)[None]

        bounds = self.scale - 30, self.scale + 5
        best = optimize.minimize_scalar(
            lambda scale: -self._value(*at(scale))[0], bounds=bounds, options={"xatol": 1e-9}
        )
        return tuple(part[0] for part in self._means(*at(best.x)))


def _hidden(best: Maxima) -> Maxima:
    """Profile the last coordinate out."""
    hessian, last = best.hessian, np.minimum(best.hessian[:, -1:, -1:], -1e-100)
    reduced = hessian[:, :-1, :-1] - hessian[:, :-1, -1:] * hessian[:, -1:, :-1] / last
    return Maxima(best.x[:, :-1].copy(), best.value, reduced, best.stalled)
