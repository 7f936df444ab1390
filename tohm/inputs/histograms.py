"""Binned data: values with their edges, or a histogram of the Unified Histogram Interface."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tohm.exceptions import OverdispersionWarning
from tohm.inputs import remarks
from tohm.inputs.columns import array, finite, unit_of
from tohm.inputs.containers import UserInput
from tohm.inputs.units import Unit

#: Weights that agree to this relative tolerance are equal, apart from the rounding of their sums.
_EQUAL_WEIGHTS_RTOL = 1e-9
#: Dividing by a weight leaves counts a rounding error from whole. Rounding to this many decimals
#: removes that error, while a count that really is fractional stays so, and is refused later.
_COUNT_DECIMALS = 6
#: Counts that share a factor suggest scaling if they would do so by chance more seldom than this.
_SHARED_FACTOR_CHANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Bins:
    """Values between rising edges along each axis. ``values[order]`` is in the user's order."""

    values: np.ndarray
    edges: tuple[np.ndarray, ...]
    variances: np.ndarray | None
    order: tuple[slice, ...]


def rising(edges: object, name: str, unit: Unit = None) -> tuple[np.ndarray, slice]:
    """Edges in rising order, and the slice that puts their bins in that order, or back."""
    given = finite(edges, name, unit)
    falling = len(given) > 1 and given[0] > given[-1]
    order = slice(None, None, -1 if falling else 1)
    ordered = given[order].copy()
    if len(ordered) < 2 or (np.diff(ordered) <= 0).any():
        raise ValueError(f"{name} must be sorted, rising or falling, without repeats")
    return ordered, order


def as_bins(
    values: object,
    edges: Iterable[object],
    name: str,
    unit: Unit = None,
    variances: np.ndarray | None = None,
) -> Bins:
    """Read values in any unit, with edges for each of their axes that are converted to `unit`."""
    contents = array(values, name, unit_of(values))
    axes = [rising(axis, f"the edges of {name}", unit) for axis in edges]
    rising_edges = tuple(axis_edges for axis_edges, _ in axes)
    order = tuple(axis_order for _, axis_order in axes)

    shape = tuple(len(axis_edges) - 1 for axis_edges in rising_edges)
    if contents.shape == (*shape, 1):  # a table of one column
        contents = contents[:, 0]
    if contents.shape != shape:
        raise ValueError(
            f"{name} has values of shape {contents.shape}, but its edges give {shape}: each axis "
            "needs one edge more than it has bins"
        )

    if variances is not None:
        variances = variances[order]
    return Bins(values=contents[order].copy(), edges=rising_edges, variances=variances, order=order)


def from_histogram(histogram: UserInput, name: str, axes: int) -> Bins:
    """Read a histogram that must have this many `axes`, without its overflow bins.

    The result's `variances` are None if the histogram has none.
    """
    if len(histogram.axes) != axes:
        raise ValueError(f"{name} must have {axes} axes, and has {len(histogram.axes)}; project it")
    kind = getattr(histogram.kind, "value", histogram.kind)  # It is an enumeration, or text.
    if not str(kind).endswith("COUNT"):
        raise ValueError(f"{name} is a profile histogram, whose bins hold means and not counts")

    edges = [_edges_of(axis, name) for axis in histogram.axes]
    variances = histogram.variances()
    if variances is not None:
        variances = np.array(variances, dtype=float)
    return as_bins(histogram.values(), edges, name, variances=variances)


def _edges_of(axis: UserInput, name: str) -> object:
    """The edges along one axis of a histogram."""
    discrete = axis.traits.discrete
    if "Category" in type(axis).__name__ or (discrete and not hasattr(axis, "edges")):
        raise ValueError(f"{name} has an axis of categories, which have no edges")
    if discrete:  # Libraries give the edges of an axis of integers by attribute or by method.
        return axis.edges() if callable(axis.edges) else axis.edges

    # A continuous axis is a sequence of (lower, upper) pairs.
    lowest = axis[0][0]
    return [lowest] + [bounds[1] for bounds in axis]


def event_counts(bins: Bins, name: str) -> np.ndarray:
    """The events in each bin. A weight that all share is divided out; others are refused.

    A bin with n events of weight w has the value n w and the variance n w**2. So the weights are
    taken to be equal if the variance is the same multiple, w, of the value in every bin.
    """
    if bins.variances is None:
        return _counts_without_variances(bins.values, name)
    if not bins.values.any():
        return bins.values

    weight = bins.variances.sum() / bins.values.sum()
    if not np.allclose(bins.variances, weight * bins.values, rtol=_EQUAL_WEIGHTS_RTOL, atol=0):
        raise ValueError(
            f"{name} was filled with unequal weights, so its bins are not Poisson counts. Pass "
            "the unweighted counts; a weighted histogram can serve as the background"
        )
    return np.round(bins.values / weight, _COUNT_DECIMALS)


def _counts_without_variances(values: np.ndarray, name: str) -> np.ndarray:
    """Take whole numbers for counts, and say so.

    A histogram forgets its variances when it is added to another, which leaves counts, and also
    when it is scaled or weighted, which does not. Only its values can tell which happened.
    """
    if not (np.isfinite(values) & (values >= 0) & (values == np.rint(values))).all():
        raise ValueError(
            f"{name} was weighted or scaled, as its bins are not whole numbers of events. Pass the "
            "unweighted counts; a weighted histogram can serve as the background"
        )
    filled = values[values > 0].astype(np.int64)
    factor = int(np.gcd.reduce(filled))
    # Each count is a multiple of a factor with a chance of about 1 / factor.
    if factor > 1 and float(factor) ** -len(filled) < _SHARED_FACTOR_CHANCE:
        text = (
            f"Every bin of {name} is a multiple of {factor}, and it has no variances. If it was "
            "scaled, or holds the same events more than once, the p-value is too small: pass the "
            "original counts."
        )
        remarks.add(remarks.Doubt(text, OverdispersionWarning))
    else:
        text = (
            f"The bins of {name} are read as counts of events, though it has no variances to show "
            "that. This is right for a sum of histograms, but not for one filled with weights."
        )
        remarks.add(remarks.Doubt(text))
    return values
