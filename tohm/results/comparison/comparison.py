"""The outcome of a comparison of families: its verdict and its tables."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from tohm.exceptions import ModelRequiredError
from tohm.results import storage
from tohm.results.comparison.family_fit import FamilyFit
from tohm.results.comparison.records import Evidence, RatioTest, StoredComparison
from tohm.results.comparison.summary import ComparisonReport, MixtureResults, mixture_test
from tohm.results.results import TOHMResults, outcome_of
from tohm.runtime.archive import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


#: Stands in for a mixture test that failed.
_FAILED_TEST = RatioTest(statistic=math.nan)


@dataclass(frozen=True)
class Comparison:
    """The outcome of `compare`.

    Attributes
    ----------
    results : dict of TOHMResults
        The mixture tests. For two families they go by the name of the null; for a list, by the
        pair (null, alternative), and nested pairs have none. Their ``params`` are those of a
        mixture of two families. For a family's own, see `fits`.
    alpha : float
        The level of each test.
    """

    results: MixtureResults
    alpha: float
    #: None if a user has made the comparison from two results.
    _evidence: Evidence | None = field(default=None, repr=False, compare=False)

    def _available_evidence(self) -> Evidence:
        return self._evidence or _evidence_of_pair(self.results)

    @property
    def fits(self) -> dict[str, FamilyFit]:
        """Each family's own fit, by name: its ``params`` and ``llf``, with SciPy's ``pdf``,
        ``cdf``, ``sf`` and ``ppf``. They allow for the support."""
        return dict(self._available_evidence().fits)

    @property
    def failed(self) -> dict[str, str]:
        """The families of a list that could not be fitted, each with the reason."""
        return dict(self._available_evidence().failed)

    @property
    def tests(self) -> pd.DataFrame:
        """A row for each test, by its ``null`` and ``alternative``.

        ``test`` is "mixture", whose ``pvalue`` is the global one; or, for a nested pair, the law of
        the likelihood ratio: "chi2(df)" or "simulated". ``statistic`` and ``pvalue_se`` are that
        test's. ``cox_pvalue`` is the bootstrap p-value of the plain likelihood ratio. A test that
        failed has NaN, and rejects nothing.
        """
        rows = []
        for (null, alternative), ratio in self._available_evidence().ratios.items():
            mixture = mixture_test(self.results, (null, alternative))
            deciding: RatioTest | TOHMResults = ratio
            if not ratio.nested:
                deciding = _FAILED_TEST if mixture is None else mixture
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

    def plot_fit(self, ax: "Axes | None" = None) -> "Figure":
        """Plot each family's own fit over the data: densities, or survival curves if censored.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        from tohm.results.plots import families

        evidence = self._available_evidence()
        if evidence.picture is None:
            raise ModelRequiredError(
                "plot_fit needs the data, which only the comparison that compare returned has"
            )
        ranked = {name: evidence.fits[name] for name in self.table.index}
        return families.plot_families(evidence.picture, ranked, self._standing(), ax)

    def save(self, path: PathLike) -> None:
        """Write the fits and the tests, without the data, to a file that `tohm.load` reads.

        Parameters
        ----------
        path : path-like
            The file.
        """
        tests = {key: outcome_of(result) for key, result in self.results.items()}
        storage.save_comparison(
            StoredComparison(tests, self.alpha, self._available_evidence()), path
        )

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


def restored(stored: StoredComparison) -> Comparison:
    """The comparison that a file holds."""
    results = {key: TOHMResults(outcome) for key, outcome in stored.tests.items()}
    return Comparison(results, stored.alpha, stored.evidence)


def _evidence_of_pair(results: MixtureResults) -> Evidence:
    """What two mixture tests tell by themselves, which is neither parameters nor Cox's test."""
    by_null = {str(name): result for name, result in results.items()}
    (first_name, first), (second_name, second) = by_null.items()
    fits = {}
    for name, result in by_null.items():
        null_names = result.params.index[1:]  # all but eta
        fits[name] = FamilyFit(params=dict.fromkeys(null_names, math.nan), llf=result.llnull)
    statistic = 2 * (second.llnull - first.llnull)
    ratios = {
        (first_name, second_name): RatioTest(statistic),
        (second_name, first_name): RatioTest(-statistic),
    }
    data = f"{outcome_of(first).description.endog}, {first.nobs} observations"
    return Evidence(data, fits, ratios)
