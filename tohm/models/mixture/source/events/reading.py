"""Read a user's events, and bring the region into their unit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.regions import Pair, Region

#: With one event, a source could always take all of the data.
FEWEST_EVENTS = 2
#: How to go on with a table of pixels. Events heaped on the pixels' centres would pass for sources.
_COUNTS_IN_PIXELS = (
    "pass a row for each event, drawn uniformly within its pixel and not put at the centre"
)


@dataclass(frozen=True, eq=False)
class EventList:
    """The coordinates of the events, which are named `axes`."""

    data: Pair
    axes: tuple[str, str]
    #: Their labels, if they came with any.
    index: pd.Index | None
    #: How many more there were that lacked a coordinate.
    n_dropped: int = 0

    @property
    def size(self) -> int:
        """The number of events."""
        return len(self.data[0])

    @property
    def label(self) -> str:
        """What an error message calls their positions."""
        return f"({self.axes[0]}, {self.axes[1]})"


def read_columns(events: object, given: Region) -> tuple[Sequence[inputs.Column], Region]:
    """The events' two columns, and a copy of the region in the unit and frame of the analysis.

    That unit is degrees on the sky. In the plane it is the events' own, if they have one.
    """
    on_sky = math.isfinite(given.sphere)
    columns = inputs.positions(events, on_sky, given.frame)
    inputs.require_one_event_a_row(events, columns, _COUNTS_IN_PIXELS)
    events_unit = columns[0].unit or columns[1].unit
    region = given.converted(given.unit if on_sky else events_unit or given.unit)
    region.frame = inputs.frame_of(events) if given.frame is None else given.frame
    return columns, region


def read_events(
    columns: Sequence[inputs.Column], region: Region, missing: str, *, region_unit: inputs.Unit
) -> EventList:
    """Check the columns against the region, which the user gave in `region_unit`."""
    x_column, y_column = columns
    x = inputs.numeric(x_column, x_column.name, region.unit)
    y = inputs.numeric(y_column, y_column.name, region.unit)
    complete = inputs.complete_rows([(x_column.name, x), (y_column.name, y)], missing)
    x = x[complete]
    y = y[complete]
    events = EventList(
        data=(x, y),
        axes=(x_column.name, y_column.name),
        index=x_column.series.index[complete] if x_column.labelled else None,
        n_dropped=int((~complete).sum()),
    )

    if events.size < FEWEST_EVENTS:
        raise ValueError(
            f"too few events: at least {FEWEST_EVENTS} are needed, and there are {events.size}"
        )
    inputs.require(region.contains(x, y), events.label, f"lies outside the region {region!r}")
    if region_unit is None:
        # If the events fill only a speck of a region of bare numbers, it was meant in another unit.
        filled = max(np.ptp(x), np.ptp(y)) / math.sqrt(region.area)
        inputs.units.require_spread(filled, region.unit, events.label, "region")
    return events


def read_new_positions(events: object, region: Region, axes: tuple[str, str]) -> EventList:
    """Read positions to predict at, in the region's unit and frame. Missing ones stay, as NaN."""
    on_sky = math.isfinite(region.sphere)
    x_column, y_column = inputs.positions(events, on_sky, region.frame, axes)
    x = inputs.numeric(x_column, x_column.name, region.unit)
    y = inputs.numeric(y_column, y_column.name, region.unit)
    return EventList(data=(x, y), axes=axes, index=inputs.index_of(x_column, y_column))
