"""A source on a background, in a region of the plane or the sky."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tohm import inputs
from tohm.geometry.grid import Grid, check_shape
from tohm.geometry.regions import Region
from tohm.models.mixture.backgrounds import LogPolynomial
from tohm.models.mixture.effect_model import EffectModel
from tohm.models.mixture.source.candidates import require_unused_names
from tohm.models.mixture.source.events.likelihood import EventLikelihood
from tohm.models.mixture.source.events.nullfit import DegreeChoice, fit_background
from tohm.models.mixture.source.events.reading import FEWEST_EVENTS, read_columns, read_events
from tohm.models.mixture.source.events.search import FittedSearch, SourceSearch
from tohm.models.mixture.source.null import Density
from tohm.models.mixture.source.problem import SourceProblem
from tohm.models.mixture.source.profile import as_profile
from tohm.models.mixture.source.reading import background_on
from tohm.models.mixture.source.report import search_names
from tohm.models.search import replicate_size, scanned_widths


class DarkMatterMixture(EffectModel[Density]):
    r"""Search a map of events for a point source at an unknown position.

    The density is :math:`(1 - \eta)\, b(x) + \eta\, g(x; \theta)`, where b is the background and
    g is a circular source at theta, both normalised over the region. The test is of
    :math:`\eta = 0` against :math:`\eta > 0`.

    Parameters
    ----------
    events : table, SkyCoord or array_like
        Two columns of coordinates, whose names become the grid's axes (``x`` and ``y`` for an
        array). On the sky, longitude comes first unless the names say otherwise. A wider table
        must have a pair such as ``ra`` and ``dec`` or ``l`` and ``b``, in either case.
    region : Disc, Box or SkyDisc
        Where events were recorded. It must hold them all, and it masks the grid.
    psf : float, tuple or array_like
        The source's width: for a Gaussian, its standard deviation. A (low, high) tuple or a list
        of values makes it a third axis, ``width``; so does a grid with that axis.
    background : callable, tuple, histogram or LogPolynomial, optional
        The shape of a background that is not uniform, per unit area: a function of two coordinate
        arrays, a map ``(values, x_edges, y_edges)``, or a histogram of counts. Where it is zero
        nothing can be observed, not even a source. It is taken as known, unless it is a
        `LogPolynomial`, which is fitted. If it is smooth but its form is not known, use
        ``LogPolynomial()``.
    profile : King or callable, optional
        The source's brightness per unit area, as a function of the distance over `psf`. By default
        it is the Gaussian.
    sim_size : int, optional
        Events in each null replicate; by default as many as the data have.
    missing : {"raise", "drop"}
        What to do with events that lack a coordinate.

    References
    ----------
    Algeri and van Dyk, equation (1), is this model with a uniform background and a Gaussian source.

    Examples
    --------
    >>> from tohm import Disc, datasets
    >>> events = datasets.simulate_dark_matter(20_000, 60, rng=0)
    >>> model = DarkMatterMixture(events, Disc((195, 28), 30), psf=0.5)
    >>> model.fit(n_sim=20, rng=0).theta_hat.to_dict()
    {'ra': 175.0, 'dec': 38.0}
    """

    problem: SourceProblem

    @inputs.remarks.kept
    def __init__(
        self,
        events: Any,
        region: Region,
        psf: Any,
        *,
        background: Any = None,
        profile: Any = None,
        sim_size: int | None = None,
        missing: str = "raise",
    ) -> None:
        if not isinstance(region, Region):
            raise TypeError(f"region must be a Disc, Box or SkyDisc, not {region!r}")
        columns, self.region = read_columns(events, region)
        sim_size = replicate_size(sim_size, fewest=FEWEST_EVENTS)
        widths = scanned_widths(psf, "psf", self.region.unit, region.unit)
        self._events = read_events(columns, self.region, missing, region_unit=region.unit)
        self.n_dropped = self._events.n_dropped
        x, y = self._events.data
        axes = self._events.axes
        require_unused_names(axes)

        degree = None
        chosen = False
        if isinstance(background, LogPolynomial):
            chosen = background.degree is None
            degree = background.degree or 0
            background = background.times
        known = background_on(self.region, background, axes)
        observable = known.density(x, y) > 0
        inputs.require(observable, self._events.label, "lies where the background is zero")
        null = fit_background(known, degree, as_profile(profile), (x, y), chosen=chosen)
        #: What a fixed degree is checked against.
        self._degree_choice = None
        if chosen:
            null = DegreeChoice(null, widths, self._events.data).richer or null
        elif degree is not None:
            self._degree_choice = DegreeChoice(null, widths, self._events.data)

        self.problem = SourceProblem(
            axes=axes, null=null, bare=null, widths=widths, sim_size=sim_size
        )
        super().__init__(self._events.data)

    @property
    def endog_names(self) -> str:
        return "events"

    @property
    def exog_names(self) -> list[str]:
        return search_names(self.problem.null, self.problem.axes)

    def default_grid(self) -> Grid:
        widths = self.problem.widths
        step = widths[0] * self.problem.null.profile.scale
        positions = self.region.grid(step, self.problem.axes)
        if len(widths) == 1:
            return positions
        shape = (*positions.shape, len(widths))
        check_shape(shape)
        mask = np.broadcast_to(positions.mask[..., None], shape)
        return Grid({**positions.axes, "width": widths}, mask, positions.periodic)

    def _refitted_null(self, null: Density, keep: Sequence[int]) -> Density:
        fewer = replace(null, sources=tuple(null.sources[number] for number in keep))
        likelihood = EventLikelihood(fewer, self.data)
        return likelihood.joint.density(likelihood.maximize().x)

    def _bind(self, grid: Grid) -> SourceSearch:
        # A user may have put other events in `data` since the model was made.
        events = replace(self._events, data=self.data)
        choice = self._degree_choice
        if choice is not None and choice.data is not self.data:
            choice = DegreeChoice(choice.bare, choice.widths, self.data)
        if self.problem.null.fixed:
            return SourceSearch(self.problem, events, grid, choice)
        return FittedSearch(self.problem, events, grid, choice)
