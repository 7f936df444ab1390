"""The fit to the observed events with a source at one grid point, and with all places free."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from tohm.inference.protocol import Note
from tohm.models.mixture.effect_fit import EffectFit, FreeFit
from tohm.models.mixture.effects import estimates_of
from tohm.models.mixture.held import HeldEffect, Range
from tohm.models.mixture.source.candidates import Candidates
from tohm.models.mixture.source.checks import check_map
from tohm.models.mixture.source.events import solver
from tohm.models.mixture.source.events.likelihood import EventLikelihood
from tohm.models.mixture.source.events.reading import EventList, read_new_positions
from tohm.models.mixture.source.joint import JointDensity
from tohm.models.mixture.source.null import Density, Source
from tohm.models.mixture.source.picture import sky_picture
from tohm.models.mixture.source.problem import SourceProblem
from tohm.models.mixture.source.report import describe, free_parameters, search_parameters
from tohm.results.records import Description, Estimates, Fitted

#: A joint fit starts with at most this share for the new source, so the rest have some to move.
MAX_STARTING_SHARE = 0.999
#: A larger share is on its bound of 1, and gets no error.
_MAX_INTERIOR_SHARE = 1 - 1e-9


class SourceFit(EffectFit[Density]):
    """The fit with the candidate at one `point` of a grid, whose axes are `grid_names`."""

    noun = "source"

    def __init__(
        self,
        problem: SourceProblem,
        events: EventList,
        candidates: Candidates,
        point: int,
        grid_names: Sequence[str],
    ) -> None:
        self.problem = problem
        self.events = events
        null = problem.null
        width_axis = [name for name in grid_names if name not in problem.axes]
        axes = (*problem.axes, *width_axis)

        # The solver holds the null as it stands, and knows only the core of the profile. So its
        # fit is the whole answer only for a Gaussian on a fixed null, or if it finds no source.
        best = solver.maximize(candidates.only(point), events.data)
        eta = float(best.odds[0] / (1 + best.odds[0]))
        if eta > 0 and not (null.fixed and null.profile.is_gaussian):
            source = candidates.source_at(point, min(eta, MAX_STARTING_SHARE))
            fit, estimates = self._fit_jointly(null.with_source(source), axes)
        else:
            fit = null.with_source(candidates.source_at(point, eta))
            estimates = self._estimates_of_share(fit, best.lrt[0], axes)

        super().__init__(
            fit=fit,
            estimates=estimates,
            held=null.sources,
            axes=axes,
            grid_names=grid_names,
            nobs=events.size,
            profile_jumps=null.profile.jumps,
        )

    def _loglike(self, density: Density) -> float:
        x, y = self.events.data
        return float(np.log(density(x, y)).sum())

    def _fit_jointly(self, start: Density, axes: Sequence[str]) -> tuple[Density, Estimates]:
        """Fit the new source's share together with all the parameters of the null."""
        likelihood = EventLikelihood(start, self.events.data, pin_last=True)
        joint = likelihood.joint
        best = likelihood.maximize()
        estimates = estimates_of(
            natural=lambda phi: search_parameters(joint.density(phi), axes),
            best=best,
            effects=("eta",),
            llnull=self._loglike(self.problem.null),
            nobs=self.events.size,
            n_dropped=self.events.n_dropped,
        )
        return joint.density(best.x), estimates

    def _estimates_of_share(self, fit: Density, lrt: float, axes: Sequence[str]) -> Estimates:
        """The estimates of a fit in which only eta was free."""
        x, y = self.events.data
        null_density = self.problem.null(x, y)
        params = pd.Series(search_parameters(fit, axes))
        cov = np.full((len(params), len(params)), np.nan)
        eta = fit.sources[-1].share
        if 0 < eta < _MAX_INTERIOR_SHARE:
            # The density is linear in eta, so the information is the sum of the squared scores.
            scores = (1 - null_density / fit(x, y)) / eta
            cov[0, 0] = 1 / (scores @ scores)
        llnull = float(np.log(null_density).sum())
        return Estimates(
            params=params,
            cov=cov,
            effects=("eta",),
            llf=llnull + lrt / 2,
            llnull=llnull,
            nobs=self.events.size,
            n_dropped=self.events.n_dropped,
        )

    def describe(self) -> Description:
        on_sky = math.isfinite(self.fit.region.sphere)
        longitudes = self.events.data[0]
        return describe(
            self.problem,
            signal_events=self.fit.sources[-1].share * self.nobs,
            scans_width=len(self.axes) > len(self.problem.axes),
            # Data with negative longitudes get their results in the same convention.
            wraps_longitude=on_sky and longitudes.min() >= 0,
        )

    def fit_freely(self, ranges: tuple[Range, ...] | None = None) -> FreeFit[Density]:
        if self.fit.sources[-1].share == 0:
            raise ValueError("there is no source to refine: no grid point has an excess")
        sources = tuple(replace(source, position_ranges=ranges) for source in self.fit.sources)
        likelihood = EventLikelihood(replace(self.fit, sources=sources), self.events.data)
        joint = likelihood.joint
        best = likelihood.maximize()
        fit = joint.density(best.x)
        return FreeFit(
            fit=fit,
            effects=fit.sources,
            optimum=best,
            layout=joint.layout,
            parameters=partial(self._free_parameters, joint),
            next_null=fit,
        )

    def _free_parameters(self, joint: JointDensity, phi: np.ndarray) -> dict[str, float]:
        return free_parameters(joint.density(phi), self.axes)

    def fit_bare(self) -> tuple[Density, float]:
        return self.problem.bare, self._loglike(self.problem.bare)

    def check(self, best: Density) -> Iterator[Note]:
        x, y = self.events.data
        return check_map(best, x, y, self.problem.axes)

    def remarks(self, effect: HeldEffect) -> list[str]:
        x, y = effect.position
        inside = self.fit.region.contains(np.array([x]), np.array([y]))[0]
        return [] if inside else ["is centred outside the region"]

    def fitted_at_point(self) -> Fitted:
        return self._fitted(self.fit, self.problem.null, marked=self.fit.sources[-1:])

    def fitted_freely(self, free: Density, bare: Density) -> Fitted:
        return self._fitted(free, bare, marked=free.sources)

    def _fitted(self, fit: Density, null: Density, marked: Sequence[Source]) -> Fitted:
        picture = partial(sky_picture, self.events.data, self.problem.axes, fit, null, marked)
        return Fitted(predict=partial(self._predict, fit), picture=picture)

    def _predict(self, fit: Density, new_events: object) -> np.ndarray | pd.Series:
        """The density at new positions, or at the observed events if they are None."""
        events = self.events
        if new_events is not None:
            events = read_new_positions(new_events, fit.region, self.problem.axes)
        x, y = events.data
        density = np.where(np.isnan(x + y), np.nan, fit.anywhere(x, y))
        return density if events.index is None else pd.Series(density, events.index)
