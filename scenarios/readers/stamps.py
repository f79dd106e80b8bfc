"""Find the columns of a table that give the time, and read them as they are written.

The time may be in one column, in separate columns for its parts, or implied by the position of each
row in a whole year. `intervals.py` then converts the timestamps to UTC.
"""

import re
from dataclasses import dataclass, replace
from datetime import timezone, tzinfo

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray
from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.readers import dates
from scenarios.readers.dates import Timestamps
from scenarios.readers.hints import Hints, Marks
from scenarios.readers.numerals import matches
from scenarios.readers.statements import (
    ABOUT_THE_FILE,
    ZONE_HEADINGS,
    convention_of,
    stated_marks,
    stated_zone,
)
from scenarios.readers.tabular import Table
from scenarios.readers.time_columns import hour_column, may_hold_time, part_column, time_columns
from scenarios.series import DAY_S, HOUR_S
from scenarios.zones import LOCAL_STANDARD_TIME, standard_offset, zone_in_heading, zone_written

# Data with no year of its own is dated in one of these years.
_COMMON_YEAR, _LEAP_YEAR = 2001, 2004


@dataclass(frozen=True)
class Stamps:
    """The timestamp of each row of a table, and what the file says about how to read it."""

    column: str  # the column that the timestamps come from, for messages
    timestamps: Timestamps
    zone: tzinfo | None = None  # if the file names one
    marks: Marks | None = None  # which point of its interval a timestamp marks, if the file says
    length_s: FloatArray | None = None  # each interval's length, if the file gives it
    typical: bool = False  # True for a typical year, whose readings apply to any calendar year
    from_row_position: bool = False  # True if the table has no time column


def read_stamps(table: Table, hints: Hints) -> Stamps:
    """Return the timestamp of each row, with whatever the file states about its zone and marks."""
    stamps, convention = _written_stamps(table, hints), convention_of(table)
    if not hints.zone and np.isnan(stamps.timestamps.offset_s).all():
        stamps = _with_zone_column(table, stamps, hints.key)
        stamps = replace(stamps, zone=stamps.zone or stated_zone(table, hints.key))
    if stamps.zone is LOCAL_STANDARD_TIME:
        stamps = replace(stamps, zone=timezone(standard_offset(hints.study_zone)))
    return replace(
        stamps,
        zone=stamps.zone or convention.zone,
        marks=stamps.marks or stated_marks(table) or convention.marks,
    )


def _written_stamps(table: Table, hints: Hints) -> Stamps:
    """Return the timestamp of each row, from the most reliable columns that the table has."""
    candidates = [c for i, c in enumerate(table.columns) if may_hold_time(i, c)]
    dated = [column for column in candidates if dates.holds_dates(table, column)]
    dated = [c for c in dated if not re.search(ABOUT_THE_FILE, c)] or dated
    if not dated:
        return _from_parts(table, candidates, hints)
    # Prefer a column with a known UTC offset, and then one whose heading says that it is the start.
    dated.sort(key=lambda c: (not _has_fixed_offset(table, c), _start_first(c)))
    timestamps = dict(zip(dated, dates.read_dates(table, dated, hints.date_order), strict=True))
    with_time = [column for column in dated if np.nanmax(timestamps[column].wall_s % DAY_S) > 0]
    column = (with_time or dated)[0]
    table.refuse(
        np.isnan(timestamps[column].wall_s), column, "holds no date. Fill it in, or delete the row."
    )
    stamps = Stamps(
        column, timestamps[column], zone_in_heading(column), _stated_marks(table, column)
    )
    if not with_time:
        return _with_time_of_day(table, stamps, candidates, hints)
    if dates.holds_ranges(table, column):
        ends_s = dates.read_range_ends(table, column)
        return replace(stamps, length_s=(ends_s - stamps.timestamps.wall_s) % DAY_S)
    ends = [
        c
        for c in with_time[1:]
        if _stated_marks(table, c) == "end" and zone_in_heading(c) == stamps.zone
    ]
    if ends and stamps.marks != "end":
        length_s = timestamps[ends[0]].wall_s - stamps.timestamps.wall_s
        return replace(stamps, marks="start", length_s=length_s)
    return stamps


def _with_zone_column(table: Table, stamps: Stamps, key: str) -> Stamps:
    """Apply a column of zones. It names one zone, or gives each row's offset, as in EST and EDT."""
    if not (column := table.find(*ZONE_HEADINGS)):
        return stamps
    codes, cells = pd.factorize(table.text(column))
    zones = [zone_written(cell) for cell in cells]
    if len(zones) == 1 and (zones[0] or cells[0].lower() in ("", "local")):
        return replace(stamps, zone=zones[0] or stamps.zone)
    offsets = [zone.utcoffset(None) if zone else None for zone in zones]
    offset_s = np.array([np.nan if each is None else each.total_seconds() for each in offsets])
    table.refuse(
        np.isnan(offset_s)[codes],
        column,
        f'is no zone that applies to every row. Set inputs.{key}_zone = "America/Chicago", or '
        "whichever zone the stamps are in.",
    )
    return replace(stamps, timestamps=replace(stamps.timestamps, offset_s=offset_s[codes]))


def in_one_year(month: FloatArray, day: FloatArray) -> FloatArray:
    """Return the midnight of each date in a nominal year, as `midnights` does.

    The year is a leap year only if the dates include 29 February.
    """
    year = _LEAP_YEAR if ((month == 2) & (day == 29)).any() else _COMMON_YEAR
    return midnights(np.full(len(month), year), month, day)


def midnights(year: FloatArray, month: FloatArray, day: FloatArray) -> FloatArray:
    """Return the midnight that starts each date, in seconds since 1970; NaN if it is invalid."""
    parts = pd.DataFrame({"year": year, "month": month, "day": day})
    parts = parts.where((parts >= 1) & (parts <= [2200, 12, 31]) & (parts % 1 == 0))
    since = pd.to_datetime(parts, errors="coerce") - pd.Timestamp(0)
    return np.asarray(since.dt.total_seconds(), dtype=np.float64)


def as_typical(stamps: Stamps) -> Stamps:
    """Move the timestamps of a typical year into one year, and leave any others unchanged.

    A typical meteorological year runs through the calendar once, but takes its months from
    different years. It is recognised by jumps of about a year or more that vanish when the years
    are ignored.
    """
    # A stamp of 24:00 belongs to the day that it ends.
    wall_s = stamps.timestamps.wall_s
    days = pd.to_datetime(wall_s - (stamps.marks == "end" or wall_s[0] % DAY_S > 0), unit="s")
    jumps = np.abs(np.diff(wall_s)) > 300 * DAY_S
    if not jumps.any():
        return stamps
    year, month, day = (part.to_numpy(float) for part in (days.year, days.month, days.day))
    moved = in_one_year(month, day) + wall_s - midnights(year, month, day)
    if (np.diff(moved) <= 0).any() or (np.diff(moved)[jumps] > 2 * DAY_S).any():
        return stamps
    return replace(stamps, timestamps=replace(stamps.timestamps, wall_s=moved), typical=True)


def _has_fixed_offset(table: Table, column: str) -> bool:
    """Return whether a column's heading or first cell gives a fixed offset from UTC."""
    zone = zone_in_heading(column)
    written = re.search(r":\d\d.*(Z|[-+]\d\d:?\d\d)$", table.text(column).iloc[0])
    return bool(written or (zone and zone.utcoffset(None) is not None))


def _marks_in_heading(column: str) -> Marks | None:
    """Return whether a heading says that its times start or end their intervals, or None."""
    words = re.sub(r"([a-z])([A-Z])", r"\1 \2", column).lower()
    if re.search(r"start|begin|anfang|(?<![a-z])(from|hb|von)(?![a-z])", words):
        return "start"
    ends = r"ending|(?<![a-z])(interval|period|hour)?end|(?<![a-z])(to|he|stop|until|bis)(?![a-z])"
    return "end" if re.search(ends, words) else None


def _stated_marks(table: Table, column: str) -> Marks | None:
    return "start" if dates.holds_ranges(table, column) else _marks_in_heading(column)


def _start_first(column: str) -> int:
    """Return a sort key that puts columns of start times first, and those of end times last."""
    return {"start": 0, None: 1, "end": 2}[_marks_in_heading(column)]


def _with_time_of_day(table: Table, days: Stamps, candidates: list[str], hints: Hints) -> Stamps:
    """Add to the dates in `days` the time of day from other columns.

    These hold times such as 14:30, or number the hours, or number the intervals of the day.
    """
    clocks = sorted((c for c in candidates if dates.holds_times_of_day(table, c)), key=_start_first)
    clocks = [column for column in clocks if "duration" not in column.lower()]
    if clocks:
        time = _from_clocks(table, clocks)
    elif hour := hour_column(table) or _military_time_column(table):
        time = _from_hours(table, hour)
    elif period := part_column(table, "interval"):
        time = _from_periods(table, period, days, hints.zone or days.zone or hints.study_zone)
    else:
        raise ScenarioError(
            f"{table.source}: {days.column} holds dates but no time of day. Give a reading for "
            "each hour or less, with its time."
        )
    timestamps = replace(time.timestamps, wall_s=days.timestamps.wall_s + time.timestamps.wall_s)
    zone = zone_in_heading(time.column) or days.zone
    return replace(time, timestamps=timestamps, zone=zone, typical=days.typical)


def _from_clocks(table: Table, clocks: list[str]) -> Stamps:
    """Return the times of day in the first of `clocks`, with the lengths that the others give."""
    column, time, length_s = clocks[0], dates.read_times_of_day(table, clocks[0]), None
    table.refuse(np.isnan(time.wall_s), column, "holds no time. Fill it in.")
    marks = _stated_marks(table, column) or ("end" if time.wall_s.max() == DAY_S else None)
    if dates.holds_ranges(table, column):
        length_s = (dates.read_range_ends(table, column) - time.wall_s) % DAY_S
    elif marks != "end" and _marks_in_heading(clocks[-1]) == "end":
        length_s = (dates.read_times_of_day(table, clocks[-1]).wall_s - time.wall_s) % DAY_S
        marks = "start"
    elif (duration := table.find("duration")) and table.holds_numbers(duration):
        length_s = 60 * table.numbers(duration)
    elif marks == "end" and time.wall_s[0] > 0:
        time = replace(
            time, wall_s=np.where(time.wall_s == 0, _midnight_s(table, time), time.wall_s)
        )
    return Stamps(column, time, None, marks, length_s)


def _midnight_s(table: Table, time: Timestamps) -> float:
    """Return what an end of 00:00 means: 24 hours if it has the date of the row before, else 0."""
    first = int((time.wall_s == 0).argmax())
    others = [c for c in time_columns(table) if not dates.holds_times_of_day(table, c)]
    before, at = (table.cells[others].iloc[row] for row in (first - 1, first))
    return DAY_S if (before == at).all() else 0


def _military_time_column(table: Table) -> str | None:
    """Return a column headed as the time that holds numbers such as 1430."""
    column = table.find("time")
    return column if column and matches(table.text(column), r"\d{1,4}").all() else None


def _from_hours(table: Table, column: str) -> Stamps:
    """Return the times of day from numbered hours, with any minutes or parts of an hour."""
    # A market may mark the hour that the clocks repeat, as 02X or 2*. The rows' order tells it too.
    plain = table.cells.assign(**{column: table.text(column).str.rstrip("Xx*")})
    hours = replace(table, cells=plain).numbers(column, blanks=False)
    minute, part = part_column(table, "minute"), part_column(table, "interval")
    minutes = table.numbers(minute, blanks=False) if minute else np.zeros(len(table))
    if hours.max() >= 100 and (hours % 100 < 60).all():  # The hours are written as 0130 or 2400.
        hours, minutes = np.divmod(hours, 100)
    table.refuse(
        (hours < 0) | (hours > 24),
        column,
        "is not an hour from 0 to 24. A 25th hour is ambiguous, because markets number it "
        "differently. Give the time as 2021-11-07 01:00-08:00, or in a column of UTC.",
    )
    numbered_from_one = hours.min() > 0 and hours.max() == 24
    marks = _marks_in_heading(column) or ("end" if numbered_from_one else None)
    parts = (
        table.numbers(part) if part and not minute and table.holds_numbers(part) else minutes[:0]
    )
    if parts.size and parts.max() in (2, 4, 6, 12):
        is_ending = marks == "end" or (marks is None and hours.min() > 0)
        hours, minutes, marks = hours - is_ending, (parts - 1) * 60 / parts.max(), "start"
    # A time such as hour 24, minute 45 shows that hour 1 is the hour that starts at 00:00.
    elif numbered_from_one and minutes.min() == 0 < minutes[hours == 24].max():
        hours, marks = hours - 1, "start"
    time = Timestamps(HOUR_S * hours + 60 * minutes, np.full(len(table), np.nan))
    return Stamps(column, time, None, marks)


def _from_periods(table: Table, column: str, days: Stamps, zone: tzinfo) -> Stamps:
    """Return the times of day from intervals that are numbered through each day.

    If the day on which the clocks change has fewer or more of them, they count elapsed time.
    """
    numbers, midnight_s = table.numbers(column, blanks=False), days.timestamps.wall_s
    numbers = numbers - min(numbers.min(), 1)
    in_each_day = pd.Series(numbers).groupby(midnight_s).transform("max").to_numpy() + 1
    count = next((n for n in (24, 48, 96, 288) if abs(in_each_day.max() - n) <= n / 24), None)
    if count is None:
        raise ScenarioError(
            f"{table.source}: {column} numbers {in_each_day.max():g} intervals in a day, so their "
            "length is unknown. Give whole days, or a column of times."
        )
    offset_s = np.full(len(table), np.nan)
    if (np.abs(in_each_day - count) == count // 24).any():
        local = pd.to_datetime(midnight_s, unit="s").tz_localize(zone, True, "shift_forward")
        offset_s = midnight_s - local.as_unit("s").astype(np.int64).to_numpy()
    return Stamps(column, Timestamps(numbers * DAY_S / count, offset_s), None, "start")


def _from_parts(table: Table, candidates: list[str], hints: Hints) -> Stamps:
    """Build timestamps from columns of year, month, day and hour, or else from row positions."""
    year, month, day, day_of_year = (
        part_column(table, part) for part in ("year", "month", "day", "day of year")
    )
    hour, no_offsets = hour_column(table), np.full(len(table), np.nan)
    years = table.numbers(year, blanks=False) if year else np.full(len(table), _COMMON_YEAR)
    years = np.where(years < 70, years + 2000, np.where(years < 100, years + 1900, years))
    if day_of_year and not (month and day):
        column, ones = day_of_year, np.ones(len(table))
        wall_s = midnights(years, ones, ones) + DAY_S * (table.numbers(column, blanks=False) - 1)
    elif month and (day or hour):
        column, months = month, dates.month_numbers(table, month)
        if day:
            days = table.numbers(day, blanks=False)
        else:
            days = _count_days(table, months, table.numbers(hour or "", blanks=False))
        wall_s = midnights(years, months, days) if year else in_one_year(months, days)
    else:
        return _from_position(table)
    table.refuse(np.isnan(wall_s), day or column, "does not give a real date. Correct it.")
    stamps = Stamps(column, Timestamps(wall_s, no_offsets), typical=year is None)
    return _with_time_of_day(table, stamps, candidates, hints)


def _count_days(table: Table, month: FloatArray, hour: FloatArray) -> FloatArray:
    """Return each row's day of the month, for a table that has only months and hours.

    CityLearn's files are like this. A new day starts wherever the hour falls.
    """
    day = np.cumsum(np.diff(hour, prepend=hour[0]) < 0, dtype=np.float64)
    month_starts = np.flatnonzero(np.diff(month, prepend=0))
    day = day - np.repeat(day[month_starts], np.diff(month_starts, append=len(day))) + 1
    lengths = pd.date_range("2001", periods=12, freq="MS").days_in_month.to_numpy()
    days_in_month = lengths[np.clip(month[month_starts].astype(int), 1, 12) - 1]
    days_in_file = np.maximum.reduceat(day, month_starts)
    if len(month_starts) < 2 or (days_in_file < days_in_month)[1:-1].any():
        raise ScenarioError(
            f"{table.source} gives months and hours, and its months are not whole, so the dates "
            "cannot be counted. Add a column named day."
        )
    # The file may begin partway through its first month.
    day[: month_starts[1]] += max(days_in_month[0] - days_in_file[0], 0)
    return day


def _from_position(table: Table) -> Stamps:
    """Build timestamps for a table with no time column, if its rows make up exactly one year.

    The rows start on 1 January, at steps of 60, 30, 15, 10, 5 or 1 minutes.
    """
    for year, hours in ((_COMMON_YEAR, 8760), (_LEAP_YEAR, 8784)):
        if len(table) % hours == 0 and len(table) // hours in (1, 2, 4, 6, 12, 60):
            wall_s = pd.Timestamp(year, 1, 1).timestamp() + np.linspace(
                0, hours * HOUR_S, len(table), endpoint=False
            )
            timestamps = Timestamps(wall_s.round(), np.full(len(table), np.nan))
            return Stamps(
                table.columns[0], timestamps, marks="start", typical=True, from_row_position=True
            )
    raise ScenarioError(
        f"{table.source} has no column of dates among {listed(table.columns)}, and its "
        f"{len(table):,} rows are not a whole year."
    )
