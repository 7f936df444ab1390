"""The paper's two checks: against the simulated tail, and over grids and thresholds."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tohm import _columns
from tohm.exceptions import TOHMWarning
from tohm.inference.analysis import analyse
from tohm.inference.curvatures import checked_thresholds, informative
from tohm.inference.runner import Seed
from tohm.inference.tail import exact_interval, exceedances

if TYPE_CHECKING:
    from tohm.results.results import TOHMResults


def assess(
    res: "TOHMResults", c: Any, method: str | None, n_sim: int | None, rng: Seed, n_jobs: int | None
) -> pd.DataFrame:
    """Tabulate the EC estimate beside the simulated tail."""
    analysis = res._analysis
    method = method or ("importance" if analysis.method == "importance" else "mc")
    _columns.choice(method, "method", ("mc", "importance"))
    cuts = None if c is None else _columns.finite(np.atleast_1d(c), "c")
    options = {"n_sim": n_sim, "rng": np.random.default_rng(rng), "n_jobs": n_jobs}
    if method == "importance":
        model = res._require_model("assess(method='importance')")
        if cuts is None:
            low = res.critical_value(0.05)
            cuts = np.linspace(low, max(res.statistic, res.law.at_sigma(5.0), 1.2 * low), 6)
        tails = [model.null_tail(cut, res.grid, **options) for cut in cuts]
        tail = np.array([found.pvalue for found in tails])
        relative = np.array([found.relative_error for found in tails])
        error = tail * relative
        lower, upper = (
            tail * np.exp(-1.96 * relative),
            np.minimum(tail * np.exp(1.96 * relative), 1),
        )
    else:
        maxima = analysis.null.maxima
        if n_sim is not None:
            maxima = (
                res._require_model("assess(n_sim=...)").simulate_null(res.grid, **options).maxima
            )
        if maxima is None:
            raise ValueError("assess needs null maxima, which bare EC counts do not have")
        if cuts is None:
            finite = maxima[np.isfinite(maxima)]
            cuts = np.unique(np.linspace(np.median(finite), finite.max(), 20))
        count = exceedances(maxima, cuts)
        tail = count / len(maxima)
        error = np.sqrt(tail * (1 - tail) / len(maxima))
        lower, upper = exact_interval(count, len(maxima), 0.05)
    estimate = analysis.expected_ec(cuts)
    return pd.DataFrame(
        {
            "c": cuts,
            "pvalue_ec": estimate.value,
            "pvalue_ec_se": estimate.error,
            "tail": tail,
            "tail_se": error,
            "tail_lower": lower,
            "tail_upper": upper,
            "ratio": estimate.value / np.where(tail > 0, tail, np.nan),
        }
    )


def _threshold_sets(res: "TOHMResults") -> list[np.ndarray]:
    """The fit's own thresholds, then the lowest and the highest that the replicates support."""
    analysis = res._analysis
    stored = analysis.null.thresholds
    rungs = (
        informative(analysis.null, analysis.spec) if analysis.null.maxima is not None else stored
    )
    count = max(analysis.spec.ndim, 1)
    step = 2 if len(rungs) > 2 * count else 1
    sets = [res.thresholds, rungs[::step][:count], rungs[::-step][:count][::-1]]
    return [np.array(cuts) for cuts in dict.fromkeys(map(tuple, sets))]


def sensitivity(
    res: "TOHMResults",
    resolutions: Sequence[float] | None,
    thresholds: Sequence[Sequence[float]] | None,
    n_sim: int | None,
    rng: Seed,
    n_jobs: int | None,
) -> pd.DataFrame:
    """Repeat the EC analysis. Each grid is simulated once, for all the sets of thresholds."""
    own, generator = res._analysis, np.random.default_rng(rng)
    sets = _threshold_sets(res) if thresholds is None else thresholds
    checked = [checked_thresholds(cuts, own.spec) for cuts in sets]
    if not checked:
        raise ValueError("thresholds must hold at least one set of thresholds")
    every = np.unique(np.concatenate([np.atleast_1d(cuts) for cuts in sets]))
    if resolutions is None:
        resolutions = (0.5, 1, 2) if res.model else (1,)
    rows = []
    for factor in resolutions:
        base = own
        if factor != 1 or n_sim is not None or not np.isin(every, own.null.thresholds).all():
            model = res._require_model("sensitivity on other grids, replicates or thresholds")
            with warnings.catch_warnings(action="ignore", category=TOHMWarning):
                base = model.fit(
                    res.grid if factor == 1 else res.grid.resample(factor, own.spec.discrete),
                    n_sim=n_sim or own.null.n_sim,
                    thresholds=every,
                    simulate="gaussian" if own.null.simulate == "gaussian" else "parametric",
                    rng=generator,
                    n_jobs=n_jobs,
                )._analysis
        for cuts in checked:
            observed = base.statistic if base.field is None else base.field
            found = analyse(base.spec, observed, base.null, "ec", cuts)
            raised = {note.warning.__name__ for note in found.notes if note.warning}
            rows.append(
                {
                    "resolution": factor,
                    "points": base.spec.size,
                    "thresholds": tuple(found.curvatures.thresholds.tolist()),
                    "statistic": found.statistic,
                    "pvalue_ec": found.expected_ec(np.array([found.statistic])).value[0],
                    "pvalue": found.tail.pvalue,
                    "pvalue_se": found.tail.pvalue_se,
                    "sigma": found.tail.sigma,
                    "method": found.tail.method,
                    "warnings": ", ".join(sorted(raised)),
                }
            )
    return pd.DataFrame(rows)
