"""The error that is raised when a study's inputs cannot be used."""


class ScenarioError(ValueError):
    """An input cannot be used as it is. The message names the cause and the remedy."""
