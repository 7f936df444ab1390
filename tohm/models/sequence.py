"""Find as many effects as the data support: search forwards, then look back.

*Forwards*, each stage tests for more effects than the null holds. It takes the best single effect
if that is significant. If it is not, a model whose effects can hide each other *looks ahead*, at
the best sets of several (inference/sets.py). The two tests share the level by Bonferroni's
inequality: with w the single test's share, the stage has the p-value

    min(p of the single effect / w,  p of the sets / (1 - w)).

That of the first stage is the global p-value that there is any effect at all. All the effects found
are then refitted together, their places free, and become the null of the next stage.

*Looking back*, each effect is tested again with all the others in the null. The least significant
is dropped if it fails, and the rest are tested again, until none fails.

Each test is offered the latest replicates that were drawn, which it may borrow if its outcome is
clear (inference/borrowing.py).
"""

import contextlib
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from tohm.exceptions import TOHMWarning
from tohm.inference.borrowing import Lender, is_borrowed
from tohm.inference.protocol import Note
from tohm.inference.sets import SetTest, simulate_set_test
from tohm.inference.tail import TailProbability
from tohm.models import sequence_notes
from tohm.models.search import ModelSearch
from tohm.results.records import Outcome, Refinement, SequentialTests, Stage
from tohm.results.summary import is_upper_limit
from tohm.runtime.runner import Resources
from tohm.runtime.streams import seed_of

#: The single test's share of the level where a model looks ahead. One effect is the commoner case.
#: This costs it about four points of power, and leaves the sets enough to find a short plateau.
SINGLE_SHARE = 0.7
#: Below this p-value of the first single test, the sets are not simulated just to lower it.
_DECISIVE_PVALUE = 1e-6
#: If looking back makes room below `max_effects`, the search goes on, at most so often in all.
_MAX_PASSES = 3
#: With another seed, these give the seeds of the set tests and of looking back.
_SETS_KEY = 1
_LOOK_BACK_KEY = 2


class Held(NamedTuple):
    """The effects that a null holds: those of a joint fit, or only those numbered in `keep`."""

    joint: Refinement
    keep: tuple[int, ...] | None = None


class Scanned(NamedTuple):
    """A search of the observed data for one more effect, before anything is simulated."""

    search: ModelSearch
    #: Fits the best effect together with those that the null holds.
    refine: Callable[[], Refinement] | None
    #: Finds its p-value.
    test: Callable[[], Outcome]


#: Scans the data of one model on one grid, with some effects in the null or with none.
Scanner: TypeAlias = Callable[[Held | None, Resources, Lender | None], Scanned]


class _Untestable(ValueError):
    """A null that holds some effects cannot be fitted, or leaves nothing to search."""


@contextlib.contextmanager
def _fitting_effects() -> Iterator[None]:
    """Short or exactly fitted data may not bear one more effect. That only ends the search."""
    try:
        yield
    except ValueError as error:
        raise _Untestable(str(error)) from error


@dataclass(frozen=True)
class _Verdict:
    """One stage. `joint` is the fit with what it found, or None if it found nothing."""

    single: Outcome
    stage: Stage
    joint: Refinement | None


def search_repeatedly(
    scan: Scanner, resources: Resources, *, alpha: float, max_effects: int
) -> SequentialTests:
    """Find up to `max_effects` effects, each significant at the level `alpha` beside the others."""
    search = _Search(scan, resources, alpha, max_effects)
    for _ in range(_MAX_PASSES):
        search.go_forwards()
        was_full = search.count == max_effects
        search.look_back()
        if not was_full or search.count == max_effects:
            break
    return search.result()


class _Search:
    """The state of one sequential search."""

    def __init__(self, scan: Scanner, resources: Resources, alpha: float, max_effects: int) -> None:
        self.scan = scan
        self.seed = None if resources.rng is None else int(seed_of(resources.rng))
        self.resources = replace(resources, rng=self.seed)
        self.alpha = alpha
        self.max_effects = max_effects

        #: The joint fit of the effects so far, and the test of each given the others, if known.
        self.joint: Refinement | None = None
        self.tests: list[Outcome | None] = []
        #: For each effect, the single test that found it, unless another has been dropped since.
        self.finders: list[Outcome | None] = []
        #: The test for one more effect that ended the search.
        self.failed: Outcome | None = None
        #: The stages, and the single test of each.
        self.stages: list[Stage] = []
        self.forward_tests: list[Outcome] = []
        self.n_looks_back = 0
        #: The latest test that had replicates of its own.
        self.lender: Lender | None = None
        self.notes: list[Note] = []

    @property
    def count(self) -> int:
        """The number of effects so far."""
        return len(self.tests)

    def go_forwards(self) -> None:
        """Add effects until a stage finds none, or there are `max_effects`."""
        while self.count < self.max_effects:
            try:
                verdict = self._test_for_more()
            except _Untestable as error:
                text = f"The search ended early, as no further test could be made: {error}."
                self.notes.append(Note(text, TOHMWarning))
                return
            self.stages.append(verdict.stage)
            self.forward_tests.append(verdict.single)
            if verdict.joint is None:
                self.failed = verdict.single
                return
            self.joint = verdict.joint
            self.failed = None
            self.tests = [None] * len(verdict.joint.effects)
            if verdict.stage.added == 1:
                self.finders.append(verdict.single)
                self.tests[-1] = verdict.single  # which had all the others in its null
            else:
                self.finders += [None] * verdict.stage.added

    def _scan(self, held: Held | None, resources: Resources) -> Scanned:
        """Scan the data. A failure without any effect in the null is the user's to see."""
        if held is None:
            return self.scan(None, resources, None)
        with _fitting_effects():
            return self.scan(held, resources, self.lender)

    def _tested(self, scanned: Scanned) -> Outcome:
        """The test of a scan. If it draws replicates, later tests may borrow them."""
        outcome = scanned.test()
        if not is_borrowed(outcome.analysis):
            self.lender = Lender(outcome.analysis, self.alpha)
        return outcome

    def _test_for_more(self) -> _Verdict:
        """One stage: the single test, and the sets if they could matter."""
        held = None if self.joint is None else Held(self.joint)
        scanned = self._scan(held, self._forward_resources())
        single = self._tested(scanned)
        pvalue = single.analysis.tail.pvalue
        is_first = not self.stages

        largest = scanned.search.largest_set(self.max_effects - self.count)
        looks_ahead = largest > 1
        share = SINGLE_SHARE if looks_ahead else 1.0
        single_passes = pvalue <= share * self.alpha
        sets_could_matter = not single_passes or (is_first and pvalue > _DECISIVE_PVALUE)
        sets = None
        if looks_ahead and sets_could_matter:
            scanner = scanned.search.sets(largest)
            # The single test's seed is that of its checkpoint, so a resumed run draws alike.
            seed = np.random.SeedSequence([int(single.analysis.null.seeds[0]), _SETS_KEY])
            resources = replace(self.resources, rng=seed)
            sets = simulate_set_test(scanner, resources, level=(1 - share) * self.alpha)
        tail = _stage_tail(single, sets, share)

        joint = None
        with contextlib.nullcontext() if is_first else _fitting_effects():
            if single_passes:
                joint = single.refinement
            elif sets is not None and tail.pvalue <= self.alpha:
                joint = scanner.refine(sets.size)
        added = 0 if joint is None else len(joint.effects) - self.count
        stage = Stage(self.count, added, single.description.null, tail, sets)
        return _Verdict(single, stage, joint)

    def look_back(self) -> None:
        """Test each effect beside the others, and drop the weakest for as long as it fails."""
        while self.joint is not None:
            tests = [self._test_given_others(number) for number in range(self.count)]
            log_pvalues = [_log_pvalue(test) for test in tests]
            weakest = int(np.argmax(log_pvalues))
            if math.exp(log_pvalues[weakest]) <= self.alpha:
                self.tests = tests
                return
            self._drop(weakest, tests[weakest])

    def _test_given_others(self, number: int) -> Outcome | None:
        """The test of one effect, with all the others in its null; None if none can be made."""
        assert self.joint is not None
        if self.tests[number] is not None:
            return self.tests[number]
        if self.count == 1:
            return self.forward_tests[0]
        self.n_looks_back += 1
        resources = self._look_back_resources()
        others = tuple(k for k in range(self.count) if k != number)
        try:
            return self._tested(self._scan(Held(self.joint, others), resources))
        except _Untestable:
            return None

    def _drop(self, number: int, test: Outcome | None) -> None:
        """Remove an effect. Its `test` is then the test for one more than those that are left."""
        assert self.joint is not None
        first = self.forward_tests[0]
        self.notes.append(sequence_notes.dropped(self.joint.effects[number], test, first))
        self.failed = test or self.failed or first
        self.joint = self._refitted(self.joint, tuple(k for k in range(self.count) if k != number))
        count = 0 if self.joint is None else len(self.joint.effects)
        self.tests = [None] * count
        self.finders = [None] * count

    def _refitted(self, joint: Refinement, keep: tuple[int, ...]) -> Refinement | None:
        """The joint fit of some of the effects: the last is sought again beside the others."""
        if len(keep) <= 1:
            return self.forward_tests[0].refinement_if_any() if keep else None
        try:
            with _fitting_effects():
                refine = self.scan(Held(joint, keep[:-1]), self.resources, None).refine
                assert refine is not None
                return refine()
        except _Untestable as error:
            self.notes.append(Note(f"Another effect could not be kept: {error}.", TOHMWarning))
            return self._refitted(joint, keep[:-1])

    def _forward_resources(self) -> Resources:
        """The seed and the checkpoint of a stage's single test.

        Stored runs resume from these, so both are part of the file format.
        """
        n_earlier = len(self.stages)
        resources = self.resources
        if n_earlier and self.seed is not None:
            resources = replace(resources, rng=np.random.SeedSequence([self.seed, n_earlier]))
        if n_earlier and resources.checkpoint is not None:
            # Format version 2 added one effect at a time. Other nulls must not take its names.
            one_at_a_time = all(self.finders) and self.count == n_earlier
            suffix = f"{n_earlier + 1}" if one_at_a_time else f"stage{n_earlier + 1}"
            path = f"{os.fspath(resources.checkpoint)}.{suffix}"
            resources = replace(resources, checkpoint=path)
        return resources

    def _look_back_resources(self) -> Resources:
        """The seed and the checkpoint of the latest test of an effect beside the others."""
        resources = self.resources
        if self.seed is not None:
            seed = np.random.SeedSequence([self.seed, self.n_looks_back, _LOOK_BACK_KEY])
            resources = replace(resources, rng=seed)
        if resources.checkpoint is not None:
            path = f"{os.fspath(resources.checkpoint)}.back{self.n_looks_back}"
            resources = replace(resources, checkpoint=path)
        return resources

    def result(self) -> SequentialTests:
        """The record of the finished search."""
        first = self.forward_tests[0]
        found = [test for test in self.tests if test is not None]
        if found:
            # The last effect's test has the others in its null, so its refined fit is that of all.
            found[-1] = replace(found[-1], stored=self.joint)
        steps = [finder or test for finder, test in zip(self.finders[:-1], found)] + found[-1:]
        if self.failed is not None:
            steps.append(self.failed)

        marked = {test: _with_held_parameters(test, first) for test in steps + found}
        sequence = SequentialTests(
            tests=tuple(marked[test] for test in steps),
            found=tuple(marked[test] for test in found),
            alpha=self.alpha,
            stages=tuple(self.stages),
            notes=(),
        )
        notes = sequence_notes.of_sequence(sequence, self.forward_tests, self.max_effects)
        return replace(sequence, notes=(*notes, *self.notes))


def _log_pvalue(test: Outcome | None) -> float:
    """That of a test. Where none could be made, it is larger than any."""
    return math.log(2) if test is None else test.analysis.tail.log_pvalue


def _stage_tail(single: Outcome, sets: SetTest | None, share: float) -> TailProbability:
    """The p-value of a stage, in which the `single` test has that `share` of the level."""
    tail = single.analysis.tail
    if is_upper_limit(single.analysis):
        tail = replace(tail, method="mc-bound")
    candidates = [(tail, share)]
    if sets is not None:
        candidates.append((sets.tail, 1 - share))
    adjusted = [
        replace(each, log_pvalue=min(each.log_pvalue - math.log(weight), 0.0))
        for each, weight in candidates
    ]
    return min(adjusted, key=lambda each: each.log_pvalue)


def _with_held_parameters(outcome: Outcome, first: Outcome) -> Outcome:
    """Mark the parameters of the other effects: those that the `first` test did not have."""
    if outcome.estimates is None or first.estimates is None:
        return outcome
    first_names = first.estimates.params.index
    held = tuple(name for name in outcome.estimates.params.index if name not in first_names)
    return replace(outcome, estimates=replace(outcome.estimates, held=held))
