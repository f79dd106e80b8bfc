"""Try a circuit in a child process, before this process gives it to OpenDSS.

OpenDSS runs inside the calling process, so a crash of it ends the program, and a runaway cannot be
interrupted. In a child with a cap on time and memory, either becomes a `FeederError`. An ordinary
error or a power flow that does not converge is left for the `Engine` to report.
"""

import hashlib
import marshal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

from dss_models.circuit import Circuit, Command
from dss_models.engine import trial_child
from dss_models.errors import FeederError

# The cap on time is in processor seconds, so a busy machine does not use it up. A small circuit
# takes a hundredth of the first figure, and each of the others is at least five times what real
# circuits take.
LEAST_TIME_S = 5.0
_TIME_PER_COMMAND_S = 2e-3
_TIME_PER_COMMAND_SQUARED_S = 1e-8  # each new element takes longer in a very large circuit
_TIME_PER_COMMAND_AND_SOLVE_S = 1e-4
_TIME_PER_POINT_S = 5e-6
_TIME_PER_BYTE_S = 1e-6
# Only this many solves earn more time, so that repeating `Solve` cannot raise the cap without end.
_MOST_TIMED_SOLVES = 1000
# A child that gets less than this share of a processor has stalled, and is ended by the clock.
_LEAST_PROCESSOR_SHARE = 0.05
# The cap on memory has about the same margin. A point has up to three numbers of 8 bytes.
LEAST_MEMORY_BYTES = 2_000_000_000
_BYTES_PER_COMMAND = 50_000
_BYTES_PER_POINT = 32
_BYTES_PER_BYTE = 10
# The search for the line that causes a crash gives up after this long.
_SEARCH_S = 20.0

# Whether these commands come before or after the master's own study makes no difference to it.
_BOOKKEEPING = ("makebuslist", "buscoords", "setbusxy")


@dataclass(frozen=True)
class _Limits:
    processor_s: float
    memory_bytes: int


@dataclass(frozen=True)
class _Failure:
    cause: Literal["crash", "time", "memory", "start"]
    progress: int  # the index of the command at fault, or else a stage named in `trial_child`


_verdicts: dict[bytes, _Failure | None] = {}


def tried_in_child(circuit: Circuit, shape_points: int = 0) -> Circuit:
    """Return `circuit` if OpenDSS survives it, and raise `FeederError` if not.

    `shape_points` is the total length of its shapes, which raises the caps. If no child can be
    started, the circuit is returned with a warning.
    """
    digest, limits = _digest(circuit), _limits(circuit, shape_points)
    failure = _verdicts[digest] if digest in _verdicts else _try(circuit, limits)
    if failure is not None and failure.cause == "start":
        warning = (
            f"{circuit.source} could not be tried in a child process first, so a crash of OpenDSS "
            f"would end this one. Check that '{sys.executable}' can be run, and imports dss."
        )
        return replace(circuit, warnings=(*circuit.warnings, warning))
    _verdicts[digest] = failure
    if failure is not None:
        raise FeederError(_message(circuit, failure, limits))
    return circuit


def _digest(circuit: Circuit) -> bytes:
    digest = hashlib.sha256()
    for command in circuit.commands:
        digest.update(f"{command.role} {command.text}\n".encode())
    for name, content in circuit.attachments.items():
        digest.update(f"{name} {len(content)}\n".encode())
        digest.update(content)
    return digest.digest()


def _limits(circuit: Circuit, shape_points: int) -> _Limits:
    commands = circuit.commands
    size = sum(len(c.text) for c in commands) + sum(map(len, circuit.attachments.values()))
    solves = min(sum(map(_count_solves, commands)), _MOST_TIMED_SOLVES)
    return _Limits(
        LEAST_TIME_S
        + len(commands) * (_TIME_PER_COMMAND_S + solves * _TIME_PER_COMMAND_AND_SOLVE_S)
        + len(commands) ** 2 * _TIME_PER_COMMAND_SQUARED_S
        + shape_points * _TIME_PER_POINT_S
        + size * _TIME_PER_BYTE_S,
        LEAST_MEMORY_BYTES
        + len(commands) * _BYTES_PER_COMMAND
        + shape_points * _BYTES_PER_POINT
        + size * _BYTES_PER_BYTE,
    )


def _count_solves(command: Command) -> int:
    """Return the number of power flows that a command asks for."""
    iterations = command.text.removeprefix("set numallociterations=")
    if iterations.isdecimal():
        return int(iterations)
    return int(command.role == "solve" or command.text.startswith(("_solve", "allocateloads")))


def _try(circuit: Circuit, limits: _Limits) -> _Failure | None:
    # In a frozen application, `sys.executable` is the application and not Python.
    if not sys.executable or getattr(sys, "frozen", False):
        return _Failure("start", trial_child.NOT_STARTED)
    with tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        circuit.write_attachments(folder)
        failure = _run_child(folder, circuit.commands, limits, solve=True)
        if failure is not None and failure.cause == "crash":
            return _traced_to_command(failure, folder, circuit.commands, limits)
        return failure


def _traced_to_command(
    crash: _Failure, folder: Path, commands: Sequence[Command], limits: _Limits
) -> _Failure:
    """Find by bisection the first command after which OpenDSS crashes.

    The command that was running is often not at fault, since damage to memory shows only later.
    """
    # A part of a circuit may fail to solve for reasons of its own, so it is solved only if the
    # crash does not happen without a solve.
    if crash.progress >= 0:
        needs_solve = _is_solve(commands[crash.progress])
    else:
        needs_solve = _run_child(folder, commands, limits, solve=False) is None
    deadline = time.monotonic() + _SEARCH_S
    survives, crashes = 0, crash.progress + 1 if crash.progress >= 0 else len(commands)
    while crashes - survives > 1:
        if time.monotonic() > deadline:
            return crash
        count = (survives + crashes) // 2
        failure = _run_child(folder, commands[:count], limits, solve=needs_solve)
        if failure is None:
            survives = count
        elif failure.cause == "crash":
            crashes = count
        else:
            return crash
    return replace(crash, progress=crashes - 1)


def _is_solve(command: Command) -> bool:
    return command.role == "solve" or command.text.startswith(("calcvoltagebases", "allocateloads"))


def _run_child(
    folder: Path, commands: Sequence[Command], limits: _Limits, solve: bool
) -> _Failure | None:
    """Run the commands in a new child process, and return how it failed, if it did."""
    job = (_search_path(), limits.processor_s, limits.memory_bytes, _runs(commands), solve)
    (folder / trial_child.JOB_FILE).write_bytes(marshal.dumps(job))
    progress_file = folder / trial_child.PROGRESS_FILE
    progress_file.write_bytes(trial_child.progress_bytes(trial_child.NOT_STARTED))
    status = _exit_status(folder, limits.processor_s / _LEAST_PROCESSOR_SHARE)
    progress = int.from_bytes(progress_file.read_bytes(), "little", signed=True)
    if progress == trial_child.NOT_STARTED:
        return _Failure("start", progress)
    if status == trial_child.OUT_OF_TIME:
        return _Failure("time", progress)
    if status == trial_child.OUT_OF_MEMORY:
        return _Failure("memory", progress)
    return None if status == 0 and progress == trial_child.CLEARING else _Failure("crash", progress)


def _runs(commands: Sequence[Command]) -> list[list[tuple[int, str, str]]]:
    """Return the master as it is written, and also its definition alone if that could differ."""
    whole = [(index, str(command.role), command.text) for index, command in enumerate(commands)]
    first_of_study = next((index for index, role, _ in whole if role != "circuit"), len(whole))
    if all(
        role != "circuit" or text.startswith(_BOOKKEEPING)
        for _, role, text in whole[first_of_study:]
    ):
        return [whole]
    return [[entry for entry in whole if entry[1] == "circuit"], whole]


def _exit_status(folder: Path, timeout_s: float) -> int | None:
    """Run the child to its end. Return None if it cannot be started."""
    try:
        child = subprocess.Popen(
            # With -I and -S, Python reads no user settings and starts in a few milliseconds.
            [sys.executable, "-I", "-S", trial_child.__file__, str(folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError:
        return None
    # A timer ends a stalled child, because `wait` with a timeout polls, and so is up to 50 ms late.
    timer, started = threading.Timer(timeout_s, child.kill), time.monotonic()
    with child:
        try:
            timer.start()
            status = child.wait()
        finally:
            timer.cancel()
            child.kill()  # this does nothing if it has ended
    timer.join()
    return trial_child.OUT_OF_TIME if status and time.monotonic() - started > timeout_s else status


def _search_path() -> list[str]:
    """Return the folders from which this process imports OpenDSS's C interface."""
    folders = []
    for module in ("dss_python_backend", "_cffi_backend"):
        if (spec := find_spec(module)) and spec.origin:
            depth = 1 if spec.submodule_search_locations else 0
            folders.append(str(Path(spec.origin).absolute().parents[depth]))
    return folders


def _message(circuit: Circuit, failure: _Failure, limits: _Limits) -> str:
    what, remedy = {
        "crash": ("crashes", "Correct that command's values and names, or remove it."),
        "time": (
            f"is still busy after {limits.processor_s:,.0f} s",
            "Lower the sizes or the numbers of iterations that the command uses.",
        ),
        "memory": (
            f"needs more than {limits.memory_bytes / 1e9:.1f} GB of memory",
            "Lower the sizes that the command uses.",
        ),
    }[failure.cause]
    if failure.progress < 0:
        stage = "solving" if failure.progress == trial_child.SOLVING else "clearing"
        return (
            f"OpenDSS {what} on {stage} {circuit.source}. No one line was found to be at fault. "
            "Compile and solve parts of it in OpenDSS to find the element."
        )
    command = circuit.commands[failure.progress]
    text = command.text if len(command.text) <= 80 else f"{command.text[:77]}..."
    return f"{command.origin}: OpenDSS {what} on {circuit.source}, at '{text}'. {remedy}"
