"""The order of some observations in time, and the periods between them."""

from dataclasses import dataclass

import numpy as np

from tohm.inputs.dates import from_days


@dataclass(frozen=True, eq=False)
class Periods:
    """The `order` that sorts some times, and the periods from each to the next, after a first 0.

    Times that are not `even`ly spaced count as consecutive.
    """

    name: str
    order: np.ndarray
    gaps: np.ndarray
    even: bool

    @property
    def missing(self) -> int:
        """The number of periods without an observation."""
        return int(self.gaps.sum()) - len(self.gaps) + 1


def periods(times: np.ndarray, name: str, zone: str | None) -> Periods:
    """Count periods between times, which are days if they have a `zone`, even an empty one.

    Months of unequal length, and times that were rounded, are still even. So are working days, if
    no date falls on a weekend.
    """
    order = np.argsort(times, kind="stable")
    steps = np.diff(times := times[order])
    if not steps.all():
        at = times[1:][steps == 0]
        first = (at if zone is None else from_days(at, zone))[0]
        raise ValueError(
            f"{name!r} has repeated times, such as {first}"
            ", and serial correlation needs one row for each. Pass time=, or average those rows"
        )
    if zone is not None and 0.9 < steps.min() < 1.1 and np.ptp(times) > 14:
        days = from_days(times, zone).tz_localize(None).to_numpy().astype("datetime64[D]")
        if np.is_busday(days).all():
            steps = np.maximum(np.busday_count(days[:-1], days[1:]), 1).astype(float)
    for parts in (1, 2, 3):  # the shortest step may itself span missing periods
        period = steps[steps < 1.3 * steps.min()].mean() / parts
        counts = np.rint(steps / period)
        if (np.abs(steps / period - counts) < 0.15 / parts**2).all() and counts.max() < 2**50:
            return Periods(name, order, np.append(0, counts).astype(np.int64), True)
    return Periods(name, order, np.append(0, np.ones(len(steps), np.int64)), False)
