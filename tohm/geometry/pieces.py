"""Unconnected pieces of a search, such as chromosomes, laid end to end along one axis.

One extra index, a *joint*, stands between each piece and the next. The grid's mask leaves it out,
so no excursion set reaches from one piece into another.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

#: Along all the pieces, points at one place are this share of the median step apart. That is too
#: little to see in a plot.
_TIED_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Pieces:
    """Which piece each index along an axis belongs to, and where in that piece it lies."""

    #: What a piece is called, such as "chromosome".
    name: str
    #: The label of each piece, in order.
    labels: Sequence[Hashable]
    #: The name of the grid's axis along which the pieces lie.
    axis: str
    #: For each index along that axis, the coordinate within its piece; NaN at a joint. Neighbours
    #: may have the same, as two markers at one place do.
    coordinates: np.ndarray

    @property
    def number(self) -> np.ndarray:
        """Which piece each index along the axis is in. A joint goes with the piece after it."""
        return np.cumsum(np.isnan(self.coordinates))

    def span(self, piece: int) -> np.ndarray:
        """The indices along the axis that belong to one piece."""
        is_joint = np.isnan(self.coordinates)
        return np.flatnonzero((self.number == piece) & ~is_joint)

    def distances(self) -> np.ndarray:
        """The distance along all the pieces, with the median step on each side of a joint."""
        steps = np.abs(np.diff(self.coordinates))
        median_step = np.median(steps[steps > 0])
        steps = np.nan_to_num(steps, nan=median_step)
        steps[steps == 0] = _TIED_STEP * median_step
        return np.append(0, np.cumsum(steps))


def spread_ties(values: np.ndarray) -> np.ndarray:
    """Move the repeats in a sorted axis on by rounding errors, as a grid's values must differ."""
    if (np.diff(values) != 0).all():
        return values
    if values[0] > values[-1]:
        return -spread_ties(-values)
    n_earlier_repeats = np.arange(len(values)) - np.searchsorted(values, values)
    return values + n_earlier_repeats * np.spacing(2 * np.abs(values).max())


def end_to_end(parts: Sequence[np.ndarray], axis: int, joint: float = np.nan) -> np.ndarray:
    """Join arrays along an axis, with one layer of the value `joint` between them."""
    first = parts[0]
    layer = np.full_like(first.take([0], axis), joint)
    joined = [first]
    for part in parts[1:]:
        joined += [layer, part]
    return np.concatenate(joined, axis)
