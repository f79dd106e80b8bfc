import numpy as np
import pytest

from dss_models.engine.feeder import Feeder, Operation
from dss_models.network.sensitivity import JacobianPattern, Sensitivity
from dss_models.parsing.reader import read_circuit
from tests.by_hand import two_bus_flow, write_two_bus

ONE, NONE = np.ones(1), np.zeros(0)


@pytest.mark.parametrize(("p_kw", "q_kvar"), [(0, 0), (900, 0), (2500, -800), (-1500, 300)])
def test_two_buses_solve_as_by_hand(p_kw, q_kvar):
    with Feeder(read_circuit(str(write_two_bus(kw=700, kvar=200, amps=150)))) as feeder:
        feeder.connect(["device"], np.array([0]))
        read = feeder.step(0.5 * ONE, p_kw * ONE, q_kvar * ONE)
    v_pu, amps, losses_kw = two_bus_flow(350 - p_kw, 100 - q_kvar)
    assert read.voltage_pu[3:] == pytest.approx([v_pu] * 3, abs=1e-6)
    assert read.current_a == pytest.approx([amps] * 3, rel=1e-5)
    assert read.loading_percent == pytest.approx([amps / 1.5] * 3, rel=1e-5)
    assert read.losses_kw == pytest.approx(losses_kw, rel=1e-4)
    assert read.source_kw == pytest.approx(350 - p_kw + losses_kw, abs=0.01)
    assert (read.device_kw, read.device_kvar) == (p_kw, q_kvar)


def test_a_load_past_the_nose_of_the_curve_is_never_read_as_delivered():
    with Feeder(read_circuit(str(write_two_bus()))) as feeder:
        feeder.connect(["device"], np.array([0]))
        collapsed = feeder.step(ONE, -20_000 * ONE, 0 * ONE)
        recovered = feeder.step(ONE, 0 * ONE, 0 * ONE)
    assert not collapsed.converged or collapsed.device_kw > -19_000
    assert recovered.voltage_pu[3] == pytest.approx(two_bus_flow(350, 0)[0], abs=1e-6)


def test_no_run_depends_on_the_one_before():
    with Feeder(read_circuit("ieee123")) as feeder:
        load = np.full(91, 0.8)
        first = feeder.step(load, NONE, NONE)
        feeder.step(0.05 * load, NONE, NONE)
        remembered = feeder.step(load, NONE, NONE)
        feeder.connect([], np.zeros(0, dtype=int))
        feeder.trial_power_flow(np.tile(0.05 * load, (2, 1)), np.zeros((2, 0)), np.zeros((2, 0)))
        again = feeder.step(load, NONE, NONE)
    assert list(remembered.taps) != list(first.taps)
    assert list(again.taps) == list(first.taps)
    assert again.voltage_pu == pytest.approx(first.voltage_pu, abs=1e-7)


@pytest.mark.parametrize(("mode", "moves"), [("auto", True), ("locked", False), ("neutral", False)])
def test_only_automatic_regulators_move(mode, moves):
    with Feeder(read_circuit("ieee123"), Operation(mode)) as feeder:
        light, heavy = (feeder.step(np.full(91, pu), NONE, NONE).taps for pu in (0.1, 1.0))
    assert (light != heavy).any() == moves
    assert heavy.any() == (mode != "neutral")


@pytest.mark.parametrize("site", ["s114a", "s76a", "s48", "bus_610"])
@pytest.mark.parametrize("reactive", [0, 1])
def test_sensitivities_predict_opendss(site, reactive):
    with Feeder(read_circuit("ieee123"), Operation("locked")) as feeder:
        network = feeder.network
        sites = np.array([*range(91), network.sites.name.index("bus_610")])
        column = [network.sites.name[s] for s in sites].index(site)
        feeder.connect([f"device{s}" for s in sites], sites)
        setpoints = np.tile(np.array([[30.0], [-5.0]])[:, None], (1, 3, 92))
        setpoints[reactive, :, column] += (0, -0.5, 0.5)
        middle, below, above = feeder.trial_power_flow(np.full((3, 91), 0.4), *setpoints)

    def change(name):
        return getattr(above.readings, name) - getattr(below.readings, name)

    slopes = Sensitivity(JacobianPattern(network, middle.admittance, sites), middle)
    voltage = slopes.voltage(np.arange(len(network.voltmeters.name)))[:, reactive, column]
    assert voltage == pytest.approx(change("voltage_pu"), abs=5e-8)
    assert slopes.losses[reactive, column] == pytest.approx(change("losses_kw"), abs=1e-4)
    source = slopes.source()[:, reactive, column]
    assert source == pytest.approx([change("source_kw"), change("source_kvar")], abs=1e-3)
    current = slopes.current(np.arange(len(network.ammeters.branch)))
    predicted = np.abs(current.value + 0.5 * current.slope[:, reactive, column])
    assert predicted == pytest.approx(above.readings.loading_percent, abs=1e-3)


def test_a_run_is_the_same_to_the_last_bit_whatever_ran_before_it():
    with Feeder(read_circuit("ieee123")) as feeder:
        loads, sites = len(feeder.network.loads.name), np.array([3, 60])
        feeder.settle(np.full(loads, 0.3))

        def run(kw, load_pu):
            feeder.connect(["a", "b"], sites)
            return feeder.step(np.full(loads, load_pu), np.full(2, kw), np.zeros(2))

        first, other, again = run(50.0, 0.3), run(-200.0, 1.0), run(50.0, 0.3)
    assert not np.array_equal(first.taps, other.taps)
    assert np.array_equal(first.quantities, again.quantities)
