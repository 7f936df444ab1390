"""Run seeded replicates, in blocks, with progress and checkpoints."""

import contextlib
import numbers
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import joblib
import numpy as np

from tohm import inputs
from tohm.exceptions import SimulationError
from tohm.geometry.limits import limits
from tohm.runtime.archive import Arrays, PathLike
from tohm.runtime.checkpoint import Checkpoint, Tally
from tohm.runtime.executors import Local, backend_for
from tohm.runtime.streams import Seed, seed_of, stream

#: Simulates so many replicates and reduces them. Its "maxima" are infinite for failed ones.
Job: TypeAlias = Callable[[np.random.Generator, int], Arrays]

BLOCK = 10
MAX_FAILED_SHARE = 0.2
_MOST_THREADS = 8  # by default; each holds a replicate's data


@dataclass(frozen=True)
class Cost:
    """What one replicate costs, judged from the problem's size."""

    #: Whether it spends long enough in compiled loops for threads to gain.
    heavy: bool = False
    #: Whether it takes about a millisecond or less.
    quick: bool = False
    #: Whether it holds the GIL so much that processes gain more, once they have started.
    holds_gil: bool = False
    #: Whether it runs a user's code, whose state threads must not share at once.
    exclusive: bool = False


@dataclass(frozen=True)
class Resources:
    """Where and how a run happens. Only `rng` affects its result."""

    rng: Seed = None
    n_jobs: int | None = None
    progress: bool | None = None
    executor: Any = None
    checkpoint: PathLike | None = None

    def __post_init__(self) -> None:
        jobs = self.n_jobs
        if jobs is not None and (not isinstance(jobs, numbers.Integral) or jobs == 0):
            raise ValueError(f"n_jobs must be a non-zero whole number or None, not {jobs!r}")
        if jobs not in (None, 1) and self.executor is not None:
            raise ValueError("give n_jobs or executor, not both")


def checked_n_sim(n_sim: Any) -> int | None:
    """Check a user's number of replicates."""
    if n_sim is None:
        return None
    count = inputs.whole_number(n_sim, "n_sim", 2)
    limits.check("replicates", count)
    return count


def check_failures(failures: int, total: int, errors: np.ndarray) -> None:
    """Raise if so many replicates failed that the rest cannot stand for the null."""
    if failures > MAX_FAILED_SHARE * total or total - failures < 2:
        raise SimulationError(
            f"at least {failures} of {total} null replicates failed, too many for a p-value. "
            f"The first failure: {errors[0]}"
        )


def _run_block(jobs: Mapping[str, Job], seed: int, stage: str, block: int, count: int) -> Arrays:
    return jobs[stage](stream(seed, stage, block), count)


@dataclass
class Runner:
    """Collects the replicates of each stage. Get one from `running`."""

    seed: str
    backend: Local
    tallies: dict[str, Tally]
    checkpoint: Checkpoint | None
    progress: bool | None

    def collect(self, stage: str, n: int, block: int = BLOCK) -> Arrays:
        """Run the stage until it has at least `n` replicates, and return them all.

        Very cheap replicates go in a larger `block`, a multiple of the usual one.
        """
        from tqdm import tqdm

        tally = self.tallies.setdefault(stage, Tally())
        tasks = [(stage, at // BLOCK, min(block, n - at)) for at in range(tally.count, n, block)]
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        hidden = not (watched if self.progress is None else self.progress)
        look = {"disable": hidden, "delay": 0 if self.progress else 2, "leave": False}
        with tqdm(desc=f"{stage} replicates", total=n, initial=tally.count, **look) as bar:
            for done in self.backend.map(tasks):
                tally.add(done)
                bar.update(len(done["maxima"]))
                if self.checkpoint:
                    self.checkpoint.save()
                if tally.failures > MAX_FAILED_SHARE * n:
                    break
        arrays = tally.arrays()
        check_failures(tally.failures, max(n, tally.count), arrays["errors"])
        return arrays


@contextlib.contextmanager
def running(
    jobs: Mapping[str, Job], resources: Resources, identity: Callable[[Any], dict], cost: Cost
) -> Iterator[Runner]:
    """Open a runner for some jobs. `identity` is called only if there is a checkpoint."""
    seed = seed_of(resources.rng)
    checkpoint = None
    if resources.checkpoint is not None:
        given = None if resources.rng is None else seed
        checkpoint = Checkpoint(resources.checkpoint, identity, given)
        seed = checkpoint.seed = checkpoint.seed or seed
        checkpoint.save(now=True)  # an unwritable path fails before the work, not after it
    n_jobs = resources.n_jobs or (min(joblib.cpu_count(), _MOST_THREADS) if cost.heavy else 1)
    threads = resources.n_jobs is None or (cost.heavy and not cost.holds_gil)
    work = partial(_run_block, jobs, int(seed))
    backend = backend_for(
        inputs.OneAtATime(work) if cost.exclusive else work, resources.executor, n_jobs, threads
    )
    tallies = checkpoint.tallies if checkpoint else {}
    try:
        yield Runner(seed, backend, tallies, checkpoint, resources.progress)
    finally:
        backend.close()
        if checkpoint:
            checkpoint.save(now=True)
