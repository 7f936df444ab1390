"""Two checks of the EC estimate of the p-value, which is Algeri and van Dyk's equation (15).

`assess` sets it beside the simulated tail of the maximum. `sensitivity` repeats it on other grids,
and with other thresholds in their equation (17).
"""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tohm import inputs
from tohm.exceptions import TOHMWarning
from tohm.inference.analysis import Analysis, analyse
from tohm.inference.curvatures import checked_thresholds, informative
from tohm.inference.tail import TailProbability, exact_interval, exceedances
from tohm.results.records import Outcome
from tohm.runtime.streams import Seed

#: The interval of a simulated tail is at 95%: its alpha, and its reach in standard errors.
_INTERVAL_ALPHA = 0.05
_INTERVAL_ERRORS = 1.96

#: The default thresholds for counted maxima. They cost nothing, so they are enough for a curve.
_COUNTED_THRESHOLDS = 20
#: Those for importance sampling are few, since each needs a run of its own.
_SAMPLED_THRESHOLDS = 6
#: They cover the levels at which results are claimed: from this global p-value to this local
#: significance, or to the statistic. Where those ends are close, the last threshold is still this
#: many times the first.
_FIRST_SAMPLED_PVALUE = 0.05
_LAST_SAMPLED_SIGMA = 5.0
_MIN_SAMPLED_RATIO = 1.2

#: The default factors on the grid's steps: half as many, the fit's own, and twice as many.
_RESOLUTIONS = (0.5, 1, 2)


def assess(
    outcome: Outcome,
    c: ArrayLike | None,
    *,
    method: str | None,
    n_sim: int | None,
    rng: Seed,
    n_jobs: int | None,
) -> pd.DataFrame:
    """Tabulate the EC estimate beside the simulated tail."""
    outcome.require_ec("assess")
    analysis = outcome.analysis
    if method is None:
        method = "importance" if analysis.method == "importance" else "mc"
    inputs.choice(method, "method", ("mc", "importance"))
    thresholds = None if c is None else inputs.finite(c, "c")

    simulate = _by_importance if method == "importance" else _by_counting
    table = simulate(outcome, thresholds, n_sim, inputs.generator(rng), n_jobs)

    estimate = analysis.expected_ec(table["c"].to_numpy(copy=True))
    table.insert(1, "pvalue_ec", estimate.value)
    table.insert(2, "pvalue_ec_se", estimate.error)
    table["ratio"] = estimate.value / table["tail"].where(table["tail"] > 0)
    return table


def _by_counting(
    outcome: Outcome,
    thresholds: np.ndarray | None,
    n_sim: int | None,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> pd.DataFrame:
    """The tail of the fit's own null maxima, or of `n_sim` new ones."""
    null = outcome.analysis.null
    if n_sim is not None:
        model = outcome.require(outcome.model, "assess(n_sim=...)")
        null = model.simulate_null(outcome.grid, n_sim=n_sim, rng=rng, n_jobs=n_jobs)
    maxima = null.maxima
    if maxima is None:
        raise ValueError("assess needs null maxima, which bare EC counts do not have")

    if thresholds is None:
        finite = maxima[np.isfinite(maxima)]
        thresholds = np.unique(np.linspace(np.median(finite), finite.max(), _COUNTED_THRESHOLDS))
    return simulated_tail(maxima, thresholds)


def simulated_tail(maxima: np.ndarray, thresholds: np.ndarray) -> pd.DataFrame:
    """The share of the maxima that reach each threshold, with its error and exact interval."""
    n = len(maxima)
    count = exceedances(maxima, thresholds)
    error = np.sqrt(count * (n - count) / n**3)
    lower, upper = exact_interval(count, n, _INTERVAL_ALPHA)
    return _tail_table(thresholds, tail=count / n, error=error, lower=lower, upper=upper)


def _by_importance(
    outcome: Outcome,
    thresholds: np.ndarray | None,
    n_sim: int | None,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> pd.DataFrame:
    """The tail by importance sampling at each threshold, with a log-normal interval."""
    analysis = outcome.analysis
    model = outcome.require(outcome.model, "assess(method='importance')")
    if thresholds is None:
        first = analysis.critical_value(_FIRST_SAMPLED_PVALUE)
        discovery = analysis.spec.law.at_sigma(_LAST_SAMPLED_SIGMA)
        last = max(analysis.statistic, discovery, _MIN_SAMPLED_RATIO * first)
        thresholds = np.linspace(first, last, _SAMPLED_THRESHOLDS)

    # A fit that sampled its own tail is assessed with the same kind of draws.
    simulate = analysis.null.simulate if analysis.method == "importance" else None
    sampled: list[TailProbability] = [
        model.null_tail(c, outcome.grid, simulate=simulate, n_sim=n_sim, rng=rng, n_jobs=n_jobs)
        for c in thresholds
    ]
    tail = np.array([each.pvalue for each in sampled])
    relative_error = np.array([each.relative_error for each in sampled])
    return _tail_table(
        thresholds,
        tail=tail,
        error=tail * relative_error,
        lower=np.minimum(tail * np.exp(-_INTERVAL_ERRORS * relative_error), 1),
        upper=np.minimum(tail * np.exp(_INTERVAL_ERRORS * relative_error), 1),
    )


def _tail_table(
    c: np.ndarray, *, tail: np.ndarray, error: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> pd.DataFrame:
    return pd.DataFrame(
        {"c": c, "tail": tail, "tail_se": error, "tail_lower": lower, "tail_upper": upper}
    )


def sensitivity(
    outcome: Outcome,
    refit: Callable[..., Analysis],
    *,
    resolutions: Sequence[float] | None,
    thresholds: Sequence[Sequence[float]] | None,
    n_sim: int | None,
    rng: Seed,
    n_jobs: int | None,
) -> pd.DataFrame:
    """Repeat the EC analysis. Each grid is simulated once, for all the sets of thresholds.

    `refit` takes the arguments of the model's ``fit``.
    """
    outcome.require_ec("sensitivity")
    original = outcome.analysis
    generator = inputs.generator(rng)
    if resolutions is None:
        resolutions = _RESOLUTIONS if outcome.model else (1,)

    given = _default_threshold_sets(original) if thresholds is None else thresholds
    threshold_sets = [checked_thresholds(each, original.spec) for each in given]
    if not threshold_sets:
        raise ValueError("thresholds must hold at least one set of thresholds")
    needed = np.unique(np.concatenate([inputs.finite(each, "thresholds") for each in given]))
    replicates_serve = n_sim is None and np.isin(needed, original.null.thresholds).all()

    def analysis_at(resolution: float) -> Analysis:
        """An analysis on a grid of that resolution, whose null fields have every threshold."""
        if resolution == 1 and replicates_serve:
            return original
        outcome.require(outcome.model, "sensitivity on other grids, replicates or thresholds")
        grid = outcome.grid
        if resolution != 1:
            grid = grid.resample(resolution, original.spec.discrete)
        # The table has a column for the warnings of each row, so none is raised.
        with warnings.catch_warnings(action="ignore", category=TOHMWarning):
            return refit(
                grid,
                n_sim=n_sim or original.null.n_sim,
                thresholds=needed,
                simulate="gaussian" if original.null.simulate == "gaussian" else "parametric",
                rng=generator,
                n_jobs=n_jobs,
            )

    rows = []
    for resolution in resolutions:
        analysis = analysis_at(resolution)
        rows += [_sensitivity_row(analysis, resolution, each) for each in threshold_sets]
    return pd.DataFrame(rows)


def _default_threshold_sets(analysis: Analysis) -> list[np.ndarray]:
    """The fit's own thresholds, then the lowest and the highest that the replicates support."""
    null = analysis.null
    # Bare EC counts have only the thresholds that came with them.
    available = null.thresholds if null.maxima is None else informative(null, analysis.spec)
    count = max(analysis.spec.ndim, 1)
    # Neighbouring thresholds tell the curvatures apart poorly, so alternate ones are taken if
    # there are enough.
    step = 2 if len(available) > 2 * count else 1
    lowest = available[::step][:count]
    highest = np.sort(available[::-step][:count])

    distinct: list[np.ndarray] = []
    for candidate in (analysis.curvatures.thresholds, lowest, highest):
        if not any(np.array_equal(candidate, earlier) for earlier in distinct):
            distinct.append(candidate)
    return distinct


def _sensitivity_row(
    base: Analysis, resolution: float, thresholds: np.ndarray | None
) -> dict[str, object]:
    """Analyse the replicates of `base` again, with the curvatures from other thresholds."""
    analysis = analyse(base.spec, base.observed, base.null, "ec", thresholds, grid=base.shares)
    warning_names = {note.warning.__name__ for note in analysis.notes if note.warning}
    return {
        "resolution": resolution,
        "points": analysis.spec.size,
        "thresholds": tuple(analysis.curvatures.thresholds.tolist()),
        "statistic": analysis.statistic,
        "pvalue_ec": analysis.expected_ec(np.array([analysis.statistic])).value[0],
        "pvalue": analysis.tail.pvalue,
        "pvalue_se": analysis.tail.pvalue_se,
        "sigma": analysis.tail.sigma,
        "method": analysis.tail.method,
        "warnings": ", ".join(sorted(warning_names)),
    }
