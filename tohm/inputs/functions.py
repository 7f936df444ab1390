"""Call users' functions: with their parameters by name, and one call at a time."""

import inspect
import threading
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from tohm.inputs.columns import array, finite, unit_of
from tohm.inputs.containers import UserInput
from tohm.inputs.tables import as_table

Result = TypeVar("Result")


class OneAtATime(Generic[Result]):
    """Wraps a callable that may keep state, such as a work array, so that threads take turns."""

    def __init__(self, function: Callable[..., Result]) -> None:
        self.function = function
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[Callable[..., Result]]]:
        # A lock cannot be pickled, so a copy in another process makes its own.
        return OneAtATime, (self.function,)

    def __call__(self, *arguments: object) -> Result:
        with self._lock:
            return self.function(*arguments)


class _ReturningFloats:
    """Calls a function with its last arguments as `keywords`, and gives its result as floats."""

    def __init__(
        self, function: Callable[..., object], name: str, keywords: tuple[str, ...]
    ) -> None:
        self.function = function
        self.name = name
        self.keywords = keywords

    def __call__(self, *arguments: object) -> np.ndarray:
        n_positional = len(arguments) - len(self.keywords)
        by_position = arguments[:n_positional]
        by_name = dict(zip(self.keywords, arguments[n_positional:]))
        result = self.function(*by_position, **by_name)
        floats = array(result, self.name, unit_of(result))
        # This is a copy, as the function may write to the same array in its next call.
        return np.array(floats)


def shape_function(
    function: Callable[..., object], name: str, keywords: tuple[str, ...] = ()
) -> OneAtATime[np.ndarray]:
    """Wrap a function that gives a shape, such as a background, so that it returns bare floats.

    A shape is normalised later, so its unit does not matter. The wrapper takes all its arguments
    by position, and passes the last of them on as these `keywords`.
    """
    return OneAtATime(_ReturningFloats(function, name, keywords))


class StartingValues(NamedTuple):
    """The parameters of a user's ``function(x, ...)``, and how to pass them."""

    values: dict[str, float]
    #: The parameters' names if they are passed by keyword, and empty if they go by position.
    keywords: tuple[str, ...]


def parameters(function: Callable[..., object], start: UserInput) -> StartingValues:
    """Match `start`, which is None, a sequence or values by name, to ``function(x, ...)``."""
    signature = _parameters_after_x(function)

    is_series = hasattr(start, "to_dict") and as_table(start) is None
    if is_series and all(isinstance(key, str) for key in start.index):
        start = start.to_dict()
    numbers = list(start.values()) if isinstance(start, Mapping) else start
    if unit_of(numbers) is not None:
        raise ValueError(
            "start must be bare numbers: the function is called without units, with x as numbers "
            "in the data's unit"
        )

    values = [] if start is None else finite(numbers, "start").tolist()
    if isinstance(start, Mapping):
        return _match_by_name(dict(zip(map(str, start), values)), signature)
    return _match_by_position(values, signature)


def _parameters_after_x(function: Callable[..., object]) -> list[Parameter]:
    try:
        signature = inspect.signature(function)
    except ValueError:  # A compiled function may not have a signature.
        return []
    return list(signature.parameters.values())[1:]


def _declared_names(signature: list[Parameter]) -> list[str]:
    """The names of a function's parameters, apart from ``*args`` and ``**kwargs``."""
    variadic = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    return [parameter.name for parameter in signature if parameter.kind not in variadic]


def _match_by_position(values: list[float], signature: list[Parameter]) -> StartingValues:
    """Call the values after the function's parameters, or p0, p1, ... if it names too few."""
    names = _declared_names(signature)
    if len(names) < len(values):
        names = [f"p{k}" for k in range(len(values))]
    return StartingValues(dict(zip(names, values)), keywords=())


def _match_by_name(start: dict[str, float], signature: list[Parameter]) -> StartingValues:
    declared = _declared_names(signature)
    kinds = {parameter.kind for parameter in signature}
    matched = {name: start[name] for name in declared if name in start}
    unknown = [name for name in start if name not in declared]

    if not unknown:
        if Parameter.POSITIONAL_ONLY not in kinds:
            return StartingValues(matched, keywords=tuple(matched))
        if list(matched) != declared[: len(matched)]:
            raise ValueError(f"start must name the function's first parameters, of {declared}")
        return StartingValues(matched, keywords=())

    if Parameter.VAR_KEYWORD in kinds:
        return StartingValues(start, keywords=tuple(start))

    # If the function knows none of the names, and there is one for each of its parameters, they
    # are labels for its arguments in order. Anything else is likely to be a misspelling.
    if matched or len(start) < len(declared):
        raise ValueError(f"start names {unknown}, but the function's parameters are {declared}")
    return StartingValues(start, keywords=())
