"""From an observed statistic and null replicates to a global p-value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tohm.inference import diagnostics
from tohm.inference import tail as tails
from tohm.inference.conditional import GridShares
from tohm.inference.curvatures import Curvatures, estimate_curvatures
from tohm.inference.laws import sigma_of
from tohm.inference.null import NullSimulation
from tohm.inference.protocol import FieldSpec, Note, Observed, tie_floor
from tohm.inference.rule import ENOUGH, TailRule
from tohm.inference.tail import Curve, TailProbability, expected_ec


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that inference knows of a fit."""

    spec: FieldSpec
    observed: Observed
    null: NullSimulation
    curvatures: Curvatures
    #: The p-value rule of ``method="ec"``, which needs a law.
    rule: TailRule | None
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
        if self.method == "mc" or self.rule is None:
            assert self.null.maxima is not None
            return tails.monte_carlo(self.null.maxima, c)[0]
        log = self.rule(c)[0]
        if self.method == "ec":
            return log
        # The sampler knows one point of the tail; the EC curve lends its shape to the rest.
        known = self.tail.log_pvalue
        shape = self.rule.estimate(np.append(c, self.statistic))[0]
        beyond = known + (0 if self.rule.refuted else np.minimum(shape[:-1] - shape[-1], 0))
        return np.where(c >= self.statistic, beyond, np.maximum(log, known))

    def critical_value(self, alpha: float) -> float:
        """The least statistic whose global p-value is at most `alpha`."""
        target = math.log(alpha)
        low, high = -40.0, 69.0  # the search runs over asinh(c)
        if self.log_pvalue_at(np.sinh([high]))[0] > target:
            way = "or a law" if self.rule is None else "or method='ec'"
            way = "as they refute the law" if self.rule and self.rule.refuted else way
            raise ValueError(
                f"{self.tail.n_sim} replicates cannot give a p-value as small as {alpha:g}; that "
                f"needs at least {math.ceil(1 / alpha) - 1}, {way}"
            )
        for _ in range(9):
            mesh = np.linspace(low, high, 65)
            first = max(int(np.argmax(self.log_pvalue_at(np.sinh(mesh)) <= target)), 1)
            low, high = mesh[first - 1], mesh[first]
        return float(np.sinh(high))

    def pvalue_interval(self, alpha: float) -> tuple[float, float]:
        """An interval for the p-value: exact for a Monte Carlo rate, and else log-normal."""
        maxima, log = self.null.maxima, self.tail.log_pvalue
        if self.tail.method == "mc" and maxima is not None:
            count = tails.exceedances(maxima, np.array([self.statistic]))
            low, high = tails.exact_interval(count, len(maxima), alpha)
            return float(low[0]), float(high[0])
        spread = float(sigma_of(math.log(alpha / 2))) * self.tail.relative_error
        return math.exp(log - spread), math.exp(min(log + spread, 0))

    @property
    def sigma_interval(self) -> tuple[float, float]:
        """The range of the significance over one Monte Carlo error of the p-value."""
        log, error = self.tail.log_pvalue, self.tail.relative_error
        local = np.fmin(self.spec.log_local(self.statistic), log)
        least = log + math.log1p(-error) if error < 1 else local
        return float(sigma_of(log + math.log1p(error))), float(sigma_of(least))

    @property
    def trials_factor(self) -> float:
        """The global p-value over the local one."""
        return math.exp(min(self.tail.log_pvalue - self.spec.log_local(self.statistic), 700))


def rule_for(
    spec: FieldSpec, curvatures: Curvatures, null: NullSimulation, grid: GridShares | None
) -> TailRule | None:
    """The p-value rule that some replicates support."""
    if not spec.law.known:
        return None
    top = null.thresholds[-1:]
    clusters = float(top[0]), (np.abs(null.at(top)).sum() + 1) / (null.n_sim + 1)
    return TailRule(
        spec, curvatures, null.maxima, diagnostics.refuted(null, spec, curvatures), clusters, grid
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
) -> Analysis:
    """Estimate the curvatures, take the p-value by `method`, and run the diagnostics.

    A fault warns, and gets the `advice`, only if it bears on the p-value that is reported.
    """
    curvatures = estimate_curvatures(null, spec, thresholds)
    rule, c = rule_for(spec, curvatures, null, grid), np.array([observed.statistic])
    if method == "mc" or rule is None:
        assert null.maxima is not None
        log, error, how = *tails.monte_carlo(null.maxima, c), np.array(["mc"])
    else:
        log, error, how = rule(c)
    # Degenerate weights have missed part of the tail, so they may only raise the p-value.
    if sampled is not None and (not sampled.degenerate or sampled.log_pvalue >= log[0]):
        tail = sampled
    else:
        tail = TailProbability(
            float(log[0]), float(error[0]), str(how[0]), null.n_sim, None, null.n_failed
        )
    curve: list[Note] = []
    law, found = [note for note in notes if note.about_ec], []
    notes, simulated = (
        [note for note in notes if not note.about_ec],
        method == "mc" or tail is sampled,
    )
    if rule is not None:
        law += diagnostics.of_law(null, spec, rule)
        curve += diagnostics.of_curve(null, spec, curvatures, rule)
        enough = np.sum(rule.ranked >= tie_floor(c[0])) >= min(ENOUGH, rule.bulk)
        simulated |= tail.method == "mc" and bool(enough)
    for faults, bears in ((law, not simulated), (curve, not simulated and grid is None)):
        for note in faults:
            aside = Note(f"For the EC estimate, not the p-value: {note.text}", None, True)
            found.append(Note(f"{note.text} {advice}".strip(), note.warning) if bears else aside)
    found += diagnostics.of_failures(null)
    if observed.field is not None:
        found += diagnostics.of_edge(spec, observed.peak, tail.pvalue)
    return Analysis(spec, observed, null, curvatures, rule, method, tail, (*notes, *found))
