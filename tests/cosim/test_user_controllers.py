import html
import json
import logging
import subprocess
import sys
import threading
import traceback
from functools import partial
from importlib.metadata import version
from pathlib import Path

import pytest

import cosim
from cosim import code_version
from cosim.studies.ensemble import scenario_task
from cosim.user_code.fingerprint import CodeSurvey
from tests.other_process import cosim_without_figures
from tests.plain_opendss import assert_replays

# With this limit, tiny's static capacity is decided by voltage, which reactive power relieves.
BY_VOLTAGE = {"limits.v_max_pu": 1.035, "hca.step_percent": 20}
TWO_SCENARIOS = {"uncertainty.scenarios": 2, "dispatch.cases": ["static", "mine"], **BY_VOLTAGE}
FILE = """
import cosim
from gains import GAIN

class Mine:
    def act(self, seen):
        pv = seen.devices[seen.devices.kind == "pv"]
        return cosim.Setpoints(q_kvar=SIGN * GAIN * pv.own_p_kw)

SIGN = -1
"""


class Reactive:
    def __init__(self, gain=-0.3):
        self.gain = gain

    def act(self, seen):
        pv = seen.devices[seen.devices.kind == "pv"]
        return cosim.Setpoints(q_kvar=self.gain * pv.own_p_kw)


class Idle:
    def act(self, seen):
        return None


class Broken:
    def act(self, seen):
        return open_the_weights() if seen.step else None


def open_the_weights():
    raise FileNotFoundError("weights.npz")


def capacities(results):
    return {name: case["capacity_percent"] for name, case in results.summary["cases"].items()}


def options(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


@pytest.mark.built
def test_controllers_run_beside_the_bundled_cases(tmp_path):
    controllers = {"absorbing": Reactive, "idle": Idle(), "Injecting": partial(Reactive, 0.3)}
    results = cosim.hca("tiny", controllers=controllers, settings=BY_VOLTAGE, out="run")
    found = capacities(results)
    assert list(found) == ["static", "dynamic", *controllers]
    assert found["Injecting"] < found["static"] == found["idle"] < found["absorbing"]
    assert found["absorbing"] <= found["dynamic"]
    assert results.summary["cases"]["Injecting"]["controller"]["name"] == "Reactive"
    page = html.unescape(cosim.report("run").read_text("utf-8"))
    assert 'The "absorbing" case adds' in page
    assert 'The "idle" case adds nothing' in page
    assert_replays(cosim.Results.load("run"), "absorbing", tmp_path / "replay")


def test_a_capacity_is_where_the_stepped_loop_first_fails():
    settings = {"dispatch.cases": "mine", **BY_VOLTAGE}
    capacity = capacities(cosim.hca("tiny", controllers={"mine": Reactive}, settings=settings))
    same = {"feeder.regulators": "setpoint", **BY_VOLTAGE}
    violations = []
    for percent in (capacity["mine"], capacity["mine"] + 20):
        with cosim.Simulation("tiny", settings={"fleet.pv_percent": percent, **same}) as loop:
            while not loop.done:
                loop.step(Reactive().act(loop.observation))
            violations.append(len(loop.results().tables["violations"]))
    assert violations[0] == 0 < violations[1]


def test_no_run_sees_the_state_of_another():
    class Counting:
        def __init__(self):
            self.steps = 0

        def act(self, seen):
            assert self.steps == seen.step
            self.steps += 1

    class Resettable(Counting):
        runs = 0

        def reset(self):
            self.steps, self.runs = 0, self.runs + 1

    copied, kept = Counting(), Resettable()
    controllers = {"made": Counting, "copied": copied, "kept": kept}
    cosim.hca("tiny", controllers=controllers, settings={"dispatch.cases": list(controllers)})
    assert (copied.steps, kept.steps) == (0, 3)
    assert kept.runs > 1


def test_a_long_period_is_searched_on_critical_days_and_confirmed():
    settings = {"time.hours": 24 * 9, "dispatch.cases": ["static", "idle"], "hca.step_percent": 25}
    found = capacities(cosim.hca("tiny", controllers={"idle": Idle}, settings=settings))
    assert found["idle"] == found["static"] > 0


@pytest.mark.built
def test_a_map_has_the_controllers_case():
    controllers = {"idle": Idle, "absorbing": Reactive, "injecting": partial(Reactive, 0.3)}
    settings = {
        "map": {"buses": "end", "uses": "generation", "voltage_change_percent": 50},
        "dispatch.cases": ["static", *controllers],
        "limits.ignore_elements": "*",
    }
    table = cosim.map("tiny", controllers=controllers, settings=settings, out="map").tables["map"]
    kw = table.set_index("case")["generation_kw"]
    assert kw["idle"] == pytest.approx(kw["static"], rel=0.02)
    assert kw["injecting"] < 0.95 * kw["static"] < 1.05 * kw["static"] < kw["absorbing"]


def test_scenarios_are_reused_only_while_the_code_is_unchanged(cli, monkeypatch):
    """The first run is in another process, whose addresses and hashes differ from this one's."""
    command = ["hca", "tiny", "--workers", "1", "--json", "--controller", "mine=own/mine.py:Mine"]
    command += options(TWO_SCENARIOS)

    def mean_and_log(status, out, err):
        assert status == 0, err
        return json.loads(out)["cases"]["mine"]["distribution"]["mean"], err

    def run_here():
        monkeypatch.setattr(sys, "path", list(sys.path))
        sys.modules.pop("gains", None)  # so that it is read again, as by a new process
        return mean_and_log(*cli(*command))

    Path("own").mkdir()
    Path("own/mine.py").write_text(FILE)
    Path("own/gains.py").write_text("GAIN = 0.3\n")
    done = subprocess.run(cosim_without_figures(*command), capture_output=True, text=True)
    absorbing, _ = mean_and_log(done.returncode, done.stdout, done.stderr)
    again, log = run_here()
    assert again == absorbing
    assert "2 of the 2 scenarios" in log
    Path("own/gains.py").write_text("GAIN = -0.3\n")
    injecting, log = run_here()
    assert injecting < absorbing
    assert "0 of the 2 scenarios" in log


def test_scenarios_are_not_reused_after_our_own_code_changes(monkeypatch, capfd):
    settings = {**TWO_SCENARIOS, "dispatch.cases": "static", "limits.ignore_elements": "*"}
    cosim.hca("tiny", settings=settings, out="run", workers=1)
    monkeypatch.setattr(scenario_task, "source_digest", lambda: "edited")
    cosim.hca("tiny", settings=settings, out="run", workers=1, quiet=False)
    assert "0 of the 2 scenarios" in capfd.readouterr().err


def test_our_digest_covers_each_source_file(monkeypatch, tmp_path):
    (package := tmp_path / "sample").mkdir()
    (package / "__init__.py").write_bytes(b"x = 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(code_version, "PACKAGES", ("sample",))
    digests = []
    for content in (b"y = 1\n", b"y = 1\r\n", b"y = 2\n"):
        (package / "part.py").write_bytes(content)
        digests.append(code_version.source_digest.__wrapped__())
    assert digests[0] == digests[1] != digests[2]


NOTEBOOK = """
import functools, dataclasses, numpy as np
TABLE = np.array([1.0, 2.0])
KINDS = {"pv", "ev", "battery"}
@functools.cache
def helper(x, gain=3): return gain * x + 4
def wrap(offset):
    return lambda x: x + offset
class Base:
    @property
    def size(self): return 5
@dataclasses.dataclass
class Mine(Base):
    limit: float = 1.03
    shift = staticmethod(wrap(6))
    def act(self, seen):
        import lazily
        return [helper(TABLE[0]) for kind in KINDS if kind != "heat_pump"]
made = Mine(7)
"""


@pytest.mark.parametrize(
    "edit",
    [
        *[(old, "9") for old in ("1.0,", "=3", "4", "5", "6", "7", "1.03")],
        ('"ev"', '"bus"'),
        ("heat_pump", "pool"),
        ("!=", "=="),
        ("lazy = 1", "lazy = 2"),
    ],
)
def test_any_edit_in_a_notebook_changes_the_digest(edit, monkeypatch, tmp_path):
    def digest(old="", new=""):
        Path("lazily.py").write_text("lazy = 1".replace(old, new))
        cells = {"__name__": "__main__"}
        exec(NOTEBOOK.replace(old, {"1.0,": "9.0,", "=3": "=9"}.get(old, new)), cells)
        return CodeSurvey(cells["made"]).digest

    monkeypatch.syspath_prepend(tmp_path)
    assert digest() == digest() != digest(*edit)


def test_a_controller_that_cannot_be_read_is_never_taken_for_an_earlier_one():
    locked = Idle()
    locked.lock = threading.Lock()
    assert CodeSurvey(locked).digest != CodeSurvey(locked).digest
    with pytest.raises(cosim.InputError, match="cannot be sent to a worker"):
        cosim.hca("tiny", controllers={"mine": locked}, settings=TWO_SCENARIOS)


@pytest.fixture(scope="module")
def scheduler():
    from distributed import LocalCluster

    with LocalCluster(1, 1, host="127.0.0.1", dashboard_address=None) as cluster:
        yield cluster.scheduler_address


def test_a_cluster_needs_no_copy_of_the_file(scheduler, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "gains", raising=False)
    Path("mine.py").write_text(FILE.replace("from gains import GAIN", "import gains as g"))
    Path("mine.py").write_text(Path("mine.py").read_text().replace("GAIN", "g.gain()"))
    Path("gains.py").write_text("def gain():\n    return 0.3\n")
    here = cosim.hca("tiny", controllers={"mine": Reactive}, settings=TWO_SCENARIOS)
    there = cosim.hca(
        "tiny", controllers={"mine": "mine.py:Mine"}, settings=TWO_SCENARIOS, scheduler=scheduler
    )
    kept = ["case", "scenario", "capacity_percent"]
    assert there.tables["scenarios"][kept].equals(here.tables["scenarios"][kept])


@pytest.mark.parametrize("where", ["here", "worker", "cluster"])
def test_the_users_exception_keeps_its_type_and_traceback(where, request):
    settings = TWO_SCENARIOS | ({"uncertainty.scenarios": 1} if where == "here" else {})
    address = request.getfixturevalue("scheduler") if where == "cluster" else None
    with pytest.raises(FileNotFoundError, match=r"weights\.npz") as caught:
        cosim.hca("tiny", controllers={"mine": Broken}, settings=settings, scheduler=address)
    shown = "".join(traceback.format_exception(caught.value))
    assert "in open_the_weights" in shown
    assert "case 'mine', at step 1 (2021-05-15 13:00)" in shown


def test_bad_setpoints_on_a_worker_stop_the_study():
    class Lost:
        def act(self, seen):
            return cosim.Setpoints(p_kw={"nobody": 1})

    with pytest.raises(cosim.InputError, match=r"At step 0 .* 'nobody'"):
        cosim.hca("tiny", controllers={"mine": Lost}, settings=TWO_SCENARIOS)


def test_the_command_line_shows_the_users_traceback(cli):
    Path("mine.py").write_text("class Mine:\n    def act(self, seen):\n        open('weights')\n")
    with pytest.raises(FileNotFoundError):
        cli("simulate", "tiny", "--controller", "mine=mine.py:Mine")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["hca", "--controller", "mine.py:Mine"], "names no case"),
        (["hca", "--controller", "mine=mine.py"], "names no class"),
        (["hca", "--controller", "mine=other.py:Mine"], "There is no file other.py"),
        (["hca", "--controller", "mine=mine.py:Mien"], "Did you mean Mine?"),
        (["hca", "--controller", "mine=mine.py:Empty"], "has no method act"),
        (["hca", "--controller", "mine=mine.py:rule"], "cannot be made with no arguments"),
        (["hca", "--controller", "Static=mine.py:Mine"], "is a bundled one"),
        (["hca", "--controller", "../up=mine.py:Mine"], "start with a letter"),
        (["plan", "--controller", "mine=mine.py:Mine"], "takes no --controller"),
        (["hca", "--set", "dispatch.cases=dinamic"], "Did you mean dynamic?"),
    ],
)
def test_mistakes_name_their_remedy(arguments, words, cli):
    Path("mine.py").write_text(
        "class Mine:\n    def act(self, seen): ...\nclass Empty: ...\ndef rule(seen): ...\n"
    )
    status, _, err = cli(*arguments, "tiny")
    assert (status, words in err) == (2, True), err


def test_a_controller_that_no_case_names_is_not_dropped_silently():
    results = cosim.simulate("tiny", controllers={"x": Idle}, settings={"dispatch.cases": "static"})
    assert "The controller x was not run" in results.summary["warnings"][-1]


def test_neither_a_study_file_nor_a_results_folder_loads_code(cli):
    Path("mine.py").write_text(
        "open('loaded', 'w').close()\nclass Mine:\n    def act(self, seen): ...\n"
    )
    assert cli("simulate", "tiny", "--controller", "mine=mine.py:Mine", "--out", "run")[0] == 0
    Path("loaded").unlink()
    assert cli("report", "run")[0] == cli("check", "run")[0] == 0
    assert cli("export", "run", "--case", "mine", "--to", "replay")[0] == 0
    status, _, err = cli("simulate", "run")
    assert (status, "--controller mine=" in err) == (2, True)
    Path("sent.toml").write_text('dispatch.cases = ["mine=mine.py:Mine"]')
    assert cli("simulate", "sent.toml")[0] == 2
    assert not Path("loaded").exists()


def test_version(cli):
    assert cli("--version")[:2] == (0, f"dss-cosim {version('dss-cosim')}\n")


def test_verbose_logs_each_run_on_standard_error(cli, monkeypatch):
    for package in code_version.PACKAGES:
        monkeypatch.setattr(logging.getLogger(package), "handlers", [])
        request_level = logging.getLogger(package).level
        monkeypatch.setattr(logging.getLogger(package), "level", request_level)
    assert "cosim.loop" not in cli("simulate", "tiny")[2]
    _, out, err = cli("simulate", "tiny", "--verbose", "--json")
    assert "static case: 3 steps, 0 violations" in err
    assert json.loads(out)["status"] == "complete"
