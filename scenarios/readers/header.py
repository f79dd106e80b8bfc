"""Which row of a sheet names its columns."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from scenarios.arrays import Names
from scenarios.readers.numerals import BLANK
from scenarios.readers.sheets import Sheet

_HEAD_ROWS = 120
_FIGURE = re.compile(r"[-+−($€£' ]*[.,]?\d.*|[A-Za-z]{3,9}\.?,? (\w+ )?\d{1,2}\b.*\d{4}.*")
_UNIT = re.compile(
    r"[(\[]?([kM]?(Wh?|var)|k?Wh?/m\^?2|(°|deg ?)?[CF]|%|m/s|\S+/[kM]Wh|-+|hh:mm\S*|UTC)[)\]]?"
)


def squashed(name: str) -> str:
    """A name with only its letters and digits, in lower case: `Rating (kW)` is `ratingkw`."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def head(sheet: Sheet) -> list[Names]:
    """A sheet's first rows."""
    return [tuple(row) for row in sheet.cells.iloc[:_HEAD_ROWS].to_numpy(object)]


def header_row(sheet: Sheet, needs: Sequence[Sequence[str]]) -> int | None:
    if sheet.header:
        return 0
    rows = head(sheet)
    if needs:
        wanted = [set(map(squashed, names)) for names in needs]
        keys = (set(map(squashed, row)) for row in rows)
        return next((i for i, row in enumerate(keys) if all(row & w for w in wanted)), None)
    filled = np.array([[not re.fullmatch(BLANK, c, re.I) for c in row] for row in rows])
    figure = np.array([[bool(_FIGURE.fullmatch(cell)) for cell in row] for row in rows])
    body = slice(len(rows) // 2, None)
    used, of_figures = filled[body].mean(axis=0) >= 0.5, figure[body].mean(axis=0) >= 0.5
    named = filled[:, used].sum(axis=1) >= max(used.sum() - 1, 1)  # an index has no name
    if not of_figures.any():
        return int(filled[:, used].all(axis=1).argmax()) if len(sheet.cells.columns) > 1 else None
    words = (filled & ~figure)[:, of_figures].any(axis=1)
    words[0] |= not rows[0][0] and bool(of_figures[0])  # an index, then buses named by number
    is_body = ~words & (2 * figure[:, of_figures].sum(axis=1) > of_figures.sum())
    # A faulty first reading, such as #DIV/0!, does not make its row the header.
    begins_as_body = figure[:, of_figures.argmax()] & filled[:, of_figures].all(axis=1)
    is_body |= begins_as_body & np.r_[False, (words & named)[:-1]]
    # One row of figures above another header is a fact about the table, such as its latitude.
    heads_figures = (filled & ~figure)[:-1, used].all(axis=1) & is_body[1:]
    heads_figures &= np.array([row not in rows[:i] for i, row in enumerate(rows[:-1])], dtype=bool)
    is_body[:-2] &= ~heads_figures[1:]
    above = np.flatnonzero((words & named)[: is_body.argmax() if is_body.any() else None])
    headers = [int(row) for row in above if row == above[0] or not gives_units(rows[row])]
    return headers[-1] if headers else None


def gives_units(row: Names) -> bool:
    """A row under the header that gives units, or a dash for none."""
    return all(_UNIT.fullmatch(cell) for cell in row if cell)
