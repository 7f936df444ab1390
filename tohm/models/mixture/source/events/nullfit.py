"""Fit the background to the observed events, and choose the quadrature that all later fits use.

A finer quadrature would change the gradient of the log-likelihood at the fit from zero to some e.
With I the information, the LRT of the move that follows would be e' I^-1 e. The order is raised
until that is negligible.
"""

import contextlib
from functools import cached_property

import numpy as np

from tohm.geometry.regions import Pair
from tohm.models.mixture.backgrounds import count_terms, require_events
from tohm.models.mixture.source.background import KnownBackground
from tohm.models.mixture.source.degree import degree_of_map
from tohm.models.mixture.source.events.likelihood import EventLikelihood
from tohm.models.mixture.source.floats import capped_exp
from tohm.models.mixture.source.null import Density
from tohm.models.mixture.source.profile import SignalShape
from tohm.models.mixture.source.surface import Surface
from tohm.numerics.newton import ACCEPTABLE_GAIN

#: The first order is twice the degree, for products of two terms, plus this for the exponential.
_EXTRA_ORDER = 10
#: The orders that are tried, each half as high again as the last. Every replicate pays for the
#: nodes, and a polynomial that needs still more is running away in an empty part of the region.
_MAX_ORDERS = 4


def fit_background(
    known: KnownBackground,
    degree: int | None,
    profile: SignalShape,
    data: Pair,
    *,
    chosen: bool = False,
) -> Density:
    """Fit the null without sources, on a quadrature that a finer one confirms."""
    if not degree:
        return Density(Surface(known, degree, chosen=chosen), profile, beta=np.zeros(1))
    n_terms = count_terms(degree, n_axes=2)
    require_events(degree, terms=n_terms - 1, n=len(data[0]))

    surface = Surface(known, degree, order=2 * degree + _EXTRA_ORDER, chosen=chosen)
    for _ in range(_MAX_ORDERS):
        likelihood = EventLikelihood(Density(surface, profile, beta=np.zeros(n_terms)), data)
        best = likelihood.maximize()
        null = likelihood.joint.density(best.x)

        finer = Surface(known, degree, order=3 * surface.order // 2, chosen=chosen)
        gradient = _gradient_on(finer, null, likelihood)
        if not best.stalled:
            step = np.linalg.lstsq(-best.hessian, gradient)[0]
            if gradient @ step < ACCEPTABLE_GAIN:
                return null
        surface = finer
    raise ValueError(
        f"degree={degree} is too high for the data: the fit of the polynomial did not converge. "
        "The events may cover only a part of the region; if so, pass times= a shape that is zero "
        "where nothing was observed"
    )


class DegreeChoice:
    """The degree that some `data` choose, for a search that has the background `bare`.

    It is made when it is first needed, and then serves every test of a sequence.
    """

    def __init__(self, bare: Density, widths: np.ndarray, data: Pair) -> None:
        self.bare = bare
        self.widths = widths
        self.data = data

    @cached_property
    def richer(self) -> Density | None:
        """The background fitted at the chosen degree; None if that of `bare` is no lower."""
        bare = self.bare
        assert bare.surface.degree is not None
        chosen = degree_of_map(bare.known, bare.profile, self.widths, self.data)
        for degree in range(chosen, bare.surface.degree, -1):
            # A degree that cannot be fitted is more than the data bear, so the next lower is tried.
            with contextlib.suppress(ValueError):
                return fit_background(bare.known, degree, bare.profile, self.data, chosen=True)
        return None


def _gradient_on(finer: Surface, null: Density, likelihood: EventLikelihood) -> np.ndarray:
    """The likelihood's gradient at `null`, if its integral is taken on the nodes of `finer`."""
    monomials = np.linalg.solve(finer.basis, finer.node_terms)
    terms = null.surface.basis @ monomials
    shares = finer.node_weights * capped_exp(null.beta @ terms)
    # Without sources, every event is a far one.
    return likelihood.far_terms - likelihood.joint.n * terms @ shares
