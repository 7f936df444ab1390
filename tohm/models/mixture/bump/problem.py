"""A bump hunt, read and checked."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from tohm import inputs
from tohm.geometry.grid import check_shape
from tohm.models.mixture.bump.null import Null
from tohm.models.mixture.bump.shape import TemplateCounts
from tohm.models.mixture.bump.spectrum import Spectrum
from tohm.numerics.quadrature import mesh

#: The rising widths to scan, which may be just one; or a user's function of the location.
Widths: TypeAlias = np.ndarray | Callable[[float], float]

#: What is sought under each alternative.
_EFFECTS = {"greater": "bump", "less": "dip", "two-sided": "line"}
#: The spline of a width function reaches so many scales of the bump to each side. That is over
#: twice as far as one fit may move it, and its knots are a quarter of a scale apart.
_SPLINE_REACH = 12
_SPLINE_KNOTS = 97
#: The spacing of the default grid, in scales of the bump. For a Gaussian on a flat background,
#: neighbouring scores then have the correlation exp(-1/16), or 0.94.
_GRID_SPACING = 0.5
#: The steps in which a width that varies is followed across the support.
_WIDTH_STEPS = 256
#: A support that exceeds a whole number of the grid's steps by less than this does so by rounding.
_STEP_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class BumpProblem:
    """A spectrum, the null fitted to it, and the width and sign of the bump."""

    spectrum: Spectrum
    null: Null
    #: The fit without the bumps that `null` holds.
    background_only: Null
    width: Widths
    alternative: str

    @property
    def errors(self) -> TemplateCounts | None:
        """The template's own counts, if it has errors."""
        return self.null.background.shape.errors

    @property
    def scale(self) -> float:
        """The scale of the bump's shape, in widths."""
        return self.null.bumps.shape.scale

    @property
    def effect(self) -> str:
        """What is sought, in a word."""
        return _EFFECTS[self.alternative]

    @property
    def scans_width(self) -> bool:
        """Whether the width must be an axis of the grid."""
        return not callable(self.width) and len(self.width) > 1

    def width_at(self, location: np.ndarray) -> np.ndarray:
        """The bump's width at some locations; the least one if it is scanned."""
        if not callable(self.width):
            return np.full(len(location), self.width[0])
        width = inputs.array([self.width(x) for x in location], "width", self.spectrum.unit)
        if width.shape != location.shape or not (np.isfinite(width) & (width > 0)).all():
            raise ValueError("the width function must give a positive number at every location")
        return width

    def default_locations(self) -> np.ndarray:
        """Places across the support that are evenly spaced in units of the local width."""
        x = mesh(self.spectrum.low, self.spectrum.high, _WIDTH_STEPS)
        steps = np.diff(x)
        widths_so_far = np.append(0, np.cumsum(steps / self.width_at(x[:-1] + steps / 2)))
        n_steps = widths_so_far[-1] / (_GRID_SPACING * self.scale)
        check_shape([n_steps])
        evenly = np.linspace(0, widths_so_far[-1], math.ceil(n_steps - _STEP_ROUNDING) + 1)
        return np.interp(evenly, widths_so_far, x)

    def width_spline(self, location: float, width: float) -> Callable[[np.ndarray], np.ndarray]:
        """A width that is a function, over the range in which a bump of this `width` may move.

        Fits call the spline, so that they run none of the user's code.
        """
        from scipy.interpolate import CubicSpline

        reach = _SPLINE_REACH * self.scale * width
        low = max(location - reach, self.spectrum.low)
        high = min(location + reach, self.spectrum.high)
        knots = np.linspace(low, high, _SPLINE_KNOTS)
        return CubicSpline(knots, self.width_at(knots))
