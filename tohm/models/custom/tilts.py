"""The tilted alternatives of a user's own log-likelihood."""

from typing import Any

import numpy as np

from tohm.models.custom.nullfit import NullFit
from tohm.numerics.newton import covariance


class LikelihoodTilts:
    """Alternatives of a user's model, each sized by simulation to give the statistic `c`."""

    def __init__(self, fit: NullFit, c: float) -> None:
        self.fit, self.null_data = fit, fit.draw(np.random.default_rng(0))
        signs = fit.effect_signs("importance sampling")
        self.alternatives = [
            (self._sized(theta, sign, c), theta) for theta in fit.thetas for sign in signs
        ]
        self.size = len(self.alternatives)

    def _direction(self, theta: dict[str, float]) -> np.ndarray:
        """How the other parameters must follow the tested one for the null's fit to stay put."""
        f, null = self.fit.likelihood, self.fit.null
        with np.errstate(all="ignore"):
            hessian = f.derivatives(null, theta, self.null_data, f.tested | True, f.steps.copy())[2]
        direction, others = 1.0 * f.tested, ~f.tested
        inverse = np.nan_to_num(covariance(hessian, others))
        return direction + others * (inverse @ np.nan_to_num(hessian @ direction))

    def _sized(self, theta: dict[str, float], sign: int, c: float) -> np.ndarray:
        fit, f = self.fit, self.fit.likelihood

        def root(value: Any) -> Any:
            return np.sqrt(fit.law.deviance(np.abs(value)))

        target = max(float(root(max(c, 0.0))), 0.5)
        direction, distance = sign * self._direction(theta), target * f.steps[f.tested][0] / f.step
        # Stop short of a far bound, where the alternative may not have the null's support.
        low, high = (fit.null + 0.99 * (end - fit.null) for end in (f.low, f.high))
        for seed in range(5):
            x = np.clip(fit.null + distance * direction, low, high)
            rng = np.random.default_rng(seed)
            draws = (fit.problem.simulate_alternative(f.named(x), theta, rng) for _ in range(4))
            reached = np.mean([root(fit.field(data, [theta]).values[0]) for data in draws])
            ratio = np.clip(target / max(np.nan_to_num(reached, nan=target), 1e-3), 0.2, 5)
            distance = np.abs(x - fit.null)[f.tested][0] * ratio ** (1 if seed < 3 else 0.5)
        return np.clip(fit.null + distance * direction, low, high)

    def draw(self, which: int, rng: np.random.Generator) -> Any:
        x, theta = self.alternatives[which]
        return self.fit.problem.simulate_alternative(self.fit.likelihood.named(x), theta, rng)

    def log_ratios(self, data: Any) -> np.ndarray:
        fit, f = self.fit, self.fit.likelihood
        with np.errstate(all="ignore"):
            values = np.array([f(x, theta, data) for x, theta in self.alternatives])
            return values - f(fit.null, fit.anchor, data)
