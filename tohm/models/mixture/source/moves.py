"""A source's normalised density g as a function of its place, with its derivatives.

The place is given by *moves* from where the source started: east, north, and the log of its width
if that is free (see `mixture.held`). The derivatives are finite differences, since neither a user's
profile nor its *mass*, its integral over where events can occur, has a formula. The *stencil* is
the set of nearby places at which they take g (see `numerics/differences.py`).
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from tohm.models.mixture.held import MAX_MOVE
from tohm.models.mixture.source.floats import TINY
from tohm.models.mixture.source.null import Density, Source
from tohm.models.mixture.source.shapes import profile_rows
from tohm.models.mixture.source.varying import FINE_SPIRAL_POINTS
from tohm.numerics.differences import derivatives, stencil

#: The step of the finite differences. A smaller one would magnify the errors of the masses.
_STEP = 0.04
#: The longest move in any direction: `MAX_MOVE` both east and north, which is sqrt(2) times as
#: far, and then a step of the finite differences.
_MAX_DISTANCE = 1.5 * MAX_MOVE
#: The furthest that the finite differences go: a step both east and north.
_STENCIL_DISTANCE = 1.5 * _STEP
#: East, north and the log of the width.
_ALL_MOVES = 3


class Places(NamedTuple):
    """Some places that a source could take."""

    x: np.ndarray
    y: np.ndarray
    width: np.ndarray


class SourceExpansion(NamedTuple):
    """g at some points, a column for each, and at every place of the stencil, a row for each."""

    values: np.ndarray
    n_moves: int

    @property
    def value(self) -> np.ndarray:
        """g at the stencil's centre."""
        return self.values[0]

    def value_and_gradient(self) -> np.ndarray:
        """A row for g, and one for its derivative in each move."""
        return _stencil_weights(self.n_moves) @ self.values

    def summed_hessian(self, weights: np.ndarray) -> np.ndarray:
        """The Hessian in the moves of a weighted sum of g over the points."""
        return derivatives(self.values @ weights, self.n_moves, _STEP)[1]


@cache
def _stencil_weights(n_moves: int) -> np.ndarray:
    """The matrix that turns the values on the stencil into the central one and the gradient."""
    identity = np.eye(len(stencil(n_moves, mirrored=True)))
    gradient, _ = derivatives(identity, n_moves, _STEP)
    return np.vstack([identity[0], gradient])


class _GapNodes(NamedTuple):
    """A quadrature around a source, with each node's area in the region and outside the gaps."""

    xyz: np.ndarray
    area_inside: np.ndarray
    area_observable: np.ndarray


class FreeSource:
    """A source of a density, near where it started. One that is `pinned` has no moves."""

    def __init__(self, density: Density, start: Source, *, pinned: bool) -> None:
        self.known = density.known
        self.region = density.region
        self.profile = density.profile
        self.start = start
        self.unit = start.move_unit(self.profile.scale)
        self.n_moves = 0 if pinned else len(start.free_place)
        # On the sky, a degree of longitude is shorter than one of latitude by the cosine of the
        # latitude, which is also the area of a unit cell.
        lengths = (float(self.region.cell_area(np.array(start.y))), 1.0)
        low, high = start.move_bounds(self.profile.scale, lengths=lengths)
        self.low = low[: self.n_moves]
        self.high = high[: self.n_moves]
        self._stencil = _STEP * stencil(self.n_moves, mirrored=True)
        self._gap_nodes = self._nodes_around_gaps()
        # The place and mass after some moves. The Jacobian for a fit's errors, in `effects.py`,
        # moves one source at a time, and asks for the others again and again.
        self._placed: dict[bytes, tuple[Places, float]] = {}

    def _nodes_around_gaps(self) -> _GapNodes | None:
        """Nodes for the share that the gaps take, or None if the source touches no gap.

        They stay where they are as the source moves. Nodes that moved would cross the edges of the
        gaps one by one, and the share would not be smooth.
        """
        if not self.known.has_gaps:
            return None
        start = self.start
        spiral = self.profile.spiral(self.region, start.x, start.y, start.width, FINE_SPIRAL_POINTS)
        inside = self.region.contains(spiral.x, spiral.y)
        observable = self.known.observable(spiral.x, spiral.y)
        if (inside == observable).all():
            return None
        xyz = self.region.embed(spiral.x, spiral.y)
        return _GapNodes(xyz, spiral.area * inside, spiral.area * observable)

    def _places(self, moves: np.ndarray) -> Places:
        """Its place after each row of `moves`."""
        all_moves = np.zeros((len(moves), _ALL_MOVES))
        all_moves[:, : self.n_moves] = moves
        east, north, log_widening = all_moves.T
        distance = self.unit * np.hypot(east, north)
        bearing = np.arctan2(east, north)
        x, y = self.region.move(self.start.x, self.start.y, distance, bearing)
        if math.isfinite(self.region.sphere):
            x = longitude_near(x, self.start.x)
        return Places(x, y, self.start.width * np.exp(log_widening))

    def _profiles(self, places: Places, xyz: np.ndarray) -> np.ndarray:
        """The profile at some Cartesian points, a row for each place."""
        centres = self.region.embed(places.x, places.y)
        return profile_rows(self.profile, centres, places.width, xyz, self.region.sphere)

    def _masses(self, places: Places) -> np.ndarray:
        """The integral of the profile at each place, over where events can occur."""
        mass = np.empty(len(places.x))
        for width in np.unique(places.width):
            rows = places.width == width
            mass[rows] = self.profile.mass(self.region, places.x[rows], places.y[rows], width)
        if self._gap_nodes is not None:
            profiles = self._profiles(places, self._gap_nodes.xyz)
            observable = profiles @ self._gap_nodes.area_observable
            inside = profiles @ self._gap_nodes.area_inside
            mass *= observable / np.maximum(inside, TINY)
        return np.maximum(mass, TINY)

    def distances(self, xyz: np.ndarray) -> np.ndarray:
        """The distance of some Cartesian points from where it started."""
        return self.region.distance_between(self.start.embedded(self.region), xyz)

    @property
    def furthest_reach(self) -> float:
        """The largest of the `distances` that it could light, wherever it moves."""
        start = self.start
        widest = start.width if start.width_range is None else start.width_range[1]
        return self.profile.reach * widest + _MAX_DISTANCE * self.unit

    def reach_after(self, moves: np.ndarray) -> float:
        """The largest of the `distances` at which `expand` is not zero after the `moves`."""
        width = self.start.width
        if self.n_moves == _ALL_MOVES:
            width *= math.exp(moves[-1] + _STEP)
        shift = math.hypot(*moves[:2]) + _STENCIL_DISTANCE
        return self.profile.reach * width + shift * self.unit

    def expand(self, moves: np.ndarray, xyz: np.ndarray) -> SourceExpansion:
        """g and its derivatives at some Cartesian points, after the `moves`."""
        places = self._places(moves + self._stencil)
        values = self._profiles(places, xyz)
        values *= 1 / self._masses(places)[:, None]
        return SourceExpansion(values, self.n_moves)

    def moved(self, moves: np.ndarray, share: float) -> Source:
        """The source after the `moves`, with this share of the events."""
        key = moves.tobytes()
        if key not in self._placed:
            place = self._places(moves[None])
            if self.start.position_ranges is not None:
                # On the sky, the moves' bounds follow the coordinates' lines only to first order.
                x_range, y_range = self.start.position_ranges
                place = Places(place.x.clip(*x_range), place.y.clip(*y_range), place.width)
            self._placed[key] = (place, self._masses(place)[0])
        place, mass = self._placed[key]
        return Source(
            x=place.x[0],
            y=place.y[0],
            width=place.width[0],
            width_range=self.start.width_range,
            share=share,
            height=share / mass,
        )


def longitude_near(longitude: np.ndarray, reference: float) -> np.ndarray:
    """The same longitudes, within 180 degrees of a reference, so that none jumps on crossing 0."""
    return (longitude - reference + 180) % 360 - 180 + reference
