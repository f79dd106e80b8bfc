"""Results of every format that was ever written keep opening. Add a folder; never redo one."""

import shutil
from pathlib import Path

import pytest

import cosim
from cosim.summary.base import FORMAT
from tests.plain_opendss import assert_replays


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.built
def test_stored_results_open_redraw_replay_and_run_again(version, tmp_path):
    folder = shutil.copytree(
        Path(__file__).with_name("stored") / f"format{version}", tmp_path / "old"
    )
    stored = cosim.Results.load(folder)
    assert set(stored.tables) == {path.stem for path in folder.glob("tables/*")}
    capacity = stored.summary["cases"]["static"]["capacity_percent"]
    assert f"{capacity:g} %" in cosim.report(folder).read_text("utf-8")
    assert_replays(stored, "dynamic", tmp_path / "replay")
    again = cosim.hca(folder / "study.toml", settings={"dispatch.cases": "static"})
    assert again.summary["cases"]["static"]["capacity_percent"] == capacity


def test_a_study_file_of_the_first_release_keeps_its_real_taps_and_its_capacities():
    """The figures are those that the release published."""
    stored = Path(__file__).parent / "stored" / "ieee123.toml"
    cases = cosim.hca(stored).summary["cases"]
    assert [case["capacity_percent"] for case in cases.values()] == [65, 124]
    assert cases["static"]["real_taps"]["first_failure_percent"] == 66
