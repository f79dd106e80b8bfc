"""The error that is raised when a circuit cannot be studied."""


class FeederError(ValueError):
    """A circuit cannot be studied as it is. The message names the cause and the remedy."""
