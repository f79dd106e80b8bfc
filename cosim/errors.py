"""The errors that a caller may catch."""

from collections.abc import Iterator
from contextlib import contextmanager

from dss_models.errors import FeederError
from optimizers.errors import LicenceError, SolverError
from scenarios.errors import ScenarioError

__all__ = ["InputError", "SetpointError", "SolverError", "as_input_errors"]


class InputError(ValueError):
    """A setting, file or folder cannot be used. The message names the cause and the remedy."""


class SetpointError(InputError):
    """A controller gave setpoints that cannot be applied. The message names the step."""


@contextmanager
def as_input_errors() -> Iterator[None]:
    """Raise the lower packages' errors for bad input as InputError, the one that callers catch."""
    try:
        yield
    except (FeederError, ScenarioError, LicenceError) as error:
        raise InputError(str(error)) from None
