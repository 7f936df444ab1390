"""Test a regression for a break at an unknown point."""

import copy
import sys
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.inference.laws import Gaussian, checked_law
from tohm.models.base import TOHMModel
from tohm.models.breakpoint import legacy
from tohm.models.breakpoint.breaks import Break, BreakTerm
from tohm.models.breakpoint.errors.options import ErrorOptions
from tohm.models.breakpoint.grid import default_grid
from tohm.models.breakpoint.problem import BreakProblem
from tohm.models.breakpoint.reading.arrays import (
    changed_columns,
    column_sources,
    name_in,
    read_table,
)
from tohm.models.breakpoint.reading.formula import Formula
from tohm.models.breakpoint.reading.rows import Table, sorted_rows
from tohm.models.breakpoint.search import BreakSearch
from tohm.models.breakpoint.solvers.deviance import GAUSSIAN
from tohm.models.breakpoint.solvers.families import LOGISTIC, Family, as_family
from tohm.results.records import Refinement

#: The power alpha of each shape of break.
_SHAPES = {"step": 0.0, "kink": 1.0, "quadratic": 2.0}
#: The options that take a value for each row, or the name of a column.
_COLUMN_OPTIONS = ("trials", "offset", "exposure", "weights", "freq_weights", "groups", "time")
#: Trimming this share of the rows from each end would leave none.
_MAX_TRIM = 0.5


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
        The longest lag at which HAC estimates the correlation; by default the cube root of the
        number of rows. If it is given, the estimates have statsmodels' Newey-West covariance.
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

    @inputs.remarks.kept
    def __init__(
        self,
        endog: object,
        exog: object,
        x: object,
        family: object = None,
        *,
        trials: object = None,
        offset: object = None,
        exposure: object = None,
        weights: object = None,
        freq_weights: object = None,
        scale: float | None = None,
        alternative: str = "two-sided",
        shape: str | Sequence[str] | None = None,
        side: str = "right",
        changes: str | Sequence[str] | None = None,
        trim: float = 0.1,
        cov_type: str = "nonrobust",
        groups: object = None,
        ar: int = 0,
        maxlags: int | None = None,
        time: object = None,
        missing: str = "raise",
    ) -> None:
        # Check the options that need no data.
        checked_law(Gaussian(), alternative)
        self.alternative = alternative
        self.family = as_family(family)
        error_options = ErrorOptions(cov_type, ar, maxlags)
        self.cov_type = error_options.cov_type
        alphas = _read_shapes(shape, has_changes=changes is not None)
        error_options.refuse_clashes(
            self.family,
            has_groups=groups is not None,
            has_time=time is not None,
            has_scale=scale is not None,
        )
        if changes is not None and alphas != [0]:
            raise ValueError("with changes, shape can only be 'step'")
        trim = inputs.number(trim, "trim")
        if not 0 <= trim < _MAX_TRIM:
            raise ValueError(f"trim must lie in [0, 0.5), not {trim!r}")

        # Read the data.
        columns = {
            "trials": trials,
            "offset": offset,
            "exposure": exposure,
            "weights": weights,
            "freq_weights": freq_weights,
            "groups": groups,
            "time": time,
        }
        needs_whole_counts = not error_options.robust and scale is None
        table = read_table(endog, exog, x, columns, self.family, missing, needs_whole_counts)
        term = _read_term(table, changes, side, alternative)

        # Besides the covariates, the rows must fix the break's coefficients, its place, and any
        # variance that the family does not give.
        spare_rows = max(len(term.changed), 1) + 1
        if self.family.has_scale or error_options.robust:
            spare_rows += 1
        rows = sorted_rows(table, spare_rows, term.direction)

        # Fit the null.
        errors = error_options.error_model(table, rows)
        known_scale = _read_scale(scale, self.family, table)
        null = errors.fit_null(self.family, rows, known_scale, table.y_name)
        needed_to_predict = {"x": x, "offset": offset, "exposure": exposure}
        self.problem = BreakProblem(
            table=table,
            errors=errors,
            term=term,
            base=null,
            null=null,
            alphas=alphas,
            alternative=alternative,
            trim=trim,
            sources=column_sources(needed_to_predict, inputs.as_table(exog)),
            weights_source=name_in(inputs.as_table(exog), weights),
        )
        super().__init__(rows.y)

    @classmethod
    def from_formula(cls, formula: str, data: object, x: object, **options: Any) -> Self:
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
        table = inputs.required_table(data, "data")
        if x is None:
            raise ValueError("x must be the variable along which to search, or its name")

        given = {"x": x}
        for role in _COLUMN_OPTIONS:
            given[role] = options.pop(role, None)
        columns = {
            role: table.column(values, role) for role, values in given.items() if values is not None
        }

        with inputs.remarks.recording() as formula_remarks:
            parsed = Formula(formula, table, _callers_names(), x)
        present = _rows_with_values(columns.values(), table.length)
        response, design = parsed.matrices(options.get("missing", "raise"), present)
        index = pd.RangeIndex(table.length) if table.index is None else table.index
        endog = inputs.Table(list(response.items()), index, parsed.units)
        exog = inputs.Table(list(design.items()), index, parsed.units)

        # The columns are on the table's rows already, and must not be aligned by label again.
        for role, column in columns.items():
            if isinstance(column, inputs.Column):
                columns[role] = replace(column, labelled=False)
        model = cls(endog, exog, **columns, **options)
        model.input_remarks = (*formula_remarks, *model.input_remarks)
        model.problem = replace(
            model.problem,
            formula=parsed,
            sources=column_sources(columns, table),
            weights_source=name_in(table, columns.get("weights")),
        )
        return model

    @classmethod
    def from_results(cls, results: object, x: object, **options: Any) -> "BreakpointGLM":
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
            Any other keyword argument of the class. A `cov_type` or `ar` replaces the errors of the
            results, even those that have no counterpart here, such as two-way clusters.

        Returns
        -------
        BreakpointGLM
        """
        # These import statsmodels, which is slow to load.
        from tohm.models.breakpoint.reading.adapter import FittedNull
        from tohm.models.breakpoint.reading.fitted_errors import inherited_errors

        fitted = FittedNull(results)
        options = {name: value for name, value in options.items() if value is not None}
        given = {"x": x}
        for role in _COLUMN_OPTIONS:
            if role in options:
                given[role] = options.pop(role)
        columns = {role: fitted.column(values, role) for role, values in given.items()}

        # Refit the results' own null, to check that it was read rightly. Any x serves for that, and
        # a robust covariance does not ask for whole counts.
        null_arguments = fitted.arguments()
        any_x = np.arange(len(fitted.labels))
        refitted = BreakpointGLM(**null_arguments, x=any_x, cov_type="HC0")
        fitted.verify(refitted.problem.null)

        inherited = inherited_errors(fitted, options | columns, refitted.family.has_scale)
        arguments: dict[str, Any] = {**null_arguments, **inherited.arguments, **options, **columns}
        model = BreakpointGLM(**arguments)
        problem = model.problem
        n_dropped = problem.table.n_dropped + len(fitted.dropped)
        model.problem = replace(
            problem,
            table=replace(problem.table, n_dropped=n_dropped),
            formula=fitted.formula(x, _callers_names()),
            sources=problem.sources | column_sources(given, fitted.frame),
            notes=inherited.notes,
        )
        return model

    @property
    def endog_names(self) -> str:
        return self.problem.table.y_name

    @property
    def exog_names(self) -> list[str]:
        problem = self.problem
        tested = Break(theta=0, alpha=0)  # its place and power do not change its names
        break_names = problem.term.coefficient_names([*problem.null_breaks, tested])
        return [*problem.table.names, *break_names, *problem.null.error_params]

    def default_grid(self) -> Grid:
        return default_grid(self.problem)

    def _current_problem(self) -> BreakProblem:
        """The problem, with the `alternative` as it is now: a user may set that attribute."""
        if self.alternative == self.problem.alternative:
            return self.problem
        return replace(self.problem, alternative=self.alternative)

    def _bind(self, grid: Grid) -> BreakSearch:
        return BreakSearch(self._current_problem(), grid)

    def _with_effects_in_null(
        self, refinement: Refinement, keep: Sequence[int] | None = None
    ) -> Self:
        breaks = refinement.state if keep is None else [refinement.state[k] for k in keep]
        model = copy.copy(self)
        model.problem = replace(self.problem.holding(breaks), retesting=keep is not None)
        return model

    def _legacy_searches(self, grid: Grid, needed: bool) -> Iterator[BreakSearch]:
        return legacy.legacy_searches(self._current_problem(), grid, needed)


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
        endog: object,
        exog: object,
        x: object,
        trials: object = None,
        alternative: str = "two-sided",
        **options: Any,
    ) -> None:
        super().__init__(
            endog, exog, x, LOGISTIC, trials=trials, alternative=alternative, **options
        )


def _read_shapes(shape: str | Sequence[str] | None, *, has_changes: bool) -> list[float]:
    """The powers of the shapes that the user asked for, rising."""
    if shape is None:
        shape = "step" if has_changes else "kink"
    is_single = isinstance(shape, str) or not np.iterable(shape)
    names = [shape] if is_single else list(shape)
    return sorted({_SHAPES[inputs.choice(name, "shape", tuple(_SHAPES))] for name in names})


def _read_term(
    table: Table, changes: str | Sequence[str] | None, side: str, alternative: str
) -> BreakTerm:
    """The term that a break adds to the regression of a table."""
    if "xi" in table.names:
        raise ValueError("the name 'xi' is taken by the break's coefficient; rename the column")
    changed = () if changes is None else changed_columns(changes, table.names)
    if len(changed) > 1 and alternative != "two-sided":
        raise ValueError("a change in several terms has no sign, so it takes no alternative")
    if changed and table.constraint is not None:
        raise ValueError("changes cannot be used with a constrained fit")
    side = inputs.choice(side, "side", ("right", "left"))
    return BreakTerm(
        direction=1 if side == "right" else -1,
        changed=changed,
        changed_names=tuple(table.names[k] for k in changed),
        changed_values=table.exog[list(changed)],
    )


def _read_scale(scale: float | None, family: Family, table: Table) -> float | None:
    """A known dispersion as a number. A Gaussian one is in the square of the response's unit."""
    if scale is None:
        return None
    response_unit = table.units["endog"] if family.form.family == GAUSSIAN else None
    # A unit that is only a label cannot be squared.
    if response_unit is None or isinstance(response_unit, str):
        return inputs.positive_number(scale, "scale", None)
    return inputs.positive_number(scale, "scale", response_unit**2)


def _rows_with_values(columns: Iterable[object], n_rows: int) -> np.ndarray:
    """Flag the rows of a table in which none of some columns lacks its value."""
    present = np.ones(n_rows, bool)
    for column in columns:
        if isinstance(column, inputs.Column) and len(column) == n_rows:
            present &= column.series.notna().to_numpy()
    return present


def _callers_names() -> Mapping[str, object]:
    """The variables of whoever called the calling function, for use in a formula."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)
