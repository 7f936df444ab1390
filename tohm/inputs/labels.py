"""Labels, such as those of clusters, and integers that are too long for a float.

A float holds every integer only up to 2**53. Identifiers and counts of nanoseconds are often
longer, and as floats their neighbours become equal.
"""

import numbers

import numpy as np
import pandas as pd

from tohm.inputs.containers import LONG_INTEGER, Column

#: Rounding that merges some integers is harmless if it moves none by more than this share of their
#: range, as with times in nanoseconds that span days. No search resolves so fine a detail.
_HARMLESS_ROUNDING = 1e-6


def require_exact(labels: pd.Series, name: str) -> None:
    """Refuse labels that came as floats too large to tell neighbouring integers apart."""
    if isinstance(labels.dtype, pd.CategoricalDtype):
        labels = labels.cat.categories.to_series()
    if labels.dtype.kind != "f":
        return
    present = np.asarray(labels.dropna())
    present = present[np.isfinite(present)]
    # Round numbers, such as doses of 1e16 and 1e17, are far apart and were meant as floats.
    distinct = np.unique(np.abs(present))
    spacings = np.spacing(distinct)
    inexact = distinct[spacings > 1]
    if any(float(f"{value:.3g}") != float(value) for value in inexact) or len(inexact) == 1:
        raise ValueError(
            f"the labels in {name!r} are floats as large as {inexact[-1]:.3g}, which have lost "
            "their last digits, so different labels may have become one. Read them as text or as "
            "integers that allow missing values, as with dtype='Int64'"
        )


def _long_integers(series: pd.Series) -> list[int] | None:
    """The values that are present, if all are integers and some are too long for a float."""
    if series.dtype.kind not in "iuO":
        return None
    present = series.dropna()
    if series.dtype.kind == "O" and not all(isinstance(v, numbers.Integral) for v in present):
        return None
    if present.empty or max(-int(present.min()), int(present.max())) <= LONG_INTEGER:
        return None
    return [int(value) for value in present]


def require_resolved(series: pd.Series, name: str) -> None:
    """Refuse integers that differ mostly in the digits that floats would lose."""
    integers = _long_integers(series)
    if integers is None:
        return
    distinct = set(integers)
    if len({float(value) for value in distinct}) == len(distinct):
        return
    rounding = max(abs(int(float(value)) - value) for value in distinct)
    if rounding > _HARMLESS_ROUNDING * (max(distinct) - min(distinct)):
        raise ValueError(
            f"{name!r} holds integers such as {integers[0]}, which are too long to stay distinct "
            "as floats. Subtract the least of them first; or if they are labels in a formula, "
            f"write C({name})"
        )


def from_first(column: Column) -> Column:
    """Count long integers from the least of them, for a use in which only differences matter."""
    integers = _long_integers(column.series)
    if integers is None:
        return column
    least = min(integers)
    elapsed = np.full(len(column), np.nan)
    elapsed[column.series.notna().to_numpy()] = [value - least for value in integers]
    series = pd.Series(elapsed, column.series.index)
    return Column(column.name, series, column.unit, column.labelled)
