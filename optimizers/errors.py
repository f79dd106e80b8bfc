"""The errors that solving an optimisation program can raise."""


class SolverError(RuntimeError):
    """A program could not be solved. This says nothing about the feeder's capacity."""


class InfeasibleError(SolverError):
    """It is proved that no solution satisfies the program's constraints.

    A dispatch may break the network's limits at a penalty, so an infeasible dispatch means that
    a device cannot deliver its service. A numerical failure never raises this error.
    """


class InconclusiveError(SolverError):
    """The solver suspects that the program has no solution, but has not proved it.

    This happens at the very edge of feasibility, so slightly wider bounds may cure it.
    """


class LicenceError(ValueError):
    """Gurobi was asked for, and its licence is refused or does not admit the program."""
