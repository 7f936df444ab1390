"""Sums and tail probabilities that stay finite where their values underflow."""

from typing import Any, TypeAlias

import numpy as np
from scipy import special

#: A number as the log of its absolute value and its sign.
Signed: TypeAlias = tuple[np.ndarray, np.ndarray]

_TINY = 1e-250


def signed_log(values: np.ndarray) -> Signed:
    """Split values into the log of their size and their sign."""
    with np.errstate(divide="ignore"):
        return np.log(np.abs(values)), np.sign(values)


def signed_sum(logs: np.ndarray, weights: Any) -> Signed:
    """``sum(weights * exp(logs))`` over the first axis."""
    logs = np.where(weights == 0, -np.inf, logs)
    top = logs.max(axis=0)
    top = np.where(np.isfinite(top), top, 0.0)
    log, sign = signed_log((weights * np.exp(logs - top)).sum(axis=0))
    return log + top, sign


def log_gamma_tail(a: float, x: np.ndarray) -> np.ndarray:
    """Log of the regularised upper incomplete gamma function."""
    tail = special.gammaincc(a, x)
    result = signed_log(tail)[0]
    far = (tail < _TINY) & np.isfinite(x)
    if far.any():
        # Gamma(a, x) = x^(a-1) e^-x * integral of (1 + t/x)^(a-1) e^-t dt
        z, (nodes, weights) = x[far], special.roots_laguerre(32)
        rate = 1 - (a - 1) / z
        t = nodes[:, None] / rate
        integral = weights @ np.exp((a - 1) * (np.log1p(t / z) - t / z)) / rate
        result[far] = (a - 1) * np.log(z) - z - special.gammaln(a) + np.log(integral)
    return result


def log_beta_tail(a: float, b: float, odds: np.ndarray) -> np.ndarray:
    """Log of the probability that a Beta(a, b) variable B has ``B / (1 - B) >= odds``."""
    y = 1 / (1 + odds)
    small = odds < 1e-3  # where 1 - y has lost digits
    tail = special.betainc(b, a, y)
    tail[small] = special.betaincc(a, b, odds[small] * y[small])
    result = signed_log(tail)[0]
    far = (tail < _TINY) & np.isfinite(odds)
    if far.any():
        # I_y(b, a) = y^b / (b B(a, b)) * integral of (1 - y e^(-s/b))^(a-1) e^-s ds
        log_y, (nodes, weights) = -np.log1p(odds[far]), special.roots_laguerre(32)
        logs = (a - 1) * np.log(-np.expm1(log_y - nodes[:, None] / b))
        integral = signed_sum(logs, weights[:, None])[0]
        result[far] = b * log_y - np.log(b) - special.betaln(a, b) + integral
    return result
