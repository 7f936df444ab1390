"""Run tasks in order on joblib, a concurrent.futures executor or a Dask cluster.

A backend holds one large callable, `work`, that every task shares, and `map` yields
``work(*task)`` for each task. Only a window of tasks is in flight, so results never pile up.
"""

import collections
import concurrent.futures as cf
import itertools
import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import cloudpickle
import joblib

from tohm.exceptions import WorkerLostWarning

Work: TypeAlias = Callable[..., Any]
Task: TypeAlias = tuple[Any, ...]

_WINDOW = 128
_RETRIES = 3
#: On a worker: the work that has arrived, by key. It keeps the latest few runs.
_received: dict[str, Work] = {}
_receiving = threading.Lock()


class Local:
    """The calling process, or joblib's threads or processes."""

    def __init__(self, work: Work, n_jobs: int = 1, threads: bool = True) -> None:
        self.work, self.n_jobs, self.threads = work, n_jobs, threads

    def map(self, tasks: Sequence[Task]) -> Iterator[Any]:
        """Yield the result of each task, in order."""
        if self.n_jobs == 1:
            yield from itertools.starmap(self.work, tasks)
            return
        prefer = "threads" if self.threads else "processes"
        # joblib shares large arrays through files; copy-on-write lets a model still write to them.
        parallel = joblib.Parallel(self.n_jobs, prefer=prefer, return_as="generator", mmap_mode="c")
        yield from parallel(joblib.delayed(self.work)(*task) for task in tasks)

    def close(self) -> None:
        """Release whatever the backend holds."""


class Pool(Local):
    """An executor whose workers share this process's memory."""

    #: Errors which mean that the workers, not the work, failed.
    lost: tuple[type[BaseException], ...] = (cf.BrokenExecutor,)

    def __init__(self, work: Work, executor: Any) -> None:
        super().__init__(work)
        self.executor = executor
        self.window = _WINDOW

    def submit(self, task: Task) -> Any:
        """Start one task and return its future."""
        return self.executor.submit(self.work, *task)

    def result(self, task: Task, future: Any) -> Any:
        """Wait for one task."""
        return future.result()

    def map(self, tasks: Sequence[Task]) -> Iterator[Any]:
        pending: collections.deque[Any] = collections.deque()
        done = 0
        try:
            while self.executor is not None and done < len(tasks):
                for task in tasks[done + len(pending) : done + self.window]:
                    pending.append(self.submit(task))
                yield self.result(tasks[done], pending.popleft())
                done += 1
        except self.lost as error:
            self.executor = None
            message = f"The executor broke ({error!r}); the remaining replicates run here."
            warnings.warn(message, WorkerLostWarning, stacklevel=2)
        finally:
            for future in pending:
                future.cancel()
        yield from super().map(tasks[done:])


def _run_remote(key: str, source: Path | bytes, task: Task) -> Any:
    """Run a task on a worker. Return None if the work is neither cached nor within reach."""
    with _receiving:
        if (work := _received.get(key)) is None:
            if isinstance(source, Path):
                if not source.exists():
                    return None
                source = source.read_bytes()
            work = _received[key] = cloudpickle.loads(source)
            for stale in list(_received)[:-2]:
                del _received[stale]
    return work(*task)


class Processes(Pool):
    """Any other executor. A worker reads the work once from a private file, or is sent it."""

    def __init__(self, work: Work, executor: Any) -> None:
        super().__init__(work, executor)
        self.key, self.payload = uuid.uuid4().hex, cloudpickle.dumps(work)
        self.folder = tempfile.TemporaryDirectory(prefix="tohm-", ignore_cleanup_errors=True)
        self.path = Path(self.folder.name, self.key)
        self.path.write_bytes(self.payload)

    def submit(self, task: Task) -> Any:
        return self.executor.submit(_run_remote, self.key, self.path, task)

    def result(self, task: Task, future: Any) -> Any:
        result = future.result()
        if result is None:  # a worker on another machine
            result = self.executor.submit(_run_remote, self.key, self.payload, task).result()
        return result

    def close(self) -> None:
        self.folder.cleanup()


class Dask(Pool):
    """A Dask client. The work is the result of a task of its own, which the others depend on.

    Scattering it instead would wait for a worker, and an adaptive cluster adds none for that.
    """

    def __init__(self, work: Work, client: Any) -> None:
        from distributed import KilledWorker

        super().__init__(work, client)
        self.lost = (KilledWorker, cf.CancelledError)
        self.window = max(_WINDOW, 4 * sum(client.nthreads().values()))
        self.key, self.payload = uuid.uuid4().hex, cloudpickle.dumps(work)
        self.shipped: Any = None

    def submit(self, task: Task) -> Any:
        if self.shipped is None or self.shipped.status not in ("pending", "finished"):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self.shipped = self.executor.submit(bytes, self.payload, pure=False)
        return self.executor.submit(_run_remote, self.key, self.shipped, task, pure=False)

    def result(self, task: Task, future: Any) -> Any:
        for _ in range(_RETRIES):
            try:
                return future.result()
            except self.lost:
                future = self.submit(task)
        return future.result()

    def close(self) -> None:
        self.shipped = None


def backend_for(work: Work, executor: Any, n_jobs: int, threads: bool) -> Local:
    """Choose the backend for a user's `executor` and `n_jobs`."""
    if executor is None:
        return Local(work, n_jobs, threads)
    if hasattr(executor, "scatter"):
        return Dask(work, executor)
    if isinstance(executor, cf.ThreadPoolExecutor):
        return Pool(work, executor)
    if hasattr(executor, "submit"):
        return Processes(work, executor)
    raise TypeError(
        f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}"
    )
