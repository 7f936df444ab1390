"""All that recognising a run needs only because of files of earlier format versions.

A model yields, from `_legacy_searches`, the forms of a search by which those files knew it. They
are of two kinds.

- The same statistic, known by other numbers: frequency weights by the rows written out, for
  example. The identities of those forms are stored with the run's own as its *aliases*, and two
  runs are the same if any of their forms agree.
- An earlier *revision* of the statistic. Its replicates cannot calibrate today's, so it is never an
  alias. A fit that is given such replicates uses that search in place of today's.

Besides, the identities of version 1 have hashes and probes, but no sums with which to allow for
rounding.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, TypeVar

from tohm.runtime.archive import Header

#: The key of an identity's aliases. It is part of the file format.
ALIASES = "aliases"
#: The key of the statistic's revision, which is left out for the first. It is part of the format,
#: and is worded for the user, as an error lists the keys that differ.
_REVISION = "revision of the statistic"


class Revised(Protocol):
    """A search, as far as this module knows it."""

    revision: int


SearchT = TypeVar("SearchT", bound=Revised)


def revision_of(identity: Header) -> int:
    """The revision of the statistic that a run is of."""
    return int(identity.get(_REVISION, 1))


def revision_entry(revision: int) -> Header:
    """The entry of an identity that gives the revision of its statistic."""
    return {} if revision == 1 else {_REVISION: revision}


def of_revision(searches: Iterable[SearchT], revision: int) -> SearchT | None:
    """The first of some searches that has this revision of the statistic, if any does."""
    return next((search for search in searches if search.revision == revision), None)


def is_version_1(identity: Header) -> bool:
    """Whether a run is described by hashes and probes alone."""
    return "sketch" not in identity


def no_searches(needed: bool) -> tuple[()]:
    """The `legacy_searches` of a search that earlier versions knew in no other form."""
    return ()


def alias_entry(
    legacy_searches: Callable[[bool], Iterable[SearchT]],
    identify: Callable[[SearchT], Header],
    stored: Header | None,
    revision: int,
) -> Header:
    """The entry of an identity that lists its aliases, for this `revision` of the statistic.

    `legacy_searches` is told whether the aliases are needed now, for a comparison with the `stored`
    identity. If not, they only let a new simulation merge with old ones later, and it may leave
    out those that are slow to make.
    """
    needed = stored is not None and is_version_1(stored)
    aliases = [search for search in legacy_searches(needed) if search.revision == revision]
    return {ALIASES: [identify(search) for search in aliases]}


def forms_of(identity: Header) -> list[Header]:
    """An identity, and then its aliases."""
    return [identity, *identity.get(ALIASES, ())]


def explains_other_grid(first_probes: Sequence[float], second_probes: Sequence[float]) -> bool:
    """Given that two runs' probes are close, whether rounding explains their grids' other hashes.

    Fields that agree in all but their last bits come from a grid that was rounded otherwise.
    Fields that agree in every bit show no rounding, so their grids differ in some other way.
    """
    return list(first_probes) != list(second_probes)
