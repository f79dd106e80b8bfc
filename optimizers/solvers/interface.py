"""The options that a solver is given, and the result that Gurobi or SCIP returns."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from optimizers.solvers.matrices import Duals
from scenarios.arrays import FloatArray

# How a run of Gurobi or SCIP ended. "finished" covers every status that the others do not, with or
# without a solution. "no optimum" means unbounded or without a solution, with no proof of which.
Outcome: TypeAlias = Literal["finished", "timed out", "infeasible", "unbounded", "no optimum"]


@dataclass(frozen=True)
class SolverOptions:
    """Which solver to use, and when it may stop."""

    name: Literal["auto", "gurobi", "clarabel", "scip"] = "auto"
    threads: int = 1  # for Gurobi's branch and bound
    gap: float = 1e-4  # the relative gap at which branch and bound stops
    time_limit_s: float = 300.0
    retry: bool = True  # after a failure, try other settings, SCS and wider service bounds
    rough: bool = False  # three or four digits of the objective are enough, and no dual is read
    parts: int = 1  # the scenarios in the program, which share only a few variables
    nodes: int | None = None  # limits branch and bound alike on every machine, unlike a time limit

    def for_cone_programs(self) -> "SolverOptions":
        """Return the options with Clarabel in place of SCIP, which is slow at cone programs."""
        return replace(self, name="clarabel") if self.name == "scip" else self


@dataclass(frozen=True)
class SolverResult:
    """What one run of Gurobi or SCIP found."""

    solver: str
    outcome: Outcome
    status: str  # the solver's own word or code for how it ended
    x: FloatArray | None = None  # the best solution that it found
    bound: float = -np.inf  # no solution costs less
    duals: Duals | None = None  # only Gurobi gives them, and only for a continuous program
