"""The Euler characteristic of excursion sets.

The excursion set of a field W at a threshold c is {theta : W(theta) >= c}. On a lattice, its Euler
characteristic is

    vertices - edges + squares - cubes + ...,

counting those whose corners all lie in the set (Algeri and van Dyk, equations (13) and (22)).
`cells` counts them directly, and `graph` as the paper does.
"""

import numpy as np
from numpy.typing import ArrayLike

from tohm import inputs
from tohm.geometry.cells import alternating_sum, count_cells
from tohm.geometry.graph import graph_euler
from tohm.geometry.grid import GridLike, as_field, grid_of


def euler_characteristic(
    field: ArrayLike, thresholds: ArrayLike, grid: GridLike | None = None, method: str = "lattice"
) -> np.ndarray:
    """Euler characteristic of ``{field >= c}`` for each threshold c.

    Points are joined along the axes only, never diagonally. In two dimensions the result is the
    number of pieces minus the number of holes.

    Parameters
    ----------
    field : array_like
        Values on a lattice of any dimension. NaN is outside every excursion set.
    thresholds : float or array_like
        Thresholds in any order.
    grid : Grid or dict, optional
        Supplies a mask and periodic axes.
    method : {"lattice", "graph"}
        "lattice" counts cells for all thresholds at once, in time linear in the grid size.
        "graph" is the clique algorithm of Algeri and van Dyk, which is far slower.

    Returns
    -------
    ndarray of int
        One value for each threshold, in the shape of `thresholds`.

    References
    ----------
    Algeri and van Dyk, equations (13), (14) and (22).

    Examples
    --------
    >>> ring = [[1, 1, 2], [1, 0, 1], [2, 1, 1]]
    >>> euler_characteristic(ring, [0, 1, 2, 3])
    array([1, 0, 2, 0])
    """
    inputs.choice(method, "method", ("lattice", "graph"))
    thresholds = inputs.array(thresholds, "thresholds", inputs.unit_of(field))
    values = as_field(field)
    lattice = grid_of(values, grid)
    if grid is not None and not lattice.mask.all():
        values = np.where(lattice.mask, values, np.nan)
    if np.isnan(thresholds).any():
        raise ValueError("thresholds must not be NaN")

    ascending, given_order = np.unique(thresholds.ravel(), return_inverse=True)
    if method == "graph":
        euler = np.array([graph_euler(values, c, lattice) for c in ascending], dtype=np.int64)
    else:
        euler = alternating_sum(count_cells(values, ascending, lattice.wraps))
    euler = euler[given_order].reshape(thresholds.shape)
    return euler[()]  # For a single threshold, this index gives a number and not an array.
