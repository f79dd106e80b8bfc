"""Work out which interval of real time each row of a table covers.

This takes the timestamps as they are written, and settles their time zone, any daylight saving, the
length of a step, and whether a timestamp marks the start, middle or end of its interval. `wall_s`
is clock time as written, and `utc_s` and `start_s` are UTC. All are in seconds since 1970.
"""

from dataclasses import dataclass
from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd

from scenarios.arrays import BoolArray, FloatArray, IntArray, Names
from scenarios.errors import ScenarioError
from scenarios.readers.clock_changes import starts_from_clock_time
from scenarios.readers.hints import Hints, Marks
from scenarios.readers.stamps import Stamps, as_typical, read_stamps
from scenarios.readers.tabular import Table
from scenarios.series import DAY_S, HOUR_S, Series, utc_timestamp
from scenarios.zones import standard_offset

MAX_STEP_H = 6  # readings that are further apart cannot show the shape of a day
# With more readings than this share between the regular steps, it is the step that has changed.
_MOST_EXTRA_SHARE = 0.1
# The share of an interval that lies before its timestamp.
_SHARE_BEFORE_STAMP: dict[Marks, float] = {"start": 0, "middle": 0.5, "end": 1}


@dataclass(frozen=True)
class Intervals:
    """The time interval of each row of a table, in the order of the rows."""

    table: Table
    hints: Hints
    column: str  # the column of timestamps, for messages
    start_s: IntArray
    length_s: IntArray
    # In a long table, which stacks several series in one column, this numbers the series that each
    # row belongs to. In other tables it is 0.
    key: IntArray
    standard_time: timedelta  # the file's offset from UTC without daylight saving
    typical: bool  # True for a typical year, whose readings apply to any calendar year
    interpretation: str  # says in words how the timestamps were read
    warnings: tuple[str, ...]
    zone_is_assumed: bool
    # The share of its interval that each row covers. It is less than 1 only where an extra reading
    # divides an interval.
    share: FloatArray

    @property
    def hours(self) -> FloatArray:
        """The time that each row's reading covers."""
        return self.share * self.length_s / HOUR_S

    def series(self, names: Names, values: FloatArray) -> Series:
        """Combine the rows' values with their intervals into a `Series` that is in time order.

        `values` is [row, name]. For a long table it is one column, which `key` splits into the
        named series. Rows that overlap, or that give two values for one time, are errors.
        """
        start_s, first, row = np.unique(self.start_s, return_index=True, return_inverse=True)
        end_s = start_s + self.length_s[first]
        other_length = self.length_s != self.length_s[first][row]
        overlaps_previous = np.r_[False, start_s[1:] < end_s[:-1]]
        wrong = other_length | overlaps_previous[row]
        self.table.refuse(
            wrong, self.column, "overlaps another row's interval. Give every series the same steps."
        )
        values = values.reshape(len(row), -1)
        grid = np.full((len(start_s), len(names) // values.shape[1], values.shape[1]), np.nan)
        if (divided := self.share < 1).any():
            cell, values = (row * (self.key.max() + 1) + self.key)[divided], values.copy()
            parts = pd.DataFrame(values[divided] * self.share[divided, None]).groupby(cell)
            known = pd.DataFrame(~np.isnan(values[divided]) * self.share[divided, None])
            covered = known.groupby(cell).transform("sum")
            values[divided] = (parts.transform("sum", min_count=1) / covered).to_numpy()
        grid[row, self.key] = values
        # A row that is repeated with the same values is accepted, since two downloads may overlap.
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
        """Return a description of how the file was read, with figures for the user to check.

        `form` names the file's format, `unit` describes its values, and `figures` are added to the
        result as they are.
        """
        step = _commonest(self.length_s) / 60
        span_h = (series.end_s[-1] - series.start_s[0]) / HOUR_S
        covered_h = series.hours[~np.isnan(series.values).all(axis=1)].sum()
        return {
            "description": f"{series.source}: {form}; {series.span(self.hints.study_zone)}; "
            f"{step:g}-minute steps; {self.interpretation}; {unit}",
            "rows": len(self.table),
            "intervals": len(series.start_s),
            "step_minutes": step,
            "missing_hours": round(float(span_h - covered_h), 3),
            **figures,
        }


def read_intervals(
    table: Table, hints: Hints, key: IntArray | None = None, stamps: Stamps | None = None
) -> Intervals:
    """Return the time interval of each row of `table`.

    `key` numbers the series that each row of a long table belongs to. The reader of a format with
    known time conventions passes its own `stamps`. Otherwise they are found in the table.
    """
    stamps = as_typical(stamps or read_stamps(table, hints))
    key = np.zeros(len(table), np.int64) if key is None else key
    wall_s = _to_the_minute(stamps.timestamps.wall_s)
    offset_s, warnings = stamps.timestamps.offset_s, []
    step_s = _find_step_s(table, stamps, wall_s - np.nan_to_num(offset_s).astype(np.int64))
    zone = hints.zone or stamps.zone or hints.study_zone
    is_extra = _extra_readings(stamps, wall_s, step_s, key)
    wall_s = np.where(is_extra, stamps.timestamps.wall_s.round().astype(np.int64), wall_s)
    year = utc_timestamp(wall_s[0]).year
    standard = standard_offset(zone, 2021 if stamps.typical else year)
    has_offset = ~np.isnan(offset_s)
    # A file in a zone with daylight saving may give offsets only where the clocks change.
    if has_offset.mean() > (0.1 if stamps.zone and stamps.zone.utcoffset(None) is None else 0):
        table.refuse(
            ~has_offset, stamps.column, "has no offset from UTC, as other rows do. Add it."
        )
        zone_description, standard = "stamps in their own zone", timedelta(seconds=offset_s.min())
        utc_s = wall_s - offset_s.astype(np.int64)
        marks = _infer_marks(table, stamps, hints, wall_s, utc_s, step_s)
        start_s = utc_s - int(_SHARE_BEFORE_STAMP[marks] * step_s)
    else:
        utc_if_standard_s = wall_s - int(standard.total_seconds())
        fixed_offset = zone.utcoffset(None) is not None
        marks = _infer_marks(
            table, stamps, hints, wall_s, utc_if_standard_s if fixed_offset else None, step_s
        )
        before_s = int(_SHARE_BEFORE_STAMP[marks] * step_s)
        start_by_clock_s = None
        if not (fixed_offset or stamps.typical):
            start_by_clock_s = starts_from_clock_time(
                table, stamps, hints, wall_s, before_s, step_s, key, zone
            )
            if start_by_clock_s is None:
                warnings.append(
                    f"{table.source} runs straight through a change of the clocks in {zone}, so "
                    f"it is read as standard time, {timezone(standard)}. If that is wrong, set "
                    f"inputs.{hints.key}_zone."
                )
        start_s = utc_if_standard_s - before_s if start_by_clock_s is None else start_by_clock_s
        zone_description = f"stamps in {timezone(standard) if start_by_clock_s is None else zone}"
        zone_description += "" if hints.zone or stamps.zone else " (assumed)"
    if stamps.from_row_position:
        warnings.append(
            f"{table.source} has no time column. Its {len(table):,} rows are read as a year from "
            f"1 January 00:00, {timezone(standard)}; inputs.{hints.key}_zone names another zone."
        )
    start_s, share = _with_extra_readings_placed(start_s, is_extra, step_s, marks, key)
    length_s = _interval_lengths(table, stamps, start_s, step_s)
    interpretation = f"{zone_description} that mark the {marks} of a step"
    return Intervals(
        table,
        hints,
        stamps.column,
        start_s,
        length_s,
        key,
        standard,
        stamps.typical,
        interpretation,
        tuple(warnings),
        zone_description.endswith("(assumed)"),
        share,
    )


def _extra_readings(stamps: Stamps, wall_s: IntArray, step_s: int, key: IntArray) -> BoolArray:
    """Return the rows that lie between the file's regular steps, if there are only a few.

    A market that runs its dispatch once more, for example, publishes one more price.
    """
    seconds = stamps.timestamps.wall_s
    is_extra = wall_s % step_s != _commonest(wall_s % step_s)
    # Rounding to the minute may have moved an extra reading onto a regular one.
    rows = pd.DataFrame({"key": key, "wall": wall_s, "off": np.abs(seconds - wall_s)})
    if rows["off"].any():
        is_extra |= (rows["off"] > rows.groupby(["key", "wall"])["off"].transform("min")).to_numpy()
    return is_extra & (is_extra.mean() <= _MOST_EXTRA_SHARE and stamps.length_s is None)


def _with_extra_readings_placed(
    start_s: IntArray, is_extra: BoolArray, step_s: int, marks: Marks, key: IntArray
) -> tuple[IntArray, FloatArray]:
    """Return the start of each row's regular interval, and the share of it that the row covers."""
    if not is_extra.any():
        return start_s, np.ones(len(start_s))
    # Time is reversed for stamps that end their intervals, so that each reading lasts until the
    # next.
    sign = -1 if marks == "end" else 1
    into_s = sign * (start_s - start_s[~is_extra][0]) % step_s
    rows = pd.DataFrame({"key": key, "start": start_s - sign * into_s, "into": into_s})
    distinct = rows.drop_duplicates().sort_values("into")
    until_s = distinct.groupby(["key", "start"])["into"].shift(-1, fill_value=step_s)
    shares = distinct.assign(share=(until_s - distinct["into"]) / step_s)
    return rows["start"].to_numpy(), rows.merge(shares, how="left")["share"].to_numpy()


def _to_the_minute(seconds: FloatArray) -> IntArray:
    """Round times to whole minutes, because the clocks of data loggers drift by seconds.

    If the readings are typically less than 50 seconds apart, round to whole seconds instead.
    """
    steps = np.diff(np.unique(seconds.round()))
    unit = 1 if len(steps) and np.median(steps) < 50 else 60
    return (unit * np.floor(seconds / unit + 0.5)).astype(np.int64)


def _commonest(values: IntArray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _stated_lengths(stamps: Stamps) -> IntArray | None:
    """Return the lengths in seconds that the file gives its intervals, or None if it has none."""
    if stamps.length_s is None or not (stamps.length_s > 0).any():
        return None
    minutes = np.ceil(np.nan_to_num(stamps.length_s) / 60 - 0.1).astype(np.int64)
    # Some files end an interval a minute early, as in 00:00 to 00:59. That minute is added back.
    return 60 * (minutes + (minutes % 5 == 4))


def _find_step_s(table: Table, stamps: Stamps, seconds: IntArray) -> int:
    """Return the file's usual step in seconds, from its stated lengths or else its timestamps."""
    steps, stated = np.diff(np.unique(seconds)).astype(np.int64), _stated_lengths(stamps)
    if not len(steps) and stated is None:
        raise ScenarioError(
            f"{table.source} holds only one timestamp, so its step is unknown. Give at least two "
            "rows."
        )
    step_s = _commonest(steps if stated is None else stated[stated > 0])
    if step_s > MAX_STEP_H * HOUR_S:
        raise ScenarioError(
            f"{table.source} has a reading every {step_s / HOUR_S:g} hours, which cannot show a "
            "day's shape. Give hourly or finer readings."
        )
    return step_s


def _interval_lengths(table: Table, stamps: Stamps, start_s: IntArray, step_s: int) -> IntArray:
    """Return the length of each row's interval in seconds.

    If the file does not state the lengths, all its steps must be equal, though it may have gaps.
    """
    distinct, row = np.unique(start_s, return_inverse=True)
    to_next_s = np.diff(distinct, append=distinct[-1] + DAY_S)
    stated = _stated_lengths(stamps)
    # A length taken from two clock times is wrong by an hour when the clocks change. So an
    # implausible length is replaced, and no interval may run into the next.
    if stated is not None:
        plausible = (stated > 0) & (stated <= MAX_STEP_H * HOUR_S)
        return np.minimum(np.where(plausible, stated, step_s), to_next_s[row])
    # Six equal, longer steps in a row mean that the file's step has changed. Treating them as gaps
    # would convert their kWh to the wrong power.
    longer = (to_next_s > step_s) & (to_next_s <= HOUR_S)
    run_of_longer = np.logical_and.reduce(
        [longer & (to_next_s == np.roll(to_next_s, -k)) for k in range(1, 6)]
    )
    table.refuse(
        ((to_next_s < step_s) | run_of_longer)[row],
        stamps.column,
        f"breaks the file's step of {step_s / 60:g} minutes. Give equal steps, or a start and an "
        "end column.",
    )
    return np.full(len(start_s), step_s)


def _infer_marks(
    table: Table, stamps: Stamps, hints: Hints, wall_s: IntArray, utc_s: IntArray | None, step: int
) -> Marks:
    """Return whether the timestamps mark the start, middle or end of their intervals.

    The user's setting comes first, and then what the file says. Failing both, a file of whole days
    shows it by its range: hourly starts run from 00:00 to 23:00, and ends from 01:00 to 24:00. If
    `utc_s` is given, the range is also tried in the study's time zone.
    """
    if stated := hints.marks or stamps.marks:
        return stated
    found = _marks_of_whole_days(wall_s.min(), wall_s.max(), step)
    if not found and utc_s is not None:
        zone, ends = hints.study_zone, [int(utc_s.min()), int(utc_s.max())]
        clock = (int(utc_timestamp(s).tz_convert(zone).tz_localize(None).timestamp()) for s in ends)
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
    """Return the convention that a first and last clock time suggest, as a set of one or none."""
    if first % DAY_S == 0 or (last + step) % DAY_S == 0:
        return {"start"}
    if first % DAY_S == step and last % DAY_S == 0:
        return {"end"}
    return {"middle"} if 2 * (first % DAY_S) == step else set()
