"""Build a design matrix from a formula, as statsmodels does, under patsy or formulaic."""

import contextlib
import copy
import itertools
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from tohm import inputs

_QUOTED = re.compile(r"""Q\(\s*(["'])(.*?)\1\s*\)|`(.*?)`""")
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_CATEGORICAL = re.compile(r"""(?<![\w.])C\(\s*(Q\(.*?\)|`.*?`|\w+)""")
_NUMBER_LIKE = re.compile(r"\s*[-+$€£]?\s*[\d.,' ]*\d[\d.,]*\s*%?\s*$|\s*\d+[-/]\d+[-/]\d+")
_EVERY_COLUMN = re.compile(r"[~+(]\s*\.\s*($|[-+)])")
_HANDLES_NAN = re.compile(r"\b(fillna|[fb]fill|interpolate|(is|not)(na|null)|isnan|nan_to_num)\(")
_WITH_TEXT = r"""\s*(?:[=!<>]=?|\.isin\(\s*[\[(])\s*["']"""  # after a name: compared with text
_AS_DATES = "_as_dates_"  # marks the copy of a column that keeps its dates, for ``day.dt.month``


def _names(text: str) -> set[str]:
    """The names that a piece of a formula mentions."""
    quoted = {match[2] or match[3] for match in _QUOTED.finditer(text)}
    bare = _QUOTED.sub(" ", text)
    return quoted | set(_NAME.findall(bare)) | set(re.findall(r"\w+(?:\.\w+)+", bare))


def _terms(formula: str) -> list[str]:
    """The pieces of a formula between the operators that stand outside all brackets."""
    depth = np.cumsum([(c in "([{") - (c in ")]}") for c in formula])
    return "".join("\0" if c in "~+-" and not d else c for c, d in zip(formula, depth)).split("\0")


def _clean(column: inputs.Column, unit: inputs.Unit, must_be_number: bool) -> Any:
    """Make numbers of whatever holds numbers or dates, so that it never becomes dummies."""
    series, name = column.series, column.name
    if not must_be_number and inputs.as_dates(series) is None:
        if isinstance(series.dtype, pd.CategoricalDtype) or series.dtype == bool:
            return series.array
        if series.dtype.kind not in "fiub":
            text = pd.Series(series.dropna().unique()).astype(str)
            looks = text.str.match(_NUMBER_LIKE) | pd.to_numeric(text, errors="coerce").notna()
            if looks.mean() < 0.5:
                return _labels(series)
            try:
                return inputs.numeric(column, name, unit)
            except ValueError as error:
                raise ValueError(f"{error}. If it is a factor, write C({name})") from None
    return inputs.numbers_or_days(column, name, unit)[0]


def _labels(series: pd.Series) -> Any:
    """A factor's values in a form that both engines take."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return series.to_numpy()
    return series.astype(object).where(series.notna(), None).to_numpy()


class Formula:
    """A formula with the data it was first evaluated on, from which it can build new rows."""

    def __init__(self, formula: str, data: inputs.Table, scope: Mapping[str, Any], x: Any) -> None:
        if not isinstance(formula, str) or "~" not in formula:
            raise ValueError(f"the formula must be text such as 'y ~ x', not {formula!r}")
        self.formula, self.x, self.text = formula, x if isinstance(x, str) else None, formula
        named = _names(formula) | set(data if _EVERY_COLUMN.search(formula) else ())
        columns = {name: data[name] for name in data if name in named}
        self.scope: dict[str, Any] = {"np": np}
        for name in (named & set(scope)) - set(data):
            if _is_column(scope[name], data.length):
                columns[name] = data.column(
                    replace(inputs.as_column(scope[name], name), name=name), name
                )
            else:
                self.scope[name] = scope[name]
        self.units = {name: column.unit for name, column in columns.items()}
        for term in _terms(formula):  # what one term combines must be in one unit
            own = [name for name in columns if name in _names(term) and self.units[name]]
            for first, other in itertools.combinations(own, 2):
                with contextlib.suppress(ValueError):  # a ratio may have two kinds
                    inputs.units.convert(1.0, self.units[other], self.units[first], other)
                    self.units[other] = self.units[first]
        self.dates = [k for k, column in columns.items() if inputs.as_dates(column) is not None]
        for name in self.dates:
            used = rf"(?<![\w.]){re.escape(name)}(?=\.dt\b|{_WITH_TEXT})"
            self.text = re.sub(used, name + _AS_DATES, self.text)
        self.data = self._cleaned(columns, data)
        self.index = self.data.index

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)  # the scope holds modules and local functions

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def _cleaned(self, columns: Mapping[str, inputs.Column], data: inputs.Table) -> pd.DataFrame:
        factors = _names(self.formula) - _names(_CATEGORICAL.sub("(", self.formula))
        numeric, frame = {self.formula.partition("~")[0].strip(), self.x}, {}
        for name, column in columns.items():
            if (dates := inputs.as_dates(column)) is not None and name + _AS_DATES in self.text:
                frame[name + _AS_DATES] = dates.array
            if (name in self.dates) != (dates is not None):
                raise ValueError(f"{name!r} must hold dates in both the fit and the new data")
            compared = dates is None and re.search(re.escape(name) + _WITH_TEXT, self.formula)
            factor = (name in factors or compared) and column.unit is None
            frame[name] = (
                _labels(column.series)
                if factor
                else _clean(column, self.units[name], name in numeric)
            )
        unique = data.index is not None and data.index.is_unique and data.index.nlevels == 1
        index = data.index if unique else pd.RangeIndex(data.length)
        series = {
            k: pd.Series(v, index, object if v.dtype == object else None) for k, v in frame.items()
        }
        return pd.DataFrame(series, index)

    def _evaluate(self) -> tuple[pd.DataFrame, pd.DataFrame, Any]:
        import statsmodels.formula

        scope: Any = self.scope
        if not hasattr(statsmodels.formula, "options"):  # statsmodels 0.14 knows only patsy
            import patsy

            scope = patsy.EvalEnvironment([scope])
        for name, column in self.data.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                self.data[name] = column.cat.remove_unused_categories()
        try:
            with np.errstate(all="ignore"):
                evaluate = statsmodels.formula.handle_formula_data
                (endog, exog), _, spec = evaluate(self.data, None, self.text, scope)
        except Exception as error:  # each engine has its own errors
            hint = f". The dates in {self.dates} enter as days since 1970" * bool(self.dates)
            raise ValueError(
                f"cannot evaluate the formula {self.formula!r}: {error}{hint}"
            ) from error
        return self._all_rows(endog, self.index), self._all_rows(exog, self.index), spec

    @staticmethod
    def _all_rows(matrix: Any, index: pd.Index) -> pd.DataFrame:
        found = pd.DataFrame(matrix).rename(columns=lambda name: name.replace(_AS_DATES, ""))
        return found.reindex(index).reset_index(drop=True)

    def _with(self, data: pd.DataFrame) -> np.ndarray:
        """The response and design of other data, side by side."""
        other = copy.copy(self)
        other.data = data.copy()
        return np.hstack(other._evaluate()[:2]).astype(float)

    def _defined(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The matrices, with NaN in each row that depends on a missing value."""
        holes = self.data.isna()
        if not holes.any(axis=None) or _HANDLES_NAN.search(self.text):
            return self._evaluate()[:2]
        try:
            endog, exog, _ = self._evaluate()
        except ValueError:
            endog = exog = pd.DataFrame()
        if exog.empty or not exog.notna().all(axis=1).any():
            # A mean or a spline's knots need complete columns, which is sound if there is no lag.
            self.data = self.data[~holes.any(axis=1)]
            forwards, backwards = self._with(self.data), self._with(self.data[::-1])
            if not np.allclose(forwards, backwards, equal_nan=True):
                raise ValueError(
                    f"{self.formula!r} has both a term that needs complete columns, such as "
                    "center(), and one that depends on the rows' order. Compute the lag first"
                )
            return self._evaluate()[:2]
        # A comparison turns NaN into False, so the gaps are filled in two ways to see who cares.
        known = {name: column.dropna().sort_values() for name, column in self.data.items()}
        fills = ({k: v.iloc[end] for k, v in known.items() if len(v)} for end in (0, -1))
        low, high = (self._with(self.data.fillna(fill)) for fill in fills)
        if low.shape == high.shape:
            moved = ~np.isclose(low, high, equal_nan=True)
            flipped = moved[:, (np.isin(low, (0, 1)) | np.isnan(low)).all(axis=0)].any(axis=1)
            endog[flipped | (moved.any(axis=1) & holes.any(axis=1).to_numpy())] = np.nan
        return endog, exog

    def matrices(self, missing: str, others: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The response and the design, with NaN in the rows that the formula leaves undefined.

        It is evaluated on all the rows, so that a lag is never another row's. `others` flags those
        that have their other columns, such as x and the weights.
        """
        given, (endog, exog) = self.data, self._defined()
        kept = (endog.notna().all(axis=1) & exog.notna().all(axis=1)).to_numpy()
        if missing == "raise" and not kept.all():
            for name, column in given.items():
                if column[~kept].isna().any():
                    inputs.complete_rows([(str(name), column.to_numpy())], missing)
            inputs.require(kept, self.formula, "gives NaN", "Pass missing='drop' to go on")
        kept = kept & others
        if not kept.all() and np.linalg.matrix_rank(exog[kept].to_numpy(float)) < exog.shape[1]:
            # A level that only dropped rows have would leave an empty or collinear column.
            for name, column in self.data.items():
                if column.dtype.kind == "O" or re.search(
                    rf"C\(\s*{re.escape(str(name))}\b", self.text
                ):
                    self.data[name] = column.where(column.isin(given[name][kept]))
            again = self._evaluate()
            endog, exog = again[0].where(endog.notna().all(axis=1), axis=0), again[1]
        return _response(endog), exog

    def design(self, data: inputs.Table) -> pd.DataFrame:
        """The design of new rows, with the levels and transforms of the first data."""
        left, _, right = self.formula.partition("~")
        needed = set(self.units) - (_names(left) - _names(right))
        if absent := sorted(needed - set(data)):
            raise ValueError(f"the new data lack the columns {absent}")
        # The engines' own records of a formula cannot be pickled, so it is evaluated again.
        spec, frame = self._evaluate()[2], self._cleaned({k: data[k] for k in needed}, data)
        for name, new in frame.items():
            old = self.data[name]
            if isinstance(old.dtype, pd.CategoricalDtype) or old.dtype == object:
                unseen = (new.notna() & ~new.isin(old)).to_numpy()
                inputs.require(~unseen, str(name), "has a level that the fit did not see")
                frame[name] = new.astype(object).astype(old.dtype)
        try:
            if hasattr(spec, "get_model_matrix"):
                design = spec.get_model_matrix(frame, context=self.scope)
            else:
                import patsy

                design = patsy.build_design_matrices([spec], frame, return_type="dataframe")[0]
        except Exception as error:
            raise ValueError(
                f"cannot evaluate {right.strip()!r} on the new data: {error}"
            ) from error
        return self._all_rows(design, frame.index)


def _is_column(value: Any, length: int) -> bool:
    """Whether a variable of the caller's is a column of data, and not a function or some knots."""
    return not isinstance(value, type) and getattr(value, "shape", None) == (length,)


def _response(endog: pd.DataFrame) -> pd.DataFrame:
    """A truth value is the response itself, though an engine may code it as two dummies."""
    levels = [re.fullmatch(r"(.*)\[(?:T\.)?(.*)\]", str(name)) for name in endog.columns]
    if len(levels) < 2 or not all(levels) or len({level[1] for level in levels if level}) > 1:
        return endog
    name, found = levels[0][1], [level[2] for level in levels if level]  # type: ignore[index]
    if found in (["False", "True"], ["0", "1"], ["0.0", "1.0"]):
        return endog.iloc[:, 1].to_frame(name)
    if endog.dropna().isin([0, 1]).all(axis=None) and (endog.dropna().sum(axis=1) == 1).all():
        raise ValueError(
            f"the response {name!r} is a factor with the levels {found}; say which one counts, "
            f"as in I(y == {found[-1]!r})"
        )
    return endog
