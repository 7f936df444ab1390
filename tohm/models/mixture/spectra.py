"""The background of a spectrum: a shape with free parameters, normalised over the support."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from tohm import _columns
from tohm.models.mixture.solver import Component, Profile


@dataclass(frozen=True)
class Shape:
    """An unnormalised density. `function` takes values and a column for each parameter."""

    description: str
    function: Callable[..., np.ndarray]
    start: dict[str, float]
    #: For a template, its edges: the density is constant between them.
    steps: np.ndarray | None = None


class _Vectorised:
    """Calls a user's function for many parameter rows: at once if it broadcasts, else in turn."""

    def __init__(self, function: Callable[..., Any], x: np.ndarray, start: list[float]) -> None:
        self.function, self.broadcasts = function, False
        trial = (np.array(start) * np.array([[1.0], [1.001], [0.999]])).T[:, :, None]
        with np.errstate(all="ignore"):
            expected = self(x, *trial)
            try:
                found = np.broadcast_to(function(x.copy(), *trial), expected.shape)
                self.broadcasts = bool(np.allclose(found, expected, rtol=1e-12, atol=0))
            except (TypeError, ValueError, IndexError):
                pass

    def __call__(self, x: np.ndarray, *params: np.ndarray) -> np.ndarray:
        if self.broadcasts or not params:
            return np.asarray(self.function(x.copy(), *params), dtype=float) + 0 * x
        return np.array([self.function(x.copy(), *row) + 0 * x for row in np.hstack(params)])


def _template(values: Any, edges: np.ndarray) -> Shape:
    counts = _columns.finite(values, "background")
    if len(counts) != len(edges) - 1 or (counts < 0).any() or not counts.any():
        raise ValueError(
            f"a template needs {len(edges) - 1} non-negative values, one for each bin, not all zero"
        )
    is_density = abs(counts @ np.diff(edges) - 1) < 1e-6
    heights = counts if is_density else counts / np.diff(edges)
    return Shape(
        "a template", lambda x: heights[np.searchsorted(edges[1:-1], x, "right")], {}, edges
    )


def checked_edges(edges: Any) -> np.ndarray:
    """Check the edges of bins."""
    edges = _columns.finite(edges, "edges")
    if len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise ValueError("edges must be sorted in strictly increasing order")
    return edges


def as_shape(background: Any, start: Any, edges: np.ndarray, binned: bool) -> Shape:
    """Read a user's `background` and `start`. `edges` are the bins, or the support."""
    low, high = edges[0], edges[-1]
    if callable(background):
        if start is not None and not isinstance(start, Mapping):
            names = [*list(inspect.signature(background).parameters)[1:], ""][: len(start)]
            start = dict(
                zip(names if "" not in names else map("p{}".format, range(len(start))), start)
            )
        start = dict(zip(start or {}, _columns.finite(list((start or {}).values()), "start")))
        signature = list(inspect.signature(background).parameters)[1:]
        if set(start) == set(signature):
            start = {name: start[name] for name in signature}
        try:
            function = _Vectorised(
                background, np.linspace(low, high, 9)[1:-1], list(start.values())
            )
        except TypeError as error:
            raise ValueError(
                f"background(x, *parameters) must take an array and the values of start: {error}"
            ) from error
        return Shape("a given function", function, start)
    if start is not None:
        raise ValueError("start is for a background that is a function")
    if isinstance(background, str):
        _columns.choice(background, "background", ("uniform", "exponential", "powerlaw"))
        if background == "uniform":
            return Shape("uniform", np.ones_like, {}, np.array([low, high]))
        if background == "exponential":
            rate = {"rate": 1 / (high - low)}
            return Shape("exponential", lambda x, rate: np.exp(-rate * (x - low)), rate)
        if low <= 0:
            raise ValueError(
                f"a power law needs a positive support, and this one starts at {low:g}"
            )
        return Shape(
            "a power law", lambda x, index: np.exp(-index * np.log(x / low)), {"index": 1.0}
        )
    if isinstance(background, tuple) and len(background) == 2 and np.ndim(background[1]) == 1:
        own = checked_edges(background[1])
        if own[0] > low or own[-1] < high:
            raise ValueError(f"the template's edges must cover the support ({low:g}, {high:g})")
        return _template(background[0], own)
    if not binned:
        raise ValueError("a template for unbinned events must be a tuple (values, edges)")
    return _template(background, edges)


def _quadrature(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights, a row for each interval."""
    nodes, weights = special.roots_legendre(order)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + nodes), half * weights


def mesh(low: float, high: float, count: int) -> np.ndarray:
    """Points across a support, denser at the low end if it spans more than a decade."""
    points = np.linspace(low, high, count + 1)
    return np.union1d(points, np.geomspace(low, high, count + 1)) if 0 < 10 * low < high else points


class Background(Component):
    """A shape fitted to events, or to the counts in bins if `edges` has them.

    For bins a "value" is a bin's number. Parameters that only rescale the shape are held at their
    starts, as the total is fitted anyway. The working coordinates whiten the others.
    """

    def __init__(
        self, shape: Shape, edges: np.ndarray, y: np.ndarray, weights: np.ndarray, binned: bool
    ) -> None:
        self.shape, self.edges, self.binned = shape, edges, binned
        self.centre = np.array(list(shape.start.values()), dtype=float)
        self.axes = np.eye(len(self.centre))
        self._refine()
        with np.errstate(all="ignore"):
            possible = np.isfinite(self.table(y, 0 * self.centre[None])[0])
        advice = "Check the template, or the function and its starting values"
        _columns.require(
            possible | (weights == 0), "background", "is not positive under the data", advice
        )
        self.free = self._identified()
        self.names = tuple(name for name, free in zip(shape.start, self.free) if free)
        self.low, self.high = np.full(len(self.names), -np.inf), np.full(len(self.names), np.inf)
        for _ in range(6):  # each round starts from a better fit, metric and quadrature
            self._whiten()
            profile = Profile(self, y, weights)
            self.centre = self.centre + self.axes @ profile.t
            self._refine()
            if not profile.stalled and np.abs(profile.t).max(initial=0) < 1e-3:
                return
        raise ValueError("the background fit did not converge; check its form and starting values")

    def natural(self, t: np.ndarray) -> np.ndarray:
        return (self.centre + t @ self.axes.T)[..., self.free]

    def _values(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        params = self.centre + np.einsum("bk,pk->bp", t, self.axes)
        values = np.broadcast_to(self.shape.function(x, *params.T[:, :, None]), (len(t), len(x)))
        return np.where(values >= 0, values, np.nan)

    def _masses(self, t: np.ndarray, rule: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        nodes, weights = rule
        return np.einsum(
            "bkq,kq->bk", self._values(nodes.ravel(), t).reshape(-1, *nodes.shape), weights
        )

    def _refine(self) -> None:
        """Raise the order of the quadrature until the mass of every interval has converged."""
        low, high, t = self.edges[0], self.edges[-1], np.zeros((1, self.axes.shape[1]))
        pieces = self.edges if self.binned or self.shape.steps is not None else mesh(low, high, 8)
        if self.shape.steps is not None:
            pieces = np.union1d(pieces, np.clip(self.shape.steps, low, high))
        self.first_piece = np.searchsorted(pieces, self.edges[:-1])
        with np.errstate(all="ignore"):
            exact = self._masses(t, _quadrature(pieces, 128))
            for order in (1, 2, 3, 4, 6, 8, 16, 32, 64):
                self.rule = _quadrature(pieces, order)
                close = np.allclose(self._masses(t, self.rule), exact, rtol=1e-9, atol=0)
                if close and (order > 1 or not len(self.centre)):
                    break

    def table(self, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        masses = self._masses(t, self.rule)
        total = masses.sum(axis=1, keepdims=True)
        if self.binned:
            return np.log(np.add.reduceat(masses, self.first_piece, axis=1)[:, y] / total)
        return np.log(self._values(y, t) / total)

    def masses_between(self, edges: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The probability of each interval between edges inside the support."""
        pieces = np.union1d(edges, np.clip(mesh(edges[0], edges[-1], 16), edges[0], edges[-1]))
        if self.shape.steps is not None:
            pieces = np.union1d(pieces, np.clip(self.shape.steps, edges[0], edges[-1]))
        masses = np.append(self._masses(t[None], _quadrature(pieces, 8))[0], 0)
        sums = np.add.reduceat(masses, np.searchsorted(pieces, edges))[:-1]
        return np.where(np.diff(edges) > 0, sums, 0) / self._masses(t[None], self.rule).sum()

    def _weighted_scores(self) -> np.ndarray:
        """Rows whose inner products are one observation's information in working coordinates."""
        self.fitted = np.zeros(self.axes.shape[1])
        nodes, weights = (part.ravel() for part in self.rule)
        y = np.arange(len(self.edges) - 1) if self.binned else nodes
        with np.errstate(all="ignore"):
            mass = np.exp(self.table(y, self.fitted[None])[0]) * (1 if self.binned else weights)
        return self.scores(y) * np.sqrt(mass) if len(self.fitted) else np.empty((0, len(y)))

    def _identified(self) -> np.ndarray:
        """Flag the parameters that change the shape in a way that earlier ones cannot."""
        self.axes = np.diag(np.where(self.centre == 0, 1 / self.edges[-1:].clip(1), self.centre))
        free, rows = np.zeros(len(self.centre), bool), self._weighted_scores()
        for k in range(len(free)):
            others = rows[free].T
            left = rows[k] - others @ np.linalg.lstsq(others, rows[k])[0]
            free[k] = np.linalg.norm(left) > 1e-9 + 1e-7 * np.linalg.norm(rows[k])
        self.axes = self.axes[:, free]
        return free

    def _whiten(self) -> None:
        for _ in range(2):
            sizes, directions = np.linalg.eigh((rows := self._weighted_scores()) @ rows.T)
            self.axes = self.axes @ directions / np.sqrt(np.maximum(sizes, 1e-10))
