"""The candidates of a search: a source at each point of a grid."""

from dataclasses import dataclass, replace

import numpy as np

from tohm.geometry.grid import Grid
from tohm.geometry.limits import limits
from tohm.models.mixture.profiles import blended
from tohm.models.mixture.source.floats import TINY
from tohm.models.mixture.source.neighbours import SortedPoints, Sources, one_source, sort_points
from tohm.models.mixture.source.null import Density, Source
from tohm.models.mixture.source.problem import SourceProblem
from tohm.models.search import on_axes, refuse_dates, searchable


@dataclass(frozen=True, eq=False)
class Candidates:
    """Sources to be tested one at a time against a `null`, in replicates of `n` events.

    Each has the core of the null's profile, normalised over where events can occur.
    """

    null: Density
    x: np.ndarray
    y: np.ndarray
    sources: Sources
    n: int

    @property
    def size(self) -> int:
        """The number of candidates."""
        return len(self.x)

    def only(self, point: int) -> "Candidates":
        """Keep one candidate."""
        sources = one_source(self.sources, point)
        return replace(self, x=self.x[[point]], y=self.y[[point]], sources=sources)

    def contrast(self) -> np.ndarray:
        """The ratio of each candidate's peak density to the null's density there."""
        return self.sources.height / self.null(self.x, self.y)

    def sort(self, xyz: np.ndarray, density: np.ndarray) -> SortedPoints:
        """Sort points, so that the terms of `gather` are a candidate's ratios to `density`."""
        weight = 1 / density
        peak_term = weight.max() * self.sources.height.max()
        return sort_points(xyz, weight, self.sources, peak_term)

    def source_at(self, point: int, share: float) -> Source:
        """One candidate with its whole profile, as a source that a density can hold.

        If it is freed later, its width stays within those of the grid.
        """
        widths = self.sources.width
        narrowest = float(widths.min())
        widest = float(widths.max())
        x = self.x[[point]]
        y = self.y[[point]]
        mass = self.null.known.source_mass(self.null.profile, x, y, widths[point])
        return Source(
            x=x[0],
            y=y[0],
            width=widths[point],
            width_range=(narrowest, widest) if narrowest < widest else None,
            share=share,
            height=share / mass[0],
        )


def require_unused_names(axes: tuple[str, str]) -> None:
    """Refuse a coordinate that a grid would take for the source's width."""
    for name in axes:
        if name in ("width", "psf"):
            raise ValueError(
                f"the name {name!r} is taken by the source's width; rename that coordinate"
            )


def candidates_on(grid: Grid, problem: SourceProblem, n: int) -> tuple[Grid, Candidates]:
    """Check a user's grid and mask it to what can be searched, with a candidate at each point."""
    null = problem.null
    core = null.profile.core
    width_axis = "psf" if "psf" in grid.names else "width"
    grid = _checked_grid(grid, problem, width_axis)

    widths = grid.values.get(width_axis, problem.widths)
    limits.check("widths", len(widths))
    if widths.min() <= 0:
        raise ValueError(f"grid axis {width_axis!r} must be positive")
    x = grid.column(problem.axes[0])
    y = grid.column(problem.axes[1])
    width = grid.column(width_axis) if width_axis in grid.names else np.full(grid.size, widths[0])

    keep = null.known.observable(x, y)
    for held in null.sources:
        keep &= ~blended(held.distance(null.region, x, y), width, held.width, core.scale)
    reason = f"all lie outside {null.region!r}, or where the background is zero"
    if null.sources:
        reason += ", or on a source that was found before"
    grid = searchable(grid, keep, reason)
    x = x[keep]
    y = y[keep]
    width = width[keep]

    mass = np.empty(grid.size)
    for value in widths:
        rows = width == value
        mass[rows] = null.known.source_mass(core, x[rows], y[rows], value)
    sources = Sources(
        xyz=null.region.embed(x, y),
        width=width,
        height=1 / np.maximum(mass, TINY),
        sphere=null.region.sphere,
        table=core.table,
        reach=float(core.reach),
    )
    return grid, Candidates(null, x, y, sources, n)


def _checked_grid(grid: Grid, problem: SourceProblem, width_axis: str) -> Grid:
    """The grid in the region's unit. It must scan the width if the model has several."""
    region = problem.null.region
    required = list(problem.axes)
    optional = []
    if len(problem.widths) > 1:
        required.append(width_axis)
    else:
        optional.append(width_axis)
    grid = on_axes(grid, required, optional, dict.fromkeys(grid.names, region.unit))
    refuse_dates(grid)
    return region.close_seams(grid, problem.axes)
