"""Units, from astropy, pint or plain text. None stands for numbers that have none."""

import contextlib
import importlib.util
from typing import Any, TypeAlias

import numpy as np

Unit: TypeAlias = Any

DEGREES = "deg"
_ANGLES = {"deg": 1.0, "degree": 1.0, "rad": 180 / np.pi, "radian": 180 / np.pi}
_ANGLES |= {"arcmin": 1 / 60, "arcminute": 1 / 60, "arcsec": 1 / 3600, "arcsecond": 1 / 3600}
_ANGLES |= {f"degree{s}_{way}": 1.0 for s in ("", "s") for way in ("east", "north", "e", "n")}
_COUNTS = {"", "dimensionless", "1", "ct", "count", "ph", "photon", "event"}


def _word(unit: Unit) -> str:
    return str(unit).strip().lower().removesuffix("s")


def declared(container: Any) -> Unit:
    """The unit that a container carries. That of a pure number is None."""
    unit = getattr(container, "unit", None)
    unit = getattr(container, "units", None) if unit is None else unit
    return None if unit is None or str(unit).strip() in ("", "dimensionless", "1") else unit


def is_count(unit: Unit) -> bool:
    """Whether values in this unit are numbers of events."""
    return unit is None or (_word(unit) in _COUNTS and str(unit) != "s")


def same(unit: Unit, other: Unit) -> bool:
    """Whether no conversion is needed between two units."""
    return str(unit) == str(other)


def convert(values: Any, unit: Unit, target: Unit, name: str) -> Any:
    """Express values in the `target` unit. Bare numbers are taken to be in it already."""
    if unit is None or same(unit, target) or (target is None and is_count(unit)):
        return values
    if _word(unit) in _ANGLES and _word(target) in _ANGLES:
        return values * (_ANGLES[_word(unit)] / _ANGLES[_word(target)])
    try:
        if hasattr(unit, "dimensionality"):  # pint
            return type(1.0 * unit)(values, unit).to(str(target or "")).magnitude
        if importlib.util.find_spec("astropy"):
            from astropy import units

            start, end = (u if hasattr(u, "decompose") else str(u or "") for u in (unit, target))
            return units.Unit(start).to(end, values)
    except (ValueError, TypeError, AttributeError):  # each library's own errors derive from these
        pass
    if target is None:
        raise ValueError(
            f"{name!r} is in {unit}, but goes with numbers that have no unit. Give a unit to "
            "both, or to neither"
        )
    raise ValueError(f"{name!r} is in {unit}, which cannot be converted to {target}")


def of_bare_size(first: Unit, second: Unit, name: str) -> None:
    """Refuse a size without a unit if what it goes with came in two."""
    if first is not None and second is not None and not same(first, second):
        raise ValueError(f"{name} could be in {first} or in {second}; give it a unit")


def require_spread(share: float, unit: Unit, name: str, extent: str) -> None:
    """Refuse data with a unit that span so small a `share` of a bare extent that it has another."""
    if unit is not None and share < 0.03:
        raise ValueError(
            f"{name!r} is in {unit} and spans only {share:.1%} of the {extent}, which has no unit "
            f"and may be meant in another. Give the {extent} its unit"
        )


def is_density(unit: Unit, axis: Unit) -> bool:
    """Whether values in `unit` are counts, or probabilities, per unit of an `axis`."""
    for count in ("", "count", "photon"):
        with contextlib.suppress(ValueError, TypeError):
            convert(1.0, unit * axis, count or None, "")
            return True
    return False
