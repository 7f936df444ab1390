"""The alternatives from which the tail of a search for a source is sampled."""

import numpy as np
from scipy import special

from tohm.geometry.regions import Pair
from tohm.inference.tilts import bisect_share
from tohm.models.mixture.source import refit, solver
from tohm.models.mixture.source.background import collect
from tohm.models.mixture.source.problem import Candidates


def _shares(candidates: Candidates, c: float) -> np.ndarray:
    """The share of each source whose expected LRT against a locally flat, known null is `c`."""
    contrast = candidates.contrast()
    table = np.geomspace(contrast.min(), contrast.max() * 1.001, 32)
    # The density ratio is contrast * shape, in rings whose share of the null is area / contrast.
    profile = candidates.null.profile.core
    if len(profile.table):
        edges = profile.reach * np.linspace(0, 1, 301) ** 2
        shape, area = profile((edges[1:] + edges[:-1]) / 2), np.pi * np.diff(edges**2)
        area /= shape @ area
    else:
        shape, area = np.exp(-(np.arange(300) + 0.5) * 0.1), np.full(300, 0.1)

    def excess(eta: np.ndarray) -> np.ndarray:
        far = special.kl_div(1 - eta, 1)
        near = special.kl_div((1 - eta)[:, None] + np.outer(eta * table, shape), 1)
        return 2 * candidates.n * (far + (near - far[:, None]) @ area / table) - c

    return np.interp(np.log(contrast), np.log(table), bisect_share(excess, len(table)))


class SourceTilts:
    """A source at each grid point, bright enough for its expected LRT to be `c`."""

    def __init__(self, candidates: Candidates, c: float) -> None:
        self.candidates, self.size = candidates, len(candidates.x)
        eta = _shares(candidates, c)
        self.odds = eta / (1 - eta)

    def _draw_null(self, which: int, n: int, rng: np.random.Generator) -> Pair:
        return self.candidates.null.draw(n, rng)

    def draw(self, which: int, rng: np.random.Generator) -> Pair:
        candidates, odds, null = self.candidates, self.odds[which], self.candidates.null
        count = int(rng.binomial(candidates.n, odds / (1 + odds)))
        x, y = self._draw_null(which, candidates.n - count, rng)
        at = candidates.x[which], candidates.y[which], candidates.sources.width[which]
        u, v = null.known.draw_source(*at, count, rng, null.profile.core)
        return np.append(x, u), np.append(y, v)

    def log_ratios(self, data: Pair) -> np.ndarray:
        return self.candidates.visit(data, False, self.odds) / 2


class FittedTilts(SourceTilts):
    """The null is multiplied by ``exp(shift . polynomials)``, which makes room for the source.

    The polynomials' means stay as they were, so the refit absorbs none of the tilt.
    """

    def __init__(self, candidates: Candidates, c: float) -> None:
        super().__init__(candidates, c)
        self.surface, (self.terms, self.mass) = candidates.null.surface, self._nodes()
        self.shift, self.ceiling = np.zeros((self.size, len(self.terms))), np.empty(self.size)
        widths = candidates.sources.width
        for width in np.unique(widths):
            points = np.flatnonzero(widths == width)
            for part in np.split(points, range(256, len(points), 256)):
                self._solve(part, width, max(c, 0.01))

    def _solve(self, part: np.ndarray, width: float, c: float) -> None:
        """Raise the odds of some sources until they make up for what the polynomial takes."""
        candidates, null, core = (
            self.candidates,
            self.candidates.null,
            self.candidates.null.profile.core,
        )
        at = candidates.x[part, None], candidates.y[part, None], width
        count = 32 if self.size > 2000 else 128
        x, y, weights = null.known.source_nodes(core, *at, count)
        seen, ratios = weights > 0, np.ones(weights.shape)
        shape = core.spiral(null.known.region, 0.0, 0.0, width, count)[3]
        ratios[seen] = (candidates.sources.height[part, None] * shape)[seen] / null(
            x[seen], y[seen]
        )
        own = self.surface.terms(x.ravel(), y.ravel()).reshape(-1, *weights.shape)
        mean, source = self.terms @ self.mass, np.einsum("kjq,jq->jk", own, weights)
        inverse = np.linalg.inv((self.terms * self.mass) @ self.terms.T)
        odds = self.odds[part]
        shift = -odds[:, None] * (source - mean) @ inverse
        # Where the polynomial takes little, its first-order shift is enough.
        rows = np.flatnonzero(
            candidates.n * odds * (shift * (mean - source)).sum(axis=1) > 0.03 * c
        )
        shift[rows] = 0
        for _ in range(25 * bool(len(rows))):
            t, d = odds[rows, None], shift[rows]
            tilted = self.mass * np.exp(d @ self.terms)
            moments = tilted @ self.terms.T
            gram = (tilted[:, None] * self.terms) @ self.terms.T + 1e-9 * np.eye(len(mean))
            step = np.linalg.solve(gram, ((1 + t) * mean - t * source[rows] - moments)[..., None])[
                ..., 0
            ]
            moves = step @ self.terms
            length = np.maximum(moves.max(axis=1), np.sqrt((tilted * moves**2).sum(axis=1)))
            d = d + step / np.maximum(length, 1)[:, None]
            # The divergence from the null, given that the polynomials keep their means.
            lit = (
                t
                * ratios[rows]
                * np.exp(-np.clip(np.einsum("jk,kjq->jq", d, own[:, rows]), -50, 50))
            )
            near = (weights[rows] * (1 + 1 / lit) * np.log1p(lit)).sum(axis=1)
            reached = (
                2 * candidates.n * (d @ mean - np.log1p(t[:, 0]) + t[:, 0] / (1 + t[:, 0]) * near)
            )
            growth = np.clip(c / np.maximum(reached, 1e-9), 0.6, 1.6) ** 0.35
            shift[rows], odds[rows] = d, t[:, 0] * np.where(length < 0.5, growth, 0.9)
        logs = shift @ self.terms
        # A cap keeps the draws cheap; any alternative leaves the estimate unbiased.
        damping = 3 / np.maximum(logs.max(axis=1, keepdims=True), 3)
        shift, logs = damping * shift, damping * logs
        total = np.log(np.exp(logs) @ self.mass)
        shift[:, 0] -= total
        self.odds[part], self.shift[part] = odds, shift
        self.ceiling[part] = logs.max(axis=1) + 0.15 * np.minimum(np.ptp(logs, axis=1), 5) - total

    def _nodes(self) -> Pair:
        """The polynomials at the nodes of a quadrature of the null, and the nodes' shares."""
        null, surface = self.candidates.null, self.candidates.null.surface
        terms, mass = [surface.nodes], [surface.weights * np.exp(null.beta @ surface.nodes)]
        for held in null.sources:
            x, y, weights = null.known.source_nodes(null.profile, held.x, held.y, held.width, 1024)
            terms.append(surface.terms(x[weights > 0], y[weights > 0]))
            mass.append(held.share * weights[weights > 0])
        return np.hstack(terms), np.concatenate(mass) / sum(part.sum() for part in mass)

    def _draw_null(self, which: int, n: int, rng: np.random.Generator) -> Pair:
        def propose(count: int) -> Pair:
            x, y = self.candidates.null.draw(count, rng)
            chance = self.surface.factor(self.shift[which], x, y) / np.exp(self.ceiling[which])
            keep = rng.permutation(np.flatnonzero(rng.random(count) < chance))
            return x[keep], y[keep]

        return collect(n, propose)

    def log_ratios(self, data: Pair) -> np.ndarray:
        candidates, n = self.candidates, len(data[0])
        xyz = candidates.null.known.region.embed(*data)
        events, terms = candidates.index(xyz, 1 / candidates.null(*data)), self.surface.terms(*data)
        out = self.shift @ terms.sum(axis=1) - n * np.log1p(self.odds)
        refit.evaluate(
            events,
            candidates.sources,
            solver.workspace(events),
            np.ascontiguousarray(terms.T[events.order]),
            np.column_stack([self.odds, self.shift]),
            (np.empty(n + 1), np.empty(n + 1, np.int32), out),
        )
        return out
