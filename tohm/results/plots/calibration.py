"""The EC estimate against the replicates behind it."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tohm.results.checks import simulated_tail
from tohm.results.plots.style import BLUE, GREEN, GREY, ORANGE, RED, canvas, finish
from tohm.results.records import Outcome


def ec(res: Outcome, ax: Axes | None) -> Figure:
    """Draw the mean EC at each stored threshold, and the fitted curve."""
    res.require_law("plot_ec")
    null, ax = res.analysis.null, canvas(ax)
    counts = null.at(null.thresholds)
    used = np.isin(null.thresholds, res.analysis.curvatures.thresholds)
    shown = used | (null.thresholds <= null.thresholds[counts.any(axis=0)].max(initial=-np.inf))
    c = np.linspace(null.thresholds[shown][0], null.thresholds[shown][-1], 200)
    curve = res.analysis.expected_ec(c)
    ax.fill_between(c, curve.value - curve.error, curve.value + curve.error, fc=BLUE, alpha=0.2)
    ax.plot(c, curve.value, color=BLUE, label="fitted curve, ±1 error")
    mean, error = counts.mean(axis=0), counts.std(axis=0, ddof=1) / math.sqrt(len(counts))
    for points, marker, colour, label in (
        (shown & ~used, "o", GREY, "simulated mean"),
        (used, "s", RED, "simulated mean, used in the fit"),
    ):
        if points.any():
            where = null.thresholds[points], mean[points], error[points]
            ax.errorbar(*where, fmt=marker, ms=4, color=colour, label=label)
    return finish(ax, "threshold c", "Euler characteristic of the null fields")


def pvalue(res: Outcome, ax: Axes | None, assessment: pd.DataFrame | None) -> Figure:
    """Draw log10 of the tail, which stays finite where the tail underflows."""
    analysis, ax, ten = res.analysis, canvas(ax), math.log(10)
    low, high = res.analysis.spec.law.at_sigma([1.0, 4.0])
    if (maxima := analysis.null.maxima) is not None:
        ranked = np.sort(maxima[np.isfinite(maxima)])
        table = simulated_tail(maxima, np.unique(ranked[len(ranked) // 4 :]))
        low, high = table["c"].iloc[[0, -1]]
        band = np.log10(table[["tail_lower", "tail_upper"]].to_numpy().T)
        ax.fill_between(table["c"], band[0], band[1], step="pre", fc=ORANGE, alpha=0.25)
        label = "direct simulation, 95% band"
        ax.step(table["c"], np.log10(table["tail"]), where="pre", color=ORANGE, label=label)
    if assessment is not None:
        table = assessment[assessment["tail"] > 0]
        lower, tail, upper = np.log10(table[["tail_lower", "tail", "tail_upper"]].to_numpy().T)
        bars = [tail - lower, upper - tail]
        ax.errorbar(table["c"], tail, bars, fmt="o", ms=4, color=GREEN, label="assessed tail")
        high = max(high, assessment["c"].max())
    low, high = min(low, res.analysis.statistic), max(high, res.analysis.statistic)
    c = np.linspace(low, high + 0.05 * (high - low), 300)
    if analysis.spec.law.known:
        curve = analysis.expected_ec(c)
        log = np.where(curve.sign > 0, curve.log, np.nan)
        relative = np.exp(np.minimum(curve.log_error - log, 50))
        band = (log + np.log1p([-np.minimum(relative, 0.99), relative])) / ten
        ax.fill_between(c, *band, fc=BLUE, alpha=0.2)
        ax.plot(c, log / ten, color=BLUE, ls="--", label="EC estimate, ±1 error")
        bound, local = analysis.spec.log_bonferroni(c), analysis.spec.log_local(c)
        ax.plot(c, bound / ten, color=GREY, ls="-.", lw=1, label="Bonferroni")
        ax.plot(c, local / ten, color=GREY, ls=":", label="local")
    if analysis.shares is not None:
        own = analysis.shares.at(analysis.spec, analysis.spec.law.logsf(c))[1]
        ax.plot(c, own / ten, color=GREEN, lw=1.2, label="EC of the grid")
    observed = [analysis.statistic], [analysis.tail.log_pvalue / ten]
    ax.plot(*observed, "*", ms=11, color=RED, label="observed")
    ax.set_ylim(top=0.3)
    return finish(ax, "threshold c", "log10 P(max ≥ c)")
