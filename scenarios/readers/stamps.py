"""Find the columns that tell the time in a table, and read them as they are written."""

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
from scenarios.readers.tabular import Table, squashed
from scenarios.series import DAY_S, HOUR_S
from scenarios.zones import zone_in_heading

_HOUR = r"(opr|delivery|trade)?(hour|hr|he|hb)(ending|end|beginning|starting|number|ofday)?"
_CALENDAR = (
    "year|month|day|minute|min|daytype|dayofweek|weekday|dst(flag)?|daylightsavingsstatus|"
    f"duration|interval|index|step|timestep|row|column1|unnamed0|{_HOUR}"
)
_COMMON_YEAR, _LEAP_YEAR = 2001, 2004


@dataclass(frozen=True)
class Stamps:
    """One moment for each row of a table."""

    column: str  # for messages
    timestamps: Timestamps
    zone: tzinfo | None = None  # if the file names one
    marks: Marks | None = None  # if the file says
    length_s: FloatArray | None = None  # if the file gives each row's end
    typical: bool = False  # the year is nominal
    counted: bool = False  # there is no time but the row's position


def time_columns(table: Table) -> Names:
    """The columns that hold no reading, because they tell the time or count the rows."""
    return tuple(
        column
        for position, column in enumerate(table.columns)
        if re.fullmatch(_CALENDAR, squashed(column))
        or (_may_tell_time(position, column) and _tells_time(table, column))
    )


def read_stamps(table: Table, hints: Hints) -> Stamps:
    candidates = [c for i, c in enumerate(table.columns) if _may_tell_time(i, c)]
    dated = [column for column in candidates if dates.holds_dates(table, column)]
    if not dated:
        return _from_parts(table, candidates)
    # A stamp with its zone is the surest; after that, one that says it is the start.
    dated.sort(key=lambda c: (not _is_absolute(table, c), _rank(c)))
    timestamps = dict(zip(dated, dates.read_dates(table, dated, hints.date_order), strict=True))
    timed = [column for column in dated if np.nanmax(timestamps[column].wall_s % DAY_S) > 0]
    column = (timed or dated)[0]
    table.refuse(
        np.isnan(timestamps[column].wall_s), column, "holds no date. Fill it in, or delete the row."
    )
    stamps = Stamps(column, timestamps[column], zone_in_heading(column), _marks(table, column))
    if not timed:
        return _with_time_of_day(table, stamps, candidates)
    ends = [c for c in timed[1:] if _marks(table, c) == "end" and zone_in_heading(c) == stamps.zone]
    if ends and stamps.marks != "end":
        length_s = timestamps[ends[0]].wall_s - stamps.timestamps.wall_s
        return replace(stamps, marks="start", length_s=length_s)
    return stamps


def in_one_year(month: FloatArray, day: FloatArray) -> FloatArray:
    """The midnights of a typical year's days; NaN where there is no such date."""
    year = _LEAP_YEAR if ((month == 2) & (day == 29)).any() else _COMMON_YEAR
    return midnights(np.full(len(month), year), month, day)


def midnights(year: FloatArray, month: FloatArray, day: FloatArray) -> FloatArray:
    parts = pd.DataFrame({"year": year, "month": month, "day": day})
    parts = parts.where((parts >= 1) & (parts <= [2200, 12, 31]) & (parts % 1 == 0))
    since = pd.to_datetime(parts, errors="coerce") - pd.Timestamp(0)
    return np.asarray(since.dt.total_seconds(), dtype=np.float64)


def as_typical(stamps: Stamps) -> Stamps:
    """A typical year runs through the calendar once, but takes its months from different years."""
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


def _may_tell_time(position: int, column: str) -> bool:
    """Spares a table of thousands of meters a look into each."""
    return position < 30 or bool(re.search("time|date", column.lower()))


def _tells_time(table: Table, column: str) -> bool:
    return dates.holds_dates(table, column) or dates.holds_times_of_day(table, column)


def _is_absolute(table: Table, column: str) -> bool:
    zone = zone_in_heading(column)
    written = re.search(r":\d\d.*(Z|[-+]\d\d:?\d\d)$", table.text(column).iloc[0])
    return bool(written or (zone and zone.utcoffset(None) is not None))


def _said(column: str) -> Marks | None:
    words = re.sub(r"([a-z])([A-Z])", r"\1 \2", column).lower()
    if re.search(r"start|begin|(?<![a-z])(from|hb)(?![a-z])", words):
        return "start"
    ends = r"ending|(?<![a-z])(interval|period|hour)?end|(?<![a-z])(to|he|stop|until)(?![a-z])"
    return "end" if re.search(ends, words) else None


def _marks(table: Table, column: str) -> Marks | None:
    return "start" if dates.holds_ranges(table, column) else _said(column)


def _rank(column: str) -> int:
    return {"start": 0, None: 1, "end": 2}[_said(column)]


def _with_time_of_day(table: Table, days: Stamps, candidates: list[str]) -> Stamps:
    """Add the time that stands in a column of its own, as 14:30 or as an hour's number."""
    clocks = sorted((c for c in candidates if dates.holds_times_of_day(table, c)), key=_rank)
    clocks = [column for column in clocks if "duration" not in column.lower()]
    hour, length_s = _hour_column(table), None
    if clocks:
        column, time = clocks[0], dates.read_times_of_day(table, clocks[0])
        table.refuse(np.isnan(time.wall_s), column, "holds no time. Fill it in.")
        marks = _marks(table, column) or ("end" if time.wall_s.max() == DAY_S else None)
        if marks != "end" and _said(clocks[-1]) == "end":
            length_s = (dates.read_times_of_day(table, clocks[-1]).wall_s - time.wall_s) % DAY_S
            marks = "start"
        elif (duration := table.find("duration")) and table.holds_numbers(duration):
            length_s = 60 * table.numbers(duration)
    elif hour:
        column, hours = hour, table.numbers(hour, blanks=False)
        table.refuse(
            (hours < 0) | (hours > 24),
            hour,
            "is no hour of the clock, and markets differ on where a 25th lies. Give the time as "
            "2021-11-07 01:00-08:00, or in a column of UTC.",
        )
        minute = table.find("minute", "min")
        minutes = table.numbers(minute, blanks=False) if minute else np.zeros(len(table))
        time = Timestamps(HOUR_S * hours + 60 * minutes, np.full(len(table), np.nan))
        from_one = hours.min() > 0 and hours.max() == 24
        marks = _said(hour) or ("end" if from_one else None)
        if from_one and minutes.min() == 0 < minutes.max() and minutes[hours == 24].max() > 0:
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
    plain = (c for c in table.columns if re.fullmatch(_HOUR, squashed(re.sub(r"\(.*", "", c))))
    return next(plain, None)


def _from_parts(table: Table, candidates: list[str]) -> Stamps:
    year, month, day = (table.find(name) for name in ("year", "month", "day"))
    hour, none = _hour_column(table), np.full(len(table), np.nan)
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
    table.refuse(np.isnan(wall_s), day or month, "makes no real date. Correct it.")
    stamps = Stamps(month, Timestamps(wall_s, none), typical=year is None)
    return _with_time_of_day(table, stamps, candidates)


def _count_days(table: Table, month: FloatArray, hour: FloatArray) -> FloatArray:
    """CityLearn gives months and hours, so the day is the count of midnights in the month."""
    day = np.cumsum(np.diff(hour, prepend=hour[0]) < 0, dtype=np.float64)
    begins = np.flatnonzero(np.diff(month, prepend=0))
    day = day - np.repeat(day[begins], np.diff(begins, append=len(day))) + 1
    lengths = pd.date_range("2001", periods=12, freq="MS").days_in_month.to_numpy()
    wanted = lengths[np.clip(month[begins].astype(int), 1, 12) - 1]
    held = np.maximum.reduceat(day, begins)
    if len(begins) < 2 or (held < wanted)[1:-1].any():
        raise ScenarioError(
            f"{table.source} gives months and hours, and its months are not whole, so the dates "
            "cannot be counted. Add a column named day."
        )
    day[: begins[1]] += max(wanted[0] - held[0], 0)  # it may begin late in its first month
    return day


def _from_position(table: Table) -> Stamps:
    for year, hours in ((_COMMON_YEAR, 8760), (_LEAP_YEAR, 8784)):
        if len(table) % hours == 0 and len(table) // hours in (1, 2, 4, 6, 12, 60):
            wall_s = pd.Timestamp(year, 1, 1).timestamp() + np.linspace(
                0, hours * HOUR_S, len(table), endpoint=False
            )
            timestamps = Timestamps(wall_s.round(), np.full(len(table), np.nan))
            return Stamps(table.columns[0], timestamps, marks="start", typical=True, counted=True)
    raise ScenarioError(
        f"{table.source} has no column of dates among {listed(table.columns)}, and its "
        f"{len(table):,} rows are not a whole year. Add a column named time, as in "
        "2021-05-15 14:30."
    )
