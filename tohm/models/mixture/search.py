"""A mixture of a refitted null component and a signal on a grid."""

from abc import abstractmethod
from typing import Any

import numpy as np

from tohm.inference.limit import StoredLimit
from tohm.inference.protocol import Scan
from tohm.models.mixture.cells import Bins, CellLimit, CellTilts
from tohm.models.mixture.effects import estimates_of
from tohm.models.mixture.solver import Component, Profile
from tohm.models.search import ModelSearch
from tohm.numerics.newton import Maxima, OptimizeResult
from tohm.results.records import Estimates

_SIGNAL_SIZE = 2**21  # values of the signals' log-densities held at once
_MOST_TILTS = 4000


class MixtureSearch(ModelSearch):
    """A data set is an array of values, unless a subclass reads it otherwise in `sample`."""

    component: Component
    cells: Bins
    #: The size of a replicate.
    n: int

    @abstractmethod
    def log_signal(self, y: np.ndarray, points: Any) -> np.ndarray:
        """The signal's log-density: a row for each of some grid points, a column for each value."""

    def sample(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values in a data set, and how often each occurs."""
        return data, np.ones(len(data))

    def starts(self, profile: Profile, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of `signal`, with a start for each. A row that gets none has an LRT of 0."""
        rows = profile.promising(signal)
        return rows, profile.near_null(len(rows))

    def null_fit(self, component: Component, data: np.ndarray) -> Profile:
        """Fit any null to a data set."""
        return Profile(component, *self.sample(data))

    def _profile(self, data: np.ndarray) -> Profile:
        profile = self.null_fit(self.component, data)
        if profile.stalled:
            raise ValueError("the fit of the null did not converge")
        return profile

    def _climb(self, profile: Profile, points: Any) -> tuple[np.ndarray, Maxima]:
        signal = np.ascontiguousarray(self.log_signal(profile.y, points))
        rows, start = self.starts(profile, signal)
        return rows, profile.climb(signal, rows, start)

    def chunks(self, profile: Profile) -> list[np.ndarray]:
        """The grid's points, in groups whose signals fit in memory together."""
        chunk = max(_SIGNAL_SIZE // len(profile.y), 1)
        return np.split(np.arange(self.grid.size), range(chunk, self.grid.size, chunk))

    def scan(self, data: np.ndarray) -> Scan:
        profile, values, stalled = self._profile(data), np.zeros(self.grid.size), 0
        for points in self.chunks(profile):
            rows, best = self._climb(profile, points)
            np.maximum.at(values, points[rows], 2 * best.value)
            stalled += int((best.stalled & (2 * best.value >= values[points[rows]])).sum())
        return Scan(np.where(values < 1e-10, 0, values), stalled)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.cells.draw(self.cells.mass, self.n, rng)

    def ratios(self, logs: np.ndarray) -> np.ndarray:
        """Log-densities at the cells, as ratios to the fitted null's."""
        with np.errstate(all="ignore"):
            logs = logs - self.component.table(self.cells.points, self.component.fitted[None])
        return np.exp(np.clip(np.nan_to_num(logs, nan=-np.inf), -100, 100))

    def tilt_points(self) -> slice:
        """The grid points that the tilts lean towards."""
        return slice(None, None, -(-self.grid.size // _MOST_TILTS))

    def tilt_shapes(self) -> np.ndarray:
        """The log-densities, at the cells, of the signals that the tilts lean towards."""
        return self.log_signal(self.cells.points, self.tilt_points())

    def tilts(self, c: float) -> CellTilts:
        scores = self.component.scores(self.cells.points)
        return CellTilts(self.cells, self.ratios(self.tilt_shapes()), scores, self.n, c)

    def limit(self) -> StoredLimit:
        ratios = self.ratios(self.log_signal(self.cells.points, slice(None)))
        return CellLimit(self.cells, ratios, self.component.scores(self.cells.points), self.n)

    def best_at(self, profile: Profile, point: int) -> Maxima:
        """The climbs at one point."""
        signal = np.ascontiguousarray(self.log_signal(profile.y, [point]))
        start = np.vstack([profile.near_null(1), self.starts(profile, signal)[1]])
        return profile.climb(signal, np.zeros(len(start), np.int64), start)

    def natural(self, x: np.ndarray) -> dict[str, float]:
        """The user's parameters, from (eta, t)."""
        return {"eta": x[0]} | dict(zip(self.component.names, self.component.natural(x[1:])))

    def estimate(
        self, point: int, n_dropped: int, constant: float = 0.0
    ) -> tuple[Estimates, np.ndarray]:
        """The fit at one point, and its (eta, t). `constant` completes the log-likelihood."""
        profile, component = self._profile(self.data), self.component
        best = self.best_at(profile, point)
        top = int(np.argmax(best.value))
        x, t = best.x[top], best.x[top, 1:]
        # At eta = 1 the null component is gone, and its parameters mean nothing.
        inside = (t > component.low) & (t < component.high) & (x[0] < 1)
        llnull, nobs = profile.loglike + constant, round(profile.weights.sum())
        free = np.append(x[0] not in (0, 1), inside)
        found = OptimizeResult(x, llnull + float(best.value[top]), best.hessian[top], free, False)
        return estimates_of(self.natural, found, ("eta",), llnull, nobs, n_dropped), x

    def density(self, point: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The mixture with the parameters `x`, at values inside the support."""
        with np.errstate(all="ignore"):
            logs = self.component.table(y, x[None, 1:])[0], self.log_signal(y, [point])[0]
        null, signal = np.nan_to_num(np.exp(logs))
        return (1 - x[0]) * null + x[0] * signal
