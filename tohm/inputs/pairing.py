"""The one rule by which the rows of separate columns pair.

NumPy pairs rows by position and pandas by label, and a user may expect either. So rows pair by
position, but where the labels would pair them otherwise, tohm raises an error and does not guess.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tohm.inputs.columns import as_series, ndim
from tohm.inputs.containers import Column, UserInput, row_labels


def on_rows(
    column: Column, labels: pd.Index | None, twin: Column | None, dropped: Sequence[int] = ()
) -> Column:
    """Put a column on the rows of a table.

    Parameters
    ----------
    column : Column
        Values that were passed apart from the table.
    labels : Index or None
        The table's row labels, if it has any.
    twin : Column or None
        The table's own column of the same name, if it has one. If pairing by position and by label
        disagree, the way that reproduces this column is the one that was meant.
    dropped : sequence of int
        The positions of rows that have left the table, but that the column may still have.

    Returns
    -------
    Column
        With the table's labels. One that fits in neither way comes back as it is, and the caller
        reports its length.
    """
    if labels is None:
        return column

    by_position = _pair_by_position(column.series, len(labels), dropped)
    if by_position is not None and by_position.index.equals(labels):
        paired = by_position
    else:
        by_label = _pair_by_label(column, labels)
        paired = _choose_pairing(by_position, by_label, twin, column.name)

    if paired is None:
        return column
    return replace(column, series=paired.set_axis(labels), labelled=True)


def _pair_by_position(series: pd.Series, n_rows: int, dropped: Sequence[int]) -> pd.Series | None:
    """The values for a table's rows in their own order, or None if their number is wrong."""
    if len(series) == n_rows:
        return series
    if len(series) == n_rows + len(dropped):
        kept = np.delete(np.arange(len(series)), list(dropped))
        return series.iloc[kept]
    return None


def _pair_by_label(column: Column, labels: pd.Index) -> pd.Series | None:
    """The values at these labels, or None if the column lacks any of them."""
    index = column.series.index
    if not column.labelled or not labels.isin(index).all():
        return None
    if not index.is_unique:
        raise _unclear_order(column.name, "the other columns'")
    return column.series.loc[labels]


def _choose_pairing(
    by_position: pd.Series | None, by_label: pd.Series | None, twin: Column | None, name: str
) -> pd.Series | None:
    """The only possible pairing, the one that gives the `twin`, or the one on which both agree."""
    if by_label is None:
        return by_position
    if by_position is None:
        return by_label
    if twin is not None:
        for paired in (by_position, by_label):
            if same_values(paired, twin):
                return paired
    if not same_values(by_position, by_label):
        raise _unclear_order(name, "the other columns'")
    return by_position


def shared_index(columns: Mapping[object, object]) -> pd.Index | None:
    """The row labels of a dict of columns: those of the first that has any.

    Another column may have the same labels, or wholly different ones. If it has some of them in
    other places, pandas would pair the rows otherwise than by position, and that is an error.
    """
    all_labels = {name: row_labels(values) for name, values in columns.items()}
    indexes = {name: labels for name, labels in all_labels.items() if labels is not None}
    if not indexes:
        return None
    first_name, first_index = next(iter(indexes.items()))
    for name, index in indexes.items():
        if not index.equals(first_index) and index.isin(first_index).any():
            raise _unclear_order(str(name), f"those of {first_name!r}")
    return first_index


def _unclear_order(name: str, whose: str) -> ValueError:
    return ValueError(
        f"{name!r} has index labels that are {whose} in another order, so it is unclear which "
        "rows belong together. Reindex it, or pass .to_numpy() to pair them by position"
    )


def same_values(first: UserInput, second: UserInput) -> bool:
    """Whether two columns hold the same values in the same order. Missing values are equal."""
    if ndim(first) == 0 or len(first) != len(second):
        return False
    left = as_series(first, "").reset_index(drop=True)
    right = as_series(second, "").reset_index(drop=True)
    if left.dtype != right.dtype:  # pandas cannot compare every two types, but Python can.
        left = left.astype(object).where(left.notna(), None)
        right = right.astype(object).where(right.notna(), None)
    both_missing = left.isna() & right.isna()
    equal = left.eq(right).fillna(False)
    return bool((both_missing | equal).all())
