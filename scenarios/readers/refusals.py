"""Add to a refusal of a file the lines of the study file with which its layout can be stated."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.readers.hints import Hints
from scenarios.readers.sheets import read_sheets
from scenarios.readers.tabular import Table
from scenarios.readers.time_columns import time_columns

# The settings that name each file's columns, with words that such a column's heading may hold.
_COLUMN_SETTINGS = {
    "weather": {
        "ghi_column": "gh|glob|rad|sol|slr|irr|gs_",
        "temperature_column": "^(?!.*(dew|wet)).*(temp|t2|°|tt_)",
    },
    "prices": {"price_column": "pri|lmp|mwh", "price_node_column": "node|loc|zone|area|name"},
    "load": {"load_column": "[km]w|load|usage|val", "load_id_column": "id|meter|name|no"},
    "ev_sessions": {
        "arrival_column": "start|arr|in",
        "departure_column": "end|dep|out",
        "energy_column": "wh|energy",
    },
}


@contextmanager
def with_layout_settings(path: Path, hints: Hints) -> Iterator[None]:
    """Add the settings of the layout to any refusal of a table that shows no line to add."""
    try:
        yield
    except ScenarioError as error:
        # Reading a file that is past a limit again would double the wait for the same refusal.
        if re.search(r"inputs\.\w+ = |the limit|is not a table", str(error)):
            raise
        lines = _layout_lines(path, hints)
        if not lines:
            raise
        raise ScenarioError(
            f"{error}\nTo state how the file is laid out, correct these lines and add them to the "
            "study file:\n[inputs]\n" + "\n".join(lines)
        ) from None


def _layout_lines(path: Path, hints: Hints) -> list[str]:
    """Return the settings with the values that seem likeliest, or none if there is no table."""
    table = None
    with suppress(ScenarioError):
        sheets = [replace(s, cells=s.cells.iloc[:300]) for s in read_sheets(path)]
        for skip_rows in (hints.skip_rows, 0):
            with suppress(ScenarioError):
                plain = Hints(hints.key, hints.study_zone, skip_rows=skip_rows)
                table = table or plain.table(path, sheets)
    if table is None:
        return []
    key, times = hints.key, hints.time_columns or time_columns(table)[:1] or table.columns[:1]
    lines = [f"{key}_skip_rows = {table.lines_above}  # the lines above the header"]
    if key != "ev_sessions":
        lines.append(f'{key}_time_column = {_quoted(times[0])}  # or a list, as ["date", "hour"]')
    cell = table.text(table.find(times[0]) or table.columns[0]).iloc[0][:40]
    form = hints.date_format or "%Y-%m-%d %H:%M"
    lines.append(f"# {key}_date_format = {_quoted(form)}  # its first stamp is {_quoted(cell)}")
    lines.append(f"# Its columns are {listed(table.columns, 20)}.")
    return [*lines, *_column_lines(table, key, times)]


def _column_lines(table: Table, key: str, times: tuple[str, ...]) -> Iterator[str]:
    """Yield a line for each setting that names a column. One that is not needed is a comment."""
    free = [c for c in table.columns if c not in times or key == "ev_sessions"]
    for number, (setting, words) in enumerate(_COLUMN_SETTINGS[key].items()):
        wants_numbers = not re.search("node|id|arrival|departure", setting)
        fitting = [c for c in free if table.holds_numbers(c) == wants_numbers]
        column = next((c for c in fitting if re.search(words, c.lower())), None)
        # A lone column of numbers can only be the readings. Any other guess could be an id.
        column = column or (
            fitting[0] if len(fitting) == 1 and wants_numbers and not number else None
        )
        mark, column = "" if column else "# ", column or "NAME"
        free = [c for c in free if c != column]
        yield f"{mark}{setting} = {_quoted(column)}"


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
