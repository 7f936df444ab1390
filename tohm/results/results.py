"""The public results of one search. Each method hands its work to the module for that job."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import cloudpickle
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.inference.analysis import Analysis
from tohm.inference.laws import Law, sigma_of
from tohm.inference.protocol import Note
from tohm.results import checks, location, storage, summary
from tohm.results.coefficients import Coefficients
from tohm.results.formatting import format_log, format_theta
from tohm.results.peaks import peak_table
from tohm.results.places import with_columns
from tohm.results.plotting import Plots
from tohm.results.records import Outcome
from tohm.results.refined import RefinedResults
from tohm.runtime.archive import PathLike
from tohm.runtime.streams import Seed

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

#: `pvalue_at` clips its thresholds to this size, so that their powers stay finite in the laws.
_MAX_THRESHOLD = 1e30


def raise_warnings(notes: Iterable[Note]) -> None:
    """Raise the notes that are warnings, at the line that called the calling public function."""
    for note in notes:
        if note.warning is not None:
            warnings.warn(note.text, note.warning, stacklevel=3)


class TOHMResults(Coefficients, Plots):
    """The outcome of `TOHMModel.fit` or `global_pvalue`. Start with `summary`.

    Attributes
    ----------
    model : TOHMModel or None
        The model. It is None for `global_pvalue`, and holds only names after `load`.
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome
        self._analysis = outcome.analysis
        self.model = outcome.model

    def __repr__(self) -> str:
        model = self._outcome.description.model
        pvalue = f"p {summary.relation(self._analysis)} {format_log(self.log_pvalue)}"
        return f"<TOHMResults {model}: {pvalue}, {self.sigma:.2f} sigma>"

    def __getstate__(self) -> bytes:
        # Plain pickle fails on a model that holds lambdas, or whose class was made in a notebook.
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    @property
    def field(self) -> np.ndarray:
        """The observed field, in the grid's shape, NaN outside its mask."""
        return self._outcome.field.copy()

    @property
    def grid(self) -> Grid:
        """The grid that was searched, with the points that the model masked left out."""
        return self._outcome.grid

    @property
    def law(self) -> Law | None:
        """The field's marginal law under the null, if it is known."""
        law = self._analysis.spec.law
        return law if law.known else None

    @property
    def alternative(self) -> str:
        """Which sign counts: "greater", "less" or "two-sided"."""
        return self._analysis.spec.alternative

    @property
    def statistic(self) -> float:
        """The field's maximum: of its absolute value if two-sided, of its negative for "less"."""
        return self._analysis.statistic

    @property
    def theta_hat(self) -> pd.Series:
        """Where the maximum lies, by axis name."""
        return self._outcome.theta_hat

    @property
    def refined(self) -> RefinedResults:
        """The fit with theta free, off the grid, for a break, a source or a bump."""
        return RefinedResults([self._outcome])

    @property
    def pvalue(self) -> float:
        """The global p-value. It underflows to 0 past 38 sigma; `log_pvalue` does not."""
        return self._analysis.tail.pvalue

    @property
    def log_pvalue(self) -> float:
        """The natural log of the global p-value."""
        return self._analysis.tail.log_pvalue

    @property
    def pvalue_se(self) -> float:
        """The Monte Carlo standard error of `pvalue`; 0 for the Bonferroni bound."""
        return self._analysis.tail.pvalue_se

    @property
    def pvalue_method(self) -> str:
        """How `pvalue` was got: "mc", "ec", "ec-grid", "importance", or a kind of bound.

        The bounds are "bonferroni", "ec-bound" and "mc-bound"; the manual's method page has them.
        """
        return self._analysis.tail.method

    @property
    def sigma(self) -> float:
        """The global significance, ``norm.isf(pvalue)``, and 0 where p is above one half."""
        return self._analysis.tail.sigma

    @property
    def sigma_interval(self) -> tuple[float, float]:
        """The range of `sigma` over one Monte Carlo error of the p-value."""
        return self._analysis.sigma_interval

    @property
    def pvalue_ec(self) -> float:
        """The expected Euler characteristic at the statistic: the paper's estimate, untouched.

        It is the right side of Algeri and van Dyk's equation (15), and may lie outside [0, 1].
        """
        estimate = self._analysis.expected_ec(np.array([self.statistic]))
        return float(estimate.value[0])

    @property
    def lkc(self) -> np.ndarray:
        """The Lipschitz-Killing curvatures L0, ..., LD, of one side if the test has two."""
        return self._analysis.curvatures.lkc.copy()

    @property
    def lkc_cov(self) -> np.ndarray:
        """The Monte Carlo covariance of `lkc`. L0 is exact, so its row and column are 0."""
        return self._analysis.curvatures.cov.copy()

    @property
    def thresholds(self) -> np.ndarray:
        """The thresholds at which the curvatures were estimated."""
        return self._analysis.curvatures.thresholds.copy()

    @property
    def pvalue_local(self) -> float:
        """The p-value if theta-hat had been fixed in advance. It is not valid for the search."""
        return math.exp(self._analysis.spec.log_local(self.statistic))

    @property
    def sigma_local(self) -> float:
        """`pvalue_local` as a one-sided Gaussian significance."""
        return float(sigma_of(self._analysis.spec.log_local(self.statistic)))

    @property
    def pvalue_bonferroni(self) -> float:
        """`pvalue_local` times the number of grid points, at most 1."""
        return math.exp(self._analysis.spec.log_bonferroni(self.statistic))

    @property
    def trials_factor(self) -> float:
        """The global p-value over the local one."""
        return self._analysis.trials_factor

    @property
    def null_maxima(self) -> np.ndarray | None:
        """The statistic of each null replicate, infinite where one failed."""
        maxima = self._analysis.null.maxima
        return None if maxima is None else maxima.copy()

    @property
    def n_sim(self) -> int:
        """The number of null replicates, or of importance draws, behind `pvalue`."""
        return self._analysis.tail.n_sim

    @property
    def n_failed(self) -> int:
        """How many of those failed."""
        return self._analysis.tail.n_failed

    @property
    def ess(self) -> float | None:
        """The effective sample size of importance sampling; None for the other methods."""
        return self._analysis.tail.ess

    @property
    def notes(self) -> list[str]:
        """The findings of the diagnostics, as the summary shows them."""
        return [note.text for note in self._analysis.notes]

    @property
    def default_model_infos(self) -> dict[str, Callable[["TOHMResults"], str]]:
        """The rows that statsmodels' ``summary_col`` adds under the coefficients."""
        return {
            "theta-hat": lambda res: format_theta(res.theta_hat),
            "global p": lambda res: summary.pvalue_text(outcome_of(res).analysis),
            **self._conditional_infos(),
        }

    def pvalue_at(self, c: ArrayLike) -> float | np.ndarray:
        """The global p-value that another value of the statistic would get.

        After importance sampling it is the sampled value at the statistic, and follows the EC
        rule elsewhere; `TOHMModel.null_tail` samples at any threshold.

        Parameters
        ----------
        c : float or array_like
            Values of the statistic.

        Returns
        -------
        float or ndarray
            Values in [0, 1] that never rise with `c`.
        """
        thresholds = inputs.array(c, "c")
        if np.isnan(thresholds).any():
            raise ValueError("c must not be NaN")
        clipped = np.clip(thresholds.ravel(), -_MAX_THRESHOLD, _MAX_THRESHOLD)
        pvalues = np.exp(self._analysis.log_pvalue_at(clipped))
        # Indexing by () turns an array of no dimensions into a number, and leaves others alone.
        return pvalues.reshape(thresholds.shape)[()]

    def critical_value(self, alpha: float = 0.05) -> float:
        """The least statistic whose global p-value is at most `alpha`.

        Parameters
        ----------
        alpha : float
            The global significance level.

        Returns
        -------
        float
        """
        return self._analysis.critical_value(inputs.probability(alpha, "alpha"))

    def pvalue_interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """An interval for the p-value that allows for Monte Carlo error.

        It is exact (Clopper-Pearson) for a Monte Carlo rate, and log-normal otherwise.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        low, high : float
        """
        return self._analysis.pvalue_interval(inputs.probability(alpha, "alpha"))

    def summary(self, alpha: float = 0.05) -> "Summary":
        """The hypotheses, p-values, curvatures, coefficients and notes.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return summary.summarize(self._outcome, alpha)

    def to_frame(self) -> pd.DataFrame:
        """The field as a long table.

        Returns
        -------
        DataFrame
            A row for each point in the mask: its coordinates, and the field as ``value``.
        """
        return with_columns(self.grid.to_frame(), value=self.field[self.grid.mask])

    def peaks(self, alpha: float = 1.0) -> pd.DataFrame:
        """The local maxima of the field, highest first, each with its global p-value.

        Each is judged against the null without any signal; `TOHMModel.fit_sequential` finds
        an effect that a larger one hides.

        Parameters
        ----------
        alpha : float
            Keep the peaks whose global p-value is at most this.

        Returns
        -------
        DataFrame
            The coordinates, ``statistic``, ``pvalue_local``, ``pvalue`` and ``sigma``.
        """
        return peak_table(self._outcome, alpha)

    def conf_region(self, alpha: float = 0.05) -> np.ndarray:
        """A joint confidence region for theta, by profile likelihood.

        It supposes that the effect is real, and is as fine as the fit's grid.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ndarray of bool
            True at the grid points in the region.
        """
        region, notes = location.conf_region(self._outcome, alpha)
        raise_warnings(notes)
        return region

    def theta_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """A confidence interval for each coordinate of theta, by profile likelihood.

        It supposes that the effect is real. The model rescans a finer grid around the peak; for a
        step, the ends are observed values. A discrete axis, such as a break's ``alpha``, is held
        at its selected value.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each axis, with the lower end in column 0 and the upper in column 1.

        References
        ----------
        For a step: B. E. Hansen (2000), "Sample splitting and threshold estimation",
        Econometrica 68, 575-603.
        """
        intervals, notes = location.theta_conf_int(self._outcome, alpha)
        raise_warnings(notes)
        return intervals

    def assess(
        self,
        c: ArrayLike | None = None,
        *,
        method: str | None = None,
        n_sim: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Compare the EC estimate with the simulated tail over a range of thresholds.

        Parameters
        ----------
        c : array_like, optional
            Thresholds. By default they span the null maxima, or reach the statistic.
        method : {"mc", "importance"}, optional
            The default is "importance" if the fit used it, and "mc" otherwise.
        n_sim : int, optional
            For "mc", fresh replicates in place of the fit's own. For "importance", the draws at
            each threshold.
        rng : int or Generator, optional
            The seed of new simulations.
        n_jobs : int, optional
            As in `TOHMModel.fit`.

        Returns
        -------
        DataFrame
            ``c``; the EC estimate ``pvalue_ec`` and ``pvalue_ec_se``; the simulated ``tail`` with
            ``tail_se`` and a 95% interval ``tail_lower``, ``tail_upper``; and their ``ratio``.
        """
        return checks.assess(self._outcome, c, method=method, n_sim=n_sim, rng=rng, n_jobs=n_jobs)

    def sensitivity(
        self,
        resolutions: Sequence[float] | None = None,
        thresholds: Sequence[Sequence[float]] | None = None,
        *,
        n_sim: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """The p-value of ``method="ec"`` over grid resolutions and choices of thresholds.

        Parameters
        ----------
        resolutions : sequence of float, optional
            Factors on the number of steps along each axis; by default 0.5, 1 and 2. Without a
            model only 1 is possible.
        thresholds : sequence of sequences of float, optional
            Sets of thresholds; by default the fit's own, a low set and a high set.
        n_sim : int, optional
            Replicates on each new grid; by default as many as the fit had.
        rng : int or Generator, optional
            The seed of new simulations.
        n_jobs : int, optional
            As in `TOHMModel.fit`.

        Returns
        -------
        DataFrame
            A row for each resolution and set of thresholds.
        """

        def refit(grid: Grid, **options: object) -> Analysis:
            return outcome_of(self.model.fit(grid, **options)).analysis

        return checks.sensitivity(
            self._outcome,
            refit,
            resolutions=resolutions,
            thresholds=thresholds,
            n_sim=n_sim,
            rng=rng,
            n_jobs=n_jobs,
        )

    def save(self, path: PathLike) -> None:
        """Write the result, without its model or data, to a file that `tohm.load` reads.

        Parameters
        ----------
        path : path-like
            The file, which is replaced atomically.
        """
        storage.save_result(self._outcome, path)


def outcome_of(results: TOHMResults) -> Outcome:
    """The record behind a result."""
    return results._outcome


def summary_table(results: Mapping[str, TOHMResults]) -> pd.DataFrame:
    """Set several results side by side, as in Table 1 of Algeri and van Dyk.

    Parameters
    ----------
    results : mapping of str to TOHMResults
        The results, by the label of their row.

    Returns
    -------
    DataFrame
        ``theta_hat``, ``statistic``, ``pvalue``, its Monte Carlo error ``pvalue_se``, ``sigma``
        with ``sigma_lower`` and ``sigma_upper``, ``log10_pvalue`` (for p-values that underflow)
        and ``method``.
    """
    if not isinstance(results, Mapping) or not results:
        raise ValueError("summary_table needs a non-empty dict of results, such as {'Down': res}")
    for label, res in results.items():
        if not isinstance(res, TOHMResults):
            raise TypeError(f"summary_table takes results of fit, but {label!r} is {res!r}")
    return pd.DataFrame([_table_row(res) for res in results.values()], index=list(results))


def _table_row(res: TOHMResults) -> dict[str, object]:
    is_upper_limit = summary.is_upper_limit(outcome_of(res).analysis)
    method = f"{res.pvalue_method} (upper limit)" if is_upper_limit else res.pvalue_method
    sigma_lower, sigma_upper = res.sigma_interval
    return {
        "theta_hat": format_theta(res.theta_hat),
        "statistic": res.statistic,
        "pvalue": res.pvalue,
        "pvalue_se": res.pvalue_se,
        "sigma": res.sigma,
        "sigma_lower": sigma_lower,
        "sigma_upper": sigma_upper,
        "log10_pvalue": res.log_pvalue / math.log(10),
        "method": method,
    }
