"""Units, from astropy, pint or plain text. None stands for numbers that have none."""

import contextlib
import importlib.util
from typing import Any, TypeAlias, TypeVar

import numpy as np

from tohm.inputs import remarks

#: A unit of astropy or pint, the name of one, or None. Both libraries are optional, so their
#: classes cannot be named here.
Unit: TypeAlias = Any
Numbers = TypeVar("Numbers", float, np.ndarray)

DEGREES = "deg"

#: The size of each angle in degrees, so that angles convert without either library. The names with
#: a compass direction are those that xarray's attributes give to longitudes and latitudes.
_DEGREES_IN = {
    "deg": 1.0,
    "degree": 1.0,
    "rad": 180 / np.pi,
    "radian": 180 / np.pi,
    "arcmin": 1 / 60,
    "arcminute": 1 / 60,
    "arcsec": 1 / 3600,
    "arcsecond": 1 / 3600,
    "degree_east": 1.0,
    "degree_north": 1.0,
    "degree_e": 1.0,
    "degree_n": 1.0,
    "degrees_east": 1.0,
    "degrees_north": 1.0,
    "degrees_e": 1.0,
    "degrees_n": 1.0,
}
_PURE_NUMBERS = {"", "dimensionless", "1"}
#: Words for a number of events, in any case and number.
_COUNT_WORDS = {"count", "photon", "event"}
#: Symbols for one. Their case matters, as "pH" is no photon and "Ct" no count.
_COUNT_SYMBOLS = {"ct", "cts", "CT", "CTS", "ph"}

#: Data that span less than this share of a range with no unit suggest that the range was meant in
#: another unit. It lies above 1/57, to catch radians in a region of degrees; a higher one would
#: refuse more data that are merely concentrated.
_MIN_SPREAD = 0.03


def _singular_name(unit: Unit) -> str:
    """The name of a unit, in lower case and without a plural s."""
    return str(unit).strip().lower().removesuffix("s")


def declared(container: object) -> Unit:
    """The unit that a container carries. That of a pure number is None."""
    unit = getattr(container, "unit", None)  # astropy
    if unit is None:
        unit = getattr(container, "units", None)  # pint
    if unit is None or str(unit).strip() in _PURE_NUMBERS:
        return None
    return unit


def is_count(unit: Unit) -> bool:
    """Whether values in this unit are numbers of events."""
    if unit is None:
        return True
    symbol = str(unit).strip()
    if symbol in _COUNT_SYMBOLS or symbol.lower() in _PURE_NUMBERS:
        return True
    return _singular_name(unit) in _COUNT_WORDS


def same(unit: Unit, other: Unit) -> bool:
    """Whether no conversion is needed between two units."""
    return str(unit) == str(other)


def convert(values: Numbers, unit: Unit, target: Unit, name: str) -> Numbers:
    """Express values in the `target` unit. Bare numbers are taken to be in it already.

    A conversion that changes the numbers is put on record for the summary, under their `name`.
    """
    if unit is None or same(unit, target):
        return values
    converted = _rescale(values, unit, target, name)
    only_respelt = _rescale(1.0, unit, target, name) == 1
    if not only_respelt:
        remarks.add(remarks.Conversion(name, str(unit), str(target or "a pure number")))
    return converted


def convertible(unit: Unit, target: Unit) -> bool:
    """Whether values in one unit can be expressed in another."""
    try:
        _rescale(1.0, unit, target, name="")
    except ValueError:
        return False
    return True


def _rescale(values: Numbers, unit: Unit, target: Unit, name: str) -> Numbers:
    if unit is None or same(unit, target):
        return values
    if target is None and is_count(unit):
        return values

    unit_name = _singular_name(unit)
    target_name = _singular_name(target)
    if unit_name in _DEGREES_IN and target_name in _DEGREES_IN:
        return values * (_DEGREES_IN[unit_name] / _DEGREES_IN[target_name])

    # Each library's own errors derive from these three. They give way to one that names the input.
    with contextlib.suppress(ValueError, TypeError, AttributeError):
        if hasattr(unit, "dimensionality"):
            return _convert_with_pint(values, unit, target)
        if importlib.util.find_spec("astropy"):
            return _convert_with_astropy(values, unit, target)

    if target is None:
        raise ValueError(
            f"{name!r} is in {unit}, but goes with numbers that have no unit. Give a unit to "
            "both, or to neither"
        )
    raise ValueError(f"{name!r} is in {unit}, which cannot be converted to {target}")


def _convert_with_pint(values: Numbers, unit: Unit, target: Unit) -> Numbers:
    # Each of pint's registries has a Quantity class of its own, and this finds the unit's.
    quantity_class = type(1.0 * unit)
    return quantity_class(values, unit).to(str(target or "")).magnitude


def _convert_with_astropy(values: Numbers, unit: Unit, target: Unit) -> Numbers:
    from astropy import units

    return units.Unit(_for_astropy(unit)).to(_for_astropy(target), values)


def _for_astropy(unit: Unit) -> Unit:
    """One of astropy's units as it is, and any other as text for astropy to parse."""
    if hasattr(unit, "decompose"):
        return unit
    return str(unit or "")


def require_one_unit(first: Unit, second: Unit, name: str) -> None:
    """Refuse a size without a unit, such as a width, if what it goes with came in two units."""
    if first is not None and second is not None and not same(first, second):
        raise ValueError(f"{name} could be in {first} or in {second}; give it a unit")


def require_spread(share: float, unit: Unit, name: str, extent: str) -> None:
    """Refuse data with a `unit` if they span only a tiny `share` of a range that has none.

    `extent` is what the message calls that range: "support" or "region".
    """
    if unit is not None and share < _MIN_SPREAD:
        raise ValueError(
            f"{name!r} is in {unit} and spans only {share:.1%} of the {extent}, which has no unit "
            f"and may be meant in another. Give the {extent} its unit"
        )


def is_density(unit: Unit, axis: Unit) -> bool:
    """Whether values in `unit` are counts, or probabilities, per unit of an `axis`."""
    try:
        total = unit * axis
    except (ValueError, TypeError):  # Units that are only text have no product.
        return False
    return any(convertible(total, count_unit) for count_unit in (None, "count", "photon"))
