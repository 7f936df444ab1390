"""One column of observations."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tohm.inputs import units
from tohm.inputs.columns import complete_rows, ndim, numeric, require, unit_of
from tohm.inputs.options import interval
from tohm.inputs.tables import as_table, index_of, one_column


class Values:
    """Checked observations inside a support. They are fitted sorted, so their order is moot.

    Their `unit` is their own, or else the support's.
    """

    def __init__(
        self, data: Any, default_name: str, support: Any, missing: str, fewest: int
    ) -> None:
        column, self.support_unit = one_column(data, default_name), unit_of(support)
        self.name, self.unit = column.name, column.unit or self.support_unit
        low, high = self.support = interval(support, "support", self.unit)
        values = numeric(column, self.name, self.unit)
        keep = complete_rows([(self.name, values)], missing)
        inside = ~keep | ((values >= low) & (values <= high))
        require(inside, self.name, f"lies outside the support {self.support}")
        self.given, self.n_dropped = values[keep], int((~keep).sum())
        self.index = column.series.index[keep] if column.labelled else None
        self.sorted = np.sort(self.given)
        if len(self.given) < fewest:
            raise ValueError(
                f"too few observations: {self.name!r} has {len(self.given)}, and at least "
                f"{fewest} are needed"
            )
        if self.sorted[0] == self.sorted[-1]:
            raise ValueError(f"{self.name!r} is constant, so no density can be fitted to it")
        if self.support_unit is None and np.isfinite(high - low):
            units.require_spread(np.ptp(self.given) / (high - low), self.unit, self.name, "support")

    def predict(
        self, density: Callable[[np.ndarray], np.ndarray], support: tuple[float, float], new: Any
    ) -> Any:
        """A density at new values, or at the observations; it is zero outside the support."""
        y, index = self.given, self.index
        if new is not None:
            column = one_column(new if as_table(new) is not None or ndim(new) else [new], self.name)
            y, index = numeric(column, self.name, self.unit), index_of(column)
        inside = (y >= support[0]) & (y <= support[1])
        result = np.where(np.isnan(y), np.nan, 0.0)
        result[inside] = density(y[inside])
        return result if index is None else pd.Series(result, index)
