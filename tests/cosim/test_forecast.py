import numpy as np
import pytest

import cosim
from scenarios.uncertainty.forecast import ForecastErrors, forecast
from tests.devices import scenario
from tests.plain_opendss import assert_replays
from tests.service import assert_same_service

EVENING = {
    "time": {"start": "2021-01-15T15:00", "hours": 8},
    "fleet": {"battery_percent": 30, "heat_pump_percent": 10, "ev_percent": 0},
    "dispatch.cases": "dynamic",
}


def test_errors_grow_with_the_lead_to_their_stated_size():
    """A first-order autoregression's error after n steps has the variance 1 - fading^2n."""
    truth, errors = scenario(24), ForecastErrors(temperature_error_c=2, memory_hours=4)
    misses = [
        forecast(truth, errors, range(4, 24), np.zeros(1, bool), seed).outdoor_c - 10
        for seed in range(600)
    ]
    expected = 2 * np.sqrt(1 - np.exp(-2 * np.arange(1, 21) / 4))
    assert np.std(misses, axis=0) == pytest.approx([0, 0, 0, 0, *expected], rel=0.1)


def test_opendss_runs_the_truth_and_the_owners_are_served_whatever_was_forecast(tmp_path):
    errors = {"solar_error_percent": 30, "temperature_error_c": 2, "price_error_percent": 40}
    settings = {**EVENING, "time.start": "2021-01-15T10:00", "pv.curtailment_percent": 5}
    wrong = cosim.simulate("tiny", settings={**settings, "forecast": errors})
    right = cosim.simulate("tiny", settings=settings)
    assert wrong.tables["inputs"].equals(right.tables["inputs"])
    compared = wrong.summary["cases"]["dynamic"]["forecast"]
    assert compared["perfect"]["objective"] == right.summary["cases"]["dynamic"]["objective"]
    assert compared["planned_once"]["objective"] > compared["perfect"]["objective"] + 0.01
    assert_same_service(wrong)
    assert_replays(wrong, "dynamic", tmp_path / "replay")


def test_a_margin_keeps_the_limit_that_a_low_forecast_breaks():
    def violations(seed, margin):
        errors = {"load_error_percent": 5, "margin_percent": margin, "compare": False}
        settings = {**EVENING, "limits.import_kw": 45, "forecast": errors, "seed": seed}
        return cosim.simulate("tiny", settings=settings).summary["cases"]["dynamic"]["violations"]

    assert sum(violations(seed, 0) for seed in range(3)) > 0
    assert sum(violations(seed, 4) for seed in range(3)) == 0


def test_replanning_recovers_part_of_what_wrong_prices_cost():
    settings = {**EVENING, "forecast.price_error_percent": 50, "dispatch.replan_hours": 1}
    found = [
        cosim.simulate("tiny", settings=settings | {"seed": seed}, out="run") for seed in range(3)
    ]
    compared = [results.summary["cases"]["dynamic"]["forecast"] for results in found]
    perfect, replanned, once = (
        sum(each[key]["objective"] for each in compared)
        for key in ("perfect", "replanned", "planned_once")
    )
    assert perfect < replanned < once
    assert "Re-planning recovers" in (found[-1].folder / "report.html").read_text("utf-8")


def test_hca_gives_the_capacity_with_and_without_the_error():
    settings = {"forecast.solar_error_percent": 30, "dispatch.replan_hours": 1, "seed": 3}
    case = cosim.hca("tiny", settings=settings).summary["cases"]["dynamic"]
    capacity = cosim.hca("tiny", settings={"seed": 3}).summary["cases"]["dynamic"][
        "capacity_percent"
    ]
    assert case["forecast"]["perfect"] == {"capacity_percent": capacity}
    assert case["forecast"]["replanned"] == {"capacity_percent": case["capacity_percent"]}
    assert case["capacity_percent"] <= capacity
