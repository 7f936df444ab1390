"""Pick values by position. Positions that are consecutive are far faster as a slice."""

from typing import TypeAlias

import numpy as np

#: Some positions along an axis.
Positions: TypeAlias = np.ndarray | slice


def compact(positions: np.ndarray) -> Positions:
    """The same positions as a slice, if they rise or fall by one throughout."""
    steps = np.diff(positions)
    if not len(steps) or abs(steps[0]) != 1 or (steps != steps[0]).any():
        return positions
    stop = int(positions[-1] + steps[0])
    return slice(int(positions[0]), None if stop < 0 else stop, int(steps[0]))


def pick(values: np.ndarray, positions: Positions) -> np.ndarray:
    """``values[..., positions]``, which may be a view. For an array, `take` is the faster."""
    if isinstance(positions, slice):
        return values[..., positions]
    return values.take(positions, axis=-1)
