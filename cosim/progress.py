"""Show the progress of a study on standard error."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from time import monotonic
from typing import Self

import rich.progress
from rich.console import Console

from optimizers.solvers.watching import reporting_long_solves

_LONG_STUDY_S = 600  # A study that will take longer than this says so.


class Progress:
    """Shows progress bars and status lines.

    The bars appear only in a terminal or a notebook, so a log file gets just the lines. Nothing is
    shown unless `shown` is true.
    """

    def __init__(self, shown: bool = False) -> None:
        self._console = Console(stderr=True, quiet=not shown, markup=False, highlight=False)
        self._started, self._watching = monotonic(), ExitStack()
        self._has_said_duration = False
        self.shortening_advice = ""  # a sentence for `expect` to add
        self._bars = rich.progress.Progress(
            rich.progress.SpinnerColumn(),
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TimeElapsedColumn(),
            console=self._console,
            transient=True,
            redirect_stdout=False,
            disable=not (shown and (self._console.is_terminal or self._console.is_jupyter)),
        )

    def __enter__(self) -> Self:
        self._bars.start()
        self._watching.enter_context(reporting_long_solves(self.say))
        return self

    def __exit__(self, *_: object) -> None:
        self._watching.close()
        if not self._bars.disable:
            self._bars.stop()

    @contextmanager
    def bar(self, description: str, total: int | None = None) -> Iterator[Callable[[], None]]:
        """Show a bar while the block runs, and yield a function that advances it by one step."""
        task = self._bars.add_task(description, total=total)
        try:
            yield lambda: self._bars.advance(task)
        finally:
            self._bars.remove_task(task)

    def expect(self, more_seconds: float) -> None:
        """Take an estimate of the time that is left, and say once if the study is a long one."""
        if self._has_said_duration or monotonic() - self._started + more_seconds <= _LONG_STUDY_S:
            return
        if (minutes := more_seconds / 60) < 1:  # It is too late for the advice to be of use.
            return
        self._has_said_duration = True
        duration = f"{minutes:.0f} more minutes" if minutes < 120 else f"{minutes / 60:.0f} hours"
        line = f"This study will take roughly {duration}. {self.shortening_advice}"
        self._console.print(line.strip(), soft_wrap=True)

    def say(self, line: str) -> None:
        """Print a status line, such as one for a finished piece of work."""
        self._console.print(line, style="dim", soft_wrap=True)
