"""Response families: their support, likelihood and simulation."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from tohm import inputs
from tohm.models.breakpoint.solvers import solver
from tohm.models.breakpoint.solvers.solver import BINOMIAL, GAMMA, GAUSSIAN, POISSON, Form

# statsmodels' class names, each with the solver's code and the variance's coefficients.
_FAMILIES = {
    "Gaussian": (GAUSSIAN, (1.0, 0.0, 0.0)),
    "Binomial": (BINOMIAL, (0.0, 1.0, -1.0)),
    "Poisson": (POISSON, (0.0, 1.0, 0.0)),
    "Gamma": (GAMMA, (0.0, 0.0, 1.0)),
    "NegativeBinomial": (solver.NEGATIVE_BINOMIAL, (0.0, 1.0, math.nan)),
}
_LINKS: dict[str, tuple[int, Any]] = {
    "Logit": (solver.LOGIT, special.logit),
    "Log": (solver.LOG, np.log),
    "Power": (solver.POWER, None),
    "Probit": (solver.PROBIT, special.ndtri),
    "CLogLog": (solver.CLOGLOG, lambda m: np.log(-np.log1p(-m))),
    "LogLog": (solver.LOGLOG, lambda m: -np.log(-np.log(m))),
    "Cauchy": (solver.CAUCHY, lambda m: np.tan(np.pi * (m - 0.5))),
}


@dataclass(frozen=True)
class Family:
    """A family with its link. A binomial response is a proportion, weighted by its trials."""

    name: str
    link_name: str
    form: Form

    @property
    def has_scale(self) -> bool:
        """Whether the dispersion is a free parameter."""
        return self.form.family in (GAUSSIAN, GAMMA)

    @property
    def linear(self) -> bool:
        """Whether the fit is least squares."""
        return self.form[:3] == (GAUSSIAN, solver.POWER, 1)

    @property
    def canonical(self) -> bool:
        """Whether the linear predictor is the natural parameter, up to its sign."""
        others = (BINOMIAL, solver.LOGIT, 0), (POISSON, solver.LOG, 0), (GAMMA, solver.POWER, -1)
        return self.linear or self.form[:3] in others

    def link(self, mean: np.ndarray) -> np.ndarray:
        """The linear predictor at a mean."""
        function = dict(_LINKS.values())[self.form.link]
        with np.errstate(all="ignore"):
            return mean**self.form.power if function is None else function(mean)

    def mean(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean at a linear predictor, and its derivative."""
        if self.linear:
            return eta, np.ones(len(eta))
        work = np.empty((solver.SCORE, len(eta)))
        solver.invert_link(self.form, np.array(eta), work)
        return np.where(np.isnan(eta), np.nan, work[solver.MEAN]), work[solver.SLOPE]

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """The variance function, kept positive where a fit is separated."""
        return np.maximum(self.form.v0 + mean * (self.form.v1 + self.form.v2 * mean), 1e-290)

    def shape(self, mean: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The skewness and excess kurtosis of each response; `precision` is weight over scale."""
        variance = self.variance(mean)
        skew = (self.form.v1 + 2 * self.form.v2 * mean) / np.sqrt(variance * precision)
        return skew, skew**2 + 2 * self.form.v2 / precision

    def check(self, y: np.ndarray, name: str) -> None:
        """Refuse a response outside the support."""
        if self.form.family == GAMMA:
            inputs.require(y > 0, name, "is not positive, as a Gamma response must be,")
        elif self.form.family != GAUSSIAN:
            inputs.require(y >= 0, name, f"is negative, which a {self.name} response cannot be,")

    def unit_deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Each row's deviance at weight 1."""
        if self.form.family == GAUSSIAN:
            return (y - mean) ** 2
        if self.form.family == GAMMA:
            return 2 * (y / mean - 1 - np.log(y / mean))
        v = self.form.v2
        other = special.kl_div(1 + v * y, np.maximum(1 + v * mean, 1e-300)) / v if v else 0
        return 2 * np.maximum(special.kl_div(y, mean) - other, 0)

    def loglike(
        self, y: np.ndarray, mean: np.ndarray, w: np.ndarray, trials: np.ndarray, scale: float
    ) -> np.ndarray:
        """Each row's log-likelihood, with statsmodels' constants. `w` includes the `trials`."""
        k, family = w / scale, self.form.family

        def stirling(count: Any) -> Any:
            return special.xlogy(count, count) - special.gammaln(count + 1)

        if family == GAUSSIAN:
            saturated = -0.5 * np.log(2 * math.pi / k)
        elif family == GAMMA:
            saturated = _gamma_peak(k) - np.log(y)
        elif family == POISSON:
            saturated = w * (stirling(y) - y)
        elif family == BINOMIAL:
            cases = y * trials
            saturated = w / trials * (stirling(cases) + stirling(trials - cases) - stirling(trials))
        else:
            size = 1 / self.form.v2
            saturated = w * (stirling(y) + stirling(size) - stirling(size + y) - np.log1p(y / size))
        return saturated / (1 if self.has_scale else scale) - k * self.unit_deviance(y, mean) / 2

    def profile(self, deviance: np.ndarray, w: tuple[np.ndarray, np.ndarray]) -> tuple[Any, Any]:
        """The most likely scale at each deviance, and the log-likelihood there up to a constant.

        `w` holds the distinct weights and how often each occurs.
        """
        weights, counts = w
        n = counts.sum()
        if self.form.family == GAUSSIAN:
            return deviance / n, -n / 2 * np.log(deviance)
        if len(deviance) > 1 and len(deviance) * len(weights) > 1e6:
            parts = zip(*(self.profile(deviance[[j]], w) for j in range(len(deviance))))
            return tuple(map(np.concatenate, parts))  # type: ignore[return-value]
        # The score equation is sum w (log(k) - digamma(k)) = deviance / 2, with k = w / scale.
        # Its left side is nearly proportional to the scale, so rescaling converges fast.
        scale = deviance / n
        for _ in range(50):
            k = weights / scale[:, None]
            factor = deviance / (2 * (_digamma_gap(k) * weights * counts).sum(axis=1))
            scale = scale * factor
            if not np.abs(factor - 1).max() > 1e-9:
                break
        return scale, self.scale_loglike(deviance, scale, w)

    def scale_loglike(
        self, deviance: Any, scale: np.ndarray, w: tuple[np.ndarray, np.ndarray]
    ) -> Any:
        """The part of the log-likelihood that depends on the deviance and the scale."""
        weights, counts = w
        if self.form.family == GAUSSIAN:
            return -(counts.sum() * np.log(scale) + deviance / scale) / 2
        return (_gamma_peak(weights / scale[:, None]) * counts).sum(axis=1) - deviance / (2 * scale)

    def draw(
        self, mean: np.ndarray, w: np.ndarray, scale: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Simulate responses."""
        family = self.form.family
        if family == GAUSSIAN:
            y = rng.standard_normal(len(mean))
            y *= np.sqrt(scale / w)
            y += mean
            return y
        if family == GAMMA:
            return np.maximum(rng.gamma(w / scale, scale / w), 1e-250) * mean
        w = w / scale  # a known dispersion is as many times fewer trials, or less exposure
        if family == BINOMIAL:
            trials = np.floor(w + 1e-6)
            y = rng.binomial(trials.astype(np.int64), np.minimum(mean, 1)) / trials
            return y if scale == 1 else mean + (y - mean) * np.sqrt(np.minimum(trials / w, 1))
        if family != POISSON:
            mean = mean * rng.gamma(w / self.form.v2, self.form.v2 / w)
        return rng.poisson(w * mean) / w

    def draw_scatter(
        self, w: np.ndarray, repeats: np.ndarray, scale: float, rng: np.random.Generator
    ) -> float:
        """Simulate the deviance of the repeats of each row about their own mean, in total.

        It is independent of those means. For the Gaussian family it is chi-square, and for the
        Gamma family it is drawn from the gamma law with its exact mean and variance.
        """
        mean = (repeats - 1).sum()
        variance = 2 * mean
        if self.form.family == GAMMA:
            k, total = w / scale, w / scale * repeats
            mean = 2 * (total * (_digamma_gap(k) - _digamma_gap(total))).sum()
            variance = 4 * (repeats * _trigamma_gap(k) - _trigamma_gap(total)).sum()
        return scale * rng.gamma(mean**2 / variance, variance / mean)

    def natural(self, mean: np.ndarray) -> np.ndarray:
        """The natural parameter at a mean."""
        if self.has_scale:
            return mean if self.form.family == GAUSSIAN else -1 / mean
        return np.log(mean / np.maximum(1 + self.form.v2 * mean, 1e-17))


def _digamma_gap(k: np.ndarray) -> np.ndarray:
    """log(k) - digamma(k), by its series where the terms would cancel."""
    return np.where(k > 1e4, 1 / (2 * k) + 1 / (12 * k * k), np.log(k) - special.digamma(k))


def _trigamma_gap(k: np.ndarray) -> np.ndarray:
    """k**2 trigamma(k) - k, likewise."""
    return np.where(k > 1e4, 0.5 + 1 / (6 * k), k * k * special.polygamma(1, k) - k)


def _gamma_peak(k: np.ndarray) -> np.ndarray:
    """k log k - k - log Gamma(k), by Stirling's series where the terms would cancel."""
    direct = k * np.log(k) - k - special.gammaln(k)
    return np.where(k > 1e3, 0.5 * np.log(k / (2 * math.pi)) - 1 / (12 * k), direct)


def _named(family: str, link: str, label: str, power: float = 0.0, alpha: float = 0.0) -> Family:
    code, (v0, v1, v2) = _FAMILIES[family]
    return Family(family, label, Form(code, _LINKS[link][0], power, v0, v1, alpha or v2))


LINEAR = _named("Gaussian", "Power", "identity", 1.0)
LOGISTIC = _named("Binomial", "Logit", "logit")


def as_family(family: Any) -> Family:
    """Read a statsmodels family; None is the linear model."""
    if family is None or isinstance(family, Family):
        return family or LINEAR
    if isinstance(family, type) or not hasattr(family, "link"):
        raise TypeError(f"family must be an instance such as sm.families.Poisson(), not {family!r}")
    name = type(family).__name__
    if name not in _FAMILIES:
        raise ValueError(f"the family {name} is not supported; use one of {list(_FAMILIES)}")
    lineage = [parent.__name__ for parent in type(family.link).__mro__]
    link = next((parent for parent in lineage if parent in _LINKS), "")
    alpha = inputs.positive_number(family.alpha, "alpha") if name == "NegativeBinomial" else 0.0
    if link:
        found = _named(
            name, link, lineage[0].lower(), float(getattr(family.link, "power", 0)), alpha
        )
        probe = np.array([0.2, 0.7])  # a subclass may have changed the function
        if np.allclose(found.link(probe), family.link(probe)):
            return found
    raise ValueError(f"the link {lineage[0]} is not supported; use one of {list(_LINKS)}")
