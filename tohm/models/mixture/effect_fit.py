"""How a source or a bump is reported: at the best grid point, and refined with its place free.

Three fits are involved. `Fit` is whatever a kind of effect uses to describe one of them.

    at the point    the new effect is pinned to a grid point, and the null is refitted beside it
    free            the new effect joins the held ones, and all their places are fitted
    bare            the background alone, which is the null of the free fit

A kind of effect subclasses `EffectFit`. Its constructor makes the fit at the point, and its
abstract methods make the other two, check a fit, and say how one predicts and is drawn. A search's
``fit_at`` then returns `EffectFit.findings`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Generic, TypeVar

import numpy as np

from tohm.exceptions import OptimizerWarning
from tohm.inference.protocol import Note
from tohm.models.mixture.effects import estimates_of
from tohm.models.mixture.held import HeldEffect, ParameterLayout, axis_parameter
from tohm.models.mixture.profiles import require_smooth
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
    """The `fit` with a new effect at one grid point, and its `estimates`.

    `axes` names the coordinates of a `HeldEffect.place`, the width last, and `grid_names` are the
    grid's axes in the grid's order. `profile_jumps` says that the effect's profile is not smooth.
    """

    #: What the notes of a refinement call an effect.
    noun: ClassVar[str] = "effect"

    def __init__(
        self,
        *,
        fit: Fit,
        estimates: Estimates,
        axes: Sequence[str],
        grid_names: Sequence[str],
        nobs: int,
        profile_jumps: bool,
    ) -> None:
        self.fit = fit
        self.estimates = estimates
        self.axes = axes
        self.grid_names = grid_names
        self.nobs = nobs
        self.profile_jumps = profile_jumps

    @abstractmethod
    def describe(self) -> Description:
        """The test in words."""

    @abstractmethod
    def fit_freely(self) -> FreeFit[Fit]:
        """Make the free fit, starting from `fit`. Raise a ValueError if there is no new effect."""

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

    def findings(self) -> Findings:
        """What the results hold of the fit at the point."""
        try:
            # A bright effect that lies between the grid's points must not count as a misfit.
            best = self._free.fit
        except ValueError:
            best = self.fit
        return Findings(
            description=self.describe(),
            estimates=self.estimates,
            fitted=replace(self.fitted_at_point(), refine=self._refine),
            notes=list(self.check(best)),
        )

    @cached_property
    def _free(self) -> FreeFit[Fit]:
        require_smooth(self.profile_jumps)
        return self.fit_freely()

    def _refine(self) -> Refinement:
        free = self._free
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
        effects = [
            Effect(self._places(free.effects, number, estimates), (share,))
            for number, share in enumerate(shares)
        ]
        return Refinement(
            estimates=estimates,
            effects=tuple(effects),
            fitted=self.fitted_freely(free.fit, bare),
            notes=tuple(self._refinement_notes(free)),
            state=free.next_null,
        )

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

    def _refinement_notes(self, free: FreeFit[Fit]) -> list[Note]:
        notes = []
        for number, effect in enumerate(free.effects):
            if len(free.effects) == 1:
                subject = f"The {self.noun}"
            else:
                subject = f"{self.noun.capitalize()} {number + 1}"
            notes += [Note(f"{subject} {remark}.") for remark in self.remarks(effect)]
            if not free.optimum.free[free.layout.effects[number]].all():
                notes.append(Note(f"{subject} has a parameter on its bound, which gets no error."))
        if free.optimum.stalled:
            notes.append(Note("The fit with the places free did not converge.", OptimizerWarning))
        return notes
