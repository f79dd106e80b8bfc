"""The generated feeders of the benchmarks are what their module says."""

import runpy
from pathlib import Path

import pytest

import cosim
from tests.plain_opendss import compile_master

GENERATED = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "generated.py"))


def test_one_main_feeder_is_as_large_as_ckt5_and_healthy(tmp_path):
    dss = compile_master(GENERATED["radial"](tmp_path, size=1))
    dss.Text.Command("solve")
    assert dss.Circuit.NumBuses() == pytest.approx(2998, rel=0.1)
    assert dss.Loads.Count() == pytest.approx(1379, rel=0.1)
    assert 0.95 < min(dss.Circuit.AllBusMagPu()) < max(dss.Circuit.AllBusMagPu()) < 1.05


def test_the_network_is_meshed_and_its_seed_decides_it(tmp_path):
    first, again = (GENERATED["meshed"](tmp_path / name) for name in "ab")
    assert first.read_text() == again.read_text()
    dss = compile_master(first)
    dss.Text.Command("solve")
    assert dss.Solution.Converged()
    assert dss.Lines.Count() + dss.Transformers.Count() > dss.Circuit.NumBuses() + 100


def test_the_fast_search_stops_at_a_failure_that_higher_levels_hide_on_an_overloaded_network():
    master, settings = GENERATED["meshed"](Path("meshed")), {"dispatch.cases": "static"}
    results = cosim.hca(feeder=master, settings=settings)
    case = results.summary["cases"]["static"]
    assert case["every_level_run"]
    assert case["limit"]["existing"]
    above = {"pv_percent": case["capacity_percent"] + 7, "exclude": results.summary["left_out"]}
    hidden = cosim.simulate(feeder=master, settings=settings | {"fleet": above})
    assert hidden.summary["cases"]["static"]["violations"] == 0
