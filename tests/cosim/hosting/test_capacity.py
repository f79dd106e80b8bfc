import numpy as np
import pytest
from scipy.optimize import brentq

import cosim
from tests.by_hand import two_bus_flow, write_two_bus
from tests.plain_opendss import assert_replays
from tests.service import assert_same_service

# One hour of full sun, with no load and no other device.
NOON = {
    "time": {"start": "2021-05-15T13:00", "hours": 1},
    "inputs.load_scale": 0,
    "fleet": {"battery_percent": 0, "heat_pump_percent": 0, "ev_percent": 0},
    "pv.min_power_factor": 0.98,
}
KVAR_PER_KW = np.tan(np.arccos(0.98))


def capacities(results):
    return [case["capacity_percent"] for case in results.summary["cases"].values()]


def test_voltage_limited_capacity_is_the_one_found_by_hand():
    results = cosim.hca(feeder=write_two_bus(kw=1000, amps=999), settings=NOON)
    by_hand = [
        brentq(lambda kw, k=k: two_bus_flow(-kw, k * kw)[0] - 1.05, 100, 4000)
        for k in (0, KVAR_PER_KW)
    ]
    assert capacities(results) == [kw // 10 for kw in by_hand]
    for case in results.summary["cases"].values():
        assert case["capacity_kw"] == pytest.approx(10 * case["capacity_percent"])
        assert (case["limit"]["kind"], case["limit"]["bus"]) == ("overvoltage", "far")
        assert case["limit"]["time"] == "2021-05-15T13:00:00-07:00"


def test_current_limited_capacity_is_the_one_found_by_hand():
    results = cosim.hca(feeder=write_two_bus(kw=1000, amps=30), settings=NOON)
    by_hand = brentq(lambda kw: two_bus_flow(-kw, 0)[1] - 30, 100, 4000)
    assert capacities(results) == [by_hand // 10] * 2
    limit = results.summary["cases"]["static"]["limit"]
    assert (limit["kind"], limit["element"]) == ("line_loading", "line.only")
    assert limit["value"] == pytest.approx(two_bus_flow(-10 * limit["level_percent"], 0)[1] / 0.3)


def test_curtailment_buys_capacity_under_an_export_limit():
    settings = {
        **NOON,
        "limits.export_kw": 300,
        "pv": {"curtailment_percent": 25, "min_power_factor": 1},
    }
    results = cosim.hca(feeder=write_two_bus(kw=1000), settings=settings)
    by_hand = brentq(lambda kw: kw - two_bus_flow(-kw, 0)[2] - 300, 100, 4000)
    assert capacities(results) == [by_hand // 10, by_hand / 0.75 // 10]
    static, dynamic = results.summary["cases"].values()
    assert (static["limit"]["kind"], static["limit"]["limit"]) == ("export", 300)
    assert static["curtailed_kwh"] == 0
    assert 90 < dynamic["curtailed_kwh"] <= 100.001


def test_the_ceiling_is_not_called_a_capacity():
    results = cosim.hca(feeder=write_two_bus(kw=100), settings={**NOON, "hca.max_percent": 42.5})
    for case in results.summary["cases"].values():
        assert (case["capacity_percent"], case["at_least"]) == (42.5, True)
    assert "at least 42.5 %" in repr(results)


def test_a_limit_that_is_already_broken_may_get_no_worse_unless_strict():
    feeder = write_two_bus(kw=1000, amps=999)
    high = {**NOON, "feeder.source_pu": 1.06, "dispatch.cases": "static"}
    eased = cosim.hca(feeder=feeder, settings=high)
    # The rise is R P / (3 V²) to first order, and 0.002 pu of it is tolerated.
    assert capacities(eased) == [0.002 * 1.06 * 12.47**2 * 1e3 / 6 // 10]
    assert "already shows overvoltage" in " ".join(eased.summary["warnings"])
    strict = cosim.hca(feeder=feeder, settings={**high, "limits.strict": True}).summary
    assert strict["cases"]["static"]["capacity_percent"] == 0
    assert strict["cases"]["static"]["violations"] == 6
    assert "does not pass" in strict["warnings"][0]


def test_fast_and_stepwise_agree_and_stepwise_records_every_level():
    fast = cosim.hca("tiny")
    stepwise = cosim.hca("tiny", settings={"hca.search": "stepwise"})
    assert capacities(fast) == capacities(stepwise)
    for case, levels in stepwise.tables["levels"].groupby("case"):
        capacity = stepwise.summary["cases"][case]["capacity_percent"]
        assert list(levels["percent"]) == list(np.arange(0, capacity + 6, 5))
        assert list(levels["passed"]) == [True] * (len(levels) - 1) + [False]
        v_pu = stepwise.tables["voltages"].query(f"case == '{case}'")["v_pu"]
        recorded = levels.iloc[-2][["v_min_pu", "v_mean_pu", "v_median_pu", "v_max_pu"]]
        assert list(recorded) == pytest.approx(list(v_pu.agg(["min", "mean", "median", "max"])))


@pytest.mark.parametrize(
    ("feeder", "der", "regulators", "step"),
    [
        ("ieee123", "pv", "auto", 1),
        ("ieee123", "pv", "locked", 20),
        ("ieee123", "pv", "neutral", 20),
        ("tiny", "heat_pump", "auto", 5),
        ("tiny", "ev", "auto", 5),
    ],
)
def test_coordination_gains_and_plain_opendss_confirms_it(feeder, der, regulators, step, tmp_path):
    settings = {"hca": {"der": der, "step_percent": step}, "feeder.regulators": regulators}
    if der == "ev":  # beside few heat pumps, the small feeder hosts a car in every home
        settings["fleet.heat_pump_percent"] = 40
    results = cosim.hca(feeder=feeder, settings=settings)
    static, dynamic = capacities(results)
    assert dynamic > static > 0
    assert_same_service(results)
    for name, case in results.summary["cases"].items():
        assert (case["violations"], case["curtailed_kwh"]) == (0, 0)
        assert_replays(results, name, tmp_path / name)
        if case["at_least"]:
            continue
        above = {f"fleet.{der}_percent": case["capacity_percent"] + step, "dispatch.cases": name}
        failed = cosim.simulate(feeder=feeder, settings={**settings, **above})
        reason = failed.summary["cases"][name]["worst_violation"]
        assert reason == {key: case["limit"][key] for key in reason}
        assert_replays(failed, name, tmp_path / name, within_limits=False)
