"""A break-point regression, read and checked."""

from dataclasses import dataclass
from typing import Any

from tohm.models.breakpoint.formula import Formula
from tohm.models.breakpoint.nullfit import NullFit
from tohm.models.breakpoint.rows import Table


@dataclass(frozen=True, eq=False)
class BreakProblem:
    """The data, the null fitted to them, and the effect that is sought."""

    table: Table
    null: NullFit
    cov_type: str
    alphas: list[float]
    alternative: str
    #: How to read new rows: the columns that hold x and the offsets, and the formula if any.
    sources: dict[str, Any]
    formula: Formula | None = None
