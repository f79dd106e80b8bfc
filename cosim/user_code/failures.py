"""Let an exception in a user's controller reach them unchanged, even from another process."""

import pickle
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NoReturn, Self

from cosim.errors import SetpointError

_NOTE = "This exception comes from the controller of the case"


@contextmanager
def attributed_to(case: str, when: str) -> Iterator[None]:
    """Add a note to any exception, which says whose code raised it and when."""
    try:
        yield
    except Exception as error:
        error.add_note(f"{_NOTE} {case!r}, {when}.")
        raise


def raised_by_user_code(error: BaseException) -> bool:
    return any(note.startswith(_NOTE) for note in getattr(error, "__notes__", ()))


def is_controllers_fault(error: BaseException) -> bool:
    """Return whether running the task again would only repeat the user's mistake."""
    return isinstance(error, SetpointError) or raised_by_user_code(error)


class WorkerTraceback(Exception):
    """The traceback of an exception as a worker saw it, shown as that exception's cause."""


@dataclass(frozen=True)
class ControllerFailure:
    """A controller's exception, on its way from a worker to the main process."""

    pickled: bytes  # empty if the exception cannot be pickled
    description: str
    notes: tuple[str, ...]
    traceback_text: str

    @classmethod
    def of(cls, error: Exception) -> Self:
        import cloudpickle  # only here, since every command imports this module at its start

        try:
            pickled = cloudpickle.dumps(error)
        except Exception:  # Its attributes can be anything, so pickling can raise anything.
            pickled = b""
        return cls(
            pickled,
            description=f"{type(error).__name__}: {error}",
            notes=tuple(getattr(error, "__notes__", ())),
            traceback_text="".join(traceback.format_exception(error)),
        )

    def reraise(self) -> NoReturn:
        """Raise the same exception here, or a RuntimeError if it cannot be rebuilt."""
        try:
            error = pickle.loads(self.pickled)
        except Exception:
            error = RuntimeError(self.description)
        error.__notes__ = list(self.notes)
        raise error from WorkerTraceback(f"In the worker:\n\n{self.traceback_text}")
