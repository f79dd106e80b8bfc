"""Show the progress of a study on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

import rich.progress
from rich.console import Console


class Progress:
    """Shows progress bars and status lines.

    The bars appear only in a terminal or a notebook, so a log file gets just the lines. Nothing is
    shown unless `shown` is true.
    """

    def __init__(self, shown: bool = False) -> None:
        self._console = Console(stderr=True, quiet=not shown, markup=False, highlight=False)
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
        return self

    def __exit__(self, *_: object) -> None:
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

    def say(self, line: str) -> None:
        """Print a status line, such as one for a finished piece of work."""
        self._console.print(line, style="dim", soft_wrap=True)
