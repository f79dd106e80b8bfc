"""What can go wrong with a program."""


class SolverError(RuntimeError):
    """No solver could solve a program. That says nothing about the feeder's capacity."""


class InfeasibleError(SolverError):
    """The devices cannot deliver their service, whatever the network does."""


class LicenceError(ValueError):
    """Gurobi was asked for, and its licence does not admit the program."""
