"""Hand a program to Gurobi if its licence admits it, and to an open solver otherwise."""

import warnings
from dataclasses import dataclass, replace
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

    def before_search(self) -> "SolverOptions":
        """For the cone programs that branch and bound starts from, at which SCIP is slow."""
        return replace(self, name="clarabel") if self.name == "scip" else self


def solve(problem: cp.Problem, options: SolverOptions) -> str:
    """Solve a cone program in place, and return the name of the solver that did."""
    failures, infeasible = [], False
    for name, settings in _attempts(problem, options):
        try:
            with warnings.catch_warnings():  # an inaccurate plan is still judged by OpenDSS
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=name.upper(), **settings)
        except (cp.SolverError, gurobipy.GurobiError) as error:
            failures.append(f"{name}: {error}")
            refuse_licence(options)
            continue
        if problem.status in cp.settings.SOLUTION_PRESENT and problem.status != cp.USER_LIMIT:
            return name
        failures.append(f"{name}: {problem.status}")
        infeasible = problem.status in cp.settings.INF_OR_UNB
        if infeasible:
            break
    raise (InfeasibleError if infeasible else SolverError)(
        f"The dispatch could not be solved ({'; '.join(failures)}). Try another dispatch.solver, "
        "or a shorter dispatch.horizon_hours."
    )


def gurobi_is_chosen(variables: int, options: SolverOptions) -> bool:
    if options.name not in ("auto", "gurobi"):
        return False
    if gurobi_environment() is None and options.name == "gurobi":
        raise LicenceError(
            'Gurobi finds no valid licence. Install one, or set dispatch.solver = "auto".'
        )
    return gurobi_environment() is not None and (
        options.name == "gurobi" or variables <= _GUROBI_FREE_VARIABLES or _gurobi_is_unlimited()
    )


def refuse_licence(options: SolverOptions) -> None:
    """After Gurobi has failed: if it was asked for by name, its licence is the likely cause."""
    if options.name == "gurobi" and not _gurobi_is_unlimited():
        raise LicenceError(
            "Gurobi's licence does not admit this dispatch: the one that comes with gurobipy stops "
            f"at {_GUROBI_FREE_VARIABLES} variables. Install a full licence, or set "
            'dispatch.solver = "auto".'
        ) from None


def _attempts(problem: cp.Problem, options: SolverOptions) -> list[tuple[str, dict[str, Any]]]:
    if options.name == "scip":
        scip = {"limits/gap": options.gap, "limits/time": options.time_limit_s}
        return [("scip", {"scip_params": scip | {"misc/catchctrlc": False}})]
    attempts: list[tuple[str, dict[str, Any]]] = [
        *(("clarabel", _CLARABEL | variation) for variation in _CLARABEL_VARIATIONS),
        ("scs", {"eps": 1e-7, "time_limit_secs": options.time_limit_s}),
    ]
    if not gurobi_is_chosen(sum(variable.size for variable in problem.variables()), options):
        return attempts
    gurobi = {
        "env": gurobi_environment(),
        "Threads": options.threads,
        "TimeLimit": options.time_limit_s,
        "QCPDual": 0,
    }
    return [("gurobi", gurobi), *(attempts if options.name == "auto" else [])]


@cache
def gurobi_environment() -> Any:
    """A silent environment, since Gurobi's banner would land in `--json` output."""
    try:
        return gurobipy.Env(params={"OutputFlag": 0})
    except gurobipy.GurobiError:
        return None


@cache
def _gurobi_is_unlimited() -> bool:
    with gurobipy.Model(env=gurobi_environment()) as model:
        x = model.addMVar(_GUROBI_FREE_VARIABLES + 1)
        model.setObjective(x @ x)
        try:
            model.optimize()
        except gurobipy.GurobiError:
            return False
    return True
