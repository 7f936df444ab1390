"""The summaries of a test, a refined fit and a sequence of tests."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tohm import inputs
from tohm.inference.analysis import Analysis
from tohm.inference.laws import sigma_of
from tohm.inference.protocol import Note
from tohm.inference.tail import exceedances
from tohm.results import places
from tohm.results.formatting import (
    assemble,
    format_log,
    format_pvalue,
    format_theta,
    format_value,
    wrapped,
)
from tohm.results.records import Estimates, Outcome, SequentialTests

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_METHODS = {
    "ec": "the expected Euler characteristic (EC)",
    "ec-grid": "the expected Euler characteristic (EC) of the grid itself",
    "mc": "the Monte Carlo rate of the null maxima",
    "importance": "importance sampling",
    "bonferroni": "the Bonferroni bound, as the EC estimate is above it or unusable",
    "ec-bound": "the EC estimate, raised for a fault in it; see the notes",
    "mc-bound": "the Monte Carlo rate at a lower threshold, which bounds it",
}
_SOURCES = {"parametric": "parametric: refits of simulated data"}
_SOURCES["gaussian"] = "gaussian: draws of the limiting field, without refits"


def _beyond_maxima(analysis: Analysis) -> bool:
    maxima = analysis.null.maxima
    return maxima is not None and not exceedances(maxima, np.array([analysis.statistic]))[0]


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


def _heading(res: Outcome, alpha: float) -> list[tuple[str, str]]:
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
        if (pieces := spec.grid.pieces) is not None:
            axes = f"{' x '.join(spec.grid.names)} in {len(pieces.labels)} pieces by {pieces.name}"
        rows.append(("Grid:", f"{axes}, {spec.grid.size} points"))
    if len(res.theta_hat):
        rows.append(("theta-hat:", format_theta(res.theta_hat)))
    if (fit := res.refinement_if_any()) is not None:
        rows.append(("Refined:", places.describe(res, fit, fit.effects[-1], alpha)))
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
    if not analysis.spec.law.known:
        return rows
    for label, log in (
        ("Local", analysis.spec.log_local(analysis.statistic)),
        ("Bonferroni", analysis.spec.log_bonferroni(analysis.statistic)),
    ):
        rows.append([label, format_log(log), "", _sigma(sigma_of(log)), ""])
    raw = analysis.expected_ec(np.array([analysis.statistic]))
    estimate = format_log(raw.log[0], raw.sign[0])
    if (shares := analysis.shares) is not None:
        _, log, relative = shares.at(analysis.spec, analysis.spec.law.logsf([analysis.statistic]))
        rows.append(
            ["EC of the grid", *map(format_log, (log[0], log[0] + math.log(relative[0]))), "", ""]
        )
    return [*rows, ["Raw EC estimate", estimate, format_log(raw.log_error[0]), "", ""]]


def _calibration(analysis: Analysis, alpha: float) -> list[tuple[str, str]]:
    null, tail, lkc = analysis.null, analysis.tail, analysis.curvatures.lkc
    method = _METHODS[tail.method]
    if tail.method == "mc":
        low, high = analysis.pvalue_interval(alpha)
        method += f"; exact {100 * (1 - alpha):g}% interval [{low:.3g}, {high:.3g}]"
    elif tail.method == "importance":
        method += f", {tail.n_sim} draws, effective sample size {tail.ess:.0f}"
        method += ", of the limiting field" * (null.simulate == "gaussian")
    errors = np.sqrt(np.diag(analysis.curvatures.cov))
    curvatures = [f"L{d}={lkc[d]:.4g} ({errors[d]:.2g})" for d in range(1, len(errors))]
    rows = [("Global p by:", method)]
    rows.append(("Replicates:", f"{null.n_sim}, {_SOURCES.get(null.simulate, null.simulate)}"))
    return rows + analysis.spec.law.known * [
        ("Trials factor:", f"{analysis.trials_factor:.4g}"),
        ("Curvatures:", ", ".join([f"L0={lkc[0]:g}", *curvatures])),
        ("Thresholds:", ", ".join(f"{c:.4g}" for c in analysis.curvatures.thresholds)),
    ]


def _coefficients(
    estimates: Estimates, intervals: pd.DataFrame, own: Mapping[str, str], alpha: float
) -> list[list[str]]:
    """`own` has the text that takes the place of some parameters' Wald p-values."""
    params, bse, z = estimates.params, estimates.bse, "z" if estimates.df_resid is None else "t"
    rows = [["", "coef", "std err", z, "p-value", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]]
    table = zip(params.index, params, bse, params / bse, estimates.pvalues)
    for (name, value, error, t, p), ends in zip(table, intervals.to_numpy()):
        cells = [f"{error:.4g}", f"{t:.2f}", format_pvalue(p), *(f"{end:.4g}" for end in ends)]
        if not error > 0:
            cells = [""] * len(cells)
        cells[2] = own.get(name, cells[2]).removeprefix("p ")
        rows.append([str(name), f"{value:.5g}", *cells])
    return rows


def note_texts(analysis: Analysis) -> list[str]:
    """The diagnostics' findings, with those that were raised marked."""
    return _marked(analysis.notes)


def _marked(notes: Sequence[Note]) -> list[str]:
    return [("Warning: " if note.warning else "") + note.text for note in notes]


def note_rows(notes: list[str]) -> list[list[str]]:
    """Numbered notes under a heading."""
    return [["Notes:", ""], *wrapped([(f"[{i}]".ljust(6), t) for i, t in enumerate(notes, 1)])]


def summarize(res: Outcome, alpha: float) -> "Summary":
    """Build the summary of one result."""
    inputs.probability(alpha, "alpha")
    blocks = [(wrapped(_heading(res, alpha)), False), (_significance(res.analysis), True)]
    blocks.append((wrapped(_calibration(res.analysis, alpha)), False))
    notes = note_texts(res.analysis)
    if res.analysis.tail.method == "mc" and _beyond_maxima(res.analysis):
        further = "more of them" if res.estimates is None else "importance sampling"
        notes.append(f"No null maximum reached the statistic. Use {further} to go further.")
    elif res.analysis.method == "ec" and _beyond_maxima(res.analysis):
        notes.append(
            "The statistic lies beyond every null maximum, so the p-value is an extrapolation."
            + (" Importance sampling checks it." if res.estimates is not None else "")
        )
    if res.estimates is not None:
        own = dict.fromkeys(res.estimates.effects, pvalue_text(res.analysis))
        blocks.append(
            (_coefficients(res.estimates, res.estimates.conf_int(alpha), own, alpha), True)
        )
        notes.append(
            "Standard errors and intervals take theta-hat as known. The p-value of "
            f"{', '.join(res.estimates.effects)} is the global one."
            + " Those of res.refined allow for theta."
            * (res.refinement_if_any() is not None)
        )
    if notes:
        blocks.append((note_rows(notes), False))
    return assemble("TOHM Global Significance Test", blocks)


Blocks = list[tuple[list[list[str]], bool]]


def _joint(tests: Sequence[Outcome], slopes: pd.DataFrame | None, alpha: float) -> Blocks:
    """The places, coefficients and slopes of the refined fit of the last of some tests."""
    last, fit = tests[-1], tests[-1].refinement
    rows = [
        (f"Effect {k}:" if len(fit.effects) > 1 else "Place:", places.describe(last, fit, e, alpha))
        for k, e in enumerate(fit.effects, 1)
    ]
    rows.append(("Log-lik.:", f"fit {fit.estimates.llf:.3f}, null {fit.estimates.llnull:.3f}"))
    own = {name: "" for effect in fit.effects for name in effect.coefficients}
    for effect, test in zip(fit.effects[::-1], tests[::-1]):
        own |= dict.fromkeys(effect.coefficients, pvalue_text(test.analysis))
    table = _coefficients(fit.estimates, places.conf_int(fit, alpha), own, alpha)
    coordinates = {place.name for _, _, place in places.labelled(fit)}
    blocks = [(wrapped(rows), False), ([r for r in table if r[0] not in coordinates], True)]
    if slopes is not None and slopes["slope"].any():
        lines = [["segment", "slope", "std err", *table[0][-2:]]]
        for start, end, *numbers in slopes.itertuples(index=False):
            vague = isinstance(start, pd.Timestamp) and (end - start).days > 100
            span = f"{format_value(start, vague)} to {format_value(end, vague)}"
            lines.append([span, *(f"{number:.4g}" for number in numbers)])
        blocks.append((lines, True))
    return blocks


def _identity(res: Outcome) -> list[tuple[str, str]]:
    words, nobs = res.description, res.estimates and res.estimates.nobs
    return [("Model:", words.model), ("Data:", f"{words.endog}, {nobs} observations")]


_ALLOWS = (
    "Errors and intervals allow for the places having been estimated, and suppose that the effects "
    "are real. An effect's p-value is the global one of the test that found it."
)


def of_refinement(tests: Sequence[Outcome], slopes: pd.DataFrame | None, alpha: float) -> "Summary":
    """Build the summary of a refined fit."""
    notes = [*_marked(tests[-1].refinement.notes), _ALLOWS]
    blocks = [(wrapped(_identity(tests[-1])), False), *_joint(tests, slopes, alpha)]
    return assemble("TOHM Refined Fit", [*blocks, (note_rows(notes), False)])


def of_chain(chain: SequentialTests, slopes: pd.DataFrame | None, alpha: float) -> "Summary":
    """Build the summary of a sequence of tests."""
    first, count = chain.tests[0], len(chain.found)
    heading = [*_identity(first), ("First H0:", first.description.null)]
    heading.append(("Each H1:", first.description.alternative))
    heading.append(("Found:", f"{count} effect{'s' * (count != 1)}, at the level {chain.alpha:g}"))
    table = [["Test", "theta-hat", "statistic", "global p", "sigma", "by"]]
    for k, test in enumerate(chain.tests):
        moving = [name for name, n in zip(test.grid.names, test.grid.shape) if n > 1]
        analysis, at = test.analysis, format_theta(test.theta_hat[moving])
        result = pvalue_text(analysis), sigma_text(analysis), analysis.tail.method
        table.append([f"{k + 1} against {k}", at, f"{analysis.statistic:.3f}", *result])
    blocks = [(wrapped(heading), False), (table, True)]
    blocks += _joint(chain.found, slopes, alpha) if count else []
    notes = _marked(chain.notes) + [_ALLOWS] * bool(count)
    return assemble("TOHM Sequential Search", blocks + [(note_rows(notes), False)] * bool(notes))
