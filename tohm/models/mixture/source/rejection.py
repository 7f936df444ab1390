"""Draw points of a region by rejection sampling.

Stored simulations are recognised by a null field of a fixed seed. So the sizes of the batches here,
and the order of their draws, must stay as they are.
"""

from collections.abc import Callable

import numpy as np

from tohm.geometry.regions import Pair, Region
from tohm.models.mixture.source.quadrature import MapFunction

#: A batch has a quarter more proposals than are still needed, and these, so one is often enough.
_SPARE_PROPOSALS = 8
#: After each batch that falls short the next is doubled, up to so many times, which bounds memory.
_MAX_DOUBLINGS = 8
#: So many batches are enough unless fewer than about 1 proposal in 10,000 is accepted.
_MAX_BATCHES = 200

#: The rings of an envelope, and its sectors. More resolve finer features, and take longer to build.
_SIDE = 512
#: The middles of those rings in r, and of those sectors in v. On the unit square, u is r**2.
ENVELOPE_CENTRES = (np.arange(_SIDE) + 0.5) / _SIDE
#: The envelope over the largest density nearby, for a peak that lies between the cells' centres.
_HEADROOM = 1.05
#: Where a density tops its envelope, events are lost. A batch may lose this share of its proposals,
#: and this many more by chance.
_MAX_LOST_SHARE = 1e-3
_MAX_LOST_EVENTS = 2


def collect(n: int, propose: Callable[[int], Pair]) -> Pair:
    """Collect `n` points. `propose` makes so many proposals, and returns those it accepts."""
    x = np.empty(0)
    y = np.empty(0)
    for batch in range(_MAX_BATCHES):
        if len(x) >= n:
            return x[:n], y[:n]
        wanted = n - len(x) + _SPARE_PROPOSALS
        growth = 2 ** min(batch, _MAX_DOUBLINGS)
        more_x, more_y = propose(wanted * growth * 5 // 4)
        x = np.append(x, more_x)
        y = np.append(y, more_y)
    raise ArithmeticError("almost no simulated event lands where the background is positive")


class Envelope:
    """A step function above a density, from which to propose its points.

    `values` has the density at the `ENVELOPE_CENTRES`, with a row for each ring.
    """

    def __init__(self, region: Region, values: np.ndarray) -> None:
        from scipy import ndimage  # slow to import, and a uniform background never needs it

        self.region = region
        largest_nearby = ndimage.maximum_filter(values, size=3, mode="wrap")
        self.heights = _HEADROOM * largest_nearby.ravel()
        # A cell's area is proportional to the r of its ring.
        self.cumulative = np.cumsum(self.heights * np.repeat(ENVELOPE_CENTRES, _SIDE))

    def draw(self, density: MapFunction, n: int, rng: np.random.Generator) -> Pair:
        """Simulate `n` points of the density that it covers."""

        def propose(count: int) -> Pair:
            levels = rng.random(count) * self.cumulative[-1]
            cell = np.searchsorted(self.cumulative, levels, side="right")
            ring, sector = np.divmod(cell, _SIDE)
            u = (ring**2 + (2 * ring + 1) * rng.random(count)) / _SIDE**2
            v = (sector + rng.random(count)) / _SIDE
            x, y = self.region.from_unit(u, v)

            chance = density(x, y) / self.heights[cell]
            lost = np.maximum(chance - 1, 0).sum()
            if lost > _MAX_LOST_EVENTS + _MAX_LOST_SHARE * count:
                raise ArithmeticError(
                    f"the background has features finer than 1/{_SIDE} of the region, which "
                    "cannot be simulated; smooth it, or search a smaller region"
                )
            accepted = rng.random(count) < chance
            return x[accepted], y[accepted]

        return collect(n, propose)
