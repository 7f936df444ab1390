"""Sources and bumps that a null holds: how far they may move, and their parameters.

After an effect is found, the search for the next one has it in the null. Its place was estimated,
so it is refitted like any other nuisance parameter, but only near where it was found. Such a fit
has the working coordinates

    the background's,  then for each effect:  log size,  moves,  log(width / starting width).

There is a move along each axis of the data, counted from the starting position in units of
`HeldEffect.move_unit`. The last coordinate exists only if the width is free. In these units, 1 is
a long way for every coordinate of an effect, as the optimiser expects.

A kind of effect subclasses `HeldEffect` with its position and its size, lays out its fit with
`ParameterLayout`, and names what it reports with `parameter_names`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from tohm.results.records import numbered

#: The furthest that a held effect may move along an axis, in its `move_unit`. That is far more
#: than the error of a significant effect, yet one that a replicate lacks cannot cross the grid.
MAX_MOVE = 5.0

#: The least and the greatest value of a coordinate or a parameter.
Range: TypeAlias = tuple[float, float]
UNLIMITED: Range = (-np.inf, np.inf)


@dataclass(frozen=True, kw_only=True)
class HeldEffect(ABC):
    """A source or a bump with its place. A subclass adds the fields of its position and size."""

    width: float
    #: The least and the largest width if the width is a free parameter, and otherwise None.
    width_range: Range | None = None
    #: The range of each coordinate of its position, if a fit must keep it within a user's grid.
    position_ranges: tuple[Range, ...] | None = None

    @property
    @abstractmethod
    def position(self) -> tuple[float, ...]:
        """Its coordinate on each axis of the data."""

    @property
    def place(self) -> tuple[float, ...]:
        """Its position and then its width, whether or not that is free."""
        return (*self.position, self.width)

    @property
    def free_place(self) -> tuple[float, ...]:
        """The coordinates of its place that are parameters."""
        return self.position if self.width_range is None else self.place

    @property
    def n_parameters(self) -> int:
        """The number of its parameters: one for its size, and those of its place."""
        return 1 + len(self.free_place)

    def move_unit(self, scale: float) -> float:
        """The length of a move of 1, if the profile changes over `scale` widths."""
        return self.width * scale

    def move_bounds(
        self, scale: float, limits: Range = UNLIMITED, lengths: Sequence[float] = (1.0, 1.0)
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds of its moves and then, if it is free, of its log width.

        Each coordinate of its position also stays within `limits`, such as a spectrum's support.
        `lengths` has the distance that a unit of each coordinate stands for.
        """
        bounds = []
        for axis, coordinate in enumerate(self.position):
            ends = np.array(limits)
            if self.position_ranges is not None:
                ends = np.clip(self.position_ranges[axis], *limits)
            room = (ends - coordinate) * lengths[axis] / self.move_unit(scale)
            bounds.append(np.clip(room, -MAX_MOVE, MAX_MOVE))
        if self.width_range is not None:
            bounds.append(np.log(np.array(self.width_range) / self.width))
        low, high = np.transpose(bounds)
        return low, high


class ParameterLayout:
    """Where the background and each effect lie in a vector of working coordinates.

    `effect_sizes` has the number of coordinates of each effect: its `n_parameters`, or 1 if its
    place is pinned.
    """

    def __init__(self, background_size: int, effect_sizes: Sequence[int]) -> None:
        self.background = slice(0, background_size)
        #: The coordinates of each effect. The first of them is the log of its size.
        self.effects: list[slice] = []
        #: The number of coordinates in all.
        self.size = background_size
        for size in effect_sizes:
            self.effects.append(slice(self.size, self.size + size))
            self.size += size


def axis_parameter(axis: str) -> str:
    """The name of an effect's coordinate on an axis. It is the axis's own, unless that is eta."""
    return "eta_position" if axis == "eta" else axis


def parameter_names(effects: Sequence[HeldEffect], axes: Sequence[str], count: int) -> list[str]:
    """The names of each effect's share and `free_place` in turn: eta_1, location_1, eta_2, ...

    `axes` names the coordinates of a `place`, the width last. The names carry numbers unless
    `count` is 1. It is the number of effects in all, and so includes the new one of a search.
    """
    plain_names = ["eta", *map(axis_parameter, axes)]
    names = []
    for number, effect in enumerate(effects):
        for name in plain_names[: effect.n_parameters]:
            names.append(numbered(name, number, count))
    return names
