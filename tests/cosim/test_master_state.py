"""What a master file does with `Set` and `Solve` is kept. Plain OpenDSS gives the answers."""

from pathlib import Path

import pytest

import cosim
from dss_models.engine import circuit_files
from dss_models.engine.master import MasterRun
from tests.circuits import (
    NO_NEW_DER,
    REGULATOR,
    assert_snapshot_is_plain,
    master,
    plain_snapshot,
    self_checks,
)
from tests.plain_opendss import assert_replays

CAPACITOR = """
new capacitor.bank bus1=end kv=12.47 kvar=600
new capcontrol.volts capacitor=bank element=line.first type=voltage ptratio=60 on=100 off=110
"""
GENERATORS = """
new generator.standby bus1=end kv=12.47 kw=800 kvar=-200
new generator.base bus1=mid kv=12.47 kw=300 pf=0.9 status=fixed
"""
METERED = """
new load.shop bus1=end kv=12.47 xfkva=500 allocationfactor=0.3 pf=0.9
new load.flats bus1=mid kv=12.47 kwh=90000 cfactor=3 pf=-0.95
new energymeter.head element=line.first peakcurrent=[140 140 140]
"""
TIE = """
new line.tie bus1=sub bus2=end linecode=oh length=9 units=km
new swtcontrol.tie switchedobj=line.tie switchedterm=1 action=open delay=0
"""
EVENING = "new loadshape.day npts=3 interval=8 mult=[0.2 0.3 1.6]\nbatchedit load..* daily=day\n"
MASTERS = {
    "taps frozen by disabling": (REGULATOR, "solve\nbatchedit regcontrol..* enabled=no"),
    "taps frozen by Disable": (REGULATOR, "solve\ndisable regcontrol.reg"),
    "taps frozen by MaxTapChange": (REGULATOR, "solve\nregcontrol.reg.maxtapchange=0"),
    "taps frozen at light load": (
        REGULATOR,
        "set loadmult=0.1\nsolve\nset controlmode=off loadmult=1",
    ),
    "taps frozen after a day": (
        REGULATOR + EVENING,
        "set mode=daily\nsolve\nset mode=snapshot\ndisable regcontrol.reg",
    ),
    "taps left by a heavy load": (REGULATOR, "set loadmult=1.3\nsolve\nset loadmult=1"),
    "capacitor frozen open": (CAPACITOR, "solve\ndisable capcontrol.volts"),
    "capacitor never switched": (CAPACITOR, "set controlmode=off"),
    "switch frozen open": (TIE, "solve\nset controlmode=off"),
    "switch never opened": (TIE, "set controlmode=off"),
    "switch opened and closed again": (TIE, "solve\nclose line.tie"),
    "switch opened after a solve": (
        TIE.replace("=open", "=close"),
        "solve\nswtcontrol.tie.action=open",
    ),
    "GenMult": (GENERATORS, "set genmult=0.4"),
    "GenMult of zero": (GENERATORS, "set genmult=0"),
    "growth": ("", "set %growth=3 year=8"),
    "growth shape": (
        "new growthshape.fast npts=2 year=[1 4] mult=[1.1 1.02]\nload.farm.growth=fast\n"
        "new load.lamps bus1=end kv=12.47 kw=-50 kvar=20 status=fixed",
        "set year=6",
    ),
    "allocation": (METERED, "solve\nallocateloads"),
    "allocation under options": (
        METERED + REGULATOR,
        "set loadmult=0.8 numallociterations=5 controlmode=off\nsolve\nallocateloads\n"
        "set loadmult=1 controlmode=static",
    ),
    "a timer at the master's hour": (
        "new capacitor.bank bus1=end kv=12.47 kvar=600\n"
        "new capcontrol.timer capacitor=bank element=line.first type=time on=7 off=21",
        "set hour=12",
    ),
}


@pytest.mark.parametrize("kind", MASTERS)
def test_the_snapshot_is_that_of_the_master_as_it_leaves_the_circuit(kind, tmp_path):
    path = master(*MASTERS[kind])
    results = cosim.check(feeder=path)
    assert_snapshot_is_plain(results, path)
    assert_replays(results, "base", tmp_path / "replay", within_limits=False)


def test_genmult_does_not_scale_the_new_devices(tmp_path):
    settings = {**NO_NEW_DER, "fleet.pv_percent": 50}
    results = cosim.simulate(feeder=master(GENERATORS, "set genmult=0"), settings=settings)
    pv_kw = results.tables["dispatch"].groupby("time")["p_kw"].sum().to_numpy()
    assert pv_kw == pytest.approx(1000 * results.tables["inputs"]["solar_pu"].to_numpy(), abs=0.01)
    assert_replays(results, "static", tmp_path / "replay", within_limits=False)


def test_controls_that_the_master_turns_off_stay_off_until_an_edit_turns_them_on():
    path = master(REGULATOR + CAPACITOR, "solve\nset controlmode=off")
    dss = plain_snapshot(path)
    dss.RegControls.First()
    tap = dss.RegControls.TapNumber()

    results = cosim.hca(feeder=path, settings={**NO_NEW_DER, "hca.step_percent": 50})
    assert set(results.tables["taps"]["tap"]) == {tap} != {0}
    assert f"feeder.taps = {{reg = {tap}}}" in " ".join(results.summary["warnings"])

    stated = cosim.check(feeder=path, settings={"feeder.taps": {"reg": -2}})
    assert set(stated.tables["taps"]["tap"]) == {-2}

    running = cosim.check(feeder=path, settings={"feeder.edits": ["Set ControlMode=static"]})
    assert running.tables["taps"]["tap"].nunique() > 1
    assert "controls off" not in " ".join(running.summary["warnings"])


@pytest.mark.parametrize(
    "setting", ["LoadMult=0.5", "LoadModel=admittance", "ControlMode=time", "mode=faultstudy"]
)
def test_a_setting_that_is_not_applied_is_named_and_explains_its_difference(setting):
    results = cosim.check(feeder=master(REGULATOR, f"set {setting}"))
    assert setting.partition("=")[2] in " ".join(results.summary["warnings"])
    assert self_checks(results) == []


def test_a_positive_sequence_model_is_studied_per_phase(tmp_path):
    one_phase = (
        "new circuit.p bus1=a phases=1 basekv=7.2 pu=1.03 r1=0.1 x1=0.5 r0=0.1 x0=0.5\n"
        "new line.l bus1=a bus2=b phases=1 r1=2 x1=3 r0=2 x0=3 c1=0 c0=0 normamps=300\n"
        "new load.b bus1=b phases=1 kv=7.2 kw=400 pf=0.95\n"
        "set voltagebases=[12.47]\ncalcvoltagebases\n"
    )
    found = []
    for option in ("", "set cktmodel=positive"):
        (tmp_path / "Master.dss").write_text(one_phase + option)
        found.append(cosim.hca(feeder="Master.dss", settings={"hca.step_percent": 10}))
    plain, positive = found
    for case in ("static", "dynamic"):
        capacities = {each.summary["cases"][case]["capacity_kw"] for each in found}
        assert len(capacities) == 1 and min(capacities) > 0
    for column in ("source_kw", "losses_kw"):
        ours, theirs = (list(each.tables["source"][column]) for each in (positive, plain))
        assert ours == pytest.approx(theirs, abs=0.01)
    assert self_checks(positive) == []
    assert "CktModel=positive" in " ".join(positive.summary["assumptions"])


def test_source_pu_sets_every_source_at_the_head_and_names_the_others(tmp_path):
    (tmp_path / "Master.dss").write_text(
        "new circuit.v phases=1 basekv=7.2 pu=1.04 bus1=sub.1 angle=0\n"
        "new vsource.b phases=1 basekv=7.2 pu=1.04 bus1=sub.2 angle=-120\n"
        "new vsource.c phases=1 basekv=7.2 pu=1.04 bus1=sub.3 angle=120\n"
        "new load.town bus1=sub kv=12.47 kw=100\n"
        "new vsource.island basekv=12.47 pu=1.02 bus1=other\n"
        "set voltagebases=[12.47]\ncalcvoltagebases\n"
    )
    results = cosim.check(feeder="Master.dss", settings={"feeder.source_pu": 0.99})
    for name in ("snapshot_voltages", "voltages"):
        by_bus = results.tables[name].groupby("bus", observed=True)["v_pu"]
        assert by_bus.max().to_dict() == pytest.approx({"sub": 0.99, "other": 1.02}, abs=2e-4)
    assert "vsource.island" in " ".join(results.summary["warnings"])
    assert self_checks(results) == []


@pytest.mark.parametrize(
    ("fix", "kind", "named"),
    [
        ("_frozen_commands", "taps frozen by disabling", "the tap of transformer.reg is 1.0"),
        ("_frozen_commands", "capacitor frozen open", "capacitor.bank has 0 of 1 steps"),
        ("_frozen_commands", "switch frozen open", "line.tie is open in OpenDSS"),
        ("_load_commands", "growth", "the source gives 2,5"),
        ("_generator_commands", "GenMult", "node end."),
    ],
)
def test_the_self_check_reports_a_fix_that_is_switched_off(fix, kind, named, monkeypatch):
    monkeypatch.setattr(MasterRun, fix, lambda *_: [])
    settings = {**NO_NEW_DER, "hca.step_percent": 50}
    first = cosim.hca(feeder=master(*MASTERS[kind]), settings=settings).summary["warnings"][0]
    assert first.startswith("Self-check: the study does not start from the circuit")
    assert named in first


def test_the_self_check_reports_an_export_that_does_not_repeat_the_run(monkeypatch):
    monkeypatch.setattr(circuit_files, "follower_commands", lambda *_: [])
    path = master(EVENING + "new generator.hydro bus1=end kv=12.47 kw=900 pf=1 daily=day")
    first = cosim.simulate(feeder=path, settings=NO_NEW_DER, out="run").summary["warnings"][0]
    page = Path("run/report.html").read_text("utf-8")
    assert page.index("Self-check") < page.index('class="answer"')
    assert first.startswith("Self-check: OpenDSS does not repeat the static case from its export")
    assert "the source gives" in first
