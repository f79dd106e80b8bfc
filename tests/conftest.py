import sys
import threading

import pytest
from hypothesis import HealthCheck, settings

from cosim.cli import main
from cosim.display import drawing_process
from cosim.display.charts import style

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def figures_are_built_but_not_rendered(request, monkeypatch):
    """Rendering takes most of a small study's time, so only tests marked `rendered` do it."""
    if not request.node.get_closest_marker("rendered"):
        monkeypatch.setattr(style, "png_and_svg", lambda figure: (b"", b""))
    monkeypatch.setattr(drawing_process, "START_AFTER_SECONDS", threading.TIMEOUT_MAX)


@pytest.fixture
def cli(monkeypatch, capfd):
    """Run the command line; return its status, standard output and standard error."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["cosim", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capfd.readouterr()

    return run
