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
from tohm.models.breakpoint.families import LOGISTIC, as_family
from tohm.models.breakpoint.formula import Formula
from tohm.models.breakpoint.grid import default_grid
from tohm.models.breakpoint.nullfit import NullFit
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.reading import column_sources, read_table
from tohm.models.breakpoint.robust import RobustSearch
from tohm.models.breakpoint.rows import sorted_rows, written_out
from tohm.models.breakpoint.search import BreakSearch
from tohm.models.breakpoint.solver import GAUSSIAN

_SHAPES = {"step": 0.0, "kink": 1.0, "quadratic": 2.0}
_COLUMN_OPTIONS = ("trials", "offset", "exposure", "weights", "freq_weights", "groups")
_FEW_REPEATS = 200_000


def _callers_names() -> Mapping[str, Any]:
    """The variables of whoever called the calling function, for use in a formula."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class BreakpointGLM(TOHMModel):
    r"""Search a generalised linear model for a break along `x`.

    The linear predictor gains the term :math:`\xi\, (x - \theta)^\alpha\, 1\{x \ge \theta\}`: a
    step for ``alpha`` 0, a kink for 1, a quadratic for 2. The test is of :math:`\xi = 0`, and the
    field is the signed root of the likelihood ratio.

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
    shape : {"kink", "step", "quadratic"} or a sequence of them
        The breaks of the default grid, and of a grid without an ``alpha`` axis.
    trim : float
        The share of rows at each end of `x` that the default grid leaves out.
    cov_type : {"nonrobust", "HC0", "cluster"}
        The last two scan a robust score, with replicates from random signs, and so allow
        heteroskedasticity, overdispersion, or dependence within `groups`.
    groups : array_like, optional
        The cluster of each row.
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
        shape: str | Sequence[str] = "kink",
        trim: float = 0.1,
        cov_type: str = "nonrobust",
        groups: Any = None,
        missing: str = "raise",
    ) -> None:
        checked_law(Gaussian(), alternative)
        self.family, self.alternative = as_family(family), alternative
        self.cov_type = inputs.choice(cov_type, "cov_type", ("nonrobust", "HC0", "cluster"))
        if (groups is None) == (cov_type == "cluster"):
            raise ValueError("cov_type='cluster' and groups go together: give both or neither")
        shapes = [shape] if isinstance(shape, str) or not np.iterable(shape) else list(shape)
        alphas = sorted({_SHAPES[inputs.choice(s, "shape", tuple(_SHAPES))] for s in shapes})
        if not 0 <= (trim := inputs.number(trim, "trim")) < 0.5:
            raise ValueError(f"trim must lie in [0, 0.5), not {trim!r}")
        self.trim, robust = trim, cov_type != "nonrobust"
        extras = dict(
            zip(_COLUMN_OPTIONS, (trials, offset, exposure, weights, freq_weights, groups))
        )
        counted = not robust and scale is None
        table = read_table(endog, exog, x, extras, self.family, missing, counted)
        if "xi" in table.names:
            raise ValueError("the name 'xi' is taken by the break's coefficient; rename the column")
        rows = sorted_rows(table, spare=2 + (self.family.has_scale or robust))
        if scale is not None:
            unit = table.units["endog"] if self.family.form.family == GAUSSIAN else None
            squared = None if unit is None or isinstance(unit, str) else unit**2
            scale = inputs.positive_number(scale, "scale", squared)
        null = NullFit(self.family, rows, scale, table.y_name)
        given = {"x": x, "offset": offset, "exposure": exposure}
        sources = column_sources(given, inputs.as_table(exog))
        self.problem = BreakProblem(table, null, cov_type, alphas, alternative, sources)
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
            Of OLS, WLS, GLM, Logit, Probit or Poisson. The family, offset, exposure, weights,
            linear constraints, a fixed scale and a robust `cov_type` carry over. Results that
            are not the maximum-likelihood fit of their model, such as regularised ones, are
            refused.
        x : str or array_like
            A column of the model's data or design, or values for the rows that it kept or was
            given.
        **options
            Any other keyword argument of the class.

        Returns
        -------
        BreakpointGLM
        """
        from tohm.models.breakpoint.adapter import FittedNull

        null = FittedNull(results)
        columns = {"x": x} | {
            k: options.pop(k) for k in _COLUMN_OPTIONS if options.get(k) is not None
        }
        kept = {role: null.column(values, role) for role, values in columns.items()}
        plain = null.arguments()
        # The results' own null, along any x, and not yet asking for whole counts.
        own = BreakpointGLM(**plain, x=np.arange(len(null.labels)), cov_type="HC0")
        null.verify(own.problem.null)
        stated = options.get("cov_type", "cluster") != "cluster" or "scale" in options
        errors = {} if stated else null.errors(own.family.has_scale)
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
        return [*self.problem.table.names, "xi"]

    def default_grid(self) -> Grid:
        return default_grid(self.problem, self.trim)

    def _bind(self, grid: Grid) -> BreakSearch:
        problem = replace(self.problem, alternative=self.alternative)
        return (BreakSearch if self.cov_type == "nonrobust" else RobustSearch)(problem, grid)

    def _released(self, grid: Grid, needed: bool) -> Iterator[BreakSearch]:
        null = self.problem.null
        repeated = null.rows.nobs > len(null.rows.y)
        wrote_out = repeated and (self.family.has_scale or self.cov_type != "nonrobust")
        if wrote_out and null.rows.nobs <= (limits.observations if needed else _FEW_REPEATS):
            scale = None if null.estimates_scale else null.scale
            twin = copy.copy(self)
            whole = NullFit(self.family, written_out(null.rows), scale, null.name)
            twin.problem = replace(self.problem, null=whole)
            yield twin._bind(grid)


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
