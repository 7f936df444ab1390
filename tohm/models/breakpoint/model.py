"""Test a regression for a break at an unknown point."""

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.inference.laws import Gaussian, checked_law
from tohm.models.base import TOHMModel
from tohm.models.breakpoint.families import LOGISTIC, as_family
from tohm.models.breakpoint.formula import Formula
from tohm.models.breakpoint.nullfit import NullFit
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.reading import column_sources, read_table
from tohm.models.breakpoint.robust import RobustSearch
from tohm.models.breakpoint.rows import sorted_rows
from tohm.models.breakpoint.search import BreakSearch

_SHAPES = {"step": 0.0, "kink": 1.0, "quadratic": 2.0}
_COLUMN_OPTIONS = ("trials", "offset", "exposure", "weights", "freq_weights", "groups")
_KINK_POINTS, _STEP_POINTS = 50, 200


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
        A known dispersion for the Gaussian or Gamma family; by default it is estimated.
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
        if not 0 <= trim < 0.5:
            raise ValueError(f"trim must lie in [0, 0.5), not {trim!r}")
        if scale is not None and not self.family.has_scale:
            raise ValueError(f"a {self.family.name} model has no scale; try cov_type='HC0'")
        self.trim, robust = trim, cov_type != "nonrobust"
        extras = dict(
            zip(_COLUMN_OPTIONS, (trials, offset, exposure, weights, freq_weights, groups))
        )
        table = read_table(endog, exog, x, extras, self.family, missing, counted=not robust)
        if "xi" in table.names:
            raise ValueError("the name 'xi' is taken by the break's coefficient; rename the column")
        rows = sorted_rows(table, expand=self.family.has_scale or robust)
        known = None if scale is None else inputs.positive_number(scale, "scale")
        null = NullFit(self.family, rows, known, table.y_name)
        sources = column_sources({"x": x, "offset": offset, "exposure": exposure}, exog)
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
        data : DataFrame or dict
            The columns.
        x : str or array_like
            The variable along which to search.
        **options
            Any other argument of the class. Those that take a column also take its name.

        Returns
        -------
        BreakpointGLM
        """
        data, scope = pd.DataFrame(data), _callers_names()
        columns = {"x": x} | {k: options.pop(k) for k in _COLUMN_OPTIONS if k in options}
        for role, values in columns.items():
            if isinstance(values, str):
                if values not in data.columns:
                    raise ValueError(f"{role}={values!r} is not a column of the data")
                columns[role] = data[values]
        parsed, missing = Formula(formula, data, scope, x), options.get("missing", "raise")
        endog, exog = parsed.matrices(parsed.complete(missing), missing)
        model = cls(endog.set_axis(data.index), exog.set_axis(data.index), **columns, **options)
        sources = column_sources(columns, data)
        model.problem = replace(model.problem, formula=parsed, sources=sources)
        return model

    @classmethod
    def from_results(cls, results: Any, x: Any, **options: Any) -> "BreakpointGLM":
        """Take the null from a fitted statsmodels model.

        Parameters
        ----------
        results : statsmodels results
            Of OLS, WLS, GLM, Logit, Probit or Poisson. The family, offset, exposure, weights and a
            robust `cov_type` carry over.
        x : str or array_like
            A column of the model's data or design, or values for the rows that it kept or was
            given.
        **options
            Any other keyword argument of the class.

        Returns
        -------
        BreakpointGLM
        """
        from tohm.models.breakpoint.from_results import FittedNull

        null = FittedNull(results)
        columns = {"x": x} | {
            k: options.pop(k) for k in _COLUMN_OPTIONS if options.get(k) is not None
        }
        kept = {role: null.column(values, role) for role, values in columns.items()}
        model = BreakpointGLM(**(null.arguments() | options | kept))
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
        x, count = (
            self.problem.null.rows.x,
            _STEP_POINTS if 0 in self.problem.alphas else _KINK_POINTS,
        )
        levels = np.unique(x)
        if (
            0 in self.problem.alphas
        ):  # a step fits alike anywhere between two values, so take the middle
            at = np.quantile(x, np.linspace(self.trim, 1 - self.trim, count), method="higher")
            above = np.unique(np.maximum(np.searchsorted(levels, at), 1))
            theta = levels[above - 1] + np.diff(levels)[above - 1] / 2
        else:  # quantiles of the distinct values, so that ties do not thin the grid
            ends = np.quantile(x, [self.trim, 1 - self.trim])
            ranks = np.arange(len(levels))
            first, last = np.clip(np.interp(ends, levels, ranks), 0.5, len(levels) - 1.5)
            theta = np.interp(np.linspace(first, last, count), ranks, levels)
        theta = np.unique(theta)
        if self.problem.table.zone is not None:
            theta = inputs.from_days(theta, self.problem.table.zone).unique()
        return Grid({"theta": theta, "alpha": self.problem.alphas})

    def _bind(self, grid: Grid) -> BreakSearch:
        problem = replace(self.problem, alternative=self.alternative)
        return (BreakSearch if self.cov_type == "nonrobust" else RobustSearch)(problem, grid)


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
