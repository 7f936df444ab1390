"""A regression's rows: in the user's order, and sorted by x for the solver."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tohm.numerics.linear import orthonormal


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
