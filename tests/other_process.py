"""Run Python or the command line in a process of its own, where that is the point of a test."""

import sys

# This is what conftest.py does in the tests' own process.
_NO_FIGURES = """
import threading
from cosim.display import drawing_process
from cosim.display.charts import style
drawing_process.START_AFTER_SECONDS = threading.TIMEOUT_MAX
style.files_of = lambda draw: (b"", b"")
"""


def python_without_figures(script):
    """Return the command that runs a script, whose studies leave their figures' files empty."""
    return [sys.executable, "-c", _NO_FIGURES + script]


def cosim_without_figures(*arguments):
    return [*python_without_figures("from cosim.cli import main; main()"), *arguments]
