"""Find the columns of a table that give the time, and read them as they are written.

The time may be in one column, in separate columns for its parts, or implied by the position of each
row in a whole year. `intervals.py` then converts the timestamps to UTC.
"""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray, Names
from scenarios.errors import ScenarioError
from scenarios.messages import listed
from scenarios.readers import dates
from scenarios.readers.dates import Timestamps
from scenarios.readers.hints import Hints, Marks
from scenarios.readers.tabular import Table, normalised_name
from scenarios.series import DAY_S, HOUR_S
from scenarios.zones import zone_in_heading

_HOUR = r"(opr|delivery|trade)?(hour|hr|he|hb)(ending|end|beginning|starting|number|ofday)?"
# Matches the headings of columns that hold a part of the time, or that number the rows.
_CALENDAR = (
    "year|month|day|minute|min|daytype|dayofweek|weekday|dst(flag)?|daylightsavingsstatus|"
    f"duration|interval|index|step|timestep|row|column1|unnamed0|{_HOUR}"
)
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


def time_columns(table: Table) -> Names:
    """Return the columns that give the time or number the rows, and so hold no readings."""
    return tuple(
        column
        for position, column in enumerate(table.columns)
        if re.fullmatch(_CALENDAR, normalised_name(column))
        or (_may_hold_time(position, column) and _holds_time(table, column))
    )


def read_stamps(table: Table, hints: Hints) -> Stamps:
    """Return the timestamp of each row, from the most reliable columns that the table has."""
    candidates = [c for i, c in enumerate(table.columns) if _may_hold_time(i, c)]
    dated = [column for column in candidates if dates.holds_dates(table, column)]
    if not dated:
        return _from_parts(table, candidates)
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
        return _with_time_of_day(table, stamps, candidates)
    ends = [
        c
        for c in with_time[1:]
        if _stated_marks(table, c) == "end" and zone_in_heading(c) == stamps.zone
    ]
    if ends and stamps.marks != "end":
        length_s = timestamps[ends[0]].wall_s - stamps.timestamps.wall_s
        return replace(stamps, marks="start", length_s=length_s)
    return stamps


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


def _may_hold_time(position: int, column: str) -> bool:
    """Return whether a column is near the left of the table, or is headed as a time or date.

    Only these columns are examined, which saves time in a table with thousands of meters.
    """
    return position < 30 or bool(re.search("time|date", column.lower()))


def _holds_time(table: Table, column: str) -> bool:
    return dates.holds_dates(table, column) or dates.holds_times_of_day(table, column)


def _has_fixed_offset(table: Table, column: str) -> bool:
    """Return whether a column's heading or first cell gives a fixed offset from UTC."""
    zone = zone_in_heading(column)
    written = re.search(r":\d\d.*(Z|[-+]\d\d:?\d\d)$", table.text(column).iloc[0])
    return bool(written or (zone and zone.utcoffset(None) is not None))


def _marks_in_heading(column: str) -> Marks | None:
    """Return whether a heading says that its times start or end their intervals, or None."""
    words = re.sub(r"([a-z])([A-Z])", r"\1 \2", column).lower()
    if re.search(r"start|begin|(?<![a-z])(from|hb)(?![a-z])", words):
        return "start"
    ends = r"ending|(?<![a-z])(interval|period|hour)?end|(?<![a-z])(to|he|stop|until)(?![a-z])"
    return "end" if re.search(ends, words) else None


def _stated_marks(table: Table, column: str) -> Marks | None:
    return "start" if dates.holds_ranges(table, column) else _marks_in_heading(column)


def _start_first(column: str) -> int:
    """Return a sort key that puts columns of start times first, and those of end times last."""
    return {"start": 0, None: 1, "end": 2}[_marks_in_heading(column)]


def _with_time_of_day(table: Table, days: Stamps, candidates: list[str]) -> Stamps:
    """Add to the dates in `days` the time of day from a separate column.

    That column holds either times such as 14:30, or the number of the hour.
    """
    clocks = sorted((c for c in candidates if dates.holds_times_of_day(table, c)), key=_start_first)
    clocks = [column for column in clocks if "duration" not in column.lower()]
    hour, length_s = _hour_column(table), None
    if clocks:
        column, time = clocks[0], dates.read_times_of_day(table, clocks[0])
        table.refuse(np.isnan(time.wall_s), column, "holds no time. Fill it in.")
        marks = _stated_marks(table, column) or ("end" if time.wall_s.max() == DAY_S else None)
        if marks != "end" and _marks_in_heading(clocks[-1]) == "end":
            length_s = (dates.read_times_of_day(table, clocks[-1]).wall_s - time.wall_s) % DAY_S
            marks = "start"
        elif (duration := table.find("duration")) and table.holds_numbers(duration):
            length_s = 60 * table.numbers(duration)
    elif hour:
        column, hours = hour, table.numbers(hour, blanks=False)
        table.refuse(
            (hours < 0) | (hours > 24),
            hour,
            "is not an hour from 0 to 24. A 25th hour is ambiguous, because markets number it "
            "differently. Give the time as 2021-11-07 01:00-08:00, or in a column of UTC.",
        )
        minute = table.find("minute", "min")
        minutes = table.numbers(minute, blanks=False) if minute else np.zeros(len(table))
        time = Timestamps(HOUR_S * hours + 60 * minutes, np.full(len(table), np.nan))
        numbered_from_one = hours.min() > 0 and hours.max() == 24
        marks = _marks_in_heading(hour) or ("end" if numbered_from_one else None)
        # A time such as hour 24, minute 45 shows that hour 1 is the hour that starts at 00:00.
        if (
            numbered_from_one
            and minutes.min() == 0 < minutes.max()
            and minutes[hours == 24].max() > 0
        ):
            time, marks = replace(time, wall_s=time.wall_s - HOUR_S), "start"
    else:
        raise ScenarioError(
            f"{table.source}: {days.column} holds dates but no time of day. Give a reading for "
            "each hour or less, with its time."
        )
    timestamps = Timestamps(days.timestamps.wall_s + time.wall_s, time.offset_s)
    zone = zone_in_heading(column) or days.zone
    return Stamps(column, timestamps, zone, marks, length_s, days.typical)


def _hour_column(table: Table) -> str | None:
    plain = (
        c for c in table.columns if re.fullmatch(_HOUR, normalised_name(re.sub(r"\(.*", "", c)))
    )
    return next(plain, None)


def _from_parts(table: Table, candidates: list[str]) -> Stamps:
    """Build timestamps from columns of year, month, day and hour, or else from row positions."""
    year, month, day = (table.find(name) for name in ("year", "month", "day"))
    hour, no_offsets = _hour_column(table), np.full(len(table), np.nan)
    if month is None or not (day or hour):
        return _from_position(table)
    months = table.numbers(month, blanks=False)
    if day:
        days = table.numbers(day, blanks=False)
    else:
        days = _count_days(table, months, table.numbers(hour or "", blanks=False))
    if year:
        wall_s = midnights(table.numbers(year, blanks=False), months, days)
    else:
        wall_s = in_one_year(months, days)
    table.refuse(np.isnan(wall_s), day or month, "does not give a real date. Correct it.")
    stamps = Stamps(month, Timestamps(wall_s, no_offsets), typical=year is None)
    return _with_time_of_day(table, stamps, candidates)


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
        f"{len(table):,} rows are not a whole year. Add a column named time, as in "
        "2021-05-15 14:30."
    )
