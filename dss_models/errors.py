"""What can go wrong with a circuit."""


class FeederError(ValueError):
    """A circuit cannot be studied as it is. The message names the cause and the remedy."""
