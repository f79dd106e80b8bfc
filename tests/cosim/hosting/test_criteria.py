import pytest
from scipy.optimize import brentq

import cosim
from tests.by_hand import two_bus_flow, write_two_bus
from tests.regulated import STATIC

# One hour of full sun, with no load.
NOON = STATIC | {"time": {"start": "2021-05-15T13:00", "hours": 1}, "inputs.load_scale": 0}


def static(results):
    return results.summary["cases"]["static"]


@pytest.mark.parametrize("amps", [30, 90])
def test_each_criterion_has_the_capacity_found_by_hand(amps):
    settings = NOON | {"limits.export_kw": 1000}
    found = static(cosim.hca(feeder=write_two_bus(kw=1000, amps=amps), settings=settings))
    by_hand = {
        "voltage": lambda kw: two_bus_flow(-kw, 0)[0] - 1.05,
        "thermal": lambda kw: two_bus_flow(-kw, 0)[1] - amps,
        "substation": lambda kw: kw - two_bus_flow(-kw, 0)[2] - 1000,
    }
    known = {name: brentq(excess, 100, 4000) // 10 for name, excess in by_hand.items()}
    assert {name: own["capacity_percent"] for name, own in found["by_criterion"].items()} == known
    kinds = [own["limit"]["kind"] for own in found["by_criterion"].values()]
    assert kinds == ["overvoltage", "line_loading", "export"]
    assert found["capacity_percent"] == min(known.values())
    assert found["limit"]["existing"] is False


@pytest.mark.built
def test_a_feeder_at_its_limit_says_so_first_and_gives_the_thermal_figure(cli):
    feeder = write_two_bus(kw=1000, amps=90)
    results = cosim.hca(feeder=feeder, settings=NOON | {"feeder.source_pu": 1.0499}, out="out")
    found = static(results)
    assert found["capacity_percent"] == 0
    assert found["limit"]["existing"] is True
    assert found["limit"]["base_value"] == pytest.approx(1.0499)
    first = repr(results).splitlines()[2]
    assert first.startswith("With no new DER the feeder already runs at its voltage limit")
    assert f"{found['by_criterion']['thermal']['capacity_percent']:g} %" in first
    assert first in (results.folder / "report.html").read_text("utf-8")


def test_the_closing_table_opens_with_the_capacities_the_gain_and_the_cause(cli):
    _, out, _ = cli("hca", "tiny")
    static, dynamic = cosim.Results.load("results/hca").summary["cases"].values()
    words = " ".join(out.split())
    points, kw = (dynamic[key] - static[key] for key in ("capacity_percent", "capacity_kw"))
    sentences = [
        f"the feeder hosts {static['capacity_percent']:g} % ({static['capacity_kw']:,.0f} kW)",
        f"At {static['limit']['level_percent']:g} % it is stopped by",
        f"Coordination adds {points:g} points, or {kw:,.0f} kW.",
        "With the real taps, the static case",
        "Limited by",
    ]
    places = [words.index(sentence) for sentence in sentences]
    assert places == sorted(places)


@pytest.mark.built
def test_a_voltage_level_can_have_limits_of_its_own():
    stepped = (
        "new transformer.t buses=[far low] kvs=[12.47 0.48] kvas=[5000 5000] xhl=0.001 %rs=[0 0]"
    )
    feeder = write_two_bus(kw=1000, amps=999, extra=stepped)

    def capacity(by_kv):
        return cosim.hca(feeder=feeder, settings=NOON | {"limits.v_max_pu_by_kv": by_kv})

    by_hand = brentq(lambda kw: two_bus_flow(-kw, 0)[0] - 1.03, 100, 4000) // 10
    for level, bus in (("12.47", "far"), ("0.48 kV", "low")):
        results = capacity({level: 1.03})
        assert static(results)["capacity_percent"] == by_hand
        assert (static(results)["limit"]["bus"], static(results)["limit"]["limit"]) == (bus, 1.03)
    page = (results.save("out").folder / "report.html").read_text("utf-8")
    assert "0.95 to 1.03 pu at 0.48 kV" in page
    assert "range A has a floor of 0.975" in page
    assert static(cosim.hca("out"))["capacity_percent"] == by_hand


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("limits.v_min_pu_by_kv.4.16=0.975", "names 4.16 kV. Choose from this feeder's levels"),
        ("limits.v_min_pu_by_kv.primary=0.975", "primary is no voltage level"),
        ("limits.v_min_pu_by_kv.0.48=1.06", "put the floor below the top"),
        ("limits.v_min_pu_by_kv.0.48=97.5", "voltages are per unit"),
        ("feeder.regulators=centre", "'setpoint', 'auto', 'locked' or 'neutral'"),
    ],
)
def test_bad_settings_name_the_cause(cli, option, words):
    status, _, err = cli("hca", "tiny", "--set", option)
    assert status == 2
    assert words in err
