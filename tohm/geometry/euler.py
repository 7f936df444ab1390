"""The Euler characteristic of excursion sets."""

from typing import Any

import numpy as np

from tohm import inputs
from tohm.geometry.cells import alternating_sum, count_cells
from tohm.geometry.graph import graph_euler
from tohm.geometry.grid import GridLike, as_field, grid_of


def euler_characteristic(
    field: Any, thresholds: Any, grid: GridLike | None = None, method: str = "lattice"
) -> Any:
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

    Examples
    --------
    >>> ring = [[1, 1, 2], [1, 0, 1], [2, 1, 1]]
    >>> euler_characteristic(ring, [0, 1, 2, 3])
    array([1, 0, 2, 0])
    """
    inputs.choice(method, "method", ("lattice", "graph"))
    cuts = inputs.array(thresholds, "thresholds", inputs.unit_of(field))
    field = as_field(field)
    lattice = grid_of(field, grid)
    if grid is not None and not lattice.mask.all():
        field = np.where(lattice.mask, field, np.nan)
    if np.isnan(cuts).any():
        raise ValueError("thresholds must not be NaN")
    ascending, position = np.unique(cuts.ravel(), return_inverse=True)
    if method == "graph":
        result = np.array([graph_euler(field, c, lattice) for c in ascending], dtype=np.int64)
    else:
        result = alternating_sum(count_cells(field, ascending, lattice.wraps))
    return result[position].reshape(cuts.shape)[()]
