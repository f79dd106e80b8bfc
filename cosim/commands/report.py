"""`cosim report`: figures and page again, from stored results."""

from pathlib import Path

from cosim.display.page import report_files
from cosim.results.folder import update_files
from cosim.results.store import Results
from cosim.study.load import Location


def report(folder: Location) -> Path:
    """Redraw a results folder's figures and report.html without solving anything."""
    results = Results.load(folder)
    update_files(Path(folder), report_files(results.summary, results.tables, results.study_toml))
    return Path(folder) / "report.html"
