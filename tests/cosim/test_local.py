"""The local case, and what each source of flexibility is worth."""

import numpy as np
import pytest

import cosim
from tests.plain_opendss import assert_replays, compile_master

SUNNY = {"dispatch.cases": "local", "time": {"start": "2021-05-15T07:00", "hours": 8}}


@pytest.mark.parametrize(
    ("feeder", "settings"),
    [
        ("tiny", {"fleet.pv_percent": 150, "feeder.regulators": "auto"}),
        ("tiny", {"fleet.pv_percent": 200, "feeder": {"regulators": "neutral", "source_pu": 1.06}}),
        ("ieee123", {"fleet.pv_percent": 100, "feeder.regulators": "locked"}),
        ("ieee123", {"fleet.pv_percent": 100, "feeder.regulators": "auto"}),
    ],
)
def test_it_agrees_with_opendss_own_inverter_control(feeder, settings, tmp_path):
    results = cosim.simulate(feeder=feeder, settings=SUNNY | settings)
    assert results.tables["dispatch"]["q_kvar"].min() < -1
    assert (results.summary["cases"]["local"]["curtailed_kwh"] > 1) == ("feeder" in settings)
    assert_replays(results, "local", tmp_path / "replay", within_limits=False)

    dss = compile_master(tmp_path / "replay" / "Master.dss")
    sun = " ".join(map(str, results.tables["inputs"]["solar_pu"]))
    commands = [
        f"new loadshape.sun npts=8 interval=1 mult=[{sun}]",
        "new xycurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[.44 .44 0 0 -.44 -.44]",
        "new xycurve.vw npts=4 xarray=[0.5 1.06 1.1 1.5] yarray=[1 1 0.2 0.2]",
    ]
    for pv in results.tables["devices"].query("kind == 'pv'").itertuples():
        wiring = f"phases={pv.phases} bus1={pv.terminal} conn={pv.connection} kv={pv.kv}"
        commands += [
            f"disable generator.{pv.device}",
            f"new pvsystem.{pv.device} {wiring} pmpp={pv.kw} kva={1.12 * pv.kw} yearly=sun "
            f"kvarmax={1.12 * pv.kw} kvarmaxabs={1.12 * pv.kw} %cutin=0 %cutout=0 vmaxpu=1.5",
        ]
        # Left to itself it reads a delta's voltages to ground, against a base between phases.
        bus, *nodes = pv.terminal.split(".")
        across = (
            f"monbus=[{bus}.{nodes[0]}.{nodes[1]}] monbusesvbase=[{1e3 * pv.kv}]"
            if pv.connection == "delta"
            else ""
        )
        commands.append(
            f"new invcontrol.{pv.device} derlist=[pvsystem.{pv.device}] combimode=vv_vw {across} "
            "vvc_curve1=vv voltwatt_curve=vw refreactivepower=varmax voltwattyaxis=pmpppu "
            "deltaq_factor=0.2 deltap_factor=0.2 varchangetolerance=0.001 "
            "activepchangetolerance=0.001"
        )
    for command in [*commands, "set maxcontroliter=2000"]:
        dss.Text.Command(command)
    taps, compared = results.tables["taps"].groupby("time"), 0
    for time, ours in results.tables["voltages"].groupby("time"):
        dss.Text.Command("solve")
        apart = max(
            abs(_tap(dss, row.transformer) - row.tap) for row in taps.get_group(time).itertuples()
        )
        assert apart <= 1
        if not apart:
            theirs = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
            ours, compared = ours[ours["node"].isin(theirs)], compared + 1
            assert np.abs(ours["v_pu"] - ours["node"].map(theirs)).max() < 0.002
    # Regulators in series that move in the same step can end on either of two taps in their band.
    in_series = feeder == "ieee123" and settings["feeder.regulators"] == "auto"
    assert compared > 4 if in_series else compared == 8


def _tap(dss, transformer):
    dss.Transformers.Name(transformer)
    dss.Transformers.Wdg(2)
    return round(160 * (dss.Transformers.Tap() - 1))


def test_volt_var_raises_a_capacity_that_voltage_limits():
    settings = {
        "dispatch.cases": "static,local",
        "feeder": {"regulators": "neutral", "source_pu": 1.03},
    }
    static, local = cosim.hca("tiny", settings=settings, out="run").summary["cases"].values()
    assert static["limit"]["kind"] == "overvoltage"
    assert local["capacity_percent"] > static["capacity_percent"]
    mapped = cosim.map(
        "tiny", settings=settings | {"fleet.pv_percent": 20, "map.buses": "end"}, workers=1
    )
    without, smart = mapped.tables["map"]["pv_voltage_kw"]
    assert smart > 1.1 * without


def test_the_gain_is_split_by_what_can_give_it():
    """Reactive power corrects a voltage, and can do next to nothing for an export."""
    fleet = {"battery_percent": 20, "heat_pump_percent": 0, "ev_percent": 0}
    base = {"fleet": fleet, "hca": {"split_gain": True, "step_percent": 4}}
    for settings, most in (
        ({"feeder": {"regulators": "neutral", "source_pu": 1.04}}, "reactive"),
        ({"limits.export_kw": 20}, "battery"),
    ):
        static, dynamic = (
            cosim.hca(feeder="tiny", settings=base | settings).summary["cases"].values()
        )
        gains = dynamic["gain_by_source"]
        assert list(gains) == ["reactive", "battery"]
        assert sum(gains.values()) == dynamic["capacity_percent"] - static["capacity_percent"]
        assert max(gains, key=gains.get) == most


def test_kinds_that_are_left_uncoordinated_keep_to_their_rules():
    settings = {"dispatch.uncoordinated": "reactive,heat_pump,ev", "fleet.battery_percent": 20}
    results = cosim.simulate(feeder="tiny", settings=settings)
    rows = results.tables["dispatch"].pivot(index=["device", "time"], columns="case")
    moved = (rows["p_kw"]["dynamic"] - rows["p_kw"]["static"]).abs().groupby("device").max()
    assert {name.split("_")[0] for name in moved[moved > 1e-6].index} == {"battery"}
    assert not rows["q_kvar"].any(axis=None)


def test_a_curve_that_rises_is_refused():
    with pytest.raises(cosim.InputError, match="the voltage must rise"):
        cosim.simulate("tiny", settings={"local.volt_var": [[1.0, 0], [1.05, 0.4]]})
