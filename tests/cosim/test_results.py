import json
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import cosim
from cosim.results import store
from cosim.summary.parsing import parse_summary
from tests.by_hand import write_two_bus


@pytest.fixture(scope="module")
def results():
    return cosim.hca("tiny")


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.built
def test_the_folder_keeps_the_contract(results):
    results.save("out")
    summary = json.loads(Path("out/summary.json").read_text())
    assert (summary["format"], summary["command"], summary["status"]) == (1, "hca", "complete")
    assert {"versions", "warnings"} <= set(summary)
    figures = "v_min_pu v_max_pu loading_max_percent losses_kwh curtailed_kwh violations objective"
    dynamic = summary["cases"]["dynamic"]
    assert {*figures.split(), "capacity_percent", "capacity_kw"} <= set(dynamic)
    assert {"kind", "element", "time", "value"} <= set(dynamic["limit"])
    for name, columns in {
        "inputs": "time solar_pu outdoor_c price_per_mwh load_pu",
        "devices": "case device kind bus kw kwh",
        "dispatch": "case time device p_kw q_kvar energy_kwh indoor_c",
        "voltages": "case time node v_pu",
        "loadings": "case time element loading_percent",
        "levels": "case percent passed",
    }.items():
        table = pd.read_parquet(f"out/tables/{name}.parquet")
        assert set(columns.split()) <= set(table)
        if "time" in table:
            assert table["time"][0].isoformat() == "2021-05-15T12:00:00-07:00"
    figures = {path.stem for path in Path("out/figures").iterdir()}
    assert figures == set(results.figures) >= {"feeder", "penetration", "dispatch", "time_series"}


def test_stored_results_open_whole_run_again_and_redraw(results):
    results.save("out")
    loaded = cosim.Results.load("out")
    assert loaded.summary == results.summary == cosim.hca("out/study.toml").summary
    for name, table in results.tables.items():
        pd.testing.assert_frame_equal(loaded.tables[name], table, check_dtype=False)
    before = contents("out")
    Path("out/report.html").unlink()
    cosim.report("out")
    assert contents("out") == before


@pytest.mark.parametrize("foreign_file", ["notes.txt", "tables/mine.parquet"])
def test_a_folder_that_holds_something_else_is_left_alone(results, foreign_file):
    results.save("out")
    Path("out", foreign_file).write_text("mine")
    before = contents("out")
    with pytest.raises(cosim.InputError, match="would be lost"):
        cosim.simulate("tiny", out="out")
    with pytest.raises(cosim.InputError, match="would be lost"):
        cosim.export("out", case="static", to="out")
    assert contents("out") == before


@pytest.mark.parametrize("stage", ["drawing", "swapping"])
def test_ctrl_c_leaves_earlier_results_whole(results, cli, monkeypatch, stage):
    results.save("out")
    before, rename = contents("."), Path.rename

    def interrupt(*_):
        raise KeyboardInterrupt

    if stage == "drawing":
        monkeypatch.setattr(store, "report_files", interrupt)
    else:
        monkeypatch.setattr(
            Path, "rename", lambda path, to: interrupt() if path.name == "new" else rename(path, to)
        )
    status, _, err = cli("check", "tiny", "--out", "out", "--quiet")
    assert (status, err.strip()) == (1, "Error: Interrupted. Earlier results are untouched.")
    assert contents(".") == before


def test_newer_or_damaged_results_are_refused_clearly(results):
    results.save("out")
    Path("out/tables/voltages.parquet").write_text("cut short")
    with pytest.raises(cosim.InputError, match="damaged"):
        cosim.Results.load("out")
    Path("out/summary.json").write_text('{"format": 99}')
    with pytest.raises(cosim.InputError, match="Upgrade"):
        cosim.Results.load("out")


@pytest.mark.parametrize("damage", [{"capacity_kw": "much"}, {"limit": {}}])
def test_a_damaged_summary_is_refused_with_the_key_at_fault(results, damage):
    path = results.save("out").folder / "summary.json"
    summary = json.loads(path.read_text())
    summary["cases"]["static"] |= damage
    path.write_text(json.dumps(summary))
    with pytest.raises(cosim.InputError, match=rf"damaged.*cases\.static\.{next(iter(damage))}"):
        cosim.Results.load("out")


@pytest.mark.built
def test_unknown_keys_absent_keys_and_nulls_survive_loading_and_saving(results):
    summary = json.loads(json.dumps(results.summary)) | {"later": {"figure": None}}
    summary["cases"]["static"]["limit"]["later"] = [1, 2]
    summary["cases"]["dynamic"] |= {"objective": None, "v_min_pu": None}
    assert "objective" not in summary["cases"]["static"]
    assert parse_summary(summary).to_dict() == summary
    replace(results, summary=summary).save("out")
    assert "unknown $" in Path("out/report.html").read_text("utf-8")
    assert cosim.Results.load(cosim.Results.load("out").save("again").folder).summary == summary


@pytest.mark.rendered
def test_names_stay_text_in_the_report():
    extra = "new line.<img>$^$ bus1=far bus2=<b>$_$ normamps=0.01\nnew load.x bus1=<b>$_$ kv=12.47"
    cosim.check(feeder=write_two_bus(extra=extra), out="out")
    page = Path("out/report.html").read_text("utf-8")
    assert "line.&lt;img&gt;$^$" in page
    assert "<img>" not in page
