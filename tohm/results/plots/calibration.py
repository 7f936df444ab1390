"""The EC estimate against the replicates behind it."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tohm.inference.analysis import Analysis
from tohm.results.checks import simulated_tail
from tohm.results.plots.style import BLUE, GREEN, GREY, ORANGE, RED, canvas, finish
from tohm.results.records import Outcome

_LOG_10 = math.log(10)

#: The points on the EC curve and on a curve of the tail: enough for them to look smooth.
_EC_POINTS = 200
_TAIL_POINTS = 300
#: Without null maxima to set its range, the tail is shown between these local significances.
_DEFAULT_SIGMAS = (1.0, 4.0)
#: The curves run on by this share of their range, so that the last point is not at their end.
_RIGHT_MARGIN = 0.05
#: The top of the axis of log10 p, a little above p = 1.
_TOP = 0.3
#: The simulated tail starts at the lower quartile of the maxima. Below it, its log is nearly flat.
_SKIPPED_SHARE = 0.25
#: The log of a relative error is capped here, so that it cannot overflow.
_MAX_LOG_RELATIVE_ERROR = 50
#: An error as large as the estimate would take its band to log 0, so the band stops at 1% of it.
_MAX_DOWNWARD_ERROR = 0.99


def plot_ec(outcome: Outcome, ax: Axes | None) -> Figure:
    """Draw the mean EC at each stored threshold, and the fitted curve."""
    outcome.require_ec("plot_ec")
    analysis = outcome.analysis
    thresholds = analysis.null.thresholds
    counts = analysis.null.at(thresholds)
    ax = canvas(ax)

    # Past the last threshold at which any field has an EC, there are only zeros to show.
    last_nonzero = thresholds[counts.any(axis=0)].max(initial=-np.inf)
    used = np.isin(thresholds, analysis.curvatures.thresholds)
    shown = used | (thresholds <= last_nonzero)

    c = np.linspace(thresholds[shown][0], thresholds[shown][-1], _EC_POINTS)
    curve = analysis.expected_ec(c)
    ax.fill_between(c, curve.value - curve.error, curve.value + curve.error, fc=BLUE, alpha=0.2)
    ax.plot(c, curve.value, color=BLUE, label="fitted curve, ±1 error")

    mean = counts.mean(axis=0)
    error = counts.std(axis=0, ddof=1) / math.sqrt(len(counts))

    def draw_means(at: np.ndarray, marker: str, colour: str, label: str) -> None:
        if at.any():
            ax.errorbar(
                thresholds[at],
                mean[at],
                yerr=error[at],
                fmt=marker,
                ms=4,
                color=colour,
                label=label,
            )

    draw_means(shown & ~used, "o", GREY, "simulated mean")
    draw_means(used, "s", RED, "simulated mean, used in the fit")
    return finish(ax, "threshold c", "Euler characteristic of the null fields")


def plot_pvalue(outcome: Outcome, ax: Axes | None, assessment: pd.DataFrame | None) -> Figure:
    """Draw log10 of the tail, which stays finite where the tail underflows."""
    analysis = outcome.analysis
    spec = analysis.spec
    ax = canvas(ax)

    maxima = analysis.null.maxima
    if maxima is None:
        low, high = spec.law.at_sigma(list(_DEFAULT_SIGMAS))
    else:
        ranked = np.sort(maxima[np.isfinite(maxima)])
        thresholds = np.unique(ranked[int(_SKIPPED_SHARE * len(ranked)) :])
        _draw_simulated_tail(ax, simulated_tail(maxima, thresholds))
        low, high = thresholds[[0, -1]]
    if assessment is not None:
        _draw_assessment(ax, assessment)
        high = max(high, assessment["c"].max())
    low = min(low, analysis.statistic)
    high = max(high, analysis.statistic)

    c = np.linspace(low, high + _RIGHT_MARGIN * (high - low), _TAIL_POINTS)
    if analysis.null.has_ec:
        _draw_ec_estimate(ax, analysis, c)
    if spec.law.known:
        ax.plot(c, spec.log_bonferroni(c) / _LOG_10, color=GREY, ls="-.", lw=1, label="Bonferroni")
        ax.plot(c, spec.log_local(c) / _LOG_10, color=GREY, ls=":", label="local")
    if analysis.shares is not None:
        _, log_ec, _ = analysis.shares.at(spec, spec.law.logsf(c))
        ax.plot(c, log_ec / _LOG_10, color=GREEN, lw=1.2, label="EC of the grid")

    log10_pvalue = analysis.tail.log_pvalue / _LOG_10
    ax.plot([analysis.statistic], [log10_pvalue], "*", ms=11, color=RED, label="observed")
    ax.set_ylim(top=_TOP)
    return finish(ax, "threshold c", "log10 P(max ≥ c)")


def _draw_simulated_tail(ax: Axes, table: pd.DataFrame) -> None:
    c = table["c"]
    lower = np.log10(table["tail_lower"])
    upper = np.log10(table["tail_upper"])
    ax.fill_between(c, lower, upper, step="pre", fc=ORANGE, alpha=0.25)
    label = "direct simulation, 95% band"
    ax.step(c, np.log10(table["tail"]), where="pre", color=ORANGE, label=label)


def _draw_assessment(ax: Axes, assessment: pd.DataFrame) -> None:
    if not isinstance(assessment, pd.DataFrame) or "tail_lower" not in assessment:
        raise TypeError("assessment must be the table that assess returns")
    table = assessment[assessment["tail"] > 0]
    lower, tail, upper = np.log10(table[["tail_lower", "tail", "tail_upper"]].to_numpy().T)
    bars = [tail - lower, upper - tail]
    ax.errorbar(table["c"], tail, yerr=bars, fmt="o", ms=4, color=GREEN, label="assessed tail")


def _draw_ec_estimate(ax: Axes, analysis: Analysis, c: np.ndarray) -> None:
    """Draw the expected EC where it is positive, in a band of one Monte Carlo error."""
    curve = analysis.expected_ec(c)
    log_ec = np.where(curve.sign > 0, curve.log, np.nan)
    relative_error = np.exp(np.minimum(curve.log_error - log_ec, _MAX_LOG_RELATIVE_ERROR))
    log_lower = log_ec + np.log1p(-np.minimum(relative_error, _MAX_DOWNWARD_ERROR))
    log_upper = log_ec + np.log1p(relative_error)
    ax.fill_between(c, log_lower / _LOG_10, log_upper / _LOG_10, fc=BLUE, alpha=0.2)
    ax.plot(c, log_ec / _LOG_10, color=BLUE, ls="--", label="EC estimate, ±1 error")
