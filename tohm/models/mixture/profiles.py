"""The shape of a signal, as a function of its offset over its width.

A user's profile is called once, at the `KNOTS`, and is interpolated from then on. A profile's
*scale* is the number of widths over which it changes: the width of the Gaussian whose field is as
smooth. Grids, moves and the resolution of two effects are all measured in it.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from tohm import inputs

#: The knots are evenly spaced within about this many widths of the centre, and geometrically
#: beyond it.
CENTRE = 0.05
#: Offsets, in widths, at which a profile is tabulated. In the wings they are 0.1% apart, and they
#: end near 100,000 widths, so that they hold the flux of a power law.
KNOTS = CENTRE * np.sinh(np.linspace(0, 15.2, 16_384))
#: No new effect is sought within this many of its `scale` of one that the null holds. Nearer than
#: that, a shift and a brightening of the held effect imitate most of the new one.
RESOLUTION = 1.5
#: Effects whose widths differ by this factor or more are told apart even at the same position.
_DISTINCT_WIDTH_RATIO = 2
#: Beyond this many widths, a NaN is taken for the inf / inf of a formula that has overflowed.
_OVERFLOW_OFFSET = 30
#: A profile must peak within this many widths of 0, and end below this share of its peak. One that
#: does not was most likely written as a function of the data's own coordinate.
_MAX_PEAK_OFFSET = 10
_MAX_END_SHARE = 1e-3
#: A change by this share of the peak between two knots is a jump. A Gaussian's largest is 0.0007.
_JUMP_SHARE = 0.05


class King:
    r"""The point-spread function of gamma-ray telescopes, which astronomers also call Moffat's.

    At d widths from the source it is :math:`(1 + d^2 / (2 \gamma))^{-\gamma}`.

    Parameters
    ----------
    gamma : float
        The index of the tail, above 1. A large one gives the Gaussian.

    Examples
    --------
    >>> King(2)([0, 2])
    array([1.  , 0.25])
    """

    def __init__(self, gamma: float) -> None:
        self.gamma = inputs.positive_number(gamma, "gamma")
        if self.gamma <= 1:
            raise ValueError(f"gamma must be above 1, or the flux is infinite; it is {gamma!r}")

    def __repr__(self) -> str:
        return f"King({self.gamma:g})"

    def __call__(self, offset: ArrayLike) -> np.ndarray:
        squared = inputs.array(offset, "offset") ** 2
        return np.exp(-self.gamma * np.log1p(squared / (2 * self.gamma)))


def profile_name(profile: object) -> str:
    """A few words for the summary."""
    if isinstance(profile, King):
        return repr(profile)
    if hasattr(profile, "icdf"):  # One of SciPy's newer distributions, whose text names it.
        return " ".join(str(profile).split())
    # A frozen SciPy distribution keeps its family, which has the name, in `dist`.
    family = getattr(profile, "dist", profile)
    return str(getattr(family, "name", None) or "given profile")


def tabulate(function: Callable[..., object], offsets: np.ndarray) -> np.ndarray:
    """A user's profile at some rising offsets, checked, and scaled to a peak of 1."""
    try:
        with np.errstate(all="ignore"):
            values = inputs.shape_function(function, "profile")(offsets.copy())
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"profile must take one array, of offsets over the width, and return numbers: {error}"
        ) from error
    if values.shape != offsets.shape:
        raise ValueError("profile must return one value for each offset")
    values[np.isnan(values) & (np.abs(offsets) > _OVERFLOW_OFFSET)] = 0
    _require_density(offsets, values)
    _require_central_peak(offsets, values)
    return values / values.max()


def _require_density(offsets: np.ndarray, values: np.ndarray) -> None:
    invalid = offsets[~(np.isfinite(values) & (values >= 0))]
    if len(invalid):
        nearest = invalid[np.abs(invalid).argmin()]
        raise ValueError(
            f"profile must be finite and non-negative, and is not at {nearest:.3g} widths"
        )
    if not values.any():
        raise ValueError("profile is zero everywhere")


def _require_central_peak(offsets: np.ndarray, values: np.ndarray) -> None:
    peak_offset = offsets[values.argmax()]
    end_share = values[-1] / values.max()
    if abs(peak_offset) > _MAX_PEAK_OFFSET or end_share > _MAX_END_SHARE:
        raise ValueError(
            "profile is a function of the offset over the width, so it must peak near 0 and fall "
            f"away; it peaks at {peak_offset:.3g} and ends at {end_share:.2g} of that"
        )


def has_jump(values: np.ndarray) -> bool:
    """Whether a tabulated profile jumps, so that the likelihood is not smooth in the place."""
    return bool(np.abs(np.diff(values)).max() > _JUMP_SHARE)


def require_smooth(jumps: bool) -> None:
    """Refuse to free the place of an effect whose profile jumps."""
    if jumps:
        raise ValueError(
            "refined and fit_sequential need a profile without jumps, since they move the effect "
            "along the slope of the likelihood; round the profile's edge"
        )


def blended(distance: np.ndarray, width: np.ndarray, held: float, scale: float) -> np.ndarray:
    """Flag the candidates that mostly repeat an effect of the width `held`, `distance` away."""
    close = distance < RESOLUTION * scale * held
    much_wider = width >= _DISTINCT_WIDTH_RATIO * held
    much_narrower = _DISTINCT_WIDTH_RATIO * width <= held
    return close & ~much_wider & ~much_narrower
