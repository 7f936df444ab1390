"""Read a regression's columns as people have them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.inputs import Column
from tohm.models.breakpoint.reading.rows import Table
from tohm.models.breakpoint.solvers.families import Family
from tohm.models.breakpoint.solvers.solver import BINOMIAL


@dataclass(frozen=True)
class Constrained:
    """Covariates whose coefficients obey ``matrix @ params = values``."""

    exog: Any
    matrix: np.ndarray
    values: np.ndarray


def covariates(exog: Any, n: int) -> inputs.Table:
    """The columns of a design matrix by name, as statsmodels names them. None is an intercept."""
    if exog is None:
        return inputs.Table([("const", np.ones(n))])
    if (table := inputs.as_table(exog)) is not None:
        return table
    if inputs.ndim(exog) == 1 and (inputs.label(exog, "") or isinstance(exog, pd.Series)):
        return inputs.Table([(inputs.label(exog, "x1"), exog)], inputs.index_of(exog))
    array, unit = inputs.unwrap(exog, "exog")
    if array.ndim not in (1, 2):
        raise ValueError(f"exog must have one or two dimensions; its shape is {array.shape}")
    columns: dict[str, np.ndarray] = {}
    for values in np.asarray(array).reshape(len(array), -1).T:
        name = f"x{len(columns) + ('const' not in columns)}"
        ones = (values == 1).all()
        columns["const" if ones and "const" not in columns else name] = values
    return inputs.Table(list(columns.items()), units=dict.fromkeys(columns, unit))


def column_sources(given: Mapping[str, Any], data: inputs.Table | None) -> dict[str, Any]:
    """For x, and an offset or exposure if there is one: its column in new data, or None.

    A Series keeps its name through arithmetic, so a name counts only if the values are the same.
    """
    sources = {}
    for role in ("x", "offset", "exposure"):
        if (values := given.get(role)) is not None:
            name = values if isinstance(values, str) else inputs.label(values, "")
            same = isinstance(values, str) or (
                data is not None and name in data and inputs.same_values(values, data[name])
            )
            sources[role] = name if same else None
    return sources


def total_offset(offset: np.ndarray | None, exposure: np.ndarray | None, n: int) -> np.ndarray:
    """The known part of the linear predictor."""
    total = np.zeros(n) if offset is None else offset
    return total if exposure is None else total + np.log(exposure)


def _response(endog: Any, family: Family) -> tuple[Column, Column | None]:
    """The response, and the failures if it is a pair of successes and failures."""
    table = inputs.as_table(endog)
    if table is None and inputs.ndim(endog) == 2:
        table = covariates(endog, 0)
        table = (
            inputs.Table(list(zip(("y", "failures"), table.values()))) if len(table) == 2 else None
        )
    if family.form.family == BINOMIAL and table is not None and len(table) == 2:
        successes, failures = table.values()
        return successes, failures
    return inputs.one_column(endog, "y"), None


def _paired(columns: dict[Any, Column], design: inputs.Table) -> pd.Index | None:
    """Put all columns on the same rows, in place, and return the labels of those rows."""
    first = [column for key, column in columns.items() if key in ("endog", "x")]
    index = inputs.index_of(first[0], design, *columns.values())
    for key, column in columns.items():
        own = design.index is not None and design.index.equals(index) and key != "endog"
        if index is not None and len(column) == len(index):
            columns[key] = inputs.on_rows(column, index, design.get(column.name) if own else None)
    return index


def _floats(role: Any, column: Column, unit: inputs.Unit) -> np.ndarray:
    if role == "groups":
        labels = inputs.as_series(column, role)
        return np.where(labels.isna(), np.nan, pd.factorize(labels.astype(str), sort=True)[0])
    if role in ("x", "time") or isinstance(role, tuple):
        return inputs.numbers_or_days(column, column.name, unit)[0]
    return inputs.numeric(column, column.name, unit)


def read_table(
    endog: Any,
    exog: Any,
    x: Any,
    extras: Mapping[str, Any],
    family: Family,
    missing: str,
    counted: bool,
) -> Table:
    """Convert and check every column. `counted` demands whole counts, as simulation needs."""
    constraint, exog = (exog, exog.exog) if isinstance(exog, Constrained) else (None, exog)
    response, failures = _response(endog, family)
    design = covariates(exog, len(response))
    if isinstance(x, str) and (exog is None or design.find(x) is None):
        raise ValueError(f"x={x!r} is not a column of exog; pass its values instead")
    x = design.column(x, "x") if isinstance(x, str) else inputs.one_column(x, "x")
    columns: dict[Any, Column] = {"endog": response, "x": x}
    columns |= {("exog", name): design[name] for name in design}
    for role, values in (*extras.items(), ("failures", failures)):
        if isinstance(values, str):
            columns[role] = design.column(values, role)
        elif values is not None:
            columns[role] = inputs.repeated(values, role, len(response))
    if "failures" in columns and "trials" in columns:
        raise ValueError("give trials, or a response of (successes, failures), not both")
    index = _paired(columns, design)
    # An offset is in the unit of the linear predictor, and counts have none.
    units = {
        k: c.unit for k, c in columns.items() if k not in ("trials", "freq_weights", "failures")
    }
    units["endog"] = response.unit if family.has_scale else None
    units["offset"] = units["endog"] if family.link_name == "identity" else None
    floats = {key: _floats(key, column, units.get(key)) for key, column in columns.items()}
    keep = inputs.complete_rows([(columns[k].name, v) for k, v in floats.items()], missing)
    given = floats if keep.all() else {key: values[keep] for key, values in floats.items()}
    labels = {"trials": "trials"} | {key: column.name for key, column in columns.items()}
    if "failures" in given:
        given["trials"] = given["endog"] + given["failures"]
    y, weights, trials, repeats = _weighted(given, labels, family, counted)
    dates = inputs.as_dates(columns["x"])
    return Table(
        y=y,
        exog=np.array([given["exog", name] for name in design]).reshape(len(design), len(y)),
        x=given["x"],
        offset=total_offset(given.get("offset"), given.get("exposure"), len(y)),
        weights=weights,
        trials=trials,
        repeats=repeats,
        groups=given["groups"].astype(int) if "groups" in given else None,
        time=_times(given["time"], columns["time"]) if "time" in given else None,
        index=None if index is None else index[keep],
        y_name=response.name,
        x_name=x.name,
        names=list(design),
        zone=None if dates is None else inputs.zone_of(dates),
        units=units,
        n_dropped=int((~keep).sum()),
        constraint=None if constraint is None else (constraint.matrix, constraint.values),
    )


def _times(values: np.ndarray, column: Column) -> tuple[np.ndarray, str, str | None]:
    dates = inputs.as_dates(column)
    return values, column.name, None if dates is None else inputs.zone_of(dates)


def changed_columns(changes: Any, names: list[str]) -> tuple[int, ...]:
    """The covariates that `changes` names. A factor's or a spline's takes all its columns."""
    if isinstance(changes, str) and changes == "all":
        return tuple(range(len(names)))
    found = []
    for term in [changes] if isinstance(changes, str) else list(changes):
        spelt = {"Intercept", "const"} if str(term) in ("1", "Intercept", "const") else {str(term)}
        spelt = {name.replace(" ", "") for name in spelt}
        plain = [name.replace(" ", "") for name in names]
        own = [k for k, name in enumerate(plain) if name in spelt]
        own = own or [k for k, name in enumerate(plain) if re.sub(r"\[[^\]]*\]", "", name) in spelt]
        if not own:
            raise ValueError(f"changes names {term!r}, which is not a term of the null: {names}")
        found += own
    if not found:
        raise ValueError("changes must be 'all', or a list of some of the null's terms")
    return tuple(sorted(set(found)))


def _weighted(
    given: Mapping[Any, np.ndarray], labels: Mapping[Any, str], family: Family, counted: bool
) -> tuple[np.ndarray, ...]:
    """Check the response against its family. Return it, its weights, trials and repeats."""
    y, name, binomial = given["endog"], labels["endog"], family.form.family == BINOMIAL
    for role in {"trials", "weights", "freq_weights"} & set(given):
        inputs.require(given[role] >= 0, labels[role], "is negative")
    for role in {"trials", "freq_weights"} & set(given):
        inputs.require(_whole(given[role]), labels[role], "is not a whole number")
    if "exposure" in given:
        if family.link_name != "log":
            raise ValueError("exposure needs the log link; use offset with another link")
        inputs.require(given["exposure"] > 0, labels["exposure"], "is not positive")
    ones = np.ones(len(y))
    weights, trials = given.get("weights", ones), given.get("trials", ones)
    repeats = np.rint(given["freq_weights"]) if "freq_weights" in given else ones
    used = weights * repeats > 0
    family.check(np.where(used, y, 1), name)
    if binomial:
        fault = f"is above its trials {labels['trials']!r}" if "trials" in given else "is above 1"
        advice = "" if "trials" in given else "For counts of cases, give trials"
        inputs.require((y <= trials) | ~used, name, fault, advice)
        y, weights = y / np.maximum(trials, 1), weights * trials
    elif "trials" in given:
        raise ValueError("trials needs the Binomial family")
    if counted and not family.has_scale:
        counts = (
            _whole(y * weights) & _whole(weights) if binomial else _whole(y * weights) | _whole(y)
        )
        advice = "Give counts with their trials or exposure, or use cov_type='HC0'"
        inputs.require(counts | ~used, name, "(with its weights) is not a whole count", advice)
    return y, weights, trials, repeats


def _whole(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.rint(values)) <= 1e-6 + 1e-12 * np.abs(values)
