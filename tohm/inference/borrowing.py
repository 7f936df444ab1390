"""Let a test of a sequence use the replicates of an earlier one, if its outcome is clear.

A source or a bump that the null holds changes the field only near itself. So the null law of the
maximum is nearly the same in every test of a sequence, while each replicate grows dearer with every
effect that must be refitted in it.

The earlier test's replicates give a p-value p. With r the number of points searched now over that
searched then, the test's own p-value is taken to lie between about p min(r, 1) and p max(r, 1). It
is *clear* if that range lies far to one side of the level. Otherwise the test draws its own
replicates, so borrowing does not change which effects are reported.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from tohm.inference.analysis import Analysis, analyse
from tohm.inference.protocol import FieldSpec, Note, Observed

#: A p-value is clear if it is this many times below the level, or this many times above it after
#: one Monte Carlo error is taken off. Two nulls differ more the further into the tail, and a small
#: p-value is the one that is quoted. Wider margins would cost more simulations.
_CLEARLY_BELOW = 100
_CLEARLY_ABOVE = 3

#: The note of a test that borrowed.
BORROWED = Note(
    "The outcome of this test was clear, so it borrowed the replicates of an earlier one, and its "
    "p-value is approximate."
)


class Lender(NamedTuple):
    """A test that has replicates of its own, in a sequence with the level `alpha`."""

    analysis: Analysis
    alpha: float


def is_borrowed(analysis: Analysis) -> bool:
    """Whether a test used the replicates of another."""
    return BORROWED in analysis.notes


def analyse_if_clear(
    spec: FieldSpec, observed: Observed, lender: Lender, *, notes: Sequence[Note], advice: str
) -> Analysis | None:
    """Analyse a field with the `lender`'s replicates; None if the outcome is not clear."""
    earlier = lender.analysis
    # Sparse data and failed replicates are faults of one null, and say nothing of another.
    if spec.sparse != earlier.spec.sparse or earlier.null.n_failed:
        return None
    analysis = analyse(
        spec,
        observed,
        earlier.null,
        earlier.method,
        thresholds=None,
        notes=[*notes, BORROWED],
        grid=earlier.shares,
        advice=advice,
        lender=earlier,
    )

    size_ratio = spec.size / earlier.spec.size
    tail = analysis.tail
    log_highest = tail.log_pvalue + math.log(max(size_ratio, 1))
    lowest = tail.pvalue * min(size_ratio, 1) * (1 - tail.relative_error)
    passes = log_highest <= math.log(lender.alpha / _CLEARLY_BELOW)
    # A bound on a p-value may lie far above it, and so cannot show that a test fails.
    fails = tail.method == "mc" and lowest >= _CLEARLY_ABOVE * lender.alpha
    return analysis if passes or fails else None
