"""Gurobi and SCIP: branch and bound from a known solution, and the same models as files."""

import locale
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal

import gurobipy
import numpy as np
import pyscipopt

from optimizers.errors import SolverError
from optimizers.solvers.matrices import Matrices
from scenarios.arrays import FloatArray

FREE_VARIABLES = 200  # what the licence that comes with gurobipy admits, with quadratic terms
_MOST_VIOLATION = 1e-4  # of a constraint, by a barrier solution that Gurobi calls suboptimal


@dataclass(frozen=True)
class SolverOptions:
    name: Literal["auto", "gurobi", "clarabel", "scip"] = "auto"
    threads: int = 1  # for Gurobi's branch and bound
    gap: float = 1e-4  # at which branch and bound stops
    time_limit_s: float = 300.0
    persistent: bool = True  # a program that is only a trial gets one attempt
    rough: bool = False  # a cone program's objective is wanted to three or four digits
    nodes: int | None = None  # ends a search as a time limit would, but alike on every machine

    def before_search(self) -> "SolverOptions":
        """For the cone programs that branch and bound starts from, at which SCIP is slow."""
        return replace(self, name="clarabel") if self.name == "scip" else self


@dataclass(frozen=True)
class Search:
    solver: str
    x: FloatArray | None  # the best solution that it found
    bound: float  # no solution costs less
    timed_out: bool
    infeasible: bool


@cache
def gurobi_environment() -> Any:
    """A silent environment, since Gurobi's banner would land in `--json` output."""
    try:
        return gurobipy.Env(params={"OutputFlag": 0})
    except gurobipy.GurobiError:
        return None


def admitted(variables: int) -> bool:
    return gurobi_environment() is not None and (variables <= FREE_VARIABLES or _is_unlimited())


@cache
def _is_unlimited() -> bool:
    with gurobipy.Model(env=gurobi_environment()) as model:
        x = model.addMVar(FREE_VARIABLES + 1)
        model.setObjective(x @ x)
        try:
            model.optimize()
        except gurobipy.GurobiError:
            return False
    return True


def write_model(matrices: Matrices, path: Path) -> None:
    """As LP or MPS, by the suffix. Gurobi writes a model of any size, whatever its licence."""
    if gurobi_environment() is None:
        with plain_numbers():
            _scip_model(matrices)[0].writeProblem(str(path), verbose=False)
        return
    with _gurobi_model(matrices) as model:
        model.write(str(path))


@contextmanager
def plain_numbers() -> Iterator[None]:
    """PySCIPOpt fails to restore some locales after it reads or writes a file, but not this one."""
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


def in_gurobi(
    matrices: Matrices, start: FloatArray | None, enough: float, options: SolverOptions
) -> Search:
    with _gurobi_model(matrices) as model:
        if start is not None:
            model.setAttr("Start", model.getVars(), start.tolist())
        # The barrier rounds differently on each number of threads.
        model.Params.Threads = options.threads if model.IsMIP else 1
        model.Params.MIPGap = options.gap
        model.Params.TimeLimit, model.Params.BestObjStop = options.time_limit_s, enough
        model.Params.NodeLimit = options.nodes or np.inf
        try:
            model.optimize()
        except gurobipy.GurobiError as error:
            raise SolverError(f"Gurobi failed: {error}. Try another dispatch.solver.") from None
        status, bound, codes = model.Status, -np.inf, gurobipy.GRB
        if status == codes.INTERRUPTED:
            raise KeyboardInterrupt
        trusted = model.SolCount and (model.IsMIP or model.MaxVio < _MOST_VIOLATION)
        with suppress(AttributeError):
            bound = model.ObjBound if model.IsMIP else model.ObjVal
        x = np.array(model.getAttr("X")) if trusted else None
        infeasible = status in (codes.INFEASIBLE, codes.INF_OR_UNBD)
        return Search("gurobi", x, bound, status == codes.TIME_LIMIT, infeasible)


def _scip_model(matrices: Matrices) -> tuple[Any, list[Any], dict[int, Any]]:
    """SCIP's objective is linear, so each square has a variable above it."""
    model = pyscipopt.Model("dispatch")
    model.hideOutput()
    model.setParam("presolving/donotmultaggr", True)  # or it no longer recognises the cones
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
    above = {}
    for n in np.flatnonzero(matrices.squared).tolist():
        above[n] = model.addVar(f"cost_of_{matrices.columns[n]}", obj=1.0)
        model.addCons(matrices.squared[n] * x[n] ** 2 <= above[n], f"square_{matrices.columns[n]}")
    model.addObjoffset(matrices.constant)
    return model, x, above


def in_scip(
    matrices: Matrices, start: FloatArray | None, enough: float, options: SolverOptions
) -> Search:
    model, x, above = _scip_model(matrices)
    if start is not None:
        first = model.createSol()
        for variable, value in zip(x, start.tolist(), strict=True):
            first[variable] = value
        for column, variable in above.items():
            first[variable] = matrices.squared[column] * start[column] ** 2
        model.addSol(first)
        model.setParam("limits/primal", enough)
    model.setParams(
        {"limits/gap": options.gap, "limits/time": options.time_limit_s, "misc/catchctrlc": False}
    )
    if options.nodes:  # a short search is best spent on finding solutions, not on proving them
        model.setParam("limits/totalnodes", options.nodes)
        model.setSeparating(pyscipopt.SCIP_PARAMSETTING.OFF)
        model.setPresolve(pyscipopt.SCIP_PARAMSETTING.FAST)
        model.setParam("branching/pscost/priority", 100_000)
    model.optimize()
    best = np.array([model.getVal(variable) for variable in x]) if model.getNSols() else None
    status, bound = model.getStatus(), model.getDualbound()
    bound = -np.inf if model.isInfinity(-bound) else bound
    return Search("scip", best, bound, status == "timelimit", status in ("infeasible", "inforunbd"))
