"""The score statistic of a step at every row, in time and memory that grow only with the rows.

With the symbols of `columns.py`, and u the rows' scores less their part along the covariates, a
step whose k columns are Z has the statistic

    (Z u)' (Z W Z' - P P')^-1 (Z u),     where P = Z W B'.

For a linear model that is its drop in deviance. Z u, P and Z W Z' are sums over the rows on which
the step acts, so running sums give them for every step at once.

If a step acts on nearly the same rows as one that is among the covariates, the difference loses all
its digits. But subtracting that *anchor* from Z leaves the statistic as it is, and makes Z zero
except between the two steps. So the sums run outwards from the nearest anchor. The end of the data
is always one, as a step there is empty.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

#: The values in the running sums of one block of rows: few enough to stay in the processor's cache.
_BLOCK_VALUES = 2**16
#: But a block has at least so many rows, to spread the cost of its calls of NumPy.
_MIN_BLOCK_ROWS = 128
#: A pivot under this share of the trace of Z W Z' is within the rounding of a long running sum.
_COLLINEAR_SHARE = 1e-12


class StepScores(NamedTuple):
    """For each of some steps, its statistic, and the score of its first column."""

    #: It is -inf where the step's columns are empty or collinear.
    statistics: np.ndarray
    scores: np.ndarray


class _Terms(NamedTuple):
    """The running sums are of the products of each of the `multipliers` with each of `partners`."""

    multipliers: np.ndarray
    #: The multipliers times W, then u, and then the basis times W.
    partners: np.ndarray


def step_scores(
    first: np.ndarray,
    anchors: np.ndarray,
    multipliers: np.ndarray,
    basis: np.ndarray,
    weights: np.ndarray,
    row_scores: np.ndarray,
) -> StepScores:
    """Score the steps that act from the rows `first` on, beside those from the rows `anchors` on.

    The steps at the anchors must be combinations of the `basis`, which is orthonormal under the
    `weights`.
    """
    n_rows = len(weights)
    width = len(multipliers)
    partners = np.empty((width + 1 + len(basis), n_rows))
    np.multiply(multipliers, weights, out=partners[:width])
    weighted_basis = np.multiply(basis, weights, out=partners[width + 1 :])
    partners[width] = row_scores - (basis @ row_scores) @ weighted_basis
    terms = _Terms(multipliers, partners)

    # These have a place for a step from each row, and one for the empty step.
    wanted = np.zeros(n_rows + 1, bool)
    wanted[first] = True
    result = StepScores(statistics=np.full(n_rows + 1, -np.inf), scores=np.zeros(n_rows + 1))
    for start, stop in pairwise(np.union1d(anchors, [0, n_rows]).astype(int).tolist()):
        middle = (start + stop) // 2 if start in anchors else start - 1
        # Up to the middle, a step less the anchor at `start` is minus the rows between them.
        after_start = slice(start + 1, middle + 1)
        _fill(terms, slice(start, max(middle, start)), 1, after_start, wanted, result)
        result.scores[after_start] *= -1
        before_stop = slice(middle + 1, stop)
        _fill(terms, before_stop, -1, before_stop, wanted, result)
    return StepScores(result.statistics[first], result.scores[first])


def _fill(
    terms: _Terms, rows: slice, direction: int, steps: slice, wanted: np.ndarray, result: StepScores
) -> None:
    """Run the sums over some `rows` in a `direction`. Each row completes one of the `steps`."""
    multipliers = terms.multipliers[:, rows][:, ::direction]
    partners = terms.partners[:, rows][:, ::direction]
    wanted = wanted[steps][::direction]
    statistics = result.statistics[steps][::direction]
    scores = result.scores[steps][::direction]

    width = len(multipliers)
    block_rows = max(_BLOCK_VALUES // (width * len(partners)), _MIN_BLOCK_ROWS)
    carried = np.zeros((width, len(partners)))
    for start in range(0, len(wanted), block_rows):
        block = slice(start, start + block_rows)
        sums = multipliers[:, None, block] * partners[:, block]
        sums[..., 0] += carried
        np.cumsum(sums, axis=-1, out=sums)
        carried = sums[..., -1].copy()

        which = slice(None) if wanted[block].all() else np.flatnonzero(wanted[block])
        sums = sums[..., which]
        scores[block][which] = sums[0, width]
        statistics[block][which] = _statistics(sums)


def _statistics(sums: np.ndarray) -> np.ndarray:
    """The statistics from the sums of `_Terms`, which are overwritten. Steps are the last axis."""
    width = len(sums)
    least_pivot = _COLLINEAR_SHARE * np.trace(sums[:, :width])
    projection = sums[:, width + 1 :]
    system = sums[:, : width + 1]  # Z W Z' - P P', with Z u as one more column
    system[:, :width] -= np.einsum("kpj,lpj->klj", projection, projection)

    # Gaussian elimination takes one column at a time out of the later ones, for all steps at once.
    statistics = np.zeros(sums.shape[-1])
    usable = np.ones(sums.shape[-1], bool)
    for k in range(width):
        usable &= system[k, k] > least_pivot
        ratios = system[k, k + 1 :] / np.where(usable, system[k, k], np.inf)
        statistics += ratios[-1] * system[k, -1]
        system[k + 1 :, k + 1 :] -= system[k + 1 :, k, None] * ratios
    return np.where(usable, statistics, -np.inf)
