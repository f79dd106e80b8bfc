"""A circuit that crashes OpenDSS, or runs away, does so in a child process.

The circuits are built by hand where the parser would otherwise catch them first.
"""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

import cosim
from dss_models.circuit import Circuit, Command
from dss_models.engine import trial
from dss_models.errors import FeederError
from dss_models.parsing.reader import read_circuit
from tests.by_hand import write_two_bus

HEAD = ("new circuit.c bus1=a basekv=12.47", "new line.l bus1=a bus2=b")
LOADS = tuple(f"new load.x{n} bus1=b kv=12.47 kw=10" for n in range(5))
RUNAWAY = ("new energymeter.m line.l", "set numallociterations=2e9", "allocateloads")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="relies on Linux's C library")


def by_hand(*lines):
    commands = (Command(line, f"hand.dss, line {n}") for n, line in enumerate(HEAD + lines, 1))
    return Circuit("hand.dss", tuple(commands), {})


@pytest.fixture(autouse=True)
def children(monkeypatch):
    """List the processes that a test starts, and check that each has ended."""
    started, start = [], subprocess.Popen

    def recorded(*arguments, **options):
        started.append(start(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(trial, "_verdicts", {})
    monkeypatch.setattr(subprocess, "Popen", recorded)
    yield started
    assert all(child.returncode is not None for child in started)


@on_linux
def test_damage_to_the_heap_is_traced_to_its_line():
    with pytest.raises(FeederError, match=r"hand.dss, line 3: OpenDSS crashes .* action=close"):
        trial.tried_in_child(by_hand("new fuse.f line.l 1 action=close", *LOADS))


def test_a_crash_in_the_solve_is_traced_to_its_element_and_refused_by_the_command(cli):
    master = write_two_bus(extra="new reactor.r bus1=far bus2=end xmatrix=[1|0 1|0 0 1]")
    status, _, error = cli("check", "--feeder", master)
    assert status == 2
    assert "two_bus.dss, line 6: OpenDSS crashes" in " ".join(error.split())


def test_the_masters_own_study_is_tried_too():
    circuit = by_hand(*LOADS)
    crashing = (*circuit.commands, Command("next", "hand.dss, line 8", "setting"))
    with pytest.raises(FeederError, match="line 8: OpenDSS crashes"):
        trial.tried_in_child(Circuit("hand.dss", crashing, {}))


def test_a_runaway_is_stopped_and_named(monkeypatch):
    monkeypatch.setattr(trial, "LEAST_TIME_S", 0.3)
    with pytest.raises(FeederError, match=r"line 10: OpenDSS is still busy .* 'allocateloads'"):
        trial.tried_in_child(by_hand(*LOADS, *RUNAWAY))


def test_memory_is_capped(monkeypatch):
    monkeypatch.setattr(trial, "LEAST_MEMORY_BYTES", 500_000_000)
    lines = ["new loadshape.s npts=500000 mult=[1]"]  # it takes 4 MB, and so does each copy
    lines += [f"new loadshape.c{n} like=s" for n in range(500)]
    with pytest.raises(FeederError, match=r"line \d+: OpenDSS needs more than 0.5 GB"):
        trial.tried_in_child(by_hand(*lines))


def test_a_long_time_series_and_an_ordinary_error_are_left_to_the_engine():
    read_circuit(str(write_two_bus(extra="solve mode=yearly number=2000000000")))
    read_circuit(str(write_two_bus(extra="new line.x far z linecode=missing")))


def test_a_circuit_is_tried_once_and_a_bundled_one_only_with_edits(children):
    read_circuit("tiny")
    assert len(children) == 0
    for _ in range(2):
        read_circuit("tiny", ["Set GenMult=1"])
    assert len(children) == 1


def test_a_circuit_opens_with_a_warning_if_no_child_can_start(monkeypatch):
    monkeypatch.setattr(sys, "executable", str(Path("missing").resolve()))
    warnings = cosim.check(feeder=write_two_bus()).summary["warnings"]
    assert "could not be tried in a child process" in " ".join(warnings)


@on_linux
def test_the_child_ends_when_its_parent_is_killed(tmp_path):
    script = f"""
from dss_models.circuit import Circuit, Command
from dss_models.engine import trial
trial.LEAST_TIME_S = 60
commands = tuple(Command(line, "") for line in {HEAD + LOADS + RUNAWAY})
trial.tried_in_child(Circuit("hand.dss", commands, {{}}))
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", script], env=environment) as parent:
        try:
            listing = Path(f"/proc/{parent.pid}/task/{parent.pid}/children")
            assert eventually(
                lambda: any(tmp_path.glob("*/trial.progress")) and listing.read_text()
            )
            child = int(listing.read_text())
        finally:
            parent.kill()
    assert eventually(lambda: not is_running(child))


def is_running(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    return False


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()
