"""The solvers agree on a dispatch, and one takes over when another fails."""

import gurobipy
import pytest

import cosim
from optimizers.solvers.conic import Conic
from optimizers.solvers.gurobi_licence import gurobi_session
from tests.plain_opendss import assert_replays
from tests.service import assert_same_service

STUDIES = {
    "overvoltage binds": {"fleet.pv_percent": 125, "feeder.regulators": "locked"},
    "imports bind": {
        "time.start": "2021-01-15T17:00",
        "limits.import_kw": 36,
        "fleet.ev_percent": 4,
    },
}


def dynamic(study, **dispatch):
    settings = {**STUDIES[study], "dispatch": {"cases": "dynamic", **dispatch}}
    results = cosim.simulate("tiny", settings=settings)
    assert_same_service(results)
    return results.summary["cases"]["dynamic"]


@pytest.mark.parametrize("study", STUDIES)
def test_gurobi_scip_and_the_default_path_agree(study, monkeypatch):
    binaries = []

    class Watched(gurobipy.Model):
        def optimize(self, *arguments):
            super().optimize(*arguments)
            binaries.append(self.NumIntVars)

    monkeypatch.setattr(gurobipy, "Model", Watched)
    static = cosim.simulate("tiny", settings={**STUDIES[study], "dispatch.cases": "static"})
    assert static.summary["cases"]["static"]["violations"] > 0
    proven = {"exact": True, "gap_percent": 1e-4}
    opened = [dynamic(study, solver="clarabel"), dynamic(study, solver="scip", **proven)]
    assert not binaries
    exact = dynamic(study, solver="gurobi", **proven)
    assert max(binaries) > 0
    cases = [exact, dynamic(study), *opened]
    assert [case["solver"] for case in cases] == ["gurobi", "gurobi", "clarabel", "clarabel+scip"]
    for case in cases:
        assert case["violations"] == 0
        assert case["objective"] == pytest.approx(exact["objective"], rel=0.005)


def test_a_model_too_large_for_the_licence_goes_to_an_open_solver_or_says_why():
    with gurobi_session() as session:
        if session.admits(10**6):
            pytest.skip("this licence admits any model")
    day = {"time.hours": 24, "dispatch.cases": "dynamic"}
    assert cosim.simulate("tiny", settings=day).summary["cases"]["dynamic"]["solver"] == "clarabel"
    with pytest.raises(cosim.InputError, match="licence does not admit"):
        cosim.simulate("tiny", settings={**day, "dispatch.solver": "gurobi"})


def test_the_next_solver_takes_over_and_total_failure_is_no_capacity(monkeypatch):
    settings = {"dispatch.solver": "clarabel"}
    expected = cosim.simulate("tiny", settings=settings).summary["cases"]["dynamic"]["objective"]
    monkeypatch.setattr(Conic, "_clarabel", lambda *_: "NumericalError")
    case = cosim.simulate("tiny", settings=settings).summary["cases"]["dynamic"]
    assert (case["solver"], case["objective"]) == ("scs", pytest.approx(expected, rel=1e-3))
    monkeypatch.setattr(Conic, "_scs", lambda *_: "failed")
    with pytest.raises(cosim.SolverError, match="NumericalError"):
        cosim.hca("tiny", settings=settings)


def test_a_penetration_on_the_edge_is_solved_although_its_first_linearisation_fails(tmp_path):
    settings = {
        "feeder.ratings": {"line.*": 400},
        "fleet.pv_percent": 101,
        "heat_pump": {"cop_loss_percent_per_c": 0, "capacity_loss_percent_per_c": 0},
        "dispatch.cases": "dynamic",
    }
    results = cosim.simulate(settings=settings)
    case = results.summary["cases"]["dynamic"]
    assert (case["solver"], case["violations"]) == ("clarabel", 0)
    assert case["loading_max_percent"] > 99.8
    assert_replays(results, "dynamic", tmp_path / "replay")
