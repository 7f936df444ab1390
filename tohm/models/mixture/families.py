"""Continuous families: the named ones, with fast densities, and any of scipy.stats."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from tohm._jit import kernel

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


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
    keywords: Callable[..., dict[str, Any]]
    guess: Callable[[np.ndarray], Any]
    slide: int | None
    log_axis: bool
    spans: tuple[tuple[float, float], ...]
    #: Takes the values, a constant to subtract from each row, and the parameters.
    fast_logpdf: Callable[..., np.ndarray] | None = None
    fast_logcdf: Callable[..., np.ndarray] | None = None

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

    def logcdf(self, x: float, *params: np.ndarray) -> np.ndarray:
        """The log of the distribution function."""
        if self.fast_logcdf is None:
            return self.call("logcdf", x, *params)
        return self.fast_logcdf(x, *params)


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


def _log_location(kernel_of: Callable[[np.ndarray], np.ndarray]) -> Callable[..., np.ndarray]:
    def logpdf(y: np.ndarray, constant: Any, shape: Any, scale: Any) -> np.ndarray:
        z = shape * (np.log(y) - np.log(scale))
        return kernel_of(z) + (np.log(shape) - constant) - np.log(y)

    return logpdf


def _log_moments(y: np.ndarray, spread: float, shift: float) -> tuple[float, float]:
    shape = spread / np.log(y).std()
    return shape, math.exp(np.log(y).mean() + shift / shape)


_WIDE = (1e6, 1e6)
_NAMED = {
    family.name: family
    for family in (
        Family(
            "gamma",
            ("shape", "scale"),
            (True, True),
            "gamma",
            lambda shape, scale: {"a": shape, "scale": scale},
            lambda y: (y.mean() ** 2 / y.var(), y.var() / y.mean()),
            1,
            True,
            ((20, 10), _WIDE),
            _gamma,
            lambda x, shape, scale: np.log(special.gammainc(shape, x / scale)),
        ),
        Family(
            "lognormal",
            ("mu", "sigma"),
            (False, True),
            "lognorm",
            lambda mu, sigma: {"s": sigma, "scale": np.exp(mu)},
            lambda y: (np.log(y).mean(), np.log(y).std()),
            0,
            True,
            (_WIDE, (4, 10)),
            lambda y, constant, mu, sigma: _normal(np.log(y), constant, mu, sigma, -1.0),
            lambda x, mu, sigma: special.log_ndtr((np.log(x) - mu) / sigma),
        ),
        Family(
            "normal",
            ("mu", "sigma"),
            (False, True),
            "norm",
            lambda mu, sigma: {"loc": mu, "scale": sigma},
            lambda y: (y.mean(), y.std()),
            0,
            False,
            (_WIDE, (4, 10)),
            _normal,
            lambda x, mu, sigma: special.log_ndtr((x - mu) / sigma),
        ),
        Family(
            "weibull",
            ("shape", "scale"),
            (True, True),
            "weibull_min",
            lambda shape, scale: {"c": shape, "scale": scale},
            lambda y: _log_moments(y, math.pi / math.sqrt(6), np.euler_gamma),
            1,
            True,
            ((10, 4), _WIDE),
            _log_location(lambda z: z - np.exp(z)),
        ),
        Family(
            "loglogistic",
            ("shape", "scale"),
            (True, True),
            "fisk",
            lambda shape, scale: {"c": shape, "scale": scale},
            lambda y: _log_moments(y, math.pi / math.sqrt(3), 0),
            1,
            True,
            ((10, 4), _WIDE),
            _log_location(lambda z: -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z)))),
        ),
        Family(
            "exponential",
            ("scale",),
            (True,),
            "expon",
            lambda scale: {"scale": scale},
            lambda y: (y.mean(),),
            0,
            True,
            ((20, 100),),
            lambda y, constant, scale: _affine(-1 / scale, y, 0, y, -np.log(scale) - constant),
        ),
    )
}
#: scipy's names for the parameters of the named families that it parametrises alike.
_SCIPY_TWINS = {
    "gamma": ("gamma", ("a", "scale")),
    "norm": ("normal", ("loc", "scale")),
    "weibull_min": ("weibull", ("c", "scale")),
    "fisk": ("loglogistic", ("c", "scale")),
    "expon": ("exponential", ("scale",)),
}


def _pareto(threshold: float, name: str) -> Family:
    """The threshold moves the support, so it is no regular parameter and is held fixed."""
    return Family(
        "pareto",
        (name,),
        (True,),
        "pareto",
        lambda shape: {"b": shape, "scale": threshold},
        lambda y: (1 / np.log(y / threshold).mean(),),
        None,
        True,
        ((20, 20),),
        lambda y, constant, shape: _affine(
            -shape - 1, np.log(y / threshold), 0, y, np.log(shape / threshold) - constant
        ),
    )


def _from_scipy(distribution: Any, support: tuple[float, float]) -> Family:
    """Shapes and scale are free, and the location too if the support is the whole line.

    The arguments of a frozen distribution are fixed. So are a location and scale that would move
    an end of the support, as the likelihood is not regular in them.
    """
    generic = getattr(distribution, "dist", distribution)
    shapes = generic.shapes.replace(",", " ").split() if generic.shapes else []
    fixed = dict(zip([*shapes, "loc", "scale"], getattr(distribution, "args", ())))
    fixed |= getattr(distribution, "kwds", {})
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
    return Family(generic.name, names, signs, generic, keywords, guess, slide, log_axis, spans)


def family_name(family: Any) -> str:
    """The name of a family given by the user, spelt as the named ones are."""
    if isinstance(family, str):
        plain = family.lower().replace("-", "").replace("_", "").replace(" ", "")
        return plain if plain in (*_NAMED, "pareto") else family
    return str(getattr(getattr(family, "dist", family), "name", family))


def as_family(family: Any, support: tuple[float, float]) -> Family:
    """Read a family: one of the names, or a continuous scipy.stats distribution or its name."""
    from scipy import stats

    name, frozen = family_name(family), hasattr(family, "dist")
    if name == "pareto" and not frozen:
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
        twin, names = _SCIPY_TWINS[name]
        return dataclasses.replace(_NAMED[twin], name=name, names=names)
    return _from_scipy(family, support)
