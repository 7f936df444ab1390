"""Save and load results. The layout of the file is documented in docs/file-format.md."""

import dataclasses
from collections.abc import Sequence
from typing import Any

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
from tohm.inference.tail import TailProbability
from tohm.results.records import (
    Description,
    DetachedModel,
    Effect,
    Estimates,
    Outcome,
    Place,
    Refinement,
    SequentialTests,
    Slopes,
)
from tohm.runtime import archive
from tohm.runtime.archive import Arrays, PathLike

_LAW_NAMES = (
    "Gaussian ChiSquare ChiBarSquare StudentT StudentRoot F FRatio ScaledRoot ScaledRatio NoLaw"
)
_LAWS = {name: getattr(laws, name) for name in _LAW_NAMES.split()}


def _plain(record: Any, *skip: str) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(record) if field.name not in skip]
    return {name: getattr(record, name) for name in names}


def _tuples(value: Any) -> Any:
    """Undo JSON's turning of tuples into lists."""
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _notes(notes: Sequence[Note]) -> list[list[Any]]:
    return [[note.text, note.warning and note.warning.__name__] for note in notes]


def _read_notes(notes: Any) -> tuple[Note, ...]:
    return tuple(Note(text, kind and getattr(exceptions, kind)) for text, kind in notes)


def _estimates(estimates: Estimates) -> tuple[dict[str, Any], Arrays]:
    header = {"names": list(estimates.params.index), **_plain(estimates, "params", "cov")}
    return {"estimates": header}, {
        "params": estimates.params.to_numpy(),
        "cov_params": estimates.cov,
    }


def _read_estimates(header: dict[str, Any], arrays: Arrays) -> Estimates:
    rest = dict(header["estimates"])
    return Estimates(
        pd.Series(arrays["params"], list(rest.pop("names"))), arrays["cov_params"], **rest
    )


def _refinement(fit: Refinement) -> tuple[dict[str, Any], Arrays]:
    header, arrays = _estimates(fit.estimates)
    header |= {"notes": _notes(fit.notes), "effects": []}
    for k, effect in enumerate(fit.effects):
        places = {axis: (place.value, place.name) for axis, place in effect.places.items()}
        header["effects"].append({"places": places, "coefficients": effect.coefficients})
        for m, place in enumerate(effect.places.values()):
            own = {f"gaps/{k}/{m}": place.gaps, f"falls/{k}/{m}": place.falls}
            arrays |= {name: part for name, part in own.items() if part is not None}
    return header, arrays | (
        {} if fit.slopes is None else archive.nest("slopes", _plain(fit.slopes))
    )


def _read_refinement(header: dict[str, Any], arrays: Arrays) -> Refinement:
    effects = []
    for k, effect in enumerate(header["effects"]):
        places = {
            axis: Place(at[0], at[1], arrays.get(f"gaps/{k}/{m}"), arrays.get(f"falls/{k}/{m}"))
            for m, (axis, at) in enumerate(effect["places"].items())
        }
        effects.append(Effect(places, effect["coefficients"]))
    slopes = Slopes(**found) if (found := archive.unnest("slopes", arrays)) else None
    notes = _read_notes(header["notes"])
    return Refinement(_read_estimates(header, arrays), tuple(effects), slopes=slopes, notes=notes)


def save(res: Outcome, path: PathLike) -> None:
    """Write a result without its model."""
    archive.write(path, "result", *_encode(res))


def save_chain(chain: SequentialTests, path: PathLike) -> None:
    """Write a sequence of results."""
    headers = []
    arrays: Arrays = {}
    for k, (header, own) in enumerate(map(_encode, chain.tests)):
        headers.append(header)
        arrays |= archive.nest(f"steps/{k}", own)
    header = {"steps": headers, "alpha": chain.alpha, "notes": _notes(chain.notes)}
    archive.write(path, "sequence", header, arrays)


def _encode(res: Outcome) -> tuple[dict[str, Any], Arrays]:
    analysis, estimates = res.analysis, res.estimates
    spec, curvatures = analysis.spec, analysis.curvatures
    if type(spec.law) not in _LAWS.values():
        raise ValueError(
            f"a file cannot hold the custom law {spec.law!r}; pickle the result instead"
        )
    header, arrays = encode_null(analysis.null)
    header |= {
        "law": {"name": type(spec.law).__name__, **_plain(spec.law)},
        "spec": _plain(spec, "law", "grid"),
        "has_field": analysis.observed.field is not None,
        "statistic": analysis.statistic,
        "method": analysis.method,
        "tail": _plain(analysis.tail),
        "determined": curvatures.determined,
        "notes": _notes(analysis.notes),
        "description": _plain(res.description),
    }
    arrays |= dict(lkc=curvatures.lkc, lkc_cov=curvatures.cov, thresholds=curvatures.thresholds)
    if (grid := spec.grid) is not None:
        header["grid"] = {k: getattr(grid, k) for k in ("names", "periodic", "zones", "poles")}
        header["grid"]["units"] = {name: str(unit) for name, unit in grid.units.items()}
        arrays |= {f"axes/{k}": values for k, values in enumerate(grid.values.values())}
        arrays["mask"] = grid.mask
        if (pieces := grid.pieces) is not None:
            labels = [k if isinstance(k, int | float) else str(k) for k in pieces.labels]
            header["pieces"] = {"name": pieces.name, "labels": labels, "axis": pieces.axis}
            arrays["pieces"] = pieces.coordinates
    if analysis.observed.field is not None:
        arrays["field"] = analysis.observed.field
    if analysis.observed.profile is not analysis.observed.field:
        arrays["profile"] = res.profile
    if (shares := analysis.shares) is not None:
        header["share_draws"] = shares.draws
        arrays |= archive.nest("shares", _plain(shares, "draws"))
    if estimates is not None:
        own, more = _estimates(estimates)
        header, arrays = header | own, arrays | more
    if (fit := res.refinement_if_any()) is not None:
        header["refined"], more = _refinement(fit)
        arrays |= archive.nest("refined", more)
    return header, arrays


def _decode(header: dict[str, Any], arrays: Arrays) -> Outcome:
    null, header = decode_null(header, arrays), _tuples(header)
    grid = estimates = model = None
    if "grid" in header:
        axes = {name: arrays[f"axes/{k}"] for k, name in enumerate(header["grid"]["names"])}
        grid = Grid(axes, arrays["mask"], header["grid"]["periodic"])
        grid.zones, grid.poles = header["grid"]["zones"], header["grid"]["poles"]
        grid.units = header["grid"].get("units", {})
        if "pieces" in header:
            grid.pieces = Pieces(**header["pieces"], coordinates=arrays["pieces"])
    law = _LAWS[header["law"].pop("name")](**header["law"])
    spec = FieldSpec(law=law, grid=grid, **header["spec"])
    observed = Observed(header["statistic"])
    if grid and header["has_field"]:
        observed = Observed.of(spec, arrays["field"].reshape(grid.shape), arrays.get("profile"))
    lkc = Curvatures(arrays["lkc"], arrays["lkc_cov"], arrays["thresholds"], header["determined"])
    sampled = archive.unnest("shares", arrays)
    shares = GridShares(draws=header["share_draws"], **sampled) if sampled else None
    rule, tail = rule_for(spec, lkc, null, shares), TailProbability(**header["tail"])
    notes = _read_notes(header["notes"])
    analysis = Analysis(spec, observed, null, lkc, rule, header["method"], tail, notes)
    description = Description(**header["description"])
    if "estimates" in header:
        estimates = _read_estimates(header, arrays)
        model = DetachedModel(description.endog, list(estimates.params.index))
    fit = None
    if "refined" in header:
        fit = _read_refinement(header["refined"], archive.unnest("refined", arrays))
    return Outcome(analysis, description, estimates, None, model, fit)


def read(path: PathLike) -> Outcome | SequentialTests | NullSimulation:
    """Read a result, a sequence of them or a simulation."""
    header, arrays = archive.read(path)
    if header["kind"] == "checkpoint":
        raise ValueError(f"{path} is a checkpoint; resume it with model.fit(..., checkpoint=path)")
    with archive.decoding(path):
        if header["kind"] == "sequence":
            steps = enumerate(header["steps"])
            tests = tuple(_decode(step, archive.unnest(f"steps/{k}", arrays)) for k, step in steps)
            return SequentialTests(tests, header["alpha"], _read_notes(header["notes"]))
        return (decode_null if header["kind"] == "simulation" else _decode)(header, arrays)
