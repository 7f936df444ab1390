"""Keep finished replicates, in memory and on disk, so that a run can resume.

A checkpoint's kind, "checkpoint", and the keys "identity", "seed" and "stages" of its header are
part of the file format. So are the names of the stages, under which their arrays are stored.
"""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tohm.runtime import archive
from tohm.runtime.archive import Arrays, PathLike
from tohm.runtime.identity import Identify, Identity, require_same

#: Arrays whose names start with this are summed over replicates. The others have a row for each.
#: It is part of the file format.
_TOTAL_PREFIX = "total_"

#: From one save to the next there is at least a second, and at least 20 times as long as a save
#: takes. So a crash loses little, and saving costs at most 5% of a run's time.
_MIN_SAVE_INTERVAL = 1.0
_INTERVAL_PER_SAVE_TIME = 20


class _Committed(NamedTuple):
    """The state of a tally after a whole number of blocks."""

    n_blocks: int
    n_replicates: int
    n_failed: int
    totals: Arrays


class Tally:
    """The reduced replicates of one stage of a run.

    They arrive in blocks. Each has "maxima", a value for each replicate: infinite if it failed.
    Blocks from an older file may lack some arrays, which then cover only the other blocks.
    """

    def __init__(self) -> None:
        self._blocks: list[Arrays] = []
        # One assignment to this commits a block, so Ctrl-C cannot leave half of one behind.
        self._committed = _Committed(n_blocks=0, n_replicates=0, n_failed=0, totals={})

    @property
    def count(self) -> int:
        """The number of replicates."""
        return self._committed.n_replicates

    @property
    def failures(self) -> int:
        """The number of replicates that failed."""
        return self._committed.n_failed

    def add(self, block: Arrays) -> None:
        """Take in some more replicates."""
        before = self._committed
        totals = dict(before.totals)
        rows = {}
        for name, array in block.items():
            if name.startswith(_TOTAL_PREFIX):
                wide_type = np.promote_types(array.dtype, np.int64)
                totals[name] = totals.get(name, 0) + array.astype(wide_type)
            else:
                rows[name] = array

        # This also drops a block that an interrupted call stored but did not commit.
        self._blocks[before.n_blocks :] = [rows]
        self._committed = _Committed(
            n_blocks=before.n_blocks + 1,
            n_replicates=before.n_replicates + len(block["maxima"]),
            n_failed=before.n_failed + int(np.isinf(block["maxima"]).sum()),
            totals=totals,
        )

    def arrays(self) -> Arrays:
        """Everything so far, as one block."""
        parts: dict[str, list[np.ndarray]] = {}
        for block in self._blocks[: self._committed.n_blocks]:
            for name, array in block.items():
                parts.setdefault(name, []).append(array)
        rows = {name: np.concatenate(arrays) for name, arrays in parts.items()}
        return rows | self._committed.totals


class Checkpoint:
    """A file that holds a run's identity, its seed, and a tally for each of its stages.

    If the file exists, the run resumes from it. Its seed must then be `seed` if the user chose
    that. Otherwise the stored one is taken, so that a run without `rng` resumes too.
    """

    def __init__(self, path: PathLike, identify: Identify, seed: str, *, chosen_seed: bool) -> None:
        self.path = Path(path)
        self.seed = seed
        self.tallies: dict[str, Tally] = {}
        self._next_save = 0.0
        if self.path.exists():
            self._resume(identify, chosen_seed)
        else:
            self.identity = identify(None)

    def _resume(self, identify: Identify, chosen_seed: bool) -> None:
        """Load the stored replicates, and check that they belong to this run."""
        header, arrays = archive.read(self.path)
        if header["kind"] != "checkpoint":
            raise ValueError(f"{self.path} is not a checkpoint; it holds a saved {header['kind']}")
        with archive.decoding(self.path):
            # The seed is compared as one more setting, under the name by which users know it.
            stored = {**header["identity"], "rng": header["seed"]}
            for stage in header["stages"]:
                self.tallies[stage] = Tally()
                self.tallies[stage].add(archive.unnest(stage, arrays))

        if not chosen_seed:
            self.seed = stored["rng"]
        self.identity = identify(stored)
        require_same(stored, {**self.identity, "rng": self.seed}, f"the checkpoint {self.path}")

    def save_if_due(self) -> None:
        """Write the file, unless it was written only a moment ago."""
        if time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        """Write the file."""
        start = time.monotonic()
        stages = [stage for stage, tally in self.tallies.items() if tally.count]
        arrays: Arrays = {}
        for stage in stages:
            arrays |= archive.nest(stage, self.tallies[stage].arrays())
        header = {"identity": self.identity, "seed": self.seed, "stages": stages}
        archive.write(self.path, "checkpoint", header, arrays)

        duration = time.monotonic() - start
        self._next_save = start + max(_MIN_SAVE_INTERVAL, _INTERVAL_PER_SAVE_TIME * duration)


def stored_identity(path: PathLike | None) -> Identity:
    """The identity of the run in a checkpoint; empty if there is no such file."""
    if path is None or not Path(path).exists():
        return {}
    header, _ = archive.read(path)
    return header.get("identity", {})


def stored_setting(path: PathLike | None, name: str) -> Any:
    """A setting of the run in a checkpoint; None if there is no such file, or no such setting."""
    return stored_identity(path).get(name)
