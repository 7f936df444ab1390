"""The outcome of a comparison of families: its verdict and its tables."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from tohm.models.mixture.nonnested.evidence import Evidence, MixtureResults, mixture_test
from tohm.models.mixture.nonnested.ratios import RatioTest
from tohm.models.mixture.nonnested.summary import ComparisonReport

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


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

    results: MixtureResults
    alpha: float
    #: None if a user has made the comparison from two results.
    _evidence: Evidence | None = field(default=None, repr=False, compare=False)

    def _available_evidence(self) -> Evidence:
        return self._evidence or Evidence.of_pair(self.results)

    @property
    def tests(self) -> pd.DataFrame:
        """A row for each test, by its ``null`` and ``alternative``.

        ``test`` is "mixture", whose ``pvalue`` is the global one; or, for a nested pair, the law of
        the likelihood ratio: "chi2(df)" or "simulated". ``statistic`` and ``pvalue_se`` are that
        test's. ``cox_pvalue`` is the bootstrap p-value of the plain likelihood ratio.
        """
        rows = []
        for (null, alternative), ratio in self._available_evidence().ratios.items():
            mixture = mixture_test(self.results, (null, alternative))
            deciding = ratio if mixture is None else mixture
            rows.append(
                {
                    "null": null,
                    "alternative": alternative,
                    "test": _kind_of_test(ratio),
                    "statistic": deciding.statistic,
                    "pvalue": deciding.pvalue,
                    "pvalue_se": deciding.pvalue_se,
                    "cox_pvalue": ratio.simulated_pvalue,
                }
            )
        return pd.DataFrame(rows).set_index(["null", "alternative"])

    @property
    def table(self) -> pd.DataFrame:
        """A row for each family, from the lowest AIC to the highest.

        It has ``n_params``, ``llf``, ``aic``, ``delta_aic`` and the fitted ``params``.
        ``rejected_by`` lists the families against which it is rejected at the level `alpha`, and
        ``cox_rejected_by`` does so for Cox's test.
        """
        fits = self._available_evidence().fits
        table = pd.DataFrame(index=pd.Index(list(fits), name="family"))
        table["n_params"] = [len(fit.params) for fit in fits.values()]
        table["llf"] = [fit.llf for fit in fits.values()]
        table["aic"] = 2 * (table["n_params"] - table["llf"])
        table["delta_aic"] = table["aic"] - table["aic"].min()
        table["rejected_by"] = pd.Series(self._rejected_by("pvalue"))
        table["cox_rejected_by"] = pd.Series(self._rejected_by("cox_pvalue"))
        table["params"] = [dict(fit.params) for fit in fits.values()]
        return table.sort_values("aic", kind="stable")

    @property
    def selected(self) -> str | None:
        """The family that stands while every other is rejected; None if several or none stand."""
        standing = self._standing()
        return standing[0] if len(standing) == 1 else None

    def summary(self) -> "Summary":
        """The verdict, the families' fits and every test.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        report = ComparisonReport(
            results=self.results,
            evidence=self._available_evidence(),
            alpha=self.alpha,
            standing=self._standing(),
            table=self.table,
            tests=self.tests,
        )
        return report.summary()

    def _rejected_by(self, column: str) -> dict[str, list[str]]:
        """For each family, those against which the p-values in a column of `tests` reject it."""
        rejected_by: dict[str, list[str]] = {name: [] for name in self._available_evidence().fits}
        for (null, alternative), pvalue in self.tests[column].items():
            if pvalue <= self.alpha:
                rejected_by[null].append(alternative)
        return rejected_by

    def _standing(self) -> list[str]:
        """The families that no test rejects."""
        return [name for name, others in self._rejected_by("pvalue").items() if not others]


def _kind_of_test(ratio: RatioTest) -> str:
    """What decides between a pair of families."""
    if ratio.df:
        return f"chi2({ratio.df})"
    return "simulated" if ratio.nested else "mixture"
