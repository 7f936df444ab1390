"""Continuous families: the named ones, with fast densities, and any of scipy.stats."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from tohm import inputs
from tohm.numerics.jit import kernel

_HALF_LOG_2PI, _EULER = 0.5 * math.log(2 * math.pi), np.euler_gamma


@dataclass(frozen=True)
class Family:
    """A parametric family. Functions take one column vector for each parameter.

    `slide` is the parameter that moves the density along the axis (along its log if `log_axis`).
    `spans` gives, for a positive parameter, the factors below and above its fit that bound it.
    """

    name: str
    names: tuple[str, ...]
    positive: tuple[bool, ...]
    scipy_name: Any
    spans: tuple[tuple[float, float], ...]
    keywords: Callable[..., dict[str, Any]]
    guess: Callable[[np.ndarray], Any]
    slide: int | None
    log_axis: bool = True
    #: Takes the values, a constant to subtract from each row, and the parameters.
    fast_logpdf: Callable[..., np.ndarray] | None = None
    fast_logcdf: Callable[..., np.ndarray] | None = None
    fast_logsf: Callable[..., np.ndarray] | None = None
    scipy_keys: tuple[str, ...] = ()

    def unit_of(self, parameter: str, data: Any) -> Any:
        """The unit of a parameter, for data in the unit `data`."""
        sized = ("loc", "scale", *("mu", "sigma") * (self.name == "normal"))
        return data if parameter in sized else None

    def call(self, method: str, x: Any, *params: Any) -> Any:
        """Call a method of the untruncated scipy.stats distribution."""
        from scipy import stats

        named = isinstance(self.scipy_name, str)
        function = getattr(getattr(stats, self.scipy_name) if named else self.scipy_name, method)
        return function(*([] if x is None else [x]), **self.keywords(*params))

    def logpdf(self, y: np.ndarray, constant: np.ndarray, *params: np.ndarray) -> np.ndarray:
        """The log-density less `constant`."""
        if self.fast_logpdf is None:
            return self.call("logpdf", y, *params) - constant
        return self.fast_logpdf(y, constant, *params)

    def logcdf(self, x: Any, *params: np.ndarray) -> np.ndarray:
        """The log of the distribution function."""
        if self.fast_logcdf is None:
            return self.call("logcdf", x, *params)
        return self.fast_logcdf(x, *params)

    def logsf(self, x: Any, *params: np.ndarray) -> np.ndarray:
        """The log of the survival function."""
        if self.fast_logsf is None:
            return self.call("logsf", x, *params)
        return self.fast_logsf(x, *params)


@kernel
def _combine(weights: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    out = np.empty((len(weights), len(u)))
    for k in range(len(weights)):
        a, b, c = weights[k, 0], weights[k, 1], weights[k, 2]
        for i in range(len(u)):
            out[k, i] = a * u[i] + b * v[i] + c
    return out


def _affine(a: Any, u: np.ndarray, b: Any, v: np.ndarray, c: np.ndarray) -> np.ndarray:
    """``a u + b v + c`` in one pass: the log-density of an exponential family."""
    weights = np.empty((len(c), 3))
    weights[:, :1], weights[:, 1:2], weights[:, 2:] = a, b, c
    return _combine(weights, np.array(u), np.array(v))


def _normal(y: np.ndarray, constant: Any, mu: Any, sigma: Any, slope: float = 0.0) -> np.ndarray:
    centre = np.median(mu[:99]) if len(mu) else 0.0  # expanding about it avoids cancellation
    u, shift, rate = y - centre, mu - centre, sigma**-2.0
    level = slope * centre - rate * shift**2 / 2 - np.log(sigma) - _HALF_LOG_2PI - constant
    return _affine(rate * shift + slope, u, -rate / 2, u * u, level)


def _gamma(y: np.ndarray, constant: Any, shape: Any, scale: Any) -> np.ndarray:
    level = -special.gammaln(shape) - shape * np.log(scale) - constant
    return _affine(shape - 1, np.log(y), -1 / scale, y, level)


_WIDE = (1e6, 1e6)


def _named(name: str, scipy_name: str, keys: dict[str, str], spans: tuple, **parts: Any) -> Family:
    """`keys` maps each parameter to scipy's keyword. By default the last one is a scale."""
    parts.setdefault("keywords", lambda *params: dict(zip(keys.values(), params)))
    parts.setdefault("slide", len(keys) - 1)
    positive, scipy_keys = tuple(k != "mu" for k in keys), tuple(keys.values())
    return Family(name, tuple(keys), positive, scipy_name, spans, scipy_keys=scipy_keys, **parts)


def _log_location(
    name: str, scipy_name: str, density: Any, survival: Any, spread: float, shift: float
) -> Family:
    """A family whose log has a location and a scale, from the logs of its standard functions."""

    def logsf(x: Any, shape: Any, scale: Any) -> np.ndarray:
        return survival(shape * (np.log(x) - np.log(scale)))

    def logpdf(y: np.ndarray, constant: Any, shape: Any, scale: Any) -> np.ndarray:
        z = shape * (np.log(y) - np.log(scale))
        return density(z) + (np.log(shape) - constant) - np.log(y)

    def guess(y: np.ndarray) -> tuple[float, float]:
        shape = spread / np.log(y).std()
        return shape, math.exp(np.log(y).mean() + shift / shape)

    keys = {"shape": "c", "scale": "scale"}
    spans = ((10, 4), _WIDE)
    return _named(name, scipy_name, keys, spans, guess=guess, fast_logpdf=logpdf, fast_logsf=logsf)


def _logistic(z: np.ndarray) -> np.ndarray:
    return -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z)))


_FAMILIES = (
    _named(
        *("gamma", "gamma", {"shape": "a", "scale": "scale"}, ((20, 10), _WIDE)),
        guess=lambda y: (y.mean() ** 2 / y.var(), y.var() / y.mean()),
        fast_logpdf=_gamma,
        fast_logcdf=lambda x, shape, scale: np.log(special.gammainc(shape, x / scale)),
        fast_logsf=lambda x, shape, scale: np.log(special.gammaincc(shape, x / scale)),
    ),
    _named(
        *("lognormal", "lognorm", {"mu": "", "sigma": "s"}, (_WIDE, (4, 10))),
        keywords=lambda mu, sigma: {"s": sigma, "scale": np.exp(mu)},
        guess=lambda y: (np.log(y).mean(), np.log(y).std()),
        slide=0,
        fast_logpdf=lambda y, constant, mu, sigma: _normal(np.log(y), constant, mu, sigma, -1.0),
        fast_logcdf=lambda x, mu, sigma: special.log_ndtr((np.log(x) - mu) / sigma),
        fast_logsf=lambda x, mu, sigma: special.log_ndtr((mu - np.log(x)) / sigma),
    ),
    _named(
        *("normal", "norm", {"mu": "loc", "sigma": "scale"}, (_WIDE, (4, 10))),
        guess=lambda y: (y.mean(), y.std()),
        slide=0,
        log_axis=False,
        fast_logpdf=_normal,
        fast_logcdf=lambda x, mu, sigma: special.log_ndtr((x - mu) / sigma),
        fast_logsf=lambda x, mu, sigma: special.log_ndtr((mu - x) / sigma),
    ),
    _log_location(
        *("weibull", "weibull_min", lambda z: z - np.exp(z), lambda z: -np.exp(z)),
        *(math.pi / 6**0.5, _EULER),
    ),
    _log_location(
        *("loglogistic", "fisk", _logistic, lambda z: special.log_expit(-z)),
        *(math.pi / 3**0.5, 0),
    ),
    _named(
        *("exponential", "expon", {"scale": "scale"}, ((20, 100),)),
        guess=lambda y: (y.mean(),),
        fast_logpdf=lambda y, constant, s: _affine(-1 / s, y, 0, y, -np.log(s) - constant),
        fast_logsf=lambda x, s: -x / s,
    ),
)
_NAMED = {family.name: family for family in _FAMILIES}
#: The named families that scipy parametrises alike, by its name for them.
_SCIPY_TWINS = {family.scipy_name: family for family in _FAMILIES if all(family.scipy_keys)}


def _pareto(threshold: float, name: str) -> Family:
    """The threshold moves the support, so it is no regular parameter and is held fixed."""
    return _named(
        *("pareto", "pareto", {name: "b"}, ((20, 20),)),
        keywords=lambda shape: {"b": shape, "scale": threshold},
        guess=lambda y: (1 / np.log(y / threshold).mean(),),
        slide=None,
        fast_logsf=lambda x, shape: -shape * np.log(x / threshold),
        fast_logpdf=lambda y, constant, shape: _affine(
            -shape - 1, np.log(y / threshold), 0, y, np.log(shape / threshold) - constant
        ),
    )


def _from_scipy(distribution: Any, support: tuple[float, float], unit: Any) -> Family:
    """Shapes and scale are free, and the location too if the support is the whole line.

    The arguments of a frozen distribution are fixed. So are a location and scale that would move
    an end of the support, as the likelihood is not regular in them.
    """
    generic = getattr(distribution, "dist", distribution)
    shapes = generic.shapes.replace(",", " ").split() if generic.shapes else []
    fixed = dict(zip([*shapes, "loc", "scale"], getattr(distribution, "args", ())))
    fixed |= getattr(distribution, "kwds", {})
    for name, value in fixed.items():
        fixed[name] = inputs.number(value, name, None if name in shapes else unit)
        if np.isnan(fixed[name]):
            raise ValueError(f"the frozen {generic.name} has {name}={value!r}, not one number")
    if np.isfinite([generic.a, generic.b]).all() and np.isfinite(support).all():
        scale = (support[1] - support[0]) / (generic.b - generic.a)
        fixed = {"scale": scale, "loc": support[0] - scale * generic.a} | fixed
    for end in filter(np.isfinite, (generic.a, generic.b)):
        fixed = {"loc": 0.0} | ({"scale": 1.0} if end else {}) | fixed
    names = tuple(name for name in (*shapes, "loc", "scale") if name not in fixed)

    def keywords(*params: Any) -> dict[str, Any]:
        return {**fixed, **dict(zip(names, params))}

    def guess(y: np.ndarray) -> list[float]:
        if not names:
            return []
        # scipy's search starts near 1, so the data are brought there first.
        centre = 0.0 if "loc" in fixed else float(np.median(y))
        size = 1.0 if "scale" in fixed else float(np.abs(y - fixed.get("loc", centre)).mean())
        held = {
            f"f{name}": value / size if name == "loc" else value for name, value in fixed.items()
        }
        *values, loc, scale = generic.fit((y - centre) / size, **held)
        found = dict(zip(shapes, values)) | {"loc": centre + size * loc, "scale": size * scale}
        return [found[name] for name in names]

    def positive(name: str) -> bool:
        trials = ({**dict.fromkeys(shapes, other), name: -0.25} for other in (0.5, 1.0, 2.0))
        return name != "loc" and (
            name == "scale" or all(np.isnan(generic.support(**trial)[0]) for trial in trials)
        )

    moving = "loc" if "loc" in names else "scale"
    log_axis = moving == "scale" and generic.a == 0 and fixed.get("loc") == 0
    slide = names.index(moving) if moving in names and (log_axis or moving == "loc") else None
    spans = tuple(_WIDE if k == slide and len(names) > 1 else (5.0, 5.0) for k in range(len(names)))
    signs = tuple(map(positive, names))
    return Family(generic.name, names, signs, generic, spans, keywords, guess, slide, log_axis)


def family_name(family: Any) -> str:
    """The name of a family given by the user, spelt as the named ones are."""
    if isinstance(family, str):
        plain = family.lower().replace("-", "").replace("_", "").replace(" ", "")
        return plain if plain in (*_NAMED, "pareto") else family
    return str(getattr(getattr(family, "dist", family), "name", family))


def has_threshold(family: Any) -> bool:
    """Whether a family is the Pareto that starts at the support's low end: not a frozen one."""
    from scipy import stats

    return family is stats.pareto or (isinstance(family, str) and family_name(family) == "pareto")


def as_family(family: Any, support: tuple[float, float], unit: Any) -> Family:
    """Read a family: one of the names, or a continuous scipy.stats distribution or its name."""
    from scipy import stats

    name = family_name(family)
    if has_threshold(family):
        return _pareto(support[0], "shape" if isinstance(family, str) else "b")
    if isinstance(family, str):
        if name in _NAMED:
            return _NAMED[name]
        family = getattr(stats, family, family)
    if not isinstance(getattr(family, "dist", family), stats.rv_continuous):
        raise ValueError(
            f"unknown family {name!r}: use one of {[*_NAMED, 'pareto']}, or a continuous "
            "distribution of scipy.stats"
        )
    if name in _SCIPY_TWINS and family is getattr(stats, name):
        twin = _SCIPY_TWINS[name]
        return dataclasses.replace(twin, name=name, names=twin.scipy_keys)
    return _from_scipy(family, support, unit)
