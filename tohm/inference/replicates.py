"""Draw the null replicates of a fit, and decide how many.

If a share p of the replicates reach the observed statistic, the rate from n of them has the
relative error sqrt((1 - p) / (p n)). So a large p-value needs few replicates. A very small one is
out of their reach, and needs only as many as the curvatures do.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tohm.inference.limit import Limit
from tohm.inference.null import Reducer, checked_values
from tohm.inference.protocol import Scan, Search
from tohm.inference.rule import ENOUGH_EXCEEDANCES
from tohm.inference.tail import count_reaching
from tohm.runtime.archive import Arrays
from tohm.runtime.runner import BLOCK, Runner

#: The name of this stage of a run, under which a checkpoint stores it. It is part of the format.
NULL_STAGE = "null"

#: The block for the quickest replicates, over which a block's fixed cost is then spread. Like
#: `BLOCK`, it decides what a seed gives, and so is part of the file format.
_LARGE_BLOCK = 10 * BLOCK
#: The relative error at which a simulated rate is precise enough: 0.006 at a p-value of 0.05.
_TARGET_RATE_ERROR = 0.12
#: The count that is assumed when no replicate has reached the statistic yet.
_ASSUMED_COUNT = 0.5
#: Draw this many times what the rate so far suggests, so that one more round is usually enough.
_DRAW_MARGIN = 1.1

#: So many replicates give a rate near one half to a tenth, and the curvatures about as well.
_FRUGAL_REPLICATES = 100
#: No budget has enough replicates for a rate this low. Then they serve only the curvatures.
_BEYOND_ANY_RATE = 1e-3
#: Below this p-value, 7 sigma, an error of a third in it moves the significance by under 0.05.
_OVERWHELMING = 1e-12


@dataclass(frozen=True)
class NullJob:
    """Draws and reduces null fields: from refitted data, or from `limit` if there is one.

    `keep` selects the grid points of the statistic.
    """

    search: Search
    keep: np.ndarray
    limit: Limit | None
    reducer: Reducer

    @property
    def cheap(self) -> bool:
        """Whether a replicate is quick enough for a default fit to draw thousands."""
        return self.search.cost.quick if self.limit is None else self.limit.quick

    @property
    def block(self) -> int:
        """How many replicates share a random stream."""
        if self.limit is not None and self.limit.quick and self.search.exact_limit:
            return _LARGE_BLOCK
        return BLOCK

    def draw_field(self, rng: np.random.Generator) -> np.ndarray:
        """One null field; an error if it failed at any point."""
        if self.limit is None:
            scan = self.search.scan(self.search.draw(rng))
        else:
            scan = Scan(self.limit.draw_fields(rng, 1)[0])
        return checked_values(scan, self.keep)

    def __call__(self, rng: np.random.Generator, count: int) -> Arrays:
        if self.limit is not None and self.limit.quick:
            fields = self.limit.draw_fields(rng, count)
            return self.reducer.reduce(fields[:, self.keep])
        return self.reducer(lambda: self.draw_field(rng), count)


class Budget(NamedTuple):
    """How many null replicates a default fit draws."""

    first: int  # before it first looks at the p-value
    usual: int
    most: int  # only while the simulated rate is about to become precise


def replicate_budget(*, cheap: bool, sparse: bool, tail_from_limit: bool) -> Budget:
    """Choose by the cost of a replicate, and by how much of the p-value rests on them.

    With `tail_from_limit`, the far tail comes from the Gaussian limit, so fewer are needed. The
    numbers trade the time of a fit against its Monte Carlo error; docs/method.md lists them.
    """
    if not cheap:
        most = 100 if tail_from_limit else 200
        return Budget(first=50, usual=most, most=most)
    if sparse:  # the asymptotic law is poor here, so count as far into the tail as we can
        return Budget(first=4000, usual=4000, most=4000)
    return Budget(first=200, usual=400 if tail_from_limit else 1000, most=4000)


def frugal_budget(budget: Budget, log_bonferroni: float) -> Budget:
    """The budget of one of many tests, whose p-value is at most the given Bonferroni bound."""
    first = min(budget.first, _FRUGAL_REPLICATES)
    if log_bonferroni < math.log(_BEYOND_ANY_RATE):
        return Budget(first=first, usual=first, most=first)
    return budget._replace(first=first)


def opening_budget(budget: Budget, log_bonferroni: float) -> Budget:
    """The budget of the first test of a sequence, whose p-value says if there is any effect."""
    if log_bonferroni < math.log(_OVERWHELMING):
        return Budget(first=budget.first, usual=budget.first, most=budget.first)
    return budget


def collect_until_precise(runner: Runner, block: int, budget: Budget, statistic: float) -> Arrays:
    """Draw until the simulated rate at `statistic` is precise, or is clearly out of reach."""
    n = budget.first
    while True:
        arrays = runner.collect(NULL_STAGE, n, block)
        # A resumed run may hold more than n. Leaving them out keeps the steps of an unbroken one.
        count = count_reaching(arrays["maxima"][:n], statistic)
        needed = (n - count) / max(count, _ASSUMED_COUNT) / _TARGET_RATE_ERROR**2

        # Going past the usual number pays only if the rate may then be used.
        count_at_most = count * budget.most / n
        within_reach = count_at_most > ENOUGH_EXCEEDANCES / 2
        cap = budget.most if n >= budget.usual and within_reach else budget.usual
        if needed <= n or n >= cap:
            return arrays
        n_blocks = math.ceil(_DRAW_MARGIN * needed / block)
        n = min(block * n_blocks, cap)
