"""The results of a search that is repeated until it finds nothing more."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from tohm import inputs
from tohm.inference.null import NullSimulation
from tohm.results import places, storage, summary
from tohm.results.location import with_columns
from tohm.results.records import Outcome, SequentialTests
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
        Each test, the last one that failed included. Its null holds the effects found before it.
    alpha : float
        The level of each test.
    """

    def __init__(self, chain: SequentialTests) -> None:
        self._chain, self.alpha = chain, chain.alpha
        self.steps: Sequence[TOHMResults] = [TOHMResults(test) for test in chain.tests]

    def __repr__(self) -> str:
        return f"<SequentialResults: {len(self._chain.found)} found in {len(self.steps)} tests>"

    def __reduce__(self) -> tuple:
        return _from_steps, (list(self.steps), self.alpha, self._chain.notes)

    @property
    def effects(self) -> pd.DataFrame:
        """A row for each effect, in the order found: its refined place, ``pvalue``, ``sigma``."""
        found, last = self._chain.found, self._chain.tests[-1]
        effects = found[-1].refinement.effects[-len(found) :] if found else ()
        rows = [places.coordinates(last, effect) for effect in effects]
        tails = [test.analysis.tail for test in found]
        table = pd.DataFrame(rows) if rows else last.grid.to_frame()[:0]
        return with_columns(table, pvalue=[t.pvalue for t in tails], sigma=[t.sigma for t in tails])

    @property
    def refined(self) -> RefinedResults | None:
        """The joint fit of all the effects, their places free; None if none was found."""
        return RefinedResults(self._chain.found) if self._chain.found else None

    @property
    def notes(self) -> list[str]:
        """The findings of the diagnostics, as the summary shows them."""
        return [note.text for note in self._chain.notes]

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
        found, alpha = self._chain.found, inputs.probability(alpha, "alpha")
        sloped = bool(found) and found[-1].refinement.slopes is not None
        return summary.of_chain(
            self._chain, RefinedResults(found).slopes(alpha) if sloped else None, alpha
        )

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
        return (self.refined or self.steps[0]).plot_fit(ax, profile=profile)

    def save(self, path: PathLike) -> None:
        """Write every step, without the model or data, to a file that `tohm.load` reads.

        Parameters
        ----------
        path : path-like
            The file, which is replaced atomically.
        """
        storage.save_sequence(self._chain, path)


def _from_steps(steps: list[TOHMResults], alpha: float, notes: tuple) -> SequentialResults:
    return SequentialResults(SequentialTests(tuple(map(outcome_of, steps)), alpha, notes))


def load(path: PathLike) -> TOHMResults | SequentialResults | NullSimulation:
    """Read a file written by the ``save`` of a result or a simulation. No code is run.

    Parameters
    ----------
    path : path-like
        The file.

    Returns
    -------
    TOHMResults, SequentialResults or NullSimulation
        A loaded result has no model, so it cannot predict, refit or plot the data.

    Raises
    ------
    ValueError
        If the file is damaged, or was written in a newer version of the format.
    """
    stored = storage.read(path)
    if isinstance(stored, SequentialTests):
        return SequentialResults(stored)
    return TOHMResults(stored) if isinstance(stored, Outcome) else stored
