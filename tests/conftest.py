import gc
import sys
import threading

import pytest
from hypothesis import HealthCheck, settings

from cosim import workers
from cosim.cli import main
from cosim.display import drawing_process
from cosim.display.charts import style
from tests.reused_workers import ReusedProcesses

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

EMPTY_FILES = (b"", b"")
# These are the parts of the product that each marker puts back in place of a shortcut.
ORIGINALS = {
    "built": [(style, "files_of", style.files_of)],
    "rendered": [(style, "files_of", style.files_of), (style, "png_and_svg", style.png_and_svg)],
    "new_workers": [(workers, "_Processes", workers._Processes)],
}


def pytest_collection_finish():
    """Spare the garbage collector from searching the imported libraries again and again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session", autouse=True)
def shortcuts():
    """Leave the figures' files empty and reuse workers, in the fixtures of modules too.

    Figures and the start of workers take most of a small study's time.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(style, "files_of", lambda draw: EMPTY_FILES)
        patch.setattr(style, "png_and_svg", lambda figure: EMPTY_FILES)
        patch.setattr(drawing_process, "START_AFTER_SECONDS", threading.TIMEOUT_MAX)
        patch.setattr(workers, "_Processes", ReusedProcesses)
        patch.setattr(workers, "_IDLE_SECONDS", 300)
        yield
    ReusedProcesses.end_all()


@pytest.fixture(autouse=True)
def without_the_shortcuts_that_a_marker_declines(request, monkeypatch):
    for marker, originals in ORIGINALS.items():
        if request.node.get_closest_marker(marker):
            for module, name, original in originals:
                monkeypatch.setattr(module, name, original)


@pytest.fixture
def cli(monkeypatch, capfd):
    """Run the command line; return its status, standard output and standard error."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["cosim", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capfd.readouterr()

    return run
