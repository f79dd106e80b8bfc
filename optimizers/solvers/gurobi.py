"""Build a program's model in Gurobi, solve it, and read its solution and duals.

Any function here may raise a GurobiError. `selection.py` decides what becomes of it.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from time import monotonic
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB
from scipy.sparse import diags_array

from optimizers.solvers.interface import Outcome, SolverOptions, SolverResult
from optimizers.solvers.matrices import Cones, Duals, Matrices, entry_names
from scenarios.arrays import FloatArray

# A solution is used if it breaks no constraint by more than this share of the constraint's size.
# Sound solutions reach 3e-5 where a limit is far exceeded. Gurobi's own MaxVio is no test, because
# it is unscaled, and includes the errors of duals that are as large as the penalty on a limit.
_MOST_VIOLATION = 1e-4


@dataclass(frozen=True)
class _Attempt:
    """A factor on the costs, and the settings of the barrier."""

    cost_scale: float
    # At Gurobi's default of 1e-6 it more often fails to find the duals, and they are rougher.
    tolerance: float = 1e-8
    numeric_focus: int = 0  # how much care it takes over rounding, from 0 to 3


# Gurobi finds a cone program's duals to an absolute tolerance. With costs in dollars, that leaves
# prices wrong by 20 % or more where a limit binds. In thousandths of a dollar they are as accurate
# as Clarabel's. With a larger factor, the barrier often stops short of its tolerance.
_FOR_PRICES = _Attempt(1e3)
# Where a limit is far exceeded, the penalty reaches 1e8 dollars, and the barrier fails unless that
# is brought down to about 1e4.
_FOR_PENALTIES = _Attempt(1e-4, numeric_focus=2)
# Gurobi's own settings suit a sizing program, which needs few digits and no duals.
_UNSCALED = _Attempt(1.0, tolerance=1e-6)

_OUTCOMES: dict[int, Outcome] = {
    GRB.TIME_LIMIT: "timed out",
    GRB.INFEASIBLE: "infeasible",
    GRB.UNBOUNDED: "unbounded",
    GRB.INF_OR_UNBD: "no optimum",
}


def run_gurobi(
    environment: Any,
    matrices: Matrices,
    start: FloatArray | None,
    target_cost: float,
    options: SolverOptions,
) -> SolverResult:
    """Solve with Gurobi. Branch and bound begins at `start`, and stops at `target_cost` or less."""
    with _gurobi_model(environment, matrices) as model:
        if model.IsMIP:
            _set_objective(model, matrices)
            return _branch_and_bound(model, start, target_cost, options)
        return _solve_continuous(model, matrices, options)


def write_with_gurobi(environment: Any, matrices: Matrices, path: Path) -> None:
    """Write an LP or MPS file, by the path's suffix. Gurobi's free licence writes any size."""
    with _gurobi_model(environment, matrices) as model:
        _set_objective(model, matrices)
        cone_names = [name for cones in matrices.cones for name in entry_names(cones.family)]
        model.setAttr("VarName", model.getVars(), matrices.columns)
        model.setAttr("ConstrName", model.getConstrs(), matrices.row_names)
        model.setAttr("QCName", model.getQConstrs(), cone_names)
        model.write(str(path))


@contextmanager
def _gurobi_model(environment: Any, matrices: Matrices) -> Iterator[Any]:
    """Yield a model of the variables and constraints, and then free it, as it holds the licence."""
    with gurobipy.Model("dispatch", env=environment) as model:
        lower = np.where(matrices.nonneg | matrices.binary, 0, -np.inf)
        x = model.addMVar(matrices.size, lb=lower, vtype=matrices.kinds)
        model.addMConstr(matrices.rows, x, np.where(matrices.equal, "=", "<"), matrices.bounds)
        variables = np.fromiter(x.tolist(), dtype=object)
        for cones in matrices.cones:
            _add_cones(model, variables, cones)
        model.update()
        yield model


def _set_objective(model: Any, matrices: Matrices, scale: float = 1.0) -> None:
    squared = diags_array(scale * matrices.squared, format="csr")
    model.setMObjective(squared, scale * matrices.linear, scale * matrices.constant)


def _add_cones(model: Any, variables: np.ndarray, cones: Cones) -> None:
    """Add each cone as Σ weight x² <= bound, in which a variable top has the weight -1.

    Gurobi takes quadratic constraints one at a time. Its matrix expressions hide such a loop, and
    take three times as long as this one.
    """
    columns, weights, bounds = cones.sides, cones.factors**2, cones.radius**2
    if cones.tops is not None:
        columns = np.column_stack([columns, cones.tops])
        weights, bounds = np.column_stack([weights, -np.ones(len(bounds))]), np.zeros(len(bounds))
    for x, weight, bound in zip(
        variables[columns].tolist(), weights.tolist(), bounds.tolist(), strict=True
    ):
        squares = gurobipy.QuadExpr()
        squares.addTerms(weight, x, x)
        model.addQConstr(squares, "<", bound)


def _branch_and_bound(
    model: Any, start: FloatArray | None, target_cost: float, options: SolverOptions
) -> SolverResult:
    if start is not None:
        model.setAttr("Start", model.getVars(), start.tolist())
    model.Params.TimeLimit = options.time_limit_s
    model.Params.Threads, model.Params.MIPGap = options.threads, options.gap
    model.Params.BestObjStop, model.Params.NodeLimit = target_cost, options.nodes or np.inf
    found = _optimise(model)
    if found.outcome not in ("finished", "timed out"):
        return found
    with suppress(AttributeError):  # a search that is stopped at once has no bound
        found = replace(found, bound=model.ObjBound)
    return replace(found, x=np.array(model.getAttr("X"))) if model.SolCount else found


def _solve_continuous(model: Any, matrices: Matrices, options: SolverOptions) -> SolverResult:
    """Return the first solution that keeps the constraints and has its duals.

    The barrier may stop just short of its tolerance, with the status SUBOPTIMAL. Gurobi gives duals
    only if that solution is accurate, so it is then used too. If no attempt gives duals, the
    cheapest solution that keeps the constraints is returned. The attempts share one time limit.
    """
    model.Params.Threads = 1  # the barrier's last digits depend on the number of threads
    model.Params.QCPDual = int(not options.rough)
    attempts = [_FOR_PRICES, _FOR_PENALTIES, _UNSCALED]
    if options.rough:
        attempts = [_UNSCALED, _FOR_PENALTIES]
    deadline, feasible = monotonic() + options.time_limit_s, list[SolverResult]()
    for attempt in attempts if options.retry else attempts[:1]:
        _set_objective(model, matrices, attempt.cost_scale)
        model.Params.NumericFocus = attempt.numeric_focus
        model.Params.BarQCPConvTol = attempt.tolerance
        model.Params.TimeLimit = max(deadline - monotonic(), 0)
        found = _optimise(model)
        if found.outcome in ("infeasible", "timed out"):
            break
        if found.outcome != "finished" or model.Status not in (GRB.OPTIMAL, GRB.SUBOPTIMAL):
            continue
        x = np.array(model.getAttr("X"))
        if not matrices.violation(x) <= _MOST_VIOLATION:  # this also refuses NaN
            continue
        found = replace(found, x=x)
        if options.rough:
            return found
        if duals := _duals(model, matrices, attempt):
            return replace(found, duals=duals)
        feasible.append(found)
    return min(feasible, key=lambda each: matrices.value(np.asarray(each.x)), default=found)


def _duals(model: Any, matrices: Matrices, attempt: _Attempt) -> Duals | None:
    """Return the duals, or None if the barrier's solution was too rough for Gurobi to find them.

    Gurobi gives the cost's derivative by each right side, which is minus the multiplier.
    """
    try:
        rows = -np.array(model.getAttr("Pi", model.getConstrs())) / attempt.cost_scale
        cones = -np.array(model.getAttr("QCPi", model.getQConstrs())) / attempt.cost_scale
    except gurobipy.GurobiError as error:
        if error.errno != GRB.Error.DATA_NOT_AVAILABLE:
            raise
        return None
    ends = np.cumsum([len(family.radius) for family in matrices.cones], dtype=int)
    return Duals(rows, np.split(cones, ends)[:-1], accurate=attempt is _FOR_PRICES)


def _optimise(model: Any) -> SolverResult:
    """Run Gurobi, and return how it ended.

    If it finds no solution, the constraints are solved alone to see whether they are the cause.
    Without an objective a model cannot be unbounded, and large costs cannot mislead the barrier.
    """
    outcome, status = _run(model), str(model.Status)
    if outcome == "no optimum" or (outcome == "infeasible" and not model.IsMIP):
        model.setObjective(0.0)
        outcome = "infeasible" if _run(model) == "infeasible" else "no optimum"
    return SolverResult("gurobi", outcome, status)


def _run(model: Any) -> Outcome:
    model.optimize()
    if model.Status == GRB.INTERRUPTED:
        raise KeyboardInterrupt
    return _OUTCOMES.get(model.Status, "finished")
