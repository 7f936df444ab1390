"""All that recognising a run needs only because of files of format version 1.

Version 1 differs in two ways.

- Its identities have hashes and probes, but no sums with which to allow for rounding.
- It knew some searches by other numbers: frequency weights by the rows written out, for example.
  A model yields those forms of a search from `_v1_searches`. Their identities are stored with the
  run's own as its *aliases*, and two runs are the same if any of their forms agree.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from tohm.runtime.archive import Header

#: The key of an identity's aliases. It is part of the file format.
ALIASES = "aliases"

SearchT = TypeVar("SearchT")


def is_version_1(identity: Header) -> bool:
    """Whether a run is described by hashes and probes alone."""
    return "sketch" not in identity


def no_searches(needed: bool) -> tuple[()]:
    """The `v1_searches` of a search that version 1 knew in no other form."""
    return ()


def alias_entry(
    v1_searches: Callable[[bool], Iterable[SearchT]],
    identify: Callable[[SearchT], Header],
    stored: Header | None,
) -> Header:
    """The entry of an identity that lists its aliases.

    `v1_searches` is told whether the aliases are needed now, for a comparison with the `stored`
    identity. If not, they only let a new simulation merge with old ones later, and it may leave
    out those that are slow to make.
    """
    needed = stored is not None and is_version_1(stored)
    return {ALIASES: [identify(search) for search in v1_searches(needed)]}


def forms_of(identity: Header) -> list[Header]:
    """An identity, and then its aliases."""
    return [identity, *identity.get(ALIASES, ())]


def explains_other_grid(first_probes: Sequence[float], second_probes: Sequence[float]) -> bool:
    """Given that two runs' probes are close, whether rounding explains their grids' other hashes.

    Fields that agree in all but their last bits come from a grid that was rounded otherwise.
    Fields that agree in every bit show no rounding, so their grids differ in some other way.
    """
    return list(first_probes) != list(second_probes)
