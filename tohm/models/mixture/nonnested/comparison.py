"""The outcome of a comparison of families: its verdict, tables and summary."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from tohm.inference.protocol import Note
from tohm.models.mixture.nonnested.ratios import Ratio
from tohm.results.formatting import assemble, format_pvalue, format_theta, wrapped
from tohm.results.results import TOHMResults, outcome_of
from tohm.results.summary import note_rows, pvalue_text, sigma_text

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


@dataclass(frozen=True, eq=False)
class FamilyFit:
    """One family's own fit."""

    llf: float
    params: dict[str, float]


@dataclass(frozen=True, eq=False)
class Evidence:
    """What is known beside the mixture tests. `ratios` has every test, by (null, alternative)."""

    data: str
    fits: dict[str, FamilyFit]
    ratios: dict[tuple[str, str], Ratio]
    details: tuple[tuple[str, str], ...] = ()
    notes: tuple[Note, ...] = ()

    @classmethod
    def of_pair(cls, results: dict[str, TOHMResults]) -> "Evidence":
        """What two mixture tests tell by themselves, which is neither parameters nor Cox's test."""
        (a, first), (b, second) = results.items()
        fits = {
            name: FamilyFit(res.llnull, dict.fromkeys(res.params.index[1:], math.nan))
            for name, res in results.items()
        }
        ratio = 2 * (second.llnull - first.llnull)
        data = f"{outcome_of(first).description.endog}, {first.nobs} observations"
        return cls(data, fits, {(a, b): Ratio(ratio), (b, a): Ratio(-ratio)})


def _simulated_text(ratio: Ratio) -> str:
    if math.isnan(ratio.simulated):
        return "none"
    return "p < " * ratio.unreached + format_pvalue(ratio.simulated)


@dataclass(frozen=True)
class Comparison:
    """The outcome of `compare`.

    Attributes
    ----------
    results : dict of TOHMResults
        The mixture tests. For two families they go by the name of the null; for a list, by the
        pair (null, alternative), and nested pairs have none.
    alpha : float
        The level of each test.
    """

    results: dict[Any, TOHMResults]
    alpha: float
    _evidence: Evidence | None = field(default=None, repr=False, compare=False)

    @property
    def _known(self) -> Evidence:
        return self._evidence or Evidence.of_pair(self.results)

    def _mixture(self, pair: tuple[str, str]) -> TOHMResults | None:
        return self.results.get(pair, self.results.get(pair[0]))

    @property
    def tests(self) -> pd.DataFrame:
        """A row for each test, by its ``null`` and ``alternative``.

        ``test`` is "mixture", whose ``pvalue`` is the global one; or, for a nested pair, the law of
        the likelihood ratio: "chi2(df)" or "simulated". ``statistic`` and ``pvalue_se`` are that
        test's. ``cox_pvalue`` is the bootstrap p-value of the plain likelihood ratio.
        """
        rows = []
        for pair, ratio in self._known.ratios.items():
            test = self._mixture(pair) or ratio
            law = f"chi2({ratio.df})" if ratio.df else "simulated" if ratio.nested else "mixture"
            rows.append((*pair, law, test.statistic, test.pvalue, test.pvalue_se, ratio.simulated))
        columns = ["null", "alternative", "test", "statistic", "pvalue", "pvalue_se", "cox_pvalue"]
        return pd.DataFrame(rows, columns=columns).set_index(columns[:2])

    def _rejections(self, column: str) -> dict[str, list[str]]:
        rejected = [pair for pair, p in self.tests[column].items() if p <= self.alpha]
        return {name: [b for a, b in rejected if a == name] for name in self._known.fits}

    @property
    def table(self) -> pd.DataFrame:
        """A row for each family, from the lowest AIC to the highest.

        It has ``n_params``, ``llf``, ``aic``, ``delta_aic`` and the fitted ``params``.
        ``rejected_by`` lists the families against which it is rejected at the level `alpha`, and
        ``cox_rejected_by`` does so for Cox's test.
        """
        fits = self._known.fits
        rows = [(len(fit.params), fit.llf) for fit in fits.values()]
        table = pd.DataFrame(rows, pd.Index(list(fits), name="family"), ["n_params", "llf"])
        table["aic"] = 2 * (table["n_params"] - table["llf"])
        table["delta_aic"] = table["aic"] - table["aic"].min()
        table["rejected_by"] = pd.Series(self._rejections("pvalue"))
        table["cox_rejected_by"] = pd.Series(self._rejections("cox_pvalue"))
        table["params"] = [dict(fit.params) for fit in fits.values()]
        return table.sort_values("aic", kind="stable")

    @property
    def selected(self) -> str | None:
        """The family that stands while every other is rejected; None if several or none stand."""
        standing = self._standing()
        return standing[0] if len(standing) == 1 else None

    def _standing(self) -> list[str]:
        return [name for name, others in self._rejections("pvalue").items() if not others]

    def summary(self) -> "Summary":
        """The verdict, the families' fits and every test.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        two = any(isinstance(key, str) for key in self.results)
        blocks = [(wrapped(self._heading(two)), False)]
        blocks += self._pair_blocks() if two else self._list_blocks()
        if notes := self._notes(two):
            blocks.append((note_rows(notes), False))
        return assemble("TOHM Comparison of Families", blocks)

    def _heading(self, two: bool) -> list[tuple[str, str]]:
        known, standing = self._known, self._standing()
        if len(standing) == 1:
            verdict = standing[0]
        elif two:
            verdict = "none: neither is rejected" if standing else "none: both are rejected"
        else:
            verdict = f"none: {', '.join(standing)} stand" if standing else "none: all are rejected"
        others = "only the other is" if two else "it alone is not"
        rows = [
            ("Families:", (" against " if two else ", ").join(known.fits)),
            ("Data:", known.data),
        ]
        rows += [(f"{label}:", text) for label, text in known.details]
        rows.append(("Rule:", f"select a family if {others} rejected at level {self.alpha:g}"))
        rows.append(("Selected:", verdict))
        if n_sim := next(iter(known.ratios.values())).n_sim:
            text = f"the plain likelihood ratio among {n_sim} replicates; the rule does not use it"
            rows.append(("Cox p:", text))
        return rows

    def _pair_blocks(self) -> list[tuple[list[list[str]], bool]]:
        table = [
            ["Null family", "log-lik.", "max LRT", "global p", "MC error", "sigma", "by", "Cox p"]
        ]
        details = []
        for (name, _), ratio in self._known.ratios.items():
            res = self.results[name]
            outcome = outcome_of(res)
            row = [name, f"{res.llnull:.3f}", f"{res.statistic:.3f}", pvalue_text(outcome.analysis)]
            row += [f"{res.pvalue_se:.2g}", sigma_text(outcome.analysis), res.pvalue_method]
            table.append([*row, _simulated_text(ratio)])
            parts = [f"theta-hat {format_theta(res.theta_hat)}", f"eta={res.params['eta']:.4g}"]
            own = (row for row in outcome.description.details if row not in self._known.details)
            parts += [f"{label.lower()} {text}" for label, text in own]
            details.append((f"Null {name}:", "; ".join(parts)))
        return [(table, True), (wrapped(details), False)]

    def _list_blocks(self) -> list[tuple[list[list[str]], bool]]:
        families, fits = [["Family", "log-lik.", "AIC", "delta AIC", "rejected by"]], []
        for name, row in self.table.iterrows():
            numbers = (f"{row[column]:.3f}" for column in ("llf", "aic", "delta_aic"))
            families.append([name, *numbers, ", ".join(row["rejected_by"]) or "none"])
            fits.append(
                (f"{name}:", format_theta(pd.Series(row["params"], dtype=float)) or "fixed")
            )
        tests = [["Null", "against", "test", "LRT", "p-value", "MC error", "Cox p"]]
        for pair, row in self.tests.iterrows():
            res, cox = self._mixture(pair), _simulated_text(ratio := self._known.ratios[pair])
            if res is not None:
                pvalue = pvalue_text(outcome_of(res).analysis)
            else:
                pvalue = format_pvalue(ratio.pvalue) if ratio.df else cox
            error = f"{row['pvalue_se']:.2g}" if row["pvalue_se"] else ""
            tests.append([*pair, row["test"], f"{row['statistic']:.3f}", pvalue, error, cox])
        return [(families, True), (tests, True), (wrapped(fits), False)]

    def _notes(self, two: bool) -> list[str]:
        """Each note once, with the tests that it is about unless it is about all."""
        about: dict[Note, list[str]] = {note: [] for note in self._known.notes}
        for pair, ratio in self._known.ratios.items():
            res = self._mixture(pair)
            for note in (*(() if res is None else outcome_of(res).analysis.notes), *ratio.notes):
                if note not in self._known.notes:
                    about.setdefault(note, []).append(pair[0] if two else " against ".join(pair))
        return [
            f"Null {'; '.join(tests)}. " * bool(tests)
            + "Warning: " * bool(note.warning)
            + note.text
            for note, tests in about.items()
        ]
