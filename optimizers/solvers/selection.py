"""Choose a solver for a program: Gurobi if its licence admits the program, else an open one."""

import numpy as np

from optimizers.errors import InconclusiveError, InfeasibleError, LicenceError, SolverError
from optimizers.modelling.blocks import Program
from optimizers.solvers import branching
from optimizers.solvers.branching import SolverOptions, SolverResult
from optimizers.solvers.conic import ADVICE, Conic
from optimizers.solvers.matrices import Matrices
from scenarios.arrays import FloatArray

__all__ = ["SolverOptions", "branch_and_bound", "solve", "solve_mixed_integer"]

_CONSTANT_TOLERANCE = 1e-6  # the default feasibility tolerance of Gurobi and SCIP


def solve(program: Program, options: SolverOptions) -> str | None:
    """Solve a cone program, give its variables their values, and return the solver's name.

    Returns None if the program has no variables, and so needs no solver. Raises InfeasibleError
    if it is proved that there is no solution, and another SolverError for any other failure.
    """
    if not program.variables:
        _check_constant_program(program)
        return None
    if options.name == "scip" or _wants_gurobi(program.columns.size, options):
        matrices = Matrices(program)
        run = branching.run_scip if options.name == "scip" else _run_gurobi_if_admitted
        found = run(matrices, None, -np.inf, options)
        if found and found.x is not None and found.outcome != "timed out":
            matrices.assign(found.x)
            return found.solver
        if found and options.name != "auto":
            raise _error_for(found)
    return Conic(program, options.rough).solve(options.time_limit_s, options.retry)


def branch_and_bound(
    matrices: Matrices, start: FloatArray, target_cost: float, options: SolverOptions
) -> SolverResult:
    """Improve on the feasible solution `start`, stopping early at `target_cost` or less."""
    found = _run_mixed_integer(matrices, start, target_cost, options)
    if found.outcome in ("infeasible", "unbounded", "no optimum"):
        raise SolverError(
            f"{found.solver} failed numerically: it finds no optimum of a dispatch that is known "
            "to have one. Try dispatch.exact = false, or a shorter dispatch.horizon_hours."
        )
    return found


def solve_mixed_integer(program: Program, options: SolverOptions) -> str | None:
    """Solve a mixed-integer program with no starting solution, and return the solver's name.

    Returns None if no solution was found. That does not prove that there is none, because the
    search may have reached its limit of time or nodes.
    """
    matrices = Matrices(program)
    found = _run_mixed_integer(matrices, None, -np.inf, options)
    if found.outcome == "unbounded":
        raise _error_for(found)
    if found.x is None:
        return None
    matrices.assign(found.x)
    return found.solver


def _error_for(found: SolverResult) -> SolverError:
    """Return the error that says why Gurobi or SCIP gave no usable solution."""
    if found.outcome == "infeasible":
        return InfeasibleError(f"{found.solver} proves the program infeasible.")
    cause = {
        "unbounded": "the cost is unbounded",
        "no optimum": "it finds no optimum, and the cost may be unbounded",
        "timed out": "it reached dispatch.time_limit_seconds",
        "finished": f"it stopped with status {found.status} and no accurate solution",
    }[found.outcome]
    error = InconclusiveError if found.outcome == "no optimum" else SolverError
    return error(f"{found.solver} could not solve the program: {cause}. {ADVICE}")


def _check_constant_program(program: Program) -> None:
    """Evaluate the constraints of a program that has no variables, and raise if one is false."""
    program.objective_matrices()  # these two refuse NaN, and variables of other programs
    program.constraint_matrix(program.constraints)
    for family in program.constraints:
        violation = family.item.expression.constant
        if family.item.sense == "equal":
            violation = np.abs(violation)
        elif family.item.sense == "cone":
            violation = np.linalg.norm(violation[:, 1:], axis=1) - violation[:, 0]
        if violation.max() > _CONSTANT_TOLERANCE:
            raise InfeasibleError(
                f"The program is infeasible: {family.name} has no variable, and does not hold."
            )


def _run_mixed_integer(
    matrices: Matrices, start: FloatArray | None, target_cost: float, options: SolverOptions
) -> SolverResult:
    found = None
    if _wants_gurobi(len(matrices.columns), options):
        found = _run_gurobi_if_admitted(matrices, start, target_cost, options)
    return found or branching.run_scip(matrices, start, target_cost, options)


def _wants_gurobi(variables: int, options: SolverOptions) -> bool:
    return options.name == "gurobi" or (options.name == "auto" and branching.admitted(variables))


def _run_gurobi_if_admitted(
    matrices: Matrices, start: FloatArray | None, target_cost: float, options: SolverOptions
) -> SolverResult | None:
    """Run Gurobi. If its licence does not admit the model, return None for "auto", or raise."""
    if branching.admitted(len(matrices.columns)):
        return branching.run_gurobi(matrices, start, target_cost, options)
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
