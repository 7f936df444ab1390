"""Recognise the run that a checkpoint or a saved simulation came from.

A run's *identity* is a JSON object. Its *content* says what the run was of:

    "data", "grid"          hashes of the data and of the grid
    "sketch"                sums of their floats, which are compared with a tolerance, because
                            processors round differently
    "lattice"               a hash of the grid without its floats
    "model or its options"  the *probes*: the mean and the largest size of two fields. No hash can
                            see into a user's functions, so a model is known by what it produces
    "probe range"           only for a search whose fields depend on where its optimisers stop: for
                            each field, the range of its mean, and the maxima that it could have

Its other entries are *settings*, such as the law and the number of replicates, which must be equal.

These keys, and the way in which each value is computed, are part of the file format.
"""

import hashlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from tohm.geometry.grid import Grid
from tohm.runtime import legacy
from tohm.runtime.archive import Header

Identity: TypeAlias = Header
#: Describes the current run, given the stored identity that it will be compared with, if any.
Identify: TypeAlias = Callable[[Identity | None], Identity]

#: The key of the probes. An error lists the keys that differ, so it is worded for the user.
_PROBES = "model or its options"
_PROBE_RANGE = "probe range"
_CONTENT_KEYS = ("data", "grid", _PROBES, _PROBE_RANGE, "lattice", "sketch", legacy.ALIASES)

#: The relative tolerances of the sketches. Data differ between processors only by the rounding of
#: a conversion, but a default grid may come from a fit.
_DATA_TOLERANCE = 1e-13
_GRID_TOLERANCE = 1e-9
#: The probes come from optimisers, so they agree less closely still. A field may be all zero,
#: which calls for an absolute tolerance too.
_PROBE_TOLERANCE = 1e-6
_PROBE_ABSOLUTE_TOLERANCE = 1e-8
#: Both tolerances of a probe against its range. A fit whose gradient is inexact may stop 1e-4 short
#: of its maximum, and this is ten times that.
_RANGE_TOLERANCE = 1e-3

#: A sketch has a sum for each of these. Element i gets the weight 1 + frac(i * step). The last two
#: are close to irrational numbers, so their weights do not repeat, and the order of rows counts.
_SKETCH_STEPS = (0.0, 0.6180339887, 0.4142135624)
#: What has no floats to sum is sketched by this many hexadecimal digits of its hash.
_SKETCH_HASH_DIGITS = 8


def digest(*parts: object) -> str:
    """Hash arrays, tables, containers and plain values by their contents.

    Any other object adds nothing to the hash. Only the probes can tell two such apart.
    """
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


def _sketch(part: object) -> list[float]:
    """A few sums of the floats in some arrays, which a change of the last bits hardly moves."""
    if isinstance(part, Mapping):
        part = tuple(part.values())
    if isinstance(part, tuple):
        return [total for member in part for total in _sketch(member)]
    if type(part) is not np.ndarray or part.dtype != float or not np.isfinite(part).all():
        return [float(int(digest(part)[:_SKETCH_HASH_DIGITS], 16))]

    values = part.ravel()
    # These terms are never negative, so no sum cancels, and yet a change of sign changes them.
    terms = values + 2 * np.abs(values)
    weights = 1 + np.outer(_SKETCH_STEPS, np.arange(len(values))) % 1
    return (weights * terms).sum(axis=1).tolist()


def _sizes(field: np.ndarray) -> np.ndarray:
    return np.abs(np.nan_to_num(field, posinf=0, neginf=0))


def identify(data: object, grid: Grid, fields: Sequence[np.ndarray]) -> Identity:
    """The content of a run's identity. `fields` are the observed one and a seeded null one."""
    probes = []
    for field in fields:
        sizes = _sizes(field)
        probes += [float(np.mean(sizes)), float(np.max(sizes))]
    return {
        "data": digest(data),
        "grid": digest(grid.values, grid.mask, grid.periodic),
        "lattice": digest(grid.names, grid.mask, grid.periodic),
        "sketch": {"data": _sketch(data), "grid": _sketch(grid.values)},
        _PROBES: probes,
    }


def probe_range(alternatives: Sequence[tuple[np.ndarray, np.ndarray]]) -> Identity:
    """The entry of an identity for fields that have, at each point, a low or a high value."""
    ranges = []
    for low, high in alternatives:
        low = _sizes(low)
        high = _sizes(high)
        values = np.union1d(low, high)
        means = [float(low.mean()), float(high.mean())]
        ranges.append({"means": means, "maxima": values[values >= low.max()].tolist()})
    return {_PROBE_RANGE: ranges}


def require_same(stored: Identity, current: Identity, what: str) -> None:
    """Raise a ValueError that lists what differs between two runs. `what` names the stored one."""
    pairs = itertools.product(legacy.forms_of(stored), legacy.forms_of(current))
    by_pair = [_content_differences(first, second) for first, second in pairs]
    # One pair of forms that agrees is enough. If none does, the runs' own forms are reported.
    differing = by_pair[0] if all(by_pair) else []

    settings = [key for key in current if key not in _CONTENT_KEYS]
    differing += [key for key in settings if stored.get(key) != current[key]]
    if not differing:
        return

    message = f"{what} comes from other data or settings: {', '.join(differing)} differ"
    if differing == [_PROBES]:
        message += ". A NumPy that draws other numbers has this effect too"
    raise ValueError(message)


def _content_differences(first: Identity, second: Identity) -> list[str]:
    """The keys of what differs between the contents of two identities, beyond rounding."""
    same_probes = _same_probes(first, second)
    if legacy.is_version_1(first) or legacy.is_version_1(second):
        close_data = False
        close_grid = same_probes and legacy.explains_other_grid(first[_PROBES], second[_PROBES])
    else:
        close_data = _close(first["sketch"]["data"], second["sketch"]["data"], rtol=_DATA_TOLERANCE)
        close_axes = _close(first["sketch"]["grid"], second["sketch"]["grid"], rtol=_GRID_TOLERANCE)
        close_grid = close_axes and first["lattice"] == second["lattice"]

    differing = []
    if first["data"] != second["data"] and not close_data:
        differing.append("data")
    if first["grid"] != second["grid"] and not close_grid:
        differing.append("grid")
    # Other data or another grid change the probes too, and then the model is not to blame.
    if not differing and not same_probes:
        differing.append(_PROBES)
    return differing


def _same_probes(first: Identity, second: Identity) -> bool:
    """Whether the probes of two runs agree, or those of one lie in the range of the other."""
    if _close(
        first[_PROBES], second[_PROBES], rtol=_PROBE_TOLERANCE, atol=_PROBE_ABSOLUTE_TOLERANCE
    ):
        return True
    return _in_range(first[_PROBES], second) or _in_range(second[_PROBES], first)


def _in_range(probes: Sequence[float], identity: Identity) -> bool:
    if _PROBE_RANGE not in identity:
        return False
    nearest = []
    for field, mean, maximum in zip(identity[_PROBE_RANGE], probes[::2], probes[1::2]):
        nearest.append(np.clip(mean, *field["means"]))
        nearest.append(min(field["maxima"], key=lambda value: abs(value - maximum)))
    return _close(probes, nearest, rtol=_RANGE_TOLERANCE, atol=_RANGE_TOLERANCE)


def _close(
    first: Sequence[float], second: Sequence[float], *, rtol: float, atol: float = 0.0
) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=rtol, atol=atol)
