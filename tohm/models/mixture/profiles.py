"""The shape of a signal, as a function of its offset over its width."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tohm import inputs

CENTRE = 0.05
#: Offsets, in widths, at which a profile is tabulated: close at the centre, sparse in the wings.
KNOTS = CENTRE * np.sinh(np.linspace(0, 15.2, 16_384))
#: No new effect is sought within this many of its `scale` of one that the null holds.
RESOLUTION = 1.5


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

    def __call__(self, offset: Any) -> np.ndarray:
        squared = inputs.array(offset, "offset") ** 2
        return np.exp(-self.gamma * np.log1p(squared / (2 * self.gamma)))


def profile_name(profile: Any) -> str:
    """A few words for the summary."""
    family = getattr(getattr(profile, "dist", profile), "name", None)
    return repr(profile) if isinstance(profile, King) else str(family or "given profile")


def tabulate(function: Callable[..., Any], offsets: np.ndarray) -> np.ndarray:
    """A user's profile at some offsets, with a peak of 1."""
    try:
        with np.errstate(all="ignore"):
            values = inputs.shape_function(function, "profile")(offsets.copy())
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"profile must take one array, of offsets over the width, and return numbers: {error}"
        ) from error
    if values.shape != offsets.shape:
        raise ValueError("profile must return one value for each offset")
    values[np.isnan(values) & (np.abs(offsets) > 30)] = 0  # inf / inf, far out in a wing
    if not (good := np.isfinite(values) & (values >= 0)).all():
        at = offsets[~good][np.abs(offsets[~good]).argmin()]
        raise ValueError(f"profile must be finite and non-negative, and is not at {at:.3g} widths")
    if not values.any():
        raise ValueError("profile is zero everywhere")
    if abs(peak := offsets[values.argmax()]) > 10 or values[-1] > 1e-3 * values.max():
        raise ValueError(
            "profile is a function of the offset over the width, so it must peak near 0 and fall "
            f"away; it peaks at {peak:.3g} and ends at {values[-1] / values.max():.2g} of that"
        )
    return values / values.max()


def has_jump(values: np.ndarray) -> bool:
    """Whether a tabulated profile jumps, so that the likelihood is not smooth in the place."""
    return bool(np.abs(np.diff(values)).max() > 0.05)


def require_smooth(jumps: bool) -> None:
    """Refuse to free the place of an effect whose profile jumps."""
    if jumps:
        raise ValueError(
            "refined and fit_sequential need a profile without jumps, since they move the effect "
            "along the slope of the likelihood; round the profile's edge"
        )


def blended(distance: np.ndarray, width: np.ndarray, held: float, scale: float) -> np.ndarray:
    """Flag the candidates that mostly repeat an effect of the width `held`, `distance` away."""
    return (distance < RESOLUTION * scale * held) & (width < 2 * held) & (2 * width > held)
