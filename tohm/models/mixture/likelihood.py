"""The compiled loops of the mixture's log-likelihood, with its gradient and Hessian.

The values y_i have the weights w_i. With a null component f(y; t) and a signal g(y), the mixture of
Algeri and van Dyk, equation (3), has

    l(eta, t) = sum_i w_i log h_i,    h = (1 - eta) f + eta g.

Let r = (1 - eta) f / h be the chance that a value came from the null component, and s_k and s_km
the first and second derivatives of log f in t. Then, with each sum weighted by w,

    dl / deta          =  sum (g - f) / h
    d2l / deta2        = -sum ((g - f) / h)**2
    dl / dt_k          =  sum r s_k
    d2l / deta dt_k    = -sum s_k f g / h**2
    d2l / dt_k dt_m    =  sum r s_km + r (1 - r) s_k s_m.

The s come from a *table* of log f, which has a column for each value, and a row for each point of
`differences.stencil`, `STEP` apart around t. The formulas are those of `numerics.differences`.
"""

import numpy as np

from tohm.numerics.jit import kernel, scalar
from tohm.numerics.vecmath import exp, log

#: The step of finite differences in working coordinates. It is the fourth root of the machine's
#: precision, which balances rounding against truncation in a second derivative.
STEP = 1e-4
#: Stands for the log of a zero or undefined density. It is finite, so that differences are too.
LOG_ZERO = -1e30
#: The log of a ratio of densities is kept within this, so that its square does not overflow.
_MAX_LOG_RATIO = 300.0


@scalar
def _finite(log_density: float) -> float:
    return log_density if LOG_ZERO < log_density < np.inf else LOG_ZERO


@scalar
def _difference(first: float, second: float) -> float:
    """The difference of two log-densities, which the compiler may not reorder into a larger sum."""
    return _finite(first) - _finite(second)


# Keep this one function. If its sums are kernels of their own, they round differently when freshly
# compiled and when read from the cache, and a seed no longer decides a result.
@kernel
def evaluate_mixtures(
    tables: np.ndarray,
    signal: np.ndarray,
    rows: np.ndarray,
    eta: np.ndarray,
    reference: np.ndarray,
    weights: np.ndarray,
    value: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
) -> None:
    """Write the `value`, `gradient` and `hessian` in (eta, t) of each of several mixtures.

    Mixture j has the share ``eta[j]`` of the log-density ``signal[rows[j]]``. It has the table
    ``tables[j]``, unless one table serves them all. Values are log-likelihood ratios to the
    log-density `reference`.
    """
    size = gradient.shape[1] - 1
    n_values = len(weights)
    posterior_weight = np.empty(n_values)  # w r
    cross_weight = np.empty(n_values)  # w f g / h**2
    variance_weight = np.empty(n_values)  # w r (1 - r)
    scores = np.empty((size, n_values))  # s_k
    for j in range(len(rows)):
        table = tables[min(j, len(tables) - 1)]
        centre = table[0]
        log_signal = signal[rows[j]]
        share = eta[j]

        # The value, its derivatives in eta, and the weights of the sums in t.
        total = 0.0
        slope = 0.0
        information = 0.0
        for i in range(n_values):
            log_f = _finite(centre[i])
            log_g = _finite(log_signal[i])
            # Both densities are divided by the larger one, so that their mixture cannot underflow.
            smaller = exp(max(-abs(log_f - log_g), -_MAX_LOG_RATIO))
            f = 1.0 if log_f >= log_g else smaller
            g = smaller if log_f >= log_g else 1.0
            mixture = (1 - share) * f + share * g
            total += weights[i] * (_difference(max(log_f, log_g), reference[i]) + log(mixture))

            inverse = 1 / mixture
            eta_score = (g - f) * inverse
            posterior = (1 - share) * f * inverse
            slope += weights[i] * eta_score
            information += weights[i] * eta_score * eta_score
            posterior_weight[i] = weights[i] * posterior
            cross_weight[i] = weights[i] * (f * inverse) * (g * inverse)
            variance_weight[i] = posterior_weight[i] * (1 - posterior)
        value[j] = total
        gradient[j, 0] = slope
        hessian[j, 0, 0] = -information

        pair_row = 1 + 2 * size
        for k in range(size):
            # The derivatives in t_k, which is coordinate k + 1, alone and with eta.
            ahead = table[1 + k]
            behind = table[1 + size + k]
            score = scores[k]
            slope = 0.0
            with_eta = 0.0
            curvature = 0.0
            for i in range(n_values):
                forward = _difference(ahead[i], centre[i])
                backward = _difference(behind[i], centre[i])
                score[i] = (forward - backward) / (2 * STEP)
                slope += posterior_weight[i] * score[i]
                with_eta += cross_weight[i] * score[i]
                curvature += (
                    posterior_weight[i] * (forward + backward) / STEP**2
                    + variance_weight[i] * score[i] * score[i]
                )
            gradient[j, k + 1] = slope
            hessian[j, k + 1, k + 1] = curvature
            hessian[j, 0, k + 1] = -with_eta
            hessian[j, k + 1, 0] = -with_eta

            # The derivatives in t_k and each earlier t_m.
            for m in range(k):
                both_ahead = table[pair_row]
                other_ahead = table[1 + m]
                other_score = scores[m]
                curvature = 0.0
                for i in range(n_values):
                    rise_ahead = _difference(both_ahead[i], ahead[i])
                    rise_at_centre = _difference(other_ahead[i], centre[i])
                    curvature += (
                        posterior_weight[i] * (rise_ahead - rise_at_centre) / STEP**2
                        + variance_weight[i] * score[i] * other_score[i]
                    )
                hessian[j, k + 1, m + 1] = curvature
                hessian[j, m + 1, k + 1] = curvature
                pair_row += 1


@kernel
def mean_ratios(signal: np.ndarray, reference: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean of g / f for each row of `signal`, where `reference` is log f."""
    means = np.empty(len(signal))
    for j in range(len(signal)):
        total = 0.0
        count = 0.0
        for i in range(len(weights)):
            log_ratio = _difference(signal[j, i], reference[i])
            total += weights[i] * exp(min(max(log_ratio, -_MAX_LOG_RATIO), _MAX_LOG_RATIO))
            count += weights[i]
        means[j] = total / count
    return means
