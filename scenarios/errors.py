"""What can go wrong with a study's inputs."""


class ScenarioError(ValueError):
    """An input cannot be used as it is. The message names the cause and the remedy."""
