"""The summary of a joint fit of effects."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from tohm.inputs.remarks import CONVERTED
from tohm.results import places, summary
from tohm.results.formatting import Block, Rows, assemble, format_value, text_block
from tohm.results.records import Outcome, Refinement, conditional_names, effects_with_tests
from tohm.results.slopes import jump_table, slope_table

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
    notes += table_notes(last.refinement)
    blocks = [
        text_block(model_and_data(last)),
        *joint_fit_blocks(tests, alpha, with_pvalues=True),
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


def joint_fit_blocks(tests: Sequence[Outcome], alpha: float, *, with_pvalues: bool) -> list[Block]:
    """The places, the coefficients, and any jumps and slopes of the last test's refined fit.

    An effect with several coefficients has no row among them for its global p-value, so
    `with_pvalues` puts that beside its place.
    """
    last = tests[-1]
    refinement = last.refinement

    rows = []
    for number, (effect, test) in enumerate(effects_with_tests(tests), 1):
        label = f"Effect {number}:" if len(refinement.effects) > 1 else "Place:"
        rows.append((label, places.describe(last, effect, alpha)))
        if with_pvalues and test is not None and len(effect.coefficients) > 1:
            pvalue = summary.pvalue_text(test.analysis).removeprefix("p ")
            rows.append(("Global p:", f"{pvalue}, for all its coefficients together"))
    rows.append(summary.loglike_row(refinement.estimates))
    blocks = [text_block(rows), Block(_coefficient_rows(tests, alpha), has_header=True)]

    jumps = refinement.jumps
    if jumps is not None and jumps.weights.any():
        steps = jump_table(last, jumps, alpha)[jumps.weights.any(axis=1)]
        blocks.append(Block(_jump_rows(steps, alpha), has_header=True))

    slopes = refinement.slopes
    # Steps in a constant mean have slopes that are all zero, and not worth a table.
    if slopes is not None and slopes.is_straight.any() and slopes.weights.any():
        blocks.append(Block(_slope_rows(slope_table(last, slopes, alpha), alpha), has_header=True))
    return blocks


def table_notes(refinement: Refinement) -> list[str]:
    """What must be said of the tables of `joint_fit_blocks`."""
    notes = []
    if conditional_names(effect.coefficients for effect in refinement.effects):
        notes.append(summary.CONDITIONAL_NOTE)
    for part in (refinement.jumps, refinement.slopes):
        if part is not None and part.remark is not None:
            notes.append(part.remark)
    return notes


def _coefficient_rows(tests: Sequence[Outcome], alpha: float) -> Rows:
    """The table of the refined parameters, without the places, which are given in words."""
    refinement = tests[-1].refinement
    conditional = conditional_names(effect.coefficients for effect in refinement.effects)
    global_pvalues = {}
    for effect, test in effects_with_tests(tests):
        if len(effect.coefficients) == 1:
            (name,) = effect.coefficients
            global_pvalues[name] = "" if test is None else summary.pvalue_text(test.analysis)

    intervals = places.conf_int(refinement, alpha)
    estimates = refinement.estimates
    rows = summary.coefficient_table(estimates, intervals, alpha, global_pvalues, conditional)
    place_names = places.free_places(refinement)
    return [row for row in rows if row[0] not in place_names]


def _jump_rows(jumps: pd.DataFrame, alpha: float) -> Rows:
    rows = [["break", "jump", "std err", *summary.interval_headers(alpha)]]
    for step in jumps.itertuples(index=False):
        numbers = (step.jump, step.std_err, step.lower, step.upper)
        rows.append([f"at {format_value(step.theta)}", *_cells(numbers)])
    return rows


def _cells(numbers: Sequence[float]) -> list[str]:
    """Some numbers in a table, where one that is not known is left blank."""
    return ["" if math.isnan(number) else f"{number:.4g}" for number in numbers]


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
        slope, *errors = _cells(numbers)
        rows.append([f"{start} to {end}", slope or "not straight", *errors])
    return rows
