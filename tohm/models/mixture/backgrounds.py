"""The backgrounds that a user can state for a map or a spectrum."""

from typing import Any

import numpy as np

from tohm import inputs

MAX_DEGREE = 12
_EVENTS_PER_TERM = 5


class LogPolynomial:
    """A background that is the exponential of a polynomial, times a known shape if one is given.

    Its coefficients are fitted under both hypotheses and in every replicate. The polynomial is in
    coordinates that run from -1 to 1 across the support or the region. ``params`` names the
    coefficient of u**i as ``poly[i]``, and on a map that of u**i v**j as ``poly[i,j]``.

    Parameters
    ----------
    degree : int
        The total degree, from 0 to 12.
    times : optional
        A known shape, such as an exposure or a template, in any form that the model takes as its
        ``background``.

    Examples
    --------
    >>> LogPolynomial(2)
    LogPolynomial(2)
    """

    def __init__(self, degree: int, times: Any = None) -> None:
        self.degree, self.times = inputs.whole_number(degree, "degree", 0), times
        if self.degree > MAX_DEGREE:
            raise ValueError(f"degree must be at most {MAX_DEGREE}, not {degree!r}")
        if isinstance(times, LogPolynomial):
            raise ValueError("times must be a known shape, not another LogPolynomial")

    def __repr__(self) -> str:
        return f"LogPolynomial({self.degree}{', times=...' * (self.times is not None)})"


def polynomial_words(degree: int, known: str) -> str:
    """Describe a log-polynomial times the shape that is described as `known`."""
    return f"a log-polynomial of degree {degree}" + f" times {known}" * (known != "uniform")


def require_events(degree: int, terms: int, n: float) -> None:
    """Refuse a polynomial with more `terms`, beside its constant, than `n` events can fix."""
    if n < _EVENTS_PER_TERM * terms:
        raise ValueError(
            f"degree={degree} is too high for the data: its {terms} coefficients need at least "
            f"{_EVENTS_PER_TERM * terms} events, and there are {n:g}"
        )


class Template:
    """A binned background whose bins have errors of their own, as a simulated one has.

    Each bin counts as a Poisson measurement of ``values**2 / variances`` events. Its true content
    is fitted under both hypotheses, and each replicate draws a new template along with new data.
    A bin that is empty takes the weight per event of its neighbours, and may hold data.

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
        self.edges: Any = None
        if inputs.is_histogram(values):
            bins = inputs.from_histogram(values, "the template", 1)
            values, self.edges = bins.values[bins.order], bins.edges[0][bins.order]
            if variances is None and bins.variances is not None:
                variances = bins.variances[bins.order]
        elif isinstance(values, tuple) and len(values) == 2 and inputs.ndim(values[1]) == 1:
            values, self.edges = values
        if not inputs.units.is_count(unit := inputs.unit_of(values)):
            raise ValueError(f"a Template takes bin contents as bare numbers, not in {unit}")
        self.values = inputs.finite(values, "values")
        inputs.require(self.values >= 0, "values", "is negative")
        if not self.values.any():
            raise ValueError("the template's values are all zero")
        if variances is None:
            advice = "Give the variances of a template that is weighted or scaled"
            whole = self.values == np.rint(self.values)
            inputs.require(whole, "values", "is not a whole number", advice)
            variances = self.values
        columns = inputs.as_column(values, "values"), inputs.as_column(variances, "variances")
        first, second = (column.series.index for column in columns)
        if all(column.labelled for column in columns) and not first.equals(second):
            raise ValueError("the template's values and variances have different indexes")
        self.variances = inputs.finite(variances, "variances", inputs.unit_of(variances))
        if len(self.variances) != len(self.values):
            raise ValueError(
                f"the template has {len(self.values)} values but {len(self.variances)} variances"
            )
        inputs.require(self.variances >= 0, "variances", "is negative")

    def __repr__(self) -> str:
        return f"<Template of {len(self.values)} bins>"
