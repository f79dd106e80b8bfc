from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
from dss_models.parsing.reader import BUNDLED
from tests.plain_opendss import compile_master

TAPS = {"reg1a": 7, "reg2a": -1, "reg3a": 0, "reg3c": -1, "reg4a": 8, "reg4b": 1, "reg4c": 5}


@pytest.fixture(scope="module")
def published():
    path = Path(__file__).with_name("ieee123_published_pu.csv")
    table = pd.read_csv(path, comment="#", dtype={"bus": str}).set_index("bus").drop("610")
    return {f"{bus}.{phase}": v for (bus, phase), v in table.stack().dropna().items()}


def test_check_matches_the_published_solution(published):
    results = cosim.check(settings={"feeder.regulators": "locked", "feeder.taps": TAPS})
    ours = results.tables["snapshot_voltages"].set_index("node")["v_pu"]
    assert len(published) == 268
    assert ours[list(published)].to_dict() == pytest.approx(published, abs=0.001)
    feeder = results.summary["feeder"]
    assert feeder["source_kw"] == pytest.approx(3620.498, rel=5e-4)
    assert feeder["source_kvar"] == pytest.approx(1324.765, rel=2e-3)
    assert feeder["losses_kw"] == pytest.approx(95.611, rel=2e-3)
    assert (feeder["nameplate_kw"], feeder["homes"]) == (3490, 997)


def test_the_files_give_the_published_solution_in_plain_opendss(published):
    dss = compile_master(BUNDLED / "ieee123" / "Master.dss")
    for name, tap in TAPS.items():
        dss.Text.Command(f"edit transformer.{name} wdg=2 tap={1 + 0.00625 * tap}")
    dss.Text.Commands(["set controlmode=off", "solve"])
    ours = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    assert {node: ours[node] for node in published} == pytest.approx(published, abs=0.001)


def test_ratings_and_coordinates_are_real():
    results = cosim.check()
    rating_a = results.tables["branches"].set_index("element")["rating_a"]
    assert (rating_a["line.149_1"], rating_a["line.1_2"]) == (530, 230)
    assert rating_a["transformer.reg1a"] == pytest.approx(5000 / np.sqrt(3) / 4.16)
    assert results.tables["buses"][["x", "y"]].notna().all(axis=None)
    assert results.summary["warnings"] == []


def test_the_ungrounded_bus_is_judged_between_phases():
    v_pu = cosim.check().tables["snapshot_voltages"].groupby("bus")
    assert list(v_pu.get_group("610")["node"]) == ["610.1.2", "610.2.3", "610.3.1"]
    # With no load on it, the delta secondary repeats its primary's positive sequence.
    assert v_pu["v_pu"].mean()["610"] == pytest.approx(v_pu["v_pu"].mean()["61"], abs=5e-4)
