"""Save and load results. The layout of the file is documented in docs/file-format.md."""

import dataclasses
from typing import TYPE_CHECKING, Any

import pandas as pd

from tohm import exceptions
from tohm.geometry.grid import Grid
from tohm.inference import archive, laws
from tohm.inference.analysis import Analysis
from tohm.inference.archive import Arrays, PathLike
from tohm.inference.curvatures import Curvatures
from tohm.inference.null import NullSimulation
from tohm.inference.protocol import FieldSpec, Note
from tohm.inference.tail import TailProbability
from tohm.results.protocol import Description, DetachedModel, Estimates

if TYPE_CHECKING:
    from tohm.results.results import TOHMResults

_LAWS: dict[str, Any] = {
    law.__name__: law
    for law in (
        laws.Gaussian,
        laws.ChiSquare,
        laws.ChiBarSquare,
        laws.StudentT,
        laws.StudentRoot,
        laws.F,
    )
}


def _plain(record: Any, *skip: str) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(record) if field.name not in skip]
    return {name: getattr(record, name) for name in names}


def _tuples(value: Any) -> Any:
    """Undo JSON's turning of tuples into lists."""
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def save(res: "TOHMResults", path: PathLike) -> None:
    """Write a result without its model."""
    analysis, estimates = res._analysis, res._estimates
    spec, curvatures = analysis.spec, analysis.curvatures
    if type(spec.law) not in _LAWS.values():
        raise ValueError(
            f"a file cannot hold the custom law {spec.law!r}; pickle the result instead"
        )
    header, arrays = analysis.null._encode()
    header |= {
        "law": {"name": type(spec.law).__name__, **_plain(spec.law)},
        "spec": _plain(spec, "law", "grid"),
        "has_field": analysis.field is not None,
        "statistic": analysis.statistic,
        "method": analysis.method,
        "tail": _plain(analysis.tail),
        "determined": curvatures.determined,
        "notes": [[note.text, note.warning and note.warning.__name__] for note in analysis.notes],
        "description": _plain(res._description),
    }
    arrays |= {
        "lkc": curvatures.lkc,
        "lkc_cov": curvatures.cov,
        "thresholds": curvatures.thresholds,
    }
    if (grid := spec.grid) is not None:
        header["grid"] = {
            "names": grid.names,
            "periodic": grid.periodic,
            "zones": grid.zones,
            "poles": grid.poles,
        }
        arrays |= {f"axes/{k}": values for k, values in enumerate(grid.values.values())}
        arrays["mask"] = grid.mask
    if analysis.field is not None:
        arrays["field"] = analysis.field
    if estimates is not None:
        names = list(estimates.params.index)
        header["estimates"] = {"names": names, **_plain(estimates, "params", "cov")}
        arrays |= {"params": estimates.params.to_numpy(), "cov_params": estimates.cov}
    archive.write(path, "result", header, arrays)


def _decode(header: dict[str, Any], arrays: Arrays) -> "TOHMResults":
    from tohm.results.results import TOHMResults

    null, header = NullSimulation._decode(header, arrays), _tuples(header)
    grid = estimates = model = None
    if "grid" in header:
        axes = {name: arrays[f"axes/{k}"] for k, name in enumerate(header["grid"]["names"])}
        grid = Grid(axes, arrays["mask"], header["grid"]["periodic"])
        grid.zones, grid.poles = header["grid"]["zones"], header["grid"]["poles"]
    law = _LAWS[header["law"].pop("name")](**header["law"])
    spec = FieldSpec(law=law, grid=grid, **header["spec"])
    field = arrays["field"].reshape(grid.shape) if grid and header["has_field"] else None
    analysis = Analysis(
        spec,
        field,
        header["statistic"],
        null,
        Curvatures(arrays["lkc"], arrays["lkc_cov"], arrays["thresholds"], header["determined"]),
        header["method"],
        TailProbability(**header["tail"]),
        tuple(Note(text, kind and getattr(exceptions, kind)) for text, kind in header["notes"]),
    )
    description = Description(**header["description"])
    if "estimates" in header:
        names = list(header["estimates"].pop("names"))
        params = pd.Series(arrays["params"], names)
        estimates = Estimates(params, arrays["cov_params"], **header["estimates"])
        model = DetachedModel(description.endog, names)
    return TOHMResults(analysis, description, estimates, None, model)


def load(path: PathLike) -> "TOHMResults | NullSimulation":
    """Read a file written by `TOHMResults.save` or `NullSimulation.save`. No code is run.

    Parameters
    ----------
    path : path-like
        The file.

    Returns
    -------
    TOHMResults or NullSimulation
        A loaded result has no model, so it cannot predict, refit or plot the data.

    Raises
    ------
    ValueError
        If the file is damaged, or was written in a newer version of the format.
    """
    header, arrays = archive.read(path)
    if header["kind"] == "checkpoint":
        raise ValueError(f"{path} is a checkpoint; resume it with model.fit(..., checkpoint=path)")
    with archive.decoding(path):
        if header["kind"] == "simulation":
            return NullSimulation._decode(header, arrays)
        return _decode(header, arrays)
