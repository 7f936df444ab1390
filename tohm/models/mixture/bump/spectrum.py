"""What a bump hunt needs of its data, which are either `Events` or `Counts` in bins.

Both are *values* y with weights w, and have the log-likelihood sum_i w_i log p(y_i). For events, a
value is a place on the axis, p is the density there, and each weight is 1. For counts, a value is
the number of a bin, p is the density's integral over that bin, and the weight is its count.

Bins may be *masked*, as in a blind analysis. They are no values, and p sums to 1 over the others.
The same p goes on through them, which predicts their counts.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from tohm import inputs
from tohm.numerics.quadrature import Rule
from tohm.results.records import Fitted

#: The fewest events that a spectrum may have: a bump alone has a size and a place to fit.
FEWEST_EVENTS = 3
#: The advice for a background that is zero under some data, unless there is better.
CHECK_THE_BACKGROUND = "Check the template, or the function and its starting values"

Members = TypeVar("Members", contravariant=True)


class Densities(Protocol[Members]):
    """A family of densities on the axis. Each method gives a row for each of some `members`."""

    def log_density(self, x: np.ndarray, members: Members, /) -> np.ndarray:
        """The log-density at some places."""

    def log_bin_masses(self, bins: np.ndarray, members: Members, /) -> np.ndarray:
        """The log of its integral over the data's bins with these numbers."""


class FittedSpectrum(Protocol):
    """A fit, as predictions need it."""

    def density(self, x: np.ndarray, /) -> np.ndarray:
        """The density of events at some places."""

    def between(self, edges: np.ndarray, /) -> np.ndarray:
        """The expected counts between rising edges."""


class WeightedValues(NamedTuple):
    """The terms of a weighted sum over values."""

    y: np.ndarray
    weights: np.ndarray


class Histogram(NamedTuple):
    """Counts between rising edges, NaN in a masked bin."""

    counts: np.ndarray
    edges: np.ndarray


class Spectrum(ABC):
    """The observed data of a bump hunt."""

    #: The name of the data, and that of the axis in a plot.
    name: str
    axis_name: str
    #: The sorted events, or the counts from the lowest bin to the highest, NaN where masked.
    data: np.ndarray
    #: The two ends of the events' support, or the rising edges of the bins.
    edges: np.ndarray
    #: The unit of the axis, and that in which the support of events was given.
    unit: inputs.Unit
    support_unit: inputs.Unit = None
    #: The number of events, and of missing ones that were dropped.
    total: int
    n_dropped: int = 0
    #: The number of bins that are not masked. It is infinite for events, whose places are exact.
    n_bins: float

    #: What messages call the values that `count_distinct` counts.
    distinct_words: ClassVar[str]
    #: What to advise if a template is zero under some data, and if it is visibly noisy.
    empty_template_advice: ClassVar[str]
    noisy_template_advice: ClassVar[str]

    @property
    def low(self) -> float:
        """The lower end of the support."""
        return self.edges[0]

    @property
    def high(self) -> float:
        """The upper end of the support."""
        return self.edges[-1]

    # The data.

    @abstractmethod
    def observed(self) -> WeightedValues:
        """The terms of the log-likelihood."""

    @abstractmethod
    def count_distinct(self) -> int:
        """How many different values were seen."""

    def is_masked(self, x: np.ndarray) -> np.ndarray:
        """Flag the places that lie within masked bins."""
        return np.zeros(len(x), bool)

    @abstractmethod
    def histogram(self, edges: np.ndarray) -> Histogram:
        """The data in bins: their own if they have any, or else these, which span the support."""

    @abstractmethod
    def given_edges(self, refusal: str) -> np.ndarray:
        """The bins' edges in the user's order. Without bins, a ValueError says the `refusal`."""

    # How a density on the axis becomes a law of the values.

    @abstractmethod
    def log_probabilities(
        self, densities: Densities[Members], y: np.ndarray, members: Members
    ) -> np.ndarray:
        """log p(y): a row for each of some `members` of a family, and a column for each value."""

    @abstractmethod
    def all_values(self, rule: Rule) -> WeightedValues:
        """The terms of a sum over all possible values, given a `rule` for integrals on the axis."""

    @abstractmethod
    def first_pieces(self) -> np.ndarray:
        """The edges of the pieces from which the quadrature of a smooth background starts."""

    @abstractmethod
    def intervals(self, steps: np.ndarray | None) -> np.ndarray:
        """The edges of intervals in each of which events can occur either everywhere or nowhere.

        `steps` are the edges of the background's template, if it has one.
        """

    @abstractmethod
    def probes(
        self,
        intervals: np.ndarray,
        live: np.ndarray,
        places: np.ndarray,
        log_background: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """Possible values, so close that a density is positive if it is so at all of them.

        `live` flags the `intervals` in which events can occur, and `places` are where the density
        may have narrow features. `log_background` is finite at the values that are possible.
        """

    # Reports.

    @abstractmethod
    def describe_support(self, live: np.ndarray) -> str:
        """The support in words, given which of the `intervals` are live."""

    @abstractmethod
    def curve_edges(self) -> np.ndarray:
        """The edges of the steps in which a fitted curve is drawn."""

    @abstractmethod
    def predictions(self, fit: FittedSpectrum) -> Fitted:
        """The predictions of a fit, and its residuals if it has any."""
