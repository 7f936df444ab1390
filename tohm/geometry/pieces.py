"""Unconnected pieces of a search, such as chromosomes, laid end to end along one axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Pieces:
    """The pieces' `labels`, under their `name`, and their own `coordinates` along `axis`.

    A NaN stands between the coordinates of two pieces, and the grid's mask leaves it out.
    """

    name: str
    labels: Sequence[Any]
    axis: str
    coordinates: np.ndarray

    @property
    def number(self) -> np.ndarray:
        """Which piece each index along the axis is in."""
        return np.cumsum(np.isnan(self.coordinates))

    def span(self, piece: int) -> np.ndarray:
        """The indices along the axis that belong to one piece."""
        return np.flatnonzero((self.number == piece) & ~np.isnan(self.coordinates))

    def distances(self) -> np.ndarray:
        """The distance along all the pieces, with a typical step on each side of a joint."""
        steps = np.abs(np.diff(self.coordinates))
        return np.append(0, np.cumsum(np.nan_to_num(steps, nan=np.nanmedian(steps))))


def end_to_end(parts: Sequence[np.ndarray], axis: int, joint: Any = np.nan) -> np.ndarray:
    """Join arrays along an axis, with one layer of `joint` between them."""
    layer = np.full_like(parts[0].take([0], axis), joint)
    return np.concatenate([array for part in parts for array in (layer, part)][1:], axis)
