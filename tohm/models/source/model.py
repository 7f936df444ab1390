"""A Gaussian source on a background, in a region of the plane or the sky."""

from typing import Any

import numpy as np
import pandas as pd

from tohm import _columns
from tohm.geometry.grid import Grid, check_shape
from tohm.geometry.regions import Region
from tohm.models.base import TOHMModel
from tohm.models.search import scanned_widths
from tohm.models.source.background import background_on
from tohm.models.source.search import SourceSearch


class DarkMatterMixture(TOHMModel):
    r"""Search a map of events for a point source at an unknown position.

    The density is :math:`(1 - \eta)\, b(x) + \eta\, g(x; \theta)`, where b is the background and
    g is a circular Gaussian at theta, both normalised over the region. The test is of
    :math:`\eta = 0` against :math:`\eta > 0`.

    Parameters
    ----------
    events : DataFrame or array_like
        Two columns of coordinates, whose names become the grid's axes (``x`` and ``y`` for an
        array). On the sky, longitude comes first. A wider table must have ``ra`` and ``dec``.
    region : Disc, Box or SkyDisc
        Where events were recorded. It must hold them all, and it masks the grid.
    psf : float, tuple or array_like
        The source's standard deviation. A (low, high) tuple or a list of values makes it a third
        axis, ``width``; so does a grid with that axis.
    background : callable or tuple, optional
        The shape of a background that is not uniform, per unit area: a function of two coordinate
        arrays, or a map ``(values, x_edges, y_edges)``. Where it is zero nothing can be observed,
        not even a source. It is taken as known.
    sim_size : int, optional
        Events in each null replicate; by default as many as the data have.
    missing : {"raise", "drop"}
        What to do with events that lack a coordinate.

    Examples
    --------
    >>> from tohm import Disc, datasets
    >>> events = datasets.simulate_dark_matter(20_000, 60, rng=0)
    >>> model = DarkMatterMixture(events, Disc((195, 28), 30), psf=0.5)
    >>> model.fit(n_sim=20, rng=0).theta_hat.to_dict()
    {'ra': 175.0, 'dec': 38.0}
    """

    def __init__(
        self,
        events: Any,
        region: Region,
        psf: Any,
        *,
        background: Any = None,
        sim_size: int | None = None,
        missing: str = "raise",
    ) -> None:
        if not isinstance(region, Region):
            raise TypeError(f"region must be a Disc, Box or SkyDisc, not {region!r}")
        self.region, self.widths = region, scanned_widths(psf, "psf")
        self.sim_size = None if sim_size is None else _columns.whole_number(sim_size, "sim_size", 2)
        columns = coordinates(events)
        keep = _columns.complete_rows(columns.items(), missing)
        first, second = self.names = tuple(columns)
        x, y = columns[first][keep], columns[second][keep]
        self.n_dropped, both = int((~keep).sum()), f"({first}, {second})"
        if len(x) < 2:
            raise ValueError(f"too few events: at least 2 are needed, and there are {len(x)}")
        _columns.require(region.contains(x, y), both, f"lies outside the region {region!r}")
        self.background = background_on(region, background)
        _columns.require(
            self.background.density(x, y) > 0, both, "lies where the background is zero"
        )
        self.index = events.index[keep] if isinstance(events, pd.DataFrame) else None
        super().__init__((x, y))

    @property
    def endog_names(self) -> str:
        return "events"

    @property
    def exog_names(self) -> list[str]:
        return ["eta"]

    def default_grid(self) -> Grid:
        grid = self.region.grid(self.widths[0], (self.names[0], self.names[1]))
        if len(self.widths) == 1:
            return grid
        check_shape(shape := (*grid.shape, len(self.widths)))
        mask = np.broadcast_to(grid.mask[..., None], shape)
        return Grid({**grid.axes, "width": self.widths}, mask, grid.periodic)

    def _bind(self, grid: Grid) -> SourceSearch:
        return SourceSearch(self, grid)

    def _coordinates_of(self, events: Any) -> list[np.ndarray]:
        """Read new events, by column name if they have the model's."""
        if isinstance(events, pd.DataFrame) and set(self.names) <= set(events.columns):
            events = events[list(self.names)]
        return list(coordinates(events).values())


def coordinates(events: Any) -> dict[str, np.ndarray]:
    """The two columns of a table of events, by name."""
    if isinstance(events, dict) or getattr(getattr(events, "dtype", None), "names", None):
        names = list(events) if isinstance(events, dict) else events.dtype.names
        columns = {str(name): events[name] for name in names}
    elif isinstance(events, pd.DataFrame):
        columns = {str(name): column for name, column in events.items()}
    else:
        array = np.asanyarray(events)
        if array.ndim != 2 or array.shape[1] != 2:
            raise ValueError(f"events must have the shape (n, 2), not {array.shape}")
        columns = {"x": array[:, 0], "y": array[:, 1]}
    if len(columns) > 2 and {"ra", "dec"} <= set(columns):
        columns = {name: columns[name] for name in ("ra", "dec")}
    if len(columns) != 2:
        raise ValueError(
            f"events must have exactly two columns, the coordinates, but it has {list(columns)}; "
            "select them, as in events[['ra', 'dec']]"
        )
    return {name: _columns.numeric(column, name) for name, column in columns.items()}
