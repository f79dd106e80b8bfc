"""Random programs, written once in our modelling layer and once in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

from optimizers.errors import InfeasibleError, SolverError
from optimizers.modelling.affine import cone, squares
from optimizers.modelling.blocks import Block, Program
from optimizers.solvers.conic import Conic
from optimizers.solvers.selection import SolverOptions, solve

SIZE, SEEDS = 6, range(5)
KINDS = ["linear", "quadratic", "cone"]
SOLVERS = ["clarabel", "scs", "gurobi", "scip"]


def both_programs(seed, kind, status):
    """Return our program, its x, CVXPY's problem and its x, with the constraints in one order.

    The data are random, so an optimum and its duals are unique.
    """
    rng, block = np.random.default_rng(seed), Block(["a"])
    inside = rng.uniform(0.5, 1.5, SIZE)  # a strictly feasible point
    equations, rows = rng.normal(size=(2, SIZE)), rng.normal(size=(4, SIZE))
    sides, tilt = rng.normal(size=(2, 3, SIZE)), 0.1 * rng.normal(size=(3, SIZE))
    price, weight = rng.normal(size=SIZE), rng.uniform(0.2, 2, 4)
    repeated, floor, slack = rng.integers(-SIZE, SIZE, 4), rng.random(3), rng.uniform(0.1, 1, 4)

    def labels(count):
        return np.arange(count), np.zeros(count, dtype=int)

    def linear_constraints(x, spare):
        constraints = [
            equations @ x - equations @ inside == 0,
            rows @ x <= rows @ inside + slack,
            x / 2 <= 2,
            x[repeated[:3]] + spare >= floor / 2,
        ]
        if status == "infeasible":
            constraints.append(rows[:1] @ x >= rows[:1] @ inside + 2)
        return constraints

    def cone_parts(x):
        return tilt @ (x - inside) + 0.5, sides[0] @ (x - inside), sides[1] @ (x - inside) + 0.1

    spare_price = -1 if status == "unbounded" else 5  # nothing bounds `spare` from above
    x, spare = (block.vector(n, *labels(k), nonneg=True) for n, k in (("x", SIZE), ("spare", 3)))
    their_x, their_spare = cp.Variable(SIZE, nonneg=True), cp.Variable(3, nonneg=True)
    cost = price @ x + spare_price * spare.sum() + 7
    their_cost = price @ their_x + spare_price * cp.sum(their_spare) + 7
    for constraint in linear_constraints(x, spare):
        block.add("row", constraint, *labels(constraint.expression.size))
    theirs = linear_constraints(their_x, their_spare)
    if kind != "linear":
        cost += squares(weight, rows @ x - 1) + 0.5 * squares(weight, x[repeated] - 2)
        their_cost += weight @ (
            cp.square(rows @ their_x - 1) + cp.square(their_x[repeated] - 2) / 2
        )
    if kind == "cone":
        block.add("cone", cone(*cone_parts(x)), *labels(3))
        top, *rest = cone_parts(their_x)
        theirs.append(cp.SOC(top, cp.vstack(rest)))
    problem = cp.Problem(cp.Minimize(their_cost), theirs)
    problem.solve(cp.CLARABEL)
    assert problem.status == status
    return Program(cost, [block]), x, problem, their_x


@pytest.fixture(params=SOLVERS)
def solver(request, monkeypatch):
    """The solver's name and options. SCS runs only after Clarabel has failed."""
    if request.param == "scs":
        monkeypatch.setattr(Conic, "_clarabel", lambda *_: "NumericalError")
    return request.param, SolverOptions(request.param.replace("scs", "clarabel"), gap=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_and_its_duals_are_cvxpys(kind, solver):
    name, options = solver
    for seed in SEEDS:
        program, x, problem, their_x = both_programs(seed, kind, "optimal")
        assert solve(program, options) == name
        assert program.objective.value == pytest.approx(problem.value, rel=1e-4)
        assert x.value == pytest.approx(their_x.value, abs=1e-2)
        if name == "scip":  # it gives no duals
            continue
        for family, theirs in zip(program.constraints, problem.constraints, strict=True):
            dual = theirs.dual_value
            if family.item.sense == "cone":
                dual = np.column_stack([dual[0], dual[1].T])
            assert family.item.dual == pytest.approx(dual, rel=1e-2, abs=1e-2)


def test_scaling_the_rows_leaves_the_duals_as_they_were():
    program, _, problem, _ = both_programs(0, "cone", "optimal")
    solve(program, SolverOptions("clarabel", rough=True))
    expected = problem.constraints[0].dual_value
    assert program.constraints[0].item.dual == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_an_infeasible_program_is_called_infeasible(kind, solver):
    for seed in SEEDS:
        with pytest.raises(InfeasibleError, match="proves"):
            solve(both_programs(seed, kind, "infeasible")[0], solver[1])


@pytest.mark.parametrize("kind", KINDS)
def test_an_unbounded_program_is_neither_solved_nor_called_infeasible(kind, solver):
    for seed in SEEDS:
        with pytest.raises(SolverError, match="unbounded") as raised:
            solve(both_programs(seed, kind, "unbounded")[0], solver[1])
        assert not isinstance(raised.value, InfeasibleError)
        assert "infeasible" not in str(raised.value).lower()
