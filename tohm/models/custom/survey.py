"""Search the null's likelihood of the observed data for all its modes.

A null that stops in a lower mode leaves part of the data unexplained. The alternative then explains
it, and the result is a discovery of something that the null could have described. So the null gets
what the alternative has in its grid:

1. Walk away from the fit along each nuisance parameter. An ordinary one lowers the likelihood at
   every step. Any other, such as a period or a location, is called *rugged*.
2. Put each rugged parameter on a lattice, with one Newton step in the other parameters at each
   value. That is close to its profile likelihood.
3. Climb from the highest peaks of those profiles, and from every far start.
4. If a higher mode was found, begin again from there.

The numbers are judgements. They trade the chance of missing a mode against the time of the survey.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tohm.models.custom.lattices import lattice
from tohm.models.custom.modes import HIGHER_MODE
from tohm.models.custom.problem import Theta
from tohm.models.custom.solver import Solver, simplex
from tohm.models.custom.starts import FarStarts

#: The distances of a walk, in standard errors. Each is 30% beyond the last.
_WALK = np.geomspace(1, 1e5, 45)
#: A walk ends once the log-likelihood has fallen by this many times its own size plus the number of
#: observations. No data are described there, and a user's function may be slow or overflow.
_HOPELESS_FALL = 1e3
#: A step that lowers the log-likelihood by less has reached a plateau.
_LEAST_FALL = 1e-3
#: Log-likelihoods that differ by less are equal but for rounding.
_NO_CHANGE = 1e-9
#: A lattice is thinned if its profile would need more evaluations of the log-likelihood.
_MAX_PROFILE_EVALUATIONS = 100_000
#: How many peaks of each profile are climbed.
_PEAKS = 8
#: The most rounds. Each can move one more parameter to its place.
_MAX_ROUNDS = 4
#: In each round, the simplex goes on from this many of the climbs that stalled.
_SIMPLEX_RUNS = 3
#: A fit is a spike if a finite-difference step lowers its log-likelihood by more than this.
_SPIKE_FALL = 1.0
#: Two fits are separate modes if the line between them dips this far below both.
_VALLEY_DEPTH = 0.05
#: That line is examined at these shares of the way,
_VALLEY_SHARES = np.linspace(0.1, 0.9, 9)
#: and this close to where a parameter changes sign, since a pole is most often at zero.
_BESIDE_ZERO = 1e-6
#: The most lower modes that are kept, each of which every replicate climbs from.
_MAX_LOWER_MODES = 2


class Mode(NamedTuple):
    """A maximum of the null's log-likelihood. `x` has all the parameters."""

    x: np.ndarray
    value: float


class NullModes(NamedTuple):
    """The `highest` mode, the next `lower` ones, and the indices of the `rugged` parameters."""

    highest: Mode
    lower: list[Mode]
    rugged: list[int]


@dataclass(frozen=True, eq=False)
class Survey:
    """The search of the null on one data set. Its `solver` should forgive impossible values."""

    solver: Solver
    far_starts: FarStarts
    #: The point at which the null is evaluated, and all the points of the grid.
    null_theta: Theta
    thetas: Sequence[Theta]
    data: object
    nobs: int

    def run(self, known: list[Mode]) -> NullModes:
        """Search from the first of some `known` modes, which stays unless another is higher."""
        likelihood = self.solver.likelihood
        modes = list(known)
        highest = self._highest(modes, current=known[0])
        rugged: set[int] = set()
        for _ in range(_MAX_ROUNDS):
            starts = [self.far_starts.around(highest.x, likelihood.nuisance)]
            for k in np.flatnonzero(likelihood.nuisance).tolist():
                half_width = self._half_width(highest, k)
                if half_width < math.inf:
                    rugged.add(k)
                    starts.append(self._profile_peaks(highest.x, k, half_width))
            modes += self.climb(np.vstack(starts))

            previous = highest
            highest = self._highest(modes, current=previous)
            # A lone rugged parameter has been everywhere, with the others refitted.
            if highest is previous or len(rugged) == 1:
                break
        return NullModes(highest, self._lower_modes(modes, highest), sorted(rugged))

    def climb(self, starts: np.ndarray) -> list[Mode]:
        """The maxima that some starts lead to."""
        if not len(starts):
            return []
        likelihood = self.solver.likelihood
        thetas = [self.null_theta] * len(starts)
        ends = self.solver.climb(starts, thetas, self.data, likelihood.nuisance, use_simplex=False)
        ranking = np.argsort(-ends.value, kind="stable")
        ranking = ranking[np.isfinite(ends.value[ranking])]
        stalled = ends.stalled[ranking]
        modes = [Mode(ends.x[k], float(ends.value[k])) for k in ranking[~stalled]]

        # Newton's method stalls at a kink, which may be a true mode, and also on the way up a
        # spike, where a mixture's component shrinks onto one observation without end.
        for k in ranking[stalled][:_SIMPLEX_RUNS]:
            end = simplex(likelihood, ends.x[k], self.null_theta, self.data, likelihood.nuisance)
            mode = Mode(end.x, end.value)
            if not end.stalled and not self._is_spike(mode):
                modes.append(mode)
        return modes

    def _loglike(self, x: np.ndarray) -> float:
        return self.solver.likelihood(x, self.null_theta, self.data)

    def _is_spike(self, mode: Mode) -> bool:
        likelihood = self.solver.likelihood
        for step in np.diag(self.solver.steps)[likelihood.nuisance]:
            beside = np.clip([mode.x - step, mode.x + step], likelihood.low, likelihood.high)
            if max(self._loglike(x) for x in beside) < mode.value - _SPIKE_FALL:
                return True
        return False

    def _half_width(self, mode: Mode, k: int) -> float:
        """How far the parameter k alone goes from a `mode` before the likelihood stops falling.

        It is infinite unless the parameter is rugged.
        """
        likelihood = self.solver.likelihood
        low = likelihood.low[k]
        high = likelihood.high[k]
        std_error = self.solver.std_errors[k]
        if high - low < 2 * std_error:
            # There is no room to walk. The data hardly fix the parameter, as when the amplitude
            # that goes with it is fitted as zero.
            return high - low

        hopeless = mode.value - _HOPELESS_FALL * (abs(mode.value) + self.nobs)
        half_width = math.inf
        for sign in (-1, 1):
            x = mode.x.copy()
            last = mode.value
            for distance in std_error * _WALK:
                x[k] = mode.x[k] + sign * distance
                height = self._loglike(x) if low < x[k] < high else -math.inf
                if height > last - _LEAST_FALL:
                    half_width = min(half_width, distance)
                    break
                if height < hopeless:
                    break
                last = height
        return half_width

    def _profile_peaks(self, x: np.ndarray, k: int, half_width: float) -> np.ndarray:
        """Starts at the highest peaks of the profile likelihood of the parameter k."""
        likelihood = self.solver.likelihood
        others = likelihood.nuisance.copy()
        others[k] = False
        values = lattice(likelihood, k, x[k], half_width, self.thetas)
        starts = np.tile(x, (len(values), 1))
        starts[:, k] = values
        starts = self._off_plateaus(starts)
        cost = len(starts) * self.solver.evaluations_per_step(others)
        starts = starts[:: max(math.ceil(cost / _MAX_PROFILE_EVALUATIONS), 1)]
        thetas = [self.null_theta] * len(starts)
        starts, heights = self.solver.step_once(starts, thetas, self.data, others)

        padded = np.pad(heights, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]))
        return starts[peaks[np.argsort(-heights[peaks], kind="stable")[:_PEAKS]]]

    def _off_plateaus(self, line: np.ndarray) -> np.ndarray:
        """The points of a `line` at which the likelihood changes: not those far outside the data.

        If it changes nowhere all are kept, as other values of the other parameters may show more.
        """
        heights = np.array([self._loglike(x) for x in line])
        changes = np.abs(np.diff(heights, prepend=heights[:1])) > _NO_CHANGE
        return line[changes] if changes.any() else line

    def _highest(self, modes: list[Mode], current: Mode) -> Mode:
        """The highest mode. Of several, as a symmetry gives, the one most like the user's start."""
        top = max(mode.value for mode in modes)
        if top <= current.value + HIGHER_MODE:
            return current
        start = self.solver.likelihood.under_null

        def relative_distance(mode: Mode) -> float:
            sizes = np.abs(mode.x) + np.abs(start)
            return float(np.sum(np.abs(mode.x - start) / np.where(sizes > 0, sizes, 1)))

        return min(
            (mode for mode in modes if mode.value > top - HIGHER_MODE), key=relative_distance
        )

    def _lower_modes(self, modes: list[Mode], highest: Mode) -> list[Mode]:
        """The next highest modes. Those of one height are copies of each other, and count once."""
        lower: list[Mode] = []
        last = highest
        for mode in sorted(modes, key=lambda mode: -mode.value):
            if mode.value < last.value - HIGHER_MODE and self._has_valley(highest, mode):
                lower.append(mode)
                last = mode
            if len(lower) == _MAX_LOWER_MODES:
                break
        return lower

    def _has_valley(self, highest: Mode, mode: Mode) -> bool:
        """Whether a lower `mode` is apart from the highest, and not just the end of a plateau.

        One that lies beyond a pole, as a negative lifetime does, is no part of the model that the
        user has in mind.
        """
        change = mode.x - highest.x
        changes_sign = mode.x * highest.x < 0
        at_zero = -highest.x[changes_sign] / change[changes_sign]
        shares = np.concatenate([_VALLEY_SHARES, at_zero - _BESIDE_ZERO, at_zero + _BESIDE_ZERO])
        bottom = min(self._loglike(highest.x + share * change) for share in shares)
        return -math.inf < bottom < mode.value - _VALLEY_DEPTH
