"""The null of a bump hunt: a background, and the bumps that were found before.

Its density is ``(background + sum_h a_h bump_h) / (1 + sum_h a_h)``. A dip has a negative a_h.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tohm.models.mixture.bump.background import Background
from tohm.models.mixture.bump.profile import Bumps
from tohm.models.mixture.solver import Component
from tohm.numerics.quadrature import mesh
from tohm.results.records import numbered

_ROAM = 5.0  # the furthest that a bump may move, in units of its profile's scale
_DEEPEST = 0.99  # the share of the background that a dip in the null may absorb
_FAINTEST = -5.0  # the log of the share of its amplitude that a bump keeps at least


@dataclass(frozen=True)
class Bump:
    """One bump. Its width is free between two `widths`, follows a function, or else is held."""

    amplitude: float
    location: float
    width: float
    widths: tuple[float, float] | Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def size(self) -> int:
        """The number of its parameters."""
        return 2 + isinstance(self.widths, tuple)


class Null(Component):
    """The working coordinates are the background's, and then those of each bump in `held`.

    These are the log of its amplitude, its move and the log of its width, all from its own values.
    `start` holds the background's.
    """

    may_vanish = False

    def __init__(
        self, background: Background, bumps: Bumps, held: tuple[Bump, ...], start: np.ndarray
    ) -> None:
        self.background, self.bumps, self.held = background, bumps, held
        ends = np.cumsum([len(start), *(bump.size for bump in held)])
        self.base, *self.parts = (slice(a, b) for a, b in zip([0, *ends], ends))
        self.fitted = np.append(start, np.zeros(ends[-1] - len(start)))
        self.low, self.high = np.full(ends[-1], -np.inf), np.full(ends[-1], np.inf)
        #: For the location of each dip, where it is deepest and the background's log-density there.
        self.bottoms: dict[float, tuple[np.ndarray, float]] = {}
        for bump, part in zip(held, self.parts):
            moves = (bumps.edges[[0, -1]] - bump.location) / (bump.width * bumps.profile.scale)
            bounds = [(_FAINTEST, self._largest(bump)), np.clip(moves, -_ROAM, _ROAM)]
            if isinstance(bump.widths, tuple):
                bounds.append(np.log(np.array(bump.widths) / bump.width))
            # A start within rounding of a bound would stop Newton's first step dead.
            self.low[part], self.high[part] = np.round(np.transpose(bounds), 7)
        self.fitted = np.clip(self.fitted, self.low, self.high)
        self.names = self.labels(len(held) + 1)

    def labels(self, count: int) -> tuple[str, ...]:
        """The names of `natural`, when there are `count` effects in all."""
        own = (
            numbered(name, k, count)
            for k, bump in enumerate(self.held)
            for name in ("eta", "location", "width")[: bump.size]
        )
        return (*own, *self.background.names)

    def probes(self, *locations: np.ndarray) -> np.ndarray:
        """Values where events can occur, at which a density is kept from going negative."""
        bumps = self.bumps
        if bumps.binned:
            return np.flatnonzero(bumps.live)
        x = np.concatenate([mesh(bumps.edges[0], bumps.edges[-1], 128), bumps.edges, *locations])
        x = np.unique(
            np.clip(np.append(x, np.nextafter(bumps.edges, -np.inf)), *bumps.edges[[0, -1]])
        )
        with np.errstate(all="ignore"):
            return x[np.isfinite(self.background.table(x, self.fitted[None, self.base])[0])]

    def around(self, bump: Bump) -> np.ndarray:
        """Points that resolve a bump."""
        return bump.location + bump.width * self.bumps.profile.scale * np.linspace(-6, 6, 49)

    def _largest(self, bump: Bump) -> float:
        """The log of the most by which an amplitude may grow."""
        if bump.amplitude > 0:  # the background keeps half an event, so that its shape is defined
            return math.log(2 * self.background.n / bump.amplitude)
        y, at = self.probes(self.around(bump)), (np.array([bump.location]), np.array([bump.width]))
        base = self.background.table(y, self.fitted[None, self.base])[0]
        room = base - self.bumps.log_density(y, *at)[0]
        self.bottoms[bump.location] = y[[room.argmin()]], base[room.argmin()]
        return room.min() + math.log(_DEEPEST / -bump.amplitude)

    def _moved(self, t: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each bump's amplitude, location and width, for rows of working coordinates."""
        moved = []
        for bump, part in zip(self.held, self.parts):
            own = t[:, part].T
            location = bump.location + bump.width * self.bumps.profile.scale * own[1]
            if callable(bump.widths):
                width = bump.widths(location)
            else:
                width = bump.width * np.exp(own[2:].sum(axis=0))
            amplitude = bump.amplitude * np.exp(own[0])
            if (
                bump.amplitude < 0
            ):  # it keeps its depth, so that one bound keeps the density positive
                y, level = self.bottoms[bump.location]
                grown = self.background.table(y, t[:, self.base])[:, 0] - level
                amplitude *= np.exp(grown) * width / bump.width
            moved.append((amplitude, location, width))
        return moved

    def split(self, y: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The density's two parts: the background's, and that of all the bumps."""
        # Most rows of a stencil differ in other parameters than those of any one part.
        own = t[:, self.base]
        keys = (
            np.column_stack([own, np.zeros(len(t))]).copy().view(f"V{8 * own.shape[1] + 8}")[:, 0]
        )
        _, first, back = np.unique(keys, return_index=True, return_inverse=True)
        base = np.exp(self.background.table(y, own[first]))[back]
        extra, total = np.zeros_like(base), np.ones((len(t), 1))
        for amplitude, location, width in self._moved(t):
            at, back = np.unique(location + 1j * width, return_inverse=True)
            extra += amplitude[:, None] * np.exp(self.bumps.log_density(y, at.real, at.imag))[back]
            total += amplitude[:, None]
        return base / total, extra / total

    def table(self, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        if not self.held:
            return self.background.table(y, t)
        return np.log(np.maximum(np.add(*self.split(y, t)), 0))

    def masses_between(self, edges: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The probability of each interval between edges inside the support."""
        masses, total = self.background.masses_between(edges, t[self.base]), 1.0
        for amplitude, *at in self._moved(t[None]):
            masses = masses + amplitude[0] * self.bump_between(edges, *at)
            total += amplitude[0]
        return np.maximum(masses / total, 0)

    def bump_between(
        self, edges: np.ndarray, location: np.ndarray, width: np.ndarray
    ) -> np.ndarray:
        """The probability of each such interval under one bump."""
        bumps = self.bumps
        pieces = np.union1d(edges, np.clip(bumps.edges, edges[0], edges[-1]))
        live = bumps.live[np.searchsorted(bumps.edges[1:-1], pieces[:-1], "right")]
        masses = np.append(bumps.between(pieces, location, width)[0] * live, 0)
        sums = np.add.reduceat(masses, np.searchsorted(pieces, edges))[:-1]
        return np.where(np.diff(edges) > 0, sums, 0) / bumps.mass(location, width)[0]

    def natural(self, t: np.ndarray) -> np.ndarray:
        moved = self._moved(t[None])
        total = 1 + sum(amplitude for amplitude, _, _ in moved)
        own = [(a / total, *at)[: bump.size] for bump, (a, *at) in zip(self.held, moved)]
        return np.concatenate(
            [*(v for values in own for v in values), self.background.natural(t[self.base])]
        )

    def at(self, t: np.ndarray, new: Bump | None = None) -> "Null":
        """The same null, centred on `t`. A `new` bump's amplitude is its share of all events."""
        held = [
            replace(bump, amplitude=a[0], location=location[0], width=width[0])
            for bump, (a, location, width) in zip(self.held, self._moved(t[None]))
        ]
        if new is not None:
            total = 1 + sum(bump.amplitude for bump in held)
            held.append(
                replace(new, amplitude=total * new.amplitude / max(1 - new.amplitude, 1e-6))
            )
        return Null(self.background, self.bumps, tuple(held), t[self.base])
