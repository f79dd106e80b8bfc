"""The circuit's own equipment runs through time as in plain OpenDSS, which gives the answers."""

import re

import numpy as np
import pytest

import cosim
from tests.circuits import (
    NO_NEW_DER,
    REGULATOR,
    assert_series_is_plain,
    master,
    plain_series,
    self_checks,
    voltages_of,
)
from tests.plain_opendss import assert_replays

OWN_LOADS = {**NO_NEW_DER, "inputs.load": "circuit"}
HOURS = np.arange(1, 25)


def shape(name, values, more=""):
    points = " ".join(f"{value:.4f}" for value in values)
    return f"new loadshape.{name} npts={len(values)} interval=1 mult=[{points}] {more}\n"


DEMAND = shape("demand", 0.45 + 0.55 * np.exp(-(((HOURS - 19) / 3) ** 2)))
DEMAND += "batchedit load..* daily=demand\n"
SUN = shape("sun", np.clip(np.sin(np.pi * (HOURS - 6) / 13), 0, 1))
TIMER = """
new capacitor.bank bus1=end kv=12.47 kvar=600
new capcontrol.timer capacitor=bank element=line.first type=time onsetting=7 offsetting=21
"""
STORAGE = "new storage.bank bus1=end kv=12.47 kwrated=500 kva=500 kwhrated=2000 %stored=50\n"
PEAK_SHAVING = STORAGE + (
    "new storagecontroller.shave element=line.first modedischarge=peakshave kwtarget=1500 "
    "modecharge=time timechargetrigger=2 %ratecharge=40\n"
)
VOLT_VAR = SUN + (
    "new pvsystem.plant bus1=end kv=12.47 pmpp=1500 kva=1600 daily=sun\n"
    "new xycurve.curve npts=4 xarray=[0.5 0.97 1.03 1.5] yarray=[1 1 -1 -1]\n"
    "new invcontrol.plant mode=voltvar vvc_curve1=curve deltaq_factor=0.3\n"
)
# At the nameplates the PV exceeds the load, and the controller overshoots its lower target forever.
HUNTS_IN_SNAPSHOT = STORAGE + (
    "new load.home bus1=end.1 phases=1 kv=7.2 kw=150 daily=demand\n"
    "new pvsystem.plant bus1=end kv=12.47 pmpp=2500 kva=3000 daily=overcast\n"
    "new storagecontroller.both element=line.first modedischarge=peakshave kwtarget=1500 "
    "modecharge=peakshavelow kwtargetlow=0"
)
EQUIPMENT = {
    "timer": TIMER,
    "timer through the night": TIMER.replace("=7", "=20").replace("=21", "=6"),
    "timer on a bank of two steps": TIMER.replace("kvar=600", "numsteps=2 kvar=[300 300]"),
    "capacitor on a signal": shape("signal", HOURS % 6 < 3)
    + "new capacitor.bank bus1=end kv=12.47 kvar=600\n"
    "new capcontrol.relay capacitor=bank type=follow controlsignal=signal",
    "storage on its shape": shape("cycle", np.sin(np.pi * HOURS / 6))
    + STORAGE
    + "~ dispmode=follow daily=cycle pf=0.95",
    "storage on triggers": STORAGE + "~ daily=demand dischargetrigger=0.8 chargetrigger=0.5",
    "storage on prices": "new priceshape.tariff npts=4 interval=6 price=[10 40 90 40]\n"
    + STORAGE
    + "~ dispmode=price dischargetrigger=80 chargetrigger=20\nset pricecurve=tariff",
    "peak shaving": PEAK_SHAVING,
    "generator dispatcher": "new generator.diesel bus1=end kv=12.47 kw=10 pf=1\n"
    "new gendispatcher.limit element=line.first kwlimit=1400 kwband=50 kvarlimit=5000",
    "volt-var": VOLT_VAR,
    "hot panels": SUN + "new tshape.air npts=4 interval=6 temp=[10 70 45 5]\n"
    "new xycurve.derating npts=3 xarray=[15 25 60] yarray=[1.03 1 0.85]\n"
    "new pvsystem.plant bus1=end kv=12.47 pmpp=900 kva=900 irradiance=0.9 daily=sun tdaily=air "
    "p-tcurve=derating",
    "PV with no shape": "new pvsystem.plant bus1=end kv=12.47 pmpp=500 kva=500 irradiance=0.7",
    "qmult": "new loadshape.river npts=4 interval=6 mult=[1 0.5 0 1] qmult=[0 -1 1 0.3]\n"
    "new generator.hydro bus1=end kv=12.47 kw=700 kvar=-300 daily=river\nload.farm.daily=river",
    "shapes in kW": "new loadshape.p npts=4 interval=6 mult=[100 500 0 300] useactual=yes\n"
    "new loadshape.pq npts=3 interval=8 mult=[200 0 400] qmult=[90 50 0] useactual=yes\n"
    "new load.mill bus1=end kv=12.47 daily=p kw=0 pf=0.9\n"
    "new load.pump bus1=end kv=12.47 daily=p kw=40 kvar=30\n"
    "new load.kiln bus1=mid kv=12.47 pf=0.8 daily=pq\n"
    "new generator.chp bus1=end kv=12.47 daily=pq kw=0",
    "uneven points": "new loadshape.log npts=4 interval=0 hour=[0.5 5 17.5 24]\n"
    "~ mult=[1 0.2 0.9 0.4]\nload.farm.daily=log",
    "yearly shapes beside daily ones": shape("year", [0.1, 0.2])
    + "batchedit load..* yearly=year\nnew generator.hydro bus1=end kv=12.47 kw=700 yearly=year",
    "source on a shape": shape("grid", 1 + 0.02 * np.sin(HOURS)) + "vsource.source.daily=grid",
    "negative load": SUN + "new load.plant bus1=end kv=12.47 kw=-800 pf=1 daily=sun",
}


@pytest.mark.parametrize("kind", EQUIPMENT)
def test_each_kind_of_equipment_follows_the_masters_daily_study(kind, tmp_path):
    path = master(DEMAND + EQUIPMENT[kind], "set mode=daily")
    results = cosim.simulate(feeder=path, settings=OWN_LOADS)
    assert_series_is_plain(results, path)
    assert_replays(results, "static", tmp_path / "replay", within_limits=False)


@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize("first", ["", "solve"])
def test_all_of_it_together_follows_the_masters_daily_study(minutes, first):
    equipment = DEMAND + REGULATOR + TIMER + PEAK_SHAVING + VOLT_VAR
    commands = f"set maxcontroliter=200\n{first}\nset mode=daily stepsize={minutes}m"
    path = master(equipment, commands)
    results = cosim.simulate(feeder=path, settings={**OWN_LOADS, "time.step_minutes": minutes})
    assert_series_is_plain(results, path, within_pu=2e-4)
    assert np.ptp(results.tables["existing"]["energy_kwh"]) > 500
    assert results.tables["capacitors"]["closed"].nunique() == 2


def test_a_storage_controller_responds_to_the_new_devices(tmp_path):
    path = master(DEMAND + PEAK_SHAVING, "set mode=daily")
    results = cosim.simulate(feeder=path, settings={**OWN_LOADS, "fleet.ev_percent": 30})
    # The exported devices, added to the master itself, face the real storage controller.
    cosim.export(results, to=tmp_path / "replay")
    devices = (tmp_path / "replay" / "devices.dss").read_text().replace("yearly=", "daily=")
    assert_series_is_plain(results, path, more=devices.splitlines())
    alone = cosim.simulate(feeder=path, settings=OWN_LOADS)
    assert np.abs(results.tables["existing"]["p_kw"] - alone.tables["existing"]["p_kw"]).max() > 50


def test_the_coordinator_foresees_the_storage_and_its_trials_leave_no_trace(tmp_path):
    path = master(DEMAND + PEAK_SHAVING, "set mode=daily")
    fleet = {"fleet.pv_percent": 220, "fleet.battery_percent": 20, "dispatch.replan_hours": 8}
    cases = {"dispatch.cases": ["static", "dynamic"], "limits.v_max_pu": 1.03}
    results = cosim.simulate(feeder=path, settings={**OWN_LOADS, **fleet, **cases})
    summary = results.summary["cases"]
    assert summary["static"]["violations"] > 0 == summary["dynamic"]["violations"]
    cosim.export(results, case="dynamic", to=tmp_path / "replay")
    devices = (tmp_path / "replay" / "devices.dss").read_text().replace("yearly=", "daily=")
    assert_series_is_plain(results, path, "dynamic", more=devices.splitlines())


@pytest.mark.parametrize("regulators", ["auto", "setpoint"])
@pytest.mark.parametrize("start", ["2021-05-15 13:00", "2021-03-13 00:00"])
@pytest.mark.parametrize("steps", ["", "numsteps=2 kvar=[300 300]"])
def test_a_timer_follows_the_wall_clock_and_so_does_the_export(regulators, start, steps, tmp_path):
    settings = {"time.start": start, "time.hours": 48, "feeder.regulators": regulators}
    path = master(REGULATOR + TIMER + (steps and f"edit capacitor.bank {steps}"))
    results = cosim.simulate(feeder=path, settings={**NO_NEW_DER, **settings})
    capacitors = results.tables["capacitors"]
    ends = capacitors["time"].dt.hour + 1
    assert list(capacitors["closed"]) == list((ends >= 7) & (ends < 21))
    assert self_checks(results) == []
    assert_replays(results, "static", tmp_path / "replay", within_limits=False)


def test_a_timed_capacitor_limits_pv_as_one_that_is_always_in():
    settings = {**NO_NEW_DER, "hca.step_percent": 10}
    bank = TIMER.splitlines()[1]
    timed, fixed, none = (
        cosim.hca(feeder=master(equipment), settings=settings).summary["cases"]["static"]
        for equipment in (TIMER, bank, "")
    )
    assert timed["capacity_kw"] == fixed["capacity_kw"] < none["capacity_kw"]


def test_storage_runs_on_its_daily_shape_in_a_master_that_sets_no_mode():
    path = master(DEMAND + EQUIPMENT["storage on its shape"])
    results = cosim.simulate(feeder=path, settings=OWN_LOADS)
    assert_series_is_plain(results, path, more=["set mode=daily"])


def test_a_shape_in_kw_is_drawn_by_a_load_of_no_kw():
    path = master(shape("meter", 20 * HOURS, "useactual=yes") + "edit load.farm yearly=meter kw=0")
    source = cosim.check(feeder=path, settings={"inputs.load": "circuit"}).tables["source"]
    _, plain_kva = plain_series(path, 24, ["set mode=yearly"])
    assert list(source["source_kw"] + 1j * source["source_kvar"]) == pytest.approx(
        plain_kva, abs=0.05
    )


def test_a_negative_load_follows_the_sun_as_a_pv_system_does():
    as_load, as_pv = (
        cosim.simulate(feeder=master(plant), settings={**NO_NEW_DER, "inputs.load_scale": 2})
        for plant in (
            "new load.plant bus1=end kv=12.47 kw=-800 pf=1 vmaxpu=1.1",
            "new pvsystem.plant bus1=end kv=12.47 pmpp=800 kva=800 %cutin=0 %cutout=0",
        )
    )
    ours, theirs = (voltages_of(each, "static").to_numpy() for each in (as_load, as_pv))
    assert ours == pytest.approx(theirs, abs=1e-6)
    assert "negative loads are taken for solar" in " ".join(as_load.summary["warnings"])


def test_a_negative_load_with_a_shape_follows_that_in_every_scenario():
    path = master(shape("river", HOURS / 24) + "new load.mill bus1=end kv=12.47 kw=-80 daily=river")
    settings = {**NO_NEW_DER, "uncertainty.scenarios": 3, "uncertainty.scenario": 2}
    loads = cosim.simulate(feeder=path, settings=settings).tables["loads"]
    assert list(loads[loads["load"] == "mill"]["kw"]) == pytest.approx(-80 * HOURS / 24, abs=0.01)


@pytest.mark.parametrize("mode", ["duty", "yearly", "daily"])
def test_duty_start_shifts_a_shape_where_opendss_does(mode):
    producers = (
        f"new pvsystem.plant bus1=end kv=12.47 pmpp=900 kva=900 {mode}=sun dutystart=6\n"
        f"new generator.hydro bus1=mid kv=12.47 kw=300 {mode}=demand dutystart=2"
    )
    path = master(DEMAND + SUN + producers, f"set mode={mode} stepsize=1h controlmode=static")
    assert_series_is_plain(cosim.simulate(feeder=path, settings=OWN_LOADS), path)


def test_the_warning_on_a_masters_own_start_gives_the_start_that_repeats_it():
    year = shape("year", np.random.default_rng(1).uniform(0.2, 1, 8760))
    path = master(year + "batchedit load..* yearly=year", "set mode=yearly number=24 hour=4800")
    warnings = " ".join(cosim.simulate(feeder=path, settings=OWN_LOADS).summary["warnings"])
    start = re.search(r'hour 4800.* time.start = "(.*?)"', warnings)[1]
    results = cosim.simulate(feeder=path, settings={**OWN_LOADS, "time.start": start})
    assert_series_is_plain(results, path)
    assert "hour 4800" not in " ".join(results.summary["warnings"])


def test_a_storage_controller_that_hunts_only_in_the_snapshot_still_runs():
    path = master(DEMAND + shape("overcast", [0.02] * 24) + HUNTS_IN_SNAPSHOT, "set mode=daily")
    results = cosim.simulate(feeder=path, settings=OWN_LOADS)
    assert "storagecontroller.both never settles" in " ".join(results.summary["assumptions"])
    assert_series_is_plain(results, path)


def test_the_export_converges_with_a_load_behind_an_open_phase(tmp_path):
    behind_an_open_phase = "new line.sw bus1=end bus2=e switch=y\nnew load.e bus1=e kv=12.47 kw=300"
    path = master(behind_an_open_phase, "open line.sw 1 2")
    results = cosim.simulate(feeder=path, settings={**NO_NEW_DER, "fleet.pv_percent": 160})
    assert_replays(results, "static", tmp_path / "replay", within_limits=False)
