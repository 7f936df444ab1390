"""The fit with a source at one point, or with all places free: estimates, density and picture."""

import math
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from tohm.exceptions import OptimizerWarning
from tohm.inference.protocol import Note
from tohm.models.mixture.effects import alternative_words, estimates_of, held_words
from tohm.models.mixture.profiles import require_smooth
from tohm.models.mixture.source.checks import check_map
from tohm.models.mixture.source.joint import Joint
from tohm.models.mixture.source.null import Density
from tohm.models.mixture.source.problem import Candidates, SourceProblem
from tohm.models.search import size_details
from tohm.numerics.newton import OptimizeResult
from tohm.results.records import (
    Curves,
    Description,
    Effect,
    Estimates,
    Findings,
    Fitted,
    Place,
    Refinement,
    Sky,
    numbered,
)


def _parameters(fit: Density, axes: tuple[str, ...], pinned: bool) -> dict[str, float]:
    """The shares and places of the sources, and the polynomial. A `pinned` last one comes first."""
    named: dict[str, float] = {}
    count = len(fit.sources)
    for k, source in enumerate(fit.sources):
        own = {"eta": source.share, axes[0]: source.x, axes[1]: source.y}
        own |= {(*axes, "width")[2]: source.width} if source.widths[0] < source.widths[1] else {}
        if pinned and k == count - 1:
            named = {"eta": source.share} | named
        else:
            named |= {numbered(name, k, count): value for name, value in own.items()}
    coefficients = zip(fit.surface.powers[1:], (fit.beta @ fit.surface.basis)[1:])
    return named | {f"poly[{i},{j}]": value for (i, j), value in coefficients}


def names_of(null: Density, axes: tuple[str, ...]) -> list[str]:
    """The names of the parameters of a search against this null."""
    count = len(null.sources) + 1
    held = [
        numbered(name, k, count)
        for k, source in enumerate(null.sources)
        for name in ("eta", *axes, "width")[: 3 + (source.widths[0] < source.widths[1])]
    ]
    return ["eta", *held, *(f"poly[{i},{j}]" for i, j in null.surface.powers[1:])]


class SourceFit:
    """The fit with the candidate at one `point` of a grid with the axes `names`."""

    def __init__(
        self, problem: SourceProblem, candidates: Candidates, point: int, names: tuple[str, ...]
    ) -> None:
        self.problem, self.data, self.names, null = problem, problem.data, names, problem.null
        self.axes = (*problem.axes, *(name for name in names if name not in problem.axes))
        self.region, self.n, odds = null.known.region, len(self.data[0]), np.zeros(1)
        lrt = candidates.only(point).visit(self.data, True, odds)[0]
        self.fit = candidates.added(point, eta := float(odds[0] / (1 + odds[0])), null)
        llnull = float(np.log(background := null(*self.data)).sum())
        if eta > 0 and not (null.fixed and null.profile is null.profile.core):
            joint = Joint(candidates.added(point, min(eta, 0.999), null), self.data, pinned=True)
            best = joint.fit()
            self.fit, self.estimates = (
                joint.density(best.x),
                self._estimates(joint, best, True, llnull),
            )
            return
        params = pd.Series(_parameters(self.fit, self.axes, True))
        cov = np.full((len(params), len(params)), np.nan)
        if 0 < eta < 1 - 1e-9:
            score = (1 - background / self.fit(*self.data)) / eta
            cov[0, 0] = 1 / (score @ score)
        rest = llnull + lrt / 2, llnull, self.n, problem.n_dropped
        self.estimates = Estimates(params, cov, ("eta",), *rest)

    def _estimates(
        self, joint: Joint, best: OptimizeResult, pinned: bool, llnull: float
    ) -> Estimates:
        def natural(x: np.ndarray) -> dict[str, float]:
            return _parameters(joint.density(x), self.axes, pinned)

        count = len(joint.movers)
        effects = ("eta",) if pinned else tuple(numbered("eta", k, count) for k in range(count))
        return estimates_of(natural, best, effects, llnull, self.n, self.problem.n_dropped)

    def findings(self) -> Findings:
        """What the results hold of this fit."""
        problem, null, best = self.problem, self.problem.null, self.fit
        width = f"width {problem.widths[0]:g}" if len(self.axes) == 2 else "unknown width"
        wraps = np.isfinite(self.region.sphere) and self.data[0].min() >= 0
        frame = "" if self.region.frame is None else f", {self.region.frame.name} frame"
        events = f"{best.sources[-1].share * self.n:.1f} events"
        words = Description(
            held_words(null.surface.description, len(null.sources), "source"),
            alternative_words("greater", "source", null.profile.name, width),
            "LRT",
            (
                ("Region", f"{self.region!r}{frame}"),
                ("Source", events),
                *size_details(problem.sim_size),
            ),
            longitude=problem.axes[0] if wraps else None,
            plane=(*problem.axes, self.region.aspect),
        )
        with suppress(ValueError):  # a bright source off the grid must not count as a misfit
            best = self._free[0].density(self._free[1].x)
        picture = partial(self._picture, self.fit, null, -1)
        fitted = Fitted(partial(self._predict, self.fit), {}, picture, refine=self._refine)
        return Findings(words, self.estimates, fitted, list(check_map(problem, best)))

    @cached_property
    def _free(self) -> tuple[Joint, OptimizeResult]:
        require_smooth(self.fit.profile.jumps)
        if self.fit.sources[-1].share == 0:
            raise ValueError("there is no source to refine: no grid point has an excess")
        joint = Joint(self.fit, self.data)
        return joint, joint.fit()

    def _refine(self) -> Refinement:
        (joint, best), bare = self._free, self.problem.bare
        fit, count = joint.density(best.x), len(joint.movers)
        estimates = self._estimates(joint, best, False, float(np.log(bare(*self.data)).sum()))
        effects, notes = [], []
        for k, source in enumerate(fit.sources):
            at = dict(zip(self.axes, (source.x, source.y, source.width)))
            labels = {name: numbered(name, k, count) for name in self.names}
            places = {
                name: Place(at[name], label if label in estimates.params else None)
                for name, label in labels.items()
            }
            effects.append(Effect(places, (numbered("eta", k, count),)))
            which = "The source" if count == 1 else f"Source {k + 1}"
            if not self.region.contains(np.array([source.x]), np.array([source.y]))[0]:
                notes.append(Note(f"{which} is centred outside the region."))
            if not best.free[joint.parts[k]].all():
                notes.append(Note(f"{which} has a parameter on its bound, which gets no error."))
        if best.stalled:
            notes.append(Note("The fit with the places free did not converge.", OptimizerWarning))
        picture = partial(self._picture, fit, bare, 0)
        fitted = Fitted(partial(self._predict, fit), {}, picture)
        return Refinement(estimates, tuple(effects), fitted, None, tuple(notes), fit)

    def _predict(self, fit: Density, events: Any) -> Any:
        own = (*self.data, self.problem.index)
        x, y, index = own if events is None else self.problem.positions(events)
        density = np.where(np.isnan(x + y), np.nan, _anywhere(fit, x, y))
        return density if index is None else pd.Series(density, index)

    def _picture(self, fit: Density, null: Density, which: int) -> Sky:
        """The map, and the radial profile around the source number `which`."""
        (x, y), source = self.data, fit.sources[which]
        # Rings of equal area, so that a uniform background is flat.
        edges = 5 * source.width * fit.profile.scale * np.sqrt(np.linspace(0, 1, 26))
        counts = np.histogram(fit.distance(source, x, y), edges)[0]
        radii, bearings = np.linspace(0, edges[-1], 100), np.linspace(0, 2 * math.pi, 90, False)
        u, v = self.region.move(source.x, source.y, radii[:, None], bearings)
        factor = self.n * self.region.ring_factor(radii)
        without, full = (
            factor * _anywhere(density, u.ravel(), v.ravel()).reshape(u.shape).mean(axis=1)
            for density in (null, fit)
        )
        labels = ("distance from the source", "events per unit area")
        profile = Curves(
            None, counts / (math.pi * edges[1] ** 2), radii, without, full, labels, edges
        )
        marks = np.array([(s.x, s.y) for s in fit.sources[which:]]).T
        if math.isfinite(self.region.sphere):
            x, marks[0] = ((at - source.x + 180) % 360 + source.x - 180 for at in (x, marks[0]))
        centre = (source.x, source.y) if marks.shape[1] == 1 else (marks[0], marks[1])
        return Sky(x, y, centre, self.problem.axes, profile)


def _anywhere(density: Density, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A density that is zero where nothing can be observed."""
    seen, values = density.known.observable(x, y), np.zeros(len(x))
    values[seen] = density(x[seen], y[seen])
    return values
