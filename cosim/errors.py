"""The errors that a caller may catch."""

from collections.abc import Iterator
from contextlib import contextmanager

from dss_models.errors import FeederError
from optimizers.errors import LicenceError, SolverError
from scenarios.errors import ScenarioError

__all__ = ["InputError", "SolverError", "as_input_errors"]


class InputError(ValueError):
    """A setting, file or folder cannot be used. The message names the cause and the remedy."""


@contextmanager
def as_input_errors() -> Iterator[None]:
    """The lower packages each have their own error for bad input; a caller needs only one."""
    try:
        yield
    except (FeederError, ScenarioError, LicenceError) as error:
        raise InputError(str(error)) from None
