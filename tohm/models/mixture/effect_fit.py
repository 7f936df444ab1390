"""How a source or a bump is reported: at the best grid point, and refined with its place free.

Three fits are involved. `Fit` is whatever a kind of effect uses to describe one of them.

    at the point    the new effect is pinned to a grid point, and the null is refitted beside it
    free            the new effect joins the held ones, and all their places are fitted
    bare            the background alone, which is the null of the free fit

If the free fit leaves a grid that the user gave, it is made again within that grid's range, and
that one is reported. The checks and the next search keep the first, which fits the data better.

A kind of effect subclasses `EffectFit`. Its constructor makes the fit at the point, and its
abstract methods make the other two, check a fit, and say how one predicts and is drawn. A search's
``fit_at`` then returns `EffectFit.findings`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Generic, TypeVar

import numpy as np

from tohm.exceptions import OptimizerWarning
from tohm.geometry.grid import Grid
from tohm.inference.protocol import Note
from tohm.models.mixture.effects import estimates_of
from tohm.models.mixture.held import UNLIMITED, HeldEffect, ParameterLayout, Range, axis_parameter
from tohm.models.mixture.profiles import require_smooth
from tohm.models.search import ModelSearch
from tohm.numerics.newton import OptimizeResult
from tohm.results.records import (
    Description,
    Effect,
    Estimates,
    Findings,
    Fitted,
    Place,
    Refinement,
    numbered,
)

Fit = TypeVar("Fit")

#: The range of an effect's share of the events, under each alternative.
_SHARE_BOUNDS = {"greater": (0.0, 1.0), "less": (-np.inf, 0.0), "two-sided": (-np.inf, 1.0)}
#: An effect that is outside a range by less than this share of its width is so by rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class FreeFit(Generic[Fit]):
    """The background and all the effects fitted together, with their places free."""

    fit: Fit
    #: The effects at their fitted places, in the order in which they were found.
    effects: Sequence[HeldEffect]
    #: The maximum in working coordinates. Its value is the whole log-likelihood.
    optimum: OptimizeResult
    layout: ParameterLayout
    #: Takes working coordinates, and gives the user's parameters by name (see `parameter_names`).
    parameters: Callable[[np.ndarray], dict[str, float]]
    #: The null of the search for one more effect. It becomes the ``null`` of the model's problem.
    next_null: object


class EffectFit(ABC, Generic[Fit]):
    """The `fit` with a new effect at one grid point, beside the `held` ones, and its `estimates`.

    `axes` names the coordinates of a `HeldEffect.place`, the width last, and `grid_names` are the
    grid's axes in the grid's order. `profile_jumps` says that the effect's profile is not smooth.
    `alternative` gives the sign of the effects, and none can lie outside the `support`.
    """

    #: What the notes of a refinement call an effect.
    noun: ClassVar[str] = "effect"

    def __init__(
        self,
        *,
        fit: Fit,
        estimates: Estimates,
        held: Sequence[HeldEffect],
        axes: Sequence[str],
        grid_names: Sequence[str],
        nobs: int,
        profile_jumps: bool,
        alternative: str = "greater",
        support: Range = UNLIMITED,
    ) -> None:
        self.fit = fit
        self.estimates = estimates
        self.held = held
        self.axes = axes
        self.grid_names = grid_names
        self.nobs = nobs
        self.profile_jumps = profile_jumps
        self.alternative = alternative
        self.support = support

    @abstractmethod
    def describe(self) -> Description:
        """The test in words."""

    @abstractmethod
    def fit_freely(self, ranges: tuple[Range, ...] | None = None) -> FreeFit[Fit]:
        """Make the free fit, starting from `fit`. Raise a ValueError if there is no new effect.

        `ranges` become the `HeldEffect.position_ranges` of all the effects.
        """

    @abstractmethod
    def fit_bare(self) -> tuple[Fit, float]:
        """The fit without any effect, and its log-likelihood."""

    @abstractmethod
    def check(self, best: Fit) -> Iterable[Note]:
        """Warn if the data contradict `best`: the free fit if there is one, and otherwise `fit`."""

    @abstractmethod
    def fitted_at_point(self) -> Fitted:
        """How `fit` predicts, and is drawn against the search's null."""

    @abstractmethod
    def fitted_freely(self, free: Fit, bare: Fit) -> Fitted:
        """How the free fit predicts, and is drawn against the bare one."""

    def remarks(self, effect: HeldEffect) -> list[str]:
        """What else to note of a refined effect, as the ends of sentences that start with it."""
        return []

    def findings(self, search: ModelSearch) -> Findings:
        """What the results hold of the fit at the point, which belongs to this `search`."""
        try:
            # A bright effect that lies between the grid's points must not count as a misfit.
            best = self._free.fit
        except ValueError:
            best = self.fit
        bounds = self._bounds(self.held, count=len(self.held) + 1, ranges=None)
        bounds["eta"] = _SHARE_BOUNDS[self.alternative]
        refine = partial(self._refine, search.grid, grid_is_default=search.grid_is_default)
        return Findings(
            description=self.describe(),
            estimates=_with_bounds(self.estimates, bounds),
            fitted=replace(self.fitted_at_point(), refine=refine),
            notes=list(self.check(best)),
        )

    @cached_property
    def _free(self) -> FreeFit[Fit]:
        require_smooth(self.profile_jumps)
        return self.fit_freely()

    def _refine(self, grid: Grid, *, grid_is_default: bool) -> Refinement:
        free = self._free
        n_axes = len(free.effects[0].position)
        searched = tuple(_range_of(grid, axis) for axis in self.axes[:n_axes])
        ranges = None if grid_is_default else searched
        if ranges is not None and any(_lies_outside(effect, ranges) for effect in free.effects):
            free = self.fit_freely(ranges)

        bare, bare_loglike = self.fit_bare()
        count = len(free.effects)
        shares = tuple(numbered("eta", number, count) for number in range(count))
        estimates = estimates_of(
            natural=free.parameters,
            best=free.optimum,
            effects=shares,
            llnull=bare_loglike,
            nobs=self.nobs,
            n_dropped=self.estimates.n_dropped,
        )
        estimates = _with_bounds(estimates, self._bounds(free.effects, count, ranges))
        effects = [
            Effect(self._places(free.effects, number, estimates), (share,))
            for number, share in enumerate(shares)
        ]
        return Refinement(
            estimates=estimates,
            effects=tuple(effects),
            fitted=self.fitted_freely(free.fit, bare),
            notes=tuple(self._refinement_notes(free, searched)),
            state=self._free.next_null,
        )

    def _bounds(
        self, effects: Sequence[HeldEffect], count: int, ranges: tuple[Range, ...] | None
    ) -> dict[str, Range]:
        """The bounds of the share and the free place of each of the first of `count` effects."""
        bounds = {}
        for number, effect in enumerate(effects):
            bounds[numbered("eta", number, count)] = _SHARE_BOUNDS[self.alternative]
            for index, axis in enumerate(self.axes[: len(effect.position)]):
                low, high = np.clip(UNLIMITED if ranges is None else ranges[index], *self.support)
                bounds[numbered(axis_parameter(axis), number, count)] = (low, high)
            if effect.width_range is not None:
                bounds[numbered(self.axes[-1], number, count)] = effect.width_range
        return bounds

    def _places(
        self, effects: Sequence[HeldEffect], number: int, estimates: Estimates
    ) -> dict[str, Place]:
        """One effect's coordinate on each axis of the grid, with its parameter if it has one."""
        coordinates = dict(zip(self.axes, effects[number].place))
        places = {}
        for axis in self.grid_names:
            name = numbered(axis_parameter(axis), number, len(effects))
            places[axis] = Place(coordinates[axis], name if name in estimates.params else None)
        return places

    def _refinement_notes(self, free: FreeFit[Fit], searched: tuple[Range, ...]) -> list[Note]:
        notes = []
        for number, effect in enumerate(free.effects):
            if len(free.effects) == 1:
                subject = f"The {self.noun}"
            else:
                subject = f"{self.noun.capitalize()} {number + 1}"
            remarks = self.remarks(effect)
            if not remarks and _lies_outside(effect, searched):
                remarks = ["lies outside the range of the default grid, where no search was made"]
            if _lies_outside(self._free.effects[number], searched) and free is not self._free:
                remarks.append("is kept within the range of the grid, but fits better outside it")
            notes += [Note(f"{subject} {remark}.") for remark in remarks]
            if not free.optimum.free[free.layout.effects[number]].all():
                notes.append(Note(f"{subject} has a parameter on its bound, which gets no error."))
        if free.optimum.stalled:
            notes.append(Note("The fit with the places free did not converge.", OptimizerWarning))
        return notes


def _range_of(grid: Grid, axis: str) -> Range:
    """The ends of an axis of a grid. One that closes on itself has none."""
    if axis in grid.periodic:
        return UNLIMITED
    return float(grid.values[axis].min()), float(grid.values[axis].max())


def _lies_outside(effect: HeldEffect, ranges: Sequence[Range]) -> bool:
    """Whether a coordinate of an effect's position is beyond its range by more than rounding."""
    low, high = np.transpose(ranges)
    distance = np.abs(effect.position - np.clip(effect.position, low, high))
    return bool((distance > _ROUNDING * effect.width).any())


def _with_bounds(estimates: Estimates, bounds: dict[str, Range]) -> Estimates:
    """Give some parameters their bounds, widened where need be to hold the estimate itself.

    A search for dips that finds none reports a positive share, and rounding may overstep a bound.
    """
    widened = {}
    for name, (low, high) in bounds.items():
        if (low, high) != UNLIMITED:
            value = estimates.params[name]
            widened[name] = (float(min(low, value)), float(max(high, value)))
    return replace(estimates, bounds=widened)
