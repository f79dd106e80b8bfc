"""Run tasks in local processes or on a Dask cluster, and carry on when some of them fail.

A task is a function and its argument. The argument must carry all the data that the task needs,
because a worker may not share a disk with the main process.
"""

import gc
import logging
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import Any, Self

from threadpoolctl import threadpool_limits

from cosim.code_version import source_digest
from cosim.errors import InputError, SolverError
from cosim.garbage import exempt_imports
from cosim.logs import log_level, log_to_standard_error
from cosim.user_code.failures import ControllerFailure, is_controllers_fault
from optimizers.solvers.gurobi_licence import gurobi_session

# A task is tried this many times, because a worker can die for reasons that are not the task's. A
# task that always fails wastes this many runs.
ATTEMPTS = 3
# The workers already share the cores, so their numerical libraries get one thread each.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# An idle worker exits after this long, so that none lingers if the main process is killed. A much
# shorter time would restart workers between batches.
_IDLE_SECONDS = 20
_BACKGROUND_IDLE_SECONDS = 300  # Such a worker waits while the main process searches other cases.
# This is long enough for a busy scheduler to answer, and soon reports a wrong address.
_CONNECT_SECONDS = 10
# A cluster is asked this often whether it has any workers. While it has none, the user is reminded
# at the longer interval, since a batch system's queue can take hours.
_POLL_SECONDS, _REMINDER_SECONDS = 1, 300
# The versions of these packages can change a result, so a cluster's workers must have the same.
_MATCHED_PACKAGES = ("dss-cosim", "dss-python", "clarabel")

_log = logging.getLogger(__name__)


class _NoAttemptLeft(Exception):
    """Raised in place of running a task whose worker has died at every attempt."""


@dataclass(frozen=True)
class TaskOutcome:
    """The value that a task returned, or the cause of its failure."""

    key: Hashable
    value: Any = None
    cause: str = ""  # why the last attempt failed; empty if the task succeeded


@dataclass(frozen=True)
class _Returned:
    """A task's value, and the warnings about Gurobi that arose on its worker."""

    value: Any
    gurobi_warnings: list[str]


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
        with gurobi_session() as gurobi:
            gurobi.release()  # a worker may need the licence that this process holds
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
                running[pool.submit(function, task[1], ATTEMPTS - attempts[task[0]])] = task
            if not running:
                return
            for future in pool.wait_for_any(running):
                task = running.pop(future)
                starts, error = pool.finish(future)
                attempts[task[0]] += starts
                if error is None:
                    if isinstance(returned := future.result(), ControllerFailure):
                        returned.reraise()
                    gurobi.warn(*returned.gurobi_warnings)
                    yield TaskOutcome(task[0], returned.value)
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


class BackgroundWorker:
    """One local process that runs tasks in turn, while this one goes on with its own work.

    It keeps its state between tasks. A task that fails is not tried again, and is left to the
    caller.
    """

    def __init__(self) -> None:
        self._executor = _one_process(_BACKGROUND_IDLE_SECONDS)

    def submit(self, function: Callable[[Any], Any], argument: Any) -> Future:
        try:
            return self._executor.submit(_in_local_worker, log_level(), function, argument)
        except RuntimeError as error:  # the process has died
            failed: Future = Future()
            failed.set_exception(error)
            return failed

    def value_of(self, task: Future) -> Any:
        """Wait for a task, and return its value, or None if it failed or Gurobi was refused."""
        while not wait([task], _POLL_SECONDS).done:  # Windows cannot interrupt an endless wait
            pass
        if task.exception() or not isinstance(returned := task.result(), _Returned):
            return None
        return None if returned.gurobi_warnings else returned.value

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)


def _one_process(idle_seconds: float) -> Any:
    """Return an executor with one process, which exits once it has been idle for so long."""
    # Unlike multiprocessing, loky needs no `if __name__` guard in the user's script.
    from loky import ProcessPoolExecutor

    # loky restarts a worker whose memory has grown. No work is lost, so its warning is hidden.
    warnings.filterwarnings("ignore", "A worker (was restarted|stopped) while", UserWarning)
    return ProcessPoolExecutor(1, timeout=idle_seconds, initializer=gc.disable, env=_ONE_THREAD)


def _on_one_thread(function: Callable[[Any], Any], argument: Any) -> Any:
    """Run a task on one thread of a worker, and release Gurobi's licence when it ends.

    A fault in the user's controller is returned rather than raised, so that it is not retried.
    """
    try:
        with threadpool_limits(1), gurobi_session() as gurobi:
            return _Returned(function(argument), gurobi.warnings)
    except Exception as error:
        if is_controllers_fault(error):
            return ControllerFailure.of(error)
        raise


def _in_local_worker(logging_level: int, function: Callable[[Any], Any], argument: Any) -> Any:
    """Run a task, and log as much as the main process does."""
    # The worker starts with its collector off, and has imported the task's modules by now.
    exempt_imports()
    gc.enable()
    if logging_level < logging.WARNING:
        log_to_standard_error(logging_level)
    return _on_one_thread(function, argument)


def _cause(error: BaseException) -> str:
    """Return the message that tells the user why a task failed."""
    if type(error).__name__ in ("TerminatedWorkerError", "KilledWorker", _NoAttemptLeft.__name__):
        return "The task's worker died, perhaps because it ran out of memory."
    is_our_error = isinstance(error, InputError | SolverError)
    return str(error) if is_our_error else f"{type(error).__name__}: {error}"


class _Processes:
    """A pool of local processes.

    Each process has its own executor, so that a process that dies loses only its own task.
    """

    def __init__(self, count: int) -> None:
        self.slots, self._idle, self._busy = count, list[Any](), dict[Future, Any]()

    def submit(self, function: Callable[[Any], Any], argument: Any, attempts_left: int) -> Future:
        """Start one attempt at a task. Unlike a cluster, a process never makes another itself."""
        executor = self._idle.pop() if self._idle else _one_process(_IDLE_SECONDS)
        future = executor.submit(_in_local_worker, log_level(), function, argument)
        self._busy[future] = executor
        return future

    def wait_for_any(self, futures: Collection[Future]) -> set[Future]:
        """Wait until at least one task has finished, and return those that have."""
        return wait(futures, return_when=FIRST_COMPLETED).done

    def finish(self, future: Future) -> tuple[int, str | None]:
        """Release a finished task's process. Return its one attempt, and any cause of failure."""
        executor, error = self._busy.pop(future), future.exception()
        if error is None:
            self._idle.append(executor)
            return 1, None
        executor.shutdown(kill_workers=True)  # the next attempt starts afresh
        return 1, _cause(error)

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
        self._address = address
        self._start_counts: dict[Future, Any] = {}
        self._next_notice_s = 0.0  # on the monotonic clock

    @property
    def slots(self) -> int:
        """The number of tasks to submit at a time.

        It is more than the cluster can run, so that a cluster that scales with its queue grows.
        """
        return max(2 * sum(self._client.nthreads().values()), 4)

    def submit(self, function: Callable[[Any], Any], argument: Any, attempts_left: int) -> Future:
        """Submit a task, which may be started at most `attempts_left` times.

        When a worker dies, Dask itself starts its tasks again, as often as the scheduler's owner
        allows. The starts are therefore counted on the scheduler, where the count outlives workers.
        """
        from distributed import Variable

        starts = Variable(client=self._client)
        starts.set(0)
        checked = partial(_with_versions, self._versions, source_digest(), function)
        future = self._executor.submit(_counted, starts.name, attempts_left, checked, argument)
        self._start_counts[future] = starts
        return future

    def wait_for_any(self, futures: Collection[Future]) -> set[Future]:
        """Wait briefly, and return the tasks that have finished. Warn if there are no workers."""
        done = wait(futures, _POLL_SECONDS, FIRST_COMPLETED).done
        if not done and time.monotonic() >= self._next_notice_s and not self._client.nthreads():
            self._next_notice_s = time.monotonic() + _REMINDER_SECONDS
            _log.warning(
                "The Dask cluster at %s has no workers, so the study is waiting for one. Start "
                "some with 'dask worker %s', or press Ctrl-C and leave out the scheduler.",
                self._address,
                self._address,
            )
        return done

    def finish(self, future: Future) -> tuple[int, str | None]:
        """Return how many attempts a finished task has used, and any cause of its failure."""
        starts = self._start_counts.pop(future)
        if future.cancelled():
            return 1, "The scheduler cancelled the task."
        error = future.exception()
        # A task can fail unstarted, if it was queued on the workers that another task killed.
        used = 1 if error is None else max(starts.get(_CONNECT_SECONDS), 1)
        starts.delete()
        return used, None if error is None else _cause(error)

    def close(self) -> None:
        with suppress(OSError):
            self._executor.shutdown(wait=False)
            self._client.close()


def _counted(name: str, most_starts: int, function: Callable[[Any], Any], argument: Any) -> Any:
    """Run a task on a cluster's worker, and count the start in the scheduler's variable `name`."""
    from distributed import Variable, get_client

    starts = Variable(name, get_client())
    count = starts.get(_CONNECT_SECONDS)
    if count >= most_starts:
        raise _NoAttemptLeft
    starts.set(count + 1)
    return function(argument)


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
