"""An unbinned spectrum: the place of each event."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from tohm.inputs import Values
from tohm.models.mixture.bump.spectrum import (
    CHECK_THE_BACKGROUND,
    FEWEST_EVENTS,
    Densities,
    FittedSpectrum,
    Histogram,
    Members,
    Spectrum,
    WeightedValues,
)
from tohm.numerics.quadrature import Rule, mesh
from tohm.results.records import Fitted

#: A quadrature starts from so many even pieces, cut again into so many equal shares of the events.
#: It splits the pieces that need it, so these only have to bring a narrow peak to its notice.
_EVEN_PIECES = 4
_QUANTILE_PIECES = 16
#: The even steps between the probes of a density. Narrow features get probes of their own.
_PROBE_STEPS = 128
#: The points of a plotted curve: about one for each pixel across a figure.
_CURVE_POINTS = 600


class Events(Spectrum):
    """Events inside a finite support. A value is a place on the axis."""

    n_bins = math.inf
    distinct_words = "distinct values"
    empty_template_advice = CHECK_THE_BACKGROUND
    noisy_template_advice = "bin the events and pass Template(values, variances)"

    def __init__(self, events: object, support: object, missing: str) -> None:
        column = Values(events, "x", support, missing, fewest=FEWEST_EVENTS)
        if not np.isfinite(column.support).all():
            raise ValueError(f"support must be finite, not {support!r}")
        self._column = column
        self.name = column.name
        self.axis_name = column.name
        self.data = column.sorted
        self.edges = np.array(column.support)
        self.unit = column.unit
        self.support_unit = column.support_unit
        self.total = len(self.data)
        self.n_dropped = column.n_dropped

    def observed(self) -> WeightedValues:
        return WeightedValues(self.data, np.ones(self.total))

    def count_distinct(self) -> int:
        return 1 + int(np.count_nonzero(np.diff(self.data)))

    def histogram(self, edges: np.ndarray) -> Histogram:
        events_below = np.append(np.searchsorted(self.data, edges[:-1]), self.total)
        return Histogram(np.diff(events_below), edges)

    def given_edges(self, refusal: str) -> np.ndarray:
        raise ValueError(refusal)

    def log_probabilities(
        self, densities: Densities[Members], y: np.ndarray, members: Members
    ) -> np.ndarray:
        return densities.log_density(y, members)

    def all_values(self, rule: Rule) -> WeightedValues:
        return WeightedValues(rule.nodes, rule.weights.ravel())

    def first_pieces(self) -> np.ndarray:
        # The events show where the background may have a narrow peak.
        quantiles = np.quantile(self.data, np.arange(1, _QUANTILE_PIECES) / _QUANTILE_PIECES)
        return np.union1d(mesh(self.low, self.high, _EVEN_PIECES), quantiles)

    def intervals(self, steps: np.ndarray | None) -> np.ndarray:
        if steps is None:
            return self.edges
        return np.unique(np.clip(steps, self.low, self.high))

    def probes(
        self,
        intervals: np.ndarray,
        live: np.ndarray,
        places: np.ndarray,
        log_background: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        low = intervals[0]
        high = intervals[-1]
        # A template jumps at its edges, so each is probed from both sides.
        just_below = np.nextafter(intervals, -np.inf)
        x = np.concatenate([mesh(low, high, _PROBE_STEPS), intervals, just_below, places])
        x = np.unique(np.clip(x, low, high))
        with np.errstate(all="ignore"):
            return x[np.isfinite(log_background(x))]

    def describe_support(self, live: np.ndarray) -> str:
        return f"{self.low:g} to {self.high:g}"

    def curve_edges(self) -> np.ndarray:
        return np.linspace(self.low, self.high, _CURVE_POINTS)

    def predictions(self, fit: FittedSpectrum) -> Fitted:
        return Fitted(predict=partial(self._column.predict, fit.density, (self.low, self.high)))
