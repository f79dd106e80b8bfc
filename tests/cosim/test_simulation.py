import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import cosim
from tests.plain_opendss import assert_replays

EVERY_KIND = {"fleet.water_heater_percent": 10, "fleet.data_centre_percent": 10, "time.hours": 24}


def run(simulation, act=lambda seen: None, **more):
    while not simulation.done:
        simulation.step(act(simulation.observation), **more)
    return simulation.results()


def of_kind(seen, kind):
    return seen.devices[seen.devices.kind == kind]


@pytest.mark.parametrize(
    ("study", "settings"),
    [
        ("tiny", EVERY_KIND),
        (None, {"fleet.pv_percent": 90}),
        (None, {"fleet.pv_percent": 90, "feeder.regulators": "setpoint"}),
    ],
)
@pytest.mark.parametrize("setpoints", [None, cosim.Setpoints()])
def test_stepping_with_no_setpoints_gives_the_static_case(study, settings, setpoints):
    static = cosim.simulate(study, settings=settings | {"dispatch.cases": "static"})
    with cosim.Simulation(study, settings=settings) as simulation:
        stepped = run(simulation, lambda seen: setpoints)
    for name in ("voltages", "dispatch", "taps"):
        ours, theirs = (each.tables[name].drop(columns="case") for each in (stepped, static))
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    assert list(stepped.summary["cases"]) == ["custom" if setpoints else "static"]


def test_the_observation_is_what_opendss_read_in_the_step_before():
    with cosim.Simulation(settings={"fleet.pv_percent": 80}) as simulation:
        seen = [simulation.observation, *(simulation.step() for _ in range(simulation.steps))]
        tables = simulation.results().tables
    noon, after = seen[12], seen[13]
    assert (noon.time.hour, after.time - noon.time) == (12, pd.Timedelta(hours=1))
    voltages, loadings, dispatch, source = (
        tables[name][tables[name]["time"] == noon.time]
        for name in ("voltages", "loadings", "dispatch", "source")
    )
    assert after.voltage_pu.to_dict() == voltages.set_index("node")["v_pu"].to_dict()
    highest = loadings.groupby("element", observed=True)["loading_percent"].max()
    assert after.loading_percent[highest.index].tolist() == pytest.approx(highest.tolist())
    assert after.source_kw == source["source_kw"].item()
    assert noon.devices.own_p_kw.tolist() == dispatch["p_kw"].tolist()
    assert after.devices.p_kw.tolist() == dispatch["p_kw"].tolist()
    # Load s1a is on phase 1 of bus 1, and load s48 on all three phases of bus 48.
    assert after.devices.v_pu["pv_s1a"] == after.voltage_pu["1.1"]
    assert after.devices.v_pu["pv_s48"] == pytest.approx(
        after.voltage_pu[["48.1", "48.2", "48.3"]].mean()
    )
    assert noon.forecast["solar_pu"].tolist() == tables["inputs"]["solar_pu"][12:].tolist()
    assert seen[-1].forecast.empty


def test_the_first_observation_shows_the_first_step_under_the_devices_own_rules():
    with cosim.Simulation("tiny") as simulation:
        before, after = simulation.observation, simulation.step()
    assert before.voltage_pu.tolist() == pytest.approx(after.voltage_pu.tolist(), abs=1e-7)


def test_the_forecast_has_the_studys_errors():
    with cosim.Simulation("tiny", settings={"forecast.solar_error_percent": 30}) as simulation:
        foreseen = simulation.observation.forecast
        truth = run(simulation).tables["inputs"]
    assert not np.allclose(foreseen["solar_pu"], truth["solar_pu"], atol=0.01)
    assert foreseen["outdoor_c"].tolist() == truth["outdoor_c"].tolist()


def test_setpoints_are_applied_and_plain_opendss_replays_them(tmp_path):
    with cosim.Simulation("tiny", case="mine") as simulation:
        results = run(
            simulation, lambda s: cosim.Setpoints(q_kvar=-0.3 * of_kind(s, "pv").own_p_kw)
        )
    pv = results.tables["dispatch"].query("device.str.startswith('pv')")
    assert pv["q_kvar"].tolist() == pytest.approx((-0.3 * pv["p_kw"]).tolist())
    assert "clipped_setpoints" not in results.summary["cases"]["mine"]
    assert_replays(results, "mine", tmp_path / "replay")


def test_pv_cannot_pass_its_sun_or_its_power_factor():
    def too_much(seen):
        pv = of_kind(seen, "pv")
        return cosim.Setpoints(p_kw=2 * pv.kw, q_kvar=-1.5 * pv.kw)

    with cosim.Simulation("tiny", settings={"pv.min_power_factor": [0.8, 0.8]}) as simulation:
        ratings = of_kind(simulation.observation, "pv").kw
        results = run(simulation, too_much)
    pv = results.tables["dispatch"].query("device in @ratings.index")
    sun = results.tables["inputs"]["solar_pu"]
    assert pv["p_kw"].tolist() == pytest.approx(np.outer(sun, ratings).ravel().tolist())
    assert pv["q_kvar"].tolist() == pytest.approx((-0.75 * pv["p_kw"]).tolist())  # 3, 4, 5
    assert results.summary["cases"]["custom"]["clipped_setpoints"] == 2 * len(pv)
    assert any(f"clipped: {2 * len(pv)}." in words for words in results.summary["warnings"])


@pytest.mark.parametrize("asked", [np.inf, -1e9])
def test_no_device_leaves_its_physical_range(asked):
    def extreme(seen):
        everything = pd.Series(asked, seen.devices.index)
        return cosim.Setpoints(everything, everything)

    with cosim.Simulation("tiny", settings=EVERY_KIND) as simulation:
        tables = run(simulation, extreme).tables
    rows = tables["dispatch"].merge(tables["devices"], on="device")
    assert (rows["p_kw"].abs() <= rows["kw"] + 1e-9).all()
    stores = rows[rows["kind"].isin(["battery", "ev"])]
    assert (np.hypot(stores["p_kw"], stores["q_kvar"]) <= stores["kw"] + 1e-9).all()
    assert (stores["energy_kwh"] <= stores["kwh"] + 1e-9).all()
    battery = rows[rows["kind"] == "battery"]
    bound = battery["reserve_kwh" if asked > 0 else "kwh"].iloc[-1]
    assert battery["energy_kwh"].iloc[-1] == pytest.approx(bound, rel=2e-3)  # it leaks a little
    loads = rows[rows["kind"].isin(["heat_pump", "water_heater", "data_centre"])]
    assert (loads["p_kw"] <= 0).all()
    assert (loads["q_kvar"] == 0).all()
    assert rows["tank_c"].max() <= 70 + 1e-9
    assert rows["backlog_kwh"].min() >= -1e-9
    cars = rows[rows["kind"] == "ev"]
    assert cars["energy_kwh"].diff()[cars["p_kw"] == 0].min() < -0.1  # away, and driving


def test_serving_less_fails_the_run():
    with cosim.Simulation("tiny") as simulation:
        results = run(simulation, lambda s: cosim.Setpoints(p_kw=0 * of_kind(s, "pv").kw))
    assert set(results.tables["violations"]["kind"]) == {"unmet_service"}


@pytest.mark.parametrize(
    ("setpoints", "words"),
    [
        (cosim.Setpoints(p_kw={"pv_end": np.nan}), "p_kw for pv_end is NaN"),
        (cosim.Setpoints(q_kvar=pd.Series({"pv_end": None}, dtype="Float64")), "pv_end is NaN"),
        (cosim.Setpoints(q_kvar={"pv_end": "much"}), "q_kvar for pv_end is 'much'"),
        (cosim.Setpoints(p_kw={"pv_edn": 1}), "'pv_edn', and there is no such device.*'pv_end'"),
        (cosim.Setpoints(p_kw=pd.Series(1, ["pv_end"] * 2)), "pv_end twice"),
        (cosim.Setpoints(p_kw=np.ones(3)), "p_kw is a ndarray"),
        ({"pv_end": 1}, "gave a dict"),
    ],
)
def test_unusable_setpoints_name_the_step_and_the_device_and_lose_nothing(setpoints, words):
    with cosim.Simulation("tiny") as simulation:
        simulation.step()
        with pytest.raises(cosim.InputError, match=rf"At step 1 \(2021-05-15 13:00\).*{words}"):
            simulation.step(setpoints, source_pu=0.9)
        voltages = run(simulation).tables["voltages"]
        simulation.reset()
        assert run(simulation).tables["voltages"].equals(voltages)


def test_changing_an_observation_changes_nothing():
    def scribble(seen):
        seen.voltage_pu[:], seen.forecast["solar_pu"] = 0, 0
        seen.devices.loc[:, ["kw", "own_p_kw", "p_max_kw", "level"]] = 0.0
        return cosim.Setpoints()

    with cosim.Simulation("tiny", case="mine") as simulation:
        scribbled = run(simulation, scribble)
        assert simulation.reset().devices.kw.all()
        clean = run(simulation)
    for name in ("voltages", "dispatch", "inputs", "devices"):
        assert scribbled.tables[name].equals(clean.tables[name])


@pytest.mark.parametrize("regulators", ["auto", "setpoint"])
def test_a_source_voltage_from_outside_is_replayed_and_then_reset(regulators, tmp_path):
    settings = {"time.hours": 4, "feeder.regulators": regulators}
    with cosim.Simulation(settings=settings) as simulation:
        own = simulation.observation.voltage_pu
        heads = [
            simulation.step(source_pu=pu).voltage_pu["150.1"] for pu in (0.97, None, 1.02, 0.99)
        ]
        assert heads == pytest.approx([0.97, 0.97, 1.02, 0.99], abs=1e-3)
        assert_replays(simulation.results(), "custom", tmp_path / "replay")
        assert simulation.reset().voltage_pu.tolist() == pytest.approx(own.tolist(), abs=1e-7)
        with pytest.raises(cosim.InputError, match="per unit"):
            simulation.step(source_pu=2400)


@pytest.mark.built
def test_a_run_that_stops_early_keeps_its_steps(tmp_path):
    with cosim.Simulation("tiny") as simulation:
        with pytest.raises(cosim.InputError, match="no results yet"):
            simulation.results()
        simulation.step()
        simulation.step()
    stored = cosim.Results.load(simulation.results().save("part").folder)
    assert (stored.summary["status"], stored.summary["period"]["hours"]) == ("partial", 2)
    assert "after 2 of its 3 steps" in stored.summary["warnings"][0]
    assert_replays(stored, "static", tmp_path / "replay")
    with pytest.raises(cosim.InputError, match="closed"):
        simulation.step()


def test_the_limit_excess_is_the_worst_violations_severity():
    with cosim.Simulation("tiny", settings={"fleet.pv_percent": 200}) as simulation:
        excess = [simulation.step().limit_excess for _ in range(simulation.steps)]
        worst = simulation.results().tables["violations"].groupby("time")["severity"].max()
    assert excess == pytest.approx(worst.tolist())


def test_a_new_thread_can_simulate_after_the_environment_has_grown():
    script = """
import os, threading
os.environ["EARLY"] = "1"
from cosim import Simulation
for number in range(2000):
    os.environ[f"LATE_{number}"] = "1"
def work():
    with Simulation("tiny") as simulation:
        print(simulation.step().converged)
threading.Thread(target=work).start()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "True\n"), done.stderr


def test_the_period_has_an_end():
    with cosim.Simulation("tiny") as simulation:
        run(simulation)
        with pytest.raises(cosim.InputError, match="reset"):
            simulation.step()


def test_a_step_with_no_solution_leaves_the_last_readings():
    settings = {"fleet.battery_percent": 1e5, "battery.unit_kwh": 1e3}
    with cosim.Simulation("tiny", settings=settings) as simulation:
        first = simulation.step()
        seen = simulation.step(cosim.Setpoints(p_kw=of_kind(first, "battery").p_min_kw))
    assert (first.converged, seen.converged) == (True, False)
    assert seen.voltage_pu.equals(first.voltage_pu)
    assert "no_convergence" in set(simulation.results().tables["violations"]["kind"])
