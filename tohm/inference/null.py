"""Null fields, reduced as they arrive to the few numbers that p-values and diagnostics need.

What is kept of some replicates is a dict of arrays. Its keys are part of the file format:

    "maxima"       for each replicate, its statistic; infinite if it failed
    "ec"           for each replicate and threshold, the Euler characteristic of the excursion set
    "points"       for each replicate and threshold, the number of points in that set
    "total_hits"   for each point, how many replicates reached the reference threshold there
    "total_links"  for each axis, how many pairs of neighbours along it both did
    "errors"       the message of the first failure in each block

A two-sided test adds the counts of both sides. Without a law there are no thresholds, so there are
only "maxima", "errors" and an empty "ec", and so it is for a user's bare maxima. A user's bare EC
counts give only "ec".

A user's own fields are checked more closely, for which these are kept too. They leave out the
replicates that failed, and those from files of format versions 1 and 2.

    "peak_lines"          for each replicate and axis, the values around the observed peak
    "total_skew"          for each region of the grid, the sum that measures its skewness
    "total_skew_squares"  for each region of many points, the sum of the squares of its terms
    "total_skew_fields"   how many replicates are in those two

near_peak.py makes the first, and skewness.py the others, which need a law.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from tohm.geometry.cells import alternating_sum, count_stack
from tohm.inference.ladder import ladder, reference_threshold
from tohm.inference.near_peak import PeakLines
from tohm.inference.protocol import FieldSpec, Scan
from tohm.inference.skewness import SkewnessSums
from tohm.runtime import archive, legacy
from tohm.runtime.archive import Arrays, Header, PathLike
from tohm.runtime.checkpoint import Tally
from tohm.runtime.identity import Identity, require_same

#: The most values of null fields to hold at once: 8 MB. Small fields are reduced faster together.
_MAX_HELD_VALUES = 2**20


def checked_values(scan: Scan, keep: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The values of a replicate's scan at the points `keep`; an error if it failed at any."""
    values = scan.values[keep]
    n_missing = len(values) - np.count_nonzero(np.isfinite(values))
    n_failed = scan.stalled + n_missing
    if n_failed:
        raise ArithmeticError(f"no converged, finite value at {n_failed} grid points")
    return values


def failure_message(error: Exception) -> str:
    """What a user is told of the error that made a replicate fail."""
    return f"{type(error).__name__}: {error}"


def first_failure(messages: Sequence[str] = ()) -> np.ndarray:
    """The "errors" of a block of replicates: the message of its first failure, if there was one."""
    return np.array(messages[:1], dtype=str)


class Reducer:
    """Reduces null fields on one grid, at the ladder and at a user's `extra` thresholds.

    `user_peak` is the array index of the observed peak, if the field is a user's own.
    """

    def __init__(
        self, spec: FieldSpec, extra: np.ndarray | None, user_peak: tuple[int, ...] | None = None
    ) -> None:
        assert spec.grid is not None
        self.spec = spec
        self.grid = spec.grid
        self.thresholds = np.union1d(ladder(spec.law), () if extra is None else extra)

        self._user_reductions: list[Callable[[np.ndarray], Arrays]] = []
        if user_peak is not None:
            self._user_reductions.append(PeakLines(self.grid, user_peak))
            if spec.law.known:
                self._user_reductions.append(SkewnessSums(self.grid, spec.law))

    def __call__(self, fields: Callable[[], np.ndarray], count: int) -> Arrays:
        """Call `fields` `count` times, and reduce what it gives. A call that raises has failed."""
        at_once = max(_MAX_HELD_VALUES // self.grid.mask.size, 1)
        tally = Tally()
        errors = []
        for first in range(0, count, at_once):
            values = np.full((min(at_once, count - first), self.grid.size), np.nan)
            for row in values:
                try:
                    row[:] = fields()
                except MemoryError:
                    raise  # this is the machine's failure, not the replicate's
                except Exception as error:
                    errors.append(failure_message(error))
            tally.add(self.reduce(values))
        return tally.arrays() | {"errors": first_failure(errors)}

    def reduce(self, values: np.ndarray) -> Arrays:
        """Reduce the field in each row of `values`. A row of NaN has failed."""
        maxima = self.spec.orient(values).max(axis=1)
        reduced = {"maxima": np.where(np.isnan(maxima), np.inf, maxima), "errors": first_failure()}
        for reduction in self._user_reductions:
            reduced |= reduction(values[~np.isnan(maxima)])
        if not self.spec.law.known:
            return reduced | {"ec": np.empty((len(values), 0), np.int32)}
        return reduced | self._count_excursions(values)

    def _count_excursions(self, values: np.ndarray) -> Arrays:
        """Count the cells of each field's excursion sets, and add up those of the sides."""
        one_sided = np.concatenate([sign * values for sign in self.spec.signs])
        cells = count_stack(self.grid.fill(one_sided), self.thresholds, self.grid.wraps)
        # The axes are now the replicate, the kind of cell and the threshold. Kind 0 is the points,
        # and kind 2**a the edges along axis a.
        cells = cells.reshape(self.spec.sides, len(values), *cells.shape[1:]).sum(axis=0)
        edge_kinds = 2 ** np.arange(self.grid.ndim)

        reference = int(np.searchsorted(self.thresholds, reference_threshold(self.spec.law)))
        hits = one_sided >= self.thresholds[reference]
        return {
            "ec": alternating_sum(cells.swapaxes(0, 1)).astype(np.int32),
            "points": cells[:, 0].astype(np.int32),
            "total_links": cells[:, edge_kinds, reference].sum(axis=0),
            "total_hits": hits.sum(axis=0, dtype=np.uint16),  # ample for one block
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
    first_revision : NullSimulation or None
        If the model's statistic has been revised, as many replicates of its first form. They serve
        only to merge with simulations that an earlier version of tohm made.
    """

    thresholds: np.ndarray = field(repr=False)
    arrays: Arrays = field(repr=False)
    simulate: str
    seeds: tuple[str, ...] = ()
    identity: Identity = field(default_factory=dict, repr=False)
    first_revision: "NullSimulation | None" = field(default=None, repr=False)

    @property
    def n_sim(self) -> int:
        """The number of replicates, failed ones included."""
        return len(self.arrays["ec"])

    @property
    def maxima(self) -> np.ndarray | None:
        """The statistic of each replicate; infinite if it failed. None for bare EC counts."""
        return self.arrays.get("maxima")

    @property
    def has_ec(self) -> bool:
        """Whether there are Euler characteristics, which need whole fields and their law."""
        return len(self.thresholds) > 0

    @property
    def n_failed(self) -> int:
        """The number of replicates that failed."""
        if self.maxima is None:
            return 0
        return int(np.isinf(self.maxima).sum())

    def at(self, thresholds: np.ndarray | Sequence[float], name: str = "ec") -> np.ndarray:
        """The counts of the successful replicates at some of their thresholds.

        Parameters
        ----------
        thresholds : array_like
            Thresholds at which the fields were cut.
        name : {"ec", "points"}
            What to count: the Euler characteristic of the excursion set, or its points.

        Returns
        -------
        ndarray
            A row for each successful replicate, and a column for each threshold.
        """
        last_column = len(self.thresholds) - 1
        columns = np.minimum(np.searchsorted(self.thresholds, thresholds), last_column)
        if (self.thresholds[columns] != thresholds).any():
            raise ValueError(
                f"the null fields were not cut at all of the thresholds {list(thresholds)}; "
                "give the same thresholds when simulating them"
            )
        counts = self.arrays[name].take(columns, axis=1).astype(float)
        if self.n_failed:
            return counts[np.isfinite(self.arrays["maxima"])]
        return counts

    def save(self, path: PathLike) -> None:
        """Write the simulation to a file that `tohm.load` reads.

        Parameters
        ----------
        path : path-like
            The file, which is replaced atomically.
        """
        header, arrays = encode_null(self)
        archive.write(path, "simulation", header, arrays)


def encode_null(null: NullSimulation) -> tuple[Header, Arrays]:
    """A simulation as the header and arrays of a file. Every key here is part of the format."""
    header = {"null": {"simulate": null.simulate, "seeds": null.seeds, "identity": null.identity}}
    arrays = archive.nest("null", {"thresholds": null.thresholds, **null.arrays})
    if null.first_revision is not None:
        header["first_revision"], earlier_arrays = encode_null(null.first_revision)
        arrays |= archive.nest("first_revision", earlier_arrays)
    return header, arrays


def decode_null(header: Header, arrays: Arrays) -> NullSimulation:
    """Invert `encode_null`."""
    stored = header["null"]
    replicates = archive.unnest("null", arrays)
    thresholds = replicates.pop("thresholds")
    if replicates["ec"].shape[1] != len(thresholds):
        raise ValueError("the counts do not match the thresholds")
    earlier = None
    if "first_revision" in header:
        earlier = decode_null(header["first_revision"], archive.unnest("first_revision", arrays))
    return NullSimulation(
        thresholds=thresholds,
        arrays=replicates,
        simulate=stored["simulate"],
        seeds=tuple(stored["seeds"]),
        identity=stored["identity"],
        first_revision=earlier,
    )


def is_identified(null: object) -> bool:
    """Whether this is a simulation that says which run it is of, as `simulate_null` makes them."""
    return isinstance(null, NullSimulation) and bool(null.identity)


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
    parts = list(simulations) if np.iterable(simulations) else []
    if not parts or not all(is_identified(part) for part in parts):
        raise ValueError("merge needs one or more simulations made by model.simulate_null")
    if len({legacy.revision_of(part.identity) for part in parts}) > 1:
        parts = [_as_first_revision(part, position) for position, part in enumerate(parts)]

    first = parts[0]
    pooled = Tally()
    seeds: list[str] = []
    for position, part in enumerate(parts):
        require_same(first.identity, part.identity, f"simulation {position}")
        if not np.array_equal(first.thresholds, part.thresholds):
            raise ValueError(f"simulation {position} was cut at other thresholds than the first")
        repeated = set(seeds) & set(part.seeds)
        if repeated:
            raise ValueError(
                f"the seed {repeated.pop()} is repeated, so its replicates would count twice. "
                "Give each job its own rng"
            )
        seeds += part.seeds
        pooled.add(part.arrays)

    earlier = [part.first_revision for part in parts if part.first_revision is not None]
    return NullSimulation(
        thresholds=first.thresholds,
        arrays=pooled.arrays(),
        simulate=first.simulate,
        seeds=tuple(seeds),
        identity=first.identity,
        first_revision=merge(earlier) if len(earlier) == len(parts) else None,
    )


def _as_first_revision(part: NullSimulation, position: int) -> NullSimulation:
    """A simulation's replicates of the first form of its statistic, which older files hold."""
    if legacy.revision_of(part.identity) == 1:
        return part
    if part.first_revision is None:
        raise ValueError(
            f"simulation {position} is of a statistic that has been revised, and another is not. "
            "Merge those of each version of tohm apart; fit(null=...) takes either"
        )
    return part.first_revision
