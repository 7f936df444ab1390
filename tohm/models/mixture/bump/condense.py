"""Stand in for many events by few weighted values, on which a smooth likelihood is the same.

Let the events of a cell have the mean m, the variance v and the third central moment u. With
s = u / (2 v) and h = sqrt(v + s**2), the two values

    m + s - h  and  m + s + h,   with the shares  (1 + s / h) / 2  and  (1 - s / h) / 2,

have those same three moments. This is Gauss's two-point rule for the cell's own events. So the
weights are positive, and the error in a sum falls with the fourth power of the cell's width.
"""

import numpy as np

#: A cell with no more events keeps them: that is exact, and two values would save little.
_FEW_EVENTS = 8
#: Added to a divisor that is zero when all the events of a cell are equal.
_TINY = 1e-300


def condense(values: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """New values and their weights: two for each crowded cell between `edges`, then the rest."""
    n_cells = len(edges) - 1
    cell = np.searchsorted(edges[1:-1], values, "right")
    count = np.bincount(cell, minlength=n_cells)
    mean = np.bincount(cell, weights=values, minlength=n_cells) / np.maximum(count, 1)
    crowded = count > _FEW_EVENTS

    def crowded_means(terms: np.ndarray) -> np.ndarray:
        return np.bincount(cell, weights=terms, minlength=n_cells)[crowded] / count[crowded]

    deviation = values - mean[cell]
    squared = deviation * deviation
    variance = crowded_means(squared)
    third_moment = crowded_means(squared * deviation)

    shift = third_moment / (2 * variance + _TINY)
    half_gap = np.sqrt(variance + shift**2)
    sides = np.array([[-1], [1]])
    nodes = mean[crowded] + shift + sides * half_gap
    weights = count[crowded] * (1 - sides * shift / (half_gap + _TINY)) / 2
    # Rounding must not carry a node into the next cell, where a template may be zero.
    nodes = np.clip(nodes, edges[:-1][crowded], np.nextafter(edges[1:][crowded], -np.inf))

    kept = values[~crowded[cell]]
    return np.append(nodes, kept), np.append(weights, np.ones(len(kept)))
