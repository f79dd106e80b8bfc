"""Continuous taps that oscillate are given up early, and those that will settle are not."""

import numpy as np
import pytest

import cosim
from dss_models.engine.instance import Engine
from dss_models.engine.setpoint import MOST_CONTROL_ITERATIONS, RESOLUTION_PU, taps_hunt
from tests.regulated import STATIC, write_regulated

MOVES = np.arange(MOST_CONTROL_ITERATIONS)


def is_given_up(*ratios):
    """Whether taps that follow these sequences would be given up before they come to rest."""
    history = np.column_stack(ratios)
    moving = np.flatnonzero(np.abs(np.diff(history, axis=0)).max(axis=1) > RESOLUTION_PU)[-1]
    return any(taps_hunt(history[:count]) for count in range(moving))


@pytest.mark.parametrize("period", [2, 3, 7, 11.3])
def test_an_undamped_oscillation_is_hunting(period):
    assert is_given_up(1 + 0.01 * np.cos(2 * np.pi * MOVES / period), 1 + 0.3**MOVES)


@pytest.mark.parametrize("factor", [0.3, 0.99, -0.9, -0.994])
def test_taps_that_settle_within_the_limit_on_iterations_are_not_hunting(factor):
    assert not is_given_up(1 + 0.01 * factor**MOVES)


def test_an_oscillation_may_end_when_a_drifting_tap_reaches_the_end_of_its_range():
    drifting = np.minimum(1 + 1e-4 * MOVES, 1.1)
    assert not is_given_up(drifting, 1 + 0.01 * (-1) ** MOVES * (drifting < 1.1))


def test_a_regulator_that_hunts_is_named_after_few_power_flows(monkeypatch):
    flows, solve = [], Engine.solve_without_controls
    monkeypatch.setattr(Engine, "solve_without_controls", lambda e: flows.append(e) or solve(e))
    # Its set point asks for more than its voltage limit allows, so it moves up and down in turn.
    master = write_regulated("r=12 x=12 vlimit=123")
    with pytest.raises(cosim.InputError, match=r"regcontrol\.reg never settles"):
        cosim.simulate(feeder=master, settings=STATIC | {"feeder.regulators": "setpoint"})
    assert len(flows) < MOST_CONTROL_ITERATIONS / 10
