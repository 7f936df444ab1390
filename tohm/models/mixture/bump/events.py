"""Stand in for many events by few weighted values, on which a smooth likelihood is the same."""

import numpy as np

_FEW = 8  # cells with no more events keep them as they are


def condense(values: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace the values in each cell by two that have their count and first three moments.

    This is Gauss's rule for the cell's own events, so the weights are positive, and the error in a
    sum falls with the fourth power of the cell's width.
    """
    cell = np.searchsorted(edges[1:-1], values, "right")
    count = np.bincount(cell, minlength=len(edges) - 1)
    mean = np.bincount(cell, values, len(count)) / np.maximum(count, 1)
    offset, full = values - mean[cell], count > _FEW
    second, third = (
        np.bincount(cell, power, len(count))[full] / count[full]
        for power in (offset * offset, offset * offset * offset)
    )
    shift = third / (2 * second + 1e-300)
    half = np.sqrt(second + shift**2)
    sides = np.array([[-1], [1]])
    ends = edges[:-1][full], np.nextafter(edges[1:][full], -np.inf)
    nodes = np.clip(mean[full] + shift + sides * half, *ends)
    weights = count[full] * (1 - sides * shift / (half + 1e-300)) / 2
    kept = values[~full[cell]]
    return np.append(nodes, kept), np.append(weights, np.ones(len(kept)))
