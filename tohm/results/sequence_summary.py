"""The summary of a search for several effects."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from tohm.inference.tail import TailProbability
from tohm.results import joint_summary, places, summary
from tohm.results.formatting import Block, Rows, assemble, format_log, format_theta, text_block
from tohm.results.records import Outcome, SequentialTests, Stage, effects_with_tests

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_EFFECTS_NOTE = (
    "An effect's p-value is the global one, with all the others in the null. Errors and intervals "
    "allow for the places having been estimated, and suppose that the effects are real."
)
_STAGES_NOTE = (
    "Each stage tests both the best single effect and the best sets of several. Its p-value allows "
    "for both, and so is a little above that of the better test."
)


def of_sequence(sequence: SequentialTests, alpha: float) -> "Summary":
    """Build the summary."""
    notes = summary.marked_notes(sequence.notes)
    blocks = [text_block(_heading(sequence))]
    if any(stage.sets for stage in sequence.stages):
        blocks.append(Block(_stage_rows(sequence.stages), has_header=True))
        notes.append(_STAGES_NOTE)
    if sequence.stages:
        blocks.append(Block(_effect_rows(sequence), has_header=True))
    else:  # a file of format version 2
        blocks.append(Block(_forward_rows(sequence.tests), has_header=True))

    if sequence.found:
        # The table of tests has given the global p-values.
        blocks += joint_summary.joint_fit_blocks(sequence.found, alpha, with_pvalues=False)
        notes.append(_EFFECTS_NOTE if sequence.stages else joint_summary.JOINT_FIT_NOTE)
        notes += joint_summary.table_notes(sequence.found[-1].refinement)
    if notes:
        blocks.append(Block(summary.note_rows(notes), has_header=False))
    return assemble("TOHM Sequential Search", blocks)


def _heading(sequence: SequentialTests) -> list[tuple[str, str]]:
    first = sequence.tests[0]
    count = len(sequence.found)
    noun = "effect" if count == 1 else "effects"
    rows = joint_summary.model_and_data(first)
    rows.append(("First H0:", sequence.first_null))
    rows.append(("Each H1:", first.description.alternative))
    if sequence.stages:
        tail = sequence.any_effect
        if tail.method == "mc-bound":
            text = f"global {_pvalue_text(tail)}, over {tail.sigma:.2f} sigma"
        else:
            text = f"global p = {_pvalue_text(tail)}, {tail.sigma:.2f} sigma"
        rows.append(("Any effect:", text))
    rows.append(("Found:", f"{count} {noun}, at the level {sequence.alpha:g}"))
    return rows


def _pvalue_text(tail: TailProbability) -> str:
    text = format_log(tail.log_pvalue)
    return f"p < {text}" if tail.method == "mc-bound" else text


def _stage_rows(stages: Sequence[Stage]) -> Rows:
    """A row for each stage of the search forwards."""
    rows = [["Stage", "held", "best set", "p of sets", "p of stage", "added"]]
    for number, stage in enumerate(stages, start=1):
        size = ""
        pvalue = ""
        if stage.sets is not None:
            size = f"{stage.sets.size} of up to {stage.sets.largest}"
            pvalue = _pvalue_text(stage.sets.tail)
        counts = (str(number), str(stage.held))
        rows.append([*counts, size, pvalue, _pvalue_text(stage.tail), str(stage.added)])
    return rows


def _effect_rows(sequence: SequentialTests) -> Rows:
    """A row for each effect beside the others, and one for the best further effect."""
    rows = [["Test", "place", "statistic", "global p", "sigma", "by"]]
    if sequence.found:
        effects = [effect for effect, _ in effects_with_tests(sequence.found)]
        for number, (effect, test) in enumerate(zip(effects, sequence.found), start=1):
            place = pd.Series(places.coordinates(test, effect))
            rows.append(_test_row(f"effect {number}", place, test))
    for failed in sequence.tests[len(sequence.found) :]:
        label = "one more" if sequence.found else "one effect"
        rows.append(_test_row(label, failed.theta_hat, failed))
    return rows


def _forward_rows(tests: Sequence[Outcome]) -> Rows:
    """A row for each test of k + 1 effects against k."""
    rows = [["Test", "theta-hat", "statistic", "global p", "sigma", "by"]]
    for k, test in enumerate(tests):
        rows.append(_test_row(f"{k + 1} against {k}", test.theta_hat, test))
    return rows


def _test_row(label: str, place: pd.Series, test: Outcome) -> list[str]:
    analysis = test.analysis
    searched = [name for name, length in zip(test.grid.names, test.grid.shape) if length > 1]
    return [
        label,
        format_theta(place[searched]),
        f"{analysis.statistic:.3f}",
        summary.pvalue_text(analysis),
        summary.sigma_text(analysis),
        analysis.tail.method,
    ]
