"""The records that a search hands over, and that summaries, plots and storage take."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tohm.exceptions import ModelRequiredError
from tohm.geometry.grid import Grid
from tohm.inference.analysis import Analysis
from tohm.inference.protocol import Note


@dataclass(frozen=True)
class Description:
    """A test in words. `details` are further (label, text) rows for the summary."""

    null: str
    alternative: str
    statistic: str
    details: tuple[tuple[str, str], ...] = ()
    #: (axis, value) pairs: the slices of the grid in which the model jumps with theta. The
    #: value None stands for the whole axis.
    jumps: tuple[tuple[str, float | None], ...] = ()
    #: An axis whose coordinates are reported modulo 360.
    longitude: str | None = None
    model: str = "external scan"
    endog: str = "field"
    #: The two axes of a map, and how much longer a unit of the second is than one of the first.
    plane: tuple[str, str, float] | None = None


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
    #: False for a robust score stored in format version 1, without a profile that locates theta.
    likelihood_field: bool = True
    #: The parameters of effects that earlier searches found, for which no Wald test is valid.
    held: tuple[str, ...] = ()

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return pd.Series(np.sqrt(np.diag(self.cov)), self.params.index)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values."""
        df, tails = self.df_resid, -(self.params / self.bse.where(self.bse > 0)).abs()
        tails[list(self.held)] = np.nan
        return 2 * (special.ndtr(tails) if df is None else special.stdtr(df, tails))

    def conf_int(self, alpha: float) -> pd.DataFrame:
        """Wald intervals."""
        df, level = self.df_resid, 1 - alpha / 2
        half = self.bse * (special.ndtri(level) if df is None else special.stdtrit(df, level))
        return pd.DataFrame({0: self.params - half, 1: self.params + half})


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
    #: The place of the effect, or an array of several.
    marker: Any = None
    #: The lower and upper ends of a 95% band around the fit.
    band: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class Sky:
    """Events in two dimensions, with the fitted source and radial profiles around it."""

    x: np.ndarray
    y: np.ndarray
    #: Its two coordinates; for several sources, two arrays.
    source: tuple[Any, Any]
    labels: tuple[str, str]
    profile: Curves


@dataclass(frozen=True, eq=False)
class Fitted:
    """What the fit at theta-hat can do while its model is at hand. None means: not applicable."""

    predict: Callable[..., Any] | None = None
    residuals: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
    picture: Callable[[], Curves | Sky] | None = None
    #: The field that locates the effect, on any grid.
    profile: Callable[[Grid], np.ndarray] | None = None
    #: Refits this effect and those that the null holds together, with their places free.
    refine: Callable[[], "Refinement"] | None = None
    #: Takes new data, a level alpha and further columns; gives a prediction's summary frame.
    band: Callable[..., pd.DataFrame] | None = None


@dataclass(frozen=True, eq=False)
class Place:
    """One coordinate of an effect, as a float on the grid's axis.

    `name` is its entry in the parameters, or None if it was held. Where the model jumps with it,
    `gaps` has a row for each likely gap between observed values: its two ends, and twice the fall
    of the log-likelihood from the best gap. For a kink, `falls` has a row for each of some places
    around it: the place, and that fall.
    """

    value: float
    name: str | None
    gaps: np.ndarray | None = None
    falls: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Effect:
    """A place on each axis of the grid, and the names of the effect's own coefficients."""

    places: dict[str, Place]
    coefficients: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Slopes:
    """The `edges` of a regression's segments, and each slope as `weights` on the parameters."""

    edges: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Refinement:
    """The joint fit of some `effects`, in the order found, with their places free.

    The parameters of `estimates` include the free coordinates, and are named by `numbered`. Its
    null is the one without any effect. `fitted` predicts and draws the whole. `state` is whatever
    the model's ``_with_effects_in_null`` needs; like `fitted`, it is not saved.
    """

    estimates: Estimates
    effects: tuple[Effect, ...]
    fitted: Fitted = Fitted()
    slopes: Slopes | None = None
    notes: tuple[Note, ...] = ()
    state: Any = None


def numbered(name: str, effect: int, count: int) -> str:
    """The name of a parameter of one of `count` effects: eta, or else eta_1, or xi_1[x]."""
    stem, bracket, term = name.partition("[")
    return name if count == 1 else f"{stem}_{effect + 1}{bracket}{term}"


@dataclass(frozen=True, eq=False)
class Findings:
    """What a search reports of its fit at one grid point."""

    description: Description
    estimates: Estimates | None
    fitted: Fitted
    notes: Sequence[Note] = ()


@dataclass(frozen=True, eq=False)
class Outcome:
    """All that a result holds. Of `model`, results call only the public methods."""

    analysis: Analysis
    description: Description
    estimates: Estimates | None = None
    fitted: Fitted | None = None
    model: Any = None
    #: The refinement that a file held.
    stored: Refinement | None = None

    @cached_property
    def refinement(self) -> Refinement:
        """The fit with theta free, which is made when it is first asked for."""
        return self.stored or self.require((self.fitted or Fitted()).refine, "refined")()

    def refinement_if_any(self) -> Refinement | None:
        """`refinement`, or None if the model has none or cannot find it."""
        try:
            return self.refinement if self.stored or (self.fitted and self.fitted.refine) else None
        except (ValueError, ArithmeticError):
            return None

    @property
    def field(self) -> np.ndarray:
        """The observed field."""
        if self.analysis.observed.field is None:
            raise ValueError("this result holds no field: only its maximum was given")
        return self.analysis.observed.field

    @property
    def grid(self) -> Grid:
        """The points that were searched."""
        if self.analysis.spec.grid is None:
            raise ValueError("this result holds no grid: only the field's maximum was given")
        return self.analysis.spec.grid

    @property
    def theta_hat(self) -> pd.Series:
        """Where the maximum lies, if that is known."""
        peak = self.analysis.observed.peak
        return self.reported(self.grid.point(peak)) if peak else pd.Series(dtype=float)

    @property
    def profile(self) -> np.ndarray:
        """The field that locates the effect."""
        profile = self.analysis.observed.profile
        return self.field if profile is None else profile

    def reported(self, points: Any) -> Any:
        """One point, or a table of them, with a longitude brought into [0, 360)."""
        if (name := self.description.longitude) is not None:
            points[name] %= 360
        return points

    def require_law(self, what: str) -> None:
        """Refuse the request `what` if no law was given."""
        if not self.analysis.spec.law.known:
            raise ValueError(f"{what} needs the field's law, and global_pvalue was given none")

    def require(self, part: Any, what: str) -> Any:
        """Return a part of the fit, or say why the request `what` cannot have it."""
        if part is None or isinstance(part, DetachedModel):
            if self.fitted is None:
                raise model_required(what)
            raise AttributeError(f"{what} does not apply to a {self.description.model} fit")
        return part


@dataclass(frozen=True, eq=False)
class SequentialTests:
    """Tests at the level `alpha`, each with the effects of those before it in its null."""

    tests: tuple[Outcome, ...]
    alpha: float
    notes: tuple[Note, ...]

    @property
    def found(self) -> tuple[Outcome, ...]:
        """The tests that rejected."""
        return self.tests[: -1 if self.tests[-1].analysis.tail.pvalue > self.alpha else None]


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
