"""Every operation of the modelling layer gives what NumPy gives, or an error with a remedy."""

import numpy as np
import pytest
from scipy.sparse import csr_array, csr_matrix

from optimizers.errors import InfeasibleError, SolverError
from optimizers.modelling.affine import FREE, Affine, Constraint, Cost, cone, joined, squares
from optimizers.modelling.blocks import Block, Program
from optimizers.solvers.conic import Conic
from optimizers.solvers.selection import SolverOptions, solve, solve_mixed_integer

SOLVERS = ["clarabel", "gurobi", "scip"]
ALL = np.ones((2, 3), dtype=bool)


def random_operation(rng, shape):
    """Return a function that can be applied to an array or to an expression of this shape."""
    rows, columns = shape
    constant = rng.uniform(0.5, 2, [(), (columns,), (rows, 1), shape][rng.integers(4)])
    counts = rng.integers(1, 9, shape).astype(np.uint8)  # negating these would wrap around
    mask, kept_rows = rng.random(shape) < 0.6, rng.random(rows) < 0.6
    mask[0, 0] = kept_rows[0] = True
    some_rows, some_columns = rng.integers(-rows, rows, 3), rng.integers(-columns, columns, 3)
    left, right = rng.normal(size=(2, rows)), rng.normal(size=(columns, 3))
    into, axis = rng.integers(0, 3, columns), int(rng.integers(-2, 2))

    def either(symbolic, numeric):
        return lambda x: symbolic(x) if isinstance(x, Affine) else numeric(x)

    operations = [
        lambda x: x + constant,
        lambda x: constant - x,
        lambda x: x - counts,
        lambda x: x - constant.tolist(),
        lambda x: constant * x,
        lambda x: x * mask,
        lambda x: x / constant,
        lambda x: -x + 2 * x[::-1, ::-1],
        lambda x: x.T,
        lambda x: x.reshape((columns, -1)),
        lambda x: x[:, some_columns],
        lambda x: x[some_rows],
        lambda x: x[some_rows, some_columns][None],
        lambda x: x[kept_rows],
        lambda x: x[mask][..., None],
        lambda x: x[-1, -1].reshape(1, 1),
        lambda x: left @ x,
        lambda x: csr_array(left) @ x,
        lambda x: x @ right,
        lambda x: x @ csr_array(right),
        lambda x: (left[0] @ x)[None],
        lambda x: (x @ right[:, 0])[None],
        lambda x: (x[0] @ right)[None],
        lambda x: (right[:, 0] @ x[0]).reshape(1, 1),
        lambda x: x.sum(axis)[None],
        lambda x: x.sum().reshape(1, 1),
        lambda x: sum(x)[None],
        either(lambda x: Affine(constant) * x * Affine(mask), lambda x: constant * x * mask),
        either(lambda x: Affine(left) @ x @ Affine(right), lambda x: left @ x @ right),
        either(lambda x: x + x[0].broadcast_to(shape), lambda x: x + x[0]),
        either(lambda x: x.added_up(into, 3), lambda x: x @ np.eye(3)[into]),
        either(
            lambda x: joined([x, counts, -x], axis), lambda x: np.concatenate([x, counts, -x], axis)
        ),
    ]
    return operations[rng.integers(len(operations))]


def test_random_expressions_have_the_values_and_the_matrices_that_numpy_gives():
    for seed in range(200):
        rng, block = np.random.default_rng(seed), Block("abcd")
        shape = tuple(rng.integers(1, 5, 2))
        free = rng.random((2, *shape)) < 0.7
        numbers = rng.normal(size=free.shape) * free
        found = block.variable("x", free[0]) - 3 * block.variable("y", free[1])
        expected = numbers[0] - 3 * numbers[1]
        for _ in range(6):
            operation = random_operation(rng, expected.shape)
            found, expected = operation(found), operation(expected)
        columns = Program(FREE, [block]).columns
        columns.assign(numbers[free])
        matrix, constant = columns.matrix([found])
        assert found.shape == expected.shape, seed
        assert np.allclose(found.value, expected), seed
        assert np.allclose(matrix @ numbers[free] + constant, expected.ravel()), seed
        weight = rng.integers(0, 3, expected.shape[1])
        cost = (3 * squares(weight, found) - found.sum() - Cost(found[:1, 0])) / 2
        by_hand = (3 * (weight * expected**2).sum() - expected.sum() - expected[0, 0]) / 2
        assert cost.value == pytest.approx(by_hand), seed


def test_a_column_may_be_chosen_twice():
    block = Block("abc")
    x = block.variable("x", ALL)
    block.variables[0].item.value = np.arange(1.0, 7)
    assert x[:, [0, 0, 1]].value.tolist() == [[1, 1, 2], [4, 4, 5]]


# Each mistake, in terms of a 2 × 3 variable x in a block b, and a part of the remedy.
MISTAKES = [
    (lambda b, x: 0 <= x <= 1, "two constraints"),
    (lambda b, x: (x >= 0) and (x <= 1), "two constraints"),
    (lambda b, x: x == x[::-1] == 1, "two constraints"),
    (lambda b, x: x or 0, r"\.value"),
    (lambda b, x: x != 1, "Use <=, >= or =="),
    (lambda b, x: x < 1, "Use <=, >= or =="),
    (lambda b, x: np.ones(3) < x, "Use <=, >= or =="),
    (lambda b, x: max(x, 0), "Use <=, >= or =="),
    (lambda b, x: x[0] + x, "broadcast_to"),
    (lambda b, x: np.ones((2, 3)) >= x[:1], "broadcast_to"),
    (lambda b, x: x[0] * np.ones((2, 3)), "broadcast_to"),
    (lambda b, x: x * x, r"squares\(\)"),
    (lambda b, x: x**2, r"squares\(\)"),
    (lambda b, x: abs(x), r"cone\(\)"),
    (lambda b, x: x @ x.T, "constants only"),
    (lambda b, x: 1 / x, "constants only"),
    (lambda b, x: x / x, "constants only"),
    (lambda b, x: x / np.arange(3), "Leave those entries out"),
    (lambda b, x: np.ones((4, 6)) @ x, "that fit"),
    (lambda b, x: 2 @ x, r"Use \*"),
    (lambda b, x: csr_matrix(np.eye(3)) * x[0], "with @"),
    (lambda b, x: x * np.full(3, 1j), r"\.real"),
    (lambda b, x: csr_array(1j * np.eye(2)) @ x, r"\.real"),
    (lambda b, x: x + None, "real numbers"),
    (lambda b, x: x[:, 0] <= [x[0, 1], x[1, 1]], r"joined\(\)"),
    (lambda b, x: np.where(ALL, x, 0), r"joined\(\)"),
    (lambda b, x: np.hstack([x, x]), r"joined\(\)"),
    (lambda b, x: sum(x.sum()), "0-d"),
    (lambda b, x: x.added_up(np.array([0, 1, 2]), 2), "from 0 to 1"),
    (lambda b, x: x.added_up(np.array([0, -1, 1]), 2), "from 0 to 1"),
    (lambda b, x: x.added_up(np.array([0]), 2), "for each of its columns"),
    (lambda b, x: x[0].added_up(np.array([0, 0, 1]), 2), "needs a matrix"),
    (lambda b, x: x.value, "Solve its program"),
    (lambda b, x: squares([1, -1, 1], x), "0 or more"),
    (lambda b, x: squares(ALL, x[0]), "broadcast to the expression"),
    (lambda b, x: -squares(1, x), "convex"),
    (lambda b, x: np.float64(-2) * squares(1, x), "convex"),
    (lambda b, x: x.sum() - squares(1, x), "convex"),
    (lambda b, x: np.ones(6) * squares(1, x), "one number"),
    (lambda b, x: squares(1, x) + x, r"\.sum\(\)"),
    (lambda b, x: Program(x, [b]), r"\.sum\(\)"),
    (lambda b, x: squares(1, x) <= 1, r"cone\(\)"),
    (lambda b, x: x.sum() >= squares(1, x), "only in the objective"),
    (lambda b, x: cone(x[0, 0], x[1]), "broadcast_to"),
    (lambda b, x: cone(x, x.T), "shape"),
    (lambda b, x: cone(x), "at least one side"),
    (lambda b, x: Constraint("at least", x), "at most"),
    (lambda b, x: b.require("c", np.zeros((2, 3)) <= 1), r"Affine\(\)"),
    (lambda b, x: b.require("c", x <= 1, ALL[:1]), "constraint's shape"),
    (lambda b, x: b.require("c", x <= 1, ALL[:, 0]), "constraint's shape"),
    (lambda b, x: b.require("c", x <= 1, 1 * ALL), "booleans"),
    (lambda b, x: b.require("c", x[0] <= 1), r"add\(\)"),
    (lambda b, x: b.require("c", cone(1, x)), r"add\(\)"),
    (lambda b, x: b.add("c", x <= 1, [], []), "for each entry"),
    (lambda b, x: b.vector("y", [0, 1], [0]), "for each entry"),
    (lambda b, x: b.variable("y", ALL[0]), r"vector\(\)"),
    (lambda b, x: Program(FREE, [b, b]), "each block once"),
    (lambda b, x: solve(Program(x.sum(), []), SolverOptions()), "x is in no block"),
]


@pytest.mark.parametrize(("mistake", "remedy"), MISTAKES)
def test_a_mistake_raises_an_error_that_names_the_remedy(mistake, remedy):
    block = Block("abc")
    with pytest.raises((TypeError, ValueError, ZeroDivisionError), match=remedy):
        mistake(block, block.variable("x", ALL))


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_number_that_is_not_finite_is_traced_to_its_constraint_or_the_objective(solver, bad):
    for make in (lambda x: bad * x <= 1, lambda x: x >= bad, lambda x: x == bad):
        block = Block("abc")
        block.require("faulty", make(block.variable("x", ALL)))
        with pytest.raises(SolverError, match="constraint faulty holds NaN"):
            solve(Program(FREE, [block]), SolverOptions(solver))
    for make in (lambda x: bad * x.sum(), lambda x: squares(bad, x), lambda x: squares(1, x + bad)):
        block = Block("abc")
        with pytest.raises(SolverError, match="objective holds NaN"):
            solve(Program(make(block.variable("x", ALL)), [block]), SolverOptions(solver))


@pytest.mark.parametrize("solver", [*SOLVERS, "scs"])
def test_an_infinite_bound_is_no_bound(solver, monkeypatch):
    block = Block("abc")
    x = block.variable("x", ALL)
    block.require("most", x <= np.array([1, np.inf, 2]))
    if solver == "scs":
        monkeypatch.setattr(Conic, "_clarabel", lambda *_: "NumericalError")
    options = SolverOptions("clarabel" if solver == "scs" else solver)
    assert solve(Program(squares(1, x - 5), [block]), options) == solver
    assert x.value[0] == pytest.approx([1, 5, 2], abs=0.05)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("with_variables", [False, True])
@pytest.mark.parametrize(
    "make", [lambda c: Affine([1.0]) <= c, lambda c: Affine([2.0]) == c, lambda c: cone([c], 1.0)]
)
def test_a_constraint_on_constants_alone_still_counts(solver, with_variables, make):
    def solve_with(constant):
        block = Block("abc")
        x = block.variable("x", ALL & with_variables)
        block.add("constants", make(constant), [0], [0])
        solve(Program(squares(1, x), [block]), SolverOptions(solver))

    solve_with(2.0)
    with pytest.raises(InfeasibleError):
        solve_with(-2.0)


def test_a_program_is_refused_by_a_solver_that_would_ignore_its_integers():
    block = Block("abc")
    x = block.variable("x", ALL, whole=True)
    program = Program(squares(1, x - 1.3), [block])
    with pytest.raises(ValueError, match="solve_mixed_integer"):
        solve(program, SolverOptions("clarabel"))
    assert solve_mixed_integer(program, SolverOptions("clarabel")) == "scip"
    assert x.value == pytest.approx(1)
