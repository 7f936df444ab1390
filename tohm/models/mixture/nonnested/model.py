"""Test one family of distributions against another that does not contain it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tohm.geometry.grid import Grid
from tohm.models.base import TOHMModel
from tohm.models.mixture.nonnested.problem import NonNestedProblem
from tohm.models.mixture.nonnested.reading import FEWEST, read, require_convergence
from tohm.models.mixture.nonnested.search import NonNestedSearch
from tohm.models.mixture.nonnested.starts import StartCandidates
from tohm.models.search import replicate_size


class NonNestedMixture(TOHMModel):
    r"""Test a family of distributions against a mixture with another family.

    The density is :math:`(1 - \eta)\, f(y; \gamma) + \eta\, g(y; \theta)`. The test is of
    :math:`\eta = 0` against :math:`\eta > 0`, with :math:`\gamma` refitted and the grid running
    over :math:`\theta`. To choose between two families use `compare`, which tests both ways.

    Parameters
    ----------
    endog : array_like or scipy.stats.CensoredData
        Independent observations, which may be right-censored. Replicates are then censored too: at
        the same time (type I), at the same failure (type II), or else at random times from the
        Kaplan-Meier estimate of the censoring.
    null_family, alt_family : str or scipy.stats distribution
        "gamma", "weibull" or "loglogistic" (``shape``, ``scale``); "lognormal" or "normal"
        (``mu``, ``sigma``); "exponential" (``scale``); "pareto" (``shape``); or a continuous
        ``scipy.stats`` family, whose parameters keep scipy's names. Freeze it to fix some, as in
        ``stats.t(4)``. A family that contains the other is refused.
    support : (low, high), optional
        Truncate both families to this range. A Pareto's threshold is `low`, or the smallest
        uncensored observation if `low` is not positive.
    bounds : dict of str to (low, high), optional
        Limits of the null's parameters, which must hold its own fit. The defaults follow the data,
        and keep the null component from shrinking onto a few points, where the likelihood has no
        maximum.
    sim_size : int, optional
        Observations in each null replicate; by default as many as the data have.
    missing : {"raise", "drop"}
        What to do with missing values.

    Attributes
    ----------
    bounds : dict of str to (low, high)
        The limits in force.
    """

    def __init__(
        self,
        endog: Any,
        null_family: Any,
        alt_family: Any,
        support: tuple[Any, Any] | None = None,
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
        *,
        sim_size: int | None = None,
        missing: str = "raise",
    ) -> None:
        sample = read(endog, (null_family, alt_family), support, missing)
        self.support, size = sample.support, replicate_size(sim_size, FEWEST)
        null, alt = sample.fit(null_family), sample.fit(alt_family)
        self.null_component, self.alt_component = null, alt
        if not alt.names:
            raise ValueError(f"the alternative {alt.family.name} has no free parameter to search")
        for inner, outer in ((null, alt), (alt, null)):
            if inner.place_in(outer) is not None:
                raise ValueError(
                    f"the families are nested: every {inner.family.name} distribution is a "
                    f"{outer.family.name} one, so their mixture cannot tell them apart. Use an "
                    "ordinary likelihood ratio test, as compare does for a list of families"
                )
        require_convergence((null, alt))
        if not isinstance(bounds or {}, Mapping) or not set(bounds or {}) <= set(null.names):
            raise ValueError(
                f"bounds must be a dict over the null's parameters {null.names}, not {bounds!r}"
            )
        self.bounds = null.bound(bounds or {}, sample.values.unit)
        library = StartCandidates(null, null.members(), null.cells.points, null.cells.mass)
        self.problem = NonNestedProblem(sample, null, alt, self.bounds, library, size)
        super().__init__(sample.censoring.data)

    @property
    def endog_names(self) -> str:
        return self.problem.sample.values.name

    @property
    def exog_names(self) -> list[str]:
        return ["eta", *self.null_component.names]

    def default_grid(self) -> Grid:
        return self.alt_component.grid()

    def _v1_searches(self, grid: Grid, needed: bool) -> Iterator[NonNestedSearch]:
        own, mirrored = self.default_grid(), self.alt_component.grid(lean=-1e-9)
        if np.array_equal(grid.mask, own.mask) and not np.array_equal(own.mask, mirrored.mask):
            yield self._bind(Grid(grid.values, mirrored.mask, grid.periodic))

    def _bind(self, grid: Grid) -> NonNestedSearch:
        return NonNestedSearch(self.problem, grid)
