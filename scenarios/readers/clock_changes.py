"""Turn clock times into UTC, through the hours that daylight saving skips and repeats.

`wall_s` is clock time as written, in seconds since 1970.
"""

from datetime import tzinfo

import numpy as np
import pandas as pd

from scenarios.arrays import BoolArray, IntArray
from scenarios.readers.hints import Hints
from scenarios.readers.stamps import Stamps, read_stamps
from scenarios.readers.tabular import Table
from scenarios.series import DAY_S, HOUR_S


def rows_that_happen(table: Table, hints: Hints, is_empty: BoolArray) -> BoolArray:
    """Return every row but the empty ones for the hour that the clocks skip, as a mask."""
    if not is_empty.any():
        return ~is_empty
    stamps = read_stamps(table, hints)
    if stamps.typical or not np.isnan(stamps.timestamps.offset_s).all():
        return np.ones(len(table), dtype=bool)
    zone, wall_s = hints.zone or stamps.zone or hints.study_zone, stamps.timestamps.wall_s
    # A stamp that ends its interval is skipped if the second before it is.
    skipped = [_utc_candidates(wall_s.astype(np.int64) - s, zone)[2] for s in (0, 1)]
    return ~(is_empty & (skipped[0] | skipped[1]))


def starts_from_clock_time(
    table: Table,
    stamps: Stamps,
    hints: Hints,
    wall_s: IntArray,
    before_s: int,
    step_s: int,
    key: IntArray,
    zone: tzinfo,
) -> IntArray | None:
    """Return the UTC start of each row, reading the timestamps as clock time in `zone`.

    Return None if the timestamps continue evenly through a change of the clocks, which shows that
    they ignore daylight saving. `before_s` is the time from the start of an interval to its
    timestamp. An hour that the clocks repeat is resolved by the order of the rows.
    """
    pairs = pd.DataFrame({"key": key, "wall": wall_s})
    directions = np.sign(pairs.groupby("key")["wall"].diff().dropna().to_numpy())
    forwards = bool(directions.sum() >= 0)
    seen_before = pairs.groupby(["key", "wall"]).cumcount(ascending=forwards).to_numpy() > 0
    # An interval that ends just as the clocks change may be labelled with the old time or the new.
    # Both are tried, and the one with fewer impossible timestamps is kept.
    attempts = []
    for shift_s in dict.fromkeys((before_s, 0)):
        early, late, skipped = _utc_candidates(wall_s - shift_s, zone)
        in_repeated_hour = (early != late) & ~skipped
        faults = (int(skipped.sum()), int((seen_before & ~in_repeated_hour).sum()))
        start_s = np.where(seen_before, late, early) - (before_s - shift_s)
        attempts.append((faults, start_s, skipped, in_repeated_hour))
    _, start_s, skipped, in_repeated_hour = min(attempts, key=lambda attempt: attempt[0])
    remedy = f'Set inputs.{hints.key}_zone to the zone that the file is in, such as "UTC-8".'
    if not (seen_before & in_repeated_hour).any() and (attempts[0][2] | in_repeated_hour).any():
        # Clock time leaves out an hour in spring; standard time has no break at either change.
        changes = _clock_changes(wall_s, zone)
        distinct = np.unique(wall_s)
        near = np.abs(distinct[:-1, None] - changes).min(axis=1, initial=2 * DAY_S) <= DAY_S
        if len(changes) and (np.diff(distinct)[near] == step_s).all():
            return None
    table.refuse(skipped, stamps.column, f"never happens in {zone}: the clocks skip it. {remedy}")
    # Rows count as unsorted if time runs backwards more than twice for each series, which changes
    # of the clocks could explain, and also in more than 2 % of the rows.
    reversals = (directions == (-1 if forwards else 1)).sum()
    if reversals > max(2 * key.max() + 2, 0.02 * len(directions)):
        table.refuse(
            seen_before & in_repeated_hour,
            stamps.column,
            "is a repeated hour with no zone, and the rows are not in order to tell which came "
            "first. Sort them by time, or give each stamp its offset.",
        )
    return start_s


def _utc_candidates(wall_s: IntArray, zone: tzinfo) -> tuple[IntArray, IntArray, BoolArray]:
    """Convert clock times to UTC, and return the earlier result, the later one, and a mask.

    The two results differ only in the hour that repeats when the clocks go back. The mask marks the
    times that do not exist, because the clocks skip them.
    """
    wall = pd.to_datetime(wall_s, unit="s")
    early, late = (
        wall.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT")
        for summer in (True, False)
    )
    first, second = (t.tz_convert(None).to_numpy("M8[s]").astype(np.int64) for t in (early, late))
    return np.minimum(first, second), np.maximum(first, second), np.asarray(early.isna())


def _clock_changes(wall_s: IntArray, zone: tzinfo) -> IntArray:
    """Return the clock hours within the file's span that are skipped or repeated."""
    hours = np.arange(wall_s.min() // HOUR_S * HOUR_S, wall_s.max(), HOUR_S)
    early, late, skipped = _utc_candidates(hours, zone)
    return hours[skipped | (early != late)]
