"""Response families: their support, likelihood and simulation.

A response y with the mean mu and the weight w has the variance ``V(mu) scale / w``. Its *precision*
is k = w / scale. In each family here V is a polynomial of degree two at most, and

    loglike(y; mu) = loglike(y; y) - k d(y, mu) / 2.

The first term is the *saturated* log-likelihood, and d is the unit deviance:

    family              V(mu)              d(y, mu) / 2
    Gaussian            1                  (y - mu)^2 / 2
    Binomial            mu - mu^2          y log(y / mu) + (1 - y) log((1 - y) / (1 - mu))
    Poisson             mu                 y log(y / mu) - (y - mu)
    Gamma               mu^2               y / mu - 1 - log(y / mu)
    NegativeBinomial    mu + alpha mu^2    y log(y / mu) - (y + r) log((y + r) / (mu + r))

with r = 1 / alpha. The names and the constants of the likelihoods are those of statsmodels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from tohm import inputs
from tohm.models.breakpoint.solvers.deviance import (
    BINOMIAL,
    CAUCHY,
    CLOGLOG,
    GAMMA,
    GAUSSIAN,
    LINK_ROWS,
    LOG,
    LOGIT,
    LOGLOG,
    MEAN,
    MEAN_SLOPE,
    NEGATIVE_BINOMIAL,
    POISSON,
    POWER,
    PROBIT,
    Form,
    invert_link,
)

#: The distinct weights of single observations, and how many observations have each.
WeightCounts: TypeAlias = tuple[np.ndarray, np.ndarray]

#: The code of each of statsmodels' classes.
_FAMILY_CODES = {
    "Gaussian": GAUSSIAN,
    "Binomial": BINOMIAL,
    "Poisson": POISSON,
    "Gamma": GAMMA,
    "NegativeBinomial": NEGATIVE_BINOMIAL,
}
_LINK_CODES = {
    "Logit": LOGIT,
    "Log": LOG,
    "Power": POWER,
    "Probit": PROBIT,
    "CLogLog": CLOGLOG,
    "LogLog": LOGLOG,
    "Cauchy": CAUCHY,
}
#: The linear predictor at a mean, for the links that have no parameter.
_LINK_FUNCTIONS: dict[int, Callable[[np.ndarray], np.ndarray]] = {
    LOGIT: special.logit,
    LOG: np.log,
    PROBIT: special.ndtri,
    CLOGLOG: lambda mean: np.log(-np.log1p(-mean)),
    LOGLOG: lambda mean: -np.log(-np.log(mean)),
    CAUCHY: lambda mean: np.tan(np.pi * (mean - 0.5)),
}
#: The canonical link of each family that has it here, with its power.
_CANONICAL_LINKS = {
    GAUSSIAN: (POWER, 1),
    BINOMIAL: (LOGIT, 0),
    POISSON: (LOG, 0),
    GAMMA: (POWER, -1),
}

#: Floors for what is positive but may underflow. Each leaves room for the arithmetic that follows:
#: a variance divides a weight, and a Gamma draw is multiplied by a mean.
_LEAST_VARIANCE = 1e-290
_LEAST_GAMMA_DRAW = 1e-250
_LEAST_LOG_ARGUMENT = 1e-300
#: Stands for 1 - mu where a binomial mean has rounded to 1. It is just under that rounding.
_LEAST_COMPLEMENT = 1e-17
#: A number of trials that is short of a whole one by less than this has only been rounded.
_TRIALS_ROUNDING = 1e-6

#: The Gamma scale is found once an iteration changes it by under this share. It takes a few.
_SCALE_TOLERANCE = 1e-9
_MAX_SCALE_ITERATIONS = 50
#: With more deviances times distinct weights, the scales are found one at a time, to save memory.
_MAX_PROFILE_VALUES = 1e6
#: Above these shapes k, the differences of large terms below lose more digits than their series do.
_POLYGAMMA_SERIES_FROM = 1e4
_STIRLING_SERIES_FROM = 1e3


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
    def canonical(self) -> bool:
        """Whether the linear predictor is the natural parameter, up to its sign."""
        form = self.form
        return _CANONICAL_LINKS.get(form.family) == (form.link, form.link_power)

    @property
    def linear(self) -> bool:
        """Whether the fit is least squares."""
        return self.form.family == GAUSSIAN and self.canonical

    def link(self, mean: np.ndarray) -> np.ndarray:
        """The linear predictor at a mean. It is not finite outside the link's range."""
        with np.errstate(all="ignore"):
            if self.form.link == POWER:
                return mean**self.form.link_power
            return _LINK_FUNCTIONS[self.form.link](mean)

    def mean(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean at a linear predictor, and its derivative."""
        if self.linear:
            return eta, np.ones(len(eta))
        work = np.empty((LINK_ROWS, len(eta)))
        # A copy is contiguous and writable, so the loop need not be compiled for another type.
        invert_link(self.form, np.array(eta), work)
        mean = np.where(np.isnan(eta), np.nan, work[MEAN])  # the loop's clipping may lose a NaN
        return mean, work[MEAN_SLOPE]

    def natural(self, mean: np.ndarray) -> np.ndarray:
        """The natural parameter at a mean: the integral of 1 / V."""
        if self.form.family == GAUSSIAN:
            return mean
        if self.form.family == GAMMA:
            return -1 / mean
        variance_over_mean = 1 + self.form.variance_quadratic * mean
        return np.log(mean / np.maximum(variance_over_mean, _LEAST_COMPLEMENT))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """The variance function V, kept positive where a fit is separated."""
        form = self.form
        rising_part = mean * (form.variance_linear + form.variance_quadratic * mean)
        return np.maximum(form.variance_constant + rising_part, _LEAST_VARIANCE)

    def shape(self, mean: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each response's skewness V' / sqrt(k V), and its excess kurtosis skew^2 + V'' / k."""
        form = self.form
        variance_slope = form.variance_linear + 2 * form.variance_quadratic * mean
        skewness = variance_slope / np.sqrt(self.variance(mean) * precision)
        kurtosis = skewness**2 + 2 * form.variance_quadratic / precision
        return skewness, kurtosis

    def check(self, y: np.ndarray, name: str) -> None:
        """Refuse a response below the support."""
        if self.form.family == GAMMA:
            inputs.require(y > 0, name, "is not positive, as a Gamma response must be,")
        elif self.form.family != GAUSSIAN:
            inputs.require(y >= 0, name, f"is negative, which a {self.name} response cannot be,")

    def unit_deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """d(y, mu): each row's deviance at weight 1."""
        if self.form.family == GAUSSIAN:
            return (y - mean) ** 2
        if self.form.family == GAMMA:
            return 2 * (y / mean - 1 - np.log(y / mean))
        # Counts have V = mu + a mu^2, and d / 2 = K(y, mu) - K(1 + a y, 1 + a mu) / a, where
        # K(y, mu) = y log(y / mu) - y + mu is the Poisson's.
        half = special.kl_div(y, mean)
        a = self.form.variance_quadratic
        if a != 0:
            half = (
                half - special.kl_div(1 + a * y, np.maximum(1 + a * mean, _LEAST_LOG_ARGUMENT)) / a
            )
        return 2 * np.maximum(half, 0)

    def loglike(
        self, y: np.ndarray, mean: np.ndarray, w: np.ndarray, trials: np.ndarray, scale: float
    ) -> np.ndarray:
        """Each row's log-likelihood, with statsmodels' constants. `w` includes the `trials`."""
        precision = w / scale
        if self.form.family == GAUSSIAN:
            saturated = -0.5 * np.log(2 * math.pi / precision)
        elif self.form.family == GAMMA:
            saturated = _log_gamma_density_at_mean(precision) - np.log(y)
        else:  # as in statsmodels, a known scale divides the whole log-likelihood of counts
            saturated = self._saturated_counts(y, w, trials) / scale
        return saturated - precision * self.unit_deviance(y, mean) / 2

    def _saturated_counts(self, y: np.ndarray, w: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """The saturated log-likelihood of each count, at a scale of 1."""
        term = _log_power_over_factorial
        if self.form.family == POISSON:
            return w * (term(y) - y)
        if self.form.family == BINOMIAL:
            cases = y * trials
            return w / trials * (term(cases) + term(trials - cases) - term(trials))
        size = 1 / self.form.variance_quadratic
        return w * (term(y) + term(size) - term(size + y) - np.log1p(y / size))

    def profile(self, deviance: np.ndarray, w: WeightCounts) -> tuple[np.ndarray, np.ndarray]:
        """The most likely scale at each deviance, and the log-likelihood there up to a constant."""
        weights, counts = w
        if self.form.family == GAUSSIAN:
            nobs = counts.sum()
            return deviance / nobs, -nobs / 2 * np.log(deviance)
        if len(deviance) > 1 and len(deviance) * len(weights) > _MAX_PROFILE_VALUES:
            profiles = [self.profile(deviance[[j]], w) for j in range(len(deviance))]
            scales = np.concatenate([scale for scale, _ in profiles])
            loglikes = np.concatenate([loglike for _, loglike in profiles])
            return scales, loglikes
        scales = _most_likely_gamma_scale(deviance, weights, counts)
        return scales, self.scale_loglike(deviance, scales, w)

    def scale_loglike(
        self, deviance: float | np.ndarray, scale: np.ndarray, w: WeightCounts
    ) -> np.ndarray:
        """The part of the log-likelihood that depends on the deviance and the scale."""
        weights, counts = w
        if self.form.family == GAUSSIAN:
            return -(counts.sum() * np.log(scale) + deviance / scale) / 2
        saturated = _log_gamma_density_at_mean(weights / scale[:, None])
        return (saturated * counts).sum(axis=1) - deviance / (2 * scale)

    def draw(
        self, mean: np.ndarray, w: np.ndarray, scale: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Simulate responses with the weights `w`."""
        if self.form.family == GAUSSIAN:
            y = rng.standard_normal(len(mean))
            y *= np.sqrt(scale / w)
            y += mean
            return y
        precision = w / scale
        if self.form.family == GAMMA:
            return np.maximum(rng.gamma(precision, scale / w), _LEAST_GAMMA_DRAW) * mean

        # For counts the precision is the trials or the exposure: a known scale makes them fewer.
        if self.form.family == BINOMIAL:
            trials = np.floor(precision + _TRIALS_ROUNDING)
            y = rng.binomial(trials.astype(np.int64), np.minimum(mean, 1)) / trials
            if scale == 1:
                return y
            # Rounding the trials down made the variance too large.
            return mean + (y - mean) * np.sqrt(np.minimum(trials / precision, 1))
        if self.form.family == NEGATIVE_BINOMIAL:  # a Poisson count whose mean has a gamma law
            alpha = self.form.variance_quadratic
            mean = mean * rng.gamma(precision / alpha, alpha / precision)
        return rng.poisson(precision * mean) / precision

    def draw_scatter(
        self, w: np.ndarray, repeats: np.ndarray, scale: float, rng: np.random.Generator
    ) -> float:
        """Simulate the deviance of the repeats of each row about their own mean, in total.

        It is independent of those means. For the Gaussian family it is the scale times a
        chi-square. For the Gamma family it is drawn from the gamma law with its exact mean and
        variance.
        """
        if self.form.family == GAMMA:
            # The cumulants are those of the repeats' deviances, less those of their mean's.
            of_one = w / scale
            of_mean = of_one * repeats
            mean = 2 * (of_mean * (_digamma_gap(of_one) - _digamma_gap(of_mean))).sum()
            variance = 4 * (repeats * _trigamma_gap(of_one) - _trigamma_gap(of_mean)).sum()
        else:
            mean = (repeats - 1).sum()
            variance = 2 * mean
        return scale * rng.gamma(mean**2 / variance, variance / mean)


def _most_likely_gamma_scale(
    deviance: np.ndarray, weights: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Solve the score equation ``sum w (log(k) - digamma(k)) = deviance / 2`` for each deviance.

    Its left side is nearly proportional to the scale, so rescaling by the ratio converges fast.
    """
    scale = deviance / counts.sum()
    for _ in range(_MAX_SCALE_ITERATIONS):
        precision = weights / scale[:, None]
        ratio = deviance / (2 * (_digamma_gap(precision) * weights * counts).sum(axis=1))
        scale = scale * ratio
        if not np.abs(ratio - 1).max() > _SCALE_TOLERANCE:  # NaN ends it too
            break
    return scale


def _log_power_over_factorial(n: np.ndarray | float) -> np.ndarray:
    """log(n^n / n!)."""
    return special.xlogy(n, n) - special.gammaln(n + 1)


def _digamma_gap(k: np.ndarray) -> np.ndarray:
    """log(k) - digamma(k), by its series where the terms would cancel."""
    series = 1 / (2 * k) + 1 / (12 * k * k)
    return np.where(k > _POLYGAMMA_SERIES_FROM, series, np.log(k) - special.digamma(k))


def _trigamma_gap(k: np.ndarray) -> np.ndarray:
    """k^2 trigamma(k) - k, by its series where the terms would cancel."""
    series = 0.5 + 1 / (6 * k)
    return np.where(k > _POLYGAMMA_SERIES_FROM, series, k * k * special.polygamma(1, k) - k)


def _log_gamma_density_at_mean(k: np.ndarray) -> np.ndarray:
    """k log k - k - log Gamma(k): the log density at 1 of the gamma law with mean 1 and shape k."""
    series = 0.5 * np.log(k / (2 * math.pi)) - 1 / (12 * k)
    return np.where(k > _STIRLING_SERIES_FROM, series, k * np.log(k) - k - special.gammaln(k))


def _family(
    name: str, link: str, *, link_name: str, link_power: float = 0.0, alpha: float = 0.0
) -> Family:
    """The family of two of statsmodels' class names. `alpha` is the negative binomial's."""
    constant, linear, quadratic = {
        "Gaussian": (1.0, 0.0, 0.0),
        "Binomial": (0.0, 1.0, -1.0),
        "Poisson": (0.0, 1.0, 0.0),
        "Gamma": (0.0, 0.0, 1.0),
        "NegativeBinomial": (0.0, 1.0, alpha),
    }[name]
    form = Form(
        family=_FAMILY_CODES[name],
        link=_LINK_CODES[link],
        link_power=link_power,
        variance_constant=constant,
        variance_linear=linear,
        variance_quadratic=quadratic,
    )
    return Family(name, link_name, form)


LINEAR = _family("Gaussian", "Power", link_name="identity", link_power=1.0)
LOGISTIC = _family("Binomial", "Logit", link_name="logit")


def as_family(family: Any) -> Family:
    """Read whatever a user gave as a statsmodels family. None is the linear model."""
    if family is None:
        return LINEAR
    if isinstance(family, Family):
        return family
    if isinstance(family, type) or not hasattr(family, "link"):
        raise TypeError(f"family must be an instance such as sm.families.Poisson(), not {family!r}")
    name = type(family).__name__
    if name not in _FAMILY_CODES:
        raise ValueError(f"the family {name} is not supported; use one of {list(_FAMILY_CODES)}")
    alpha = inputs.positive_number(family.alpha, "alpha") if name == "NegativeBinomial" else 0.0

    # A link is known by its nearest ancestor: Identity and Sqrt, for instance, are kinds of Power.
    link_class = type(family.link)
    known = [parent.__name__ for parent in link_class.__mro__ if parent.__name__ in _LINK_CODES]
    if known:
        candidate = _family(
            name,
            known[0],
            link_name=link_class.__name__.lower(),
            link_power=float(getattr(family.link, "power", 0)),
            alpha=alpha,
        )
        # A subclass may have changed the function, so it is tried at two means that any link takes.
        means = np.array([0.2, 0.7])
        if np.allclose(candidate.link(means), family.link(means)):
            return candidate
    raise ValueError(
        f"the link {link_class.__name__} is not supported; use one of {list(_LINK_CODES)}"
    )
