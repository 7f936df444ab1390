"""The limiting score field of a user's own log-likelihood."""

from typing import Any

import numpy as np

from tohm.inference.limit import FieldForm, StoredLimit, density_loadings, non_normality
from tohm.models.custom.nullfit import NullFit

_MOST_DATA_SETS, _MOST_SCORES = 200, 1e7


class LikelihoodLimit(StoredLimit):
    """The scores of each observation in some null data sets, with Gaussian multipliers."""

    def __init__(self, fit: NullFit) -> None:
        self.fit, self.signs = fit, fit.effect_signs("simulate='gaussian'")
        f, rng = fit.likelihood, np.random.default_rng(0)
        n = f.terms(fit.null, fit.anchor, fit.data).size
        if n <= len(fit.null) + 1:
            raise ValueError(
                "simulate='gaussian' needs loglike to return a term for each observation"
            )
        count = int(np.clip(_MOST_SCORES / (n * len(fit.thetas)), 1, _MOST_DATA_SETS))
        parts = [self._observation_scores(fit.draw(rng)) for _ in range(count)]
        scores, nuisance = np.split(np.hstack(parts), [len(fit.thetas)])
        rows = density_loadings(scores, nuisance, np.ones(scores.shape[1]))
        # Observations need not be alike, so each one's variance is taken over the data sets.
        squares = np.full(len(rows), 1 / n)
        if count > 1 and len({part.shape for part in parts}) == 1:
            each = (rows**2).reshape(len(rows), count, -1)
            products = (each.sum(axis=1) ** 2 - (each**2).sum(axis=1)).sum(axis=1)
            squares = products * count / (count - 1)
        fourth = count * (rows**4).sum(axis=1) - 3 * squares
        self.non_normality = non_normality(count**0.5 * (rows**3).sum(axis=1), fourth)
        if len(rows) ** 2 < rows.size / 4:  # a small grid needs far fewer multipliers
            rows = np.transpose(np.linalg.qr(rows.T, mode="r"))
        form = FieldForm.SQUARED if len(self.signs) == 2 else FieldForm.BOUNDARY
        form = FieldForm.SIGNED if fit.law.symmetric else form
        super().__init__(rows[None], self.non_normality, form)

    def _observation_scores(self, data: Any) -> np.ndarray:
        """A row for the tested parameter at each grid point, then one for each other parameter."""
        fit, f = self.fit, self.fit.likelihood
        base = f.terms(fit.null, fit.anchor, data).ravel()
        steps = np.diag(1e-2 * f.steps * np.where(fit.null < f.high, 1, -1))
        moves = [(steps[f.tested][0], theta) for theta in fit.thetas]
        moves += [(step, fit.anchor) for step in steps[~f.tested]]
        return np.array([f.terms(fit.null + step, at, data).ravel() - base for step, at in moves])
