"""Any continuous distribution of scipy.stats as a family: which parameters are free, and how."""

import itertools
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from tohm import inputs
from tohm.models.mixture.nonnested.families.base import WIDE, Family, Span
from tohm.models.mixture.nonnested.families.generalized_gamma import GeneralizedGamma

if TYPE_CHECKING:
    from scipy.stats import rv_continuous

#: Nothing is known of what a parameter does to the width, so it gets one span in both directions.
_SPAN = Span(below=5.0, above=5.0)
#: SciPy does not publish the ranges of its shapes. One counts as positive if this value is refused
#: with the other shapes at each of `_OTHER_SHAPES`; several are tried, as one may itself be barred.
_NEGATIVE_SHAPE = -0.25
_OTHER_SHAPES = (0.5, 1.0, 2.0)
#: The values of a positive shape, and of one of either sign, among which further starts are chosen.
#: Shapes are of order 1 in SciPy's families.
_POSITIVE_STARTS = (0.5, 2.5, 10.0)
_SIGNED_STARTS = (-2.0, -0.3, 0.3, 2.0)
#: Such a start gets the location and the scale that give it these quantiles of the data.
_QUARTILES = (0.25, 0.5, 0.75)
#: The density jumps at an end of its support if it keeps this share of its value from the second to
#: the first of two quantiles, which leave these masses beyond them.
_JUMP_SHARE = 0.5
_END_MASSES = (1e-9, 1e-6)


def unfrozen(distribution: object) -> "rv_continuous":
    """The distribution from which a frozen one was made. Anything else is returned as it is."""
    return getattr(distribution, "dist", distribution)


class ScipyFamily(Family):
    """Shapes and scale are free, and the location too if the support is the whole line.

    The arguments of a frozen distribution are `fixed`. So are a location and a scale that would
    move an end of the support, as the likelihood is not regular in them.
    """

    def __init__(self, given: object, support: tuple[float, float], unit: inputs.Unit) -> None:
        from scipy import stats

        self._distribution = unfrozen(given)
        self.name = self.distribution.name
        self.shapes = (self.distribution.shapes or "").replace(",", " ").split()
        frozen = self._frozen_arguments(given, unit)
        cuts = self._cuts(frozen)
        self.fixed = self._fixed_by_ends(support, cuts) | frozen
        self.names = tuple(
            name for name in (*self.shapes, "loc", "scale") if name not in self.fixed
        )
        self.positive = tuple(self._is_positive(name) for name in self.names)

        lowest = cuts.get("low", self.distribution.a)
        self.log_axis = lowest == 0 and self.fixed.get("loc") == 0
        self.allows_zero = self.log_axis and self._has_density_at_zero()
        if "loc" in self.names:
            self.position = self.names.index("loc")
        elif "scale" in self.names and self.log_axis:
            self.position = self.names.index("scale")
        else:
            self.position = None

        spans = [_SPAN for _ in self.names]
        # A scale that is the only parameter sets the width as well as the position.
        if self.position is not None and len(self.names) > 1:
            spans[self.position] = WIDE
        self.spans = tuple(spans)
        if isinstance(given, type(stats.gengamma)):
            self.smooth_form = GeneralizedGamma()

    def _frozen_arguments(self, given: object, unit: inputs.Unit) -> dict[str, float]:
        """The values at which the user froze the distribution, in the data's unit."""
        arguments = dict(zip([*self.shapes, "loc", "scale"], getattr(given, "args", ())))
        arguments |= getattr(given, "kwds", {})
        frozen = {}
        for name, value in arguments.items():
            frozen[name] = inputs.number(value, name, None if name in self.shapes else unit)
            if np.isnan(frozen[name]):
                raise ValueError(f"the frozen {self.name} has {name}={value!r}, not one number")
        return frozen

    def _cuts(self, frozen: dict[str, float]) -> dict[str, float]:
        """The ends, "low" and "high", at which frozen shapes cut the density off.

        Those of ``truncnorm(0, inf)`` are such. An end at which the density fades out, as that of
        ``genextreme(0.1)`` does, is not: it may move with the fit.
        """
        shapes = {name: frozen[name] for name in self.shapes if name in frozen}
        if not shapes:
            return {}
        member = self.distribution(**shapes)
        low, high = member.support()
        if np.isnan(low):
            raise ValueError(f"the frozen {self.name} has impossible shapes: {shapes}")
        cuts = {}
        sides = [
            ("low", low, self.distribution.a, member.ppf),
            ("high", high, self.distribution.b, member.isf),
        ]
        for side, end, usual_end, quantile in sides:
            if np.isfinite(end) and end != usual_end:
                with np.errstate(all="ignore"):
                    nearer, further = member.pdf(quantile(_END_MASSES))
                if nearer > _JUMP_SHARE * further:
                    cuts[side] = float(end)
        return cuts

    def _fixed_by_ends(
        self, support: tuple[float, float], cuts: dict[str, float]
    ) -> dict[str, float]:
        """The location and the scale that keep the finite ends of the distribution in place."""
        low = cuts.get("low", self.distribution.a)
        high = cuts.get("high", self.distribution.b)
        finite_ends = [end for end in (low, high) if np.isfinite(end)]
        if not finite_ends:
            return {}
        if len(finite_ends) == 2 and np.isfinite(support).all() and not cuts:
            # A distribution on an interval, such as the beta, is stretched over the user's.
            scale = (support[1] - support[0]) / (high - low)
            return {"loc": support[0] - scale * low, "scale": scale}
        if finite_ends == [0]:  # a scale does not move an end at zero
            return {"loc": 0.0}
        return {"loc": 0.0, "scale": 1.0}

    def _has_density_at_zero(self) -> bool:
        """Whether the density at 0 is neither zero nor infinite, whatever the free shapes are."""
        shapes = {name: self.fixed.get(name, _OTHER_SHAPES) for name in self.shapes}
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.distribution.logpdf(0.0, **shapes)).all())

    def _is_positive(self, name: str) -> bool:
        if name == "loc":
            return False
        if name == "scale":
            return True
        for other in _OTHER_SHAPES:
            shapes = dict.fromkeys(self.shapes, other) | {name: _NEGATIVE_SHAPE}
            low, _ = self.distribution.support(**shapes)
            if not np.isnan(low):
                return False
        return True

    @property
    def distribution(self) -> "rv_continuous":
        return self._distribution

    def keywords(self, params: np.ndarray) -> dict[str, ArrayLike]:
        return {**self.fixed, **dict(zip(self.names, params))}

    def guess(self, y: np.ndarray) -> list[float]:
        """SciPy's own fit. Its search starts near 1, so the data are first brought there."""
        if not self.names:
            return []
        centre = 0.0 if "loc" in self.fixed else float(np.median(y))
        spread = 1.0
        if "scale" not in self.fixed:
            spread = float(np.abs(y - self.fixed.get("loc", centre)).mean())

        held = {f"f{name}": value for name, value in self.fixed.items()}
        if "floc" in held:
            held["floc"] /= spread
        *shapes, loc, scale = self.distribution.fit((y - centre) / spread, **held)

        estimates = dict(zip(self.shapes, shapes))
        estimates["loc"] = centre + spread * loc
        estimates["scale"] = spread * scale
        return [estimates[name] for name in self.names]

    def other_guesses(self, y: np.ndarray) -> list[list[float]]:
        """For each pattern of signs that the free shapes can have, the likeliest of a lattice."""
        if not set(self.shapes) & set(self.names):
            return []
        shapes, quartiles = self._shape_lattice
        lower, median, upper = quartiles.T
        data_lower, data_median, data_upper = np.quantile(y, _QUARTILES)

        members = dict(zip(self.shapes, shapes.T))
        if "loc" in self.names:
            members["scale"] = (data_upper - data_lower) / (upper - lower)
            members["loc"] = data_median - members["scale"] * median
        elif "scale" in self.names:
            members["scale"] = (data_median - self.fixed["loc"]) / median
        guesses = np.column_stack([members[name] for name in self.names])
        loglikes = self.call("logpdf", y, guesses.T[:, :, None]).sum(axis=1)

        best_by_signs: dict[tuple[bool, ...], list[float]] = {}
        for k in np.argsort(-loglikes):
            if np.isfinite(loglikes[k]):
                best_by_signs.setdefault(tuple(shapes[k] > 0), guesses[k].tolist())
        return list(best_by_signs.values())

    @cached_property
    def _shape_lattice(self) -> tuple[np.ndarray, np.ndarray]:
        """Some shapes, and the quartiles of each one's standard member. Those can be slow."""
        axes = [
            _POSITIVE_STARTS if self._is_positive(name) else _SIGNED_STARTS for name in self.shapes
        ]
        shapes = np.array(list(itertools.product(*axes)))
        return shapes, self.distribution.ppf(_QUARTILES, *shapes.T[:, :, None])
