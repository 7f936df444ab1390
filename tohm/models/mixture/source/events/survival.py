"""Whether the sources that were found with a fixed degree survive the chosen degree."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tohm.geometry.regions import Pair
from tohm.inference.analysis import Analysis
from tohm.inference.protocol import Note
from tohm.models.mixture.degree import check_survival
from tohm.models.mixture.source.events.likelihood import EventLikelihood
from tohm.models.mixture.source.null import Density, Source
from tohm.numerics.newton import covariance

#: A source whose share is so many standard errors survives, and is spared a fit without it. The
#: largest maps need about 6.
_CLEAR_STANDARD_ERRORS = 8.0


def check_sources(
    analysis: Analysis,
    fit: Density,
    richer: Density,
    data: Pair,
    *,
    axes: Sequence[str],
    pin_last: bool,
) -> Iterator[Note]:
    """Test each source of `fit` beside the others, on the `richer` background.

    With `pin_last`, the last source stays on its grid point, as it did in the search.
    """
    # The richer background was fitted alone, and may have bent to the sources. Their own is nearer.
    beta = _same_polynomial(fit, richer)
    start = replace(richer, beta=beta, sources=fit.sources)
    likelihood = EventLikelihood(start, data, pin_last=pin_last)
    best = likelihood.maximize()
    if best.stalled:
        yield Note("The fit with the degree that LogPolynomial() chooses did not converge.")
        return
    with_all = likelihood.joint.density(best.x)
    # The error of the log of a share is the share's relative error.
    variances = np.diag(covariance(best.hessian, best.free))[likelihood.joint.log_shares]

    statistics = {}
    for number, variance in enumerate(variances):
        if variance < _CLEAR_STANDARD_ERRORS**-2:
            continue
        others = with_all.sources[:number] + with_all.sources[number + 1 :]
        without = EventLikelihood(replace(with_all, sources=others), data).maximize()
        statistics[_in_words(fit.sources[number], axes)] = max(2 * (best.value - without.value), 0)

    assert fit.surface.degree is not None and richer.surface.degree is not None
    if statistics:
        yield from check_survival(
            analysis, statistics, degree=fit.surface.degree, chosen=richer.surface.degree
        )


def _same_polynomial(fit: Density, richer: Density) -> np.ndarray:
    """The `beta` with which the surface of `richer` has the polynomial of `fit`."""
    coefficients = np.zeros(richer.surface.size)
    coefficients[: fit.surface.size] = fit.surface.coefficients(fit.beta)
    return np.linalg.solve(richer.surface.basis.T, coefficients)


def _in_words(source: Source, axes: Sequence[str]) -> str:
    return f"source at {axes[0]}={source.x:.4g}, {axes[1]}={source.y:.4g}"
