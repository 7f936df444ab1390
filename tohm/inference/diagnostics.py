"""Check the assumptions of the EC estimate on the replicates that a fit already has.

Each check asks for a fault that is both beyond Monte Carlo error and large enough to matter, so
that more replicates do not turn a harmless approximation into a warning.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from tohm import exceptions
from tohm.geometry.grid import Grid
from tohm.inference.curvatures import Curvatures, informative, misfit
from tohm.inference.laws import Law
from tohm.inference.null import NullSimulation, reference_threshold
from tohm.inference.protocol import FieldSpec, Note, Scan
from tohm.inference.rule import CONTRADICTION, GROSS, TailRule
from tohm.inference.tail import exceedances, expected_ec

#: Below this correlation between neighbouring points, peaks fall between them.
LEAST_CORRELATION = 0.6
#: The factor by which a rate may be off before it matters.
TOLERANCE = 1.5
#: The largest skewness, or root excess kurtosis, for which a score's Gaussian limit is trusted.
MAX_NON_NORMALITY = 0.15


def of_curve(
    null: NullSimulation, spec: FieldSpec, curvatures: Curvatures, rule: TailRule
) -> Iterator[Note]:
    """The faults of the paper's estimate that the null replicates show."""
    if "points" in null.arrays:
        yield from _resolution(null, spec)
    if not rule.estimate.usable:
        # A top curvature within its error of zero is a flat direction, not a fault.
        flat = curvatures.determined and abs(curvatures.lkc[-1]) < 3 * curvatures.cov[-1, -1] ** 0.5
        yield Note(
            "The fitted EC curve is unusable in the tail (its top curvature is not positive, or it "
            "falls under the local p-value), so something safer stands in for it.",
            None if flat else exceptions.ECMisfitWarning,
        )
    if (c := misfit(null, spec, curvatures.thresholds, share=0.15)) is not None:
        yield Note(
            f"The fitted EC curve misses the simulated Euler characteristics at c = {c:.3g}, so "
            f"its tail is uncertain; see plot_ec().",
            exceptions.ECMisfitWarning,
        )
    if rule.contradicted is None and (n := len(rule.ranked)) >= 20:
        c = rule.ranked[rule.bulk - 1]
        count, estimate = (
            exceedances(rule.ranked, np.array([c]))[0],
            np.exp(rule.estimate(np.array([c])).log[0]),
        )
        chance = -np.expm1(
            -estimate
        )  # of at least one cluster, when `estimate` is their mean number
        if TOLERANCE * count < n * chance and special.bdtr(count, n, chance) < CONTRADICTION:
            text = _mismatch(rule, c, "too large, so it understates the significance")
            # Up to a factor of 2 on the safe side is usual for a rough field, such as a step's.
            yield Note(text, exceptions.TailMismatchWarning if 2 * count < n * chance else None)


def of_law(null: NullSimulation, spec: FieldSpec, rule: TailRule) -> Iterator[Note]:
    """The faults of the marginal law, on which every estimate but the simulated rate rests."""
    if "points" in null.arrays:
        yield from _marginal_law(null, spec)
    if rule.contradicted is not None:
        verdict = "too small" + ", so it was stretched to meet them" * (not rule.refuted)
        yield Note(_mismatch(rule, rule.contradicted, verdict), exceptions.TailMismatchWarning)
    if rule.refuted:
        yield Note(
            "The null fields are far heavier in the tail than the law and the EC curve allow, so "
            "nothing is extrapolated: the p-value is what they show by themselves.",
            exceptions.TailMismatchWarning,
        )


def _mismatch(rule: TailRule, c: float, verdict: str) -> str:
    at = np.array([c])
    return (
        f"The EC estimate disagrees with the simulated maxima: at c = {c:.4g} it is "
        f"{np.exp(rule.estimate(at).log[0]):.2g}, and {exceedances(rule.ranked, at)[0]} of "
        f"{len(rule.ranked)} reach it. It is {verdict}."
    )


def _resolution(null: NullSimulation, spec: FieldSpec) -> Iterator[Note]:
    grid = spec.grid
    assert grid is not None
    fields = (null.n_sim - null.n_failed) * spec.sides
    reached = null.arrays["total_hits"].sum()
    rate = reached / (fields * grid.size)
    if reached < 30 or rate > 0.9:
        return
    # For a Gaussian pair with correlation r, P(both >= z) = P(one >= z) - 2 T(z, sqrt((1-r)/(1+r)))
    slope = np.sqrt((1 - LEAST_CORRELATION) / (1 + LEAST_CORRELATION))
    least = rate - 2 * special.owens_t(special.ndtri(rate), slope)
    moving = [name for name, length in zip(grid.names, grid.shape) if length > 1]
    coarse = []
    for axis, name in enumerate(moving):
        needed = least * fields * grid.cells[1 << axis]
        short = null.arrays["total_links"][axis] < needed - 2 * np.sqrt(needed)
        if short and name not in spec.discrete:
            coarse.append(repr(name))
    if coarse:
        yield Note(
            f"The grid does not resolve the field along {', '.join(coarse)}: neighbouring points "
            f"correlate by less than {LEAST_CORRELATION}. Without a finer grid a signal can fall "
            "between points. The EC estimate assumes a smooth field.",
            exceptions.GridResolutionWarning,
        )


def _rates(null: NullSimulation, spec: FieldSpec, rungs: np.ndarray) -> tuple[np.ndarray, ...]:
    """How often one point reaches each rung, how often the law claims, and the rate's error."""
    claimed = np.exp(spec.law.logsf(rungs))
    rates = null.at(rungs, "points") / (spec.size * spec.sides)
    rate, n = rates.mean(axis=0), len(rates)
    # A share of a field has at most the variance of a 0/1 value, which few replicates must assume.
    variance = rates.var(axis=0, ddof=1) * np.maximum(claimed / np.maximum(rate, 1e-30), 1) ** 2
    most = claimed + rate
    return (
        rate,
        claimed,
        np.sqrt(np.where((rate > 0) & (n >= 20), np.minimum(variance, most), most) / n),
    )


def refuted(null: NullSimulation, spec: FieldSpec, curvatures: Curvatures) -> bool:
    """Whether null fields reach a threshold `GROSS` times too often for the law or the EC curve."""
    rungs = informative(null, spec) if "points" in null.arrays else null.thresholds[-1:]
    if "points" in null.arrays:
        rate, claimed, error = _rates(null, spec, rungs)
        return bool(((rate > GROSS * claimed) & (rate > claimed + 4 * error)).any())
    counts, curve = null.at(rungs)[:, 0], expected_ec(spec, curvatures.lkc, curvatures.cov, rungs)
    excess = counts.mean() - 4 * np.sqrt(counts.var(ddof=1) / len(counts))
    return bool(excess > 0 and counts.mean() > GROSS * curve.value[0] and excess > curve.value[0])


def _marginal_law(null: NullSimulation, spec: FieldSpec) -> Iterator[Note]:
    def off(rate: np.ndarray, claimed: np.ndarray, error: np.ndarray) -> np.ndarray:
        far = (rate > TOLERANCE * claimed) | (rate < claimed / TOLERANCE)
        return far & (np.abs(rate - claimed) > 4 * error)

    rungs, n = informative(null, spec), null.n_sim - null.n_failed
    rate, claimed, error = _rates(null, spec, rungs)
    faults = np.flatnonzero(off(rate, claimed, error))
    # Faults in opposite directions cancel over the grid, so single points are checked too.
    reference = reference_threshold(spec.law)
    each, expected = null.arrays["total_hits"] / n, np.exp(spec.log_local(reference))
    stray = off(each, expected, np.sqrt(expected * (1 - expected) / n)).mean()
    if len(faults):
        k = faults[-1]
        finding = (
            f"null fields reach {rungs[k]:.3g} at a rate of {rate[k]:.2g}, not {claimed[k]:.2g}"
        )
    elif stray > 0.1 and n >= 20:
        finding = f"at {stray:.0%} of the grid, null fields reach {reference:.3g} at another rate"
    else:
        return
    yield Note(
        f"The marginal law {spec.law} does not hold: {finding}. The local, Bonferroni and EC "
        f"p-values assume it.",
        exceptions.MarginalLawWarning,
    )


def of_failures(null: NullSimulation) -> Iterator[Note]:
    """Report the replicates that failed."""
    if null.n_failed:
        yield Note(
            f"{null.n_failed} of {null.n_sim} null replicates failed. They count as exceedances, "
            "which can only raise the p-value. "
            f"The first failure: {null.arrays['errors'][0]}",
            exceptions.OptimizerWarning,
        )


def of_scan(scan: Scan, grid: Grid) -> Iterator[Note]:
    """Report the grid points at which the observed fit was not an ordinary one."""
    yield from scan.notes
    if (lost := np.isnan(scan.values)).any():
        yield Note(
            f"The fit failed at {np.count_nonzero(lost)} grid points, which are left out of the "
            f"search: {grid.where(lost)}. Check the model there.",
            exceptions.OptimizerWarning,
        )
    if scan.stalled:
        yield Note(
            f"The optimiser did not converge at {scan.stalled} grid points, where the field may be "
            "too low. Check the model there, or narrow the grid.",
            exceptions.OptimizerWarning,
        )
    if scan.separated:
        yield Note(
            f"There is separation at {scan.separated} grid points: a coefficient is infinite, and "
            "the field holds the limiting likelihood ratio. Trim the grid, or use method='mc'.",
            exceptions.SeparationWarning,
        )


def of_round_off(values: np.ndarray, grid: Grid, law: Law) -> Iterator[Note]:
    """Refuse a user's field with values that only a division by round-off gives; doubt outliers."""
    size, power = np.nan_to_num(np.abs(values), posinf=0), 1 if law.symmetric else 2
    cause = "as when a variance that should be zero is rounding. Leave such points out of the grid"
    ranked = np.sort(np.append(size[size > (usual := law.at_sigma(3.0))], usual))
    if len(gaps := np.flatnonzero(ranked[1:] > 300.0**power * ranked[:-1])):
        far = size >= ranked[gaps[-1] + 1]
        text = f"The field is {size[far][0]:.3g} at {grid.where(far)}, out of all proportion to "
        text += f"the rest ({ranked[gaps[-1]]:.3g} at most), {cause}."
        if size.max() > 1e6**power:
            raise ValueError(text)
        yield Note(text, exceptions.OptimizerWarning)


def of_edge(spec: FieldSpec, index: tuple[int, ...], pvalue: float) -> Iterator[Note]:
    """Report a maximum on the edge. Noise often peaks there, so only a significant one warns."""
    assert spec.grid is not None
    if edges := [repr(name) for name in spec.grid.edges_at(index) if name not in spec.discrete]:
        yield Note(
            f"theta-hat is at the edge of the grid along {', '.join(edges)}, so the best fit may "
            "lie outside. Widen the grid if you can.",
            exceptions.GridEdgeWarning if pvalue < 0.05 else None,
        )


def of_score(non_normality: float) -> Iterator[Note]:
    """Report a score that is too far from its Gaussian limit."""
    if not non_normality <= MAX_NON_NORMALITY:
        yield Note(
            f"simulate='gaussian' cannot be trusted here: the score is far from Gaussian "
            f"(skewness or root kurtosis {non_normality:.2g}), because few observations carry the "
            "signal or the density ratio is heavy-tailed. Use simulate='parametric'.",
            exceptions.ApproximationWarning,
        )
