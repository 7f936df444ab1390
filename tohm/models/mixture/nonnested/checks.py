"""What a user should know about a fitted mixture of two families. For tied data, see ties.py."""

from collections.abc import Iterator

import numpy as np

from tohm.inference.protocol import Note
from tohm.models.mixture.nonnested.truncated import Truncated

#: Two fits that are fewer standard errors apart than this are as good as the same distribution.
_LEAST_SEPARATION = 0.5


def bound_notes(null: Truncated, eta: float, t: np.ndarray) -> Iterator[Note]:
    """Say which parameters of the null component, fitted at `t`, are on their bounds."""
    on_bound = (t <= null.low) | (t >= null.high)
    # At eta = 1 the null component is gone, and its parameters mean nothing.
    if eta < 1 and on_bound.any():
        names = ", ".join(null.names[k] for k in np.flatnonzero(on_bound))
        yield Note(
            f"At theta-hat the null's {names} is on its bound, so the statistic depends on it."
        )


def overlap_notes(ratios: np.ndarray, mass: np.ndarray, n: int) -> Iterator[Note]:
    """Say if `n` observations can hardly tell the two families' own fits apart.

    `ratios` is the alternative's density g over the null's f, in cells that have the probabilities
    `mass`. For close densities, 4 n times the integral of (sqrt g - sqrt f)**2 is the square of
    their distance in standard errors.
    """
    squared_separation = 4 * n * (mass @ (np.sqrt(ratios) - 1) ** 2)
    if squared_separation < _LEAST_SEPARATION**2:
        yield Note(
            "The two families overlap, or nearly so, at these data: their fits are almost the "
            "same distribution, so the test has little power to tell them apart."
        )
