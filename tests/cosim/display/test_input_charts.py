"""`cosim check` draws each input as its file gives it."""

from pathlib import Path

import pytest

import cosim
from tests.files import period, write

HOURLY = {"start": "2021-05-15", "step_minutes": 60}


def load_file(hours):
    """The feeder takes 20 kW, and 80 kW from 18:00 to 19:00."""
    times = period("2021-05-15", hours).times
    rows = (f"{time:%Y-%m-%d %H:%M},{80 if time.hour == 18 else 20}" for time in times)
    return {"load": str(write("start,kw", *rows, name="head.csv")), "load_of": "feeder"}


def test_the_load_is_drawn_in_kw_under_its_description():
    results = cosim.check(
        "tiny", settings={"inputs": load_file(24), "time": {**HOURLY, "hours": 24}}
    )
    panel = results.figure("inputs").axes[-1]
    assert panel.lines[0].get_ydata()[:24] == pytest.approx([20] * 18 + [80] + [20] * 5)
    assert panel.get_title("left").startswith("inputs.load: head.csv")
    assert "ev_sessions" not in results.figures


@pytest.mark.parametrize("days", [3, 33])
def test_a_longer_period_is_also_drawn_by_the_hour_of_the_day(days):
    time = {**HOURLY, "hours": 24 * days}
    results = cosim.check("tiny", settings={"inputs": load_file(24 * days), "time": time})
    hours, kw = results.figure("inputs").axes[-1].lines[0].get_data()
    assert (hours[kw.argmax()], kw.max()) == pytest.approx((18, 80))


@pytest.mark.rendered
def test_a_file_of_sessions_is_drawn_from_the_stored_results():
    log = write("arrival,departure,kwh", *["2021-01-15 18:30,2021-01-16 07:10,12"] * 3)
    cosim.check("tiny", settings={"inputs.ev_sessions": str(log)}, out="run")
    assert Path("run/figures/ev_sessions.png").stat().st_size > 10_000
    bars = cosim.Results.load("run").figure("ev_sessions").axes[0].patches
    assert [(int(b.get_x()), b.get_height()) for b in bars if b.get_height()] == [(18, 3), (7, 3)]
