"""Read the shape of a spectrum's background: a name, a template or a user's function."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tohm import inputs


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
    counts = inputs.finite(values, "background")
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
    edges = inputs.finite(edges, "edges")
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
        start = dict(zip(start or {}, inputs.finite(list((start or {}).values()), "start")))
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
        inputs.choice(background, "background", ("uniform", "exponential", "powerlaw"))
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
