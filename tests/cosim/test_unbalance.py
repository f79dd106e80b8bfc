from pathlib import Path

import numpy as np
import opendssdirect
import pytest

import cosim
from cosim.config.loading import load_study
from cosim.prepare.context import open_study
from dss_models.network.sensitivity import JacobianPattern, Sensitivity
from dss_models.parsing.reader import BUNDLED

TINY = (BUNDLED / "tiny" / "Master.dss").read_text()
# PV on the single-phase lateral alone, which unbalances the main.
LATERAL = {"fleet.placement": "pv.csv", "fleet.scale_table": True, "fleet.pv_percent": 35}


@pytest.fixture(autouse=True)
def placement():
    Path("pv.csv").write_text("kind,bus,kw\npv,spur,1\nbattery,end,1\n")


def unbalance_in_plain_opendss(results, case):
    """By step and bus, from OpenDSS's own sequence voltages."""
    master = cosim.export(results, to=f"replay-{case}", case=case).resolve()
    dss, here, found = opendssdirect.NewContext(), Path.cwd(), {}
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'redirect "{master}"')
    for time in results.tables["inputs"]["time"]:
        dss.Text.Command("solve")
        for bus in dss.Circuit.AllBusNames():
            dss.Circuit.SetActiveBus(bus)
            if dss.Bus.NumNodes() == 3:
                _, positive, negative = dss.Bus.SeqVoltages()
                found[time, bus] = 100 * negative / positive
    assert Path.cwd() == here
    return found


def readings(results, case):
    rows = results.tables["unbalance"].query("case == @case")
    return rows.set_index(["time", "element"])["unbalance_percent"].to_dict()


def test_it_is_off_by_default():
    results = cosim.check("tiny")
    assert "unbalance" not in results.tables
    assert "highest" not in results.summary["cases"]["base"]


def test_ieee123_reads_as_in_opendss():
    results = cosim.check(settings={"limits.unbalance_percent": 0.1, "time.hours": 2})
    plain = unbalance_in_plain_opendss(results, "base")
    assert readings(results, "base") == pytest.approx(plain, abs=1e-4)
    assert results.summary["cases"]["base"]["highest"]["unbalance"] == pytest.approx(
        max(plain.values()), abs=1e-4
    )
    broken = results.tables["violations"].query("kind == 'unbalance'")
    assert len(broken) == sum(value > 0.1001 for value in plain.values()) > 0
    assert "unbalance" in set(results.tables["snapshot_violations"]["kind"])
    assert any("base value plus 0.2 %" in words for words in results.summary["warnings"])


def test_the_order_of_a_buss_nodes_does_not_matter():
    swapped = TINY.replace("bus1=middle bus2=end ", "bus1=middle.1.2.3 bus2=end.1.3.2 ")
    Path("swapped.dss").write_text(swapped)
    straight, crossed = (
        readings(cosim.check("tiny", feeder=f, settings={"limits.unbalance_percent": 2}), "base")
        for f in ("tiny", "swapped.dss")
    )
    assert crossed == pytest.approx(straight, abs=1e-6)


def test_the_derivatives_are_those_of_the_power_flow_with_its_regulators():
    settings = {"limits.unbalance_percent": 2, "feeder.regulators": "setpoint", "time.hours": 1}
    with open_study(load_study(settings=settings)) as context:
        quantities, sites = context.limits.quantities, np.array([40, 70])
        chosen = np.arange(len(quantities.scale))[quantities.parts["unbalance"]]
        context.feeder.connect(["a", "b"], sites)

        def solved(p_kw, q_kvar):
            return context.trial_power_flow(slice(1), np.array([p_kw]), np.array([q_kvar]))[0]

        point = solved([0, 0], [0, 0])
        pattern = JacobianPattern(context.network, point.admittance, sites)
        found = quantities.linearise(Sensitivity(pattern, point), chosen)
        along = np.exp(-1j * np.angle(found.value))
        counts = np.abs(found.value) > 0.05
        for power, change in enumerate((([0, 2], [0, 0]), ([0, 0], [0, 2]))):
            up, down = (solved(*sign * np.array(change)).readings.further for sign in (1, -1))
            slope = (along * found.slope[:, power, 1]).real
            assert slope[counts] == pytest.approx(((up - down) / 4)[counts], rel=0.03, abs=3e-5)
            assert np.abs(slope[counts]).max() > 1e-3


def test_the_dispatch_keeps_it_where_the_devices_own_rules_break_it():
    cases = ["static", "local", "dynamic"]
    free = cosim.simulate("tiny", settings={**LATERAL, "limits.unbalance_percent": 50})
    unlimited = free.summary["cases"]["dynamic"]["highest"]["unbalance"]
    limit = round(0.96 * unlimited, 3)
    settings = {**LATERAL, "limits.unbalance_percent": limit, "dispatch.cases": cases}
    results = cosim.simulate("tiny", settings=settings | {"limits.strict": True})
    broken = results.tables["violations"]
    assert set(zip(broken["case"], broken["kind"], strict=True)) == {
        ("static", "unbalance"),
        ("local", "unbalance"),
    }
    assert 0.9 * limit < max(unbalance_in_plain_opendss(results, "dynamic").values()) <= limit


@pytest.mark.built
def test_it_decides_a_capacity_and_the_report_says_so():
    settings = {**LATERAL, "limits.unbalance_percent": 1, "hca.step_percent": 2}
    results = cosim.hca("tiny", settings=settings, out="run")
    static, dynamic = results.summary["cases"].values()
    assert (static["limit"]["kind"], static["limit"]["existing"]) == ("unbalance", False)
    alone = {name: own["capacity_percent"] for name, own in static["by_criterion"].items()}
    assert alone["unbalance"] == static["capacity_percent"] < alone["thermal"]
    assert dynamic["capacity_percent"] >= static["capacity_percent"]
    assert 0.9 < max(unbalance_in_plain_opendss(results, "static").values()) <= 1
    page = Path("run/report.html").read_text("utf-8")
    for words in ("stopped by voltage unbalance at", "Highest voltage unbalance", "up to 1 %"):
        assert words in page


@pytest.mark.built
def test_a_map_finds_the_size_at_which_it_binds():
    settings = {
        "limits.unbalance_percent": 1,
        "map": {"buses": "spur", "uses": "generation", "voltage_change_percent": 50},
        "dispatch.cases": "static",
        "fleet": dict.fromkeys((f"{k}_percent" for k in ("pv", "battery", "ev", "heat_pump")), 0),
    }
    row = cosim.map("tiny", settings=settings, out="map").tables["map"].iloc[0]
    assert row["generation_limit"] == "unbalance"
    assert "Voltage Unbalance (kW)" in Path("map/map.csv").read_text("utf-8-sig")
    highest = []
    for kw in (row["generation_kw"], 1.02 * row["generation_kw"]):
        project = f"new generator.g phases=1 bus1=spur.2 kv=.2771 pf=1 kw={kw}"
        more = {"feeder": {"edits": project, "regulators": "setpoint"}}
        highest.append(
            max(readings(cosim.check("tiny", settings=settings | more), "base").values())
        )
    assert highest[0] <= 1.0001 < highest[1]


def test_a_plan_keeps_it():
    settings = {"limits.unbalance_percent": 0.6, "dispatch.cases": "static"}
    results = cosim.plan("tiny", settings=settings, workers=1)
    assert results.summary["cases"]["static"]["capacity_percent"] > 0
    assert max(unbalance_in_plain_opendss(results, "static").values()) <= 0.6


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"dispatch.network": "branch-flow"}, 'Set dispatch.network = "three-phase"'),
        ({"limits.buses": "spur"}, "no part of this feeder that counts has a voltage unbalance"),
    ],
)
def test_a_limit_that_cannot_be_kept_or_measured_is_refused(settings, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.simulate("tiny", settings={"limits.unbalance_percent": 2, **settings})
