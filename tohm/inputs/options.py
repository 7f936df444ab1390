"""Check options: single numbers, pairs of them, choices among words, dicts, seeds and paths."""

import numbers
import os
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd

from tohm.inputs import units
from tohm.inputs.columns import array, ndim
from tohm.inputs.containers import UserInput, unwrap
from tohm.inputs.units import Unit


def number(value: object, name: str, unit: Unit = None) -> float:
    """One number in `unit`. Anything else, such as text or a list, gives NaN.

    NaN fails every test of a range, so the caller's one message serves both faults.
    """
    if isinstance(value, numbers.Real | Decimal):
        try:
            return float(value)
        except OverflowError:  # an integer of hundreds of digits
            return np.nan
    data, given_unit = unwrap(value, name)
    if np.ndim(data) > 0 or np.asarray(data).dtype.kind not in "fiu":
        return np.nan
    return float(units.convert(float(data), given_unit, unit, name))


def positive_number(value: object, name: str, unit: Unit = None) -> float:
    """Check a setting that must be finite and above zero."""
    parsed = number(value, name, unit)
    if not 0 < parsed < np.inf:
        raise ValueError(f"{name} must be a positive finite number, not {value!r}")
    return parsed


def whole_number(value: object, name: str, minimum: int) -> int:
    """Check a count. A float such as 1e6 is one, but True and False are not."""
    parsed = number(value, name)
    if isinstance(value, bool) or not parsed.is_integer() or parsed < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    if isinstance(value, numbers.Integral):  # A long seed would lose digits as a float.
        return int(value)
    return int(parsed)


def probability(value: object, name: str) -> float:
    """Check a significance level."""
    parsed = number(value, name)
    if not 0 < parsed < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return parsed


def interval(ends: UserInput, name: str, unit: Unit = None) -> tuple[float, float]:
    """Check a (low, high) pair, in which None stands for an open end."""
    try:
        given_low, given_high = ends
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair (low, high), not {ends!r}") from None
    if any(ndim(end) > 0 for end in (given_low, given_high)):
        raise ValueError(f"{name} must be a pair (low, high) of single numbers, not {ends!r}")
    low = -np.inf if given_low is None else float(array(given_low, name, unit))
    high = np.inf if given_high is None else float(array(given_high, name, unit))
    if not low < high:
        raise ValueError(f"{name} must have low < high, not {ends!r}")
    return low, high


def choice(value: object, name: str, options: tuple[str, ...]) -> str:
    """Check a setting that is one of a few words."""
    if not isinstance(value, str) or value not in options:
        listing = ", ".join(repr(option) for option in options)
        raise ValueError(f"{name} must be one of {listing}, not {value!r}")
    return value


def by_name(value: object, name: str) -> Mapping[str, UserInput]:
    """Check a setting that is a dict, or a Series by name. None and () are empty ones."""
    if value is None or (isinstance(value, tuple | list) and not value):
        return {}
    if isinstance(value, pd.Series):
        return value.to_dict()
    if not isinstance(value, Mapping):
        raise ValueError(f"{name} must be a dict, not {value!r}")
    return value


def several(values: UserInput, name: str) -> list[UserInput]:
    """Check a setting that lists some things. One word is a list of one, and None an empty one."""
    if values is None:
        return []
    if isinstance(values, str):
        return [values]
    if not np.iterable(values) or getattr(values, "ndim", 1) != 1:
        raise TypeError(f"{name} must be a list, not {values!r}")
    return list(values)


def generator(rng: UserInput) -> np.random.Generator:
    """The random generator of a seed. A generator comes back as it is."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        message = f"rng must be a whole number of at least 0, a Generator or None, not {rng!r}"
        raise type(error)(message) from None


def path(value: object, name: str) -> Path:
    """Check the name of a file. `open` would take a number for a file that is open already."""
    if not isinstance(value, str | bytes | os.PathLike):
        raise TypeError(f"{name} must be the name of a file, as text or a Path, not {value!r}")
    return Path(os.fsdecode(value))
