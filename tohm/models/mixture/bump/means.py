"""The counts that a fitted spectrum expects."""

from dataclasses import dataclass

import numpy as np

from tohm.models.mixture.bump.null import Null


@dataclass(frozen=True, eq=False)
class Means:
    """A fitted spectrum of `total` events.

    If the template has errors, `bins` holds the fitted means of the data's bins, and `inflation`
    how much those errors add to their variances.
    """

    null: Null
    total: int
    bins: np.ndarray | None = None
    inflation: np.ndarray | float = 1.0

    @classmethod
    def of(cls, null: Null, total: int, found: tuple[np.ndarray, ...] | None) -> "Means":
        """`found` is what `TemplateProfile.means` gave."""
        if found is None:
            return cls(null, total)
        mean, content, factor = found
        return cls(null, total, mean, 1 + factor**2 * content / np.maximum(mean, 1e-100))

    def between(self, edges: np.ndarray) -> np.ndarray:
        """The expected counts between rising edges."""
        own = self.null.bumps.edges
        edges = np.clip(edges, own[0], own[-1])
        if self.bins is not None:
            return np.diff(np.interp(edges, own, np.append(0, np.cumsum(self.bins))))
        return self.total * self.null.masses_between(edges, self.null.fitted)

    def density(self, y: np.ndarray) -> np.ndarray:
        """The density at values inside the support."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.exp(self.null.table(y, self.null.fitted[None])[0]))
