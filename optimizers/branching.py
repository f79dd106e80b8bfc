"""Branch and bound in Gurobi or SCIP, from a known solution; and the same models as files."""

import locale
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gurobipy
import numpy as np
import pyscipopt

from optimizers.errors import SolverError
from optimizers.matrices import Matrices
from optimizers.solvers import SolverOptions, gurobi_environment, gurobi_is_chosen, refuse_licence
from scenarios.arrays import FloatArray


@dataclass(frozen=True)
class Search:
    solver: str
    x: FloatArray | None  # the best solution that it found
    bound: float  # no solution costs less
    timed_out: bool


def branch_and_bound(
    matrices: Matrices, start: FloatArray, enough: float, options: SolverOptions
) -> Search:
    """It also stops at a solution that costs no more than `enough`."""
    if gurobi_is_chosen(len(matrices.columns), options):
        try:
            return _in_gurobi(matrices, start, enough, options)
        except gurobipy.GurobiError as error:
            refuse_licence(options)
            if options.name == "gurobi":
                raise SolverError(f"Gurobi failed: {error}. Try another dispatch.solver.") from None
    return _in_scip(matrices, start, enough, options)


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
    kinds, count = np.where(matrices.binary, "B", "C"), len(matrices.columns)
    x = model.addMVar(count, lb=np.array(matrices.lower), vtype=kinds, name=matrices.columns)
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


def _in_gurobi(
    matrices: Matrices, start: FloatArray, enough: float, options: SolverOptions
) -> Search:
    with _gurobi_model(matrices) as model:
        model.setAttr("Start", model.getVars(), start.tolist())
        model.Params.Threads, model.Params.MIPGap = options.threads, options.gap
        model.Params.TimeLimit, model.Params.BestObjStop = options.time_limit_s, enough
        model.optimize()
        if model.Status == gurobipy.GRB.INTERRUPTED:
            raise KeyboardInterrupt
        x, bound = np.array(model.getAttr("X")) if model.SolCount else None, -np.inf
        with suppress(AttributeError):
            bound = model.ObjBound if model.IsMIP else model.ObjVal
        return Search("gurobi", x, bound, model.Status == gurobipy.GRB.TIME_LIMIT)


def _scip_model(matrices: Matrices) -> tuple[Any, list[Any], dict[int, Any]]:
    """SCIP's objective is linear, so each square has a variable above it."""
    model = pyscipopt.Model("dispatch")
    model.hideOutput()
    x = [
        model.addVar(name, "B" if binary else "C", None if lower < 0 else 0, obj=cost)
        for name, binary, lower, cost in zip(
            matrices.columns, matrices.binary, matrices.lower, matrices.linear, strict=True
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


def _in_scip(
    matrices: Matrices, start: FloatArray, enough: float, options: SolverOptions
) -> Search:
    model, x, above = _scip_model(matrices)
    first = model.createSol()
    for variable, value in zip(x, start.tolist(), strict=True):
        first[variable] = value
    for column, variable in above.items():
        first[variable] = matrices.squared[column] * start[column] ** 2
    model.addSol(first)
    model.setParams(
        {"limits/gap": options.gap, "limits/time": options.time_limit_s, "misc/catchctrlc": False}
    )
    model.setParam("limits/primal", enough)
    model.optimize()
    if model.getStatus() in ("infeasible", "unbounded", "inforunbd"):
        raise SolverError(
            f"SCIP calls the dispatch {model.getStatus()}, although it has a solution. Try "
            "dispatch.exact = false, or a shorter dispatch.horizon_hours."
        )
    best = np.array([model.getVal(variable) for variable in x]) if model.getNSols() else None
    bound = model.getDualbound()
    timed_out = model.getStatus() == "timelimit"
    return Search("scip", best, -np.inf if model.isInfinity(-bound) else bound, timed_out)
