"""The summary of one result, and the table of several."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tohm import _columns
from tohm.inference.logmath import sigma_of
from tohm.inference.protocol import reaches
from tohm.results.formatting import assemble, format_log, format_pvalue, format_theta, wrapped

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from tohm.results.results import TOHMResults

_METHODS = {
    "ec": "the expected Euler characteristic (EC)",
    "mc": "the Monte Carlo rate of the null maxima",
    "importance": "importance sampling",
    "bonferroni": "the Bonferroni bound, as the EC estimate is above it or unusable",
    "ec-bound": "a safe bound on the EC estimate; see the notes",
    "mc-bound": "the Monte Carlo rate at a lower threshold, as the EC estimate is above it",
}


def _beyond_maxima(res: "TOHMResults") -> bool:
    maxima = res._analysis.null.maxima
    return maxima is not None and not reaches(maxima, res.statistic).any()


def relation(res: "TOHMResults") -> str:
    """ "<" if direct simulation saw no exceedance, and "=" otherwise."""
    return "<" if res.pvalue_method == "mc" and _beyond_maxima(res) else "="


def pvalue_text(res: "TOHMResults") -> str:
    """The global p-value, marked if it is only a limit."""
    return ("p < " if relation(res) == "<" else "") + format_log(res.log_pvalue)


def _sigma(sigma: float) -> str:
    return f"{sigma:.3f}" if sigma else "0"


def sigma_text(res: "TOHMResults") -> str:
    """The global significance, marked if it is only a limit."""
    return ("> " if relation(res) == "<" else "") + _sigma(res.sigma)


def _heading(res: "TOHMResults") -> list[tuple[str, str]]:
    words, spec, estimates = res._description, res._analysis.spec, res._estimates
    rows = [("Model:", words.model), ("H0:", words.null), ("H1:", words.alternative)]
    if estimates is not None:
        dropped = estimates.n_dropped
        tail = f" ({dropped} dropped for missing values)" if dropped else ""
        rows.append(("Data:", f"{words.endog}, {estimates.nobs} observations{tail}"))
    rows += [(f"{label}:", text) for label, text in words.details]
    if spec.grid is not None:
        axes = " x ".join(f"{name} ({n})" for name, n in zip(spec.grid.names, spec.grid.shape))
        rows.append(("Grid:", f"{axes}, {spec.grid.size} points"))
    if len(res.theta_hat):
        rows.append(("theta-hat:", format_theta(res.theta_hat)))
    form = {"two-sided": "max |{}|", "greater": "max {}", "less": "max -({})"}[spec.alternative]
    rows.append(("Statistic:", f"{res.statistic:.6f} = {form.format(words.statistic)}"))
    rows.append(("Local law:", str(spec.law)))
    if estimates is not None:
        rows.append(("Log-lik.:", f"fit {estimates.llf:.3f}, null {estimates.llnull:.3f}"))
    return rows


def _significance(res: "TOHMResults") -> list[list[str]]:
    analysis = res._analysis
    error, spread = (
        analysis.tail.relative_error,
        "[{}, {}]".format(*map(_sigma, res.sigma_interval)),
    )
    if error == 0 or relation(res) == "<":
        error_text = spread = ""
    else:
        error_text = format_log(res.log_pvalue + math.log(error))
    rows = [
        ["", "p-value", "MC error", "sigma", "sigma range"],
        ["Global", pvalue_text(res), error_text, sigma_text(res), spread],
    ]
    for label, log in (
        ("Local", analysis.spec.log_local(res.statistic)),
        ("Bonferroni", analysis.spec.log_bonferroni(res.statistic)),
    ):
        rows.append([label, format_log(log), "", _sigma(sigma_of(log)), ""])
    raw = analysis.expected_ec(np.array([res.statistic]))
    estimate = format_log(raw.log[0], raw.sign[0])
    return [*rows, ["Raw EC estimate", estimate, format_log(raw.log_error[0]), "", ""]]


def _calibration(res: "TOHMResults", alpha: float) -> list[tuple[str, str]]:
    null, method = res._analysis.null, _METHODS[res.pvalue_method]
    if res.pvalue_method == "mc":
        low, high = res.pvalue_interval(alpha)
        method += f"; exact {100 * (1 - alpha):g}% interval [{low:.3g}, {high:.3g}]"
    elif res.pvalue_method == "importance":
        method += f", {res.n_sim} draws, effective sample size {res.ess:.0f}"
    errors = np.sqrt(np.diag(res.lkc_cov))
    curvatures = [f"L{d}={res.lkc[d]:.4g} ({errors[d]:.2g})" for d in range(1, len(errors))]
    return [
        ("Global p by:", method),
        ("Trials factor:", f"{res.trials_factor:.4g}"),
        ("Replicates:", f"{null.n_sim}, {null.simulate}"),
        ("Curvatures:", ", ".join([f"L0={res.lkc[0]:g}", *curvatures])),
        ("Thresholds:", ", ".join(f"{c:.4g}" for c in res.thresholds)),
    ]


def _coefficients(res: "TOHMResults", alpha: float) -> list[list[str]]:
    estimates = res._require_estimates("summary")
    z = "z" if estimates.df_resid is None else "t"
    rows = [["", "coef", "std err", z, "p-value", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]]
    table = zip(res.params.index, res.params, res.bse, res.tvalues, res.pvalues)
    for (name, value, error, t, p), ends in zip(table, res.conf_int(alpha).to_numpy()):
        cells = [f"{error:.4g}", f"{t:.2f}", format_pvalue(p), *(f"{end:.4g}" for end in ends)]
        if np.isnan(error):
            cells = [""] * len(cells)
        if name in estimates.effects:
            cells[2] = pvalue_text(res).removeprefix("p ")
        rows.append([str(name), f"{value:.5g}", *cells])
    return rows


def note_texts(res: "TOHMResults") -> list[str]:
    """The diagnostics' findings, with those that were raised marked."""
    return [("Warning: " if note.warning else "") + note.text for note in res._analysis.notes]


def note_rows(notes: list[str]) -> list[list[str]]:
    """Numbered notes under a heading."""
    return [["Notes:", ""], *wrapped([(f"[{i}]".ljust(6), t) for i, t in enumerate(notes, 1)])]


def summarize(res: "TOHMResults", alpha: float) -> "Summary":
    """Build the summary of one result."""
    _columns.probability(alpha, "alpha")
    blocks = [
        (wrapped(_heading(res)), False),
        (_significance(res), True),
        (wrapped(_calibration(res, alpha)), False),
    ]
    notes = note_texts(res)
    if relation(res) == "<":
        notes.append(
            "No null maximum reached the statistic. Use method='importance' to go further."
        )
    elif res._analysis.method == "ec" and _beyond_maxima(res):
        notes.append(
            "The statistic lies beyond every null maximum, so the p-value is an extrapolation."
            + (" method='importance' checks it." if res._estimates is not None else "")
        )
    if res._estimates is not None:
        blocks.append((_coefficients(res, alpha), True))
        notes.append(
            "Standard errors and intervals take theta-hat as known. The p-value of "
            f"{', '.join(res._estimates.effects)} is the global one."
        )
    if notes:
        blocks.append((note_rows(notes), False))
    return assemble("TOHM Global Significance Test", blocks)


def summary_table(results: Mapping[str, "TOHMResults"]) -> pd.DataFrame:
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
    rows = [
        {
            "theta_hat": format_theta(res.theta_hat),
            "statistic": res.statistic,
            "pvalue": res.pvalue,
            "pvalue_se": res.pvalue_se,
            "sigma": res.sigma,
            "sigma_lower": res.sigma_interval[0],
            "sigma_upper": res.sigma_interval[1],
            "log10_pvalue": res.log_pvalue / math.log(10),
            "method": res.pvalue_method + (" (upper limit)" if relation(res) == "<" else ""),
        }
        for res in results.values()
    ]
    return pd.DataFrame(rows, index=list(results))
