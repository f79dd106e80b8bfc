"""The batched power flows against OpenDSS, and the capacities that they lead to against it too."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from cosim.config.loading import load_study
from cosim.prepare.context import context_on, open_study
from cosim.studies.mapping import firm
from cosim.studies.mapping.batched_screen import BatchedScreen
from cosim.studies.mapping.bus_tasks import whole_bus_sites
from cosim.studies.mapping.group_search import firm_capacities
from cosim.studies.mapping.probes import Probes
from dss_models.engine.feeder import Feeder
from tests.cosim.test_own_equipment import STORAGE, SUN, TIMER, VOLT_VAR
from tests.dss_models.test_setpoint import CONTROLS
from tests.regulated import ONLY_PV, write_regulated
from tests.wirings import WIRED

SETTINGS = ONLY_PV | {
    "feeder.regulators": "setpoint",
    "time.hours": 3,
    "time.start": "2023-05-15 07:00",
}
ONE_EACH_WAY = {"map.uses": "pv,load"}
BANK = "new capacitor.bank bus1=far kv=12.47 kvar=300 states=[0]\n"
SWITCHED = BANK + "new capcontrol.bank capacitor=bank element=line.onward "
CAPACITORS = {
    "by voltage": SWITCHED + "terminal=2 type=voltage ptratio=60 on=117 off=127",
    "by current": SWITCHED + "type=current ctratio=1 on=120 off=1",
    "by kvar": SWITCHED + "type=kvar on=350 off=-400",
    "by override": SWITCHED.replace("[0]", "[1]")
    + "terminal=2 type=kvar on=9000 off=-9000 ptratio=60 voltoverride=yes vmin=100 vmax=128",
}


def at_far(text):
    return text.replace("bus1=end", "bus1=far").replace("line.first", "line.main")


EQUIPMENT = {
    "by voltage": CAPACITORS["by voltage"],
    "by kvar": CAPACITORS["by kvar"],
    "timer": at_far(TIMER),
    "own PV": SUN + "new pvsystem.plant bus1=far kv=12.47 pmpp=900 kva=1000 daily=sun",
    "own storage": at_far(STORAGE) + "~ dispmode=follow daily=default",
    "ZIP load": "edit load.town model=8 zipv=[0.6 -0.4 0.8 2 -3 2 0.5]",
}


@contextmanager
def probed(feeder, buses, settings=None):
    study = load_study(None, feeder, SETTINGS | (settings or {}))
    with open_study(study, workers=1) as opened:
        setup = replace(opened.setup, operation=replace(opened.setup.operation, whole_buses=True))
        with Feeder(setup.circuit, setup.operation) as whole:
            context = context_on(whole, setup, opened.inputs, workers=1)
            yield Probes(context, "static", whole_bus_sites(context, buses))


def in_opendss(probes, step, kw, name):
    return probes.flow(step, np.array([kw]), np.array([abs(kw)]), [name])


def assert_predicts(probes, sizes_kw):
    """Each reading is within a tenth of the margin of 1e-5 pu, or of 0.01 % of a rating."""
    screen, step = BatchedScreen(probes), np.full(len(sizes_kw), probes.steps - 1)
    for name in probes.criteria.names:
        found = screen.predict([name], 0 * step, step, np.array(sizes_kw, float), 1e-7)
        assert found.solved.all()
        for kw, values in zip(sizes_kw, found.values, strict=True):
            scale = probes.criteria.bounds([name], 0)[2]
            known = in_opendss(probes, probes.steps - 1, kw, name).values
            assert values / scale == pytest.approx(known / scale, abs=1e-3)


def assert_confirmed(probes, repeatable=True):
    """OpenDSS finds that each size holds at every step, and that 0.6 % more fails where stated.

    If a control remembers its state, a failure is not `repeatable` in a step by itself.
    """
    for (_, use), (overall, by_criterion) in firm_capacities(probes, False).items():
        profile = firm.profile_of(probes.context, use)
        for name, limit in by_criterion.items():
            kw = limit.kw if firm.is_small(probes.context) else overall.kw
            for step in np.flatnonzero(profile).tolist():
                assert in_opendss(probes, step, kw * profile[step], name).holds
            if limit.step is not None and repeatable:
                more_kw = max(1.006 * limit.kw + 0.01, 1) * profile[limit.step]
                assert not in_opendss(probes, limit.step, more_kw, name).holds


@pytest.mark.parametrize("kind", WIRED)
def test_every_wiring_is_predicted(kind):
    with probed(WIRED[kind].write(), ("end",)) as probes:
        assert_predicts(probes, [20, -20])


FORWARD_ONLY = [
    c for c in CONTROLS if c not in ("cogeneration", "neutral in reverse", "reversible")
]


@pytest.mark.parametrize("control", [c for c in FORWARD_ONLY if c != "autotransformer"])
def test_every_kind_of_regulator_is_predicted(control):
    more = {"map.no_reverse_flow": "head,regulators", "limits.unbalance_percent": 2}
    with probed(write_regulated(**CONTROLS[control]), ("far",), more) as probes:
        assert_predicts(probes, [3000, -2000])


@pytest.mark.parametrize("model", [1, 2, 5])
def test_loads_are_predicted_outside_their_voltage_range(model):
    master = write_regulated(extra=f"batchedit load..* model={model} vminpu=0.98 vmaxpu=1.03")
    with probed(master, ("far",), {"feeder.regulators": "locked"}) as probes:
        assert_predicts(probes, [3000, -3000])


@pytest.mark.parametrize("kind", CAPACITORS)
def test_a_capacitor_is_said_to_stay_only_if_it_does(kind):
    with probed(write_regulated(extra=CAPACITORS[kind]), ("far",)) as probes:
        sizes_kw = np.linspace(-5000, 5000, 21)
        first = np.zeros(len(sizes_kw), int)
        found = BatchedScreen(probes).predict(["voltage"], first, first, sizes_kw, 1e-6)
        states = [in_opendss(probes, 0, kw, "voltage").controls for kw in sizes_kw]
    stays = [state.capacitors == probes.controls[1].capacitors for state in states]
    assert 0 < sum(stays) < len(stays)
    assert list(found.controls_stay) == stays


@pytest.mark.parametrize(
    ("kind", "most_nodes"), [*((kind, 1000) for kind in EQUIPMENT), ("by kvar", 0), ("own PV", 0)]
)
def test_capacities_hold_with_equipment_that_the_screen_does_not_model(
    kind, most_nodes, monkeypatch
):
    monkeypatch.setattr(firm, "_SMALL_FEEDER_NODES", most_nodes)
    with probed(write_regulated(extra=EQUIPMENT[kind]), ("far",), ONE_EACH_WAY) as probes:
        assert_confirmed(probes)


@pytest.mark.parametrize("control", ["cogeneration", "reversible", "autotransformer"])
def test_capacities_hold_with_regulators_that_the_screen_does_not_model(control):
    with probed(write_regulated(**CONTROLS[control]), ("far",), ONE_EACH_WAY) as probes:
        assert_confirmed(probes, repeatable=control != "reversible")


def test_steps_that_depend_on_earlier_ones_are_left_to_opendss():
    for extra, regulators in ((at_far(VOLT_VAR), "setpoint"), ("", "auto")):
        settings = {"feeder.regulators": regulators}
        with probed(write_regulated(extra=extra), ("far",), settings) as probes:
            assert not BatchedScreen(probes).covers(["voltage"])


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_screen_that_is_wrong_changes_no_capacity(factor, monkeypatch):
    right = BatchedScreen.predict

    def wrong(self, names, probe, step, kw, *more):
        return right(self, names, probe, step, factor * kw, *more)

    monkeypatch.setattr(BatchedScreen, "predict", wrong)
    with probed(write_regulated(), ("far",), ONE_EACH_WAY) as probes:
        assert_confirmed(probes)


def test_a_predicted_capacity_takes_one_power_flow_that_holds_and_one_that_fails(monkeypatch):
    with probed(
        write_regulated(), ("far",), {"map.uses": "pv", "time.start": "2023-05-15 10:00"}
    ) as probes:
        flows, solve = [], probes.flow
        monkeypatch.setattr(
            probes, "flow", lambda *a, **k: flows.append(solve(*a, **k)) or flows[-1]
        )
        firm_capacities(probes, False)
    assert [flow.holds for flow in flows] == [True, False] * 3


def test_a_large_feeder_finds_a_bus_without_room_in_one_power_flow(monkeypatch):
    monkeypatch.setattr(firm, "_SMALL_FEEDER_NODES", 0)
    # The source holds 1 pu, so with no load the far end is at the limit, and any export breaks it.
    master = write_regulated(extra="batchedit load..* kw=0.001 kvar=0")
    settings = {
        "feeder.regulators": "neutral",
        "limits.v_max_pu": 1.000001,
        "fleet": dict.fromkeys(("pv_percent", *ONLY_PV["fleet"]), 0),
    }
    with probed(master, ("far",), settings | {"map.uses": "generation,pv"}) as probes:
        flows, solve = [], probes.flow
        monkeypatch.setattr(
            probes, "flow", lambda *a, **k: flows.append(solve(*a, **k)) or flows[-1]
        )
        found = firm_capacities(probes, False)
    assert [(limit.kw, limit.kind) for limit, _ in found.values()] == [(0, "overvoltage")] * 2
    assert len(flows) == 1
