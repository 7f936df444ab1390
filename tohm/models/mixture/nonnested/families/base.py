"""What the tests need to know of a family of continuous distributions."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tohm import inputs
from tohm.results.comparison.family_fit import Distribution

if TYPE_CHECKING:
    from scipy.stats import rv_continuous


class Span(NamedTuple):
    """The default bounds of a positive parameter: from its fit over `below` to its fit times
    `above`. The reason for having any is in `nonnested/bounds.py`."""

    below: float
    above: float


#: The span of a parameter that cannot make the density narrow, and so needs no real bound.
WIDE = Span(below=1e6, above=1e6)


class Family(ABC):
    """A parametric family, not truncated. SciPy computes whatever a subclass has no formula for.

    The methods take `params` with the parameters along its first axis. Each is a number, or a
    column with a row for each member of the family. The result then has those rows too.
    """

    name: str
    #: For each parameter: its name, whether it must be positive, and if so its default bounds.
    names: tuple[str, ...]
    positive: tuple[bool, ...]
    spans: tuple[Span, ...]
    #: The index of the *position parameter*, if there is one. It moves the density along the axis
    #: and leaves its shape alone: it is a location, or a scale if the family has a `log_axis`.
    position: int | None
    #: Whether the values are positive, and positions are measured along their logarithm.
    log_axis: bool
    #: Whether a value may be zero in spite of a `log_axis`.
    allows_zero = False
    #: Whether the family is known to have a likelihood with one mode, and a support whose ends do
    #: not move with its parameters.
    well_behaved = False
    #: The same distributions in other parameters, if in these their space has pieces between which
    #: no climb can pass. Its `keywords` are this family's parameters.
    smooth_form: "Family | None" = None

    @property
    @abstractmethod
    def distribution(self) -> "rv_continuous":
        """SciPy's form of the family."""

    @abstractmethod
    def keywords(self, params: np.ndarray) -> dict[str, ArrayLike]:
        """The parameters as SciPy's `distribution` takes them."""

    @abstractmethod
    def guess(self, y: np.ndarray) -> list[float]:
        """Rough estimates of the parameters from a complete sample, to start a fit from."""

    def other_guesses(self, y: np.ndarray) -> list[list[float]]:
        """Further starts, in parts of the parameter space that a climb from `guess` may miss."""
        return []

    def near_join(self, params: np.ndarray, n: int) -> bool:
        """For a `smooth_form`: whether fits to n values of a member may cross to another piece."""
        return False

    def member(self, params: np.ndarray) -> Distribution:
        """One member, as a frozen distribution."""
        keywords = self.keywords(params)
        return self.distribution(**{name: np.asarray(keywords[name]).item() for name in keywords})

    def span(self, k: int, fitted: float) -> tuple[float, float]:
        """The default bounds of the positive parameter k, around its `fitted` value."""
        return fitted / self.spans[k].below, fitted * self.spans[k].above

    def unit_of(self, parameter: str, data_unit: inputs.Unit) -> inputs.Unit:
        """The physical unit of a parameter: that of the data, or None for a pure number."""
        if parameter in ("loc", "scale"):
            return data_unit
        if self.name == "normal" and parameter in ("mu", "sigma"):
            return data_unit
        return None

    def call(self, method: str, x: ArrayLike, params: np.ndarray) -> np.ndarray:
        """Call a method of SciPy's distribution, such as "ppf", at `x`."""
        return getattr(self.distribution, method)(x, **self.keywords(params))

    def support(self, params: np.ndarray) -> tuple[float, float]:
        """The ends of one member's support. They are NaN if there is no such member."""
        return self.distribution.support(**self.keywords(params))

    def logpdf(self, y: np.ndarray, log_mass: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The log-density, less a column `log_mass` that normalises each member once truncated.

        Formulas add that column to their own constant, which saves a pass over the result.
        """
        return self.call("logpdf", y, params) - log_mass

    def logcdf(self, x: float | np.ndarray, params: np.ndarray) -> np.ndarray:
        """The log of the distribution function."""
        return self.call("logcdf", x, params)

    def logsf(self, x: float | np.ndarray, params: np.ndarray) -> np.ndarray:
        """The log of the survival function."""
        return self.call("logsf", x, params)
