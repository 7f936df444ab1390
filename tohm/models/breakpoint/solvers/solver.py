"""Fit a GLM with a break's columns at every grid point, by Newton's method from the null fit.

At the point (theta, alpha), the linear predictor is that of Algeri and van Dyk, equation (6), with
any covariates and any link:

    eta = offset + beta . covariates + xi (x - theta)^alpha 1{x >= theta}.

Let the *design* X have a row for each coefficient, and let u and c be the scores and curvatures of
the data's rows, as `deviance` defines them. Each iteration takes

    gradient      g = X u
    information   H = X diag(c) X'
    step          s = H^-1 g,      eta <- eta + length X' s.

For a canonical link this is iteratively reweighted least squares. The length is halved until the
deviance falls. The *gain* ``g . s`` is the fall that the whole step promises. The fit ends when
that is negligible beside the dispersion.

Under *separation*, a coefficient has no finite estimate, as when every response after a break is 0.
The deviance still has a limit, but the gains shrink geometrically instead of quadratically. The fit
then goes on until it has that limit, and says so in its status.

Rows are sorted by x, and no column is stored: memory grows with the rows, not with rows times
points.
"""

from typing import NamedTuple

import numpy as np

from tohm.models.breakpoint.solvers.deviance import (
    CURVATURE,
    ETA,
    ETA_STEP,
    ETA_TRIAL,
    LOG,
    LOGIT,
    POWER,
    ROWS,
    SCORE,
    Form,
    evaluate,
)
from tohm.numerics.jit import kernel, routine
from tohm.numerics.newton import ascent

#: How a fit ended: at a maximum, at the limit of a separated fit, or short of either.
CONVERGED, SEPARATED, STALLED = range(3)

#: Convergence counts as quadratic when a gain is under this share of the one before. Under
#: separation that share is about 1/e.
QUADRATIC_GAIN_RATIO = 0.01
#: A pivot of H under this share of its diagonal entry has lost about half of its digits.
LEAST_PIVOT_SHARE = 1e-7

# The next four gains are in units of the dispersion, and so in those of the likelihood ratio.
#: With quadratic convergence this gain ends the fit. What is left is of the order of its square.
_CONVERGED_GAIN = 1e-6
#: Otherwise what is left is of the order of the gain itself, which must therefore be far smaller.
_SEPARATED_GAIN = 1e-11
#: When no step lowers the deviance, a smaller gain than this is no failure: it shows in no result.
_ACCEPTABLE_GAIN = 1e-5
#: When the iterations run out, a smaller gain than this is taken for a slow separation.
_SLOW_SEPARATION_GAIN = 1e-7

#: A fall of this share of the deviance may be hidden by the rounding of its sum.
_DEVIANCE_ROUNDING = 1e-13
#: If the last coefficient keeps less than this share of its information, its rows are separated.
_FLAT_INFORMATION_SHARE = 1e-10
#: The share of a diagonal entry of H that is added to it once its row has been decorrelated. It
#: lies well above the square of a double's rounding, and well below that rounding itself.
_RIDGE_SHARE = 1e-20
#: An ordinary fit takes a few steps, and a separated one some dozens.
_MAX_ITERATIONS = 200
#: After this many halvings, a step is at the level of its own rounding.
_MAX_HALVINGS = 50
#: One step moves a row's linear predictor by at most this, plus twice its size. A longer leap could
#: land where the likelihood is flat; a lower limit would slow the fits of large effects.
_MAX_LEAP = 8.0
#: A vectorised loop takes about this many rows at a time, and any that are left over one by one.
#: For a few dozen rows those would take most of a scan's time, so it pads them to a multiple.
_VECTOR_ROWS = 16
#: Added to a divisor that may be zero.
_TINY = 1e-300


class Breaks(NamedTuple):
    """The break columns of a grid: at each point, a hinge times each row of `multipliers`."""

    x: np.ndarray
    #: For each point: the first row of the data at which its hinge acts, its place and its power.
    first: np.ndarray
    theta: np.ndarray
    alpha: np.ndarray
    multipliers: np.ndarray


class _Scratch(NamedTuple):
    """The small arrays of one fit, with an entry for each coefficient along each axis."""

    #: H, and then its factors L D L': the pivots D on the diagonal, and L below it.
    factors: np.ndarray
    #: g, and then s.
    step: np.ndarray
    #: What is added to the diagonal of H.
    ridge: np.ndarray
    #: Each row of the design, as a combination of the rows that it had at the start.
    combinations: np.ndarray


@routine
def write_column(breaks: Breaks, point: int, multiplier: int, start: int, out: np.ndarray) -> None:
    """Fill `out` with one break column, from row `start` of the data on."""
    theta = breaks.theta[point]
    alpha = breaks.alpha[point]
    n_zeros = min(max(breaks.first[point] - start, 0), len(out))
    for i in range(n_zeros):
        out[i] = 0.0

    rows = slice(start + n_zeros, start + len(out))
    x = breaks.x[rows]
    factor = breaks.multipliers[multiplier, rows]
    column = out[n_zeros:]
    if alpha == 0 or alpha == 1 or alpha == 2:  # these need no call of the slow general power
        for i in range(len(x)):
            hinge = 1.0 if alpha == 0 else x[i] - theta
            column[i] = factor[i] * (hinge * hinge if alpha == 2 else hinge)
    else:
        for i in range(len(x)):
            column[i] = factor[i] * (x[i] - theta) ** alpha


@routine
def copy_into(out: np.ndarray, values: np.ndarray) -> None:
    """``out[:] = values``, which as a loop is much quicker to compile."""
    for i in range(len(out)):
        out[i] = values[i]


@routine
def _copy_padded(out: np.ndarray, values: np.ndarray, padding: float) -> None:
    """Copy `values` to the start of `out`, and fill the rest with `padding`."""
    for i in range(len(values)):
        out[i] = values[i]
    for i in range(len(values), len(out)):
        out[i] = padding


@routine
def add_combination(out: np.ndarray, length: float, step: np.ndarray, rows: np.ndarray) -> None:
    """``out += length * step @ rows``, over as many columns of `rows` as `out` is long."""
    for k in range(len(rows)):
        weight = length * step[k]
        for i in range(len(out)):
            out[i] += weight * rows[k, i]


@routine
def add_derivatives(
    design: np.ndarray, work: np.ndarray, n_rows: int, gradient: np.ndarray, information: np.ndarray
) -> None:
    """Add the terms of the first `n_rows` of the data to g, and to the lower triangle of H."""
    for k in range(len(design)):
        total = 0.0
        for i in range(n_rows):
            total += design[k, i] * work[SCORE, i]
        gradient[k] += total
        for m in range(k + 1):
            total = 0.0
            for i in range(n_rows):
                total += design[k, i] * design[m, i] * work[CURVATURE, i]
            information[k, m] += total


@routine
def _newton_step(design: np.ndarray, work: np.ndarray, scratch: _Scratch) -> bool:
    """Write s and the factors of H to `scratch`. Returns whether all the pivots kept their digits.

    If one did not, its ridge grows to cover the rounding that decorrelating the design will leave.
    """
    size, n_rows = design.shape
    factors = scratch.factors
    for k in range(size):
        scratch.step[k] = 0.0
        for m in range(k):
            factors[k, m] = 0.0
        factors[k, k] = scratch.ridge[k]
    add_derivatives(design, work, n_rows, scratch.step, factors)
    ascent(factors, scratch.step)

    precise = True
    for k in range(size):
        explained = 0.0  # the part of H[k, k] that the earlier rows of the design account for
        for m in range(k):
            explained += factors[k, m] ** 2 * factors[m, m]
        if factors[k, k] < LEAST_PIVOT_SHARE * explained:
            scratch.ridge[k] += _RIDGE_SHARE * explained
            precise = False
    return precise


@routine
def _decorrelate(rows: np.ndarray, factors: np.ndarray) -> None:
    """Multiply `rows` by the inverse of L. Done to the design, that makes H diagonal."""
    for k in range(len(rows)):
        for m in range(k):
            for i in range(rows.shape[1]):
                rows[k, i] -= factors[k, m] * rows[m, i]


@routine
def _plan_step(
    form: Form, design: np.ndarray, step: np.ndarray, work: np.ndarray
) -> tuple[float, float]:
    """Write X' s to `work`. Returns the gain, and the length at which to try the step first."""
    eta = work[ETA]
    eta_step = work[ETA_STEP]
    for i in range(len(eta)):
        eta_step[i] = 0.0
    add_combination(eta_step, 1.0, step, design)

    gain = 0.0
    n_leaps = 0
    for i in range(len(eta)):
        gain += eta_step[i] * work[SCORE, i]
        n_leaps += abs(eta_step[i]) > _MAX_LEAP + 2 * abs(eta[i])

    length = 1.0
    # With a power link, eta has the unit of a power of the response, so no leap is long in itself.
    if n_leaps and form.link != POWER:
        for i in range(len(eta)):
            length = min(length, (_MAX_LEAP + 2 * abs(eta[i])) / (abs(eta_step[i]) + _TINY))
    return gain, length


def climb(
    form: Form,
    design: np.ndarray,
    y: np.ndarray,
    w: np.ndarray,
    work: np.ndarray,
    deviance: float,
    unit: float,
    moved: np.ndarray,
) -> tuple[float, int]:
    """Fit the coefficients of `design` by Newton's method. Returns the least deviance and a status.

    The fit starts from the linear predictor, scores and curvatures in `work`, which have this
    `deviance`. `w` holds the weights, and `unit` is the dispersion. The change of each coefficient
    is written to `moved`. It includes the last step, which is not evaluated, so `work` is left one
    step short.

    `design` may be overwritten. Separated rows lose all their weight, and without them its rows may
    be nearly collinear. They are then replaced by combinations that are orthogonal.
    """
    size = len(design)
    scratch = _Scratch(
        factors=np.empty((size, size)),
        step=np.empty(size),
        ridge=np.empty(size),
        combinations=np.empty((size, size)),
    )
    return _iterate(form, design, y, w, work, deviance, unit, moved, scratch)


@kernel
def _iterate(
    form: Form,
    design: np.ndarray,
    y: np.ndarray,
    w: np.ndarray,
    work: np.ndarray,
    deviance: float,
    unit: float,
    moved: np.ndarray,
    scratch: _Scratch,
) -> tuple[float, int]:
    """The loop of `climb`. It makes no array, which for few rows would slow a scan."""
    size, n_rows = design.shape
    factors, step, ridge, combinations = scratch
    eta = work[ETA]
    trial_eta = work[ETA_TRIAL]
    for k in range(size):
        moved[k] = 0.0
        ridge[k] = 0.0
        for m in range(size):
            combinations[k, m] = 1.0 if k == m else 0.0

    previous_gain = np.inf
    first_information = 0.0
    for iteration in range(_MAX_ITERATIONS):
        if not _newton_step(design, work, scratch):
            _decorrelate(design, factors)
            _decorrelate(combinations, factors)
            _newton_step(design, work, scratch)
        gain, length = _plan_step(form, design, step, work)

        # The last pivot is the information on the last coefficient, with the others free.
        information = factors[size - 1, size - 1]
        if iteration == 0:
            first_information = information
        quadratic = gain < QUADRATIC_GAIN_RATIO * previous_gain
        if gain < (_CONVERGED_GAIN if quadratic else _SEPARATED_GAIN) * unit:
            add_combination(moved, 1.0, step, combinations)
            flat = information < _FLAT_INFORMATION_SHARE * first_information
            return deviance - gain, CONVERGED if quadratic and not flat else SEPARATED
        previous_gain = gain

        for _ in range(_MAX_HALVINGS):
            for i in range(n_rows):
                trial_eta[i] = eta[i] + length * work[ETA_STEP, i]
            trial_deviance = evaluate(form, trial_eta, y, w, work)
            if trial_deviance < deviance:
                break
            length /= 2
        else:  # No length helps: rounding hides what little is left, or the fit is stuck.
            negligible = _ACCEPTABLE_GAIN * unit + _DEVIANCE_ROUNDING * deviance
            return deviance, CONVERGED if min(gain, deviance) < negligible else STALLED

        deviance = trial_deviance
        copy_into(eta, trial_eta)
        add_combination(moved, length, step, combinations)
    return deviance, SEPARATED if previous_gain < _SLOW_SEPARATION_GAIN * unit else STALLED


@kernel
def scan(
    form: Form,
    basis: np.ndarray,
    breaks: Breaks,
    y: np.ndarray,
    w: np.ndarray,
    null: np.ndarray,
    deviance: float,
    unit: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The deviance, the break's coefficients (a row for each) and the status at each grid point.

    `basis` spans the covariates. `null` is the work array of the fit to them alone, and `deviance`
    is that fit's. `w` holds the weights, and `unit` is the dispersion.
    """
    n_points = len(breaks.theta)
    n_covariates = len(basis)
    width = len(breaks.multipliers)
    size = n_covariates + width

    # The rows of padding copy the last one, so their means are valid. With no weight and a design
    # of zeros, they add nothing to any sum.
    n_rows = len(y)
    n_padded = n_rows
    if form.link == LOGIT or form.link == LOG:
        n_padded += -n_rows % _VECTOR_ROWS
    padded_y = np.empty(n_padded)
    padded_w = np.empty(n_padded)
    design = np.empty((size, n_padded))
    work = np.empty((ROWS, n_padded))
    _copy_padded(padded_y, y, y[-1])
    _copy_padded(padded_w, w, 0.0)

    moved = np.empty(size)
    scratch = _Scratch(
        factors=np.empty((size, size)),
        step=np.empty(size),
        ridge=np.empty(size),
        combinations=np.empty((size, size)),
    )

    deviances = np.empty(n_points)
    effects = np.empty((width, n_points))
    statuses = np.empty(n_points, np.int64)
    for point in range(n_points):
        for k in range(n_covariates):  # the fit at the point before may have overwritten them
            _copy_padded(design[k], basis[k], 0.0)
        # A break's column is not made orthogonal to the covariates. It is then exactly zero before
        # the break, so those rows keep their digits even when its coefficient grows without limit.
        for k in range(width):
            column = design[n_covariates + k]
            write_column(breaks, point, k, 0, column[:n_rows])
            for i in range(n_rows, n_padded):
                column[i] = 0.0
        _copy_padded(work[SCORE], null[SCORE], 0.0)
        _copy_padded(work[CURVATURE], null[CURVATURE], 0.0)
        _copy_padded(work[ETA], null[ETA], null[ETA, -1])

        deviances[point], statuses[point] = _iterate(
            form, design, padded_y, padded_w, work, deviance, unit, moved, scratch
        )
        for k in range(width):
            effects[k, point] = moved[n_covariates + k]
    return deviances, effects, statuses
