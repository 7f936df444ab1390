"""Estimate the Lipschitz-Killing curvatures from null Euler characteristics.

The expected EC is linear in the curvatures: ``E[EC(c)] = sum_d L_d rho_d(c)``.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from tohm import inputs
from tohm.inference.laws import Law, checked_law
from tohm.inference.null import NullSimulation, ladder
from tohm.inference.protocol import FieldSpec
from tohm.numerics.logmath import Signed, signed_sum

_ENOUGH_CLUSTERS = 30  # over all replicates, for the mean EC at a threshold to be worth fitting
_MOST_THRESHOLDS = 8
_TARGET_ERROR = 0.045  # of the expected EC at the top of the ladder


def log_densities(law: Law, ndim: int, c: np.ndarray) -> Signed:
    """The EC densities of orders 0 to `ndim`, one row each."""
    logs, signs = zip(*(law.log_ec_density(d, c) for d in range(ndim + 1)))
    return np.array(logs), np.array(signs)


@functools.lru_cache(maxsize=64)
def _on_ladder(law: Law, ndim: int) -> dict[float, np.ndarray]:
    logs, signs = log_densities(law, ndim, np.array(ladder(law)))
    return dict(zip(ladder(law), (signs * np.exp(logs)).T))


def densities(law: Law, ndim: int, c: np.ndarray) -> np.ndarray:
    """`log_densities` as plain numbers."""
    known = _on_ladder(law, ndim)
    if len(c) and all(at in known for at in c.tolist()):
        return np.transpose([known[at] for at in c.tolist()])
    logs, signs = log_densities(law, ndim, c)
    return signs * np.exp(logs)


def ec_pvalue(c: Any, lkc: Any, law: Law) -> Any:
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

    Examples
    --------
    >>> from tohm import ChiBarSquare
    >>> print(f"{ec_pvalue(131.69, [1, -244.053, 644.244], ChiBarSquare()):.2e}")
    1.09e-26
    """
    lkc, c = inputs.finite(lkc, "lkc"), inputs.array(c, "c")
    if len(lkc) == 0 or not np.isfinite(c).all():
        raise ValueError("ec_pvalue needs finite thresholds and at least the curvature L0")
    logs, signs = log_densities(checked_law(law), len(lkc) - 1, c.ravel())
    log, sign = signed_sum(logs, lkc[:, None] * signs)
    return (sign * np.exp(log)).reshape(c.shape)[()]


@dataclass(frozen=True, eq=False)
class Curvatures:
    """L0, ..., LD with their Monte Carlo covariance and the thresholds that gave them.

    They are not `determined` if the ECs varied at fewer thresholds than there are unknowns.
    """

    lkc: np.ndarray
    cov: np.ndarray
    thresholds: np.ndarray
    determined: bool


def checked_thresholds(thresholds: Any, spec: FieldSpec) -> np.ndarray | None:
    """Check that a user's thresholds can determine the curvatures."""
    if thresholds is None:
        return None
    cuts = inputs.finite(thresholds, "thresholds")
    if len(np.unique(cuts)) < len(cuts):
        raise ValueError(f"thresholds must be distinct, not {cuts.tolist()}")
    if len(cuts) < max(spec.ndim, 1):
        raise ValueError(
            f"a {spec.ndim}-dimensional search needs at least {max(spec.ndim, 1)} thresholds, "
            f"not {len(cuts)}"
        )
    if not spec.law.symmetric and (cuts <= 0).any():
        raise ValueError(f"thresholds of a {spec.law} field must be positive, not {cuts.tolist()}")
    design = densities(spec.law, spec.ndim, cuts)[1:]
    if spec.ndim and np.linalg.matrix_rank(design, tol=0.0) < spec.ndim:
        raise ValueError(f"the thresholds {cuts.tolist()} are too high to give the curvatures")
    return np.sort(cuts)


def _solve(
    null: NullSimulation, spec: FieldSpec, thresholds: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each replicate's own estimate of L0, ..., LD, and a factor for their covariance."""
    rho = densities(spec.law, spec.ndim, thresholds)
    excess = null.at(thresholds) / spec.sides - spec.euler * rho[0]
    n, spare = len(excess), len(thresholds) - spec.ndim
    cov = np.atleast_2d(np.cov(excess, rowvar=False))
    inflation = 1.0
    spread = np.sqrt(np.diag(cov))
    if n > len(thresholds) + 3 and spread.min() > 1e-9 and _regular(cov / np.outer(spread, spread)):
        whiten = np.linalg.inv(np.linalg.cholesky(cov))
        # The weights are fitted to the same replicates, which both hides and adds variance.
        inflation = (n - 1) * (n - 2) / ((n - 1 - spare) * (n - 2 - spare))
    else:
        whiten = np.diag(1 / np.sqrt(spread**2 + 1 / n))
    own = excess @ (np.linalg.pinv(whiten @ rho[1:].T, rcond=1e-14) @ whiten).T
    return np.column_stack([np.full(n, float(spec.euler)), own]), inflation


def _regular(correlation: np.ndarray) -> bool:
    return bool(np.linalg.eigvalsh(correlation)[0] > 1e-8)


def misfit(
    null: NullSimulation, spec: FieldSpec, thresholds: np.ndarray, share: float
) -> float | None:
    """The highest threshold at which the curve fitted at `thresholds` misses the mean EC.

    A miss exceeds four standard errors plus a `share` of the EC's size, which keeps a harmless
    lattice bias from counting once there are many replicates.
    """
    checked = np.union1d(thresholds, informative(null, spec))
    checked = checked[checked >= thresholds[0]]
    own, rho = _solve(null, spec, thresholds)[0], densities(spec.law, spec.ndim, checked)
    counts = null.at(checked) / spec.sides
    residuals = counts - own @ rho
    # Rare clusters are Poisson, and a chance lack of them would also understate their variance.
    rare = np.minimum(np.abs(own.mean(axis=0) @ rho), 1) / spec.sides
    error = np.sqrt((np.maximum(residuals.var(axis=0, ddof=1), rare) + 1 / len(own)) / len(own))
    size = np.maximum(np.abs(counts).mean(axis=0), np.abs(own.mean(axis=0)[-1] * rho[-1]))
    missed = np.abs(residuals.mean(axis=0)) > 4 * error + share * size
    return float(checked[missed][-1]) if missed.any() else None


def informative(null: NullSimulation, spec: FieldSpec) -> np.ndarray:
    """The positive rungs of the ladder, up to the last one that enough clusters reach."""
    rungs = np.intersect1d(ladder(spec.law), null.thresholds)
    rungs = rungs[rungs > 0]
    counts = null.at(rungs)
    enough = np.abs(counts).sum(axis=0) >= min(_ENOUGH_CLUSTERS, len(counts) / 2)
    last = np.flatnonzero(enough)[-1] if enough.any() else 0
    return rungs[: max(last + 1, spec.ndim + 1)]


def choose_thresholds(null: NullSimulation, spec: FieldSpec) -> np.ndarray:
    """Take the highest range of thresholds that still gives a precise tail.

    Low thresholds are precise, but suffer most from a coarse grid or a small sample. The choice
    goes by precision and not by how well the curve fits, as that would add a spread over seeds
    which the Monte Carlo error cannot see. Only a signed field whose curve fits from below zero
    upwards keeps the whole range.
    """
    rungs = informative(null, spec)
    count = max(min(_MOST_THRESHOLDS, null.n_sim // 10), spec.ndim + 1)

    def spread(cuts: np.ndarray) -> np.ndarray:
        return cuts[np.unique(np.linspace(0, len(cuts) - 1, count).round().astype(int))]

    whole = spread(np.append([c for c in ladder(spec.law) if c <= 0], rungs))
    if spec.ndim > 1 and whole[0] <= 0 and misfit(null, spec, whole, share=0.02) is None:
        return whole
    far = densities(spec.law, spec.ndim, np.array(ladder(spec.law)[-1:]))[:, 0]
    chosen = spread(rungs)
    for first in range(1, len(rungs) - spec.ndim - 1):
        fit = estimate_curvatures(null, spec, spread(rungs[first:]))
        if not far @ fit.cov @ far < (_TARGET_ERROR * far @ fit.lkc) ** 2:
            break
        chosen = fit.thresholds
    return chosen


def estimate_curvatures(
    null: NullSimulation, spec: FieldSpec, thresholds: np.ndarray | None
) -> Curvatures:
    """Solve the linear system at D thresholds, or fit it by generalised least squares at more."""
    if not spec.law.known:
        lkc = np.append(spec.euler, np.full(spec.ndim, np.nan))
        return Curvatures(lkc, np.full((len(lkc),) * 2, np.nan), np.empty(0), False)
    if thresholds is None:
        thresholds = choose_thresholds(null, spec)
    own, inflation = _solve(null, spec, thresholds)
    cov = np.atleast_2d(np.cov(own, rowvar=False)) * inflation / len(own)
    varied = np.count_nonzero(np.ptp(null.at(thresholds), axis=0))
    return Curvatures(own.mean(axis=0), cov, thresholds, bool(varied >= spec.ndim))
