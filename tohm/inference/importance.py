"""The true tail of the maximum, by importance sampling from a mixture of alternatives.

Draw an alternative j, simulate from it, scan as usual, and average

    1{max >= c} / mean_j(likelihood of alternative j / likelihood of the null).

This is unbiased at the data's own size whatever the alternatives are; good ones make it precise.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tohm.exceptions import ImportanceWarning, OptimizerWarning, SimulationError
from tohm.geometry.limits import limits
from tohm.inference.null import checked_values
from tohm.inference.protocol import FieldSpec, Note, Search, Tilts, tie_floor
from tohm.inference.tail import TailProbability
from tohm.numerics.logmath import signed_sum
from tohm.runtime.archive import Arrays
from tohm.runtime.runner import BLOCK, Runner

TARGET_ERROR = 0.1
FIRST_DRAWS, MAX_DRAWS = 500, 20_000
_ROUNDING = 1e-9  # the error that is left when all the weights are equal
#: The share of draws from the null itself, which bounds every weight by its inverse.
NULL_SHARE = 0.05


@dataclass(frozen=True)
class ImportanceJob:
    """Draws weighted exceedances of `c`. `keep` selects the grid points of the statistic."""

    search: Search
    spec: FieldSpec
    keep: Any
    tilts: Tilts
    c: float

    def __call__(self, rng: np.random.Generator, count: int) -> Arrays:
        maxima, log_weights = np.full(count, np.inf), np.full(count, -np.inf)
        errors = []
        for i in range(count):
            log_weight = math.nan
            try:
                if rng.random() < NULL_SHARE:
                    data = self.search.draw(rng)
                else:
                    data = self.tilts.draw(int(rng.integers(self.tilts.size)), rng)
                log_weight = self._log_weight(data)
                maxima[i] = self.spec.orient(
                    checked_values(self.search.scan(data), self.keep)
                ).max()
            except MemoryError:
                raise
            except Exception as error:  # a failed draw counts as reaching c
                errors.append(f"{type(error).__name__}: {error}")
            if maxima[i] >= tie_floor(self.c):
                log_weights[i] = log_weight
        errors_seen = np.array(errors[:1], dtype=str)
        return {"maxima": maxima, "log_weights": log_weights, "errors": errors_seen}

    def _log_weight(self, data: Any) -> float:
        ratios = self.tilts.log_ratios(data)
        if np.isnan(ratios).any():
            raise ArithmeticError("the likelihood ratio of an alternative is NaN")
        mixture = signed_sum(ratios, (1 - NULL_SHARE) / len(ratios))[0]
        return -float(np.logaddexp(math.log(NULL_SHARE), mixture))


def _estimate(arrays: Arrays, n: int) -> TailProbability:
    log_weights, failed = arrays["log_weights"][:n], int(np.isinf(arrays["maxima"][:n]).sum())
    top = np.nanmax(log_weights)
    if top == -np.inf:
        return TailProbability(-math.inf, math.inf, "importance", n, 0.0, failed)
    weights = np.exp(np.nan_to_num(log_weights - top, nan=0.0))  # no data: the largest weight
    error = max(weights.std(ddof=1) / (weights.mean() * math.sqrt(n)), _ROUNDING)
    ess = weights.sum() ** 2 / (weights**2).sum()
    log = min(top + math.log(weights.mean()), 0.0)
    return TailProbability(float(log), float(error), "importance", n, float(ess), failed)


def sample_tail(runner: Runner, n_sim: int | None) -> tuple[TailProbability, list[Note]]:
    """Take `n_sim` draws, or as many as the target error needs, up to the cap."""
    cap = n_sim or min(MAX_DRAWS, limits.replicates)
    n = n_sim or min(FIRST_DRAWS, cap)
    while True:
        arrays = runner.collect("importance", n)
        tail = _estimate(arrays, n)
        if n >= cap or tail.relative_error <= TARGET_ERROR:
            break
        growth = min(1.15 * (tail.relative_error / TARGET_ERROR) ** 2, 4)
        n = min(BLOCK * math.ceil(n * growth / BLOCK), cap)
    if not tail.ess:
        raise SimulationError(
            f"none of {n} importance draws reached the threshold. It may lie above the largest "
            "statistic that data of this size can give; if not, raise n_sim"
        )
    notes = []
    if tail.degenerate:
        text = (
            f"The importance weights degenerate: {n} draws have an effective sample size of "
            f"{tail.ess:.1f}, so the sampled tail is unreliable, and a fit uses it only if it is "
            "above the p-value of method='ec'. Raise n_sim."
        )
        notes.append(Note(text, ImportanceWarning))
    elif n_sim is None and tail.relative_error > TARGET_ERROR:
        text = (
            f"Importance sampling stopped at its cap of {n} draws with an error of "
            f"{tail.relative_error:.0%}. Give a larger n_sim for more precision."
        )
        notes.append(Note(text, ImportanceWarning))
    if tail.n_failed:
        text = (
            f"{tail.n_failed} of {n} importance draws failed and count as exceedances, which can "
            f"only raise the p-value. The first failure: {arrays['errors'][0]}"
        )
        notes.append(Note(text, OptimizerWarning))
    return tail, notes
