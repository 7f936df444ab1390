"""Save and load results. The layout of the file is documented in docs/file-format.md."""

import dataclasses
from typing import Any

import pandas as pd

from tohm import exceptions
from tohm.geometry.grid import Grid
from tohm.inference import laws
from tohm.inference.analysis import Analysis, rule_for
from tohm.inference.curvatures import Curvatures
from tohm.inference.null import NullSimulation, decode_null, encode_null
from tohm.inference.protocol import FieldSpec, Note, Observed
from tohm.inference.tail import TailProbability
from tohm.results.records import Description, DetachedModel, Estimates, Outcome
from tohm.runtime import archive
from tohm.runtime.archive import Arrays, PathLike

_LAW_NAMES = ("Gaussian", "ChiSquare", "ChiBarSquare", "StudentT", "StudentRoot", "F")
_LAWS = {name: getattr(laws, name) for name in _LAW_NAMES}


def _plain(record: Any, *skip: str) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(record) if field.name not in skip]
    return {name: getattr(record, name) for name in names}


def _tuples(value: Any) -> Any:
    """Undo JSON's turning of tuples into lists."""
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def save(res: Outcome, path: PathLike) -> None:
    """Write a result without its model."""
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
        "notes": [[note.text, note.warning and note.warning.__name__] for note in analysis.notes],
        "description": _plain(res.description),
    }
    arrays |= dict(lkc=curvatures.lkc, lkc_cov=curvatures.cov, thresholds=curvatures.thresholds)
    if (grid := spec.grid) is not None:
        header["grid"] = {k: getattr(grid, k) for k in ("names", "periodic", "zones", "poles")}
        header["grid"]["units"] = {name: str(unit) for name, unit in grid.units.items()}
        arrays |= {f"axes/{k}": values for k, values in enumerate(grid.values.values())}
        arrays["mask"] = grid.mask
    if analysis.observed.field is not None:
        arrays["field"] = analysis.observed.field
    if analysis.observed.profile is not analysis.observed.field:
        arrays["profile"] = res.profile
    if estimates is not None:
        names = list(estimates.params.index)
        header["estimates"] = {"names": names, **_plain(estimates, "params", "cov")}
        arrays |= {"params": estimates.params.to_numpy(), "cov_params": estimates.cov}
    archive.write(path, "result", header, arrays)


def _decode(header: dict[str, Any], arrays: Arrays) -> Outcome:
    null, header = decode_null(header, arrays), _tuples(header)
    grid = estimates = model = None
    if "grid" in header:
        axes = {name: arrays[f"axes/{k}"] for k, name in enumerate(header["grid"]["names"])}
        grid = Grid(axes, arrays["mask"], header["grid"]["periodic"])
        grid.zones, grid.poles = header["grid"]["zones"], header["grid"]["poles"]
        grid.units = header["grid"].get("units", {})
    law = _LAWS[header["law"].pop("name")](**header["law"])
    spec = FieldSpec(law=law, grid=grid, **header["spec"])
    observed = Observed(header["statistic"])
    if grid and header["has_field"]:
        observed = Observed.of(spec, arrays["field"].reshape(grid.shape), arrays.get("profile"))
    lkc = Curvatures(arrays["lkc"], arrays["lkc_cov"], arrays["thresholds"], header["determined"])
    rule, tail = rule_for(spec, lkc, null), TailProbability(**header["tail"])
    notes = tuple(Note(text, kind and getattr(exceptions, kind)) for text, kind in header["notes"])
    analysis = Analysis(spec, observed, null, lkc, rule, header["method"], tail, notes)
    description = Description(**header["description"])
    if "estimates" in header:
        names = list(header["estimates"].pop("names"))
        params = pd.Series(arrays["params"], names)
        estimates = Estimates(params, arrays["cov_params"], **header["estimates"])
        model = DetachedModel(description.endog, names)
    return Outcome(analysis, description, estimates, None, model)


def read(path: PathLike) -> Outcome | NullSimulation:
    """Read a result or a simulation."""
    header, arrays = archive.read(path)
    if header["kind"] == "checkpoint":
        raise ValueError(f"{path} is a checkpoint; resume it with model.fit(..., checkpoint=path)")
    with archive.decoding(path):
        return (decode_null if header["kind"] == "simulation" else _decode)(header, arrays)
