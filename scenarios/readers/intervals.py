"""From stamps as written to the intervals of real time that a table's rows stand for."""

from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from scenarios.arrays import BoolArray, FloatArray, IntArray, Names
from scenarios.errors import ScenarioError
from scenarios.readers.hints import Hints, Marks
from scenarios.readers.stamps import Stamps, as_typical, read_stamps
from scenarios.readers.tabular import Table
from scenarios.series import DAY_S, HOUR_S, Series, moment
from scenarios.zones import standard_offset

MAX_STEP_H = 6
_BEFORE: dict[Marks, float] = {"start": 0, "middle": 0.5, "end": 1}  # of the interval


@dataclass(frozen=True)
class Intervals:
    """One for each row of a table, in the table's order."""

    table: Table
    hints: Hints
    column: str
    start_s: IntArray
    length_s: IntArray
    key: IntArray  # which of a long table's series the row belongs to
    standard_time: timedelta
    typical: bool
    reading: str  # how the stamps were understood
    warnings: tuple[str, ...]

    @property
    def hours(self) -> FloatArray:
        return self.length_s / HOUR_S

    def series(self, names: Names, values: FloatArray) -> Series:
        """Values are [row, name] or, for a long table, one column that `key` divides."""
        start_s, first, row = np.unique(self.start_s, return_index=True, return_inverse=True)
        end_s = start_s + self.length_s[first]
        wrong = (self.length_s != self.length_s[first][row]) | np.r_[
            False, start_s[1:] < end_s[:-1]
        ][row]
        self.table.refuse(
            wrong, self.column, "overlaps another row's interval. Give every series the same steps."
        )
        values = values.reshape(len(row), -1)
        grid = np.full((len(start_s), len(names) // values.shape[1], values.shape[1]), np.nan)
        grid[row, self.key] = values
        # A row that is simply there twice, as where two downloads overlap, does no harm.
        same = np.isclose(grid[row, self.key], values, rtol=1e-9, atol=0, equal_nan=True)
        self.table.refuse(
            ~same.all(axis=1),
            self.column,
            "is repeated further down with another value. If the clocks went back then, set "
            f"inputs.{self.hints.key}_zone to the zone that the file is in; otherwise delete one.",
        )
        wide = grid.reshape(len(start_s), -1)
        return Series(
            self.table.source, start_s, end_s, names, wide, self.standard_time, self.typical
        )

    def facts(self, series: Series, form: str, unit: str, **figures: Any) -> dict[str, Any]:
        """A line that says how the file was understood, and figures to check that by."""
        step = _commonest(self.length_s) / 60
        span_h = (series.end_s[-1] - series.start_s[0]) / HOUR_S
        held_h = series.hours[~np.isnan(series.values).all(axis=1)].sum()
        return {
            "description": f"{series.source}: {form}; {series.span(self.hints.study_zone)}; "
            f"{step:g}-minute steps; {self.reading}; {unit}",
            "rows": len(self.table),
            "intervals": len(series.start_s),
            "step_minutes": step,
            "missing_hours": round(float(span_h - held_h), 3),
            **figures,
        }


def read_intervals(
    table: Table, hints: Hints, key: IntArray | None = None, stamps: Stamps | None = None
) -> Intervals:
    """A format that fixes its own zone or marks passes `stamps`; otherwise they are looked for."""
    stamps = as_typical(stamps or read_stamps(table, hints))
    key = np.zeros(len(table), np.int64) if key is None else key
    wall_s = _to_the_minute(stamps.timestamps.wall_s)
    offset_s, warnings = stamps.timestamps.offset_s, []
    step_s = _step(table, stamps, wall_s - np.nan_to_num(offset_s).astype(np.int64))
    zone = hints.zone or stamps.zone or hints.study_zone
    year = moment(wall_s[0]).year
    standard = standard_offset(zone, 2021 if stamps.typical else year)
    absolute = ~np.isnan(offset_s)
    if absolute.any():
        table.refuse(~absolute, stamps.column, "has no offset from UTC, as other rows do. Add it.")
        said, standard = "stamps in their own zone", timedelta(seconds=offset_s.min())
        utc_s = wall_s - offset_s.astype(np.int64)
        marks = _marks(table, stamps, hints, wall_s, utc_s, step_s)
        start_s = utc_s - int(_BEFORE[marks] * step_s)
    else:
        guess_s = wall_s - int(standard.total_seconds())
        fixed = zone.utcoffset(None) is not None
        marks = _marks(table, stamps, hints, wall_s, guess_s if fixed else None, step_s)
        before_s = int(_BEFORE[marks] * step_s)
        local = None
        if not (fixed or stamps.typical):
            local = _by_the_clock(table, stamps, hints, wall_s, before_s, step_s, key, zone)
            if local is None:
                warnings.append(
                    f"{table.source} runs straight through a change of the clocks in {zone}, so "
                    f"it is read as standard time, {timezone(standard)}. If that is wrong, set "
                    f"inputs.{hints.key}_zone."
                )
        start_s = guess_s - before_s if local is None else local
        said = f"stamps in {timezone(standard) if local is None else zone}"
        said += "" if hints.zone or stamps.zone else " (assumed)"
    if stamps.counted:
        warnings.append(
            f"{table.source} has no time column. Its {len(table):,} rows are read as a year from "
            f"1 January 00:00, {timezone(standard)}; inputs.{hints.key}_zone names another zone."
        )
    length_s = _lengths(table, stamps, start_s, step_s)
    reading = f"{said} that mark the {marks} of a step"
    return Intervals(
        table, hints, stamps.column, start_s, length_s, key, standard, stamps.typical, reading,
        tuple(warnings),
    )  # fmt: skip


def _to_the_minute(seconds: FloatArray) -> IntArray:
    """Loggers drift by seconds. Only one that reads more than once a minute keeps them."""
    steps = np.diff(np.unique(seconds.round()))
    unit = 1 if len(steps) and np.median(steps) < 50 else 60
    return (unit * np.floor(seconds / unit + 0.5)).astype(np.int64)


def _commonest(values: IntArray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _stated_lengths(stamps: Stamps) -> IntArray | None:
    if stamps.length_s is None or not (stamps.length_s > 0).any():
        return None
    minutes = np.ceil(np.nan_to_num(stamps.length_s) / 60 - 0.1).astype(np.int64)
    return 60 * (minutes + (minutes % 5 == 4))  # an hour from 00:00 is said to end at 00:59


def _step(table: Table, stamps: Stamps, seconds: IntArray) -> int:
    steps, stated = np.diff(np.unique(seconds)).astype(np.int64), _stated_lengths(stamps)
    if not len(steps) and stated is None:
        raise ScenarioError(
            f"{table.source} holds only one moment, so its step is unknown. Give at least two rows."
        )
    step_s = _commonest(steps if stated is None else stated[stated > 0])
    if step_s > MAX_STEP_H * HOUR_S:
        raise ScenarioError(
            f"{table.source} has a reading every {step_s / HOUR_S:g} hours, which cannot show a "
            "day's shape. Give hourly or finer readings."
        )
    return step_s


def _lengths(table: Table, stamps: Stamps, start_s: IntArray, step_s: int) -> IntArray:
    distinct, row = np.unique(start_s, return_inverse=True)
    room = np.diff(distinct, append=distinct[-1] + DAY_S)
    stated = _stated_lengths(stamps)
    if stated is not None:  # an end by the clock is an hour out when the clocks change
        sound = (stated > 0) & (stated <= MAX_STEP_H * HOUR_S)
        return np.minimum(np.where(sound, stated, step_s), room[row])
    # A stretch of longer steps is no string of gaps: read as one, its kWh would be misread.
    longer = (room > step_s) & (room <= HOUR_S)
    stretch = np.logical_and.reduce([longer & (room == np.roll(room, -k)) for k in range(1, 6)])
    table.refuse(
        ((room < step_s) | stretch)[row],
        stamps.column,
        f"breaks the file's step of {step_s / 60:g} minutes. Give equal steps, or a start and an "
        "end column.",
    )
    return np.full(len(start_s), step_s)


def _marks(
    table: Table, stamps: Stamps, hints: Hints, wall_s: IntArray, utc_s: IntArray | None, step: int
) -> Marks:
    """Where nothing says so, a file of whole days shows it: 00:00 to 23:00, or 01:00 to 24:00."""
    if said := hints.marks or stamps.marks:
        return said
    found = _marks_of_whole_days(wall_s.min(), wall_s.max(), step)
    if not found and utc_s is not None:
        zone, ends = hints.study_zone, [int(utc_s.min()), int(utc_s.max())]
        clock = (int(moment(s).tz_convert(zone).tz_localize(None).timestamp()) for s in ends)
        standard = (s + int(standard_offset(zone).total_seconds()) for s in ends)
        for first, last in (clock, standard):
            found |= _marks_of_whole_days(first, last, step)
    if not found and table.find("time") and table.find("load_pu", "solar_pu", "price_per_mwh"):
        return "start"  # the columns of a results folder's tables, whose times mark the start
    if len(found) != 1:
        row = int(wall_s.argmin())
        raise ScenarioError(
            f"{table.where(row)}: nothing says whether {stamps.column} "
            f"{table.text(stamps.column).iloc[row]!r} starts or ends its interval. Set "
            f'inputs.{hints.key}_stamps = "start" or "end", or put that word in the column\'s name.'
        )
    return found.pop()


def _marks_of_whole_days(first: int, last: int, step: int) -> set[Marks]:
    if first % DAY_S == 0 or (last + step) % DAY_S == 0:
        return {"start"}
    if first % DAY_S == step and last % DAY_S == 0:
        return {"end"}
    return {"middle"} if 2 * (first % DAY_S) == step else set()


def _by_the_clock(
    table: Table,
    stamps: Stamps,
    hints: Hints,
    wall_s: IntArray,
    before_s: int,
    step_s: int,
    key: IntArray,
    zone: tzinfo,
) -> IntArray | None:
    """The starts, if the stamps follow the zone's clocks; None if they run straight through."""
    pairs = pd.DataFrame({"key": key, "wall": wall_s})
    moves = np.sign(pairs.groupby("key")["wall"].diff().dropna().to_numpy())
    forwards = bool(moves.sum() >= 0)
    again = pairs.groupby(["key", "wall"]).cumcount(ascending=forwards).to_numpy() > 0
    # The hour that ends as the clocks change is labelled by either the old time or the new.
    attempts = []
    for shift_s in dict.fromkeys((before_s, 0)):
        early, late, skipped = _both_readings(wall_s - shift_s, zone)
        twice = (early != late) & ~skipped
        faults = (int(skipped.sum()), int((again & ~twice).sum()))
        start_s = np.where(again, late, early) - (before_s - shift_s)
        attempts.append((faults, start_s, skipped, twice))
    _, start_s, skipped, twice = min(attempts, key=lambda attempt: attempt[0])
    remedy = f'Set inputs.{hints.key}_zone to the zone that the file is in, such as "UTC-8".'
    if not (again & twice).any() and (attempts[0][2] | twice).any():
        # Clock time leaves out an hour in spring; standard time has no break at either change.
        changes = _changes(wall_s, zone)
        distinct = np.unique(wall_s)
        near = np.abs(distinct[:-1, None] - changes).min(axis=1, initial=2 * DAY_S) <= DAY_S
        if len(changes) and (np.diff(distinct)[near] == step_s).all():
            return None
    table.refuse(skipped, stamps.column, f"never happens in {zone}: the clocks skip it. {remedy}")
    if (moves == (-1 if forwards else 1)).sum() > max(2 * key.max() + 2, 0.02 * len(moves)):
        table.refuse(
            again & twice,
            stamps.column,
            "is a repeated hour with no zone, and the rows are not in order to tell which came "
            "first. Sort them by time, or give each stamp its offset.",
        )
    return start_s


def _both_readings(wall_s: IntArray, zone: tzinfo) -> tuple[IntArray, IntArray, BoolArray]:
    """UTC if an hour that happens twice is the first, and if the second; and what never happens."""
    wall = pd.to_datetime(wall_s, unit="s")
    early, late = (
        wall.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT")
        for summer in (True, False)
    )
    first, second = (t.tz_convert(None).to_numpy("M8[s]").astype(np.int64) for t in (early, late))
    return np.minimum(first, second), np.maximum(first, second), np.asarray(early.isna())


def _changes(wall_s: IntArray, zone: tzinfo) -> IntArray:
    """The hours within the file's span that the clocks skip or repeat."""
    hours = np.arange(wall_s.min() // HOUR_S * HOUR_S, wall_s.max(), HOUR_S)
    early, late, skipped = _both_readings(hours, zone)
    return hours[skipped | (early != late)]
