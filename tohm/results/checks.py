"""The paper's two checks: against the simulated tail, and over grids and thresholds."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.exceptions import TOHMWarning
from tohm.inference.analysis import Analysis, analyse
from tohm.inference.curvatures import checked_thresholds, informative
from tohm.inference.tail import exact_interval, exceedances
from tohm.results.records import Outcome
from tohm.runtime.streams import Seed


def assess(
    res: Outcome, c: Any, method: str | None, n_sim: int | None, rng: Seed, n_jobs: int | None
) -> pd.DataFrame:
    """Tabulate the EC estimate beside the simulated tail."""
    res.require_law("assess")
    analysis = res.analysis
    method = method or ("importance" if analysis.method == "importance" else "mc")
    inputs.choice(method, "method", ("mc", "importance"))
    cuts = None if c is None else inputs.finite(c, "c")
    options = {"n_sim": n_sim, "rng": np.random.default_rng(rng), "n_jobs": n_jobs}
    if method == "importance":
        model = res.require(res.model, "assess(method='importance')")
        if cuts is None:
            low = res.analysis.critical_value(0.05)
            cuts = np.linspace(
                low, max(res.analysis.statistic, res.analysis.spec.law.at_sigma(5.0), 1.2 * low), 6
            )
        source = analysis.null.simulate if analysis.method == "importance" else None
        tails = [model.null_tail(cut, res.grid, simulate=source, **options) for cut in cuts]
        tail = np.array([found.pvalue for found in tails])
        relative = np.array([found.relative_error for found in tails])
        lower, upper = np.minimum(tail * np.exp(np.outer([-1.96, 1.96], relative)), 1)
        table = _tails(cuts, tail, tail * relative, lower, upper)
    else:
        maxima = analysis.null.maxima
        if n_sim is not None:
            model = res.require(res.model, "assess(n_sim=...)")
            maxima = model.simulate_null(res.grid, **options).maxima
        if maxima is None:
            raise ValueError("assess needs null maxima, which bare EC counts do not have")
        if cuts is None:
            finite = maxima[np.isfinite(maxima)]
            cuts = np.unique(np.linspace(np.median(finite), finite.max(), 20))
        table = simulated_tail(maxima, cuts)
    estimate = analysis.expected_ec(cuts)
    table.insert(1, "pvalue_ec", estimate.value)
    table.insert(2, "pvalue_ec_se", estimate.error)
    return table.assign(ratio=estimate.value / table["tail"].where(table["tail"] > 0))


def _tails(*columns: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(dict(zip(("c", "tail", "tail_se", "tail_lower", "tail_upper"), columns)))


def simulated_tail(maxima: np.ndarray, cuts: np.ndarray) -> pd.DataFrame:
    """The share of the maxima that reach each threshold, with its error and exact interval."""
    count, n = exceedances(maxima, cuts), len(maxima)
    error = np.sqrt(count * (n - count) / n**3)
    return _tails(cuts, count / n, error, *exact_interval(count, n, 0.05))


def _threshold_sets(res: Outcome) -> list[np.ndarray]:
    """The fit's own thresholds, then the lowest and the highest that the replicates support."""
    analysis, null = res.analysis, res.analysis.null
    rungs = null.thresholds if null.maxima is None else informative(null, analysis.spec)
    count = max(analysis.spec.ndim, 1)
    step = 2 if len(rungs) > 2 * count else 1
    sets = [res.analysis.curvatures.thresholds, rungs[::step][:count], rungs[::-step][:count][::-1]]
    return [np.array(cuts) for cuts in dict.fromkeys(map(tuple, sets))]


def sensitivity(
    res: Outcome,
    refit: Callable[..., Analysis],
    resolutions: Sequence[float] | None,
    thresholds: Sequence[Sequence[float]] | None,
    n_sim: int | None,
    rng: Seed,
    n_jobs: int | None,
) -> pd.DataFrame:
    """Repeat the EC analysis. Each grid is simulated once, for all the sets of thresholds."""
    res.require_law("sensitivity")
    own, generator = res.analysis, np.random.default_rng(rng)
    sets = _threshold_sets(res) if thresholds is None else thresholds
    checked = [checked_thresholds(cuts, own.spec) for cuts in sets]
    if not checked:
        raise ValueError("thresholds must hold at least one set of thresholds")
    every = np.unique(np.concatenate([inputs.finite(cuts, "thresholds") for cuts in sets]))
    if resolutions is None:
        resolutions = (0.5, 1, 2) if res.model else (1,)
    rows = []
    for factor in resolutions:
        base = own
        if factor != 1 or n_sim is not None or not np.isin(every, own.null.thresholds).all():
            res.require(res.model, "sensitivity on other grids, replicates or thresholds")
            with warnings.catch_warnings(action="ignore", category=TOHMWarning):
                base = refit(
                    res.grid if factor == 1 else res.grid.resample(factor, own.spec.discrete),
                    n_sim=n_sim or own.null.n_sim,
                    thresholds=every,
                    simulate="gaussian" if own.null.simulate == "gaussian" else "parametric",
                    rng=generator,
                    n_jobs=n_jobs,
                )
        for cuts in checked:
            found = analyse(base.spec, base.observed, base.null, "ec", cuts, grid=base.shares)
            raised = {note.warning.__name__ for note in found.notes if note.warning}
            row: dict[str, Any] = {"resolution": factor, "points": base.spec.size}
            row["thresholds"], tail = tuple(found.curvatures.thresholds.tolist()), found.tail
            estimate = found.expected_ec(np.array([found.statistic])).value[0]
            row |= {"statistic": found.statistic, "pvalue_ec": estimate}
            row |= {k: getattr(tail, k) for k in ("pvalue", "pvalue_se", "sigma", "method")}
            rows.append(row | {"warnings": ", ".join(sorted(raised))})
    return pd.DataFrame(rows)
