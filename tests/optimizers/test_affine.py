"""The modelling layer, against NumPy and a problem solved by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optimizers.modelling.affine import Affine, cone, joined, squares
from optimizers.modelling.blocks import Block, Program
from optimizers.solvers.selection import SolverOptions, solve


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 5))
def test_an_expression_has_the_value_that_numpy_gives(seed, steps, elements):
    rng, block = np.random.default_rng(seed), Block(["element"] * elements)
    free, factor = rng.random((steps, elements)) < 0.7, rng.normal(size=(steps, elements))
    variable, numbers = block.variable("x", free), rng.normal(size=free.shape) * free
    for family in block.variables:
        family.item.value = numbers[free]
    matrix, into = rng.normal(size=(3, 2 * free.size)), rng.integers(0, 2, elements)

    def worked(x, join):
        shifted = join([factor[:1], x[:-1]], 0)
        return matrix @ join([(2 - factor * x).T, (shifted - x + factor[0]).T], 1).reshape(-1)

    assert worked(variable, joined).value == pytest.approx(worked(numbers, np.concatenate))
    assert (variable + 1).added_up(into, 2).value == pytest.approx((numbers + 1) @ np.eye(2)[into])
    cost = squares(factor**2, variable - 1) + variable[factor > 0].sum()
    assert cost.value == pytest.approx(
        (factor**2 * (numbers - 1) ** 2).sum() + numbers[factor > 0].sum()
    )


def test_a_variable_is_never_broadcast_in_silence():
    with pytest.raises(ValueError, match="shapes"):
        Block(["a"]).variable("x", np.ones((1, 2), bool)) + Affine(np.zeros((3, 2)))


@pytest.mark.parametrize("solver", ["clarabel", "gurobi", "scip"])
def test_each_solver_finds_the_nearest_point_of_a_disc(solver):
    block, zero = Block(["a"]), np.zeros(1, int)
    x, y = (block.vector(name, zero, zero) for name in "xy")
    block.add("disc", cone(np.array([5.0]), x, y), zero, zero)
    program = Program(squares(1.0, x - 6) + squares(1.0, y - 8), [block])
    assert solve(program, SolverOptions(solver)) == solver
    assert (x.value[0], y.value[0], program.objective.value) == pytest.approx((3, 4, 25), rel=5e-3)
