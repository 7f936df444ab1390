"""What inference needs from a model, and the description of the field that it scans."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tohm.geometry.grid import Grid
from tohm.inference.laws import ChiBarSquare, Law
from tohm.inference.limit import Limit
from tohm.runtime.runner import Cost

#: The advice of a search that has no importance sampling to offer.
USE_MC = "Use method='mc', which does not rely on it."


@dataclass(frozen=True)
class Scan:
    """The field of one data set: a value for each point in the grid's mask.

    A value is NaN where the fit gave nothing. `stalled` counts the points whose optimiser did
    not converge, and `separated` those whose value is a limit. `notes` matter only for the
    observed data.
    """

    values: np.ndarray
    stalled: int = 0
    separated: int = 0
    notes: tuple["Note", ...] = ()


@dataclass(frozen=True)
class Note:
    """A sentence for the summary; it is also raised if it names a warning class."""

    text: str
    warning: type[Warning] | None = None
    #: Whether it bears on the EC estimate alone, and so not on a simulated p-value.
    about_ec: bool = False


class Tilts(Protocol):
    """Alternatives whose typical data just reach a threshold."""

    size: int

    def draw(self, which: int, rng: np.random.Generator) -> Any:
        """Simulate a data set from one alternative."""

    def log_ratios(self, data: Any) -> np.ndarray:
        """The log-likelihood ratio of every alternative to the fitted null."""


class Search(ABC):
    """A problem bound to a grid. Its methods keep no state, so threads may share it.

    A value of the field tests one effect, of any number of coefficients, against the problem's
    null. Whatever that null holds, nuisances or earlier effects, is refitted inside `scan`.
    """

    grid: Grid
    #: The observed data, in the form that `scan` takes.
    data: Any
    law: Law = ChiBarSquare()
    alternative: str = "greater"
    #: Axes that index separate models, and so have no edge and cannot be refined.
    discrete: tuple[str, ...] = ()
    cost: Cost = Cost()
    #: Whether `limit` may be tried without being asked for, and whether it is the field itself.
    has_limit: bool = False
    exact_limit: bool = False
    #: What a warning about the EC estimate or the law should advise.
    advice: str = "Use method='importance' or 'mc', which do not rely on it."

    @property
    def sparse(self) -> bool:
        """Whether the data are known to be too sparse for the law."""
        return False

    def profile(self, grid: Grid | None = None) -> np.ndarray | None:
        """If the field is no likelihood ratio, the signed root of one that locates the effect.

        It has the shape of this search's grid, or of another `grid` of the same problem.
        """
        return None

    @abstractmethod
    def scan(self, data: Any) -> Scan:
        """Refit the null to `data`, and compute the statistic at every point."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Any:
        """Simulate a data set from the fitted null."""

    @abstractmethod
    def tilts(self, c: float) -> Tilts:
        """The alternatives for importance sampling at the threshold `c`."""

    @abstractmethod
    def limit(self) -> Limit:
        """The limiting field of the efficient score."""


@dataclass(frozen=True)
class FieldSpec:
    """The law, sides and extent of a field. `grid` is None when only EC counts are known."""

    law: Law
    alternative: str
    ndim: int
    euler: int
    size: float
    grid: Grid | None = None
    discrete: tuple[str, ...] = ()
    #: Whether the model knows its data to be too sparse for the law.
    sparse: bool = False

    @classmethod
    def on(cls, grid: Grid, law: Law, alternative: str, *known: Any) -> "FieldSpec":
        """Describe a field on a grid. `known` holds `discrete` and `sparse`, if they are."""
        return cls(law, alternative, grid.ndim, grid.euler, grid.size, grid, *known)

    @property
    def signs(self) -> tuple[int, ...]:
        """The directions in which a large field speaks against the null."""
        return signs_of(self.alternative)

    @property
    def sides(self) -> int:
        """2 for a two-sided test, else 1."""
        return len(self.signs)

    def orient(self, values: np.ndarray) -> np.ndarray:
        """The field whose maximum is the statistic: W, -W or its absolute value."""
        return np.abs(values) if self.sides == 2 else self.signs[0] * values

    def log_local(self, c: Any) -> Any:
        """The log p-value of one test, without regard to the search."""
        return np.minimum(self.law.logsf(c) + np.log(self.sides), 0.0)

    def log_bonferroni(self, c: Any) -> Any:
        """The log of the local p-value times the number of points, at most 0."""
        return np.minimum(self.log_local(c) + np.log(self.size), 0.0)


@dataclass(frozen=True, eq=False)
class Observed:
    """The statistic and, unless that alone is known, its field.

    The effect lies at the array index `peak`, the maximum of `profile`. That is the field itself,
    unless the search has a `Search.profile`.
    """

    statistic: float
    field: np.ndarray | None = None
    profile: np.ndarray | None = None
    peak: tuple[int, ...] = ()

    @classmethod
    def of(cls, spec: FieldSpec, field: np.ndarray, profile: Any = None) -> "Observed":
        """Find the maximum of a field."""
        profile = field if profile is None else profile
        peak = np.unravel_index(np.nanargmax(spec.orient(profile)), field.shape)
        return cls(float(np.nanmax(spec.orient(field))), field, profile, tuple(map(int, peak)))


def signs_of(alternative: str) -> tuple[int, ...]:
    """The signs of the effect under an alternative."""
    return {"two-sided": (1, -1), "greater": (1,), "less": (-1,)}[alternative]


def tie_floor(c: Any, scale: float = 1.0) -> Any:
    """The least value that reaches c. Ties, which discrete data have, count despite rounding."""
    return c - 1e-7 * np.maximum(np.abs(c), scale)
