"""The alternatives from which the tail of a search is sampled, if the null is refitted.

A refitted polynomial would absorb a part of a plain source, whose LRT would then fall short of the
threshold. So the null's density p is also bent, to make room for the candidate's g:

    alternative = (p exp(shift . T) + t g) / (1 + t),

where T are the polynomial's terms and t is the source's odds. The `shift` keeps the mean of T what
it is under the null,

    E_p[T exp(shift . T)] + t E_g[T] = (1 + t) E_p[T],

so the refit finds the null's polynomial again, and absorbs nothing. The expected LRT is then 2 n
times the divergence from the null. With z = t g / (p exp(shift . T)), that is

    2 n (shift . E_p[T] - log(1 + t) + t / (1 + t) E_g[(1 + 1 / z) log(1 + z)]),

and t is raised until it is the threshold c. Neither equation need be solved exactly, so long as the
alternative is normalised: importance sampling is unbiased with any alternatives.
"""

from typing import NamedTuple

import numpy as np

from tohm.geometry.regions import Pair
from tohm.models.mixture.source.candidates import Candidates
from tohm.models.mixture.source.events.refit import dot
from tohm.models.mixture.source.events.solver import sort_events
from tohm.models.mixture.source.events.tilts import SourceTilts
from tohm.models.mixture.source.neighbours import (
    Gathered,
    SortedPoints,
    Sources,
    gather,
    gathering_space,
    select,
)
from tohm.models.mixture.source.null import Density
from tohm.models.mixture.source.rejection import collect
from tohm.numerics.jit import kernel
from tohm.numerics.vecmath import exp, log

#: The least threshold to aim at, so that every alternative has some source.
_LEAST_THRESHOLD = 0.01
#: The candidates that are solved together, which bounds the memory.
_CANDIDATES_AT_ONCE = 256
#: The nodes of a held source, which may have most of the events.
_HELD_SOURCE_NODES = 1024
#: The nodes of a candidate. A large grid gets fewer, as it would take long to set up.
_CANDIDATE_NODES = 128
_LARGE_GRID = 2000
_LARGE_GRID_NODES = 32
#: If the polynomial would absorb less than this share of c, the first-order shift is enough.
_SLIGHT_ABSORPTION = 0.03
#: The other candidates get this many rounds, each a Newton step for the shift and a change of t.
_ROUNDS = 25
#: Added to the diagonal of a Newton step's matrix, in case the bent null has all but vanished.
_RIDGE = 1e-9
#: A round multiplies t by the shortfall of the LRT, within these limits, to this power. The LRT
#: grows at most about as t**2, so a power under 0.5 does not overshoot.
_SHORTFALL_LIMITS = (0.6, 1.6)
_GROWTH_POWER = 0.35
#: After a longer step than this the shift is far from its solution, which may not exist for so
#: bright a source; t is then multiplied by this instead.
_SETTLED_LENGTH = 0.5
_RETREAT = 0.9
#: Keep the expected LRT positive, and z finite, while the shift is far from its solution.
_LEAST_LRT = 1e-9
_MAX_LOG_BEND = 50
#: The null is raised by at most exp of this anywhere, since draws are rejected in proportion.
_MAX_LOG_RISE = 3
#: The bend may peak between the nodes. So the envelope of the draws is above its highest node by
#: this share of its range, which counts up to this much; both are in logs.
_ENVELOPE_MARGIN = 0.15
_MAX_MARGIN_RANGE = 5
#: Events at which t g / p is below this are left out of a likelihood ratio.
_NEGLIGIBLE_TERM = 1e-7


class _NullNodes(NamedTuple):
    """A quadrature of the null: T with a column for each node, and the nodes' probabilities."""

    terms: np.ndarray
    weights: np.ndarray


class _CandidateNodes(NamedTuple):
    """A quadrature of each of some candidates. The last axes are the candidate and the node."""

    terms: np.ndarray
    weights: np.ndarray
    #: g / p.
    ratios: np.ndarray

    def mean_terms(self) -> np.ndarray:
        """E_g[T], a row for each candidate."""
        return np.einsum("kjq,jq->jk", self.terms, self.weights)

    def of(self, rows: np.ndarray) -> "_CandidateNodes":
        """Keep some of the candidates."""
        return _CandidateNodes(self.terms[:, rows], self.weights[rows], self.ratios[rows])


def _null_nodes(null: Density) -> _NullNodes:
    surface = null.surface
    terms = [surface.node_terms]
    shares = [surface.node_shares(null.beta)]
    for held in null.sources:
        nodes = null.known.source_nodes(
            null.profile, held.x, held.y, held.width, _HELD_SOURCE_NODES
        ).positive()
        terms.append(surface.terms(nodes.x, nodes.y))
        shares.append(held.share * nodes.weights)
    total = sum(part.sum() for part in shares)
    return _NullNodes(np.hstack(terms), np.concatenate(shares) / total)


def _candidate_nodes(candidates: Candidates, points: np.ndarray, width: float) -> _CandidateNodes:
    null = candidates.null
    core = null.profile.core
    count = _LARGE_GRID_NODES if candidates.size > _LARGE_GRID else _CANDIDATE_NODES
    x, y, weights = null.known.source_nodes(
        core, candidates.x[points, None], candidates.y[points, None], width, count
    )
    # The profile along a spiral is the same wherever its centre lies.
    profile = core.spiral(null.region, 0.0, 0.0, width, count).profile
    densities = candidates.sources.height[points, None] * profile
    observable = weights > 0
    ratios = np.ones(weights.shape)
    ratios[observable] = densities[observable] / null(x[observable], y[observable])
    terms = null.surface.terms(x.ravel(), y.ravel()).reshape(-1, len(points), count)
    return _CandidateNodes(terms, weights, ratios)


class _ShiftSolver:
    """Solves the two equations for the `shift` and the odds t, many candidates at a time."""

    def __init__(self, null: _NullNodes, n: int, c: float) -> None:
        self.null = null
        self.n = n
        self.c = max(c, _LEAST_THRESHOLD)
        self.null_mean = null.terms @ null.weights
        self.inverse_gram = np.linalg.inv((null.terms * null.weights) @ null.terms.T)

    def solve(self, nodes: _CandidateNodes, first_odds: np.ndarray) -> Pair:
        """A row of shifts for each candidate, and its odds, from those of a plain source."""
        odds = first_odds.copy()
        pull = nodes.mean_terms() - self.null_mean
        shift = (-odds[:, None] * pull) @ self.inverse_gram
        absorbed_lrt = -self.n * odds * (shift * pull).sum(axis=1)
        rows = np.flatnonzero(absorbed_lrt > _SLIGHT_ABSORPTION * self.c)
        if len(rows):
            shift[rows], odds[rows] = self._iterate(nodes.of(rows), odds[rows])
        return shift, odds

    def _iterate(self, nodes: _CandidateNodes, odds: np.ndarray) -> Pair:
        source_mean = nodes.mean_terms()
        shift = np.zeros(source_mean.shape)
        for _ in range(_ROUNDS):
            target = (1 + odds[:, None]) * self.null_mean - odds[:, None] * source_mean
            step, length = self._newton_step(shift, target)
            shift = shift + step / np.maximum(length, 1)[:, None]

            lrt = np.maximum(self._expected_lrt(nodes, shift, odds), _LEAST_LRT)
            growth = np.clip(self.c / lrt, *_SHORTFALL_LIMITS) ** _GROWTH_POWER
            odds = odds * np.where(length < _SETTLED_LENGTH, growth, _RETREAT)
        return shift, odds

    def _newton_step(self, shift: np.ndarray, target: np.ndarray) -> Pair:
        """The step towards E_p[T exp(shift . T)] = `target`, and its length.

        The length is the most that it raises the log of the density, or the root of the mean
        square of that change if this is larger.
        """
        terms = self.null.terms
        bent_weights = self.null.weights * np.exp(shift @ terms)
        moments = bent_weights @ terms.T
        gram = (bent_weights[:, None] * terms) @ terms.T + _RIDGE * np.eye(len(terms))
        step = np.linalg.solve(gram, (target - moments)[..., None])[..., 0]
        changes = step @ terms
        root_mean_square = np.sqrt((bent_weights * changes**2).sum(axis=1))
        return step, np.maximum(changes.max(axis=1), root_mean_square)

    def _expected_lrt(
        self, nodes: _CandidateNodes, shift: np.ndarray, odds: np.ndarray
    ) -> np.ndarray:
        log_bend = np.einsum("jk,kjq->jq", shift, nodes.terms)
        log_bend = np.clip(log_bend, -_MAX_LOG_BEND, _MAX_LOG_BEND)
        z = odds[:, None] * nodes.ratios * np.exp(-log_bend)
        near = (nodes.weights * (1 + 1 / z) * np.log1p(z)).sum(axis=1)
        divergence = shift @ self.null_mean - np.log1p(odds) + odds / (1 + odds) * near
        return 2 * self.n * divergence


class _Alternatives(NamedTuple):
    """The odds t of each alternative, and its shift as a row."""

    odds: np.ndarray
    shift: np.ndarray


@kernel
def _add_near_events(
    events: SortedPoints,
    sources: Sources,
    gathered: Gathered,
    event_terms: np.ndarray,
    alternatives: _Alternatives,
    out: np.ndarray,
) -> None:
    """Add to `out` each alternative's sum of log(1 + z). `event_terms` has T in a row for each."""
    n, n_terms = event_terms.shape
    ratios = np.empty(n + 1)
    near_events = np.empty(n + 1, np.int32)
    for candidate in range(len(out)):
        odds = alternatives.odds[candidate]
        shift = alternatives.shift[candidate]
        n_gathered = gather(events, sources, candidate, gathered)
        count = select(gathered, n_gathered, _NEGLIGIBLE_TERM / odds, ratios, near_events)
        for i in range(count):
            ratios[i] *= exp(-dot(shift, event_terms[near_events[i]], n_terms))
        total = 0.0
        for i in range(count):
            total += log(1 + odds * ratios[i])
        out[candidate] += total


class FittedTilts(SourceTilts):
    """A source at each grid point on a bent null, whose expected LRT is `c` after a refit."""

    def __init__(self, candidates: Candidates, c: float) -> None:
        super().__init__(candidates, c)
        self.surface = candidates.null.surface
        self.shift = np.zeros((self.size, self.surface.size))
        #: For each alternative, a bound on ``shift . T`` over the region.
        self.log_envelope = np.empty(self.size)

        null_nodes = _null_nodes(candidates.null)
        shift_solver = _ShiftSolver(null_nodes, candidates.n, c)
        widths = candidates.sources.width
        for width in np.unique(widths):
            of_width = np.flatnonzero(widths == width)
            for first in range(0, len(of_width), _CANDIDATES_AT_ONCE):
                points = of_width[first : first + _CANDIDATES_AT_ONCE]
                nodes = _candidate_nodes(candidates, points, width)
                shift, self.odds[points] = shift_solver.solve(nodes, self.odds[points])
                self._set_shifts(points, shift, null_nodes)

    def _set_shifts(self, points: np.ndarray, shift: np.ndarray, null: _NullNodes) -> None:
        """Cap some shifts, normalise the nulls that they bend, and find their envelopes."""
        log_bend = shift @ null.terms
        damping = _MAX_LOG_RISE / np.maximum(log_bend.max(axis=1, keepdims=True), _MAX_LOG_RISE)
        shift = damping * shift
        log_bend = damping * log_bend

        log_integral = np.log(np.exp(log_bend) @ null.weights)
        shift[:, 0] -= log_integral  # the first term is 1
        self.shift[points] = shift
        margin = _ENVELOPE_MARGIN * np.minimum(np.ptp(log_bend, axis=1), _MAX_MARGIN_RANGE)
        self.log_envelope[points] = log_bend.max(axis=1) + margin - log_integral

    def _draw_rest(self, which: int, n: int, rng: np.random.Generator) -> Pair:
        envelope = np.exp(self.log_envelope[which])

        def propose(count: int) -> Pair:
            x, y = self.candidates.null.draw(count, rng)
            chance = self.surface.factor(self.shift[which], x, y) / envelope
            accepted = np.flatnonzero(rng.random(count) < chance)
            # The held sources' events come last, and would be the ones that are left over.
            accepted = rng.permutation(accepted)
            return x[accepted], y[accepted]

        return collect(n, propose)

    def log_ratios(self, data: Pair) -> np.ndarray:
        """The sum over the events of ``shift . T - log(1 + t) + log(1 + z)``, for each."""
        x, y = data
        terms = self.surface.terms(x, y)
        log_ratios = self.shift @ terms.sum(axis=1) - len(x) * np.log1p(self.odds)
        events = sort_events(self.candidates, data)
        _add_near_events(
            events,
            self.candidates.sources,
            gathering_space(events),
            np.ascontiguousarray(terms.T[events.order]),
            _Alternatives(self.odds, self.shift),
            log_ratios,
        )
        return log_ratios
