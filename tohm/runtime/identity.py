"""Recognise the run that a checkpoint or a saved simulation came from."""

import hashlib
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tohm.geometry.grid import Grid

_PROBE = "model or its options"
#: The entries that describe what a run was of, and not its settings.
_CONTENT = ("data", "grid", _PROBE, "lattice", "sketch", "aliases")
_TOLERANCES = {"data": 1e-13, "grid": 1e-9}  # a default grid may come from a fit


def digest(*parts: Any) -> str:
    """Hash arrays, tables, containers and plain values by their contents."""
    sha = hashlib.sha256()
    for part in parts:
        if isinstance(part, pd.DataFrame | pd.Series):
            part = pd.util.hash_pandas_object(part, index=False).to_numpy()
        if isinstance(part, Mapping):
            part = list(part.items())
        if isinstance(part, np.ndarray) and part.dtype != object:
            sha.update(repr(part.shape).encode() + np.ascontiguousarray(part).tobytes())
        elif isinstance(part, list | tuple | np.ndarray):
            sha.update(digest(*part).encode())
        elif isinstance(part, str | float | int | np.generic):
            sha.update(repr(part).encode())
    return sha.hexdigest()


def _sketch(part: Any) -> list[float]:
    """A few sums of the floats in some arrays, which a change of the last bits hardly moves."""
    if isinstance(part, Mapping | tuple):
        parts = part.values() if isinstance(part, Mapping) else part
        return [value for each in parts for value in _sketch(each)]
    if type(part) is not np.ndarray or part.dtype != float or not np.isfinite(part).all():
        return [float(int(digest(part)[:8], 16))]
    weights = 1 + np.outer([0.0, 0.6180339887, 0.4142135624], np.arange(part.size)) % 1
    return (weights * (part.ravel() + 2 * np.abs(part.ravel()))).sum(axis=1).tolist()


def identify(data: Any, grid: Grid, probes: list[np.ndarray]) -> dict[str, Any]:
    """Describe what a run is of. `probes` are the observed field and a null field of fixed seed.

    No hash can see into a user's functions, so the model is known by the fields it produces.
    Processors round differently, so floats are also known by sums, which have a tolerance.
    """
    fields = [np.nan_to_num(values, posinf=0, neginf=0) for values in probes]
    return {
        "data": digest(data),
        "grid": digest(grid.values, grid.mask, grid.periodic),
        "lattice": digest(grid.names, grid.mask, grid.periodic),
        "sketch": {"data": _sketch(data), "grid": _sketch(grid.values)},
        _PROBE: [float(f(np.abs(values))) for values in fields for f in (np.mean, np.max)],
    }


def is_version_1(identity: Mapping[str, Any]) -> bool:
    """Whether a run is described by hashes and probes alone."""
    return "sketch" not in identity


def _close(first: Any, second: Any, rtol: float, atol: float = 0.0) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=rtol, atol=atol)


def _differences(a: Mapping[str, Any], b: Mapping[str, Any]) -> list[str]:
    alike = _close(a[_PROBE], b[_PROBE], 1e-6, 1e-8)
    if is_version_1(a) or is_version_1(b):
        # Fields that agree in all but their last bits come from a grid that was rounded otherwise.
        near = {"data": False, "grid": alike and list(a[_PROBE]) != list(b[_PROBE])}
    else:
        near = {k: _close(a["sketch"][k], b["sketch"][k], r) for k, r in _TOLERANCES.items()}
        near["grid"] &= a["lattice"] == b["lattice"]
    differing = [key for key in ("data", "grid") if a[key] != b[key] and not near[key]]
    return differing or [_PROBE] * (not alike)


def require_same(stored: Mapping[str, Any], current: Mapping[str, Any], what: str) -> None:
    """Raise a ValueError that lists what differs between two runs. Either may have aliases."""
    forms = ([run, *run.get("aliases", ())] for run in (stored, current))
    found = [_differences(a, b) for a, b in itertools.product(*forms)]
    differing = found[0] if all(found) else []
    differing += [key for key in current if key not in _CONTENT and stored.get(key) != current[key]]
    if differing:
        hint = ". A NumPy that draws other numbers has this effect too" * (differing == [_PROBE])
        raise ValueError(
            f"{what} comes from other data or settings: {', '.join(differing)} differ{hint}"
        )
