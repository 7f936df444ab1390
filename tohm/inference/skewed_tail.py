"""What the skewness of a user's null fields does to an extrapolated p-value.

The EC estimate carries the law's own tail far past the replicates. A skewness that hardly shows in
them can change that tail many times over, and it may have opposite signs in different parts of the
grid, as at the two ends of a scan over cut-points.

The chance that a normal score (see skewness.py) with the skewness g reaches u is taken from the
gamma law of that skewness, by the Wilson-Hilferty approximation. It is the normal tail beyond

    (6 / g) ((1 + g u / 2)^(1/3) - 1) + g / 6.

The mean of this tail over the grid and the tested sides, divided by the law's own, is the factor by
which the p-value is off.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from tohm.exceptions import MarginalLawWarning
from tohm.inference.laws import sigma_of
from tohm.inference.protocol import FieldSpec, Note
from tohm.inference.rule import ENOUGH_EXCEEDANCES, MIN_REPLICATES
from tohm.inference.skewness import SkewnessSums, error_of_one_field
from tohm.runtime.archive import Arrays

#: A skewness warns if it changes the p-value by this factor, up or down. That is 0.2 sigma at 5.
_NOTABLE_FACTOR = 3
#: A skewness of up to this many standard errors of one point is taken to be able to go unseen.
_HIDDEN_STANDARD_ERRORS = 3
#: Significances are taken as at most this, which is where p-values underflow.
_MAX_SIGMA = 38.0
#: The skewnesses, and the significances, among which the notable factor is sought.
_SKEWNESS_MESH = np.geomspace(1e-5, 10, 1000)
_SIGMA_MESH = np.arange(1, _MAX_SIGMA, 0.01)


def _log_tail_factor(sigma: np.ndarray | float, skewness: np.ndarray | float) -> np.ndarray:
    """The log of how many times too often a score with this skewness reaches `sigma`."""
    # This is the module's formula, written so that it holds at a skewness of 0 too.
    root = np.cbrt(1 + skewness * sigma / 2)
    true_sigma = 3 * sigma / (root**2 + root + 1) + skewness / 6
    return special.log_ndtr(-true_sigma) - special.log_ndtr(-sigma)


def _log_factor_by_point(
    spec: FieldSpec, sigma: np.ndarray | float, skewness: np.ndarray | float
) -> np.ndarray:
    """`_log_tail_factor`, averaged over the tested sides."""
    by_side = [_log_tail_factor(sigma, sign * skewness) for sign in spec.signs]
    return np.logaddexp.reduce(by_side, axis=0) - math.log(spec.sides)


def _local_sigma(spec: FieldSpec, statistic: float) -> float:
    return min(float(sigma_of(spec.law.logsf(statistic))), _MAX_SIGMA)


def of_skewness(arrays: Arrays, spec: FieldSpec, statistic: float) -> Iterator[Note]:
    """Warn of a measured skewness that would notably change the tail at the statistic."""
    if "total_skew" not in arrays or arrays["total_skew_fields"][0] < MIN_REPLICATES:
        return
    grid = spec.grid
    assert grid is not None
    skewness = SkewnessSums(grid, spec.law).significant_skewness(arrays)
    by_point = _log_factor_by_point(spec, _local_sigma(spec, statistic), skewness)
    log_factor = special.logsumexp(by_point) - math.log(grid.size)
    if abs(log_factor) < math.log(_NOTABLE_FACTOR):
        return

    worst = np.argmax(np.sign(log_factor) * by_point)
    measure = "skewness" if spec.law.symmetric else "excess skewness"
    direction = "small" if log_factor > 0 else "large"
    yield Note(
        f"The null fields are skewed, which the law {spec.law} does not allow for: their {measure} "
        f"is about {skewness[worst]:.2g} near {grid.describe_points(np.arange(grid.size) == worst)}"
        f". That would make an extrapolated p-value {_times(abs(log_factor))} too {direction}.",
        MarginalLawWarning,
    )


def _times(log_factor: float) -> str:
    """A factor in words. It rests on a guess at the tail's shape, so it gets one digit."""
    if log_factor > math.log(1000):
        return "over 1,000 times"
    return f"roughly {_rounded(math.exp(log_factor), digits=1):,} times"


def _rounded(number: float, digits: int) -> int:
    return round(float(f"{number:.{digits}g}"))


def of_unchecked_tail(
    arrays: Arrays, spec: FieldSpec, statistic: float, pvalue: float
) -> Iterator[Note]:
    """Say so if the fields are too few to show a skewness that would matter at the statistic."""
    if "total_skew" not in arrays:
        return
    n_fields = int(arrays["total_skew_fields"][0])
    hidden_in_one_field = _HIDDEN_STANDARD_ERRORS * error_of_one_field(spec.law)
    # The skewness that does harm is the one towards the tested side.
    towards_tail = spec.signs[0]
    log_notable = math.log(_NOTABLE_FACTOR)

    sigma = _local_sigma(spec, statistic)
    harmful = _log_factor_by_point(spec, sigma, towards_tail * _SKEWNESS_MESH) > log_notable
    if not harmful.any():
        return
    n_needed = (hidden_in_one_field / _SKEWNESS_MESH[harmful][0]) ** 2
    if n_needed * pvalue > ENOUGH_EXCEEDANCES:
        n_needed = ENOUGH_EXCEEDANCES / pvalue  # so many give the p-value with no law at all
    if n_needed <= n_fields:
        return

    if n_fields < MIN_REPLICATES:
        checked = f"{n_fields} null fields are too few to check the law {spec.law} for skewness."
    else:
        # A skewness above 1 is no longer the small departure that the module's formulas describe.
        hidden = min(hidden_in_one_field / math.sqrt(n_fields), 1)
        at_risk = _log_factor_by_point(spec, _SIGMA_MESH, towards_tail * hidden) > log_notable
        highest_sigma = min(_SIGMA_MESH[at_risk].min(initial=sigma), sigma)
        checked = (
            f"The {n_fields:,} null fields have checked the law {spec.law} up to a statistic of "
            f"about {spec.law.at_sigma(highest_sigma):.3g}."
        )
    n_more = max(_rounded(n_needed - n_fields, digits=2), 1)
    yield Note(
        f"{checked} At {statistic:.3g}, a skewness too small for them to show could change the "
        f"p-value threefold. About {n_more:,} more would settle it."
    )
