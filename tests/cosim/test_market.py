import numpy as np
import pandas as pd
import pytest

import cosim

PARTS = ("energy", "losses", "congestion", "voltage")
NOON = {"time": {"start": "2021-05-15T11:00", "hours": 4}, "feeder.regulators": "locked"}
CURTAILED = {**NOON, "pv.curtailment_percent": 60}
CHEAP = {**CURTAILED, "pv.curtailment_cost": 0.1}
EVENING, END = {"time.start": "2021-01-15T17:00"}, ("end", "0.48")
STUDIES = {
    "losses": ("tiny", EVENING, *END),
    "congestion at the substation": ("tiny", {**CHEAP, "limits.export_kw": 55}, *END),
    "congestion in a line": ("tiny", {**CURTAILED, "limits.loading_percent": 35}, *END),
    "voltage": ("tiny", {**CHEAP, "fleet.pv_percent": 220, "pv.min_power_factor": 0.999}, *END),
    "voltage on IEEE 123": (
        None,
        {**CHEAP, "fleet.pv_percent": 70, "pv.min_power_factor": 1},
        "83",
        "4.16",
    ),
}


def run(study, settings, bus, kv, kw=0.0, kvar=0.0):
    """Simulate with a fixed load added at a bus. It has no homes, so it moves no device."""
    probe = f"New Load.probe bus1={bus} kv={kv} kw={kw - 1} kvar={kvar} status=fixed vmaxpu=2"
    more = {"feeder.edits": [probe], "feeder.balanced": True, "dispatch.cases": "dynamic"}
    return cosim.simulate(study, settings=settings | more)


@pytest.mark.parametrize("network", ["three-phase", "branch-flow"])
@pytest.mark.parametrize("name", STUDIES)
def test_a_price_is_what_one_more_kw_costs_in_the_closed_loop(name, network):
    study, settings, *place = STUDIES[name]
    settings = {**settings, "dispatch.network": network}
    kw = 0.1 if study else 1.0  # a whole kW is a hundredth of the tiny feeder
    base, more = (run(study, settings, *place, kw=added) for added in (0, kw))
    prices = base.tables["prices"].query("site == 'probe'")
    assert prices["cleared"].all()
    assert prices[f"p_{name.split()[0]}_per_mwh"].abs().max() > 1
    extra = (
        more.summary["cases"]["dynamic"]["objective"]
        - base.summary["cases"]["dynamic"]["objective"]
    )
    assert extra / kw == pytest.approx(prices["p_per_mwh"].sum() / 1e3, rel=0.02)
    assert sum(prices[f"p_{part}_per_mwh"] for part in PARTS).tolist() == pytest.approx(
        prices["p_per_mwh"].tolist()
    )


@pytest.mark.parametrize("network", ["three-phase", "branch-flow"])
def test_a_reactive_price_is_what_one_more_kvar_costs(network):
    study, settings, *place = STUDIES["voltage"]
    settings = {**settings, "dispatch.network": network}
    base, more = (run(study, settings, *place, kvar=added) for added in (0, 0.1))
    extra = (
        more.summary["cases"]["dynamic"]["objective"]
        - base.summary["cases"]["dynamic"]["objective"]
    )
    expected = base.tables["prices"].query("site == 'probe'")["q_per_mvarh"].sum() / 1e3
    assert expected < 0  # absorbing lowers the voltage
    assert extra / 0.1 == pytest.approx(expected, rel=0.02)


def test_the_settlement_balances_against_what_opendss_measured():
    edits = ["New Generator.own bus1=middle kv=0.48 kw=3 pf=1"]
    settings = {"time.start": "2021-01-15T17:00", "limits.import_kw": 33, "feeder.edits": edits}
    results = cosim.simulate("tiny", settings=settings)
    tables, wholesale = results.tables, results.tables["inputs"]["price_per_mwh"].to_numpy() / 1e3
    for case in ("static", "dynamic"):
        rows, source, sites = (
            tables[name][tables[name]["case"] == case]
            for name in ("settlement", "source", "site_settlement")
        )
        party = rows.set_index("party")
        assert party["earned_usd"].sum() == pytest.approx(0, abs=1e-9)
        assert party.loc["wholesale", "earned_usd"] == pytest.approx(
            wholesale @ source["source_kw"]
        )
        assert party.loc["existing", "kwh"] == pytest.approx(9, abs=1e-3)
        # Nothing but the losses is left for the operator to buy.
        bought = party.loc["operator", ["kwh", "energy_usd"]].tolist()
        losses = [-source["losses_kw"].sum(), -wholesale @ source["losses_kw"]]
        assert bought == pytest.approx(losses, abs=1e-4)
        at_sites = sites["earned_usd"].sum()
        assert at_sites == pytest.approx(party.query("site != ''")["earned_usd"].sum())

    # A limit's rent is its price times what flows through it.
    prices = tables["prices"]
    party = tables["settlement"].query("case == 'dynamic'").set_index("party")
    rent = prices.groupby("time")["p_congestion_per_mwh"].mean().sum() / 1e3 * (33 + 3)
    assert rent > 0.1
    assert party.loc["operator", "congestion_usd"] == pytest.approx(rent, rel=0.03)
    paid = pd.merge(tables["dispatch"], tables["devices"], on=["case", "device"]).merge(
        prices, on=["case", "time", "site"]
    )
    earned = (paid["p_kw"] * paid["p_per_mwh"] + paid["q_kvar"] * paid["q_per_mvarh"]) / 1e3
    earned = earned.groupby(paid["device"]).sum()
    assert np.allclose(party.loc[earned.index, "earned_usd"], earned)


def test_a_penalty_is_not_passed_off_as_a_price():
    results = cosim.simulate("tiny", settings={"limits.export_kw": 10})
    assert not results.tables["prices"]["cleared"].any()
    settled = results.summary["cases"]["dynamic"]["settlement"]
    assert settled["pv"] == pytest.approx(
        results.summary["cases"]["static"]["settlement"]["pv"], 0.3
    )
    assert any("did not clear" in warning for warning in results.summary["warnings"])
