"""Test for a set of several effects at once, none of which need be significant alone.

Let T_k be the statistic of the best set of k effects, and m_k and s_k its mean and standard
deviation in null replicates that went through the same search. The test's statistic is

    S = max over k >= 2 of (T_k - m_k) / s_k,

and its p-value is the share of replicates whose S is as large. So it allows for the choice of the
places and of their number.

Past the last replicates the tail of S is continued as an exponential one, whose scale is their
mean excess over a high threshold. Each T_k has a tail like a chi-square's with several degrees of
freedom, which falls ever faster. So that continuation errs on the safe side.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from tohm.inference.tail import TailProbability, count_reaching
from tohm.runtime.archive import Arrays
from tohm.runtime.runner import Cost, Resources, running

_STAGE = "sets"
#: The replicates that are searched together, and share a random stream.
_BLOCK = 50
#: The most values of simulated data to hold at once: 16 MB.
_MAX_VALUES = 2**21
#: The numbers of replicates after which drawing may stop.
_LOOKS = (50, 100, 200, 400, 1000)
#: With so many exceedances the p-value is known to about a half, and drawing may stop.
_ENOUGH_EXCEEDANCES = 5
#: The exponential tail is fitted to so many of the highest replicates, and needs this many in all.
_TAIL_REPLICATES = 40
_MIN_REPLICATES_FOR_TAIL = 200
#: Its scale is raised by two of its standard errors.
_TAIL_MARGIN = 1 + 2 / math.sqrt(_TAIL_REPLICATES)
#: Once the continued tail is below this, more replicates could not reach it, and drawing stops.
_FAR_TAIL = 1e-4
#: Added to the standardised statistic of a pair. A short plateau is the commonest set that a single
#: test misses, and this keeps the larger sets from adding chance breaks to it.
_PAIR_BONUS = 0.5
#: Keeps a statistic that does not vary from being divided by zero.
_LEAST_SPREAD = 1e-9


class SetScanner(ABC):
    """A search for the best sets of 1, 2, ... further effects."""

    #: T_k of the observed data, for k from 1.
    statistics: np.ndarray
    #: The number of values in one data set.
    n_values: int
    cost: Cost
    #: Whether the tails of the T_k are no heavier than a chi-square's.
    light_tailed: bool

    @abstractmethod
    def simulate(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The T_k of `count` null replicates, a row for each."""


@dataclass(frozen=True)
class SetTest:
    """The outcome: the `size` of the most significant set, its T_k, and the p-value."""

    size: int
    #: The largest size that was tried.
    largest: int
    statistic: float
    tail: TailProbability


@dataclass(frozen=True)
class _SetJob:
    scanner: SetScanner

    def __call__(self, rng: np.random.Generator, count: int) -> Arrays:
        at_once = max(_MAX_VALUES // self.scanner.n_values, 1)
        sizes = [min(at_once, count - first) for first in range(0, count, at_once)]
        statistics = np.vstack([self.scanner.simulate(rng, size) for size in sizes])
        return {"maxima": statistics[:, -1], "statistics": statistics, "errors": np.array([], str)}


def simulate_set_test(scanner: SetScanner, resources: Resources, level: float) -> SetTest:
    """Draw replicates until the p-value is roughly known, and on which side of `level` it lies."""
    jobs = {_STAGE: _SetJob(scanner)}
    # The replicates are quick to draw again, so they are kept in no checkpoint.
    resources = replace(resources, checkpoint=None)
    with running(jobs, resources, lambda stored: {}, scanner.cost) as runner:
        for n in _LOOKS:
            test = _judge(scanner, runner.collect(_STAGE, n, _BLOCK)["statistics"])
            if _is_settled(test.tail, level):
                break
    return test


def _is_settled(tail: TailProbability, level: float) -> bool:
    """Whether more replicates would change neither the decision nor, by much, the p-value."""
    if tail.pvalue < _FAR_TAIL:
        return True
    is_known = tail.pvalue * (tail.n_sim + 1) > _ENOUGH_EXCEEDANCES
    return is_known and abs(tail.pvalue - level) > 2 * tail.pvalue_se


def _judge(scanner: SetScanner, replicates: np.ndarray) -> SetTest:
    """The test, given the T_k of some replicates."""
    mean = replicates.mean(axis=0)
    spread = np.maximum(replicates.std(axis=0, ddof=1), _LEAST_SPREAD)

    def standardised(statistics: np.ndarray) -> np.ndarray:
        """For the sizes from 2."""
        values = ((statistics - mean) / spread)[..., 1:]
        values[..., 0] += _PAIR_BONUS
        return values

    observed = standardised(scanner.statistics)
    size = int(observed.argmax()) + 2
    tail = _tail(standardised(replicates).max(axis=1), observed.max(), scanner.light_tailed)
    return SetTest(size, len(mean), float(scanner.statistics[size - 1]), tail)


def _tail(maxima: np.ndarray, statistic: float, light_tailed: bool) -> TailProbability:
    """The p-value of S. If no replicate reaches it, it is an upper limit."""
    n = len(maxima)
    count = count_reaching(maxima, statistic)
    rate = (count + 1) / (n + 1)
    if count:
        return TailProbability(math.log(rate), math.sqrt((1 - rate) / (rate * n)), "mc", n)

    log_limit = math.log(rate)
    if light_tailed and n >= _MIN_REPLICATES_FOR_TAIL:
        log_limit = min(log_limit, log_continued_tail(maxima, statistic))
    return TailProbability(log_limit, 0.0, "mc-bound", n)


def log_continued_tail(maxima: np.ndarray, statistic: float) -> float:
    """The log of the exponential tail that continues some `maxima`, at a higher `statistic`."""
    threshold, *highest = np.sort(maxima)[-_TAIL_REPLICATES - 1 :]
    scale = _TAIL_MARGIN * max(np.mean(highest) - threshold, _LEAST_SPREAD)
    return math.log(_TAIL_REPLICATES / len(maxima)) - (statistic - threshold) / scale
