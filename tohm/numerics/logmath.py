"""Sums and tail probabilities that stay finite where their values underflow.

A sum is taken relative to its largest term, m = max_i l_i (the "log-sum-exp" identity):

    log |sum_i w_i exp(l_i)| = m + log |sum_i w_i exp(l_i - m)|.

A tail probability comes from SciPy for as long as a double can hold it. Beyond that, it is written
as a factor whose log is known, times the integral of a slowly varying function against exp(-t).
Gauss-Laguerre quadrature gives that integral.
"""

import functools
from typing import TypeAlias

import numpy as np
from scipy import special

#: Numbers as two arrays: the logs of their absolute values, and their signs.
Signed: TypeAlias = tuple[np.ndarray, np.ndarray]

#: A tail below this is computed in logs. It is well clear of 1e-308, where doubles underflow.
_FAR_TAIL = 1e-250
#: Ample for the far tails, whose integrands are nearly constant.
_LAGUERRE_NODES = 32
#: Below these odds, 1 / (1 + odds) is so close to 1 that it has lost three digits of the odds.
_SMALL_ODDS = 1e-3


@functools.cache
def _laguerre_rule() -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the weights, which take far longer to find than to use."""
    return special.roots_laguerre(_LAGUERRE_NODES)


def signed_log(values: np.ndarray) -> Signed:
    """Split values into the log of their size and their sign."""
    with np.errstate(divide="ignore"):
        return np.log(np.abs(values)), np.sign(values)


def signed_sum(logs: np.ndarray, weights: np.ndarray | float) -> Signed:
    """``sum(weights * exp(logs))`` over the first axis."""
    # A term without weight must not set the scale, however large its log is.
    logs = np.where(weights == 0, -np.inf, logs)
    largest = logs.max(axis=0)
    largest = np.where(np.isfinite(largest), largest, 0.0)
    log, sign = signed_log((weights * np.exp(logs - largest)).sum(axis=0))
    return log + largest, sign


def log_gamma_tail(a: float, x: np.ndarray) -> np.ndarray:
    """The log of the probability that a Gamma(a) variable reaches `x`."""
    tail = special.gammaincc(a, x)
    log_tail, _ = signed_log(tail)
    far = (tail < _FAR_TAIL) & np.isfinite(x)
    if far.any():
        log_tail[far] = _log_far_gamma_tail(a, x[far])
    return log_tail


def _log_far_gamma_tail(a: float, x: np.ndarray) -> np.ndarray:
    """`log_gamma_tail` for x far above a. With x + t as the variable, the tail is

    x^(a-1) exp(-x) / Gamma(a)  *  integral over t > 0 of (1 + t/x)^(a-1) exp(-t).
    """
    nodes, weights = _laguerre_rule()
    # The integrand starts out as exp(-rate t). The quadrature's own weight takes that part.
    rate = 1 - (a - 1) / x
    t = nodes[:, None] / rate
    remainder = np.exp((a - 1) * (np.log1p(t / x) - t / x))
    integral = weights @ remainder / rate
    return (a - 1) * np.log(x) - x - special.gammaln(a) + np.log(integral)


def log_beta_tail(a: float, b: float, odds: np.ndarray) -> np.ndarray:
    """The log of the probability that a Beta(a, b) variable B has ``B / (1 - B) >= odds``."""
    # That is the probability that 1 - B, which is Beta(b, a), is at most y.
    y = 1 / (1 + odds)
    tail = special.betainc(b, a, y)
    small = odds < _SMALL_ODDS
    tail[small] = special.betaincc(a, b, odds[small] * y[small])

    log_tail, _ = signed_log(tail)
    far = (tail < _FAR_TAIL) & np.isfinite(odds)
    if far.any():
        log_tail[far] = _log_far_beta_tail(a, b, odds[far])
    return log_tail


def _log_far_beta_tail(a: float, b: float, odds: np.ndarray) -> np.ndarray:
    """`log_beta_tail` for large odds. With y = 1 / (1 + odds) and 1 - B = y exp(-t/b), the tail is

    y^b / (b Beta(a, b))  *  integral over t > 0 of (1 - y exp(-t/b))^(a-1) exp(-t).
    """
    nodes, weights = _laguerre_rule()
    log_y = -np.log1p(odds)
    log_integrand = (a - 1) * np.log(-np.expm1(log_y - nodes[:, None] / b))
    log_integral, _ = signed_sum(log_integrand, weights[:, None])
    return b * log_y - np.log(b) - special.betaln(a, b) + log_integral
