"""Scan events against a null that is refitted beside every candidate.

**The likelihood.** The null has the parameters phi: the coefficients of the background's
polynomial, and the log share and the place of each *held* source, which is one that was found
before. Its n events x_i have the rate rate(x; phi) = n p(x; phi), with the p of `source/joint.py`,
and the log-likelihood L(phi) of `likelihood.py`, whose maximum is at phi_0. Add a candidate with
the density g and `a` expected events, so that the rate gains a g(x). Against the fitted null, that
has the log-likelihood ratio

    l(a, phi) = sum_i log(1 + a g(x_i) / rate(x_i; phi)) - a + L(phi) - L(phi_0),

and the candidate's LRT is twice the maximum of l over a >= 0 and phi. That maximum needs a fit of
all the parameters to all the events, which is too slow to make at every grid point.

**The approximation.** Let I be minus the Hessian of L at phi_0, and let W I W' be the identity.
Write phi = phi_0 + W' d, so that the *displacement* d counts the null's moves in standard errors.
Let s_i = W grad log rate(x_i; phi_0), and r_i = g(x_i) / rate(x_i; phi_0). Then

    rate(x_i; phi)    ~  rate(x_i; phi_0) exp(d . s_i),
    L(phi) - L(phi_0) ~  -|d|**2 / 2 - R(d),

with no linear term in the second line, as phi_0 is the maximum. R is the sum of the terms of third
and higher order in d of the background's expected count; `refit.py` writes it out. This leaves

    l(a, d) = sum_i log(1 + a r_i exp(-d . s_i)) - a - |d|**2 / 2 - R(d),

in which only the events near the candidate appear. `refit` maximises it at every grid point.

**When it is replaced.** Without held sources, the log of the rate is linear in phi and R is all
that remains of L, so both lines are exact. A candidate is then refitted exactly only if its
*climb*, the maximisation of l(a, d), failed. With held sources, the two lines are right only while
d is small. The candidates are then taken in falling order of their approximate LRT, and one is
refitted exactly if that is above the highest exact LRT so far, or, if its d moves the null far,
above `_DOUBTFUL_SHARE` of it. So the statistic comes from an exact fit, while lower values may be
approximate. The rule is not a bound: it misses a maximum whose approximate LRT is too low to pass.
"""

from functools import cached_property

import numpy as np

from tohm.geometry.regions import Pair
from tohm.inference.protocol import FieldRange, Scan
from tohm.models.mixture.source.candidates import Candidates
from tohm.models.mixture.source.events import refit
from tohm.models.mixture.source.events.likelihood import EventLikelihood
from tohm.models.mixture.source.neighbours import WEIGHT
from tohm.models.mixture.source.null import Density

#: The least information in any direction, if the null holds sources. One that a replicate all but
#: lacks has no place; this gives it a standard error of 2 of its scales, which keeps it near.
_LEAST_INFORMATION = 0.25
#: The approximation is in doubt if it changes a held source's parameter, or any parameter, by more
#: than these. They are in units in which 1 is a long way. Lower ones cost more exact refits.
_MAX_SOURCE_CHANGE = 0.1
_MAX_CHANGE = 0.3
#: A value in doubt may be too low, so it is refitted if it is above this share of the maximum.
_DOUBTFUL_SHARE = 0.7
#: An exact refit starts with at most this share for the candidate, as a failed climb may give any.
_MAX_STARTING_SHARE = 0.2


class _RefittedNull:
    """The null, fitted again to one data set: phi_0, L(phi_0) and W."""

    def __init__(self, null: Density, data: Pair) -> None:
        self.data = data
        self.likelihood = EventLikelihood(null, data)
        self.joint = self.likelihood.joint
        self.best = self.likelihood.maximize()
        if self.best.stalled:
            raise ValueError("the fit of the null did not converge")
        self.holds_sources = bool(null.sources)
        self.whitening = self._whitening()

    def _whitening(self) -> np.ndarray:
        """W: each row is an eigenvector of I over the root of its eigenvalue.

        A parameter on its bound stays there, so its column is zero. With held sources, a small
        eigenvalue is first raised to `_LEAST_INFORMATION`, and W whitens that larger I.
        """
        free = self.best.free
        eigenvalues, eigenvectors = np.linalg.eigh(-self.best.hessian[np.ix_(free, free)])
        least = _LEAST_INFORMATION if self.holds_sources else 0.0
        whitening = np.zeros((len(eigenvalues), len(free)))
        whitening[:, free] = (eigenvectors / np.sqrt(np.maximum(eigenvalues, least))).T
        return whitening

    def fit_approximately(self, candidates: Candidates) -> refit.Refits:
        """Maximise l(a, d) for every candidate."""
        at_events = self.likelihood.at_events
        density, scores = at_events.density_and_scores(self.best.x)
        events = candidates.sort(at_events.xyz, density)
        events.columns[WEIGHT] /= self.joint.n  # r is a ratio to the rate, which is n p

        background = self.joint.layout.background
        expansion = refit.null_expansion(
            event_scores=self.whitening @ scores.take(events.order, axis=1),
            node_scores=self.whitening[:, background] @ self.joint.surface.node_terms,
            node_counts=self.joint.node_counts(self.best.x),
        )
        return refit.maximize(events, candidates.sources, expansion)

    def moves_far(self, displacements: np.ndarray) -> np.ndarray:
        """Flag the rows d that change some parameter too much for the approximation."""
        changes = np.abs(displacements @ self.whitening)  # each row is |phi - phi_0|
        source_changes = changes[:, self.joint.layout.background.stop :]
        source_moves_far = source_changes.max(axis=1) > _MAX_SOURCE_CHANGE
        return source_moves_far | (changes.max(axis=1) > _MAX_CHANGE)

    @cached_property
    def _density(self) -> Density:
        return self.joint.density(self.best.x)

    def fit_exactly(self, candidates: Candidates, point: int, count: float) -> tuple[float, bool]:
        """Maximise l(a, phi) for one candidate, from a = `count`: its LRT, and if it stalled."""
        share = min(count / self.joint.n, _MAX_STARTING_SHARE)
        start = self._density.with_source(candidates.source_at(point, share))
        best = EventLikelihood(start, self.data, pin_last=True).maximize()
        return max(2 * (best.value - self.best.value), 0), best.stalled


def scan_with_refits(candidates: Candidates, data: Pair) -> Scan:
    """The LRT of every candidate, with the null refitted under both hypotheses."""
    null = _RefittedNull(candidates.null, data)
    return _with_exact_refits(null, candidates, null.fit_approximately(candidates))


def range_of_stored_scans(candidates: Candidates, data: Pair) -> FieldRange:
    """The values that the scan behind a stored run may have had, if the null holds sources.

    Before format version 3 a climb that ran away ended as rounding decided: its candidate was
    refitted exactly, or got an LRT of 0. Any mixture of those lies between the two extremes.
    """
    null = _RefittedNull(candidates.null, data)
    approximate = null.fit_approximately(candidates)
    all_refitted = _with_exact_refits(null, candidates, approximate).values
    all_zero = all_refitted
    if np.isnan(approximate.lrt).any():
        zeroed = approximate._replace(lrt=np.nan_to_num(approximate.lrt))
        all_zero = _with_exact_refits(null, candidates, zeroed).values
    low = np.minimum(all_refitted, all_zero)
    high = np.maximum(all_refitted, all_zero)
    return FieldRange(low, high)


def _with_exact_refits(
    null: _RefittedNull, candidates: Candidates, approximate: refit.Refits
) -> Scan:
    """The `approximate` field, made exact wherever its maximum could be."""
    failed = np.isnan(approximate.lrt)
    # A climb that failed could have reached anything, so it comes first among the exact refits.
    lrt = np.where(failed, np.inf, np.maximum(approximate.lrt, 0))

    if null.holds_sources:
        inexact = np.ones(candidates.size, bool)
        doubtful = failed | null.moves_far(approximate.displacement)
    else:
        inexact = failed
        doubtful = failed

    highest_exact = lrt.max(where=~inexact, initial=0)
    n_stalled = 0
    points = np.flatnonzero(inexact)
    for point in points[np.argsort(-lrt[points])]:
        to_beat = _DOUBTFUL_SHARE * highest_exact if doubtful[point] else highest_exact
        if lrt[point] <= to_beat:
            continue
        lrt[point], stalled = null.fit_exactly(candidates, point, approximate.n_events[point])
        highest_exact = max(highest_exact, lrt[point])
        n_stalled += stalled
    return Scan(lrt, stalled=n_stalled)
