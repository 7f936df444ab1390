"""From an observed statistic and null replicates to a global p-value.

`analyse` estimates the curvatures (curvatures.py), takes the p-value by the chosen method (rule.py,
tail.py), and gathers the notes (null_checks.py, diagnostics.py, and for a user's own fields
skewed_tail.py and near_peak.py). It simulates nothing.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tohm.inference import diagnostics, near_peak, null_checks, skewed_tail
from tohm.inference.conditional import GridShares
from tohm.inference.curvatures import Curvatures, estimate_curvatures
from tohm.inference.laws import sigma_of
from tohm.inference.null import NullSimulation
from tohm.inference.protocol import FieldSpec, Note, Observed, tie_floor
from tohm.inference.rule import ClusterRate, TailRule, enough_exceedances
from tohm.inference.tail import (
    Curve,
    PValues,
    TailProbability,
    exact_interval,
    exceedances,
    expected_ec,
    monte_carlo,
)

#: A critical value is sought over asinh(c), which resolves thresholds of any size alike. This range
#: is from about -1e17 to 5e29.
_ASINH_RANGE = (-40.0, 69.0)
#: The p-values of many thresholds cost little more than one, so each round cuts the range into many
#: parts. These rounds narrow it to 6e-15.
_SEARCH_PARTS = 64
_SEARCH_ROUNDS = 9
#: exp overflows just past 709.
_MAX_LOG_TRIALS_FACTOR = 700


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that inference knows of a fit."""

    spec: FieldSpec
    observed: Observed
    null: NullSimulation
    curvatures: Curvatures
    #: The p-value rule of ``method="ec"``, which needs a law and Euler characteristics.
    rule: TailRule | None
    #: The method that was asked for. `tail.method` says how the p-value was in fact obtained.
    method: str
    tail: TailProbability
    notes: tuple[Note, ...]

    @property
    def statistic(self) -> float:
        """The field's maximum."""
        return self.observed.statistic

    @property
    def shares(self) -> GridShares | None:
        """What gives the expected EC of the grid itself, if that was sampled."""
        return None if self.rule is None else self.rule.estimate.grid

    def expected_ec(self, c: np.ndarray) -> Curve:
        """The paper's estimate, untouched."""
        return expected_ec(self.spec, self.curvatures.lkc, self.curvatures.cov, c)

    def log_pvalue_at(self, c: np.ndarray) -> np.ndarray:
        """The log p-value that this fit's method gives to other values of the statistic."""
        log_pvalues = _replicate_pvalues(self.null, self.rule, self.method, c).log
        if self.method != "importance" or self.rule is None:
            return log_pvalues

        # The sampler knows one point of the tail. Below it, no p-value may be smaller than that.
        log_sampled = self.tail.log_pvalue
        below = np.maximum(log_pvalues, log_sampled)
        # Beyond it the EC curve lends its shape, unless the replicates refute the law.
        beyond = np.full(len(c), log_sampled)
        if not self.rule.refuted:
            log_estimates = self.rule.estimate(np.append(c, self.statistic)).log
            beyond += np.minimum(log_estimates[:-1] - log_estimates[-1], 0)
        return np.where(c >= self.statistic, beyond, below)

    def critical_value(self, alpha: float) -> float:
        """The least statistic whose global p-value is at most `alpha`."""
        log_alpha = math.log(alpha)
        low, high = _ASINH_RANGE
        log_least = self.log_pvalue_at(np.sinh([high]))[0]
        if log_least > log_alpha:
            raise ValueError(
                f"{self.tail.n_sim} replicates cannot give a p-value as small as {alpha:g}: the "
                f"least is {math.exp(log_least):.3g}. {self._why_out_of_reach(alpha)}"
            )
        for _ in range(_SEARCH_ROUNDS):
            mesh = np.linspace(low, high, _SEARCH_PARTS + 1)
            significant = self.log_pvalue_at(np.sinh(mesh)) <= log_alpha
            first = max(int(np.argmax(significant)), 1)
            low = mesh[first - 1]
            high = mesh[first]
        return float(np.sinh(high))

    def _why_out_of_reach(self, alpha: float) -> str:
        """Say why no statistic has a p-value as small as `alpha`, and what would help."""
        null = self.null
        reasons = []
        refuted = self.rule is not None and self.rule.refuted
        if refuted:
            reasons.append("Nothing is extrapolated, as they refute the law.")

        if null.maxima is None:
            reasons.append("Count their ECs at a higher threshold too, or give the null fields.")
        elif refuted and self.method == "importance":
            reasons.append("Use null_tail(c) to sample the tail at higher thresholds.")
        elif null.n_failed:
            reasons.append(f"The {null.n_failed} that failed count as reaching any statistic.")
        elif refuted:
            reasons.append(f"That needs at least {math.ceil(1 / alpha) - 1} replicates.")
        else:
            other_way = "method='ec'" if null.has_ec else "whole null fields and a law"
            reasons.append(f"That needs at least {math.ceil(1 / alpha) - 1}, or {other_way}.")
        return " ".join(reasons)

    def pvalue_interval(self, alpha: float) -> tuple[float, float]:
        """An interval for the p-value: exact for a Monte Carlo rate, and else log-normal."""
        maxima = self.null.maxima
        if self.tail.method == "mc" and maxima is not None:
            count = exceedances(maxima, np.array([self.statistic]))
            low, high = exact_interval(count, len(maxima), alpha)
            return float(low[0]), float(high[0])

        normal_quantile = float(sigma_of(math.log(alpha / 2)))
        half_width = normal_quantile * self.tail.relative_error
        log_low = self.tail.log_pvalue - half_width
        log_high = min(self.tail.log_pvalue + half_width, 0)
        return math.exp(log_low), math.exp(log_high)

    @property
    def sigma_interval(self) -> tuple[float, float]:
        """The range of the significance over one Monte Carlo error of the p-value."""
        log_pvalue = self.tail.log_pvalue
        error = self.tail.relative_error
        log_high = log_pvalue + math.log1p(error)
        if error < 1:
            log_low = log_pvalue + math.log1p(-error)
        else:
            # One error would take the p-value below zero, but it cannot be under the local one.
            log_low = np.fmin(self.spec.log_local(self.statistic), log_pvalue)
        return float(sigma_of(log_high)), float(sigma_of(log_low))

    @property
    def trials_factor(self) -> float:
        """The global p-value over the local one."""
        log_factor = self.tail.log_pvalue - self.spec.log_local(self.statistic)
        return math.exp(min(log_factor, _MAX_LOG_TRIALS_FACTOR))


def rule_for(
    spec: FieldSpec, curvatures: Curvatures, null: NullSimulation, grid: GridShares | None
) -> TailRule | None:
    """The p-value rule that some replicates support; None if they give only their maxima."""
    if not null.has_ec:
        return None
    # As in a Monte Carlo p-value, the observed field adds one to the clusters and the replicates.
    highest = null.thresholds[-1:]
    mean_clusters = (np.abs(null.at(highest)).sum() + 1) / (null.n_sim + 1)
    return TailRule(
        spec,
        curvatures,
        null.maxima,
        refuted=null_checks.refutes_law(null, spec, curvatures),
        clusters=ClusterRate(threshold=float(highest[0]), mean=mean_clusters),
        grid=grid,
    )


def analyse(
    spec: FieldSpec,
    observed: Observed,
    null: NullSimulation,
    method: str,
    thresholds: np.ndarray | None,
    notes: Sequence[Note] = (),
    sampled: TailProbability | None = None,
    grid: GridShares | None = None,
    advice: str = "",
    lender: Analysis | None = None,
) -> Analysis:
    """Estimate the curvatures, take the p-value by `method`, and run the diagnostics.

    `notes` are those of the model and the scan. `sampled` is the tail from importance sampling, and
    `grid` the expected EC of the grid itself, if there are any. A fault warns, and gets the
    `advice`, only if it bears on the p-value that is reported. If `null` was borrowed, `lender` is
    the analysis that it was drawn for, on whose grid it is examined.
    """
    if lender is None:
        null_spec = spec
        curvatures = estimate_curvatures(null, spec, thresholds)
    else:
        null_spec = lender.spec
        curvatures = lender.curvatures
    rule = rule_for(spec, curvatures, null, grid)
    tail = _replicate_tail(null, rule, method, observed.statistic)
    # Degenerate weights have missed part of the tail, so they may only raise the p-value.
    if sampled is not None and (not sampled.degenerate or sampled.log_pvalue >= tail.log_pvalue):
        tail = sampled

    law_faults = [note for note in notes if note.about_ec]
    curve_faults: list[Note] = []
    simulated = method == "mc" or tail is sampled or _is_sound_rate(tail, rule, observed.statistic)
    if rule is not None:
        law_faults += null_checks.of_law(null, null_spec, rule)
        curve_faults += null_checks.of_curve(null, null_spec, curvatures, rule)
    if not simulated:
        law_faults += skewed_tail.of_skewness(null.arrays, spec, observed.statistic)

    # With the expected EC of the grid to keep it in bounds, the fitted curve can do little harm.
    rests_on_curve = not simulated and grid is None
    all_notes = [note for note in notes if not note.about_ec]
    if tail.pvalue > diagnostics.WARNING_LEVEL:
        all_notes = [note for note in all_notes if not note.if_significant]
    all_notes += _worded(law_faults, advice, bear_on_pvalue=not simulated)
    all_notes += _worded(curve_faults, advice, bear_on_pvalue=rests_on_curve)
    if not simulated and not law_faults:
        all_notes += skewed_tail.of_unchecked_tail(
            null.arrays, spec, observed.statistic, tail.pvalue
        )
    all_notes += near_peak.of_spread(null.arrays, spec, observed)
    all_notes += diagnostics.of_failures(null)
    if observed.field is not None:
        all_notes += diagnostics.of_edge(spec, observed.peak, tail.pvalue)

    return Analysis(
        spec=spec,
        observed=observed,
        null=null,
        curvatures=curvatures,
        rule=rule,
        method=method,
        tail=tail,
        notes=tuple(all_notes),
    )


def _replicate_pvalues(
    null: NullSimulation, rule: TailRule | None, method: str, c: np.ndarray
) -> PValues:
    """The p-values that the null replicates give: by their plain rate, or else by the rule."""
    if method != "mc" and rule is not None:
        return rule(c)
    assert null.maxima is not None
    rate = monte_carlo(null.maxima, c)
    return PValues(rate.log, rate.error, method=np.full(np.shape(c), "mc"))


def _replicate_tail(
    null: NullSimulation, rule: TailRule | None, method: str, statistic: float
) -> TailProbability:
    """`_replicate_pvalues` at the observed statistic."""
    pvalues = _replicate_pvalues(null, rule, method, np.array([statistic]))
    return TailProbability(
        log_pvalue=float(pvalues.log[0]),
        relative_error=float(pvalues.error[0]),
        method=str(pvalues.method[0]),
        n_sim=null.n_sim,
        n_failed=null.n_failed,
    )


def _is_sound_rate(tail: TailProbability, rule: TailRule | None, statistic: float) -> bool:
    """Whether the rule chose the simulated rate, and enough replicates are behind it.

    It may also choose a rate of very few, because the law failed. That failure must still warn.
    """
    if rule is None or tail.method != "mc":
        return False
    count = np.count_nonzero(rule.ranked >= tie_floor(statistic))
    return bool(count >= enough_exceedances(len(rule.ranked), beside_grid=False))


def _worded(faults: Iterable[Note], advice: str, *, bear_on_pvalue: bool) -> list[Note]:
    """Faults of the EC estimate, as warnings with advice if they matter, and else as asides."""
    if bear_on_pvalue:
        return [Note(f"{fault.text} {advice}".strip(), fault.warning) for fault in faults]
    return [
        Note(f"For the EC estimate, not the p-value: {fault.text}", about_ec=True)
        for fault in faults
    ]
