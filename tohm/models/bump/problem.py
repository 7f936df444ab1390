"""A bump hunt, read and checked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tohm.inputs import Values
from tohm.models.bump.background import Background


@dataclass(frozen=True, eq=False)
class BumpProblem:
    """Sorted events and their support, or counts and their `edges` if there are no `values`."""

    endog: str
    data: np.ndarray
    values: Values | None
    edges: np.ndarray
    background: Background
    width: np.ndarray | Callable[[float], float]

    def width_at(self, location: np.ndarray) -> np.ndarray:
        """The bump's width; the least one if it is scanned."""
        if not callable(self.width):
            return np.full(len(location), self.width[0])
        width = np.array([self.width(at) for at in location], dtype=float)
        if width.shape != location.shape or not (np.isfinite(width) & (width > 0)).all():
            raise ValueError("the width function must give a positive number at every location")
        return width

    @property
    def scans_width(self) -> bool:
        """Whether the width is an axis of the grid."""
        return not callable(self.width) and len(self.width) > 1
