"""`cosim report`: draw the figures and the page again from stored results."""

from datetime import datetime
from pathlib import Path

from cosim.config.loading import Location
from cosim.display.html.page import report_files
from cosim.results.folder import update_files
from cosim.results.store import Results
from cosim.summary.parsing import parse_summary


def report(folder: Location, *, time: str | datetime | None = None) -> Path:
    """Redraw a results folder's figures and report.html without solving anything.

    Args:
        folder: The results folder.
        time: The step for the figures that show a single step, such as "13:00".

    Returns:
        The path of report.html.

    Raises:
        InputError: The folder holds no results, or `time` is outside their period.
    """
    stored = Results.load(folder)
    summary = parse_summary(stored.summary)
    files = report_files(summary, stored.tables, stored.settings, stored.study_toml, time)
    update_files(Path(folder), files)
    return Path(folder) / "report.html"
