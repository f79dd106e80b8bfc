"""What a study may change about its feeder."""

from pathlib import Path

import numpy as np
import pytest

import cosim
from tests.by_hand import two_bus_flow, write_two_bus
from tests.plain_opendss import assert_replays

NO_FLEET = {"pv_percent": 0, "battery_percent": 0, "heat_pump_percent": 0, "ev_percent": 0}


def test_switching_makes_a_variant_that_the_export_keeps(tmp_path):
    edits = ["Open Line.sw60_160 1", "Enable Line.sw151_300"]
    opened = cosim.check(settings={"feeder.edits": edits[:1]}).summary["feeder"]
    assert opened["nameplate_kw"] == 3490 - 1425  # the IEEE's loads beyond bus 160
    results = cosim.simulate(settings={"feeder.edits": edits, "dispatch.cases": "static"})
    assert results.summary["feeder"]["nameplate_kw"] == 3490
    current_a = results.tables["loadings"].groupby("element")["current_a"].max()
    assert current_a["line.sw60_160"] < 0.01 < 50 < current_a["line.sw151_300"]
    assert_replays(results, "static", tmp_path / "replay", within_limits=False)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"feeder.edits": "Edit Line.typo normamps=5"}, "has no line.typo"),
        ({"feeder.edits": "Export Voltages"}, "does not change the circuit"),
        ({"feeder.ratings": {"typo": 5}}, "feeder.ratings names typo"),
        ({"feeder.ratings": {"line.*": -5}}, "greater than or equal to 0"),
        ({"fleet.homes": {"typo": 5}}, "no such load"),
        ({"limits.buses": "typo"}, "no such bus"),
        ({"limits.levels_kv": 4.16}, "12.47, 0.48"),
        ({"limits.ignore_buses": "*"}, "No live bus counts"),
    ],
)
def test_a_setting_that_would_change_nothing_is_refused(settings, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.check("tiny", settings=settings)


@pytest.mark.parametrize("in_a_file", [False, True])
def test_ratings_by_code_pattern_and_name(in_a_file):
    ratings = {"linecode.main": 90, "line.*_end": 0, "supply": 300}
    if in_a_file:
        rows = "".join(f"{name};{rating}\r\n" for name, rating in ratings.items())
        ratings = Path("ratings.csv")
        ratings.write_text("Element;Rating\r\n" + rows)
    results = cosim.check("tiny", settings={"feeder.ratings": ratings})
    assert results.tables["branches"].set_index("element")["rating_a"].to_dict() == pytest.approx(
        {
            "line.head_middle": 90,
            "line.middle_end": 0,
            "line.middle_spur": 150,
            "transformer.supply": 300 / np.sqrt(3) / 12.47,
        }
    )
    assert "no rating, whose loading is not judged: line.middle_end" in str(results.summary)


@pytest.mark.parametrize(
    "limits",
    [{"buses": "grid"}, {"ignore_buses": ["head", "m*", "end", "spur"]}, {"levels_kv": 12.47}],
)
def test_only_the_chosen_buses_and_branches_count(limits):
    settings = {"fleet.pv_percent": 250, "dispatch.cases": "static"}
    kinds = set(cosim.simulate("tiny", settings=settings).tables["violations"]["kind"])
    assert kinds == {"overvoltage", "line_loading", "transformer_loading"}
    chosen = {**limits, "ignore_elements": "line.*"}
    results = cosim.simulate("tiny", settings={**settings, "limits": chosen})
    assert set(results.tables["violations"]["kind"]) == {"transformer_loading"}
    assert results.summary["cases"]["static"]["v_max_pu"] < 1.01


def test_homes_by_load():
    fleet = {**NO_FLEET, "ev_percent": 100, "homes": {"*": 2, "spur": 0}}
    results = cosim.simulate("tiny", settings={"fleet": fleet, "dispatch.cases": "static"})
    assert results.tables["devices"].set_index("bus")["kw"].to_dict() == {
        "middle": 19.2,
        "end": 19.2,
    }


def test_a_load_draws_what_its_homes_do_and_a_shop_keeps_its_own():
    settings = {"fleet.homes": {"*": 100}, "time.start": "2021-01-01", "time.hours": 8760}
    loads = cosim.check(feeder=write_two_bus(kw=5), settings=settings)
    # CityLearn's hundred homes use 576,437 kWh a year.
    assert loads.tables["loads"]["kw"].sum() == pytest.approx(576_437, rel=0.02)
    shop = cosim.check(feeder=write_two_bus(kw=35), settings={"fleet.homes": {"*": 0}})
    assert shop.tables["loads"]["kw"].min() > 1


@pytest.mark.parametrize(
    ("shape", "expected_kw"),
    [
        ("npts=4 interval=6 mult=[1 2 3 4]\nedit load.town kw=10 daily=s", [40, 10, 10]),
        ("npts=3 minterval=40 mult=[30 60 90] useactual=yes\nload.town.yearly=s", [80, 40, 80]),
        (
            "npts=8760 interval=1 mult=(file=year.txt)\nedit load.town kw=1 yearly=s",
            [742, 743, 744],
        ),
    ],
)
def test_the_circuits_own_shapes(shape, expected_kw):
    """From 23:00 on 31 January, which is hour 743 of the year."""
    Path("year.txt").write_text("\n".join(str(hour - 1) for hour in range(8760)))
    settings = {"inputs.load": "circuit", "time": {"start": "2021-01-31T23:00", "hours": 3}}
    source = cosim.check(feeder=write_two_bus(extra=f"new loadshape.s {shape}"), settings=settings)
    drawn = source.tables["source"]["source_kw"] - source.tables["source"]["losses_kw"]
    assert list(drawn) == pytest.approx(expected_kw, abs=0.01)


@pytest.mark.built
def test_one_charger_on_a_thin_service_does_not_zero_the_feeder():
    thin = """
new line.thin phases=1 bus1=far.1 bus2=cottage.1 length=0.01 normamps=1
new load.cottage phases=1 bus1=cottage.1 kv=7.2 kw=0.001
"""
    Path("fleet.csv").write_text("kind,bus,kw\nev,cottage,19.2\npv,far,1\n")
    settings = {"fleet": {**NO_FLEET, "placement": "fleet.csv"}, "hca.step_percent": 50}
    settings |= {"dispatch.cases": "static", "inputs.load_scale": 0}
    feeder = write_two_bus(extra=thin)
    screened = cosim.hca(feeder=feeder, settings=settings, out="out").summary
    assert screened["left_out"] == ["ev_cottage"]
    kw = screened["cases"]["static"]["capacity_kw"]
    assert two_bus_flow(-kw, 0)[0] < 1.05 < two_bus_flow(-kw - 175, 0)[0]
    assert cosim.hca("out").summary["cases"] == screened["cases"]
    kept = cosim.hca(feeder=feeder, settings={**settings, "hca.screen_fleet": False}).summary
    assert kept["cases"]["static"]["capacity_percent"] == 0
    assert kept["cases"]["static"]["limit"]["element"] == "line.thin"
