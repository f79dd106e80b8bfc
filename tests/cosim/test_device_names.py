"""Devices are named after their loads, in any script."""

from pathlib import Path

import pytest

import cosim
from tests.plain_opendss import assert_replays
from tests.wirings import HEAD, write

DEVICES = {
    "東京": "pv_東京",
    "大阪": "pv_大阪",
    "Café": "pv_café",
    "caf-": "pv_caf__",  # An earlier release gave pv_caf_ to Café, and this name to this load.
    "ДОМ-1": "pv_дом_1",
    "дом_1": "pv_дом_1_",
    "दिल्ली": "pv_दिल्ली",
    "𠮷田": "pv_𠮷田",
    "a-b": "pv_a_b",
    "a°b": "pv_a_b_",
    "a+b": "pv_a_b__",
}


@pytest.mark.rendered
def test_device_names_keep_their_letters_and_stay_unique(tmp_path):
    loads = "".join(f"new load.{name} bus1=pole kv=12.47 kw=70\n" for name in DEVICES)
    settings = {"time": {"start": "2021-05-15T11:00", "hours": 2}}
    results = cosim.simulate(feeder=write(HEAD + loads), settings=settings, out="run")
    devices = results.tables["devices"]
    names = devices["device"][devices["kind"] == "pv"].unique().tolist()
    assert names == ["pv_town", *DEVICES.values()]
    assert_replays(results, "dynamic", tmp_path / "export")
    assert "pv_東京" in Path("export/devices.dss").read_text(encoding="utf-8")
