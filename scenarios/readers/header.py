"""Find the row of a sheet that holds the names of its columns."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from scenarios.arrays import Names
from scenarios.readers.numerals import BLANK
from scenarios.readers.sheets import Sheet

# The header is sought in this many rows. They must reach well past any title rows, because the
# second half of them is taken as a sample of the data.
_HEAD_ROWS = 120
# Matches a cell that starts like a number, or is a date that starts with a word.
_NUMBER_OR_DATE = re.compile(r"[-+−($€£' ]*[.,]?\d.*|[A-Za-z]{3,9}\.?,? (\w+ )?\d{1,2}\b.*\d{4}.*")
_UNIT = re.compile(
    r"[(\[]?([kM]?(Wh?|var)|k?Wh?/m\^?2|(°|deg ?)?[CF]|%|m/s|\S+/[kM]Wh|-+|hh:mm\S*|UTC)[)\]]?"
)


def normalised_name(name: str) -> str:
    """Reduce a name to its letters and digits in lower case: `Rating (kW)` gives `ratingkw`."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def head(sheet: Sheet) -> list[Names]:
    """Return the first rows of a sheet, among which the header is sought."""
    return [tuple(row) for row in sheet.cells.iloc[:_HEAD_ROWS].to_numpy(object)]


def header_row(sheet: Sheet, needs: Sequence[Sequence[str]]) -> int | None:
    """Return the position of the header among a sheet's rows, or None if there is no header.

    `needs` lists the required columns, each by its possible names, and the header is the first row
    that has them all. If `needs` is empty, the header is the last row of text above the data, other
    than a row of units.
    """
    if sheet.header:
        return 0
    rows = head(sheet)
    if needs:
        wanted = [set(map(normalised_name, names)) for names in needs]
        keys = (set(map(normalised_name, row)) for row in rows)
        return next((i for i, row in enumerate(keys) if all(row & w for w in wanted)), None)
    filled = np.array([[not re.fullmatch(BLANK, c, re.I) for c in row] for row in rows])
    numeric = np.array([[bool(_NUMBER_OR_DATE.fullmatch(cell)) for cell in row] for row in rows])
    data_sample = slice(len(rows) // 2, None)
    used_columns, numeric_columns = (
        filled[data_sample].mean(axis=0) >= 0.5,
        numeric[data_sample].mean(axis=0) >= 0.5,
    )
    # A header names every column in use, except perhaps an index column.
    fills_columns = filled[:, used_columns].sum(axis=1) >= max(used_columns.sum() - 1, 1)
    if not numeric_columns.any():
        return (
            int(filled[:, used_columns].all(axis=1).argmax())
            if len(sheet.cells.columns) > 1
            else None
        )
    has_text = (filled & ~numeric)[:, numeric_columns].any(axis=1)
    # A first row that starts with an unnamed index column is a header even if the rest of it is
    # numbers, since buses are often named by number.
    has_text[0] |= not rows[0][0] and bool(numeric_columns[0])
    is_data = ~has_text & (2 * numeric[:, numeric_columns].sum(axis=1) > numeric_columns.sum())
    # A faulty first reading, such as #DIV/0!, does not make its row the header.
    starts_like_data = numeric[:, numeric_columns.argmax()] & filled[:, numeric_columns].all(axis=1)
    is_data |= starts_like_data & np.r_[False, (has_text & fills_columns)[:-1]]
    # A single row of numbers above another header is not data. It holds facts about the table, such
    # as the latitude of a weather station.
    header_above_data = (filled & ~numeric)[:-1, used_columns].all(axis=1) & is_data[1:]
    header_above_data &= np.array(
        [row not in rows[:i] for i, row in enumerate(rows[:-1])], dtype=bool
    )
    is_data[:-2] &= ~header_above_data[1:]
    above = np.flatnonzero(
        (has_text & fills_columns)[: is_data.argmax() if is_data.any() else None]
    )
    headers = [int(row) for row in above if row == above[0] or not gives_units(rows[row])]
    return headers[-1] if headers else None


def gives_units(row: Names) -> bool:
    """Return whether every filled cell of a row is a unit, or a dash that stands for no unit."""
    return all(_UNIT.fullmatch(cell) for cell in row if cell)
