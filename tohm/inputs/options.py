"""Check the settings that are not data."""

import numbers
from typing import Any

import numpy as np


def positive_number(value: Any, name: str) -> float:
    """Check a scalar setting that must be finite and above zero."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive finite number, not {value!r}")
    return float(value)


def whole_number(value: Any, name: str, minimum: int) -> int:
    """Check a count."""
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if not whole or isinstance(value, bool) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def probability(value: Any, name: str) -> float:
    """Check a significance level."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return float(value)


def interval(ends: Any, name: str) -> tuple[float, float]:
    """Check a (low, high) pair, in which None stands for an open end."""
    try:
        low, high = ends
        low = -np.inf if low is None else float(low)
        high = np.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair (low, high), not {ends!r}") from None
    if not low < high:
        raise ValueError(f"{name} must have low < high, not {ends!r}")
    return low, high


def choice(value: Any, name: str, options: tuple[str, ...]) -> str:
    """Check a setting that is one of a few words."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value
