"""The log of the dispatch's rounds and of the sizing programs."""

import logging
import re
from dataclasses import replace

import numpy as np
import pytest

import cosim
from optimizers.dispatch.rounds import Rounds

DYNAMIC = {"dispatch.cases": "dynamic", "dispatch.solver": "clarabel"}
BURNS_ENERGY = {  # relaxed batteries charge and discharge at once, so the modes must be fixed
    "feeder.regulators": "locked",
    "fleet.pv_percent": 160,
    "pv": {"curtailment_percent": 60, "min_power_factor": 0.999},
}
ROUND = re.compile(
    r"Steps 0 to 2, round (?P<number>\d+) \((?P<phase>.+)\): solver clarabel, "
    r"cost \$(?P<cost>\S+), expected excess (?P<excess>\S+), "
    r"worst violation in the trial power flow (?P<violation>\S+)"
)


def logged(caplog, settings):
    """Simulate one horizon, and return its rounds' lines, its last line and its summary."""
    with caplog.at_level(logging.INFO, "optimizers"):
        results = cosim.simulate("tiny", settings=DYNAMIC | settings)
    *lines, outcome = caplog.messages
    rounds = [ROUND.fullmatch(line) for line in lines]
    assert rounds
    assert all(rounds), lines
    return rounds, outcome, results.summary["cases"]["dynamic"]


def test_each_round_has_a_line_and_so_has_the_horizon(caplog):
    rounds, outcome, case = logged(caplog, BURNS_ENERGY)
    assert [int(line["number"]) for line in rounds] == list(range(1, len(rounds) + 1))
    assert (rounds[0]["phase"], rounds[-1]["phase"]) == ("relaxed modes", "fixed modes")
    assert float(rounds[-1]["cost"]) == pytest.approx(case["objective"], abs=0.05)
    assert float(rounds[-1]["violation"]) == case["violations"] == 0
    assert outcome == "Steps 0 to 2: the schedule holds"
    assert {record.levelno for record in caplog.records} == {logging.INFO}


def test_a_limit_that_cannot_be_kept_shows_in_the_program_and_in_the_power_flow(caplog):
    rounds, outcome, case = logged(caplog, {"limits.export_kw": 10})
    assert case["violations"] > 0
    assert float(rounds[-1]["excess"]) > 1
    assert float(rounds[-1]["excess"]) == pytest.approx(float(rounds[-1]["violation"]), rel=0.2)
    assert "the schedule does not hold (worst violation" in outcome


def test_falling_back_to_the_devices_own_rules_is_logged(caplog, monkeypatch):
    iterate = Rounds.iterate_until_limits_hold

    def never_holds(*given):
        return replace(iterate(*given), step_severity=np.ones(3))

    monkeypatch.setattr(Rounds, "iterate_until_limits_hold", never_holds)
    _, outcome, _ = logged(caplog, {})
    assert outcome == "Steps 0 to 2: fell back to the devices' own rules; the schedule holds"


def test_each_sizing_program_has_a_line(caplog):
    with caplog.at_level(logging.INFO, "optimizers.sizing"):
        cosim.plan("tiny", settings={"dispatch.cases": "static"})
    assert re.fullmatch(r"Sizing program \(.+\): solver \w+, total .+", caplog.messages[0])
    assert any(line.startswith("Whole-size program") for line in caplog.messages)


def test_the_library_logs_nothing_unless_asked_and_adds_no_handler(caplog):
    cosim.simulate("tiny", settings=DYNAMIC)
    assert not caplog.records
    for name in ("", ".dispatch.rounds", ".dispatch.scheduling", ".sizing.sizing_program"):
        logger = logging.getLogger(f"optimizers{name}")
        assert (logger.handlers, logger.level) == ([], logging.NOTSET)
