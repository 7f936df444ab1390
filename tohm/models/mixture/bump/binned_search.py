"""The bump hunt in counts, against an exact background or a template with errors.

For the second, in the symbols of `template`, the score of a bump is a weighted sum of the residuals
n - b m of the data from the template. Under the null they are independent, and their cumulant of
order k is b A + S + (-b)**k A.
"""

import math

import numpy as np
from scipy import special

from tohm.geometry.grid import Grid
from tohm.inference.limit import NuisanceProjection, StoredLimit, non_normality
from tohm.models.mixture.bump.null import Null
from tohm.models.mixture.bump.problem import BumpProblem
from tohm.models.mixture.bump.search import DEEPEST_TILT, BumpSearch
from tohm.models.mixture.bump.template import BinMeans, TemplateNullFit
from tohm.models.mixture.cells import Bins, CellTilts
from tohm.models.mixture.search import GridPoints
from tohm.models.mixture.solver import Component

#: The least mean of a template's bin in a replicate. Its residual then has a variance, although
#: it hardly ever holds an event.
_LEAST_TEMPLATE_MEAN = 1e-4
#: The least probability of a bin, and what is added to a divisor that may be zero.
_TINY = 1e-300


class _SearchInBins(BumpSearch):
    """The bumps' probabilities in the bins are the same for every data set, and are stored."""

    def __init__(self, problem: BumpProblem, grid: Grid) -> None:
        super().__init__(problem, grid)
        live = self.null.bumps.live
        #: The numbers of the bins in which events can be seen.
        self.bins = np.flatnonzero(live)
        #: The log-probability of every bin, a row for each grid point.
        self.signal = self.null.bumps.log_bin_masses(
            np.arange(len(live)), self.placements(slice(None))
        )

    def log_signal(self, y: np.ndarray, points: GridPoints) -> np.ndarray:
        return self.signal[points][:, y]


class BinnedSearch(_SearchInBins):
    """A data set is the counts in the live bins.

    With the total free, their Poisson LRT is the multinomial one, which is what the solver fits.
    """

    def __init__(self, problem: BumpProblem, grid: Grid) -> None:
        super().__init__(problem, grid)
        self.data = problem.spectrum.data[self.bins]
        self.n = problem.spectrum.total
        self.cost = self.replicate_cost()
        with np.errstate(divide="ignore"):
            mass = np.exp(self.null.table(self.bins, self.null.fitted[None])[0])
        self.cells = Bins(np.maximum(mass, _TINY), self.bins)

    def sample(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.bins, data

    def loglike_constant(self) -> float:
        """This turns the sum of count times log-probability into the Poisson log-likelihood."""
        log_factorials = special.gammaln(self.data + 1).sum()
        return self.n * (math.log(self.n) - 1) - log_factorials


class TemplateSearch(_SearchInBins):
    """A data set is the counts of the data and then of the template, and so are the cells.

    Each replicate therefore draws a new template along with new data.
    """

    def __init__(self, problem: BumpProblem, grid: Grid) -> None:
        super().__init__(problem, grid)
        assert problem.errors is not None
        self._nominal = problem.errors.nominal[self.bins]
        template_counts = problem.errors.counts[self.bins]
        self.data = np.append(problem.spectrum.data[self.bins], template_counts)
        self.n = round(problem.spectrum.total + template_counts.sum())
        self.cost = self.replicate_cost()

        observed_fit = self.converged_null_fit(self.data)
        assert isinstance(observed_fit, TemplateNullFit)
        self._observed_fit = observed_fit
        fitted = observed_fit.means
        #: The means from which replicates are drawn.
        self._means = BinMeans(
            data=np.maximum(fitted.data, _LEAST_TEMPLATE_MEAN * fitted.factor),
            template=np.maximum(fitted.template, _LEAST_TEMPLATE_MEAN),
            factor=fitted.factor,
        )
        mass = np.append(self._means.data, self._means.template)
        self.cells = Bins(mass, np.arange(len(self.data)))

    def null_fit(self, component: Component, data: np.ndarray) -> TemplateNullFit:
        assert isinstance(component, Null)
        return TemplateNullFit(component, data, self._nominal)

    def limit(self) -> StoredLimit:
        loadings = self._loadings(slice(None))
        weights = loadings / self._residual_sd()
        skewness = weights**3 @ self._residual_cumulant(3)
        excess_kurtosis = weights**4 @ self._residual_cumulant(4)
        return StoredLimit(
            loadings[None], non_normality(skewness, excess_kurtosis), self.field_form
        )

    def tilts(self, c: float) -> CellTilts:
        weights = self._loadings(self.tilt_points()) / self._residual_sd()
        # A residual grows if the data rise, and if the template falls.
        direction = np.hstack([weights, -weights * self._means.factor])
        # The efficient score is already free of the nuisances.
        no_scores = np.empty((0, direction.shape[1]))
        bumps = _furthest_ratios(direction)
        dips = _furthest_ratios(-direction)
        return self.tilts_towards(bumps, dips, no_scores, c)

    def _residual_cumulant(self, order: int) -> np.ndarray:
        means = self._means
        return means.data + (-1) ** order * means.factor**order * means.template

    def _residual_sd(self) -> np.ndarray:
        return np.sqrt(self._residual_cumulant(2))

    def _loadings(self, points: GridPoints) -> np.ndarray:
        """The loadings of some points' efficient scores on the standardised residuals."""
        sd = self._residual_sd()
        background = self._means.factor * self._means.template
        projection = NuisanceProjection(self._observed_fit.mean_slopes(background) / sd)
        return projection.unit_residual(np.exp(self.log_signal(self.bins, points)) / sd)


def _furthest_ratios(direction: np.ndarray) -> np.ndarray:
    """Ratios to the null that go from 1 along each row of `direction`, until one is nearly 0."""
    steepest_fall = _TINY - direction.min(axis=1, keepdims=True)
    return 1 + DEEPEST_TILT * direction / steepest_fall
