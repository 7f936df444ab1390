"""What results need from a model.

A model hands over these records. For anything further, results call only its public `scan`,
`fit`, `null_tail` and `simulate_null`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tohm.exceptions import ModelRequiredError


@dataclass(frozen=True)
class Description:
    """A test in words. `details` are further (label, text) rows for the summary."""

    model: str
    endog: str
    null: str
    alternative: str
    statistic: str
    details: tuple[tuple[str, str], ...] = ()
    #: (axis, value) pairs: the slices of the grid in which the model jumps with theta. The
    #: value None stands for the whole axis.
    jumps: tuple[tuple[str, float | None], ...] = ()
    #: An axis whose coordinates are reported modulo 360.
    longitude: str | None = None


@dataclass(frozen=True, eq=False)
class Estimates:
    """The fit at theta-hat. `df_resid` is None where intervals use the normal law."""

    params: pd.Series
    cov: np.ndarray
    effects: tuple[str, ...]
    llf: float
    llnull: float
    nobs: int
    n_dropped: int = 0
    df_resid: float | None = None
    #: False when the field is a robust score, whose fall from its peak has no known law.
    likelihood_field: bool = True


@dataclass(frozen=True, eq=False)
class Curves:
    """Data along one axis, with fitted curves over `x`. With `edges`, the data are a histogram."""

    data_x: Any
    data_y: np.ndarray
    x: Any
    null: np.ndarray
    fit: np.ndarray
    labels: tuple[str, str]
    edges: np.ndarray | None = None
    log: bool = False
    marker: Any = None


@dataclass(frozen=True, eq=False)
class Sky:
    """Events in two dimensions, with the fitted source and radial profiles around it."""

    x: np.ndarray
    y: np.ndarray
    source: tuple[float, float]
    labels: tuple[str, str]
    profile: Curves


@dataclass(frozen=True, eq=False)
class Fitted:
    """What the fit at theta-hat can do while its model is at hand. None means: not applicable."""

    predict: Callable[..., Any] | None = None
    residuals: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
    picture: Callable[[], Curves | Sky] | None = None


class DetachedModel:
    """Stands in for the model of a loaded result: it keeps the names and can do nothing else."""

    def __init__(self, endog_names: str, exog_names: list[str]) -> None:
        self.endog_names, self.exog_names = endog_names, exog_names

    def __bool__(self) -> bool:
        return False

    def __getattr__(self, name: str) -> Any:
        raise model_required(f"model.{name}")


def model_required(what: str) -> ModelRequiredError:
    """The error for a request that a result without a model cannot serve."""
    return ModelRequiredError(
        f"{what} needs the model and its data, which this result does not hold: it was loaded "
        "from a file or made by global_pvalue"
    )
