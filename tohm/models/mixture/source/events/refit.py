"""Fit each candidate and refit the null beside it, from the near events alone.

`scan` derives the log-likelihood ratio that is maximised here:

    l(a, d) = sum_i log(1 + a r_i exp(-d . s_i)) - a - |d|**2 / 2 - R(d).

    a       the candidate's expected events
    d       the displacement of the null's parameters, in their standard errors
    r_i     the candidate's density over the null's rate, at event i
    s_i     the gradient in d of the log of the null's rate, at event i

R comes from the quadrature of the background. If node q expects m_q of its events, and t_q is the
gradient in d of log m_q, then with u_q = d . t_q,

    R(d) = sum_q m_q (exp(u_q) - 1 - u_q - u_q**2 / 2).

Two shortcuts save most of the time. R is of third order, and is left out while a bound shows that
it is negligible. And an event where the candidate is *faint* adds just a r_i to the sum, whatever
d is, which is counted with the term -a.

The maximum is found by the BFGS method, since a Hessian would cost a pass over the events for each
pair of parameters. Its vector of parameters is x = (a, d).
"""

from typing import NamedTuple

import numpy as np

from tohm.models.mixture.source.events.solver import best_odds
from tohm.models.mixture.source.floats import TINY
from tohm.models.mixture.source.neighbours import (
    Gathered,
    SortedPoints,
    Sources,
    gather,
    gathering_space,
    select,
)
from tohm.numerics.jit import kernel
from tohm.numerics.vecmath import exp, log

#: An event is faint if its r is below the first of these times that of the candidate's typical
#: event, and if a r would be below the second even with a = n, the number of events. Then
#: log(1 + a r) is close to a r, or else tiny.
_FAINT_SHARE = 2e-4
_MAX_FAINT_TERM = 0.3
#: The least a to start from. Steps are cut in proportion to a, so it must not be zero.
_LEAST_START = 1e-9
#: The error that is allowed in l: this much, plus this share of its starting value. That is about
#: 0.01 in an LRT of 25, which moves a p-value by half a percent.
_ABSOLUTE_TOLERANCE = 5e-4
_RELATIVE_TOLERANCE = 2e-4
#: The climb ends when a step promises less than this many tolerances. That rise is then added.
_CONVERGED_TOLERANCES = 0.5
#: The first curvature is good if the null leaves this share of the information in a. The first
#: step's promise is then trusted up to this many tolerances, and most candidates take no step.
_SEPARATE_SHARE = 0.8
_TRUSTED_TOLERANCES = 10
#: A climb that can rise no further has failed if it still promised this many tolerances.
_FAILED_TOLERANCES = 20
#: The first curvature leaves at least this share of the information in a, so it stays positive.
_LEAST_INFORMATION_SHARE = 0.03
#: One step takes away at most this share of a, which stays positive.
_MAX_FALL = 0.9
#: One step moves d by at most this, plus half its length. Far from the null, l(a, d) may rise
#: again where the true likelihood does not.
_MAX_DISPLACEMENT_STEP = 3
#: A step that does not rise is cut to this share, until it is this short.
_BACKTRACK = 0.3
_LEAST_LENGTH = 1e-5
#: No true maximum has a above the number of events n. Beside a held source l may rise without end,
#: and a climb that takes a past this many times n is left to an exact refit.
_RUNAWAY_MULTIPLE = 2
#: So is a climb of more steps than this.
_MAX_STEPS = 200
#: Keeps the exponentials, and their products, finite at a wild trial point.
_MAX_EXPONENT = 200.0


class NullExpansion(NamedTuple):
    """What l needs of the null. The scores have a row for each coordinate of d."""

    #: s, at the sorted events.
    event_scores: np.ndarray
    #: t and m, at the nodes.
    node_scores: np.ndarray
    node_counts: np.ndarray
    #: A bound on the leading term of R(d), over |d|**3.
    cubic_bound: float


def null_expansion(
    event_scores: np.ndarray, node_scores: np.ndarray, node_counts: np.ndarray
) -> NullExpansion:
    """Complete the expansion with its bound on R, whose leading term is sum m u**3 / 6.

    For a d of unit length, sum m u**2 is at most 1, and u**2 is at most the node's leverage |t|**2.
    So sum m u**3 is at most the largest |t|; and, by the Cauchy-Schwarz inequality, at most the
    root of sum m |t|**4.

    Without held sources, sum m u**2 is the information along d, which is 1. With them it can be
    larger, as a source can make up for a change of the background. The bound is then only a guide.
    """
    leverage = (node_scores**2).sum(axis=0)
    third_moment = min(leverage.max(), node_counts @ leverage**2) ** 0.5
    return NullExpansion(event_scores, node_scores, node_counts, float(third_moment / 6))


class Refits(NamedTuple):
    """The maximum for each candidate: its LRT, which is NaN if the climb failed; a; and d."""

    lrt: np.ndarray
    n_events: np.ndarray
    displacement: np.ndarray


class _NearEvents(NamedTuple):
    """One candidate's events that are not faint: the first `n_near` columns of the arrays."""

    ratios: np.ndarray
    scores: np.ndarray
    n_near: int
    #: What l loses for each unit of a: 1, less the r of all the faint events.
    cost: float


class _Space(NamedTuple):
    """The arrays that all the candidates of a scan use in turn."""

    #: The r, the number among the sorted events, and the s of each near event.
    ratios: np.ndarray
    events: np.ndarray
    scores: np.ndarray
    #: A value for each event or node.
    scratch: np.ndarray
    #: The rows are the vectors of a climb, and the estimate of the inverse of minus its Hessian.
    vectors: np.ndarray
    inverse: np.ndarray


#: The rows of `_Space.vectors`.
_X, _GRADIENT, _STEP, _TRIAL, _TRIAL_GRADIENT, _GRADIENT_FALL, _IMPLIED_STEP = range(7)


@kernel
def dot(first: np.ndarray, second: np.ndarray, count: int) -> float:
    """The inner product of the first `count` elements. On short vectors it is quicker than BLAS."""
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total


@kernel
def _combine(weights: np.ndarray, rows: np.ndarray, count: int, out: np.ndarray) -> None:
    """Write the first `count` elements of ``weights @ rows`` to `out`."""
    for i in range(count):
        out[i] = 0.0
    for k in range(len(weights)):
        row = rows[k]
        weight = weights[k]
        for i in range(count):
            out[i] += weight * row[i]


@kernel
def _evaluate(
    x: np.ndarray,
    near: _NearEvents,
    null: NullExpansion,
    tolerance: float,
    scratch: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """l at x, with its gradient written to `gradient`. R is left out if it is below `tolerance`.

    With r~ = r exp(-d . s) and v = r~ / (1 + a r~), the sum over the events has the derivative
    sum v in a, and -a sum v s in d. If R is left out, `scratch` ends up holding v.
    """
    a = x[0]
    d = x[1:]
    squared_length = dot(d, d, len(d))
    value = -a * near.cost - squared_length / 2

    slope_in_a = -near.cost
    _combine(d, near.scores, near.n_near, scratch)
    for i in range(near.n_near):
        log_rate_change = max(min(scratch[i], _MAX_EXPONENT), -_MAX_EXPONENT)
        ratio = near.ratios[i] * exp(-log_rate_change)
        value += log(1 + a * ratio)
        scratch[i] = ratio / (1 + a * ratio)
        slope_in_a += scratch[i]
    gradient[0] = slope_in_a
    for k in range(len(d)):
        gradient[1 + k] = -a * dot(scratch, near.scores[k], near.n_near) - d[k]

    if null.cubic_bound * squared_length**1.5 > tolerance:
        # Subtract R, and its gradient sum m (exp(u) - 1 - u) t.
        n_nodes = len(null.node_counts)
        _combine(d, null.node_scores, n_nodes, scratch)
        for q in range(n_nodes):
            u = scratch[q]
            beyond_linear = exp(min(u, _MAX_EXPONENT)) - 1 - u
            value -= null.node_counts[q] * (beyond_linear - u * u / 2)
            scratch[q] = null.node_counts[q] * beyond_linear
        for k in range(len(d)):
            gradient[1 + k] -= dot(scratch, null.node_scores[k], n_nodes)
    return value


@kernel
def _first_inverse(
    a: float, near: _NearEvents, v: np.ndarray, direction: np.ndarray, inverse: np.ndarray
) -> bool:
    """Write to `inverse` that of minus the Hessian at d = 0, and return whether it can be trusted.

    `v` is as `_evaluate` left it, and is overwritten, as is `direction`. Minus the Hessian is

        [[A, c'], [c, identity]],    A = sum v**2,    c = sum v (1 - a v) s,

    if the candidate's own curvature in d is ignored. With w = (1, -c), its inverse is
    w w' / (A - |c|**2), plus the identity in d.
    """
    size = len(direction)
    information = dot(v, v, near.n_near)
    for i in range(near.n_near):
        v[i] *= 1 - a * v[i]
    direction[0] = 1.0
    for k in range(1, size):
        direction[k] = -dot(v, near.scores[k - 1], near.n_near)
    left = information + 1 - dot(direction, direction, size)  # |w|**2 is 1 + |c|**2
    left = max(left, _LEAST_INFORMATION_SHARE * information)
    for k in range(size):
        for m in range(size):
            inverse[k, m] = direction[k] * direction[m] / left
        if k > 0:
            inverse[k, k] += 1.0
    return left > _SEPARATE_SHARE * information


@kernel
def _longest_length(x: np.ndarray, step: np.ndarray) -> float:
    """The share of a step that keeps a positive, and does not take d too far."""
    size = len(x) - 1
    length = min(1.0, _MAX_FALL * x[0] / max(-step[0], TINY))
    allowed = _MAX_DISPLACEMENT_STEP + dot(x[1:], x[1:], size) ** 0.5 / 2
    proposed = dot(step[1:], step[1:], size) ** 0.5
    return min(length, allowed / (proposed + TINY))


@kernel
def _update_inverse(
    inverse: np.ndarray, step: np.ndarray, gradient_fall: np.ndarray, implied_step: np.ndarray
) -> None:
    """The BFGS update, after which `inverse` maps the fall of the gradient to the step taken.

    It is skipped where l is not concave, so that steps still lead uphill. `implied_step` is space.
    """
    size = len(step)
    curvature = dot(step, gradient_fall, size)
    if not curvature > 0:
        return
    _combine(gradient_fall, inverse, size, implied_step)
    stretch = 1 + dot(gradient_fall, implied_step, size) / curvature
    for k in range(size):
        for m in range(size):
            cross = step[k] * implied_step[m] + implied_step[k] * step[m]
            inverse[k, m] += (stretch * step[k] * step[m] - cross) / curvature


@kernel
def _climb(
    near: _NearEvents,
    null: NullExpansion,
    scratch: np.ndarray,
    vectors: np.ndarray,
    inverse: np.ndarray,
) -> float:
    """The maximum of l, or NaN if the climb fails. It moves x, which starts with d = 0."""
    x = vectors[_X]
    gradient = vectors[_GRADIENT]
    step = vectors[_STEP]
    trial = vectors[_TRIAL]
    trial_gradient = vectors[_TRIAL_GRADIENT]
    gradient_fall = vectors[_GRADIENT_FALL]
    size = len(x)
    most_events = _RUNAWAY_MULTIPLE * null.event_scores.shape[1]

    value = _evaluate(x, near, null, np.inf, scratch, gradient)  # R is 0 at d = 0
    tolerance = _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * value
    trusted = _first_inverse(x[0], near, scratch, step, inverse)

    for n_steps in range(_MAX_STEPS):
        _combine(gradient, inverse, size, step)
        promised_rise = dot(gradient, step, size) / 2
        # A promise below zero shows that rounding has ruined the estimate of the curvature.
        if x[0] > most_events or promised_rise < -tolerance:
            return np.nan
        enough = _TRUSTED_TOLERANCES if trusted and n_steps == 0 else _CONVERGED_TOLERANCES
        if promised_rise < enough * tolerance:
            return value + promised_rise

        # Shorten the step until l rises.
        length = _longest_length(x, step)
        while True:
            for k in range(size):
                trial[k] = x[k] + length * step[k]
            trial_value = _evaluate(trial, near, null, tolerance, scratch, trial_gradient)
            if trial_value > value:
                break
            length *= _BACKTRACK
            if length < _LEAST_LENGTH:
                return value if promised_rise < _FAILED_TOLERANCES * tolerance else np.nan

        # Move there, and learn the curvature along the way.
        value = trial_value
        for k in range(size):
            step[k] = trial[k] - x[k]
            gradient_fall[k] = gradient[k] - trial_gradient[k]
            x[k] = trial[k]
            gradient[k] = trial_gradient[k]
        _update_inverse(inverse, step, gradient_fall, vectors[_IMPLIED_STEP])
    return np.nan


@kernel
def _maximize_each(
    events: SortedPoints,
    sources: Sources,
    gathered: Gathered,
    null: NullExpansion,
    space: _Space,
    out: Refits,
) -> None:
    n = len(events.order)
    all_ratios = gathered.terms
    ratios, near_events, scores, scratch, vectors, inverse = space
    for candidate in range(len(sources.width)):
        n_gathered = gather(events, sources, candidate, gathered)
        total = 0.0
        squares = 0.0
        for i in range(n_gathered):
            total += all_ratios[i]
            squares += all_ratios[i] * all_ratios[i]
        if total <= 1:  # the slope of l in a is total - 1 at the null, so no climb starts
            continue

        # Keep the events that are not faint. Weighting the null's events by r makes them a sample
        # of the candidate's own, which therefore have a mean r of about squares / total.
        floor = min(_FAINT_SHARE * squares / total, _MAX_FAINT_TERM / n)
        count = select(gathered, n_gathered, floor, ratios, near_events)
        cost = 1 - total
        for i in range(count):
            cost += ratios[i]
        for k in range(len(scores)):
            all_scores = null.event_scores[k]
            near_scores = scores[k]
            for i in range(count):
                near_scores[i] = all_scores[np.uint64(near_events[i])]

        # Start from a = n eta, for the best share eta in the mixture of `solver.py`, where the null
        # keeps its shape. That takes ratios to the null's density, which are n r; dividing them by
        # `cost` allows for the faint events.
        for i in range(count):
            scratch[i] = n * ratios[i] / cost
        odds = best_odds(scratch[:count], n)
        vectors[_X, 0] = max(n * odds / (1 + odds), _LEAST_START)
        for k in range(len(scores)):
            vectors[_X, 1 + k] = 0.0

        near = _NearEvents(ratios, scores, count, cost)
        out.lrt[candidate] = 2 * _climb(near, null, scratch, vectors, inverse)
        out.n_events[candidate] = vectors[_X, 0]
        for k in range(len(scores)):
            out.displacement[candidate, k] = vectors[_X, 1 + k]


def maximize(events: SortedPoints, sources: Sources, null: NullExpansion) -> Refits:
    """Maximise l for each source. The weights of the events must be one over the null's rate."""
    size, n = null.event_scores.shape
    space = _Space(
        ratios=np.empty(n + 1),
        events=np.empty(n + 1, np.int32),
        scores=np.empty((size, n)),
        scratch=np.empty(max(n, len(null.node_counts))),
        vectors=np.empty((_IMPLIED_STEP + 1, size + 1)),
        inverse=np.empty((size + 1, size + 1)),
    )
    n_sources = len(sources.width)
    refits = Refits(
        lrt=np.zeros(n_sources),
        n_events=np.zeros(n_sources),
        displacement=np.zeros((n_sources, size)),
    )
    _maximize_each(events, sources, gathering_space(events), null, space, refits)
    return refits
