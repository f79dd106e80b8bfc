"""A small feeder for tests of what a master file does, and plain OpenDSS to give the answers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.plain_opendss import compile_master

FEEDER = """
clear
new circuit.oak basekv=12.47 pu=1.01 bus1=sub mvasc3=150 mvasc1=140
new linecode.oh nphases=3 r1=0.35 x1=0.45 r0=0.7 x0=1.4 c1=0 c0=0 units=km normamps=300
new line.first bus1=sub bus2=mid linecode=oh length=3 units=km
new line.second bus1=far bus2=end linecode=oh length=3 units=km
new transformer.reg phases=3 buses=[mid far] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
~ %loadloss=0.01 normhkva=9000
new load.town bus1=mid kv=12.47 kw=900 pf=0.95
new load.farm bus1=end kv=12.47 kw=1100 kvar=400
"""
REGULATOR = "new regcontrol.reg transformer=reg winding=2 vreg=123 band=2 ptratio=60\n"
BASES = "set voltagebases=[12.47]\ncalcvoltagebases\n"
NO_NEW_DER = {
    "dispatch.cases": ["static"],
    **{f"fleet.{kind}_percent": 0 for kind in ("pv", "battery", "heat_pump", "ev")},
}


def master(equipment="", commands=""):
    """Write the feeder with more equipment, and with commands after its voltage bases are set."""
    path = Path("Master.dss")
    path.write_text(f"{FEEDER}{equipment}\n{BASES}{commands}\n")
    return path


def self_checks(results):
    return [warning for warning in results.summary["warnings"] if warning.startswith("Self-check")]


def plain_snapshot(path):
    """Solve the master once more in plain OpenDSS, and return the engine."""
    dss = compile_master(path)
    dss.Text.Commands(["set tolerance=1e-8 maxiterations=100", "solve"])
    return dss


def assert_snapshot_is_plain(results, path):
    dss, feeder = plain_snapshot(path), results.summary["feeder"]
    ours = results.tables["snapshot_voltages"].set_index("node")["v_pu"]
    plain = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    assert list(ours) == pytest.approx([plain[node] for node in ours.index], abs=1e-5)
    supplied = -np.array(dss.Circuit.TotalPower())
    assert (feeder["source_kw"], feeder["source_kvar"]) == pytest.approx(supplied, abs=0.05)
    assert self_checks(results) == []


def plain_series(path, steps, more=()):
    """Step the time series that the master sets up, and return its voltages and source powers."""
    dss = compile_master(path)
    dss.Text.Commands([*more, "set number=1 tolerance=1e-8 maxiterations=100 maxcontroliter=200"])
    voltages, powers = [], []
    for _ in range(steps):
        dss.Text.Command("solve")
        voltages.append(dss.Circuit.AllBusMagPu())
        powers.append(-complex(*dss.Circuit.TotalPower()))
    return pd.DataFrame(voltages, columns=dss.Circuit.AllNodeNames()), np.array(powers)


def voltages_of(results, case):
    table = results.tables["voltages"]
    return table[table["case"] == case].pivot(index="time", columns="node", values="v_pu")


def assert_series_is_plain(results, path, case="static", more=(), within_pu=1e-5):
    ours = voltages_of(results, case)
    plain, _ = plain_series(path, len(ours), more)
    assert ours.to_numpy() == pytest.approx(plain[ours.columns].to_numpy(), abs=within_pu)
    assert self_checks(results) == []
