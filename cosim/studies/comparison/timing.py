"""Match the time steps of one side of a comparison with those of the other.

Each step is identified by an integer stamp, whose meaning depends on the side's `Clock`.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.studies.comparison.comparison_settings import Settings
from cosim.studies.comparison.side import HOUR_MS, UNTIMED, Clock, Side
from cosim.time_options import TIME_OF_DAY, read_time_option
from dss_models.network.model import IntArray


@dataclass(frozen=True)
class Steps:
    """The steps of one side that the other side has too."""

    stamps: IntArray  # this side's stamp for each common step
    untimed: int  # the stamp that is given to any readings of this side that have no time
    unmatched: list[str]  # descriptions of the steps that only this side has

    def of(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of `frame` at the common steps, with NaN where it has none."""
        if len(frame) and frame.index[0] == UNTIMED:
            frame = frame.set_axis([self.untimed])
        return frame.reindex(self.stamps)


@dataclass(frozen=True)
class Alignment:
    """The steps that two sides have in common, and the assumptions made in matching them."""

    a: Steps
    b: Steps
    when: pd.DataFrame  # `step`, `time` (its start) and `hour` (its end, as OpenDSS stamps it)
    assumptions: list[str]
    warnings: list[str]


def align(a: Side, b: Side, settings: Settings) -> Alignment:
    """Find the steps that both sides have. Two steps match if they end at the same time.

    The side whose clock says most about the time leads, and the other side's stamps are converted
    to that clock. If --time or --step is given, only that step is kept.
    """
    assumptions: list[str] = []
    order = ["calendar", "hours", "numbered", "snapshot"]
    lead, other = sorted((a, b), key=lambda side: order.index(side.clock.kind))
    clock, origin_ms = lead.clock, 0
    if clock.kind == "hours" and settings.start is not None:
        origin_ms = _epoch_ms(start := read_time_option(settings.start, "--start", None))
        clock = replace(clock, kind="calendar", stamps=clock.stamps + origin_ms, start=start)
    elif (clock.kind, other.clock.kind) == ("calendar", "hours"):
        origin = _hour_zero(other.clock, clock, settings.start)
        origin_ms = _epoch_ms(origin)
        assumptions.append(
            f"OpenDSS's hour 0 is {origin:%Y-%m-%d %H:%M %Z} (--start sets it), and its stamps "
            "mark the end of each step."
        )
    elif clock.kind == "numbered":
        # Steps count from 1, so files that are numbered from 0 are shifted up.
        clock = replace(clock, stamps=clock.stamps + (clock.stamps[0] == 0))

    chosen = _chosen_stamp(clock, settings, lead)
    if other.clock.kind == "snapshot":
        if chosen is None and len(clock.stamps) > 1:
            example = "--step 1" if clock.kind == "numbered" else "--time or --step"
            raise InputError(
                f"{other.source} is a snapshot, and {lead.source} is a time series of "
                f"{_span(clock)}. Choose the step that the snapshot shows with {example}."
            )
        other_stamps = np.array([clock.stamps[0] if chosen is None else chosen])
    elif other.clock.kind == "numbered":
        other_stamps, assumption = numbered_steps(other.clock.stamps, clock)
        assumptions.append(assumption)
    else:
        other_stamps = other.clock.stamps + origin_ms

    common = np.intersect1d(clock.stamps, other_stamps)
    if chosen is not None:
        common = common[common == chosen]
    if not len(common):
        raise InputError(
            f"The two sides have no step in common: {lead.source} has {_span(clock)}, and "
            f"{other.source} has {_span(replace(clock, stamps=other_stamps))}. Compare studies "
            "of one period, or say with --start what time OpenDSS's hour 0 is."
        )

    def steps_of(side: Side, stamps: IntArray) -> Steps:
        side_stamps = side.clock.stamps[np.searchsorted(stamps, common)]
        unmatched = [] if chosen is not None else _labels(clock, np.setdiff1d(stamps, common))
        return Steps(
            side_stamps, side_stamps[0] if chosen is not None else side.clock.stamps[-1], unmatched
        )

    parts = steps_of(lead, clock.stamps), steps_of(other, other_stamps)
    when = pd.DataFrame({"step": np.searchsorted(clock.stamps, common) + 1})
    if clock.kind == "numbered":
        when["step"] = common
    when["time"] = _starts(clock, common) if clock.kind == "calendar" else pd.NaT
    in_hours = [p for s, p in zip((lead, other), parts, strict=True) if s.clock.kind == "hours"]
    when["hour"] = in_hours[0].stamps / HOUR_MS if in_hours else np.nan
    first, second = parts if lead is a else parts[::-1]
    return Alignment(first, second, when, assumptions, _unequal_step_warnings(a, b))


def numbered_steps(numbers: IntArray, clock: Clock) -> tuple[IntArray, str]:
    """Return the stamps on `clock` of numbered files, and a sentence that says how they match.

    `numbers` is in ascending order. The first step is file 0 if there is one, and otherwise file 1.
    Files beyond the end of the clock get later stamps, which match none of its steps.
    """
    position, count = numbers - (numbers[0] != 0), len(clock.stamps)
    assumption = f"File number {int(numbers[0] != 0)} is the first step."
    if clock.kind == "numbered":
        return position + 1, assumption
    # There is one file for each step, but the numbers run too high to count steps. They may be
    # hours or minutes, so the files are taken in order.
    if len(numbers) == count and position[-1] >= count:
        return clock.stamps, "The numbered files are the steps, in order."
    beyond = np.maximum(position - (count - 1), 0)
    return clock.stamps[position - beyond] + beyond * max(clock.step_ms, 1), assumption


def _hour_zero(hours: Clock, calendar: Clock, given: str | None) -> pd.Timestamp:
    """Return the calendar time of OpenDSS's hour 0, for a side whose clock is `hours`.

    The --start option, `given`, comes first, and then the start that an exported master names. Next
    come New Year and the midnight before the results start, if a study counted from there spans the
    results. Failing those, it is that midnight for a daily study, and otherwise the start of the
    results.
    """
    start = calendar.start
    assert start is not None
    if given is not None:
        return read_time_option(given, "--start", start)
    if hours.start is not None:
        return hours.start.tz_convert(start.tz)
    midnight, new_year = (
        pd.Timestamp(start.year, month, day).tz_localize(start.tz, True, "shift_forward")
        for month, day in ((start.month, start.day), (1, 1))
    )
    for origin in (new_year, midnight):
        first, last = hours.stamps[[0, -1]] + _epoch_ms(origin)
        if first - hours.step_ms <= _epoch_ms(start) and calendar.stamps[-1] <= last:
            return origin
    return midnight if hours.daily else start


def _chosen_stamp(clock: Clock, settings: Settings, side: Side) -> int | None:
    """Return the stamp of the step that --time or --step chooses, or None if neither is given."""
    if settings.time is None and settings.step is None:
        return None
    if clock.kind == "snapshot":
        raise InputError("Both sides are snapshots. Leave out --time and --step.")
    if settings.time is None:
        step_numbers = (
            clock.stamps if clock.kind == "numbered" else np.arange(len(clock.stamps)) + 1
        )
        asked, is_chosen = f"step {settings.step}", step_numbers == settings.step
    elif clock.kind == "numbered":
        raise InputError(f"The numbered files of {side.source} have no times. Use --step.")
    else:
        asked = settings.time
        if clock.kind == "calendar":
            time_ms = _epoch_ms(read_time_option(asked, "--time", clock.start))
        elif hours := TIME_OF_DAY.fullmatch(asked.strip()):
            time_ms = 1000 * (3600 * int(hours[1]) + 60 * int(hours[2]) + int(hours[3] or 0))
        else:
            raise InputError(
                f"{side.source} counts hours from 0 and has no dates. Give --time as hours and "
                "minutes, such as 13:00, or say with --start what time its hour 0 is."
            )
        is_chosen = (clock.stamps - clock.step_ms <= time_ms) & (time_ms < clock.stamps)
    if not is_chosen.any():
        raise InputError(f"{side.source} has {_span(clock)}, and none is {asked}. Choose another.")
    return int(clock.stamps[is_chosen.argmax()])


def _unequal_step_warnings(a: Side, b: Side) -> list[str]:
    a_min, b_min = (side.clock.step_ms / 60_000 for side in (a, b))
    if not a_min or not b_min or a_min == b_min:
        return []
    return [
        f"A has steps of {a_min:g} minutes and B of {b_min:g}. Only the steps that end together "
        "are compared, and their loads may differ for that reason alone."
    ]


def _span(clock: Clock) -> str:
    """Describe the number of steps on a clock, and its first and last, for a message."""
    first, last = _labels(clock, clock.stamps[[0, -1]])
    if len(clock.stamps) == 1:
        return f"1 step ({first})"
    return f"{len(clock.stamps):,} steps ({first} to {last})"


def _labels(clock: Clock, stamps: IntArray) -> list[str]:
    if clock.kind == "calendar":
        return [time.isoformat() for time in _starts(clock, stamps)]
    if clock.kind == "hours":
        return [f"ending at hour {stamp / HOUR_MS:.8g}" for stamp in stamps]
    return [f"step {stamp}" for stamp in stamps]


def _starts(clock: Clock, stamps: IntArray) -> pd.DatetimeIndex:
    """Return the start times of the steps that end at these stamps of a calendar clock."""
    assert clock.start is not None
    return pd.to_datetime(stamps - clock.step_ms, unit="ms", utc=True).tz_convert(clock.start.tz)


def _epoch_ms(timestamp: pd.Timestamp) -> int:
    return round(1e3 * timestamp.timestamp())
