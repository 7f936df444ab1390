"""Binned data: values with their edges, or a histogram with the UHI protocol."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tohm.inputs.columns import array, finite, unit_of
from tohm.inputs.units import Unit


@dataclass(frozen=True, eq=False)
class Bins:
    """Values between rising edges along each axis. `order` turns them back to the user's order."""

    values: np.ndarray
    edges: tuple[np.ndarray, ...]
    variances: np.ndarray | None
    order: tuple[slice, ...]


def rising(edges: Any, name: str, unit: Unit = None) -> tuple[np.ndarray, slice]:
    """Edges in rising order, and the slice that puts their bins in that order, or back."""
    edges = finite(edges, name, unit)
    order = slice(None, None, -1 if len(edges) > 1 and edges[0] > edges[-1] else 1)
    if len(edges) < 2 or (np.diff(edges[order]) <= 0).any():
        raise ValueError(f"{name} must be sorted, rising or falling, without repeats")
    return edges[order].copy(), order


def as_bins(values: Any, edges: Any, name: str, unit: Unit = None, variances: Any = None) -> Bins:
    """Read values in any unit, with edges for each of their axes that are converted to `unit`."""
    values = array(values, name, unit_of(values))
    edges, order = zip(*(rising(axis, f"the edges of {name}", unit) for axis in edges))
    shape = tuple(len(axis) - 1 for axis in edges)
    values = values[:, 0] if values.shape == (*shape, 1) else values
    if values.shape != shape:
        raise ValueError(
            f"{name} has values of shape {values.shape}, but its edges give {shape}: each axis "
            "needs one edge more than it has bins"
        )
    return Bins(values[order].copy(), edges, None if variances is None else variances[order], order)


def from_histogram(histogram: Any, name: str, axes: int) -> Bins:
    """Read a histogram, without its overflow bins. Its `variances` are None if it has none."""
    if len(histogram.axes) != axes:
        raise ValueError(f"{name} must have {axes} axes, and has {len(histogram.axes)}; project it")
    if not str(getattr(histogram.kind, "value", histogram.kind)).endswith("COUNT"):
        raise ValueError(f"{name} is a profile histogram, whose bins hold means and not counts")
    edges = []
    for axis in histogram.axes:
        if axis.traits.discrete and not hasattr(axis, "edges") or "Category" in type(axis).__name__:
            raise ValueError(f"{name} has an axis of categories, which have no edges")
        edges.append(axis.edges if axis.traits.discrete else [axis[0][0], *(b[1] for b in axis)])
    edges = [edge() if callable(edge) else edge for edge in edges]
    variances = histogram.variances()
    variances = None if variances is None else np.array(variances, dtype=float)
    return as_bins(np.array(histogram.values()), edges, name, variances=variances)


def event_counts(bins: Bins, name: str) -> np.ndarray:
    """The events in each bin. A weight that all share is divided out; others are refused."""
    values, variances = bins.values, bins.variances
    if variances is None:
        raise ValueError(
            f"{name} was weighted or scaled, and has no variances, so its bins may not be Poisson "
            "counts. If they are, pass its values and edges"
        )
    if not values.any():
        return values
    weight = variances.sum() / values.sum()
    if not np.allclose(variances, weight * values, rtol=1e-9, atol=0):
        raise ValueError(
            f"{name} was filled with unequal weights, so its bins are not Poisson counts. Pass "
            "the unweighted counts; a weighted histogram can serve as the background"
        )
    return np.round(values / weight, 6)
