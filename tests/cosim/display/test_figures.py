from pathlib import Path
from xml.etree import ElementTree

import pytest

import cosim
from cosim.display.charts import style


@pytest.fixture(scope="module")
def results():
    return cosim.hca("tiny", settings={"hca.step_percent": 20})


@pytest.mark.rendered
def test_each_figure_is_saved_twice_and_drawn_again_the_same():
    results = cosim.check("tiny")
    folder = results.save("out").folder
    files = {path.name: path.read_bytes() for path in folder.glob("figures/*")}
    assert set(files) == {f"{name}.{kind}" for name in results.figures for kind in ("png", "svg")}
    assert "Voltage (pu)" in ElementTree.fromstring(files["time_series.svg"]).itertext()
    page = (folder / "report.html").read_bytes()
    assert cosim.report(folder).read_bytes() == page
    assert files == {path.name: path.read_bytes() for path in folder.glob("figures/*")}


@pytest.mark.parametrize("time", ["14:30", "2021-05-15 14:00", "2021-05-15T21:59Z"])
def test_the_map_of_changes_shows_the_tables_differences_at_the_chosen_step(results, time):
    voltage, _, real, *_ = results.figure("changes", time).axes
    v_pu, p_kw = (
        results.tables[name].query("time.dt.hour == 14").groupby("case")[column]
        for name, column in (("voltages", "v_pu"), ("dispatch", "p_kw"))
    )
    change_pu = v_pu.get_group("dynamic").to_numpy() - v_pu.get_group("static").to_numpy()
    assert max(voltage.collections[-1].get_array(), key=abs) == max(change_pu, key=abs)
    change_kw = p_kw.sum()["dynamic"] - p_kw.sum()["static"]
    assert real.collections[-1].get_array().sum() == pytest.approx(change_kw)


def test_the_command_chooses_the_step_and_a_bad_time_leaves_the_report(results, cli):
    results.save("out")
    assert cli("report", "out", "--time", "12:15")[0] == 0
    page = Path("out/report.html").read_text("utf-8")
    assert "static case on 15 May 2021 12:00" in page
    for time, words in (("15:00", "to before 15 May 2021 15:00"), ("noon", "noon is no time")):
        status, _, err = cli("report", "out", "--time", time)
        assert status == 2
        assert words in " ".join(err.split())
    assert Path("out/report.html").read_text("utf-8") == page


def test_an_unknown_figure_lists_the_known_ones(results):
    with pytest.raises(cosim.InputError, match="Choose one of feeder, penetration"):
        results.figure("voltages")


def test_a_notebook_shows_the_capacities_and_the_figures(results):
    assert f"{results.summary['cases']['static']['capacity_kw']:,.0f} kW" in results._repr_html_()
    assert results.figure("inputs")._repr_png_().startswith(b"\x89PNG")


def test_one_strong_bus_leaves_the_others_their_colours():
    low_kw, high_kw = style.log_scale_ends([0.0] * 500 + [40.0] * 499 + [50_000.0, float("nan")])
    assert low_kw < 1
    assert high_kw == 40


@pytest.mark.rendered
@pytest.mark.parametrize(("v_max_pu", "flagged"), [(1.05, False), (1.07, True)])
def test_the_report_says_when_the_voltage_band_is_wider_than_the_standards(v_max_pu, flagged):
    folder = cosim.check("tiny", settings={"limits.v_max_pu": v_max_pu}).save("out").folder
    assert ("wider than ANSI C84.1" in (folder / "report.html").read_text("utf-8")) == flagged
