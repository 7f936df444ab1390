"""Search again and again, each time with the effects found so far in the null."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from tohm.exceptions import MisspecificationWarning, OverdispersionWarning, TOHMWarning
from tohm.inference.protocol import Note
from tohm.results.records import Outcome, Refinement, SequentialTests
from tohm.runtime.runner import Resources
from tohm.runtime.streams import seed_of

#: Tests for one more effect, given the joint fit of those that its null is to hold, if any.
Test: TypeAlias = Callable[[Refinement | None, Resources], Outcome]

#: The warnings that an effect which has not been found yet can cause.
_MISFIT_WARNINGS = (MisspecificationWarning, OverdispersionWarning)
#: Reaching a `max_effects` up to this is only noted, as so few are no sign of a wrong null.
_FEW_EFFECTS = 2


def search_repeatedly(
    test: Test, resources: Resources, *, alpha: float, max_effects: int
) -> SequentialTests:
    """Run `test` until it does not reject at the level `alpha`, or has found `max_effects`."""
    seed = None if resources.rng is None else int(seed_of(resources.rng))
    tests = [test(None, replace(resources, rng=seed))]
    while tests[-1].analysis.tail.pvalue <= alpha and len(tests) < max_effects:
        later_resources = _resources_after(len(tests), resources, seed)
        outcome = test(tests[-1].refinement, later_resources)
        tests.append(_with_held_parameters(outcome, first=tests[0]))

    sequence = SequentialTests(tests=tuple(tests), alpha=alpha, notes=())
    notes = _notes_of_tests(sequence)
    if sequence.found:
        notes += sequence.found[-1].refinement.notes
    if len(sequence.found) == max_effects:
        text = (
            f"The search stopped at max_effects={max_effects}, and there may be more. Many effects "
            "are often a sign of a wrong null."
        )
        notes.append(Note(text, TOHMWarning if max_effects > _FEW_EFFECTS else None))
    return replace(sequence, notes=tuple(notes))


def _resources_after(n_tests: int, resources: Resources, seed: int | None) -> Resources:
    """Give the test that follows `n_tests` others a seed and a checkpoint of its own.

    Stored runs resume from these, so both are part of the file format.
    """
    if seed is not None:
        resources = replace(resources, rng=np.random.SeedSequence([seed, n_tests]))
    if resources.checkpoint is not None:
        path = f"{os.fspath(resources.checkpoint)}.{n_tests + 1}"
        resources = replace(resources, checkpoint=path)
    return resources


def _with_held_parameters(outcome: Outcome, first: Outcome) -> Outcome:
    """Mark the parameters of the earlier effects: those that the `first` test did not have."""
    if outcome.estimates is None or first.estimates is None:
        return outcome
    first_names = first.estimates.params.index
    held = tuple(name for name in outcome.estimates.params.index if name not in first_names)
    return replace(outcome, estimates=replace(outcome.estimates, held=held))


def _notes_of_tests(sequence: SequentialTests) -> list[Note]:
    """The notes of the single tests that still matter for the whole, each only once."""
    notes: list[Note] = []
    for number, outcome in enumerate(sequence.tests, start=1):
        for note in outcome.analysis.notes:
            repeated = any(earlier.text.endswith(note.text) for earlier in notes)
            if _still_matters(note, number, sequence) and not repeated:
                notes.append(Note(f"Test {number}: {note.text}", note.warning))
    return notes


def _still_matters(note: Note, number: int, sequence: SequentialTests) -> bool:
    """Whether a note of the test `number`, counted from 1, belongs in the sequence's summary."""
    if note.warning in _MISFIT_WARNINGS:
        # A misfit may be an effect that a later test found, so the last test alone judges it.
        return number == len(sequence.tests)
    if note.warning is not None:
        return True
    # A mere remark is kept from the last test that rejected onwards, unless it is an aside.
    return number >= len(sequence.found) and not note.about_ec
