"""Run seeded replicates, in blocks, with progress and checkpoints.

A run has one or more *stages*, such as "null" and "importance", and a *job* for each. Every block
of a stage draws from a random stream of its own, and blocks are tallied in order. So the result
depends neither on who ran a block nor on whether the run was interrupted.
"""

import contextlib
import numbers
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import joblib
import numpy as np

from tohm import inputs
from tohm.exceptions import SimulationError
from tohm.geometry.limits import limits
from tohm.runtime.archive import Arrays, PathLike
from tohm.runtime.checkpoint import Checkpoint, Tally
from tohm.runtime.executors import Backend, Executor, Task, Work, backend_for
from tohm.runtime.identity import Identify
from tohm.runtime.streams import Seed, seed_of, stream

#: Simulates so many replicates and reduces them. Among its arrays, "maxima" has a value for each,
#: which is infinite if it failed, and "errors" has the message of the first failure, if any.
Job: TypeAlias = Callable[[np.random.Generator, int], Arrays]

#: The replicates in a block. Fewer would spread better over workers, at more overhead for each.
#: It decides which stream a replicate draws from, so it is part of the file format.
BLOCK = 10
#: If more replicates than this share fail, those that are left are too selected to be the null.
MAX_FAILED_SHARE = 0.2
#: A variance needs two replicates.
_MIN_REPLICATES = 2
#: The most threads that are used without being asked for. Each holds a replicate's data in memory.
_MAX_DEFAULT_THREADS = 8
#: The seconds before a progress bar that was not asked for appears, so that quick fits show none.
_PROGRESS_DELAY = 2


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
    """Where and how a run happens, as `TOHMModel.fit` takes it. Only `rng` affects the result."""

    rng: Seed = None
    n_jobs: int | None = None
    progress: bool | None = None
    executor: Executor | None = None
    checkpoint: PathLike | None = None

    def __post_init__(self) -> None:
        n_jobs = self.n_jobs
        if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
            raise ValueError(f"n_jobs must be a non-zero whole number or None, not {n_jobs!r}")
        if n_jobs not in (None, 1) and self.executor is not None:
            raise ValueError("give n_jobs or executor, not both")
        if not isinstance(self.progress, int | np.bool_ | None):
            raise TypeError(f"progress must be True, False or None, not {self.progress!r}")
        if self.checkpoint is not None:
            inputs.path(self.checkpoint, "checkpoint")


def checked_n_sim(n_sim: object) -> int | None:
    """Check a user's number of replicates."""
    if n_sim is None:
        return None
    count = inputs.whole_number(n_sim, "n_sim", _MIN_REPLICATES)
    limits.check("replicates", count)
    return count


def check_failures(failures: int, total: int, errors: np.ndarray) -> None:
    """Raise if so many replicates failed that the rest cannot stand for the null."""
    if failures > MAX_FAILED_SHARE * total or total - failures < _MIN_REPLICATES:
        raise SimulationError(
            f"at least {failures} of {total} null replicates failed, too many for a p-value. "
            f"The first failure: {errors[0]}"
        )


@dataclass
class Runner:
    """Collects the replicates of each stage. Get one from `running`."""

    seed: str
    backend: Backend
    tallies: dict[str, Tally]
    checkpoint: Checkpoint | None
    progress: bool | None

    def collect(self, stage: str, n: int, block: int = BLOCK) -> Arrays:
        """Run the stage until it has at least `n` replicates, and return them all.

        Very cheap replicates go in a larger `block`, a multiple of the usual one.
        """
        from tqdm import tqdm

        tally = self.tallies.setdefault(stage, Tally())
        tasks = [
            Task(stage, block=first // BLOCK, count=min(block, n - first))
            for first in range(tally.count, n, block)
        ]
        shown = _is_interactive() if self.progress is None else self.progress
        with tqdm(
            desc=f"{stage} replicates",
            total=n,
            initial=tally.count,
            disable=not shown,
            delay=0 if self.progress else _PROGRESS_DELAY,
            leave=False,
        ) as bar:
            for replicates in self.backend.map(tasks):
                tally.add(replicates)
                bar.update(len(replicates["maxima"]))
                if self.checkpoint is not None:
                    self.checkpoint.save_if_due()
                if tally.failures > MAX_FAILED_SHARE * n:
                    break  # whatever the rest give, the run has failed

        arrays = tally.arrays()
        check_failures(tally.failures, max(n, tally.count), arrays["errors"])
        return arrays


def _is_interactive() -> bool:
    """Whether this is a notebook or a terminal, where someone may be watching."""
    if "ipykernel" in sys.modules:
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


@contextlib.contextmanager
def running(
    jobs: Mapping[str, Job], resources: Resources, identity: Identify, cost: Cost
) -> Iterator[Runner]:
    """Open a runner for some jobs, by stage. `identity` is called only if there is a checkpoint."""
    seed = seed_of(resources.rng)
    tallies: dict[str, Tally] = {}
    checkpoint = None
    if resources.checkpoint is not None:
        chosen_seed = resources.rng is not None
        checkpoint = Checkpoint(resources.checkpoint, identity, seed, chosen_seed=chosen_seed)
        checkpoint.save()  # an unwritable path fails before the work, not after it
        seed = checkpoint.seed
        tallies = checkpoint.tallies

    backend = _backend(partial(_run_task, jobs, int(seed)), resources, cost)
    try:
        yield Runner(seed, backend, tallies, checkpoint, resources.progress)
    finally:
        backend.close()
        if checkpoint is not None:
            checkpoint.save()


def _run_task(jobs: Mapping[str, Job], seed: int, task: Task) -> Arrays:
    job = jobs[task.stage]
    return job(stream(seed, task.stage, task.block), task.count)


def _backend(work: Work, resources: Resources, cost: Cost) -> Backend:
    """Choose where the work runs: by what the user asked for, and else by what it costs."""
    if cost.exclusive:
        work = inputs.OneAtATime(work)
    if resources.n_jobs is None:
        # Processes are slow to start, so they are never used without being asked for.
        n_jobs = min(joblib.cpu_count(), _MAX_DEFAULT_THREADS) if cost.heavy else 1
        threads = True
    else:
        n_jobs = resources.n_jobs
        threads = cost.heavy and not cost.holds_gil
    return backend_for(work, resources.executor, n_jobs, threads=threads)
