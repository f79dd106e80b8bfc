import cosim
from cosim.display.terminal import print_summary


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
