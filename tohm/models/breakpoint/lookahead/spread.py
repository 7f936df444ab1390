"""The size of the errors along x, where it clearly varies.

Short segments find breaks wherever the errors are largest. So a variance that changes misleads the
test for a set far more than that for one break, and the set's replicates must copy it.

The size is measured by the differences of neighbouring residuals, which breaks hardly touch, in
each third of the rows.
"""

import numpy as np

#: Fewer parts would miss a variance that is highest in the middle, and more would each be noisier.
_PARTS = 3
#: With fewer rows in a part, its spread is mostly noise.
_MIN_PART_ROWS = 8
#: The level at which the parts' spreads count as different. Copying a spread that is only noise
#: would cost power.
_LEVEL = 0.01
#: A difference counts for at most so many of its part's median, so that a step is no spread. That
#: is 2.7 standard deviations of normal errors.
_CAP = 4


def relative_spread(residuals: np.ndarray) -> np.ndarray:
    """Each row's standard deviation over the root mean square of all: 1, unless it varies."""
    from scipy import stats

    even = np.ones(len(residuals))
    sizes = np.abs(np.diff(residuals))
    if len(sizes) < _PARTS * _MIN_PART_ROWS:
        return even
    parts = np.array_split(sizes, _PARTS)
    spreads = np.array([np.minimum(part, _CAP * np.median(part)).mean() for part in parts])
    # The Kruskal-Wallis test uses ranks, so outliers and heavy tails do not decide it.
    if np.ptp(spreads) == 0 or spreads.min() == 0 or stats.kruskal(*parts).pvalue > _LEVEL:
        return even

    spread = np.repeat(spreads, [len(part) for part in np.array_split(even, _PARTS)])
    return spread / np.sqrt(np.mean(spread**2))
