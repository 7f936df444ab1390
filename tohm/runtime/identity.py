"""Recognise the run that a checkpoint or a saved simulation came from."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tohm.geometry.grid import Grid

_PROBE = "model or its options"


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


def identify(data: Any, grid: Grid, probes: list[np.ndarray], **settings: Any) -> dict:
    """Describe a run. `probes` are the observed field and a null field of fixed seed.

    No hash can see into a user's functions, so the model is known by the fields it produces.
    They are compared with a tolerance, because batch jobs run on different processors.
    """
    fields = [np.nan_to_num(values, posinf=0, neginf=0) for values in probes]
    moments = [float(f(np.abs(values))) for values in fields for f in (np.mean, np.max)]
    hashes = {"data": digest(data), "grid": digest(grid.values, grid.mask, grid.periodic)}
    return {**hashes, **settings, _PROBE: moments}


def require_same(stored: Mapping[str, Any], current: Mapping[str, Any], what: str) -> None:
    """Raise a ValueError that lists what differs between two runs."""
    differing = [key for key in current if key != _PROBE and stored.get(key) != current[key]]
    if not {"data", "grid"} & set(differing) and not np.allclose(
        stored[_PROBE], current[_PROBE], rtol=1e-6, atol=1e-8
    ):
        differing.insert(0, _PROBE)
    if differing:
        raise ValueError(f"{what} comes from other data or settings: {', '.join(differing)} differ")
