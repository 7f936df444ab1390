"""Check single numbers, pairs of them and choices among words."""

import numbers
from decimal import Decimal
from typing import Any

import numpy as np

from tohm.inputs.columns import array
from tohm.inputs.containers import unwrap
from tohm.inputs.units import Unit, convert


def number(value: Any, name: str, unit: Unit = None) -> float:
    """One number in `unit`. Anything else, such as text or a list, gives NaN."""
    if isinstance(value, numbers.Real):
        return float(value)
    held, own = unwrap(value, name)
    if np.ndim(held) or not (isinstance(value, Decimal) or np.asarray(held).dtype.kind in "fiu"):
        return np.nan
    return float(convert(float(held), own, unit, name))


def positive_number(value: Any, name: str, unit: Unit = None) -> float:
    """Check a scalar setting that must be finite and above zero."""
    if not 0 < (found := number(value, name, unit)) < np.inf:
        raise ValueError(f"{name} must be a positive finite number, not {value!r}")
    return found


def whole_number(value: Any, name: str, minimum: int) -> int:
    """Check a count."""
    found = number(value, name)
    if not found.is_integer() or isinstance(value, bool) or found < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value if isinstance(value, numbers.Integral) else found)


def probability(value: Any, name: str) -> float:
    """Check a significance level."""
    if not 0 < (found := number(value, name)) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return found


def interval(ends: Any, name: str, unit: Unit = None) -> tuple[float, float]:
    """Check a (low, high) pair, in which None stands for an open end."""
    try:
        low, high = ends
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair (low, high), not {ends!r}") from None
    low = -np.inf if low is None else float(array(low, name, unit))
    high = np.inf if high is None else float(array(high, name, unit))
    if not low < high:
        raise ValueError(f"{name} must have low < high, not {ends!r}")
    return low, high


def choice(value: Any, name: str, options: tuple[str, ...]) -> str:
    """Check a setting that is one of a few words."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value
