"""A test of one family against another, read and checked."""

from dataclasses import dataclass

from tohm.models.mixture.nonnested.reading import Sample
from tohm.models.mixture.nonnested.starts import StartCandidates
from tohm.models.mixture.nonnested.truncated import Truncated


@dataclass(frozen=True, eq=False)
class NonNestedProblem:
    """The observations, each family fitted to them, and the bounds and starts of the null."""

    sample: Sample
    null: Truncated
    alt: Truncated
    bounds: dict[str, tuple[float, float]]
    library: StartCandidates
    sim_size: int | None
