"""Derivatives by finite differences.

With f(0) the value at the centre, h the step and e_k the k-th unit vector,

    gradient[k]   = (f(h e_k) - f(-h e_k)) / (2 h)
    hessian[k, k] = (f(h e_k) - 2 f(0) + f(-h e_k)) / h**2
    hessian[k, m] = (f(h e_k + h e_m) - f(h e_k) - f(h e_m) + f(0)) / h**2.

The first two have errors of order h**2. The third has one of order h, which cancels when it is
averaged with its mirror image at -h. All follow from Taylor's theorem.
"""

from collections.abc import Callable

import numpy as np


def stencil(size: int, *, mirrored: bool = False) -> np.ndarray:
    """The offsets, in steps, at which `derivatives` needs a function of `size` coordinates.

    The rows are 0, each +e_k, each -e_k, and e_k + e_m for each m < k. A `mirrored` stencil ends
    with the negatives of those pairs: it costs nearly twice as much, and its cross derivatives
    stay accurate with a long step.
    """
    axes = np.eye(size)
    pairs = [axes[k] + axes[m] for k in range(size) for m in range(k)]
    offsets = [np.zeros(size), *axes, *-axes, *pairs]
    if mirrored:
        offsets += [-pair for pair in pairs]
    return np.array(offsets)


def derivatives(values: np.ndarray, size: int, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian, from the `values` of a function at `step` times a `stencil`.

    The stencil runs along the first axis of `values`. Any further axes are other functions, and
    follow the one axis of the gradient and the two of the Hessian.
    """
    n_pairs = size * (size - 1) // 2
    centre = values[0]
    ahead = values[1 : 1 + size]
    behind = values[1 + size : 1 + 2 * size]
    pairs = values[1 + 2 * size :]
    mirrored = len(pairs) > n_pairs

    gradient = (ahead - behind) / (2 * step)

    second = np.empty((size, size, *values.shape[1:]))
    pair = 0
    for k in range(size):
        second[k, k] = ahead[k] + behind[k] - 2 * centre
        for m in range(k):
            cross = pairs[pair] - ahead[k] - ahead[m] + centre
            if mirrored:
                mirror_image = pairs[n_pairs + pair] - behind[k] - behind[m] + centre
                cross = (cross + mirror_image) / 2
            second[k, m] = cross
            second[m, k] = cross
            pair += 1
    return gradient, second / step**2


def central_difference(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, step: float
) -> np.ndarray:
    """The first derivatives of a function at `x`, a row for each coordinate.

    `function` takes points as rows, and returns a row of values for each.
    """
    steps = step * np.eye(len(x))
    return (function(x + steps) - function(x - steps)) / (2 * step)
