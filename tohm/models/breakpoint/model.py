"""Test a regression for a break at an unknown point."""

import copy
import sys
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.geometry.limits import limits
from tohm.inference.laws import Gaussian, checked_law
from tohm.models.base import TOHMModel
from tohm.models.breakpoint.errors.ar_search import SerialSearch
from tohm.models.breakpoint.errors.autoregression import Autoregression
from tohm.models.breakpoint.errors.hac import HacSearch
from tohm.models.breakpoint.errors.robust import RobustSearch
from tohm.models.breakpoint.grid import default_grid
from tohm.models.breakpoint.problem import Break, BreakProblem, with_shifts
from tohm.models.breakpoint.reading.arrays import changed_columns, column_sources, read_table
from tohm.models.breakpoint.reading.formula import Formula
from tohm.models.breakpoint.reading.rows import periods_of, sorted_rows, written_out
from tohm.models.breakpoint.search import BreakSearch
from tohm.models.breakpoint.solvers.families import LOGISTIC, as_family
from tohm.models.breakpoint.solvers.nullfit import Regression
from tohm.models.breakpoint.solvers.solver import GAUSSIAN
from tohm.results.records import Refinement

_SHAPES = {"step": 0.0, "kink": 1.0, "quadratic": 2.0}
_COLUMN_OPTIONS = ("trials", "offset", "exposure", "weights", "freq_weights", "groups", "time")
_SEARCHES = {
    "nonrobust": BreakSearch,
    "HC0": RobustSearch,
    "cluster": RobustSearch,
    "HAC": HacSearch,
}
_FEW_REPEATS = 200_000


def _callers_names() -> Mapping[str, Any]:
    """The variables of whoever called the calling function, for use in a formula."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class BreakpointGLM(TOHMModel):
    r"""Search a generalised linear model for a break along `x`.

    The linear predictor gains the term :math:`\xi\, (x - \theta)^\alpha\, 1\{x \ge \theta\}`: a
    step for ``alpha`` 0, a kink for 1, a quadratic for 2. The test is of :math:`\xi = 0`, and the
    field is the signed root of the likelihood ratio. With `changes`, the term is a step times each
    of some covariates, and for several of them the field is the likelihood ratio itself.

    Parameters
    ----------
    endog : array_like
        The response. For the Binomial family: 0/1, counts with `trials`, or two columns of
        successes and failures.
    exog : array_like or None
        The covariates under the null. As in statsmodels no intercept is added; None is an
        intercept alone.
    x : array_like or str
        The numbers or dates along which to search, or the name of a column of `exog`. It need
        not be a covariate. Dates count in days.
    family : statsmodels family, optional
        Gaussian (the default), Binomial, Poisson, Gamma or NegativeBinomial, with a power, log,
        logit, probit, log-log, complementary log-log or Cauchy link.
    trials : array_like, optional
        The binomial trials of each row.
    offset, exposure : array_like, optional
        A known term of the linear predictor; of `exposure`, its log.
    weights : array_like, optional
        Variance weights: a row is the mean of so many observations. Zero leaves it out.
    freq_weights : array_like, optional
        How many times each row occurs.
    scale : float, optional
        A known dispersion. By default it is estimated for the Gaussian and Gamma families, and
        is 1 for the others.
    alternative : {"two-sided", "greater", "less"}
        The sign of xi under the alternative.
    shape : {"kink", "step", "quadratic"} or a sequence of them, optional
        The breaks of the default grid, and of a grid without an ``alpha`` axis; by default a kink.
    side : {"right", "left"}
        On the left, the term is :math:`\xi\, (\theta - x)^\alpha` where :math:`x < \theta`, as for
        a rise to a plateau.
    changes : "all" or a list of str, optional
        The terms of the null whose coefficients change at theta. The changes are named
        ``xi[term]``.
    trim : float
        The share of rows at each end of `x` that the default grid leaves out.
    cov_type : {"nonrobust", "HC0", "cluster", "HAC"}
        The last three scan a robust score, and so allow heteroskedasticity and overdispersion;
        and also dependence within `groups`, or serial correlation.
    groups : array_like, optional
        The cluster of each row.
    ar : int
        The order of autoregressive errors in a linear model. Their coefficients, ``ar.L1``, ...,
        are refitted under both hypotheses by exact likelihood. Periods may be missing.
    maxlags : int, optional
        The lags of the HAC variance; by default they follow the correlation of the residuals.
    time : array_like, optional
        The numbers or dates that order the rows for `ar` or HAC; by default `x`.
    missing : {"raise", "drop"}
        What to do with rows that lack a value in any column.

    Examples
    --------
    >>> from statsmodels.datasets import nile
    >>> flow = nile.load_pandas().data
    >>> model = BreakpointGLM.from_formula("volume ~ 1", flow, x="year", shape="step")
    >>> model.fit(rng=0, method="importance").theta_hat.to_dict()
    {'theta': 1898.5, 'alpha': 0.0}
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        x: Any,
        family: Any = None,
        *,
        trials: Any = None,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        scale: float | None = None,
        alternative: str = "two-sided",
        shape: str | Sequence[str] | None = None,
        side: str = "right",
        changes: str | Sequence[str] | None = None,
        trim: float = 0.1,
        cov_type: str = "nonrobust",
        groups: Any = None,
        ar: int = 0,
        maxlags: int | None = None,
        time: Any = None,
        missing: str = "raise",
    ) -> None:
        checked_law(Gaussian(), alternative)
        self.family, self.alternative = as_family(family), alternative
        self.cov_type = inputs.choice(cov_type, "cov_type", ("nonrobust", "HC0", "cluster", "HAC"))
        ar, robust = inputs.whole_number(0 if ar is None else ar, "ar", 0), cov_type != "nonrobust"
        shape = ("kink" if changes is None else "step") if shape is None else shape
        shapes = [shape] if isinstance(shape, str) or not np.iterable(shape) else list(shape)
        alphas = sorted({_SHAPES[inputs.choice(s, "shape", tuple(_SHAPES))] for s in shapes})
        serial = ar > 0 or cov_type == "HAC"
        for clash, message in (
            (
                (groups is None) == (cov_type == "cluster"),
                "cov_type='cluster' and groups go together: give both or neither",
            ),
            (ar and robust, f"ar models the errors, and cov_type={cov_type!r} does not: give one"),
            (
                ar and not self.family.linear,
                "ar is for linear models; for others use cov_type='HAC'",
            ),
            (
                ar and scale is not None,
                "ar estimates the errors' variance, so it cannot take scale",
            ),
            (maxlags is not None and cov_type != "HAC", "maxlags is for cov_type='HAC'"),
            (
                time is not None and not serial,
                "time orders the rows for ar or cov_type='HAC' alone",
            ),
            (changes is not None and alphas != [0], "with changes, shape can only be 'step'"),
        ):
            if clash:
                raise ValueError(message)
        if not 0 <= (trim := inputs.number(trim, "trim")) < 0.5:
            raise ValueError(f"trim must lie in [0, 0.5), not {trim!r}")
        given = dict(
            zip(_COLUMN_OPTIONS, (trials, offset, exposure, weights, freq_weights, groups, time))
        )
        table = read_table(
            endog, exog, x, given, self.family, missing, not robust and scale is None
        )
        if "xi" in table.names:
            raise ValueError("the name 'xi' is taken by the break's coefficient; rename the column")
        changed = () if changes is None else changed_columns(changes, table.names)
        if len(changed) > 1 and alternative != "two-sided":
            raise ValueError("a change in several terms has no sign, so it takes no alternative")
        if changed and table.constraint is not None:
            raise ValueError("changes cannot be used with a constrained fit")
        direction = 1 if inputs.choice(side, "side", ("right", "left")) == "right" else -1
        rows = sorted_rows(
            table, max(len(changed), 1) + 1 + (self.family.has_scale or robust), direction
        )
        periods = periods_of(table, rows) if serial else None
        if (
            maxlags is not None
            and (maxlags := inputs.whole_number(maxlags, "maxlags", 0)) > len(rows.y) / 2
        ):
            raise ValueError(
                f"maxlags={maxlags} is too high: it is over half of the {len(rows.y)} rows"
            )
        if scale is not None:
            unit = table.units["endog"] if self.family.form.family == GAUSSIAN else None
            scale = inputs.positive_number(
                scale, "scale", None if unit is None or isinstance(unit, str) else unit**2
            )
        if periods is not None and ar:
            null: Regression = Autoregression(rows, periods, ar, table.y_name)
        else:
            null = Regression(self.family, rows, scale, table.y_name)
        sources = column_sources(
            {"x": x, "offset": offset, "exposure": exposure}, inputs.as_table(exog)
        )
        effect = alphas, alternative, trim, changed
        self.problem = BreakProblem(table, null, null, cov_type, *effect, periods, maxlags, sources)
        super().__init__(rows.y)

    @classmethod
    def from_formula(cls, formula: str, data: Any, x: Any, **options: Any) -> Self:
        """Build the model from a formula for the null, under patsy or formulaic.

        Parameters
        ----------
        formula : str
            Such as ``"cases ~ age"``. Dates, and text columns that hold numbers, enter as numbers;
            write ``C(name)`` for a factor.
        data : table or dict
            The columns: of pandas, polars, Arrow or astropy, or a structured array.
        x : str or array_like
            The variable along which to search.
        **options
            Any other argument of the class. Those that take a column also take its name.

        Returns
        -------
        BreakpointGLM
        """
        table = inputs.as_table(data)
        table = inputs.as_table(pd.DataFrame(data)) if table is None else table
        assert table is not None
        given = {"x": x} | {k: options.pop(k) for k in _COLUMN_OPTIONS if k in options}
        columns = {k: table.column(v, k) for k, v in given.items() if v is not None}
        present = np.ones(table.length, bool)
        for column in columns.values():
            if isinstance(column, inputs.Column) and len(column) == table.length:
                present &= column.series.notna().to_numpy()
        parsed = Formula(formula, table, _callers_names(), x)
        matrices = parsed.matrices(options.get("missing", "raise"), present)
        index = pd.RangeIndex(table.length) if table.index is None else table.index
        endog, exog = (inputs.Table(list(m.items()), index, parsed.units) for m in matrices)
        for role, column in columns.items():  # they are on the table's rows already
            if isinstance(column, inputs.Column):
                columns[role] = replace(column, labelled=False)
        model = cls(endog, exog, **columns, **options)
        sources = column_sources(columns, table)
        model.problem = replace(model.problem, formula=parsed, sources=sources)
        return model

    @classmethod
    def from_results(cls, results: Any, x: Any, **options: Any) -> "BreakpointGLM":
        """Take the null from a fitted statsmodels model.

        Parameters
        ----------
        results : statsmodels results
            Of OLS, WLS, GLSAR, GLM, Logit, Probit, Poisson or NegativeBinomial. The family, offset,
            exposure, weights, linear constraints, a fixed scale, the AR order and a robust
            `cov_type` carry over. Results that are not the maximum-likelihood fit of their model,
            such as regularised ones, are refused.
        x : str or array_like
            A column of the model's data or design, or values for the rows that it kept or was
            given.
        **options
            Any other keyword argument of the class.

        Returns
        -------
        BreakpointGLM
        """
        from tohm.models.breakpoint.reading.adapter import FittedNull

        null = FittedNull(results)
        columns = {"x": x} | {
            k: options.pop(k) for k in _COLUMN_OPTIONS if options.get(k) is not None
        }
        kept = {role: null.column(values, role) for role, values in columns.items()}
        plain = null.arguments()
        # The results' own null, along any x, and not yet asking for whole counts.
        own = BreakpointGLM(**plain, x=np.arange(len(null.labels)), cov_type="HC0")
        null.verify(own.problem.null)
        options = {name: value for name, value in options.items() if value is not None}
        errors = null.errors(own.family.has_scale, options.get("cov_type"))
        if {"scale", "ar"} & set(options) and "scale" in errors:
            del errors["scale"]
        elif "scale" in options and null.quasi:
            del errors["cov_type"]
        model = BreakpointGLM(**(plain | errors | options | kept))
        problem, parsed = model.problem, null.formula(x, _callers_names())
        table = replace(problem.table, n_dropped=problem.table.n_dropped + len(null.dropped))
        sources = problem.sources | column_sources(columns, null.frame)
        model.problem = replace(problem, table=table, formula=parsed, sources=sources)
        return model

    @property
    def endog_names(self) -> str:
        return self.problem.table.y_name

    @property
    def exog_names(self) -> list[str]:
        problem = self.problem
        breaks = [*with_shifts(list(problem.held)), Break(0, 0)]
        return [*problem.table.names, *problem.names(breaks), *problem.null.extras]

    def default_grid(self) -> Grid:
        return default_grid(self.problem)

    def _bind(self, grid: Grid) -> BreakSearch:
        problem = replace(self.problem, alternative=self.alternative)
        kind = SerialSearch if problem.null.extras else _SEARCHES[problem.cov_type]
        return kind(problem, grid)

    def _with(self, **changes: Any) -> Self:
        other = copy.copy(self)
        other.problem = replace(self.problem, **changes)
        return other

    def _with_effects_in_null(self, refinement: Refinement) -> Self:
        held = [replace(each, name=f"xi_{k}") for k, each in enumerate(refinement.state, 1)]
        null = self.problem.base.extended(self.problem.own_design(with_shifts(held)))
        return self._with(held=tuple(held), null=null)

    def _v1_searches(self, grid: Grid, needed: bool) -> Iterator[BreakSearch]:
        """Its limit drew a value for each row, and it wrote frequency weights out."""
        null, model = self.problem.null, self
        repeated = null.rows.nobs > len(null.rows.y)
        if repeated and (self.family.has_scale or self.cov_type != "nonrobust"):
            if self.problem.held or null.rows.nobs > (
                limits.observations if needed else _FEW_REPEATS
            ):
                return
            scale = None if null.estimates_scale else null.scale
            whole = Regression(self.family, written_out(null.rows), scale, null.name)
            model = self._with(base=whole, null=whole)
        elif self.cov_type != "nonrobust" or null.extras:
            return
        search = model._bind(grid)
        search.compact = False
        yield search


class BreakpointLogit(BreakpointGLM):
    """Search a logistic regression for a break: `BreakpointGLM` with the Binomial family.

    Parameters
    ----------
    endog : array_like
        0/1 responses, or counts of cases with `trials`.
    exog : array_like or None
        The covariates under the null, with their intercept; None is an intercept alone.
    x : array_like or str
        The variable along which to search.
    trials : array_like, optional
        The number of trials in each row.
    alternative : {"two-sided", "greater", "less"}
        The sign of xi under the alternative.
    **options
        Any other keyword argument of `BreakpointGLM`.

    Examples
    --------
    >>> from tohm.datasets import load_down
    >>> model = BreakpointLogit.from_formula("cases ~ age", load_down(), x="age", trials="births")
    >>> field = model.scan({"theta": np.linspace(20, 44, 50), "alpha": [0, 1, 2]})
    >>> print(f"{field.max():.6f}")
    11.839415
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        x: Any,
        trials: Any = None,
        alternative: str = "two-sided",
        **options: Any,
    ) -> None:
        super().__init__(
            endog, exog, x, LOGISTIC, trials=trials, alternative=alternative, **options
        )
