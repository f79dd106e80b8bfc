"""Store each task's result as soon as it finishes, so that an interrupted study can resume.

The results are kept in a hidden folder beside the results folder, until that is complete. Each is
stored under a digest, a hash of everything that it depends on. A result that was made with other
settings, other input files or other code is therefore never reused.
"""

import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from time import monotonic
from typing import Any, Self

import pandas as pd
from filelock import FileLock, Timeout

from cosim.errors import InputError, SolverError
from cosim.progress import Progress
from cosim.summary.base import to_json_types
from cosim.workers import run_tasks

Record = list[dict[str, Any]]  # what a task returns: rows that JSON can store

_LOCK_NAME = "lock"


@dataclass(frozen=True)
class Batch:
    """How to run a set of similar tasks, and how to report their progress."""

    work: Callable[[Any], Record]  # runs one task
    count: int  # the number of tasks
    noun: str  # what messages call one task, such as "scenario"
    progress_line: Callable[[Record], str]  # returns the line of progress for a finished task


@dataclass(frozen=True)
class Finished:
    """The outcome of a batch, by task key. Each task has a record or a cause of failure."""

    records: dict[Any, Record] = field(default_factory=dict)
    causes: dict[Any, str] = field(default_factory=dict)
    digests: dict[Any, str] = field(default_factory=dict)


class Journal:
    """The store of finished tasks for the results folder `out`. If that is None, it stores none."""

    def __init__(self, out: Path | None) -> None:
        self._out = out and out.resolve()
        self._folder = self._out and self._out.with_name(f".{self._out.name}.scenarios")
        self._lock: FileLock | None = None
        self._earlier: dict[str, Record] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock:
            self._lock.release()

    def open(self) -> int:
        """Lock the journal's folder, and return how many tasks earlier runs finished."""
        if not (self._out and self._folder):
            return 0
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            (lock := FileLock(self._folder / _LOCK_NAME)).acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"Another run is working on {self._out}. Wait for it, or choose another folder."
            ) from None
        self._lock = lock
        # The scenarios in an earlier, complete results folder can be reused too.
        with suppress(OSError, ValueError, KeyError):
            rows = pd.read_parquet(self._out / "tables" / "scenarios.parquet")
            for digest, task_rows in rows[rows["cause"] == ""].groupby("digest", sort=False):
                task_rows = task_rows.drop(columns=["scenario", "digest", "cause"]).astype(object)
                self._earlier[str(digest)] = to_json_types(
                    task_rows.where(task_rows.notna(), None).to_dict("records")
                )
        for path in self._folder.glob("*.json"):
            with suppress(OSError, ValueError):  # if a file is damaged, its task is run again
                self._earlier[path.stem] = json.loads(path.read_bytes())
        return len(self._earlier)

    def run(
        self,
        batch: Batch,
        tasks: Iterable[tuple[Any, Any]],
        workers: int,
        scheduler: str | None,
        progress: Progress,
    ) -> Finished:
        """Run the tasks that have no stored result, and return the outcomes of all the tasks.

        `tasks` yields pairs of a key and a task, which has a `digest`. Each pair is taken only when
        it is needed, so the tasks need not all be in memory. If every task fails, raise a
        SolverError.
        """
        stored, reused, done = self.open(), 0, Finished()

        def missing() -> Iterator[tuple[Any, Any]]:
            nonlocal reused
            for key, task in tasks:
                done.digests[key] = task.digest
                if (record := self._earlier.get(done.digests[key])) is None:
                    yield key, task
                else:
                    done.records[key], reused = record, reused + 1
                    advance()

        started = monotonic()
        with progress.bar(f"{batch.noun.capitalize()}s", batch.count) as advance:
            for outcome in run_tasks(batch.work, missing(), workers, scheduler):
                if outcome.cause:
                    done.causes[outcome.key] = outcome.cause
                else:
                    self._store(done.digests[outcome.key], outcome.value)
                    done.records[outcome.key] = outcome.value
                number = list(done.digests).index(outcome.key) + 1
                progress.say(
                    f"{batch.noun} {number}: {outcome.cause or batch.progress_line(outcome.value)}"
                )
                advance()
                # The workers finish their first tasks at about the same time.
                finished = len(done.records) + len(done.causes) - reused
                seconds_each = (monotonic() - started) / max(finished, workers)
                progress.expect(seconds_each * (batch.count - reused - max(finished, workers)))
        if stored:
            progress.say(
                f"{reused} of the {stored} {batch.noun}s that earlier runs finished were made with "
                "these settings, inputs and code, and are used."
            )
        causes = {key: done.causes[key] for key in done.digests if key in done.causes}
        if not done.records:
            first = next(iter(causes.values()))
            raise SolverError(f"Every {batch.noun} failed. The first: {first}")
        return replace(done, causes=causes)

    def _store(self, digest: str, record: Record) -> None:
        """Write a record to a draft and then rename it, so that no partial record is ever read."""
        if self._folder:
            draft = self._folder / f"{digest}.draft"
            with draft.open("w", encoding="utf-8") as file:
                json.dump(record, file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(draft.with_suffix(".json"))

    def clear(self) -> None:
        """Delete the journal's folder. Call this once the results folder has been written."""
        if self._lock and self._folder:
            self._lock.release()
            shutil.rmtree(self._folder, ignore_errors=True)
