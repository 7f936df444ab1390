"""A quick fit of a log-polynomial and any number of effects to counts in cells.

It serves to compare degrees, for which the models' own fits would be far too slow. Cell i has the
count y_i and the mean

    m_i = sum over its nodes x of  w(x) exp(beta . P(x))  +  sum_h a_h g_hi.

The weights w hold the known shape, P are Legendre's polynomials, and g_hi is the share of the
effect h that falls in the cell. Each effect has a size a_h of either sign, and a free place.

The counts are Poisson. If the known shape is a template whose cell is itself a count k_i, they are
negative binomial, with the variance m + m**2 / k. Without effects, that is the likelihood of the
two counts given their sum. With D(y, m) = y log(y / m) - y + m, the deviance is

    2 sum_i  D(y_i, m_i) - D(y_i + k_i, m_i + k_i),

without the second term for Poisson counts. It is minimised by Fisher scoring.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from tohm.inference.limit import NuisanceProjection
from tohm.models.mixture.backgrounds import count_terms, polynomials
from tohm.models.mixture.profiles import RESOLUTION
from tohm.numerics.principal_axes import maximize_one

if TYPE_CHECKING:
    from scipy import sparse

#: A fit ends when its next step would lower the deviance by less. A coefficient must lower it by 2.
_CONVERGED_GAIN = 0.02
#: The step of the differences in an effect's moves. It is long enough to pass over the roughness
#: of a quadrature, and only the speed of a fit depends on its error.
_MOVE_STEP = 0.05
#: Added to the information of each move. A faint effect has next to none, and would jump about.
_MOVE_DAMPING = 1.0
#: A dip leaves at least this share of the background, so that every mean is positive.
_LEAST_SHARE_LEFT = 0.01
#: The polynomial is kept within this, so that the means and their squares are finite and not zero.
_MAX_EXPONENT = 200
#: A candidate is not tried if the fit can imitate all but this share of its information.
_LEAST_NEW_SHARE = 1e-6
#: Added to a divisor that may be zero.
_TINY = 1e-300


@dataclass(frozen=True, eq=False, kw_only=True)
class CellCounts:
    """Counts in cells, with a quadrature of the background's known shape over each."""

    counts: np.ndarray
    #: The nodes' coordinates, from -1 to 1: a row for each axis. Those of a cell are adjacent.
    nodes: np.ndarray
    #: The known shape's mass at each node, in any unit. Every cell must have some.
    weights: np.ndarray
    #: The number of the first node of each cell.
    first_nodes: np.ndarray
    #: For a template with errors, the positive count that each of its cells is worth.
    template_counts: np.ndarray | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class CellEffects:
    """The effects that may be in the data: candidates that cover the search, and how they move."""

    #: The share of each candidate in each cell, a row for each candidate. It may be sparse.
    table: "np.ndarray | sparse.csr_array"
    #: Takes the numbers of some candidates and a row of `n_moves` moves for each, and gives their
    #: shares as dense rows. A move of 1 is about the effect's own scale, and 0 is the candidate.
    moved: Callable[[np.ndarray, np.ndarray], np.ndarray]
    n_moves: int


class _Effects(NamedTuple):
    """The effects in a fit. Each field has a row for each."""

    candidates: np.ndarray
    sizes: np.ndarray
    moves: np.ndarray


class Candidate(NamedTuple):
    """An effect that a fit could take in, with first estimates of its size and its LRT."""

    number: int
    size: float
    lrt: float


class CellModel:
    """Fits the polynomials up to some `degree`, and some `effects`, to the `cells`."""

    def __init__(self, cells: CellCounts, effects: CellEffects, degree: int) -> None:
        self.cells = cells
        self.effects = effects
        #: The number of terms of each degree.
        self.n_terms = np.array([count_terms(d, len(cells.nodes)) for d in range(degree + 1)])
        self._terms = polynomials(cells.nodes, degree)
        # With this total, a polynomial that is zero is the fit of degree 0.
        self._weights = cells.weights * (cells.counts.sum() / cells.weights.sum())
        self.squared_table = effects.table * effects.table

    def flat_fit(self) -> "CellFit":
        """The fit of degree 0, without effects."""
        no_effects = _Effects(np.empty(0, int), np.empty(0), np.empty((0, self.effects.n_moves)))
        return self._at(0, np.zeros(1), no_effects)

    def with_degree(self, fit: "CellFit", degree: int) -> "CellFit":
        """Refit with another degree."""
        beta = np.zeros(self.n_terms[degree])
        if degree >= fit.degree:
            beta[: len(fit.beta)] = fit.beta
        else:
            # The terms that go may have cancelled the others where the events are. So the start
            # is the polynomial that is closest there, by weighted least squares.
            polynomial = fit.beta @ self._terms[: len(fit.beta)]
            root_mass = np.sqrt(self._node_masses(fit.beta))
            design = self._terms[: len(beta)] * root_mass
            beta = np.linalg.lstsq(design.T, polynomial * root_mass)[0]
        return self._fit(degree, beta, fit.effects)

    def with_effect(self, fit: "CellFit", new: Candidate) -> "CellFit":
        """Refit with one more effect, which comes last."""
        effects = _Effects(
            candidates=np.append(fit.effects.candidates, new.number),
            sizes=np.append(fit.effects.sizes, new.size),
            moves=np.vstack([fit.effects.moves, np.zeros(self.effects.n_moves)]),
        )
        return self._fit(fit.degree, fit.beta, effects)

    def without_effect(self, fit: "CellFit", number: int) -> "CellFit":
        """Refit without one of the effects."""
        kept = np.arange(fit.n_effects) != number
        candidates, sizes, moves = fit.effects
        effects = _Effects(candidates[kept], sizes[kept], moves[kept])
        return self._fit(fit.degree, fit.beta, effects)

    def background_slopes(self, beta: np.ndarray, n_terms: int) -> np.ndarray:
        """The change of the background's means with each of the first terms, a row for each."""
        at_nodes = self._terms[:n_terms] * self._node_masses(beta)
        return np.add.reduceat(at_nodes, self.cells.first_nodes, axis=1)

    def _node_masses(self, beta: np.ndarray) -> np.ndarray:
        polynomial = beta @ self._terms[: len(beta)]
        return self._weights * np.exp(polynomial.clip(-_MAX_EXPONENT, _MAX_EXPONENT))

    def _effect_slopes(self, effects: _Effects) -> tuple[np.ndarray, np.ndarray]:
        """The change of the means with each effect's size, and with each of its moves in turn."""
        count, n_moves = effects.moves.shape
        steps = _MOVE_STEP * np.eye(n_moves)
        offsets = np.vstack([np.zeros(n_moves), steps, -steps])
        moves = (effects.moves[:, None] + offsets).reshape(-1, n_moves)
        shares = self.effects.moved(effects.candidates.repeat(len(offsets)), moves)
        shares = shares.reshape(count, len(offsets), -1)

        differences = shares[:, 1 : 1 + n_moves] - shares[:, 1 + n_moves :]
        by_move = effects.sizes[:, None, None] * differences / (2 * _MOVE_STEP)
        return shares[:, 0], by_move.reshape(count * n_moves, -1)

    def _at(self, degree: int, beta: np.ndarray, effects: _Effects) -> "CellFit":
        """The model with these parameters."""
        slopes = self.background_slopes(beta, len(beta))
        background = slopes[0] + _TINY  # The first term is 1.
        mean = background
        if len(effects.sizes):
            by_size, by_move = self._effect_slopes(effects)
            mean = np.maximum(background + effects.sizes @ by_size, _LEAST_SHARE_LEFT * background)
            slopes = np.concatenate([slopes, by_size, by_move])

        counts = self.cells.counts
        template = self.cells.template_counts
        variance = mean
        half_deviances = special.kl_div(counts, mean)
        if template is not None:
            variance = mean + mean**2 / template
            half_deviances -= special.kl_div(counts + template, mean + template)
        std = np.sqrt(variance)
        return CellFit(
            model=self,
            degree=degree,
            beta=beta,
            effects=effects,
            std=std,
            pearson=(counts - mean) / std,
            deviances=2 * half_deviances,
            directions=slopes / std,
        )

    def _fit(self, degree: int, beta: np.ndarray, effects: _Effects) -> "CellFit":
        """Minimise the deviance over beta, the effects' sizes and their moves, from a start."""
        sizes = slice(len(beta), len(beta) + len(effects.sizes))
        moves = slice(sizes.stop, None)
        start = np.concatenate([beta, effects.sizes, effects.moves.ravel()])
        # The optimiser needs coordinates in which 1 is a long way.
        unit = np.ones(len(start))
        unit[sizes] = np.abs(effects.sizes) + 1
        reach = np.full(len(start), np.inf)
        reach[moves] = RESOLUTION
        damping = np.zeros(len(start))
        damping[moves] = _MOVE_DAMPING

        def fit_at(x: np.ndarray) -> CellFit:
            parameters = x * unit
            moved = effects._replace(
                sizes=parameters[sizes], moves=parameters[moves].reshape(effects.moves.shape)
            )
            return self._at(degree, parameters[: len(beta)], moved)

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            fit = fit_at(x)
            directions = fit.directions * unit[:, None]
            information = directions @ directions.T + np.diag(damping)
            return -fit.deviance / 2, directions @ fit.pearson, -information

        with np.errstate(all="ignore"):
            best = maximize_one(
                evaluate, start / unit, -reach, reach, converged_gain=_CONVERGED_GAIN
            )
        return fit_at(best.x)


@dataclass(frozen=True, eq=False, kw_only=True)
class CellFit:
    """One fit, with quick estimates of what it would gain or lose by a change of its terms."""

    model: CellModel
    degree: int
    beta: np.ndarray
    effects: _Effects
    #: Each cell's standard deviation, its Pearson residual and its part of the deviance.
    std: np.ndarray
    pearson: np.ndarray
    deviances: np.ndarray
    #: The change of the means, over `std`: a row for each of beta, the sizes and the moves.
    directions: np.ndarray

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood of a perfect fit, less that of this one."""
        return float(self.deviances.sum())

    @property
    def n_effects(self) -> int:
        """The number of effects in the fit."""
        return len(self.effects.sizes)

    @cached_property
    def _projection(self) -> NuisanceProjection:
        return NuisanceProjection(self.directions)

    @cached_property
    def _residuals(self) -> np.ndarray:
        """The deviance residuals, less what the parameters could absorb.

        Pearson's would make one event in an empty tail outweigh any real effect.
        """
        residuals = np.sign(self.pearson) * np.sqrt(np.maximum(self.deviances, 0))
        return self._projection.residual(residuals)

    @cached_property
    def degree_gains(self) -> np.ndarray:
        """About how far the deviance would fall with each of the model's degrees from this on."""
        n_terms = self.model.n_terms[self.degree :]
        new_slopes = self.model.background_slopes(self.beta, n_terms[-1])[len(self.beta) :]
        # Each of these orthonormal columns is what one more term adds to those before it.
        added, _ = np.linalg.qr(self._projection.residual(new_slopes / self.std).T)
        gains = np.cumsum((self._residuals @ added) ** 2)
        return np.append(0, gains)[n_terms - len(self.beta)]

    def best_candidate(self, signs: tuple[int, ...]) -> Candidate:
        """The candidate with the highest efficient score in one of the directions `signs`."""
        table = self.model.effects.table
        information = self.model.squared_table @ self.std**-2
        absorbed = ((table @ (self._projection.basis / self.std).T) ** 2).sum(axis=1)
        is_new = information - absorbed > _LEAST_NEW_SHARE * information
        information = np.where(is_new, information - absorbed, np.inf)

        scores = table @ (self._residuals / self.std)
        lrts = np.where(np.isin(np.sign(scores), signs), scores**2 / information, 0)
        best = int(lrts.argmax())
        return Candidate(best, size=scores[best] / information[best], lrt=lrts[best])

    def effect_lrts(self) -> np.ndarray:
        """About how far the deviance would rise without each effect: Wald's statistics."""
        lengths = np.linalg.norm(self.directions, axis=1) + _TINY
        unit_rows = self.directions / lengths[:, None]
        sizes = slice(len(self.beta), len(self.beta) + self.n_effects)
        variances = (np.linalg.pinv(unit_rows)[:, sizes] ** 2).sum(axis=0)
        return (self.effects.sizes * lengths[sizes]) ** 2 / (variances + _TINY)
