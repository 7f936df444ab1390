"""The likelihood of a source at each grid point, with the null refitted, from the near events.

Let the null's parameters move by d, in units of their standard errors, and let s_i be the gradient
of the log of its rate at event i. With r_i the source's density over the null's rate, a source of
`a` events has the log-likelihood ratio

    sum_i log(1 + a r_i exp(-d . s_i)) - a - |d|**2 / 2 - R(d).

Far events drop out of the sum. R is what the background's integral holds beyond its square term;
it comes from a quadrature, and only where d is long. For a log-polynomial all this is exact.
"""

from typing import NamedTuple

import numpy as np

from tohm.models.mixture.source.solver import Events, Sources, best_odds, gather, select
from tohm.numerics.jit import kernel
from tohm.numerics.vecmath import exp, log

_FAINT = 2e-4  # events with less than this share of a source's peak ratio enter only linearly


class Nuisance(NamedTuple):
    """The scores s at the sorted events and at the nodes, and the events expected at the nodes.

    `skew` bounds R(d) / |d|**3.
    """

    scores: np.ndarray
    nodes: np.ndarray
    expected: np.ndarray
    skew: float


@kernel
def _combine(d: np.ndarray, rows: np.ndarray, count: int, out: np.ndarray) -> None:
    for i in range(count):
        out[i] = 0.0
    for k in range(len(d)):
        row, weight = rows[k], d[k]
        for i in range(count):
            out[i] += weight * row[i]


@kernel
def _dot(first: np.ndarray, second: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total


@kernel
def _evaluate(
    x: np.ndarray, near: tuple, null: Nuisance, tolerance: float, u: np.ndarray, out: np.ndarray
) -> float:
    """The log-likelihood ratio at x = (a, d); its gradient goes to `out`."""
    ratios, scores, count, cost = near
    a, d, size = x[0], x[1:], len(x) - 1
    length = _dot(d, d, size)
    value, slope = -a * cost - length / 2, -cost
    _combine(d, scores, count, u)
    for i in range(count):
        ratio = ratios[i] * exp(-max(min(u[i], 200.0), -200.0))
        value += log(1 + a * ratio)
        u[i] = ratio / (1 + a * ratio)
        slope += u[i]
    out[0] = slope
    for k in range(size):
        out[1 + k] = -a * _dot(u, scores[k], count) - d[k]
    if null.skew * length**1.5 > tolerance:
        count = len(null.expected)
        _combine(d, null.nodes, count, u)
        for i in range(count):
            bend = exp(min(u[i], 200.0)) - 1 - u[i]
            value -= null.expected[i] * (bend - u[i] * u[i] / 2)
            u[i] = null.expected[i] * bend
        for k in range(size):
            out[1 + k] -= _dot(u, null.nodes[k], count)
    return value


@kernel
def _climb(x: np.ndarray, near: tuple, null: Nuisance, u: np.ndarray, space: np.ndarray) -> float:
    """Maximise from x by BFGS, which starts from the curvature in a and across; NaN if it fails."""
    ratios, scores, count, _ = near
    size, inverse = len(x), space[5:]
    gradient, step, trial, found, change = space[0], space[1], space[2], space[3], space[4]
    value = _evaluate(x, near, null, 1.0, u, gradient)
    own, tolerance = _dot(u, u, count), 5e-4 + 2e-4 * value
    for i in range(count):
        u[i] *= 1 - x[0] * u[i]
    step[0] = 1.0
    for k in range(1, size):
        step[k] = -_dot(u, scores[k - 1], count)
    left = max(own + 1 - _dot(step, step, size), 0.03 * own)
    for k in range(size):
        for m in range(size):
            inverse[k, m] = step[k] * step[m] / left + (k == m and k > 0)
    for attempt in range(200):
        _combine(gradient, inverse, size, step)
        gain = _dot(gradient, step, size) / 2
        # The first curvature is good only where the null can absorb little of the source.
        if gain < (10 if attempt == 0 and left > 0.8 * own else 0.5) * tolerance:
            return value + gain
        length = min(1.0, 0.9 * x[0] / max(-step[0], 1e-300))
        # Far from the null, the objective may rise again where the likelihood does not.
        reach = 3 + _dot(x[1:], x[1:], size - 1) ** 0.5 / 2
        length = min(length, reach / (_dot(step[1:], step[1:], size - 1) ** 0.5 + 1e-300))
        while True:
            for k in range(size):
                trial[k] = x[k] + length * step[k]
            new = _evaluate(trial, near, null, tolerance, u, found)
            if new > value:
                break
            length *= 0.3
            if length < 1e-5:
                return value if gain < 20 * tolerance else np.nan
        for k in range(size):
            step[k], x[k] = trial[k] - x[k], trial[k]
            change[k], gradient[k] = gradient[k] - found[k], found[k]
        value, curvature = new, _dot(step, change, size)
        if curvature > 0:
            _combine(change, inverse, size, found)
            along = 1 + _dot(change, found, size) / curvature
            for k in range(size):
                for m in range(size):
                    update = along * step[k] * step[m] - step[k] * found[m] - found[k] * step[m]
                    inverse[k, m] += update / curvature
    return np.nan


@kernel
def visit(
    events: Events, sources: Sources, work: tuple, null: Nuisance, space: tuple, out: np.ndarray
) -> None:
    """Give each source its row of `out`: the LRT, a and d. The events' weights are 1 / rate."""
    ratios, places, scores, u, small = space
    n = len(events.order)
    for j in range(len(out)):
        gathered, terms, total, peak = gather(events, sources, j, work), work[0], 0.0, 0.0
        for i in range(gathered):
            total += terms[i]
            peak += terms[i] * terms[i]
        if total <= 1:
            continue
        # A term is faint beside the typical one, and if even all n events would leave it small.
        floor = min(_FAINT * peak / total, 0.3 / n)
        count = select(work, gathered, floor, ratios, places)
        cost = 1 - total
        for i in range(count):
            cost += ratios[i]
        for i in range(count):
            u[i] = n * ratios[i] / cost
        odds = best_odds(u[:count], n)
        for k in range(len(scores)):
            source, target = null.scores[k], scores[k]
            for i in range(count):
                target[i] = source[np.uint64(places[i])]
        x = out[j, 1:]
        x[0] = max(n * odds / (1 + odds), 1e-9)
        out[j, 0] = 2 * _climb(x, (ratios, scores, count, cost), null, u, small)


def maximise(events: Events, sources: Sources, work: tuple, null: Nuisance) -> np.ndarray:
    """A row for each source: its LRT, which is NaN if the climb failed, and then a and d."""
    size, n = null.scores.shape
    space = (
        np.empty(n + 1),
        np.empty(n + 1, np.int32),
        np.empty((size, n)),
        np.empty(max(n, len(null.expected))),
        np.empty((size + 6, size + 1)),
    )
    out = np.zeros((len(sources.width), size + 2))
    visit(events, sources, work, null, space, out)
    return out


@kernel
def evaluate(
    events: Events, sources: Sources, work: tuple, terms: np.ndarray, x: np.ndarray, space: tuple
) -> None:
    """For each source and its row (a, d) of x, the sum of log(1 + a r exp(-d . terms))."""
    ratios, places, out = space
    for j in range(len(out)):
        count = select(work, gather(events, sources, j, work), 1e-7 / x[j, 0], ratios, places)
        for i in range(count):
            ratios[i] *= exp(-_dot(x[j, 1:], terms[places[i]], terms.shape[1]))
        for i in range(count):
            out[j] += log(1 + x[j, 0] * ratios[i])
