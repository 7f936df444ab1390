"""Any continuous distribution of scipy.stats as a family: which parameters are free, and how."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from tohm import inputs
from tohm.models.mixture.nonnested.families.base import WIDE, Family, Span

if TYPE_CHECKING:
    from scipy.stats import rv_continuous

#: Nothing is known of what a parameter does to the width, so it gets one span in both directions.
_SPAN = Span(below=5.0, above=5.0)
#: SciPy does not publish the ranges of its shapes. One counts as positive if this value is refused
#: with the other shapes at each of `_OTHER_SHAPES`; several are tried, as one may itself be barred.
_NEGATIVE_SHAPE = -0.25
_OTHER_SHAPES = (0.5, 1.0, 2.0)


def unfrozen(distribution: object) -> "rv_continuous":
    """The distribution from which a frozen one was made. Anything else is returned as it is."""
    return getattr(distribution, "dist", distribution)


class ScipyFamily(Family):
    """Shapes and scale are free, and the location too if the support is the whole line.

    The arguments of a frozen distribution are `fixed`. So are a location and a scale that would
    move an end of the support, as the likelihood is not regular in them.
    """

    def __init__(self, given: object, support: tuple[float, float], unit: inputs.Unit) -> None:
        self._distribution = unfrozen(given)
        self.name = self.distribution.name
        self.shapes = (self.distribution.shapes or "").replace(",", " ").split()
        self.fixed = self._fixed_by_ends(support) | self._frozen_arguments(given, unit)
        self.names = tuple(
            name for name in (*self.shapes, "loc", "scale") if name not in self.fixed
        )
        self.positive = tuple(self._is_positive(name) for name in self.names)

        self.log_axis = self.distribution.a == 0 and self.fixed.get("loc") == 0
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

    def _fixed_by_ends(self, support: tuple[float, float]) -> dict[str, float]:
        """The location and the scale that keep the finite ends of the distribution in place."""
        low = self.distribution.a
        high = self.distribution.b
        finite_ends = [end for end in (low, high) if np.isfinite(end)]
        if not finite_ends:
            return {}
        if len(finite_ends) == 2 and np.isfinite(support).all():
            # A distribution on an interval, such as the beta, is stretched over the user's.
            scale = (support[1] - support[0]) / (high - low)
            return {"loc": support[0] - scale * low, "scale": scale}
        if finite_ends == [0]:  # a scale does not move an end at zero
            return {"loc": 0.0}
        return {"loc": 0.0, "scale": 1.0}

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
