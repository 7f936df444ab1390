"""What inference needs from a model, and the description of the field that it scans."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tohm.geometry.grid import Grid
from tohm.inference.laws import Law


@dataclass(frozen=True)
class Scan:
    """The field of one data set: a value for each point in the grid's mask.

    A value is NaN where the fit gave nothing. `stalled` counts the points whose optimiser did
    not converge, and `separated` those whose value is a limit.
    """

    values: np.ndarray
    stalled: int = 0
    separated: int = 0


@dataclass(frozen=True)
class Note:
    """A sentence for the summary; it is also raised if it names a warning class."""

    text: str
    warning: type[Warning] | None = None


class Tilts(Protocol):
    """Alternatives whose typical data just reach a threshold."""

    size: int

    def draw(self, which: int, rng: np.random.Generator) -> Any:
        """Simulate a data set from one alternative."""

    def log_ratios(self, data: Any) -> np.ndarray:
        """The log-likelihood ratio of every alternative to the fitted null."""


class ScoreField(Protocol):
    """The limiting null field, drawn without data or refits."""

    #: The score's typical skewness, or root excess kurtosis. The limit needs it to be small.
    departure: float

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Simulate the field's values."""


class Search(Protocol):
    """A model bound to a grid. Its methods keep no state, so threads may share it."""

    grid: Grid
    law: Law
    alternative: str
    #: Axes that index separate models, and so have no edge and cannot be refined.
    discrete: tuple[str, ...]
    #: The observed data, in the form that `scan` takes.
    data: Any
    #: Whether a scan spends long enough in compiled loops for threads to gain.
    heavy: bool
    #: Whether it still holds the GIL so much that processes gain more, once they have started.
    holds_gil: bool

    @property
    def sparse(self) -> bool:
        """Whether the data are known to be too sparse for the law."""

    @property
    def default_n_sim(self) -> int:
        """How many replicates make a default fit both precise and quick."""

    def scan(self, data: Any) -> Scan:
        """Refit the null to `data`, and compute the statistic at every point."""

    def draw(self, rng: np.random.Generator) -> Any:
        """Simulate a data set from the fitted null."""

    def tilts(self, c: float) -> Tilts:
        """The alternatives for importance sampling at the threshold `c`."""

    def score_field(self) -> ScoreField:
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
    def on(
        cls,
        grid: Grid,
        law: Law,
        alternative: str,
        discrete: tuple[str, ...] = (),
        sparse: bool = False,
    ) -> "FieldSpec":
        """Describe a field on a grid."""
        return cls(law, alternative, grid.ndim, grid.euler, grid.size, grid, discrete, sparse)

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


def signs_of(alternative: str) -> tuple[int, ...]:
    """The signs of the effect under an alternative."""
    return {"two-sided": (1, -1), "greater": (1,), "less": (-1,)}[alternative]


def reaches(maxima: Any, c: Any) -> Any:
    """Whether maxima reach c. Ties, which discrete data have, count despite solver rounding."""
    return maxima >= tie_floor(c)


def tie_floor(c: Any) -> Any:
    """The least value that counts as reaching c."""
    return c - 1e-7 * np.maximum(np.abs(c), 1)
