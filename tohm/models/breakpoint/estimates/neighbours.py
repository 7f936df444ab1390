"""Fit a regression with each of a series of sets of breaks, where one set is much like the last.

A sweep over m breaks needs m fits, each with all the breaks but one. Built afresh, each would take
m**2 passes over the rows. Exchanging a few columns of the last fit's basis takes about m.
"""

from collections.abc import Sequence

import numpy as np

from tohm.models.breakpoint.breaks import Break, with_shifts
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.numerics.linear import Collinear

#: An exchange pays only if it keeps more than this many breaks for each one that it adds.
_LEAST_KEPT_PER_ADDED = 2


class NeighbourFits:
    """Makes such fits. They serve to compare deviances: their coefficients are in no set order.

    Rounding adds up from one exchange to the next, so each sweep has a new one of these.
    """

    def __init__(self, problem: BreakProblem) -> None:
        self.problem = problem
        #: The rows of the last fit, and the breaks whose columns they have, in order.
        self._rows = problem.base.rows
        self._breaks: list[Break] = []

    def fit_with(self, breaks: Sequence[Break], *, may_shift: bool = False) -> Regression:
        """The fit with some breaks. If they `may_shift`, it has their shifts too."""
        problem = self.problem
        wanted = with_shifts(breaks) if may_shift else list(breaks)
        fit = self._exchanged(wanted)
        if fit is not None:
            return fit

        if may_shift:
            fit, fitted = problem.fit_with_shifts(breaks)
            wanted = list(fitted)
        else:
            fit = problem.fit_with(breaks)
        self._rows = fit.rows
        self._breaks = wanted
        return fit

    def _exchanged(self, wanted: list[Break]) -> Regression | None:
        """The fit from the last one's basis; None if it should be built afresh."""
        problem = self.problem
        is_kept = np.array([each in wanted for each in self._breaks], bool)
        kept = [each for each in self._breaks if each in wanted]
        added = [each for each in wanted if each not in kept]
        if len(kept) <= _LEAST_KEPT_PER_ADDED * len(added):
            return None

        unwanted_columns = np.flatnonzero(~is_kept.repeat(problem.term.width))
        rows = self._rows.without(len(problem.table.names) + unwanted_columns)
        try:
            rows = rows.extended(problem.term.sorted_design(added, rows))
        except Collinear:
            return None  # a fresh fit says which break is to blame
        self._rows = rows
        self._breaks = kept + added
        return problem.base.refitted(rows)
