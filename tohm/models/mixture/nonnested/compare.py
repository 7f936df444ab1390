"""Choose among families by testing each against every other."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from tohm import inputs
from tohm.exceptions import ApproximationWarning
from tohm.geometry.grid import GridLike
from tohm.inference.engine import MC_REPLICATES
from tohm.inference.protocol import Note
from tohm.models.mixture.nonnested.comparison import Comparison, Evidence, FamilyFit
from tohm.models.mixture.nonnested.families import family_name
from tohm.models.mixture.nonnested.model import NonNestedMixture
from tohm.models.mixture.nonnested.ratios import Ratio, ratio_test
from tohm.models.mixture.nonnested.reading import Sample, read, require_convergence
from tohm.models.mixture.nonnested.ties import whole_number_notes
from tohm.models.mixture.nonnested.truncated import Truncated
from tohm.results.results import raise_warnings
from tohm.runtime.runner import Resources, checked_n_sim
from tohm.runtime.streams import Seed

_COX_REPLICATES = 200


def _with_arguments(family: Any) -> str:
    """A family's name, with the values at which it is frozen."""
    fixed = [*map(str, getattr(family, "args", ()))]
    fixed += [f"{name}={value}" for name, value in getattr(family, "kwds", {}).items()]
    return family_name(family) + f"({', '.join(fixed)})" * bool(fixed)


def _families(first: Any, second: Any) -> dict[str, Any]:
    """The families, by the names under which they are reported."""
    if not isinstance(first, list | tuple):
        if second is None or isinstance(second, list | tuple):
            raise ValueError("give two families as first and second, or a list of them as first")
        names = [family_name(first), family_name(second)]
        if names[0] == names[1]:
            names = [f"{names[0]} (first)", f"{names[1]} (second)"]
        return dict(zip(names, (first, second)))
    if second is not None:
        raise ValueError(
            f"a list of families cannot go with second={second!r}: put every family in the list, "
            "and give a support as support=(low, high)"
        )
    if len(first) < 2:
        raise ValueError(f"a comparison needs at least two families, and the list has {len(first)}")
    plain = [family_name(family) for family in first]
    names = [_with_arguments(f) if plain.count(name) > 1 else name for f, name in zip(first, plain)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"the list has the family {repeated[0]!r} more than once")
    return dict(zip(names, first))


def _nestings(fits: dict[str, Truncated]) -> dict[tuple[str, str], np.ndarray]:
    """For each (inner, outer) pair, the place of the inner fit in the outer family."""
    places = {(a, b): fits[a].place_in(fits[b]) for a, b in itertools.permutations(fits, 2)}
    nested = {pair: place for pair, place in places.items() if place is not None}
    for a, b in nested:
        if len(fits[a].names) == len(fits[b].names):
            raise ValueError(f"{a!r} and {b!r} are the same family; keep one of them")
    return nested


def _refuse_unused(
    mixed: Sequence[tuple[str, str]], by_name: set[str], options: dict[str, bool]
) -> None:
    """Refuse settings of the mixture tests that none would use."""
    if idle := sorted(by_name - {null for null, _ in mixed}):
        raise ValueError(
            f"grids and bounds are for mixture tests, and {idle[0]!r} has none: it is nested with "
            "every other family"
        )
    if not mixed and (given := [name for name, is_given in options.items() if is_given]):
        raise ValueError(f"{given[0]} is for mixture tests, and every pair in the list is nested")


def _too_few(ratios: dict[tuple[str, str], Ratio], alpha: float) -> Iterator[Note]:
    """Warn of a nested family that stands only for want of replicates."""
    for (a, b), ratio in ratios.items():
        if ratio.nested and ratio.df is None and ratio.unreached and ratio.pvalue > alpha:
            yield Note(
                f"No replicate reached the likelihood ratio of {b} to {a}, but {ratio.n_sim} of "
                f"them cannot reject at level {alpha:g}. Use n_sim >= {math.ceil(1 / alpha)}.",
                ApproximationWarning,
            )


def _data_text(sample: Sample) -> str:
    values = sample.values
    dropped = f" ({values.n_dropped} dropped for missing values)" * bool(values.n_dropped)
    return f"{values.name}, {len(values.given)} observations{dropped}"


def compare(
    endog: Any,
    first: Any,
    second: Any = None,
    support: tuple[Any, Any] | None = None,
    *,
    alpha: float = 0.05,
    grids: Mapping[str, GridLike] | None = None,
    bounds: Mapping[str, Mapping[str, tuple[Any, Any]]] | None = None,
    sim_size: int | None = None,
    missing: str = "raise",
    method: str = "ec",
    n_sim: int | None = None,
    simulate: str | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Comparison:
    """Test families of distributions against each other, and select one if only it stands.

    Each pair gets the test of `NonNestedMixture` both ways. Cox's bootstrap test of the plain
    likelihood ratio is reported beside it, and takes no part in the selection.

    Parameters
    ----------
    endog : array_like or scipy.stats.CensoredData
        Independent observations, which may be right-censored.
    first, second : str or scipy.stats distribution
        Two non-nested families, as in `NonNestedMixture`. Or `first` alone is a list of families,
        in which a nested pair gets the ordinary likelihood ratio test of its smaller family.
    support : (low, high), optional
        Truncate every family to this range.
    alpha : float
        The level of each test.
    grids : dict, optional
        By a family's name, the grid of its parameters for the tests in which it is the alternative.
    bounds : dict, optional
        By a family's name, the bounds of its parameters for the tests in which it is the null.
    sim_size, missing
        As in `NonNestedMixture`. Cox's replicates are always of the data's own size.
    method, n_sim, simulate, rng, n_jobs, progress, executor
        As in `TOHMModel.fit`. Cox's test takes `n_sim` replicates too: by default 200, or 999 for
        ``method="mc"``.

    Returns
    -------
    Comparison
        With ``selected``, ``table``, ``tests``, ``results`` and ``summary()``.
    """
    alpha, grids, bounds = inputs.probability(alpha, "alpha"), grids or {}, bounds or {}
    families, listed = _families(first, second), second is None
    if unknown := sorted({*grids, *bounds} - set(families)):
        raise ValueError(
            f"grids and bounds go by the families' names {list(families)}, not {unknown}"
        )
    inputs.choice(method, "method", ("ec", "mc", "importance"))
    n_cox = checked_n_sim(n_sim) or (MC_REPLICATES if method == "mc" else _COX_REPLICATES)
    sample = read(endog, list(families.values()), support, missing)
    fits = {name: sample.fit(family) for name, family in families.items()}
    nested = _nestings(fits) if listed else {}  # NonNestedMixture refuses a nested pair
    pairs = [(a, b) for a, b in itertools.permutations(families, 2) if (b, a) not in nested]
    models = {
        (a, b): NonNestedMixture(
            sample, families[a], families[b], bounds=bounds.get(a), sim_size=sim_size
        )
        for a, b in pairs
        if (a, b) not in nested
    }
    require_convergence(fits.values())
    given = {"sim_size": sim_size is not None, "simulate": simulate is not None}
    given["method='importance'"] = method == "importance"
    _refuse_unused(list(models), {*grids, *bounds}, given)

    generator = np.random.default_rng(rng)
    options: dict[str, Any] = {"method": method, "n_sim": n_sim, "rng": generator}
    options |= {"n_jobs": n_jobs, "progress": progress, "executor": executor}
    options |= {} if simulate is None else {"simulate": simulate}
    results = {
        (a, b) if listed else a: model.fit(grids.get(b), **options)
        for (a, b), model in models.items()
    }
    resources = Resources(generator, n_jobs, progress, executor)
    ratios = {
        (a, b): ratio_test(fits[a], fits[b], nested.get((a, b)), n_cox, resources) for a, b in pairs
    }
    ties, notes = list(whole_number_notes(sample.values)), list(_too_few(ratios, alpha))
    raise_warnings([] if models else ties)  # each mixture test has raised these
    raise_warnings([*notes, *(note for ratio in ratios.values() for note in ratio.notes)])
    own = {
        name: FamilyFit(fit.loglike, dict(zip(fit.names, fit.natural(fit.fitted).tolist())))
        for name, fit in fits.items()
    }
    evidence = Evidence(_data_text(sample), own, ratios, sample.details, (*ties, *notes))
    return Comparison(results, alpha, evidence)
