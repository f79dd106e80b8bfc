import numpy as np
import pytest

import cosim
from tests.files import write
from tests.regulated import CONTROL, ONLY_PV, REGULATOR, STATIC, write_regulated

HALF_BAND_PU = 60 / (12470 / np.sqrt(3))


def with_real_taps(feeder, case, percent, settings=ONLY_PV):
    given = settings | {"dispatch.cases": case, "fleet.pv_percent": percent}
    return cosim.simulate(feeder=feeder, settings=given)


def test_each_command_has_its_own_default_and_stores_it():
    small = {"dispatch.cases": "static", "map.buses": "end", "plan.fresh_scenarios": 0}
    for command, mode in {
        cosim.hca: "setpoint",
        cosim.plan: "setpoint",
        cosim.map: "setpoint",
        cosim.simulate: "auto",
        cosim.check: "auto",
    }.items():
        results = command("tiny", settings=small, workers=1)
        assert results.summary["feeder"]["regulators"] == mode
        assert results.settings["feeder"]["regulators"] == mode


def test_the_figures_are_those_of_a_run_with_the_real_taps():
    feeder = write_regulated()
    results = cosim.hca(feeder=feeder, settings=ONLY_PV | {"hca.step_percent": 2})
    for name, case in results.summary["cases"].items():
        run = with_real_taps(feeder, name, case["capacity_percent"])
        for key in ("v_min_pu", "v_max_pu", "loading_max_percent"):
            assert case["real_taps"][key] == pytest.approx(run.summary["cases"][name][key])
        v_pu = run.tables["voltages"]["v_pu"]
        assert case["real_taps"]["node_hours_outside"] == (~v_pu.between(0.95, 1.05)).sum()
        assert case["real_taps"]["allowance_pu"] == pytest.approx(HALF_BAND_PU)
        assert v_pu.max() <= 1.05 + HALF_BAND_PU
    first = results.summary["cases"]["static"]["real_taps"]["first_failure_percent"]
    violations = [
        with_real_taps(feeder, "static", percent).summary["cases"]["static"]["violations"]
        for percent in (first - 2, first)
    ]
    assert violations[0] == 0 < violations[1]
    assert len(results.tables["real_taps"].query("case == 'static'")) >= 10


def coarse_taps():
    """With taps of 2.5 %, the control rests outside its band until half a tap is needed."""
    return write_regulated(
        extra="edit transformer.reg wdg=2 numtaps=8\nedit vsource.source pu=1.02"
    )


@pytest.mark.parametrize("case", ["static", "dynamic"])
def test_a_capacity_that_fails_with_the_real_taps_is_lowered_until_it_holds(case):
    settings = ONLY_PV | {"dispatch": {"cases": case, "uncoordinated": "reactive"}}
    results = cosim.hca(feeder=coarse_taps(), settings=settings | {"hca.step_percent": 2})
    found = results.summary["cases"][case]
    assert found["capacity_percent"] < found["real_taps"]["lowered_from_percent"]
    assert found["limit"]["real_taps"]
    assert found["violations"] == 0
    at, above = (
        with_real_taps(coarse_taps(), case, found["capacity_percent"] + more, settings)
        for more in (0, 2)
    )
    assert at.summary["cases"][case]["v_max_pu"] <= 1.05 + HALF_BAND_PU
    assert above.summary["cases"][case]["v_max_pu"] > 1.05 + HALF_BAND_PU
    assert f"The {case} capacity was lowered from" in repr(results)


def test_a_map_and_a_plan_are_lowered_too():
    settings = STATIC | {"map": {"buses": "far", "uses": "pv", "voltage_change_percent": 20}}
    mapped = cosim.map(feeder=coarse_taps(), settings=settings | {"fleet.pv_percent": 0}, workers=1)
    (row,) = mapped.tables["map"].to_dict("records")
    assert row["pv_real_taps"] == "lowered"
    assert mapped.summary["cases"]["static"]["real_taps"]["values_lowered"] == 1
    settings = STATIC | {"plan": {"fresh_scenarios": 0, "sites": "town"}}
    planned = cosim.plan(feeder=coarse_taps(), settings=settings, workers=1)
    found = planned.summary["cases"]["static"]
    assert found["capacity_percent"] < found["real_taps"]["lowered_from_percent"]
    for kw in (row["pv_kw"], found["capacity_kw"]):
        write("kind,site,kw", f"pv,town,{kw}", name="own.csv")
        run = cosim.simulate(feeder=coarse_taps(), settings=STATIC | {"fleet.placement": "own.csv"})
        assert 1.05 < run.summary["cases"]["static"]["v_max_pu"] <= 1.05 + HALF_BAND_PU + 1e-6


@pytest.mark.parametrize("regulators", ["auto", "setpoint"])
def test_a_regulator_that_never_settles_is_named(regulators):
    # One tap moves this regulator's compensated voltage by more than its band is wide.
    feeder = write_regulated("band=0.5 vreg=120.4", "edit transformer.reg wdg=2 numtaps=32")
    settings = STATIC | {"feeder.regulators": regulators, "hca.step_percent": 10}
    try:
        results = cosim.hca(feeder=feeder, settings=settings)
    except cosim.InputError as error:
        words = str(error)
    else:
        limit = results.summary["cases"]["static"]["limit"]
        assert (limit["kind"], limit["element"]) == ("unsettled_control", "regcontrol.reg")
        words = " ".join([repr(results), *results.summary["warnings"]])
    assert "regcontrol.reg never settles" in words
    assert "0.5 V is narrower than one tap of 0.75 V" in words
    assert "converge" not in words


def test_a_capacitor_that_hunts_is_named_with_no_der():
    feeder = write_regulated(
        extra="new capacitor.bank bus1=far kv=12.47 kvar=900\nnew capcontrol.bank capacitor=bank "
        "element=line.onward terminal=2 type=voltage ptratio=60 onsetting=120 offsetting=120.5"
    )
    with pytest.raises(cosim.InputError, match=r"capcontrol\.bank never settles.*further apart"):
        cosim.hca(feeder=feeder, settings=STATIC)


def test_parallel_regulators_with_different_set_points_are_named():
    twin = f"{REGULATOR.replace('.reg ', '.twin ')}\nnew regcontrol.twin transformer=twin winding=2"
    extra = f"{twin} {CONTROL} vreg=122.4\nbatchedit transformer..* xhl=7"
    results = cosim.hca(feeder=write_regulated(extra=extra), settings=STATIC)
    assert any("leave them: reg, twin" in words for words in results.summary["warnings"])


def test_a_set_point_right_on_the_limit_is_no_violation():
    on_limit = f"vreg={1.05 * 12470 / np.sqrt(3) / 60}"
    settings = STATIC | {"limits.buses": "out", "hca.max_percent": 20, "hca.step_percent": 5}
    feeder = write_regulated(on_limit, "disable load.farm")
    results = cosim.hca(feeder=feeder, settings=settings)
    assert results.tables["levels"]["passed"].all()


def test_the_static_capacity_of_ieee123_does_not_hang_on_chance():
    changes = [{}, {"seed": 2}, {"hca.step_percent": 5}, {"feeder.source_pu": 1.001}]
    cases = [
        cosim.hca(settings={"dispatch.cases": "static", **change}).summary["cases"]["static"]
        for change in changes
    ]
    assert np.ptp([case["capacity_percent"] for case in cases]) <= 5
    assert not any(case["limit"]["existing"] for case in cases)
