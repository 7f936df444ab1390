"""The likelihood ratio of each candidate against a null that has nothing to fit.

The alternative is (1 - eta) p + eta g, for the null's density p and the candidate's g (Algeri and
van Dyk, equation (1)). With r_i = g / p at event i, and the odds t = eta / (1 - eta), the
log-likelihood ratio of n events is

    sum_i log(1 + t r_i) - n log(1 + t).

Far events have r_i = 0 and drop out of the sum, so a candidate costs only its near events.
"""

import math
from typing import NamedTuple

import numpy as np

from tohm.geometry.regions import Pair
from tohm.models.mixture.source.candidates import Candidates
from tohm.models.mixture.source.neighbours import (
    Gathered,
    SortedPoints,
    Sources,
    gather,
    gathering_space,
)
from tohm.numerics.jit import kernel
from tohm.numerics.vecmath import log

#: The odds that stand for eta = 1, where the source takes all the events.
_MAX_ODDS = 1e12
#: A step that adds less than this to the LRT is the last. The error left is near its square.
_LAST_GAIN = 1e-5
#: A few steps are enough. This only makes sure that the loop ends.
_MAX_STEPS = 200


class BestOdds(NamedTuple):
    """For each candidate, its LRT and the odds that reach it."""

    lrt: np.ndarray
    odds: np.ndarray


@kernel
def best_odds(ratios: np.ndarray, n: int) -> float:
    """The t that maximises the likelihood of `n` events, of which the near ones have `ratios`.

    With S(t) the sum of r / (1 + t r), the score is S(t) - n / (1 + t). Its root is found from

        1 / S(t) = (1 + t) / n.

    The left side is concave and nearly straight, so Newton's steps from 0 rise to the root.
    """
    odds = 0.0
    for _ in range(_MAX_STEPS):
        total = 0.0
        squares = 0.0
        for i in range(len(ratios)):
            term = ratios[i] / (1 + odds * ratios[i])
            total += term
            squares += term * term
        score = total - n / (1 + odds)
        if score <= 0:
            break
        shortfall = (1 + odds) / n - 1 / total
        slope = squares / total**2 - 1 / n
        # If the left side rises no faster than the right, they never meet.
        step = shortfall / slope if slope > 0 else _MAX_ODDS
        odds = min(odds + step, _MAX_ODDS)
        if score * step < _LAST_GAIN or odds == _MAX_ODDS:
            break
    return odds


@kernel
def _log_ratio(ratios: np.ndarray, odds: float, n: int) -> float:
    if not odds > 0:
        return 0.0
    total = 0.0
    for i in range(len(ratios)):
        total += log(1 + odds * ratios[i])
    return total - n * math.log1p(odds)


@kernel
def _maximize_each(
    events: SortedPoints, sources: Sources, gathered: Gathered, out: BestOdds
) -> None:
    n = len(events.order)
    lrt, odds = out
    for candidate in range(len(lrt)):
        count = gather(events, sources, candidate, gathered)
        ratios = gathered.terms[:count]
        odds[candidate] = best_odds(ratios, n)
        lrt[candidate] = max(2 * _log_ratio(ratios, odds[candidate], n), 0.0)


@kernel
def _evaluate_each(
    events: SortedPoints, sources: Sources, gathered: Gathered, odds: np.ndarray, out: np.ndarray
) -> None:
    n = len(events.order)
    for candidate in range(len(sources.width)):
        count = gather(events, sources, candidate, gathered)
        out[candidate] = _log_ratio(gathered.terms[:count], odds[candidate], n)


def sort_events(candidates: Candidates, data: Pair) -> SortedPoints:
    """Sort events, so that `gather` gives their ratios r to the null as it stands."""
    x, y = data
    null = candidates.null
    return candidates.sort(null.region.embed(x, y), density=null(x, y))


def maximize(candidates: Candidates, data: Pair) -> BestOdds:
    """Fit each candidate's share, with the null held as it stands."""
    events = sort_events(candidates, data)
    best = BestOdds(lrt=np.empty(candidates.size), odds=np.empty(candidates.size))
    _maximize_each(events, candidates.sources, gathering_space(events), best)
    return best


def log_ratios(candidates: Candidates, data: Pair, odds: np.ndarray) -> np.ndarray:
    """The log-likelihood ratio of each candidate at its given odds."""
    events = sort_events(candidates, data)
    out = np.empty(candidates.size)
    _evaluate_each(events, candidates.sources, gathering_space(events), odds, out)
    return out
