"""The best sets of two, three, ... breaks, by least squares, for many data sets at once.

A *place* is a candidate break, with one or more columns. Let G hold the inner products of all the
places' columns, and s their inner products with a data set's residuals. The set S of places then
explains the sum of squares

    s[S]' G[S, S]^-1 s[S].

Trying every set is out of reach, so the sets are grown. The set of k places is the better of

    the set of k - 1 with the best further place, and
    the set of k - 2 with the best further *pair* of places,

after which each place in turn is taken out and sought again beside the others. The pairs are what
finds a short plateau, neither edge of which explains anything alone.

A set that is not quite the best costs only power, since null replicates get the same search.

The first axis of every array of scores or of places is the data set.
"""

from typing import NamedTuple

import numpy as np

#: Pairs are tried at separations that grow by this factor. The next step moves each place to its
#: best position, so a plateau only has to be matched roughly.
_SEPARATION_GROWTH = 1.5
#: A column with less than this share of its sum of squares left, beside others, is collinear.
_LEAST_PIVOT = 1e-8
#: Added to the diagonal of G[S, S], so that a set which holds `nowhere` can be factorised.
_RIDGE = 1e-11


class _Given(NamedTuple):
    """What is left for further places, once a set is in the fit."""

    #: The sum of squares that the set explains.
    explained: np.ndarray
    #: Each column's coordinates on an orthonormal basis of the set: by basis, column and place.
    coordinates: np.ndarray
    #: The scores of the columns after their regression on the set: by column and place.
    scores: np.ndarray
    #: Flags the places that are too close to one of the set.
    blocked: np.ndarray


class SetSearch:
    """Searches sets of places.

    Parameters
    ----------
    gram
        G, by column, place, column and place. The columns of each place are orthonormal.
    too_close
        Flags the pairs of places that may not be in one set, each place with itself among them.
    sign
        1 or -1 if each break's coefficient must have that sign, and 0 if it is free.
    """

    def __init__(self, gram: np.ndarray, too_close: np.ndarray, sign: int) -> None:
        self.width, count = gram.shape[:2]
        self.sign = sign
        #: One more place, with empty columns. A set takes it when no real one is allowed.
        self.nowhere = count
        self.gram = with_nowhere(gram)
        self.too_close = np.pad(too_close, (0, 1))
        # Breaks of one sign cannot hide each other, so they need no pairs.
        self.separations = [] if sign else _separations(too_close)

    def best_sets(self, scores: np.ndarray, largest: int) -> list[np.ndarray]:
        """The places of the best sets of 1 to `largest` breaks.

        `scores` are s, by data set, column and place, with a zero for `nowhere` at the end.
        """
        sets = [np.empty((len(scores), 0), int)]
        given = [self._given(scores, sets[0])]
        for size in range(1, largest + 1):
            place, gain = self._best_place(given[-1])
            grown = np.column_stack([sets[-1], place])
            if size > 1 and self.separations:
                pair, pair_gain = self._best_pair(given[-2])
                pair_wins = given[-2].explained + pair_gain > given[-1].explained + gain
                grown[pair_wins] = np.column_stack([sets[-2], pair])[pair_wins]
            if size > 1:
                self._move_each(scores, grown)
            sets.append(grown)
            given.append(self._given(scores, grown))
        return sets[1:]

    def _move_each(self, scores: np.ndarray, places: np.ndarray) -> None:
        """Move each of some `places`, the newest first, to the best one beside the others."""
        for k in reversed(range(places.shape[1])):
            others = np.delete(places, k, axis=1)
            places[:, k] = self._best_place(self._given(scores, others))[0]

    def _given(self, scores: np.ndarray, places: np.ndarray) -> _Given:
        """Regress every column, and the residuals, on the columns of some `places`."""
        count = len(scores)
        columns = columns_of(places, self.gram)
        flat_gram = self.gram.reshape(scores[0].size, -1)
        whiten = np.linalg.inv(np.linalg.cholesky(submatrix(self.gram, places)))
        coordinates = whiten @ flat_gram[columns]
        fitted = whiten @ subvector(scores, places)[..., None]
        absorbed = fitted.swapaxes(1, 2) @ coordinates
        return _Given(
            explained=(fitted**2).sum(axis=(1, 2)),
            coordinates=coordinates.reshape(count, columns.shape[1], *scores.shape[1:]),
            scores=scores - absorbed.reshape(scores.shape),
            blocked=self.too_close[places].any(axis=1),
        )

    def _gram_left(self, given: _Given, separation: int) -> np.ndarray:
        """G after the regression on a set, between each place and the one `separation` further.

        The axes are the first place's column, the second's, the data set and the first place.
        """
        end = self.nowhere + 1 - separation
        first = given.coordinates[..., :end]
        second = given.coordinates[..., separation:]
        whole = np.diagonal(self.gram, separation, axis1=1, axis2=3)
        return whole[:, :, None] - np.einsum("dkaj,dkbj->abdj", first, second)

    def _best_place(self, given: _Given) -> tuple[np.ndarray, np.ndarray]:
        """The place that adds most to a set, and how much."""
        gains = _explained(self._gram_left(given, 0), given.scores.swapaxes(0, 1))
        gains[given.blocked] = -np.inf
        if self.sign:
            gains[self.sign * given.scores[:, 0] < 0] = -np.inf
        gains[:, self.nowhere] = 0
        return gains.argmax(axis=1), gains.max(axis=1)

    def _best_pair(self, given: _Given) -> tuple[np.ndarray, np.ndarray]:
        """The two places that together add most to a set, and how much."""
        count = len(given.scores)
        width = self.width
        own = self._gram_left(given, 0)
        scores = given.scores.swapaxes(0, 1)
        best_pair = np.full((count, 2), self.nowhere)
        best_gain = np.zeros(count)
        for separation in self.separations:
            first = slice(None, -separation)
            second = slice(separation, None)
            between = self._gram_left(given, separation)
            gram = np.empty((2 * width, 2 * width, *between.shape[2:]))
            gram[:width, :width] = own[..., first]
            gram[:width, width:] = between
            gram[width:, :width] = between.swapaxes(0, 1)
            gram[width:, width:] = own[..., second]
            gains = _explained(gram, np.concatenate([scores[..., first], scores[..., second]]))

            blocked = given.blocked[:, first] | given.blocked[:, second]
            gains[blocked | np.diagonal(self.too_close, separation)] = -np.inf
            gain = gains.max(axis=1)
            better = gain > best_gain
            best_gain[better] = gain[better]
            best_pair[better] = gains[better].argmax(axis=1)[:, None] + [0, separation]
        return best_pair, best_gain


def with_nowhere(gram: np.ndarray) -> np.ndarray:
    """Inner products of the places' columns, with those of one more place that has empty ones."""
    return np.pad(gram, [(0, 0), (0, 1), (0, 0), (0, 1)])


def columns_of(places: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Where the columns of some places are, once the axes of column and place are flattened."""
    width, n_places = gram.shape[-2:]
    return (places[:, :, None] + n_places * np.arange(width)).reshape(len(places), -1)


def submatrix(gram: np.ndarray, places: np.ndarray) -> np.ndarray:
    """G[S, S], for each data set's `places` S."""
    columns = columns_of(places, gram)
    flat = gram.reshape(gram.shape[0] * gram.shape[1], -1)
    return flat[columns[:, :, None], columns[:, None]] + _RIDGE * np.eye(columns.shape[1])


def subvector(scores: np.ndarray, places: np.ndarray) -> np.ndarray:
    """s[S], for each data set's `places` S."""
    flat = scores.reshape(len(scores), -1)
    return np.take_along_axis(flat, columns_of(places, scores), axis=1)


def _separations(too_close: np.ndarray) -> list[int]:
    """The distances, in places, at which pairs are tried."""
    count = len(too_close)
    separations = []
    separation = 1
    while separation < count:
        if np.diagonal(too_close, separation).all():
            separation += 1
        else:
            separations.append(separation)
            separation = max(round(separation * _SEPARATION_GROWTH), separation + 1)
    return separations


def _explained(gram: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """``scores' gram^-1 scores`` along the leading axes; -inf where the columns are collinear.

    It is Gaussian elimination, one column at a time, on all the small systems together.
    """
    total = np.zeros(scores.shape[1:])
    while len(scores):
        usable = gram[0, 0] > _LEAST_PIVOT
        pivot = np.maximum(gram[0, 0], _LEAST_PIVOT)
        total += np.where(usable, scores[0] ** 2 / pivot, -np.inf)
        slopes = gram[1:, 0] / pivot
        scores = scores[1:] - slopes * scores[0]
        gram = gram[1:, 1:] - slopes[:, None] * gram[0, 1:]
    return total
