"""Read a regression's columns as people have them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.models.breakpoint.families import Family
from tohm.models.breakpoint.rows import Table
from tohm.models.breakpoint.solver import BINOMIAL, GAMMA, GAUSSIAN


def covariates(exog: Any, n: int) -> dict[str, np.ndarray]:
    """The columns of a design matrix by name, as statsmodels names them. None is an intercept."""
    if exog is None:
        return {"const": np.ones(n)}
    if isinstance(exog, pd.Series | pd.Index):
        exog = pd.DataFrame({inputs.label(exog, "x1"): exog})
    if isinstance(exog, Mapping):
        exog = pd.DataFrame({name: list(column) for name, column in exog.items()})
    if isinstance(exog, pd.DataFrame):
        if len(set(map(str, exog.columns))) < exog.shape[1]:
            raise ValueError(f"exog repeats a column name: {list(exog.columns)}")
        return {
            str(name): inputs.numbers_or_days(column, str(name))[0] for name, column in exog.items()
        }
    array = exog if isinstance(exog, np.ndarray) else np.asarray(exog, dtype=object)
    if array.ndim not in (1, 2):
        raise ValueError(f"exog must have one or two dimensions; its shape is {array.shape}")
    columns: dict[str, np.ndarray] = {}
    for values in (array[:, None] if array.ndim == 1 else array).T:
        name = f"x{len(columns) + ('const' not in columns)}"
        column = inputs.numbers_or_days(values, name)[0]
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


def _common_index(held: Mapping[str, Any]) -> pd.Index | None:
    """The labels of the rows. Columns pair by position, so shuffled labels are a trap."""
    labelled = {k: v.index for k, v in held.items() if isinstance(v, pd.Series | pd.DataFrame)}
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
    y_name, x_name, paired = inputs.label(endog, "y"), inputs.label(x, "x"), None
    held = {"endog": endog, "exog": exog, "x": x, **extras}
    if family.form.family == BINOMIAL and np.ndim(endog) == 2 and np.shape(endog)[1] == 2:
        if "trials" in extras:
            raise ValueError("give trials, or a response of (successes, failures), not both")
        pair = pd.DataFrame(endog)
        y_name = str(pair.columns[0]) if isinstance(endog, pd.DataFrame) else "y"
        endog, paired = pair.iloc[:, 0], inputs.numeric(pair.iloc[:, 1], "failures")
    y = inputs.numeric(endog, y_name)
    design, (position, zone) = covariates(exog, len(y)), inputs.numbers_or_days(x, x_name)
    if paired is not None:
        extras["trials"] = y + paired
    given, labels = {}, {role: inputs.label(values, role) for role, values in extras.items()}
    for role, values in extras.items():
        if role == "groups":
            codes = pd.factorize(inputs.as_series(values, role).astype(str), sort=True)[0]
            values = np.where(pd.isna(inputs.as_series(values, role)), np.nan, codes)
        values = np.full(len(y), values) if np.ndim(values) == 0 else values
        given[role] = inputs.numeric(values, labels[role])
    named = [(y_name, y), (x_name, position), *design.items()]
    named += [(labels[role], column) for role, column in given.items()]
    keep = inputs.complete_rows(named, missing)
    index = _common_index(held)
    y, given = y[keep], {role: column[keep] for role, column in given.items()}
    for role in {"trials", "weights", "freq_weights"} & set(given):
        inputs.require(given[role] >= 0, labels[role], "is negative")
    for role in {"trials", "freq_weights"} & set(given):
        inputs.require(_whole(given[role]), labels[role], "is not a whole number")
    if "exposure" in given:
        if family.link_name != "log":
            raise ValueError("exposure needs the log link; use offset with another link")
        inputs.require(given["exposure"] > 0, labels["exposure"], "is not positive")
    ones = np.ones(len(y))
    weights, repeats = (
        given.get("weights", ones),
        np.rint(given.get("freq_weights", ones)).astype(int),
    )
    used = weights * repeats > 0
    family.check(np.where(used, y, 1), y_name)
    if family.form.family == BINOMIAL:
        trials = given.get("trials", ones)
        fault = f"is above its trials {labels['trials']!r}" if "trials" in given else "is above 1"
        advice = "" if "trials" in given else "For counts of cases, give trials"
        inputs.require((y <= trials) | ~used, y_name, fault, advice)
        y, weights = y / np.maximum(trials, 1), weights * trials
    elif "trials" in given:
        raise ValueError("trials needs the Binomial family")
    if counted and family.form.family not in (GAUSSIAN, GAMMA):
        counts = _whole(y * weights) | (_whole(y) & (family.form.family != BINOMIAL))
        counts &= _whole(weights) | (family.form.family != BINOMIAL)
        advice = "Give counts with their trials or exposure, or use cov_type='HC0'"
        inputs.require(counts | ~used, y_name, "(with its weights) is not a whole count", advice)
    exog = np.array([column[keep] for column in design.values()]).reshape(len(design), len(y))
    offset = total_offset(given.get("offset"), given.get("exposure"), len(y))
    groups = given["groups"].astype(int) if "groups" in given else None
    index, dropped = None if index is None else index[keep], int((~keep).sum())
    columns = y, exog, position[keep], offset, weights, given.get("trials", ones)
    return Table(*columns, repeats, groups, index, y_name, x_name, list(design), zone, dropped)


def _whole(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.rint(values)) <= 1e-6 + 1e-12 * np.abs(values)
