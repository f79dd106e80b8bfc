"""Dates and times of day in their many spellings. Which zone they are in is decided elsewhere."""

import calendar
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import lru_cache

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray
from scenarios.readers.hints import DateOrder
from scenarios.readers.numerals import BLANK, matches
from scenarios.readers.tabular import Table
from scenarios.series import DAY_S
from scenarios.zones import offset_in

_EXCEL_1970 = 25569  # days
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
_DATE = re.compile(
    r"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?(?P<date>"
    r"\d{4} ?[-/.年] ?\d\d? ?[-/.月] ?\d\d?日?|(?:19|20|21)\d\d[01]\d[0-3]\d"
    r"|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_WORD},?[-/ ]?(?:\d{{4}}|\d\d)"
    rf"|{_WORD}[-/ ]\d\d?(?:st|nd|rd|th)?,?[-/ ]\d{{4}}|\d{{4}}[-/ ]{_WORD}[-/ ]\d\d?"
    r")(?:[t_,:\s]|at|-\s)*(?P<rest>.*)"
)
_CLOCK = re.compile(
    r"(?P<h>\d\d?)(?:[:.h]?(?P<m>[0-5]\d)(?:[:.]?(?P<s>[0-5]\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.? ?m\.?)?\s*(?:uhr)?(?P<zone>.*)"
)
_UNTIL = r"\s+(?:to|-|–)\s+\d"
_TIME_OF_DAY = r"(1899-12-3\d |1900-01-01 )?\d\d?(:\d\d.*| ?[ap]m)"


@dataclass(frozen=True)
class Timestamps:
    """What the clock shows, in seconds since 1970; NaN where the cell is empty."""

    wall_s: FloatArray
    offset_s: FloatArray  # from UTC, NaN where the cell gives none


def holds_dates(table: Table, column: str) -> bool:
    sample = _sample(table, column)
    if _counts_time(table, column):
        return True
    if matches(sample, r"\d+([.,]\d+)?").all() and not _named_for_time(column):
        return False  # an account number may look like 20210515
    dated = [bool(_DATE.fullmatch(cell.lower())) for cell in sample]
    return 2 * sum(dated) > len(sample) and not holds_times_of_day(table, column)


def holds_times_of_day(table: Table, column: str) -> bool:
    sample = _sample(table, column)
    return bool(2 * matches(sample, _TIME_OF_DAY).sum() > len(sample))


def holds_ranges(table: Table, column: str) -> bool:
    """Whether cells read `00:00 to 01:00`. The first time is the one that is read."""
    return bool(matches(_sample(table, column), rf".*:\d\d.*{_UNTIL}.*").any())


def read_times_of_day(table: Table, column: str) -> Timestamps:
    # A spreadsheet turns 24:00 into the first day of its calendar.
    text = table.text(column).str.replace("^1900-01-01 00:", "24:", regex=True)
    codes, cells = pd.factorize(text.str.replace(r"^(1899|1900)\S+ ", "", regex=True))
    clocks = np.array([_clock(cell.lower()) if cell else (np.nan,) * 2 for cell in cells])[codes]
    wrong = np.isnan(clocks[:, 0]) & ~matches(text, BLANK)
    table.refuse(wrong, column, "is not a time of day. Write it as 14:30.")
    return Timestamps(clocks[:, 0], clocks[:, 1])


def plain_timestamp(text: str) -> datetime | None:
    """A date and time with no zone, if it can be read in only one way."""
    match = _DATE.fullmatch(" ".join(text.lower().split()))
    if not match:
        return None
    orders: list[DateOrder] = (
        ["day-first"] if "." in match["date"] else ["day-first", "month-first"]
    )
    days = {day for order in orders if not np.isnan(day := _midnight(match["date"], order))}
    seconds, offset_s = _clock(match["rest"])
    whole_year = re.search(r"\d{4}", match["date"])
    if len(days) != 1 or not whole_year or np.isnan(seconds) or not np.isnan(offset_s):
        return None
    return datetime(1970, 1, 1) + timedelta(seconds=days.pop() + seconds)


def read_dates(table: Table, columns: Sequence[str], order: DateOrder | None) -> list[Timestamps]:
    """Dates with or without a time. The columns together say whether 03/04 is in March."""
    split = {c: _split(table, c) for c in columns if not _counts_time(table, c)}
    order = _order(table, split, order)
    return [
        _written(table, c, split[c], order) if c in split else _counted(table, c) for c in columns
    ]


def _sample(table: Table, column: str) -> pd.Series:
    cells = table.cells[column].iloc[:200].astype("string[pyarrow]").fillna("")
    return cells[~matches(cells, BLANK)]


def _named_for_time(column: str) -> bool:
    words = "time|date|epoch|start|end|^day$|^ts$|utc|plug|arriv|depart|connect"
    return bool(re.search(words, column.lower()))


def _counts_time(table: Table, column: str) -> bool:
    """A spreadsheet's days since 1900, or Unix seconds or milliseconds."""
    if not _named_for_time(column):
        return False
    sample = _sample(table, column)
    counts = matches(sample, r"[3-6]\d{4}([.,]\d+)?|1\d{9}(\d{3})?(\.\d+)?")
    if not len(sample) or not counts.all():
        return False
    # A load named `end` may draw 45000 W. Days are close together, and are not all whole.
    count = sample.str.replace(",", ".").astype(float).to_numpy()
    days = np.ptp(count) < 4000 and (count % 1 > 0).any()
    return bool(count[0] > 1e6 or days or re.search("time|date|day", column.lower()))


def _counted(table: Table, column: str) -> Timestamps:
    count = table.numbers(column)
    if np.nanmax(count) < 1e6:
        return Timestamps(np.round((count - _EXCEL_1970) * DAY_S), np.full(len(count), np.nan))
    return Timestamps(np.where(count > 1e11, count / 1e3, count), np.zeros(len(count)))


def _split(table: Table, column: str) -> pd.DataFrame:
    text = table.text(column)
    codes, cells = pd.factorize(text)
    found = (_DATE.fullmatch(" ".join(cell.lower().split())) for cell in cells)
    pairs = [match.groups() if match else ("", "") for match in found]
    parts = pd.DataFrame(pairs, columns=["date", "rest"]).take(codes)
    wrong = np.asarray(parts["date"] == "") & ~matches(text, BLANK)
    table.refuse(wrong, column, "is not a date. Write it as 2021-05-15 14:30.")
    return parts


def _order(
    table: Table, split: dict[str, pd.DataFrame], given: DateOrder | None
) -> DateOrder | None:
    unsure: dict[str, tuple[str, int, int]] = {}
    for column, parts in split.items():
        for text in parts["date"].unique():
            if match := re.fullmatch(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?\d+", text):
                unsure[text] = (column, int(match[1]), int(match[2]))
    if not unsure or given == "year-first":
        return given
    headings = " ".join(split).lower()
    day_first = any(a > 12 for _, a, _ in unsure.values()) or re.search("dd.mm", headings)
    month_first = any(b > 12 for _, _, b in unsure.values()) or re.search("mm.dd", headings)
    # 21-05-15 may also begin with its year.
    doubts = [text for text in unsure if re.fullmatch(r"\d\d-\d\d-\d\d", text) and not month_first]
    if bool(day_first) != bool(month_first) and not doubts:
        return "day-first" if day_first else "month-first"
    if given:
        return given
    if not month_first and all("." in text for text in unsure):
        return "day-first"  # nobody who writes points puts the month first
    for text in doubts or [text for text, (_, a, b) in unsure.items() if a != b]:
        column = unsure[text][0]
        cause = "is a date that reads in more than one way"
        if day_first and month_first:
            cause = "is among dates of which some put the day first and some the month"
        table.refuse(
            np.asarray(split[column]["date"] == text),
            column,
            f'{cause}. Set inputs.date_order = "month-first" or "day-first"'
            + (' or "year-first".' if doubts else "."),
        )
    return "month-first"


def _written(table: Table, column: str, parts: pd.DataFrame, order: DateOrder | None) -> Timestamps:
    day_codes, days = pd.factorize(parts["date"])
    clock_codes, clocks = pd.factorize(parts["rest"])
    day_s = np.array([_midnight(day, order) for day in days])[day_codes]
    clock_s, offset_s = np.array([_clock(clock) for clock in clocks])[clock_codes].T
    wrong = np.isnan(day_s + clock_s) & np.asarray(parts["date"] != "")
    table.refuse(wrong, column, "is not a real date and time. Write it as 2021-05-15 14:30.")
    return Timestamps(day_s + clock_s, offset_s)


def _midnight(text: str, order: DateOrder | None) -> float:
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
def _clock(text: str) -> tuple[float, float]:
    """Seconds after midnight, and the offset from UTC."""
    if not text:
        return 0.0, np.nan
    match = _CLOCK.fullmatch(re.split(_UNTIL, text)[0])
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
