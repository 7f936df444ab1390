"""The counts that a fitted spectrum expects."""

from dataclasses import dataclass

import numpy as np

from tohm.models.mixture.bump.null import Null
from tohm.models.mixture.bump.template import BinMeans

#: The least mean that divides.
SMALL_MEAN = 1e-100


@dataclass(frozen=True, eq=False)
class Means:
    """A fitted spectrum: the background and all the bumps of `model`, at its fit.

    If the template has errors, the true content of each of its bins was fitted too, and the means
    are those of `bins`, which leaves out any that are masked.
    """

    model: Null
    bins: BinMeans | None = None

    @property
    def inflation(self) -> np.ndarray | float:
        """The factor by which a template's errors raise the variance of each bin's residual."""
        if self.bins is None:
            return 1.0
        template_variance = self.bins.factor**2 * self.bins.template
        live = self.model.bumps.live
        inflation = np.ones(len(live))
        inflation[live] += template_variance / np.maximum(self.bins.data, SMALL_MEAN)
        return inflation

    def between(self, edges: np.ndarray) -> np.ndarray:
        """The expected counts between rising edges."""
        intervals = self.model.bumps.edges
        edges = np.clip(edges, intervals[0], intervals[-1])
        if self.bins is None:
            return self.model.spectrum.total * self.model.masses_between(edges, self.model.fitted)
        cumulative = np.append(0, np.cumsum(self._with_masked_bins(self.bins)))
        return np.diff(np.interp(edges, intervals, cumulative))

    def _with_masked_bins(self, bins: BinMeans) -> np.ndarray:
        """The mean of every bin. A masked one has the template as it is, at the fitted scale."""
        model = self.model
        live = model.bumps.live
        if live.all():
            return bins.data
        errors = model.background.shape.errors
        assert errors is not None
        masked = np.flatnonzero(~live)
        t = model.fitted[None]
        background_events = bins.factor @ errors.nominal[live]
        background_shares = np.exp(model.background.table(masked, t[:, model.layout.background]))
        bump_events = model.spectrum.total * model.split(masked, t).bumps

        means = np.empty(len(live))
        means[live] = bins.data
        means[masked] = np.maximum(background_events * background_shares + bump_events, 0)[0]
        return means

    def density(self, x: np.ndarray) -> np.ndarray:
        """The density of unbinned events, at places inside the support."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.exp(self.model.table(x, self.model.fitted[None])[0]))
