import pytest

import cosim
from tests.by_hand import two_bus_flow, write_two_bus
from tests.plain_opendss import assert_replays
from tests.service import assert_same_service

PAPER = {"dispatch": {"network": "branch-flow", "cases": "dynamic"}}
NOON = {"time": {"start": "2021-05-15T11:00", "hours": 4}}


def dynamic(results):
    return results.summary["cases"]["dynamic"]


def test_the_model_has_the_losses_of_the_two_bus_feeder_by_hand():
    master = write_two_bus(kw=700, kvar=200, extra="edit load.town status=fixed")
    results = cosim.simulate("tiny", feeder=master, settings=PAPER)
    injected = results.tables["dispatch"].groupby("time")[["p_kw", "q_kvar"]].sum()
    losses_kw = two_bus_flow(700 - injected["p_kw"], 200 - injected["q_kvar"])[2].to_numpy()
    assert list(results.tables["branch_flow"]["model_losses_kw"]) == pytest.approx(
        losses_kw, abs=1e-3
    )


def test_on_the_balanced_ieee_123_the_model_is_what_opendss_finds(tmp_path):
    results = cosim.simulate(settings={**PAPER, "feeder.balanced": True})
    model = dynamic(results)["branch_flow"]
    assert (model["exact"], model["tightened"]) == (True, False)
    assert model["voltage_error_pu"] < 0.0005
    assert abs(model["losses_error_percent"]) < 1
    default = cosim.simulate(settings={"feeder.balanced": True, "dispatch.cases": "dynamic"})
    assert dynamic(results)["objective"] == pytest.approx(dynamic(default)["objective"], rel=0.001)
    assert_replays(results, "dynamic", tmp_path / "replay")


def test_a_relaxation_that_invents_losses_to_lower_a_voltage_is_caught_and_tightened(tmp_path):
    """Curtailing is allowed but dear, so burning power in the line looks the cheaper remedy."""
    settings = {
        **PAPER,
        **NOON,
        "fleet.pv_percent": 600,
        "pv": {"min_power_factor": 1, "curtailment_percent": 50, "curtailment_cost": 5},
    }
    results = cosim.simulate("tiny", feeder=write_two_bus(), settings=settings)
    model = dynamic(results)["branch_flow"]
    assert (model["exact"], model["tightened"]) == (False, True)
    assert model["cone_gap_kva"] > 10
    assert any("not exact" in warning for warning in results.summary["warnings"])
    assert dynamic(results)["v_max_pu"] == pytest.approx(1.05, abs=5e-4)
    assert model["voltage_error_pu"] < 0.0005
    assert_replays(results, "dynamic", tmp_path / "replay")


def test_on_the_unbalanced_feeder_limits_move_until_opendss_accepts_the_plan(tmp_path):
    settings = {**PAPER, **NOON, "feeder.regulators": "locked", "fleet.pv_percent": 100}
    results = cosim.simulate(settings=settings)
    model = dynamic(results)["branch_flow"]
    assert model["tightened"]
    assert model["voltage_error_pu"] > 0.005
    assert_same_service(results)
    assert_replays(results, "dynamic", tmp_path / "replay")


@pytest.mark.parametrize(
    ("limit", "reading", "most"),
    [
        ({"limits.export_kw": 75}, lambda tables: -tables["source"]["source_kw"], 75),
        ({"limits.loading_percent": 55}, lambda tables: tables["loadings"]["loading_percent"], 55),
    ],
)
def test_substation_and_branch_limits_bind(limit, reading, most):
    settings = {**PAPER, **limit, "feeder.balanced": True, "pv.curtailment_percent": 50}
    results = cosim.simulate("tiny", settings={**settings, "fleet.pv_percent": 110})
    assert most - 0.2 < reading(results.tables).max() <= most


def tiny_dynamic(settings, network):
    dispatch = {"cases": "dynamic", "solver": "clarabel", "network": network}
    return cosim.simulate("tiny", settings={**settings, "dispatch": dispatch})


def test_an_overload_that_corrects_an_ampacity_to_nothing_is_reported_and_not_an_error():
    """Either model can only take what little the batteries hold off so large an overload."""
    expected, found = (
        tiny_dynamic({"fleet.pv_percent": 700}, network).summary["cases"]["dynamic"]
        for network in ("three-phase", "branch-flow")
    )
    assert found["loading_max_percent"] == pytest.approx(expected["loading_max_percent"], rel=0.1)
    assert found["loading_max_percent"] > 300


def test_a_market_that_does_not_clear_has_no_penalty_in_its_price_of_losses():
    """The three-phase model takes its marginal losses from OpenDSS, and not from any dual."""
    settings = {"feeder.regulators": "locked", "fleet.pv_percent": 200}
    expected, found = (
        tiny_dynamic(settings, network).tables["prices"]
        for network in ("three-phase", "branch-flow")
    )
    assert not found["cleared"].any()
    assert found["p_per_mwh"].tolist() == pytest.approx(expected["p_per_mwh"].tolist(), rel=0.05)
