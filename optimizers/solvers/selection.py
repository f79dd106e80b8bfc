"""Choose a solver for a program: Gurobi if its licence admits the program, else an open one."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from gurobipy import GurobiError

from optimizers.errors import InconclusiveError, InfeasibleError, LicenceError, SolverError
from optimizers.modelling.blocks import Program
from optimizers.solvers.conic import ADVICE, Conic
from optimizers.solvers.gurobi import run_gurobi, write_with_gurobi
from optimizers.solvers.gurobi_licence import (
    FREE_VARIABLES,
    GurobiSession,
    gurobi_session,
    has_no_licence_of_their_own,
    reason,
)
from optimizers.solvers.interface import SolverOptions, SolverResult
from optimizers.solvers.matrices import Matrices
from optimizers.solvers.scip import run_scip, write_with_scip
from scenarios.arrays import FloatArray

__all__ = ["SolverOptions", "branch_and_bound", "solve", "solve_mixed_integer", "write_model"]

_CONSTANT_TOLERANCE = 1e-6  # the default feasibility tolerance of Gurobi and SCIP


@gurobi_session()
def solve(program: Program, options: SolverOptions) -> str | None:
    """Solve a cone program, give its variables their values, and return the solver's name.

    Returns None if the program has no variables, and so needs no solver. Raises InfeasibleError
    if it is proved that there is no solution, and another SolverError for any other failure.
    """
    if not program.variables:
        _check_constant_program(program)
        return None
    if options.name == "scip" or _chooses_gurobi(program.columns.size, options):
        matrices = Matrices(program)
        run = run_scip if options.name == "scip" else _try_gurobi
        found = run(matrices, None, -np.inf, options)
        if found and found.x is not None and found.outcome != "timed out":
            matrices.assign(found.x, found.duals)
            return found.solver
        if found and options.name != "auto":
            raise _error_for(found)
    return Conic(program, options.rough, options.parts).solve(options.time_limit_s, options.retry)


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


def write_model(matrices: Matrices, path: Path) -> None:
    """Write an LP or MPS file, by the path's suffix, with Gurobi if it can and else with SCIP."""
    with gurobi_session() as session, suppress(GurobiError):
        write_with_gurobi(session.environment(), matrices, path)
        return
    write_with_scip(matrices, path)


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


@gurobi_session()
def _run_mixed_integer(
    matrices: Matrices, start: FloatArray | None, target_cost: float, options: SolverOptions
) -> SolverResult:
    found = _try_gurobi(matrices, start, target_cost, options)
    return found or run_scip(matrices, start, target_cost, options)


def _try_gurobi(
    matrices: Matrices, start: FloatArray | None, target_cost: float, options: SolverOptions
) -> SolverResult | None:
    """Run Gurobi, or return None if the program is left to an open solver."""
    if _chooses_gurobi(matrices.size, options):
        with _gurobi_errors_handled(options) as session:
            return run_gurobi(session.environment(), matrices, start, target_cost, options)
    return None


def _chooses_gurobi(variables: int, options: SolverOptions) -> bool:
    """Return whether Gurobi is to solve a model of this size. Raise if it must and cannot."""
    if options.name not in ("auto", "gurobi"):
        return False
    with _gurobi_errors_handled(options) as session:
        if session.admits(variables):
            return True
    if options.name == "auto":
        return False
    raise LicenceError(
        "Gurobi's licence does not admit this dispatch: the one that comes with gurobipy stops at "
        f'{FREE_VARIABLES} variables. Install a full licence, or set dispatch.solver = "auto".'
    )


@contextmanager
def _gurobi_errors_handled(options: SolverOptions) -> Iterator[GurobiSession]:
    """Turn a GurobiError into one of our errors or, under "auto", end the block with a warning."""
    with gurobi_session() as session:
        try:
            yield session
        except GurobiError as error:
            refused = session.is_refusal(error)
            cause = f"Gurobi {'refused the licence' if refused else 'failed'} ({reason(error)})"
            if options.name == "gurobi" and refused:
                raise LicenceError(
                    f'{cause}. Install a valid licence, or set dispatch.solver = "auto".'
                ) from None
            if options.name == "gurobi":
                raise SolverError(f"{cause}. Try another dispatch.solver.") from None
            if not refused:
                session.warn(f"{cause}, so an open solver took its place.")
            elif not has_no_licence_of_their_own(error):
                session.warn(
                    f"{cause}, so an open solver took its place. Install a valid licence, or name "
                    "an open solver in dispatch.solver."
                )
