"""Build a design matrix from a formula, under patsy or formulaic."""

import re
from collections.abc import Mapping
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from tohm import inputs

_QUOTED = re.compile(r"""Q\(\s*(["'])(.*?)\1\s*\)|`(.*?)`""")
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_CATEGORICAL = re.compile(r"""(?<![\w.])C\(\s*(Q\(.*?\)|`.*?`|\w+)""")
_NUMBER_LIKE = re.compile(r"\s*[-+$€£]?\s*[\d.,' ]*\d[\d.,]*\s*%?\s*$|\s*\d+[-/]\d+[-/]\d+")


def _names(text: str) -> set[str]:
    """The names that a piece of a formula mentions."""
    quoted = {match[2] or match[3] for match in _QUOTED.finditer(text)}
    return quoted | set(_NAME.findall(_QUOTED.sub(" ", text)))


def _clean(column: pd.Series, name: str, must_be_number: bool) -> Any:
    """Make numbers of whatever holds numbers or dates, so that it never becomes dummies."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not must_be_number and inputs.as_dates(column) is None:
        if categorical or column.dtype == bool:
            return column
        if column.dtype.kind not in "fiub":
            text = pd.Series(column.dropna().unique()).astype(str)
            looks = text.str.match(_NUMBER_LIKE) | pd.to_numeric(text, errors="coerce").notna()
            if looks.mean() < 0.5:
                return column.astype(object).where(column.notna(), None)
            try:
                return inputs.numeric(column, name)
            except ValueError as error:
                raise ValueError(f"{error}. If it is a factor, write C({name})") from None
    return inputs.numbers_or_days(column, name)[0]


class Formula:
    """A formula with the data it was first evaluated on, from which it can build new rows."""

    def __init__(self, formula: str, data: pd.DataFrame, scope: Mapping[str, Any], x: Any) -> None:
        if not isinstance(formula, str) or "~" not in formula:
            raise ValueError(f"the formula must be text such as 'y ~ x', not {formula!r}")
        self.formula, self.x = formula, x if isinstance(x, str) else None
        self.scope = {"np": np} | {name: scope[name] for name in _names(formula) & set(scope)}
        self.scope = {name: value for name, value in self.scope.items() if name not in data.columns}
        self.data = self._cleaned(data, formula)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)  # the scope holds modules and local functions

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def _cleaned(self, data: pd.DataFrame, text: str) -> pd.DataFrame:
        plain = _names(_CATEGORICAL.sub("(", text))
        numeric = _names(self.formula.partition("~")[0]) | {self.x}
        columns = {}
        for name in (name for name in data.columns if name in _names(text)):
            column = data[name].reset_index(drop=True)
            if name in plain:
                column = _clean(column, name, name in numeric)
            elif not isinstance(column.dtype, np.dtype | pd.CategoricalDtype):
                column = column.astype(object).where(column.notna(), None)
            columns[name] = pd.Series(column, dtype=getattr(column, "dtype", None))
        return pd.DataFrame(columns, index=pd.RangeIndex(len(data)))

    def complete(self, missing: str) -> np.ndarray:
        """Flag the rows that have every column of the formula."""
        columns = [(str(name), column.to_numpy()) for name, column in self.data.items()]
        return inputs.complete_rows(columns or [("data", np.zeros(len(self.data)))], missing)

    def _evaluate(self) -> tuple[pd.DataFrame, pd.DataFrame, Any]:
        from statsmodels.formula import handle_formula_data

        try:
            with np.errstate(all="ignore"):
                (endog, exog), _, spec = handle_formula_data(
                    self.data, None, self.formula, self.scope
                )
        except Exception as error:  # each engine has its own errors
            raise ValueError(f"cannot evaluate the formula {self.formula!r}: {error}") from error
        return endog, exog, spec

    def matrices(self, keep: np.ndarray, missing: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The response and the design of the rows in `keep`, with NaN in all other rows."""
        everything, self.data = self.data.index, self.data[keep]
        for name, column in self.data.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                self.data = self.data.assign(**{str(name): column.cat.remove_unused_categories()})
        endog, exog, _ = self._evaluate()
        if missing == "raise":
            defined = everything.isin(exog.index)
            inputs.require(defined, self.formula, "gives NaN", "Pass missing='drop' to go on")
        return pd.DataFrame(endog).reindex(everything), pd.DataFrame(exog).reindex(everything)

    def design(self, data: pd.DataFrame) -> pd.DataFrame:
        """The design of new rows, with the levels and transforms of the first data."""
        right = self.formula.partition("~")[2]
        if absent := sorted(_names(right) & set(self.data.columns) - set(data.columns)):
            raise ValueError(f"the new data lack the columns {absent}")
        # The engines' own records of a formula cannot be pickled, so it is evaluated again.
        spec, data = self._evaluate()[2], self._cleaned(data, right)
        for name, new in data.items():
            old = self.data[name]
            if isinstance(old.dtype, pd.CategoricalDtype) or old.dtype == object:
                unseen = new.notna() & ~new.isin(old)
                inputs.require(
                    ~unseen.to_numpy(), str(name), "has a level that the fit did not see"
                )
                data[name] = new.astype(object).astype(old.dtype)
        try:
            if hasattr(spec, "get_model_matrix"):
                design = spec.get_model_matrix(data, context=self.scope)
            else:
                import patsy

                design = patsy.build_design_matrices([spec], data, return_type="dataframe")[0]
        except Exception as error:
            raise ValueError(
                f"cannot evaluate {right.strip()!r} on the new data: {error}"
            ) from error
        return pd.DataFrame(design).reindex(data.index)
