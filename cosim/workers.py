"""Run tasks in local processes or on a Dask cluster, and survive the ones that fail.

A task is a function and its argument, which carries all that it needs: a worker may share no disk.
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

ATTEMPTS = 3
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_IDLE_SECONDS = 20  # after which a worker exits, as one must whose parent was killed
_CONNECT_SECONDS = 10
_DECISIVE = ("dss-cosim", "dss-python", "clarabel")  # packages whose version can change a result


@dataclass(frozen=True)
class TaskOutcome:
    key: Hashable
    value: Any = None
    cause: str = ""  # of its last failure, if it never succeeded


class Workers:
    """A pool for any number of batches. With a count of 0, tasks run in this process."""

    def __init__(self, count: int, scheduler: str | None = None) -> None:
        self._pool = _Cluster(scheduler) if scheduler else _Processes(count) if count else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.close()

    def run(
        self, function: Callable[[Any], Any], tasks: Iterable[tuple[Hashable, Any]]
    ) -> Iterator[TaskOutcome]:
        """Outcomes as they finish. `tasks` is drawn on only as workers come free."""
        if not (pool := self._pool):
            yield from (TaskOutcome(key, function(argument)) for key, argument in tasks)
            return
        waiting, again, tried = iter(tasks), deque[tuple[Hashable, Any]](), Counter[Hashable]()
        running: dict[Future, tuple[Hashable, Any]] = {}
        while True:
            while len(running) < pool.slots:
                if (task := again.popleft() if again else next(waiting, None)) is None:
                    break
                tried[task[0]] += 1
                running[pool.submit(function, task[1])] = task
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task = running.pop(future)
                if (error := pool.finish(future)) is None:
                    if isinstance(value := future.result(), ControllerFailure):
                        value.reraise()
                    yield TaskOutcome(task[0], value)
                elif tried[task[0]] < ATTEMPTS:
                    again.append(task)
                else:
                    yield TaskOutcome(task[0], cause=error)


def run_tasks(
    function: Callable[[Any], Any],
    tasks: Iterable[tuple[Hashable, Any]],
    workers: int,
    scheduler: str | None = None,
) -> Iterator[TaskOutcome]:
    """One batch, on a pool of its own."""
    with Workers(workers, scheduler) as pool:
        yield from pool.run(function, tasks)


def _on_one_thread(function: Callable[[Any], Any], argument: Any) -> Any:
    """Run a task in a worker. A fault of the user's controller is returned, and not retried."""
    try:
        with threadpool_limits(1):
            return function(argument)
    except Exception as error:
        if is_controllers_fault(error):
            return ControllerFailure.of(error)
        raise


def _in_local_worker(level: int, function: Callable[[Any], Any], argument: Any) -> Any:
    """Run a task, and log as much as the main process does."""
    if level < logging.WARNING:
        log_to_standard_error(level)
    return _on_one_thread(function, argument)


def _cause(error: BaseException) -> str:
    if type(error).__name__ in ("TerminatedWorkerError", "KilledWorker"):
        return "Its worker died, as one does that runs out of memory."
    known = isinstance(error, InputError | SolverError)
    return str(error) if known else f"{type(error).__name__}: {error}"


class _Processes:
    """An executor for each process, so that one that dies takes no other's task with it."""

    def __init__(self, count: int) -> None:
        self.slots, self._idle, self._busy = count, list[Any](), dict[Future, Any]()
        # loky renews a worker whose memory has grown, which loses nothing and is no news.
        warnings.filterwarnings("ignore", "A worker (was restarted|stopped) while", UserWarning)

    def submit(self, function: Callable[[Any], Any], argument: Any) -> Future:
        from loky import ProcessPoolExecutor  # which needs no `if __name__` guard in a script

        if self._idle:
            executor = self._idle.pop()
        else:
            executor = ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=_ONE_THREAD)
        future = executor.submit(_in_local_worker, log_level(), function, argument)
        self._busy[future] = executor
        return future

    def finish(self, future: Future) -> str | None:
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
        self._versions = {name: version(name) for name in _DECISIVE}

    @property
    def slots(self) -> int:
        """More than can run, so that a cluster that scales with its queue grows."""
        return max(2 * sum(self._client.nthreads().values()), 4)

    def submit(self, function: Callable[[Any], Any], argument: Any) -> Future:
        return self._executor.submit(
            _with_versions, self._versions, source_digest(), function, argument
        )

    def finish(self, future: Future) -> str | None:
        if future.cancelled():
            return "The scheduler cancelled it."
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
