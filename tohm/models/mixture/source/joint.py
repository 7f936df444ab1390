"""The likelihood of a background and some sources together, with the sources' places free.

With the total free it is ``sum_i log rate(x_i) - integral of rate``, where the rate is n times the
density. Events far from every source enter only through the sum of their polynomials.
"""

import math
from dataclasses import replace

import numpy as np

from tohm.geometry.regions import Pair
from tohm.models.mixture.backgrounds import require_events
from tohm.models.mixture.source.background import Uniform
from tohm.models.mixture.source.null import Density, Source, Surface
from tohm.models.mixture.source.profile import Gaussian
from tohm.numerics.differences import derivatives, stencil
from tohm.numerics.newton import OptimizeResult, maximize_one

_STEP = 0.04  # of finite differences; a smaller one would magnify the errors of the masses
_ROAM = 5.0  # the furthest that a source may move
_FEWEST = 1e-6  # events of a source, or of the background


class FreeSource:
    """A source near where it started, by its moves east and north and the log of its width.

    Moves are in units of the profile's scale. A source that is not `free` has no coordinates.
    """

    def __init__(self, density: Density, source: Source, free: bool) -> None:
        self.known, self.profile, self.start = density.known, density.profile, source
        self.size = (2 + (source.widths[0] < source.widths[1])) * free
        self.unit = source.width * self.profile.scale
        ends = np.log(np.array(source.widths) / source.width)
        self.low = np.array([-_ROAM, -_ROAM, ends[0]])[: self.size]
        self.high = np.array([_ROAM, _ROAM, ends[1]])[: self.size]
        self.gaps = None
        if self.known.has_gaps:  # fixed nodes keep the share that the gaps take smooth
            region = self.known.region
            u, v, area, _ = self.profile.spiral(region, source.x, source.y, source.width, 8192)
            inside, seen = region.contains(u, v), self.known.observable(u, v)
            if (inside != seen).any():
                self.gaps = region.embed(u, v), area * inside, area * seen

    def places(self, moves: np.ndarray) -> np.ndarray:
        """The coordinates and the width, as three rows, after each row of `moves`."""
        east, north, grown = np.pad(moves, [(0, 0), (0, 3 - self.size)]).T
        distance, bearing = self.unit * np.hypot(east, north), np.arctan2(east, north)
        x, y = self.known.region.move(self.start.x, self.start.y, distance, bearing)
        if math.isfinite(self.known.region.sphere):
            x = (x - self.start.x + 180) % 360 - 180 + self.start.x
        return np.array([x, y, self.start.width * np.exp(grown)])

    def _shapes(self, places: np.ndarray, xyz: np.ndarray) -> np.ndarray:
        region = self.known.region
        distance = region.apart(region.embed(*places[:2])[..., None], xyz)
        return self.profile(distance / places[2, :, None])

    def masses(self, places: np.ndarray) -> np.ndarray:
        """The integral of the profile at each of some `places`."""
        mass = np.empty(places.shape[1])
        for width in np.unique(places[2]):
            at = places[2] == width
            mass[at] = self.profile.mass(self.known.region, places[0, at], places[1, at], width)
        if self.gaps is not None:
            shapes = self._shapes(places, self.gaps[0])
            mass *= shapes @ self.gaps[2] / np.maximum(shapes @ self.gaps[1], 1e-300)
        return np.maximum(mass, 1e-300)

    def reaches(self, xyz: np.ndarray) -> np.ndarray:
        """Flag the points that it could light, wherever it moves."""
        start, region = self.start, self.known.region
        centre = region.embed(np.array([start.x]), np.array([start.y]))
        reach = self.profile.reach * start.widths[1] + 1.5 * _ROAM * self.unit
        return region.apart(centre, xyz) < reach

    def expand(self, move: np.ndarray, xyz: np.ndarray) -> tuple[np.ndarray, ...]:
        """Its normalised density at some points, with the gradient and Hessian in the move."""
        places = self.places(move + _STEP * stencil(self.size, mirrored=True))
        values = self._shapes(places, xyz) / self.masses(places)[:, None]
        return values[0], *derivatives(values, self.size, _STEP)


class Joint:
    """The parameters are `beta`, and then for each source the log of its share and its moves.

    With `pinned`, the last source stays where it is.
    """

    def __init__(self, start: Density, data: Pair, pinned: bool = False) -> None:
        self.start, self.surface, self.n = start, start.surface, len(data[0])
        last = len(start.sources) - 1
        self.movers = [
            FreeSource(start, source, not (pinned and k == last))
            for k, source in enumerate(start.sources)
        ]
        self.terms, self.known = self.surface.terms(*data), start.known.density(*data)
        self.xyz = start.known.region.embed(*data)
        lit = [mover.reaches(self.xyz) for mover in self.movers]
        self.near = np.flatnonzero(np.any([np.zeros(self.n, bool), *lit], axis=0))
        self.near_terms = self.terms[:, self.near]
        self.far = self.terms.sum(axis=1) - self.near_terms.sum(axis=1)
        self.constant = np.log(self.known).sum() - np.log(self.known[self.near]).sum()
        ends = np.cumsum([len(start.beta), *(1 + mover.size for mover in self.movers)])
        #: Where `beta` and each source lie among the parameters.
        self.beta, *self.parts = (slice(a, b) for a, b in zip([0, *ends], ends))
        self.size = int(ends[-1])

    def _near(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The near events' density, the gradient of its log, and its summed relative Hessian."""
        terms, xyz = self.near_terms, self.xyz[:, self.near]
        background = self.known[self.near] * np.exp(np.minimum(x[self.beta] @ terms, 300))
        found = [mover.expand(x[part][1:], xyz) for mover, part in zip(self.movers, self.parts)]
        shares = [math.exp(x[part.start]) for part in self.parts]
        density = background + sum(share * own[0] for share, own in zip(shares, found)) + 1e-300
        scores, bend = np.empty((self.size, len(density))), np.zeros((self.size, self.size))
        scores[self.beta] = terms * (background / density)
        bend[self.beta, self.beta] = scores[self.beta] @ terms.T
        for part, share, (value, gradient, hessian) in zip(self.parts, shares, found):
            scores[part] = np.vstack([value, gradient]) * (share / density)
            block = bend[part, part]
            block[0] = block[:, 0] = scores[part].sum(axis=1)
            block[1:, 1:] = hessian @ (share / density)
        return density, scores, bend

    def node_shares(self, x: np.ndarray) -> np.ndarray:
        """The background's share of the events at each node of the quadrature."""
        return self.surface.weights * np.exp(np.minimum(x[self.beta] @ self.surface.nodes, 300))

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood of the normalised density, where it is one, with its derivatives."""
        (density, scores, bend), nodes = self._near(x), self.surface.nodes
        expected, logs = self.n * self.node_shares(x), [part.start for part in self.parts]
        counts = self.n * np.exp(x[logs])
        gradient, hessian = scores.sum(axis=1), bend - scores @ scores.T
        gradient[self.beta] += self.far - nodes @ expected
        hessian[self.beta, self.beta] -= (nodes * expected) @ nodes.T
        gradient[logs] -= counts
        hessian[logs, logs] -= counts
        value = np.log(density).sum() + x[self.beta] @ self.far + self.constant
        return value + (self.n - expected.sum() - counts.sum()), gradient, hessian

    def scores(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The density at every event, and the gradient of its log, a row for each parameter."""
        density = self.known * np.exp(np.minimum(x[self.beta] @ self.terms, 300))
        if not self.movers:
            return density, self.terms
        scores = np.zeros((self.size, self.n))
        scores[self.beta] = self.terms
        density[self.near], scores[:, self.near], _ = self._near(x)
        return density, scores

    @property
    def origin(self) -> np.ndarray:
        """The parameters of the density that it started from."""
        x = np.zeros(self.size)
        x[self.beta] = self.start.beta
        for part, source in zip(self.parts, self.start.sources):
            x[part.start] = math.log(max(source.share, _FEWEST / self.n))
        return x

    def fit(self) -> OptimizeResult:
        """Climb from the start."""
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for part, mover in zip(self.parts, self.movers):
            low[part], high[part] = [math.log(_FEWEST / self.n), *mover.low], [1, *mover.high]
        return maximize_one(self.evaluate, self.origin, low, high, acceptable_gain=0.01)

    def density(self, x: np.ndarray) -> Density:
        """The normalised density that the parameters `x` stand for."""
        total = self.node_shares(x).sum() + sum(math.exp(x[part.start]) for part in self.parts)
        beta, sources = x[self.beta].copy(), []
        beta[0] -= math.log(total)
        for part, mover in zip(self.parts, self.movers):
            place, share = mover.places(x[None, part][:, 1:]), math.exp(x[part.start]) / total
            height = share / mover.masses(place)[0]
            sources.append(Source(*place[:, 0], mover.start.widths, share, height))  # type: ignore
        return replace(self.start, beta=beta, sources=tuple(sources))


def fit_background(known: Uniform, degree: int | None, profile: Gaussian, data: Pair) -> Density:
    """Fit the null without sources, on a quadrature that a finer one confirms."""
    if not degree:
        return Density(Surface(known, degree), profile, np.zeros(1))
    require_events(degree, (degree + 1) * (degree + 2) // 2 - 1, len(data[0]))
    surface = Surface(known, degree, 10 + 2 * degree)
    for _ in range(4):
        joint = Joint(Density(surface, profile, np.zeros(len(surface.powers))), data)
        best = joint.fit()
        null, finer = joint.density(best.x), Surface(known, degree, 3 * surface.order // 2)
        terms = surface.basis @ np.linalg.solve(finer.basis, finer.nodes)
        mass = finer.weights * np.exp(np.minimum(null.beta @ terms, 300))
        error = joint.n * terms @ mass - joint.far
        # This is about what the finer rule would change in the log-likelihood.
        if not best.stalled and error @ np.linalg.lstsq(-best.hessian, error)[0] < 1e-4:
            return null
        surface = finer
    raise ValueError(
        f"degree={degree} is too high for the data: the fit of the polynomial did not converge. "
        "The events may cover only a part of the region; if so, pass times= a shape that is zero "
        "where nothing was observed"
    )
