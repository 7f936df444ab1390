"""Starts far from the null, for a user's likelihood that may have several modes.

They come from the bounds, and from each parameter's *spread*: its standard error from a single
observation, which is about the change that makes the model describe other data. The numbers below
are judgements. They trade the chance of missing a mode against the time that each replicate takes.
"""

import itertools
from typing import TypeAlias

import numpy as np

from tohm.models.custom.solver import Solver

#: New values for some parameters, by their indices.
Move: TypeAlias = dict[int, float]

#: A tested parameter goes these shares of the way to a finite bound.
_TESTED_SHARES = (0.5, 0.9)
#: Towards an open end it goes this many standard errors, a clear effect, and also one spread.
_TESTED_ERRORS = 4
#: A nuisance parameter goes one spread, but no more than this share of the way to its bound.
_NUISANCE_SHARE = 0.7
#: It goes that whole share if it has two bounds, and this one is within so many spreads.
_NEAR_BOUND_SPREADS = 10
#: Pairs of nuisance parameters move together only if there are no more, as pairs soon abound.
_MAX_PAIRED_NUISANCES = 3
#: The null is fitted only once for all grid points. So it can afford to try each bounded nuisance
#: parameter at the middles of this many equal parts of its range.
_NULL_SCAN_PARTS = 20


class FarStarts:
    """Makes the far starts of a likelihood of `nobs` observations."""

    def __init__(self, solver: Solver, nobs: int) -> None:
        self.likelihood = solver.likelihood
        self.std_errors = solver.std_errors
        # A parameter with no curvature has only its starting value to go by.
        size_of_start = np.maximum(np.abs(self.likelihood.start), 1)
        self.spreads = np.where(solver.flat, size_of_start, self.std_errors * np.sqrt(nobs))

    def around(self, start: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Copies of `start`, a row for each, with some of the `free` parameters moved.

        One tested parameter moves, if any is free, and with it none, one or two of the others.
        """
        tested_moves: list[Move] = []
        for k in np.flatnonzero(self.likelihood.tested & free).tolist():
            tested_moves += [{k: value} for value in self._tested_values(k)]
        nuisance_moves = self._nuisance_moves(start)

        if tested_moves:
            pairs = itertools.product(tested_moves, [{}, *nuisance_moves])
            moves = [tested | nuisance for tested, nuisance in pairs]
        else:
            moves = nuisance_moves + self._scans_of_ranges()

        starts = np.tile(start, (len(moves), 1))
        for row, move in zip(starts, moves):
            for k, value in move.items():
                row[k] = value
        return starts

    def _tested_values(self, k: int) -> list[float]:
        """Far values of a tested parameter, on each side of its null value that has room."""
        likelihood = self.likelihood
        null = likelihood.under_null[k]
        values = []
        for bound in (likelihood.low[k], likelihood.high[k]):
            if np.isinf(bound):
                distances = (_TESTED_ERRORS * self.std_errors[k], self.spreads[k])
                values += [null + np.sign(bound) * distance for distance in distances]
            elif bound != null:
                values += [null + share * (bound - null) for share in _TESTED_SHARES]
        return values

    def _nuisance_values(self, k: int, current: float) -> list[float]:
        """A far value of a nuisance parameter, on each side of its `current` one that has room."""
        low = self.likelihood.low[k]
        high = self.likelihood.high[k]
        values = []
        for bound in (low, high):
            room = abs(bound - current)
            if room == 0:
                continue
            distance = _NUISANCE_SHARE * room
            bound_is_near = np.isfinite(high - low) and room < _NEAR_BOUND_SPREADS * self.spreads[k]
            if not bound_is_near:
                distance = min(distance, self.spreads[k])
            values.append(current + np.sign(bound - current) * distance)
        return values

    def _nuisance_moves(self, start: np.ndarray) -> list[Move]:
        """The moves of one nuisance parameter, and then those of two."""
        by_parameter: list[list[Move]] = []
        for k in np.flatnonzero(self.likelihood.nuisance).tolist():
            by_parameter.append([{k: value} for value in self._nuisance_values(k, start[k])])
        moves = list(itertools.chain.from_iterable(by_parameter))
        if len(by_parameter) <= _MAX_PAIRED_NUISANCES:
            for first, second in itertools.combinations(by_parameter, 2):
                moves += [one | other for one, other in itertools.product(first, second)]
        return moves

    def _scans_of_ranges(self) -> list[Move]:
        """Moves of each nuisance parameter that has two bounds, all over its range."""
        likelihood = self.likelihood
        bounded = likelihood.nuisance & np.isfinite(likelihood.high - likelihood.low)
        moves: list[Move] = []
        for k in np.flatnonzero(bounded).tolist():
            halves = np.linspace(likelihood.low[k], likelihood.high[k], 2 * _NULL_SCAN_PARTS + 1)
            moves += [{k: middle} for middle in halves[1::2]]
        return moves
