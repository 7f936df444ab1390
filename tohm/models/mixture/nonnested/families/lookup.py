"""Turn what a user gives for a family, a name or a SciPy distribution, into a `Family`."""

from typing import TypeAlias

from tohm import inputs
from tohm.models.mixture.nonnested.families import named
from tohm.models.mixture.nonnested.families.base import Family
from tohm.models.mixture.nonnested.families.fixed import FixedFamily, is_new_style, new_style_name
from tohm.models.mixture.nonnested.families.from_scipy import ScipyFamily, unfrozen

#: One of the names, or a continuous distribution of scipy.stats: itself, frozen, by its name, or
#: one of the newer objects.
FamilyLike: TypeAlias = object

_FAMILIES = (
    named.Gamma(),
    named.LogNormal(),
    named.Normal(),
    named.Weibull(),
    named.LogLogistic(),
    named.Exponential(),
)
_BY_NAME = {family.name: family for family in _FAMILIES}
#: The named families that have SciPy's parameters, and so can stand in for its slower ones.
_BY_SCIPY_NAME = {family.scipy_name: family for family in _FAMILIES if family.scipy_keys}
#: The Pareto is made anew for each data set, as it needs a threshold.
_NAMES = [*_BY_NAME, "pareto"]
#: The newer distributions that can be given with no values, by their text or the name of their
#: class. As ``stats.norm()`` does, they stand for the whole family of locations and scales.
_WHOLE_FAMILIES = {
    "Normal": "normal",
    "StandardNormal()": "normal",
    "Logistic": "logistic",
    "Logistic()": "logistic",
}


def family_name(family: FamilyLike) -> str:
    """The name of a user's family. "Log-normal" and the like are spelt as the named ones are."""
    if isinstance(family, str):
        plain = family.lower().replace("-", "").replace("_", "").replace(" ", "")
        return plain if plain in _NAMES else family
    if is_new_style(family):
        text = new_style_name(family)
        return _WHOLE_FAMILIES.get(text, text)
    return str(getattr(unfrozen(family), "name", family))


def name_with_arguments(family: FamilyLike) -> str:
    """The name of a user's family, with the values at which it is frozen."""
    arguments = [str(value) for value in getattr(family, "args", ())]
    arguments += [f"{name}={value}" for name, value in getattr(family, "kwds", {}).items()]
    if not arguments:
        return family_name(family)
    return f"{family_name(family)}({', '.join(arguments)})"


def has_threshold(family: FamilyLike) -> bool:
    """Whether a family is the Pareto that starts at the support's low end: not a frozen one."""
    from scipy import stats

    if isinstance(family, str):
        return family_name(family) == "pareto"
    return family is stats.pareto


def as_family(family: FamilyLike, support: tuple[float, float], unit: inputs.Unit) -> Family:
    """Read a user's family, for data that have this `support` and `unit`."""
    from scipy import stats

    name = family_name(family)
    if is_new_style(family):
        if name not in _WHOLE_FAMILIES.values():
            return FixedFamily(family)
        family = name
    if has_threshold(family):
        shape_name = "shape" if isinstance(family, str) else "b"
        return named.Pareto(threshold=support[0], shape_name=shape_name)
    if isinstance(family, str):
        if name in _BY_NAME:
            return _BY_NAME[name]
        family = getattr(stats, family, family)
    if not isinstance(unfrozen(family), stats.rv_continuous):
        raise ValueError(
            f"unknown family {name!r}: use one of {_NAMES}, or a continuous "
            "distribution of scipy.stats"
        )
    if name in _BY_SCIPY_NAME and family is getattr(stats, name):
        return _BY_SCIPY_NAME[name].under_scipy_names()
    return ScipyFamily(family, support, unit)
