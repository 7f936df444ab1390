"""The density of a map: a background, plus some sources.

    density(x) = known(x) exp(beta . terms(x)) + sum over the sources of share * g(x),

where g is a source's normalised profile (see `profile`), and the terms are those of `surface`. The
constant in `beta` gives the background the share that the sources leave. This describes the null
of a search, which holds the sources that were found before, and also a fit with one source more.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tohm.geometry.regions import Pair, Region
from tohm.models.mixture.held import HeldEffect
from tohm.models.mixture.source.background import KnownBackground
from tohm.models.mixture.source.floats import TINY
from tohm.models.mixture.source.profile import SignalShape
from tohm.models.mixture.source.surface import Surface
from tohm.models.mixture.source.varying import Varying


@dataclass(frozen=True, kw_only=True)
class Source(HeldEffect):
    """One source of a density."""

    x: float
    y: float
    #: Its share of all events.
    share: float
    #: What it adds to the density where its profile is 1: its share over the profile's mass.
    height: float

    @property
    def position(self) -> tuple[float, float]:
        return self.x, self.y

    def distance(self, region: Region, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The distance of some points from it."""
        return region.distance_between(region.embed(x, y), self.embedded(region))

    def embedded(self, region: Region) -> np.ndarray:
        """Its Cartesian coordinates, as a column."""
        return region.embed(np.array([self.x]), np.array([self.y]))


@dataclass(frozen=True, eq=False)
class Density:
    """A background and some sources, which together integrate to 1."""

    surface: Surface
    profile: SignalShape
    beta: np.ndarray
    sources: tuple[Source, ...] = ()

    @property
    def known(self) -> KnownBackground:
        """The known shape, and where events can occur."""
        return self.surface.known

    @property
    def region(self) -> Region:
        """The region that it covers."""
        return self.surface.known.region

    @property
    def fixed(self) -> bool:
        """Whether it has nothing to fit: it is then the known shape itself."""
        return self.surface.size == 1 and not self.sources

    def background(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The density without the sources, at points of the region."""
        return self.known.density(x, y) * self.surface.factor(self.beta, x, y)

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The density at points where events can occur."""
        if self.fixed:
            return self.known.density(x, y)
        total = self.background(x, y)
        for source in self.sources:
            total += source.height * self.profile(source.distance(self.region, x, y) / source.width)
        return total

    def anywhere(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The density at any points. It is zero where nothing can be observed."""
        observable = self.known.observable(x, y)
        values = np.zeros(len(x))
        values[observable] = self(x[observable], y[observable])
        return values

    def with_source(self, new: Source) -> "Density":
        """Add a source, and scale all else down to make room for its share."""
        rest = 1 - new.share
        beta = self.beta.copy()
        beta[0] += math.log(max(rest, TINY))
        held = [
            replace(source, share=source.share * rest, height=source.height * rest)
            for source in self.sources
        ]
        return replace(self, beta=beta, sources=(*held, new))

    @cached_property
    def _background_sampler(self) -> KnownBackground:
        if not self.surface.degree:
            return self.known
        return Varying(self.region, self.background, self.surface.description)

    def draw(self, n: int, rng: np.random.Generator) -> Pair:
        """Simulate `n` events: first those of the background, and then those of each source."""
        if not self.sources:
            return self._background_sampler.draw(n, rng)
        shares = np.array([source.share for source in self.sources])
        shares = shares / max(shares.sum(), 1)  # rounding may have left their sum above 1
        # NumPy gives the last category whatever probability the others leave.
        *source_counts, background_count = rng.multinomial(n, np.append(shares, 0))
        parts = [self._background_sampler.draw(background_count, rng)]
        for source, count in zip(self.sources, source_counts):
            events = self.known.draw_source(
                source.x, source.y, source.width, count, rng, self.profile
            )
            parts.append(events)
        return np.concatenate([x for x, _ in parts]), np.concatenate([y for _, y in parts])
