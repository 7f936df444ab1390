"""Test one family of distributions against another that does not contain it."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.models.base import TOHMModel
from tohm.models.mixture.nonnested.bounds import null_bounds
from tohm.models.mixture.nonnested.families.lookup import FamilyLike
from tohm.models.mixture.nonnested.grid import default_grid
from tohm.models.mixture.nonnested.legacy import v1_grids
from tohm.models.mixture.nonnested.members import covering_members
from tohm.models.mixture.nonnested.nesting import place_in
from tohm.models.mixture.nonnested.problem import NonNestedProblem
from tohm.models.mixture.nonnested.reading import MIN_OBSERVATIONS, read_sample, require_convergence
from tohm.models.mixture.nonnested.search import NonNestedSearch
from tohm.models.mixture.nonnested.starts import StartCandidates
from tohm.models.mixture.nonnested.truncated import Truncated
from tohm.models.search import replicate_size


class NonNestedMixture(TOHMModel):
    r"""Test a family of distributions against a mixture with another family.

    The density is :math:`(1 - \eta)\, f(y; \gamma) + \eta\, g(y; \theta)`. The test is of
    :math:`\eta = 0` against :math:`\eta > 0`, with :math:`\gamma` refitted and the grid running
    over :math:`\theta`. To choose between two families use `compare`, which tests both ways.

    The results' ``params`` are those of the mixture, in which :math:`f` may have a small share.
    Each family's own fit is in the summary, and in `Comparison.fits`.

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
        ``stats.t(4)``. One of scipy's newer objects, such as ``stats.Normal(mu=1, sigma=2)``, has
        nothing left to fit. A family that contains the other is refused.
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

    References
    ----------
    Algeri and van Dyk, equations (3) and (5).
    """

    @inputs.remarks.kept
    def __init__(
        self,
        endog: object,
        null_family: FamilyLike,
        alt_family: FamilyLike,
        support: tuple[object, object] | None = None,
        bounds: Mapping[str, tuple[object, object]] | None = None,
        *,
        sim_size: int | None = None,
        missing: str = "raise",
    ) -> None:
        sample = read_sample(endog, (null_family, alt_family), support, missing)
        sim_size = replicate_size(sim_size, MIN_OBSERVATIONS)
        if isinstance(null_family, Truncated) and isinstance(alt_family, Truncated):
            # `compare` has fitted and checked its families once for all its tests.
            null = null_family
            alternative = alt_family
        else:
            null = sample.fit(null_family)
            alternative = sample.fit(alt_family)
            require_testable(null, alternative)

        given = {} if bounds is None else bounds
        own_fits = (null, alternative)
        # A user's bounds are on the family's own parameters.
        if isinstance(given, Mapping) and not given:
            null = null.refittable
        null = copy.copy(null)  # it is about to get bounds, and other tests may share it
        if not isinstance(given, Mapping) or not set(given) <= set(null.names):
            raise ValueError(
                f"bounds must be a dict over the null's parameters {null.names}, not {bounds!r}"
            )
        bounds_in_force = null_bounds(null, given, sample.values.unit)
        null.restrict(bounds_in_force)

        self.support = sample.support
        self.bounds = bounds_in_force
        self.null_component = null
        self.alt_component = alternative
        self.problem = NonNestedProblem(
            sample=sample,
            null=null,
            own_fits=own_fits,
            alternative=alternative,
            bounds=bounds_in_force,
            candidates=StartCandidates(null, covering_members(null), null.cells),
            sim_size=sim_size,
        )
        super().__init__(sample.censoring.data)

    @property
    def endog_names(self) -> str:
        return self.problem.sample.values.name

    @property
    def exog_names(self) -> list[str]:
        return ["eta", *self.null_component.names]

    def default_grid(self) -> Grid:
        return default_grid(self.alt_component.as_found)

    def _bind(self, grid: Grid) -> NonNestedSearch:
        problem = self.problem
        smooth = problem.alternative.smooth
        if set(grid.names) == set(smooth.names):  # a grid may be in either form's parameters
            problem = replace(problem, alternative=smooth)
        return NonNestedSearch(problem, grid)

    def _legacy_searches(self, grid: Grid, needed: bool) -> Iterator[NonNestedSearch]:
        for older in v1_grids(grid, self.default_grid(), self.alt_component):
            yield self._bind(older)


def require_testable(null: Truncated, alternative: Truncated) -> None:
    """Refuse two fitted families that their mixture cannot test."""
    for inner, outer in ((null, alternative), (alternative, null)):
        if place_in(inner.smooth, outer.smooth) is not None:
            raise ValueError(
                f"the families are nested: every {inner.family.name} distribution is a "
                f"{outer.family.name} one, so their mixture cannot tell them apart. Use an "
                "ordinary likelihood ratio test, as compare does for a list of families"
            )
    require_convergence((null, alternative))
