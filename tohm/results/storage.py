"""Save and load results, in the format that docs/file-format.md describes.

A file is a JSON header and some named arrays. Every key, and every name of a class, that goes
into it is a literal string in this module, once where it is written and once where it is read.
Those strings are the format, and must not change. The records' own names are free to.

Each part of a result has an `_encode_...` function, followed by the `_decode_...` that inverts it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from tohm import exceptions
from tohm.geometry.grid import Grid
from tohm.geometry.pieces import Pieces
from tohm.inference import laws
from tohm.inference.analysis import Analysis, rule_for
from tohm.inference.conditional import GridShares
from tohm.inference.curvatures import Curvatures
from tohm.inference.null import NullSimulation, decode_null, encode_null
from tohm.inference.protocol import FieldSpec, Note, Observed
from tohm.inference.sets import SetTest
from tohm.inference.tail import TailProbability
from tohm.results import legacy
from tohm.results.comparison.family_fit import FamilyFit
from tohm.results.comparison.records import Evidence, RatioTest, StoredComparison
from tohm.results.records import (
    Description,
    DetachedModel,
    Effect,
    Estimates,
    Jumps,
    Outcome,
    Place,
    Refinement,
    SequentialTests,
    Slopes,
    Stage,
)
from tohm.runtime import archive
from tohm.runtime.archive import Arrays, PathLike

#: A JSON object, whose values may be anything that JSON holds.
Header: TypeAlias = dict[str, Any]
#: A note's text, and the stored name of its warning class if it has one.
StoredNote: TypeAlias = tuple[str, str | None]


class StoredLaw(NamedTuple):
    """A class of laws, and for each key in the file the argument of the class that it holds."""

    kind: type[laws.Law]
    arguments: dict[str, str]


#: The laws that a file can hold, by their stored names.
LAWS = {
    "Gaussian": StoredLaw(laws.Gaussian, {}),
    "ChiSquare": StoredLaw(laws.ChiSquare, {"df": "df"}),
    "ChiBarSquare": StoredLaw(laws.ChiBarSquare, {"weights": "weights", "dfs": "dfs"}),
    "StudentT": StoredLaw(laws.StudentT, {"df": "df"}),
    "StudentRoot": StoredLaw(laws.StudentRoot, {"df": "df", "nobs": "nobs"}),
    "F": StoredLaw(laws.F, {"dfn": "dfn", "dfd": "dfd"}),
    "FRatio": StoredLaw(laws.FRatio, {"dfn": "dfn", "dfd": "dfd", "nobs": "nobs"}),
    "ScaledRoot": StoredLaw(laws.ScaledRoot, {"factor": "factor"}),
    "ScaledRatio": StoredLaw(laws.ScaledRatio, {"df": "df", "factor": "factor"}),
    "NoLaw": StoredLaw(laws.NoLaw, {}),
}

#: The warning classes that a note can have, by their stored names.
WARNINGS: dict[str, type[Warning]] = {
    "TOHMWarning": exceptions.TOHMWarning,
    "ApproximationWarning": exceptions.ApproximationWarning,
    "ECMisfitWarning": exceptions.ECMisfitWarning,
    "GridEdgeWarning": exceptions.GridEdgeWarning,
    "GridResolutionWarning": exceptions.GridResolutionWarning,
    "ImportanceWarning": exceptions.ImportanceWarning,
    "MarginalLawWarning": exceptions.MarginalLawWarning,
    "MisspecificationWarning": exceptions.MisspecificationWarning,
    "OptimizerWarning": exceptions.OptimizerWarning,
    "OverdispersionWarning": exceptions.OverdispersionWarning,
    "SeparationWarning": exceptions.SeparationWarning,
    "TailMismatchWarning": exceptions.TailMismatchWarning,
    "WorkerLostWarning": exceptions.WorkerLostWarning,
}
_WARNING_NAMES = {warning: name for name, warning in WARNINGS.items()}


def save_result(outcome: Outcome, path: PathLike) -> None:
    """Write a result without its model."""
    header, arrays = _encode_outcome(outcome)
    archive.write(path, "result", header, arrays)


def save_sequence(sequence: SequentialTests, path: PathLike) -> None:
    """Write a sequence of results without their models."""
    header, arrays = _encode_sequence(sequence)
    archive.write(path, "sequence", header, arrays)


def save_comparison(comparison: StoredComparison, path: PathLike) -> None:
    """Write a comparison of families without its data."""
    header, arrays = _encode_comparison(comparison)
    archive.write(path, "comparison", header, arrays)


def read(path: PathLike) -> Outcome | SequentialTests | StoredComparison | NullSimulation:
    """Read a result, a sequence of them, a comparison or a simulation."""
    header, arrays = archive.read(path)
    kind = header["kind"]
    if kind == "checkpoint":
        raise ValueError(f"{path} is a checkpoint; resume it with model.fit(..., checkpoint=path)")
    with archive.decoding(path):
        if kind == "sequence":
            return _decode_sequence(header, arrays)
        if kind == "comparison":
            return _decode_comparison(header, arrays)
        if kind == "simulation":
            return decode_null(header, arrays)
        return _decode_outcome(header, arrays)


def _encode_sequence(sequence: SequentialTests) -> tuple[Header, Arrays]:
    steps, arrays = _encode_tests("steps", sequence.tests)
    header = {"steps": steps, "alpha": sequence.alpha, "notes": _encode_notes(sequence.notes)}
    if sequence.stages:
        header["stages"] = [_encode_stage(stage) for stage in sequence.stages]
        header["effects"], effect_arrays = _encode_tests("effects", sequence.found)
        arrays |= effect_arrays
    return header, arrays


def _decode_sequence(header: Header, arrays: Arrays) -> SequentialTests:
    tests = _decode_tests("steps", header, arrays)
    if "effects" in header:
        found = _decode_tests("effects", header, arrays)
    else:
        found = legacy.tests_that_rejected(tests, header["alpha"])
    return SequentialTests(
        tests=tests,
        found=found,
        alpha=header["alpha"],
        stages=tuple(_decode_stage(stage) for stage in header.get("stages", ())),
        notes=_decode_notes(header["notes"]),
    )


def _encode_tests(key: str, tests: Sequence[Outcome]) -> tuple[list[Header], Arrays]:
    headers = []
    arrays: Arrays = {}
    for k, test in enumerate(tests):
        test_header, test_arrays = _encode_outcome(test)
        headers.append(test_header)
        arrays |= archive.nest(f"{key}/{k}", test_arrays)
    return headers, arrays


def _decode_tests(key: str, header: Header, arrays: Arrays) -> tuple[Outcome, ...]:
    return tuple(
        _decode_outcome(test_header, archive.unnest(f"{key}/{k}", arrays))
        for k, test_header in enumerate(header[key])
    )


def _encode_stage(stage: Stage) -> Header:
    header: Header = {
        "held": stage.held,
        "added": stage.added,
        "null": stage.null,
        "tail": _encode_tail(stage.tail),
    }
    if stage.sets is not None:
        header["sets"] = {
            "size": stage.sets.size,
            "largest": stage.sets.largest,
            "statistic": stage.sets.statistic,
            "tail": _encode_tail(stage.sets.tail),
        }
    return header


def _decode_stage(stored: Header) -> Stage:
    sets = None
    if "sets" in stored:
        sets = SetTest(
            size=stored["sets"]["size"],
            largest=stored["sets"]["largest"],
            statistic=stored["sets"]["statistic"],
            tail=_decode_tail(stored["sets"]["tail"]),
        )
    return Stage(
        held=stored["held"],
        added=stored["added"],
        null=stored["null"],
        tail=_decode_tail(stored["tail"]),
        sets=sets,
    )


def _encode_comparison(comparison: StoredComparison) -> tuple[Header, Arrays]:
    evidence = comparison.evidence
    tests, arrays = _encode_tests("tests", list(comparison.tests.values()))
    header = {
        "tests": tests,
        "keys": list(comparison.tests),
        "alpha": comparison.alpha,
        "data": evidence.data,
        "fits": {name: _encode_family_fit(fit) for name, fit in evidence.fits.items()},
        "ratios": [(pair, _encode_ratio(ratio)) for pair, ratio in evidence.ratios.items()],
        "details": evidence.details,
        "notes": _encode_notes(evidence.notes),
        "failed": evidence.failed,
    }
    return header, arrays


def _decode_comparison(header: Header, arrays: Arrays) -> StoredComparison:
    keys = [key if isinstance(key, str) else (key[0], key[1]) for key in header["keys"]]
    evidence = Evidence(
        data=header["data"],
        fits={name: _decode_family_fit(stored) for name, stored in header["fits"].items()},
        ratios={(null, other): _decode_ratio(stored) for (null, other), stored in header["ratios"]},
        details=tuple((label, text) for label, text in header["details"]),
        notes=_decode_notes(header["notes"]),
        failed=header["failed"],
    )
    tests = dict(zip(keys, _decode_tests("tests", header, arrays)))
    return StoredComparison(tests, header["alpha"], evidence)


def _encode_family_fit(fit: FamilyFit) -> Header:
    from scipy import stats

    header: Header = {
        "params": fit.params,
        "llf": fit.llf,
        "support": fit.support,
        "unit": None if fit.unit is None else str(fit.unit),
    }
    # No code is stored, so only a distribution that scipy.stats has under its name can come back.
    family = getattr(fit.untruncated, "dist", None)
    name = getattr(family, "name", "")
    if name and type(family) is type(getattr(stats, name, None)):
        header["scipy"] = {"name": name, "keywords": getattr(fit.untruncated, "kwds", {})}
    return header


def _decode_family_fit(stored: Header) -> FamilyFit:
    from scipy import stats

    untruncated = None
    if "scipy" in stored:
        family = getattr(stats, stored["scipy"]["name"], None)
        if isinstance(family, stats.rv_continuous):
            untruncated = family(**stored["scipy"]["keywords"])
    low, high = stored["support"]
    return FamilyFit(stored["params"], stored["llf"], (low, high), untruncated, stored["unit"])


def _encode_ratio(ratio: RatioTest) -> Header:
    return {
        "statistic": ratio.statistic,
        "simulated_pvalue": ratio.simulated_pvalue,
        "n_sim": ratio.n_sim,
        "nested": ratio.nested,
        "df": ratio.df,
        "notes": _encode_notes(ratio.notes),
    }


def _decode_ratio(stored: Header) -> RatioTest:
    return RatioTest(
        statistic=stored["statistic"],
        simulated_pvalue=stored["simulated_pvalue"],
        n_sim=stored["n_sim"],
        nested=stored["nested"],
        df=stored["df"],
        notes=_decode_notes(stored["notes"]),
    )


def _encode_outcome(outcome: Outcome) -> tuple[Header, Arrays]:
    header, arrays = _encode_analysis(outcome.analysis)
    header["description"] = _encode_description(outcome.description)

    if outcome.estimates is not None:
        estimates_header, estimates_arrays = _encode_estimates(outcome.estimates)
        header |= estimates_header
        arrays |= estimates_arrays

    # A loaded result has no data to refine its fit with, so that is done before saving.
    refinement = outcome.refinement_if_any()
    if refinement is not None:
        refined_header, refined_arrays = _encode_refinement(refinement)
        header["refined"] = refined_header
        arrays |= archive.nest("refined", refined_arrays)
    return header, arrays


def _decode_outcome(header: Header, arrays: Arrays) -> Outcome:
    null = decode_null(header, arrays)
    header = {key: _lists_to_tuples(value) for key, value in header.items()}
    legacy.add_missing_keys(header)

    analysis = _decode_analysis(header, arrays, null)
    description = _decode_description(header["description"])

    estimates = None
    model = None
    if "estimates" in header:
        estimates = _decode_estimates(header, arrays)
        model = DetachedModel(description.endog, list(estimates.params.index))

    refinement = None
    if "refined" in header:
        refinement = _decode_refinement(header["refined"], archive.unnest("refined", arrays))

    return Outcome(
        analysis=analysis,
        description=description,
        estimates=estimates,
        model=model,
        stored=refinement,
    )


def _lists_to_tuples(value: object) -> object:
    """Undo JSON's turning of tuples into lists, at any depth."""
    if isinstance(value, dict):
        return {key: _lists_to_tuples(item) for key, item in value.items()}
    if isinstance(value, list):
        return tuple(_lists_to_tuples(item) for item in value)
    return value


def _encode_analysis(analysis: Analysis) -> tuple[Header, Arrays]:
    header, arrays = encode_null(analysis.null)

    spec_header, spec_arrays = _encode_spec(analysis.spec)
    header |= spec_header
    arrays |= spec_arrays

    observed = analysis.observed
    header["statistic"] = observed.statistic
    header["has_field"] = observed.field is not None
    if observed.field is not None:
        arrays["field"] = observed.field
    if observed.profile is not None and observed.profile is not observed.field:
        arrays["profile"] = observed.profile

    curvatures = analysis.curvatures
    header["determined"] = curvatures.determined
    arrays["lkc"] = curvatures.lkc
    arrays["lkc_cov"] = curvatures.cov
    arrays["thresholds"] = curvatures.thresholds

    shares = analysis.shares
    if shares is not None:
        header["share_draws"] = shares.draws
        arrays["shares/sigmas"] = shares.sigmas
        arrays["shares/ec"] = shares.ec
        arrays["shares/tail"] = shares.tail
        arrays["shares/error"] = shares.error

    header["method"] = analysis.method
    header["tail"] = _encode_tail(analysis.tail)
    header["notes"] = _encode_notes(analysis.notes)
    return header, arrays


def _decode_analysis(header: Header, arrays: Arrays, null: NullSimulation) -> Analysis:
    spec = _decode_spec(header, arrays)

    observed = Observed(statistic=header["statistic"])
    if spec.grid is not None and header["has_field"]:
        field = arrays["field"].reshape(spec.grid.shape)
        observed = Observed.of(spec, field, profile=arrays.get("profile"))

    curvatures = Curvatures(
        lkc=arrays["lkc"],
        cov=arrays["lkc_cov"],
        thresholds=arrays["thresholds"],
        determined=header["determined"],
    )

    shares = None
    if archive.unnest("shares", arrays):
        shares = GridShares(
            sigmas=arrays["shares/sigmas"],
            ec=arrays["shares/ec"],
            tail=arrays["shares/tail"],
            error=arrays["shares/error"],
            draws=header["share_draws"],
        )

    return Analysis(
        spec=spec,
        observed=observed,
        null=null,
        curvatures=curvatures,
        # The rule for the p-value at other thresholds is not stored, as it follows from the rest.
        rule=rule_for(spec, curvatures, null, shares),
        method=header["method"],
        tail=_decode_tail(header["tail"]),
        notes=_decode_notes(header["notes"]),
    )


def _encode_spec(spec: FieldSpec) -> tuple[Header, Arrays]:
    header: Header = {
        "law": _encode_law(spec.law),
        "spec": {
            "alternative": spec.alternative,
            "ndim": spec.ndim,
            "euler": spec.euler,
            "size": spec.size,
            "discrete": spec.discrete,
            "sparse": spec.sparse,
        },
    }
    if spec.grid is None:
        return header, {}
    grid_header, grid_arrays = _encode_grid(spec.grid)
    return header | grid_header, grid_arrays


def _decode_spec(header: Header, arrays: Arrays) -> FieldSpec:
    stored = header["spec"]
    return FieldSpec(
        law=_decode_law(header["law"]),
        alternative=stored["alternative"],
        ndim=stored["ndim"],
        euler=stored["euler"],
        size=stored["size"],
        grid=_decode_grid(header, arrays) if "grid" in header else None,
        discrete=stored["discrete"],
        sparse=stored["sparse"],
    )


def _encode_law(law: laws.Law) -> Header:
    for name, (kind, arguments) in LAWS.items():
        # A user's subclass of one of these would come back as its parent, so it does not count.
        if type(law) is kind:
            values = {key: getattr(law, argument) for key, argument in arguments.items()}
            return {"name": name, **values}
    raise ValueError(f"a file cannot hold the custom law {law!r}; pickle the result instead")


def _decode_law(stored: Header) -> laws.Law:
    kind, arguments = LAWS[stored["name"]]
    return kind(**{argument: stored[key] for key, argument in arguments.items()})


def _encode_grid(grid: Grid) -> tuple[Header, Arrays]:
    header: Header = {
        "grid": {
            "names": grid.names,
            "periodic": grid.periodic,
            "zones": grid.zones,
            "poles": grid.poles,
            "units": {name: str(unit) for name, unit in grid.units.items()},
        }
    }
    arrays = {f"axes/{k}": values for k, values in enumerate(grid.values.values())}
    arrays["mask"] = grid.mask

    pieces = grid.pieces
    if pieces is not None:
        # JSON holds numbers and text, so any other kind of label is kept as its text.
        labels = [
            label if isinstance(label, int | float) else str(label) for label in pieces.labels
        ]
        header["pieces"] = {"name": pieces.name, "labels": labels, "axis": pieces.axis}
        arrays["pieces"] = pieces.coordinates
    return header, arrays


def _decode_grid(header: Header, arrays: Arrays) -> Grid:
    stored = header["grid"]
    axes = {name: arrays[f"axes/{k}"] for k, name in enumerate(stored["names"])}
    grid = Grid(axes, mask=arrays["mask"], periodic=stored["periodic"])
    grid.zones = stored["zones"]
    grid.poles = stored["poles"]
    grid.units = stored["units"]

    if "pieces" in header:
        grid.pieces = Pieces(
            name=header["pieces"]["name"],
            labels=header["pieces"]["labels"],
            axis=header["pieces"]["axis"],
            coordinates=arrays["pieces"],
        )
    return grid


def _encode_tail(tail: TailProbability) -> Header:
    return {
        "log_pvalue": tail.log_pvalue,
        "relative_error": tail.relative_error,
        "method": tail.method,
        "n_sim": tail.n_sim,
        "ess": tail.ess,
        "n_failed": tail.n_failed,
    }


def _decode_tail(stored: Header) -> TailProbability:
    return TailProbability(
        log_pvalue=stored["log_pvalue"],
        relative_error=stored["relative_error"],
        method=stored["method"],
        n_sim=stored["n_sim"],
        ess=stored["ess"],
        n_failed=stored["n_failed"],
    )


def _encode_notes(notes: Sequence[Note]) -> list[StoredNote]:
    return [
        (note.text, None if note.warning is None else _WARNING_NAMES[note.warning])
        for note in notes
    ]


def _decode_notes(stored: Sequence[StoredNote]) -> tuple[Note, ...]:
    return tuple(Note(text, None if name is None else WARNINGS[name]) for text, name in stored)


def _encode_description(description: Description) -> Header:
    return {
        "null": description.null,
        "alternative": description.alternative,
        "statistic": description.statistic,
        "details": description.details,
        "jumps": description.jumps,
        "longitude": description.longitude,
        "model": description.model,
        "endog": description.endog,
        "plane": description.plane,
    }


def _decode_description(stored: Header) -> Description:
    return Description(
        null=stored["null"],
        alternative=stored["alternative"],
        statistic=stored["statistic"],
        details=stored["details"],
        jumps=stored["jumps"],
        longitude=stored["longitude"],
        model=stored["model"],
        endog=stored["endog"],
        plane=stored["plane"],
    )


def _encode_estimates(estimates: Estimates) -> tuple[Header, Arrays]:
    header = {
        "estimates": {
            "names": list(estimates.params.index),
            "effects": estimates.effects,
            "llf": estimates.llf,
            "llnull": estimates.llnull,
            "nobs": estimates.nobs,
            "n_dropped": estimates.n_dropped,
            "df_resid": estimates.df_resid,
            "likelihood_field": estimates.likelihood_field,
            "held": estimates.held,
        }
    }
    if estimates.bounds:
        header["estimates"]["bounds"] = {
            name: (float(least), float(greatest))
            for name, (least, greatest) in estimates.bounds.items()
        }
    arrays = {"params": estimates.params.to_numpy(), "cov_params": estimates.cov}
    return header, arrays


def _decode_estimates(header: Header, arrays: Arrays) -> Estimates:
    stored = header["estimates"]
    return Estimates(
        params=pd.Series(arrays["params"], index=list(stored["names"])),
        cov=arrays["cov_params"],
        effects=stored["effects"],
        llf=stored["llf"],
        llnull=stored["llnull"],
        nobs=stored["nobs"],
        n_dropped=stored["n_dropped"],
        df_resid=stored["df_resid"],
        likelihood_field=stored["likelihood_field"],
        held=stored["held"],
        bounds=stored.get("bounds", {}),
    )


def _encode_refinement(refinement: Refinement) -> tuple[Header, Arrays]:
    header, arrays = _encode_estimates(refinement.estimates)
    header["notes"] = _encode_notes(refinement.notes)

    header["effects"] = []
    for k, effect in enumerate(refinement.effects):
        places = {}
        for m, (axis, place) in enumerate(effect.places.items()):
            places[axis] = (place.value, place.name)
            if place.gaps is not None:
                arrays[f"gaps/{k}/{m}"] = place.gaps
            if place.deviance_drops is not None:
                arrays[f"falls/{k}/{m}"] = place.deviance_drops
        header["effects"].append({"places": places, "coefficients": effect.coefficients})

    slopes = refinement.slopes
    if slopes is not None:
        arrays["slopes/edges"] = slopes.edges
        arrays["slopes/weights"] = slopes.weights
        if slopes.remark is not None:
            header["slopes_remark"] = slopes.remark
        if slopes.log_unit is not None:
            header["slopes_log_unit"] = slopes.log_unit

    jumps = refinement.jumps
    if jumps is not None:
        arrays["jumps/weights"] = jumps.weights
        header["jumps_remark"] = jumps.remark
    return header, arrays


def _decode_refinement(header: Header, arrays: Arrays) -> Refinement:
    effects = []
    for k, stored in enumerate(header["effects"]):
        places = {}
        for m, (axis, (value, name)) in enumerate(stored["places"].items()):
            places[axis] = Place(
                value=value,
                name=name,
                gaps=arrays.get(f"gaps/{k}/{m}"),
                deviance_drops=arrays.get(f"falls/{k}/{m}"),
            )
        effects.append(Effect(places=places, coefficients=stored["coefficients"]))

    slopes = None
    if archive.unnest("slopes", arrays):
        slopes = Slopes(
            edges=arrays["slopes/edges"],
            weights=arrays["slopes/weights"],
            remark=header.get("slopes_remark"),
            log_unit=header.get("slopes_log_unit"),
        )

    jumps = None
    if archive.unnest("jumps", arrays):
        jumps = Jumps(weights=arrays["jumps/weights"], remark=header["jumps_remark"])

    return Refinement(
        estimates=_decode_estimates(header, arrays),
        effects=tuple(effects),
        slopes=slopes,
        jumps=jumps,
        notes=_decode_notes(header["notes"]),
    )
