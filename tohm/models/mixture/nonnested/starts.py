"""Find the modes of a mixture's likelihood, as starts for Newton's method.

Besides the mode near the null there are others, in which the alternative takes the bulk of the
data and the null component shrinks onto a cluster or a flank. So for each grid point, candidate
members of the null family are tried at a few values of eta. With f_i and g_i the densities of a
member and of the grid point at observation i, each over the fitted null's, a trial has the score

    sum_i log((1 - eta) f_i + eta g_i) = n log(1 - eta) + log prod_i (f_i + g_i eta / (1 - eta)).

That is its log-likelihood ratio to the null. In the second form it needs almost only
multiplications. The best few trials that are unlike each other become starts.

The numbers below trade the chance of missing a mode against the time that each replicate takes.
"""

import numpy as np

from tohm.models.mixture.cells import Intervals
from tohm.models.mixture.solver import Component, NullFit
from tohm.numerics.jit import kernel
from tohm.numerics.vecmath import exp, log

#: The most starts at one grid point, beside the one near the null.
_MAX_STARTS = 4
#: The values of eta to try. One more leaves the null component about `_SMALLEST_CLUSTER`
#: observations, but stays within `_LAST_ETA_RANGE`.
_ETAS = (0.1, 0.3, 0.55, 0.8)
_SMALLEST_CLUSTER = 3
_LAST_ETA_RANGE = (0.92, 0.999)
#: A trial is worth a climb if its score is within a margin of the best. The margin allows for the
#: gaps between the candidates, whose cost in log-likelihood grows with the sample.
_LEAST_MARGIN = 0.7
_OBSERVATIONS_PER_UNIT_MARGIN = 200
#: No larger eta is tried once the scores are this many margins under the best, unless the signal
#: alone would come that near if a null component added `_CLUSTER_GAIN` for each observation.
_HOPELESS_MARGINS = 3
_CLUSTER_GAIN = 0.15
#: Two members are taken to lead to the same mode if the integral of the root of the product of
#: their densities, the Hellinger affinity, is above this.
_SIMILAR_AFFINITY = 0.9
#: In that integral, log density ratios are capped here, so that their squares do not overflow.
_MAX_AFFINITY_LOG_RATIO = 200
#: In a score they are clipped here, so that a product of `_FACTORS_PER_LOG` factors stays in range.
_MAX_LOG_RATIO = 14.0
_FACTORS_PER_LOG = 32
#: The inner loop multiplies this many factors before it stores their product, which is faster.
_FACTORS_PER_STORE = 4


@kernel
def _score_members(
    members: np.ndarray, signal: np.ndarray, eta: float, product: np.ndarray, scores: np.ndarray
) -> float:
    """Write to `scores` the score of each member at one `eta`, and return the highest.

    `members` holds f, with a row for each observation, and `signal` holds g. `product` is work
    space. The loops run over the members innermost, where they use vector instructions.
    """
    n_rows, n_members = members.shape
    odds = eta / (1 - eta)
    for m in range(n_members):
        scores[m] = n_rows * log(1 - eta)
    for first in range(0, n_rows, _FACTORS_PER_LOG):
        for m in range(n_members):
            product[m] = 1.0
        for i in range(first, min(first + _FACTORS_PER_LOG, n_rows), _FACTORS_PER_STORE):
            f0 = members[i]
            f1 = members[i + 1]
            f2 = members[i + 2]
            f3 = members[i + 3]
            g0 = odds * signal[i]
            g1 = odds * signal[i + 1]
            g2 = odds * signal[i + 2]
            g3 = odds * signal[i + 3]
            for m in range(n_members):
                product[m] *= (f0[m] + g0) * (f1[m] + g1) * (f2[m] + g2) * (f3[m] + g3)
        for m in range(n_members):
            scores[m] += log(product[m])
    highest = -np.inf
    for m in range(n_members):
        highest = max(highest, scores[m])
    return highest


@kernel
def _choose_trials(
    scores: np.ndarray, least_score: float, similar: np.ndarray, chosen: np.ndarray
) -> None:
    """Write to `chosen` the best distinct trials, as flat indices of `scores`, which it spoils.

    `scores` has a row for each eta and a column for each member.
    """
    n_etas, n_members = scores.shape
    for start in range(len(chosen)):
        best_score = least_score
        best_eta = -1
        best_member = 0
        for e in range(n_etas):
            for m in range(n_members):
                if scores[e, m] > best_score:
                    best_score = scores[e, m]
                    best_eta = e
                    best_member = m
        if best_eta < 0:
            return
        chosen[start] = best_eta * n_members + best_member
        # Similar members at this eta and its neighbours would climb to the same mode.
        for e in range(max(best_eta - 1, 0), min(best_eta + 2, n_etas)):
            for m in range(n_members):
                if similar[best_member, m]:
                    scores[e, m] = -np.inf


@kernel
def _screen(
    members: np.ndarray,
    log_signals: np.ndarray,
    log_null: np.ndarray,
    etas: np.ndarray,
    similar: np.ndarray,
    margin: float,
    chosen: np.ndarray,
) -> None:
    """For each row of `log_signals`, score the trials and write the best to its row of `chosen`."""
    n = len(log_null)
    n_rows, n_members = members.shape
    signal = np.ones(n_rows)
    product = np.empty(n_members)
    scores = np.empty((len(etas), n_members))
    for point in range(len(log_signals)):
        signal_alone = 0.0  # the score at eta = 1
        for i in range(n):
            log_ratio = log_signals[point, i] - log_null[i]
            # Written so that NaN becomes the least ratio.
            if log_ratio > -_MAX_LOG_RATIO:
                log_ratio = min(log_ratio, _MAX_LOG_RATIO)
            else:
                log_ratio = -_MAX_LOG_RATIO
            signal_alone += log_ratio
            signal[i] = exp(log_ratio)

        best_score = 0.0  # the null's own
        n_tried = 0
        for eta in etas:
            highest = _score_members(members, signal, eta, product, scores[n_tried])
            n_tried += 1
            best_score = max(best_score, highest)
            prospect = max(highest, signal_alone + _CLUSTER_GAIN * n)
            if prospect < best_score - _HOPELESS_MARGINS * margin:
                break
        _choose_trials(scores[:n_tried], best_score - margin, similar, chosen[point])


class StartCandidates:
    """Some `members` of the null family, in working coordinates, and which of them are `similar`.

    `cells` are those of the fitted null. A member that has no mass in them is left out.
    """

    def __init__(self, component: Component, members: np.ndarray, cells: Intervals) -> None:
        self.component = component
        with np.errstate(all="ignore"):
            log_null = component.table(cells.points, component.fitted[None])
            log_ratios = component.table(cells.points, members) - log_null
            ratios = np.nan_to_num(np.exp(np.minimum(log_ratios, _MAX_AFFINITY_LOG_RATIO)))
            root_masses = np.sqrt(ratios * cells.mass)
        lengths = np.linalg.norm(root_masses, axis=1)
        has_mass = lengths > 0
        unit_roots = root_masses[has_mass] / lengths[has_mass, None]
        self.members = members[has_mass]
        self.similar = unit_roots @ unit_roots.T > _SIMILAR_AFFINITY

    def starts(self, null_fit: NullFit, log_signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some rows of `log_signals`, and for each a start (eta, t) that may beat the null.

        A row comes once for each of its starts.
        """
        n = len(null_fit.y)
        with np.errstate(all="ignore"):
            log_ratios = self.component.table(null_fit.y, self.members) - null_fit.reference
        # A member that is under the fitted null at every observation can add nothing.
        useful = np.flatnonzero(np.fmax.reduce(log_ratios, axis=1) > 0)
        # fmax turns NaN into the least ratio.
        clipped = np.minimum(np.fmax(log_ratios[useful].T, -_MAX_LOG_RATIO), _MAX_LOG_RATIO)
        # Further rows with f = g = 1 add nothing to a score, and fill the inner loop's last store.
        n_padding = -n % _FACTORS_PER_STORE
        ratios = np.ones((n + n_padding, len(useful)))
        ratios[:n] = np.exp(clipped)

        lowest, highest = _LAST_ETA_RANGE
        etas = np.array([*_ETAS, np.clip(1 - _SMALLEST_CLUSTER / n, lowest, highest)])
        similar = np.ascontiguousarray(self.similar[np.ix_(useful, useful)])
        margin = _LEAST_MARGIN + n / _OBSERVATIONS_PER_UNIT_MARGIN
        chosen = np.full((len(log_signals), _MAX_STARTS), -1)
        _screen(ratios, log_signals, null_fit.reference, etas, similar, margin, chosen)

        rows, slots = np.nonzero(chosen >= 0)
        eta_index, member_index = np.divmod(chosen[rows, slots], max(len(useful), 1))
        return rows, np.column_stack([etas[eta_index], self.members[useful[member_index]]])
