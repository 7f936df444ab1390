"""Hunt for a bump or a dip in a spectrum."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.models.mixture.backgrounds import require_events
from tohm.models.mixture.bump.background import Background
from tohm.models.mixture.bump.background_fit import fit_background
from tohm.models.mixture.bump.binned_search import BinnedSearch, TemplateSearch
from tohm.models.mixture.bump.counts import read_counts
from tohm.models.mixture.bump.degree import richer_background
from tohm.models.mixture.bump.event_search import EventSearch
from tohm.models.mixture.bump.events import Events
from tohm.models.mixture.bump.null import Null
from tohm.models.mixture.bump.problem import BumpProblem
from tohm.models.mixture.bump.profile import BumpFamily, SignalShape, as_signal_shape
from tohm.models.mixture.bump.reading import as_shape
from tohm.models.mixture.bump.search import BumpSearch
from tohm.models.mixture.bump.shape import BackgroundShape
from tohm.models.mixture.bump.spectrum import Spectrum
from tohm.models.mixture.effect_model import EffectModel
from tohm.models.search import scanned_widths

_ALTERNATIVES = ("greater", "less", "two-sided")
#: The bins or values that are needed beyond the background's parameters: one for the total, one
#: for the bump's share and one for its location.
_SPARE_VALUES = 3


class BumpHunt(EffectModel[Null]):
    r"""Search a spectrum for a bump at an unknown location.

    The density is :math:`(1 - \eta)\, b(x; \gamma) + \eta\, g(x; \theta)`, both parts normalised
    over the support. The test is of :math:`\eta = 0` against :math:`\eta > 0`, and the background
    is refitted under both. For binned data use `from_counts`.

    Parameters
    ----------
    events : array_like
        The value of each event. A histogram is fitted as by `from_counts`, within the support.
    background : str, callable, tuple or LogPolynomial
        "uniform", "exponential" or "powerlaw"; a function ``f(x, *parameters)`` proportional to the
        density; or a template: a histogram, or ``(values, edges)`` as from ``numpy.histogram``,
        whose values are bin contents unless they integrate to 1. For binned data, a `Template` or
        a weighted histogram brings its errors into the fit. If the background is smooth but its
        form is not known, use ``LogPolynomial()``.
    width : float, callable, tuple or array_like
        The bump's width (for a Gaussian, its standard deviation), or a function of the location
        that gives it. A (low, high) tuple or a list of values makes it a second axis; so does a
        grid with the axis ``width``.
    support : (low, high)
        The range in which events were recorded.
    start : dict or sequence, optional
        Starting values of the function's parameters, by name or in order. The total is fitted,
        so a parameter that only rescales the function is left out of the results.
    profile : callable or SciPy distribution, optional
        The bump's shape, as a function of (x - location) / width. By default it is the Gaussian.
    alternative : {"greater", "less", "two-sided"}
        Seek a bump, a dip (a negative eta) or either. With dips the field is the signed root of
        the LRT.
    missing : {"raise", "drop"}
        What to do with missing values.

    References
    ----------
    Algeri and van Dyk, equations (2) and (3), give the test and the mixture.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> events = np.append(rng.uniform(0, 100, 2000), rng.normal(60, 2, 80))
    >>> res = BumpHunt(events, "uniform", 2, (0, 100)).fit(n_sim=100, rng=0)
    >>> print(abs(res.theta_hat["location"] - 60) < 2, res.sigma > 4)
    True True
    """

    problem: BumpProblem

    @inputs.remarks.kept
    def __init__(
        self,
        events: Any,
        background: Any,
        width: Any,
        support: tuple[float, float],
        *,
        start: Any = None,
        profile: Any = None,
        alternative: str = "greater",
        missing: str = "raise",
    ) -> None:
        spectrum: Spectrum
        if inputs.is_histogram(events):
            spectrum = read_counts(events, edges=None, support=support)
        else:
            spectrum = Events(events, support, missing)
        self._set_up(spectrum, background, width, start, profile, alternative)

    @classmethod
    @inputs.remarks.kept
    def from_counts(
        cls,
        counts: Any,
        edges: Any,
        background: Any,
        width: Any,
        *,
        start: Any = None,
        profile: Any = None,
        alternative: str = "greater",
    ) -> Self:
        """Build the model from Poisson counts in bins. Both densities are integrated over each.

        Parameters
        ----------
        counts : array_like or histogram
            The events in each bin. A histogram is any with the UHI protocol, such as ``hist``'s.
            Masked or missing bins, as in a blind analysis, are left out of the fit and the search.
        edges : array_like or None
            The bins' edges, one more than the counts, rising or falling. Bins may differ in width.
            A histogram has its own.
        background : str, callable, array_like, tuple, LogPolynomial or Template
            As for the class. A template may also be one value for each bin.
        width, start, profile, alternative
            As for the class.

        Returns
        -------
        BumpHunt
        """
        model = cls.__new__(cls)
        spectrum = read_counts(counts, edges=edges, support=None)
        model._set_up(spectrum, background, width, start, profile, alternative)
        return model

    def _set_up(
        self,
        spectrum: Spectrum,
        background: object,
        width: object,
        start: object,
        profile: object,
        alternative: str,
    ) -> None:
        """Read the options that both kinds of data share, and fit the background."""
        self.alternative = inputs.choice(alternative, "alternative", _ALTERNATIVES)
        super().__init__(spectrum.data)
        if not callable(width):
            width = scanned_widths(width, "width", spectrum.unit, spectrum.support_unit)
        shape = as_shape(background, start, spectrum)
        _require_enough_data(spectrum, shape)
        null = _first_null(fit_background(shape, spectrum), as_signal_shape(profile))
        self.problem = BumpProblem(
            spectrum=spectrum, null=null, background_only=null, width=width, alternative=alternative
        )
        if shape.chosen:
            richer = richer_background(self.problem)
            if richer is not None:
                null = _first_null(richer, null.bumps.shape)
                self.problem = replace(self.problem, null=null, background_only=null)

    @property
    def endog_names(self) -> str:
        return self.problem.spectrum.name

    @property
    def exog_names(self) -> list[str]:
        return ["eta", *self.problem.null.names]

    def default_grid(self) -> Grid:
        axes: dict[str, object] = {"location": self.problem.default_locations()}
        if self.problem.scans_width:
            axes["width"] = self.problem.width
        grid = Grid(axes)
        return grid.converted(dict.fromkeys(grid.names, self.problem.spectrum.unit))

    def _refitted_null(self, null: Null, keep: Sequence[int]) -> Null:
        fewer = null.keeping(keep)
        # The grid does not matter here: the search only says which likelihood these data have.
        search = self._bind(self.default_grid())
        return fewer.centred_at(search.null_fit(fewer, search.data).t)

    def _bind(self, grid: Grid) -> BumpSearch:
        # The user may have changed this attribute since the model was made.
        inputs.choice(self.alternative, "alternative", _ALTERNATIVES)
        problem = replace(self.problem, alternative=self.alternative)
        if isinstance(problem.spectrum, Events):
            return EventSearch(problem, grid)
        if problem.errors is None:
            return BinnedSearch(problem, grid)
        return TemplateSearch(problem, grid)


def _first_null(background: Background, signal_shape: SignalShape) -> Null:
    """The null of the first search: the fitted background, with no bumps yet."""
    if "eta" in background.names:
        raise ValueError("the name 'eta' is taken by the bump's share; rename that parameter")
    spectrum = background.spectrum
    intervals = spectrum.intervals(background.shape.steps)
    possible = background.masses_between(intervals, background.fitted) > 0
    bumps = BumpFamily(signal_shape, spectrum, intervals, possible)
    return Null(background, bumps, held=(), background_start=background.fitted)


def _require_enough_data(spectrum: Spectrum, shape: BackgroundShape) -> None:
    """Refuse a background with more parameters than the data can fix."""
    needed = len(shape.start) + _SPARE_VALUES
    if shape.degree:
        require_events(shape.degree, terms=shape.degree, n=spectrum.total)
        distinct = spectrum.count_distinct()
        if distinct < needed:
            raise ValueError(
                f"degree={shape.degree} is too high for the data: it needs at least {needed} "
                f"{spectrum.distinct_words}, and there are {distinct}"
            )
    if spectrum.n_bins < needed:
        raise ValueError(f"too few bins: this background needs at least {needed}")
