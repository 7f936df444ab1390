"""Read the shape of a spectrum's background: a name, a template or a user's function."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tohm import inputs
from tohm.models.mixture.backgrounds import LogPolynomial, Template, polynomial_words

_EXACT = 1e9  # a template's bin counts as no more events than this


@dataclass(frozen=True, eq=False)
class Errors:
    """A template's bins as Poisson `counts`. Its shape stands for the `nominal` ones, never 0."""

    counts: np.ndarray
    nominal: np.ndarray


@dataclass(frozen=True)
class Shape:
    """An unnormalised density. `function` takes values and a column for each parameter."""

    description: str
    function: Callable[..., np.ndarray]
    start: dict[str, float]
    #: For a template, its edges: the density is constant between them.
    steps: np.ndarray | None = None
    #: The degree of a `LogPolynomial`, and the errors of a `Template`.
    degree: int | None = None
    errors: Errors | None = None


class _Vectorised:
    """Calls a user's function for many parameter rows: at once if it broadcasts, else in turn."""

    def __init__(self, function: Callable[..., Any], x: np.ndarray, start: list[float]) -> None:
        self.function, self.broadcasts = function, False
        trial = (np.array(start) * np.array([[1.0], [1.001], [0.999]])).T[:, :, None]
        with np.errstate(all="ignore"):
            expected = self(x, *trial)
            try:
                found = np.broadcast_to(function(x.copy(), *trial), expected.shape)
                self.broadcasts = bool(np.allclose(found, expected, rtol=1e-12, atol=0))
            except (TypeError, ValueError, IndexError):
                pass

    def __call__(self, x: np.ndarray, *params: np.ndarray) -> np.ndarray:
        if self.broadcasts or not params:
            return np.asarray(self.function(x.copy(), *params), dtype=float) + 0 * x
        return np.array([self.function(x.copy(), *row) + 0 * x for row in np.hstack(params)])


def _template(bins: inputs.Bins, unit: inputs.Unit, support: np.ndarray) -> Shape:
    """The values are contents, unless they integrate to 1 or have the `unit` of a density."""
    values, (edges,) = bins.values, bins.edges
    inputs.require(np.isfinite(values), "background", "is NaN, masked or infinite")
    if (values < 0).any() or not values.any():
        raise ValueError("a template needs non-negative values, one for each bin, not all zero")
    slack = 1e-12 * np.abs(support).max()  # what a change of unit may leave
    if edges[0] > support[0] + slack or edges[-1] < support[-1] - slack:
        raise ValueError(
            f"the template's edges must cover the support ({support[0]:g}, {support[-1]:g})"
        )
    is_density = unit is not None or abs(values @ np.diff(edges) - 1) < 1e-6
    heights = values if is_density else values / np.diff(edges)
    return Shape(
        "a template", lambda x: heights[np.searchsorted(edges[1:-1], x, "right")], {}, edges
    )


def _uncertain(
    template: Template, edges: np.ndarray, order: slice | None, unit: inputs.Unit
) -> Shape:
    """Add up a template's bins within the data's, and express them as Poisson counts."""
    if order is None:
        raise ValueError(
            "a template with variances needs binned data: count the events in its bins and use "
            "from_counts, or pass (values, edges) to take it as exact"
        )
    own = edges[order] if template.edges is None else template.edges
    bins = inputs.as_bins(template.values, [own], "the template", unit, template.variances)
    assert bins.variances is not None
    at = np.rint(np.interp(edges, bins.edges[0], np.arange(len(bins.edges[0])))).astype(int)
    if (np.abs(bins.edges[0][at] - edges) > 1e-6 * np.diff(edges).min()).any():
        raise ValueError("the edges of a template with variances must include those of the data")
    values, variances = (
        np.add.reduceat(a[: at[-1]], at[:-1]) for a in (bins.values, bins.variances)
    )
    if not len(filled := np.flatnonzero(values)):
        raise ValueError("the template is zero all over the support")
    weight = np.maximum(variances / np.where(values > 0, values, 1), values / _EXACT)
    borrowed = np.interp(np.arange(len(values)), filled, weight[filled])
    weight = np.where(values > 0, weight, np.where(variances > 0, np.sqrt(variances), borrowed))
    nominal = np.where(values > 0, values / weight, 0.5)
    heights = nominal * weight / np.diff(edges)
    return Shape(
        "a template with errors",
        lambda x: heights[np.searchsorted(edges[1:-1], x, "right")],
        {},
        edges,
        errors=Errors(values / weight, nominal),
    )


def _is_weighted(histogram: Any) -> bool:
    """Whether a histogram keeps variances of its own, and not just plain counts."""
    bins, storage = (
        inputs.from_histogram(histogram, "the template", 1),
        getattr(histogram, "storage_type", ""),
    )
    return bins.variances is not None and (
        "Weight" in str(storage) or not np.array_equal(bins.values, bins.variances, equal_nan=True)
    )


def _log_polynomial(degree: int, known: Shape, low: float, high: float) -> Shape:
    if known.start:
        raise ValueError("times must be a known shape, without parameters to fit")

    def function(x: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
        u, total = (2 * x - low - high) / (high - low), np.zeros(1)
        for coefficient in coefficients[::-1]:
            total = (total + coefficient) * u
        return known.function(x) * np.exp(np.minimum(total, 600))

    start = {f"poly[{k}]": 0.0 for k in range(1, degree + 1)}
    words = polynomial_words(degree, known.description)
    return replace(known, description=words, function=function, start=start, degree=degree)


def _density_unit(values: Any, axis: inputs.Unit) -> inputs.Unit:
    """The unit of a template's values if they are per unit of the axis; None for contents."""
    unit = inputs.unit_of(values)
    if inputs.units.is_count(unit):
        return None
    if not inputs.units.is_density(unit, axis):
        raise ValueError(
            f"the template is in {unit}; give bin contents as bare numbers, or a density per unit "
            "of the axis"
        )
    return unit


def as_shape(
    background: Any, start: Any, edges: np.ndarray, order: slice | None, unit: inputs.Unit
) -> Shape:
    """Read a user's `background` and `start`.

    `edges` are the support, or the bins if they have an `order`, which is the user's.
    """
    low, high = edges[0], edges[-1]
    background = getattr(background, "pdf", background)  # a distribution of scipy.stats
    if callable(background) and not inputs.is_histogram(background):
        start, keywords = inputs.parameters(background, start)
        function = inputs.shape_function(background, "background", keywords)
        try:
            rows = _Vectorised(function, np.linspace(low, high, 9)[1:-1], list(start.values()))
        except TypeError as error:
            raise ValueError(
                f"background(x, *parameters) must take an array and the values of start: {error}"
            ) from error
        return Shape("a given function", rows, start)
    if start is not None:
        raise ValueError("start is for a background that is a function")
    if isinstance(background, str):
        return _named(background, low, high)
    if isinstance(background, LogPolynomial):
        times = "uniform" if background.times is None else background.times
        return _log_polynomial(
            background.degree, as_shape(times, None, edges, order, unit), low, high
        )
    if inputs.is_histogram(background) and _is_weighted(background):
        background = Template(background)
    if isinstance(background, Template):
        return _uncertain(background, edges, order, unit)
    if inputs.is_histogram(background):
        return _template(inputs.from_histogram(background, "the template", 1), None, edges)
    if isinstance(background, tuple) and len(background) == 2 and inputs.ndim(background[1]) == 1:
        values, own = background
    elif order is None:
        raise ValueError("a template for unbinned events must be a tuple (values, edges)")
    else:
        values, own = background, edges[order]
    bins = inputs.as_bins(values, [own], "the template", unit)
    return _template(bins, _density_unit(values, unit), edges)


def _named(name: str, low: float, high: float) -> Shape:
    inputs.choice(name, "background", ("uniform", "exponential", "powerlaw"))
    if name == "uniform":
        return Shape("uniform", np.ones_like, {}, np.array([low, high]))
    if name == "exponential":
        rate = {"rate": 1 / (high - low)}
        return Shape("exponential", lambda x, rate: np.exp(-rate * (x - low)), rate)
    if low <= 0:
        raise ValueError(f"a power law needs a positive support, and this one starts at {low:g}")
    return Shape("a power law", lambda x, index: np.exp(-index * np.log(x / low)), {"index": 1.0})
