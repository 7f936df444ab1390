"""A test of one family against another, read and checked."""

from dataclasses import dataclass

from tohm.models.mixture.nonnested.reading import Sample
from tohm.models.mixture.nonnested.starts import StartCandidates
from tohm.models.mixture.nonnested.truncated import Truncated


@dataclass(frozen=True, eq=False)
class NonNestedProblem:
    """The observations, and each family's own fit to them."""

    sample: Sample
    null: Truncated
    alternative: Truncated
    #: The same two fits in the families' own parameters, as the mixture may use a smooth form's.
    own_fits: tuple[Truncated, Truncated]
    #: The bounds of the null's parameters, by name.
    bounds: dict[str, tuple[float, float]]
    #: Members of the null family, among which each scan looks for its starts.
    candidates: StartCandidates
    #: The size of a replicate, if the user set one.
    sim_size: int | None
