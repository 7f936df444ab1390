"""The one way in: columns, dates and options become plain arrays, or a clear error."""

from tohm.inputs.columns import as_dates, as_series, complete_rows, finite, label, numeric, require
from tohm.inputs.dates import from_days, numbers_or_days, to_days, zone_of
from tohm.inputs.options import choice, interval, positive_number, probability, whole_number
from tohm.inputs.values import Values
