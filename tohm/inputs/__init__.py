"""The one way in: whatever a user passes becomes plain arrays, or a clear error.

Nothing that a container says about its values is dropped. Masks and nulls are missing values, and
units are converted or refused.
"""

from tohm.inputs import units
from tohm.inputs.columns import (
    array,
    as_column,
    as_dates,
    as_series,
    complete_rows,
    finite,
    label,
    ndim,
    numeric,
    require,
    unit_of,
)
from tohm.inputs.containers import Column, is_censored, is_histogram, unwrap
from tohm.inputs.dates import from_days, numbers_or_days, to_days, zone_of
from tohm.inputs.functions import OneAtATime, parameters, shape_function
from tohm.inputs.histograms import Bins, as_bins, event_counts, from_histogram, rising
from tohm.inputs.options import choice, interval, number, positive_number, probability, whole_number
from tohm.inputs.periods import Periods, periods
from tohm.inputs.sky import angles, frame_of, is_coordinate, is_transposed, positions
from tohm.inputs.tables import Table, as_table, index_of, on_rows, one_column, repeated, same_values
from tohm.inputs.units import DEGREES, Unit
from tohm.inputs.values import Values
