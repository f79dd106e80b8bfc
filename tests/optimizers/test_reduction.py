"""A reduced program keeps every device within its range, and costs about what the whole does."""

import numpy as np
import pytest

import cosim
from optimizers.dispatch import network_models
from optimizers.networks.zones import zones_of
from tests.plain_opendss import assert_replays
from tests.service import assert_same_service


def test_sites_share_a_zone_only_if_no_limit_tells_them_apart():
    slopes = np.array([[1.0, 1.05, 1.0, -1.0, 0.001, -0.002], [0.0, 0.0, 9.0, 0.0, 0.0, 0.0]])
    alike, similar, local, opposite, *unaffected = zones_of(slopes, np.ones(6))
    assert alike == similar
    assert unaffected[0] == unaffected[1]
    assert len({alike, local, opposite, unaffected[0]}) == 4


def test_where_a_line_binds_the_reduced_dispatch_is_nearly_the_whole_one(monkeypatch, tmp_path):
    settings = {"fleet.pv_percent": 122, "feeder.regulators": "setpoint"}
    reduced = cosim.simulate(settings=settings)
    monkeypatch.setattr(network_models, "_LARGEST_WHOLE_PROGRAM", np.inf)
    whole = cosim.simulate(settings=settings | {"dispatch.cases": "dynamic"})
    found, expected = (each.summary["cases"]["dynamic"] for each in (reduced, whole))
    assert reduced.summary["cases"]["static"]["violations"] > 0
    assert found["violations"] == expected["violations"] == 0
    assert found["objective"] == pytest.approx(expected["objective"], rel=0.002)
    assert_same_service(reduced)
    assert_replays(reduced, "dynamic", tmp_path / "replay")
    rows = reduced.tables["dispatch"].query("case == 'dynamic'")
    devices = reduced.tables["devices"].query("case == 'dynamic'").set_index("device")
    most_kvar = rows["device"].map(devices["kvar_per_kw"]).astype(float).fillna(0) * rows["p_kw"]
    assert (rows["q_kvar"].abs() <= most_kvar.abs() + 1e-6).all()
