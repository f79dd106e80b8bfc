"""Run tasks in local processes or on a Dask cluster, and carry on when some of them fail.

A task is a function and its argument. The argument must carry all the data that the task needs,
because a worker may not share a disk with the main process.
"""

import logging
import warnings
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, Self

from threadpoolctl import threadpool_limits

from cosim.code_version import source_digest
from cosim.errors import InputError, SolverError
from cosim.logs import log_level, log_to_standard_error
from cosim.user_code.failures import ControllerFailure, is_controllers_fault

# A task is tried this many times, because a worker can die for reasons that are not the task's. A
# task that always fails wastes this many runs.
ATTEMPTS = 3
# The workers already share the cores, so their numerical libraries get one thread each.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# An idle worker exits after this long, so that none lingers if the main process is killed. A much
# shorter time would restart workers between batches.
_IDLE_SECONDS = 20
# This is long enough for a busy scheduler to answer, and soon reports a wrong address.
_CONNECT_SECONDS = 10
# The versions of these packages can change a result, so a cluster's workers must have the same.
_MATCHED_PACKAGES = ("dss-cosim", "dss-python", "clarabel")


@dataclass(frozen=True)
class TaskOutcome:
    """The value that a task returned, or the cause of its failure."""

    key: Hashable
    value: Any = None
    cause: str = ""  # why the last attempt failed; empty if the task succeeded


class Workers:
    """A pool of workers that can run any number of batches of tasks.

    The pool is the Dask cluster at the address `scheduler`, or else `count` local processes. With
    no scheduler and a count of 0, tasks run in this process and their errors are raised.
    """

    def __init__(self, count: int, scheduler: str | None = None) -> None:
        self._pool: _Cluster | _Processes | None = None
        if scheduler:
            self._pool = _Cluster(scheduler)
        elif count:
            self._pool = _Processes(count)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.close()

    def run(
        self, function: Callable[[Any], Any], tasks: Iterable[tuple[Hashable, Any]]
    ) -> Iterator[TaskOutcome]:
        """Call `function` on each task's argument, and yield the outcomes as they finish.

        `tasks` yields pairs of a key and an argument, and is read only as workers become free.
        """
        if not (pool := self._pool):
            yield from (TaskOutcome(key, function(argument)) for key, argument in tasks)
            return
        waiting, to_retry, attempts = (
            iter(tasks),
            deque[tuple[Hashable, Any]](),
            Counter[Hashable](),
        )
        running: dict[Future, tuple[Hashable, Any]] = {}
        while True:
            while len(running) < pool.slots:
                task = to_retry.popleft() if to_retry else next(waiting, None)
                if task is None:
                    break
                attempts[task[0]] += 1
                running[pool.submit(function, task[1])] = task
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task = running.pop(future)
                if (error := pool.finish(future)) is None:
                    if isinstance(value := future.result(), ControllerFailure):
                        value.reraise()
                    yield TaskOutcome(task[0], value)
                elif attempts[task[0]] < ATTEMPTS:
                    to_retry.append(task)
                else:
                    yield TaskOutcome(task[0], cause=error)


def run_tasks(
    function: Callable[[Any], Any],
    tasks: Iterable[tuple[Hashable, Any]],
    workers: int,
    scheduler: str | None = None,
) -> Iterator[TaskOutcome]:
    """Run one batch of tasks on a new pool, and yield the outcomes as they finish."""
    with Workers(workers, scheduler) as pool:
        yield from pool.run(function, tasks)


def _on_one_thread(function: Callable[[Any], Any], argument: Any) -> Any:
    """Run a task on one thread of a worker.

    A fault in the user's controller is returned rather than raised, so that it is not retried.
    """
    try:
        with threadpool_limits(1):
            return function(argument)
    except Exception as error:
        if is_controllers_fault(error):
            return ControllerFailure.of(error)
        raise


def _in_local_worker(logging_level: int, function: Callable[[Any], Any], argument: Any) -> Any:
    """Run a task, and log as much as the main process does."""
    if logging_level < logging.WARNING:
        log_to_standard_error(logging_level)
    return _on_one_thread(function, argument)


def _cause(error: BaseException) -> str:
    """Return the message that tells the user why a task failed."""
    if type(error).__name__ in ("TerminatedWorkerError", "KilledWorker"):
        return "The task's worker died, perhaps because it ran out of memory."
    is_our_error = isinstance(error, InputError | SolverError)
    return str(error) if is_our_error else f"{type(error).__name__}: {error}"


class _Processes:
    """A pool of local processes.

    Each process has its own executor, so that a process that dies loses only its own task.
    """

    def __init__(self, count: int) -> None:
        self.slots, self._idle, self._busy = count, list[Any](), dict[Future, Any]()
        # loky restarts a worker whose memory has grown. No work is lost, so its warning is hidden.
        warnings.filterwarnings("ignore", "A worker (was restarted|stopped) while", UserWarning)

    def submit(self, function: Callable[[Any], Any], argument: Any) -> Future:
        # Unlike multiprocessing, loky needs no `if __name__` guard in the user's script.
        from loky import ProcessPoolExecutor

        if self._idle:
            executor = self._idle.pop()
        else:
            executor = ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=_ONE_THREAD)
        future = executor.submit(_in_local_worker, log_level(), function, argument)
        self._busy[future] = executor
        return future

    def finish(self, future: Future) -> str | None:
        """Release a finished task's process. Return the cause if the task failed, or else None."""
        executor, error = self._busy.pop(future), future.exception()
        if error is None:
            self._idle.append(executor)
            return None
        executor.shutdown(kill_workers=True)  # the next attempt starts afresh
        return _cause(error)

    def close(self) -> None:
        for executor in self._idle:
            executor.shutdown()
        for executor in self._busy.values():
            executor.shutdown(kill_workers=True)


class _Cluster:
    """A pool that sends its tasks to the Dask scheduler at `address`."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                'A scheduler needs Dask. In the clone, run: pip install ".[cluster]"'
            ) from None
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address} ({error}). Start one with 'dask "
                "scheduler', and give the address that it prints."
            ) from None
        self._executor = self._client.get_executor(pure=False)
        self._versions = {name: version(name) for name in _MATCHED_PACKAGES}

    @property
    def slots(self) -> int:
        """The number of tasks to submit at a time.

        It is more than the cluster can run, so that a cluster that scales with its queue grows.
        """
        return max(2 * sum(self._client.nthreads().values()), 4)

    def submit(self, function: Callable[[Any], Any], argument: Any) -> Future:
        return self._executor.submit(
            _with_versions, self._versions, source_digest(), function, argument
        )

    def finish(self, future: Future) -> str | None:
        """Return the cause if a finished task failed, or else None."""
        if future.cancelled():
            return "The scheduler cancelled the task."
        error = future.exception()
        return None if error is None else _cause(error)

    def close(self) -> None:
        with suppress(OSError):
            self._executor.shutdown(wait=False)
            self._client.close()


def _with_versions(
    versions: dict[str, str], source: str, function: Callable[[Any], Any], argument: Any
) -> Any:
    """Run a task on a cluster's worker, if that has the same code as the main process."""
    for name, wanted in versions.items():
        if version(name) != wanted:
            raise InputError(f"A worker has {name} {version(name)}. Install {wanted} there too.")
    if source_digest() != source:
        raise InputError("A worker has other dss-cosim code. Install this copy there too.")
    return _on_one_thread(function, argument)
