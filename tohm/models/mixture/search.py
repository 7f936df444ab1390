"""A search for a signal that is mixed with a refitted null component.

The density is (1 - eta) f(y; t) + eta g(y; theta), and the test is of eta = 0 against eta > 0
(Algeri and van Dyk, equations (2) and (3)). The field is the LRT at each theta of a grid, with the
null's parameters t refitted under both hypotheses.
"""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from tohm.geometry.limits import check_scan, check_table
from tohm.inference.limit import FieldForm, StoredLimit
from tohm.inference.protocol import Scan
from tohm.models.mixture.cells import CellTilts, NullCells, cell_limit
from tohm.models.mixture.effects import estimates_of
from tohm.models.mixture.solver import Component, NullFit
from tohm.models.search import ModelSearch
from tohm.numerics.newton import Maxima, OptimizeResult
from tohm.results.records import Estimates

#: Picks some of the points in the grid's mask.
GridPoints: TypeAlias = np.ndarray | slice | list[int]

#: A smaller LRT is rounding, and counts as 0.
NEGLIGIBLE_LRT = 1e-10
#: The most values of the signals' log-densities to hold at once: 16 MB.
_MAX_SIGNAL_VALUES = 2**21
#: The most grid points that get a tilt. Each adds to the cost of weighting every draw.
_MAX_TILTS = 4000
#: The log of a density's ratio to the null's is kept within this, so that its powers are finite.
_MAX_LOG_RATIO = 100


class MixtureSearch(ModelSearch):
    """A subclass gives the null component, its cells, and the signal at each grid point.

    A data set is an array of values, unless a subclass reads it otherwise in `sample`.
    """

    #: The null, fitted to the observed data, and the cells from which its replicates are drawn.
    component: Component
    cells: NullCells
    #: The size of a replicate.
    n: int
    #: How the field follows from the score in a large sample.
    field_form = FieldForm.BOUNDARY

    @abstractmethod
    def log_signal(self, y: np.ndarray, points: GridPoints) -> np.ndarray:
        """The signal's log-density: a row for each of some grid points, a column for each value."""

    def sample(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values in a data set, and how often each occurs."""
        return data, np.ones(len(data))

    def starts(self, null_fit: NullFit, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of `signal`, with a start (eta, t) for each.

        A row may come several times. One that does not come has an LRT of 0.
        """
        rows = null_fit.promising(signal)
        return rows, null_fit.near_null(len(rows))

    # The field.

    def null_fit(self, component: Component, data: np.ndarray) -> NullFit:
        """Fit any null to a data set."""
        y, weights = self.sample(data)
        return NullFit(component, y, weights)

    def converged_null_fit(self, data: np.ndarray) -> NullFit:
        """Fit this search's null to a data set, which must succeed."""
        null_fit = self.null_fit(self.component, data)
        if null_fit.stalled:
            raise ValueError("the fit of the null did not converge")
        return null_fit

    def signal_table(self, null_fit: NullFit, points: GridPoints) -> np.ndarray:
        """`log_signal` at the values of a fit, laid out as the compiled loops need it."""
        return np.ascontiguousarray(self.log_signal(null_fit.y, points))

    def _climb(self, null_fit: NullFit, points: GridPoints) -> tuple[np.ndarray, Maxima]:
        """Climb from every start. Returns which of the `points` each belongs to, and its end."""
        signal = self.signal_table(null_fit, points)
        rows, start = self.starts(null_fit, signal)
        return rows, null_fit.climb(signal, rows, start)

    def refuse_oversized(self, n_values: int) -> None:
        """Refuse a scan of a sample of so many values, if it is past `tohm.limits`."""
        n_coefficients = 1 + len(self.component.names)
        check_scan(points=self.grid.size, observations=n_values, coefficients=n_coefficients)

    def chunks(self, null_fit: NullFit) -> list[np.ndarray]:
        """The grid's points, in groups whose signals fit in memory together."""
        self.refuse_oversized(len(null_fit.y))
        at_once = max(_MAX_SIGNAL_VALUES // len(null_fit.y), 1)
        return np.split(np.arange(self.grid.size), range(at_once, self.grid.size, at_once))

    def scan(self, data: np.ndarray) -> Scan:
        null_fit = self.converged_null_fit(data)
        field = np.zeros(self.grid.size)
        stalled = 0
        for points in self.chunks(null_fit):
            rows, best = self._climb(null_fit, points)
            lrt = 2 * best.value
            np.maximum.at(field, points[rows], lrt)
            # A stalled climb does no harm if another start at its point went higher.
            is_highest = lrt >= field[points[rows]]
            stalled += int((best.stalled & is_highest).sum())
        return Scan(np.where(field < NEGLIGIBLE_LRT, 0, field), stalled)

    # Replicates, tilts and the limiting field, all on the null's cells.

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.cells.draw(self.cells.mass, self.n, rng)

    def ratios(self, logs: np.ndarray) -> np.ndarray:
        """Turn log-densities at the cells into ratios to the fitted null's density."""
        with np.errstate(all="ignore"):
            log_null = self.component.table(self.cells.points, self.component.fitted[None])
            log_ratios = logs - log_null
        log_ratios = np.nan_to_num(log_ratios, nan=-np.inf)
        return np.exp(np.clip(log_ratios, -_MAX_LOG_RATIO, _MAX_LOG_RATIO))

    def tilt_points(self) -> slice:
        """The grid points that the tilts lean towards: all, or an even share of a large grid."""
        return slice(None, None, math.ceil(self.grid.size / _MAX_TILTS))

    def tilt_shapes(self) -> np.ndarray:
        """The log-densities, at the cells, of the signals that the tilts lean towards."""
        return self.log_signal(self.cells.points, self.tilt_points())

    def tilts(self, c: float) -> CellTilts:
        ratios = self.ratios(self.tilt_shapes())
        scores = self.component.scores(self.cells.points)
        return CellTilts(self.cells, ratios, scores, self.n, c)

    def limit(self) -> StoredLimit:
        check_table(grid_points=self.grid.size, cells=len(self.cells.mass))
        ratios = self.ratios(self.log_signal(self.cells.points, slice(None)))
        scores = self.component.scores(self.cells.points)
        return cell_limit(self.cells, ratios, scores, self.n, self.field_form)

    # The fit at one point.

    def best_at(self, null_fit: NullFit, point: int) -> Maxima:
        """The climbs at one point. There is always one, even where the LRT is 0."""
        signal = self.signal_table(null_fit, [point])
        _, further_starts = self.starts(null_fit, signal)
        start = np.vstack([null_fit.near_null(1), further_starts])
        return null_fit.climb(signal, np.zeros(len(start), np.int64), start)

    def natural(self, x: np.ndarray) -> dict[str, float]:
        """The user's parameters, from x = (eta, t)."""
        null_parameters = zip(self.component.names, self.component.natural(x[1:]))
        return {"eta": x[0]} | dict(null_parameters)

    def estimate(
        self, point: int, n_dropped: int, constant: float = 0.0
    ) -> tuple[Estimates, np.ndarray]:
        """The fit at one point, and its (eta, t). `constant` completes the log-likelihood."""
        null_fit = self.converged_null_fit(self.data)
        llnull = null_fit.loglike + constant
        climbs = self.best_at(null_fit, point)
        highest = int(np.argmax(climbs.value))

        x = climbs.x[highest]
        eta = x[0]
        t = x[1:]
        # At eta = 1 the null component is gone, and its parameters mean nothing.
        t_is_free = (t > self.component.low) & (t < self.component.high) & (eta < 1)
        best = OptimizeResult(
            x=x,
            value=llnull + float(climbs.value[highest]),
            hessian=climbs.hessian[highest],
            free=np.append(eta not in (0, 1), t_is_free),
            stalled=False,
        )
        estimates = estimates_of(
            self.natural,
            best,
            effects=("eta",),
            llnull=llnull,
            nobs=round(null_fit.weights.sum()),
            n_dropped=n_dropped,
        )
        return replace(estimates, bounds={"eta": (0.0, 1.0)}), x

    def density(self, point: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The mixture with the parameters x = (eta, t), at values inside the support."""
        with np.errstate(all="ignore"):
            log_null = self.component.table(y, x[None, 1:])[0]
            log_signal = self.log_signal(y, [point])[0]
        null = np.nan_to_num(np.exp(log_null))
        signal = np.nan_to_num(np.exp(log_signal))
        eta = x[0]
        return (1 - eta) * null + eta * signal
