"""What the summary of a sequential search says, out of the notes of its many tests."""

import re
from collections.abc import Sequence

import pandas as pd

from tohm.exceptions import MisspecificationWarning, OverdispersionWarning, TOHMWarning
from tohm.inference.borrowing import BORROWED, is_borrowed
from tohm.inference.protocol import Note
from tohm.results import places, summary
from tohm.results.formatting import format_theta
from tohm.results.records import Effect, Outcome, SequentialTests

#: The warnings that an effect which has not been found yet can cause.
_MISFIT_WARNINGS = (MisspecificationWarning, OverdispersionWarning)
#: Reaching a `max_effects` up to this is only noted, as so few are no sign of a wrong null.
_FEW_EFFECTS = 2


def of_sequence(
    sequence: SequentialTests, forward_tests: Sequence[Outcome], max_effects: int
) -> list[Note]:
    """The notes of a finished search. `forward_tests` are the single tests of its stages."""
    last = sequence.tests[-1]
    # These tests fit all the effects, so a misfit that they see is not explained by any.
    notes = _distinct_misfits([*sequence.found, last])
    notes += _explained_misfits(forward_tests, unexplained=notes)

    # A warning bears on its test's p-value, which is reported or has decided something.
    for label, test in _labelled_tests(sequence):
        for note in test.analysis.notes:
            is_remark = note.warning is None and not note.about_ec and note != BORROWED
            is_warning = note.warning is not None and note.warning not in _MISFIT_WARNINGS
            is_final = test is last or test in sequence.found[-1:]
            if (is_warning or (is_remark and is_final)) and not _is_repeated(note, notes):
                notes.append(Note(f"{label}: {note.text}", note.warning))
    notes += _of_borrowing(sequence)

    if sequence.found:
        notes += sequence.found[-1].refinement.notes
    elif sequence.any_effect.pvalue <= sequence.alpha:
        text = (
            "Some effects are significant together, but none of them is beside the others. "
            "Something departs from the null, which may not be an effect of this kind."
        )
        notes.append(Note(text, MisspecificationWarning))
    if len(sequence.found) == max_effects:
        text = (
            f"The search stopped at max_effects={max_effects}, and there may be more. Many effects "
            "are often a sign of a wrong null."
        )
        notes.append(Note(text, TOHMWarning if max_effects > _FEW_EFFECTS else None))
    return notes


def dropped(effect: Effect, test: Outcome | None, first: Outcome) -> Note:
    """Say that an effect failed its `test` beside the others, or had none."""
    place = format_theta(pd.Series(places.coordinates(first, effect)))
    if test is None:
        reason = "it cannot be told apart from the others"
    else:
        reason = f"beside the others its global p-value is {summary.pvalue_text(test.analysis)}"
    return Note(f"An effect at {place} was found and then dropped: {reason}.")


def _labelled_tests(sequence: SequentialTests) -> list[tuple[str, Outcome]]:
    """The steps, and the tests of the effects beside each other, as the summary names them."""
    count = len(sequence.found)
    labelled = []
    for tests in (sequence.tests[:count], sequence.found):
        labelled += [(f"Effect {number}", test) for number, test in enumerate(tests, start=1)]
    return labelled + [("Last test", test) for test in sequence.tests[count:]]


def _distinct_misfits(tests: Sequence[Outcome]) -> list[Note]:
    """The first misfit of each kind that some tests saw."""
    by_kind: dict[str, Note] = {}
    for test in tests:
        for note in test.analysis.notes:
            if note.warning in _MISFIT_WARNINGS:
                by_kind.setdefault(_kind_of(note), note)
    return list(by_kind.values())


def _of_borrowing(sequence: SequentialTests) -> list[Note]:
    """Name the tests whose p-values rest on the replicates of another."""
    found = enumerate(sequence.found, start=1)
    numbers = [str(number) for number, test in found if is_borrowed(test.analysis)]
    parts = []
    if numbers:
        noun = "effect" if len(numbers) == 1 else "effects"
        parts.append(f"{noun} {', '.join(numbers)}")
    if any(is_borrowed(test.analysis) for test in sequence.tests[len(sequence.found) :]):
        parts.append("the last test")
    if not parts:
        return []
    text = (
        f"The outcome was clear for {' and '.join(parts)}, so replicates were borrowed from an "
        "earlier test, and each such p-value is approximate. With simulate='parametric' every "
        "test draws its own."
    )
    return [Note(text)]


def _explained_misfits(earlier_tests: Sequence[Outcome], unexplained: list[Note]) -> list[Note]:
    """A note of the misfits that were seen before all the effects were fitted, and are now gone."""
    remaining = {_kind_of(note) for note in unexplained}
    earlier = _distinct_misfits(earlier_tests)
    texts = [note.text for note in earlier if _kind_of(note) not in remaining]
    if not texts:
        return []
    opening = (
        "The effects found explain a misfit that an earlier test saw. Several effects can also "
        "imitate a wrong null, so look at the fit. Before they were all fitted, the checks said:"
    )
    return [Note(" ".join([opening, *texts]))]


def _kind_of(misfit: Note) -> str:
    """The opening words of a misfit, which name its kind. Its figures and places come later."""
    return re.split(r"[\d:(]", misfit.text, maxsplit=1)[0]


def _is_repeated(note: Note, earlier: Sequence[Note]) -> bool:
    return any(each.text.endswith(note.text) and each.warning is note.warning for each in earlier)
