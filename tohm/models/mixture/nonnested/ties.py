"""Tied values, which no continuous family gives."""

from collections.abc import Callable, Iterator

import numpy as np

from tohm.exceptions import ApproximationWarning
from tohm.inference.protocol import Note
from tohm.inputs import Values
from tohm.models.mixture.nonnested.censoring import as_observations, split

#: Ties are many if this share of the values repeats an earlier one, and the commonest value has
#: `_COMMONEST_SHARE`. That spares large samples, in which even the finest rounding repeats itself.
_REPEATED_SHARE = 1 / 3
_COMMONEST_SHARE = 0.02
#: A value is a whole number to this relative error, which a conversion of units may leave.
_WHOLE_TOLERANCE = 1e-12
#: Ties matter if the statistic owes them more than this much, plus this share of itself. A change
#: of 1 moves a p-value by a factor of about 1.6.
_TOLERATED_DROP = 1
_TOLERATED_DROP_SHARE = 0.05


def whole_number_notes(values: Values) -> Iterator[Note]:
    """Warn of data that look like counts. Censoring times may be tied at will."""
    y = values.given[~values.running]
    distinct, counts = np.unique(y, return_counts=True)
    many_repeats = len(distinct) <= (1 - _REPEATED_SHARE) * len(y)
    one_is_common = counts.max() >= _COMMONEST_SHARE * len(y)
    whole = np.allclose(distinct, np.round(distinct), rtol=_WHOLE_TOLERANCE, atol=0)
    if many_repeats and one_is_common and whole:
        yield Note(
            f"The data are whole numbers with many ties ({len(y)} observed values, "
            f"{len(distinct)} distinct), but the families are continuous and so are the "
            "replicates. The likelihoods and p-values may mislead. Counts need a discrete model; "
            "for rounded measurements, use unrounded values or add noise of the rounding's size.",
            ApproximationWarning,
        )


def rounding_notes(
    data: np.ndarray, statistic: float, statistic_of: Callable[[np.ndarray], float]
) -> Iterator[Note]:
    """Warn if the `statistic` of the `data` falls once their ties are spread out.

    A component can sit on a tied value, which no continuous replicate offers it.
    """
    times, censored = split(data)
    failures = times[~censored]
    if len(np.unique(failures)) == len(failures):
        return
    untied = times.copy()
    untied[~censored] = _spread_out(failures)
    without_ties = statistic_of(as_observations(untied, censored))
    if statistic - without_ties > _TOLERATED_DROP + _TOLERATED_DROP_SHARE * statistic:
        yield Note(
            f"The data are rounded or tied, and the statistic depends on that: it falls from "
            f"{statistic:.3g} to {without_ties:.3g} when the ties are spread out. Every method's "
            "p-value is then too small. Use unrounded values, or add noise of the rounding's size.",
            ApproximationWarning,
        )


def _spread_out(y: np.ndarray) -> np.ndarray:
    """Spread each tie in sorted values evenly over the interval that rounds to it.

    That interval reaches half way to the nearer neighbour, on both sides, but not beyond the data.
    """
    distinct, counts = np.unique(y, return_counts=True)
    gaps = np.diff(distinct)
    gap_below = np.append(gaps[0], gaps)
    gap_above = np.append(gaps, gaps[-1])
    half_width = np.minimum(gap_below, gap_above) / 2
    lows = np.maximum(distinct - half_width, distinct[0])
    highs = np.minimum(distinct + half_width, distinct[-1])
    spread = [
        low + (high - low) * (np.arange(count) + 0.5) / count
        for low, high, count in zip(lows, highs, counts)
    ]
    is_tied = np.repeat(counts > 1, counts)
    return np.where(is_tied, np.concatenate(spread), y)
