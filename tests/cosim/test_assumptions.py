import cosim
from cosim.display.text.terminal import print_summary
from tests.files import epw


def test_check_says_what_it_assumed_in_the_terminal_and_the_report(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")
    run = cosim.check("tiny")
    run.summary["assumptions"] = ["Bus <a> is taken to be 0.48 kV."]
    print_summary(run.summary, None)
    out = capsys.readouterr().out
    assert "Bus <a> is taken to be 0.48 kV." in out
    assert all(facts["description"] in out for facts in run.summary["inputs"].values())
    page = (run.save("out").folder / "report.html").read_text("utf-8")
    assert "Bus &lt;a&gt; is taken to be 0.48 kV." in page


def test_the_report_opens_with_its_input_files_and_its_fleet():
    settings = {"inputs.weather": epw(), "dispatch.cases": "static"}
    run = cosim.simulate("tiny", settings=settings, out="out")
    page = (run.folder / "report.html").read_text("utf-8")
    opening = page[page.index('id="assumptions"') : page.index('id="explorer"')]
    assert "weather: town.epw; the rest is bundled" in opening
    pv_kw = run.tables["devices"].groupby("kind")["kw"].sum()["pv"]
    assert f"PV {pv_kw:,.0f} kW" in opening
