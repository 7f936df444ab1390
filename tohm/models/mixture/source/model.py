"""A source on a background, in a region of the plane or the sky."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from tohm import inputs
from tohm.geometry.grid import Grid, check_shape
from tohm.geometry.regions import Region
from tohm.models.base import TOHMModel
from tohm.models.mixture.backgrounds import LogPolynomial
from tohm.models.mixture.source.background import background_on
from tohm.models.mixture.source.estimates import names_of
from tohm.models.mixture.source.joint import fit_background
from tohm.models.mixture.source.problem import SourceProblem
from tohm.models.mixture.source.profile import as_profile
from tohm.models.mixture.source.search import FittedSearch, SourceSearch
from tohm.models.search import replicate_size, scanned_widths
from tohm.results.records import Refinement


class DarkMatterMixture(TOHMModel):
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
        `LogPolynomial`, which is fitted.
    profile : King or callable, optional
        The source's brightness per unit area, as a function of the distance over `psf`. By default
        it is the Gaussian.
    sim_size : int, optional
        Events in each null replicate; by default as many as the data have.
    missing : {"raise", "drop"}
        What to do with events that lack a coordinate.

    Examples
    --------
    >>> from tohm import Disc, datasets
    >>> events = datasets.simulate_dark_matter(20_000, 60, rng=0)
    >>> model = DarkMatterMixture(events, Disc((195, 28), 30), psf=0.5)
    >>> model.fit(n_sim=20, rng=0).theta_hat.to_dict()
    {'ra': 175.0, 'dec': 38.0}
    """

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
        on_sky = math.isfinite(region.sphere)
        columns = inputs.positions(events, on_sky, region.frame)
        own = columns[0].unit or columns[1].unit
        unit, given = region.unit if on_sky else own or region.unit, region
        region, size = given.converted(unit), replicate_size(sim_size, 2)
        region.frame = inputs.frame_of(events) if given.frame is None else given.frame
        widths = scanned_widths(psf, "psf", unit, given.unit)
        named = [(column.name, inputs.numeric(column, column.name, unit)) for column in columns]
        keep, (first, second) = inputs.complete_rows(named, missing), dict(named)
        x, y, both = named[0][1][keep], named[1][1][keep], f"({first}, {second})"
        if len(x) < 2:
            raise ValueError(f"too few events: at least 2 are needed, and there are {len(x)}")
        inputs.require(region.contains(x, y), both, f"lies outside the region {region!r}")
        if given.unit is None:
            share = max(np.ptp(x), np.ptp(y)) / math.sqrt(region.area)
            inputs.units.require_spread(share, unit, both, "region")
        fitted = isinstance(background, LogPolynomial)
        known = background_on(region, background.times if fitted else background, (first, second))
        inputs.require(known.density(x, y) > 0, both, "lies where the background is zero")
        degree = background.degree if fitted else None
        null = fit_background(known, degree, as_profile(profile), (x, y))
        index = columns[0].series.index[keep] if columns[0].labelled else None
        self.region, self.n_dropped = region, int((~keep).sum())
        self.problem = SourceProblem(
            (x, y), (first, second), null, null, widths, size, index, self.n_dropped
        )
        super().__init__((x, y))

    @property
    def endog_names(self) -> str:
        return "events"

    @property
    def exog_names(self) -> list[str]:
        return names_of(self.problem.null, self.problem.axes)

    def default_grid(self) -> Grid:
        widths = self.problem.widths
        grid = self.region.grid(widths[0] * self.problem.null.profile.scale, self.problem.axes)
        if len(widths) == 1:
            return grid
        check_shape(shape := (*grid.shape, len(widths)))
        mask = np.broadcast_to(grid.mask[..., None], shape)
        return Grid({**grid.axes, "width": widths}, mask, grid.periodic)

    def _bind(self, grid: Grid) -> SourceSearch:
        search = SourceSearch if self.problem.null.fixed else FittedSearch
        return search(replace(self.problem, data=self.data), grid)

    def _with_effects_in_null(self, refinement: Refinement) -> "DarkMatterMixture":
        model = copy.copy(self)
        model.problem = replace(self.problem, null=refinement.state)
        return model
