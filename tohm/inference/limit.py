"""The limiting field: what the null field of a search tends to as the sample grows.

At a grid point, let s be the score of a tested coefficient and t those of the null's own, or
nuisance, parameters. Refitting the null removes from s its regression on t. What is left is the
*efficient score*,

    Z = (s - Cov(s, t) Cov(t)^-1 t) / its standard deviation.

In a large sample Z is a Gaussian field, and the LRT is a function of it: Z**2, or max(Z, 0)**2 if
the coefficient cannot be negative (Algeri and van Dyk, Section 2.2).

Each Z is a linear function of one vector of independent standard normals, the *noise*. Its weights
are the point's *loading*. So a field is drawn without forming its correlation matrix, and the
scores of one point's loading are a column of that matrix.

Every limiting field lays its arrays out in the same way. A *column* is one tested coefficient;
there is one, unless a break changes several coefficients.

    noise       (..., size)
    scores      (..., columns, points)
    loading     (columns, size)
    field       (..., points)
"""

import enum
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tohm.inference.laws import Law

#: The most values of noise to hold at once: 8 MB, which bounds the memory of any number of draws.
_MAX_NOISE_VALUES = 2**20
#: With fewer stored loadings than this, one draw among many takes under about 50 microseconds.
_QUICK_LOADINGS = 3e5
#: Nuisance scores of unit length span no direction whose singular value is below this.
_RANK_TOLERANCE = 1e-10
#: Below this share of a score's length, its efficient part is the error of finite differences.
_LEAST_EFFICIENT_SHARE = 1e-7


class FieldForm(enum.Enum):
    """How a field's value follows from the scores Z of its point."""

    #: max(Z, 0)**2: the LRT of one coefficient that cannot be negative, such as a share of signal.
    BOUNDARY = enum.auto()
    #: Z: the signed root of the LRT of one coefficient.
    SIGNED = enum.auto()
    #: The sum of Z**2 over the columns: the LRT of coefficients that may have either sign.
    SQUARED = enum.auto()


class ScoreDraws(NamedTuple):
    """Some draws of a limiting field's `scores`, each with its `Limit.sum_of_squares`."""

    scores: np.ndarray
    sum_of_squares: np.ndarray


class Limit(ABC):
    """A limiting field. A subclass says how its scores depend on the noise."""

    #: The number of independent standard normals behind one field.
    size: int
    #: How far the real scores are from Gaussian: see `non_normality`. The limit needs it small.
    non_normality: float
    form: FieldForm = FieldForm.BOUNDARY
    #: The law of its fields, if it is not the search's.
    law: Law | None = None
    #: Whether a field takes under about 50 microseconds, when many are drawn at once.
    quick: bool = False

    @abstractmethod
    def scores(self, noise: np.ndarray) -> np.ndarray:
        """The efficient scores that some noise gives."""

    @abstractmethod
    def loading(self, point: int) -> np.ndarray:
        """The unit vectors whose products with the noise are the scores of a point of the mask."""

    def sum_of_squares(self, noise: np.ndarray) -> np.ndarray:
        """The null's residual sum of squares, for a field whose scale is estimated; else zero."""
        return np.zeros(noise.shape[:-1])

    def field(self, scores: np.ndarray, sum_of_squares: np.ndarray) -> np.ndarray:
        """The field that some scores give."""
        if self.form is FieldForm.SIGNED:
            return scores[..., 0, :]
        if self.form is FieldForm.BOUNDARY:
            return np.maximum(scores[..., 0, :], 0) ** 2
        return (scores**2).sum(axis=-2)

    def radius(self, law: Law, values: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """The inverse of `field`: the length of a point's scores at which it has these `values`.

        `rest` is the part of the sum of squares that is not in this point's scores.
        """
        return np.sqrt(law.deviance(values))

    def draw(self, rng: np.random.Generator, count: int) -> ScoreDraws:
        """Draw the scores of `count` fields."""
        at_once = max(_MAX_NOISE_VALUES // self.size, 1)
        scores = []
        sums_of_squares = []
        for first in range(0, count, at_once):
            noise = rng.standard_normal((min(at_once, count - first), self.size))
            scores.append(self.scores(noise))
            sums_of_squares.append(self.sum_of_squares(noise))
        return ScoreDraws(np.concatenate(scores), np.concatenate(sums_of_squares))

    def draw_fields(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw `count` fields."""
        draws = self.draw(rng, count)
        return self.field(draws.scores, draws.sum_of_squares)

    def correlations(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The correlations with all the scores of those of some points, each along a unit vector.

        `directions` has a row for each of the points. In the result, their axis comes first.
        """
        distinct, which = np.unique(points, return_inverse=True)
        if directions.shape[1] == 1:  # a direction is only a sign, so draws of a point can share
            loadings = (self.loading(point)[0] for point in distinct)
            return self._scores_of(loadings)[which] * directions[..., None]

        order = np.argsort(which, kind="stable")
        scores = self._scores_of(self._loadings_along(points[order], directions[order]))
        return scores[np.argsort(order)]

    def _loadings_along(self, points: np.ndarray, directions: np.ndarray) -> Iterator[np.ndarray]:
        """The loading of each of some sorted points along its direction."""
        distinct, firsts = np.unique(points, return_index=True)
        for point, its_directions in zip(distinct, np.split(directions, firsts[1:])):
            yield from its_directions @ self.loading(point)

    def _scores_of(self, noises: Iterator[np.ndarray]) -> np.ndarray:
        """The `scores` of some rows of noise, of which only so many are held at once."""
        at_once = max(_MAX_NOISE_VALUES // self.size, 1)
        parts = []
        while part := list(itertools.islice(noises, at_once)):
            parts.append(self.scores(np.array(part)))
        return np.concatenate(parts)


class StoredLimit(Limit):
    """A limiting field whose `loadings`, by column, point and noise, are all held in memory."""

    def __init__(
        self, loadings: np.ndarray, non_normality: float, form: FieldForm = FieldForm.BOUNDARY
    ) -> None:
        self.loadings = np.ascontiguousarray(loadings)
        self.non_normality = non_normality
        self.form = form
        self.size = loadings.shape[-1]
        self.quick = loadings.size < _QUICK_LOADINGS

    def scores(self, noise: np.ndarray) -> np.ndarray:
        # One product of two matrices is much faster than a stack of small ones.
        flat = noise.reshape(-1, self.size) @ self.loadings.reshape(-1, self.size).T
        return flat.reshape(noise.shape[:-1] + self.loadings.shape[:2])

    def loading(self, point: int) -> np.ndarray:
        return self.loadings[:, point]


class NuisanceProjection:
    """Removes from a score what refitting the null would absorb.

    Scores are given as their loadings on independent noise of unit variance, a row for each. Their
    covariances are then their inner products, and the regression on the `nuisance` scores is an
    orthogonal projection.
    """

    def __init__(self, nuisance: np.ndarray) -> None:
        if not np.isfinite(nuisance).all():
            raise ValueError(
                "the null's scores are NaN or infinite, as they are where its fit lies on the edge "
                "of what the model allows. Use simulate='parametric' with method='ec' or 'mc', "
                "which need no scores"
            )
        lengths = np.linalg.norm(nuisance, axis=1, keepdims=True)
        unit_rows = nuisance / np.where(lengths > 0, lengths, 1)
        _, singular_values, directions = np.linalg.svd(unit_rows, full_matrices=False)
        #: Orthonormal rows that span the nuisance scores.
        self.basis = directions[singular_values > _RANK_TOLERANCE]

    def residual(self, rows: np.ndarray) -> np.ndarray:
        """The part of each row that is orthogonal to the nuisance scores."""
        return rows - (rows @ self.basis.T) @ self.basis

    def unit_residual(self, rows: np.ndarray) -> np.ndarray:
        """The loadings of the efficient scores: `residual`, scaled to unit length.

        Where the alternative is itself a member of the null family, nothing is left, and the
        loading is zero.
        """
        residual = self.residual(rows)
        before = np.linalg.norm(rows, axis=-1, keepdims=True)
        after = np.linalg.norm(residual, axis=-1, keepdims=True)
        return residual / np.where(after > _LEAST_EFFICIENT_SHARE * before, after, np.inf)


def density_loadings(scores: np.ndarray, nuisance: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The loadings of the efficient scores of a sample from a density, a row for each grid point.

    `scores` has a row for each grid point, and `nuisance` one for each parameter of the null. Both
    have a column for each node of a quadrature of the null, whose weights are `mass`. The size of
    the sample is fixed, which removes a constant as if it were one more nuisance.
    """
    root_mass = np.sqrt(mass)
    with_constant = np.vstack([np.ones(len(mass)), nuisance])
    return NuisanceProjection(with_constant * root_mass).unit_residual(scores * root_mass)


def non_normality(skewness: np.ndarray, excess_kurtosis: np.ndarray) -> float:
    """How far standardised scores are from Gaussian, from their third and fourth cumulants.

    It is the grid's mean of the larger of the skewness and the root of the excess kurtosis. For a
    Poisson count both are one over the root of its mean.
    """
    return float(np.maximum(np.abs(skewness), np.sqrt(np.abs(excess_kurtosis))).mean())
