"""A second process draws the same files as the first, and nothing depends on it."""

import gc
import subprocess
import sys
import time
from pathlib import Path

import matplotlib
import psutil
import pytest

import cosim
from cosim.commands import running
from cosim.display import drawing_process
from cosim.display.charts import style
from cosim.display.drawing_process import DrawingProcess
from cosim.results.store import save_finished
from cosim.summary.parsing import parse_summary

# This program begins the figure "feeder", and dies once the file "die" exists.
DIES = """
import pathlib, pickle, sys, time
pickle.load(sys.stdin.buffer)
pickle.dump("feeder", sys.stdout.buffer)
sys.stdout.flush()
while not pathlib.Path("die").exists():
    time.sleep(0.01)
"""


@pytest.fixture(scope="module")
def results():
    return cosim.check("tiny")


@pytest.fixture
def started(monkeypatch):
    """Start the process without delay. Return the list of those that have been started."""
    processes, start = [], drawing_process._start

    def recorded(folder):
        processes.append(start(folder))
        return processes[-1]

    monkeypatch.setattr(drawing_process, "START_AFTER_SECONDS", 0)
    monkeypatch.setattr(drawing_process, "_start", recorded)
    return processes


def wait_until(condition):
    for _ in range(6000):
        if found := condition():
            return found
        time.sleep(0.02)
    pytest.fail("The wait did not end.")


def send(process, results):
    wait_until(lambda: process._process)
    process.send(parse_summary(results.summary), results.tables, results.settings)


@pytest.mark.rendered
def test_the_other_process_draws_the_same_files(results, started):
    with DrawingProcess(wanted=True) as process:
        send(process, results)
        theirs = {
            name: wait_until(lambda name=name: process.files_of(name)) for name in results.figures
        }
    assert started[0].poll() is not None
    for name in ("feeder", "inputs"):
        assert theirs[name] == style.png_and_svg(results.figure(name))


@pytest.mark.built
def test_the_main_process_draws_a_figure_over_which_the_other_dies(results, started, monkeypatch):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    program = [sys.executable, "-c", DIES]
    monkeypatch.setattr(drawing_process, "_start", lambda _: subprocess.Popen(program, **pipes))
    monkeypatch.setattr(style, "png_and_svg", lambda _: (b"ours", b"ours"))
    with DrawingProcess(wanted=True) as process:
        send(process, results)
        wait_until(lambda: "feeder" in process._begun)
        Path("die").touch()
        save_finished(results, Path("out"), process)
    assert Path("out/figures/feeder.png").read_bytes() == b"ours"


def test_the_report_is_written_if_no_process_can_start(started, monkeypatch):
    monkeypatch.setattr(sys, "executable", "missing")
    assert (cosim.check("tiny", out="out").folder / "figures/feeder.svg").exists()
    assert gc.isenabled()


def test_the_other_process_draws_nothing_in_a_style_that_it_lacks(results, started):
    with matplotlib.rc_context({"lines.linewidth": 9}), DrawingProcess(wanted=True) as process:
        send(process, results)
        wait_until(lambda: started[0].poll() is not None)
        assert process.files_of("feeder") is None


@pytest.mark.parametrize(
    ("cores", "options"), [(2, {}), (2, {"out": "out", "workers": 1}), (1, {"out": "out"})]
)
def test_no_process_starts_without_a_report_or_a_core(started, monkeypatch, cores, options):
    monkeypatch.setattr(running, "cpu_count", lambda: cores)
    cosim.check("tiny", **options)
    assert not started


def test_ctrl_c_ends_the_other_process(started):
    with pytest.raises(KeyboardInterrupt), DrawingProcess(wanted=True):
        wait_until(lambda: started)
        raise KeyboardInterrupt
    assert started[0].poll() is not None


def test_the_other_process_ends_when_the_main_one_is_killed():
    script = """
import time
from cosim.display import drawing_process
drawing_process.START_AFTER_SECONDS = 0
with drawing_process.DrawingProcess(wanted=True) as process:
    while not process._process:
        time.sleep(0.01)
    print(process._process.pid, flush=True)
    input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as main:
        other = psutil.Process(int(main.stdout.readline()))
        main.kill()

    def has_ended():
        try:
            return other.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(has_ended)
