"""The backgrounds that a user can state for a map or a spectrum."""

import math
from typing import Any

import numpy as np

from tohm import inputs

#: The highest degree. On a map it has 91 coefficients, all refitted at every grid point.
MAX_DEGREE = 12
#: The fewest events for each coefficient. This is a rule of thumb: with fewer, the polynomial
#: follows single events, and its fit may have no maximum.
_EVENTS_PER_TERM = 5


class LogPolynomial:
    """A background that is the exponential of a polynomial, times a known shape if one is given.

    Its coefficients are fitted under both hypotheses and in every replicate. The polynomial is in
    coordinates that run from -1 to 1 across the support or the region. ``params`` names the
    coefficient of u**i as ``poly[i]``, and on a map that of u**i v**j as ``poly[i,j]``.

    Parameters
    ----------
    degree : int, optional
        The total degree, from 0 to 12. By default it is chosen from the data, with any clear
        effects fitted beside it, and is named in the summary. With a degree of your own, a
        significant effect that does not survive the chosen one raises a `MisspecificationWarning`.
    times : optional
        A known shape, such as an exposure or a template, in any form that the model takes as its
        ``background``.

    Examples
    --------
    >>> LogPolynomial(), LogPolynomial(2)
    (LogPolynomial(), LogPolynomial(2))
    """

    def __init__(self, degree: int | None = None, times: Any = None) -> None:
        self.degree = None if degree is None else inputs.whole_number(degree, "degree", 0)
        if self.degree is not None and self.degree > MAX_DEGREE:
            raise ValueError(f"degree must be at most {MAX_DEGREE}, not {degree!r}")
        if isinstance(times, LogPolynomial):
            raise ValueError("times must be a known shape, not another LogPolynomial")
        self.times = times

    def __repr__(self) -> str:
        arguments = []
        if self.degree is not None:
            arguments.append(str(self.degree))
        if self.times is not None:
            arguments.append("times=...")
        return f"LogPolynomial({', '.join(arguments)})"


def polynomial_words(degree: int, known: str, *, chosen: bool = False) -> str:
    """Describe a log-polynomial times the shape that is described as `known`."""
    polynomial = f"a log-polynomial of degree {degree}"
    if chosen:
        polynomial += ", chosen from the data"
    if known == "uniform":
        return polynomial
    return f"{polynomial}, times {known}" if chosen else f"{polynomial} times {known}"


def count_terms(degree: int, n_axes: int) -> int:
    """The number of terms in a polynomial of a total degree, the constant included."""
    return math.comb(degree + n_axes, n_axes)


def polynomials(places: np.ndarray, degree: int) -> np.ndarray:
    """Legendre's polynomials of one or two axes, a row for each, by rising total degree."""
    by_axis = [np.polynomial.legendre.legvander(axis, degree).T for axis in places]
    if len(by_axis) == 1:
        return by_axis[0]
    first, second = by_axis
    totals = range(degree + 1)
    return np.array([first[total - j] * second[j] for total in totals for j in range(total + 1)])


def events_needed(terms: int) -> int:
    """The fewest events that can fix a polynomial with so many `terms` beside its constant."""
    return _EVENTS_PER_TERM * terms


def require_events(degree: int, terms: int, n: float) -> None:
    """Refuse a polynomial with more `terms`, beside its constant, than `n` events can fix."""
    needed = events_needed(terms)
    if n < needed:
        raise ValueError(
            f"degree={degree} is too high for the data: its {terms} coefficients need at least "
            f"{needed} events, and there are {n:g}"
        )


class Template:
    """A binned background whose bins have errors of their own, as a simulated one has.

    Each bin counts as a Poisson measurement of ``values**2 / variances`` events. Its true content
    is fitted under both hypotheses, and each replicate draws a new template along with new data.
    A bin that is empty takes the weight per event of its neighbours, and may hold data.
    One that negative weights took below zero counts as empty, and keeps its error.

    Parameters
    ----------
    values : array_like, tuple or histogram
        The content of each of the data's bins; or ``(values, edges)`` or a histogram, whose edges
        must include the data's.
    variances : array_like, optional
        The variance of each content: the sum of its squared weights. By default those of the
        histogram; or else the values must be plain counts, which are their own variances.

    Examples
    --------
    >>> Template([40, 22, 9, 0]).variances
    array([40., 22.,  9.,  0.])
    """

    def __init__(self, values: Any, variances: Any = None) -> None:
        #: The edges as they were given, or None if the bins are the data's. The model reads them,
        #: since it knows the data's unit.
        self.edges: Any = None
        if inputs.is_histogram(values):
            bins = inputs.from_histogram(values, "the template", 1)
            values = bins.values[bins.order]
            self.edges = bins.edges[0][bins.order]
            if variances is None and bins.variances is not None:
                variances = bins.variances[bins.order]
        elif isinstance(values, tuple) and len(values) == 2 and inputs.ndim(values[1]) == 1:
            values, self.edges = values

        self.values = _read_contents(values)
        if variances is None:
            is_count = self.values == np.rint(self.values)
            advice = "Give the variances of a template that is weighted or scaled"
            inputs.require(self.values >= 0, "values", "is negative", advice)
            inputs.require(is_count, "values", "is not a whole number", advice)
            variances = self.values
        _require_same_index(values, variances)
        self.variances = _read_variances(variances, len(self.values))

    def __repr__(self) -> str:
        return f"<Template of {len(self.values)} bins>"


def _read_contents(values: object) -> np.ndarray:
    unit = inputs.unit_of(values)
    if not inputs.units.is_count(unit):
        raise ValueError(f"a Template takes bin contents as bare numbers, not in {unit}")
    contents = inputs.finite(values, "values")
    if not (contents > 0).any():
        raise ValueError("the template's values are all zero or negative")
    return contents


def _require_same_index(values: object, variances: object) -> None:
    """Refuse labelled values and variances that would be paired otherwise than by their labels."""
    value_column = inputs.as_column(values, "values")
    variance_column = inputs.as_column(variances, "variances")
    both_labelled = value_column.labelled and variance_column.labelled
    if both_labelled and not value_column.series.index.equals(variance_column.series.index):
        raise ValueError("the template's values and variances have different indexes")


def _read_variances(given: object, n_bins: int) -> np.ndarray:
    variances = inputs.finite(given, "variances", inputs.unit_of(given))
    if len(variances) != n_bins:
        raise ValueError(f"the template has {n_bins} values but {len(variances)} variances")
    inputs.require(variances >= 0, "variances", "is negative")
    return variances
