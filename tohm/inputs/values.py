"""One column of observations."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tohm.inputs.columns import complete_rows, label, numeric, require


class Values:
    """Checked observations inside a support. They are fitted sorted, so their order is moot."""

    def __init__(
        self,
        column: Any,
        default_name: str,
        support: tuple[float, float],
        missing: str,
        fewest: int,
    ) -> None:
        self.name = label(column, default_name)
        values = numeric(column, self.name)
        keep = complete_rows([(self.name, values)], missing)
        inside = ~keep | ((values >= support[0]) & (values <= support[1]))
        require(inside, self.name, f"lies outside the support {support}")
        self.given, self.n_dropped = values[keep], int((~keep).sum())
        self.index = column.index[keep] if isinstance(column, pd.Series) else None
        self.sorted = np.sort(self.given)
        if len(self.given) < fewest:
            raise ValueError(
                f"too few observations: {self.name!r} has {len(self.given)}, and at least "
                f"{fewest} are needed"
            )
        if self.sorted[0] == self.sorted[-1]:
            raise ValueError(f"{self.name!r} is constant, so no density can be fitted to it")

    def predict(
        self, density: Callable[[np.ndarray], np.ndarray], support: tuple[float, float], new: Any
    ) -> Any:
        """A density at new values, or at the observations; it is zero outside the support."""
        if isinstance(new, pd.DataFrame) and self.name in new.columns:
            new = new[self.name]
        index = self.index if new is None else new.index if isinstance(new, pd.Series) else None
        y = self.given if new is None else numeric(np.atleast_1d(new), self.name)
        inside = (y >= support[0]) & (y <= support[1])
        result = np.where(np.isnan(y), np.nan, 0.0)
        result[inside] = density(y[inside])
        return result if index is None else pd.Series(result, index)
