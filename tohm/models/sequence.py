"""Search again and again, each time with the effects found so far in the null."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tohm.exceptions import MisspecificationWarning, OverdispersionWarning, TOHMWarning
from tohm.inference.protocol import Note
from tohm.results.records import Outcome, Refinement, SequentialTests
from tohm.runtime.runner import Resources
from tohm.runtime.streams import seed_of


def search_repeatedly(
    test: Callable[[Refinement | None, Resources], Outcome],
    resources: Resources,
    alpha: float,
    most: int,
) -> SequentialTests:
    """Run `test`, which takes the joint fit that its null is to hold, until it does not reject."""
    seed = None if resources.rng is None else int(seed_of(resources.rng))
    tests: list[Outcome] = []
    notes: list[Note] = []
    while not tests or (tests[-1].analysis.tail.pvalue <= alpha and len(tests) < most):
        own: dict[str, Any] = {"rng": seed}
        if (count := len(tests)) and seed is not None:
            own["rng"] = np.random.SeedSequence([seed, count])
        if count and resources.checkpoint is not None:
            own["checkpoint"] = f"{os.fspath(resources.checkpoint)}.{count + 1}"
        outcome = test(tests[-1].refinement if tests else None, replace(resources, **own))
        if tests and (first := tests[0].estimates) and (estimates := outcome.estimates):
            held = tuple(name for name in estimates.params.index if name not in first.params)
            outcome = replace(outcome, estimates=replace(estimates, held=held))
        tests.append(outcome)
    chain = SequentialTests(tuple(tests), alpha, ())
    for number, outcome in enumerate(tests, 1):
        for note in outcome.analysis.notes:
            # A misfit may be an effect that a later test found, so the last test alone judges it.
            misfit = note.warning in (MisspecificationWarning, OverdispersionWarning)
            aside = note.warning is None and (note.about_ec or number < len(chain.found))
            if aside or (misfit and number < len(tests)):
                continue
            if not any(known.text.endswith(note.text) for known in notes):
                notes.append(Note(f"Test {number}: {note.text}", note.warning))
    notes += chain.found[-1].refinement.notes if chain.found else ()
    if len(chain.found) == most:
        text = (
            f"The search stopped at max_effects={most}, and there may be more. Many effects are "
            "often a sign of a wrong null."
        )
        notes.append(Note(text, TOHMWarning if most > 2 else None))
    return replace(chain, notes=tuple(notes))
