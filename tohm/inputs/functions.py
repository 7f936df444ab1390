"""Call users' functions: with their parameters by name, and one call at a time."""

import inspect
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tohm.inputs.columns import array, finite, unit_of
from tohm.inputs.tables import as_table


class OneAtATime:
    """Wraps a callable that may keep state, such as a work array, so that threads take turns."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self._lock = function, threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return OneAtATime, (self.function,)

    def __call__(self, *arguments: Any) -> Any:
        with self._lock:
            return self.function(*arguments)


class _Shape:
    def __init__(self, function: Callable[..., Any], name: str, keywords: tuple[str, ...]) -> None:
        self.function, self.name, self.keywords = function, name, keywords

    def __call__(self, *arguments: Any) -> np.ndarray:
        split = len(arguments) - len(self.keywords)
        found = self.function(*arguments[:split], **dict(zip(self.keywords, arguments[split:])))
        return np.array(array(found, self.name, unit_of(found)))


def shape_function(function: Any, name: str, keywords: tuple[str, ...] = ()) -> OneAtATime:
    """A function of which only the shape counts, and so not the unit, as one that returns floats.

    Its last arguments are passed as these `keywords`.
    """
    return OneAtATime(_Shape(function, name, keywords))


def parameters(function: Any, start: Any) -> tuple[dict[str, float], tuple[str, ...]]:
    """The starting values of ``function(x, ...)`` by name, and the names if it takes them so.

    Names that are all foreign to the function only label its arguments, if there is one for each.
    """
    try:
        listed = list(inspect.signature(function).parameters.values())[1:]
    except ValueError:  # compiled functions may not have a signature
        listed = []
    own = [p.name for p in listed if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if hasattr(start, "to_dict") and as_table(start) is None:
        start = start.to_dict() if all(isinstance(k, str) for k in start.index) else start
    if unit_of(list(start.values()) if isinstance(start, Mapping) else start) is not None:
        raise ValueError(
            "start must be bare numbers: the function is called without units, with x as numbers "
            "in the data's unit"
        )
    if not isinstance(start, Mapping):
        values = [] if start is None else finite(start, "start").tolist()
        names = own if len(own) >= len(values) else [f"p{k}" for k in range(len(values))]
        return dict(zip(names, values)), ()
    named = dict(zip(map(str, start), finite(list(start.values()), "start").tolist()))
    ordered = {name: named[name] for name in own if name in named}
    if len(ordered) == len(named):
        by_place = any(p.kind == p.POSITIONAL_ONLY for p in listed)
        if by_place and list(ordered) != own[: len(ordered)]:
            raise ValueError(f"start must name the function's first parameters, of {own}")
        return ordered, () if by_place else tuple(ordered)
    if any(p.kind == p.VAR_KEYWORD for p in listed):
        return named, tuple(named)
    if ordered or len(named) < len(own):
        foreign = [name for name in named if name not in own]
        raise ValueError(f"start names {foreign}, but the function's parameters are {own}")
    return named, ()
