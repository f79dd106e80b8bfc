import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
from benchmarks.peers.bisection import Bisection
from cosim.studies.mapping import firm
from dss_models.parsing.reader import BUNDLED
from tests.plain_opendss import compile_master, engine

STATIC = {"dispatch.cases": "static"}
LOCKED = STATIC | {"feeder.regulators": "locked"}


def profiles(results):
    sun = results.tables["inputs"]["solar_pu"].to_numpy()
    return {"generation": np.ones(len(sun)), "pv": sun, "load": -np.ones(len(sun))}


def plain_projects(results, case="static"):
    """Each value of the map, with plain OpenDSS ready to try that project."""
    plain = Bisection(
        cosim.export(results, case=case, to="replay"), len(results.tables["inputs"]), engine()
    )
    for row in results.tables["map"].to_dict("records"):
        for use, profile in profiles(results).items():
            plain.connect(row["terminal"], row["phases"], row["kv"], profile)
            yield plain, row, use


@pytest.mark.parametrize(("feeder", "buses"), [("tiny", "*"), ("ieee123", "1,48,83,114")])
def test_each_criterion_matches_bisection_in_plain_opendss(feeder, buses):
    results = cosim.map(feeder=feeder, settings=LOCKED | {"map.buses": buses}, workers=1)
    ceiling_kw = results.summary["map"]["ceiling_kw"]
    for plain, row, use in plain_projects(results):
        assert plain.holds(row[f"{use}_kw"])
        assert row[f"{use}_kw"] == pytest.approx(plain.capacity_kw(ceiling_kw), rel=0.012)
        if feeder == "tiny":
            for ours, theirs in (("thermal",) * 2, ("voltage",) * 2, ("voltage_change", "change")):
                known_kw = plain.capacity_kw(ceiling_kw, [theirs])
                assert row[f"{use}_{ours}_kw"] == pytest.approx(known_kw, rel=0.012)


def test_with_automatic_regulators_plain_opendss_refutes_no_value():
    settings = STATIC | {"map.buses": "18,67,83,97,300", "feeder.regulators": "auto"}
    results = cosim.map(settings=settings, workers=1)
    for plain, row, use in plain_projects(results):
        assert row[f"{use}_kw"] > 0
        assert plain.holds(row[f"{use}_kw"])


def test_a_source_that_sits_on_the_voltage_limit_takes_no_room_from_the_buses():
    settings = LOCKED | {"map.buses": "end", "map.uses": "load", "fleet.pv_percent": 0}
    stiff = (
        BUNDLED / "tiny" / "Master.dss"
    ).read_text() + "\nedit vsource.source MVAsc3=1e9 MVAsc1=1e9"
    Path("Master.dss").write_text(stiff)
    settings |= {"feeder.source_pu": 1.05, "feeder.regulators": "neutral"}
    on, below = (
        cosim.map(feeder="Master.dss", settings=settings | {"limits.v_max_pu": limit}, workers=1)
        .tables["map"]["load_kw"]
        .item()
        for limit in (1.05, 1.1)
    )
    assert on == pytest.approx(below, rel=0.01)
    assert on > 10


@pytest.mark.parametrize("most_nodes", [1000, 0], ids=["small", "large"])
def test_less_room_than_the_smallest_project_counts_as_none(monkeypatch, most_nodes):
    monkeypatch.setattr(firm, "_SMALL_FEEDER_NODES", most_nodes)
    settings = {"feeder.regulators": "locked", "map.buses": "end", "map.uses": "generation"}

    def rows(least_kw, **more):
        found = cosim.map("tiny", settings=settings | {"map.min_kw": least_kw} | more, workers=1)
        return found.tables["map"].to_dict("records")

    static, dynamic = rows(1)
    (above,) = rows(0.9 * static["generation_kw"], **STATIC)
    assert above["generation_kw"] == static["generation_kw"]
    none, coordinated = rows(1.1 * static["generation_kw"])
    assert (none["generation_kw"], none["generation_limit"]) == (0, static["generation_limit"])
    assert coordinated["generation_kw"] <= 1.03 * dynamic["generation_kw"]
    assert not 0 < coordinated["generation_kw"] < 1.1 * static["generation_kw"]


def test_no_reverse_flow_leaves_room_for_the_least_load_and_the_losses():
    bare = {
        "fleet": dict.fromkeys(
            ("pv_percent", "battery_percent", "heat_pump_percent", "ev_percent"), 0
        )
    }
    settings = LOCKED | bare | {"map.no_reverse_flow": "head,regulators", "map.buses": "head,grid"}
    results = cosim.map(feeder="tiny", settings=settings, workers=1)
    head, source = results.tables["map"].set_index("bus").loc["head"], results.tables["source"]
    for place in ("head", "regulators"):
        assert head[f"generation_reverse_{place}_kw"] == pytest.approx(
            source["source_kw"].min(), rel=0.01
        )
    assert head["generation_limit"] == "reverse_flow"
    assert head["generation_time"] == source["time"][source["source_kw"].idxmin()]
    grid = results.tables["map"].set_index("bus").loc["grid"]
    assert grid["generation_reverse_regulators_kw"] == results.summary["map"]["ceiling_kw"]


def test_the_dynamic_map_is_the_search_for_an_array_at_that_bus():
    fleet = {"pv_percent": 0, "battery_percent": 20, "heat_pump_percent": 0, "ev_percent": 0}
    settings = {"fleet": fleet, "limits.export_kw": 10, "map.buses": "head", "map.uses": "pv"}
    results = cosim.map(feeder="tiny", settings=settings, workers=1)
    static, dynamic = results.tables["map"].to_dict("records")
    assert (static["pv_limit"], dynamic["pv_limit"]) == ("export", "export")
    Path("own.csv").write_text(f"kind,bus,kw\npv,head,{dynamic['pv_kw']}\n")
    same = settings | {
        "fleet.placement": "own.csv",
        "pv.min_power_factor": 1,
        "dispatch.cases": "dynamic",
    }
    assert (
        cosim.simulate(feeder="tiny", settings=same).summary["cases"]["dynamic"]["violations"] == 0
    )
    searched = cosim.hca(feeder="tiny", settings=same).summary["cases"]["dynamic"]["capacity_kw"]
    assert dynamic["pv_kw"] == pytest.approx(searched, rel=0.04)
    assert dynamic["pv_kw"] > static["pv_kw"] + 10


@pytest.mark.built
def test_the_576_hours_are_each_months_low_and_high_days(cli):
    options = (
        "map.period=month-hour",
        "map.buses=end",
        "dispatch.cases=static",
        "feeder.regulators=locked",
    )
    status, out, _ = cli("map", "--feeder=tiny", *(f"--set={option}" for option in options))
    assert status == 0
    assert "Protection is not assessed" in " ".join(out.split())
    results = cosim.Results.load("results/map")
    inputs = results.tables["inputs"]
    assert list(inputs["time"].dt.month) == list(np.repeat(range(1, 13), 48))
    assert list(inputs["time"].dt.hour) == list(range(24)) * 24
    low, high = inputs["load_pu"].to_numpy().reshape(12, 2, 24).transpose(1, 0, 2)
    assert np.median(high / low) == pytest.approx(1.25 / 0.75)
    for plain, row, use in plain_projects(results):
        assert plain.holds(row[f"{use}_kw"])
        assert not plain.holds(1.012 * row[f"{use}_kw"])
    published = pd.read_csv("results/map/map.csv")
    assert published["PV Capacity (kW)"].item() == results.tables["map"]["pv_kw"].item()
    assert not Path("results/map/map.geojson").exists()


@pytest.mark.parametrize("regulators", ["locked", "auto"])
@pytest.mark.parametrize("sharing", ["proportional", "equal"])
def test_envelopes_hold_in_plain_opendss_at_corners_and_inside(regulators, sharing):
    projects = {"projects": {"end": 120, "spur": 30}, "sharing": sharing, "buses": "end"}
    settings = STATIC | {"map": projects, "feeder.regulators": regulators, "fleet.pv_percent": 20}
    results = cosim.map("tiny", settings=settings, workers=1)
    table = results.tables["envelopes"]
    most, least = (
        sign * table[c].to_numpy().reshape(3, 2)
        for sign, c in ((1, "export_kw"), (-1, "import_kw"))
    )
    assert most[:, 0] / most[:, 1] == pytest.approx(4 if sharing == "proportional" else 1)
    assert (most.sum(axis=1) > 10).all()
    assert (least.sum(axis=1) < -10).all()
    master, random = cosim.export(results, to="replay"), np.random.default_rng(5)
    corners = [np.tile(corner, (3, 1)) for corner in ((0, 0), (0, 1), (1, 0), (1, 1))]
    for shares in [*corners, *random.integers(0, 2, (10, 3, 2)), *random.random((20, 3, 2))]:
        dss = compile_master(master)
        dss.Text.Command("new generator.a phases=3 bus1=end kv=0.48 vminpu=0.5 vmaxpu=2")
        dss.Text.Command("new generator.b phases=1 bus1=spur.2 kv=0.2771 vminpu=0.5 vmaxpu=2")
        for kw in shares * most + (1 - shares) * least:
            for name, own in zip("ab", kw, strict=True):
                dss.Text.Command(f"edit generator.{name} kw={own} kvar=0")
            dss.Text.Command("solve")
            assert (
                0.95 - 1e-6
                <= min(dss.Circuit.AllBusMagPu())
                <= max(dss.Circuit.AllBusMagPu())
                <= 1.05 + 1e-6
            )
            assert max(dss.PDElements.AllPctNorm(False)) <= 100.001


@pytest.mark.built
def test_one_projects_firm_size_is_the_maps_and_the_rest_is_curtailed():
    settings = LOCKED | {"map": {"projects": {"end": 200}, "buses": "end"}}
    results = cosim.map(feeder="tiny", settings=settings, workers=1, out="run")
    (project,) = results.summary["map"]["projects"]
    assert project["firm_kw"] == pytest.approx(results.tables["map"]["pv_kw"].item(), rel=0.01)
    wanted = 200 * results.tables["inputs"]["solar_pu"]
    made = np.minimum(wanted, results.tables["envelopes"]["export_kw"])
    assert 0 < project["curtailed_percent"] == pytest.approx(100 - 100 * made.sum() / wanted.sum())
    assert "within its envelope" in Path("run/report.html").read_text("utf-8")


@pytest.mark.built
def test_a_feeder_with_longitudes_gets_geojson():
    def on_earth(found):
        return f"x={-122.3 + float(found[1]) / 1e5} y={37.8 + float(found[2]) / 1e5}"

    text = (BUNDLED / "tiny" / "Master.dss").read_text()
    Path("Master.dss").write_text(re.sub(r"x=(-?\d+) y=(\d+)", on_earth, text))
    results = cosim.map("tiny", feeder="Master.dss", settings=STATIC, workers=1, out="run")
    features = json.loads(Path("run/map.geojson").read_text())["features"]
    end = next(feature for feature in features if feature["properties"]["bus"] == "end")
    assert end["geometry"]["coordinates"] == pytest.approx([-122.2965, 37.8])
    assert (
        end["properties"]["load_kw"] == results.tables["map"].set_index("bus").loc["end", "load_kw"]
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"map.buses": "nowhere"}, "map.buses names nowhere"),
        ({"map.projects": {"nowhere": 5}}, "map.projects names nowhere"),
        ({"map.buses": "end", "map.dynamic_buses": "spur"}, "has no bus to map"),
    ],
)
def test_bad_settings_name_the_cause(settings, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.map("tiny", settings=settings)
