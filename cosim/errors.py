"""The errors that a caller may catch."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dss_models.errors import FeederError
from optimizers.errors import LicenceError, SolverError
from scenarios.errors import ScenarioError

__all__ = ["InputError", "SaveError", "SetpointError", "SolverError", "as_input_errors"]


class InputError(ValueError):
    """A setting, file or folder cannot be used. The message names the cause and the remedy."""


class SetpointError(InputError):
    """A controller gave setpoints that cannot be applied. The message names the step."""


class SaveError(OSError):
    """The work was finished, but could not be saved as asked. The message says what was kept.

    Attributes:
        folder: The folder that holds what was saved, or None if nothing could be.
        results: The `Results`, which can be saved elsewhere. An export has None.
    """

    def __init__(self, message: str, folder: Path | None = None, results: Any = None) -> None:
        super().__init__(message)
        self.folder, self.results = folder, results


@contextmanager
def as_input_errors() -> Iterator[None]:
    """Raise the lower packages' errors for bad input as InputError, the one that callers catch."""
    try:
        yield
    except (FeederError, ScenarioError, LicenceError) as error:
        raise InputError(str(error)) from None
