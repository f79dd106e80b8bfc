"""The shortcuts of a map on a large feeder, tried on a small one that counts as large."""

import numpy as np
import pytest

from cosim.studies.mapping import firm
from cosim.studies.mapping.group_search import firm_capacities
from tests.cosim.mapping.test_predictions import (
    BANK,
    CAPACITORS,
    assert_predicts,
    in_opendss,
    probed,
)
from tests.regulated import write_regulated

LOAD = {"map.uses": "load"}


@pytest.fixture(autouse=True)
def counts_as_large(monkeypatch):
    monkeypatch.setattr(firm, "_SMALL_FEEDER_NODES", 0)


def counted_flows(probes, monkeypatch):
    """Return a list that gains the criteria of each power flow that OpenDSS solves."""
    flows, solve = [], probes.flow
    monkeypatch.setattr(probes, "flow", lambda *a, **k: flows.append(a[3]) or solve(*a, **k))
    return flows


def holds_throughout(probes, kw, name):
    return all(in_opendss(probes, step, -kw, name).holds for step in range(probes.steps))


@pytest.mark.parametrize("model", [3, 4])
def test_loads_that_jump_at_the_edge_of_their_voltage_range_are_predicted(model):
    loads = f"batchedit load..* model={model} cvrwatts=0.8 cvrvars=3 vminpu=0.98 vmaxpu=1.03"
    with probed(write_regulated(extra=loads), ("far",), {"feeder.regulators": "locked"}) as probes:
        assert_predicts(probes, [3000, -3000])


@pytest.mark.parametrize(("regulators", "is_exact"), [("setpoint", True), ("auto", False)])
def test_a_criterion_far_from_binding_is_exact_only_where_that_is_cheap(regulators, is_exact):
    settings = LOAD | {"feeder.regulators": regulators, "map.voltage_change_percent": 0.2}
    with probed(write_regulated(), ("far",), settings) as probes:
        overall, by_criterion = firm_capacities(probes, False)[0, "load"]
        exact = firm_capacities(probes, True)[0, "load"][1]["thermal"]
        thermal = by_criterion["thermal"]
        assert overall.criterion == "voltage_change"
        assert exact.element and exact.kw > 2 * overall.kw
        assert holds_throughout(probes, thermal.kw, "thermal")
    assert thermal == (exact if is_exact else firm.BusCapacity(pytest.approx(2 * overall.kw)))


def test_a_lower_bound_is_given_where_a_capacitor_switches_before_the_limit():
    settings = LOAD | {"map.voltage_change_percent": 0.2}
    with probed(write_regulated(extra=CAPACITORS["by current"]), ("far",), settings) as probes:
        overall, by_criterion = firm_capacities(probes, False)[0, "load"]
        assert by_criterion["thermal"] == firm.BusCapacity(pytest.approx(2 * overall.kw))
        assert holds_throughout(probes, by_criterion["thermal"].kw, "thermal")


def test_a_limit_at_which_a_capacitor_switches_is_found_without_a_search(monkeypatch):
    # This bank is so large that it lifts the far end above 1.05 pu when it closes.
    control = "new capcontrol.bank capacitor=bank element=line.onward type=current ctratio=1"
    master = write_regulated(extra=f"{BANK.replace('300', '3600')}{control} on=80 off=1")
    with probed(master, ("far",), LOAD) as probes:
        flows = counted_flows(probes, monkeypatch)
        limit = firm_capacities(probes, False)[0, "load"][1]["voltage"]
        assert flows.count(["voltage"]) <= 4
        assert limit.kind == "overvoltage"
        assert holds_throughout(probes, limit.kw, "voltage")
        below, above = (
            in_opendss(probes, limit.step, -limit.kw * n, "voltage") for n in (1, 1.006)
        )
    assert (below.controls.closed[0], above.controls.closed[0], above.holds) == (False, True, False)


def test_a_source_at_the_voltage_limit_does_not_send_every_step_to_opendss(monkeypatch):
    master = write_regulated("vreg=118", "edit vsource.source mvasc3=1e8 mvasc1=1e8")
    with probed(
        master, ("far",), LOAD | {"limits.v_max_pu": 1.000001, "limits.v_min_pu": 0.9}
    ) as probes:
        flows = counted_flows(probes, monkeypatch)
        overall, _ = firm_capacities(probes, False)[0, "load"]
        assert flows.count(["thermal", "voltage"]) == 1
        assert overall.kw > 0 and holds_throughout(probes, overall.kw, "voltage")


def test_a_partial_reading_gives_the_same_values_and_is_not_recalled_for_a_full_one():
    with probed(write_regulated(), ("far",)) as probes:
        feeder, profile = probes.context.feeder, probes.context.profiles[0]
        kw = np.full(len(probes.context.fleet().name) + 1, 2.0)
        voltages, flows, full = (
            feeder.step(profile, kw, 0 * kw, detail=each) for each in ("voltages", "flows", "all")
        )
    assert voltages.voltage_pu == pytest.approx(full.voltage_pu, abs=1e-6)
    assert flows.quantities == pytest.approx(full.quantities, rel=1e-5)
    assert np.isnan([*voltages.loading_percent, flows.losses_kw]).all()
    assert full.losses_kw > 0
