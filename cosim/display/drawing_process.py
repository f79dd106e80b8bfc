"""Have a second process draw some of the report's figures.

The process starts during the study, so that its imports are over when the results come. It draws
the figures from the first onward, while the main process draws them from the last backward, until
the two meet. The main process thus draws whatever the other has not begun or has failed to draw.

It is a plain subprocess, which runs `drawing_program`. Unlike a worker of loky, it can wait through
a study of any length, and still ends as soon as the main process does.
"""

import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import IO, Self, cast

import pandas as pd

from cosim.display.stored_types import StoredSettings, Tables
from cosim.results.piecewise import parts_of
from cosim.summary.parsing import AnySummary

PngAndSvg = tuple[bytes, bytes]

# The process starts only once the study has run this long. Its imports take over a second, so after
# a shorter study the figures would be nearly done before it could draw one.
START_AFTER_SECONDS = 1.0
# Tables of more cells, about 100 MB, are not worth the memory of their copies.
_MOST_CELLS = 10_000_000
# The pipe holds a whole figure, so that the process need not wait for it to be read. This is the
# most that Linux allows by default, and other systems ignore it.
_PIPE_BYTES = 2**20
# A figure takes a few seconds at most, so a process that takes this long over one has stalled.
_STALLED_SECONDS = 30
# These settings of Matplotlib change when a window or a notebook is set up, and affect no file.
_DISPLAY_SETTINGS = {"backend", "backend_fallback", "interactive"}


class DrawingProcess:
    """A process that lives no longer than its `with` block. If it is not `wanted`, none starts."""

    def __init__(self, wanted: bool) -> None:
        # In a frozen application, `sys.executable` is that application and not Python.
        self._wanted = wanted and bool(sys.executable) and not hasattr(sys, "frozen")
        self._process: subprocess.Popen[bytes] | None = None
        self._request: bytes | None = None
        self._begun: dict[str, Future[PngAndSvg | None]] = {}
        self._study_ended, self._starting = threading.Event(), threading.Lock()
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        if self._wanted:
            # OpenDSS may be in another folder at the moment when the process starts.
            self._thread = threading.Thread(target=self._converse, args=[Path.cwd()], daemon=True)
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._starting:
            self._study_ended.set()
            if self._process:
                self._process.kill()
        if self._thread:
            self._thread.join()

    def send(self, summary: AnySummary, tables: Tables, settings: StoredSettings) -> None:
        """Give the process the results to draw. This returns at once."""
        if self._process and _are_small(tables) and not _has_changed_style():
            # Results that cannot be pickled are drawn by the main process alone.
            with suppress(Exception):
                self._request = pickle.dumps((summary.to_dict(), dict(tables), settings))
        self._study_ended.set()

    def files_of(self, name: str) -> PngAndSvg | None:
        """Wait for a figure that the process has begun. Return None if the caller must draw it."""
        try:
            return self._begun[name].result(_STALLED_SECONDS)
        except (KeyError, TimeoutError):
            return None

    def _converse(self, folder: Path) -> None:
        """Start the process, send it the results, and collect its figures until it ends."""
        if self._study_ended.wait(START_AFTER_SECONDS):
            return
        # Whatever goes wrong, the main process draws the rest and reports any fault of its own.
        with suppress(Exception):
            with self._starting:
                if self._study_ended.is_set():
                    return
                self._process = _start(folder)
            with self._process as process:  # Leaving this closes its input, at which it ends.
                self._study_ended.wait()
                if self._request:
                    requests = cast(IO[bytes], process.stdin)
                    pickle.dump(self._request, requests)
                    requests.flush()
                    self._collect(cast(IO[bytes], process.stdout))

    def _collect(self, replies: IO[bytes]) -> None:
        """Read each figure's name and then its files, until the pipe's end raises an error."""
        while True:
            files = self._begun[pickle.load(replies)] = Future()
            try:
                files.set_result(pickle.load(replies))
            finally:
                if not files.done():
                    files.set_result(None)


def _start(folder: Path) -> subprocess.Popen[bytes]:
    """Start the process in `folder`. It imports from the main process's path and no other."""
    path = os.pathsep.join(str(folder / entry) for entry in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "cosim.display.drawing_program"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        pipesize=_PIPE_BYTES,
        cwd=folder,
        env={**os.environ, "PYTHONPATH": path, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    )


def _are_small(tables: Tables) -> bool:
    """Return whether the tables are whole, and small enough to be copied."""
    whole = [table for table in parts_of(tables).values() if isinstance(table, pd.DataFrame)]
    return len(whole) == len(tables) and sum(table.size for table in whole) <= _MOST_CELLS


def _has_changed_style() -> bool:
    """Return whether the user's program has changed settings that the other process would lack."""
    matplotlib = sys.modules.get("matplotlib")
    return matplotlib is not None and any(
        matplotlib.rcParams[key] != matplotlib.rcParamsOrig[key]
        for key in matplotlib.rcParamsOrig.keys() - _DISPLAY_SETTINGS
    )
