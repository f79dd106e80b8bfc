"""Distributed coordination, against the central dispatch."""

import pytest

import cosim
from optimizers.dispatch import distributed
from tests.plain_opendss import assert_replays
from tests.service import assert_same_service

AGENTS = {"dispatch.coordination": "distributed"}


def both(study, settings):
    settings = {**settings, "dispatch.cases": "dynamic"}
    return [cosim.simulate(study, settings=settings | more) for more in ({}, AGENTS)]


def test_on_ieee_123_with_limits_binding_the_agents_reach_the_central_cost(tmp_path):
    noon = {"time": {"start": "2021-05-15T10:00", "hours": 6}}
    central, agents = both(None, {**noon, "feeder.regulators": "locked", "fleet.pv_percent": 100})
    case = agents.summary["cases"]["dynamic"]
    assert agents.tables["prices"]["p_voltage_per_mwh"].abs().max() > 0.5
    assert (case["distributed"]["converged"], case["violations"]) == (True, 0)
    assert case["objective"] == pytest.approx(
        central.summary["cases"]["dynamic"]["objective"], 0.01
    )
    assert agents.tables["residuals"]["mismatch_kw"].iloc[-1] <= 0.05
    assert_same_service(agents)
    assert_replays(agents, "dynamic", tmp_path / "replay")


@pytest.mark.parametrize("network", ["three-phase", "branch-flow"])
def test_agents_find_the_central_prices_of_a_congested_evening(network):
    evening = {"time.start": "2021-01-15T17:00", "limits.import_kw": 36}
    central, agents = both("tiny", {**evening, "dispatch.network": network})
    assert agents.summary["cases"]["dynamic"]["violations"] == 0
    expected = central.tables["prices"]["p_per_mwh"].to_numpy()
    assert central.tables["prices"]["p_congestion_per_mwh"].max() > 5
    assert agents.tables["prices"]["p_per_mwh"].to_numpy() == pytest.approx(expected, rel=0.05)


def test_each_agent_holds_one_sites_devices_and_the_network_none(monkeypatch):
    sites, build = [], distributed.SiteAgent.__init__

    def watched(self, fleet, *rest):
        sites.append(set(fleet.site))
        build(self, fleet, *rest)

    monkeypatch.setattr(distributed.SiteAgent, "__init__", watched)
    cosim.simulate("tiny", settings=AGENTS)
    assert {len(site) for site in sites} == {1}
    assert len(set.union(*sites)) == 3


@pytest.mark.built
def test_agents_that_do_not_agree_say_so_and_still_serve_their_owners():
    settings = {**AGENTS, "dispatch.iterations": 1, "dispatch.mismatch_kw": 1e-6}
    results = cosim.simulate("tiny", settings=settings, out="run")
    assert not results.summary["cases"]["dynamic"]["distributed"]["converged"]
    assert any("did not converge" in warning for warning in results.summary["warnings"])
    assert (results.folder / "figures" / "residuals.png").is_file()
    assert_same_service(results)
