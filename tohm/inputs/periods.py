"""The order of some observations in time, and the periods between them.

Serial correlation is defined between one period and the next. So the steps between the sorted
times are expressed as whole numbers of one period, and a step of several marks missing rows.
"""

from dataclasses import dataclass

import numpy as np

from tohm.inputs.dates import from_days

#: A step within this range of days is one day, even if the clocks change by an hour during it.
_SHORTEST_DAY = 0.9
_LONGEST_DAY = 1.1
#: Dates must span more days than this, and so two weekends, before we trust that they skip those.
_FORTNIGHT = 14
#: Steps up to this multiple of the shortest are as many periods as it, like months of 28 and 31
#: days. It stays under 4/3, the ratio of four periods to three.
_SAME_STEP_RATIO = 1.3
#: The shortest step may itself skip periods, so it is tried as one, two and three of them.
_PERIODS_IN_SHORTEST_STEP = (1, 2, 3)
#: How far a step may be from a whole number of periods. February is 0.08 short of a mean month; a
#: much wider tolerance would take irregular times for regular ones.
_STEP_TOLERANCE = 0.15
#: Near 2**53 every float is a whole number, so a longer step would look regular whatever it is.
_MAX_PERIODS_IN_STEP = 2**50


@dataclass(frozen=True, eq=False)
class Periods:
    """How the rows of a series lie in time."""

    #: The name of the column of times.
    name: str
    #: The indices that sort the rows by time.
    order: np.ndarray
    #: For each sorted row, the number of periods since the row before. The first is 0.
    gaps: np.ndarray
    #: Whether the times are whole periods apart. If not, the rows count as consecutive.
    even: bool

    @property
    def missing(self) -> int:
        """The number of periods without an observation."""
        spanned = int(self.gaps.sum()) + 1
        return spanned - len(self.gaps)


def periods(times: np.ndarray, name: str, zone: str | None) -> Periods:
    """Count periods between times, which are days if they have a `zone`, even an empty one.

    Months of unequal length, and times that were rounded, are still even. So are working days, if
    no date falls on a weekend.
    """
    order = np.argsort(times, kind="stable")
    times = times[order]
    steps = np.diff(times)
    if (steps == 0).any():
        repeats = times[1:][steps == 0]
        shown = repeats if zone is None else from_days(repeats, zone)
        raise ValueError(
            f"{name!r} has repeated times, such as {shown[0]}, and serial correlation needs one "
            "row for each. Pass time=, or average those rows"
        )
    if zone is not None:
        steps = _without_weekends(steps, times, zone)

    counts = _whole_periods(steps)
    even = counts is not None
    if counts is None:
        counts = np.ones(len(steps))
    gaps = np.append(0, counts).astype(np.int64)
    return Periods(name=name, order=order, gaps=gaps, even=even)


def _without_weekends(steps: np.ndarray, days: np.ndarray, zone: str) -> np.ndarray:
    """The steps in working days if the dates are daily and skip all weekends; else as they are."""
    daily = _SHORTEST_DAY < steps.min() < _LONGEST_DAY
    if not (daily and np.ptp(days) > _FORTNIGHT):
        return steps
    local_dates = from_days(days, zone).tz_localize(None).to_numpy().astype("datetime64[D]")
    if not np.is_busday(local_dates).all():
        return steps
    working_days = np.busday_count(local_dates[:-1], local_dates[1:])
    return np.maximum(working_days, 1).astype(float)


def _whole_periods(steps: np.ndarray) -> np.ndarray | None:
    """Each step as a whole number of one period, or None if no period fits them all."""
    shortest = steps[steps < _SAME_STEP_RATIO * steps.min()].mean()
    for parts in _PERIODS_IN_SHORTEST_STEP:
        period = shortest / parts
        in_periods = steps / period
        counts = np.rint(in_periods)
        # A finer period fits more sets of times by chance, so it has to fit more closely.
        fits = np.abs(in_periods - counts) < _STEP_TOLERANCE / parts**2
        if fits.all() and counts.max() < _MAX_PERIODS_IN_STEP:
            return counts
    return None
