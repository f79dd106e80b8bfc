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


def test_the_manuals_device_and_controller_work_with_the_edits_that_it_names(tmp_path):
    for package in ("cosim", "optimizers", "scenarios", "dss_models"):
        shutil.copytree(ROOT / package, tmp_path / package)
    page = (ROOT / "docs" / "extending.md").read_text("utf-8")
    for path, code in re.findall(r"```python\n# (\S+\.py)[^\n]*\n(.*?)```", page, re.S):
        with (tmp_path / path).open("a", encoding="utf-8") as file:
            file.write(code)
    script = (
        "import cosim; print(cosim.hca('tiny', out='run', settings="
        "{'hca.der': 'pool_pump', 'dispatch.cases': ['static', 'dynamic', 'absorbing']}))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "Hosting capacity for pool pumps" in done.stdout, done.stderr
    assert "Fixed power factor: " in done.stdout
