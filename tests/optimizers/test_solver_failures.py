"""Real solvers are made to fail by tight limits. No such failure may be called infeasible."""

from dataclasses import replace
from functools import partial

import gurobipy
import numpy as np
import pytest
import scs

import cosim
from optimizers.dispatch.dispatch_program import solve_dispatch
from optimizers.errors import InconclusiveError, InfeasibleError, SolverError
from optimizers.horizon import Horizon
from optimizers.solvers import conic
from optimizers.solvers.conic import Conic
from optimizers.solvers.matrices import Matrices
from optimizers.solvers.selection import SolverOptions, branch_and_bound, solve
from scenarios.devices.base import State
from tests.devices import fleet, scenario
from tests.optimizers.test_against_cvxpy import both_programs
from tests.optimizers.test_program import Market

CLARABEL = SolverOptions("clarabel")
# Clarabel cannot reach a tolerance of 0, so it ends with only an approximate certificate.
NO_EXACT_PROOF = {"tol_infeas_rel": 0.0, "max_iter": 15}


def assert_fails_without_saying_infeasible(attempt, cause):
    with pytest.raises(SolverError, match=cause) as raised:
        attempt()
    assert not isinstance(raised.value, InfeasibleError)
    assert "infeasible" not in str(raised.value).lower()
    return raised.value


def solving(status, options):
    return partial(solve, both_programs(0, "cone", status)[0], options)


def test_clarabel_out_of_iterations_is_a_failure_and_scs_takes_over(monkeypatch):
    monkeypatch.setitem(conic._CLARABEL, "max_iter", 1)
    once = replace(CLARABEL, retry=False)
    assert_fails_without_saying_infeasible(solving("optimal", once), "MaxIterations")
    assert solving("optimal", CLARABEL)() == "scs"


@pytest.mark.parametrize("status", ["optimal", "infeasible"])
def test_scs_out_of_iterations_proves_nothing(status, monkeypatch):
    attempt = solving(status, CLARABEL)
    monkeypatch.setitem(conic._CLARABEL, "max_iter", 1)
    monkeypatch.setattr(scs, "solve", partial(scs.solve, max_iters=20, eps_infeas=0.0))
    assert_fails_without_saying_infeasible(attempt, "MaxIterations; scs: ")


def test_an_approximate_certificate_is_inconclusive(monkeypatch):
    monkeypatch.setattr(conic, "_CLARABEL", conic._CLARABEL | NO_EXACT_PROOF)
    error = assert_fails_without_saying_infeasible(solving("infeasible", CLARABEL), "nor a proof")
    assert isinstance(error, InconclusiveError)


@pytest.mark.parametrize("solver", ["gurobi", "scip"])
def test_running_out_of_time_says_so(solver):
    hurried = SolverOptions(solver, time_limit_s=0.0)
    assert_fails_without_saying_infeasible(solving("optimal", hurried), "time_limit_seconds")


def test_gurobi_out_of_iterations_is_a_failure_and_clarabel_takes_over(monkeypatch):
    class Hurried(gurobipy.Model):
        def optimize(self):
            self.Params.BarIterLimit = 0
            super().optimize()

    monkeypatch.setattr(gurobipy, "Model", Hurried)
    assert_fails_without_saying_infeasible(solving("optimal", SolverOptions("gurobi")), "status")
    assert solving("optimal", SolverOptions("auto"))() == "clarabel"


@pytest.mark.parametrize("solver", ["gurobi", "scip"])
def test_branch_and_bound_never_calls_a_dispatch_infeasible(solver):
    matrices = Matrices(both_programs(0, "linear", "infeasible")[0])
    start = np.zeros(len(matrices.columns))
    attempt = partial(branch_and_bound, matrices, start, -1e9, SolverOptions(solver))
    assert_fails_without_saying_infeasible(attempt, "failed numerically")


def battery_dispatch(short_kwh, options=CLARABEL):
    """Dispatch a battery that starts with `short_kwh` too little to end where it must."""
    world = scenario(1)
    devices = fleet(world, battery={"unit_kw": 1, "efficiency": 1, "self_discharge_percent": 0})
    baseline = devices.baseline(np.ones((1, 1)))
    start = State(baseline.start.level - 1 - short_kwh, baseline.start.drive_kw)
    horizon = Horizon.of(range(1), start, world, baseline)
    return solve_dispatch(devices, horizon, Market(horizon, 0), ["relaxed"], options)


@pytest.mark.parametrize("solver", ["clarabel", "gurobi", "scip"])
def test_with_each_solver_the_leeway_covers_rounding_and_no_more(solver):
    assert battery_dispatch(5e-4, SolverOptions(solver)).schedule.p_kw == pytest.approx(-1, 1e-3)
    with pytest.raises(InfeasibleError, match="battery cannot deliver"):
        battery_dispatch(0.5, SolverOptions(solver))


def test_the_leeway_also_cures_an_inconclusive_solve(monkeypatch):
    statuses, run = [], Conic._clarabel

    def recorded(self, options):
        statuses.append(run(self, options | NO_EXACT_PROOF | {"max_iter": 30}))
        return statuses[-1]

    monkeypatch.setattr(Conic, "_clarabel", recorded)
    assert battery_dispatch(5e-4).schedule.p_kw == pytest.approx(-1, 1e-3)
    assert statuses[0] == "AlmostPrimalInfeasible"
    assert_fails_without_saying_infeasible(partial(battery_dispatch, 0.5), "failed numerically")


def test_a_failure_under_other_modes_leaves_the_first_modes_in_place(monkeypatch):
    failures, solve_conic = [], Conic.solve

    def hurried(self, time_limit_s, retry=True):
        if not retry:
            self._options = self._options | {"max_iter": 1}
            failures.append(self)
        return solve_conic(self, time_limit_s, retry)

    monkeypatch.setattr(Conic, "solve", hurried)
    settings = {
        "dispatch": {"cases": "dynamic", "solver": "clarabel"},
        "feeder.regulators": "locked",
        "fleet.pv_percent": 160,
        "pv": {"curtailment_percent": 60, "min_power_factor": 0.999},
    }
    assert cosim.simulate("tiny", settings=settings).summary["cases"]["dynamic"]["violations"] == 0
    assert failures
