"""The one way in: whatever a user passes becomes plain arrays, or a clear error.

Nothing that a container says about its values is dropped. Masks and nulls are missing values, and
units are converted or refused.

The modules build on each other in this order:

- `remarks` keeps what a summary should say of the reading, and `units` converts between units;
- `containers` takes values out of other libraries' objects, with `calendars` and `fits`;
- `columns` makes floats of those values, and `labels` guards what must not become floats;
- `options`, `dates` and `censored` read special kinds;
- `pairing` decides which rows of separate columns belong together, and `tables` reads tables;
- `events`, `values`, `histograms`, `sky`, `periods` and `functions` read what particular models
  need.

An argument called `name` is what an error message calls the input.
"""

from tohm.inputs import labels, remarks, units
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
from tohm.inputs.containers import (
    Column,
    UserInput,
    has_length,
    is_censored,
    is_histogram,
    unwrap,
)
from tohm.inputs.dates import from_days, numbers_or_days, to_days, zone_of
from tohm.inputs.events import require_one_event_a_row
from tohm.inputs.functions import OneAtATime, parameters, shape_function
from tohm.inputs.histograms import Bins, as_bins, event_counts, from_histogram, rising
from tohm.inputs.options import (
    by_name,
    choice,
    generator,
    interval,
    number,
    path,
    positive_number,
    probability,
    several,
    whole_number,
)
from tohm.inputs.pairing import on_rows, same_values
from tohm.inputs.periods import Periods, periods
from tohm.inputs.sky import SkyFrame, angles, frame_of, is_coordinate, is_transposed, positions
from tohm.inputs.tables import (
    Table,
    as_table,
    index_of,
    is_stored_index,
    one_column,
    repeated,
    required_table,
)
from tohm.inputs.units import DEGREES, Unit
from tohm.inputs.values import Values
