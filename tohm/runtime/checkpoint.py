"""Keep finished replicates, in memory and on disk, so that a run can resume."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tohm.runtime import archive
from tohm.runtime.archive import Arrays, PathLike
from tohm.runtime.identity import require_same

#: Arrays with this prefix are summed over replicates. The others have a row for each.
TOTAL = "total_"


class Tally:
    """The reduced replicates of one stage of a run."""

    def __init__(self) -> None:
        self._blocks: list[Arrays] = []
        # One assignment commits a block, so Ctrl-C cannot leave half of one behind.
        self._state: tuple[int, int, int, Arrays] = (0, 0, 0, {})

    @property
    def count(self) -> int:
        """The number of replicates."""
        return self._state[1]

    @property
    def failures(self) -> int:
        """The number of replicates that failed."""
        return self._state[2]

    def add(self, block: Arrays) -> None:
        """Take in some more replicates."""
        blocks, count, failures, totals = self._state
        summed = [name for name in block if name.startswith(TOTAL)]
        totals = {name: totals.get(name, 0) + block[name].astype(np.int64) for name in summed}
        self._blocks[blocks:] = [{k: array for k, array in block.items() if k not in totals}]
        failures += int(np.isinf(block["maxima"]).sum())
        self._state = (blocks + 1, count + len(block["maxima"]), failures, totals)

    def arrays(self) -> Arrays:
        """Everything so far, as one block."""
        blocks = self._blocks[: self._state[0]]
        rows = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        return {**rows, **self._state[3]}


class Checkpoint:
    """A file that holds a run's identity, its seed and its tallies.

    A `seed` of None takes the stored one, so that a run without `rng` resumes too. `identify`
    describes the run, given the stored description if there is one.
    """

    def __init__(self, path: PathLike, identify: Callable[[Any], dict], seed: str | None) -> None:
        self.path, self.seed = Path(path), seed
        self.tallies: dict[str, Tally] = {}
        self._due = 0.0
        if self.path.exists():
            self._resume(identify)
        else:
            self.identity = identify(None)

    def _resume(self, identify: Callable[[Any], dict]) -> None:
        header, arrays = archive.read(self.path)
        if header["kind"] != "checkpoint":
            raise ValueError(f"{self.path} is not a checkpoint; it holds a saved {header['kind']}")
        with archive.decoding(self.path):
            stored = {**header["identity"], "rng": header["seed"]}
            for stage in header["stages"]:
                self.tallies[stage] = Tally()
                self.tallies[stage].add(archive.unnest(stage, arrays))
        self.seed, self.identity = self.seed or stored["rng"], identify(stored)
        require_same(stored, {**self.identity, "rng": self.seed}, f"the checkpoint {self.path}")

    def save(self, *, now: bool = False) -> None:
        """Write the file: once a second, or less often if that would cost over 5% of the time."""
        start = time.monotonic()
        if not now and start < self._due:
            return
        stages = [stage for stage, tally in self.tallies.items() if tally.count]
        arrays: Arrays = {}
        for stage in stages:
            arrays |= archive.nest(stage, self.tallies[stage].arrays())
        header = {"identity": self.identity, "seed": self.seed, "stages": stages}
        archive.write(self.path, "checkpoint", header, arrays)
        self._due = start + max(1.0, 20 * (time.monotonic() - start))


def stored_setting(path: PathLike | None, name: str) -> Any:
    """A setting of the run in a checkpoint; None if there is no such file, or no such setting."""
    if path is None or not Path(path).exists():
        return None
    return archive.read(path)[0].get("identity", {}).get(name)
