"""Null fields, reduced as they arrive to the few numbers that p-values and diagnostics need."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tohm.geometry.cells import alternating_sum, count_stack
from tohm.inference.laws import Law
from tohm.inference.protocol import FieldSpec, Scan
from tohm.runtime import archive
from tohm.runtime.archive import Arrays, PathLike
from tohm.runtime.checkpoint import Tally
from tohm.runtime.identity import require_same

#: Every null field is cut at these local significances, so thresholds can be chosen afterwards.
LADDER_SIGMAS = np.arange(0.5, 6.01, 0.25)
#: A field with a sign is also cut lower, which tells several curvatures apart far better.
SIGNED_SIGMAS = (-1.0, -0.5, 0.0)


@functools.lru_cache(maxsize=64)
def ladder(law: Law) -> tuple[float, ...]:
    """The thresholds at those sigmas, rounded so that they are the same on every machine."""
    if not law.known:
        return ()
    sigmas = [*SIGNED_SIGMAS * law.symmetric, *LADDER_SIGMAS]
    return tuple(float(f"{c:.6g}") if z else 0.0 for z, c in zip(sigmas, law.at_sigma(sigmas)))


def reference_threshold(law: Law) -> float:
    """The rung at which neighbouring points and single points are compared: one sigma."""
    return ladder(law)[-np.count_nonzero(LADDER_SIGMAS >= 1)]


def checked_values(scan: Scan, keep: Any = slice(None)) -> np.ndarray:
    """The values of a replicate's scan; an error if it failed at any point."""
    values = scan.values[keep]
    missing = len(values) - np.count_nonzero(np.isfinite(values))
    if scan.stalled or missing:
        raise ArithmeticError(f"no converged, finite value at {scan.stalled + missing} grid points")
    return values


class Reducer:
    """Reduces null fields on one grid. `extra` holds a user's thresholds."""

    def __init__(self, spec: FieldSpec, extra: np.ndarray | None) -> None:
        assert spec.grid is not None
        self.spec, self.grid = spec, spec.grid
        self.thresholds = np.union1d(ladder(spec.law), () if extra is None else extra)

    def __call__(self, fields: Callable[[], np.ndarray], count: int) -> Arrays:
        """Reduce `count` fields. One that raises has failed, and gets an infinite maximum."""
        tally, held, errors = Tally(), max(2**20 // self.grid.mask.size, 1), []
        for start in range(0, count, held):
            values = np.full((min(held, count - start), self.grid.size), np.nan)
            for row in values:
                try:
                    row[:] = fields()
                except MemoryError:
                    raise
                except Exception as error:
                    errors.append(f"{type(error).__name__}: {error}")
            tally.add(self.reduce(values))
        return tally.arrays() | {"errors": np.array(errors[:1], str)}

    def reduce(self, values: np.ndarray) -> Arrays:
        """Reduce a field in each row; a row of NaN has failed."""
        grid, count = self.grid, len(values)
        maxima = self.spec.orient(values).max(axis=1)
        found = {"maxima": np.where(np.isnan(maxima), np.inf, maxima), "errors": np.array([], str)}
        if not self.spec.law.known:
            return found | {"ec": np.empty((count, 0), np.int32)}
        reference = int(np.searchsorted(self.thresholds, reference_threshold(self.spec.law)))
        sides = np.concatenate([sign * values for sign in self.spec.signs])
        cells = count_stack(grid.fill(sides), self.thresholds, grid.wraps)
        cells = cells.reshape(-1, count, *cells.shape[1:]).sum(axis=0)
        return found | {
            "ec": alternating_sum(cells.swapaxes(0, 1)).astype(np.int32),
            "points": cells[:, 0].astype(np.int32),
            "total_links": cells[:, 1 << np.arange(grid.ndim), reference].sum(axis=0),
            "total_hits": (sides >= self.thresholds[reference]).sum(axis=0, dtype=np.uint16),
        }


@dataclass(frozen=True, eq=False)
class NullSimulation:
    """Reduced null replicates, from `TOHMModel.simulate_null`.

    Save those of separate batch jobs, `merge` them, and pass the whole to ``fit(null=...)``.

    Attributes
    ----------
    thresholds : ndarray
        The thresholds at which each field was cut.
    seeds : tuple of str
        The seed of each job that took part.
    simulate : str
        How the fields were drawn.
    arrays : dict of str to ndarray
        What is kept of the replicates; see the file format in the manual.
    identity : dict
        A fingerprint of the data, grid and model.
    """

    thresholds: np.ndarray = field(repr=False)
    arrays: Arrays = field(repr=False)
    simulate: str
    seeds: tuple[str, ...] = ()
    identity: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def n_sim(self) -> int:
        """The number of replicates, failed ones included."""
        return len(self.arrays["ec"])

    @property
    def maxima(self) -> np.ndarray | None:
        """The statistic of each replicate; infinite if it failed. None for bare EC counts."""
        return self.arrays.get("maxima")

    @property
    def n_failed(self) -> int:
        """The number of replicates that failed."""
        return 0 if self.maxima is None else int(np.isinf(self.maxima).sum())

    def at(self, thresholds: Any, name: str = "ec") -> np.ndarray:
        """The ECs, or the counts of ``"points"``, of the successful replicates at thresholds."""
        columns = np.minimum(np.searchsorted(self.thresholds, thresholds), len(self.thresholds) - 1)
        if (self.thresholds[columns] != thresholds).any():
            raise ValueError(
                f"the null fields were not cut at all of the thresholds {list(thresholds)}; "
                "give the same thresholds when simulating them"
            )
        counts = self.arrays[name].take(columns, axis=1).astype(float)
        return (
            counts if self.maxima is None or not self.n_failed else counts[np.isfinite(self.maxima)]
        )

    def save(self, path: PathLike) -> None:
        """Write the simulation to a file that `tohm.load` reads.

        Parameters
        ----------
        path : path-like
            The file, which is replaced atomically.
        """
        archive.write(path, "simulation", *encode_null(self))


def encode_null(null: NullSimulation) -> tuple[dict[str, Any], Arrays]:
    """A simulation as the header and arrays of a file."""
    header = {"simulate": null.simulate, "seeds": null.seeds, "identity": null.identity}
    return {"null": header}, archive.nest("null", {"thresholds": null.thresholds, **null.arrays})


def decode_null(header: dict[str, Any], arrays: Arrays) -> NullSimulation:
    """Invert `encode_null`."""
    header, arrays = header["null"], archive.unnest("null", arrays)
    thresholds, seeds = arrays.pop("thresholds"), tuple(header["seeds"])
    if arrays["ec"].shape[1] != len(thresholds):
        raise ValueError("the counts do not match the thresholds")
    return NullSimulation(thresholds, arrays, header["simulate"], seeds, header["identity"])


def merge(simulations: Iterable[NullSimulation]) -> NullSimulation:
    """Pool the null simulations of separate jobs.

    Parameters
    ----------
    simulations : iterable of NullSimulation
        Simulations of the same model, data, grid and thresholds, each with its own seed.

    Returns
    -------
    NullSimulation

    Raises
    ------
    ValueError
        If they differ in anything but the seed, or if a seed occurs twice.
    """
    parts = list(simulations)
    if not parts or not all(isinstance(part, NullSimulation) and part.identity for part in parts):
        raise ValueError("merge needs one or more simulations made by model.simulate_null")
    first, tally = parts[0], Tally()
    seeds: list[str] = []
    for position, part in enumerate(parts):
        require_same(first.identity, part.identity, f"simulation {position}")
        if not np.array_equal(first.thresholds, part.thresholds):
            raise ValueError(f"simulation {position} was cut at other thresholds than the first")
        if repeated := set(seeds) & set(part.seeds):
            raise ValueError(
                f"the seed {repeated.pop()} is repeated, so its replicates would count twice. "
                "Give each job its own rng"
            )
        seeds += part.seeds
        tally.add(part.arrays)
    pooled = tally.arrays()
    return NullSimulation(first.thresholds, pooled, first.simulate, tuple(seeds), first.identity)
