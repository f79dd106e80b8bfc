"""Which step of one side is which step of the other."""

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
    """One side's part in the common steps."""

    stamps: IntArray  # its own stamp for each
    untimed: int  # the stamp that its snapshots take
    unmatched: list[str]

    def of(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame's rows at the common steps."""
        if len(frame) and frame.index[0] == UNTIMED:
            frame = frame.set_axis([self.untimed])
        return frame.reindex(self.stamps)


@dataclass(frozen=True)
class Alignment:
    a: Steps
    b: Steps
    when: pd.DataFrame  # `step`, `time` (its start) and `hour` (its end, as OpenDSS stamps it)
    assumptions: list[str]
    warnings: list[str]


def align(a: Side, b: Side, settings: Settings) -> Alignment:
    """Steps match when they end together."""
    assumptions: list[str] = []
    order = ["calendar", "hours", "numbered", "snapshot"]
    lead, other = sorted((a, b), key=lambda side: order.index(side.clock.kind))
    clock, origin_ms = lead.clock, 0
    if clock.kind == "hours" and settings.start is not None:
        origin_ms = _ms(start := read_time_option(settings.start, "--start", None))
        clock = replace(clock, kind="calendar", stamps=clock.stamps + origin_ms, start=start)
    elif (clock.kind, other.clock.kind) == ("calendar", "hours"):
        origin = _hour_zero(other.clock, clock, settings.start)
        origin_ms = _ms(origin)
        assumptions.append(
            f"OpenDSS's hour 0 is {origin:%Y-%m-%d %H:%M %Z} (--start sets it), and its stamps "
            "mark the end of each step."
        )
    elif clock.kind == "numbered":
        clock = replace(clock, stamps=clock.stamps + (clock.stamps[0] == 0))

    chosen = _chosen(clock, settings, lead)
    if other.clock.kind == "snapshot":
        if chosen is None and len(clock.stamps) > 1:
            example = "--step 1" if clock.kind == "numbered" else "--time or --step"
            raise InputError(
                f"{other.source} is a snapshot, and {lead.source} is a time series of "
                f"{_span(clock)}. Choose the step that the snapshot shows with {example}."
            )
        theirs = np.array([clock.stamps[0] if chosen is None else chosen])
    elif other.clock.kind == "numbered":
        theirs, assumption = numbered_steps(other.clock.stamps, clock)
        assumptions.append(assumption)
    else:
        theirs = other.clock.stamps + origin_ms

    common = np.intersect1d(clock.stamps, theirs)
    if chosen is not None:
        common = common[common == chosen]
    if not len(common):
        raise InputError(
            f"The two sides have no step in common: {lead.source} has {_span(clock)}, and "
            f"{other.source} has {_span(replace(clock, stamps=theirs))}. Compare studies of one "
            "period, or say with --start what time OpenDSS's hour 0 is."
        )

    def part(side: Side, stamps: IntArray) -> Steps:
        own = side.clock.stamps[np.searchsorted(stamps, common)]
        left = [] if chosen is not None else _labels(clock, np.setdiff1d(stamps, common))
        return Steps(own, own[0] if chosen is not None else side.clock.stamps[-1], left)

    parts = part(lead, clock.stamps), part(other, theirs)
    when = pd.DataFrame({"step": np.searchsorted(clock.stamps, common) + 1})
    if clock.kind == "numbered":
        when["step"] = common
    when["time"] = _starts(clock, common) if clock.kind == "calendar" else pd.NaT
    in_hours = [p for s, p in zip((lead, other), parts, strict=True) if s.clock.kind == "hours"]
    when["hour"] = in_hours[0].stamps / HOUR_MS if in_hours else np.nan
    first, second = parts if lead is a else parts[::-1]
    return Alignment(first, second, when, assumptions, _unequal_steps(a, b))


def numbered_steps(numbers: IntArray, clock: Clock) -> tuple[IntArray, str]:
    """The stamps on `clock` of the files with these numbers, and how they were counted."""
    place, count = numbers - (numbers[0] != 0), len(clock.stamps)
    first = f"File number {int(numbers[0] != 0)} is the first step."
    if clock.kind == "numbered":
        return place + 1, first
    if len(numbers) == count and place[-1] >= count:  # named for the hour or minute, perhaps
        return clock.stamps, "The numbered files are the steps, in order."
    beyond = np.maximum(place - (count - 1), 0)
    return clock.stamps[place - beyond] + beyond * max(clock.step_ms, 1), first


def _hour_zero(hours: Clock, calendar: Clock, given: str | None) -> pd.Timestamp:
    """New Year or midnight, if a study counted from there spans the results; else their start."""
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
        first, last = hours.stamps[[0, -1]] + _ms(origin)
        if first - hours.step_ms <= _ms(start) and calendar.stamps[-1] <= last:
            return origin
    return midnight if hours.daily else start


def _chosen(clock: Clock, settings: Settings, side: Side) -> int | None:
    """The stamp of the step that --time or --step chooses."""
    if settings.time is None and settings.step is None:
        return None
    if clock.kind == "snapshot":
        raise InputError("Both sides are snapshots. Leave out --time and --step.")
    if settings.time is None:
        counted = clock.stamps if clock.kind == "numbered" else np.arange(len(clock.stamps)) + 1
        asked, holds = f"step {settings.step}", counted == settings.step
    elif clock.kind == "numbered":
        raise InputError(f"The numbered files of {side.source} have no times. Use --step.")
    else:
        asked = settings.time
        if clock.kind == "calendar":
            moment = _ms(read_time_option(asked, "--time", clock.start))
        elif hours := TIME_OF_DAY.fullmatch(asked.strip()):
            moment = 1000 * (3600 * int(hours[1]) + 60 * int(hours[2]) + int(hours[3] or 0))
        else:
            raise InputError(
                f"{side.source} counts hours from 0 and has no dates. Give --time as hours and "
                "minutes, such as 13:00, or say with --start what time its hour 0 is."
            )
        holds = (clock.stamps - clock.step_ms <= moment) & (moment < clock.stamps)
    if not holds.any():
        raise InputError(f"{side.source} has {_span(clock)}, and none is {asked}. Choose another.")
    return int(clock.stamps[holds.argmax()])


def _unequal_steps(a: Side, b: Side) -> list[str]:
    a_min, b_min = (side.clock.step_ms / 60_000 for side in (a, b))
    if not a_min or not b_min or a_min == b_min:
        return []
    return [
        f"A has steps of {a_min:g} minutes and B of {b_min:g}. Only the steps that end together "
        "are compared, and their loads may differ for that reason alone."
    ]


def _span(clock: Clock) -> str:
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
    assert clock.start is not None
    return pd.to_datetime(stamps - clock.step_ms, unit="ms", utc=True).tz_convert(clock.start.tz)


def _ms(moment: pd.Timestamp) -> int:
    return round(1e3 * moment.timestamp())
