import numpy as np
import pytest

import cosim
from dss_models.engine.feeder import Feeder, Operation
from dss_models.network.sensitivity import JacobianPattern, Sensitivity
from dss_models.parsing.reader import read_circuit
from tests.plain_opendss import assert_replays, compile_master
from tests.regulated import REGULATOR, STATIC, write_regulated

SETPOINT = STATIC | {"feeder.regulators": "setpoint"}
CONTROLS = {
    "plain": {},
    "compensated": {"control": "r=3 x=5"},
    "by magnitude": {"control": "ldc_z=4"},
    "on the highest phase": {"control": "ptphase=max r=2 x=2"},
    "on the second phase": {"control": "ptphase=2 r=2 x=2"},
    "remote": {"control": "bus=far.1"},
    "limited": {"control": "r=3 x=3 vlimit=128"},
    "tapped at the source side": {"control": "tapwinding=1 r=2 x=2"},
    "delta": {
        "control": "ptratio=104 r=2 x=2",
        "regulator": REGULATOR + " conns=[delta delta]",
        "extra": "new transformer.earth buses=[out x] conns=[wye delta] kvs=[12.47 12.47]",
    },
    "at the end of its range": {"control": "vreg=136"},
    "cogeneration": {"control": "r=3 x=3 cogen=yes revvreg=119 revr=1 revx=1"},
    "neutral in reverse": {"control": "reversible=yes revneutral=yes"},
    "reversible": {"control": "reversible=yes revvreg=118"},
    "autotransformer": {
        "regulator": "new autotrans.reg phases=3 windings=2 xhx=1\n"
        "~ wdg=1 bus=mid conn=s kv=13.2 kva=5000\n~ wdg=2 bus=out conn=w kv=12.47 kva=5000"
    },
}


def fine_taps_in_plain_opendss(master, element, load_kw):
    """The far voltages under the circuit's own control, given 20,000 taps and next to no band."""
    dss = compile_master(master)
    for winding in (1, 2):
        dss.Text.Command(f"edit {element} wdg={winding} numtaps=20000")
    dss.Text.Command("edit regcontrol.reg band=0.003 revband=0.003 maxtapchange=20000")
    dss.Text.Command("set maxcontroliter=3000 tolerance=1e-8 maxiterations=100")
    dss.Text.Command(f"edit load.town kw={load_kw} kvar={abs(load_kw) * np.tan(np.arccos(0.95))}")
    dss.Text.Command("solve")
    dss.Circuit.SetActiveBus("far")
    return dss.Bus.puVmagAngle()[::2]


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize("export_kw", [0, 3000])
def test_every_kind_of_control_settles_where_opendss_does(control, export_kw):
    master = write_regulated(**CONTROLS[control])
    with Feeder(read_circuit(str(master)), Operation("setpoint")) as feeder:
        feeder.connect(["pv"], np.array([0]))
        read = feeder.step(np.ones(2), np.array([float(export_kw)]), np.zeros(1))
        far = [name.startswith("far.") for name in feeder.network.voltmeters.name]
        element = feeder.start.taps[0].element
    known = fine_taps_in_plain_opendss(master, element, 1500 - export_kw)
    assert read.voltage_pu[far] == pytest.approx(known, abs=3e-5)


def test_a_plain_regulator_holds_its_set_point_by_hand():
    results = cosim.simulate(feeder=write_regulated(), settings=SETPOINT)
    held = results.tables["voltages"].query("node == 'out.1'")["v_pu"]
    assert held.to_numpy() == pytest.approx(122 * 60 / (12470 / np.sqrt(3)), abs=1e-6)
    taps = results.tables["taps"]
    assert taps["tap"].dtype.kind == "i"
    assert list(taps["tap"]) == list(((taps["ratio"] - 1) / 0.00625).round())
    assert taps["ratio"].nunique() == 24


@pytest.mark.parametrize("control", ["compensated", "remote", "cogeneration", "reversible"])
def test_the_export_replays_with_its_regulators_live(control, tmp_path):
    master = write_regulated(**CONTROLS[control])
    results = cosim.simulate(feeder=master, settings=SETPOINT | {"fleet.pv_percent": 120})
    assert_replays(results, "static", tmp_path / "replay", within_limits=False)


def test_a_voltage_limit_that_fights_the_set_point_is_named():
    with pytest.raises(cosim.InputError, match=r"regcontrol\.reg never settles.*vlimit of 123 V"):
        cosim.hca(feeder=write_regulated("r=12 x=12 vlimit=123"), settings=SETPOINT)


def switched(steps):
    bank = f"numsteps={steps} kvar=[{' '.join(['300'] * steps)}]"
    return write_regulated(
        extra=f"new capacitor.bank bus1=far kv=12.47 {bank}\nnew capcontrol.bank capacitor=bank "
        "element=line.onward terminal=2 type=voltage ptratio=60 onsetting=121.2 offsetting=124"
    )


@pytest.mark.parametrize("steps", [1, 2])
def test_no_step_depends_on_the_one_before_and_the_capacitors_replay(steps, tmp_path):
    settings = SETPOINT | {"fleet.pv_percent": 120}
    results = cosim.simulate(feeder=switched(steps), settings=settings)
    base = cosim.check(feeder=switched(steps), settings=settings)
    closed, in_base = (
        each.tables["capacitors"].groupby("time")["closed"].sum().to_numpy()
        for each in (results, base)
    )
    dark = results.tables["inputs"]["solar_pu"].to_numpy() == 0
    assert closed[13] < in_base[13]  # the PV has switched it off
    assert list(closed[dark]) == list(in_base[dark])  # and that leaves no trace after sunset
    assert_replays(results, "static", tmp_path / "replay", within_limits=False)
    assert cosim.compare(results, tmp_path / "replay" / "Master.dss").summary["passed"]


def test_a_step_is_the_same_after_any_other():
    with Feeder(read_circuit("ieee123"), Operation("setpoint")) as feeder:
        none, found = np.zeros(0), []
        for before in (0.05, 1.0):
            feeder.connect([], np.zeros(0, dtype=int))
            feeder.step(np.full(91, before), none, none)
            found.append(feeder.step(np.full(91, 0.5), none, none).voltage_pu)
    assert found[0] == pytest.approx(found[1], abs=2e-6)


def assert_slopes_predict(source, sites, column, reactive):
    with Feeder(read_circuit(source), Operation("setpoint")) as feeder:
        network = feeder.network
        feeder.connect([f"device{site}" for site in sites], sites)
        setpoints = np.tile(np.array([[10.0], [-5.0]])[:, None], (1, 3, len(sites)))
        setpoints[reactive, :, column] += (0, -10, 10)
        loads = np.full((3, len(network.loads.name)), 0.6)
        middle, below, above = feeder.trial_power_flow(loads, *setpoints)

    def change(name):
        return (getattr(above.readings, name) - getattr(below.readings, name)) / 20

    slopes = Sensitivity(JacobianPattern(network, middle.admittance, sites), middle)
    voltage = slopes.voltage(np.arange(len(network.voltmeters.name)))[:, reactive, column]
    assert voltage == pytest.approx(change("voltage_pu"), abs=1e-7)
    assert slopes.losses[reactive, column] == pytest.approx(change("losses_kw"), abs=1e-4)
    source = slopes.source()[:, reactive, column]
    assert source == pytest.approx([change("source_kw"), change("source_kvar")], abs=1e-3)
    current = slopes.current(np.arange(len(network.ammeters.branch)))
    predicted = np.abs(current.value + 10 * current.slope[:, reactive, column])
    assert predicted == pytest.approx(above.readings.loading_percent, abs=0.01)
    if not reactive:
        response = slopes.regulated(slopes.response())
        assert slopes.voltage_change(response)[column] == pytest.approx(voltage, abs=1e-9)


@pytest.mark.parametrize("reactive", [0, 1])
@pytest.mark.parametrize("column", [5, 70])
def test_sensitivities_include_regulators_in_series(column, reactive):
    assert_slopes_predict("ieee123", np.arange(91), column, reactive)


@pytest.mark.parametrize("control", CONTROLS)
def test_sensitivities_include_every_kind_of_control(control):
    assert_slopes_predict(str(write_regulated(**CONTROLS[control])), np.arange(2), 0, 1)
