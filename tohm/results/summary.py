"""The summary of one test, and the parts that the other summaries share with it."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.geometry.grid import Grid
from tohm.inference.analysis import Analysis
from tohm.inference.laws import sigma_of
from tohm.inference.protocol import Note
from tohm.inference.tail import exceedances
from tohm.results import places
from tohm.results.formatting import (
    Block,
    Rows,
    assemble,
    format_log,
    format_oriented,
    format_pvalue,
    format_theta,
    text_block,
    wrapped,
)
from tohm.results.records import Estimates, Outcome, conditional_names
from tohm.results.slopes import jump_table

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

#: Each way to a global p-value, in words.
_METHODS = {
    "ec": "the expected Euler characteristic (EC)",
    "ec-grid": "the expected Euler characteristic (EC) of the grid itself",
    "mc": "the Monte Carlo rate of the null maxima",
    "importance": "importance sampling",
    "bonferroni": "the Bonferroni bound, as the EC estimate is above it or unusable",
    "ec-bound": "the EC estimate, raised for a fault in it; see the notes",
    "mc-bound": "the Monte Carlo rate at a lower threshold, which bounds it",
}
#: Each way in which a model draws null fields, in words.
_SIMULATIONS = {
    "parametric": "parametric: refits of simulated data",
    "gaussian": "gaussian: draws of the limiting field, without refits",
}
_NOTES_HEADING = "Notes:"
#: What follows a p-value that is conditional on the place, and the note that explains it.
_CONDITIONAL_MARK = " (c)"
CONDITIONAL_NOTE = (
    "(c) is conditional on the place. The global p-value is that of the whole effect. These show "
    "which of its coefficients differ from zero, and are too small as tests for an effect."
)


def summarize(outcome: Outcome, alpha: float) -> "Summary":
    """Build the summary of one result."""
    inputs.probability(alpha, "alpha")
    analysis = outcome.analysis
    blocks = [
        text_block(_heading(outcome, alpha)),
        Block(_significance_table(analysis), has_header=True),
        text_block(_calibration(analysis, alpha)),
    ]
    notes = marked_notes(analysis.notes) + _extrapolation_notes(outcome)
    refinement = outcome.refinement_if_any()

    estimates = outcome.estimates
    if estimates is not None:
        conditional = conditional_names([estimates.effects])
        global_pvalues = {} if conditional else {estimates.effects[0]: pvalue_text(analysis)}
        intervals = estimates.conf_int(alpha)
        table = coefficient_table(estimates, intervals, alpha, global_pvalues, conditional)
        blocks.append(Block(table, has_header=True))

        note = "Standard errors and intervals take theta-hat as known."
        if not conditional:
            note += f" The p-value of {estimates.effects[0]} is the global one."
        if refinement is not None:
            note += " Those of res.refined allow for theta."
        notes.append(note)
        if conditional:
            notes.append(CONDITIONAL_NOTE)
    if refinement is not None:  # these qualify the refined place in the heading
        notes += [f"Refined: {text}" for text in marked_notes(refinement.notes)]

    if notes:
        blocks.append(Block(note_rows(notes), has_header=False))
    return assemble("TOHM Global Significance Test", blocks)


def is_upper_limit(analysis: Analysis) -> bool:
    """Whether the p-value is only a limit, set by the number of replicates."""
    method = analysis.tail.method
    return method == "mc-bound" or (method == "mc" and _beyond_all_maxima(analysis))


def relation(analysis: Analysis) -> str:
    """The sign between p and its value: "<" for an upper limit, or else "="."""
    return "<" if is_upper_limit(analysis) else "="


def pvalue_text(analysis: Analysis) -> str:
    """The global p-value, marked if it is only a limit."""
    text = format_log(analysis.tail.log_pvalue)
    return f"p < {text}" if is_upper_limit(analysis) else text


def sigma_text(analysis: Analysis) -> str:
    """The global significance, marked if it is only a limit."""
    text = _format_sigma(analysis.tail.sigma)
    return f"> {text}" if is_upper_limit(analysis) else text


def loglike_row(estimates: Estimates) -> tuple[str, str]:
    """The log-likelihoods of a fit and of its null."""
    return "Log-lik.:", f"fit {estimates.llf:.3f}, null {estimates.llnull:.3f}"


def interval_headers(alpha: float) -> list[str]:
    """The headers of an interval's two columns, as statsmodels writes them."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def coefficient_table(
    estimates: Estimates,
    intervals: pd.DataFrame,
    alpha: float,
    global_pvalues: Mapping[str, str],
    conditional: Collection[str],
) -> Rows:
    """A row for each parameter.

    The texts in `global_pvalues` replace some Wald p-values, and the `conditional` ones are marked.
    """
    ratio_name = "z" if estimates.df_resid is None else "t"
    rows = [["", "coef", "std err", ratio_name, "p-value", *interval_headers(alpha)]]

    values = estimates.params.to_numpy()
    errors = estimates.bse.to_numpy()
    ratios = (estimates.params / estimates.bse).to_numpy()
    wald_pvalues = estimates.pvalues.to_numpy()
    lower, upper = intervals.to_numpy().T
    for k, name in enumerate(estimates.params.index):
        if name in global_pvalues:
            # The column's header already says that this is p.
            pvalue = global_pvalues[name].removeprefix("p ")
        else:
            pvalue = format_pvalue(wald_pvalues[k])
        if name in conditional and pvalue:
            pvalue += _CONDITIONAL_MARK

        row = [str(name), f"{values[k]:.5g}"]
        if errors[k] > 0:
            row += [f"{errors[k]:.4g}", f"{ratios[k]:.2f}", pvalue]
            row += [f"{lower[k]:.4g}", f"{upper[k]:.4g}"]
        else:
            row += ["", "", pvalue, "", ""]
        rows.append(row)
    return rows


def marked_notes(notes: Sequence[Note]) -> list[str]:
    """The texts of some notes, with those that were raised as warnings marked."""
    return [f"Warning: {note.text}" if note.warning else note.text for note in notes]


def note_rows(notes: list[str]) -> Rows:
    """Numbered notes under a heading."""
    # Each label is padded to the heading's width, so that the text is wrapped to the room left.
    numbered = [(f"[{k}]".ljust(len(_NOTES_HEADING)), text) for k, text in enumerate(notes, 1)]
    return [[_NOTES_HEADING, ""], *wrapped(numbered)]


def _beyond_all_maxima(analysis: Analysis) -> bool:
    """Whether there are null maxima, and none of them reaches the statistic."""
    maxima = analysis.null.maxima
    if maxima is None:
        return False
    return bool(exceedances(maxima, np.array([analysis.statistic]))[0] == 0)


def _format_sigma(sigma: float) -> str:
    return f"{sigma:.3f}" if sigma else "0"


def _heading(outcome: Outcome, alpha: float) -> list[tuple[str, str]]:
    """What was tested, on which data and grid, and where the maximum lies."""
    description = outcome.description
    analysis = outcome.analysis
    spec = analysis.spec
    estimates = outcome.estimates

    rows = [
        ("Model:", description.model),
        ("H0:", description.null),
        ("H1:", description.alternative),
    ]
    if estimates is not None:
        data = f"{description.endog}, {estimates.nobs} observations"
        if estimates.n_dropped:
            data += f" ({estimates.n_dropped} dropped for missing values)"
        rows.append(("Data:", data))
    rows += [(f"{label}:", text) for label, text in description.details]
    if spec.grid is not None:
        rows.append(("Grid:", _describe_grid(spec.grid)))

    theta_hat = outcome.theta_hat
    if not theta_hat.empty:
        rows.append(("theta-hat:", format_theta(theta_hat)))
    refinement = outcome.refinement_if_any()
    if refinement is not None:
        rows.append(("Refined:", places.describe(outcome, refinement.effects[-1], alpha)))
        rows += _jump_rows(outcome, alpha)

    maximised = format_oriented(description.statistic, spec.alternative)
    rows.append(("Statistic:", f"{analysis.statistic:.6f} = max {maximised}"))
    if analysis.observed.profile is not analysis.observed.field:
        reason = "the deviance, as a robust score may peak away from the effect"
        rows.append(("Located by:", reason))
    rows.append(("Local law:", str(spec.law)))
    if estimates is not None:
        rows.append(loglike_row(estimates))
    return rows


def _jump_rows(outcome: Outcome, alpha: float) -> list[tuple[str, str]]:
    """The jump at the refined break, if it cannot be read from a single coefficient."""
    jumps = outcome.refinement.jumps
    if jumps is None or np.count_nonzero(jumps.weights[-1]) <= 1:
        return []
    jump = jump_table(outcome, jumps, alpha).iloc[-1]
    text = f"{jump['jump']:.4g} at the refined place"
    if jump["std_err"] > 0:
        text += f" ({100 * (1 - alpha):g}%: {jump['lower']:.4g} to {jump['upper']:.4g})"
    if jumps.remark is not None:
        text += f". {jumps.remark}"
    return [("Jump:", text)]


def _describe_grid(grid: Grid) -> str:
    pieces = grid.pieces
    if pieces is None:
        axes = " x ".join(f"{grid.label(name)} ({n})" for name, n in zip(grid.names, grid.shape))
    else:
        axes = f"{' x '.join(grid.names)} in {len(pieces.labels)} pieces by {pieces.name}"
    return f"{axes}, {grid.size} points"


def _significance_table(analysis: Analysis) -> Rows:
    """The global p-value and, if the law is known, the other p-values to set beside it."""
    rows = [["", "p-value", "MC error", "sigma", "sigma range"], _global_row(analysis)]
    spec = analysis.spec
    if not spec.law.known:
        return rows

    def exact_row(label: str, log_pvalue: float) -> list[str]:
        return [label, format_log(log_pvalue), "", _format_sigma(sigma_of(log_pvalue)), ""]

    rows.append(exact_row("Local", spec.log_local(analysis.statistic)))
    rows.append(exact_row("Bonferroni", spec.log_bonferroni(analysis.statistic)))

    if not analysis.null.has_ec:
        return rows

    statistic = np.array([analysis.statistic])
    if analysis.shares is not None:
        _, log_ec, relative_error = analysis.shares.at(spec, spec.law.logsf(statistic))
        log_error = log_ec[0] + math.log(relative_error[0])
        rows.append(_ec_row("EC of the grid", log_ec[0], log_error))

    raw = analysis.expected_ec(statistic)
    rows.append(_ec_row("Raw EC estimate", raw.log[0], raw.log_error[0], sign=raw.sign[0]))
    return rows


def _ec_row(label: str, log_ec: float, log_error: float, sign: float = 1.0) -> list[str]:
    """An expected EC as an estimate of the p-value, which it is not if it lies outside [0, 1]."""
    if sign < 0:
        return [label, "below 0", "", "", ""]
    if log_ec > 0:
        return [label, "above 1", "", "", ""]
    return [label, format_log(log_ec), format_log(log_error), "", ""]


def _global_row(analysis: Analysis) -> list[str]:
    tail = analysis.tail
    error = ""
    sigma_range = ""
    if tail.relative_error != 0 and not is_upper_limit(analysis):
        error = format_log(tail.log_pvalue + math.log(tail.relative_error))
        lower, upper = analysis.sigma_interval
        sigma_range = f"[{_format_sigma(lower)}, {_format_sigma(upper)}]"
    return ["Global", pvalue_text(analysis), error, sigma_text(analysis), sigma_range]


def _calibration(analysis: Analysis, alpha: float) -> list[tuple[str, str]]:
    """How the global p-value was got, and from what."""
    null = analysis.null
    rows = [
        ("Global p by:", _describe_method(analysis, alpha)),
        ("Replicates:", f"{null.n_sim}, {_SIMULATIONS.get(null.simulate, null.simulate)}"),
    ]
    if not null.has_ec:
        return rows

    lkc = analysis.curvatures.lkc
    errors = np.sqrt(np.diag(analysis.curvatures.cov))
    # L0 is the Euler characteristic of the grid, and has no error.
    curvatures = [f"L0={lkc[0]:g}"]
    curvatures += [f"L{d}={lkc[d]:.4g} ({errors[d]:.2g})" for d in range(1, len(lkc))]
    return rows + [
        ("Trials factor:", f"{analysis.trials_factor:.4g}"),
        ("Curvatures:", ", ".join(curvatures)),
        ("Thresholds:", ", ".join(f"{c:.4g}" for c in analysis.curvatures.thresholds)),
    ]


def _describe_method(analysis: Analysis, alpha: float) -> str:
    tail = analysis.tail
    text = _METHODS[tail.method]
    if tail.method == "mc":
        lower, upper = analysis.pvalue_interval(alpha)
        text += f"; exact {100 * (1 - alpha):g}% interval [{lower:.3g}, {upper:.3g}]"
    elif tail.method == "importance":
        text += f", {tail.n_sim} draws, effective sample size {tail.ess:.0f}"
        if analysis.null.simulate == "gaussian":
            text += ", of the limiting field"
    return text


def _extrapolation_notes(outcome: Outcome) -> list[str]:
    """Say what it means for the p-value if no null maximum reached the statistic."""
    analysis = outcome.analysis
    if not _beyond_all_maxima(analysis):
        return []
    # Importance sampling needs a likelihood, which a result without estimates did not have.
    can_sample = outcome.estimates is not None

    if analysis.tail.method == "mc":
        remedy = "importance sampling" if can_sample else "more of them"
        return [f"No null maximum reached the statistic. Use {remedy} to go further."]
    if analysis.method == "ec":
        note = "The statistic lies beyond every null maximum, so the p-value is an extrapolation."
        if can_sample:
            note += " Importance sampling checks it."
        return [note]
    return []
