"""The true tail of the maximum, by importance sampling from a mixture of alternatives.

Draw a data set from the null with a small probability s, and otherwise from one of the search's
alternatives, or *tilts*, chosen uniformly. Scan it as usual, for the maximum of its field. The
threshold c is, in a fit, the observed statistic. With LR_j the data set's likelihood under
alternative j over that under the fitted null, its weight is

    w = 1{max >= c} / (s + (1 - s) mean_j LR_j),

and the mean of the weights estimates the null probability that the maximum reaches c. This is
unbiased at the data's own size whatever the alternatives are; good ones make it precise. The
effective sample size is (sum w)**2 / sum w**2.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tohm.exceptions import ImportanceWarning, OptimizerWarning, SimulationError
from tohm.geometry.limits import limits
from tohm.inference.null import checked_values, failure_message, first_failure
from tohm.inference.protocol import Data, FieldSpec, Note, Search, Tilts, tie_floor
from tohm.inference.tail import TailProbability
from tohm.numerics.logmath import signed_sum
from tohm.runtime.archive import Arrays
from tohm.runtime.runner import BLOCK, Runner

#: The name of this stage of a run, under which a checkpoint stores it. It is part of the format.
IMPORTANCE_STAGE = "importance"

#: The share s of draws from the null itself, which bounds every weight by its inverse.
_NULL_SHARE = 0.05
#: The relative error at which sampling stops. At 5 sigma it is 0.02 sigma.
_TARGET_ERROR = 0.1
#: The draws before the error is first looked at, since a few may miss the large weights altogether.
_FIRST_DRAWS = 500
#: The most draws without being asked, which bounds the time that poor alternatives can take.
_MAX_DRAWS = 20_000
#: Draw this many times what the error so far suggests, so that one more round is usually enough.
_DRAW_MARGIN = 1.15
#: The error so far is itself uncertain, so one round multiplies the draws by no more than this.
_MAX_GROWTH = 4
#: The error that is left when all the weights are equal.
_ROUNDING_ERROR = 1e-9


@dataclass(frozen=True)
class ImportanceJob:
    """Draws weighted exceedances of `c`. `keep` selects the grid points of the statistic.

    The keys of its arrays are part of the file format:

        "maxima"       each draw's statistic; infinite if it failed, so that it counts as reaching c
        "log_weights"  log w; NaN for a draw that failed before its weight was known
        "errors"       the message of the first failure, if there was one
    """

    search: Search
    spec: FieldSpec
    keep: np.ndarray
    tilts: Tilts
    c: float

    def __call__(self, rng: np.random.Generator, count: int) -> Arrays:
        maxima = np.full(count, np.inf)
        log_weights = np.full(count, np.nan)
        errors = []
        for i in range(count):
            try:
                data = self._draw(rng)
                log_weights[i] = self._log_weight(data)
                values = checked_values(self.search.scan(data), self.keep)
                maxima[i] = self.spec.orient(values).max()
            except MemoryError:
                raise  # this is the machine's failure, not the draw's
            except Exception as error:
                errors.append(failure_message(error))

        reached = maxima >= tie_floor(self.c)
        log_weights = np.where(reached, log_weights, -np.inf)
        return {"maxima": maxima, "log_weights": log_weights, "errors": first_failure(errors)}

    def _draw(self, rng: np.random.Generator) -> Data:
        """Draw a data set from the mixture."""
        if rng.random() < _NULL_SHARE:
            return self.search.draw(rng)
        which = int(rng.integers(self.tilts.size))
        return self.tilts.draw(which, rng)

    def _log_weight(self, data: Data) -> float:
        """The log of a data set's likelihood under the null, over that under the mixture."""
        log_ratios = self.tilts.log_ratios(data)
        if np.isnan(log_ratios).any():
            raise ArithmeticError("the likelihood ratio of an alternative is NaN")
        log_alternatives, _ = signed_sum(log_ratios, (1 - _NULL_SHARE) / len(log_ratios))
        return -float(np.logaddexp(math.log(_NULL_SHARE), log_alternatives))


def sample_tail(runner: Runner, n_sim: int | None) -> tuple[TailProbability, list[Note]]:
    """Take `n_sim` draws, or as many as the target error needs, up to the cap."""
    if n_sim is None:
        cap = min(_MAX_DRAWS, limits.replicates)
        n = min(_FIRST_DRAWS, cap)
    else:
        cap = n_sim
        n = n_sim

    while True:
        arrays = runner.collect(IMPORTANCE_STAGE, n)
        tail = _estimate(arrays, n)
        if n >= cap or tail.relative_error <= _TARGET_ERROR:
            break
        growth = min(_DRAW_MARGIN * (tail.relative_error / _TARGET_ERROR) ** 2, _MAX_GROWTH)
        n = min(BLOCK * math.ceil(n * growth / BLOCK), cap)

    if tail.ess == 0:
        raise SimulationError(
            f"none of {n} importance draws reached the threshold. It may lie above the largest "
            "statistic that data of this size can give; if not, raise n_sim"
        )
    return tail, list(_notes(tail, arrays["errors"], size_was_given=n_sim is not None))


def _estimate(arrays: Arrays, n: int) -> TailProbability:
    """The mean weight of the first `n` draws.

    A resumed run may hold more. Leaving them out makes it take the steps of an unbroken one.
    """
    log_weights = arrays["log_weights"][:n]
    n_failed = int(np.isinf(arrays["maxima"][:n]).sum())
    log_largest = np.nanmax(log_weights)
    if log_largest == -np.inf:  # no draw reached the threshold
        log_pvalue = -math.inf
        relative_error = math.inf
        ess = 0.0
    else:
        # These are relative to the largest, which a draw of unknown weight is also given.
        weights = np.exp(np.nan_to_num(log_weights - log_largest, nan=0.0))
        log_pvalue = min(log_largest + math.log(weights.mean()), 0.0)
        relative_error = weights.std(ddof=1) / (weights.mean() * math.sqrt(n))
        ess = weights.sum() ** 2 / (weights**2).sum()
    return TailProbability(
        log_pvalue=float(log_pvalue),
        relative_error=float(max(relative_error, _ROUNDING_ERROR)),
        method="importance",
        n_sim=n,
        ess=float(ess),
        n_failed=n_failed,
    )


def _notes(tail: TailProbability, errors: np.ndarray, *, size_was_given: bool) -> Iterator[Note]:
    """What the user should know about a sampled tail."""
    n = tail.n_sim
    if tail.degenerate:
        yield Note(
            f"The importance weights degenerate: {n} draws have an effective sample size of "
            f"{tail.ess:.1f}, so the sampled tail is unreliable, and a fit uses it only if it is "
            "above the p-value of method='ec'. Raise n_sim.",
            ImportanceWarning,
        )
    elif not size_was_given and tail.relative_error > _TARGET_ERROR:
        yield Note(
            f"Importance sampling stopped at its cap of {n} draws with an error of "
            f"{tail.relative_error:.0%}. Give a larger n_sim for more precision.",
            ImportanceWarning,
        )
    if tail.n_failed:
        yield Note(
            f"{tail.n_failed} of {n} importance draws failed and count as exceedances, which can "
            f"only raise the p-value. The first failure: {errors[0]}",
            OptimizerWarning,
        )
