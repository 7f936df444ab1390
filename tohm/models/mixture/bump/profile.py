"""The shape of a bump, and its density on a spectrum.

A shape is a density k(z) in the offset over the width, z = (x - location) / width. A bump is

    g(x) = k(z) / (width K),

where K is the shape's probability over the part of the support in which events can occur.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from tohm.models.mixture.bump.background import centres, cut_at, sum_between
from tohm.models.mixture.bump.spectrum import Spectrum
from tohm.models.mixture.profiles import KNOTS, has_jump, profile_name, tabulate

#: A shape has a corner if its slope changes between two knots by this share of its steepest. The
#: knots are so close that a smooth shape's changes far less.
_CORNER = 0.02
#: The least scale of a shape, as a share of its extent. A jump makes the field rough at every
#: scale, so this trades the size of the default grid against what lies between its points.
_LEAST_SCALE_SHARE = 0.15
#: Smaller values of a shape count as zero, since the interpolation divides by their differences.
_NEGLIGIBLE_HEIGHT = 1e-200
#: The least density or probability, so that its log is finite.
_TINY = 1e-300


class SignalShape(ABC):
    """A bump's density, at z widths from its location."""

    #: A few words for the summary.
    name: str
    #: The width of the Gaussian whose field is as smooth.
    scale: float
    #: Whether it jumps, and whether it is free of corners too.
    jumps: bool
    smooth: bool

    @abstractmethod
    def log_density(self, z: np.ndarray) -> np.ndarray:
        """The log of the density."""

    @abstractmethod
    def masses(self, z: np.ndarray) -> np.ndarray:
        """The probability between neighbours in each rising row."""


class GaussianShape(SignalShape):
    """The standard normal density."""

    name = "Gaussian"
    scale = 1.0
    jumps = False
    smooth = True

    def log_density(self, z: np.ndarray) -> np.ndarray:
        return -0.5 * z * z - math.log(2 * math.pi) / 2

    def masses(self, z: np.ndarray) -> np.ndarray:
        # Differences of the nearer tail keep their digits far from the centre.
        tail = special.ndtr(-np.abs(z))
        straddles_centre = (z[:, :-1] < 0) & (z[:, 1:] > 0)
        if_straddling = 1 - tail[:, :-1] - tail[:, 1:]
        return np.where(straddles_centre, if_straddling, np.abs(np.diff(tail, axis=1)))


class TabulatedShape(SignalShape):
    """A user's profile. It is called once, so replicates run none of the user's code."""

    def __init__(self, function: Callable[..., object], name: str) -> None:
        from scipy.interpolate import PchipInterpolator

        z = np.append(-KNOTS[:0:-1], KNOTS)
        heights = tabulate(function, z)
        steps = np.diff(z)
        slopes = np.diff(heights) / steps

        self.name = name
        self.jumps = has_jump(heights)
        self.smooth = bool(np.abs(np.diff(slopes)).max() < _CORNER * np.abs(slopes).max())

        # For a Gaussian, the integral of k**2 over that of 2 k'**2 is the squared width. The peak
        # is 1, so the first integral also measures the shape's extent.
        extent = heights[1:] ** 2 @ steps
        roughness = 2 * slopes**2 @ steps
        self.scale = max(math.sqrt(extent / roughness), _LEAST_SCALE_SHARE * extent)

        # A monotone interpolation cannot go negative between the knots.
        with np.errstate(all="ignore"):
            self._density = PchipInterpolator(z, np.where(heights > _NEGLIGIBLE_HEIGHT, heights, 0))
            self._density.c /= self._density.integrate(z[0], z[-1])
        self._cdf = self._density.antiderivative()

    def log_density(self, z: np.ndarray) -> np.ndarray:
        density = self._density(np.clip(z, -KNOTS[-1], KNOTS[-1]))
        return np.log(np.maximum(density, _TINY))

    def masses(self, z: np.ndarray) -> np.ndarray:
        below = self._cdf(np.clip(z, -KNOTS[-1], KNOTS[-1]))
        return np.maximum(np.diff(below, axis=1), 0)


def as_signal_shape(profile: object) -> SignalShape:
    """Read a user's `profile`."""
    if profile is None:
        return GaussianShape()
    if _is_discrete(profile):
        raise ValueError("profile must be a continuous distribution, and this one is discrete")
    function = getattr(profile, "pdf", profile)
    if not callable(function):
        raise ValueError(f"profile must be a function or a SciPy distribution, not {profile!r}")
    return TabulatedShape(function, profile_name(profile))


def _is_discrete(profile: object) -> bool:
    """Whether this is a discrete distribution of SciPy's, of the older kind or of the newer."""
    # The newer ones all have both a pdf and a pmf, so only their class tells.
    is_newer = any(base.__name__ == "DiscreteDistribution" for base in type(profile).__mro__)
    return is_newer or (hasattr(profile, "pmf") and not hasattr(profile, "pdf"))


class Placements(NamedTuple):
    """The location and the width of each of several bumps."""

    location: np.ndarray
    width: np.ndarray

    def offsets(self, x: np.ndarray) -> np.ndarray:
        """z for some places, a row for each bump."""
        return (x - self.location[:, None]) / self.width[:, None]


class BumpFamily:
    """The bumps of one shape on a spectrum, at any placement.

    Events are `possible` in some of the intervals between the `edges`: where the background is zero
    nothing can occur, not even a bump. For counts, the intervals are the bins. All methods but
    `masses_between` give a row, or a number, for each placement.
    """

    def __init__(
        self, shape: SignalShape, spectrum: Spectrum, edges: np.ndarray, possible: np.ndarray
    ) -> None:
        self.shape = shape
        self.spectrum = spectrum
        self.edges = edges
        self.possible = possible
        #: Flags the possible intervals that are not masked. A bump is normalised over them.
        self.live = possible & ~spectrum.is_masked(centres(edges))

    def observable_share(self, placements: Placements) -> np.ndarray:
        """K: the shape's probability where events can occur."""
        return self.shape.masses(placements.offsets(self.edges)) @ self.live

    def table(self, y: np.ndarray, placements: Placements) -> np.ndarray:
        """The log-probability of some of the spectrum's values."""
        return self.spectrum.log_probabilities(self, y, placements)

    def log_density(self, x: np.ndarray, placements: Placements) -> np.ndarray:
        """The log-density at some places."""
        normaliser = placements.width * self.observable_share(placements)
        return self.shape.log_density(placements.offsets(x)) - np.log(normaliser)[:, None]

    def log_bin_masses(self, bins: np.ndarray, placements: Placements) -> np.ndarray:
        """The log-probability of some of the data's bins."""
        masses = self.shape.masses(placements.offsets(self.edges)) * self.possible
        probabilities = masses[:, bins] / (masses * self.live).sum(axis=1, keepdims=True)
        return np.log(np.maximum(probabilities, _TINY))

    def masses_between(self, edges: np.ndarray, placement: Placements) -> np.ndarray:
        """The probability of each interval between `edges` inside the support, for one bump."""
        pieces = cut_at(edges, self.edges)
        possible = self.possible[np.searchsorted(self.edges[1:-1], pieces[:-1], "right")]
        masses = self.shape.masses(placement.offsets(pieces))[0] * possible
        return sum_between(edges, pieces, masses) / self.observable_share(placement)[0]
