"""Estimate the Lipschitz-Killing curvatures from null Euler characteristics (ECs).

The expected EC of a D-dimensional field at a threshold c is linear in the curvatures L_d, with the
law's EC densities rho_d as coefficients. L_0 is the EC of the search region, which is known. So at
thresholds c_1, ..., c_K (Algeri and van Dyk, equations (16) and (17)),

    E[EC(c_k)] - L_0 rho_0(c_k) = sum_{d=1..D} L_d rho_d(c_k).

The replicates' mean ECs stand in for the left side. With K = D this is the paper's linear system.
With more thresholds it is fitted by generalised least squares (GLS), under the sample covariance
of the ECs. Either way the estimate is linear in the ECs. It is therefore the mean of an estimate
from each replicate, and their spread gives its Monte Carlo covariance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tohm import inputs
from tohm.geometry.limits import limits
from tohm.inference.ladder import densities, ladder
from tohm.inference.laws import FloatOrArray, Law, checked_law, log_densities, shaped_like
from tohm.inference.null import NullSimulation
from tohm.inference.protocol import FieldSpec
from tohm.numerics.logmath import signed_sum

#: The clusters, over all replicates, for the mean EC at a threshold to be worth fitting. A Poisson
#: count of 30 has an error of 18%.
_ENOUGH_CLUSTERS = 30
#: GLS must estimate the covariance of the ECs at all its thresholds, and neighbouring ones say much
#: the same. So it uses few, and fewer still if there are few replicates.
_MAX_THRESHOLDS = 8
_REPLICATES_PER_THRESHOLD = 10
#: The Monte Carlo error of the expected EC at the top of the ladder, up to which low thresholds are
#: dropped. A larger one would trade more variance for less bias.
_TARGET_ERROR = 0.045
#: The curve must fit within this share for a signed field to keep its whole range of thresholds.
#: It is strict, because low thresholds are so precise that they decide the fit.
_WHOLE_RANGE_MISFIT = 0.02
#: A miss must exceed this many standard errors, which chance hardly does at any threshold.
_MISFIT_STANDARD_ERRORS = 4

#: GLS weights need this many more replicates than thresholds. With fewer, the sample covariance is
#: so nearly singular that they are noise.
_MIN_SURPLUS_REPLICATES = 4
#: ECs with a smaller standard deviation are constant, but for rounding.
_MIN_SPREAD = 1e-9
#: A correlation matrix with a smaller eigenvalue is singular, as when two ECs are always equal.
_MIN_EIGENVALUE = 1e-8
#: The densities at different thresholds differ by many orders of magnitude, so only singular values
#: at the level of rounding are dropped.
_RANK_TOLERANCE = 1e-14


def ec_pvalue(c: ArrayLike, lkc: ArrayLike, law: Law) -> FloatOrArray:
    r"""The expected Euler characteristic :math:`\sum_d L_d\, \rho_d(c)`, for known curvatures.

    For a high threshold it approximates the probability that the field's maximum reaches it.
    It is returned as it is, so for a low one it may lie outside [0, 1].

    Parameters
    ----------
    c : float or array_like
        Thresholds.
    lkc : array_like
        The curvatures L0, ..., LD.
    law : Law
        The field's marginal law.

    Returns
    -------
    float or ndarray

    References
    ----------
    Algeri and van Dyk, equations (15) and (16).

    Examples
    --------
    >>> from tohm import ChiBarSquare
    >>> print(f"{ec_pvalue(131.69, [1, -244.053, 644.244], ChiBarSquare()):.2e}")
    1.09e-26
    """
    curvatures = inputs.finite(lkc, "lkc")
    thresholds = inputs.array(c, "c")
    if len(curvatures) == 0 or not np.isfinite(thresholds).all():
        raise ValueError("ec_pvalue needs finite thresholds and at least the curvature L0")
    ndim = len(curvatures) - 1
    logs, signs = log_densities(checked_law(law), ndim, thresholds.ravel())
    log, sign = signed_sum(logs, curvatures[:, None] * signs)
    return shaped_like(thresholds, sign * np.exp(log))


@dataclass(frozen=True, eq=False)
class Curvatures:
    """L0, ..., LD with their Monte Carlo covariance and the thresholds that gave them.

    They are not `determined` if the ECs varied at fewer thresholds than there are unknowns.
    """

    lkc: np.ndarray
    cov: np.ndarray
    thresholds: np.ndarray
    determined: bool


def estimate_curvatures(
    null: NullSimulation, spec: FieldSpec, thresholds: np.ndarray | None
) -> Curvatures:
    """Solve the linear system at D thresholds, or fit it at more. None has them chosen."""
    if not null.has_ec:
        lkc = np.append(spec.euler, np.full(spec.ndim, np.nan))
        cov = np.full((len(lkc), len(lkc)), np.nan)
        return Curvatures(lkc, cov, thresholds=np.empty(0), determined=False)

    if thresholds is None:
        thresholds = choose_thresholds(null, spec)
    estimates, inflation = _fit_each_replicate(null, spec, thresholds)
    cov = np.atleast_2d(np.cov(estimates, rowvar=False)) * inflation / len(estimates)
    n_varied = np.count_nonzero(np.ptp(null.at(thresholds), axis=0))
    determined = bool(n_varied >= spec.ndim)
    return Curvatures(estimates.mean(axis=0), cov, thresholds, determined)


class _ReplicateFits(NamedTuple):
    """Each replicate's estimate of L0, ..., LD, and the factor that corrects their covariance."""

    estimates: np.ndarray
    inflation: float


def _fit_each_replicate(
    null: NullSimulation, spec: FieldSpec, thresholds: np.ndarray
) -> _ReplicateFits:
    """Fit the linear system to the ECs of each replicate, all with the same weights."""
    rho = densities(spec.law, spec.ndim, thresholds)
    left_sides = null.at(thresholds) / spec.sides - spec.euler * rho[0]
    design = rho[1:].T
    n = len(left_sides)

    cov = np.atleast_2d(np.cov(left_sides, rowvar=False))
    spread = np.sqrt(np.diag(cov))
    if n >= len(thresholds) + _MIN_SURPLUS_REPLICATES and _is_regular(cov, spread):
        whitening = np.linalg.inv(np.linalg.cholesky(cov))
        # The weights are fitted to the same replicates, which both hides and adds variance.
        n_spare = len(thresholds) - spec.ndim
        inflation = (n - 1) * (n - 2) / ((n - 1 - n_spare) * (n - 2 - n_spare))
    else:
        # Weigh by the variances alone. One more count in n keeps a constant EC's weight finite.
        whitening = np.diag(1 / np.sqrt(spread**2 + 1 / n))
        inflation = 1.0

    solver = np.linalg.pinv(whitening @ design, rcond=_RANK_TOLERANCE) @ whitening
    known_l0 = np.full(n, float(spec.euler))
    return _ReplicateFits(np.column_stack([known_l0, left_sides @ solver.T]), inflation)


def _is_regular(cov: np.ndarray, spread: np.ndarray) -> bool:
    """Whether a covariance matrix, whose standard deviations are `spread`, can be inverted."""
    if not spread.min() > _MIN_SPREAD:
        return False
    correlation = cov / np.outer(spread, spread)
    return bool(np.linalg.eigvalsh(correlation)[0] > _MIN_EIGENVALUE)


def misfit(
    null: NullSimulation, spec: FieldSpec, thresholds: np.ndarray, share: float
) -> float | None:
    """The highest threshold at which the curve fitted at `thresholds` misses the mean EC, if any.

    A miss exceeds four standard errors plus a `share` of the EC's size, which keeps a harmless
    lattice bias from counting once there are many replicates.
    """
    checked = np.union1d(thresholds, informative(null, spec))
    checked = checked[checked >= thresholds[0]]
    estimates = _fit_each_replicate(null, spec, thresholds).estimates
    lkc = estimates.mean(axis=0)
    n = len(estimates)

    rho = densities(spec.law, spec.ndim, checked)
    counts = null.at(checked) / spec.sides
    residuals = counts - estimates @ rho

    # Rare clusters are Poisson, and a chance lack of them would also understate their variance.
    poisson_variance = np.minimum(np.abs(lkc @ rho), 1) / spec.sides
    variance = np.maximum(residuals.var(axis=0, ddof=1), poisson_variance) + 1 / n
    standard_error = np.sqrt(variance / n)

    # Pieces and holes may cancel in the EC, so the curve's leading term also counts as its size.
    size = np.maximum(np.abs(counts).mean(axis=0), np.abs(lkc[-1] * rho[-1]))
    allowed = _MISFIT_STANDARD_ERRORS * standard_error + share * size
    missed = np.abs(residuals.mean(axis=0)) > allowed
    return float(checked[missed][-1]) if missed.any() else None


def informative(null: NullSimulation, spec: FieldSpec) -> np.ndarray:
    """The positive rungs of the ladder, up to the last one that enough clusters reach.

    There are always at least D + 1, which leaves one to check the fit with.
    """
    rungs = np.intersect1d(ladder(spec.law), null.thresholds)
    rungs = rungs[rungs > 0]
    counts = null.at(rungs)
    n_clusters = np.abs(counts).sum(axis=0)
    # With very few replicates, a cluster in every second one has to do.
    reached = np.flatnonzero(n_clusters >= min(_ENOUGH_CLUSTERS, len(counts) / 2))
    last = reached[-1] if len(reached) else 0
    return rungs[: max(last, spec.ndim) + 1]


def choose_thresholds(null: NullSimulation, spec: FieldSpec) -> np.ndarray:
    """Take the highest range of thresholds that still gives a precise tail.

    Low thresholds are precise, but suffer most from a coarse grid or a small sample. The choice
    goes by precision and not by how well the curve fits, as that would add a spread over seeds
    which the Monte Carlo error cannot see. Only a signed field whose curve fits from below zero
    upwards keeps the whole range.
    """
    rungs = informative(null, spec)
    affordable = min(_MAX_THRESHOLDS, null.n_sim // _REPLICATES_PER_THRESHOLD)
    count = max(affordable, spec.ndim + 1)

    signed_rungs = [c for c in ladder(spec.law) if c <= 0]
    if spec.ndim > 1 and signed_rungs:
        whole_range = _evenly_spaced(np.append(signed_rungs, rungs), count)
        if misfit(null, spec, whole_range, share=_WHOLE_RANGE_MISFIT) is None:
            return whole_range

    top_rung = np.array(ladder(spec.law)[-1:])
    rho = densities(spec.law, spec.ndim, top_rung)[:, 0]
    chosen = _evenly_spaced(rungs, count)
    # Drop the lowest rungs one by one, always keeping at least D + 2.
    for n_dropped in range(1, len(rungs) - spec.ndim - 1):
        fit = estimate_curvatures(null, spec, _evenly_spaced(rungs[n_dropped:], count))
        estimate = rho @ fit.lkc
        variance = rho @ fit.cov @ rho
        if not variance < (_TARGET_ERROR * estimate) ** 2:
            break
        chosen = fit.thresholds
    return chosen


def _evenly_spaced(rungs: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of some rungs, from the first to the last."""
    positions = np.linspace(0, len(rungs) - 1, count).round().astype(int)
    return rungs[np.unique(positions)]


def checked_thresholds(thresholds: object, spec: FieldSpec) -> np.ndarray | None:
    """Check that a user's thresholds can determine the curvatures, and sort them."""
    if thresholds is None:
        return None
    if not spec.law.known:
        raise ValueError("thresholds need the field's law")
    values = inputs.finite(thresholds, "thresholds")
    limits.check("thresholds", len(values))
    if len(np.unique(values)) < len(values):
        raise ValueError(f"thresholds must be distinct, not {values.tolist()}")
    needed = max(spec.ndim, 1)
    if len(values) < needed:
        raise ValueError(
            f"a {spec.ndim}-dimensional search needs at least {needed} thresholds, "
            f"not {len(values)}"
        )
    if not spec.law.symmetric and (values <= 0).any():
        raise ValueError(
            f"thresholds of a {spec.law} field must be positive, not {values.tolist()}"
        )
    # Tiny densities are usable, so only those that have underflowed to zero lower the rank.
    design = densities(spec.law, spec.ndim, values)[1:]
    if spec.ndim > 0 and np.linalg.matrix_rank(design, tol=0.0) < spec.ndim:
        raise ValueError(f"the thresholds {values.tolist()} are too high to give the curvatures")
    return np.sort(values)
