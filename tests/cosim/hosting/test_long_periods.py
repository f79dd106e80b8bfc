import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import cosim
from cosim.results import piecewise
from cosim.studies.hosting import critical_days
from dss_models import spooling
from dss_models.limits.bounds import Limits
from tests.by_hand import two_bus_flow, write_two_bus
from tests.plain_opendss import assert_replays
from tests.regulated import ONLY_PV, STATIC

DAYS = 12
PERIOD = {"time": {"start": "2021-06-01", "hours": 24 * DAYS}}


def write_load(light_day=7, gap_day=None):
    """Half of the nameplate, but a tenth of it on one day."""
    times = pd.date_range("2021-06-01", periods=24 * DAYS, freq="h")
    table = pd.DataFrame({"time": times, "load (pu)": np.where(times.day == light_day, 0.1, 0.5)})
    table[times.day != gap_day].to_csv("load.csv", index=False)
    return {"inputs.load": "load.csv", "inputs.load_unit": "pu"}


def capacity_by_hand(load_kw):
    return brentq(lambda kw: two_bus_flow(load_kw - kw, 0)[0] - 1.05, 100, 4000) // 10


@pytest.mark.parametrize("screened", [True, False], ids=["screened", "missed by the screening"])
def test_the_lightest_day_binds_and_is_named(screened, monkeypatch):
    if not screened:  # the first three days then rank highest
        flat = np.zeros((1, 24 * DAYS))
        monkeypatch.setattr(critical_days, "stress", lambda *_: flat)
        monkeypatch.setattr(Limits, "nearness", lambda *_: flat)
    feeder = write_two_bus(kw=1000, amps=999)
    results = cosim.hca(feeder=feeder, settings=STATIC | PERIOD | write_load())
    found = results.summary["cases"]["static"]
    assert found["capacity_percent"] == capacity_by_hand(100)
    assert found["limit"]["time"].startswith("2021-06-07")
    assert "2021-06-07" in results.summary["period"]["critical_days"]
    assert len(results.summary["period"]["critical_days"]) < DAYS
    assert len(results.tables["source"]) == 24 * DAYS
    assert "7 Jun 2021" in repr(results)


@pytest.mark.built
def test_simulate_passes_at_the_capacity_and_fails_one_level_above(tmp_path):
    settings = PERIOD | write_load() | {"hca.step_percent": 5, "fleet.battery_percent": 20}
    results = cosim.hca("tiny", settings=settings, out="out")
    static, dynamic = results.summary["cases"].values()
    for more, fails in ((0, False), (5, True)):
        level = {"fleet.pv_percent": static["capacity_percent"] + more, "dispatch.cases": "static"}
        run = cosim.simulate("out", settings=level)
        assert bool(run.summary["cases"]["static"]["violations"]) == fails
    assert dynamic["capacity_percent"] > static["capacity_percent"]
    assert dynamic["violations"] == 0
    assert 0 < dynamic["dispatched_hours"] < 24 * DAYS
    assert_replays(results, "dynamic", tmp_path / "replay")


@pytest.mark.parametrize("gap_day", [None, 4])
def test_a_more_critical_day_in_the_files_is_named(gap_day):
    feeder, load = write_two_bus(kw=1000, amps=999), write_load(gap_day=gap_day)

    def warnings(start):
        settings = ONLY_PV | load | {"time.start": start, "pv.min_power_factor": 0.98}
        results = cosim.hca(feeder=feeder, settings=settings)
        return [words for words in results.summary["warnings"] if "more critical day" in words]

    static, dynamic = warnings("2021-06-02")
    assert all("2021-06-07" in words and "overvoltage" in words for words in (static, dynamic))
    assert f"static capacity of {capacity_by_hand(500):g} %" in static
    assert not warnings("2021-06-07")


@pytest.mark.built
def test_the_year_example_has_every_month_at_low_and_high_load():
    settings = STATIC | {"hca.step_percent": 10}
    results = cosim.hca("year", feeder=write_two_bus(kw=1000), settings=settings, out="out")
    inputs = results.tables["inputs"]
    assert list(inputs["time"].dt.month) == list(np.repeat(range(1, 13), 48))
    low, high = inputs["load_pu"].to_numpy().reshape(12, 2, 24).transpose(1, 0, 2)
    assert np.median(high / low) == pytest.approx(1.25 / 0.75)
    assert pd.Timestamp(results.summary["cases"]["static"]["limit"]["time"]).day == 16  # a low day
    assert cosim.check("out").tables["inputs"].equals(inputs)


@pytest.mark.built
def test_results_that_go_through_files_and_pieces_are_the_same(monkeypatch):
    settings = {"time.hours": 24, "dispatch.horizon_hours": 8, "limits.v_max_pu": 1.01}
    whole = cosim.simulate("tiny", settings=settings, out="whole")
    monkeypatch.setattr(spooling, "_MOST_BYTES", 200)
    monkeypatch.setattr(spooling, "_VALUES_A_PIECE", 70)
    monkeypatch.setattr(piecewise, "_ROWS_A_PIECE", 50)
    pieces = cosim.simulate("tiny", settings=settings, out="pieces")
    assert isinstance(pieces.tables.parts["voltages"], list)  # saving has not put it together
    for other in (cosim.Results.load("pieces"), pickle.loads(pickle.dumps(pieces)), pieces):
        assert set(other.tables) == set(whole.tables)
        for name, table in whole.tables.items():
            pd.testing.assert_frame_equal(other.tables[name], table, check_dtype=False)
    pages = [(each.folder / "report.html").read_text("utf-8") for each in (whole, pieces)]
    assert pages[0] == pages[1]
