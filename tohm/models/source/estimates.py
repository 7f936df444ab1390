"""The fit with a source at one point: its share, density and picture."""

import math
from typing import Any

import numpy as np
import pandas as pd

from tohm.geometry.regions import Pair
from tohm.models.search import size_details
from tohm.models.source import solver
from tohm.models.source.problem import Candidates, SourceProblem
from tohm.results.records import Curves, Description, Estimates, Findings, Fitted, Sky


class SourceFit:
    """The fit with the `one` candidate."""

    def __init__(self, problem: SourceProblem, one: Candidates) -> None:
        self.problem, self.one, self.data, odds = problem, one, problem.data, np.zeros(1)
        self.background, self.region = one.background, one.background.region
        self.sources, self.lrt = one.sources, one.visit(self.data, solver.MAXIMISE, odds)[0]
        self.eta = float(odds[0] / (1 + odds[0]))

    def findings(self, fixed_width: bool) -> Findings:
        """What the results hold of this fit."""
        problem, eta = self.problem, self.eta
        background, source = self._densities(*self.data)
        score = (source - background) / (background + eta * (source - background))
        llnull, nobs = float(np.log(background).sum()), len(source)
        cov = np.array([[1 / (score @ score) if 0 < eta < 1 - 1e-9 else np.nan]])
        params, llf = pd.Series({"eta": eta}), llnull + self.lrt / 2
        estimates = Estimates(params, cov, ("eta",), llf, llnull, nobs, problem.n_dropped)
        width = f"width {problem.widths[0]:g}" if fixed_width else "unknown width"
        wraps = np.isfinite(self.region.sphere) and self.data[0].min() >= 0
        frame = "" if self.region.frame is None else f", {self.region.frame.name} frame"
        details = ("Region", f"{self.region!r}{frame}"), ("Source", f"{eta * nobs:.1f} events")
        words = Description(
            f"eta = 0: background only ({self.background.description})",
            f"eta > 0: a Gaussian source of {width}, somewhere on the grid",
            "LRT",
            (*details, *size_details(problem.sim_size)),
            longitude=problem.axes[0] if wraps else None,
        )
        return Findings(words, estimates, Fitted(self._predict, {}, self._picture))

    def _distance(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        chord = np.linalg.norm(self.region.embed(x, y) - self.sources.xyz, axis=0)
        diameter = 2 * self.region.sphere
        return (
            chord if np.isinf(diameter) else diameter * np.arcsin(np.minimum(chord / diameter, 1))
        )

    def _densities(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """The background's and the source's, zero where nothing can be observed."""
        seen, background = self.background.observable(x, y), np.zeros(len(x))
        background[seen] = self.background.density(x[seen], y[seen])
        shape = np.exp(-0.5 * (self._distance(x, y) / self.sources.width[0]) ** 2)
        return background, seen * self.sources.height[0] * shape

    def _predict(self, events: Any) -> Any:
        own = (*self.data, self.problem.index)
        x, y, index = own if events is None else self.problem.positions(events)
        background, source = self._densities(x, y)
        density = np.where(np.isnan(x + y), np.nan, (1 - self.eta) * background + self.eta * source)
        return density if index is None else pd.Series(density, index)

    def _picture(self) -> Sky:
        x, y = self.data
        centre, n = (self.one.x[0], self.one.y[0]), len(x)
        # Rings of equal area, so that a uniform background is flat.
        edges = 5 * self.sources.width[0] * np.sqrt(np.linspace(0, 1, 26))
        area = math.pi * edges[1] ** 2
        counts = np.histogram(self._distance(x, y), edges)[0]
        radii, bearings = np.linspace(0, edges[-1], 100), np.linspace(0, 2 * math.pi, 90, False)
        rings = self.region.move(*centre, radii[:, None], bearings)
        null, source = (
            n * density.reshape(len(radii), -1).mean(axis=1) * self.region.ring_factor(radii)
            for density in self._densities(rings[0].ravel(), rings[1].ravel())
        )
        labels = ("distance from the source", "events per unit area")
        profile = Curves(
            None, counts / area, radii, null, null + self.eta * (source - null), labels, edges
        )
        if math.isfinite(self.region.sphere):
            x = (x - centre[0] + 180) % 360 + centre[0] - 180
        return Sky(x, y, centre, self.problem.axes, profile)
