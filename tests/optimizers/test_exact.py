"""Branch and bound, and the LP and MPS files, against SCIP and the default dispatch."""

import re
from pathlib import Path

import gurobipy
import numpy as np
import pandas as pd
import pyscipopt
import pytest

import cosim
from optimizers.solvers.scip import plain_numbers

DYNAMIC = {"dispatch.cases": "dynamic"}
BINDING = {**DYNAMIC, "feeder.regulators": "locked", "fleet.pv_percent": 100}


def solved_by_scip(path):
    model = pyscipopt.Model()
    model.hideOutput()
    with plain_numbers():
        model.readProblem(str(path))
    model.setParams({"limits/gap": 1e-3, "presolving/donotmultaggr": True})
    model.optimize()
    return model.getObjVal(), model.getDualbound()


@pytest.mark.parametrize("network", ["three-phase", "branch-flow"])
@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_a_written_program_has_readable_names_and_our_optimum(cli, network, suffix):
    settings = {**DYNAMIC, "dispatch.network": network, "dispatch.horizon_hours": 2}
    cosim.simulate("tiny", settings=settings, out="run")
    assert cli("export", "run", "--format", suffix, "--to", "models")[0] == 0
    index = pd.read_csv("models/horizons.csv")
    assert list(index["steps"]) == [2, 1]
    text = Path("models", index["file"][0]).read_text()
    assert re.search(r"is_discharging\(battery_\w+,1\)", text)
    assert re.search(r"energy_balance\(battery_\w+,0\)", text)
    for row in index.itertuples():
        assert solved_by_scip(Path("models", row.file))[0] == pytest.approx(row.objective, rel=2e-3)


def test_an_ieee_123_horizon_written_by_gurobipy_and_solved_by_scip_agrees_with_ours():
    noon = {"time": {"start": "2021-05-15T12:00", "hours": 2}}
    results = cosim.simulate(settings={**BINDING, **noon})
    assert results.summary["cases"]["dynamic"]["v_max_pu"] > 1.0495
    ours = pd.read_csv(cosim.export(results, format="mps", to="models")).iloc[0]
    assert ours["binaries"] > 50
    best, bound = solved_by_scip(Path("models", ours["file"]))
    assert (best, bound) == pytest.approx((ours["objective"],) * 2, rel=2e-3)
    assert best == pytest.approx(results.summary["cases"]["dynamic"]["objective"], rel=0.01)


@pytest.mark.parametrize("solver", ["gurobi", "scip"])
def test_the_search_starts_from_the_default_solution(solver, monkeypatch):
    """With no node to explore, the only solution that a solver can have is the one it is given."""
    found = []

    class Gurobi(gurobipy.Model):
        def optimize(self):
            if self.IsMIP:
                self.Params.NodeLimit = self.Params.Heuristics = self.Params.Presolve = 0
            super().optimize()
            found.append(self.SolCount)

    class Scip(pyscipopt.Model):
        def optimize(self):
            self.setParam("limits/nodes", 0)
            self.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
            super().optimize()
            found.append(self.getNSols())

    monkeypatch.setattr(gurobipy, "Model", Gurobi)
    monkeypatch.setattr(pyscipopt, "Model", Scip)
    cosim.simulate("tiny", settings={**DYNAMIC, "dispatch": {"exact": True, "solver": solver}})
    assert found
    assert all(found)


@pytest.mark.parametrize("seed", range(6))
def test_the_default_path_is_within_one_percent_where_relaxed_stores_burn_energy(seed):
    rng = np.random.default_rng(seed)
    settings = {
        **BINDING,
        "time.start": f"2021-05-15T{rng.integers(10, 14)}:00",
        "fleet": {
            "pv_percent": rng.integers(130, 200),
            "battery_percent": rng.integers(4, 30),
        },
        "pv": {"curtailment_percent": 60, "min_power_factor": 0.999},
    }
    default, *exact = (
        cosim.simulate("tiny", settings=settings | more).summary["cases"]["dynamic"]
        for more in ({}, *({"dispatch": {"exact": True, "solver": s}} for s in ("gurobi", "scip")))
    )
    assert default["relaxation_gap"] > 0.001
    for case in exact:
        assert default["objective"] == pytest.approx(case["objective"], rel=0.01)


def test_running_out_of_time_keeps_the_default_solution_and_says_so():
    hurried = {"exact": True, "solver": "scip", "gap_percent": 0, "time_limit_seconds": 1e-6}
    settings = {  # the relaxation burns energy, so its bound cannot end the search first
        **BINDING,
        "fleet.pv_percent": 160,
        "pv": {"curtailment_percent": 60, "min_power_factor": 0.999},
    }
    results = cosim.simulate("tiny", settings={**settings, "dispatch": hurried})
    case, default = results.summary["cases"]["dynamic"], cosim.simulate("tiny", settings=settings)
    assert case["exact"]["timed_out"] == 1
    assert case["exact"]["gap_percent"] > 0
    assert any("ran out of time" in warning for warning in results.summary["warnings"])
    assert case["objective"] == pytest.approx(
        default.summary["cases"]["dynamic"]["objective"], 1e-2
    )


def test_without_a_gurobi_licence_scip_writes_the_file(monkeypatch):
    results = cosim.simulate("tiny", settings=DYNAMIC)
    monkeypatch.setenv("GRB_LICENSE_FILE", "missing.lic")
    ours = pd.read_csv(cosim.export(results, format="mps", to="models")).iloc[0]
    assert "SCIP" in Path("models", ours["file"]).read_text()
    assert solved_by_scip(Path("models", ours["file"]))[0] == pytest.approx(ours["objective"], 2e-3)


@pytest.mark.built
def test_a_dispatch_that_cannot_hold_is_explained_by_its_limit_and_its_devices():
    results = cosim.simulate("tiny", settings={**DYNAMIC, "limits.export_kw": 10}, out="run")
    case = results.summary["cases"]["dynamic"]
    assert case["worst_violation"]["kind"] == "export"
    assert (case["obstacles"][0]["kind"], case["obstacles"][0]["rule"]) == ("pv", "fixed_power")
    first, others = case["obstacles"][0]["first"], case["obstacles"][0]["count"] - 1
    report = Path("run/report.html").read_text("utf-8")
    assert first.startswith("pv_")
    assert f"{first} and {others} more may not be curtailed" in report


def test_asking_for_a_program_that_does_not_exist_is_bad_input(cli):
    cosim.simulate("tiny", out="run")
    export = ("export", "run", "--to", "models", "--format")
    assert "from 1 to 1" in cli(*export, "lp", "--horizon", 2)[2]
    assert "no program" in cli(*export, "lp", "--case", "static")[2]
    assert cli(*export, "csv", "--horizon", 1)[0] == 2
    assert not Path("models").exists()
