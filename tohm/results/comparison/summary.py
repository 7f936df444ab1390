"""The printed summary of a comparison of families."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import pandas as pd

from tohm.inference.protocol import Note
from tohm.results.comparison.records import Evidence, Pair, RatioTest
from tohm.results.formatting import assemble, format_pvalue, format_theta, wrapped
from tohm.results.results import TOHMResults, outcome_of
from tohm.results.summary import note_rows, pvalue_text, sigma_text

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

#: The mixture tests: for two families by the name of the null, and for a list by the pair.
MixtureResults: TypeAlias = dict[str | Pair, TOHMResults]


def mixture_test(results: MixtureResults, pair: Pair) -> TOHMResults | None:
    """The mixture test of a pair, however it is filed; None if they are nested, or it failed."""
    null, _ = pair
    return results.get(pair, results.get(null))


class _Block(NamedTuple):
    """One table of the summary."""

    rows: list[list[str]]
    has_header: bool


@dataclass(frozen=True, eq=False)
class ComparisonReport:
    """What a `Comparison` has to say. `standing` names the families that no test rejects."""

    results: MixtureResults
    evidence: Evidence
    alpha: float
    standing: list[str]
    table: pd.DataFrame
    tests: pd.DataFrame

    @property
    def is_pair(self) -> bool:
        """Whether the families were given as first and second, and not as a list."""
        return any(isinstance(key, str) for key in self.results)

    def summary(self) -> "Summary":
        """Lay it all out."""
        blocks = [self._heading()]
        if self.is_pair:
            blocks += [self._pair_tests(), self._own_fits(), self._pair_mixtures()]
        else:
            blocks += [self._list_ranking(), self._list_tests(), self._own_fits()]
        notes = self._notes()
        if notes:
            blocks.append(_Block(note_rows(notes), has_header=False))
        return assemble("TOHM Comparison of Families", blocks)

    def _heading(self) -> _Block:
        evidence = self.evidence
        if self.is_pair:
            families = " against ".join(evidence.fits)
            rule = f"select a family if only the other is rejected at level {self.alpha:g}"
        else:
            families = ", ".join(evidence.fits)
            rule = f"select a family if it alone is not rejected at level {self.alpha:g}"
        rows = [("Families:", families), ("Data:", evidence.data)]
        rows += [(f"{label}:", text) for label, text in evidence.details]
        rows += [("Rule:", rule), ("Selected:", self._verdict())]
        if evidence.failed:
            rows.append(("Not fitted:", f"{', '.join(evidence.failed)}; see the notes"))
        counts = sorted({ratio.n_sim for ratio in evidence.ratios.values()})
        if any(counts):
            n_sim = " or ".join(map(str, counts))
            text = f"the plain likelihood ratio among {n_sim} replicates; the rule does not use it"
            if any(ratio.nested and ratio.df is None for ratio in evidence.ratios.values()):
                text += ', except where the test is "simulated"'
            rows.append(("Cox p:", text))
        return _Block(wrapped(rows), has_header=False)

    def _verdict(self) -> str:
        if len(self.standing) == 1:
            return self.standing[0]
        if not self.standing:
            return "none: both are rejected" if self.is_pair else "none: all are rejected"
        if self.is_pair:
            return "none: neither is rejected"
        return f"none: {', '.join(self.standing)} stand"

    def _pair_tests(self) -> _Block:
        rows = [
            ["Null family", "log-lik.", "max LRT", "global p", "MC error", "sigma", "by", "Cox p"]
        ]
        for (null, _), ratio in self.evidence.ratios.items():
            result = self.results[null]
            analysis = outcome_of(result).analysis
            rows.append(
                [
                    null,
                    f"{result.llnull:.3f}",
                    f"{result.statistic:.3f}",
                    pvalue_text(analysis),
                    f"{result.pvalue_se:.2g}",
                    sigma_text(analysis),
                    result.pvalue_method,
                    _simulated_pvalue_text(ratio),
                ]
            )
        return _Block(rows, has_header=True)

    def _pair_mixtures(self) -> _Block:
        """The best mixture of each test. Its parameters are not shown as those of either family."""
        rows = []
        for null, other in self.evidence.ratios:
            result = self.results[null]
            text = f"a share {result.params['eta']:.4g} of {other}"
            if self.evidence.fits[other].params:
                text += f" at {format_theta(result.theta_hat)}"
            parts = [text]
            for label, detail in outcome_of(result).description.details:
                if label in ("Bounds", "Null size"):  # the others are shown above
                    parts.append(f"{label.lower()} {detail}")
            rows.append((f"Mixed into {null}:", "; ".join(parts)))
        return _Block(wrapped(rows), has_header=False)

    def _list_ranking(self) -> _Block:
        rows = [["Family", "log-lik.", "AIC", "delta AIC", "rejected by"]]
        for name, family in self.table.iterrows():
            numbers = [f"{family[column]:.3f}" for column in ("llf", "aic", "delta_aic")]
            rejected_by = ", ".join(family["rejected_by"]) or "none"
            rows.append([name, *numbers, rejected_by])
        return _Block(rows, has_header=True)

    def _list_tests(self) -> _Block:
        rows = [["Null", "against", "test", "LRT", "p-value", "MC error", "Cox p"]]
        for pair, test in self.tests.iterrows():
            null, alternative = pair
            rows.append(
                [
                    null,
                    alternative,
                    test["test"],
                    f"{test['statistic']:.3f}",
                    self._deciding_pvalue_text(pair),
                    f"{test['pvalue_se']:.2g}" if test["pvalue_se"] > 0 else "",
                    _simulated_pvalue_text(self.evidence.ratios[pair]),
                ]
            )
        return _Block(rows, has_header=True)

    def _deciding_pvalue_text(self, pair: Pair) -> str:
        mixture = mixture_test(self.results, pair)
        if mixture is not None:
            return pvalue_text(outcome_of(mixture).analysis)
        ratio = self.evidence.ratios[pair]
        if not ratio.nested:
            return "failed"
        return format_pvalue(ratio.pvalue) if ratio.df else _simulated_pvalue_text(ratio)

    def _own_fits(self) -> _Block:
        rows = []
        for name, params in self.table["params"].items():
            text = format_theta(pd.Series(params, dtype=float)) or "fixed"
            rows.append((f"Fit of {name}:", text))
        return _Block(wrapped(rows), has_header=False)

    def _notes(self) -> list[str]:
        """Each note once, with the tests that it is about unless it is about all."""
        tests_of: dict[Note, list[str]] = {note: [] for note in self.evidence.notes}
        for pair in self.evidence.ratios:
            null, alternative = pair
            label = null if self.is_pair else f"{null} against {alternative}"
            for note in self._notes_of(pair):
                if note not in self.evidence.notes:
                    tests_of.setdefault(note, []).append(label)

        lines = []
        for note, tests in tests_of.items():
            line = f"Warning: {note.text}" if note.warning else note.text
            if tests:
                line = f"Null {'; '.join(tests)}. {line}"
            lines.append(line)
        return lines

    def _notes_of(self, pair: Pair) -> list[Note]:
        mixture = mixture_test(self.results, pair)
        mixture_notes = () if mixture is None else outcome_of(mixture).analysis.notes
        return [*mixture_notes, *self.evidence.ratios[pair].notes]


def _simulated_pvalue_text(ratio: RatioTest) -> str:
    if math.isnan(ratio.simulated_pvalue):
        return "none"
    text = format_pvalue(ratio.simulated_pvalue)
    return f"p < {text}" if ratio.unreached else text
