"""From an observed statistic and null replicates to a global p-value."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tohm.exceptions import MarginalLawWarning
from tohm.inference import diagnostics
from tohm.inference.curvatures import Curvatures, estimate_curvatures
from tohm.inference.null import NullSimulation
from tohm.inference.protocol import FieldSpec, Note
from tohm.inference.tail import Curve, TailProbability, TailRule, expected_ec, monte_carlo


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that inference knows of a fit. `field` is None when only its maximum is known."""

    spec: FieldSpec
    field: np.ndarray | None
    statistic: float
    null: NullSimulation
    curvatures: Curvatures
    method: str
    tail: TailProbability
    notes: tuple[Note, ...]

    @cached_property
    def rule(self) -> TailRule:
        """The p-value rule of ``method="ec"``."""
        return TailRule(self.spec, self.curvatures, self.null.maxima)

    def expected_ec(self, c: np.ndarray) -> Curve:
        """The paper's estimate, untouched."""
        return expected_ec(self.spec, self.curvatures.lkc, self.curvatures.cov, c)

    def log_pvalue_at(self, c: np.ndarray) -> np.ndarray:
        """The log p-value that this fit's method gives to other values of the statistic."""
        if self.method == "mc":
            assert self.null.maxima is not None
            return monte_carlo(self.null.maxima, c)[0]
        log = self.rule(c)[0]
        if self.method == "ec":
            return log
        # The sampler knows one point of the tail; the EC curve lends its shape to the rest.
        known = self.tail.log_pvalue
        shift = known - self.rule(np.array([self.statistic]))[0][0]
        return np.where(c >= self.statistic, log + shift, np.maximum(log, known))


def peak_index(spec: FieldSpec, field: np.ndarray) -> tuple[int, ...]:
    """The array index of the field's maximum."""
    return tuple(map(int, np.unravel_index(np.nanargmax(spec.orient(field)), field.shape)))


def analyse(
    spec: FieldSpec,
    observed: np.ndarray | float,
    null: NullSimulation,
    method: str,
    thresholds: np.ndarray | None,
    notes: Sequence[Note] = (),
    sampled: TailProbability | None = None,
) -> Analysis:
    """Estimate the curvatures, take the p-value by `method`, and run the diagnostics."""
    field = observed if isinstance(observed, np.ndarray) else None
    statistic = float(observed if field is None else np.nanmax(spec.orient(field)))
    curvatures = estimate_curvatures(null, spec, thresholds)
    rule, c = TailRule(spec, curvatures, null.maxima), np.array([statistic])
    if method == "mc":
        assert null.maxima is not None
        log, error, how = *monte_carlo(null.maxima, c), np.array(["mc"])
    else:
        log, error, how = rule(c)
    # Degenerate weights have missed part of the tail, so they may only raise the p-value.
    if sampled is not None and (not sampled.degenerate or sampled.log_pvalue >= log[0]):
        tail = sampled
    else:
        tail = TailProbability(
            float(log[0]), float(error[0]), str(how[0]), null.n_sim, None, null.n_failed
        )
    found = [note for note in notes if note.warning is MarginalLawWarning]
    notes = [note for note in notes if note not in found]
    found += diagnostics.of_replicates(null, spec, curvatures, rule)
    if method == "mc" or tail is sampled:
        found = [Note(f"For the EC estimate, not the p-value: {note.text}") for note in found]
    found += diagnostics.of_failures(null)
    if field is not None:
        found += diagnostics.of_edge(spec, peak_index(spec, field), tail.pvalue)
    return Analysis(spec, field, statistic, null, curvatures, method, tail, (*notes, *found))
