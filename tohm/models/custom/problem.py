"""What a subclass of TOHMModel defines."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tohm.inference.laws import Law


@dataclass(frozen=True, eq=False)
class CustomProblem:
    """After `name`, each field is the subclass's attribute or method of the same name."""

    name: str
    data: Any
    start: Mapping[str, float]
    starts: Sequence[Mapping[str, float]]
    null: Mapping[str, float]
    bounds: Mapping[str, tuple[Any, Any]]
    law: Law | None
    alternative: str
    discrete: tuple[str, ...]
    loglike: Callable[..., Any]
    simulate: Callable[..., Any]
    simulate_alternative: Callable[..., Any]
    local_statistic: Callable[..., float]
