"""What inference needs from a model, and the description of the field that it scans.

A model offers a `Search`. Its `scan` turns a data set into a field W(theta), a test statistic at
each grid point. The global p-value is the null probability that the maximum of W reaches the
observed one (Algeri and van Dyk, equation (8)).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tohm.geometry.grid import Grid
from tohm.inference.laws import ChiBarSquare, FloatOrArray, Law
from tohm.inference.limit import Limit
from tohm.runtime.runner import Cost

#: A data set, in whatever form its search takes. For a user's model that may be anything.
Data: TypeAlias = Any

#: The advice of a search that has no importance sampling to offer.
USE_MC = "Use method='mc', which does not rely on it."

#: Statistics that differ by less than this share are taken for ties. It must exceed what an
#: optimiser leaves, and is far too small to move a p-value of continuous data.
_TIE_TOLERANCE = 1e-7

_SIGNS = {"two-sided": (1, -1), "greater": (1,), "less": (-1,)}


@dataclass(frozen=True)
class Note:
    """A sentence for the summary; it is also raised if it names a warning class."""

    text: str
    warning: type[Warning] | None = None
    #: Whether it bears on the EC estimate alone, and so not on a simulated p-value.
    about_ec: bool = False
    #: Whether it is dropped unless the global p-value is significant.
    if_significant: bool = False


@dataclass(frozen=True)
class Scan:
    """The field of one data set."""

    #: A value for each point in the grid's mask; NaN where the fit gave nothing.
    values: np.ndarray
    #: The number of points whose optimiser did not converge.
    stalled: int = 0
    #: The number of points at which a coefficient is infinite, so that the value is a limit.
    separated: int = 0
    #: These are reported only for the observed data.
    notes: tuple[Note, ...] = ()


class FieldRange(NamedTuple):
    """Two values of a field at each point in the grid's mask, of which it may have either."""

    low: np.ndarray
    high: np.ndarray


class Tilts(Protocol):
    """Alternatives whose typical data just reach a threshold, for importance sampling."""

    #: The number of alternatives.
    size: int

    def draw(self, which: int, rng: np.random.Generator) -> Data:
        """Simulate a data set from one alternative."""

    def log_ratios(self, data: Data) -> np.ndarray:
        """The log-likelihood ratio of every alternative to the fitted null."""


class Search(ABC):
    """A problem bound to a grid. Its methods keep no state, so threads may share it.

    A value of the field tests one effect, of any number of coefficients, against the problem's
    null. Whatever that null holds, nuisances or earlier effects, is refitted inside `scan`.
    """

    grid: Grid
    #: The observed data, in the form that `scan` takes. A stored run is known by a hash of them.
    data: Data
    #: The law of the field at one point, under the null.
    law: Law = ChiBarSquare()
    alternative: str = "greater"
    #: Axes that index separate models, and so have no edge and cannot be refined.
    discrete: tuple[str, ...] = ()
    cost: Cost = Cost()
    #: Whether `limit` may be tried without the user having asked for it.
    has_limit: bool = False
    #: Whether `limit` has the field's own distribution at this sample size, as in a linear model.
    exact_limit: bool = False
    #: Whether the field comes from a user's own code, so that its null fields need closer checks.
    from_user: bool = False
    #: Whether the null law of the maximum hardly changes as the null takes in effects, so that one
    #: test of a sequence can borrow the replicates of another (see borrowing.py).
    steady_null_law: bool = False
    #: What a warning about the EC estimate or the law should advise.
    advice: str = "Use method='importance' or 'mc', which do not rely on it."
    #: This rises when the statistic itself changes, so that stored replicates no longer calibrate
    #: it: see runtime/legacy.py.
    revision: int = 1

    @property
    def sparse(self) -> bool:
        """Whether the data are known to be too sparse for the law."""
        return False

    def profile(self, grid: Grid | None = None) -> np.ndarray | None:
        """If the field is no likelihood ratio, the signed root of one that locates the effect.

        It has the shape of this search's grid, or of another `grid` of the same problem.
        """
        return None

    def stored_range(self, data: Data) -> FieldRange | None:
        """What `scan` may have given for these data on another machine, or in an earlier version.

        A stored run is known by its fields. None says that they are the same but for rounding.
        """
        return None

    @abstractmethod
    def scan(self, data: Data) -> Scan:
        """Refit the null to `data`, and compute the statistic at every point."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Data:
        """Simulate a data set from the fitted null."""

    @abstractmethod
    def tilts(self, c: float) -> Tilts:
        """The alternatives for importance sampling at the threshold `c`."""

    @abstractmethod
    def limit(self) -> Limit:
        """The limiting field of the efficient score."""


@dataclass(frozen=True)
class FieldSpec:
    """The law, sides and extent of a field."""

    law: Law
    alternative: str
    #: The number of axes with more than one value.
    ndim: int
    #: The Euler characteristic of the search region, which is the curvature L0.
    euler: int
    #: The number of points; infinite if it is not known.
    size: float
    #: None when only EC counts are known.
    grid: Grid | None = None
    #: As in `Search`.
    discrete: tuple[str, ...] = ()
    #: Whether the model knows its data to be too sparse for the law.
    sparse: bool = False

    @classmethod
    def on(
        cls,
        grid: Grid,
        law: Law,
        alternative: str,
        *,
        discrete: tuple[str, ...] = (),
        sparse: bool = False,
    ) -> "FieldSpec":
        """Describe a field on a grid."""
        return cls(
            law=law,
            alternative=alternative,
            ndim=grid.ndim,
            euler=grid.euler,
            size=grid.size,
            grid=grid,
            discrete=discrete,
            sparse=sparse,
        )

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
        if self.sides == 2:
            return np.abs(values)
        return self.signs[0] * values

    def log_local(self, c: ArrayLike) -> FloatOrArray:
        """The log p-value of one test, without regard to the search."""
        return np.minimum(self.law.logsf(c) + np.log(self.sides), 0.0)

    def log_bonferroni(self, c: ArrayLike) -> FloatOrArray:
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
    def of(
        cls, spec: FieldSpec, field: np.ndarray, profile: np.ndarray | None = None
    ) -> "Observed":
        """Find the maximum of a field."""
        if profile is None:
            profile = field
        peak = np.unravel_index(np.nanargmax(spec.orient(profile)), field.shape)
        return cls(
            statistic=float(np.nanmax(spec.orient(field))),
            field=field,
            profile=profile,
            peak=tuple(int(index) for index in peak),
        )


def signs_of(alternative: str) -> tuple[int, ...]:
    """The signs of the effect under an alternative."""
    return _SIGNS[alternative]


def tie_floor(c: FloatOrArray, scale: float = 1.0) -> FloatOrArray:
    """The least value that reaches `c`. Ties, which discrete data have, count despite rounding.

    The tolerance is relative to `c`, or to the statistic's usual `scale` if that is larger.
    """
    return c - _TIE_TOLERANCE * np.maximum(np.abs(c), scale)
