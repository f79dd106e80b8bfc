import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import cosim
from cosim.studies import journal
from cosim.studies.journal import Journal
from dss_models.parsing.reader import BUNDLED
from tests.plain_opendss import assert_replays

SIX = {"uncertainty.scenarios": 6, "hca.step_percent": 10}
OPTIONS = [f"--set={key}={value}" for key, value in SIX.items()]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return cosim.hca("tiny", settings=SIX, workers=1, out=tmp_path_factory.mktemp("one") / "run")


@pytest.fixture
def ran(monkeypatch):
    """The scenarios that are handed to workers, which here run in this process."""
    numbers = []

    def run_tasks(function, tasks, *_):
        for number, task in tasks:
            numbers.append(number)
            yield cosim.workers.TaskOutcome(number, function(task))

    monkeypatch.setattr(journal, "run_tasks", run_tasks)
    return numbers


def assert_identical(results, reference):
    assert results.summary == reference.summary
    for name, table in reference.tables.items():
        pd.testing.assert_frame_equal(results.tables[name], table, check_exact=True, obj=name)


def test_the_headline_is_the_worst_scenario_and_plain_opendss_replays_it(reference, tmp_path):
    rows = reference.tables["scenarios"].pivot(index="scenario", columns="case")["capacity_percent"]
    assert rows["dynamic"].nunique() > 1
    for name, case in reference.summary["cases"].items():
        spread = [case["distribution"][key] for key in ("min", "mean", "median", "sd")]
        assert spread == pytest.approx(list(rows[name].agg(["min", "mean", "median", "std"])))
        assert case["capacity_percent"] == rows[name].min() == rows[name][case["scenario"]]
        assert_replays(reference, name, tmp_path / name)
    assert reference.summary["cases"]["dynamic"]["gain"]["mean"] == pytest.approx(
        (rows["dynamic"] - rows["static"]).mean()
    )
    stored = {path.suffix for path in reference.folder.rglob("*.*") if path.suffix}
    assert stored == {".json", ".toml", ".parquet", ".png", ".svg", ".html", ".dss"}
    assert [path.name for path in reference.folder.parent.iterdir()] == ["run"]


@pytest.mark.built
def test_each_case_replays_its_own_worst_scenario(ran, tmp_path):
    settings = {**SIX, "uncertainty.solar_sd_percent": 0, "uncertainty.vary_placement": True}
    settings["uncertainty.scenarios"] = 2
    # The two cases must have different worst scenarios, as they have with the first of these seeds.
    found = (cosim.hca("tiny", settings=settings | {"seed": seed}) for seed in range(3, 20))
    results = next(each for each in found if "dynamic_loads" in each.tables).save("run")
    for case in ("static", "dynamic"):
        assert_replays(cosim.Results.load(results.folder), case, tmp_path / case)


@pytest.mark.parametrize("workers", [1, 2, 4])
def test_any_one_scenario_runs_again_in_full(reference, workers):
    alone = cosim.hca(reference.folder, settings={"uncertainty.scenario": 4}, workers=workers)
    for row in reference.tables["scenarios"].query("scenario == 4").itertuples():
        case = alone.summary["cases"][row.case]
        assert (case["capacity_percent"], case["v_max_pu"]) == (row.capacity_percent, row.v_max_pu)


def test_two_workers_give_the_same(reference):
    assert_identical(cosim.hca("tiny", settings=SIX, workers=2), reference)


def test_a_dask_cluster_gives_the_same_without_the_clients_files(reference, monkeypatch):
    feeder, run_tasks = shutil.copytree(BUNDLED / "tiny", Path("own")), journal.run_tasks
    monkeypatch.setattr(journal, "run_tasks", lambda *a: shutil.rmtree(feeder) or run_tasks(*a))
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **local) as cluster:
        results = cosim.hca(
            "tiny", feeder=feeder, settings=SIX, scheduler=cluster.scheduler_address
        )
        assert cluster.scheduler.n_tasks == 6
    assert_identical(results, reference)


def test_a_run_that_is_killed_resumes_to_the_same(reference, ran):
    command = [sys.executable, "-m", "cosim", "hca", "tiny", "--out=run", "--workers=1", *OPTIONS]
    with subprocess.Popen([*command, "--quiet"]) as process:
        while not list(Path().glob(".run.scenarios/*.json")) and process.poll() is None:
            time.sleep(0.01)
        with pytest.raises(cosim.InputError, match="Another run is working"):
            Journal(Path("run")).open()
        process.kill()
    kept = len(list(Path().glob(".run.scenarios/*.json")))
    assert (0 < kept < 6, Path("run").exists()) == (True, False)
    assert_identical(cosim.hca("tiny", settings=SIX, out="run"), reference)
    assert len(ran) == 6 - kept


def test_more_scenarios_reuse_the_first_and_changed_inputs_reuse_none(ran):
    def run(count, price, **more):
        times = pd.date_range("2021-05-15", periods=24, freq="h")
        pd.DataFrame({"time": times, "price_per_mwh": price}).to_csv("prices.csv", index=False)
        settings = {**SIX, "uncertainty.scenarios": count, "inputs.prices": "prices.csv", **more}
        ran.clear()
        return cosim.hca("tiny", settings=settings | {"dispatch.cases": "static"}, out="run")

    first = run(2, 40).tables["scenarios"]
    pd.testing.assert_frame_equal(run(3, 40).tables["scenarios"][:2], first)
    assert ran == [3]
    run(2, 41)
    assert ran == [1, 2]
    run(2, 41, **{"limits.v_max_pu": 1.051})
    assert ran == [1, 2]


@pytest.mark.built
def test_a_saved_set_gives_the_same_and_a_failed_scenario_makes_it_partial(reference, cli):
    cosim.export(reference.folder, format="scenarios", to="set")
    loads = pd.read_parquet("set/loads.parquet")
    loads.loc[loads["scenario"] == 2, "load_pu"] = 25.0
    loads.sample(frac=1, random_state=1).to_parquet("set/loads.parquet")
    edit = "feeder.edits=BatchEdit Load..* vminpu=0.001 vlowpu=0.0005"
    options = ("--set", "uncertainty.source=set", "--set", edit, "--json", *OPTIONS)
    status, printed, error = cli("hca", "tiny", *options)
    summary = json.loads(printed)
    assert (status, summary["status"], "1 of 6 scenarios failed" in error) == (1, "partial", True)
    assert "does not converge" in summary["scenarios"]["failed"][0]["cause"]
    assert [summary["cases"]["static"]["distribution"][k] for k in ("count", "missing")] == [5, 1]
    rows = cosim.Results.load("results/hca").tables["scenarios"]
    expected = reference.tables["scenarios"]["capacity_percent"].mask(rows["scenario"] == 2)
    assert rows["capacity_percent"].equals(expected)
    assert "lacks values" in cli("hca", "tiny", *options, "--set", "time.hours=4")[2]
    assert "holds 6" in cli("hca", "tiny", *options, "--set", "uncertainty.scenarios=7")[2]


def test_real_days_keep_their_weather_load_and_price_together(ran):
    times = pd.date_range("2021-05-01", "2021-05-31 23:00", freq="h")
    columns = {"weather": ("temperature_c", 1), "prices": ("price_per_mwh", 10), "load": ("kw", 2)}
    for key, (column, factor) in columns.items():
        pd.DataFrame({"time": times, column: factor * times.day}).to_csv(f"{key}.csv", index=False)
    settings = {
        "inputs": {**{key: f"{key}.csv" for key in columns}, "load_of": "feeder"},
        "uncertainty": {"scenarios": 40, "generator": "days", "season_days": 2},
        "hca.max_percent": 5,
        "dispatch.cases": "static",
    }
    results = cosim.hca("tiny", settings=settings)
    day = pd.to_datetime(results.tables["scenarios"]["day"]).dt.day.to_numpy()
    assert set(day) == {13, 14, 15, 16, 17}
    cosim.export(results, format="scenarios", to="set")
    inputs, loads = (
        pd.read_parquet(f"set/{n}.parquet").groupby("scenario") for n in ("inputs", "loads")
    )
    assert np.allclose(inputs[["outdoor_c", "price_per_mwh"]].mean(), np.outer(day, [1, 10]))
    assert np.allclose(loads["load_pu"].mean() * 105, 2 * day)
    with pytest.raises(cosim.InputError, match="draws from input files"):
        cosim.hca("tiny", settings={"uncertainty": settings["uncertainty"]})
