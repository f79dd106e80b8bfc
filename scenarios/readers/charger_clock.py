"""Turn the times in a log of charging sessions into the clock time at the chargers."""

import re
from collections import defaultdict
from datetime import UTC, timedelta, tzinfo

import numpy as np
import pandas as pd

from scenarios.arrays import FloatArray
from scenarios.readers.dates import Timestamps
from scenarios.readers.hints import Hints
from scenarios.readers.numerals import BLANK
from scenarios.readers.statements import stated_zone
from scenarios.readers.tabular import Table, normalised_name
from scenarios.zones import LOCAL_STANDARD_TIME, zone_in_heading, zone_named, zone_written

_ZONE_HEADING = "(.*?)(timezone|tz|zone)"


def clock_time(
    table: Table, column: str, timestamps: Timestamps, hints: Hints
) -> tuple[FloatArray, str]:
    """Return timestamps as the chargers' clock time in seconds, and how they were converted.

    Their zone is their own offset, or else is stated by their heading, a column of zones or a
    title. Times in UTC are converted to the chargers' zone. Times in another zone are taken to be
    clock time, unless inputs.ev_sessions_zone names the chargers' zone.
    """
    in_column, in_heading = _zones_in_column(table, column), zone_in_heading(column)
    has_offset = ~np.isnan(timestamps.offset_s)
    if has_offset.any():
        if timestamps.offset_s[has_offset].any() and not hints.zone:
            return timestamps.wall_s, "clock time as written"
        written_s = timestamps.wall_s - np.nan_to_num(timestamps.offset_s)
        stated: list[tzinfo | None] = [UTC if known else None for known in has_offset]
    else:
        written_s, in_title = timestamps.wall_s, stated_zone(table, hints.key)
        # A title that says UTC beside a column of other zones leaves those as the chargers' zones.
        above = in_heading or (in_title if _is_utc(in_title) else None)
        stated = [above or zone or in_title for zone in in_column]
    rows_by_zones = defaultdict(list)
    for row, (source, local) in enumerate(zip(stated, in_column, strict=True)):
        if source and source is not LOCAL_STANDARD_TIME and (hints.zone or _is_utc(source)):
            target = hints.zone or (None if _is_utc(local) else local) or hints.study_zone
            rows_by_zones[source, target].append(row)
    clock_s = timestamps.wall_s.copy()
    for (source, target), rows in rows_by_zones.items():
        times = pd.to_datetime(written_s[rows], unit="s").tz_localize(
            source, ambiguous=np.ones(len(rows), dtype=bool), nonexistent="shift_forward"
        )
        local_times = times.tz_convert(target).tz_localize(None)
        clock_s[rows] = (local_times - pd.Timestamp(0)).total_seconds()
    conversions = [f"{source}, turned into {target}" for source, target in rows_by_zones]
    return clock_s, " and ".join(conversions[:3]) or "clock time as written"


def _is_utc(zone: tzinfo | None) -> bool:
    if zone is None or zone is LOCAL_STANDARD_TIME:
        return False
    return zone.utcoffset(None) == timedelta(0)


def _zones_in_column(table: Table, times: str) -> list[tzinfo | None]:
    """Return each row's zone from the column of zones that goes with `times`, if there is one."""
    owners = {
        column: match[1]
        for column in table.columns
        if (match := re.fullmatch(_ZONE_HEADING, normalised_name(column)))
        # A column headed just `zone` may be that of a car park.
        and (
            match[2] != "zone"
            or re.fullmatch(r"UTC.*|GMT.*|[A-Z]{1,3}[SD]T|\w+/\w+", table.text(column).iloc[0])
        )
    }
    if not owners:
        return [None] * len(table)
    column = max(owners, key=lambda c: len(owners[c]) * (owners[c] in normalised_name(times)))
    cells = table.text(column)
    names = [name for name in cells.unique() if not re.fullmatch(f"{BLANK}|local.*", name, re.I)]
    zones = {}
    for name in names:
        zones[name] = zone_written(name)
        if zones[name] is None:
            wrong = (cells == name).to_numpy(bool)
            table.refuse(
                wrong,
                column,
                'is not a time zone. Write one such as "America/Chicago" or "UTC".',
            )
    if "BST" in zones:  # GMT is then the clock time of a British winter
        zones["GMT"] = zone_named("Europe/London")
    return [zones.get(name) for name in cells]
