"""Parse dates and times of day in the many ways that files write them.

This module reads only what each cell says. `intervals.py` decides which time zone it is in.
"""

import calendar
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray
from scenarios.readers.numerals import BLANK, matches
from scenarios.readers.tabular import Table
from scenarios.series import DAY_S
from scenarios.zones import offset_in

DateOrder: TypeAlias = Literal["month-first", "day-first", "year-first"]

_EXCEL_1970 = 25569  # 1 January 1970 as an Excel serial day number
# The first three letters of each month's name in English and several other European languages.
_MONTHS = {
    spelling: month
    for month, spellings in enumerate(
        (
            *("jan ene", "feb fév fev", "mar mär mrz", "apr avr abr", "may mai", "jun", "jul"),
            *("aug aoû ago", "sep", "oct okt", "nov", "dec dez déc dic des"),
        ),
        1,
    )
    for spelling in spellings.split()
}
_WORD = r"[^\W\d]{3,9}\.?"
# Matches a date, with an optional weekday before it. The group `rest` holds any time of day.
_DATE = re.compile(
    r"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?(?P<date>"
    r"\d{4} ?[-/.年] ?\d\d? ?[-/.月] ?\d\d?日?|(?:19|20|21)\d\d[01]\d[0-3]\d"
    r"|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_WORD},?[-/ ]?(?:\d{{4}}|\d\d)"
    rf"|{_WORD}[-/ ]\d\d?(?:st|nd|rd|th)?,?[-/ ]\d{{4}}|\d{{4}}[-/ ]{_WORD}[-/ ]\d\d?"
    r")(?:[t_,:\s]|at|-\s)*(?P<rest>.*)"
)
# Matches a time of day such as 14:30, 1430, 14h30 or 2:30 pm, and any zone after it.
_CLOCK = re.compile(
    r"(?P<h>\d\d?)(?:[:.h]?(?P<m>[0-5]\d)(?:[:.]?(?P<s>[0-5]\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.? ?m\.?)?\s*(?:uhr)?(?P<zone>.*)"
)
# Matches the separator in a range of times, such as `00:00 to 01:00`.
_UNTIL = r"\s+(?:to|-|–)\s+\d"
# Matches a time with no date, or with the dummy date that a spreadsheet gives to such a time.
_TIME_OF_DAY = r"(1899-12-3\d |1900-01-01 )?\d\d?(:\d\d.*| ?[ap]m)"


@dataclass(frozen=True)
class Timestamps:
    """The times in one column, exactly as they are written, with no zone applied."""

    wall_s: FloatArray  # clock time in seconds since 1970; NaN where the cell is empty
    offset_s: FloatArray  # the offset from UTC; NaN where the cell gives none


def holds_dates(table: Table, column: str) -> bool:
    """Return whether most of a column's first cells are dates, with or without a time."""
    sample = _sample_cells(table, column)
    if _holds_serial_times(table, column):
        return True
    if matches(sample, r"\d+([.,]\d+)?").all() and not _named_for_time(table, column):
        return False  # an account number may look like 20210515
    dated = [bool(_DATE.fullmatch(cell.lower())) for cell in sample]
    return 2 * sum(dated) > len(sample) and not holds_times_of_day(table, column)


def holds_times_of_day(table: Table, column: str) -> bool:
    """Return whether most of a column's first cells are times of day with no date."""
    sample = _sample_cells(table, column)
    return bool(2 * matches(sample, _TIME_OF_DAY).sum() > len(sample))


def holds_clock_times(table: Table, column: str) -> bool:
    """Return whether any of the first dates in a column has a time of day other than midnight."""
    if _holds_serial_times(table, column):
        return bool((_read_serial_times(table, column).wall_s[:200] % DAY_S).std() > 0)
    found = (_DATE.fullmatch(cell.lower()) for cell in _sample_cells(table, column))
    return any(_parse_time_of_day(match["rest"])[0] > 0 for match in found if match)


def holds_ranges(table: Table, column: str) -> bool:
    """Return whether a column has ranges such as `00:00 to 01:00`, which read as their start."""
    return bool(matches(_sample_cells(table, column), rf".*:\d\d.*{_UNTIL}.*").any())


def read_range_ends(table: Table, column: str) -> FloatArray:
    """Return the time of day at which each range ends, in seconds; NaN where that is unclear."""
    codes, cells = pd.factorize(table.text(column))
    ends = (re.split(_UNTIL.removesuffix(r"\d"), cell.lower())[-1] for cell in cells)
    clocks = (found["rest"] if (found := _DATE.fullmatch(end)) else end for end in ends)
    seconds = np.array([_parse_time_of_day(clock)[0] for clock in clocks])
    return seconds[codes]


def month_numbers(table: Table, column: str) -> FloatArray:
    """Return the months in a column, which may be numbers or names."""
    if table.holds_numbers(column):
        return table.numbers(column, blanks=False)
    return np.array([_MONTHS.get(name[:3].lower(), np.nan) for name in table.text(column)])


def read_times_of_day(table: Table, column: str) -> Timestamps:
    """Read a column of times of day. The result's `wall_s` is in seconds after midnight."""
    # A spreadsheet stores 24:00 as midnight on 1 January 1900, the first day of its calendar.
    text = table.text(column).str.replace("^1900-01-01 00:", "24:", regex=True)
    codes, cells = pd.factorize(text.str.replace(r"^(1899|1900)\S+ ", "", regex=True))
    clocks = np.array(
        [_parse_time_of_day(cell.lower()) if cell else (np.nan,) * 2 for cell in cells]
    )[codes]
    wrong = np.isnan(clocks[:, 0]) & ~matches(text, BLANK)
    table.refuse(wrong, column, "is not a time of day. Write it as 14:30.")
    return Timestamps(clocks[:, 0], clocks[:, 1])


def plain_timestamp(text: str) -> datetime | None:
    """Parse a date and time that has no zone. Return None if it is invalid or ambiguous."""
    match = _DATE.fullmatch(" ".join(text.lower().split()))
    if not match:
        return None
    orders: list[DateOrder] = (
        ["day-first"] if "." in match["date"] else ["day-first", "month-first"]
    )
    days = {day for order in orders if not np.isnan(day := _parse_date(match["date"], order))}
    seconds, offset_s = _parse_time_of_day(match["rest"])
    four_digit_year = re.search(r"\d{4}", match["date"])
    if len(days) != 1 or not four_digit_year or np.isnan(seconds) or not np.isnan(offset_s):
        return None
    return datetime(1970, 1, 1) + timedelta(seconds=days.pop() + seconds)


def read_dates(table: Table, columns: Sequence[str], order: DateOrder | None) -> list[Timestamps]:
    """Read columns of dates, with or without times, and return one result for each column.

    Whether 03/04 is in March or April is inferred from all the columns together. `order` is the
    user's setting, which decides where the dates themselves do not.
    """
    split = {
        c: _split_date_and_time(table, c) for c in columns if not _holds_serial_times(table, c)
    }
    order = _infer_date_order(table, split, order)
    return [
        _read_text_dates(table, c, split[c], order) if c in split else _read_serial_times(table, c)
        for c in columns
    ]


def _sample_cells(table: Table, column: str) -> pd.Series:
    """Return the filled cells among the first 200, which are enough to recognise a column."""
    cells = table.cells[column].iloc[:200].astype("string[pyarrow]").fillna("")
    return cells[~matches(cells, BLANK)]


def _named_for_time(table: Table, column: str) -> bool:
    words = "time|date|yymmdd|datum|zeit|epoch|start|end|^day$|^ts$|utc|plug|arriv|depart|connect"
    return column in table.chosen_times or bool(re.search(words, column.lower()))


def _holds_serial_times(table: Table, column: str) -> bool:
    """Return whether a column holds spreadsheet day numbers, or Unix seconds or milliseconds."""
    if not _named_for_time(table, column):
        return False
    sample = _sample_cells(table, column)
    looks_serial = matches(sample, r"[3-6]\d{4}([.,]\d+)?|1\d{9}(\d{3})?(\.\d+)?")
    if not len(sample) or not looks_serial.all():
        return False
    # A load named `end` may draw 45000 W, which looks like a day number. Real day numbers lie
    # within about ten years of each other, and some have a fraction for the time of day.
    numbers = sample.str.replace(",", ".").astype(float).to_numpy()
    like_day_numbers = np.ptp(numbers) < 4000 and (numbers % 1 > 0).any()
    return bool(numbers[0] > 1e6 or like_day_numbers or re.search("time|date|day", column.lower()))


def _read_serial_times(table: Table, column: str) -> Timestamps:
    """Read spreadsheet day numbers, which have no zone, or Unix times, which are in UTC."""
    numbers = table.numbers(column)
    # For present-day dates, day numbers are near 4e4, Unix seconds 1e9 and milliseconds 1e12.
    if np.nanmax(numbers) < 1e6:
        return Timestamps(np.round((numbers - _EXCEL_1970) * DAY_S), np.full(len(numbers), np.nan))
    return Timestamps(np.where(numbers > 1e11, numbers / 1e3, numbers), np.zeros(len(numbers)))


def _split_date_and_time(table: Table, column: str) -> pd.DataFrame:
    """Split each cell's text into the columns `date` and `rest`, which is the time of day."""
    text = table.text(column)
    codes, cells = pd.factorize(text)
    found = (_DATE.fullmatch(" ".join(cell.lower().split())) for cell in cells)
    pairs = [match.groups() if match else ("", "") for match in found]
    parts = pd.DataFrame(pairs, columns=["date", "rest"]).take(codes)
    wrong = np.asarray(parts["date"] == "") & ~matches(text, BLANK)
    table.refuse(wrong, column, "is not a date. Write it as 2021-05-15 14:30.")
    return parts


def _infer_date_order(
    table: Table, split: dict[str, pd.DataFrame], given: DateOrder | None
) -> DateOrder | None:
    """Decide whether dates such as 03/04/2021 begin with the day, the month or the year.

    A number above 12, or a heading such as `dd/mm`, decides it. Otherwise the `given` order is
    used. If none is given and the order would change a date, an error asks the user for it.
    """
    ambiguous: dict[str, tuple[str, int, int]] = {}
    for column, parts in split.items():
        for text in parts["date"].unique():
            if match := re.fullmatch(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?\d+", text):
                ambiguous[text] = (column, int(match[1]), int(match[2]))
    if not ambiguous or given == "year-first":
        return given
    headings = " ".join(split).lower()
    day_first = any(a > 12 for _, a, _ in ambiguous.values()) or re.search("dd.mm", headings)
    month_first = any(b > 12 for _, _, b in ambiguous.values()) or re.search("mm.dd", headings)
    # 21-05-15 may also begin with its year.
    maybe_year_first = [
        text for text in ambiguous if re.fullmatch(r"\d\d-\d\d-\d\d", text) and not month_first
    ]
    if bool(day_first) != bool(month_first) and not maybe_year_first:
        return "day-first" if day_first else "month-first"
    if given:
        return given
    if not month_first and all("." in text for text in ambiguous):
        return "day-first"  # by convention, dates written with full stops put the day first
    for text in maybe_year_first or [text for text, (_, a, b) in ambiguous.items() if a != b]:
        column = ambiguous[text][0]
        cause = "is a date that reads in more than one way"
        if day_first and month_first:
            cause = "is among dates of which some put the day first and some the month"
        table.refuse(
            np.asarray(split[column]["date"] == text),
            column,
            f'{cause}. Set inputs.date_order = "month-first" or "day-first"'
            + (' or "year-first".' if maybe_year_first else "."),
        )
    return "month-first"


def _read_text_dates(
    table: Table, column: str, parts: pd.DataFrame, order: DateOrder | None
) -> Timestamps:
    """Convert the output of `_split_date_and_time` to timestamps, and refuse invalid cells."""
    day_codes, days = pd.factorize(parts["date"])
    clock_codes, clocks = pd.factorize(parts["rest"])
    day_s = np.array([_parse_date(day, order) for day in days])[day_codes]
    clock_s, offset_s = np.array([_parse_time_of_day(clock) for clock in clocks])[clock_codes].T
    wrong = np.isnan(day_s + clock_s) & np.asarray(parts["date"] != "")
    table.refuse(wrong, column, "is not a real date and time. Write it as 2021-05-15 14:30.")
    return Timestamps(day_s + clock_s, offset_s)


def _parse_date(text: str, order: DateOrder | None) -> float:
    """Return the midnight that starts a date, in seconds since 1970, or NaN if it is invalid."""
    digits = re.findall(r"\d+", text)
    word = re.search(r"[^\W\d]{3,}", re.sub(r"(?<=\d)(st|nd|rd|th)", "", text))
    if not digits:
        return np.nan
    if word:
        day, year = digits[::-1] if len(digits[0]) == 4 else digits
        month = str(_MONTHS.get(word[0][:3], 0))
    elif len(digits) == 1:
        year, month, day = text[:4], text[4:6], text[6:]
    elif len(digits[0]) == 4 or (order == "year-first" and len(digits[2]) <= 2):
        year, month, day = digits
    elif order == "year-first":
        return np.nan
    else:
        day, month, year = digits if order == "day-first" else (digits[1], digits[0], digits[2])
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    try:
        found = date(century + int(year), int(month), int(day))
    except ValueError:
        return np.nan
    return calendar.timegm(found.timetuple()) if 1900 <= found.year <= 2200 else np.nan


@lru_cache(maxsize=4096)
def _parse_time_of_day(text: str) -> tuple[float, float]:
    """Return the seconds after midnight and the UTC offset in seconds. NaN means unknown."""
    if not text:
        return 0.0, np.nan
    match = _CLOCK.fullmatch(re.split(_UNTIL, text)[0].rstrip("*"))  # A star marks a repeated hour.
    if not match:
        return np.nan, np.nan
    hour, offset = int(match["h"]), offset_in(match["zone"])
    if (match["half"] and hour > 12) or (match["zone"] and offset is None):
        return np.nan, np.nan
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p")
    seconds = 3600 * hour + 60 * int(match["m"] or 0) + float((match["s"] or "0").replace(",", "."))
    return (
        seconds if seconds <= DAY_S else np.nan,
        np.nan if offset is None else offset.total_seconds(),
    )
