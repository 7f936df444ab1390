"""The fit with a bump at one point, or with all places free: estimates, means and picture."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from tohm import inputs
from tohm.exceptions import OptimizerWarning
from tohm.inference.counts import overdispersion, poisson_residuals
from tohm.inference.protocol import Note
from tohm.models.mixture.bump.checks import check_spectrum
from tohm.models.mixture.bump.means import Means
from tohm.models.mixture.bump.null import Bump, Null
from tohm.models.mixture.bump.problem import BumpProblem
from tohm.models.mixture.bump.template import TemplateProfile
from tohm.models.mixture.effects import alternative_words, estimates_of, held_words
from tohm.models.mixture.profiles import require_smooth
from tohm.models.mixture.search import MixtureSearch
from tohm.models.mixture.solver import Profile
from tohm.numerics.newton import OptimizeResult
from tohm.results.records import (
    Curves,
    Description,
    Effect,
    Findings,
    Fitted,
    Place,
    Refinement,
    numbered,
)


class BumpFit:
    """The fit of a `search` at one `point`, whose place is that of `bump`."""

    def __init__(self, search: MixtureSearch, problem: BumpProblem, point: int, bump: Bump) -> None:
        self.search, self.problem, self.bump, self.n = search, problem, bump, problem.total
        self.constant, values, (low, high) = 0.0, problem.values, problem.edges[[0, -1]]
        self.counts, self.edges, self.n_dropped = problem.data, problem.edges, 0
        if values is not None:
            count = int(np.clip((high - low) / bump.width, 20, 120))
            self.counts, self.edges = np.histogram(problem.data, np.linspace(low, high, count + 1))
            self.n_dropped = values.n_dropped
        elif problem.errors is None:  # from the multinomial likelihood to Poisson's
            self.constant = self.n * (math.log(self.n) - 1) - special.gammaln(self.counts + 1).sum()
        self.estimates, x = search.estimate(point, self.n_dropped, self.constant)
        self.eta, profile, found = float(x[0]), search.null_fit(problem.null, search.data), None
        if isinstance(profile, TemplateProfile):
            found = profile.means(search.log_signal(profile.y, [point]), x)
        null = problem.null.at(x[1:], replace(bump, amplitude=self.eta) if self.eta else None)
        self.fit, self.null = Means.of(null, self.n, found), self._means(problem.null, profile)

    def _means(self, null: Null, profile: Profile) -> Means:
        found = profile.fitted if isinstance(profile, TemplateProfile) else None
        return Means.of(null.at(profile.t), self.n, found)

    def findings(self) -> Findings:
        """What the results hold of this fit."""
        best = self.fit
        with suppress(ValueError):  # a bright bump off the grid must not count as a misfit
            best = self._means(*self._free)
        notes = [*self._overdispersion(), *check_spectrum(self.problem, best, self.bump.width)]
        fitted = replace(self._fitted(self.fit, self.null, self.bump.location), refine=self._refine)
        return Findings(self._describe(), self.estimates, fitted, notes)

    def _overdispersion(self) -> Iterator[Note]:
        """A background that does not describe the data makes bumps of its own."""
        mean = self.fit.between(self.edges)
        variance, size = np.maximum(mean, 1e-290), len(self.estimates.params) + 1
        squares = (self.counts - mean) ** 2 / variance * self.fit.inflation
        return overdispersion(squares, 1 / variance, 1, size, "Use a more flexible background")

    def _describe(self) -> Description:
        problem, null = self.problem, self.problem.null
        if "width" in self.search.grid.names:
            width = "unknown width"
        else:
            width = "given width" if callable(problem.width) else f"width {problem.width[0]:g}"
        held, signed = null.background.held, problem.alternative != "greater"
        bins = f" in {null.bumps.live.sum()} bins" * (problem.values is None)
        details = [("Support", f"{problem.edges[0]:g} to {problem.edges[-1]:g}{bins}")]
        details += [("Held", f"{', '.join(held)}, as the total is fitted")] * bool(held)
        details += [("Signal", f"{self.eta * self.n:.1f} events")]
        return Description(
            held_words(null.background.shape.description, len(null.held), problem.effect),
            alternative_words(problem.alternative, problem.effect, null.bumps.profile.name, width),
            "signed root of the LRT" if signed else "LRT",
            tuple(details),
        )

    @cached_property
    def _free(self) -> tuple[Null, Profile]:
        require_smooth(self.problem.null.bumps.profile.jumps)
        if self.eta == 0 or (self.problem.alternative == "less" and self.eta > 0):
            raise ValueError(f"there is no {self.problem.effect} to refine: no grid point has one")
        moved = self.fit.null
        for _ in range(8):  # the floor of a dip moves with the rest of the fit
            profile = self.search.null_fit(null := moved, self.search.data)
            moved = null.at(profile.t)
            floors = [part.start for bump, part in zip(null.held, null.parts) if bump.amplitude < 0]
            pinned, room = profile.t[floors] >= null.high[floors], moved.high[floors]
            if not ((room < -1e-3) | pinned & (room > 1e-3)).any():
                break
        return null, profile

    def _refine(self) -> Refinement:
        (null, profile), bare = self._free, self.problem.bare
        start = self.search.null_fit(bare, self.search.data)
        count, fit, t = len(null.held), self._means(null, profile), profile.t
        free = (t > null.low) & (t < null.high)
        hessian = profile.null.hessian[0, 1:, 1:]
        best = OptimizeResult(t, profile.loglike + self.constant, hessian, free, profile.stalled)
        shares = tuple(numbered("eta", k, count) for k in range(count))
        estimates = estimates_of(
            lambda x: dict(zip(null.labels(count), null.natural(x))),
            best,
            shares,
            start.loglike + self.constant,
            self.n,
            self.n_dropped,
        )
        effects, notes = [], []
        for k, bump in enumerate(fit.null.held):
            labels = {name: numbered(name, k, count) for name in self.search.grid.names}
            places = {
                name: Place(getattr(bump, name), label if label in estimates.params else None)
                for name, label in labels.items()
            }
            effects.append(Effect(places, (shares[k],)))
            if not free[null.parts[k]].all():
                which = "The effect" if count == 1 else f"Effect {k + 1}"
                notes.append(Note(f"{which} has a parameter on its bound, which gets no error."))
        if best.stalled:
            notes.append(Note("The fit with the places free did not converge.", OptimizerWarning))
        marks = np.array([bump.location for bump in fit.null.held])
        fitted = self._fitted(fit, self._means(bare, start), marks)
        return Refinement(estimates, tuple(effects), fitted, None, tuple(notes), fit.null)

    def _fitted(self, fit: Means, null: Means, marker: Any) -> Fitted:
        problem, picture = self.problem, partial(self._picture, fit, null, marker)
        if problem.values is not None:
            support = tuple(problem.edges[[0, -1]])
            return Fitted(partial(problem.values.predict, fit.density, support), {}, picture)
        counts, mean = self.counts[problem.order], fit.between(self.edges)[problem.order]

        def predict(new: Any) -> np.ndarray:
            if new is None:
                return mean.copy()
            if inputs.is_histogram(new):
                new = inputs.from_histogram(new, "new_data", 1).edges[0]
            rising, back = inputs.rising(new, "edges", problem.unit)
            return fit.between(rising)[back]

        kinds = ("response", "pearson", "deviance")
        return Fitted(
            predict, {k: partial(poisson_residuals, counts, mean, k) for k in kinds}, picture
        )

    def _picture(self, fit: Means, null: Means, marker: Any) -> Curves:
        edges, binned, widths = self.edges, self.problem.values is None, np.diff(self.edges)
        line = edges if binned else np.linspace(edges[0], edges[-1], 600)
        even = np.allclose(widths, widths[0])
        unit = widths[0] if even else 1.0
        without, full = (means.between(line) * unit / np.diff(line) for means in (null, fit))
        axis = "location" if binned else self.problem.endog
        axis += "" if self.problem.unit is None else f" [{self.problem.unit}]"
        labels = (axis, "events per " + ("bin" if even else "unit"))
        log = without.max() > 50 * without.min() > 0
        centres, heights = line[:-1] + np.diff(line) / 2, self.counts * unit / widths
        return Curves(None, heights, centres, without, full, labels, edges, log, marker)
