"""Gurobi's solutions and prices, against Clarabel's and against programs solved by hand."""

from pathlib import Path

import gurobipy
import numpy as np
import pytest

import cosim
from optimizers.dispatch.dispatch_program import Solution
from optimizers.errors import SolverError
from optimizers.modelling.affine import Affine, cone
from optimizers.modelling.blocks import Block, Program
from optimizers.networks.base import PRICE_PARTS
from optimizers.solvers import matrices as matrices_module
from optimizers.solvers.conic import Conic
from optimizers.solvers.matrices import Matrices
from optimizers.solvers.selection import SolverOptions, solve

NETWORKS = ["three-phase", "branch-flow"]
ONE = np.zeros(1, dtype=int), np.zeros(1, dtype=int)  # the step and element of a single entry


def with_each_solver(command, study, settings, monkeypatch):
    """Return Clarabel's results, and those of Gurobi with no help from Clarabel."""

    def run(solver):
        return command(
            study, settings={**settings, "dispatch.cases": "dynamic", "dispatch.solver": solver}
        )

    by_clarabel = run("clarabel")
    monkeypatch.setattr(Conic, "solve", lambda *_: pytest.fail("Clarabel was asked to solve"))
    by_gurobi = run("gurobi")
    assert by_gurobi.summary["cases"]["dynamic"]["solver"] == "gurobi"
    return by_clarabel, by_gurobi


def assert_same_prices(by_clarabel, by_gurobi):
    """Each price agrees within 2 % or, if it is almost 0, within a cent for a MWh."""
    expected, found = by_clarabel.tables["prices"], by_gurobi.tables["prices"]
    assert found["cleared"].all()
    for column in ("p_per_mwh", "q_per_mvarh", "p_congestion_per_mwh", "p_voltage_per_mwh"):
        assert found[column].tolist() == pytest.approx(expected[column].tolist(), 0.02, 0.01)


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("step_percent", [5, 400, 850])
def test_hca_finds_clarabels_capacity_and_prices(network, step_percent, monkeypatch):
    """The larger steps try levels that overload the feeder several times over."""
    hca = {"step_percent": step_percent, "max_percent": 1000}
    settings = {"dispatch.network": network, "hca": hca}
    both = with_each_solver(cosim.hca, "tiny", settings, monkeypatch)
    expected, found = (each.summary["cases"]["dynamic"]["capacity_percent"] for each in both)
    assert found == expected < 400
    assert_same_prices(*both)


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize(
    "limit",
    [
        {"time.start": "2021-01-15T17:00", "limits.import_kw": 36},
        {"feeder.ratings": {"line.*": 3}, "pv.curtailment_percent": 60},
    ],
    ids=["imports", "ampacity"],
)
def test_the_price_of_congestion_is_clarabels(network, limit, monkeypatch):
    """Both solve the same last program, because rounds can end at different linearisations."""
    priced, prices = [], Solution.prices
    monkeypatch.setattr(Solution, "prices", lambda self: priced.append(self) or prices(self))
    dispatch = {"cases": "dynamic", "network": network, "solver": "gurobi"}
    with monkeypatch.context() as patch:
        patch.setattr(Conic, "solve", lambda *_: pytest.fail("Clarabel was asked to solve"))
        cosim.simulate("tiny", settings={**limit, "dispatch": dispatch})
    (solution,) = priced
    found_per_mwh = 1e3 * solution.terms.prices().parts
    solve(solution.program, SolverOptions("clarabel"))
    expected_per_mwh = 1e3 * solution.terms.prices().parts
    assert np.abs(expected_per_mwh[:, PRICE_PARTS.index("congestion")]).max() > 10
    assert found_per_mwh == pytest.approx(expected_per_mwh, rel=0.02, abs=0.01)


def test_a_penalty_of_a_million_dollars_gives_clarabels_violations(monkeypatch):
    Path("devices.csv").write_text("kind,bus,kw\npv,83,4000\nbattery,83,2000\n")
    settings = {
        "time": {"start": "2021-05-15T12:00", "hours": 1},
        "fleet": {"placement": "devices.csv", "heat_pump_percent": 0, "ev_percent": 0},
    }
    both = with_each_solver(cosim.simulate, None, settings, monkeypatch)
    expected, found = (each.summary["cases"]["dynamic"] for each in both)
    assert found["violations"] == expected["violations"] > 100
    assert found["obstacles"] == expected["obstacles"]


def inverter(rating_kva):
    """Return the program: maximise 3 p + 4 q, with p² + q² <= rating² and p + q <= 2 rating.

    The optimum is (p, q) = rating (0.6, 0.8), where one more kVA is worth 5.
    """
    block = Block(["inverter"])
    p, q = block.vector("p", *ONE, nonneg=True), block.vector("q", *ONE)
    block.add("total", p + q <= 2 * rating_kva, *ONE)
    block.add("kva", cone(Affine(np.array([2.0 * rating_kva])), 2 * p, 2 * q), *ONE)
    return Program((-3 * p - 4 * q).sum(), [block])


def test_the_duals_of_a_cone_are_those_found_by_hand():
    program = inverter(10)
    assert solve(program, SolverOptions("gurobi")) == "gurobi"
    total, kva = (family.item.dual for family in program.constraints)
    assert total == pytest.approx([0], abs=1e-4)
    assert 2 * kva[0] == pytest.approx([5, -3, -4], rel=1e-3)  # the cone's entries are doubled


@pytest.mark.parametrize("rating_kva", [10, 1e6])
@pytest.mark.parametrize(
    ("point", "share"),
    [((0.6, 0.8), 0), ((0.66, 0.88), 0.1), ((0, -1.5), 0.5), ((1.5, 0), 0.5)],
)
def test_a_violation_is_a_share_of_its_constraint_at_any_size(rating_kva, point, share):
    violation = Matrices(inverter(rating_kva)).violation(rating_kva * np.array(point))
    assert violation == pytest.approx(share, abs=1e-12)


def test_equations_and_signs_are_checked_too():
    block = Block(["a"])
    x, y = block.vector("x", *ONE, nonneg=True), block.vector("y", *ONE)
    block.add("balance", x + y == 1000, *ONE)
    violation = Matrices(Program(x.sum(), [block])).violation
    assert violation(np.array([300.0, 500.0])) == pytest.approx(200 / 800)
    assert violation(np.array([-0.5, 1000.5])) == pytest.approx(0.5)


@pytest.mark.parametrize("factor", [1.001, np.nan])
def test_a_wrong_solution_is_refused_although_gurobi_calls_it_optimal(factor, monkeypatch):
    class Wrong(gurobipy.Model):
        def getAttr(self, name, *items):
            values = super().getAttr(name, *items)
            return [factor * value for value in values] if name == "X" else values

    monkeypatch.setattr(gurobipy, "Model", Wrong)
    with pytest.raises(SolverError, match="no accurate solution"):
        solve(inverter(10), SolverOptions("gurobi"))
    assert solve(inverter(10), SolverOptions("auto")) == "clarabel"


@pytest.mark.parametrize("failures", ["every solve", "the first scale"])
def test_clarabel_prices_a_market_for_which_gurobi_has_no_accurate_duals(failures, monkeypatch):
    class WithoutDuals(gurobipy.Model):
        def optimize(self):
            if failures == "every solve" or not self.Params.NumericFocus:
                self.Params.QCPDual = 0
            super().optimize()
            self.Params.QCPDual = 1

    settings = {"feeder.ratings": {"line.*": 3}, "pv.curtailment_percent": 60}
    by_clarabel = cosim.simulate("tiny", settings={**settings, "dispatch.solver": "clarabel"})
    monkeypatch.setattr(gurobipy, "Model", WithoutDuals)
    by_gurobi = cosim.simulate("tiny", settings={**settings, "dispatch.solver": "gurobi"})
    expected, found = (each.tables["prices"]["p_per_mwh"] for each in (by_clarabel, by_gurobi))
    assert found.tolist() == pytest.approx(expected.tolist(), rel=0.02)


def test_no_name_is_made_for_a_program_that_is_only_solved(monkeypatch):
    monkeypatch.setattr(matrices_module, "entry_names", lambda _: pytest.fail("a name was made"))
    assert solve(inverter(10), SolverOptions("gurobi")) == "gurobi"
