"""Tied values, which no continuous family gives."""

from collections.abc import Iterator

import numpy as np

from tohm.exceptions import ApproximationWarning
from tohm.inference.protocol import Note
from tohm.inputs import Values

# Ties are many if so large a share of the values repeats another, and one value has this share.
# The second spares large samples, in which even the finest rounding repeats itself.
_REPEATS, _COMMONEST = 1 / 3, 0.02


def whole_number_notes(values: Values) -> Iterator[Note]:
    """Warn of data that look like counts. Censoring times may be tied at will."""
    y = values.given[~values.running]
    distinct, counts = np.unique(y, return_counts=True)
    many = len(distinct) <= (1 - _REPEATS) * len(y) and counts.max() >= _COMMONEST * len(y)
    if many and np.allclose(distinct, np.round(distinct), rtol=1e-12, atol=0):
        yield Note(
            f"The data are whole numbers with many ties ({len(y)} observed values, "
            f"{len(distinct)} distinct), but the families are continuous and so are the "
            "replicates. The likelihoods and p-values may mislead. Counts need a discrete model; "
            "for rounded measurements, use unrounded values or add noise of the rounding's size.",
            ApproximationWarning,
        )


def spread_out(y: np.ndarray) -> np.ndarray:
    """Spread each tie in sorted values evenly towards its nearer neighbour, within their range."""
    values, counts = np.unique(y, return_counts=True)
    gaps = np.diff(values)
    half = np.minimum(np.append(gaps[0], gaps), np.append(gaps, gaps[-1])) / 2
    low, high = np.maximum(values - half, values[0]), np.minimum(values + half, values[-1])
    spread = [a + (b - a) * (np.arange(k) + 0.5) / k for a, b, k in zip(low, high, counts)]
    return np.where(counts.repeat(counts) > 1, np.concatenate(spread), y)
