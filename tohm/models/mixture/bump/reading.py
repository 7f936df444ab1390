"""Read a user's `background` for a spectrum: a name, a function, a polynomial or a template."""

import numpy as np

from tohm import inputs
from tohm.models.mixture.backgrounds import LogPolynomial, Template
from tohm.models.mixture.bump.shape import (
    BackgroundShape,
    TemplateCounts,
    function_shape,
    log_polynomial_shape,
    named_shape,
    step_shape,
)
from tohm.models.mixture.bump.spectrum import Spectrum

#: A template's bin counts as no more events than this, so that one without variance is finite.
_MAX_TEMPLATE_COUNT = 1e9
#: The count that an empty bin of a template stands for at first. Its true mean is then fitted.
_EMPTY_BIN_COUNT = 0.5
#: A template's bin may be negative by so many of its standard errors. More is not chance.
_MOST_NEGATIVE_SIGMAS = 4
#: A template may fall short of the support by this share, which a change of unit may leave.
_SUPPORT_SLACK = 1e-12
#: A template whose integral is this close to 1 holds densities, not contents.
_UNIT_INTEGRAL_TOLERANCE = 1e-6
#: A template's edge is one of the data's if it is within this share of their narrowest bin.
_EDGE_TOLERANCE = 1e-6


def as_shape(background: object, start: object, spectrum: Spectrum) -> BackgroundShape:
    """Read a user's `background` and `start`."""
    background = getattr(background, "pdf", background)  # a distribution of scipy.stats
    if callable(background) and not inputs.is_histogram(background):
        return function_shape(background, start, spectrum.low, spectrum.high)
    if start is not None:
        raise ValueError("start is for a background that is a function")
    if isinstance(background, str):
        return named_shape(background, spectrum.low, spectrum.high)
    if isinstance(background, LogPolynomial):
        times = "uniform" if background.times is None else background.times
        known = as_shape(times, None, spectrum)
        # A degree that is yet to be chosen starts at 0.
        chosen = background.degree is None
        degree = background.degree or 0
        return log_polynomial_shape(degree, known, spectrum.low, spectrum.high, chosen=chosen)
    return _any_template(background, spectrum)


def _any_template(background: object, spectrum: Spectrum) -> BackgroundShape:
    """Read a `Template`, a histogram, a tuple (values, edges), or a value for each bin."""
    if isinstance(background, Template):
        return _template_with_errors(background, spectrum)
    if inputs.is_histogram(background):
        bins = inputs.from_histogram(background, "the template", axes=1)
        if _is_weighted(background, bins):
            return _template_with_errors(Template(background), spectrum)
        return _exact_template(bins, spectrum, has_density_unit=False)

    if isinstance(background, tuple) and len(background) == 2 and inputs.ndim(background[1]) == 1:
        values, edges = background
    else:
        values = background
        edges = spectrum.given_edges(
            refusal="a template for unbinned events must be a tuple (values, edges)"
        )
    bins = inputs.as_bins(values, [edges], "the template", spectrum.unit)
    has_density_unit = _has_density_unit(values, spectrum.unit)
    return _exact_template(bins, spectrum, has_density_unit=has_density_unit)


def _is_weighted(histogram: object, bins: inputs.Bins) -> bool:
    """Whether a histogram with these `bins` keeps variances of its own, and not just counts."""
    if bins.variances is None:
        return False
    stores_weights = "Weight" in str(getattr(histogram, "storage_type", ""))
    return stores_weights or not np.array_equal(bins.values, bins.variances, equal_nan=True)


def _has_density_unit(values: object, axis_unit: inputs.Unit) -> bool:
    """Whether a template's values are per unit of the axis. The only other choice is a count."""
    unit = inputs.unit_of(values)
    if inputs.units.is_count(unit):
        return False
    if not inputs.units.is_density(unit, axis_unit):
        raise ValueError(
            f"the template is in {unit}; give bin contents as bare numbers, or a density per unit "
            "of the axis"
        )
    return True


def _exact_template(
    bins: inputs.Bins, spectrum: Spectrum, *, has_density_unit: bool
) -> BackgroundShape:
    """The values are contents, unless they integrate to 1 or have the unit of a density."""
    values = bins.values
    (edges,) = bins.edges
    inputs.require(np.isfinite(values), "background", "is NaN, masked or infinite")
    if (values < 0).any() or not values.any():
        raise ValueError(
            "a template needs non-negative values, one for each bin, not all zero. If negative "
            "weights took a few below zero, pass Template(values, variances)"
        )
    slack = _SUPPORT_SLACK * np.abs(spectrum.edges).max()
    if edges[0] > spectrum.low + slack or edges[-1] < spectrum.high - slack:
        raise ValueError(
            f"the template's edges must cover the support ({spectrum.low:g}, {spectrum.high:g})"
        )

    widths = np.diff(edges)
    is_density = has_density_unit or abs(values @ widths - 1) < _UNIT_INTEGRAL_TOLERANCE
    heights = values if is_density else values / widths
    return step_shape("a template", heights, edges)


def _template_with_errors(template: Template, spectrum: Spectrum) -> BackgroundShape:
    """Express a template as Poisson counts in the data's bins.

    A content c with the variance v is as precise as c**2 / v events that each weigh v / c. A
    negative content counts as empty.
    """
    contents, variances = _in_the_datas_bins(template, spectrum)
    inputs.require(
        contents >= -_MOST_NEGATIVE_SIGMAS * np.sqrt(variances),
        "the template",
        "is further below zero than its errors allow",
        "A background cannot be negative",
    )
    n_negative = int(np.count_nonzero(contents < 0))
    contents = np.maximum(contents, 0)
    if not contents.any():
        raise ValueError("the template is zero all over the support")
    weights = _event_weights(contents, variances)
    counts = contents / weights
    nominal = np.where(contents > 0, counts, _EMPTY_BIN_COUNT)
    heights = nominal * weights / np.diff(spectrum.edges)
    errors = TemplateCounts(counts, nominal, n_negative)
    return step_shape("a template with errors", heights, spectrum.edges, errors)


def _in_the_datas_bins(template: Template, spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """Add up a template's contents, and their variances, within each of the data's bins."""
    given_edges = spectrum.given_edges(
        refusal="a template with variances needs binned data: count the events in its bins and "
        "use from_counts, or pass (values, edges) to take it as exact"
    )
    if template.edges is not None:
        given_edges = template.edges
    bins = inputs.as_bins(
        template.values, [given_edges], "the template", spectrum.unit, template.variances
    )
    assert bins.variances is not None
    (edges,) = bins.edges

    nearest = np.rint(np.interp(spectrum.edges, edges, np.arange(len(edges)))).astype(int)
    tolerance = _EDGE_TOLERANCE * np.diff(spectrum.edges).min()
    if (np.abs(edges[nearest] - spectrum.edges) > tolerance).any():
        raise ValueError("the edges of a template with variances must include those of the data")
    starts = nearest[:-1]
    end = nearest[-1]
    contents = np.add.reduceat(bins.values[:end], starts)
    variances = np.add.reduceat(bins.variances[:end], starts)
    return contents, variances


def _event_weights(contents: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The weight of one event in each bin of a template.

    An empty bin has its standard error as that weight, or else borrows from its neighbours.
    """
    filled = contents > 0
    weights = variances / np.where(filled, contents, 1)
    weights = np.maximum(weights, contents / _MAX_TEMPLATE_COUNT)
    borrowed = np.interp(np.arange(len(contents)), np.flatnonzero(filled), weights[filled])
    if_empty = np.where(variances > 0, np.sqrt(variances), borrowed)
    return np.where(filled, weights, if_empty)
