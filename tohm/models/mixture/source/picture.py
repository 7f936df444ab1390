"""What the plot of a fitted map shows: the data, the sources, and a radial profile."""

import math
from collections.abc import Sequence

import numpy as np

from tohm.geometry.regions import Pair
from tohm.models.mixture.source.moves import longitude_near
from tohm.models.mixture.source.null import Density, Source
from tohm.results.records import Curves, Sky

#: The radial profile reaches this many of the source's scales, where the background shows.
_PROFILE_REACH = 5
#: The rings of its histogram. They have equal areas, so that a uniform background is flat.
_RINGS = 25
#: The radii at which its curves are drawn, and the bearings that each is averaged over.
_CURVE_RADII = 100
_CURVE_BEARINGS = 90


def sky_picture(
    data: Pair, axes: tuple[str, str], fit: Density, null: Density, marked: Sequence[Source]
) -> Sky:
    """The events with some sources of `fit` marked, and the profile around the first of those."""
    x, y = data
    central = marked[0]
    profile = _radial_profile(data, central, fit, null)
    marks_x = np.array([source.x for source in marked])
    marks_y = np.array([source.y for source in marked])
    if math.isfinite(fit.region.sphere):
        x = longitude_near(x, central.x)
        marks_x = longitude_near(marks_x, central.x)
    marks = central.position if len(marked) == 1 else (marks_x, marks_y)
    return Sky(x=x, y=y, source=marks, labels=axes, profile=profile)


def _radial_profile(data: Pair, source: Source, fit: Density, null: Density) -> Curves:
    x, y = data
    reach = _PROFILE_REACH * source.width * fit.profile.scale
    edges = reach * np.sqrt(np.linspace(0, 1, _RINGS + 1))
    counts, _ = np.histogram(source.distance(fit.region, x, y), edges)
    ring_area = math.pi * edges[1] ** 2
    radii = np.linspace(0, reach, _CURVE_RADII)
    return Curves(
        data_x=None,
        data_y=counts / ring_area,
        x=radii,
        null=len(x) * _ring_means(null, source, radii),
        fit=len(x) * _ring_means(fit, source, radii),
        labels=("distance from the source", "events per unit area"),
        edges=edges,
    )


def _ring_means(density: Density, source: Source, radii: np.ndarray) -> np.ndarray:
    """A density's mean on circles around a source, per unit of the area that flat rings have."""
    bearings = np.linspace(0, 2 * math.pi, _CURVE_BEARINGS, endpoint=False)
    x, y = density.region.move(source.x, source.y, radii[:, None], bearings)
    values = density.anywhere(x.ravel(), y.ravel()).reshape(x.shape)
    return density.region.ring_factor(radii) * values.mean(axis=1)
