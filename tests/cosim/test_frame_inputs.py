"""Inputs that are given as pandas objects, and stored with the results."""

import io
import shutil
import tempfile
from datetime import timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.config.frames import as_parquet
from cosim.studies import journal
from cosim.workers import TaskOutcome

# The study `tiny` runs for the three hours from noon on this day.
HOURS = pd.date_range("2021-05-15", periods=24, freq="h", tz="America/Los_Angeles")
HOUR = pd.Timedelta(hours=1)


def intervals(**columns):
    return pd.DataFrame({"Interval Start": HOURS, "Interval End": HOURS + HOUR, **columns})


def gridstatus_prices():
    nodes = {"TH_NP15_GEN-APND": 20.0, "TH_SP15_GEN-APND": 90.0}
    frames = (
        intervals(Market="DAY_AHEAD_HOURLY", Location=node, LMP=base + HOURS.hour, Energy=5.0)
        for node, base in nodes.items()
    )
    return pd.concat(frames).assign(Congestion=1.0, Loss=0.5)


def every_input():
    arrivals = pd.date_range("2021-03-01 11:00", periods=4, freq="D")
    return {
        "inputs.weather": intervals(temp_air=17.0),
        "inputs": {"prices": gridstatus_prices(), "price_node": "NP15", "load_of": "feeder"},
        "inputs.load": intervals(kw=42.0),
        "inputs.ev_sessions": pd.DataFrame(
            {"arrival": arrivals, "departure": arrivals + 9 * HOUR, "energy_kwh": 12.0}
        ),
        "feeder.ratings": pd.Series({"line.*": 321}),
        "fleet.homes": pd.Series({"*": 2}),
        "fleet.placement": pd.DataFrame({"kind": ["pv"], "bus": ["end"], "kw": [33.0]}),
    }


def assert_has_every_input(results):
    inputs, tables = results.tables["inputs"], results.tables
    assert list(inputs["price_per_mwh"]) == [32, 33, 34]
    assert list(inputs["outdoor_c"]) == pytest.approx([17] * 3)
    assert list(tables["loads"].groupby("time")["kw"].sum()) == pytest.approx([42] * 3)
    assert 321 in set(tables["branches"]["rating_a"])
    assert results.summary["feeder"]["homes"] == 2 * results.summary["feeder"]["loads"]
    assert set(tables["devices"].query("kind == 'pv'").groupby("case")["kw"].sum()) == {33}
    assert "48.00 kWh in all" in results.summary["inputs"]["ev_sessions"]["description"]


def stored(setting, value):
    return pd.read_parquet(io.BytesIO(as_parquet(setting, value)))


@pytest.fixture(autouse=True)
def no_temporary_file_is_left(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("temporary")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert not list(folder.glob("cosim-scratch-*"))


def test_the_folder_runs_again_after_it_is_moved_replaced_and_saved_elsewhere():
    first = cosim.simulate("tiny", settings=every_input(), out="first")
    assert_has_every_input(first)
    assert first.settings["inputs"]["load"] == "inputs/load.parquet"
    for name in ("study.toml", "summary.json", "report.html"):
        assert tempfile.gettempdir() not in Path("first", name).read_text("utf-8")
    Path("first").rename("moved")
    assert cosim.simulate("moved", out="moved").summary == first.summary
    cosim.Results.load("moved").save("copy")
    shutil.rmtree("moved")
    again = cosim.simulate("copy/study.toml")
    shutil.rmtree("copy")
    assert (again.summary, again.settings) == (first.summary, first.settings)
    assert cosim.export(again, format="lp", to="programs").is_file()


def test_a_stored_input_that_is_overridden_or_lost_is_not_used():
    prices = {"inputs.prices": intervals(price_per_mwh=30.0)}
    cosim.simulate("tiny", settings=prices, out="run")
    assert cosim.check("run", settings={"inputs.prices": "bundled"}).inputs == {}
    Path("run/inputs/prices.parquet").unlink()
    with pytest.raises(cosim.InputError, match=r"lost inputs/prices\.parquet"):
        cosim.export("run", format="lp", to="programs")


def test_a_table_of_the_folder_that_is_replaced_is_kept_as_an_input():
    cosim.simulate("tiny", out="run")
    settings = {"fleet.placement": "run/tables/devices.parquet"}
    given = Path(settings["fleet.placement"]).read_bytes()
    cosim.check("tiny", settings=settings, out="run")
    assert Path("run/inputs/placement.parquet").read_bytes() == given


def test_a_simulation_and_a_new_study_file_take_them_too():
    with cosim.Simulation("tiny", settings=every_input()) as simulation:
        simulation.reset()
        while not simulation.done:
            simulation.step()
    simulation.results().save("run")
    assert_has_every_input(cosim.simulate("run"))
    assert_has_every_input(cosim.simulate(cosim.init(example="tiny", settings=every_input())))


def test_a_gymnasium_environment_takes_them_too():
    environment = cosim.adapters.FeederEnv("tiny", settings=every_input())
    environment.reset(options={"scenario": 2})
    environment.step(np.zeros(environment.action_space.shape, np.float32))
    environment.close()
    assert len(environment.results().inputs) == 7


def test_scenarios_resume_with_the_same_data_and_not_with_other_data(monkeypatch):
    ran = []

    def run_tasks(function, tasks, *_):
        for number, task in tasks:
            ran.append(number)
            yield TaskOutcome(number, function(task))

    def scenarios_run(count, **changes):
        ran.clear()
        quick = {"dispatch.cases": "static", "hca.step_percent": 50, "hca.max_percent": 100}
        settings = every_input() | quick | {"uncertainty.scenarios": count} | changes
        cosim.hca("tiny", settings=settings, out="run")
        return ran

    monkeypatch.setattr(journal, "run_tasks", run_tasks)
    assert scenarios_run(2) == [1, 2]
    assert scenarios_run(3) == [3]
    changes = {"inputs.load": intervals(kw=43.0)}
    assert scenarios_run(2, **changes) == [1, 2]
    changes["fleet.placement"] = pd.Series({("pv", "spur"): 33.0})
    assert scenarios_run(2, **changes) == [1, 2]


@pytest.mark.parametrize(
    "index",
    [
        HOURS,
        HOURS.tz_localize(None),
        HOURS.tz_convert("UTC"),
        HOURS.tz_convert(timezone(timedelta(hours=-8))),
        HOURS.tz_convert("dateutil/America/New_York"),
        HOURS.tz_localize(None).to_period(),
        pd.IntervalIndex.from_arrays(HOURS, HOURS + HOUR),
        pd.Index([time.isoformat() for time in HOURS]),
        pd.MultiIndex.from_arrays([HOURS, ["NP15"] * 24]),
    ],
    ids=["zone", "naive", "utc", "offset", "dateutil", "periods", "intervals", "text", "levels"],
)
def test_an_unnamed_series_is_read_with_any_index_of_times(index):
    settings = {"inputs.prices": pd.Series(20.0 + np.arange(24), index)}
    results = cosim.check("tiny", settings=settings | {"inputs.prices_stamps": "start"})
    assert list(results.tables["inputs"]["price_per_mwh"]) == [32, 33, 34]
    assert any("inputs.prices: price has no unit" in each for each in results.summary["warnings"])


def test_labels_become_text_and_an_index_is_kept_only_if_it_says_something():
    def headings(frame):
        return list(stored("inputs.load", frame))

    frame = pd.DataFrame({65: 1.0, ("home", 2): 2.0}, HOURS)
    assert headings(frame) == ["time", "65", "home 2"]
    assert headings(frame.rename_axis("Ending")) == ["Ending", "65", "home 2"]
    assert headings(intervals(kw=1).iloc[[5, 3]]) == ["Interval Start", "Interval End", "kw"]
    assert headings(intervals(kw=1).set_index("Interval End", drop=False)) == list(intervals(kw=1))
    assert stored("inputs.load", frame)["time"].tolist() == list(HOURS)


def test_cells_keep_their_meaning():
    frame = pd.DataFrame(
        {
            "duration": pd.to_timedelta(["26h30min", None]),
            "mixed": [1.5, "M"],
            "count": pd.array([1, None], "Int64"),
            "node": pd.Categorical([7, 8]),
        }
    )
    table = stored("inputs.ev_sessions", frame)
    assert table.iloc[0].tolist() == ["26:30:00", "1.5", 1, 7]
    assert table.iloc[1].isna().tolist() == [True, False, True, False]


@pytest.mark.parametrize(
    "metadata",
    [
        {"latitude": 37.7, "longitude": -122.2, "altitude": 2.0},
        {"Latitude": "37.7", "Longitude": "-122.2"},
        {"inputs": {"location": {"latitude": 37.7, "longitude": -122.2}}},
        {"latitude": 37.7, "longitude": 122.2, "surfrad_version": 1},
    ],
)
def test_the_position_in_pvlibs_metadata_becomes_columns_of_the_weather(metadata):
    given = pd.DataFrame({"ghi": 0.0}, HOURS), metadata
    weather = stored("inputs.weather", given)
    assert set(zip(weather["latitude"], weather["longitude"], strict=True)) == {(37.7, -122.2)}
    assert list(stored("inputs.load", given)) == ["time", "ghi"]


@pytest.mark.parametrize(
    ("setting", "value", "message"),
    [
        ("inputs.prices", gridstatus_prices(), r"^inputs\.prices holds 2 nodes"),
        ("fleet.homes", pd.Series({"*": -1}), r"^fleet\.homes, row 1: homes '-1' is negative"),
        ("inputs.weather", pd.Series(1.0, HOURS), r"^inputs\.weather is a Series with no name"),
        ("inputs.load", pd.DataFrame(), r"^inputs\.load is an empty DataFrame"),
        ("inputs.load", pd.DataFrame({1: 1, "1": 2}, HOURS), "two columns named 1"),
        ("inputs.load_scale", pd.Series(1.0, HOURS), r"^inputs\.load_scale takes no Series"),
        ("inputs.price", pd.Series(1.0, HOURS), r"Did you mean inputs\.prices\?"),
    ],
)
def test_a_refusal_names_the_setting(setting, value, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.check("tiny", settings={setting: value})
