"""Time a command from a cold start to its report, and print its figures as JSON.

    python benchmarks/command.py COMMAND WORKERS SETTINGS [FOLDER]

The memory is the peak of the sum over the command and its workers. FOLDER keeps the results.
"""

import json
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

settings = [f"--set={key}={value}" for key, value in json.loads(sys.argv[3]).items()]
with tempfile.TemporaryDirectory() as scratch:
    out = Path(sys.argv[4]) if sys.argv[4:] else Path(scratch, "out")
    options = ["--quiet", "--workers", sys.argv[2], "--out", out, *settings]
    started, peak = time.perf_counter(), 0
    command = psutil.Popen([sys.executable, "-m", "cosim", sys.argv[1], *options])
    while command.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(p.memory_info().rss for p in [command, *command.children()]))
        time.sleep(0.2)
    seconds = time.perf_counter() - started
    cases = json.loads((out / "summary.json").read_bytes())["cases"]
found = {case: figures.get("capacity_percent") for case, figures in cases.items()}
print(json.dumps({"seconds": seconds, "MB": peak / 1e6} | {k: v for k, v in found.items() if v}))
