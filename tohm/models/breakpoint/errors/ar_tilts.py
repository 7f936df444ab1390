"""The alternatives from which the tail is sampled under AR errors, and their likelihood ratios.

`inference/importance.py` draws a response y from an alternative picked at random, scans it, and
gives it the weight 1 / (the mean over the alternatives of their likelihood ratio to the null),
with a small share of the null in that mixture. The weight is 0 if the scan stays below the
threshold c. This module supplies the draws and the ratios.

Symbols
-------
The model is that of `solvers/ar_solver.py`, with each column a series as in `ar_columns.py`:

    y = X beta + sigma Z delta + e,        e ~ N(0, sigma**2 V).

    n, p, df    the numbers of rows and of covariates, and df = n - p
    X, beta     the covariates and their coefficients
    Z           the k columns of one grid point's break, which are orthonormal
    sigma       the standard deviation of the errors' innovations
    delta       the break's coefficients, in units of sigma
    q, phi      the order of the autoregression, and its coefficients
    u           the q coordinates of the errors' correlation; for AR(1), phi = tanh(u)
    V, W        the errors' covariance matrix at u for sigma = 1, and its whitener: W'W = V^-1
    r, m        W y and W Z delta, each less its least-squares fit on W X

An alternative is a grid point, a delta and a u. The null has delta = 0, and the restricted maximum
likelihood (REML) estimate of u, since replicates are drawn at that estimate.

The likelihood ratio
--------------------
The statistic stays the same if y is multiplied by a positive number, or if a combination of the
covariates is added to it. It depends on y only through the direction of its residuals, so the
weight needs only the likelihood ratio of that direction. This ratio is free of beta and sigma, and
varies much less than that of y itself. The likelihood of the direction is that of y, integrated
over the same two changes: over beta with the measure d beta, and over sigma with d sigma / sigma.
Those changes multiply these measures only by constants, so the integral's ratio between two models
is the same for every y with that direction. Factors that are the same for every alternative and
for the null are dropped throughout.

1. The density of y is

       sigma**-n  det(V)**-1/2  exp(-|W y - W X beta - sigma W Z delta|**2 / (2 sigma**2)).

2. The integral over beta is Gaussian. It leaves only what is orthogonal to W X:

       sigma**-df  det(V)**-1/2  det(X' V^-1 X)**-1/2  exp(-|r / sigma - m|**2 / 2).

3. Put t = |r| / sigma, and a = m . r / |r|, the length of m along r. Then the exponent is
   ``a t - t**2 / 2 - |m|**2 / 2``, and the integral over sigma gives the log-likelihood

       log I(a) - df log |r| - |m|**2 / 2 - (log det V + log det(X' V^-1 X)) / 2,

   where I(a) is the integral over t > 0 of ``t**(df - 1) exp(a t - t**2 / 2)``.

4. I(a) comes from Laplace's method in log t, which is the one approximation. In that variable the
   log of the integrand is ``df log t + a t - t**2 / 2``. It peaks where ``t**2 = a t + df``, with
   the second derivative ``-(t**2 + df)``. So, with t at that peak, and up to a constant,

       log I(a) = df log t + a t - t**2 / 2 - log(t**2 + df) / 2.

The log ratio is step 3 at an alternative, less step 3 at the null. Step 4 leaves an error of the
order of 1 / df in it, and so a relative error of that order in the weight.

No vector of length n is formed for an alternative. At its u, the solver gives the Cholesky factor L
of the whitened Gram matrix of [X Z y]. The rows of L are those columns in one orthonormal basis, in
which ``m = (delta L_zz, 0)`` and ``r = (L_yz, L_yy)``; `solvers/ar_solver.py` names the blocks.
det(X' V^-1 X) is det(L_xx)**2, and log det V is the solver's loss less ``n log L_yy**2``.

The choice of alternatives
--------------------------
Any choice gives an unbiased tail, but for the error of step 4. A good one resembles the null's own
data sets that reach the threshold, and these are of two kinds. In one, the errors have the null's
correlation, and a large break besides. In the other, a break and *less* correlated errors together
look like the null's errors.

From here on, a *direction* is the unit vector delta / |delta|, which for one column is a sign. Each
grid point and direction has one alternative of the first kind, and three of the second.
"""

import math
from typing import NamedTuple

import numpy as np

from tohm.models.breakpoint.errors.ar_columns import LaggedColumns
from tohm.models.breakpoint.errors.ar_fit import Autoregression
from tohm.models.breakpoint.errors.tilts import LEAST_THRESHOLD, break_directions
from tohm.models.breakpoint.solvers.ar_filter import model_at
from tohm.models.breakpoint.solvers.ar_solver import FIXED, MAX_ATANH_PACF, ArFit

#: The random directions over the whole grid, for a break of several columns. More cover the sphere
#: better, but each costs four Cholesky factors in every draw.
_N_DIRECTIONS = 1500
#: The u that a fit without a break finds varies between the null's data sets. So the alternatives
#: of the second kind are made to look like errors whose first coordinate is this many standard
#: errors from the null's. They lean downwards, as that estimate does.
_APPARENT_U_OFFSETS = (-2.0, -0.7, 0.7)
#: Near a unit root the large-sample standard error of u grows without limit, so it is cut to this.
_MAX_U_ERROR = 0.6
#: Caps on the LRT for each row. They keep the variance that a break explains, over that which it
#: leaves, within what floats resolve. The second is lower, as it is found by a subtraction.
_MAX_LRT_PER_ROW = 30
_MAX_SPLIT_LRT_PER_ROW = 20
#: So many halvings find a break's variance to 3e-14 of the total.
_BISECTIONS = 45
#: Stands in for zero in a divisor.
_TINY = 1e-300


class _Alternatives(NamedTuple):
    """Some alternatives, a row for each."""

    points: np.ndarray
    delta: np.ndarray
    u: np.ndarray


class AutoregressiveTilts:
    """Alternatives whose typical data give the statistic c."""

    def __init__(
        self, null: Autoregression, lagged: LaggedColumns, alternative: str, c: float
    ) -> None:
        self.null = null
        self.lagged = lagged
        columns = lagged.columns
        # The field of one column is the signed root of the LRT.
        lrt = max(c**2 if columns.width == 1 else c, LEAST_THRESHOLD)

        # List every pair of a direction and a grid point.
        by_direction = break_directions(columns, alternative, _N_DIRECTIONS)
        directions = by_direction.reshape(-1, columns.width)
        points = np.tile(np.arange(columns.count), len(by_direction))

        groups = [
            *_with_weaker_correlation(null, lagged, points, directions, lrt),
            _with_null_correlation(null, lagged, points, directions, lrt),
        ]
        self.alternatives = _joined(groups)
        self.size = len(self.alternatives.points)

        # With delta = 0 the break's columns drop out, so any grid point serves for the null.
        null_model = _Alternatives(
            points=np.array([0]), delta=np.zeros((1, columns.width)), u=null.restricted.u[None]
        )
        self._alternatives_then_null = _joined([self.alternatives, null_model])

    def draw(self, which: int, rng: np.random.Generator) -> np.ndarray:
        """Simulate a response from one alternative, with the null's beta and sigma."""
        sigma = self.null.restricted.sigma
        z = self.lagged.columns.at(self.alternatives.points[which])
        mean = self.null.mean + sigma * (self.alternatives.delta[which] @ z)
        return mean + self.null.timeline.draw_errors(self.alternatives.u[which], sigma, rng)

    def log_ratios(self, data: np.ndarray) -> np.ndarray:
        """The log-likelihood ratio of every alternative to the null, for one response."""
        models = self._alternatives_then_null
        # In the mode FIXED nothing is estimated: the solver only factorises at each model's u.
        fits = self.lagged.fit(self.null.products(data), models.points, models.u, FIXED)
        loglikes = _direction_loglikes(fits, models.delta, self.null.df)
        return loglikes[:-1] - loglikes[-1]


def _direction_loglikes(fits: ArFit, delta: np.ndarray, df: int) -> np.ndarray:
    """Step 3 of the module's derivation, for each model's Cholesky factor and delta."""
    m = _whitened_break(fits, delta)
    r_length = np.sqrt((fits.response_on_break**2).sum(axis=1) + fits.residual_length**2)
    a = (m * fits.response_on_break).sum(axis=1) / r_length
    log_determinants = fits.log_det_covariance + fits.log_det_information
    m_squared = (m**2).sum(axis=1)
    return _log_integral(a, df) - df * np.log(r_length) - m_squared / 2 - log_determinants / 2


def _whitened_break(fits: ArFit, delta: np.ndarray) -> np.ndarray:
    """The k coordinates of m that are not zero, ``delta L_zz``, for each model."""
    return np.einsum("gk,gkl->gl", delta, fits.break_block)


def _log_integral(a: np.ndarray, df: int) -> np.ndarray:
    """Step 4: log I(a), up to a constant."""
    t = (a + np.sqrt(a**2 + 4 * df)) / 2
    return df * np.log(t) + t * (a - t / 2) - np.log(t**2 + df) / 2


def _joined(groups: list[_Alternatives]) -> _Alternatives:
    return _Alternatives(
        points=np.concatenate([group.points for group in groups]),
        delta=np.concatenate([group.delta for group in groups]),
        u=np.concatenate([group.u for group in groups]),
    )


def _with_null_correlation(
    null: Autoregression,
    lagged: LaggedColumns,
    points: np.ndarray,
    directions: np.ndarray,
    lrt: float,
) -> _Alternatives:
    """Alternatives of the first kind: breaks that give `lrt` if u is known to be the null's.

    The whitened errors have a sum of squares of about n sigma**2, and a break that is left out adds
    |m|**2 sigma**2 to it. So the LRT is about ``n log(1 + |m|**2 / n)``.
    """
    n = null.rows.nobs
    u = np.tile(null.restricted.u, (len(points), 1))
    # L_zz does not depend on the response, so the observed one serves.
    fits = lagged.fit(null.products(null.rows.y), points, u, FIXED)
    length_per_unit = np.linalg.norm(_whitened_break(fits, directions), axis=1)
    wanted_length = math.sqrt(n * math.expm1(min(lrt / n, _MAX_LRT_PER_ROW)))
    sizes = wanted_length / length_per_unit
    return _Alternatives(points, sizes[:, None] * directions, u)


def _with_weaker_correlation(
    null: Autoregression,
    lagged: LaggedColumns,
    points: np.ndarray,
    directions: np.ndarray,
    lrt: float,
) -> list[_Alternatives]:
    """Alternatives of the second kind: breaks and errors that together look like the null's."""
    n = null.rows.nobs
    null_u = null.restricted.u
    break_correlations = _break_autocorrelations(lagged, points, directions, n)
    # An autocorrelation phi has the variance (1 - phi**2) / n, and du = d phi / (1 - phi**2).
    u_error = min(1 / math.sqrt(n * (1 - math.tanh(null_u[0]) ** 2)), _MAX_U_ERROR)
    groups = []
    for offset in _APPARENT_U_OFFSETS:
        apparent_u = null_u.copy()
        apparent_u[0] += offset * u_error
        sizes, u = _split_into_break_and_errors(apparent_u, break_correlations, lrt, n)
        groups.append(_Alternatives(points, sizes[:, None] * directions, u))
    return groups


def _break_autocorrelations(
    lagged: LaggedColumns, points: np.ndarray, directions: np.ndarray, n: int
) -> np.ndarray:
    """The autocorrelations at the lags 0 to q of each series z, which is Z times a direction.

    As z has unit length, that at lag j is one less half the sum of ``(z[t] - z[t - j])**2``. In
    this form, leaving out the edge rows does little harm, even where z is large at its ends. The
    sum runs over the regular times, and is scaled up to all n. `solvers/ar_solver.py` defines the
    regular and the edge rows.
    """
    timeline = lagged.timeline
    # Indexed [g, i, j]: the sum over the regular times t of z[t - i] z[t - j].
    products = np.einsum("gk,gijkl,gl->gij", directions, lagged.with_itself[points], directions)
    squares = np.diagonal(products, axis1=1, axis2=2)
    squared_differences = squares[:, :1] + squares - 2 * products[:, 0]
    return 1 - squared_differences / 2 * n / timeline.n_regular


def _split_into_break_and_errors(
    apparent_u: np.ndarray, break_correlations: np.ndarray, lrt: float, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each break, find its size |delta| and the errors' u, so that they give `lrt`.

    Together they are to have the autocovariances of an AR series at `apparent_u`, with innovations
    of variance 1. That is what a fit without the break then finds. A break b z, with z of unit
    length, supplies the variance b**2 / n times its own autocorrelations, and the errors supply the
    rest. If their innovations have the variance v, a fit with the break finds v, and so the LRT is
    ``n log(1 / v)``. Bisection finds the break's variance at which that is `lrt`.
    """
    bounded_u = np.clip(apparent_u, -MAX_ATANH_PACF, MAX_ATANH_PACF)
    # A further partial autocorrelation of 0 keeps the model, and adds its autocovariance at lag q.
    total = model_at(np.append(bounded_u, 0)).autocovariances
    wanted_variance = math.exp(-min(lrt / n, _MAX_SPLIT_LRT_PER_ROW))

    def errors_beside(break_variance: np.ndarray) -> _Prediction:
        return _durbin_levinson(total - break_variance[:, None] * break_correlations)

    low = np.zeros(len(break_correlations))
    high = np.full(len(break_correlations), total[0])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        break_is_too_small = errors_beside(middle).innovation_variance > wanted_variance
        low = np.where(break_is_too_small, middle, low)
        high = np.where(break_is_too_small, high, middle)

    errors = errors_beside(low)
    sizes = np.sqrt(n * low / errors.innovation_variance)  # b over the errors' sigma
    u = np.arctanh(errors.partial_autocorrelations)
    return sizes, np.clip(u, -MAX_ATANH_PACF, MAX_ATANH_PACF)


class _Prediction(NamedTuple):
    """The AR models of some series. The variance is at most 0 if there can be no such series."""

    innovation_variance: np.ndarray
    partial_autocorrelations: np.ndarray


def _durbin_levinson(autocovariances: np.ndarray) -> _Prediction:
    """The AR(q) model of each row of autocovariances, which are at the lags 0 to q."""
    n_series, n_lags = autocovariances.shape
    variance = autocovariances[:, 0]
    phi = np.empty((n_series, 0))
    partials = []
    for lag in range(1, n_lags):
        predicted = (phi * autocovariances[:, lag - 1 : 0 : -1]).sum(axis=1)
        partial = (autocovariances[:, lag] - predicted) / np.maximum(variance, _TINY)
        partial = np.clip(partial, -1, 1)
        phi = np.column_stack([phi - partial[:, None] * phi[:, ::-1], partial])
        variance = variance * (1 - partial * partial)
        partials.append(partial)
    return _Prediction(variance, np.transpose(partials))
