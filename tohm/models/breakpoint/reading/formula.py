"""Build a design matrix from a formula, as statsmodels does, under patsy or formulaic.

The formula is evaluated on all the rows, before any is dropped, so that a lag such as
``z.shift(1)`` is never another row's. The matrices keep all the rows too, with NaN in those that
the formula leaves undefined.
"""

import math
import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.limits import check_table, limits
from tohm.models.breakpoint.reading import formula_columns, formula_text
from tohm.models.breakpoint.reading.formula_text import AS_DATES

#: The name of a dummy column, such as ``g[b]`` or ``g[T.b]``.
_DUMMY_NAME = re.compile(r"(?P<factor>.*)\[(?:T\.)?(?P<level>.*)\]")
#: The levels of a factor that is a truth value, as the engines write them.
_TRUTH_LEVELS = (["False", "True"], ["0", "1"], ["0.0", "1.0"])
#: About so many of the data's own rows check that a design can be built from other rows.
_CHECKED_ROWS = 20
#: They must come out the same to within this share of each covariate's size, which is rounding.
_REBUILT_TOLERANCE = 1e-10


class _Matrices(NamedTuple):
    """The response and the design, with a row for each of the data's, numbered from 0."""

    endog: pd.DataFrame
    exog: pd.DataFrame
    #: The engine's record of the design's levels and transforms.
    spec: object


class Formula:
    """A formula with the data it was first evaluated on, from which it can build new rows.

    `scope` holds the caller's variables, which the formula may use. `x` is what the user gave as
    the variable along which to search: if it names a column, that column is never a factor.
    """

    def __init__(
        self, formula: str, data: inputs.Table, scope: Mapping[str, object], x: object
    ) -> None:
        if not isinstance(formula, str) or "~" not in formula:
            raise ValueError(f"the formula must be text such as 'y ~ x', not {formula!r}")
        self.formula = formula
        self._x_name = x if isinstance(x, str) else None

        mentioned = formula_text.names_in(formula)
        if formula_text.uses_every_column(formula):
            mentioned |= set(data)
        columns = {name: data[name] for name in data.held if name in mentioned}
        #: The caller's variables that the formula uses, besides those that are columns.
        self._scope: dict[str, object] = {"np": np}
        for name in (mentioned & set(scope)) - set(columns):
            if _is_column(scope[name], data.length):
                column = replace(inputs.as_column(scope[name], name), name=name)
                columns[name] = data.column(column, name)
            else:
                self._scope[name] = scope[name]

        #: The unit of each column that the formula uses.
        self.units = formula_columns.common_units(formula, columns)
        self._date_names = [name for name in columns if inputs.as_dates(columns[name]) is not None]
        #: The formula as the engine sees it.
        self._text = formula
        for name in self._date_names:
            self._text = formula_text.marking_dates(self._text, name)
        #: The columns as the engine sees them. `matrices` may take rows and levels out of them.
        self._frame = self._converted(columns, data)
        #: The labels of all the rows.
        self._index = self._frame.index
        self._refuse_large_factors()

    def _refuse_large_factors(self) -> None:
        """Count the dummies of each term that is a factor or a product of some, before any is made.

        A column of identifiers would otherwise become a square table of them.
        """
        _, _, right = self.formula.partition("~")
        for term in formula_text.terms_of(right):
            bare, in_calls = formula_text.multiplied_names(term)
            labels = [name for name in bare if name in self._frame and self._is_labels(name)]
            factors = labels + [name for name in in_calls if name in self._frame]
            if not factors:
                continue
            n_levels = math.prod(self._frame[name].nunique() for name in factors)
            limits.check("covariates", n_levels, f"levels in the term {term.strip()!r}")
            check_table(rows=len(self._frame), dummy_columns=n_levels)

    def _is_labels(self, name: str) -> bool:
        return not pd.api.types.is_numeric_dtype(self._frame[name])

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))  # the scope holds modules and local functions

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def matrices(self, missing: str, others: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The response and the design, with NaN in the rows that the formula leaves undefined.

        `others` flags the rows that have their other columns, such as x and the weights.
        """
        all_rows = self._frame
        endog, exog, _ = self._evaluate_with_missing_values()
        defined = (_is_complete(endog) & _is_complete(exog)).to_numpy()
        if missing == "raise" and not defined.all():
            # A column with a missing value in those rows is to blame, or else the formula.
            for name, column in all_rows.items():
                if column[~defined].isna().any():
                    inputs.complete_rows([(str(name), column.to_numpy())], missing)
            inputs.require(defined, self.formula, "gives NaN", "Pass missing='drop' to go on")

        kept = defined & others
        if not kept.all() and np.linalg.matrix_rank(exog[kept].to_numpy(float)) < exog.shape[1]:
            # A level that only dropped rows have leaves an empty or collinear column.
            self._keep_levels_of(all_rows[kept])
            had_response = _is_complete(endog)
            endog, exog, _ = self._evaluate(self._frame)
            endog = endog.where(had_response, axis=0)
        return _without_dummies(endog), exog

    def design(self, data: inputs.Table) -> pd.DataFrame:
        """The design of new rows, with the levels and transforms of the first data."""
        left, _, right = self.formula.partition("~")
        response_only = formula_text.names_in(left) - formula_text.names_in(right)
        needed = [name for name in self.units if name not in response_only]
        absent = sorted(set(needed) - set(data.held))
        if absent:
            raise ValueError(f"the new data lack the columns {absent}")

        # The engines' own records of a formula cannot be pickled, so it is evaluated again.
        spec = self._evaluate(self._frame).spec
        frame = self._converted({name: data[name] for name in needed}, data)
        for name, new in frame.items():
            old = self._frame[name]
            if isinstance(old.dtype, pd.CategoricalDtype) or old.dtype == object:
                unseen = (new.notna() & ~new.isin(old)).to_numpy()
                inputs.require(~unseen, str(name), "has a level that the fit did not see")
                frame[name] = new.astype(object).astype(old.dtype)
        return self._built(spec, frame)

    def variables_of(self, column_name: str) -> set[str]:
        """The columns of the data that the name of a column of the design mentions."""
        mentioned = formula_text.names_in(column_name) | set(column_name.split(":"))
        return mentioned & set(self.units)

    def mean_design(self, name: str, values: np.ndarray, n_rows: int) -> np.ndarray | None:
        """The design with the variable `name` at each of some values, a row for each covariate.

        Each is a mean over the other variables of up to `n_rows` of the data's rows. A covariate
        that depends on more than its own row, such as a lag, is NaN. None if the formula cannot
        take these values, as when it makes a factor of them.
        """
        fitted = self._evaluate(self._frame)
        usable = _is_complete(fitted.exog).to_numpy() & self._index.isin(self._frame.index)
        positions = np.flatnonzero(usable)
        # In reverse, these rows give a lag other values than they had.
        checked = positions[:: max(len(positions) // _CHECKED_ROWS, 1)][::-1]
        if len(positions) > n_rows:
            # An even spread could fall in step with a cycle of groups. The fixed seed makes the
            # choice the same each time.
            positions = np.random.default_rng(0).choice(positions, n_rows, replace=False)

        rows = np.concatenate([checked, np.tile(positions, len(values))])
        frame = self._frame.loc[self._index[rows]].reset_index(drop=True)
        if frame[name].dtype.kind not in "fiu":
            return None
        old_values = frame[name].to_numpy(float)[: len(checked)]
        frame[name] = np.append(old_values, np.repeat(values, len(positions)))
        if name + AS_DATES in frame:
            zone = inputs.zone_of(pd.DatetimeIndex(frame[name + AS_DATES]))
            frame[name + AS_DATES] = inputs.from_days(frame[name].to_numpy(), zone)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                # formulaic only warns of a level that it has not seen.
                warnings.filterwarnings("error", message=".*categories outside")
                design = self._built(fitted.spec, frame).to_numpy(float)
        except ValueError:
            return None

        expected = fitted.exog.to_numpy(float)[checked]
        rebuilt = design[: len(checked)]
        # The engines drop a row whose lag is missing, and its NaN is no evidence either way.
        differs = np.abs(rebuilt - expected) > _REBUILT_TOLERANCE * np.abs(expected).max(axis=0)
        means = design[len(checked) :].reshape(len(values), len(positions), -1).mean(axis=1)
        return np.where(differs.any(axis=0), np.nan, means).T

    def _built(self, spec: object, frame: pd.DataFrame) -> pd.DataFrame:
        """The design that an engine's record `spec` makes of some converted columns."""
        try:
            if hasattr(spec, "get_model_matrix"):  # formulaic's
                design = spec.get_model_matrix(frame, context=self._scope)
            else:
                import patsy

                (design,) = patsy.build_design_matrices([spec], frame, return_type="dataframe")
        except Exception as error:  # each engine has its own errors
            right = self.formula.partition("~")[2].strip()
            raise ValueError(f"cannot evaluate {right!r} on the new data: {error}") from error
        return _on_all_rows(design, frame.index)

    def _converted(self, columns: Mapping[str, inputs.Column], data: inputs.Table) -> pd.DataFrame:
        """Some columns of `data`, each as numbers or as labels, by its use in the formula."""
        factors = formula_text.names_only_in_factors(self.formula)
        response = self.formula.partition("~")[0].strip()
        converted: dict[str, formula_columns.ColumnValues] = {}
        for name, column in columns.items():
            dates = inputs.as_dates(column)
            if (name in self._date_names) != (dates is not None):
                raise ValueError(f"{name!r} must hold dates in both the fit and the new data")
            if dates is not None and name + AS_DATES in self._text:
                converted[name + AS_DATES] = dates.array

            is_text = dates is None and formula_text.compares_with_text(self.formula, name)
            if (name in factors or is_text) and column.unit is None:
                inputs.labels.require_exact(column.series, name)
                converted[name] = formula_columns.as_labels(column.series)
            elif name in (response, self._x_name):
                converted[name] = formula_columns.as_numbers(column, self.units[name])
            else:
                converted[name] = formula_columns.as_numbers_or_labels(column, self.units[name])
        return formula_columns.as_frame(converted, data)

    def _evaluate(self, frame: pd.DataFrame) -> _Matrices:
        """Run the engine on some rows. `frame` loses the categories that none of them has."""
        import statsmodels.formula

        environment: object = self._scope
        if not hasattr(statsmodels.formula, "options"):  # statsmodels 0.14 knows only patsy
            import patsy

            environment = patsy.EvalEnvironment([self._scope])
        for name, column in frame.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                frame[name] = column.cat.remove_unused_categories()
        try:
            with np.errstate(all="ignore"):
                (endog, exog), _, spec = statsmodels.formula.handle_formula_data(
                    frame, None, self._text, environment
                )
        except Exception as error:  # each engine has its own errors
            message = f"cannot evaluate the formula {self.formula!r}: {error}"
            if self._date_names:
                message += f". The dates in {self._date_names} enter as days since 1970"
            raise ValueError(message) from error
        return _Matrices(_on_all_rows(endog, self._index), _on_all_rows(exog, self._index), spec)

    def _side_by_side(self, frame: pd.DataFrame) -> np.ndarray:
        """The response and the design that other data would give, in one array."""
        endog, exog, _ = self._evaluate(frame.copy())
        return np.hstack([endog, exog]).astype(float)

    def _evaluate_with_missing_values(self) -> _Matrices:
        """The matrices, with NaN in each row that depends on a missing value."""
        incomplete = self._frame.isna().any(axis=1).to_numpy()
        if not incomplete.any() or formula_text.handles_missing_values(self._text):
            return self._evaluate(self._frame)

        # A mean or a spline's knots need complete columns: with NaN they fail, or spoil every row.
        try:
            matrices = self._evaluate(self._frame)
        except ValueError:
            matrices = None
        if matrices is None or matrices.exog.empty or not _is_complete(matrices.exog).any():
            self._drop_rows(incomplete)
            return self._evaluate(self._frame)

        matrices.endog[self._rows_with_hidden_gaps(incomplete)] = np.nan
        return matrices

    def _drop_rows(self, dropped: np.ndarray) -> None:
        """Take rows out before the formula sees them, which is sound only if it has no lag."""
        self._frame = self._frame[~dropped]
        forwards = self._side_by_side(self._frame)
        backwards = self._side_by_side(self._frame[::-1])
        if not np.allclose(forwards, backwards, equal_nan=True):
            raise ValueError(
                f"{self.formula!r} has both a term that needs complete columns, such as "
                "center(), and one that depends on the rows' order. Compute the lag first"
            )

    def _rows_with_hidden_gaps(self, incomplete: np.ndarray) -> np.ndarray:
        """Flag the rows that depend on a missing value, though they may show no NaN.

        A comparison such as ``I(v > 0)`` turns NaN into False. So the missing values are filled
        with their column's least value, and then with its greatest, to see which rows change.
        """
        least = {}
        greatest = {}
        for name, column in self._frame.items():
            known = column.dropna().sort_values()
            if len(known):
                least[name] = known.iloc[0]
                greatest[name] = known.iloc[-1]
        low = self._side_by_side(_filled(self._frame, least))
        high = self._side_by_side(_filled(self._frame, greatest))
        if low.shape != high.shape:
            return np.zeros(len(incomplete), bool)

        # The filling shifts a centred column in every row, so a change alone proves nothing in a
        # complete row. A flipped indicator does: it compares the lag of a missing value.
        changed = ~np.isclose(low, high, equal_nan=True)
        is_indicator = (np.isin(low, (0, 1)) | np.isnan(low)).all(axis=0)
        flipped = changed[:, is_indicator].any(axis=1)
        return flipped | (changed.any(axis=1) & incomplete)

    def _keep_levels_of(self, kept: pd.DataFrame) -> None:
        """Make each factor missing wherever it has a level that the `kept` rows lack."""
        for name, column in self._frame.items():
            if column.dtype.kind == "O" or formula_text.makes_factor_of(self._text, str(name)):
                self._frame[name] = column.where(column.isin(kept[name]))


def _is_column(value: object, length: int) -> bool:
    """Whether a variable of the caller's is a column of data, and not a function or some knots."""
    return not isinstance(value, type) and getattr(value, "shape", None) == (length,)


def _filled(frame: pd.DataFrame, values: Mapping[Hashable, object]) -> pd.DataFrame:
    """`fillna`, but without the change of type that pandas 2 would make in a column of labels."""
    filled = frame.copy()
    for name, value in values.items():
        filled.loc[frame[name].isna(), name] = value
    return filled


def _is_complete(matrix: pd.DataFrame) -> pd.Series:
    """Flag the rows that hold no NaN."""
    return matrix.notna().all(axis=1)


def _on_all_rows(matrix: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """An engine's matrix with the user's names, and with NaN in the rows that it dropped."""
    frame = pd.DataFrame(matrix).rename(columns=lambda name: name.replace(AS_DATES, ""))
    return frame.reindex(index).reset_index(drop=True)


def _without_dummies(endog: pd.DataFrame) -> pd.DataFrame:
    """Undo an engine's coding of the response as a factor.

    A truth value is the response itself. Two dummies of another factor would pass for successes and
    failures, in whichever order its levels sort, so they are refused.
    """
    matches = [_DUMMY_NAME.fullmatch(str(name)) for name in endog.columns]
    dummies = [match for match in matches if match is not None]
    factors = {dummy["factor"] for dummy in dummies}
    if len(dummies) < max(len(matches), 2) or len(factors) > 1:
        return endog

    (name,) = factors
    levels = [dummy["level"] for dummy in dummies]
    if levels in _TRUTH_LEVELS:
        return endog.iloc[:, 1].to_frame(name)
    defined = endog.dropna()
    if defined.isin([0, 1]).all(axis=None) and (defined.sum(axis=1) == 1).all():
        raise ValueError(
            f"the response {name!r} is a factor with the levels {levels}; say which one counts, "
            f"as in I(y == {levels[-1]!r})"
        )
    return endog
