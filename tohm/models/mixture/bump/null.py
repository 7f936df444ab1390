"""The null of a bump hunt: a background, and the bumps that were found before.

With b the background's density, and g_h that of the bump h, whose *amplitude* is a_h,

    f = (b + sum_h a_h g_h) / (1 + sum_h a_h).

So an amplitude is a bump's events over the background's, and is negative for a dip. The working
coordinates are laid out as in `mixture.held`, where a bump's log size is the log of its amplitude
over its starting one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tohm.models.mixture.bump.background import Background
from tohm.models.mixture.bump.profile import BumpFamily, Placements
from tohm.models.mixture.held import HeldEffect, ParameterLayout, Range, parameter_names
from tohm.models.mixture.solver import Component

#: The names of the coordinates of a bump's place.
AXES = ("location", "width")

#: The share of the background that a held dip may absorb. The rest keeps the density positive.
_DEEPEST_DIP = 0.99
#: The least log size of a held bump. One that vanished would leave its place undefined.
_LEAST_LOG_SIZE = -5.0
#: The least share of all events that the null keeps beside a new bump, for a finite amplitude.
_LEAST_NULL_SHARE = 1e-6
#: Bounds are rounded to so many decimals. A start within rounding of a bound would otherwise stop
#: Newton's first step dead.
_BOUND_DECIMALS = 7
#: Offsets that resolve a bump, in its scales: a quarter apart, out to where a Gaussian is 1e-8.
_OFFSETS_AROUND = np.linspace(-6, 6, 49)


@dataclass(frozen=True, kw_only=True)
class Bump(HeldEffect):
    """One bump or dip. Its width is free in a range, follows a function, or else is fixed."""

    amplitude: float
    location: float
    #: Gives the width at any location near this one.
    width_function: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def position(self) -> tuple[float]:
        return (self.location,)


class DensityParts(NamedTuple):
    """The two terms of the null's density: the background's, and that of all the bumps."""

    background: np.ndarray
    bumps: np.ndarray


class _MovedBump(NamedTuple):
    """A held bump at each of some rows of working coordinates."""

    amplitude: np.ndarray
    placements: Placements


class _Bottom(NamedTuple):
    """Where a dip is deepest relative to the background, at the start of a fit."""

    #: That value of the spectrum, as an array of one.
    y: np.ndarray
    log_background: float
    log_dip: float


class Null(Component):
    """A `background` with some `held` members of a family of `bumps`.

    `background_start` holds the background's working coordinates. Those of the bumps start at 0.
    """

    may_vanish = False

    def __init__(
        self,
        background: Background,
        bumps: BumpFamily,
        held: tuple[Bump, ...],
        background_start: np.ndarray,
    ) -> None:
        self.background = background
        self.spectrum = background.spectrum
        self.bumps = bumps
        self.held = held
        self.layout = ParameterLayout(len(background_start), [bump.n_parameters for bump in held])
        # A search names the held bumps as the first of one more.
        self.names = self.labels(len(held) + 1)

        self._background_start = background_start
        #: The bottom of each held dip, and None for each bump.
        self._bottoms = [self._bottom(bump) if bump.amplitude < 0 else None for bump in held]
        self.low, self.high = self._bounds()
        start = np.zeros(self.layout.size)
        start[self.layout.background] = background_start
        self.fitted = np.clip(start, self.low, self.high)

    def labels(self, count: int) -> tuple[str, ...]:
        """The names of `natural`, when there are `count` effects in all."""
        return (*parameter_names(self.held, AXES, count), *self.background.names)

    def natural(self, t: np.ndarray) -> np.ndarray:
        """Each bump's share of the null's events and its free place; then the background's."""
        moved = self._moved(t[None])
        total = 1 + sum(bump.amplitude for bump in moved)
        parameters = []
        for held, (amplitude, placements) in zip(self.held, moved):
            parameters += [amplitude / total, placements.location]
            if held.width_range is not None:
                parameters.append(placements.width)
        parameters.append(self.background.natural(t[self.layout.background]))
        return np.concatenate(parameters)

    # The density.

    def table(self, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        if not self.held:
            return self.background.table(y, t)
        parts = self.split(y, t)
        return np.log(np.maximum(parts.background + parts.bumps, 0))

    def split(self, y: np.ndarray, t: np.ndarray) -> DensityParts:
        """The terms of the density: each has a row for each row of `t`, a column for each value."""
        # Most rows of a stencil leave any one term as it is, so its repeats are not computed.
        distinct, which = _distinct_rows(t[:, self.layout.background])
        background = np.exp(self.background.table(y, distinct))[which]

        bumps = np.zeros_like(background)
        total = np.ones((len(t), 1))
        for amplitude, placements in self._moved(t):
            # As complex numbers, the pairs can be compared in one quick pass.
            pairs, which = np.unique(
                placements.location + 1j * placements.width, return_inverse=True
            )
            density = np.exp(self.bumps.table(y, Placements(pairs.real, pairs.imag)))[which]
            bumps += amplitude[:, None] * density
            total += amplitude[:, None]
        return DensityParts(background / total, bumps / total)

    def masses_between(self, edges: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The probability of each interval between `edges` inside the support, at one `t`."""
        masses = self.background.masses_between(edges, t[self.layout.background])
        total = 1.0
        for amplitude, placement in self._moved(t[None]):
            masses = masses + amplitude[0] * self.bumps.masses_between(edges, placement)
            total += amplitude[0]
        return np.maximum(masses / total, 0)

    def _moved(self, t: np.ndarray) -> list[_MovedBump]:
        """Each held bump, for rows of working coordinates."""
        moved = []
        for bump, part, bottom in zip(self.held, self.layout.effects, self._bottoms):
            coordinates = t[:, part].T
            amplitude = bump.amplitude * np.exp(coordinates[0])
            location = bump.location + bump.move_unit(self.bumps.shape.scale) * coordinates[1]
            if bump.width_function is not None:
                width = bump.width_function(location)
            elif bump.width_range is not None:
                width = bump.width * np.exp(coordinates[2])
            else:
                width = np.full(len(t), bump.width)

            if bottom is not None:
                # A dip keeps its depth relative to the background as that and its width change. One
                # bound on its log size then keeps the density positive.
                log_background = self.background.table(bottom.y, t[:, self.layout.background])[:, 0]
                amplitude *= np.exp(log_background - bottom.log_background) * width / bump.width
            moved.append(_MovedBump(amplitude, Placements(location, width)))
        return moved

    # Other nulls.

    def centred_at(self, t: np.ndarray) -> "Null":
        """The same null, with its fit and the starts of its bumps at `t`."""
        return Null(self.background, self.bumps, self._held_at(t), t[self.layout.background])

    def keeping(self, numbers: Sequence[int]) -> "Null":
        """The same null with only some of its bumps, which has yet to be fitted."""
        held = tuple(self.held[number] for number in numbers)
        return Null(self.background, self.bumps, held, self._background_start)

    def with_bump(self, t: np.ndarray, new: Bump, share: float) -> "Null":
        """As `centred_at`, with one more bump. Its amplitude gives it a `share` of all events."""
        held = self._held_at(t)
        total = 1 + sum(bump.amplitude for bump in held)
        new = replace(new, amplitude=total * share / max(1 - share, _LEAST_NULL_SHARE))
        return Null(self.background, self.bumps, (*held, new), t[self.layout.background])

    def confined(self, ranges: tuple[Range, ...]) -> "Null":
        """The same null, whose bumps must lie within the `ranges` of their position."""
        held = tuple(
            replace(bump, location=np.clip(bump.location, *ranges[0]), position_ranges=ranges)
            for bump in self.held
        )
        return Null(self.background, self.bumps, held, self._background_start)

    def _held_at(self, t: np.ndarray) -> tuple[Bump, ...]:
        return tuple(
            replace(bump, amplitude=amplitude[0], location=at.location[0], width=at.width[0])
            for bump, (amplitude, at) in zip(self.held, self._moved(t[None]))
        )

    # The bounds, which keep the density positive.

    def places_around(self, bump: Bump) -> np.ndarray:
        """Places on the axis that resolve a bump."""
        return bump.location + bump.move_unit(self.bumps.shape.scale) * _OFFSETS_AROUND

    def probes(self, places: np.ndarray) -> np.ndarray:
        """The values at which a density is kept positive, if its features are at these `places`."""
        return self.spectrum.probes(self.bumps.edges, self.bumps.live, places, self._log_background)

    def _log_background(self, y: np.ndarray) -> np.ndarray:
        return self.background.table(y, self._background_start[None])[0]

    def _bottom(self, dip: Bump) -> _Bottom:
        y = self.probes(self.places_around(dip))
        placement = Placements(np.array([dip.location]), np.array([dip.width]))
        log_background = self._log_background(y)
        log_dip = self.bumps.table(y, placement)[0]
        deepest = (log_background - log_dip).argmin()
        return _Bottom(y[[deepest]], log_background[deepest], log_dip[deepest])

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds of the working coordinates. The background has none."""
        low = np.full(self.layout.size, -np.inf)
        high = np.full(self.layout.size, np.inf)
        support = (self.bumps.edges[0], self.bumps.edges[-1])
        for bump, part, bottom in zip(self.held, self.layout.effects, self._bottoms):
            if bottom is None:
                # The background keeps half an event, so that its shape is defined.
                most_log_size = math.log(2 * self.spectrum.total / bump.amplitude)
            else:
                log_room = bottom.log_background - bottom.log_dip
                most_log_size = log_room + math.log(_DEEPEST_DIP / -bump.amplitude)
            least_moves, most_moves = bump.move_bounds(self.bumps.shape.scale, support)
            low[part] = np.append(_LEAST_LOG_SIZE, least_moves)
            high[part] = np.append(most_log_size, most_moves)
        return np.round(low, _BOUND_DECIMALS), np.round(high, _BOUND_DECIMALS)


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and which of them each row is."""
    # Whole rows are compared as bytes, which is quick. The zeros serve rows that are empty.
    padded = np.ascontiguousarray(np.column_stack([rows, np.zeros(len(rows))]))
    keys = padded.view(f"V{padded.itemsize * padded.shape[1]}")[:, 0]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], which
