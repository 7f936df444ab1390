"""The summary of a joint fit of effects."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from tohm.inputs.remarks import CONVERTED
from tohm.results import places, summary
from tohm.results.formatting import Block, Rows, assemble, format_value, text_block
from tohm.results.records import Outcome, effects_with_tests
from tohm.results.slopes import slope_table

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

#: The ends of a segment longer than this many days are written without their time of day, which
#: would only lengthen the row.
_MAX_SEGMENT_DAYS_WITH_TIME = 100

JOINT_FIT_NOTE = (
    "Errors and intervals allow for the places having been estimated, and suppose that the effects "
    "are real. An effect's p-value is the global one of the test that found it."
)


def of_refinement(tests: Sequence[Outcome], alpha: float) -> "Summary":
    """Build the summary of the refined fit of the last of some successive tests."""
    last = tests[-1]
    notes = [*summary.marked_notes(last.refinement.notes), JOINT_FIT_NOTE]
    blocks = [
        text_block(model_and_data(last)),
        *joint_fit_blocks(tests, alpha),
        Block(summary.note_rows(notes), has_header=False),
    ]
    return assemble("TOHM Refined Fit", blocks)


def model_and_data(outcome: Outcome) -> list[tuple[str, str]]:
    """The first rows of a summary."""
    description = outcome.description
    nobs = None if outcome.estimates is None else outcome.estimates.nobs
    rows = [("Model:", description.model), ("Data:", f"{description.endog}, {nobs} observations")]
    rows += [(f"{label}:", text) for label, text in description.details if label == CONVERTED]
    return rows


def joint_fit_blocks(tests: Sequence[Outcome], alpha: float) -> list[Block]:
    """The places, the coefficients and any slopes of the refined fit of the last test."""
    last = tests[-1]
    refinement = last.refinement

    rows = []
    for number, effect in enumerate(refinement.effects, 1):
        label = f"Effect {number}:" if len(refinement.effects) > 1 else "Place:"
        rows.append((label, places.describe(last, effect, alpha)))
    rows.append(summary.loglike_row(refinement.estimates))
    blocks = [text_block(rows), Block(_coefficient_rows(tests, alpha), has_header=True)]

    if refinement.slopes is not None:
        slopes = slope_table(last, refinement.slopes, alpha)
        # Steps in a constant mean have slopes that are all zero, and not worth a table.
        if slopes["slope"].any():
            blocks.append(Block(_slope_rows(slopes, alpha), has_header=True))
    return blocks


def _coefficient_rows(tests: Sequence[Outcome], alpha: float) -> Rows:
    """The table of the refined parameters, without the places, which are given in words."""
    refinement = tests[-1].refinement
    global_pvalues = {}
    for effect, test in effects_with_tests(tests):
        for name in effect.coefficients:
            global_pvalues[name] = "" if test is None else summary.pvalue_text(test.analysis)

    intervals = places.conf_int(refinement, alpha)
    rows = summary.coefficient_table(refinement.estimates, intervals, global_pvalues, alpha)
    place_names = places.free_places(refinement)
    return [row for row in rows if row[0] not in place_names]


def _slope_rows(slopes: pd.DataFrame, alpha: float) -> Rows:
    rows = [["segment", "slope", "std err", *summary.interval_headers(alpha)]]
    for segment in slopes.itertuples(index=False):
        date_only = (
            isinstance(segment.start, pd.Timestamp)
            and (segment.end - segment.start).days > _MAX_SEGMENT_DAYS_WITH_TIME
        )
        start = format_value(segment.start, date_only)
        end = format_value(segment.end, date_only)
        numbers = (segment.slope, segment.std_err, segment.lower, segment.upper)
        rows.append([f"{start} to {end}", *(f"{number:.4g}" for number in numbers)])
    return rows
