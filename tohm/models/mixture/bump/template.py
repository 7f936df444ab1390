"""The likelihood of counts whose template has errors, by the Barlow-Beeston method.

A bin of the template is a Poisson count m, of unknown mean A. The data's count n in that bin has
the mean b A + S, where b holds the background's scale and shape, and S the bumps. The bin adds

    n log(b A + S) - (b A + S) + m log A - A

to the log-likelihood. Setting its derivative to zero shows that the best A is the larger root of

    (1 + b) b A**2 + ((1 + b) S - b (n + m)) A - m S = 0.

So only the parameters that all bins share are left to Newton's method. They are x = (eta, t, the
log of the background's scale), of which the last is fitted here and hidden from the caller.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from tohm.models.mixture.bump.null import Null
from tohm.models.mixture.likelihood import STEP
from tohm.models.mixture.solver import FIRST_STEP, NullFit, unscale_eta
from tohm.numerics.differences import central_difference, derivatives, stencil
from tohm.numerics.newton import Maxima, maximize

#: The most terms of the likelihood to hold at once: 2 MB for each of the arrays that they need.
_MAX_TERMS = 2**18
#: The bound on the log of the background's scale. At its lower end the background is gone.
_MAX_LOG_SCALE = 30
#: How far the log of that scale may rise beside a bump or dip, and how closely it is then found.
_MAX_LOG_SCALE_RISE = 5
_LOG_SCALE_TOLERANCE = 1e-9
#: A point on a corner is a maximum if no neighbour on the stencil is higher by this much, which
#: is a slope of a tenth.
_CORNER_GAIN = 0.1 * STEP
#: The least size of a mean, factor or curvature that divides. Its square does not underflow.
_SMALL = 1e-100
#: The least probability, so that its log is finite.
_TINY = 1e-300


class BinMeans(NamedTuple):
    """The fitted means of the `data` (b A + S) and of the `template` (A), and the `factor` b."""

    data: np.ndarray
    template: np.ndarray
    factor: np.ndarray

    def row(self, index: int) -> "BinMeans":
        """One of several fits."""
        return BinMeans(self.data[index], self.template[index], self.factor[index])


class TemplateNullFit(NullFit):
    """A null fitted to the counts of the data and of the template, which `data` holds in turn.

    `nominal` are the template's counts that the null's background stands for. All are of the
    bins that are not masked. This replaces the likelihood of `NullFit`, and so its whole fit; it
    has no `reference`.
    """

    component: Null

    def __init__(self, component: Null, data: np.ndarray, nominal: np.ndarray) -> None:
        self.component = component
        self.y = np.flatnonzero(component.bumps.live)
        self.weights, self._template_counts = np.split(data, 2)
        self._nominal = nominal

        # The null's own fit starts from the nominal scale, and is measured from the saturated fit.
        self._log_scale = 0.0
        self._null_value = 0.0
        best = self._maximize_all(
            density=np.zeros((1, len(self.y))),
            start=np.append(0, component.fitted)[None],
            max_eta=0.0,
            eta_unit=np.ones(1),
        )
        self._log_scale = best.x[0, -1]
        self._null_value = best.value[0]

        self.t = best.x[0, 1:-1]
        self.hessian = _without_scale(best).hessian[0, 1:, 1:]
        self.stalled = bool(best.stalled[0])
        #: The means under the fitted null.
        self.means = self._means(0.0, best.x).row(0)

    @property
    def loglike(self) -> float:
        """The Poisson log-likelihood of the data, less half the deviance of the template."""
        n = self.weights
        saturated = (special.xlogy(n, n) - n - special.gammaln(n + 1)).sum()
        return float(self._null_value + saturated)

    def promising(self, signal: np.ndarray) -> np.ndarray:
        # A bin without data pulls its mean down however low that is.
        observed_over_expected = self.weights / np.maximum(self.means.data, _SMALL)
        return np.flatnonzero(np.exp(signal) @ observed_over_expected > 1)

    def climb(self, signal: np.ndarray, rows: np.ndarray, start: np.ndarray) -> Maxima:
        return self._climb_with_sign(np.exp(signal[rows]), start, sign=1)

    def climb_dips(
        self, signal: np.ndarray, rows: np.ndarray, start: np.ndarray, floors: np.ndarray
    ) -> Maxima:
        # The template's bins give way to a dip, which therefore needs no floor.
        return self._climb_with_sign(np.exp(signal[rows]), start, sign=-1)

    def mean_slopes(self, background: np.ndarray) -> np.ndarray:
        """The change of the data's means with the log scale and each of t, a row for each.

        `background` is b A, and A stays as it is.
        """

        def linearised_means(t: np.ndarray) -> np.ndarray:
            parts = self.component.split(self.y, t)
            log_background = np.log(np.maximum(parts.background, _TINY))
            return background * log_background + self.weights.sum() * parts.bumps

        return np.vstack([background, central_difference(linearised_means, self.t, STEP)])

    def means_with_signal(self, log_signal: np.ndarray, eta_and_t: np.ndarray) -> BinMeans:
        """The means at the end of a climb with one row of signal. The scale is found again."""
        from scipy import optimize

        density = np.exp(log_signal)

        def loss(log_scale: float) -> float:
            return -self._value(density, np.append(eta_and_t, log_scale)[None])[0]

        best = optimize.minimize_scalar(
            loss,
            bounds=(self._log_scale - _MAX_LOG_SCALE, self._log_scale + _MAX_LOG_SCALE_RISE),
            options={"xatol": _LOG_SCALE_TOLERANCE},
        )
        return self._means(density, np.append(eta_and_t, best.x)[None]).row(0)

    # The likelihood, for rows x that each have a row of the signal's density.

    def _means(self, density: np.ndarray | float, x: np.ndarray) -> BinMeans:
        """The means with the best A in each bin."""
        n = self.weights
        m = self._template_counts
        eta = x[:, :1]
        with np.errstate(all="ignore"):
            parts = self.component.split(self.y, x[:, 1:-1])
            scale = np.exp(x[:, -1:])
            b = np.maximum(n.sum() * scale * parts.background / self._nominal, _SMALL)
            bumps = n.sum() * (eta * density + (1 - eta) * parts.bumps)

            quadratic = (1 + b) * b
            linear = (1 + b) * bumps - b * (n + m)
            root = np.sqrt(np.maximum(linear**2 + 4 * quadratic * m * bumps, 0))
            # Of the root's two forms, take the one in which nothing cancels.
            template = np.where(
                linear > 0, 2 * m * bumps / (linear + root), (root - linear) / (2 * quadratic)
            )
        return BinMeans(np.maximum(b * template + bumps, 0), template, b)

    def _value(self, density: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The log-likelihood ratio to the fitted null, from half of each count's deviance."""
        means = self._means(density, x)
        m = self._template_counts
        with np.errstate(all="ignore"):
            # This form keeps its digits in a bin that is nearly exact.
            excess = means.template / m - 1
            of_template = np.where(m > 0, m * (excess - np.log1p(excess)), means.template)
        of_data = special.kl_div(self.weights, means.data)
        return -(of_data + of_template).sum(axis=1) - self._null_value

    def _values_around(
        self, density: np.ndarray, eta_unit: np.ndarray, x: np.ndarray, offsets: np.ndarray
    ) -> np.ndarray:
        """`_value` at some offsets from each row of `x`, whose eta is in its own unit."""
        values = np.empty((len(x), len(offsets)))
        at_once = max(_MAX_TERMS // (len(offsets) * len(self.y)), 1)
        for first in range(0, len(x), at_once):
            part = slice(first, first + at_once)
            points = x[part, None] + offsets
            points[:, :, 0] *= eta_unit[part, None]
            densities = np.repeat(density[part], len(offsets), axis=0)
            flat = self._value(densities, points.reshape(-1, x.shape[1]))
            values[part] = flat.reshape(-1, len(offsets))
        return values

    # Its maxima.

    def _climb_with_sign(self, density: np.ndarray, start: np.ndarray, sign: int) -> Maxima:
        """Climb from rows (eta, t), over the values of eta that have one sign."""
        # The unit of eta is the share that would about double the bin that the signal changes most.
        relative_change = density * self.weights.sum() / (self.means.data + 1)
        eta_unit = sign / relative_change.max(axis=1, initial=1)
        scaled_start = np.column_stack([start[:, 0] / eta_unit, start[:, 1:]])
        best = self._maximize_all(density, scaled_start, max_eta=np.inf, eta_unit=eta_unit)
        return unscale_eta(_without_scale(best), eta_unit)

    def _maximize_all(
        self, density: np.ndarray, start: np.ndarray, max_eta: float, eta_unit: np.ndarray
    ) -> Maxima:
        """Maximise over (eta / eta_unit, t, log scale), from rows that lack the last."""
        start = np.column_stack([start, np.full(len(start), self._log_scale)])
        size = start.shape[1]
        offsets = STEP * stencil(size, mirrored=True)

        def evaluate(
            problems: np.ndarray, x: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            values = self._values_around(density[problems], eta_unit[problems], x, offsets)
            with np.errstate(invalid="ignore"):
                gradient, hessian = derivatives(values.T, size, STEP)
            return values[:, 0].copy(), gradient.T.copy(), hessian.T.copy()

        # In a bin that is empty in both, the likelihood has a corner where S changes sign, as it
        # does at eta = 0. So eta stays a step away from there.
        min_eta = min(STEP, max_eta)
        low = np.concatenate([[min_eta], self.component.low, [-_MAX_LOG_SCALE]])
        high = np.concatenate([[max_eta], self.component.high, [_MAX_LOG_SCALE]])
        best = maximize(evaluate, start, low, high, unit=np.full(size, FIRST_STEP))

        # A maximum on another such corner looks stalled, but no small step gains from it.
        stalled = np.flatnonzero(best.stalled)
        if len(stalled):
            x = best.x[stalled]
            values = self._values_around(density[stalled], eta_unit[stalled], x, offsets)
            neighbours = x[:, None] + offsets
            allowed = ((neighbours >= low) & (neighbours <= high)).all(axis=2)
            gain = np.where(allowed, values, -np.inf).max(axis=1) - best.value[stalled]
            best.stalled[stalled] = ~(gain < _CORNER_GAIN)
        return best


def _without_scale(best: Maxima) -> Maxima:
    """Profile the last coordinate out: the Hessian of the rest is its Schur complement."""
    hessian = best.hessian
    curvature = np.minimum(hessian[:, -1:, -1:], -_SMALL)
    profiled = hessian[:, :-1, :-1] - hessian[:, :-1, -1:] * hessian[:, -1:, :-1] / curvature
    return Maxima(best.x[:, :-1].copy(), best.value, profiled, best.stalled)
