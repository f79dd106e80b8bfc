import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cosim
from tests.plain_opendss import assert_replays
from tests.service import assert_same_service

ROOT = Path(__file__).parents[2]
# The manual's examples get other names here, so that the test still passes for a reader who has
# added them to the source.
RENAMED = {
    "pool_pump": "example_pump",
    "PoolPump": "ExamplePump",
    "neutral_current": "example_limit",
    "NeutralCurrent": "Example",
    "neutral_amps": "example_amps",
}


@pytest.mark.parametrize("der", ["water_heater", "data_centre"])
def test_each_new_load_has_a_capacity_that_coordination_raises(der, tmp_path):
    settings = {"hca": {"der": der, "step_percent": 2}, "limits.import_kw": 55}
    results = cosim.hca(feeder="tiny", settings=settings)
    static, dynamic = results.summary["cases"].values()
    assert 0 < static["capacity_percent"] < dynamic["capacity_percent"]
    assert static["limit"]["kind"] == "import"
    assert any("no capacity at peak load" in words for words in results.summary["warnings"])
    assert_same_service(results)
    assert_replays(results, "dynamic", tmp_path / "replay")


def copy_the_source(folder):
    for package in ("cosim", "optimizers", "scenarios", "dss_models"):
        shutil.copytree(ROOT / package, folder / package)


def apply_diff(path, diff):
    """Insert each added line of the diff before the line that follows it there."""
    lines = path.read_text("utf-8").splitlines()
    for added, following in re.findall(r"^\+(.*)\n (.*)", diff, re.M):
        lines.insert(lines.index(following), added)
    path.write_text("\n".join(lines) + "\n", "utf-8")


def test_a_kind_of_limit_that_is_listed_twice_is_named(tmp_path):
    copy_the_source(tmp_path)
    apply_diff(tmp_path / "cosim/limits/__init__.py", "+    UnbalanceLimit,\n )")
    script = "import cosim; cosim.check('tiny')"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "lists the kind of limit 'unbalance' more than once" in done.stderr


@pytest.mark.built
def test_the_manuals_device_and_limit_work_with_the_edits_that_it_names(tmp_path):
    copy_the_source(tmp_path)
    page = (ROOT / "docs" / "extending.md").read_text("utf-8")
    for name, new_name in RENAMED.items():
        page = page.replace(name, new_name)
    for language, path, code in re.findall(r"```(\w+)\n# (\S+\.py)[^\n]*\n(.*?)```", page, re.S):
        if language == "diff":
            apply_diff(tmp_path / path, code)
        else:
            (tmp_path / path).write_text(code, "utf-8")
    # The new device and limit are in the figures, which are built but need not be rendered.
    script = """
import cosim
from cosim.display.charts import style
style.png_and_svg = lambda figure: (b"", b"")
print(cosim.hca("tiny", out="pumps", workers=1, settings={"hca.der": "example_pump"}))
settings = {"limits.example_amps": 30, "fleet.pv_percent": 0}
cosim.simulate("tiny", out="neutral", workers=1, settings=settings)
settings = {"limits.example_amps": 50, "hca.step_percent": 10}
print(cosim.hca("tiny", out="hca", workers=1, settings=settings))
with cosim.Simulation("tiny", settings={"fleet.example_pump_percent": 50}) as simulation:
    pumps = simulation.observation.devices.query("kind == 'example_pump'")
    assert (pumps.p_min_kw == -pumps.kw).all() and not pumps.p_max_kw.any()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "Hosting capacity for pool pumps" in done.stdout, done.stderr
    assert "stopped by neutral current at line." in done.stdout, done.stderr
    assert done.returncode == 0, done.stderr
    assert re.search(r"; neutral current \d+ %", Path("hca/report.html").read_text("utf-8"))

    # All of a single-phase line's current returns through the neutral. This installation, which
    # does not know the limit, can still report it.
    tables = cosim.Results.load("neutral").tables
    neutral, phase = (
        tables[name].query("element == 'line.middle_spur'")[column]
        for name, column in (("example_limit", "example_amps"), ("loadings", "current_a"))
    )
    assert neutral.tolist() == pytest.approx(phase.tolist())
    assert cosim.report("neutral").is_file()
