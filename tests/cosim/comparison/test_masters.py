"""Studies that a master file sets up, against answers in closed form."""

from pathlib import Path

import numpy as np
import pytest

import cosim
from dss_models.engine import own_study
from tests.by_hand import two_bus_flow, write_two_bus
from tests.utility import MIXED, write_master

SHAPE = [0.2, 0.5, 1.0, 0.7]
SHAPED = f"""
new loadshape.s npts=4 interval=1 mult={SHAPE}
edit load.town daily=s yearly=s duty=s
"""


def two_bus(name, study="", kw=1000):
    text = write_two_bus(kw=kw, extra=SHAPED).read_text()
    return write_master(f"{text}\nset tolerance=1e-9 maxiterations=100\n{study}", name)


def test_a_run_equals_its_exported_master_at_every_step(mixed, replay):
    close = {"tolerance_pu": 1e-6, "tolerance_percent": 1e-3, "tolerance_amps": 1e-5}
    for side in (replay, replay.parent):
        summary = cosim.compare(mixed, side, match_all=True, **close).summary
        assert (summary["passed"], summary["steps"]) == (True, 3)


@pytest.mark.parametrize(
    "study",
    [
        "set mode=daily number=4",
        "solve\nsolve mode=yearly number=4\nshow voltages\nexport voltages",
        "set mode=duty stepsize=1h number=2\nsolve\nsolve",
        "set mode=yearly number=1",
        "solve mode=daily number=9\nsolve mode=daily number=4\nsolve mode=faultstudy",
    ],
)
def test_differences_between_two_time_series_are_those_worked_by_hand(study):
    found = cosim.compare(two_bus("a.dss", study), two_bus("b.dss", study, kw=1500))
    a, b = (two_bus_flow(kw * np.array(SHAPE), 0) for kw in (1000, 1500))
    gap_pu, gap_a = a[0] - b[0], b[1] - a[1]
    steps, voltage = found.tables["steps"], found.summary["voltage"]
    assert steps["hour"].tolist() == [1, 2, 3, 4]
    assert steps["largest_pu"].to_numpy() == pytest.approx(gap_pu, abs=1e-6)
    assert steps["rms_a"].to_numpy() == pytest.approx(gap_a, abs=1e-3)
    # Three of the six nodes are at the source, and do not move.
    assert voltage["rms_pu"] == pytest.approx(np.sqrt(np.mean(gap_pu**2) / 2), abs=1e-6)
    assert (voltage["worst"][0]["hour"], voltage["beyond"]) == (3, 12)
    assert voltage["worst"][0]["difference"] == pytest.approx(-gap_pu[2], abs=1e-6)
    assert {path.name for path in Path().iterdir()} == {"a.dss", "b.dss", "two_bus.dss"}


def test_a_master_keeps_its_own_load_multiplier_and_check_offers_its_snapshot():
    checked = cosim.check(feeder=write_two_bus(kw=500), settings={"time.hours": 2})
    halved = two_bus("halved.dss", "set loadmult=0.5")
    assert cosim.compare(checked, halved, tolerance_pu=1e-6).summary["passed"]
    summary = cosim.compare(checked, two_bus("whole.dss")).summary
    expected = two_bus_flow(500, 0)[0] - two_bus_flow(1000, 0)[0]
    assert summary["voltage"]["largest_pu"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("study", "start", "hours"),
    [
        ("set mode=daily", None, [13, 14, 15]),
        # Noon of 15 May is 134.5 days after New Year, less the hour that the clocks skipped.
        ("set mode=yearly hour=3220 number=24", None, [3228, 3229, 3230]),
        ("set mode=yearly number=3", None, [1, 2, 3]),
        ("set mode=daily", "2021-05-15T10:00", [3, 4, 5]),
        ("set mode=daily stepsize=30m number=48", None, [13, 14, 15]),
    ],
)
def test_the_end_of_an_opendss_step_meets_the_start_of_ours(mixed, study, start, hours):
    found = cosim.compare(mixed, write_master(MIXED + study), start=start)
    assert found.tables["steps"]["hour"].tolist() == hours
    assert found.tables["steps"]["time"].dt.hour.tolist() == [12, 13, 14]
    assert any("end together" in line for line in found.summary["warnings"]) == ("30m" in study)


def test_a_section_that_is_dead_on_one_side_is_a_difference():
    opened = write_master(MIXED + "open line.turned 1", "opened.dss")
    live = write_master(MIXED, "live.dss")
    dead = cosim.check(feeder=opened, settings={"time.hours": 1})
    for pair in ((opened, live), (live, opened), (dead, live)):
        assert cosim.compare(*pair).summary["voltage"]["largest_pu"] > 0.95


def test_other_voltage_bases_make_no_difference():
    other = write_master(MIXED.replace("0.48 0.208", "0.46 0.2"), "other.dss")
    assert cosim.compare(write_master(MIXED), other, tolerance_pu=1e-6).summary["passed"]


def test_a_step_that_converges_on_one_side_only_fails():
    study = "set mode=daily number=3"
    collapse = "edit loadshape.s mult=[0.2 0.5 9 0.7]\n" + study
    summary = cosim.compare(two_bus("a.dss", study), two_bus("b.dss", collapse)).summary
    assert (summary["passed"], summary["voltage"]["beyond"]) == (False, 0)
    assert summary["steps_converged_on_one_side"] == 1
    with pytest.raises(cosim.InputError, match=r"b\.dss does not converge"):
        cosim.compare("a.dss", "b.dss", step=3)


def test_a_master_cannot_ask_for_too_much(monkeypatch):
    endless = two_bus("endless.dss", "solve mode=yearly number=2000000000")
    with pytest.raises(cosim.InputError, match="limit is 110,000"):
        cosim.compare(endless, endless)
    assert cosim.compare(endless, endless, master_steps=5).summary["steps"] == 5
    monkeypatch.setattr(own_study, "MAX_READINGS", 50)
    with pytest.raises(cosim.InputError, match="first 4 steps"):
        cosim.compare(endless, endless, master_steps=5)


def test_a_study_that_is_no_power_flow_is_refused():
    faults = two_bus("faults.dss", "set mode=faultstudy")
    with pytest.raises(cosim.InputError, match="snapshot, daily, yearly and duty"):
        cosim.compare(faults, faults)
