"""What a subclass of TOHMModel defines."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from tohm.inference.laws import Law

#: The parameters that are fitted, by name.
Params: TypeAlias = dict[str, float]
#: One grid point, by the names of the axes.
Theta: TypeAlias = dict[str, float]


@dataclass(frozen=True, eq=False)
class CustomProblem:
    """After `name`, each field is the subclass's attribute or method of the same name."""

    #: The name of the subclass.
    name: str
    data: object
    start: Mapping[str, float]
    starts: Sequence[Mapping[str, float]]
    null: Mapping[str, float]
    bounds: Mapping[str, tuple[object, object]]
    law: Law | None
    alternative: str
    discrete: tuple[str, ...]
    loglike: Callable[[Params, Theta, object], object]
    simulate: Callable[[Params, np.random.Generator], object]
    simulate_alternative: Callable[[Params, Theta, np.random.Generator], object]
    local_statistic: Callable[[Theta, object], float]
