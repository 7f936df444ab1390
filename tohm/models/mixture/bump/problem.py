"""A bump hunt, read and checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tohm import inputs
from tohm.inputs import Values
from tohm.models.mixture.bump.null import Null
from tohm.models.mixture.bump.reading import Errors


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Sorted events and their support, or counts and their rising `edges` if there are no `values`.

    `order` puts bins in the user's order.
    """

    endog: str
    data: np.ndarray
    edges: np.ndarray
    unit: inputs.Unit
    values: Values | None = None
    order: slice | None = None


def binned_spectrum(counts: Any, edges: Any, support: Any) -> Spectrum:
    """Read counts and their edges, or a histogram, of which a `support` keeps a part."""
    unit = inputs.unit_of(edges) or inputs.unit_of(support)
    if inputs.is_histogram(counts):
        name, bins = inputs.label(counts, "counts"), inputs.from_histogram(counts, "the data", 1)
        own = bins.edges[0]
        given = own if edges is None else inputs.rising(edges, "edges", unit)[0]
        if given.shape != own.shape or not np.allclose(given, own, rtol=1e-9, atol=0):
            raise ValueError("edges differ from the histogram's own; pass None")
        data = inputs.event_counts(bins, "the histogram")
    else:
        column = inputs.one_column(counts, "counts")
        name, counts = column.name, inputs.finite(column, column.name)
        if len(edges := inputs.finite(edges, "edges", unit)) != len(counts) + 1:
            raise ValueError(f"{len(counts)} bins need {len(counts) + 1} edges, not {len(edges)}")
        bins = inputs.as_bins(counts, [edges], repr(name))
        data, own = bins.values, bins.edges[0]
    if support is not None:
        ends = np.array(inputs.interval(support, "support", unit))
        first, last = np.abs(own - ends[:, None]).argmin(axis=1)
        if not np.allclose(own[[first, last]], ends, rtol=0, atol=1e-9 * np.ptp(own)):
            raise ValueError(f"the support {support} must begin and end on the histogram's edges")
        data, own = data[first:last], own[first : last + 1]
    inputs.require(data[bins.order] >= 0, name, "is negative")
    inputs.require((data == np.rint(data))[bins.order], name, "is not a whole number")
    if data.sum() < 3:
        raise ValueError(f"too few events: {name!r} sums to {data.sum():g}, not 3 or more")
    return Spectrum(name, data, own, unit, order=bins.order[0])


@dataclass(frozen=True, eq=False, kw_only=True)
class BumpProblem(Spectrum):
    """A spectrum, the null fitted to it, and the width and sign of the bump.

    `bare` is the fit without the bumps that the null holds.
    """

    null: Null
    bare: Null
    width: np.ndarray | Callable[[float], float]
    alternative: str

    @property
    def total(self) -> int:
        """The number of events."""
        return round(self.data.sum()) if self.values is None else len(self.data)

    @property
    def errors(self) -> Errors | None:
        """The errors of the template, if it has any."""
        return self.null.background.shape.errors

    @property
    def scale(self) -> float:
        """The profile's scale, in widths."""
        return self.null.bumps.profile.scale

    @property
    def effect(self) -> str:
        """What is sought."""
        return {"greater": "bump", "less": "dip", "two-sided": "line"}[self.alternative]

    def width_at(self, location: np.ndarray) -> np.ndarray:
        """The bump's width; the least one if it is scanned."""
        if not callable(self.width):
            return np.full(len(location), self.width[0])
        width = inputs.array([self.width(at) for at in location], "width", self.unit)
        if width.shape != location.shape or not (np.isfinite(width) & (width > 0)).all():
            raise ValueError("the width function must give a positive number at every location")
        return width

    def width_near(self, location: float, width: float) -> Callable[[np.ndarray], np.ndarray]:
        """A width that is a function, as a spline over the range in which a bump may move."""
        from scipy.interpolate import CubicSpline

        reach = 12 * self.scale * width * np.array([-1, 1])
        low, high = np.clip(location + reach, self.edges[0], self.edges[-1])
        x = np.linspace(low, high, 97)
        return CubicSpline(x, self.width_at(x))

    @property
    def scans_width(self) -> bool:
        """Whether the width is an axis of the grid."""
        return not callable(self.width) and len(self.width) > 1
