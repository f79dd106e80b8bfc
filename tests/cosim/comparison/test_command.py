import json
from pathlib import Path

import pytest

import cosim
from tests.by_hand import write_two_bus
from tests.utility import MIXED, write_master


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return cosim.simulate("tiny", out=tmp_path_factory.mktemp("tiny") / "run").folder


@pytest.mark.built
def test_two_cases_of_one_folder_differ_as_their_tables_do(cli, tiny):
    arguments = ("--case-a", "static", "--case-b", "dynamic", "--json")
    status, out, _ = cli("compare", tiny, tiny, *arguments)
    summary, folder = json.loads(out), Path("results/compare")
    v_pu = cosim.Results.load(tiny).tables["voltages"].groupby("case")["v_pu"]
    gap = v_pu.get_group("dynamic").to_numpy() - v_pu.get_group("static").to_numpy()
    assert (status, summary["passed"], summary["command"]) == (3, False, "compare")
    assert summary["voltage"]["largest_pu"] == pytest.approx(abs(gap).max(), abs=1e-6)
    assert summary["voltage"]["rms_pu"] == pytest.approx((gap**2).mean() ** 0.5, abs=1e-6)

    assert summary == json.loads((folder / "summary.json").read_text())
    assert summary == cosim.compare(folder / "study.toml").summary
    loose = {"tolerance_pu": 0.1, "tolerance_amps": 100}
    assert cosim.compare(folder / "study.toml", **loose).summary["passed"]
    page = (folder / "report.html").read_bytes()
    assert summary["voltage"]["worst"][0]["node"].encode() in page
    assert len(list(folder.glob("figures/*.png"))) == 3
    (folder / "report.html").unlink()
    assert cosim.report(folder).read_bytes() == page


def test_results_compare_case_by_case_and_an_export_knows_its_case(tiny):
    summary = cosim.compare(
        tiny, tiny, tolerance_pu=0, tolerance_percent=0, tolerance_amps=0
    ).summary
    assert summary["passed"]
    assert list(summary["cases"]) == ["static", "dynamic"]
    master = cosim.export(tiny, case="dynamic", to="replay")
    assert cosim.compare(master, tiny).summary["passed"]
    assert not cosim.compare(master, tiny, case="static").summary["passed"]


@pytest.mark.built
def test_the_closing_output_names_what_did_not_match_and_names_stay_text(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    longer = MIXED.replace("set volt", "new line.<b> bus1=far bus2=<i>$_$ c1=0 c0=0\nset volt")
    status, out, _ = cli("compare", write_master(MIXED), write_master(longer, "b.dss"))
    assert status == 0
    assert "within tolerance" in out
    assert "Voltages only in B: 3 (<i>$_$.1" in out
    page = Path("results/compare/report.html").read_text("utf-8")
    assert "line.&lt;b&gt;" in page
    assert "<i>" not in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("RUN missing", "There is no missing"),
        ("RUN", "nothing to compare"),
        ("RUN notes.csv", "no export that can be compared"),
        ("RUN tiny", "holds static and dynamic. Choose one with --case."),
        ("RUN RUN --case-a static", "Choose one with --case-b."),
        ("RUN RUN --case base", "but no base"),
        ("RUN tiny --case static", "is a snapshot"),
        ("RUN tiny --case static --time 5/6/2021", "Write it as 2021-05-15T13:00"),
        ("RUN tiny --case static --time 2021-11-07T01:30", "clocks change"),
        ("RUN daily.dss --case static --start 2020-01-01", "no step in common"),
        ("RUN RUN --out RUN", "being compared"),
        ("tiny two_bus.dss", "no node or element in common"),
        ("tiny tiny --step 1", "Both sides are snapshots"),
        ("tiny tiny --case static", "Only results have cases"),
        ("tiny tiny --tolerance-pu nan", "finite number"),
        ("tiny tiny --tolerance-amps -1", "greater than or equal to 0"),
        ("tiny tiny --monitor m1", "names no element"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, tiny, arguments, message):
    write_master(write_two_bus().read_text() + "set mode=daily", "daily.dss")
    Path("notes.csv").write_text("bus,kw\n83,5\n")
    status, out, err = cli("compare", *(tiny if a == "RUN" else a for a in arguments.split()))
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err
    assert not Path("results").exists()
