"""Check that each row of a table of events is one event.

Maps, spectra and samples take only the coordinates from a wider table. If its rows are really bins,
or carry weights, the coordinates alone say nothing of a signal, and a fit would find none in
silence. Such a table is recognised by the names of its other columns, or by its regular rows.
"""

import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tohm.inputs import units
from tohm.inputs.columns import as_series, numeric
from tohm.inputs.containers import Column
from tohm.inputs.tables import Table, as_table

#: The names of a column of counts, and of one of weights, in lower case with "_" between words.
_COUNT_NAME = re.compile(
    r"(.*_)?(n?counts?|cts|cnts?)(_.*)?|n|num|number|freq|multiplicity|entries|yield|len|events"
    r"|(n|num|number)_?(of_)?(events?|evts?|obs|photons?|entries|hits)"
)
_WEIGHT_NAME = re.compile(r"(.*_)?(.*weights?|wgts?|wts?)(_.*)?|w|sum_?w2?")
#: These name counts only if the values are whole numbers, as they may be physical quantities too.
_AMBIGUOUS_COUNT_NAMES = ("frequency", "observed", "photons")

#: Rows are bins if no two share a place, though they fill this share of the lattice of their
#: coordinates. A disc fills 0.79 of its square.
_LEAST_FILLED_SHARE = 0.5
#: It takes this many rows to tell. Of so many events on twice as many pixels, no two share one with
#: a chance of about exp(-30 / 4), under 1 in 1,000.
_FEWEST_BINS = 30
#: Along one axis, it takes this many rows whose steps agree to this relative tolerance. That lets
#: bin centres be rounded, while the gaps between events differ by far more.
_FEWEST_EVEN_STEPS = 8
_STEP_TOLERANCE = 0.05


def require_one_event_a_row(data: object, coordinates: Sequence[Column], binned: str) -> None:
    """Refuse data that seem to hold counts or weights beside the `coordinates` taken from them.

    `binned` is a sentence that tells how this model takes counts.
    """
    table = as_table(data)
    if table is not None:
        _check_other_columns(table, coordinates, binned)
    if len(coordinates) == 1:
        _check_own_index(coordinates[0], binned)


def _check_other_columns(table: Table, coordinates: Sequence[Column], binned: str) -> None:
    used = [column.name for column in coordinates]
    others = [name for name in table if name not in used]
    if not others:
        return
    if all(name in table for name in used):
        selection = f"pass only the columns {used}"
    else:
        selection = "pass only their coordinates"
    regular = _are_bin_centres(coordinates)

    for name in others:
        words = _in_words(name)
        named_as_counts = _COUNT_NAME.fullmatch(words) is not None
        named_as_weights = _WEIGHT_NAME.fullmatch(words) is not None
        if not (regular or named_as_counts or named_as_weights or words in _AMBIGUOUS_COUNT_NAMES):
            continue  # Other columns are not even read, as an event list may have hundreds.
        values = _numbers_in(table, name)
        if values is None or (values == 1).all():
            continue

        if named_as_weights and np.ptp(values) > 0:
            raise ValueError(
                f"the column {name!r} seems to hold weights, and the likelihood is that of events "
                f"which all count alike. If they are numbers of events: {binned}. To leave the "
                f"weights out, {selection}"
            )
        # Evenly spaced values on one axis are common in made-up data, so they need more evidence.
        is_map = regular and len(coordinates) > 1
        if named_as_counts or (not named_as_weights and (is_map or _are_counts(values))):
            raise ValueError(
                f"the rows seem to be bins with their counts in {name!r}, but each would be read "
                f"as one event. For counts, {binned}. If each row is one event, {selection}"
            )


def _check_own_index(column: Column, binned: str) -> None:
    """Refuse counts that are labelled by their values or bins, as ``value_counts`` gives them."""
    if not column.labelled or _COUNT_NAME.fullmatch(_in_words(column.name)) is None:
        return
    index = column.series.index
    if isinstance(index, pd.CategoricalIndex):
        index = index.categories
    named_numbers = index.dtype.kind in "iu" and index.name is not None
    if named_numbers or index.dtype.kind == "f" or isinstance(index, pd.IntervalIndex):
        raise ValueError(
            f"{column.name!r} seems to count the events at each value of its index, but each count "
            f"would be read as the value of one event. For counts, {binned}. If they are the "
            "observations themselves, pass .to_numpy()"
        )


def _in_words(name: str) -> str:
    """A name such as "genWeight" or "N events" as "gen_weight" or "n_events"."""
    separated = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)
    return re.sub(r"[^a-z0-9]+", "_", separated.lower()).strip("_")


def _numbers_in(table: Table, name: str) -> np.ndarray | None:
    """The finite values of a column that could count events, or None if it holds anything else."""
    try:
        column = table[name]
        if as_series(column, name).dtype.kind == "b":
            return None
        values = numeric(column, name, column.unit)
    except ValueError:
        return None
    values = values[np.isfinite(values)]
    if len(values) == 0 or not units.is_count(column.unit):
        return None
    return values


def _are_counts(values: np.ndarray) -> bool:
    """Whether values are whole, vary, and do not merely number the rows."""
    whole = (values >= 0).all() and (values == np.rint(values)).all()
    return bool(whole and np.ptp(values) > 0 and not (np.diff(values) == 1).all())


def _are_bin_centres(coordinates: Sequence[Column]) -> bool:
    """Whether the rows lie one at each place of a lattice, as events hardly could."""
    places = np.array([numeric(column, column.name, column.unit) for column in coordinates])
    places = places[:, np.isfinite(places).all(axis=0)]
    n_rows = places.shape[1]

    if len(coordinates) == 1:
        steps = np.diff(np.sort(places[0]))
        if len(steps) < _FEWEST_EVEN_STEPS or steps.min() == 0:
            return False
        return bool(np.ptp(steps) <= _STEP_TOLERANCE * steps.min())

    lattice_size = math.prod(len(pd.unique(axis)) for axis in places)
    if n_rows < max(_FEWEST_BINS, _LEAST_FILLED_SHARE * lattice_size):
        return False
    return not pd.DataFrame(places.T).duplicated().any()
