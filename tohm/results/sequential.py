"""The results of a search that is repeated until it finds nothing more, and `load`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from tohm import inputs
from tohm.inference.null import NullSimulation
from tohm.inference.protocol import Note
from tohm.results import places, sequence_summary, storage
from tohm.results.comparison.comparison import Comparison, restored
from tohm.results.comparison.records import StoredComparison
from tohm.results.records import Outcome, SequentialTests, Stage
from tohm.results.refined import RefinedResults
from tohm.results.results import TOHMResults, outcome_of
from tohm.runtime.archive import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


class SequentialResults:
    """The outcome of `TOHMModel.fit_sequential`. Start with `summary`.

    Attributes
    ----------
    steps : list of TOHMResults
        A test for each effect, and then the test for one more that failed. An effect's test is the
        one that found it, whose null holds the effects found before. If it was found in a set, or
        another was dropped, it is its test beside all the others.
    alpha : float
        The level of each stage.
    """

    def __init__(self, chain: SequentialTests) -> None:
        self._sequence = chain
        self.alpha = chain.alpha
        self.steps: Sequence[TOHMResults] = [TOHMResults(test) for test in chain.tests]

    def __repr__(self) -> str:
        return f"<SequentialResults: {len(self._sequence.found)} found in {len(self.steps)} tests>"

    def __reduce__(self) -> tuple[object, ...]:
        # The steps know how to pickle their models, so the sequence is rebuilt from them.
        sequence = self._sequence
        found = [TOHMResults(test) for test in sequence.found]
        return _from_steps, (list(self.steps), self.alpha, sequence.notes, found, sequence.stages)

    @property
    def pvalue(self) -> float:
        """The global p-value that there is any effect, allowing for every number that was tried."""
        return self._sequence.any_effect.pvalue

    @property
    def sigma(self) -> float:
        """`pvalue` as a one-sided Gaussian significance. It stays finite where that underflows."""
        return self._sequence.any_effect.sigma

    @property
    def effects(self) -> pd.DataFrame:
        """A row for each effect, in the order found: its refined place, ``pvalue`` and ``sigma``.

        The p-value is the global one of that effect, with all the others in the null.
        """
        found = self._sequence.found
        last = self._sequence.tests[-1]
        if found:
            effects = found[-1].refinement.effects[-len(found) :]
            table = pd.DataFrame([places.coordinates(last, effect) for effect in effects])
        else:
            # An empty table still has the grid's columns, with their types.
            table = last.grid.to_frame().iloc[:0]
        return places.with_columns(
            table,
            pvalue=[test.analysis.tail.pvalue for test in found],
            sigma=[test.analysis.tail.sigma for test in found],
        )

    @property
    def refined(self) -> RefinedResults | None:
        """The joint fit of all the effects, their places free; None if none was found."""
        found = self._sequence.found
        return RefinedResults(found) if found else None

    @property
    def notes(self) -> list[str]:
        """The findings of the diagnostics, as the summary shows them."""
        return [note.text for note in self._sequence.notes]

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Every test, and the joint fit of what was found.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return sequence_summary.of_sequence(self._sequence, inputs.probability(alpha, "alpha"))

    def plot_fit(self, ax: "Axes | None" = None, *, profile: bool = False) -> "Figure":
        """Plot the data with the joint fit; if nothing was found, with the test that failed.

        Parameters
        ----------
        ax, profile
            As in `TOHMResults.plot_fit`.

        Returns
        -------
        Figure
        """
        refined = self.refined
        if refined is None:
            return self.steps[0].plot_fit(ax, profile=profile)
        return refined.plot_fit(ax, profile=profile)

    def save(self, path: PathLike) -> None:
        """Write every step, without the model or data, to a file that `tohm.load` reads.

        Parameters
        ----------
        path : path-like
            The file, which is replaced atomically.
        """
        storage.save_sequence(self._sequence, path)


def _from_steps(
    steps: list[TOHMResults],
    alpha: float,
    notes: tuple[Note, ...],
    found: list[TOHMResults],
    stages: tuple[Stage, ...],
) -> SequentialResults:
    sequence = SequentialTests(
        tests=tuple(outcome_of(step) for step in steps),
        found=tuple(outcome_of(test) for test in found),
        alpha=alpha,
        stages=stages,
        notes=notes,
    )
    return SequentialResults(sequence)


def load(path: PathLike) -> TOHMResults | SequentialResults | Comparison | NullSimulation:
    """Read a file written by the ``save`` of a result or a simulation. No code is run.

    Parameters
    ----------
    path : path-like
        The file.

    Returns
    -------
    TOHMResults, SequentialResults, Comparison or NullSimulation
        A loaded result has no model, so it cannot predict, refit or plot the data.

    Raises
    ------
    ValueError
        If the file is damaged, or was written in a newer version of the format.
    """
    stored = storage.read(path)
    if isinstance(stored, SequentialTests):
        return SequentialResults(stored)
    if isinstance(stored, StoredComparison):
        return restored(stored)
    if isinstance(stored, Outcome):
        return TOHMResults(stored)
    return stored
