"""A mixture of a refitted null component and a signal on a grid."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from tohm.inference.protocol import Scan
from tohm.models.mixture_cells import Bins, CellLimit, CellTilts
from tohm.models.mixture_solver import STEP, Component, Profile
from tohm.models.search import ModelSearch
from tohm.numerics.newton import Maxima, covariance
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

    def _profile(self, data: np.ndarray) -> Profile:
        profile = Profile(self.component, *self.sample(data))
        if profile.stalled:
            raise ValueError("the fit of the null did not converge")
        return profile

    def _climb(self, profile: Profile, points: Any) -> tuple[np.ndarray, Maxima]:
        signal = np.ascontiguousarray(self.log_signal(profile.y, points))
        rows, start = self.starts(profile, signal)
        return rows, profile.climb(signal, rows, start)

    def scan(self, data: np.ndarray) -> Scan:
        profile, values, stalled = self._profile(data), np.zeros(self.grid.size), 0
        chunk = max(_SIGNAL_SIZE // len(profile.y), 1)
        for at in range(0, len(values), chunk):
            rows, best = self._climb(profile, slice(at, at + chunk))
            np.maximum.at(values, at + rows, 2 * best.value)
            stalled += int((best.stalled & (2 * best.value >= values[at + rows])).sum())
        return Scan(np.where(values < 1e-10, 0, values), stalled)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.cells.draw(self.cells.mass, self.n, rng)

    def ratios(self, logs: np.ndarray) -> np.ndarray:
        """Log-densities at the cells, as ratios to the fitted null's."""
        with np.errstate(all="ignore"):
            logs = logs - self.component.table(self.cells.points, self.component.fitted[None])
        return np.exp(np.clip(np.nan_to_num(logs, nan=-np.inf), -100, 100))

    def tilt_shapes(self) -> np.ndarray:
        """The log-densities, at the cells, of the signals that the tilts lean towards."""
        return self.log_signal(
            self.cells.points, slice(None, None, -(-self.grid.size // _MOST_TILTS))
        )

    def tilts(self, c: float) -> CellTilts:
        scores = self.component.scores(self.cells.points)
        return CellTilts(self.cells, self.ratios(self.tilt_shapes()), scores, self.n, c)

    def limit(self) -> CellLimit:
        ratios = self.ratios(self.log_signal(self.cells.points, slice(None)))
        return CellLimit(self.cells, ratios, self.component.scores(self.cells.points), self.n)

    def estimate(
        self, point: int, n_dropped: int, constant: float = 0.0
    ) -> tuple[Estimates, np.ndarray]:
        """The fit at one point, and its (eta, t). `constant` completes the log-likelihood."""
        profile, component = self._profile(self.data), self.component
        signal = np.ascontiguousarray(self.log_signal(profile.y, [point]))
        start = np.vstack([profile.near_null(1), self.starts(profile, signal)[1]])
        best = profile.climb(signal, np.zeros(len(start), np.int64), start)
        top = int(np.argmax(best.value))
        x, t = best.x[top], best.x[top, 1:]
        # At eta = 1 the null component is gone, and its parameters mean nothing.
        free = np.append(0 < x[0] < 1, (t > component.low) & (t < component.high) & (x[0] < 1))
        jacobian, steps = np.eye(len(x)), STEP * np.eye(len(t))
        jacobian[1:, 1:] = (component.natural(t + steps) - component.natural(t - steps)).T / (
            2 * STEP
        )
        working = covariance(best.hessian[top], free)
        cov = jacobian @ np.nan_to_num(working) @ jacobian.T
        unknown = np.isnan(np.diag(working))
        cov[unknown], cov[:, unknown] = np.nan, np.nan
        params = pd.Series([x[0], *component.natural(t)], ["eta", *component.names])
        llnull, nobs = profile.loglike + constant, round(profile.weights.sum())
        llf = llnull + max(float(best.value[top]), 0.0)
        return Estimates(params, cov, ("eta",), llf, llnull, nobs, n_dropped), x

    def density(self, point: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The mixture with the parameters `x`, at values inside the support."""
        with np.errstate(all="ignore"):
            logs = self.component.table(y, x[None, 1:])[0], self.log_signal(y, [point])[0]
        null, signal = np.nan_to_num(np.exp(logs))
        return (1 - x[0]) * null + x[0] * signal
