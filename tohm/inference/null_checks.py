"""Check the assumptions of the EC estimate on the replicates that a fit already has.

The estimate assumes that the field has the stated law at each point, and that it is smooth on the
scale of the grid. `of_law` checks the first, and `of_curve` what follows from the second.

Each check asks for a fault that is both beyond Monte Carlo error and large enough to matter, so
that more replicates do not turn a harmless approximation into a warning.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from tohm import exceptions
from tohm.inference.curvatures import Curvatures, informative, misfit
from tohm.inference.ladder import reference_threshold
from tohm.inference.null import NullSimulation
from tohm.inference.protocol import FieldSpec, Note
from tohm.inference.rule import CONTRADICTION_LEVEL, MIN_REPLICATES, REFUTATION_FACTOR, TailRule
from tohm.inference.tail import count_reaching, expected_ec

#: The factor by which a rate may be off before it matters. At 5 sigma it is under 0.1 sigma.
_NOTABLE_FACTOR = 1.5
#: An estimate that is too large by up to this factor is usual for a rough field, such as a step's.
#: It errs on the safe side, so it is noted without a warning.
_USUAL_OVERESTIMATE = 2
#: A rate must be off by this many standard errors, which chance hardly does at any rung.
_STANDARD_ERRORS = 4
#: The law fails point by point if it is off at more than this share of the grid. Neighbours go off
#: together, so a smaller share could be one cluster that is off by chance.
_MAX_SHARE_OFF = 0.1
#: The least rate that is divided by, in place of zero.
_TINY_RATE = 1e-30

#: The share of the EC by which the fitted curve may miss it. Any lattice gives some bias.
_CURVE_MISFIT = 0.15
#: A top curvature within this many standard errors of zero is a flat direction, not a fault.
_FLAT_STANDARD_ERRORS = 3

#: Below this correlation between neighbouring points, peaks fall between them.
_LEAST_CORRELATION = 0.6
#: That correlation is judged from pairs of points that both reach the reference threshold. They
#: say little if few points reach it, or nearly all.
_MIN_HITS = 30
_MAX_HIT_RATE = 0.9
#: The pairs must fall short by this many Poisson errors.
_PAIR_STANDARD_ERRORS = 2


def _has_point_counts(null: NullSimulation) -> bool:
    """Whether whole fields were reduced. A user's bare EC counts say nothing of single points."""
    return "points" in null.arrays


class _PointRates(NamedTuple):
    """How often a point reached a threshold, how often the law claims, and the standard error."""

    simulated: np.ndarray
    claimed: np.ndarray
    error: np.ndarray

    def disagree(self) -> np.ndarray:
        """Where the simulated rate is off, in either direction, notably and beyond its error."""
        too_high = self.simulated > _NOTABLE_FACTOR * self.claimed
        too_low = self.simulated < self.claimed / _NOTABLE_FACTOR
        beyond_error = np.abs(self.simulated - self.claimed) > _STANDARD_ERRORS * self.error
        return (too_high | too_low) & beyond_error


def _rates_over_grid(null: NullSimulation, spec: FieldSpec, rungs: np.ndarray) -> _PointRates:
    """The rate at each rung, averaged over the grid."""
    claimed = np.exp(spec.law.logsf(rungs))
    # Replicates that were borrowed from another test have the points of its grid.
    n_points = len(null.arrays["total_hits"])
    shares = null.at(rungs, "points") / (n_points * spec.sides)  # of each field, above each rung
    simulated = shares.mean(axis=0)
    n = len(shares)

    # A rate that is too low by chance also has too low a variance, so that is scaled to the claim.
    shortfall = np.maximum(claimed / np.maximum(simulated, _TINY_RATE), 1)
    sample_variance = shares.var(axis=0, ddof=1) * shortfall**2
    # A share of a field has at most the variance of a 0/1 value, which few replicates must assume.
    largest_variance = claimed + simulated
    measurable = (simulated > 0) & (n >= MIN_REPLICATES)
    variance = np.where(measurable, np.minimum(sample_variance, largest_variance), largest_variance)
    return _PointRates(simulated, claimed, error=np.sqrt(variance / n))


def _rates_by_point(null: NullSimulation, spec: FieldSpec) -> _PointRates:
    """The rate at the reference threshold, at each point of the grid."""
    n = null.n_sim - null.n_failed
    claimed = np.exp(spec.log_local(reference_threshold(spec.law)))
    error = np.sqrt(claimed * (1 - claimed) / n)
    return _PointRates(null.arrays["total_hits"] / n, claimed, error)


def refutes_law(null: NullSimulation, spec: FieldSpec, curvatures: Curvatures) -> bool:
    """Whether the null fields reach some threshold several times too often for the law.

    Bare EC counts can only be compared with the fitted curve, at their highest threshold.
    """
    if _has_point_counts(null):
        rates = _rates_over_grid(null, spec, informative(null, spec))
        far_too_high = rates.simulated > REFUTATION_FACTOR * rates.claimed
        beyond_error = rates.simulated > rates.claimed + _STANDARD_ERRORS * rates.error
        return bool((far_too_high & beyond_error).any())

    highest = null.thresholds[-1:]
    counts = null.at(highest)[:, 0]
    fitted = expected_ec(spec, curvatures.lkc, curvatures.cov, highest).value[0]
    standard_error = np.sqrt(counts.var(ddof=1) / len(counts))
    least_mean = counts.mean() - _STANDARD_ERRORS * standard_error
    far_too_high = counts.mean() > REFUTATION_FACTOR * fitted
    return bool(far_too_high and least_mean > 0 and least_mean > fitted)


def of_law(null: NullSimulation, spec: FieldSpec, rule: TailRule) -> Iterator[Note]:
    """The faults of the marginal law, on which every estimate but the simulated rate rests."""
    if _has_point_counts(null):
        finding = _marginal_law_finding(null, spec)
        if finding is not None:
            yield Note(
                f"The marginal law {spec.law} does not hold: {finding}. The local, Bonferroni and "
                "EC p-values assume it.",
                exceptions.MarginalLawWarning,
            )
    if rule.contradicted_at is not None:
        verdict = "too small" if rule.refuted else "too small, so it was stretched to meet them"
        text = _mismatch_text(rule, rule.contradicted_at, verdict)
        yield Note(text, exceptions.TailMismatchWarning)
    if rule.refuted:
        yield Note(
            "The null fields are far heavier in the tail than the law and the EC curve allow, so "
            "nothing is extrapolated: the p-value is what they show by themselves.",
            exceptions.TailMismatchWarning,
        )


def _marginal_law_finding(null: NullSimulation, spec: FieldSpec) -> str | None:
    """How single points of the null fields depart from the law, in words; None if they do not."""
    rungs = informative(null, spec)
    rates = _rates_over_grid(null, spec, rungs)
    faults = np.flatnonzero(rates.disagree())
    if len(faults):
        highest = faults[-1]
        return (
            f"null fields reach {rungs[highest]:.3g} at a rate of {rates.simulated[highest]:.2g}, "
            f"not {rates.claimed[highest]:.2g}"
        )

    # Faults in opposite directions cancel over the grid, so single points are checked too.
    share_off = _rates_by_point(null, spec).disagree().mean()
    if share_off > _MAX_SHARE_OFF and null.n_sim - null.n_failed >= MIN_REPLICATES:
        reference = reference_threshold(spec.law)
        return f"at {share_off:.0%} of the grid, null fields reach {reference:.3g} at another rate"
    return None


def of_curve(
    null: NullSimulation, spec: FieldSpec, curvatures: Curvatures, rule: TailRule
) -> Iterator[Note]:
    """The faults of the paper's estimate that the null replicates show."""
    coarse_axes = _coarse_axes(null, spec) if _has_point_counts(null) else []
    if coarse_axes:
        yield Note(
            f"The grid does not resolve the field along {', '.join(map(repr, coarse_axes))}: "
            f"neighbouring points correlate by less than {_LEAST_CORRELATION}. Without a finer "
            "grid a signal can fall between points. The EC estimate assumes a smooth field.",
            exceptions.GridResolutionWarning,
        )

    if not rule.estimate.usable:
        yield Note(
            "The fitted EC curve is unusable in the tail (its top curvature is not positive, or it "
            "falls under the local p-value), so something safer stands in for it.",
            None if _has_flat_direction(curvatures) else exceptions.ECMisfitWarning,
        )

    missed_at = misfit(null, spec, curvatures.thresholds, share=_CURVE_MISFIT)
    if missed_at is not None:
        yield Note(
            f"The fitted EC curve misses the simulated Euler characteristics at "
            f"c = {missed_at:.3g}, so its tail is uncertain; see plot_ec().",
            exceptions.ECMisfitWarning,
        )

    if rule.contradicted_at is None and len(rule.ranked) >= MIN_REPLICATES:
        yield from _of_overestimate(rule)


def _has_flat_direction(curvatures: Curvatures) -> bool:
    """Whether the top curvature is zero within its error, as for a field constant along an axis."""
    if not curvatures.determined:
        return False
    standard_error = curvatures.cov[-1, -1] ** 0.5
    return abs(curvatures.lkc[-1]) < _FLAT_STANDARD_ERRORS * standard_error


def _coarse_axes(null: NullSimulation, spec: FieldSpec) -> list[str]:
    """The axes along which too few pairs of neighbours reach the reference threshold together."""
    grid = spec.grid
    assert grid is not None
    n_fields = (null.n_sim - null.n_failed) * spec.sides
    n_hits = null.arrays["total_hits"].sum()
    hit_rate = n_hits / (n_fields * grid.size)
    if n_hits < _MIN_HITS or hit_rate > _MAX_HIT_RATE:
        return []

    # For a Gaussian pair with the correlation r, and with Owen's T function,
    # P(both >= z) = P(one >= z) - 2 T(z, sqrt((1 - r) / (1 + r))).
    slope = np.sqrt((1 - _LEAST_CORRELATION) / (1 + _LEAST_CORRELATION))
    least_pair_rate = hit_rate - 2 * special.owens_t(special.ndtri(hit_rate), slope)

    scanned_axes = [name for name, length in zip(grid.names, grid.shape) if length > 1]
    coarse = []
    for axis, name in enumerate(scanned_axes):
        n_neighbours = grid.cells[2**axis]  # the edges along this axis
        expected = least_pair_rate * n_fields * n_neighbours
        fewest = expected - _PAIR_STANDARD_ERRORS * np.sqrt(expected)
        if null.arrays["total_links"][axis] < fewest and name not in spec.discrete:
            coarse.append(name)
    return coarse


def _of_overestimate(rule: TailRule) -> Iterator[Note]:
    """Report an estimate that is far above the simulated rate where the upper tail begins."""
    c = rule.upper_tail[-1]
    n = len(rule.ranked)
    count = count_reaching(rule.ranked, c)
    # The estimate is a mean number of clusters. This is the Poisson chance of at least one.
    chance = -np.expm1(-_estimate_at(rule, c))
    expected = n * chance

    if _NOTABLE_FACTOR * count < expected and special.bdtr(count, n, chance) < CONTRADICTION_LEVEL:
        text = _mismatch_text(rule, c, "too large, so it understates the significance")
        unusual = _USUAL_OVERESTIMATE * count < expected
        yield Note(text, exceptions.TailMismatchWarning if unusual else None)


def _estimate_at(rule: TailRule, c: float) -> float:
    """The capped estimate at one threshold, before any stretch."""
    return np.exp(rule.estimate(np.array([c])).log[0])


def _mismatch_text(rule: TailRule, c: float, verdict: str) -> str:
    return (
        f"The EC estimate disagrees with the simulated maxima: at c = {c:.4g} it is "
        f"{_estimate_at(rule, c):.2g}, and {count_reaching(rule.ranked, c)} of "
        f"{len(rule.ranked)} reach it. It is {verdict}."
    )
