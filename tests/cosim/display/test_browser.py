"""The report of each command, as a person uses it in a browser."""

import base64
import os
import shutil
from pathlib import Path

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.select import Select

import cosim
from cosim.display.html import explorer
from tests import browser as installed
from tests.by_hand import write_two_bus

pytestmark = pytest.mark.skipif(
    installed.MISSING and not os.environ.get("COSIM_NEEDS_BROWSER"),
    reason="chromium and chromedriver are not both on the PATH",
)

FEW = {"uncertainty.scenarios": 2, "plan.fresh_scenarios": 0, "hca.step_percent": 20}
GRID = {"sweep": {"across_percent": [0, 10], "up_percent": [0, 10]}}
COMMANDS = {
    "check": lambda: cosim.check("tiny"),
    "simulate": lambda: cosim.simulate("tiny"),
    "hca": lambda: cosim.hca("tiny", settings=FEW, workers=1),
    "plan": lambda: cosim.plan("tiny", settings=FEW, workers=1),
    "sweep": lambda: cosim.sweep("tiny", settings=GRID, workers=1),
    "map": lambda: cosim.map("tiny", settings={"dispatch.cases": "static,local"}, workers=1),
    "compare": lambda: cosim.compare(
        *[cosim.simulate("tiny")] * 2, case_a="static", case_b="dynamic"
    ),
}


@pytest.fixture(scope="module")
def browser():
    with installed.chromium() as driver:
        yield driver


class Page:
    """A report in the browser, opened from a folder that holds nothing else."""

    def __init__(self, browser, results):
        Path("alone").mkdir()
        copy = Path(shutil.copy(results.save("out").folder / "report.html", "alone"))
        self.browser = browser
        browser.get(copy.resolve().as_uri())
        browser.execute_script("document.getElementById('map').scrollIntoView({block: 'center'})")

    def __getitem__(self, selector):
        return self.browser.find_element("css selector", selector)

    def map_image(self):
        return self.browser.execute_script("return arguments[0].toDataURL()", self["#map"])

    def find(self, name):
        """Search for a bus or branch, which centres the map on it. Return its tooltip."""
        self["#find"].clear()
        self["#find"].send_keys(name)
        return self["#tip"].text

    def point(self, right=0, down=0):
        pointer = ActionChains(self.browser, duration=0)
        pointer.move_to_element_with_offset(self["#map"], right, down).perform()
        return self["#tip"].text


@pytest.mark.rendered
@pytest.mark.parametrize("command", COMMANDS)
def test_each_commands_report_opens_alone_and_every_layer_draws(browser, command):
    results = COMMANDS[command]()
    page = Page(browser, results)
    assert repr(results).splitlines()[-1] in page["#answer"].text
    parts = ("#answer", "#assumptions", "#map", "img", "#settings")
    tops = [page[part].location["y"] for part in parts]
    assert tops == sorted(tops)
    if command != "compare":
        for label in ("Regulators", "Ratings", "Limits", "Period", "Solver"):
            assert label in page["#assumptions"].text
    widths = browser.execute_script("return [...document.images].map((i) => i.naturalWidth)")
    assert len(widths) == len(results.figures)
    assert min(widths) > 1000
    layers, images = Select(page["#layer"]), set()
    for index in range(len(layers.options)):
        layers.select_by_index(index)
        images.add(page.map_image())
    assert len(images) > 1
    assert page.find("end").startswith("Bus end")
    assert base64.b64decode(browser.print_page()).startswith(b"%PDF")
    assert not browser.execute_script("return performance.getEntriesByType('resource')")
    assert browser.get_log("browser") == []


def test_the_map_shows_the_tables_values_for_the_case_and_time_that_are_chosen(browser):
    results = cosim.simulate("tiny")
    page, loadings = Page(browser, results), results.tables["loadings"]
    v_pu = results.tables["voltages"].query("bus == 'end'")

    def furthest(rows):
        return f"Voltage: {max(rows['v_pu'], key=lambda v: abs(v - 1)):.4f} pu"

    page.find("end")
    assert furthest(v_pu.query("case == 'static'")) in page.point()
    page["#cases label:last-child"].click()
    page["#time"].send_keys(Keys.RIGHT, Keys.RIGHT)
    assert page["#showing"].text == "Dynamic (coordinated) · Voltage · 15 May 2021 13:00 PDT"
    assert furthest(v_pu.query("case == 'dynamic' and time.dt.hour == 13")) in page.find("end")
    line = loadings["element"].iloc[-1]
    rows = loadings.query("case == 'dynamic' and time.dt.hour == 13 and element == @line")
    assert page.find(line) == f"{line}\nLoading: {rows['loading_percent'].max():.1f} %"

    page.find("end")
    ActionChains(browser, duration=0).drag_and_drop_by_offset(page["#map"], 60, 90).perform()
    assert page.point() == ""
    assert page.point(60, 90).startswith("Bus end")
    page["#zoom-in"].click()
    assert page.point(120, 180).startswith("Bus end")
    before, at = page.map_image(), ScrollOrigin.from_element(page["#map"], 120, 180)
    ActionChains(browser).scroll_from_origin(at, 0, -300).pause(0.3).perform()
    assert page.map_image() != before
    assert page.point(121, 181).startswith("Bus end")


def test_a_long_period_keeps_its_worst_readings(browser, monkeypatch):
    monkeypatch.setattr(explorer, "_MOST_VALUES", 100)
    results = cosim.check(feeder="tiny")
    page = Page(browser, results)
    page["#time"].send_keys(Keys.END)
    assert "The worst of 5 steps from 15 May 2021 20:00" in page["#showing"].text
    line = results.tables["loadings"]["element"].iloc[0]
    late = results.tables["loadings"].query("time.dt.hour >= 20 and element == @line")
    assert f"{late['loading_percent'].max():.1f} %" in page.find(line)


@pytest.mark.built
def test_names_of_buses_and_files_stay_text(browser):
    bus = "</script><img>"
    extra = f"new line.<b> bus1=far bus2={bus} normamps=0.01\nnew load.x bus1={bus} kv=12.47"
    Path("a&lt;b.csv").write_text("kind,bus,kw\npv,far,5\n")
    settings = {"fleet.placement": "a&lt;b.csv", "dispatch.cases": "static", "limits.strict": True}
    results = cosim.simulate(feeder=write_two_bus(extra=extra), settings=settings)
    page = Page(browser, results)
    assert page.find(bus).startswith(f"Bus {bus}")
    assert "line.<b>" in page["#key"].text
    assert "a&lt;b.csv" in page["body"].text
    assert len(browser.find_elements("tag name", "img")) == len(results.figures)
    assert browser.get_log("browser") == []
