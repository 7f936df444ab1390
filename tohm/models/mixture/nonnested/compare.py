"""Choose among families by testing each against every other."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from tohm import inputs
from tohm.exceptions import ApproximationWarning, OptimizerWarning, SimulationError
from tohm.geometry.grid import GridLike
from tohm.geometry.limits import limits
from tohm.inference.engine import MC_REPLICATES
from tohm.inference.protocol import Note
from tohm.models.mixture.nonnested.curves import sample_picture
from tohm.models.mixture.nonnested.families.lookup import (
    FamilyLike,
    as_family,
    family_name,
    name_with_arguments,
)
from tohm.models.mixture.nonnested.model import NonNestedMixture, require_testable
from tohm.models.mixture.nonnested.nesting import place_in
from tohm.models.mixture.nonnested.ratios import ratio_test
from tohm.models.mixture.nonnested.reading import (
    MIN_OBSERVATIONS,
    Sample,
    read_sample,
    require_convergence,
)
from tohm.models.mixture.nonnested.ties import whole_number_notes
from tohm.models.mixture.nonnested.truncated import Truncated
from tohm.models.search import replicate_size
from tohm.results.comparison.comparison import Comparison
from tohm.results.comparison.family_fit import FamilyFit
from tohm.results.comparison.records import Evidence, Pair, RatioTest
from tohm.results.comparison.summary import MixtureResults
from tohm.results.results import raise_warnings
from tohm.runtime.runner import Resources, checked_n_sim
from tohm.runtime.streams import Seed

#: What a fit raises when its family does not suit the data.
_FIT_ERRORS = (ValueError, ArithmeticError, SimulationError)


def compare(
    endog: object,
    first: FamilyLike | Sequence[FamilyLike],
    second: FamilyLike | None = None,
    support: tuple[object, object] | None = None,
    *,
    alpha: float = 0.05,
    grids: Mapping[str, GridLike] | None = None,
    bounds: Mapping[str, Mapping[str, tuple[object, object]]] | None = None,
    sim_size: int | None = None,
    missing: str = "raise",
    method: str = "ec",
    n_sim: int | None = None,
    simulate: str | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    executor: object = None,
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
        in which a nested pair gets the ordinary likelihood ratio test of its smaller family. A
        family of the list that cannot be fitted is left out, with a warning.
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
        ``method="mc"`` and where it decides between nested families that are quick to fit.

    Returns
    -------
    Comparison
        With ``selected``, ``fits``, ``table``, ``tests``, ``results`` and ``summary()``.

    References
    ----------
    Algeri and van Dyk, equations (2) to (4), and the rule for selecting a family that follows
    their equation (5).
    """
    alpha = inputs.probability(alpha, "alpha")
    grids = inputs.by_name(grids, "grids")
    bounds = inputs.by_name(bounds, "bounds")
    as_list = isinstance(first, list | tuple)
    families = _named_families(first, second)
    with_settings = {*grids, *bounds}
    unknown = sorted(with_settings - set(families))
    if unknown:
        raise ValueError(
            f"grids and bounds go by the families' names {list(families)}, not {unknown}"
        )
    inputs.choice(method, "method", ("ec", "mc", "importance"))
    if simulate is not None:
        inputs.choice(simulate, "simulate", ("parametric", "gaussian"))
    replicate_size(sim_size, MIN_OBSERVATIONS)
    n_cox = checked_n_sim(n_sim) or (MC_REPLICATES if method == "mc" else None)

    # Each family is fitted once, for all its tests.
    with inputs.remarks.recording() as remarks:
        sample = read_sample(endog, list(families.values()), support, missing)
        if as_list:
            fits, failed = _fit_those_that_can_be(sample, families)
            nested = _nested_pairs(fits)
        else:
            fits = {name: sample.fit(family) for name, family in families.items()}
            failed = {}
            nested = {}
            require_testable(*fits.values())
    # A family is never tested against one that it contains.
    pairs = [
        (null, other)
        for null, other in itertools.permutations(fits, 2)
        if (other, null) not in nested
    ]
    mixture_pairs = [pair for pair in pairs if pair not in nested]

    def mixture(null: str, other: str) -> NonNestedMixture:
        return NonNestedMixture(
            sample, fits[null], fits[other], bounds=bounds.get(null), sim_size=sim_size
        )

    # A user's bounds are checked before any test is run, so that bad input fails at once.
    for null, other in mixture_pairs:
        if null in bounds:
            mixture(null, other)
    with_settings -= set(failed)
    _refuse_unused(
        mixture_pairs, with_settings, sim_size=sim_size, simulate=simulate, method=method
    )
    failure_notes = [
        Note(f"{name} could not be fitted, and is left out: {reason}", OptimizerWarning)
        for name, reason in failed.items()
    ]

    # The tests take their seeds from one generator, so their order is part of the result.
    generator = inputs.generator(rng)
    results: MixtureResults = {}
    for null, other in mixture_pairs:
        key = (null, other) if as_list else null
        try:
            results[key] = mixture(null, other).fit(
                grids.get(other),
                method=method,
                n_sim=n_sim,
                simulate=simulate,
                rng=generator,
                n_jobs=n_jobs,
                progress=progress,
                executor=executor,
            )
        except _FIT_ERRORS as error:
            # The fault may lie in a user's grid, and two families have no other tests to go on to.
            if not as_list or other in grids:
                raise
            text = f"The test of {null} against {other} failed, and so rejects nothing: {error}"
            failure_notes.append(Note(text, OptimizerWarning))

    resources = Resources(rng=generator, n_jobs=n_jobs, progress=progress, executor=executor)
    ratios = {}
    for null, other in pairs:
        place = nested.get((null, other))
        ratios[null, other] = ratio_test(
            fits[null].smooth, fits[other].smooth, place, n_cox, resources
        )

    tie_notes = list(whole_number_notes(sample.values))
    replicate_notes = list(_too_few_replicates(ratios, alpha))
    ratio_notes = [note for ratio in ratios.values() for note in ratio.notes]
    if not results:  # or else each mixture test has raised them
        raise_warnings(tie_notes)
    raise_warnings(failure_notes + replicate_notes + ratio_notes)

    evidence = Evidence(
        data=_describe_data(sample),
        fits={name: _own_fit(fit, sample) for name, fit in fits.items()},
        ratios=ratios,
        details=(*sample.details, *inputs.remarks.details(remarks)),
        notes=(*failure_notes, *tie_notes, *replicate_notes),
        failed=failed,
        picture=sample_picture(sample.censoring.data, sample.values.name),
    )
    return Comparison(results, alpha, evidence)


def _named_families(
    first: FamilyLike | Sequence[FamilyLike], second: FamilyLike | None
) -> dict[str, FamilyLike]:
    """The families, by the names under which they are reported."""
    if isinstance(first, list | tuple):
        if second is not None:
            raise ValueError(
                f"a list of families cannot go with second={second!r}: put every family in the "
                "list, and give a support as support=(low, high)"
            )
        return _named_list(first)
    if second is None or isinstance(second, list | tuple):
        raise ValueError("give two families as first and second, or a list of them as first")
    first_name = family_name(first)
    second_name = family_name(second)
    if first_name == second_name:
        return {f"{first_name} (first)": first, f"{second_name} (second)": second}
    return {first_name: first, second_name: second}


def _named_list(families: Sequence[FamilyLike]) -> dict[str, FamilyLike]:
    """Families that share a name are told apart by the values at which they are frozen."""
    if len(families) < 2:
        raise ValueError(
            f"a comparison needs at least two families, and the list has {len(families)}"
        )
    limits.check("families", len(families))
    plain_names = [family_name(family) for family in families]
    names = [
        name_with_arguments(family) if plain_names.count(name) > 1 else name
        for family, name in zip(families, plain_names)
    ]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"the list has the family {name!r} more than once")
    return dict(zip(names, families))


def _fit_those_that_can_be(
    sample: Sample, families: dict[str, FamilyLike]
) -> tuple[dict[str, Truncated], dict[str, str]]:
    """The fits of some families, and for each of the others the reason why it has none."""
    # A family that cannot even be read is the user's slip, and is refused.
    read = {
        name: as_family(family, sample.support, sample.values.unit)
        for name, family in families.items()
    }
    fits = {}
    failed = {}
    for name, family in read.items():
        try:
            fit = sample.fit_family(family)
            require_convergence([fit])
            fits[name] = fit
        except _FIT_ERRORS as error:
            failed[name] = str(error)
    if len(fits) < 2:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in failed.items())
        raise ValueError(f"fewer than two of the families can be fitted. {reasons}")
    return fits, failed


def _own_fit(fit: Truncated, sample: Sample) -> FamilyFit:
    """The numbers and the distribution of a fit, without the data."""
    low, high = sample.support
    return FamilyFit(
        params=dict(zip(fit.names, fit.params.tolist())),
        llf=fit.loglike,
        support=(float(low), float(high)),
        untruncated=fit.family.member(fit.params),
        unit=sample.values.unit,
    )


def _nested_pairs(fits: dict[str, Truncated]) -> dict[Pair, np.ndarray]:
    """For each nested pair (inner, outer), the place of the inner fit in the outer family."""
    nested = {}
    for inner, outer in itertools.permutations(fits, 2):
        place = place_in(fits[inner].smooth, fits[outer].smooth)
        if place is None:
            continue
        if len(fits[inner].names) == len(fits[outer].names):
            raise ValueError(f"{inner!r} and {outer!r} are the same family; keep one of them")
        nested[inner, outer] = place
    return nested


def _refuse_unused(
    mixture_tests: Collection[Pair],
    with_settings: set[str],
    *,
    sim_size: int | None,
    simulate: str | None,
    method: str,
) -> None:
    """Refuse settings that no mixture test would use.

    `with_settings` names the families for which the user gave a grid or bounds.
    """
    untested = sorted(with_settings - {null for null, _ in mixture_tests})
    if untested:
        raise ValueError(
            f"grids and bounds are for mixture tests, and {untested[0]!r} has none: it is nested "
            "with every other family"
        )
    if mixture_tests:
        return
    options = {
        "sim_size": sim_size is not None,
        "simulate": simulate is not None,
        "method='importance'": method == "importance",
    }
    for option, is_given in options.items():
        if is_given:
            raise ValueError(f"{option} is for mixture tests, and every pair in the list is nested")


def _too_few_replicates(ratios: dict[Pair, RatioTest], alpha: float) -> Iterator[Note]:
    """Warn of a nested family that escapes rejection only for want of replicates."""
    for (null, other), ratio in ratios.items():
        decided_by_replicates = ratio.nested and ratio.df is None
        if decided_by_replicates and ratio.unreached and ratio.pvalue > alpha:
            yield Note(
                f"No replicate reached the likelihood ratio of {other} to {null}, but "
                f"{ratio.n_sim} of them cannot reject at level {alpha:g}. Use "
                f"n_sim >= {math.ceil(1 / alpha)}.",
                ApproximationWarning,
            )


def _describe_data(sample: Sample) -> str:
    values = sample.values
    text = f"{values.name}, {len(values.given)} observations"
    if values.n_dropped:
        text += f" ({values.n_dropped} dropped for missing values)"
    return text
