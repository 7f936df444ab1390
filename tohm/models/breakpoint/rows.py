"""Read a regression's columns as people have them, into clean rows sorted by x."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tohm import _columns
from tohm.models.breakpoint.families import Family
from tohm.models.breakpoint.solver import BINOMIAL, GAMMA, GAUSSIAN


def numbers_or_days(values: Any, name: str) -> tuple[np.ndarray, str | None]:
    """A column as floats and, if it holds dates, their time zone ("" for none)."""
    dates = _columns.as_dates(_columns.as_series(values, name))
    if dates is None:
        return _columns.numeric(values, name), None
    return _columns.to_days(dates), _columns.zone_of(dates)


def covariates(exog: Any, n: int) -> dict[str, np.ndarray]:
    """The columns of a design matrix by name, as statsmodels names them. None is an intercept."""
    if exog is None:
        return {"const": np.ones(n)}
    if isinstance(exog, pd.Series | pd.Index):
        exog = pd.DataFrame({_columns.label(exog, "x1"): exog})
    if isinstance(exog, Mapping):
        exog = pd.DataFrame({name: list(column) for name, column in exog.items()})
    if isinstance(exog, pd.DataFrame):
        if len(set(map(str, exog.columns))) < exog.shape[1]:
            raise ValueError(f"exog repeats a column name: {list(exog.columns)}")
        return {str(name): numbers_or_days(column, str(name))[0] for name, column in exog.items()}
    array = exog if isinstance(exog, np.ndarray) else np.asarray(exog, dtype=object)
    if array.ndim not in (1, 2):
        raise ValueError(f"exog must have one or two dimensions; its shape is {array.shape}")
    columns: dict[str, np.ndarray] = {}
    for values in (array[:, None] if array.ndim == 1 else array).T:
        name = f"x{len(columns) + ('const' not in columns)}"
        column = numbers_or_days(values, name)[0]
        columns["const" if (column == 1).all() and "const" not in columns else name] = column
    return columns


def column_sources(given: Mapping[str, Any], data: Any) -> dict[str, Any]:
    """For x, and an offset or exposure if there is one: its column in new data, or None.

    A Series keeps its name through arithmetic, so a name counts only if the values are the same.
    """
    sources = {}
    for role in ("x", "offset", "exposure"):
        values = given.get(role)
        if isinstance(values, pd.Series) and isinstance(data, pd.DataFrame):
            same = values.name in data.columns and values.equals(data[values.name])
            sources[role] = values.name if same else None
        elif values is not None:
            sources[role] = values if isinstance(values, str) else None
    return sources


def total_offset(offset: np.ndarray | None, exposure: np.ndarray | None, n: int) -> np.ndarray:
    """The known part of the linear predictor."""
    total = np.zeros(n) if offset is None else offset
    return total if exposure is None else total + np.log(exposure)


@dataclass(frozen=True)
class Table:
    """The complete rows, in the user's order. A binomial `y` is a proportion."""

    y: np.ndarray
    exog: np.ndarray  # a row for each covariate
    x: np.ndarray
    offset: np.ndarray
    weights: np.ndarray  # trials times variance weights
    trials: np.ndarray
    repeats: np.ndarray
    groups: np.ndarray | None
    index: pd.Index | None
    y_name: str
    x_name: str
    names: list[str]
    zone: str | None
    n_dropped: int


def _common_index(inputs: Mapping[str, Any]) -> pd.Index | None:
    """The labels of the rows. Columns pair by position, so shuffled labels are a trap."""
    labelled = {k: v.index for k, v in inputs.items() if isinstance(v, pd.Series | pd.DataFrame)}
    first = next(iter(labelled.values()), None)
    for name, index in labelled.items():
        assert first is not None
        if not index.equals(first) and index.is_unique and index.isin(first).all():
            raise ValueError(
                f"{name!r} has the same index labels as {next(iter(labelled))!r} in another order, "
                "so it is unclear which rows belong together. Reindex it, or pass .to_numpy()"
            )
    return first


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
    if isinstance(x, str):
        if not isinstance(exog, pd.DataFrame) or x not in exog.columns:
            raise ValueError(f"x={x!r} is not a column of exog; pass its values instead")
        x = exog[x]
    extras = {role: values for role, values in extras.items() if values is not None}
    y_name, x_name, paired = _columns.label(endog, "y"), _columns.label(x, "x"), None
    inputs = {"endog": endog, "exog": exog, "x": x, **extras}
    if family.form.family == BINOMIAL and np.ndim(endog) == 2 and np.shape(endog)[1] == 2:
        if "trials" in extras:
            raise ValueError("give trials, or a response of (successes, failures), not both")
        pair = pd.DataFrame(endog)
        y_name = str(pair.columns[0]) if isinstance(endog, pd.DataFrame) else "y"
        endog, paired = pair.iloc[:, 0], _columns.numeric(pair.iloc[:, 1], "failures")
    y = _columns.numeric(endog, y_name)
    design, (position, zone) = covariates(exog, len(y)), numbers_or_days(x, x_name)
    if paired is not None:
        extras["trials"] = y + paired
    given, labels = {}, {role: _columns.label(values, role) for role, values in extras.items()}
    for role, values in extras.items():
        if role == "groups":
            codes = pd.factorize(_columns.as_series(values, role).astype(str), sort=True)[0]
            values = np.where(pd.isna(_columns.as_series(values, role)), np.nan, codes)
        values = np.full(len(y), values) if np.ndim(values) == 0 else values
        given[role] = _columns.numeric(values, labels[role])
    named = [(y_name, y), (x_name, position), *design.items()]
    named += [(labels[role], column) for role, column in given.items()]
    keep = _columns.complete_rows(named, missing)
    index = _common_index(inputs)
    y, given = y[keep], {role: column[keep] for role, column in given.items()}
    for role in {"trials", "weights", "freq_weights"} & set(given):
        _columns.require(given[role] >= 0, labels[role], "is negative")
    for role in {"trials", "freq_weights"} & set(given):
        _columns.require(_whole(given[role]), labels[role], "is not a whole number")
    if "exposure" in given:
        if family.link_name != "log":
            raise ValueError("exposure needs the log link; use offset with another link")
        _columns.require(given["exposure"] > 0, labels["exposure"], "is not positive")
    ones = np.ones(len(y))
    weights, repeats = given.get("weights", ones), np.rint(given.get("freq_weights", ones))
    used = weights * repeats > 0
    family.check(np.where(used, y, 1), y_name)
    if family.form.family == BINOMIAL:
        trials = given.get("trials", ones)
        fault = f"is above its trials {labels['trials']!r}" if "trials" in given else "is above 1"
        advice = "" if "trials" in given else "For counts of cases, give trials"
        _columns.require((y <= trials) | ~used, y_name, fault, advice)
        y, weights = y / np.maximum(trials, 1), weights * trials
    elif "trials" in given:
        raise ValueError("trials needs the Binomial family")
    if counted and family.form.family not in (GAUSSIAN, GAMMA):
        counts = _whole(y * weights) | (_whole(y) & (family.form.family != BINOMIAL))
        counts &= _whole(weights) | (family.form.family != BINOMIAL)
        advice = "Give counts with their trials or exposure, or use cov_type='HC0'"
        _columns.require(counts | ~used, y_name, "(with its weights) is not a whole count", advice)
    return Table(
        y,
        np.array([column[keep] for column in design.values()]).reshape(len(design), len(y)),
        position[keep],
        total_offset(given.get("offset"), given.get("exposure"), len(y)),
        weights,
        given.get("trials", ones),
        repeats.astype(int),
        given["groups"].astype(int) if "groups" in given else None,
        None if index is None else index[keep],
        y_name,
        x_name,
        list(design),
        zone,
        int((~keep).sum()),
    )


def _whole(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.rint(values)) <= 1e-6 + 1e-12 * np.abs(values)


@dataclass(frozen=True)
class Rows:
    """The rows that carry weight, sorted, with an orthonormal basis of the covariates.

    Coefficients on the basis times `to_params` are those of the user's columns.
    """

    y: np.ndarray
    x: np.ndarray
    offset: np.ndarray
    weights: np.ndarray  # with the trials and the repeats
    trials: np.ndarray
    repeats: np.ndarray
    groups: np.ndarray | None
    basis: np.ndarray
    to_params: np.ndarray
    nobs: int


def sorted_rows(table: Table, expand: bool) -> Rows:
    """Sort by x and then by all else, so that one seed gives one result in any row order.

    Frequency weights become repeated rows if `expand`, and else ordinary weights.
    """
    rows = np.flatnonzero(table.weights * table.repeats > 0)
    rows = rows[np.argsort(table.x[rows], kind="stable")]
    if (np.diff(table.x[rows]) == 0).any():
        keys = [table.y, table.repeats, table.weights, table.offset, *table.exog, table.x]
        keys = [key[rows] for key in (table.groups, *keys) if key is not None]
        rows = rows[np.lexsort([key for key in keys if np.ptp(key)] or keys[-1:])]
    nobs, weights = int(table.repeats[rows].sum()), table.weights * table.repeats
    if expand:
        rows, weights = np.repeat(rows, table.repeats[rows]), table.weights
    needed = len(table.names) + 2 + expand
    if len(rows) < needed:
        raise ValueError(
            f"too few rows: {len(table.names)} covariates and a break need at least {needed}, "
            f"and there are {len(rows)}"
        )
    if np.ptp(table.x[rows]) == 0:
        raise ValueError(f"{table.x_name!r} is constant, so there is nowhere to put a break")
    if np.ptp(table.y[rows]) == 0 and (np.ptp(table.offset[rows]) == 0 or not table.y[rows].any()):
        raise ValueError(f"the response {table.y_name!r} is constant, so there is nothing to fit")
    basis, to_params = orthonormal(table.exog[:, rows], weights[rows], table.names)
    groups = None if table.groups is None else np.unique(table.groups[rows], return_inverse=True)[1]
    y, x, offset, trials = (
        column[rows] for column in (table.y, table.x, table.offset, table.trials)
    )
    repeats = np.ones(len(rows)) if expand else table.repeats[rows]
    return Rows(y, x, offset, weights[rows], trials, repeats, groups, basis, to_params, nobs)


def orthonormal(
    columns: np.ndarray, weights: np.ndarray, names: list[str] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A basis that is orthonormal under `weights`, and the map from it back to the columns.

    With `names`, collinear columns are an error.
    """
    size = len(columns)
    shift = np.eye(size)
    # Subtracting the means first keeps every digit of a covariate such as 1e9 + noise.
    for k in np.flatnonzero((np.ptp(columns, axis=1) == 0) & (columns[:, 0] != 0))[:1]:
        means = columns.mean(axis=1) * (np.arange(size) != k)
        shift[k] -= means / columns[k, 0]
        columns = columns - means[:, None]
    root = np.sqrt(weights)
    q, r = np.linalg.qr((columns * root).T)
    for k in (
        np.flatnonzero(np.abs(np.diag(r)) <= 1e-10 * np.linalg.norm(r, axis=0)) if names else ()
    ):
        assert names is not None
        share = np.abs(np.linalg.solve(r[:k, :k], r[:k, k])) * np.linalg.norm(r[:k, :k], axis=0)
        others = [names[m] for m in np.flatnonzero(share > 1e-6 * np.linalg.norm(r[:, k]))]
        cause = f"collinear with {others}" if others else "constant or zero, and so collinear"
        raise ValueError(f"the covariate {names[k]!r} is {cause}; drop it")
    return np.ascontiguousarray(q.T / root), shift @ np.linalg.inv(r)
