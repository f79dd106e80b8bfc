"""Time a command from a cold start to its report, and print its figures as JSON.

    python benchmarks/command.py COMMAND WORKERS SETTINGS [FOLDER]

The memory is the peak of the sum over the command and its workers. FOLDER keeps the results.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

# Users' Pythons keep their compiled modules, so a setting that forbids that is not passed on.
ENVIRONMENT = {
    name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"
}


def timed_command(
    python: str, name: str, settings: dict, workers: str | None = None, out: Path | None = None
) -> dict:
    """Return the seconds, the peak MB and each case's capacity. `python` runs the command."""
    options = [
        f"--set={key}={value if isinstance(value, str) else json.dumps(value)}"
        for key, value in settings.items()
    ]
    options += ["--quiet", *(["--workers", workers] if workers else [])]
    with tempfile.TemporaryDirectory() as scratch:
        out = out or Path(scratch, "out")
        started, peak = time.perf_counter(), 0
        # With -P, Python does not take the package from the present folder.
        arguments = [python, "-P", "-m", "cosim", name, "--out", out, *options]
        command = psutil.Popen(arguments, env=ENVIRONMENT, stdout=subprocess.DEVNULL)
        while command.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(p.memory_info().rss for p in [command, *command.children()]))
            time.sleep(0.1)
        seconds = time.perf_counter() - started
        cases = json.loads((out / "summary.json").read_bytes())["cases"]
    found = {case: figures.get("capacity_percent") for case, figures in cases.items()}
    capacities = {case: percent for case, percent in found.items() if percent is not None}
    return {"seconds": seconds, "MB": peak / 1e6} | capacities


if __name__ == "__main__":
    name, workers, settings, *folder = sys.argv[1:]
    figures = timed_command(sys.executable, name, json.loads(settings), workers, *map(Path, folder))
    print(json.dumps(figures))
