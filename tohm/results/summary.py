"""The summary of one result."""

import math
from typing import TYPE_CHECKING

import numpy as np

from tohm import inputs
from tohm.inference.analysis import Analysis
from tohm.inference.laws import sigma_of
from tohm.inference.protocol import reaches
from tohm.results.formatting import assemble, format_log, format_pvalue, format_theta, wrapped
from tohm.results.records import Estimates, Outcome

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_METHODS = {
    "ec": "the expected Euler characteristic (EC)",
    "mc": "the Monte Carlo rate of the null maxima",
    "importance": "importance sampling",
    "bonferroni": "the Bonferroni bound, as the EC estimate is above it or unusable",
    "ec-bound": "the EC estimate, raised for a fault in it; see the notes",
    "mc-bound": "the Monte Carlo rate at a lower threshold, which bounds it",
}


def _beyond_maxima(analysis: Analysis) -> bool:
    maxima = analysis.null.maxima
    return maxima is not None and not reaches(maxima, analysis.statistic).any()


def relation(analysis: Analysis) -> str:
    """Whether the p-value is only a limit that the replicates set: "<", or else "="."""
    method = analysis.tail.method
    return "<" if method == "mc-bound" or (method == "mc" and _beyond_maxima(analysis)) else "="


def pvalue_text(analysis: Analysis) -> str:
    """The global p-value, marked if it is only a limit."""
    return ("p < " if relation(analysis) == "<" else "") + format_log(analysis.tail.log_pvalue)


def _sigma(sigma: float) -> str:
    return f"{sigma:.3f}" if sigma else "0"


def sigma_text(analysis: Analysis) -> str:
    """The global significance, marked if it is only a limit."""
    return ("> " if relation(analysis) == "<" else "") + _sigma(analysis.tail.sigma)


def _heading(res: Outcome) -> list[tuple[str, str]]:
    words, spec, estimates = res.description, res.analysis.spec, res.estimates
    rows = [("Model:", words.model), ("H0:", words.null), ("H1:", words.alternative)]
    if estimates is not None:
        dropped = estimates.n_dropped
        tail = f" ({dropped} dropped for missing values)" if dropped else ""
        rows.append(("Data:", f"{words.endog}, {estimates.nobs} observations{tail}"))
    rows += [(f"{label}:", text) for label, text in words.details]
    if spec.grid is not None:
        names = map(spec.grid.label, spec.grid.names)
        axes = " x ".join(f"{name} ({n})" for name, n in zip(names, spec.grid.shape))
        rows.append(("Grid:", f"{axes}, {spec.grid.size} points"))
    if len(res.theta_hat):
        rows.append(("theta-hat:", format_theta(res.theta_hat)))
    form = {"two-sided": "max |{}|", "greater": "max {}", "less": "max -({})"}[spec.alternative]
    rows.append(("Statistic:", f"{res.analysis.statistic:.6f} = {form.format(words.statistic)}"))
    if res.analysis.observed.profile is not res.analysis.observed.field:
        rows.append(
            ("Located by:", "the deviance, as a robust score may peak away from the effect")
        )
    rows.append(("Local law:", str(spec.law)))
    if estimates is not None:
        rows.append(("Log-lik.:", f"fit {estimates.llf:.3f}, null {estimates.llnull:.3f}"))
    return rows


def _significance(analysis: Analysis) -> list[list[str]]:
    error = analysis.tail.relative_error
    spread = "[{}, {}]".format(*map(_sigma, analysis.sigma_interval))
    if error == 0 or relation(analysis) == "<":
        error_text = spread = ""
    else:
        error_text = format_log(analysis.tail.log_pvalue + math.log(error))
    rows = [
        ["", "p-value", "MC error", "sigma", "sigma range"],
        ["Global", pvalue_text(analysis), error_text, sigma_text(analysis), spread],
    ]
    for label, log in (
        ("Local", analysis.spec.log_local(analysis.statistic)),
        ("Bonferroni", analysis.spec.log_bonferroni(analysis.statistic)),
    ):
        rows.append([label, format_log(log), "", _sigma(sigma_of(log)), ""])
    raw = analysis.expected_ec(np.array([analysis.statistic]))
    estimate = format_log(raw.log[0], raw.sign[0])
    return [*rows, ["Raw EC estimate", estimate, format_log(raw.log_error[0]), "", ""]]


def _calibration(analysis: Analysis, alpha: float) -> list[tuple[str, str]]:
    null, tail, lkc = analysis.null, analysis.tail, analysis.curvatures.lkc
    method = _METHODS[tail.method]
    if tail.method == "mc":
        low, high = analysis.pvalue_interval(alpha)
        method += f"; exact {100 * (1 - alpha):g}% interval [{low:.3g}, {high:.3g}]"
    elif tail.method == "importance":
        method += f", {tail.n_sim} draws, effective sample size {tail.ess:.0f}"
    errors = np.sqrt(np.diag(analysis.curvatures.cov))
    curvatures = [f"L{d}={lkc[d]:.4g} ({errors[d]:.2g})" for d in range(1, len(errors))]
    return [
        ("Global p by:", method),
        ("Trials factor:", f"{analysis.trials_factor:.4g}"),
        ("Replicates:", f"{null.n_sim}, {null.simulate}"),
        ("Curvatures:", ", ".join([f"L0={lkc[0]:g}", *curvatures])),
        ("Thresholds:", ", ".join(f"{c:.4g}" for c in analysis.curvatures.thresholds)),
    ]


def _coefficients(estimates: Estimates, pvalue: str, alpha: float) -> list[list[str]]:
    params, bse = estimates.params, estimates.bse
    z = "z" if estimates.df_resid is None else "t"
    rows = [["", "coef", "std err", z, "p-value", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]]
    table = zip(params.index, params, bse, params / bse, estimates.pvalues)
    for (name, value, error, t, p), ends in zip(table, estimates.conf_int(alpha).to_numpy()):
        cells = [f"{error:.4g}", f"{t:.2f}", format_pvalue(p), *(f"{end:.4g}" for end in ends)]
        if not error > 0:
            cells = [""] * len(cells)
        if name in estimates.effects:
            cells[2] = pvalue.removeprefix("p ")
        rows.append([str(name), f"{value:.5g}", *cells])
    return rows


def note_texts(analysis: Analysis) -> list[str]:
    """The diagnostics' findings, with those that were raised marked."""
    return [("Warning: " if note.warning else "") + note.text for note in analysis.notes]


def note_rows(notes: list[str]) -> list[list[str]]:
    """Numbered notes under a heading."""
    return [["Notes:", ""], *wrapped([(f"[{i}]".ljust(6), t) for i, t in enumerate(notes, 1)])]


def summarize(res: Outcome, alpha: float) -> "Summary":
    """Build the summary of one result."""
    inputs.probability(alpha, "alpha")
    blocks = [(wrapped(_heading(res)), False), (_significance(res.analysis), True)]
    blocks.append((wrapped(_calibration(res.analysis, alpha)), False))
    notes = note_texts(res.analysis)
    if res.analysis.tail.method == "mc" and _beyond_maxima(res.analysis):
        further = "more of them" if res.estimates is None else "method='importance'"
        notes.append(f"No null maximum reached the statistic. Use {further} to go further.")
    elif res.analysis.method == "ec" and _beyond_maxima(res.analysis):
        notes.append(
            "The statistic lies beyond every null maximum, so the p-value is an extrapolation."
            + (" method='importance' checks it." if res.estimates is not None else "")
        )
    if res.estimates is not None:
        blocks.append((_coefficients(res.estimates, pvalue_text(res.analysis), alpha), True))
        notes.append(
            "Standard errors and intervals take theta-hat as known. The p-value of "
            f"{', '.join(res.estimates.effects)} is the global one."
        )
    if notes:
        blocks.append((note_rows(notes), False))
    return assemble("TOHM Global Significance Test", blocks)
