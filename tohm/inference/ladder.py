"""The ladder: the fixed thresholds, or *rungs*, at which every null field is cut.

A null field is not kept, only its Euler characteristics. Taking them at many thresholds lets those
for the curvatures be chosen afterwards. Stored simulations were cut at these rungs, so the ladder
is part of the file format.
"""

import functools

import numpy as np

from tohm.inference.laws import Law, log_densities

#: The rungs, as local significances: from the bulk to beyond the reach of any simulation.
_SIGMAS = np.arange(0.5, 6.01, 0.25)
#: A field with a sign is also cut lower, which tells several curvatures apart far better.
_SIGNED_SIGMAS = (-1.0, -0.5, 0.0)
#: The rung at which single points and pairs of neighbours are checked. It is low, so that a few
#: replicates reach it often.
_REFERENCE_SIGMA = 1.0
#: Rungs are rounded to this many digits, so that they are the same on every machine.
_DIGITS = 6

#: How many laws' tables a cache keeps. They are small, and a program uses few laws.
CACHED_LAWS = 64


@functools.lru_cache(maxsize=CACHED_LAWS)
def ladder(law: Law) -> tuple[float, ...]:
    """The rungs for a field of this law, in ascending order."""
    if not law.known:
        return ()
    sigmas = [*_SIGNED_SIGMAS, *_SIGMAS] if law.symmetric else list(_SIGMAS)
    rungs = []
    for sigma, c in zip(sigmas, law.at_sigma(sigmas)):
        # A symmetric law's median is exactly zero, which a bisection only comes close to.
        rungs.append(0.0 if sigma == 0 else float(f"{c:.{_DIGITS}g}"))
    return tuple(rungs)


def reference_threshold(law: Law) -> float:
    """The rung at which neighbouring points and single points are checked: one sigma."""
    # It is counted from the top, as only some ladders have the signed rungs at the bottom.
    return ladder(law)[-np.count_nonzero(_SIGMAS >= _REFERENCE_SIGMA)]


def densities(law: Law, ndim: int, c: np.ndarray) -> np.ndarray:
    """`log_densities` as plain numbers. Those at the rungs are often needed, and are cached."""
    by_rung = _densities_by_rung(law, ndim)
    thresholds = c.tolist()
    if thresholds and all(threshold in by_rung for threshold in thresholds):
        return np.transpose([by_rung[threshold] for threshold in thresholds])
    logs, signs = log_densities(law, ndim, c)
    return signs * np.exp(logs)


@functools.lru_cache(maxsize=CACHED_LAWS)
def _densities_by_rung(law: Law, ndim: int) -> dict[float, np.ndarray]:
    rungs = ladder(law)
    logs, signs = log_densities(law, ndim, np.array(rungs))
    return dict(zip(rungs, (signs * np.exp(logs)).T))
