"""Choose between two families by testing each against the other."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from tohm import inputs
from tohm.geometry.grid import GridLike
from tohm.models.nonnested.families import family_name
from tohm.models.nonnested.model import NonNestedMixture
from tohm.results.formatting import assemble, format_theta, wrapped
from tohm.results.results import TOHMResults, outcome_of
from tohm.results.summary import note_rows, note_texts, pvalue_text, sigma_text
from tohm.runtime.streams import Seed

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


@dataclass(frozen=True)
class Comparison:
    """The outcome of `compare`.

    Attributes
    ----------
    results : dict of str to TOHMResults
        The two tests, by the name of the family that is the null.
    alpha : float
        The level of each test.
    """

    results: dict[str, TOHMResults]
    alpha: float

    @property
    def selected(self) -> str | None:
        """The family that stands while the other is rejected; None if both or neither stand."""
        standing = self._standing()
        return standing[0] if len(standing) == 1 else None

    def _standing(self) -> list[str]:
        return [name for name, res in self.results.items() if res.pvalue > self.alpha]

    def summary(self) -> "Summary":
        """Both tests and the verdict.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        verdicts = ("none: both are rejected", self.selected or "", "none: neither is rejected")
        first = next(iter(self.results.values()))
        heading = [
            ("Families:", " against ".join(self.results)),
            ("Data:", f"{outcome_of(first).description.endog}, {first.nobs} observations"),
            ("Rule:", f"select a family if only the other is rejected at level {self.alpha:g}"),
            ("Selected:", verdicts[len(self._standing())]),
        ]
        table = [["Null family", "log-lik.", "max LRT", "global p", "MC error", "sigma", "by"]]
        details, notes = [], []
        for name, res in self.results.items():
            outcome = outcome_of(res)
            fit = (f"{res.llnull:.3f}", f"{res.statistic:.3f}", pvalue_text(outcome.analysis))
            sigma = sigma_text(outcome.analysis)
            table.append([name, *fit, f"{res.pvalue_se:.2g}", sigma, res.pvalue_method])
            rows = [f"theta-hat {format_theta(res.theta_hat)}", f"eta={res.params['eta']:.4g}"]
            rows += [f"{label.lower()} {text}" for label, text in outcome.description.details]
            details.append((f"Null {name}:", "; ".join(rows)))
            notes += [f"Null {name}. {text}" for text in note_texts(outcome.analysis)]
        blocks = [(wrapped(heading), False), (table, True), (wrapped(details), False)]
        return assemble(
            "TOHM Comparison of Families", blocks + [(note_rows(notes), False)] * bool(notes)
        )


def compare(
    endog: Any,
    first: Any,
    second: Any,
    support: tuple[Any, Any] | None = None,
    *,
    alpha: float = 0.05,
    grids: Mapping[str, GridLike] | None = None,
    bounds: Mapping[str, Mapping[str, tuple[Any, Any]]] | None = None,
    sim_size: int | None = None,
    missing: str = "raise",
    method: str = "ec",
    n_sim: int | None = None,
    simulate: str = "parametric",
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Comparison:
    """Test two non-nested families against each other, and select one if only it stands.

    Parameters
    ----------
    endog : array_like
        Independent observations.
    first, second : str or scipy.stats distribution
        The families, as in `NonNestedMixture`.
    support : (low, high), optional
        Truncate both families to this range.
    alpha : float
        The level of each test.
    grids : dict, optional
        By a family's name, the grid of its parameters for the test in which it is the alternative.
    bounds : dict, optional
        By a family's name, the bounds of its parameters for the test in which it is the null.
    sim_size, missing
        As in `NonNestedMixture`.
    method, n_sim, simulate, rng, n_jobs, progress, executor
        As in `TOHMModel.fit`.

    Returns
    -------
    Comparison
        With ``selected``, ``results`` and ``summary()``.
    """
    alpha, grids, bounds = inputs.probability(alpha, "alpha"), grids or {}, bounds or {}
    names = [family_name(first), family_name(second)]
    if names[0] == names[1]:
        names = [f"{names[0]} (first)", f"{names[1]} (second)"]
    if unknown := sorted({*grids, *bounds} - set(names)):
        raise ValueError(f"grids and bounds go by the families' names {names}, not {unknown}")
    make = partial(NonNestedMixture, endog, support=support, sim_size=sim_size, missing=missing)
    pairs = zip(names, ((first, second), (second, first)))
    models = [make(*families, bounds=bounds.get(name)) for name, families in pairs]
    options: dict[str, Any] = {"method": method, "n_sim": n_sim, "simulate": simulate}
    options |= {"n_jobs": n_jobs, "progress": progress, "executor": executor}
    options["rng"], tests = np.random.default_rng(rng), zip(names, names[::-1], models)
    results = {name: model.fit(grids.get(other), **options) for name, other, model in tests}
    return Comparison(results, alpha)
