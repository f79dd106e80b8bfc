from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import Normalize

import cosim
from cosim.display.charts import style
from cosim.display.charts.feeder_drawing import FeederDrawing


@pytest.fixture(scope="module")
def results():
    return cosim.hca("tiny", settings={"hca.step_percent": 20})


class Idle:
    def act(self, seen):
        return None


@pytest.fixture(scope="module")
def three_cases():
    """The case "idle" leaves every device to its own rule, so it equals the static case."""
    return cosim.hca("tiny", controllers={"idle": Idle})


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


@pytest.mark.rendered
@pytest.mark.parametrize(
    ("command", "name"), [("plan", "elbow"), ("map", "envelopes"), ("map", "curtailment")]
)
def test_the_figures_that_need_a_setting_render(command, name):
    stored = cosim.Results.load(Path(__file__).parents[1] / "stored/format1-commands" / command)
    if name == "elbow":  # The stored plan has too few scenarios for a curve.
        curve = pd.DataFrame({"clusters": [1, 2, 3], "within": [1.0, 0.3, 0.2]})
        stored = replace(stored, tables={**stored.tables, "elbow": curve})
    png, svg = style.png_and_svg(stored.figure(name))
    assert png.startswith(b"\x89PNG")
    assert ElementTree.fromstring(svg).tag.endswith("svg")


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


@pytest.mark.built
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


@pytest.mark.parametrize(("v_max_pu", "flagged"), [(1.05, False), (1.07, True)])
def test_the_report_says_when_the_voltage_band_is_wider_than_the_standards(v_max_pu, flagged):
    folder = cosim.check("tiny", settings={"limits.v_max_pu": v_max_pu}).save("out").folder
    assert ("wider than ANSI C84.1" in (folder / "report.html").read_text("utf-8")) == flagged


def test_each_case_has_maps_of_its_difference_from_the_static_case(three_cases):
    dynamic, idle = three_cases.figure("changes").subfigs
    assert dynamic.get_suptitle().startswith("The dynamic case minus the static case on 15 May")
    assert idle.get_suptitle().startswith('The "idle" case minus the static case on 15 May')
    assert np.abs(dynamic.axes[0].collections[-1].get_array()).max() > 1e-4
    assert np.abs(idle.axes[0].collections[-1].get_array()).max() < 1e-6


def test_a_users_case_has_a_histogram_of_its_gain():
    settings = {"uncertainty.scenarios": 2, "dispatch.cases": ["idle", "static"]}
    settings |= {"hca.step_percent": 20}
    results = cosim.hca("tiny", controllers={"idle": Idle}, settings=settings, workers=1)
    _, gain = results.figure("capacities").axes
    assert gain.get_title() == "idle"
    assert [(bar.get_center()[0], bar.get_height()) for bar in gain.patches] == [(0, 2)]


def test_no_solid_line_crosses_a_penetration_that_was_not_run(three_cases):
    lines = three_cases.figure("penetration").axes[1].lines
    solid, dotted = (
        np.concatenate([np.diff(line.get_xdata()) for line in lines if line.is_dashed() == dashed])
        for dashed in (False, True)
    )
    assert np.nanmax(solid) == three_cases.settings["hca"]["step_percent"] < dotted.max()


def test_equal_capacities_alternate_their_colours(three_cases):
    static, dynamic, idle = three_cases.figure("penetration").axes[1].lines[-3:]
    assert static.get_xdata() == idle.get_xdata()
    assert (static.is_dashed(), idle.is_dashed(), dynamic.is_dashed()) == (True, True, False)


def test_the_limiting_elements_name_lies_outside_the_map(three_cases):
    figure = three_cases.figure("feeder")
    figure.draw_without_rendering()
    for axes in figure.axes[:3]:
        (name,) = axes.texts
        assert name.get_window_extent().y1 <= axes.get_window_extent().y0 + 1


def test_the_titles_of_three_cases_maps_do_not_touch(three_cases):
    figure = three_cases.figure("feeder")
    figure.draw_without_rendering()
    boxes = [axes.title.get_window_extent() for axes in figure.axes[:3]]
    assert all(right.x0 - left.x1 > 10 for left, right in pairwise(boxes))


def test_each_branch_has_the_colour_of_its_own_value(results):
    drawing, axes = FeederDrawing(results.tables), style.figure(3).subplots()
    values = np.resize([20.0, np.nan, 250.0, 20.01, -5.0, 70.0], len(drawing.branches))
    norm, colours = Normalize(0, 100), style.LOADING_COLOURS
    lines = drawing.lines(axes, values, norm=norm, cmap=colours)
    drawn = {
        (*segment[:2].ravel(), *colours(norm(value)))
        for path, value in zip(lines.get_paths(), lines.get_array(), strict=True)
        for segment in path.vertices.reshape(-1, 3, 2)
    }
    ends = drawing.branches[["from_bus", "to_bus"]].to_numpy()
    assert drawn == {
        (*drawing.positions.loc[buses].to_numpy().ravel(), *colours(norm(value)))
        for buses, value in zip(ends, values, strict=True)
        if np.isfinite(value)
    }


def test_the_times_under_three_cases_dispatch_do_not_touch(three_cases):
    figure = three_cases.figure("dispatch")
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[-1].get_xticklabels()]
    assert all(right.x0 - left.x1 > 10 for left, right in pairwise(boxes))
