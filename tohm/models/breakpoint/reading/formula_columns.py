"""Convert the columns that a formula uses to the numbers or labels that its engine should see.

Left alone, patsy and formulaic make a dummy for each value of any column that is not of a numeric
type. That would include dates, and numbers that were read as text.
"""

import itertools
import re
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from tohm import inputs
from tohm.models.breakpoint.reading import formula_text

ColumnValues: TypeAlias = np.ndarray | ExtensionArray

#: Text that was meant as a number or a date, such as "$1,200", "3,5 %" or "2020-03-01".
_NUMBER_LIKE = re.compile(r"\s*[-+$€£]?\s*[\d.,' ]*\d[\d.,]*\s*%?\s*$|\s*\d+[-/]\d+[-/]\d+")
#: Text is taken for numbers if at least this share of its distinct values look like them. A lower
#: share would refuse more true factors; a higher one would make dummies of more spoilt numbers.
_NUMBER_LIKE_SHARE = 0.5


def common_units(formula: str, columns: Mapping[str, inputs.Column]) -> dict[str, inputs.Unit]:
    """The unit in which to express each column, so that what one term combines is in one unit."""
    units = {name: column.unit for name, column in columns.items()}
    for term in formula_text.terms_of(formula):
        mentioned = formula_text.names_in(term)
        with_units = [name for name in columns if name in mentioned and units[name]]
        for first, other in itertools.combinations(with_units, 2):
            # Units of two kinds, as in a ratio, cannot be converted, and stay as they are.
            if inputs.units.convertible(units[other], units[first]):
                units[other] = units[first]
    return units


def as_labels(series: pd.Series) -> ColumnValues:
    """A factor's values, in a form that both engines take."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return series.to_numpy()
    return series.astype(object).where(series.notna(), None).to_numpy()


def as_numbers(column: inputs.Column, unit: inputs.Unit) -> np.ndarray:
    """A column as floats in `unit`, with dates as days since 1970."""
    return inputs.numbers_or_days(column, column.name, unit)[0]


def as_numbers_or_labels(column: inputs.Column, unit: inputs.Unit) -> ColumnValues:
    """Numbers if the column holds numbers or dates, whatever its type; otherwise labels."""
    series = column.series
    if inputs.as_dates(series) is not None:
        return as_numbers(column, unit)
    if isinstance(series.dtype, pd.CategoricalDtype) or series.dtype == bool:
        return series.array
    if series.dtype.kind in "fiub":
        return as_numbers(column, unit)

    distinct = pd.Series(series.dropna().unique()).astype(str)
    number_like = (
        distinct.str.match(_NUMBER_LIKE) | pd.to_numeric(distinct, errors="coerce").notna()
    )
    if number_like.mean() < _NUMBER_LIKE_SHARE:
        return as_labels(series)
    try:
        return inputs.numeric(column, column.name, unit)
    except ValueError as error:
        raise ValueError(f"{error}. If it is a factor, write C({column.name})") from None


def as_frame(columns: Mapping[str, ColumnValues], data: inputs.Table) -> pd.DataFrame:
    """A frame of some converted columns of `data`.

    The engines drop rows, which are put back by label. So it has the labels of `data` only if they
    tell its rows apart.
    """
    index = data.index
    if index is None or not index.is_unique or index.nlevels > 1:
        index = pd.RangeIndex(data.length)
    # Without the explicit type, pandas may turn labels into its own type for strings.
    series = {
        name: pd.Series(values, index, dtype=object if values.dtype == object else None)
        for name, values in columns.items()
    }
    return pd.DataFrame(series, index)
