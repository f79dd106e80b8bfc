"""Find the row of a sheet that holds the names of its columns."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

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
    r"(?i)[(\[]?([kM]?(Wh?|var|va|v|a)|amps|volts|hz|mins?|h|s|[$€£]|[kM]?(Wh?|J)/c?m(\^|\*\*)?2|"
    r"(°|deg ?)?[CFK]|%|m/s|km/h|mph|hpa|mm|deg\w*|\S+/[kM]Wh|-+|"
    r"hh:mm\S*|yyyy\S*( hh\S*)?|UTC|TS|RN)[)\]]?"
)
# Matches the name of a type of data, or of the way in which a logger sampled it.
_TYPE = re.compile(
    r"(?i)string|text|number|numeric|float\d*|double|int(eger)?\d*|decimal|bool(ean)?|avg|smp|tot"
)
# Matches the heading of one interval of a day: a time or a range of times, or else a number.
_CLOCK_HEADING = re.compile(
    r"(?i)(\D*?)(\d\d?)(?::(\d\d)(?::00)?|(?= ?[ap]m)) ?([ap]m)?( ?(?:-|–|to) ?\d.*)?(.*)"
)
_NUMBERED_HEADING = re.compile(
    r"(?i)((?:h[ebrh]?|hour|int(?:erval)?|period|sp|kwh?|value|[pqtv])?[ _]?(?:ending|beginning)?)"
    r"[ _]?(\d{1,3})([abx*]?)"
)
_INTERVALS_A_DAY = (24, 48, 96, 144, 288)


@dataclass(frozen=True)
class IntervalsAcross:
    """The columns of a table that has a day to a row."""

    minutes: dict[str, int]  # each interval's time of day, by its heading
    marks: str  # whether those times "start" or "end" their intervals
    extra: Names  # further intervals, for the day on which the clocks go back
    unit: str  # the rest of the headings, which may be a unit
    are_named: bool  # False if the headings are bare numbers, which may also be meters


def normalised_name(name: str) -> str:
    """Reduce a name to its letters and digits in lower case: `Rating (kW)` gives `ratingkw`."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def head(sheet: Sheet, beyond: int = 0) -> list[Names]:
    """Return the first rows of a sheet, among which the header is sought, and `beyond` more."""
    return [tuple(row) for row in sheet.cells.iloc[: _HEAD_ROWS + beyond].to_numpy(object)]


def starts_like_data(cell: str) -> bool:
    """Return whether a cell starts like a number, or is a date."""
    return bool(_NUMBER_OR_DATE.fullmatch(cell))


def header_row(sheet: Sheet, needs: Sequence[Sequence[str]]) -> int | None:
    """Return the position of the header among a sheet's rows, or None if there is no header.

    `needs` lists the required columns, each by its possible names, and the header is the first row
    that has them all. If `needs` is empty, the header is the last row of text above the data, other
    than a row of units or types.
    """
    if sheet.header:
        return 0
    rows = head(sheet)
    if needs:
        wanted = [set(map(normalised_name, names)) for names in needs]
        keys = (set(map(normalised_name, row)) for row in rows)
        return next((i for i, row in enumerate(keys) if all(row & w for w in wanted)), None)
    for position, row in enumerate(rows):
        if across := intervals_across(row):
            others = (cell for cell in row if cell not in {*across.minutes, *across.extra})
            if not any(map(_NUMBER_OR_DATE.fullmatch, others)):
                return position
    filled = np.array([[not re.fullmatch(BLANK, c, re.I) for c in row] for row in rows])
    numeric = np.array([[bool(_NUMBER_OR_DATE.fullmatch(cell)) for cell in row] for row in rows])
    # Rows with few numbers, such as those of a legend, are no sample of the data.
    counts = numeric.sum(axis=1)
    like_data = (
        np.flatnonzero(counts >= max(np.median(counts[counts > 0]) / 2, 1))
        if counts.any()
        else np.arange(len(rows))
    )
    data_sample = like_data[len(like_data) // 2 :]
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
    begins_as_data = numeric[:, numeric_columns.argmax()] & filled[:, numeric_columns].all(axis=1)
    is_data |= begins_as_data & np.r_[False, (has_text & fills_columns)[:-1]]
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
    headers = [int(row) for row in above if row == above[0] or not describes_columns(rows[row])]
    return headers[-1] if headers else None


def describes_columns(row: Names) -> bool:
    """Return whether a row gives the units or the types of the columns, and not their names."""
    cells = [cell for cell in row if cell]
    units, types = (sum(bool(kind.fullmatch(cell)) for cell in cells) for kind in (_UNIT, _TYPE))
    names_time = any(re.search("(?i)time|date", cell) for cell in cells)
    mostly_units = 3 * units >= 2 * len(cells) and len(cells) > 2 and not names_time
    return units == len(cells) or mostly_units or (types > 0 and 2 * (types + units) > len(cells))


def is_unit(cell: str) -> bool:
    """Return whether a cell is a unit, as opposed to a type or a dash that stands for no unit."""
    return bool(_UNIT.fullmatch(cell) and cell.strip("-([])") and cell not in ("TS", "RN"))


def intervals_across(headings: Sequence[str]) -> IntervalsAcross | None:
    """Return the headings that divide a day into equal intervals, or None if there are none."""
    if not _INTERVALS_A_DAY[0] <= len(headings) <= 2 * _INTERVALS_A_DAY[-1]:
        return None
    clocks = {cell: found for cell in headings if (found := _CLOCK_HEADING.fullmatch(cell))}
    if len(clocks) in _INTERVALS_A_DAY:
        step, first = 1440 // len(clocks), next(iter(clocks.values()))
        minutes = np.array([_minute_of(found) for found in clocks.values()])
        ends = minutes[0] == step and not first[5]
        expected = step * (np.arange(len(clocks)) + ends)
        if ((minutes - expected) % 1440 == 0).all():
            times = dict(zip(clocks, expected.tolist(), strict=True))
            unit = f"{first[1]} {first[6]}".strip()
            return IntervalsAcross(times, "end" if ends else "start", (), unit, True)
    numbered = [found for cell in headings if (found := _NUMBERED_HEADING.fullmatch(cell))]
    numbered.sort(key=lambda found: int(found[2]))
    repeats = [found for found in numbered if found[3].lower() not in ("", "a")]
    numbered = [found for found in numbered if found not in repeats]
    count = max((n for n in _INTERVALS_A_DAY if 0 <= len(numbered) - n <= n // 24), default=0)
    numbers = [int(found[2]) for found in numbered]
    if not count or numbers[0] > 1 or numbers != list(range(numbers[0], numbers[0] + len(numbers))):
        return None
    prefix, step = numbered[0][1], 1440 // count
    in_order = sorted([*numbered[:count], *repeats], key=lambda found: int(found[2]))
    times = {found[0]: step * int(found[2]) for found in in_order}
    extra = tuple(found[0] for found in numbered[count:])
    unit = prefix.strip(" _") if prefix.lower().startswith("kw") else ""
    is_hour = prefix.lower().startswith("h")
    return IntervalsAcross(times, "end" if numbers[0] else "start", extra, unit, is_hour)


def _minute_of(clock: re.Match[str]) -> int:
    hour, half = int(clock[2]), (clock[4] or "").lower()
    hour = hour % 12 + 12 * (half == "pm") if half else hour
    return 60 * hour + int(clock[3] or 0) + (clock[3] == "59")  # A day may end at 23:59.
