"""A binned spectrum: the count of events in each bin, and how a user's are read."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tohm import inputs
from tohm.inference.counts import poisson_residuals
from tohm.models.mixture.bump.spectrum import (
    FEWEST_EVENTS,
    Densities,
    FittedSpectrum,
    Histogram,
    Members,
    Spectrum,
    WeightedValues,
)
from tohm.numerics.quadrature import Rule
from tohm.results.records import Fitted

#: Edges that differ by a smaller share are the same, but for rounding or a change of unit.
_EDGE_TOLERANCE = 1e-9


class Counts(Spectrum):
    """Poisson counts between rising edges. A value is the number of a bin.

    The slice `user_order` puts the bins back in the order in which they were given.
    """

    axis_name = "location"
    distinct_words = "bins with events"
    empty_template_advice = (
        "If the template is simulated, Template(values, variances) allows for that"
    )
    noisy_template_advice = "pass Template(values, variances)"

    def __init__(
        self, name: str, histogram: Histogram, unit: inputs.Unit, user_order: slice
    ) -> None:
        self.name = name
        self.data = histogram.counts
        self.edges = histogram.edges
        self.unit = unit
        self._masked = np.isnan(self.data)
        self._bins = np.flatnonzero(~self._masked)
        self.total = round(self.data[self._bins].sum())
        self.n_bins = len(self._bins)
        self._user_order = user_order

    def observed(self) -> WeightedValues:
        return WeightedValues(self._bins, self.data[self._bins])

    def count_distinct(self) -> int:
        return int(np.count_nonzero(self.data[self._bins]))

    def is_masked(self, x: np.ndarray) -> np.ndarray:
        # An edge belongs to both of its bins, and is masked only if they both are.
        bin_below = np.searchsorted(self.edges[1:-1], x, "left")
        bin_above = np.searchsorted(self.edges[1:-1], x, "right")
        return self._masked[bin_below] & self._masked[bin_above]

    def histogram(self, edges: np.ndarray) -> Histogram:
        return Histogram(self.data, self.edges)

    def given_edges(self, refusal: str) -> np.ndarray:
        return self.edges[self._user_order]

    def log_probabilities(
        self, densities: Densities[Members], y: np.ndarray, members: Members
    ) -> np.ndarray:
        return densities.log_bin_masses(y, members)

    def all_values(self, rule: Rule) -> WeightedValues:
        return WeightedValues(self._bins, np.ones(len(self._bins)))

    def first_pieces(self) -> np.ndarray:
        return self.edges

    def intervals(self, steps: np.ndarray | None) -> np.ndarray:
        return self.edges

    def probes(
        self,
        intervals: np.ndarray,
        live: np.ndarray,
        places: np.ndarray,
        log_background: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        return np.flatnonzero(live)

    def describe_support(self, live: np.ndarray) -> str:
        words = f"{self.low:g} to {self.high:g} in {live.sum()} bins"
        if self._masked.any():
            words += f", and {self._masked.sum()} more that are masked and left out"
        return words

    def curve_edges(self) -> np.ndarray:
        return self.edges

    def predictions(self, fit: FittedSpectrum) -> Fitted:
        counts = self.data[self._user_order]
        mean = fit.between(self.edges)[self._user_order]

        def predict(new: object) -> np.ndarray:
            """The expected counts in the data's bins, or in `new` edges or a histogram's."""
            if new is None:
                return mean.copy()
            if inputs.is_histogram(new):
                new = inputs.from_histogram(new, "new_data", axes=1).edges[0]
            edges, user_order = inputs.rising(new, "edges", self.unit)
            return fit.between(edges)[user_order]

        residuals = {
            kind: partial(poisson_residuals, counts, mean, kind)
            for kind in ("response", "pearson", "deviance")
        }
        return Fitted(predict=predict, residuals=residuals)


def read_counts(counts: object, edges: object, support: object) -> Counts:
    """Read counts and their edges, or a histogram, of which a `support` keeps a part."""
    unit = inputs.unit_of(edges) or inputs.unit_of(support)
    if inputs.is_histogram(counts):
        name = inputs.label(counts, "counts")
        bins = inputs.from_histogram(counts, "the data", axes=1)
        if edges is not None:
            _require_same_edges(edges, bins.edges[0], unit)
        histogram = Histogram(_counts_of_histogram(bins), bins.edges[0])
    else:
        column = inputs.one_column(counts, "counts")
        name = column.name
        _refuse_bare_nan(counts, name)
        bins = _column_in_bins(column, edges, unit)
        histogram = Histogram(bins.values, bins.edges[0])
    if support is not None:
        histogram = _within(histogram, support, unit)

    (user_order,) = bins.order
    _require_event_counts(histogram.counts[user_order], name)
    return Counts(name, histogram, unit, user_order)


def _require_same_edges(edges: object, histogram_edges: np.ndarray, unit: inputs.Unit) -> None:
    given, _ = inputs.rising(edges, "edges", unit)
    same_size = given.shape == histogram_edges.shape
    if not (same_size and np.allclose(given, histogram_edges, rtol=_EDGE_TOLERANCE, atol=0)):
        raise ValueError("edges differ from the histogram's own; pass None")


def _counts_of_histogram(bins: inputs.Bins) -> np.ndarray:
    """The events in each bin of a histogram, which marks a masked bin by NaN."""
    seen = ~np.isnan(bins.values)
    variances = None if bins.variances is None else bins.variances[seen]
    seen_bins = replace(bins, values=bins.values[seen], variances=variances)
    counts = np.full(len(seen), np.nan)
    counts[seen] = inputs.event_counts(seen_bins, "the histogram")
    return counts


def _refuse_bare_nan(counts: object, name: str) -> None:
    """Refuse NaN in a plain array or list, where it is as likely to be a slip as a blinded bin.

    To the other containers, such as those of pandas and xarray, it means a missing value.
    """
    if type(counts) is np.ndarray and counts.dtype.kind == "f":
        is_nan = np.isnan(counts).ravel()
    elif isinstance(counts, list | tuple):
        is_nan = np.array([isinstance(item, float) and math.isnan(item) for item in counts], bool)
    else:
        return
    advice = "To leave those bins out, mask them: numpy.ma.masked_invalid(counts)"
    inputs.require(~is_nan, name, "is NaN", advice)


def _column_in_bins(column: inputs.Column, edges: object, unit: inputs.Unit) -> inputs.Bins:
    counts = inputs.numeric(column, column.name)
    given = inputs.finite(edges, "edges", unit)
    if len(given) != len(counts) + 1:
        raise ValueError(f"{len(counts)} bins need {len(counts) + 1} edges, not {len(given)}")
    return inputs.as_bins(counts, [given], repr(column.name))


def _within(histogram: Histogram, support: object, unit: inputs.Unit) -> Histogram:
    """The bins inside a support, which may not cut through any."""
    edges = histogram.edges
    ends = np.array(inputs.interval(support, "support", unit))
    first, last = np.abs(edges - ends[:, None]).argmin(axis=1)
    if not np.allclose(edges[[first, last]], ends, rtol=0, atol=_EDGE_TOLERANCE * np.ptp(edges)):
        raise ValueError(f"the support {support} must begin and end on the histogram's edges")
    return Histogram(histogram.counts[first:last], edges[first : last + 1])


def _require_event_counts(counts: np.ndarray, name: str) -> None:
    counts = np.where(np.isnan(counts), 0, counts)  # A masked bin adds no events.
    inputs.require(np.isfinite(counts), name, "is infinite")
    inputs.require(counts >= 0, name, "is negative")
    inputs.require(counts == np.rint(counts), name, "is not a whole number")
    if counts.sum() < FEWEST_EVENTS:
        raise ValueError(
            f"too few events: {name!r} sums to {counts.sum():g}, not {FEWEST_EVENTS} or more"
        )
