"""The score field and the tilted alternatives of a user's own log-likelihood."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tohm.models.newton import covariance
from tohm.models.score import departure, efficient_rows, one_sided_lrt

if TYPE_CHECKING:
    from tohm.models.custom.search import LikelihoodSearch

_MOST_DATA_SETS, _MOST_SCORES = 200, 1e7


class LikelihoodScore:
    """The scores of each observation in some null data sets, with Gaussian multipliers."""

    def __init__(self, search: "LikelihoodSearch") -> None:
        self.search, self.signs = search, search.effect_signs("simulate='gaussian'")
        f, rng = search.likelihood, np.random.default_rng(0)
        n = f.terms(search.null, search.anchor, search.data).size
        if n <= len(search.null) + 1:
            raise ValueError(
                "simulate='gaussian' needs loglike to return a term for each observation"
            )
        count = int(np.clip(_MOST_SCORES / (n * len(search.thetas)), 1, _MOST_DATA_SETS))
        parts = [self._scores(search.draw(rng)) for _ in range(count)]
        scores, nuisance = np.split(np.hstack(parts), [len(search.thetas)])
        self.rows = rows = efficient_rows(scores, nuisance, np.ones(scores.shape[1]))
        # Observations need not be alike, so each one's variance is taken over the data sets.
        squares = np.full(len(rows), 1 / n)
        if count > 1 and len({part.shape for part in parts}) == 1:
            each = (rows**2).reshape(len(rows), count, -1)
            squares = (
                (each.sum(axis=1) ** 2 - (each**2).sum(axis=1)).sum(axis=1) * count / (count - 1)
            )
        fourth = count * (rows**4).sum(axis=1) - 3 * squares
        self.departure = departure(count**0.5 * (rows**3).sum(axis=1), fourth)
        if len(rows) ** 2 < rows.size / 4:  # a small grid needs far fewer multipliers
            self.rows = np.transpose(np.linalg.qr(rows.T, mode="r"))

    def _scores(self, data: Any) -> np.ndarray:
        """A row for the tested parameter at each grid point, then one for each other parameter."""
        search, f = self.search, self.search.likelihood
        base = f.terms(search.null, search.anchor, data).ravel()
        steps = np.diag(1e-2 * f.steps * np.where(search.null < f.high, 1, -1))
        moves = [(steps[f.tested][0], theta) for theta in search.thetas]
        moves += [(step, search.anchor) for step in steps[~f.tested]]
        return np.array(
            [f.terms(search.null + step, at, data).ravel() - base for step, at in moves]
        )

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        z = np.einsum("jn,n->j", self.rows, rng.standard_normal(self.rows.shape[1]))
        if self.search.law.symmetric:
            return z
        return z**2 if len(self.signs) == 2 else one_sided_lrt(z)


class LikelihoodTilts:
    """Alternatives of a user's model, each sized by simulation to give the statistic `c`."""

    def __init__(self, search: "LikelihoodSearch", c: float) -> None:
        self.search, self.null_data = search, search.draw(np.random.default_rng(0))
        signs = search.effect_signs("importance sampling")
        self.alternatives = [
            (self._sized(theta, sign, c), theta) for theta in search.thetas for sign in signs
        ]
        self.size = len(self.alternatives)

    def _direction(self, theta: dict[str, float]) -> np.ndarray:
        """How the other parameters must follow the tested one for the null's fit to stay put."""
        f, null = self.search.likelihood, self.search.null
        with np.errstate(all="ignore"):
            hessian = f.derivatives(null, theta, self.null_data, f.tested | True, f.steps.copy())[2]
        direction, others = 1.0 * f.tested, ~f.tested
        inverse = np.nan_to_num(covariance(hessian, others))
        return direction + others * (inverse @ np.nan_to_num(hessian @ direction))

    def _sized(self, theta: dict[str, float], sign: int, c: float) -> np.ndarray:
        search, f = self.search, self.search.likelihood

        def root(value: Any) -> Any:
            return np.sqrt(search.law.deviance(np.abs(value)))

        target = max(float(root(max(c, 0.0))), 0.5)
        direction, distance = sign * self._direction(theta), target * f.steps[f.tested][0] / f.step
        # Stop short of a far bound, where the alternative may not have the null's support.
        low, high = (search.null + 0.99 * (end - search.null) for end in (f.low, f.high))
        for seed in range(5):
            x, rng = (
                np.clip(search.null + distance * direction, low, high),
                np.random.default_rng(seed),
            )
            draws = (search.model.simulate_alternative(f.named(x), theta, rng) for _ in range(4))
            reached = np.mean([root(search.field(data, [theta]).values[0]) for data in draws])
            ratio = np.clip(target / max(np.nan_to_num(reached, nan=target), 1e-3), 0.2, 5)
            distance = np.abs(x - search.null)[f.tested][0] * ratio ** (1 if seed < 3 else 0.5)
        return np.clip(search.null + distance * direction, low, high)

    def draw(self, which: int, rng: np.random.Generator) -> Any:
        x, theta = self.alternatives[which]
        return self.search.model.simulate_alternative(self.search.likelihood.named(x), theta, rng)

    def log_ratios(self, data: Any) -> np.ndarray:
        search, f = self.search, self.search.likelihood
        with np.errstate(all="ignore"):
            values = np.array([f(x, theta, data) for x, theta in self.alternatives])
            return values - f(search.null, search.anchor, data)
