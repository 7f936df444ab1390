"""The records that a search hands over, and that summaries, plots and storage take.

    Findings         what a model reports at theta-hat: a Description, Estimates and a Fitted
    Refinement       the fit with theta free: Estimates, and an Effect with its Places for each
    Outcome          one whole test: the findings, with the Analysis that gave the p-value
    SequentialTests  several Outcomes, each with the effects of the earlier ones in its null

`Curves` and `Sky` are what a model supplies for a picture of its fit.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from tohm.exceptions import ModelRequiredError
from tohm.geometry.grid import Grid
from tohm.inference.analysis import Analysis
from tohm.inference.protocol import Note
from tohm.inference.sets import SetTest
from tohm.inference.tail import TailProbability

#: Positions along one axis, as the user gave them: numbers or dates.
Positions: TypeAlias = np.ndarray | pd.DatetimeIndex
#: A value for each row of some data. It is a Series if the rows had labels.
RowValues: TypeAlias = pd.Series | np.ndarray

_Part = TypeVar("_Part")
_Points = TypeVar("_Points", pd.Series, pd.DataFrame)


@dataclass(frozen=True)
class Description:
    """A test in words, and what the results must know of its axes."""

    null: str
    alternative: str
    #: The name of the field's value at one point, such as "signed root".
    statistic: str
    #: Further (label, text) rows for the summary.
    details: tuple[tuple[str, str], ...] = ()
    #: (axis, value) pairs: the slices of the grid in which the model jumps with theta. The
    #: value None stands for the whole axis.
    jumps: tuple[tuple[str, float | None], ...] = ()
    #: An axis whose coordinates are reported modulo 360.
    longitude: str | None = None
    #: The name of the model's class.
    model: str = "external scan"
    #: The name of the data.
    endog: str = "field"
    #: The two axes of a map, and how much longer a unit of the second is than one of the first.
    plane: tuple[str, str, float] | None = None


def wald_quantile(df_resid: float | None, alpha: float) -> float:
    """How many standard errors a two-sided interval reaches: by Student's t, or the normal law."""
    level = 1 - alpha / 2
    if df_resid is None:
        return special.ndtri(level)
    return special.stdtrit(df_resid, level)


@dataclass(frozen=True, eq=False)
class Estimates:
    """The parameters of one fit, with their covariance."""

    params: pd.Series
    cov: np.ndarray
    #: The names of the tested parameters.
    effects: tuple[str, ...]
    #: The log-likelihoods of this fit and of its null.
    llf: float
    llnull: float
    nobs: int
    #: The rows that were left out for missing values.
    n_dropped: int = 0
    #: The degrees of freedom of Student's t; None where intervals use the normal law.
    df_resid: float | None = None
    #: False only for a robust score that was stored in format version 1; see legacy.py.
    likelihood_field: bool = True
    #: The parameters of effects that earlier searches found, for which no Wald test is valid.
    held: tuple[str, ...] = ()
    #: The least and the greatest value of each parameter that has either, by name. An open end is
    #: infinite. No interval reaches past them.
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return pd.Series(np.sqrt(np.diag(self.cov)), index=self.params.index)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values; NaN for a parameter that is `held` or has no error."""
        errors = self.bse
        sizes = (self.params / errors.where(errors > 0)).abs()
        sizes[list(self.held)] = np.nan
        if self.df_resid is None:
            return 2 * special.ndtr(-sizes)
        return 2 * special.stdtr(self.df_resid, -sizes)

    def conf_int(self, alpha: float) -> pd.DataFrame:
        """Wald intervals, cut at the `bounds`, with their ends in columns 0 and 1."""
        half_width = self.bse * wald_quantile(self.df_resid, alpha)
        intervals = pd.DataFrame({0: self.params - half_width, 1: self.params + half_width})
        for name, (least, greatest) in self.bounds.items():
            intervals.loc[name] = intervals.loc[name].clip(least, greatest)
        return intervals


@dataclass(frozen=True, eq=False)
class Curves:
    """Data along one axis, with the fitted curves."""

    #: Where the data lie; None for a histogram, which has `edges`.
    data_x: Positions | None
    data_y: np.ndarray
    #: Where the curves `null` and `fit` were evaluated.
    x: Positions
    null: np.ndarray
    fit: np.ndarray
    #: The labels of the horizontal and the vertical axis.
    labels: tuple[str, str]
    edges: np.ndarray | None = None
    #: Whether the vertical axis is logarithmic.
    log: bool = False
    #: The place of the effect, or an array of several.
    marker: float | Positions | None = None
    #: The lower and upper ends of a 95% band around the fit.
    band: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class Sky:
    """Events in two dimensions, with the fitted source."""

    x: np.ndarray
    y: np.ndarray
    #: The source's two coordinates; for several sources, two arrays.
    source: tuple[float | np.ndarray, float | np.ndarray]
    labels: tuple[str, str]
    #: The events and the fits against the distance from the source.
    profile: Curves


@dataclass(frozen=True, eq=False)
class Fitted:
    """What a fit can do while its model is at hand. None marks what does not apply to it."""

    #: Takes new data, or None for the model's own, and further columns by name.
    predict: Callable[..., RowValues] | None = None
    #: By kind: "response", "pearson" and "deviance".
    residuals: Mapping[str, Callable[[], RowValues]] = field(default_factory=dict)
    picture: Callable[[], Curves | Sky] | None = None
    #: The field that locates the effect, on any grid.
    profile: Callable[[Grid], np.ndarray] | None = None
    #: Refits this effect and those that the null holds together, with their places free.
    refine: Callable[[], "Refinement"] | None = None
    #: Takes new data, a level alpha and further columns; gives a prediction's summary frame.
    band: Callable[..., pd.DataFrame] | None = None


@dataclass(frozen=True, eq=False)
class Place:
    """One coordinate of a refined effect.

    A break also has its profile likelihood, as deviance drops: twice the log-likelihood at the
    best place, minus that at another.
    """

    #: The coordinate, as a float on the grid's axis.
    value: float
    #: Its entry in the parameters, or None if it was held fixed.
    name: str | None
    #: For a step, a row for each likely gap between observed values: the gap's lower end, its
    #: upper end and its deviance drop.
    gaps: np.ndarray | None = None
    #: For a kink, a row for each of some places around it: the place and its deviance drop.
    deviance_drops: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Effect:
    """A place on each axis of the grid, and the names of the effect's own coefficients."""

    places: dict[str, Place]
    coefficients: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Slopes:
    """The segments of a regression with breaks."""

    #: The ends of the segments, from left to right.
    edges: np.ndarray
    #: A row for each segment, whose product with the parameters is its slope. It is NaN for a
    #: segment that has no one slope.
    weights: np.ndarray
    #: Why a segment has none, or what the slopes leave out.
    remark: str | None = None
    #: The natural log of the factor by which a unit of the linear predictor multiplies the
    #: response; None if it does not act as a factor.
    log_unit: float | None = None

    @property
    def is_straight(self) -> np.ndarray:
        """Flag the segments that have a slope."""
        return ~np.isnan(self.weights).any(axis=1)


@dataclass(frozen=True, eq=False)
class Jumps:
    """The changes of a regression's linear predictor at its breaks."""

    #: A row for each effect, whose product with the parameters is its jump.
    weights: np.ndarray
    #: What the jumps are averaged over, if anything.
    remark: str | None = None


@dataclass(frozen=True, eq=False)
class Refinement:
    """The joint fit of some effects, with their places free."""

    #: The parameters include the free coordinates, and are named by `numbered`. The null is the
    #: model without any effect.
    estimates: Estimates
    #: In the order in which they were found.
    effects: tuple[Effect, ...]
    #: Predicts and draws the whole fit. It is not saved.
    fitted: Fitted = Fitted()
    slopes: Slopes | None = None
    jumps: Jumps | None = None
    notes: tuple[Note, ...] = ()
    #: Whatever the model needs to put these effects in its null. Only it knows the type, and it
    #: is not saved.
    state: Any = None


def conditional_names(effects: Iterable[Sequence[str]]) -> list[str]:
    """Among the coefficients of some effects, those whose p-values are conditional on the place.

    A global p-value is that of a whole effect. It stands for the effect's coefficient if there is
    only one. Of several, any may be zero though the effect is real, so each gets its own Wald test.
    """
    return [name for coefficients in effects if len(coefficients) > 1 for name in coefficients]


def numbered(name: str, effect: int, count: int) -> str:
    """The name of a parameter of one of `count` effects, which are indexed from 0.

    >>> numbered("eta", 0, 1), numbered("eta", 0, 2), numbered("xi[x]", 1, 2)
    ('eta', 'eta_1', 'xi_2[x]')
    """
    if count == 1:
        return name
    stem, bracket, term = name.partition("[")
    return f"{stem}_{effect + 1}{bracket}{term}"


@dataclass(frozen=True, eq=False)
class Findings:
    """What a search reports of its fit at one grid point."""

    description: Description
    #: None if the search fits nothing, as for a user's own statistic.
    estimates: Estimates | None
    fitted: Fitted
    notes: Sequence[Note] = ()


@dataclass(frozen=True, eq=False)
class Outcome:
    """All that the result of one test holds."""

    analysis: Analysis
    description: Description
    estimates: Estimates | None = None
    #: None for a result that was loaded from a file or made by `global_pvalue`.
    fitted: Fitted | None = None
    #: The user's model, of which results call only the public methods; a `DetachedModel`; or None.
    model: Any = None
    #: The refinement that a file held.
    stored: Refinement | None = None

    @property
    def fitted_or_empty(self) -> Fitted:
        """`fitted`, or a record that can do nothing if there is none."""
        return Fitted() if self.fitted is None else self.fitted

    @cached_property
    def refinement(self) -> Refinement:
        """The fit with theta free, which is made when it is first asked for."""
        if self.stored is not None:
            return self.stored
        refine = self.require(self.fitted_or_empty.refine, "refined")
        return refine()

    def refinement_if_any(self) -> Refinement | None:
        """`refinement`, or None if the model has none or cannot find it."""
        if self.stored is None and self.fitted_or_empty.refine is None:
            return None
        try:
            return self.refinement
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
        """Where the maximum lies; empty if only its value is known."""
        peak = self.analysis.observed.peak
        if not peak:
            return pd.Series(dtype=float)
        return self.wrap_longitude(self.grid.point(peak))

    @property
    def profile(self) -> np.ndarray:
        """The field that locates the effect: the observed one, unless that is a robust score."""
        profile = self.analysis.observed.profile
        return self.field if profile is None else profile

    def wrap_longitude(self, points: _Points) -> _Points:
        """Bring any longitude of one point, or of a table of them, into [0, 360), in place."""
        longitude = self.description.longitude
        if longitude is not None:
            points[longitude] %= 360
        return points

    def require_law(self, what: str) -> None:
        """Refuse the request `what` if no law was given."""
        if not self.analysis.spec.law.known:
            raise ValueError(f"{what} needs the field's law, and global_pvalue was given none")

    def require_ec(self, what: str) -> None:
        """Refuse the request `what` if there is no EC estimate."""
        self.require_law(what)
        if not self.analysis.null.has_ec:
            raise ValueError(f"{what} needs the null fields, and only their maxima were given")

    def require(self, part: _Part | None, what: str) -> _Part:
        """Return a part of the fit, or say why the request `what` cannot have it."""
        if part is not None and not isinstance(part, DetachedModel):
            return part
        if self.fitted is None:
            raise _model_required(what)
        raise AttributeError(f"{what} does not apply to a {self.description.model} fit")


@dataclass(frozen=True, eq=False)
class Stage:
    """One test for more effects than the `held` ones, which `added` so many."""

    held: int
    added: int
    #: Its null hypothesis in words.
    null: str
    #: Its p-value, which allows for both the single test and that of the `sets`.
    tail: TailProbability
    #: None if the sets were not weighed.
    sets: SetTest | None


@dataclass(frozen=True, eq=False)
class SequentialTests:
    """A search for several effects at the level `alpha`."""

    #: A test that each effect passed, and then any test for one more that failed.
    tests: tuple[Outcome, ...]
    #: The test of each effect beside all the others. The refined fit of the last is that of all.
    found: tuple[Outcome, ...]
    alpha: float
    #: Empty for a file of format version 2, whose search looked neither ahead nor back.
    stages: tuple[Stage, ...]
    notes: tuple[Note, ...]

    @property
    def first_null(self) -> str:
        """The null hypothesis without any effect, in words."""
        return self.stages[0].null if self.stages else self.tests[0].description.null

    @property
    def any_effect(self) -> TailProbability:
        """The global p-value that there is any effect at all."""
        return self.stages[0].tail if self.stages else self.tests[0].analysis.tail


def effects_with_tests(tests: Sequence[Outcome]) -> list[tuple[Effect, Outcome | None]]:
    """Each effect in the refined fit of the last of some successive tests, with its own test.

    The null of the first of them may already hold effects. Their tests are not here, and are None.
    """
    effects = tests[-1].refinement.effects
    test_of = dict(zip(reversed(effects), reversed(tests)))
    return [(effect, test_of.get(effect)) for effect in effects]


class DetachedModel:
    """Stands in for the model of a loaded result: it keeps the names and can do nothing else.

    statsmodels' ``summary_col`` reads those names from a result's model.
    """

    def __init__(self, endog_names: str, exog_names: list[str]) -> None:
        self.endog_names = endog_names
        self.exog_names = exog_names

    def __bool__(self) -> bool:
        return False

    def __getattr__(self, name: str) -> NoReturn:
        raise _model_required(f"model.{name}")


def _model_required(what: str) -> ModelRequiredError:
    """The error for a request that a result without a model cannot serve."""
    return ModelRequiredError(
        f"{what} needs the model and its data, which this result does not hold: it was loaded "
        "from a file or made by global_pvalue"
    )
