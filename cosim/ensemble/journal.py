"""Finished tasks, stored at once beside the results folder until that is complete.

Each is filed under a digest of everything that it depends on, so one that was made with other
settings or other input files is never found.
"""

import json
import os
import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import pandas as pd
from filelock import FileLock, Timeout

from cosim.ensemble.task import Record
from cosim.errors import InputError, SolverError
from cosim.progress import Progress
from cosim.results.summary import plain
from cosim.workers import run_tasks

_LOCK_NAME = "lock"


class Journal:
    """Without a results folder it stores nothing."""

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
        """Take the folder for this run, and return how many scenarios earlier runs finished."""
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
        with suppress(OSError, ValueError, KeyError):  # complete results of scenarios serve too
            rows = pd.read_parquet(self._out / "tables" / "scenarios.parquet")
            for digest, own in rows[rows["cause"] == ""].groupby("digest", sort=False):
                own = own.drop(columns=["scenario", "digest", "cause"]).astype(object)
                self._earlier[str(digest)] = plain(own.where(own.notna(), None).to_dict("records"))
        for path in self._folder.glob("*.json"):
            with suppress(OSError, ValueError):  # one that a power cut tore is run again
                self._earlier[path.stem] = json.loads(path.read_bytes())
        return len(self._earlier)

    def run(
        self,
        work: Callable[[Any], Record],
        tasks: Mapping[Any, Any],
        workers: int,
        scheduler: str | None,
        progress: Progress,
        label: str,
        said: Callable[[Record], str],
    ) -> tuple[dict[Any, Record], dict[Any, str]]:
        """The records of tasks that have a `digest`, and why the others failed."""
        self.open()
        digests = {key: task.digest for key, task in tasks.items()}
        records = {key: record for key in tasks if (record := self.find(digests[key]))}
        causes, missing = {}, [(key, task) for key, task in tasks.items() if key not in records]
        if records:
            progress.say(
                f"{len(records)} of {len(tasks)} tasks are used as an earlier run left them."
            )
        with progress.bar(label, len(missing)) as advance:
            for outcome in run_tasks(work, missing, workers, scheduler):
                if outcome.cause:
                    causes[outcome.key] = outcome.cause
                else:
                    self.keep(digests[outcome.key], outcome.value)
                    records[outcome.key] = outcome.value
                progress.say(outcome.cause or said(outcome.value))
                advance()
        if not records:
            raise SolverError(f"Every task failed. The first: {next(iter(causes.values()))}")
        return records, {key: causes[key] for key in tasks if key in causes}

    def find(self, digest: str) -> Record | None:
        return self._earlier.get(digest)

    def keep(self, digest: str, record: Record) -> None:
        if self._folder:
            draft = self._folder / f"{digest}.draft"
            with draft.open("w", encoding="utf-8") as file:
                json.dump(record, file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(draft.with_suffix(".json"))

    def clear(self) -> None:
        """Once the results folder holds them all."""
        if self._lock and self._folder:
            self._lock.release()
            shutil.rmtree(self._folder, ignore_errors=True)
