"""The shortcuts in solving a step leave OpenDSS's solution, and save the work that they should."""

import numpy as np
import pytest

import cosim
from dss_models.engine import stepping
from dss_models.engine.feeder import Feeder, Operation
from dss_models.engine.instance import Engine
from dss_models.parsing.reader import read_circuit
from tests.dss_models.test_setpoint import switched
from tests.plain_opendss import assert_replays
from tests.regulated import STATIC


def calls_of(monkeypatch, method):
    """Return a list that gains OpenDSS's count of iterations whenever the method is called."""
    calls, original = [], getattr(Engine, method)

    def counted(engine, *arguments, **keywords):
        result = original(engine, *arguments, **keywords)
        calls.append(engine.circuit.Solution.Iterations)
        return result

    monkeypatch.setattr(Engine, method, counted)
    return calls


def day(feeder, sites, kw):
    """Connect devices, and try three steps in which the load falls and they inject more."""
    feeder.connect([f"device{n}" for n in range(len(sites))], np.array(sites))
    loads = np.outer([0.9, 0.6, 0.2], np.ones(len(feeder.network.loads.name)))
    p_kw = np.outer([0, 0.5, 1], np.full(len(sites), kw))
    return loads, p_kw, feeder.trial_power_flow(loads, p_kw, -0.2 * p_kw)


def test_one_power_flow_confirms_the_predicted_taps(monkeypatch):
    with Feeder(read_circuit("ieee123"), Operation("setpoint")) as feeder:
        feeder.settle(np.full(91, 0.5))
        solves = calls_of(monkeypatch, "solve_without_controls")
        day(feeder, range(91), 30.0)
    assert len(solves) == 3 + 1  # The run's first step has no voltages to predict from.


def test_a_run_recalls_its_last_trial(monkeypatch):
    with Feeder(read_circuit("ieee123"), Operation("setpoint")) as feeder:
        loads, p_kw, tried = day(feeder, range(91), 30.0)
        solves = calls_of(monkeypatch, "solve_without_controls")
        for step, point in enumerate(tried):
            again = feeder.point(feeder.step(loads[step], p_kw[step], -0.2 * p_kw[step]))
            assert np.array_equal(again.volts, point.volts)
        assert not solves
        # The taps really are where the recalled step had them.
        held = feeder.step(loads[-1], p_kw[-1], -0.2 * p_kw[-1], acting="none")
    assert held.voltage_pu == pytest.approx(tried[-1].readings.voltage_pu, abs=1e-7)


@pytest.mark.parametrize("regulators", ["setpoint", "auto", "locked"])
@pytest.mark.parametrize("source", ["ieee123", "switched"])
def test_earlier_fleets_leave_no_trace_and_need_no_compile(source, regulators, monkeypatch):
    if source == "switched":
        source, sites, others, kw = str(switched(2)), [0], [[1, 2], [2]], 2500.0
    else:  # These sites have one phase and three, in wye and in delta.
        sites, others, kw = list(range(30, 60)), [range(91), range(5, 15)], 60.0
    with Feeder(read_circuit(source), Operation(regulators)) as feeder:
        first = day(feeder, sites, kw)[2]
        compiles = calls_of(monkeypatch, "compile")
        for other in others:
            day(feeder, other, kw / 2)
        later = day(feeder, sites, kw)[2]
    assert not compiles
    for one, other in zip(first, later, strict=True):
        assert np.array_equal(one.volts, other.volts)


def test_devices_at_one_site_each_deliver_their_own_power():
    with Feeder(read_circuit("ieee123"), Operation("locked")) as feeder:
        feeder.connect(["pv", "ev", "battery"], np.array([7, 7, 7]))
        read = feeder.step(np.ones(91), np.array([50.0, -7.0, -3.0]), np.zeros(3))
    assert read.device_kw.tolist() == [50, -7, -3]
    demand_kw = -read.load_kva.real.sum()
    assert read.source_kw == pytest.approx(demand_kw + read.losses_kw - 40, abs=0.01)


@pytest.mark.parametrize("regulators", ["auto", "locked"])
def test_a_first_guess_leaves_the_solution_to_opendss(regulators, monkeypatch, tmp_path):
    monkeypatch.setattr(stepping, "LEAST_LOADS", 1)
    iterations = calls_of(monkeypatch, "solve")
    settings = STATIC | {"feeder.regulators": regulators, "fleet.pv_percent": 80}
    results = cosim.simulate(feeder="ieee123", settings=settings)
    assert iterations.count(1) > 12
    assert_replays(results, "static", tmp_path / "replay", within_limits=False)
