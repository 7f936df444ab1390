"""Read a regression's columns, as people have them, into a `Table`.

Formulas and fitted statsmodels results are first turned into such columns, so all input ends here.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.limits import limits
from tohm.inputs import Column
from tohm.models.breakpoint.reading.response import weighted_response
from tohm.models.breakpoint.reading.rows import ColumnKey, Constraint, Table, Times
from tohm.models.breakpoint.solvers.deviance import BINOMIAL
from tohm.models.breakpoint.solvers.families import Family

#: What a formula and `statsmodels.api.add_constant` call the intercept.
INTERCEPT_NAMES = ("Intercept", "const")
#: The part of a column's name that tells it from the others of its term, as in ``C(g)[T.b]``.
_LEVEL = re.compile(r"\[[^\]]*\]")


@dataclass(frozen=True)
class Constrained:
    """Covariates whose coefficients obey a constraint. It can be passed in place of `exog`."""

    exog: pd.DataFrame
    constraint: Constraint


def read_table(
    endog: object,
    exog: object,
    x: object,
    extras: Mapping[str, object],
    family: Family,
    missing: str,
    counted: bool,
) -> Table:
    """Convert and check every column.

    `extras` are the optional columns by role, such as "weights": each is None, a number, values, or
    the name of a covariate. `counted` demands whole counts, as simulation needs.
    """
    constraint = None
    if isinstance(exog, Constrained):
        constraint = exog.constraint
        exog = exog.exog
    response, failures = _response_columns(endog, family)
    design = covariates(exog, len(response))
    limits.check("covariates", len(design))

    columns: dict[ColumnKey, Column] = {"endog": response, "x": _x_column(x, exog, design)}
    for name in design:
        columns["exog", name] = design[name]
    for role, values in {**extras, "failures": failures}.items():
        if isinstance(values, str):
            columns[role] = design.column(values, role)
        elif values is not None:
            columns[role] = inputs.repeated(values, role, len(response))
    if "failures" in columns and "trials" in columns:
        raise ValueError("give trials, or a response of (successes, failures), not both")

    index = inputs.index_of(response, design, *columns.values())
    if index is not None:
        columns = _on_same_rows(columns, design, index)
    names = {key: column.name for key, column in columns.items()}
    units = _units(columns, family)
    floats = {key: _as_floats(key, column, units.get(key)) for key, column in columns.items()}

    complete = inputs.complete_rows([(names[key], floats[key]) for key in floats], missing)
    if not complete.all():
        floats = {key: values[complete] for key, values in floats.items()}
    if "failures" in floats:
        floats["trials"] = floats["endog"] + floats["failures"]
        names["trials"] = "trials"
    weighted = weighted_response(floats, names, family, whole_counts=counted)

    n_rows = len(weighted.y)
    time = None
    if "time" in floats:
        time = Times(floats["time"], names["time"], _zone(columns["time"]))
    return Table(
        y=weighted.y,
        exog=np.array([floats["exog", name] for name in design]).reshape(len(design), n_rows),
        x=floats["x"],
        offset=total_offset(floats.get("offset"), floats.get("exposure"), n_rows),
        weights=weighted.weights,
        trials=weighted.trials,
        repeats=weighted.repeats,
        groups=floats["groups"].astype(int) if "groups" in floats else None,
        time=time,
        index=None if index is None else index[complete],
        y_name=names["endog"],
        x_name=names["x"],
        names=list(design),
        zone=_zone(columns["x"]),
        units=units,
        n_dropped=int((~complete).sum()),
        constraint=constraint,
    )


def covariates(exog: object, n_rows: int) -> inputs.Table:
    """The columns of a design matrix by name. None is an intercept of `n_rows`.

    Columns without names get those of statsmodels: "const" for the first of ones, and x1, x2, ...
    """
    if exog is None:
        return inputs.Table([("const", np.ones(n_rows))])
    table = inputs.as_table(exog)
    if table is not None:
        return table
    if inputs.ndim(exog) == 1 and (inputs.label(exog, "") or isinstance(exog, pd.Series)):
        return inputs.Table([(inputs.label(exog, "x1"), exog)], inputs.index_of(exog))

    array, unit = inputs.unwrap(exog, "exog")
    if array.ndim not in (1, 2):
        raise ValueError(f"exog must have one or two dimensions; its shape is {array.shape}")
    if len(array) == 0:
        raise ValueError("the covariates have no rows; for an intercept alone, pass None")
    columns: dict[str, np.ndarray] = {}
    n_numbered = 0
    for values in np.asarray(array).reshape(len(array), -1).T:
        if (values == 1).all() and "const" not in columns:
            columns["const"] = values
        else:
            n_numbered += 1
            columns[f"x{n_numbered}"] = values
    return inputs.Table(list(columns.items()), inputs.index_of(exog), dict.fromkeys(columns, unit))


def total_offset(offset: np.ndarray | None, exposure: np.ndarray | None, n_rows: int) -> np.ndarray:
    """The known part of the linear predictor: the offset, plus the log of the exposure."""
    total = np.zeros(n_rows) if offset is None else offset
    return total if exposure is None else total + np.log(exposure)


def _response_columns(endog: object, family: Family) -> tuple[Column, Column | None]:
    """The response; or the successes and the failures, if a binomial one has those two columns."""
    table = inputs.as_table(endog)
    if table is None and inputs.ndim(endog) == 2:
        unnamed = covariates(endog, n_rows=0)
        if len(unnamed) == 2:
            table = inputs.Table(list(zip(("y", "failures"), unnamed.values())))
    if family.form.family == BINOMIAL and table is not None and len(table) == 2:
        successes, failures = table.values()
        return successes, failures
    return inputs.one_column(endog, "y"), None


def _x_column(x: object, exog: object, design: inputs.Table) -> Column:
    """x, from its values or from its name in `exog`, whose columns are the `design`."""
    if not isinstance(x, str):
        return inputs.one_column(x, "x")
    if exog is None or design.find(x) is None:
        raise ValueError(f"x={x!r} is not a column of exog; pass its values instead")
    return design.column(x, "x")


def _on_same_rows(
    columns: Mapping[ColumnKey, Column], design: inputs.Table, index: pd.Index
) -> dict[ColumnKey, Column]:
    """Put the columns on the rows that have the labels `index`.

    A column of another length stays as it is, and is refused when the rows are counted.
    """
    design_on_index = design.index is not None and design.index.equals(index)
    aligned = dict(columns)
    for key, column in columns.items():
        if len(column) == len(index):
            # A covariate of the same name shows whether rows pair by label or by position.
            twin = design.get(column.name) if design_on_index and key != "endog" else None
            aligned[key] = inputs.on_rows(column, index, twin)
    return aligned


def _units(columns: Mapping[ColumnKey, Column], family: Family) -> dict[ColumnKey, inputs.Unit]:
    """The unit in which each column is held. Counts have none."""
    counts = ("trials", "freq_weights", "failures")
    units = {key: column.unit for key, column in columns.items() if key not in counts}
    if not family.has_scale:
        units["endog"] = None
    # An offset is in the unit of the linear predictor.
    units["offset"] = units["endog"] if family.link_name == "identity" else None
    return units


def _as_floats(key: ColumnKey, column: Column, unit: inputs.Unit) -> np.ndarray:
    """A column as floats, with NaN where it is missing. Clusters are numbered by their labels."""
    if key == "groups":
        inputs.labels.require_exact(column.series, column.name)
        labels = inputs.as_series(column, "groups")
        # They go in the order of their text. Writing that out is slow, so equal integers share it.
        if labels.dtype.kind in "iu":
            codes, distinct = pd.factorize(labels, use_na_sentinel=False)
            numbers = pd.factorize(distinct.astype(str), sort=True)[0][codes]
        else:
            numbers, _ = pd.factorize(labels.astype(str), sort=True)
        return np.where(labels.isna(), np.nan, numbers)
    if key == "time":  # only its order and its steps are used
        column = inputs.labels.from_first(column)
    is_covariate = isinstance(key, tuple)
    if is_covariate or key in ("x", "time"):  # these may hold dates
        return inputs.numbers_or_days(column, column.name, unit)[0]
    return inputs.numeric(column, column.name, unit)


def _zone(column: Column) -> str | None:
    """The time zone of a column of dates, "" if they have none; and None for numbers."""
    dates = inputs.as_dates(column)
    return None if dates is None else inputs.zone_of(dates)


def column_sources(given: Mapping[str, object], data: inputs.Table | None) -> dict[str, str | None]:
    """For x, and an offset or exposure if there is one: its column in new data, or None."""
    return {
        role: name_in(data, given[role])
        for role in ("x", "offset", "exposure")
        if given.get(role) is not None
    }


def name_in(data: inputs.Table | None, values: object) -> str | None:
    """The name of the column of `data` that some values are, or that they name."""
    if isinstance(values, str):
        return values
    # A Series keeps its name through arithmetic, so a name counts only if the values are the same.
    name = inputs.label(values, "")
    if data is not None and name in data and inputs.same_values(values, data[name]):
        return name
    return None


def changed_columns(changes: str | Iterable[object], names: list[str]) -> tuple[int, ...]:
    """The positions among `names` of the covariates whose coefficients change at the break."""
    if isinstance(changes, str) and changes == "all":
        return tuple(range(len(names)))
    terms = inputs.several(changes, "changes")
    if not terms:
        raise ValueError("changes must be 'all', or a list of some of the null's terms")
    changed: set[int] = set()
    for term in terms:
        positions = _columns_of_term(str(term), names)
        if not positions:
            raise ValueError(f"changes names {term!r}, which is not a term of the null: {names}")
        changed.update(positions)
    return tuple(sorted(changed))


def _columns_of_term(term: str, names: list[str]) -> list[int]:
    """The column of this name; or else all those of a factor or a spline. Spaces are ignored."""
    is_intercept = term == "1" or term in INTERCEPT_NAMES
    spellings = INTERCEPT_NAMES if is_intercept else (term.replace(" ", ""),)
    unspaced = [name.replace(" ", "") for name in names]
    exact = [k for k, name in enumerate(unspaced) if name in spellings]
    return exact or [k for k, name in enumerate(unspaced) if _LEVEL.sub("", name) in spellings]
