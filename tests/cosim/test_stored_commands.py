"""A results folder of each command, as the first release wrote it, keeps opening.

The folders lack only their figures and report. The comparison's one path was made relative.
"""

import json
import shutil
from pathlib import Path

import pytest

import cosim
from cosim.display.charts import style

STORED = Path(__file__).with_name("stored") / "format1-commands"


@pytest.mark.parametrize("name", sorted(path.name for path in STORED.iterdir()))
@pytest.mark.built
def test_it_loads_whole_reports_and_saves_unchanged(name, monkeypatch):
    folder = Path(shutil.copytree(STORED / name, name))
    written = json.loads((folder / "summary.json").read_bytes())
    stored = cosim.Results.load(folder)
    assert stored.summary == written
    assert set(stored.tables) == {path.stem for path in folder.glob("tables/*")}
    page = cosim.report(folder).read_text("utf-8")
    assert repr(stored).splitlines()[0] in page
    assert stored.figures
    monkeypatch.setattr(style, "files_of", lambda draw: (b"", b""))  # The report has built them.
    assert cosim.Results.load(stored.save("again").folder).summary == written
