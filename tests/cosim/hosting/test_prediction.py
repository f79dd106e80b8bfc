"""The search runs few levels, and finds what running every level finds."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.studies.hosting import search
from cosim.workers import BackgroundWorker
from tests.by_hand import write_two_bus
from tests.cosim.hosting.test_capacity import NOON


def failing_from(first, tried):
    return lambda index: tried.append(index) or (index - first + 1.0 if index >= first else None)


@given(st.integers(0, 300), st.integers(0, 310), st.data())
def test_any_prediction_leads_to_the_first_failure(top, first, data):
    tried, predicted = [], data.draw(st.integers(0, top))
    found = search.around(failing_from(first, tried), top, predicted)
    assert found == (first if first <= top else None)
    assert predicted + 1 != first or len(tried) <= 2


@given(st.integers(0, 300), st.integers(0, 310), st.data())
def test_any_extrapolation_leads_to_the_first_failure_in_few_trials(top, first, data):
    def crossing(_):
        return data.draw(st.none() | st.floats(-50, 400))

    tried = []
    found = search.extrapolate(failing_from(first, tried), top, crossing, 25)
    assert found == (first if first <= top else None)
    assert tried[0] == 0
    assert len(set(tried)) == len(tried) < 30


@pytest.mark.parametrize("amps", [999, 40], ids=["voltage", "ampacity"])
def test_the_dynamic_case_runs_only_its_capacity_and_the_next_level(amps):
    feeder = write_two_bus(kw=1000, amps=amps)
    fast = cosim.hca(feeder=feeder, settings=NOON)
    percent = fast.summary["cases"]["dynamic"]["capacity_percent"]
    levels = fast.tables["levels"].query("case == 'dynamic'")
    assert list(levels["percent"]) == [percent, percent + 1]
    assert list(levels["passed"]) == [True, False]


def test_a_second_core_changes_no_result(monkeypatch):
    taken, value_of = [], BackgroundWorker.value_of
    monkeypatch.setattr(
        BackgroundWorker, "value_of", lambda *given: taken.append(value_of(*given)) or taken[-1]
    )
    one, two = (cosim.hca(workers=count, settings={"hca.step_percent": 2}) for count in (1, 2))
    assert [outcome.row["passed"] for outcome in taken] == [False]
    assert one.summary["cases"] == two.summary["cases"]
    pd.testing.assert_frame_equal(one.tables["levels"], two.tables["levels"], check_exact=True)


def test_kinds_that_only_add_to_an_overload_are_left_out_although_single_devices_dominate():
    """Each load's own line is overloaded, so nearly every heat pump is the cause of a violation."""
    extra = "\n".join(
        f"new line.l{n} bus1=near bus2=b{n} r1=.1 x1=.1 r0=.1 x0=.1 normamps=0.2\n"
        f"new load.l{n} bus1=b{n} kv=12.47 kw=35"
        for n in range(12)
    )
    settings = {
        "time": {"start": "2021-01-15T12:00", "hours": 1},
        "fleet": {"heat_pump_percent": 50, "ev_percent": 0, "battery_percent": 0},
        "dispatch.cases": "static",
    }
    results = cosim.hca(feeder=write_two_bus(kw=1, extra=extra), settings=settings)
    assert results.summary["left_out"] == ["heat_pump*"]
    assert results.summary["cases"]["static"]["capacity_percent"] > 0
