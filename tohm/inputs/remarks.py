"""What reading the input did or doubted, kept for the summary of a fit.

Units are converted deep inside many readers, which return plain arrays. So a reader `add`s a remark
to whatever record is open, and each public entry point opens one. With none open, it is discarded.
A record belongs to one thread, so models that are built at the same time do not mix theirs.
"""

import contextlib
import functools
import re
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import NamedTuple, ParamSpec, TypeAlias, TypeVar

from tohm.exceptions import TOHMWarning

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

#: The label of the summary's row of conversions.
CONVERTED = "Converted"
_NUMBERED_FIELD = re.compile(r"null field \d+")


class Conversion(NamedTuple):
    """The input called `name` was brought from one unit, or one frame of the sky, to another."""

    name: str
    source: str
    target: str


class Doubt(NamedTuple):
    """An input may not be what it was read as. With a `warning`, a fit raises that too."""

    text: str
    warning: type[TOHMWarning] | None = None


Remark: TypeAlias = Conversion | Doubt

_open_record: ContextVar[list[Remark] | None] = ContextVar("open_record", default=None)


def add(*remarks: Remark) -> None:
    """Put remarks on the record that is open."""
    record = _open_record.get()
    if record is not None:
        record.extend(remarks)


@contextlib.contextmanager
def recording(earlier: Iterable[Remark] = ()) -> Iterator[list[Remark]]:
    """Open a record that starts with some `earlier` remarks. An outer record sees none of it."""
    record = list(earlier)
    token = _open_record.set(record)
    try:
        yield record
    finally:
        _open_record.reset(token)


def kept(constructor: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate ``__init__`` or a class method, so that its object has them as `input_remarks`."""

    @functools.wraps(constructor)
    def construct(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with recording() as record:
            result = constructor(*arguments, **keywords)
        made = arguments[0] if result is None else result
        made.input_remarks = tuple(dict.fromkeys(record))  # type: ignore[attr-defined]
        add(*record)  # One constructor may have been called by another.
        return result

    return construct


def details(remarks: Iterable[Remark]) -> tuple[tuple[str, str], ...]:
    """A (label, text) row for a summary that names every conversion, if there was any."""
    # Null fields are numbered in their names, and may be thousands, so they are named together.
    texts = dict.fromkeys(
        f"{_NUMBERED_FIELD.sub('null fields', remark.name)} from {remark.source} to {remark.target}"
        for remark in remarks
        if isinstance(remark, Conversion)
    )
    if not texts:
        return ()
    return ((CONVERTED, "; ".join(texts)),)


def doubts(remarks: Iterable[Remark]) -> list[Doubt]:
    """Those of some remarks that a summary gives as notes."""
    return [remark for remark in dict.fromkeys(remarks) if isinstance(remark, Doubt)]
