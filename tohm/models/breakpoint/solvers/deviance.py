"""The deviance of a generalised linear model and its derivatives, in compiled loops.

Row i has the response y, the weight w and the linear predictor eta. Its mean is mu(eta), the
inverse of the link, and its variance is V(mu) times the dispersion over w. The deviance is

    D = sum_i w d(y, mu),     d(y, mu) = 2 * integral from mu to y of (y - t) / V(t) dt.

With primes for the derivatives of mu by eta and of V by mu, the *score* and the *curvature* of a
row are

    u = -1/2 dD/d(eta) = w (y - mu) mu' / V
    c = -du/d(eta)     = w [mu'^2 / V - (y - mu) (mu'' / V - mu'^2 V' / V^2)].

The first term of c is the weight of iteratively reweighted least squares (IRLS). The second is zero
for a canonical link. For other links it makes c the observed information, with which Newton's
method still converges quadratically.

The loops make no arrays. They write to the named rows of one `work` array, which has a column for
each row of the data.
"""

import math
from typing import NamedTuple

import numpy as np

from tohm.numerics.jit import kernel, routine
from tohm.numerics.vecmath import exp, log

#: The codes of the families and of the links. Compiled loops cannot take their classes.
GAUSSIAN, BINOMIAL, POISSON, GAMMA, NEGATIVE_BINOMIAL = range(5)
LOGIT, LOG, POWER, PROBIT, CLOGLOG, LOGLOG, CAUCHY = range(7)

# The rows of a work array. `invert_link` fills the first four, and `evaluate` the first six.
MEAN = 0  # mu
COMPLEMENT = 1  # 1 - mu, computed apart so that it keeps its digits when mu is near 1
MEAN_SLOPE = 2  # mu'
MEAN_SECOND_DERIVATIVE = 3  # mu''
SCORE = 4  # u
CURVATURE = 5  # c
ETA = 6  # the linear predictor of the current fit
ETA_STEP = 7  # what a whole Newton step would add to it
ETA_TRIAL = 8  # the linear predictor that is being tried
#: The height of a work array for `invert_link` alone, and for all else.
LINK_ROWS = 4
ROWS = 9

#: Linear predictors are clipped where a mean or its complement reaches about exp(-300), or 1e-130.
#: Its square and its reciprocal are then still ordinary doubles. The limits are for links whose
#: tails fall as exp(-eta), as exp(-eta^2 / 2) and as exp(-exp(eta)).
_MAX_EXPONENT = 300.0
_MAX_PROBIT = 24.0
_MAX_LOG_HAZARD = 5.7
#: Below this relative residual r, the Gamma deviance r - log(1 + r) loses digits to cancellation.
#: Its series up to r^5 is used, whose relative error is then under 1e-12.
_GAMMA_SERIES_LIMIT = 1e-3


class Form(NamedTuple):
    """A family and its link, as the compiled loops take them.

    The variance function is ``variance_constant + variance_linear mu + variance_quadratic mu^2``.
    For the negative binomial family, `variance_quadratic` is statsmodels' ``alpha``.
    """

    family: int
    link: int
    #: For the link ``eta = mu**link_power``, and 0 for the others.
    link_power: float
    variance_constant: float
    variance_linear: float
    variance_quadratic: float


@kernel
def invert_link(form: Form, eta: np.ndarray, work: np.ndarray) -> None:
    """Write to `work` the mean at `eta`, its complement and its two derivatives.

    The two commonest links have loops of their own, with no branch, which run on vector
    instructions.
    """
    if form.link == LOGIT:  # mu = 1 / (1 + exp(-eta))
        for i in range(len(eta)):
            odds_against = exp(min(max(-eta[i], -_MAX_EXPONENT), _MAX_EXPONENT))
            mean = 1 / (1 + odds_against)
            complement = odds_against * mean
            work[MEAN, i] = mean
            work[COMPLEMENT, i] = complement
            work[MEAN_SLOPE, i] = mean * complement
            work[MEAN_SECOND_DERIVATIVE, i] = mean * complement * (complement - mean)
        return

    if form.link == LOG:  # mu = exp(eta)
        for i in range(len(eta)):
            mean = exp(max(eta[i], -_MAX_EXPONENT))
            work[MEAN, i] = mean
            work[COMPLEMENT, i] = 1 - mean
            work[MEAN_SLOPE, i] = mean
            work[MEAN_SECOND_DERIVATIVE, i] = mean
        return

    power = form.link_power
    for i in range(len(eta)):
        predictor = eta[i]
        if form.link == POWER and power == 1:  # mu = eta
            mean = predictor
            complement = 1 - mean
            slope = 1.0
            second_derivative = 0.0
        elif form.link == POWER and power == -1:  # mu = 1 / eta
            mean = 1 / predictor
            complement = 1 - mean
            slope = -mean / predictor
            second_derivative = -2 * slope / predictor
        elif form.link == POWER:  # mu = eta^(1 / power)
            mean = predictor ** (1 / power) if predictor > 0 else np.nan
            complement = 1 - mean
            slope = mean / (power * predictor)
            second_derivative = slope * (1 / power - 1) / predictor
        elif form.link == PROBIT:  # mu is the normal distribution function
            z = min(max(predictor, -_MAX_PROBIT), _MAX_PROBIT)
            mean = math.erfc(-z / math.sqrt(2)) / 2
            complement = math.erfc(z / math.sqrt(2)) / 2
            slope = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
            second_derivative = -z * slope
        elif form.link == CAUCHY:  # mu = 1/2 + atan(eta) / pi
            mean = math.atan2(1, -predictor) / math.pi
            complement = math.atan2(1, predictor) / math.pi
            slope = 1 / (math.pi * (1 + predictor * predictor))
            second_derivative = -2 * predictor * slope / (1 + predictor * predictor)
        else:  # mu = 1 - exp(-exp(eta)) for CLOGLOG; its mirror image exp(-exp(-eta)) for LOGLOG
            sign = 1.0 if form.link == CLOGLOG else -1.0
            hazard = math.exp(min(max(sign * predictor, -_MAX_EXPONENT), _MAX_LOG_HAZARD))
            survival = math.exp(-hazard)
            failure = -math.expm1(-hazard)
            mean = failure if form.link == CLOGLOG else survival
            complement = survival if form.link == CLOGLOG else failure
            slope = hazard * survival
            second_derivative = sign * slope * (1 - hazard)
        work[MEAN, i] = mean
        work[COMPLEMENT, i] = complement
        work[MEAN_SLOPE, i] = slope
        work[MEAN_SECOND_DERIVATIVE, i] = second_derivative


@routine
def _deviance(form: Form, y: np.ndarray, w: np.ndarray, work: np.ndarray) -> float:
    """D at the means in `work`. This `log` is finite at 0, so 0 log 0 is 0."""
    mean = work[MEAN]
    half = 0.0
    if form.family == BINOMIAL:
        for i in range(len(y)):
            successes = y[i] * log(y[i] / mean[i])
            failures = (1 - y[i]) * log((1 - y[i]) / work[COMPLEMENT, i])
            half += w[i] * (successes + failures)
    elif form.family == POISSON:
        for i in range(len(y)):
            half += w[i] * (y[i] * log(y[i] / mean[i]) - (y[i] - mean[i]))
    elif form.family == GAMMA:
        for i in range(len(y)):
            r = (y[i] - mean[i]) / mean[i]
            series = r * r * (1 / 2 - r * (1 / 3 - r * (1 / 4 - r / 5)))
            half += w[i] * (series if abs(r) < _GAMMA_SERIES_LIMIT else r - log(y[i] / mean[i]))
    elif form.family == NEGATIVE_BINOMIAL:
        size = 1 / form.variance_quadratic
        for i in range(len(y)):
            total = y[i] + size
            half += w[i] * (y[i] * log(y[i] / mean[i]) - total * log(total / (mean[i] + size)))
    else:
        for i in range(len(y)):
            half += w[i] * (y[i] - mean[i]) ** 2 / 2
    return 2 * half


@routine
def _differentiate(form: Form, y: np.ndarray, w: np.ndarray, work: np.ndarray) -> bool:
    """Write u and c at the means in `work`. Returns whether the family allows all those means."""
    n_valid = 0
    for i in range(len(y)):
        mean = work[MEAN, i]
        slope = work[MEAN_SLOPE, i]
        if form.family == BINOMIAL:  # these forms keep their digits when the mean is near 1
            variance = mean * work[COMPLEMENT, i]
            residual = y[i] * work[COMPLEMENT, i] - (1 - y[i]) * mean
        else:
            rising_part = mean * (form.variance_linear + form.variance_quadratic * mean)
            variance = form.variance_constant + rising_part
            residual = y[i] - mean
        variance_slope = form.variance_linear + 2 * form.variance_quadratic * mean

        # mu' / V and its derivative by eta. For a canonical link, the first is a constant.
        ratio = slope / variance
        ratio_slope = work[MEAN_SECOND_DERIVATIVE, i] / variance - ratio * ratio * variance_slope
        work[SCORE, i] = w[i] * residual * ratio
        work[CURVATURE, i] = w[i] * (slope * ratio - residual * ratio_slope)

        # A count, in place of an early return, lets the loop run on vector instructions.
        n_valid += (variance > 0) & (variance < np.inf) & ((mean > 0) | (form.family == GAUSSIAN))
    return n_valid == len(y)


@kernel
def evaluate(form: Form, eta: np.ndarray, y: np.ndarray, w: np.ndarray, work: np.ndarray) -> float:
    """The deviance at `eta`, which is infinite if any mean is outside the family's range.

    The means, the scores and the curvatures are left in `work`.
    """
    invert_link(form, eta, work)
    deviance = _deviance(form, y, w, work)
    valid = _differentiate(form, y, w, work)
    return deviance if valid else np.inf
