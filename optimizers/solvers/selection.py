"""Hand a program to Gurobi if its licence admits it, and to an open solver otherwise."""

import numpy as np

from optimizers.errors import InfeasibleError, LicenceError, SolverError
from optimizers.modelling.blocks import Program
from optimizers.solvers import branching
from optimizers.solvers.branching import Search, SolverOptions
from optimizers.solvers.conic import Conic
from optimizers.solvers.matrices import Matrices
from scenarios.arrays import FloatArray

__all__ = ["SolverOptions", "branch_and_bound", "solve", "solve_whole"]


def solve(program: Program, options: SolverOptions) -> str:
    """Solve a cone program in place, and return the name of the solver that did."""
    if options.name == "scip" or _wants_gurobi(program.columns.size, options):
        matrices = Matrices(program)
        search = branching.in_scip if options.name == "scip" else _in_gurobi
        found = search(matrices, None, -np.inf, options)
        if found and found.x is not None and not found.timed_out:
            matrices.assign(found.x)
            return found.solver
        if found and options.name != "auto":
            raise (InfeasibleError if found.infeasible else SolverError)(
                f"{found.solver} could not solve the dispatch. Try another dispatch.solver, or a "
                "shorter dispatch.horizon_hours."
            )
    return Conic(program, options.rough).solve(options.time_limit_s, options.persistent)


def branch_and_bound(
    matrices: Matrices, start: FloatArray, enough: float, options: SolverOptions
) -> Search:
    """It also stops at a solution that costs no more than `enough`."""
    found = None
    if _wants_gurobi(len(matrices.columns), options):
        found = _in_gurobi(matrices, start, enough, options)
    found = found or branching.in_scip(matrices, start, enough, options)
    if found.infeasible:
        raise SolverError(
            f"{found.solver} calls the dispatch infeasible, although it has a solution. Try "
            "dispatch.exact = false, or a shorter dispatch.horizon_hours."
        )
    return found


def solve_whole(program: Program, options: SolverOptions) -> bool:
    """Solve a mixed-integer program in place, from nothing. False if no solution was found."""
    matrices, found = Matrices(program), None
    if _wants_gurobi(len(matrices.columns), options):
        found = _in_gurobi(matrices, None, -np.inf, options)
    found = found or branching.in_scip(matrices, None, -np.inf, options)
    if found.x is not None:
        matrices.assign(found.x)
    return found.x is not None


def _wants_gurobi(variables: int, options: SolverOptions) -> bool:
    return options.name == "gurobi" or (options.name == "auto" and branching.admitted(variables))


def _in_gurobi(
    matrices: Matrices, start: FloatArray | None, enough: float, options: SolverOptions
) -> Search | None:
    """None if the licence does not admit the model, and another solver may have it."""
    if branching.admitted(len(matrices.columns)):
        return branching.in_gurobi(matrices, start, enough, options)
    if options.name == "auto":
        return None
    if branching.gurobi_environment() is None:
        raise LicenceError(
            'Gurobi finds no valid licence. Install one, or set dispatch.solver = "auto".'
        )
    raise LicenceError(
        "Gurobi's licence does not admit this dispatch: the one that comes with gurobipy stops at "
        f"{branching.FREE_VARIABLES} variables. Install a full licence, or set "
        'dispatch.solver = "auto".'
    )
