"""How the data were censored, and so how their replicates are.

Complete observations are a column of values. Censored ones are rows of (time, flag), in which a
flag of 1 says that the unit was still running, and contributes its survival probability.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special

from tohm.inputs import Values
from tohm.models.mixture.cells import Intervals

Function: TypeAlias = Callable[[np.ndarray], np.ndarray]

_LEVELS = np.concatenate([[0], special.ndtr(np.linspace(-5.5, 5.5, 221)), [1]])


def as_rows(times: np.ndarray, running: np.ndarray) -> np.ndarray:
    """Observations from their times and flags."""
    return np.column_stack([times, running]) if running.any() else times


def split(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times of some observations, and which of them are censored."""
    return (y, np.zeros(len(y), bool)) if y.ndim == 1 else (y[:, 0], y[:, 1] > 0)


def kaplan_meier(y: np.ndarray, of_censoring: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The distinct failure times, or censoring times, and the share that outlasts each.

    At a tie the failures come first.
    """
    times, running = split(y)
    at, events = np.unique(times[running == of_censoring], return_counts=True)
    later = len(times) - np.searchsorted(np.sort(times), at, "right" if of_censoring else "left")
    return at, np.cumprod(1 - events / (later + events * of_censoring))


class Complete:
    """No censoring. `data` are the observations."""

    #: The scheme, for a summary.
    details: tuple[tuple[str, str], ...] = ()
    #: The time beyond which the data say nothing of a density's shape.
    horizon = np.inf

    def __init__(self, data: np.ndarray) -> None:
        self.data = data

    def cells(self, quantile: Function, cdf: Function) -> Intervals:
        """The cells from which replicates of a distribution are drawn."""
        return Intervals(_LEVELS, quantile)

    def observe(self, draw: np.ndarray) -> np.ndarray:
        """The observations in a draw from the cells."""
        return draw


class _Censored(Complete):
    def __init__(self, data: np.ndarray, scheme: str) -> None:
        super().__init__(data)
        times, running = split(data)
        self.horizon, self.failed = times.max(), int((~running).sum())
        text = f"{running.sum()} values are right-censored. Replicates {scheme}"
        self.details = (("Censoring", text),)


class StoppedAtFailure(_Censored):
    """Type II: the trial ends at a set number of failures.

    A draw holds every lifetime, as the stop depends on them all. Those beyond the data's own stop
    share one cell.
    """

    def __init__(self, data: np.ndarray) -> None:
        super().__init__(data, "stop when the same share has failed (type II)")

    def cells(self, quantile: Function, cdf: Function) -> Intervals:
        stop = cdf(np.array([self.horizon]))
        levels = np.unique(np.concatenate([_LEVELS[stop > _LEVELS], stop, [1]]))
        cells = Intervals(levels, quantile)
        last = np.arange(len(cells.mass)) == len(cells.mass) - 1
        cells.points = as_rows(np.where(last, self.horizon, cells.points), last)
        return cells

    def observe(self, draw: np.ndarray) -> np.ndarray:
        if draw.ndim == 2:
            return draw
        failed, times = max(round(self.failed * len(draw) / len(self.data)), 2), np.sort(draw)
        return as_rows(np.minimum(times, times[failed - 1]), np.arange(len(times)) >= failed)


class StoppedAtTimes(_Censored):
    """Each unit has a time limit, which is independent of its life.

    The limits follow their Kaplan-Meier estimate. For type I censoring that is one time for all.
    """

    def __init__(self, data: np.ndarray) -> None:
        self.limits, self.beyond = kaplan_meier(data, of_censoring=True)
        scheme = "are censored at random times, from the Kaplan-Meier estimate of the data's own"
        if self.beyond[0] == 0:
            scheme = f"are censored at {self.limits[0]:g} (type I)"
        super().__init__(data, scheme)

    def cells(self, quantile: Function, cdf: Function) -> Intervals:
        return _LimitedCells(quantile, cdf(self.limits), self.limits, self.beyond)


class _LimitedCells(Intervals):
    """Bands of time, first for the failures and then for the censored units.

    With F the lifetimes' distribution and G(t) the chance that the limit is at least t, a failure
    has the probability G dF, and a censored unit (1 - F) |dG|. Laid end to end these fill (0, 1).
    `levels` holds F at the `limits`, and `beyond` holds G just after them.
    """

    def __init__(
        self, quantile: Function, levels: np.ndarray, limits: np.ndarray, beyond: np.ndarray
    ) -> None:
        reach, knots = np.append(1, beyond), np.concatenate([[0], levels, [1]])
        self.knots = knots if beyond[-1] > 0 else knots[:-1]
        self.failing = np.append(0, np.cumsum(np.diff(knots) * reach))[: len(self.knots)]
        stopped = -np.diff(reach) * (1 - levels)
        self.lifetime, self.limits = quantile, limits
        self.stopping = self.failing[-1] + np.cumsum(stopped)[:-1]
        self.bands = quantile(_LEVELS[1:-1])
        mass = np.append(
            np.diff(np.interp(_LEVELS, self.knots, self.failing)),
            np.bincount(np.searchsorted(self.bands, limits), stopped, len(_LEVELS) - 1),
        )
        self.used = np.flatnonzero(mass > 1e-14)
        super().__init__(np.append(0, np.cumsum(mass[self.used])), self._observations)

    def _observations(self, u: np.ndarray) -> np.ndarray:
        times, running = self.limits[np.searchsorted(self.stopping, u)], u > self.failing[-1]
        times[~running] = self.lifetime(np.interp(u[~running], self.failing, self.knots))
        return np.column_stack([times, running])

    def counts(self, data: np.ndarray) -> np.ndarray:
        times, running = split(data)
        cell = np.searchsorted(self.bands, times) + running * (len(_LEVELS) - 1)
        return np.bincount(np.searchsorted(self.used[:-1], cell), minlength=len(self.used))


def censoring_of(values: Values) -> Complete:
    """Tell the scheme from the data: type II if the last failure is the only censoring time."""
    order = np.lexsort([values.running, values.given])
    times, running = values.given[order], values.running[order]
    data = as_rows(times, running)
    if not running.any():
        return Complete(data)
    at_last_failure = (times[running] == times[~running][-1]).all()
    return StoppedAtFailure(data) if at_last_failure else StoppedAtTimes(data)
