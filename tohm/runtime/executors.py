"""Run tasks in order on joblib, a concurrent.futures executor or a Dask cluster.

A backend holds one large callable, `work`, that every task shares: it contains the model and its
data. `map` yields ``work(task)`` for each task. The backends differ in how `work` reaches a worker,
which should happen once and not with every task.
"""

import collections
import concurrent.futures as cf
import contextlib
import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import cloudpickle
import joblib

from tohm.exceptions import WorkerLostWarning
from tohm.runtime.archive import Arrays


@dataclass(frozen=True)
class Task:
    """Simulate `count` replicates of a `stage`, from the random stream numbered `block`."""

    stage: str
    block: int
    count: int


Work: TypeAlias = Callable[[Task], Arrays]
#: What a user passes as `executor`: anything that can `submit` as concurrent.futures does.
Executor: TypeAlias = Any

#: The most tasks in flight on an executor. More would keep more workers busy, but results that
#: finish out of turn would pile up, and an interruption would lose them.
_WINDOW = 128
#: A Dask cluster says how large it is, so there the window grows to give each thread a short queue.
_TASKS_PER_THREAD = 4
#: How often a task is sent to Dask again after it was lost. A task that itself kills its worker
#: must not be sent for ever.
_RETRIES = 3
#: A worker keeps the work of this many runs: two can share it, and old data sets are freed.
_KEPT_RUNS = 2

#: On a worker: the work that has arrived, by the key of its run, oldest first.
_received: dict[str, Work] = {}
_receiving = threading.Lock()


class Backend(Protocol):
    """Somewhere to run tasks."""

    def map(self, tasks: Sequence[Task]) -> Iterator[Arrays]:
        """Yield the result of each task, in order."""

    def close(self) -> None:
        """Release whatever the backend holds."""


class LocalBackend:
    """The calling process, or joblib's threads or processes."""

    def __init__(self, work: Work, n_jobs: int, *, threads: bool) -> None:
        self.work = work
        self.n_jobs = n_jobs
        self.threads = threads

    def map(self, tasks: Sequence[Task]) -> Iterator[Arrays]:
        """Yield the result of each task, in order."""
        if self.n_jobs == 1:
            for task in tasks:
                yield self.work(task)
            return
        prefer = "threads" if self.threads else "processes"
        # joblib shares large arrays through files; copy-on-write lets a model still write to them.
        try:
            parallel = joblib.Parallel(
                self.n_jobs, prefer=prefer, return_as="generator", mmap_mode="c"
            )
        except ValueError:
            # The user's `joblib.parallel_config` rules out processes, or results one at a time.
            yield from self._map_in_batches(tasks)
        else:
            yield from parallel(joblib.delayed(self.work)(task) for task in tasks)

    def _map_in_batches(self, tasks: Sequence[Task]) -> Iterator[Arrays]:
        """Ask of joblib only what all its backends can do. Progress is then seen batch by batch."""
        # The "multiprocessing" backend has only pickle, which cannot send a lambda.
        work = joblib.wrap_non_picklable_objects(self.work, keep_wrapper=False)
        with joblib.Parallel(self.n_jobs, mmap_mode="c") as parallel:
            for first in range(0, len(tasks), _WINDOW):
                batch = tasks[first : first + _WINDOW]
                yield from parallel(joblib.delayed(work)(task) for task in batch)

    def close(self) -> None:
        """Do nothing: joblib manages its own workers."""


class ExecutorBackend:
    """A user's executor. If it breaks, the remaining tasks run in the calling process.

    As it is, this serves threads, which share `work` with the caller. Subclasses send it to them.
    """

    #: Errors which mean that the workers, not the work, failed.
    worker_errors: tuple[type[BaseException], ...] = (cf.BrokenExecutor,)

    def __init__(self, work: Work, executor: Executor) -> None:
        self.work = work
        self.executor = executor
        self.window = _WINDOW
        self.broken = False

    def submit(self, task: Task) -> cf.Future:
        """Start one task."""
        return self.executor.submit(self.work, task)

    def result(self, task: Task, future: cf.Future) -> Arrays:
        """Wait for one task."""
        return future.result()

    def map(self, tasks: Sequence[Task]) -> Iterator[Arrays]:
        """Yield the result of each task, in order."""
        in_flight: collections.deque[cf.Future] = collections.deque()
        done = 0
        try:
            while not self.broken and done < len(tasks):
                submitted = done + len(in_flight)
                for task in tasks[submitted : done + self.window]:
                    in_flight.append(self.submit(task))
                yield self.result(tasks[done], in_flight.popleft())
                done += 1
        except self.worker_errors as error:
            self.broken = True
            message = f"The executor broke ({error!r}); the remaining replicates run here."
            warnings.warn(message, WorkerLostWarning, stacklevel=2)
        finally:
            for future in in_flight:
                future.cancel()
        for task in tasks[done:]:
            yield self.work(task)

    def close(self) -> None:
        """Do nothing: the executor is the user's to shut down."""


def _run_on_worker(key: str, source: Path | bytes, task: Task) -> Arrays | None:
    """Run a task of the run `key`, whose pickled work is `source` or is in that file.

    Returns None if the work has not arrived before, and its file cannot be seen from here.
    """
    with _receiving:
        if key not in _received:
            if isinstance(source, Path):
                if not source.exists():
                    return None
                source = source.read_bytes()
            _received[key] = cloudpickle.loads(source)
            for stale_key in list(_received)[:-_KEPT_RUNS]:
                del _received[stale_key]
        work = _received[key]
    return work(task)


class ProcessBackend(ExecutorBackend):
    """An executor of processes. A worker reads the work once from a private file, or is sent it."""

    def __init__(self, work: Work, executor: Executor) -> None:
        super().__init__(work, executor)
        self.key = uuid.uuid4().hex
        # Unlike pickle, cloudpickle can send a class that was defined in a notebook.
        self.pickled_work = cloudpickle.dumps(work)
        self.files = contextlib.ExitStack()
        #: Where a worker finds the work: in a file, or in each task if the disk is full.
        self.source: Path | bytes = self.pickled_work
        with contextlib.suppress(OSError):
            folder = tempfile.TemporaryDirectory(prefix="tohm-", ignore_cleanup_errors=True)
            path = Path(self.files.enter_context(folder), self.key)
            path.write_bytes(self.pickled_work)
            self.source = path

    def submit(self, task: Task) -> cf.Future:
        return self.executor.submit(_run_on_worker, self.key, self.source, task)

    def result(self, task: Task, future: cf.Future) -> Arrays:
        result = future.result()
        if result is not None:
            return result
        # The worker is on another machine, so the work goes with the task.
        return self.executor.submit(_run_on_worker, self.key, self.pickled_work, task).result()

    def close(self) -> None:
        """Delete the file of the work."""
        self.files.close()


class _DaskFuture(Protocol):
    """What is read of a future of Dask, which is an optional dependency."""

    status: str


class DaskBackend(ExecutorBackend):
    """A Dask client. The work is the result of a task of its own, which the others depend on.

    Scattering it instead would wait for a worker, and an adaptive cluster adds none for that.
    """

    def __init__(self, work: Work, client: Executor) -> None:
        from distributed import KilledWorker

        super().__init__(work, client)
        self.worker_errors = (KilledWorker, cf.CancelledError)
        self.window = max(_WINDOW, _TASKS_PER_THREAD * sum(client.nthreads().values()))
        self.key = uuid.uuid4().hex
        self.pickled_work = cloudpickle.dumps(work)
        self.work_on_cluster: _DaskFuture | None = None

    def _send_work(self) -> _DaskFuture:
        """The future that holds the pickled work. It is made again if the cluster has lost it."""
        future = self.work_on_cluster
        if future is None or future.status not in ("pending", "finished"):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                future = self.executor.submit(bytes, self.pickled_work, pure=False)
            self.work_on_cluster = future
        return future

    def submit(self, task: Task) -> cf.Future:
        return self.executor.submit(_run_on_worker, self.key, self._send_work(), task, pure=False)

    def result(self, task: Task, future: cf.Future) -> Arrays:
        for _ in range(_RETRIES):
            try:
                return future.result()
            except self.worker_errors:
                future = self.submit(task)
        return future.result()

    def close(self) -> None:
        """Let the cluster forget the work."""
        self.work_on_cluster = None


def backend_for(work: Work, executor: Executor | None, n_jobs: int, *, threads: bool) -> Backend:
    """Choose the backend for a user's `executor`, or else for `n_jobs` threads or processes."""
    if executor is None:
        return LocalBackend(work, n_jobs, threads=threads)
    if hasattr(executor, "scatter"):  # this recognises a Dask client without importing Dask
        return DaskBackend(work, executor)
    if isinstance(executor, cf.ThreadPoolExecutor):
        return ExecutorBackend(work, executor)
    if hasattr(executor, "submit"):
        return ProcessBackend(work, executor)
    raise TypeError(
        f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}"
    )
