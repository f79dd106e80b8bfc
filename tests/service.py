"""Check from a study's tables alone that its devices obeyed physics and served their owners."""

import numpy as np
import pytest


def series(results, case, kind):
    """A kind's rows of the devices table, and its dispatch columns as [step, device]."""
    devices, dispatch = results.tables["devices"], results.tables["dispatch"]
    devices = devices[(devices["case"] == case) & (devices["kind"] == kind)].set_index("device")
    wide = dispatch[dispatch["case"] == case].pivot(index="time", columns="device")
    columns = ("p_kw", "q_kvar", "energy_kwh", "indoor_c", "tank_c", "backlog_kwh")
    return devices, {
        name: wide[name][devices.index].to_numpy(float) for name in columns if name in wide
    }


def assert_same_service(results):
    step_h = results.summary["period"]["step_minutes"] / 60
    for case, figures in results.summary["cases"].items():
        kinds = figures["fleet_kw"]
        if "pv" in kinds:
            _assert_solar(results, case)
        for kind in kinds.keys() & {"battery", "ev"}:
            _assert_storage(results, case, kind, step_h)
        if "heat_pump" in kinds:
            _assert_comfort(results, case)
        if "water_heater" in kinds:
            _assert_hot_water(results, case, step_h)
        if "data_centre" in kinds:
            _assert_work_done(results, case, step_h)


def _assert_solar(results, case):
    devices, run = series(results, case, "pv")
    available = np.outer(results.tables["inputs"]["solar_pu"], devices["kw"])
    budget = results.settings["pv"]["curtailment_percent"] / 100
    assert (run["p_kw"] <= available + 1e-9).all()
    assert (run["p_kw"].sum(axis=0) >= (1 - budget) * available.sum(axis=0) - 1e-3).all()
    assert (np.abs(run["q_kvar"]) <= run["p_kw"] * np.tan(np.arccos(0.9)) + 1e-9).all()


def _assert_storage(results, case, kind, step_h):
    devices, run = series(results, case, kind)
    p, energy = run["p_kw"], run["energy_kwh"]
    kw, kwh, start, eta, keep = (
        devices[name].to_numpy() for name in ("kw", "kwh", "start_level", "efficiency", "retention")
    )
    assert (np.hypot(p, run["q_kvar"]) <= kw + 1e-6).all()
    assert (np.abs(run["q_kvar"]) <= np.abs(p) * np.tan(np.arccos(0.9)) + 1e-9).all()
    assert (energy <= kwh + 2e-3).all()
    assert (energy >= devices["reserve_kwh"].to_numpy() - 2e-3).all()
    # Charging and discharging at once would lose more than the net power explains.
    before = np.vstack([start, energy[:-1]])
    unexplained = keep * before - step_h * np.where(p > 0, p / eta, p * eta) - energy
    if kind == "battery":
        assert np.abs(unexplained).max() < 1e-9
        assert energy[-1] == pytest.approx(start, abs=2e-3)
        return
    driving = unexplained > 1e-9
    assert unexplained.sum(axis=0) == pytest.approx(devices["driven_kwh"].to_numpy(), abs=1e-6)
    assert not p[driving].any()
    leaving = ~driving[:-1] & driving[1:]
    assert (energy[:-1] >= devices["target_kwh"].to_numpy() - 2e-3)[leaving].all()


def _assert_comfort(results, case):
    devices, run = series(results, case, "heat_pump")
    kw = devices["kw"].to_numpy()
    assert ((run["p_kw"] <= 0) & (run["p_kw"] >= -kw - 1e-9)).all()
    assert not run["q_kvar"].any()
    if not results.settings["forecast"]["temperature_error_c"]:
        assert (np.abs(np.diff(run["p_kw"], axis=0)) <= 0.3 * kw + 1e-4).all()
    off_c = run["indoor_c"] - devices["setpoint_c"].to_numpy()
    assert np.abs(off_c).max() <= 2 + 2e-3
    assert np.abs(off_c[-1]).max() <= 2e-3


def _assert_hot_water(results, case, step_h):
    devices, run = series(results, case, "water_heater")
    tank, start = run["tank_c"], devices["start_level"].to_numpy()
    assert ((run["p_kw"] <= 0) & (run["p_kw"] >= -devices["kw"].to_numpy() - 1e-9)).all()
    assert tank.max() <= 70 + 2e-3
    stored_kwh = (tank[-1] - start) * devices["kw"] / 4.5 * 190 * 4.186 / 3600
    mean_c = (tank + np.vstack([start, tank[:-1]])) / 2
    wall_kwh = step_h * (mean_c - 18).sum(axis=0) / devices["resistance_c_per_kw"]
    needed_kwh = (devices["used_kwh"] + stored_kwh + wall_kwh).to_numpy()
    assert -step_h * run["p_kw"].sum(axis=0) == pytest.approx(needed_kwh, rel=1e-3, abs=1e-3)


def _assert_work_done(results, case, step_h):
    devices, run = series(results, case, "data_centre")
    firm_kw, work_kw = devices["firm_kw"].to_numpy(), devices["deferrable_kw"].to_numpy()
    assert ((-run["p_kw"] >= firm_kw - 1e-9) & (-run["p_kw"] <= devices["kw"].to_numpy())).all()
    waiting_kwh = step_h * np.cumsum(firm_kw + work_kw + run["p_kw"], axis=0)
    assert ((waiting_kwh > -2e-3) & (waiting_kwh < 6 * work_kw + 2e-3)).all()
    assert np.abs(waiting_kwh[-1]).max() < 2e-3
