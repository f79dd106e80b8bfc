"""Solve programs with Gurobi and SCIP, which can branch and bound, and write LP and MPS files."""

import locale
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeAlias

import gurobipy
import numpy as np
import pyscipopt

from optimizers.errors import SolverError
from optimizers.solvers.matrices import Matrices
from scenarios.arrays import FloatArray

FREE_VARIABLES = 200  # the most that gurobipy's own licence admits in a quadratic model
# Gurobi's barrier can stop short of its tolerances. Its solution is still used if it violates no
# constraint by this much.
_MOST_VIOLATION = 1e-4

# How a run of Gurobi or SCIP ended. "finished" covers every status that the others do not, with or
# without a solution. "no optimum" means unbounded or without a solution, with no proof of which.
Outcome: TypeAlias = Literal["finished", "timed out", "infeasible", "unbounded", "no optimum"]
_GUROBI_OUTCOMES: dict[int, Outcome] = {
    gurobipy.GRB.TIME_LIMIT: "timed out",
    gurobipy.GRB.INFEASIBLE: "infeasible",
    gurobipy.GRB.UNBOUNDED: "unbounded",
    gurobipy.GRB.INF_OR_UNBD: "no optimum",
}
_SCIP_OUTCOMES: dict[str, Outcome] = {
    "timelimit": "timed out",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "inforunbd": "no optimum",
}


@dataclass(frozen=True)
class SolverOptions:
    """Which solver to use, and when it may stop."""

    name: Literal["auto", "gurobi", "clarabel", "scip"] = "auto"
    threads: int = 1  # for Gurobi's branch and bound
    gap: float = 1e-4  # the relative gap at which branch and bound stops
    time_limit_s: float = 300.0
    retry: bool = True  # after a failure, try other settings, SCS and wider service bounds
    rough: bool = False  # three or four digits of a cone program's objective are enough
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


@cache
def gurobi_environment() -> Any:
    """Return Gurobi's environment, or None if it has no valid licence.

    The environment is silent, because Gurobi's banner would land in the `--json` output.
    """
    try:
        return gurobipy.Env(params={"OutputFlag": 0})
    except gurobipy.GurobiError:
        return None


def admitted(variables: int) -> bool:
    """Return whether Gurobi's licence admits a model with this many variables."""
    return gurobi_environment() is not None and (variables <= FREE_VARIABLES or _is_unlimited())


@cache
def _is_unlimited() -> bool:
    """Test the licence on a model that is one variable too large for the free one."""
    with gurobipy.Model(env=gurobi_environment()) as model:
        x = model.addMVar(FREE_VARIABLES + 1)
        model.setObjective(x @ x)
        try:
            model.optimize()
        except gurobipy.GurobiError:
            return False
    return True


def write_model(matrices: Matrices, path: Path) -> None:
    """Write an LP or MPS file, by the path's suffix. Gurobi's free licence writes any size."""
    if gurobi_environment() is None:
        with plain_numbers():
            _scip_model(matrices)[0].writeProblem(str(path), verbose=False)
        return
    with _gurobi_model(matrices) as model:
        model.write(str(path))


@contextmanager
def plain_numbers() -> Iterator[None]:
    """Use the "C" locale for numbers inside the block.

    PySCIPOpt fails to restore some other locales after it reads or writes a file.
    """
    before = locale.setlocale(locale.LC_NUMERIC)
    locale.setlocale(locale.LC_NUMERIC, "C")
    try:
        yield
    finally:
        locale.setlocale(locale.LC_NUMERIC, before)


def _gurobi_model(matrices: Matrices) -> Any:
    model = gurobipy.Model("dispatch", env=gurobi_environment())
    kinds, count = matrices.kinds, len(matrices.columns)
    lower = np.where(matrices.nonneg | matrices.binary, 0, -np.inf)
    x = model.addMVar(count, lb=lower, vtype=kinds, name=matrices.columns)
    senses = np.where(matrices.equal, "=", "<")
    rows = model.addMConstr(matrices.rows, x, senses, matrices.bounds)
    model.setAttr("ConstrName", rows.tolist(), matrices.row_names)
    column = x.tolist()
    for cone in matrices.cones:
        most = cone.radius**2 if cone.top is None else column[cone.top] * column[cone.top]
        model.addConstr(gurobipy.quicksum(column[n] ** 2 for n in cone.sides) <= most, cone.name)
    squares = (matrices.squared[n] * column[n] ** 2 for n in np.flatnonzero(matrices.squared))
    linear = gurobipy.LinExpr(matrices.linear.tolist(), column)
    model.setObjective(matrices.constant + linear + gurobipy.quicksum(squares))
    model.update()
    return model


def run_gurobi(
    matrices: Matrices, start: FloatArray | None, target_cost: float, options: SolverOptions
) -> SolverResult:
    """Solve with Gurobi, from `start` if given, and stop early at `target_cost` or less."""
    with _gurobi_model(matrices) as model:
        if start is not None:
            model.setAttr("Start", model.getVars(), start.tolist())
        # The barrier's last digits depend on the number of threads, so it always gets one.
        model.Params.Threads = options.threads if model.IsMIP else 1
        model.Params.MIPGap = options.gap
        model.Params.TimeLimit, model.Params.BestObjStop = options.time_limit_s, target_cost
        model.Params.NodeLimit = options.nodes or np.inf
        outcome, status = _optimise_gurobi(model), str(model.Status)
        if outcome == "no optimum":  # without an objective, a model cannot be unbounded
            model.setObjective(0.0)
            if _optimise_gurobi(model) == "infeasible":
                outcome = "infeasible"
        if outcome not in ("finished", "timed out"):
            return SolverResult("gurobi", outcome, status)
        bound = -np.inf
        with suppress(AttributeError):
            bound = model.ObjBound if model.IsMIP else model.ObjVal
        usable = model.SolCount and (model.IsMIP or model.MaxVio < _MOST_VIOLATION)
        x = np.array(model.getAttr("X")) if usable else None
        return SolverResult("gurobi", outcome, status, x, bound)


def _optimise_gurobi(model: Any) -> Outcome:
    try:
        model.optimize()
    except gurobipy.GurobiError as error:
        raise SolverError(f"Gurobi failed: {error}. Try another dispatch.solver.") from None
    if model.Status == gurobipy.GRB.INTERRUPTED:
        raise KeyboardInterrupt
    return _GUROBI_OUTCOMES.get(model.Status, "finished")


def _scip_model(matrices: Matrices) -> tuple[Any, list[Any], dict[int, Any]]:
    """Return SCIP's model, its variables, and the cost variable of each squared column.

    SCIP's objective must be linear, so each term w x² becomes a variable c with w x² <= c.
    """
    model = pyscipopt.Model("dispatch")
    model.hideOutput()
    model.setParam("presolving/donotmultaggr", True)  # otherwise SCIP loses sight of the cones
    x = [
        model.addVar(name, kind, 0 if nonneg or kind == "B" else None, obj=cost)
        for name, kind, nonneg, cost in zip(
            matrices.columns, matrices.kinds.tolist(), matrices.nonneg, matrices.linear, strict=True
        )
    ]
    rows = matrices.rows
    for row, (name, bound) in enumerate(zip(matrices.row_names, matrices.bounds, strict=True)):
        span = slice(rows.indptr[row], rows.indptr[row + 1])
        terms = zip(rows.data[span].tolist(), rows.indices[span], strict=True)
        left = pyscipopt.quicksum(factor * x[column] for factor, column in terms)
        model.addCons(left == bound if matrices.equal[row] else left <= bound, name)
    for cone in matrices.cones:
        most = cone.radius**2 if cone.top is None else x[cone.top] ** 2
        model.addCons(pyscipopt.quicksum(x[n] ** 2 for n in cone.sides) <= most, cone.name)
    square_cost = {}
    for n in np.flatnonzero(matrices.squared).tolist():
        square_cost[n] = model.addVar(f"cost_of_{matrices.columns[n]}", obj=1.0)
        square = matrices.squared[n] * x[n] ** 2
        model.addCons(square <= square_cost[n], f"square_{matrices.columns[n]}")
    model.addObjoffset(matrices.constant)
    return model, x, square_cost


def run_scip(
    matrices: Matrices, start: FloatArray | None, target_cost: float, options: SolverOptions
) -> SolverResult:
    """Solve with SCIP, from `start` if given, and stop early at `target_cost` or less."""
    model, x, square_cost = _scip_model(matrices)
    if start is not None:
        first = model.createSol()
        for variable, value in zip(x, start.tolist(), strict=True):
            first[variable] = value
        for column, variable in square_cost.items():
            first[variable] = matrices.squared[column] * start[column] ** 2
        model.addSol(first)
        model.setParam("limits/primal", target_cost)
    model.setParams(
        {"limits/gap": options.gap, "limits/time": options.time_limit_s, "misc/catchctrlc": False}
    )
    if options.nodes:  # a short search is best spent on finding solutions, not on proving them
        model.setParam("limits/totalnodes", options.nodes)
        model.setSeparating(pyscipopt.SCIP_PARAMSETTING.OFF)
        model.setPresolve(pyscipopt.SCIP_PARAMSETTING.FAST)
        model.setParam("branching/pscost/priority", 100_000)
    outcome, status = _optimise_scip(model), model.getStatus()
    if outcome == "no optimum":  # without an objective, a model cannot be unbounded
        model.freeTransform()
        model.setObjective(0.0)
        if _optimise_scip(model) == "infeasible":
            outcome = "infeasible"
    if outcome not in ("finished", "timed out"):
        return SolverResult("scip", outcome, status)
    best = np.array([model.getVal(variable) for variable in x]) if model.getNSols() else None
    bound = model.getDualbound()
    bound = -np.inf if model.isInfinity(-bound) else bound
    return SolverResult("scip", outcome, status, best, bound)


def _optimise_scip(model: Any) -> Outcome:
    try:
        model.optimize()
    except MemoryError:
        raise
    except Exception as error:  # PySCIPOpt reports a failure of its LP solver as a bare Exception
        raise SolverError(f"SCIP failed: {error} Try another dispatch.solver.") from error
    return _SCIP_OUTCOMES.get(model.getStatus(), "finished")
