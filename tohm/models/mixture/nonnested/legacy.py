"""What exists only so that simulations stored in format version 1 are recognised.

In that version, rounding chose which points on the rim of the default grid's ellipse belong to its
mask. So a file may have today's mask, or the one with the other half of those points.
"""

from collections.abc import Iterator

import numpy as np

from tohm.geometry.grid import Grid
from tohm.models.mixture.nonnested.grid import default_grid
from tohm.models.mixture.nonnested.truncated import Truncated


def v1_grids(grid: Grid, default: Grid, alternative: Truncated) -> Iterator[Grid]:
    """The other form that version 1 may have given a `grid`, if it has the `default` mask."""
    mirrored = default_grid(alternative, rim_sign=-1)
    is_default = np.array_equal(grid.mask, default.mask)
    if is_default and not np.array_equal(default.mask, mirrored.mask):
        yield Grid(grid.values, mirrored.mask, grid.periodic)
