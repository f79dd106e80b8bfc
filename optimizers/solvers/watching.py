"""Report the progress of a long solve, and let Ctrl-C stop it.

Python handles a signal only between its own instructions, so a solver that holds the main thread
cannot be interrupted. The solve therefore runs in another thread, while this one waits.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import Any

# A solve is first reported after this long, and then each time that its length has doubled, up to
# the longest interval. Most solves end sooner, and need no line of their own.
_FIRST_NOTICE_S, _LONGEST_INTERVAL_S = 5.0, 30.0
_POLL_S = 0.2  # On Windows, a wait with no timeout cannot be interrupted.

_say: ContextVar[Callable[[str], None] | None] = ContextVar("say", default=None)


@contextmanager
def reporting_long_solves(say: Callable[[str], None]) -> Iterator[None]:
    """Within the block, give `say` a line now and then while any long solve is running."""
    before = _say.get()
    _say.set(say)
    try:
        yield
    finally:
        _say.set(before)


def solve_watched(solver: Any, variables: int) -> Any:
    """Return the solution of a Clarabel solver. Ctrl-C stops it at the end of an iteration."""
    iterations, stop = 0, threading.Event()

    def should_stop(info: Any) -> bool:
        nonlocal iterations
        iterations = info.iterations
        return stop.is_set()

    solver.set_termination_callback(should_stop)
    started, next_notice_s = monotonic(), _FIRST_NOTICE_S
    with ThreadPoolExecutor(1) as executor:
        try:
            solving = executor.submit(solver.solve)
            while not wait([solving], _POLL_S).done:
                if (say := _say.get()) and (seconds := monotonic() - started) > next_notice_s:
                    say(
                        f"Still solving a program of {variables:,} variables: iteration "
                        f"{iterations} after {seconds:.0f} s. Most need 25 to 50."
                    )
                    next_notice_s = seconds + min(seconds, _LONGEST_INTERVAL_S)
            return solving.result()
        finally:
            stop.set()
