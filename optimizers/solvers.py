"""Hand a program to Gurobi if its licence admits it, and to an open solver otherwise."""

import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, TypeAlias

import cvxpy as cp
import gurobipy

from optimizers.errors import InfeasibleError, LicenceError, SolverError

SolverName: TypeAlias = Literal["auto", "gurobi", "clarabel", "scip"]

# What the licence that comes with gurobipy admits once a model has quadratic terms.
_GUROBI_FREE_VARIABLES = 200

_CLARABEL: dict[str, Any] = {
    "direct_solve_method": "qdldl",
    "equilibrate_enable": False,  # it scales costs by the limits' penalty, and doubles the work
    "tol_gap_rel": 1e-6,
    "tol_gap_abs": 1e-6,
    # A level on the edge of passing has almost no interior, and the last digits of its cost are
    # out of reach. Such a solution is kept if it is feasible.
    "reduced_tol_gap_rel": 1e-3,
    "reduced_tol_feas": 1e-6,
}
_CLARABEL_VARIATIONS: tuple[dict[str, Any], ...] = (
    {"iterative_refinement_enable": False},
    {"max_step_fraction": 0.9, "static_regularization_constant": 1e-7},
    {"equilibrate_enable": True},
)


@dataclass(frozen=True)
class SolverOptions:
    name: SolverName = "auto"
    threads: int = 1
    gap: float = 1e-4  # at which branch and bound stops
    time_limit_s: float = 300.0


def solve(problem: cp.Problem, options: SolverOptions) -> str:
    """Solve in place, and return the name of the solver that did."""
    failures, infeasible = [], False
    for name, settings in _attempts(problem, options):
        try:
            with warnings.catch_warnings():  # an inaccurate plan is still judged by OpenDSS
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=name.upper(), **settings)
        except (cp.SolverError, gurobipy.GurobiError) as error:
            failures.append(f"{name}: {error}")
            if options.name == "gurobi" and not _gurobi_is_unlimited():
                raise LicenceError(
                    "Gurobi's licence does not admit this dispatch: the one that comes with "
                    f"gurobipy stops at {_GUROBI_FREE_VARIABLES} variables. Install a full "
                    'licence, or set dispatch.solver = "auto".'
                ) from None
            continue
        stopped_early = problem.status == cp.USER_LIMIT and not problem.is_mixed_integer()
        if problem.status in cp.settings.SOLUTION_PRESENT and not stopped_early:
            return name
        failures.append(f"{name}: {problem.status}")
        infeasible = problem.status in cp.settings.INF_OR_UNB
        if infeasible:
            break
    raise (InfeasibleError if infeasible else SolverError)(
        f"The dispatch could not be solved ({'; '.join(failures)}). Try another dispatch.solver, "
        "or a shorter dispatch.horizon_hours."
    )


def _attempts(problem: cp.Problem, options: SolverOptions) -> list[tuple[str, dict[str, Any]]]:
    scip = {
        "limits/gap": options.gap,
        "limits/time": options.time_limit_s,
        "misc/catchctrlc": False,
    }
    attempts: list[tuple[str, dict[str, Any]]] = [("scip", {"scip_params": scip})]
    if options.name != "scip" and not problem.is_mixed_integer():
        attempts = [
            *(("clarabel", _CLARABEL | variation) for variation in _CLARABEL_VARIATIONS),
            ("scs", {"eps": 1e-7, "time_limit_secs": options.time_limit_s}),
        ]
    if options.name == "gurobi" or (options.name == "auto" and _gurobi_may_admit(problem)):
        if _gurobi_environment() is None:
            raise LicenceError(
                'Gurobi finds no valid licence. Install one, or set dispatch.solver = "auto".'
            )
        gurobi = {
            "env": _gurobi_environment(),
            "Threads": options.threads,
            "MIPGap": options.gap,
            "TimeLimit": options.time_limit_s,
            "QCPDual": 0,
        }
        return [("gurobi", gurobi), *(attempts if options.name == "auto" else [])]
    return attempts


def _gurobi_may_admit(problem: cp.Problem) -> bool:
    small = sum(variable.size for variable in problem.variables()) <= _GUROBI_FREE_VARIABLES
    return _gurobi_environment() is not None and (small or _gurobi_is_unlimited())


@cache
def _gurobi_environment() -> Any:
    """A silent environment, since Gurobi's banner would land in `--json` output."""
    try:
        return gurobipy.Env(params={"OutputFlag": 0})
    except gurobipy.GurobiError:
        return None


@cache
def _gurobi_is_unlimited() -> bool:
    with gurobipy.Model(env=_gurobi_environment()) as model:
        x = model.addMVar(_GUROBI_FREE_VARIABLES + 1)
        model.setObjective(x @ x)
        try:
            model.optimize()
        except gurobipy.GurobiError:
            return False
    return True
