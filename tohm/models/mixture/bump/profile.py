"""The shape of a bump: a Gaussian, or any function of the offset over the width."""

import math
from typing import Any

import numpy as np
from scipy import special

from tohm.models.mixture.profiles import KNOTS, has_jump, profile_name, tabulate


class Gaussian:
    """The standard normal density."""

    name = "Gaussian"
    #: The width of the Gaussian whose field is as smooth.
    scale = 1.0
    #: Whether it jumps, and whether it is free of corners too.
    jumps, smooth = False, True

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """The log-density, at z widths from the bump."""
        return -0.5 * z * z - math.log(2 * math.pi) / 2

    def masses(self, z: np.ndarray) -> np.ndarray:
        """The probability between neighbours in each row, taken from the nearer tail."""
        tail = special.ndtr(-np.abs(z))
        straddles = (z[:, :-1] < 0) & (z[:, 1:] > 0)
        return np.where(straddles, 1 - tail[:, :-1] - tail[:, 1:], np.abs(np.diff(tail, axis=1)))


class Tabulated(Gaussian):
    """A user's profile. It is called once, so replicates run none of the user's code."""

    def __init__(self, function: Any, name: str) -> None:
        from scipy.interpolate import PchipInterpolator

        self.name, z = name, np.append(-KNOTS[:0:-1], KNOTS)
        values = tabulate(function, z)
        slopes, steps = np.diff(values) / np.diff(z), np.diff(z)
        self.jumps = has_jump(values)
        self.smooth = bool(np.abs(np.diff(slopes)).max() < 0.02 * np.abs(slopes).max())
        squares = values[1:] ** 2 @ steps
        # A jump makes the field rough at every scale, so the profile's extent sets a floor.
        self.scale = max(math.sqrt(squares / (2 * slopes**2 @ steps)), 0.15 * squares)
        with np.errstate(all="ignore"):
            self.density = PchipInterpolator(z, values * (values > 1e-200))
            self.density.c /= self.density.integrate(z[0], z[-1])
        self.below = self.density.antiderivative()

    def log_density(self, z: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(self.density(np.clip(z, -KNOTS[-1], KNOTS[-1])), 1e-300))

    def masses(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(np.diff(self.below(np.clip(z, -KNOTS[-1], KNOTS[-1])), axis=1), 0)


def as_profile(profile: Any) -> Gaussian:
    """Read a user's `profile`."""
    if profile is None:
        return Gaussian()
    if hasattr(profile, "pmf"):
        raise ValueError("profile must be a continuous distribution, and this one is discrete")
    if not callable(function := getattr(profile, "pdf", profile)):
        raise ValueError(f"profile must be a function or a SciPy distribution, not {profile!r}")
    return Tabulated(function, profile_name(profile))


class Bumps:
    """Bumps that are normalised over the `live` intervals between some `edges`.

    If `binned`, the edges are the data's, and a "value" is a bin's number.
    """

    def __init__(
        self, profile: Gaussian, edges: np.ndarray, live: np.ndarray, binned: bool
    ) -> None:
        self.profile, self.edges, self.live, self.binned = profile, edges, live, binned

    def between(self, edges: np.ndarray, location: np.ndarray, width: np.ndarray) -> np.ndarray:
        """A row for each bump: the profile's probability in each interval."""
        return self.profile.masses((edges - location[:, None]) / width[:, None])

    def mass(self, location: np.ndarray, width: np.ndarray) -> np.ndarray:
        """The probability of each bump's profile where events can occur."""
        return self.between(self.edges, location, width) @ self.live

    def log_density(self, y: np.ndarray, location: np.ndarray, width: np.ndarray) -> np.ndarray:
        """A row for each bump, and a column for each value."""
        if self.binned:
            masses = self.between(self.edges, location, width) * self.live
            return np.log(np.maximum(masses[:, y] / masses.sum(axis=1, keepdims=True), 1e-300))
        logs = self.profile.log_density((y - location[:, None]) / width[:, None])
        return logs - np.log(width * self.mass(location, width))[:, None]
